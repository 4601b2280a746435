//! `history.db`: every sample and event in the order of arrival, their summaries, and what each output has yet to
//! deliver. Samples and events are also copied to an archive of Parquet files, which outlasts their rows there.
//!
//! - A [`Key`] is a place in that order. It is the only cursor, for queries, backfill and retention alike.
//! - One transaction stores samples together with the summaries that they close and the outputs' pending ranges, so
//!   the file is consistent after a power cut at any moment.
//! - After any error the writer drops all that it knew of the file, and reads it again.
//! - Readers have connections of their own, and hold no transaction between two statements.
//! - No sample holds beyond the end of its run.
//! - Storing comes before answering: the writer has a thread of its own, and queries share a small pool below it.
//!
//! Imports run from `chart` to `query` to `storage`, and from `write` to `storage`. Only `storage` has SQL, and only
//! `archive`, which is below it, has Parquet.

pub mod archive;
mod chart;
mod error;
mod key;
mod outbox;
mod priority;
mod query;
mod ranges;
mod storage;
mod summary;
#[cfg(test)]
pub mod tests;
mod write;

use std::collections::HashSet;
use std::sync::Arc;

pub use chart::{ChartChannel, ChartStyle, OffsetChanges, Theme, Zone, chart};
pub use error::{QueryError, Refusal};
pub use key::{Direction, Key, Stream};
pub use outbox::{Consumer, Outbox};
pub use query::{Cursor, Encoding, Export, Query, QueryResult, QueryText, Reader, Rows, Selection, Summary};
pub use query::{check_format, check_room};
pub use ranges::{PendingRanges, Ranges};
pub use storage::file::NAME as FILE;
pub use storage::{EventFilter, RunEnds};
pub use summary::{counts_in_summaries, micros};
pub use write::{DisplacesArchive, Monitor, Writer, check_archive_room, forecast_of};

use crate::config::Config;
use crate::hub::Hub;
use crate::state::DatabaseError;

pub struct History {
    /// Stores nothing until it is run.
    pub writer: Writer,
    pub reader: Reader,
    pub outbox: Outbox,
    /// The encoders of which there have been samples.
    pub encoders: HashSet<String>,
}

impl History {
    /// Subscribes to the hub. Only a database of a newer release is an error: the writer deals with any other trouble.
    pub async fn open(config: &Config, hub: &Arc<Hub>) -> Result<Self, DatabaseError> {
        let reader = Reader::reporting_to(&config.gateway.data_dir, &config.history.archive.dir, hub.report_history());
        let encoders = storage::connect::known_encoders(reader.path()).await?;
        let outbox = Outbox::new(reader.path(), reader.archive().clone(), hub.run());
        hub.report_history().lock().set_forecast(forecast_of(config, 0));
        let queue = Arc::new(write::Queue::default());
        hub.subscribe(queue.clone());
        let writer = Writer::open(reader.path(), config.history.clone(), hub.clone(), queue, outbox.clone()).await;
        Ok(Self { writer, reader, outbox, encoders })
    }
}
