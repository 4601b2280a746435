//! Accepts connections, and checks the timeouts in the accounts.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use opcua::server::ServerHandle;
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio_util::task::TaskTracker;

use super::accounts::SharedAccounts;
use super::connection;
use super::decoding::bounded_context;
use super::shared::Shared;
use crate::hub::{Hub, Throttle};
use crate::opcua::compat::login_address::LoginAddress;
use crate::opcua::compat::rejected_certificates::RejectedCertificates;
use crate::opcua::settings::Settings;

const TIMEOUT_CHECK_INTERVAL: Duration = Duration::from_millis(500);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);
/// A quiet client may stay, so TCP finds the ones that are gone.
const KEEPALIVE_TIME: Duration = Duration::from_secs(30);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const PEER_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Proxy {
    shared: Arc<Shared>,
    connections: TaskTracker,
    arrival: Notify,
}

impl Proxy {
    pub fn new(
        settings: &Settings,
        server: ServerHandle,
        library_address: SocketAddr,
        accounts: SharedAccounts,
        login_address: LoginAddress,
        hub: Arc<Hub>,
    ) -> Self {
        let shared = Shared {
            request_context: bounded_context(server.info().decoding_options()),
            server,
            library_address,
            url: settings.url(),
            rewrites_url: settings.hostname.is_none(),
            accounts,
            request_lock: tokio::sync::Mutex::new(()),
            login_address,
            rejected: Mutex::new(RejectedCertificates::new(&settings.folder)),
            hub,
        };
        Self { shared: Arc::new(shared), connections: TaskTracker::new(), arrival: Notify::new() }
    }

    /// Whether no client is connected, and none has left a session behind.
    pub fn is_empty(&self) -> bool {
        self.connections.is_empty()
    }

    pub async fn next_client(&self) {
        self.arrival.notified().await;
    }

    /// Returns only when the library holds memory that nothing but a restart frees.
    pub async fn serve(&self, listener: &TcpListener) {
        tokio::select! {
            () = self.accept(listener) => {}
            () = self.check_timeouts() => {}
        }
    }

    pub fn admit(&self, stream: TcpStream, peer: SocketAddr) {
        let peer = peer.ip().to_canonical();
        let Some(handle) = self.shared.accounts.lock().add_connection(peer, Instant::now()) else { return };
        if let Err(error) = configure(&stream) {
            tracing::debug!(%peer, "the options of an OPC UA connection cannot be set: {error}");
        }
        self.connections.spawn(connection::run(self.shared.clone(), stream, peer, handle));
        self.arrival.notify_one();
    }

    async fn accept(&self, listener: &TcpListener) {
        let mut log = Throttle::default();
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => self.admit(stream, peer),
                Err(error) => {
                    if let Some(repeats) = log.admit(Instant::now()) {
                        tracing::warn!("OPC UA: cannot accept a connection: {error}{repeats}");
                    }
                    tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                }
            }
        }
    }

    async fn check_timeouts(&self) {
        loop {
            tokio::time::sleep(TIMEOUT_CHECK_INTERVAL).await;
            let _request_lock = self.shared.request_lock.lock().await;
            let accounts = &mut *self.shared.accounts.lock();
            accounts.check_timeouts(Instant::now());
            if accounts.needs_restart() {
                return;
            }
        }
    }
}

fn configure(stream: &TcpStream) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(stream);
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_TIME).with_interval(KEEPALIVE_INTERVAL))?;
    socket.set_tcp_user_timeout(Some(PEER_TIMEOUT))
}
