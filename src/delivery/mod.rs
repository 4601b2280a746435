//! What each broker or database has confirmed, and what to send it next.
//!
//! An output takes a [`DeliveryGuard`] for every live sample and event, and confirms it when its peer does. All else is
//! backlog, which is kept as a few ranges of the history's keys: a sample is stored once, however many outputs wait
//! for it, and memory does not depend on the length of an outage. The ranges are saved by the commit that stores the
//! samples, so after a crash nothing is missing, and only what was in flight comes twice.

mod cursor;
mod guard;
mod outage;
#[cfg(test)]
mod tests;
mod tracker;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub use cursor::OutputCursor;
use encgate_core::model::{Timestamp, keywords};
pub use guard::DeliveryGuard;
pub use outage::{Outage, Peer};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::history::{Outbox, PendingRanges, QueryError, Refusal};
use crate::hub::{OutputStatus, Report};

pub struct Delivery {
    outbox: Outbox,
    read_runtime: Handle,
    cursors: Mutex<Vec<OutputCursor>>,
}

/// What was added to the backlog.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Resent {
    pub outputs: Vec<String>,
    pub from: Timestamp,
    pub to: Timestamp,
    pub samples: u64,
    pub events: u64,
}

impl Delivery {
    /// Backlogs are read on the runtime that calls this.
    pub fn new(outbox: Outbox) -> Arc<Self> {
        Arc::new(Self { outbox, read_runtime: Handle::current(), cursors: Mutex::default() })
    }

    /// The name is stored with the output's pending ranges. One that is new starts at the present.
    pub fn open(&self, name: &str, report: Report<OutputStatus>) -> OutputCursor {
        self.add(OutputCursor::new(name, &self.outbox, report, true, self.read_runtime.clone()))
    }

    /// For an output that carries no events.
    pub fn open_for_samples(&self, name: &str, report: Report<OutputStatus>) -> OutputCursor {
        self.add(OutputCursor::new(name, &self.outbox, report, false, self.read_runtime.clone()))
    }

    fn add(&self, cursor: OutputCursor) -> OutputCursor {
        self.cursors.lock().push(cursor.clone());
        cursor
    }

    /// Adds the stored samples and events of these times to the backlog of one output, or of all.
    pub async fn resend(&self, times: Range<Timestamp>, output: Option<&str>) -> Result<Resent, QueryError> {
        let mut cursors = self.cursors.lock().clone();
        if cursors.is_empty() {
            return Err(Refusal::NoOutput.into());
        }
        if let Some(name) = output {
            let names: Vec<&str> = cursors.iter().map(|cursor| cursor.0.name.as_str()).collect();
            let unknown = Refusal::UnknownOutput(keywords::unknown("output", name, &names));
            cursors.retain(|cursor| keywords::matches(name, &cursor.0.name));
            cursors.first().ok_or(unknown)?;
        }
        let keys = self.outbox.keys_of(times.clone()).await?;
        let pending = PendingRanges { samples: keys.clone(), events: keys };
        let [samples, events] = self.outbox.measure(&pending).await?.map(|amount| amount.count);
        for cursor in &cursors {
            cursor.0.add_to_backlog(&pending);
            cursor.0.measure().await;
        }
        self.outbox.save_soon();
        let outputs = cursors.iter().map(|cursor| cursor.0.name.clone()).collect();
        Ok(Resent { outputs, from: times.start, to: times.end, samples, events })
    }

    /// Keeps each output's backlog in the status.
    pub async fn run(self: Arc<Self>, stop: CancellationToken) {
        let watch = async {
            if self.cursors.lock().is_empty() {
                return std::future::pending().await;
            }
            // The writer restores the pending ranges before its first commit.
            let _ = tokio::time::timeout(Duration::from_secs(1), self.outbox.committed().changed()).await;
            loop {
                self.measure().await;
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        };
        stop.run_until_cancelled(watch).await.unwrap_or(());
    }

    async fn measure(&self) {
        let cursors = self.cursors.lock().clone();
        for cursor in cursors {
            cursor.0.measure().await;
        }
    }
}
