//! Reads and writes over a connection that is made when it is needed.
//!
//! On TCP any failure ends the connection, so that a late reply cannot answer the next request.

#[cfg(test)]
mod tests;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use encgate_core::devices::modbus::{Exception, Poller, Read, Step};
use encgate_core::model::{Description, Reading};
use tokio::time::{Instant, sleep_until};
use tokio_modbus::Response;

use super::error::{Closed, Mismatch, ModbusError, TimeoutHint, Unreachable};
use super::frame::Request;
use super::options::RequestOptions;
use super::rtu::{self, RtuClient};
use super::stall::StallDetector;
use super::tcp::TcpClient;
use super::tcp_frame::TransactionIds;
use crate::channels::LineActivity;
use crate::config::{Endpoint, SerialLine};

const MIN_CONNECT_DELAY: Duration = Duration::from_millis(100);
const MAX_CONNECT_DELAY: Duration = Duration::from_secs(3);
/// A reply that may have lain unread for longer gives no reading.
const MAX_STALL: Duration = Duration::from_secs(1);

/// Where a connection leads.
#[derive(Debug, Clone)]
pub enum Line {
    Tcp(Endpoint),
    Rtu(SerialLine),
}

enum Client {
    Tcp(TcpClient),
    Rtu(Box<RtuClient>),
}

impl Client {
    async fn open(line: &Line, options: &RequestOptions, has_seen_two_replies: bool) -> Result<Self, Unreachable> {
        Ok(match line {
            Line::Tcp(endpoint) => Self::Tcp(TcpClient::connect(endpoint, options).await?),
            Line::Rtu(line) => Self::Rtu(RtuClient::open(line, options, has_seen_two_replies).await?.into()),
        })
    }
}

pub struct Connection {
    line: Line,
    activity: Arc<LineActivity>,
    client: Option<Client>,
    /// Counts the connections made. A poller lasts for one, since the device may have restarted in between.
    epoch: u64,
    /// Whether the latest connection has carried a reply.
    has_answered: bool,
    last_used: Instant,
    replied_at: Instant,
    /// Started anew by each poll.
    stall: StallDetector,
    transaction_ids: TransactionIds,
    has_seen_two_replies: bool,
    /// The wait after connecting, learnt from a device that ignores a request which comes at once.
    connect_delay: Duration,
    /// The wait that was enough for the latest connection that carried a reply. `None` if none has.
    sufficient_connect_delay: Option<Duration>,
    problem: Option<String>,
}

impl Connection {
    pub fn new(line: Line) -> Self {
        Self {
            line,
            activity: Arc::default(),
            client: None,
            epoch: 0,
            has_answered: false,
            last_used: Instant::now(),
            replied_at: Instant::now(),
            stall: StallDetector::start(),
            transaction_ids: TransactionIds::default(),
            has_seen_two_replies: false,
            connect_delay: Duration::ZERO,
            sufficient_connect_delay: None,
            problem: None,
        }
    }

    pub fn is_serial(&self) -> bool {
        matches!(self.line, Line::Rtu(_))
    }

    /// Tells the channels when any device on the line last answered.
    pub fn activity(&self) -> &Arc<LineActivity> {
        &self.activity
    }

    /// About how long a failed request and the next one take together, apart from the timeout.
    pub fn overhead(&self) -> Duration {
        match &self.line {
            Line::Tcp(_) => Duration::ZERO,
            Line::Rtu(line) => rtu::overhead(line),
        }
    }

    /// Why the last attempt to connect failed.
    pub fn problem(&self) -> Option<String> {
        self.problem.clone()
    }

    /// Whether this serial line has ever given two replies to one request.
    pub fn has_seen_two_replies(&self) -> bool {
        self.has_seen_two_replies
    }

    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// Whether the device closed a connection that had worked. Some do so when it is idle, and some after each reply.
    pub fn was_closed_after_reply(&self, error: &ModbusError) -> bool {
        self.has_answered && matches!(error, ModbusError::Closed(Closed::ByDevice))
    }

    /// Lengthens the wait after connecting, if `error` is the timeout of a connection's first request.
    ///
    /// Behind a bridge that has worked, a cut line is the likelier cause. The wait then stays short, since every
    /// device would suffer it after each timeout of a neighbour.
    pub fn adapt_connect_delay(&mut self, error: &ModbusError, is_shared: bool) {
        let ModbusError::Timeout { waited, .. } = *error else { return };
        if self.has_answered || self.is_serial() {
            return;
        }
        self.connect_delay = (2 * self.connect_delay).clamp(MIN_CONNECT_DELAY, MAX_CONNECT_DELAY);
        if is_shared && let Some(sufficient) = self.sufficient_connect_delay {
            self.connect_delay = self.connect_delay.min(sufficient.max(waited / 2));
        }
    }

    /// Connects if need be, and returns the connection's epoch.
    pub async fn connect(&mut self, options: &RequestOptions) -> Result<u64, ModbusError> {
        if self.client.is_none() {
            let mut opening = Box::pin(Client::open(&self.line, options, self.has_seen_two_replies));
            let opened = self.stall.watch(opening.as_mut()).await;
            self.problem = opened.as_ref().err().map(ToString::to_string);
            self.client = Some(opened?);
            self.epoch += 1;
            self.has_answered = false;
            self.last_used = Instant::now();
        }
        Ok(self.epoch)
    }

