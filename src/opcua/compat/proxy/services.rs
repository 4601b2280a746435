//! What the proxy does with each request, apart from those about subscriptions.

use std::time::{Duration, Instant};

use opcua::core::{RequestMessage, ResponseMessage};
use opcua::types::{
    ActivateSessionRequest, ApplicationDescription, BrowseResult, CloseSessionResponse, CreateSessionRequest,
    EndpointDescription, Error, ExtensionObject, HistoryReadRequest, HistoryReadValueId, Identifier, NodeId,
    PublishRequest, ReadProcessedDetails, ReadRawModifiedDetails, RequestHeader, ResponseHeader, StatusCode, UAString,
};

use super::accounts::{Requester, SessionId, is_type_dictionary};
use super::relay::{Relay, ServiceError, SlowRequest, SlowService, own_header};
use super::subscriptions;
use crate::opcua::limits::{MAX_MESSAGE_BYTES, MAX_NODES_PER_HISTORY_READ, MAX_PENDING_PUBLISHES, MAX_SESSION_TIMEOUT};

/// The largest request of a client that has not logged in, and the largest CreateSession or ActivateSession.
pub const MAX_BYTES_BEFORE_LOGIN: usize = 16 << 10;
/// The proxy ends sessions itself. This outlasts the longest session together with its subscriptions.
pub const LIBRARY_SESSION_TIMEOUT: Duration = Duration::from_secs(6 * 3600);
const DEFAULT_SESSION_TIMEOUT: Duration = Duration::from_secs(60);
const MIN_SESSION_TIMEOUT: Duration = Duration::from_secs(1);
const FLUSH_TIMEOUT_MS: u32 = 500;
const MAX_LOCALES: usize = 8;
const MAX_REFERENCES_PER_RESPONSE: usize = 50_000;
const MAX_DICTIONARIES_PER_READ: usize = 8;
/// The memory of one reference in a continuation point.
const REFERENCE_BYTES: usize = 256;

/// Returns `None` for a request whose response comes later.
pub async fn serve(
    relay: &mut Relay,
    request: RequestMessage,
    request_id: u32,
    encoded_bytes: usize,
) -> Result<Option<ResponseMessage>, ServiceError> {
    let now = Instant::now();
    relay.accounts().note_request(relay.id, now);
    let response = match request {
        RequestMessage::GetEndpoints(_) | RequestMessage::FindServers(_) => {
            let mut response = relay.call(request).await?;
            rewrite_urls(relay, &mut response);
            response
        }
        RequestMessage::FindServersOnNetwork(_)
        | RequestMessage::RegisterServer(_)
        | RequestMessage::RegisterServer2(_) => return Err(StatusCode::BadServiceUnsupported.into()),
        RequestMessage::CreateSession(_) | RequestMessage::ActivateSession(_)
            if encoded_bytes > MAX_BYTES_BEFORE_LOGIN =>
        {
            return Err(StatusCode::BadRequestTooLarge.into());
        }
        RequestMessage::CreateSession(request) => create_session(relay, *request).await?,
        RequestMessage::ActivateSession(request) => activate_session(relay, *request).await?,
        RequestMessage::CloseSession(request) => {
            let header = &request.request_header;
            relay.accounts().close_session(&header.authentication_token, request.delete_subscriptions)?;
            CloseSessionResponse { response_header: ResponseHeader::new_good(header) }.into()
        }
        mut request => {
            let token = &request.request_header().authentication_token;
            let requester = relay.accounts().authorize(relay.id, token, now)?;
            let service = match &mut request {
                RequestMessage::Publish(publish) => {
                    let notice = relay.accounts().take_expiry_notice(requester.session);
                    if let Some((subscription, sequence_number)) = notice {
                        return Ok(Some(subscriptions::expiry_notice(publish, subscription, sequence_number)));
                    }
                    let acknowledgements = publish.subscription_acknowledgements.get_or_insert_default();
                    let from_client = acknowledgements.len();
                    relay.accounts().acknowledge(requester.session, acknowledgements, now);
                    SlowService::Publish(from_client)
                }
                RequestMessage::HistoryRead(_) => SlowService::HistoryRead,
                RequestMessage::Call(_) => SlowService::Call,
                _ => return serve_in_session(relay, requester, request).await.map(Some),
            };
            relay.begin(SlowRequest { service, requester, request_id, encoded_bytes }, request);
            return Ok(None);
        }
    };
    Ok(Some(response))
}

