//! Modbus RTU on a serial port or through a serial server.
//!
//! tokio-modbus encodes the request and decodes the reply, but it is kept from the line itself: its decoder stalls on
//! noise, and on an adapter that hears its own request. RTU has no transaction id, so whatever is on the line before
//! a request is thrown away, and a second reply to one request shows that replies on this line cannot be told apart.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream};
use tokio::time::{Instant, timeout_at};
use tokio_modbus::client::Client;
use tokio_modbus::{ExceptionCode, Response, Slave};
use tokio_serial::SerialPortBuilderExt;

use super::error::{Closed, Mismatch, ModbusError, TimeoutHint, Unreachable};
use super::frame::{ExpectedPdu, Hex, Request};
use super::options::RequestOptions;
use super::rtu_frame::{Found, SentRequest};
use super::socket;
use crate::config::{Parity, SerialLine, SerialUrl};

const MAX_FRAME: usize = 256;
const MAX_KEPT_BYTES: usize = 4 * MAX_FRAME;
/// On a line that has given two replies to one request, a reply counts only after this much silence.
const QUIET_AFTER_REPLY: Duration = Duration::from_millis(50);
/// USB adapters and serial servers deliver a frame in pieces, up to about this far apart.
const MAX_GAP_IN_FRAME: Duration = Duration::from_millis(50);
/// A serial server that lost its power says nothing, so a line this long silent is opened again.
const REOPEN_AFTER: Duration = Duration::from_secs(10);