    /// Makes the reads of one poll. It begins again, once, if the gateway is held up meanwhile.
    pub async fn poll(
        &mut self,
        options: &RequestOptions,
        poller: &mut dyn Poller,
        refresh: bool,
    ) -> Result<(Option<Box<Description>>, Reading), ModbusError> {
        let mut read = self.begin_poll(poller, refresh);
        let mut is_first = true;
        let mut is_repeat = false;
        loop {
            let options = &options.limited_by(poller.watchdog());
            let registers = match self.read(options, read).await {
                // Before the first read a new connection needs a new poller, which is up to the caller.
                Err(error) if !is_first && self.was_closed_after_reply(&error) => {
                    Box::pin(self.connect_and_read(options, read)).await?
                }
                outcome => outcome?,
            };
            is_first = false;
            // Any reply so far may be as old as the stall. It would be stamped as new, and give a false velocity.
            let stall = self.stall.longest;
            if !stall.is_zero() && !std::mem::replace(&mut is_repeat, true) {
                read = self.begin_poll(poller, refresh);
                continue;
            }
            if stall > MAX_STALL {
                return Err(ModbusError::Stalled { stall });
            }
            match poller.answer(self.replied_at.into_std(), registers.as_deref().map_err(|exception| *exception)) {
                Step::Read(next) => read = next,
                Step::Done(description, reading) => return Ok((description, reading)),
                Step::Failed(error) => return Err(error.into()),
            }
        }
    }

    fn begin_poll(&mut self, poller: &mut dyn Poller, refresh: bool) -> Read {
        self.stall = StallDetector::start();
        poller.begin(self.stall.awake_at.into_std(), refresh)
    }

    pub async fn read(
        &mut self,
        options: &RequestOptions,
        read: Read,
    ) -> Result<Result<Vec<u16>, Exception>, ModbusError> {
        match self.call(options, Request::Read(read)).await? {
            Ok(Response::ReadHoldingRegisters(registers) | Response::ReadInputRegisters(registers))
                if registers.len() == usize::from(read.count) =>
            {
                Ok(Ok(registers))
            }
            Ok(_) => Err(self.reject(Mismatch::Registers { expected: read })),
            Err(exception) => Ok(Err(exception)),
        }
    }

    pub async fn connect_and_read(
        &mut self,
        options: &RequestOptions,
        read: Read,
    ) -> Result<Result<Vec<u16>, Exception>, ModbusError> {
        self.connect(options).await?;
        self.read(options, read).await
    }

    pub async fn write(
        &mut self,
        options: &RequestOptions,
        address: u16,
        values: &[u16],
    ) -> Result<Result<(), Exception>, ModbusError> {
        let count = values.len();
        match self.call(options, Request::Write { address, values }).await? {
            Ok(Response::WriteMultipleRegisters(actual_address, actual_count))
                if actual_address != address || usize::from(actual_count) != count =>
            {
                Err(self.reject(Mismatch::WriteConfirmation { address, count, actual_address, actual_count }))
            }
            outcome => Ok(outcome.map(drop)),
        }
    }

    async fn call(
        &mut self,
        options: &RequestOptions,
        request: Request<'_>,
    ) -> Result<Result<Response, Exception>, ModbusError> {
        let pause = if self.has_answered { options.pause } else { options.pause.max(self.connect_delay) };
        let pause = pause.min(options.max_pause);
        if !pause.is_zero() {
            self.stall.watch(pin!(sleep_until(self.last_used + pause))).await;
        }
        let hint = self.timeout_hint(options);
        let stall = &mut self.stall;
        let outcome = match &mut self.client {
            None => return Err(Closed::NotConnected.into()),
            Some(Client::Rtu(client)) => stall.watch(Box::pin(client.call(options, request)).as_mut()).await,
            Some(Client::Tcp(client)) => client.call(options, request, self.transaction_ids.next(), hint, stall).await,
        };
        self.last_used = stall.awake_at;
        self.replied_at = self.last_used;
        if let Some(Client::Rtu(client)) = &self.client {
            self.replied_at = client.replied_at();
            self.has_seen_two_replies = client.has_seen_two_replies();
        }
        match &outcome {
            Ok(_) if !self.has_answered => {
                self.has_answered = true;
                self.sufficient_connect_delay = Some(self.connect_delay);
                self.connect_delay = self.connect_delay.mul_f32(0.75);
            }
            Ok(_) => {}
            Err(error) if self.is_serial() && !matches!(error, ModbusError::Closed(_)) => {}
            Err(_) => self.client = None,
        }
        let reply = outcome?.map_err(|code| Exception(code.into()));
        if !reply.as_ref().is_err_and(|exception| exception.is_from_bridge()) {
            self.activity.answered(self.replied_at.into_std());
        }
        Ok(reply)
    }

    fn timeout_hint(&self, options: &RequestOptions) -> TimeoutHint {
        let model_hint = options.no_reply_hint;
        match self.sufficient_connect_delay {
            _ if self.has_answered => TimeoutHint::StoppedAnswering,
            Some(_) => TimeoutHint::Reconnected { model_hint },
            None => TimeoutHint::NeverAnswered { model_hint },
        }
    }

    fn reject(&mut self, mismatch: Mismatch) -> ModbusError {
        if !self.is_serial() {
            self.client = None;
        }
        mismatch.into()
    }
}
