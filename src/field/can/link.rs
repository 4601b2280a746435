//! The link of one CAN bus: it keeps the port open, and connects the master or the listener to the channels.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use encgate_core::devicenet::listener::Listener;
use encgate_core::devicenet::master::Master;
use encgate_core::devicenet::{Event, NodeFault, RequestId, Statistic};
use encgate_core::devices::RequestError;
use encgate_core::model::Alarm;
use tokio::sync::{mpsc, oneshot};
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;

use super::driver::Driver;
use super::error::BusFault;
use super::frame_log::FrameLog;
use super::health::Health;
use super::node::Node;
use super::role::Role;
use crate::channels::{ChannelHandle, Control, Request};
use crate::config::{CanBus, CanRole};
use crate::hub::Hub;

const REOPEN_DELAY: Duration = Duration::from_secs(1);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const RELEASE_TIMEOUT: Duration = Duration::from_millis(750);

pub async fn run(
    name: &str,
    bus: &CanBus,
    hub: &Hub,
    controls: mpsc::UnboundedReceiver<Control>,
    stop: CancellationToken,
) {
    let health = Health::new(hub, name, bus);
    match bus.role {
        CanRole::Master { mac_id } => {
            let master = Master::new(mac_id, rand::random(), Instant::now()).at_bitrate(bus.bitrate);
            CanLink::new(master, health, controls, stop).run(bus).await;
        }
        CanRole::Listen => CanLink::new(Listener::default(), health, controls, stop).run(bus).await,
    }
}

enum End {
    Stopped,
    Failed(BusFault),
}

struct CanLink<R> {
    role: R,
    health: Health,
    frame_log: FrameLog,
    channels: BTreeMap<u8, Arc<ChannelHandle>>,
    /// Nodes that were removed, each with the sender that is dropped once it has been released.
    removed: Vec<(u8, oneshot::Sender<()>)>,
    /// The requests that the master has yet to answer.
    requests: BTreeMap<RequestId, Request>,
    next_request: u64,
    controls: mpsc::UnboundedReceiver<Control>,
    stop: CancellationToken,
}

impl<R: Role> CanLink<R> {
    fn new(role: R, health: Health, controls: mpsc::UnboundedReceiver<Control>, stop: CancellationToken) -> Self {
        Self {
            role,
            health,
            frame_log: FrameLog::default(),
            channels: BTreeMap::new(),
            removed: Vec::new(),
            requests: BTreeMap::new(),
            next_request: 0,
            controls,
            stop,
        }
    }

    async fn run(mut self, bus: &CanBus) {
        while let Some(opened) = self.while_closed(Driver::<R>::open(bus)).await {
            let end = match opened {
                Ok(driver) => self.serve(driver).await,
                Err(error) => End::Failed(error.into()),
            };
            let End::Failed(fault) = end else { return };
            let may_reopen = !matches!(fault, BusFault::AddressTaken(_));
            self.role.detach();
            self.health.fail(fault);
            self.lose_all();
            self.dispatch_events();
            let pause = async {
                if may_reopen { tokio::time::sleep(REOPEN_DELAY).await } else { std::future::pending().await }
            };
            if self.while_closed(pause).await.is_none() {
                return;
            }
        }
    }