/// About how long a failed request and the next one take together, apart from the timeout.
pub fn overhead(line: &SerialLine) -> Duration {
    MAX_GAP_IN_FRAME + QUIET_AFTER_REPLY + line.time_for(MAX_FRAME)
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub struct RtuClient {
    stream: Box<dyn Stream>,
    line: SerialLine,
    /// Since when requests have brought not a byte.
    silent_since: Option<Instant>,
    /// The next request waits until then, and until the line has been silent between two frames.
    quiet_at: Instant,
    /// `None` unless the previous request was answered.
    previous: Option<Exchange>,
    replied_at: Instant,
    has_seen_two_replies: bool,
}

/// A request, and all bytes that have come since.
struct Exchange {
    request: SentRequest,
    received: Vec<u8>,
}

impl RtuClient {
    pub async fn open(
        line: &SerialLine,
        options: &RequestOptions,
        has_seen_two_replies: bool,
    ) -> Result<Self, Unreachable> {
        let stream: Box<dyn Stream> = match &line.url {
            SerialUrl::Server(endpoint) => Box::new(socket::connect(endpoint, options).await?),
            SerialUrl::Port(path) => {
                let parity = match line.parity {
                    Parity::Even => tokio_serial::Parity::Even,
                    Parity::Odd => tokio_serial::Parity::Odd,
                    Parity::None => tokio_serial::Parity::None,
                };
                let stop_bits =
                    if line.stop_bits == 2 { tokio_serial::StopBits::Two } else { tokio_serial::StopBits::One };
                let port = tokio_serial::new(path.to_string_lossy(), line.bitrate).parity(parity).stop_bits(stop_bits);
                let opened = port.open_native_async();
                Box::new(opened.map_err(|error| Unreachable::SerialPort { path: path.clone(), error })?)
            }
        };
        Ok(Self {
            stream,
            line: line.clone(),
            silent_since: None,
            quiet_at: Instant::now() + line.silence(),
            previous: None,
            replied_at: Instant::now(),
            has_seen_two_replies,
        })
    }

    /// When the latest reply arrived.
    pub fn replied_at(&self) -> Instant {
        self.replied_at
    }

    pub fn has_seen_two_replies(&self) -> bool {
        self.has_seen_two_replies
    }

    pub async fn call(
        &mut self,
        options: &RequestOptions,
        request: Request<'_>,
    ) -> Result<Result<Response, ExceptionCode>, ModbusError> {
        let pdu = ExpectedPdu::of(request);
        let (transport, codec_pipe) = tokio::io::duplex(MAX_FRAME);
        let mut codec = tokio_modbus::client::rtu::attach_slave(transport, Slave(options.unit_id));
        let (decoded, relayed) = tokio::join!(codec.call(request.into()), self.relay(codec_pipe, pdu, options.timeout));
        relayed?;
        Ok(decoded.map_err(Mismatch::Undecodable)?)
    }

    /// Takes the request from the codec to the line, and its reply back.
    async fn relay(
        &mut self,
        mut codec_pipe: DuplexStream,
        pdu: ExpectedPdu,
        timeout: Duration,
    ) -> Result<(), ModbusError> {
        let mut request = SentRequest { frame: Vec::with_capacity(MAX_FRAME), pdu };
        codec_pipe.read_buf(&mut request.frame).await.map_err(Closed::SerialLine)?;
        let previous = self.drain(timeout).await?;
        let mut received = Vec::new();
        let reply = self.exchange(&request, &mut received, timeout).await?;
        self.replied_at = Instant::now();

        // A second reply to the previous request may have come only after this request was sent.
        if let Some(previous) = previous.filter(|previous| !previous.has_same_reply_as(&request))
            && !self.has_seen_two_replies
            && previous.replies_in(&received).next().is_some()
        {
            self.has_seen_two_replies = true;
            return Err(ModbusError::TwoReplies);
        }
        self.has_seen_two_replies |= request.replies_in(&received).count() > 1;
        if self.has_seen_two_replies {
            self.wait_for_second_reply(&request, &mut received, timeout).await?;
            // Of two equal replies one is ours, so their value is right.
            if request.replies_in(&received).any(|other| other != reply) {
                return Err(ModbusError::TwoReplies);
            }
        }
        self.previous = Some(Exchange { request, received });
        Ok(codec_pipe.write_all(&reply).await.map_err(Closed::SerialLine)?)
    }

    /// Sends the request and returns the first reply to it. `received` gets all that came.
    async fn exchange(
        &mut self,
        request: &SentRequest,
        received: &mut Vec<u8>,
        timeout: Duration,
    ) -> Result<Vec<u8>, ModbusError> {
        let deadline = Instant::now() + self.transfer_time(request) + timeout;
        tracing::trace!("sent {}", Hex(&request.frame));
        let sent = timeout_at(deadline, self.stream.write_all(&request.frame)).await;
        sent.unwrap_or_else(|stuck| Err(stuck.into())).map_err(Closed::SerialLine)?;

        let mut until = deadline;
        while self.receive(received, until).await.map_err(Closed::SerialLine)? {
            match request.find_reply(received) {
                Found::Reply(frame) => return Ok(frame.to_vec()),
                Found::Damaged => until = deadline.min(Instant::now() + MAX_GAP_IN_FRAME),
                Found::Nothing => until = deadline,
            }
            if Instant::now() > deadline + MAX_GAP_IN_FRAME {
                break;
            }
            received.drain(..received.len().saturating_sub(MAX_KEPT_BYTES));
        }
        self.quiet_at = Instant::now() + MAX_GAP_IN_FRAME;
        if let Some(mismatch) = request.explain(received) {
            return Err(mismatch.into());
        }
        if received.is_empty() && self.silent_since.get_or_insert_with(Instant::now).elapsed() > REOPEN_AFTER {
            return Err(Closed::LineSilent.into());
        }
        let hint = if self.is_serial_server() { TimeoutHint::SerialServer } else { TimeoutHint::SerialPort };
        Err(ModbusError::Timeout { waited: timeout, hint })
    }

    /// Receives until the line has been quiet for so long that no other reply to the request can be under way.
    async fn wait_for_second_reply(
        &mut self,
        request: &SentRequest,
        received: &mut Vec<u8>,
        timeout: Duration,
    ) -> Result<(), ModbusError> {
        let quiet = QUIET_AFTER_REPLY + self.transfer_time(request);
        let deadline = Instant::now() + quiet + timeout;
        while self.receive(received, Instant::now() + quiet).await.map_err(Closed::SerialLine)? {
            if Instant::now() > deadline || received.len() > 2 * MAX_KEPT_BYTES {
                return Err(ModbusError::NoSilenceAfterReply);
            }
        }
        Ok(())
    }

    /// Discards what is on the line, and returns the previous request if that was answered.
    ///
    /// Fails the first time that it finds a second reply, since the poll under way may have used the wrong one.
    async fn drain(&mut self, timeout: Duration) -> Result<Option<SentRequest>, ModbusError> {
        let deadline = Instant::now() + timeout.max(self.line.time_for(MAX_FRAME)) + MAX_GAP_IN_FRAME;
        let (previous, received) = self.previous.take().map(|exchange| (exchange.request, exchange.received)).unzip();
        let mut received = received.unwrap_or_default();
        loop {
            match self.receive(&mut received, self.quiet_at).await {
                Ok(false) => break,
                Ok(true) if Instant::now() > deadline => return Err(Unreachable::LineNeverSilent.into()),
                Ok(true) => received.truncate(2 * MAX_KEPT_BYTES),
                Err(_) if self.is_serial_server() => return Err(Closed::ByDevice.into()),
                Err(error) => return Err(Closed::SerialLine(error).into()),
            }
        }
        if !self.has_seen_two_replies
            && previous.as_ref().is_some_and(|previous| previous.replies_in(&received).count() > 1)
        {
            self.has_seen_two_replies = true;
            return Err(ModbusError::TwoReplies);
        }
        Ok(previous)
    }

    /// Appends what comes next to `received`. Returns whether anything came before `until`.
    async fn receive(&mut self, received: &mut Vec<u8>, until: Instant) -> io::Result<bool> {
        let start = received.len();
        received.reserve(MAX_FRAME);
        let Ok(count) = timeout_at(until, self.stream.read_buf(received)).await else { return Ok(false) };
        if count? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        tracing::trace!("received {}", Hex(&received[start..]));
        self.silent_since = None;
        self.quiet_at = self.quiet_at.max(Instant::now() + self.line.silence());
        Ok(true)
    }

    /// The time that the request and its reply take on the wire.
    fn transfer_time(&self, request: &SentRequest) -> Duration {
        self.line.time_for(request.frame.len() + request.reply_length())
    }

    fn is_serial_server(&self) -> bool {
        matches!(self.line.url, SerialUrl::Server(_))
    }
}
