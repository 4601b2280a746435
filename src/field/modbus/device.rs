//! One encoder on a Modbus connection: its polls, its watchdog and its retries.

use std::sync::Arc;
use std::time::Duration;

use encgate_core::devices::modbus::{ModbusModel, Poller, Read, Table, Watchdog};
use encgate_core::devices::{Operation, Protocol};
use encgate_core::model::Alarm;
use tokio::time::Instant;
use tracing::Span;

use super::connection::Connection;
use super::error::{Mismatch, ModbusError, WriteError};
use super::grid::{Grid, back_off};
use super::options::{RequestOptions, log_span};
use super::scheduler::Candidate;
use crate::channels::ChannelHandle;
use crate::config;

/// After more failures in a row, a watchdog has expired or the device is off, so requests are not urgent.
const MAX_FAILURES_WITHIN_WATCHDOG: u32 = 3;
/// Short, since a reload waits for the link meanwhile. A slower lookup goes on, and a later try gets its result.
const LOOKUP_TIMEOUT: Duration = Duration::from_millis(500);

pub struct Device {
    channel: Arc<ChannelHandle>,
    config: Arc<config::Encoder>,
    span: Span,
    options: RequestOptions,
    grid: Grid,
    poller: Box<dyn Poller>,
    /// The connection that the poller belongs to. `None` while the device is offline.
    epoch: Option<u64>,
    /// It outlasts the poller, since the watchdog runs on while the connection is down.
    watchdog: Option<Watchdog>,
    poll_due: Instant,
    last_request: Instant,
    /// Counts the failures in a row.
    failures: u32,
}

fn modbus_model(config: &config::Encoder) -> Option<&dyn ModbusModel> {
    let Protocol::Modbus(model) = config.model.protocol() else { return None };
    Some(model)
}

impl Device {
    /// `None` for an encoder that is not on Modbus.
    pub fn new(channel: Arc<ChannelHandle>) -> Option<Self> {
        let config = channel.config();
        let model = modbus_model(&config)?;
        let now = Instant::now();
        Some(Self {
            span: log_span(&config),
            options: RequestOptions { lookup_timeout: LOOKUP_TIMEOUT, ..RequestOptions::of(model, &config)? },
            grid: Grid::new(channel.index(), config.interval),
            poller: model.poller(),
            epoch: None,
            // As last read: the watchdog may be running already, and the first request must not be late for it.
            watchdog: model.watchdog(&channel.last_settings()),
            poll_due: now,
            last_request: now,
            failures: 0,
            channel,
            config,
        })
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }

    /// The span in which this device's requests and replies are logged.
    pub fn span(&self) -> Span {
        self.span.clone()
    }

    pub fn timeout(&self) -> Duration {
        self.options.timeout
    }

    pub fn pause(&self) -> Duration {
        self.options.pause
    }

    pub fn is_online(&self) -> bool {
        self.epoch.is_some()
    }

    /// Whether it has failed repeatedly, and has no watchdog that makes the next try urgent.
    pub fn is_unresponsive(&self) -> bool {
        self.failures > 1 && self.watchdog.is_none()
    }

    /// Ends the back-off of an unresponsive device, for one try.
    pub fn retry_soon(&mut self) {
        if self.is_unresponsive() {
            self.failures = 1;
        }
    }

    pub fn candidate(&self) -> Candidate {
        let answered_at = self.is_online().then_some(self.last_request);
        Candidate { due: self.due(), answered_at, is_unresponsive: self.is_unresponsive() }
    }

    /// When its next request is due.
    fn due(&self) -> Instant {
        match self.running_watchdog() {
            Some(watchdog) => self.poll_due.min(self.last_request + watchdog.timeout / 3),
            None => self.poll_due,
        }
    }

    /// Does what is due: a poll, or a read that only restarts the watchdog.
    pub async fn run_due(&mut self, connection: &mut Connection, began: Instant) -> Result<(), ModbusError> {
        let was_online = self.is_online();
        if let Some(watchdog) = self.watchdog.filter(|_| was_online && began < self.poll_due) {
            return Box::pin(self.restart_watchdog(connection, watchdog)).await;
        }
        self.poll(connection, false).await?;
        let ended = Instant::now();
        let due = std::mem::replace(&mut self.poll_due, self.grid.after(ended));
        self.channel.counters.poll_took(ended - began);
        let skipped = self.grid.points_between(due, self.poll_due);
        if was_online && skipped > 0 {
            self.channel.counters.count(|link| link.skipped_polls += skipped);
        }
        Ok(())
    }

