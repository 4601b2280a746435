//! The two sides of a connection, and the requests that the library has yet to answer.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use opcua::core::{Message, RequestMessage, ResponseMessage};
use opcua::types::{DateTime, Error, NodeId, RequestHeader, ServiceFault, StatusCode};
use parking_lot::MutexGuard;

use super::accounts::{Accounts, ConnectionId, Requester};
use super::empty_arrays;
use super::handshake::ClientChannel;
use super::reader::Received;
use super::shared::Shared;
use super::transport::Transport;

/// The memory of a request that waits in the library: its task, and its decoded form for each encoded byte.
const TASK_BYTES: usize = 2048;
const DECODED_BYTES_PER_BYTE: usize = 4;

/// The services that the library may take long to answer.
#[derive(Clone, Copy, PartialEq)]
pub enum SlowService {
    /// With the number of acknowledgements that came from the client.
    Publish(usize),
    /// A Publish request of the proxy's own, whose response no client waits for.
    Flush,
    HistoryRead,
    Call,
}

pub struct SlowRequest {
    pub service: SlowService,
    pub requester: Requester,
    /// The client's id of the request.
    pub request_id: u32,
    pub encoded_bytes: usize,
}

impl SlowRequest {
    fn held_bytes(&self) -> usize {
        TASK_BYTES + self.encoded_bytes * DECODED_BYTES_PER_BYTE
    }
}

pub struct Relay {
    pub id: ConnectionId,
    pub peer: IpAddr,
    pub shared: Arc<Shared>,
    pub channel: ClientChannel,
    /// `None` once the client has left. The library's side stays, since only that can close the client's sessions.
    pub client: Option<Transport>,
    pub library: Transport,
    last_request_id: u32,
    /// By the id of the request to the library.
    pending: HashMap<u32, SlowRequest>,
    /// A client's history reads run one at a time, so that other clients get their turn.
    history_reads: VecDeque<(SlowRequest, RequestMessage)>,
    is_reading_history: bool,
    slow_bytes: usize,
    /// The library keeps the buffer of a connection's largest response.
    largest_response: usize,
}

impl Relay {
    pub fn new(
        id: ConnectionId,
        peer: IpAddr,
        shared: Arc<Shared>,
        channel: ClientChannel,
        client: Transport,
        library: Transport,
    ) -> Self {
        Self {
            id,
            peer,
            shared,
            channel,
            client: Some(client),
            library,
            last_request_id: 0,
            pending: HashMap::new(),
            history_reads: VecDeque::new(),
            is_reading_history: false,
            slow_bytes: 0,
            largest_response: 0,
        }
    }

