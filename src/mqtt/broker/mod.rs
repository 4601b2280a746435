//! The embedded MQTT broker: rmqtt, with the gateway's users and access rules.
//!
//! rmqtt limits neither its connections nor the wait for a first packet, and hides a WebSocket's origin. So it listens
//! on a private loopback port, where only the gateway itself connects. Everyone else comes through a [`proxy`], which
//! forwards their bytes to that port.
//!
//! rmqtt does not limit its memory either. All that a client can make it hold is charged to one budget: see [`accounts`].

mod access_hooks;
mod accounts;
mod acl;
mod budget;
mod buffers;
mod limits;
mod message;
mod peer;
mod proxy;
mod report;
mod retained;
mod routing;
mod session_hooks;
mod sessions;
mod websocket;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use access_hooks::AccessHooks;
use accounts::Accounts;
use acl::Acl;
use anyhow::{Context, Result, anyhow};
pub use buffers::Framing;
use limits::{
    LOGIN_TIMEOUT, MAX_CLIENT_ID_BYTES, MAX_IN_FLIGHT, MAX_PACKET_BYTES, MAX_QUEUED, MAX_SESSION_EXPIRY,
    MAX_SUBSCRIPTIONS, MAX_TOPIC_LEVELS,
};
use peer::Peers;
use proxy::{Connections, Proxy, Transport};
use report::Reporter;
use retained::Retained;
use rmqtt::context::ServerContext;
use rmqtt::server::MqttServer;
use routing::Routing;
use session_hooks::SessionHooks;
use tokio_util::sync::CancellationToken;

use crate::access::{self, Access, BindError};
use crate::commands::Commands;
use crate::config::{BrokerUrl, Config, Endpoint, Mqtt, MqttVersion};
use crate::hub::Hub;

const DRAIN_TIMEOUT: Duration = Duration::from_millis(400);

pub struct Broker {
    context: ServerContext,
    server: MqttServer,
    hooks: AccessHooks,
    reporter: Reporter,
    tcp: Proxy,
    websocket: Option<Proxy>,
    private_port: u16,
}

impl Broker {
    /// Binds every port, if the configuration asks for a broker. Connections wait until [`Self::run`].
    pub async fn bind(
        config: &Config,
        hub: Arc<Hub>,
        access: Arc<Access>,
        commands: Arc<Commands>,
    ) -> Result<Option<Self>> {
        let Some(Mqtt { embedded: Some(settings), prefix, .. }) = &config.mqtt else { return Ok(None) };
        let total = Arc::default();
        let peers = Arc::new(Peers::default());
        let connections = Connections::new(&total, peers.clone());
        let proxy = |listener, transport| Proxy::new(listener, transport, settings.anonymous_read, connections.clone());
        let tcp = proxy(access::listen("mqtt", settings.listen)?, Transport::Tcp)?;
        let websocket = settings.websocket.map(|address| access::listen("mqtt", address)).transpose().map_err(
            |BindError { address, cause, .. }| {
                anyhow!(
                    "cannot listen on {address}: {cause}; stop what has the port, or change `websocket` under [mqtt]"
                )
            },
        )?;
        let websocket = websocket.map(|listener| proxy(listener, Transport::WebSocket)).transpose()?;

        let context = ServerContext::new()
            // The busy check would turn clients away, the gateway too, whenever the machine is busy.
            .busy_check_enable(false)
            // By default a retained message, such as the gateway's status, would vanish after five minutes.
            .plugins_config_map_add("rmqtt-retainer", "retained_message_ttl = \"0s\"")
            .build()
            .await;
        rmqtt_retainer::register(&context, true, false).await.context("the embedded broker cannot retain messages")?;
        let accounts = Arc::new(Accounts::new(context.clone(), total));
        let retained = Retained::install(&context, accounts.clone()).await;
        Routing::install(&context, accounts.clone()).await;
        SessionHooks::install(&context, accounts.clone(), peers.clone()).await;
        let reporter = Reporter::new(hub.clone(), accounts.clone(), format!("mqtt://{}", tcp.address()));
        let acl = Acl::new(config, prefix, hub);
        let hooks = AccessHooks::new(context.clone(), acl, peers, accounts, retained, access, commands);
        hooks.install().await;

        let listener = private_listener().bind().context("the embedded broker cannot listen on loopback")?;
        let private_port = listener.local_addr()?.port();
        let server = MqttServer::new(context.clone()).listener_by_id(listener, private_port).build();
        Ok(Some(Self { context, server, hooks, reporter, tcp, websocket, private_port }))
    }

    pub fn address(&self) -> SocketAddr {
        self.tcp.address()
    }

    pub fn websocket_address(&self) -> Option<SocketAddr> {
        self.websocket.as_ref().map(Proxy::address)
    }

    /// Gives this broker's address and login to each of the gateway's own clients that names no other.
    pub fn configure_own_clients(&self, config: &mut Config) {
        let mqtt = config.mqtt.as_mut().map(|mqtt| &mut mqtt.connection);
        let sparkplug = config.sparkplug.as_mut().map(|sparkplug| &mut sparkplug.connection);
        for connection in mqtt.into_iter().chain(sparkplug).filter(|connection| connection.urls.is_empty()) {
            let endpoint = Endpoint { host: Ipv4Addr::LOCALHOST.to_string(), port: self.private_port };
            connection.urls = vec![BrokerUrl { endpoint, tls: false }];
            // Only version 5 carries the name of a command's sender.
            connection.version = MqttVersion::V5;
            connection.username = Some("encgate".into());
            connection.password = Some(self.hooks.gateway_password().clone());
        }
    }

    /// Serves until `stop`, delivers the gateway's last messages, and ends every client's connection.
    pub async fn run(mut self, stop: CancellationToken) {
        let private = SocketAddr::from((Ipv4Addr::LOCALHOST, self.private_port));
        let proxies = [Some(self.tcp), self.websocket].into_iter().flatten().map(|proxy| proxy.serve(private));
        let stopped = async {
            stop.cancelled().await;
            let _ = tokio::time::timeout(DRAIN_TIMEOUT, sessions::drain(&self.context)).await;
        };
        tokio::select! {
            _ = self.server.run() => {}
            _ = futures_util::future::join_all(proxies) => {}
            () = self.hooks.disconnect_removed_users() => {}
            () = self.reporter.run() => {}
            () = stopped => {}
        }
        self.reporter.update();
        self.reporter.announce_losses();
    }
}

fn private_listener() -> rmqtt::net::Builder {
    rmqtt::net::Builder::new()
        .name("encgate")
        .laddr((Ipv4Addr::LOCALHOST, 0).into())
        .nodelay(true)
        // The hooks decide on each login, also for a client without a name.
        .allow_anonymous(false)
        .handshake_timeout(LOGIN_TIMEOUT)
        .max_packet_size(MAX_PACKET_BYTES)
        .max_inflight(MAX_IN_FLIGHT)
        .max_mqueue_len(MAX_QUEUED)
        .max_subscriptions(MAX_SUBSCRIPTIONS)
        .max_topic_levels(MAX_TOPIC_LEVELS)
        .max_clientid_len(MAX_CLIENT_ID_BYTES)
        .session_expiry_interval(MAX_SESSION_EXPIRY)
        .max_session_expiry_interval(MAX_SESSION_EXPIRY)
        // No expiry: rmqtt measures a queued message's age by the wall clock, which jumps on a Pi.
        .message_expiry_interval(Duration::ZERO)
}
