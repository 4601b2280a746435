//! `reset_service`. It changes no device, so it needs no `writable` and works while the channel is offline.

use encgate_core::model::{Command, Preview, Reply, SinceService};
use serde_json::json;

use crate::channels::Channels;
use crate::clock::wall_time;
use crate::hub::Hub;

/// `None` unless the channel is running.
pub async fn reset(channels: &Channels, name: &str, command: &Command) -> Option<Reply> {
    let ts = wall_time();
    let old = channels.reset_service(name, ts)?;
    let mut reply = reply(old, SinceService { ts: Some(ts), ..SinceService::default() });
    reply.id.clone_from(&command.id);
    if let Err(error) = channels.persist().await {
        reply.warnings.push(format!("a restart would undo it, since it cannot be stored yet in {error}"));
    }
    Some(reply)
}

/// `None` unless the channel is running.
pub fn preview(hub: &Hub, name: &str) -> Option<Preview> {
    let old = hub.channel(name).filter(|info| info.spec.enabled)?.counters().since_service;
    Some(Preview { reply: reply(old, SinceService::default()), ..Preview::default() })
}

fn reply(old: SinceService, new: SinceService) -> Reply {
    Reply { ok: true, old: json!(old), new: json!(new), ..Reply::default() }
}
