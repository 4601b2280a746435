//! Opens the two secure channels of a connection, and renews the client's.

use std::time::{Duration, Instant};

use opcua::core::comms::secure_channel::{Role, SecureChannel};
use opcua::core::comms::security_header::SecurityHeader;
use opcua::core::comms::tcp_types::{AcknowledgeMessage, HelloMessage};
use opcua::core::{RequestMessage, ResponseMessage};
use opcua::crypto::SecurityPolicy;
use opcua::types::{
    ByteString, ChannelSecurityToken, DateTime, Error, MessageSecurityMode, OpenSecureChannelRequest,
    OpenSecureChannelResponse, RequestHeader, ResponseHeader, SecurityTokenRequestType, StatusCode,
};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::reader::{MAX_CHUNK_BYTES, Received};
use super::shared::Shared;
use super::transport::{PeerLimits, Transport};
use crate::opcua::limits::{MAX_CHUNKS_PER_MESSAGE, MAX_MESSAGE_BYTES};

/// The library keeps a buffer of this size for each direction of a connection.
pub const LIBRARY_CHUNK_BYTES: usize = 16_384;
/// The channel to the library is never renewed. The library reads this figure as seconds.
pub const LIBRARY_CHANNEL_LIFETIME_MS: u32 = 1_000_000_000;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_TOKEN_LIFETIME_MS: u32 = 3_600_000;
/// A token's keys are kept until it expires.
const MAX_VALID_TOKENS: usize = 32;

/// What is known of a client's channel beyond its keys.
pub struct ClientChannel {
    /// The URL that the client came by.
    pub url: String,
    certificate: ByteString,
    token_expiries: Vec<Instant>,
}

impl ClientChannel {
    /// Answers a client's Hello and its first OpenSecureChannel. Also returns the matching channel to the library.
    pub async fn accept(shared: &Shared, client: &mut Transport) -> Result<(Self, Transport), Error> {
        let first_messages = async {
            let url = acknowledge_hello(shared, client).await?;
            Ok::<_, Error>((url, client.receive().await?))
        };
        let (url, received) = timeout(HANDSHAKE_TIMEOUT, first_messages)
            .await
            .map_err(|_| Error::new(StatusCode::BadTimeout, "no secure channel was opened"))??;
        let RequestMessage::OpenSecureChannel(request) = received.decode_request(&client.channel)? else {
            return Err(Error::new(StatusCode::BadSecureChannelIdInvalid, "a request without a secure channel"));
        };
        let policy = client.channel.security_policy();
        let mode = request.security_mode;
        let is_secure = matches!(mode, MessageSecurityMode::Sign | MessageSecurityMode::SignAndEncrypt);
        if mode == MessageSecurityMode::Invalid || is_secure == (policy == SecurityPolicy::None) {
            return Err(Error::new(StatusCode::BadSecurityModeRejected, format!("{policy} with the mode {mode:?}")));
        }
        let certificate = sender_certificate(&received);
        client.channel.set_security_mode(mode);
        client.channel.set_remote_cert_from_byte_string(&certificate)?;
        let library = connect_to_library(shared, policy, mode).await?;
        client.channel.set_secure_channel_id(library.channel.secure_channel_id());
        let mut channel = Self { url, certificate, token_expiries: Vec::new() };
        channel.issue_token(client, received.request_id(), &request)?;
        Ok((channel, library))
    }

    pub fn renew(
        &mut self,
        client: &mut Transport,
        received: &Received,
        request: &OpenSecureChannelRequest,
    ) -> Result<(), Error> {
        let is_secure = client.channel.security_policy() != SecurityPolicy::None;
        let is_same_channel = request.request_type == SecurityTokenRequestType::Renew
            && request.security_mode == client.channel.security_mode()
            && (!is_secure || sender_certificate(received) == self.certificate);
        if !is_same_channel {
            return Err(Error::new(StatusCode::BadSecurityChecksFailed, "a renewal that changes the channel"));
        }
        if is_secure && request.client_nonce.as_ref() == client.channel.remote_nonce() {
            return Err(Error::new(StatusCode::BadNonceInvalid, "a renewal with the last nonce"));
        }
        self.issue_token(client, received.request_id(), request)
    }