    pub fn accounts(&self) -> MutexGuard<'_, Accounts> {
        self.shared.accounts.lock()
    }

    /// Reports the memory of this connection's messages, and of `more_bytes` that the caller holds.
    pub fn report_memory(&self, more_bytes: usize) {
        let client_bytes = self.client.as_ref().map_or(0, Transport::held_bytes);
        let bytes = client_bytes + self.library.held_bytes() + self.slow_bytes + self.largest_response + more_bytes;
        self.accounts().set_message_bytes(self.id, bytes, Instant::now());
    }

    pub fn disconnect(&mut self, status: StatusCode) {
        if let Some(client) = self.client.take() {
            client.close(status);
            for (request, _) in std::mem::take(&mut self.history_reads) {
                self.slow_bytes -= request.held_bytes();
            }
            self.accounts().disconnect(self.id, Instant::now());
        }
    }

    /// Sends a request to the library, and waits for its response. An error means that the library's side has failed.
    pub async fn call(&mut self, request: RequestMessage) -> Result<ResponseMessage, Error> {
        let request_id = match self.send_to_library(request) {
            Ok(request_id) => request_id,
            Err(fault) => return Ok(fault),
        };
        loop {
            let received = self.library.receive().await?;
            if received.request_id() == request_id {
                return self.decode_response(&received);
            }
            self.complete(&received)?;
        }
    }

    pub fn respond(&mut self, request_id: u32, response: &ResponseMessage) {
        let Some(client) = &mut self.client else { return };
        let fault =
            || ResponseMessage::from(ServiceFault::new(response.request_handle(), StatusCode::BadResponseTooLarge));
        if let Err(error) = client.send(request_id, response).or_else(|_| client.send(request_id, &fault())) {
            self.disconnect(error.status());
        }
    }

    /// Takes a request whose response [`Self::complete`] passes on later.
    pub fn begin(&mut self, request: SlowRequest, message: RequestMessage) {
        self.slow_bytes += request.held_bytes();
        if request.service != SlowService::Flush {
            self.accounts().begin_request(request.requester, matches!(request.service, SlowService::Publish(_)));
        }
        if request.service == SlowService::HistoryRead {
            self.history_reads.push_back((request, message));
        } else {
            self.forward(request, message);
        }
    }

    /// The next history read to [`Self::forward`], unless one is running.
    pub fn next_history_read(&mut self) -> Option<(SlowRequest, RequestMessage)> {
        if self.is_reading_history { None } else { self.history_reads.pop_front() }
    }

    pub fn forward(&mut self, request: SlowRequest, message: RequestMessage) {
        self.is_reading_history |= request.service == SlowService::HistoryRead;
        match self.send_to_library(message) {
            Ok(request_id) => {
                self.pending.insert(request_id, request);
            }
            Err(fault) => self.finish(request, fault, 0),
        }
    }

    /// Passes on the library's response to a slow request.
    pub fn complete(&mut self, received: &Received) -> Result<(), Error> {
        let response = self.decode_response(received)?;
        if let Some(request) = self.pending.remove(&received.request_id()) {
            self.finish(request, response, received.bytes());
        }
        Ok(())
    }

    fn finish(&mut self, request: SlowRequest, mut response: ResponseMessage, response_bytes: usize) {
        let now = Instant::now();
        let session = request.requester.session;
        self.slow_bytes -= request.held_bytes();
        if request.service == SlowService::Flush {
            return self.accounts().finish_flush(request.requester);
        }
        self.is_reading_history &= request.service != SlowService::HistoryRead;
        self.accounts().finish_request(request.requester, matches!(request.service, SlowService::Publish(_)), now);
        match (&mut response, request.service) {
            (ResponseMessage::Publish(response), SlowService::Publish(acknowledgements)) => {
                // The client must not see the results of acknowledgements that the proxy added.
                if let Some(results) = &mut response.results {
                    results.truncate(acknowledgements);
                }
                self.accounts().record_publish(session, response, response_bytes, now);
            }
            (ResponseMessage::HistoryRead(response), _) => {
                let points = response.results.iter().flatten().map(|result| &result.continuation_point);
                self.accounts().add_history_points(session, points, now);
            }
            _ => {}
        }
        self.respond(request.request_id, &response);
    }

    /// Returns the request's id, or the fault for a request that cannot be encoded.
    fn send_to_library(&mut self, mut request: RequestMessage) -> Result<u32, ResponseMessage> {
        let fixed = empty_arrays::fix_request(&mut request, &self.shared.request_context.context());
        self.last_request_id = self.last_request_id.wrapping_add(1);
        match fixed.and_then(|()| self.library.send(self.last_request_id, &request)) {
            Ok(()) => Ok(self.last_request_id),
            Err(error) => Err(ServiceFault::new(request.request_handle(), error.status()).into()),
        }
    }

    fn decode_response(&mut self, received: &Received) -> Result<ResponseMessage, Error> {
        self.largest_response = self.largest_response.max(received.bytes());
        let mut response = received.decode_response(&self.library.channel).or_else(fault_for)?;
        empty_arrays::fix_response(&mut response);
        Ok(response)
    }
}

/// The fault that answers a message which cannot be decoded, if its request handle could be.
pub fn fault_for(error: Error) -> Result<ResponseMessage, Error> {
    match error.full_context() {
        Some((_, request_handle)) => Ok(ServiceFault::new(request_handle, error.status()).into()),
        None => Err(error),
    }
}

/// The header of a request that the proxy makes in a client's session.
pub fn own_header(token: &NodeId) -> RequestHeader {
    RequestHeader::new(token, &DateTime::now(), 1)
}

/// Why a service has no response from the library.
#[derive(Debug, thiserror::Error)]
pub enum ServiceError {
    #[error("refused with {0}")]
    Refused(StatusCode),
    #[error("the library's side of the connection failed: {0}")]
    Library(#[from] Error),
}

impl From<StatusCode> for ServiceError {
    fn from(status: StatusCode) -> Self {
        Self::Refused(status)
    }
}
