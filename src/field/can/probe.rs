//! `check --connect` on CAN: one reading of each configured encoder. No node is changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use encgate_core::devicenet::listener::Listener;
use encgate_core::devicenet::master::NodeConfig;
use encgate_core::devicenet::{Event, NodeFault};
use encgate_core::devices::cip::{self, CipError};
use encgate_core::model::{Description, Parameters, Reading};

use super::driver::Driver;
use super::error::MuteAdapter;
use super::frame_log::FrameLog;
use super::node::Node;
use super::scan::{SCAN_TIMEOUT, ScanError, scan_nodes};
use crate::config::{CanBus, CanRole, Encoder};

#[derive(Debug, Clone, thiserror::Error)]
pub enum ProbeError {
    #[error(transparent)]
    Bus(#[from] ScanError),
    #[error(transparent)]
    Node(#[from] NodeFault),
    #[error(transparent)]
    Device(#[from] CipError),
    #[error("nothing was heard: {0}")]
    Adapter(MuteAdapter),
    #[error("it does not give its position")]
    NoPosition,
    #[error("it gave no result in time")]
    Timeout,
}

type Probed = Result<(Description, Reading), ProbeError>;

/// Gives a result for each of `encoders`, in their order.
///
/// A master needs its address to be free, so this fails while the gateway runs. A listener waits for each one's data.
pub async fn probe_encoders(bus: &CanBus, encoders: &[Arc<Encoder>]) -> Vec<Probed> {
    let nodes: Vec<_> = encoders.iter().filter_map(|encoder| Node::of(encoder)).collect();
    let mut log = FrameLog::default();
    for node in &nodes {
        log.add(node.mac, &node.encoder.name);
    }
    let by_mac = match bus.role {
        CanRole::Master { mac_id } => read(bus, mac_id, &nodes, &log).await,
        CanRole::Listen => listen(bus, &nodes, &log).await,
    };
    let result_of = |encoder: &Arc<Encoder>| {
        let by_mac = by_mac.as_ref().map_err(ScanError::clone)?;
        Node::of(encoder).and_then(|node| by_mac.get(&node.mac).cloned()).unwrap_or(Err(ProbeError::Timeout))
    };
    encoders.iter().map(result_of).collect()
}

async fn read(bus: &CanBus, mac_id: u8, nodes: &[Node<'_>], log: &FrameLog) -> Result<BTreeMap<u8, Probed>, ScanError> {
    let configs = nodes.iter().map(|node| (node.mac, NodeConfig { scan_only: true, ..node.config })).collect();
    let mut scanned = scan_nodes(bus, mac_id, configs, log, drop, std::future::pending()).await?;
    let result_of = |node: &Node<'_>| {
        let parameters = scanned.remove(&node.mac)?.map_err(ProbeError::Node);
        Some((node.mac, parameters.and_then(|parameters| interpret(&node.config, parameters))))
    };
    Ok(nodes.iter().filter_map(result_of).collect())
}

fn interpret(config: &NodeConfig, parameters: Parameters) -> Probed {
    let layout = config.model.layout(&parameters, config.connection())?;
    let counts = cip::position(&parameters, &layout).ok_or(ProbeError::NoPosition)?;
    let alarms = cip::alarms(config.model, &parameters);
    let reading = Reading { at: Instant::now(), age_margin: Duration::ZERO, counts, velocity: None, alarms };
    Ok((cip::description(config.model.scale(&parameters)?, parameters), reading))
}

async fn listen(bus: &CanBus, nodes: &[Node<'_>], log: &FrameLog) -> Result<BTreeMap<u8, Probed>, ScanError> {
    let mut driver = Driver::<Listener>::open(bus).await?;
    let mut listener = Listener::default();
    for Node { mac, config, encoder } in nodes {
        let timeout = config.offline_after.min(SCAN_TIMEOUT);
        listener.add(Instant::now(), *mac, config.model, &encoder.parameters, config.interval, timeout);
    }
    let mut descriptions = BTreeMap::new();
    let mut results = BTreeMap::new();
    while results.len() < nodes.len() {
        driver.step(&mut listener, log).await?;
        while let Some((mac, event)) = listener.poll_event() {
            let result = match (event, descriptions.get(&mac).cloned()) {
                (Event::Described(description), _) => {
                    descriptions.insert(mac, *description);
                    continue;
                }
                (Event::Reading(reading), Some(description)) => Ok((description, reading)),
                (Event::Lost(fault), _) => Err(driver.port.mute_adapter().map_or(fault.into(), ProbeError::Adapter)),
                _ => continue,
            };
            results.entry(mac).or_insert(result);
        }
    }
    driver.port.close().await;
    Ok(results)
}