    fn issue_token(
        &mut self,
        client: &mut Transport,
        request_id: u32,
        request: &OpenSecureChannelRequest,
    ) -> Result<(), Error> {
        let now = Instant::now();
        self.token_expiries.retain(|&expiry| expiry > now);
        if self.token_expiries.len() == MAX_VALID_TOKENS {
            return Err(Error::new(StatusCode::BadTooManyOperations, "too many renewals"));
        }
        let revised_lifetime = match request.requested_lifetime {
            0 => MAX_TOKEN_LIFETIME_MS,
            requested => requested.min(MAX_TOKEN_LIFETIME_MS),
        };
        self.token_expiries.push(now + Duration::from_millis(revised_lifetime.into()));
        let channel = &mut client.channel;
        let security_token = ChannelSecurityToken {
            channel_id: channel.secure_channel_id(),
            token_id: channel.token_id().wrapping_add(1),
            created_at: DateTime::now(),
            revised_lifetime,
        };
        channel.create_random_nonce();
        install_token(channel, security_token.clone(), &request.client_nonce)?;
        let response = OpenSecureChannelResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            server_protocol_version: 0,
            security_token,
            server_nonce: channel.local_nonce_as_byte_string(),
        };
        client.send(request_id, &ResponseMessage::from(response))
    }
}

/// Returns the URL in the Hello.
async fn acknowledge_hello(shared: &Shared, client: &mut Transport) -> Result<String, Error> {
    let hello: HelloMessage = client.receive_frame(b"HEL").await?;
    let endpoints = shared.server.info().endpoints(&hello.endpoint_url, &None).unwrap_or_default();
    if !hello.is_endpoint_url_valid(&endpoints) {
        return Err(Error::new(StatusCode::BadTcpEndpointUrlInvalid, "an unknown URL"));
    }
    if !hello.is_valid_buffer_sizes() {
        return Err(Error::new(StatusCode::BadCommunicationError, "buffers under 8192 bytes"));
    }
    // Zero means no limit.
    let lower = |theirs: u32, ours: usize| if theirs == 0 { ours } else { ours.min(theirs as usize) };
    client.peer_limits = PeerLimits {
        chunk_bytes: lower(hello.receive_buffer_size, MAX_CHUNK_BYTES),
        message_bytes: lower(hello.max_message_size, MAX_MESSAGE_BYTES),
        chunks: lower(hello.max_chunk_count, MAX_CHUNKS_PER_MESSAGE),
    };
    client.send_frame(&AcknowledgeMessage::new(
        0,
        lower(hello.send_buffer_size, MAX_CHUNK_BYTES) as u32,
        client.peer_limits.chunk_bytes as u32,
        MAX_MESSAGE_BYTES as u32,
        MAX_CHUNKS_PER_MESSAGE as u32,
    ));
    Ok(hello.endpoint_url.as_ref().to_owned())
}

/// The proxy signs with the server's own key. The library judges only the certificate in CreateSession.
async fn connect_to_library(
    shared: &Shared,
    policy: SecurityPolicy,
    security_mode: MessageSecurityMode,
) -> Result<Transport, Error> {
    let stream = TcpStream::connect(shared.library_address).await?;
    stream.set_nodelay(true)?;
    let mut library = Transport::new(stream, shared.secure_channel(Role::Client), 2 * MAX_MESSAGE_BYTES);
    library.peer_limits.chunk_bytes = LIBRARY_CHUNK_BYTES;
    library.send_frame(&HelloMessage::new(&shared.url, LIBRARY_CHUNK_BYTES, LIBRARY_CHUNK_BYTES, 0, 0));
    library.receive_frame::<AcknowledgeMessage>(b"ACK").await?;

    let channel = &mut library.channel;
    channel.set_security_policy(policy);
    channel.set_security_mode(security_mode);
    channel.set_remote_cert(shared.server.info().server_certificate.clone());
    channel.create_random_nonce();
    let request = OpenSecureChannelRequest {
        request_header: RequestHeader::dummy(),
        client_protocol_version: 0,
        request_type: SecurityTokenRequestType::Issue,
        security_mode,
        client_nonce: channel.local_nonce_as_byte_string(),
        requested_lifetime: LIBRARY_CHANNEL_LIFETIME_MS,
    };
    library.send(0, &RequestMessage::from(request))?;
    let received = library.receive().await?;
    match received.decode_response(&library.channel)? {
        ResponseMessage::OpenSecureChannel(response) => {
            install_token(&mut library.channel, response.security_token.clone(), &response.server_nonce)?;
            Ok(library)
        }
        fault => Err(Error::new(fault.response_header().service_result, "the library refuses the channel")),
    }
}

fn install_token(channel: &mut SecureChannel, token: ChannelSecurityToken, nonce: &ByteString) -> Result<(), Error> {
    channel.validate_secure_channel_nonce_length(nonce)?;
    channel.set_remote_nonce_from_byte_string(nonce)?;
    channel.set_security_token(token);
    if channel.security_policy() != SecurityPolicy::None {
        channel.derive_keys();
    }
    Ok(())
}

fn sender_certificate(received: &Received) -> ByteString {
    match &received.first_chunk.security_header {
        SecurityHeader::Asymmetric(header) => header.sender_certificate.clone(),
        SecurityHeader::Symmetric(_) => ByteString::null(),
    }
}
