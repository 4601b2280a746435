//! Lists rmqtt's sessions, tells whose they are, and waits for their queues to empty.

use std::time::Duration;

use rmqtt::context::ServerContext;
use rmqtt::session::Session;

pub async fn sessions(context: &ServerContext) -> Vec<Session> {
    // Collected first: the iterator holds a lock that `session` takes again.
    let entries: Vec<_> = context.extends.shared().await.iter().collect();
    entries.iter().filter_map(|entry| entry.session()).collect()
}

/// Waits until every connected client has its messages.
pub async fn drain(context: &ServerContext) {
    // A message on its way to a queue, or from one through a proxy, shows nowhere, so all must be idle several times.
    let mut idle_checks = 0;
    while idle_checks < 3 {
        tokio::time::sleep(Duration::from_millis(15)).await;
        idle_checks += 1;
        for session in sessions(context).await {
            let is_served = session.deliver_queue().is_empty() && session.out_inflight().read().await.is_empty();
            if !is_served && session.connected().await.unwrap_or(false) {
                idle_checks = 0;
            }
        }
    }
}

pub async fn is_gateway(session: &Session) -> bool {
    session.superuser().await.unwrap_or(false)
}

pub fn user(session: &Session) -> Option<&str> {
    non_empty(session.username().map(|name| &**name))
}

/// Some clients send an empty name for none.
pub fn non_empty(name: Option<&str>) -> Option<&str> {
    name.filter(|name| !name.is_empty())
}
