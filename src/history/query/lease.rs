//! Lets the queries of one request share a connection, since opening one costs more than most of them do.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::history::archive::{Archive, ArchiveAccess};
use crate::history::error::QueryError;
use crate::history::storage::Database;

/// One query's use of a connection. That closes, and stops its statement, once both the query and its request are gone.
pub type Lease = OwnedMutexGuard<Database>;

/// The first connection that a request has opened.
#[derive(Clone, Default)]
pub struct SharedConnection(Arc<OnceLock<Arc<Mutex<Database>>>>);

impl SharedConnection {
    /// Opens another connection while a result that is still being read has the first.
    pub async fn lease(&self, path: &Path, archive: Archive) -> Result<Lease, QueryError> {
        if let Some(lease) = self.0.get().and_then(|first| first.clone().try_lock_owned().ok()) {
            return Ok(lease);
        }
        let mut database = Database::open_to_query(path).await?;
        database.archive = Some(ArchiveAccess::on_own_thread(archive));
        let lease = Arc::new(Mutex::new(database)).lock_owned().await;
        self.0.get_or_init(|| Lease::mutex(&lease).clone());
        Ok(lease)
    }
}
