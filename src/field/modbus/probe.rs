//! One poll of a device that the gateway is not running, for `check --connect` and `scan`. It writes nothing.

use std::time::Duration;

use encgate_core::devices::Protocol;
use encgate_core::devices::modbus::{ModbusModel, Poller};
use encgate_core::model::{Description, Reading};
use tracing::Instrument;

use super::connection::{Connection, Line};
use super::error::ModbusError;
use super::options::{RequestOptions, log_span};
use crate::config::{self, Attachment, BusKind, Endpoint};

pub struct Probed {
    pub description: Description,
    pub reading: Reading,
    /// The raw registers beside the values decoded from them, where the model gives that.
    pub explanation: Vec<String>,
    /// Why the reading carries `reference_lost`, if it does.
    pub reference_loss: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum ProbeError {
    #[error("it is not on Modbus")]
    NotModbus,
    #[error("it gave no description")]
    NoDescription,
    #[error(transparent)]
    Modbus(#[from] ModbusError),
}

pub async fn probe(config: &config::Encoder) -> Result<Probed, ProbeError> {
    let line = match (&config.attachment, config.attachment.bus().map(|bus| &bus.kind)) {
        (Attachment::ModbusTcp { address, .. }, _) => Line::Tcp(address.clone()),
        (_, Some(BusKind::Serial(line))) => Line::Rtu(line.clone()),
        _ => return Err(ProbeError::NotModbus),
    };
    let Protocol::Modbus(model) = config.model.protocol() else { return Err(ProbeError::NotModbus) };
    let options = RequestOptions::of(model, config).ok_or(ProbeError::NotModbus)?;
    poll_once(line, model.poller(), options).instrument(log_span(config)).await
}

pub async fn probe_address(
    model: &dyn ModbusModel,
    address: &Endpoint,
    unit_id: u8,
    timeout: Duration,
) -> Result<Probed, ProbeError> {
    poll_once(Line::Tcp(address.clone()), model.poller(), RequestOptions::new(model, unit_id, timeout)).await
}

async fn poll_once(line: Line, mut poller: Box<dyn Poller>, options: RequestOptions) -> Result<Probed, ProbeError> {
    let mut connection = Connection::new(line);
    connection.connect(&options).await?;
    let (description, reading) = connection.poll(&options, poller.as_mut(), true).await?;
    Ok(Probed {
        description: *description.ok_or(ProbeError::NoDescription)?,
        reading,
        explanation: poller.explain(),
        reference_loss: poller.reference_loss(),
    })
}