    /// Awaits `work`, and handles controls while the port is closed. `None` at a stop.
    async fn while_closed<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                biased;
                () = self.stop.cancelled() => return None,
                Some(control) = self.controls.recv() => {
                    self.handle_control(control);
                    self.lose_all();
                    self.dispatch_events();
                }
                done = &mut work => return Some(done),
            }
        }
    }

    async fn serve(&mut self, mut driver: Driver<R>) -> End {
        let now = Instant::now();
        driver.port.counters = self.health.counters;
        self.health.opened(now, R::START_UP);
        self.role.attach();
        let mut checks = tokio::time::interval_at((now + CHECK_INTERVAL).into(), CHECK_INTERVAL);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut stop = std::pin::pin!(self.stop.clone().cancelled_owned());
        let end = loop {
            let received = driver.port.counters.frames_received;
            self.health.mute_adapter = driver.port.mute_adapter();
            self.cancel_abandoned_requests();
            tokio::select! {
                biased;
                () = &mut stop => break End::Stopped,
                Some(control) = self.controls.recv() => self.handle_control(control),
                _ = checks.tick() => {
                    let result = self.health.check(Instant::now(), driver.port.counters, driver.port.bits, self.role.max_silence());
                    if result.has_gone_silent {
                        self.lose_all();
                    }
                    if result.needs_set_up {
                        driver.port.set_up_again();
                    }
                }
                step = driver.step(&mut self.role, &self.frame_log) => if let Err(error) = step {
                    break End::Failed(error.into());
                },
            }
            if let Some(taken) = self.role.address_taken() {
                break End::Failed(BusFault::AddressTaken(taken));
            }
            if driver.port.counters.frames_received != received {
                self.note_frames();
            }
            self.dispatch_events();
            // A bus that is never without a frame must leave the other links their turn.
            tokio::task::consume_budget().await;
        };
        if matches!(end, End::Stopped) {
            self.release_all(&mut driver).await;
        }
        self.health.counters = driver.port.counters;
        self.dispatch_events();
        if !matches!(end, End::Failed(BusFault::Port(_))) {
            driver.port.close().await;
        }
        end
    }

    fn note_frames(&mut self) {
        let Some(flood) = self.role.flood() else { return self.health.frame_received() };
        if self.health.repeat_received(flood) {
            self.lose_all();
        }
    }

    async fn release_all(&mut self, driver: &mut Driver<R>) {
        let macs: Vec<u8> = self.channels.keys().chain(self.removed.iter().map(|(mac, _)| mac)).copied().collect();
        macs.iter().for_each(|mac| self.role.remove(*mac));
        let release = async {
            while macs.iter().any(|mac| self.role.has(*mac))
                && driver.step(&mut self.role, &self.frame_log).await.is_ok()
            {}
        };
        let _ = tokio::time::timeout(RELEASE_TIMEOUT, release).await;
    }

    fn mac_of(&self, encoder: &str) -> Option<u8> {
        self.channels.iter().find(|(_, channel)| channel.config().name == encoder).map(|(mac, _)| *mac)
    }

    fn handle_control(&mut self, control: Control) {
        match control {
            Control::Add(channel) => {
                let config = channel.config();
                if let Some(node) = Node::of(&config) {
                    self.role.add(&node, &channel);
                    self.frame_log.add(node.mac, &node.encoder.name);
                    self.channels.insert(node.mac, channel);
                }
            }
            Control::Remove { encoder, done } => {
                if let Some(mac) = self.mac_of(&encoder) {
                    self.role.remove(mac);
                    self.channels.remove(&mac);
                    self.frame_log.remove(mac);
                    self.removed.push((mac, done));
                }
            }
            Control::Request(request) => match self.mac_of(&request.encoder) {
                Some(mac) => self.submit(mac, *request),
                None => request.answer(Err(RequestError::NotSent("it is not on this bus".into()))),
            },
        }
    }

    fn submit(&mut self, mac: u8, request: Request) {
        let Some(request) = request.admit() else { return };
        let id = RequestId(self.next_request);
        self.next_request += 1;
        match self.role.request(mac, id, request.device_request.clone()) {
            Ok(()) => drop(self.requests.insert(id, request)),
            Err(error) => request.answer(Err(error)),
        }
    }

    /// A command that has stopped waiting has reported that nothing was done, so its request must not be sent.
    fn cancel_abandoned_requests(&mut self) {
        for (id, _) in self.requests.extract_if(.., |_, request| request.is_cancelled()) {
            self.role.cancel(id);
        }
    }

    fn lose_all(&self) {
        if let Some(cause) = self.health.cause() {
            self.channels.values().for_each(|channel| channel.lost_with_bus(&cause));
        }
    }

    fn dispatch_events(&mut self) {
        while let Some((mac, event)) = self.role.poll_event() {
            match (event, self.channels.get(&mac)) {
                (Event::Answered(id, result), _) => {
                    if let Some(request) = self.requests.remove(&id) {
                        request.answer(result);
                    }
                }
                (Event::Reading(reading), Some(channel)) => channel.reading(reading),
                (Event::Described(description), Some(channel)) => channel.describe(*description),
                (Event::Lost(fault), Some(_)) => self.lose(&fault),
                (Event::ReferenceLost(cause), Some(channel)) => channel.void_reference(&cause),
                (Event::UnsavedReference(is_unsaved), Some(channel)) => channel.set_unsaved_reference(is_unsaved),
                (Event::Sniffed(parameters), Some(channel)) => channel.set_sniffed(*parameters),
                (Event::AllocationAttempt(master), Some(_)) => self.health.warn_of_other_master(mac, master),
                (Event::Statistic(statistic), Some(channel)) => count(channel, statistic),
                (Event::Scanned(_), _) | (_, None) => {}
            }
        }
        self.removed.retain(|(mac, _)| self.role.has(*mac));
    }

    /// Reports a node's fault, or the bus's if the other nodes are silent too.
    fn lose(&mut self, fault: &NodeFault) {
        let others = self.channels.iter().filter(|(mac, _)| **mac != fault.mac).map(|(_, other)| other);
        let expected_to_send = others.filter(|other| !self.health.is_online() || other.is_online());
        if let Some(interval) = expected_to_send.map(|other| other.config().interval).min() {
            self.health.check_silence(interval);
        }
        let Some(channel) = self.channels.get(&fault.mac) else { return };
        match self.health.cause().filter(|_| self.health.has_no_traffic()) {
            Some(cause) if fault.alarm() == Alarm::Offline => channel.lost_with_bus(&cause),
            Some(cause) => channel.lost(fault.alarm(), &cause),
            None => channel.lost(fault.alarm(), &fault.to_string()),
        }
    }
}

fn count(channel: &ChannelHandle, statistic: Statistic) {
    let counters = &channel.counters;
    match statistic {
        Statistic::Polled(time) => counters.poll_took(time),
        Statistic::Connected => channel.connected(),
        Statistic::Skipped(polls) => counters.count(|link| link.skipped_polls += polls),
        Statistic::Error => counters.count(|link| link.errors += 1),
        Statistic::Timeout => counters.count(|link| {
            link.errors += 1;
            link.timeouts += 1;
        }),
    }
}
