//! The messages to a link, which is the task that serves one connection or bus.

use std::sync::Arc;
use std::time::{Duration, Instant};

use encgate_core::channel::{NoReading, Readout};
use encgate_core::devices::{DeviceRequest, Operation, RequestError};
use tokio::sync::{mpsc, oneshot};

use super::handle::ChannelHandle;

/// Only a link that is stuck takes this long.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);

pub type Controls = mpsc::UnboundedSender<Control>;

/// The queue of these is bounded by its senders: there is at most one request at a time for each encoder.
pub enum Control {
    Add(Arc<ChannelHandle>),
    /// The link releases the device, and then answers or drops `done`. The caller stops the channel.
    Remove {
        encoder: String,
        done: oneshot::Sender<()>,
    },
    /// Boxed, since each link's queue sets room for 32 controls aside.
    Request(Box<Request>),
}

/// A link sends a request at most once, and not at all if its device is offline or the request is cancelled.
pub struct Request {
    pub encoder: String,
    pub device_request: DeviceRequest,
    /// From then on the request must not be begun.
    expires: Option<Instant>,
    channel: Arc<ChannelHandle>,
    reply: oneshot::Sender<Result<Response, RequestError>>,
}

/// The device at the moment at which the link finished a request.
type Response = Result<Readout, NoReading>;

impl Request {
    /// The link calls this when the request's turn has come, and sends only what it returns.
    pub fn admit(self) -> Option<Self> {
        if self.expires.is_some_and(|expires| Instant::now() >= expires) {
            self.answer(Err(RequestError::NotSent("its turn on the line came too late".into())));
            return None;
        }
        Some(self).filter(|request| !request.is_cancelled())
    }

    pub fn is_cancelled(&self) -> bool {
        self.reply.is_closed()
    }

    /// The link calls this once it has given the channel what the request has read.
    pub fn answer(self, outcome: Result<(), RequestError>) {
        let _ = self.reply.send(outcome.map(|()| self.channel.with(|channel| channel.readout())));
    }
}

/// A running encoder: its channel, and the link to its device.
#[derive(Clone)]
pub struct Encoder {
    pub channel: Arc<ChannelHandle>,
    pub(super) link: Controls,
}

impl Encoder {
    /// Reads the device afresh: `request` is `Refresh` or `ReadAll`.
    pub async fn read(&self, request: DeviceRequest) -> Result<Readout, RequestError> {
        self.request(request, None).await?.map_err(|error| RequestError::NoReply(error.to_string()))
    }

    pub async fn write(&self, operation: Operation, expires: Option<Instant>) -> Result<(), RequestError> {
        self.request(DeviceRequest::Operation(operation), expires).await.map(drop)
    }

    async fn request(&self, device_request: DeviceRequest, expires: Option<Instant>) -> Result<Response, RequestError> {
        let (reply, response) = oneshot::channel();
        let encoder = self.channel.config().name.clone();
        let request = Request { encoder, device_request, expires, channel: self.channel.clone(), reply };
        let sent = self.link.send(Control::Request(request.into()));
        sent.map_err(|_| RequestError::NotSent("the gateway is stopping".into()))?;
        let response = tokio::time::timeout(REQUEST_TIMEOUT, response).await.ok().and_then(Result::ok);
        response.unwrap_or_else(|| Err(RequestError::NoReply("the link gave no answer".into())))
    }
}