async fn serve_in_session(
    relay: &mut Relay,
    requester: Requester,
    request: RequestMessage,
) -> Result<ResponseMessage, ServiceError> {
    let session = requester.session;
    match request {
        RequestMessage::Read(read) => {
            let dictionaries = read.nodes_to_read.iter().flatten().filter(|node| is_type_dictionary(node)).count();
            if dictionaries > MAX_DICTIONARIES_PER_READ {
                return Err(StatusCode::BadResponseTooLarge.into());
            }
            Ok(relay.call(RequestMessage::Read(read)).await?)
        }
        RequestMessage::Browse(mut browse) => {
            let nodes: Vec<_> = browse.nodes_to_browse.iter().flatten().map(|node| node.node_id.clone()).collect();
            let max_references = (MAX_REFERENCES_PER_RESPONSE / nodes.len().max(1)).max(1) as u32;
            let requested = &mut browse.requested_max_references_per_node;
            *requested = if *requested == 0 { max_references } else { max_references.min(*requested) };
            let response = relay.call(RequestMessage::Browse(browse)).await?;
            if let ResponseMessage::Browse(browsed) = &response {
                let bytes = |index: usize| nodes.get(index).map_or(0, |node| relay.shared.count_references(node));
                add_browse_points(relay, session, &browsed.results, |index| bytes(index) * REFERENCE_BYTES);
            }
            Ok(response)
        }
        RequestMessage::BrowseNext(next) => {
            let points = next.continuation_points.clone().unwrap_or_default();
            let response = relay.call(RequestMessage::BrowseNext(next)).await?;
            if let ResponseMessage::BrowseNext(browsed) = &response {
                let bytes: Vec<_> = points.iter().map(|point| relay.accounts().take_point(session, point)).collect();
                add_browse_points(relay, session, &browsed.results, |index| bytes.get(index).copied().unwrap_or(0));
            }
            Ok(response)
        }
        request => subscriptions::serve(relay, session, request).await,
    }
}

async fn create_session(relay: &mut Relay, mut request: CreateSessionRequest) -> Result<ResponseMessage, ServiceError> {
    relay.accounts().check_room_for_session(relay.peer, Instant::now())?;
    let timeout = revise_session_timeout(request.requested_session_timeout);
    request.requested_session_timeout = LIBRARY_SESSION_TIMEOUT.as_millis() as f64;
    // The library would keep these for as long as the session, and has no use for them.
    request.client_description.discovery_urls = None;
    let mut response = relay.call(request.into()).await?;
    match &mut response {
        ResponseMessage::CreateSession(created) => {
            let Identifier::Numeric(id) = created.session_id.identifier else {
                return Err(StatusCode::BadInternalError.into());
            };
            relay.accounts().add_session(relay.id, id, created.authentication_token.clone(), timeout, Instant::now());
            created.revised_session_timeout = timeout.as_millis() as f64;
        }
        fault if fault.response_header().service_result == StatusCode::BadTooManySessions => {
            // The library's limit is higher than the proxy's, so it holds sessions that the proxy could not close.
            relay.accounts().request_restart();
        }
        _ => relay.shared.rejected.lock().check(),
    }
    rewrite_urls(relay, &mut response);
    Ok(response)
}

fn revise_session_timeout(requested_ms: f64) -> Duration {
    if requested_ms > 0.0 {
        let timeout = Duration::from_millis(requested_ms.ceil() as u64);
        timeout.clamp(MIN_SESSION_TIMEOUT, MAX_SESSION_TIMEOUT)
    } else {
        DEFAULT_SESSION_TIMEOUT
    }
}

