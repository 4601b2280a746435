//! An encoder's running channel, as its link and the commands see it.

use std::sync::Arc;
use std::time::Instant;

use encgate_core::channel::{Channel, ChannelRecord, Outage};
use encgate_core::model::{Alarm, Description, Parameters, Reading, SniffedParameters};
use parking_lot::Mutex;

use super::line::LineActivity;
use super::running::{Destination, Running};
use crate::hub::LinkCounters;
use crate::{clock, config};

pub struct ChannelHandle {
    /// The link counts errors, timeouts and poll times.
    pub counters: Arc<LinkCounters>,
    /// Held by a command, and by a reload that changes this encoder.
    pub command_lock: tokio::sync::Mutex<()>,
    pub(super) running: Arc<Running<Channel>>,
    config: Mutex<Arc<config::Encoder>>,
    line: Mutex<Option<Arc<LineActivity>>>,
}

/// While this lives, the channel is paused.
pub struct PauseGuard<'a>(&'a ChannelHandle);

impl Drop for PauseGuard<'_> {
    fn drop(&mut self) {
        self.0.with(Channel::resume);
    }
}

impl ChannelHandle {
    pub(super) fn new(destination: Destination, config: Arc<config::Encoder>, record: ChannelRecord) -> Self {
        let counters = Arc::new(LinkCounters::default());
        let stored_alarms = record.alarms;
        let channel = Channel::new(config.channel_settings().into(), record, &clock::now());
        Self {
            running: Running::start(destination, channel, config.spec(), counters.clone(), stored_alarms),
            counters,
            command_lock: tokio::sync::Mutex::new(()),
            config: Mutex::new(config),
            line: Mutex::new(None),
        }
    }

    /// Calls the state machine, and passes on what it puts out before anyone else can call it.
    pub fn with<T>(&self, call: impl FnOnce(&mut Channel) -> T) -> T {
        self.running.with(call)
    }

    /// A reload may replace it, but never changes the model, the link or the timing of a running channel.
    pub fn config(&self) -> Arc<config::Encoder> {
        self.config.lock().clone()
    }

    /// Small, and different for each channel.
    pub fn index(&self) -> usize {
        self.running.index()
    }

    pub fn pause(&self) -> PauseGuard<'_> {
        self.with(Channel::pause);
        PauseGuard(self)
    }

    pub fn reconfigure(&self, config: Arc<config::Encoder>) {
        self.running.reconfigure(config.spec(), |channel| {
            channel.reconfigure(config.channel_settings().into(), Instant::now());
            *self.config.lock() = config;
        });
    }

    /// Turns the channel bad if its deadline has passed. Returns the earliest time at which that can next be so.
    pub(super) fn check_deadline(&self, now: Instant) -> Instant {
        let config = self.config();
        let line = self.line.lock().clone();
        self.with(|channel| {
            if let Some(at) = line.and_then(|line| line.alive_at(config.timeout)) {
                channel.handle_line_activity(at);
            }
            channel.handle_timeout(now);
            channel.poll_timeout().unwrap_or(now + config.tracking.deadline)
        })
    }
}

/// What a link calls. [`Channel`] describes each.
impl ChannelHandle {
    /// From now on, each answer on `line` puts the channel's deadline off.
    pub fn share_line(&self, line: Arc<LineActivity>) {
        *self.line.lock() = Some(line);
    }

    pub fn connected(&self) {
        self.counters.count(|link| link.connections += 1);
        self.with(Channel::handle_connected);
    }

    pub fn describe(&self, description: Description) {
        self.with(|channel| channel.handle_description(description));
    }

    pub fn reading(&self, reading: Reading) {
        self.counters.count(|link| link.readings += 1);
        self.with(|channel| channel.handle_reading(reading));
    }

    /// The device gives no readings: `alarm` is `Offline` or `OwnedByOtherMaster`.
    pub fn lost(&self, alarm: Alarm, cause: &str) {
        self.with(|channel| channel.handle_outage(Outage { alarm, ..Outage::offline(cause) }, Instant::now()));
    }

    /// The device gives no readings because its whole bus has failed.
    pub fn lost_with_bus(&self, cause: &str) {
        let outage = Outage { is_bus_fault: true, ..Outage::offline(cause) };
        self.with(|channel| channel.handle_outage(outage, Instant::now()));
    }

    pub fn is_online(&self) -> bool {
        self.running.without_outputs(|channel| channel.readout().is_ok())
    }

    pub fn last_settings(&self) -> Parameters {
        self.running.without_outputs(|channel| channel.last_settings().clone())
    }

    pub fn void_reference(&self, cause: &str) {
        self.with(|channel| channel.void_reference(cause.into()));
    }

    pub fn sniffed(&self) -> Option<(SniffedParameters, bool)> {
        self.running.without_outputs(|channel| channel.sniffed())
    }

    pub fn set_sniffed(&self, parameters: SniffedParameters) {
        self.with(|channel| channel.set_sniffed(parameters));
    }

    pub fn set_unsaved_reference(&self, is_unsaved: bool) {
        self.with(|channel| channel.set_unsaved_reference(is_unsaved));
    }
}
