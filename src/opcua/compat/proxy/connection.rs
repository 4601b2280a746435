//! The task of one connection. It ends when its client has left and none of that client's sessions is left.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use opcua::core::comms::secure_channel::Role;
use opcua::core::{Message, RequestMessage};
use opcua::types::{CloseSessionRequest, DeleteSubscriptionsRequest, Error, ServiceFault, StatusCode};
use tokio::net::TcpStream;

use super::accounts::{Cleanup, ConnectionHandle, ConnectionId};
use super::handshake::ClientChannel;
use super::reader::Received;
use super::relay::{Relay, ServiceError, fault_for, own_header};
use super::services::{self, MAX_BYTES_BEFORE_LOGIN};
use super::shared::Shared;
use super::subscriptions;
use super::transport::Transport;

/// While a client has more than this to read, its requests wait.
const MAX_UNSENT_BYTES: usize = 256 << 10;

/// Takes the connection out of the accounts, however its task ends.
struct Registration {
    shared: Arc<Shared>,
    id: ConnectionId,
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.shared.accounts.lock().remove_connection(self.id, Instant::now());
    }
}

pub async fn run(shared: Arc<Shared>, stream: TcpStream, peer: IpAddr, handle: ConnectionHandle) {
    let _registration = Registration { shared: shared.clone(), id: handle.id };
    let mut client = Transport::new(stream, shared.secure_channel(Role::Server), MAX_BYTES_BEFORE_LOGIN);
    let accepted = handle.closed.run_until_cancelled(ClientChannel::accept(&shared, &mut client)).await;
    let (channel, library) = match accepted {
        Some(Ok(accepted)) => accepted,
        Some(Err(error)) => {
            tracing::debug!(%peer, "an OPC UA client opened no secure channel: {error}");
            return client.close(error.status());
        }
        None => return client.close(StatusCode::BadTcpServerTooBusy),
    };
    let mut relay = Relay::new(handle.id, peer, shared, channel, client, library);
    if let Err(error) = serve(&mut relay, &handle).await {
        tracing::debug!(%peer, "the OPC UA library ended a connection: {error}");
        relay.disconnect(StatusCode::BadTcpInternalError);
    }
}

async fn serve(relay: &mut Relay, handle: &ConnectionHandle) -> Result<(), Error> {
    while relay.client.is_some() || relay.accounts().has_sessions(relay.id) {
        let is_connected = relay.client.is_some();
        let may_read = relay.client.as_ref().is_some_and(|client| client.unsent_bytes() < MAX_UNSENT_BYTES);
        if may_read && let Some((request, message)) = relay.next_history_read() {
            services::prepare_history_read(relay, request.requester.session, &message).await?;
            relay.forward(request, message);
        }
        relay.report_memory(0);
        tokio::select! {
            () = handle.closed.cancelled(), if is_connected => relay.disconnect(StatusCode::BadSecureChannelClosed),
            () = handle.cleanup_due.notified() => clean_up(relay).await?,
            received = relay.library.advance(true) => {
                if let Some(received) = received? {
                    relay.complete(&received)?;
                }
            }
            received = advance(&mut relay.client, may_read) => match received {
                Ok(Some(received)) => take_request(relay, handle, received).await?,
                Ok(None) => {}
                Err(error) => drop_client(relay, &error),
            },
        }
    }
    Ok(())
}

async fn advance(client: &mut Option<Transport>, may_read: bool) -> Result<Option<Received>, Error> {
    match client {
        Some(client) => client.advance(may_read).await,
        None => std::future::pending().await,
    }
}

fn drop_client(relay: &mut Relay, error: &Error) {
    tracing::debug!(peer = %relay.peer, "an OPC UA connection ended: {error}");
    relay.disconnect(error.status());
}

async fn take_request(relay: &mut Relay, handle: &ConnectionHandle, received: Received) -> Result<(), Error> {
    let request_id = received.request_id();
    let encoded_bytes = received.bytes();
    relay.report_memory(encoded_bytes);
    let shared = relay.shared.clone();
    let Some(_request_lock) = handle.closed.run_until_cancelled(shared.request_lock.lock()).await else {
        return Ok(());
    };
    let Some(client) = &mut relay.client else { return Ok(()) };
    match received.decode_request(&client.channel) {
        Ok(RequestMessage::OpenSecureChannel(request)) => {
            if let Err(error) = relay.channel.renew(client, &received, &request) {
                drop_client(relay, &error);
            }
        }
        Ok(RequestMessage::CloseSecureChannel(_)) => relay.disconnect(StatusCode::Good),
        Ok(request) => {
            drop(received);
            let request_handle = request.request_handle();
            match services::serve(relay, request, request_id, encoded_bytes).await {
                Ok(Some(response)) => relay.respond(request_id, &response),
                Ok(None) => {}
                Err(ServiceError::Refused(status)) => {
                    relay.respond(request_id, &ServiceFault::new(request_handle, status).into());
                }
                Err(ServiceError::Library(error)) => return Err(error),
            }
        }
        Err(error) => match fault_for(error) {
            Ok(fault) => relay.respond(request_id, &fault),
            Err(error) => drop_client(relay, &error),
        },
    }
    Ok(())
}

/// Closes the sessions and ends the subscriptions of this connection that the accounts have given up.
async fn clean_up(relay: &mut Relay) -> Result<(), Error> {
    let shared = relay.shared.clone();
    let _request_lock = shared.request_lock.lock().await;
    loop {
        let Some((session, cleanup)) = relay.accounts().next_cleanup(relay.id) else { return Ok(()) };
        match cleanup {
            Cleanup::DeleteSubscription { token, subscription } => {
                let request = DeleteSubscriptionsRequest {
                    request_header: own_header(&token),
                    subscription_ids: Some(vec![subscription]),
                };
                subscriptions::delete(relay, session, request).await?;
            }
            Cleanup::CloseSession { token, subscriptions: ids } => {
                subscriptions::delete_all_items(relay, session, &token, &ids).await?;
                let request = CloseSessionRequest { request_header: own_header(&token), delete_subscriptions: true };
                relay.call(request.into()).await?;
                relay.accounts().remove_session(session);
            }
        }
    }
}