async fn activate_session(
    relay: &mut Relay,
    mut request: ActivateSessionRequest,
) -> Result<ResponseMessage, ServiceError> {
    let token = request.request_header.authentication_token.clone();
    let session = relay.accounts().find_open_session(&token)?;
    request.locale_ids = request.locale_ids.as_ref().map(|ids| ids.iter().take(MAX_LOCALES).cloned().collect());
    relay.shared.login_address.attach(&mut request.user_identity_token, relay.peer);
    let response = relay.call(request.into()).await?;
    if matches!(response, ResponseMessage::ActivateSession(_)) {
        relay.accounts().activate_session(relay.id, session, Instant::now());
        flush_stale_publishes(relay, Requester { connection: relay.id, session }, &token);
        if let Some(client) = &mut relay.client {
            // Each chunk has headers on top of its part of the message.
            client.reader.max_bytes = MAX_MESSAGE_BYTES + MAX_MESSAGE_BYTES / 32;
        }
    }
    Ok(response)
}

/// The library keeps the Publish requests of a broken connection, and would answer them with the next values. It drops
/// the oldest when it has too many, so they are pushed out by requests that soon time out.
fn flush_stale_publishes(relay: &mut Relay, requester: Requester, token: &NodeId) {
    if !relay.accounts().begin_flush(requester, MAX_PENDING_PUBLISHES) {
        return;
    }
    for _ in 0..MAX_PENDING_PUBLISHES {
        let request_header = RequestHeader { timeout_hint: FLUSH_TIMEOUT_MS, ..own_header(token) };
        let flush = SlowRequest { service: SlowService::Flush, requester, request_id: 0, encoded_bytes: 0 };
        relay.begin(flush, PublishRequest { request_header, subscription_acknowledgements: None }.into());
    }
}

/// Records that a history read uses up its continuation points, and releases the session's oldest if there are too
/// many. Some clients never release theirs.
pub async fn prepare_history_read(
    relay: &mut Relay,
    session: SessionId,
    request: &RequestMessage,
) -> Result<(), Error> {
    let RequestMessage::HistoryRead(request) = request else { return Ok(()) };
    // The library uses up no point of a request that it refuses as a whole.
    let nodes = request.nodes_to_read.as_deref().unwrap_or_default();
    let is_served = nodes.len() <= MAX_NODES_PER_HISTORY_READ
        && (request.history_read_details.inner_is::<ReadRawModifiedDetails>()
            || request.history_read_details.inner_is::<ReadProcessedDetails>());
    for node in nodes.iter().filter(|_| is_served) {
        relay.accounts().take_point(session, &node.continuation_point);
    }
    let surplus = relay.accounts().take_surplus_history_points(session);
    if !surplus.is_empty() {
        let node = |continuation_point| HistoryReadValueId { continuation_point, ..Default::default() };
        let release = HistoryReadRequest {
            request_header: own_header(&request.request_header.authentication_token),
            history_read_details: ExtensionObject::from_message(ReadRawModifiedDetails::default()),
            release_continuation_points: true,
            nodes_to_read: Some(surplus.into_iter().map(node).collect()),
            ..Default::default()
        };
        relay.call(release.into()).await?;
    }
    Ok(())
}

/// `bytes` gives the memory of the continuation point in the result at an index.
fn add_browse_points(
    relay: &Relay,
    session: SessionId,
    results: &Option<Vec<BrowseResult>>,
    bytes: impl Fn(usize) -> usize,
) {
    for (index, result) in results.iter().flatten().enumerate() {
        if !result.continuation_point.is_null_or_empty() {
            let point_bytes = bytes(index);
            relay.accounts().add_browse_point(session, &result.continuation_point, point_bytes, Instant::now());
        }
    }
}

/// Replaces the advertised URL by the one that the client came by.
fn rewrite_urls(relay: &Relay, response: &mut ResponseMessage) {
    if !relay.shared.rewrites_url {
        return;
    }
    let rewrite = |url: &mut UAString| *url = relay.channel.url.as_str().into();
    let in_server = |server: &mut ApplicationDescription| server.discovery_urls.iter_mut().flatten().for_each(rewrite);
    let in_endpoint = |endpoint: &mut EndpointDescription| {
        rewrite(&mut endpoint.endpoint_url);
        in_server(&mut endpoint.server);
    };
    match response {
        ResponseMessage::GetEndpoints(found) => found.endpoints.iter_mut().flatten().for_each(in_endpoint),
        ResponseMessage::CreateSession(created) => created.server_endpoints.iter_mut().flatten().for_each(in_endpoint),
        ResponseMessage::FindServers(found) => found.servers.iter_mut().flatten().for_each(in_server),
        _ => {}
    }
}