    async fn restart_watchdog(&mut self, connection: &mut Connection, watchdog: Watchdog) -> Result<(), ModbusError> {
        self.last_request = Instant::now();
        let mut outcome = connection.connect_and_read(&self.options(), watchdog.keep_alive).await;
        if outcome.as_ref().is_err_and(|error| connection.was_closed_after_reply(error)) {
            outcome = connection.connect_and_read(&self.options(), watchdog.keep_alive).await;
        }
        outcome.map(drop)
    }

    /// Polls a second time after a closed connection or a spoilt frame, since neither shows that the device is gone.
    pub async fn poll(&mut self, connection: &mut Connection, refresh: bool) -> Result<(), ModbusError> {
        let mut is_retry = false;
        loop {
            let Err(error) = self.poll_once(connection, refresh).await else { return Ok(()) };
            let may_retry = match &error {
                ModbusError::Closed(_) => {
                    connection.was_closed_after_reply(&error) || (self.is_online() && !connection.is_serial())
                }
                ModbusError::Mismatch(Mismatch::Checksum { .. }) => self.is_online(),
                ModbusError::TwoReplies => true,
                _ => false,
            };
            if is_retry || !may_retry {
                return Err(error);
            }
            if !matches!(error, ModbusError::Closed(_)) {
                self.channel.counters.count(|link| link.errors += 1);
            }
            is_retry = true;
        }
    }

    async fn poll_once(&mut self, connection: &mut Connection, refresh: bool) -> Result<(), ModbusError> {
        let options = &self.options();
        self.last_request = Instant::now();
        let epoch = connection.connect(options).await?;
        let is_new_connection = self.epoch != Some(epoch);
        if is_new_connection && let Some(model) = modbus_model(&self.config) {
            self.poller = model.poller();
        }
        let polled = connection.poll(options, self.poller.as_mut(), refresh).await;
        // A poll that fails halfway has still armed the watchdog that it read.
        self.watchdog = self.poller.watchdog().or(self.watchdog.filter(|_| polled.is_err()));
        let (description, reading) = polled?;
        // The connection may also have been made anew between two reads. The next poll then gets a new poller.
        if is_new_connection || connection.epoch() != epoch {
            self.channel.connected();
        }
        self.epoch = Some(epoch);
        self.failures = 0;
        if let Some(description) = description {
            self.channel.describe(*description);
        }
        if reading.alarms.contains(Alarm::ReferenceLost)
            && let Some(cause) = self.poller.reference_loss()
        {
            self.channel.void_reference(&cause);
        }
        self.channel.reading(reading);
        Ok(())
    }

    /// Sends the operation once.
    pub async fn write(&mut self, connection: &mut Connection, operation: &Operation) -> Result<(), WriteError> {
        let (Operation::WriteRegisters { address, values } | Operation::WriteAndHold { address, values, .. }) =
            operation
        else {
            return Err(WriteError::NotModbus);
        };
        let address = *address;
        let mut options = self.options();
        if self.watchdog.is_none() {
            options.timeout = options.timeout.max(Operation::MIN_TIMEOUT);
        }
        self.last_request = Instant::now();
        connection.connect(&options).await?;
        connection
            .write(&options, address, values)
            .await?
            .map_err(|exception| WriteError::Exception { address, exception })?;
        if let Operation::WriteAndHold { .. } = operation {
            let read = Read { table: Table::Holding, address, count: values.len() as u16 };
            self.last_request = Instant::now();
            let actual = connection.read(&options, read).await.map_err(WriteError::NoReadBack)?;
            let actual = actual.map_err(|exception| WriteError::ReadBackRefused { read, exception })?;
            if actual != *values {
                return Err(WriteError::ReadBackDiffers { read, expected: values.clone(), actual });
            }
        }
        Ok(())
    }

    /// Takes the device offline, and sets the time of its next try.
    pub fn fail(&mut self, error: &ModbusError, is_serial: bool) {
        self.channel.counters.count(|link| {
            link.errors += 1;
            link.timeouts += u64::from(matches!(error, ModbusError::Timeout { .. }));
        });
        self.epoch = None;
        self.failures = self.failures.saturating_add(1);
        let mut delay = back_off(self.failures);
        // The late reply is given time to come and be drained.
        if is_serial && error.may_reply_late() {
            delay = delay.max(2 * self.options.timeout);
        }
        self.poll_due = Instant::now() + delay;
        self.channel.lost(Alarm::Offline, &error.to_string());
    }

    fn running_watchdog(&self) -> Option<Watchdog> {
        self.watchdog.filter(|_| self.failures <= MAX_FAILURES_WITHIN_WATCHDOG)
    }

    /// With the watchdog on, a lost reply must leave time for another request before it expires.
    fn options(&self) -> RequestOptions {
        let mut options = self.options.limited_by(self.watchdog);
        if let Some(watchdog) = self.running_watchdog() {
            options.timeout = options.timeout.min(watchdog.timeout / 2);
        }
        options
    }
}
