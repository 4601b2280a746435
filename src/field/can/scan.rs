//! `encgate scan` on CAN: listening to a bus, or reading each free node once. No node is changed.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use encgate_core::devicenet::master::{Master, NodeConfig};
use encgate_core::devicenet::traffic::Traffic;
use encgate_core::devicenet::wire::MAX_MAC_ID;
use encgate_core::devicenet::{Event, NodeFault};
use encgate_core::devices::cip_encoder::CIP_ENCODER;
use encgate_core::model::Parameters;

use super::driver::Driver;
use super::error::{AddressTaken, MuteAdapter, PortError};
use super::frame_log::FrameLog;
use crate::config::CanBus;
use crate::hub::CanCounters;

/// A scan ends after this long, however the nodes behave.
pub const SCAN_TIMEOUT: Duration = Duration::from_secs(30);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, thiserror::Error)]
pub enum ScanError {
    #[error(transparent)]
    Port(#[from] PortError),
    #[error("{0}, or stop the gateway if that is what has it")]
    AddressTaken(AddressTaken),
}

/// Each node's attributes, by MAC id.
pub type ScannedNodes = BTreeMap<u8, Result<Parameters, NodeFault>>;

pub struct Sniffed {
    pub traffic: Traffic,
    pub counters: CanCounters,
    pub mute_adapter: Option<MuteAdapter>,
}

/// Listens for `time`, and transmits nothing.
pub async fn sniff(bus: &CanBus, time: Duration) -> Result<Sniffed, PortError> {
    let mut driver = Driver::<Traffic>::open(bus).await?;
    let mut traffic = Traffic::default();
    let log = FrameLog::default();
    let end = Instant::now() + time;
    while Instant::now() < end {
        tokio::time::timeout_at(end.into(), driver.step(&mut traffic, &log)).await.unwrap_or(Ok(()))?;
    }
    let sniffed = Sniffed { traffic, counters: driver.port.counters, mute_adapter: driver.port.mute_adapter() };
    driver.port.close().await;
    Ok(sniffed)
}

/// Reads every node that no other master owns. `progress` is called for each address, and `stop` ends the scan early.
pub async fn identify(
    bus: &CanBus,
    mac_id: u8,
    progress: impl FnMut(u8),
    stop: impl Future<Output = ()>,
) -> Result<ScannedNodes, ScanError> {
    let config = NodeConfig {
        model: &CIP_ENCODER,
        mode: None,
        ack: true,
        interval: SCAN_TIMEOUT,
        offline_after: SCAN_TIMEOUT,
        scan_only: true,
    };
    let nodes = (0..=MAX_MAC_ID).filter(|mac| *mac != mac_id).map(|mac| (mac, config)).collect();
    scan_nodes(bus, mac_id, nodes, &FrameLog::default(), progress, stop).await
}

/// Allocates, reads and releases each of `nodes`, whose configurations must have `scan_only`.
pub async fn scan_nodes(
    bus: &CanBus,
    mac_id: u8,
    nodes: Vec<(u8, NodeConfig)>,
    log: &FrameLog,
    mut progress: impl FnMut(u8),
    stop: impl Future<Output = ()>,
) -> Result<ScannedNodes, ScanError> {
    let mut driver = Driver::<Master>::open(bus).await?;
    let mut master = Master::new(mac_id, rand::random(), Instant::now()).at_bitrate(bus.bitrate);
    for (mac, config) in nodes {
        master.add(Instant::now(), mac, config);
    }
    master.attach();
    let mut scanned = ScannedNodes::new();
    let mut is_releasing = false;
    let mut stop = std::pin::pin!(stop);
    let mut deadline = Instant::now() + SCAN_TIMEOUT;
    while !master.is_empty() {
        let must_end = tokio::select! {
            step = driver.step(&mut master, log) => step.map(|()| false)?,
            () = &mut stop, if !is_releasing => true,
            () = tokio::time::sleep_until(deadline.into()) => true,
        };
        if let Some(taken) = AddressTaken::of(&master) {
            driver.port.close().await;
            return Err(ScanError::AddressTaken(taken));
        }
        while let Some((mac, event)) = master.poll_event() {
            match event {
                Event::Scanned(parameters) => scanned.insert(mac, Ok(parameters)),
                Event::Lost(fault) => scanned.insert(mac, Err(fault)),
                _ => continue,
            };
            progress(mac);
        }
        if must_end && is_releasing {
            break;
        }
        if must_end {
            is_releasing = true;
            master.remove_all(Instant::now());
            deadline = Instant::now() + RELEASE_TIMEOUT;
        }
    }
    driver.port.close().await;
    Ok(scanned)
}
