//! Asking the service, which is above everything here, to read its configuration again.

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

/// What a reload changed.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Reloaded {
    pub added: Vec<String>,
    pub changed: Vec<String>,
    pub removed: Vec<String>,
    pub users_changed: bool,
    /// Whether a `[[notify]]` was added, changed or removed.
    #[serde(default)]
    pub notify_changed: bool,
    /// Tables that differ from those in force, which only a restart replaces.
    pub needs_restart: Vec<String>,
    pub warnings: Vec<String>,
}

pub type ReloadRequests = mpsc::Receiver<oneshot::Sender<Result<Reloaded, String>>>;

#[derive(Clone)]
pub struct Reloader(mpsc::Sender<oneshot::Sender<Result<Reloaded, String>>>);

impl Reloader {
    pub fn new() -> (Self, ReloadRequests) {
        let (sender, requests) = mpsc::channel(4);
        (Self(sender), requests)
    }

    /// An error is the diagnostic for the file. The configuration in force then stays.
    pub async fn reload(&self) -> Result<Reloaded, String> {
        let (reply, answer) = oneshot::channel();
        let _ = self.0.send(reply).await;
        answer.await.unwrap_or_else(|_| Err("the gateway is stopping".into()))
    }
}
