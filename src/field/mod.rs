//! Talks to the devices. A link is one task that serves a connection or a bus, and gives each encoder's readings to its
//! [`ChannelHandle`].

pub mod can;
pub mod modbus;

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::channels::Control;
use crate::config::{self, Bus, BusKind, Endpoint};
use crate::hub::Hub;

/// What one link serves.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Target {
    ModbusTcp(Endpoint),
    Bus(Arc<Bus>),
}

impl From<&config::Attachment> for Target {
    fn from(attachment: &config::Attachment) -> Self {
        match attachment {
            config::Attachment::ModbusTcp { address, .. } => Self::ModbusTcp(address.clone()),
            config::Attachment::ModbusRtu { bus, .. } | config::Attachment::DeviceNet { bus, .. } => {
                Self::Bus(bus.clone())
            }
        }
    }
}

/// Serves the target until `stop`, then releases its devices within a second. The first channels are already in
/// `controls`.
pub async fn run_link(
    target: Target,
    hub: Arc<Hub>,
    timers: Arc<modbus::PollTimers>,
    controls: mpsc::UnboundedReceiver<Control>,
    stop: CancellationToken,
) {
    match target {
        Target::ModbusTcp(address) => modbus::run(modbus::Line::Tcp(address), None, timers, controls, stop).await,
        Target::Bus(bus) => match &bus.kind {
            BusKind::Serial(line) => {
                modbus::run(modbus::Line::Rtu(line.clone()), Some((&hub, &bus)), timers, controls, stop).await
            }
            // Boxed, or each of a thousand Modbus links would have room for it.
            BusKind::Can(can) => Box::pin(can::run(&bus.name, can, &hub, controls, stop)).await,
        },
    }
}
