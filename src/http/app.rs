//! What every handler works with.

use std::sync::Arc;

use encgate_core::model::keywords;
use tokio_util::sync::CancellationToken;

use super::broadcast::Broadcaster;
use super::budget::Budgets;
use super::error::ApiError;
use super::rate_limit::RateLimit;
use crate::access::Access;
use crate::commands::{Commands, Reloader};
use crate::config;
use crate::hub::{ChannelInfo, Hub};

/// How the API's description words the 404 of [`App::channel`].
pub const NO_ENCODER: &str = "There is no such encoder";

/// The parts of the gateway that the routes work with.
pub struct Backend {
    pub hub: Arc<Hub>,
    pub access: Arc<Access>,
    pub commands: Arc<Commands>,
    pub reloader: Reloader,
    pub history: crate::history::Reader,
    pub delivery: Arc<crate::delivery::Delivery>,
}

/// The state of every handler.
pub struct App {
    pub backend: Backend,
    pub config: config::Http,
    pub refusal_limit: RateLimit,
    pub budgets: Budgets,
    pub broadcaster: Arc<Broadcaster>,
    /// Cancelled when the gateway stops, which ends the streams.
    pub closing: CancellationToken,
}

impl App {
    pub fn channel(&self, name: &str) -> Result<Arc<ChannelInfo>, ApiError> {
        self.backend.hub.channel(name).ok_or_else(|| {
            let channels = self.backend.hub.channels();
            let names: Vec<&str> = channels.iter().map(|channel| channel.name()).collect();
            ApiError::not_found(keywords::unknown("encoder", name, &names))
        })
    }
}
