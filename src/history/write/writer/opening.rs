//! Opens the file, and lets go of one that has been damaged or deleted.

use super::Writer;
use crate::history::error::describe;
use crate::history::storage::file::{self, MIB, Sizes};
use crate::history::storage::{RunLock, connect};
use crate::history::write::appender::Appender;
use crate::history::write::losses;
use crate::state::{DatabaseError, sqlite};

/// A larger file of an earlier format is copied and migrated while the gateway already polls.
const MAX_UPGRADE_AT_START: u64 = 64 * MIB;

impl Writer {
    pub(super) async fn has_long_upgrade(&self) -> bool {
        Sizes::of(&self.path).total() > MAX_UPGRADE_AT_START && connect::needs_upgrade(&self.path).await
    }

    pub(super) async fn open_file(&mut self) -> Result<Appender, DatabaseError> {
        if matches!(file::inode(&self.path), Ok(None)) {
            // A log without its file may hold the last of the data; an index without one is of no use.
            if file::suffixed(&self.path, "-wal").metadata().is_ok_and(|log| log.len() > 0) {
                let _ = sqlite::set_aside(&self.path);
            }
            for suffix in ["-wal", "-shm"] {
                let _ = std::fs::remove_file(file::suffixed(&self.path, suffix));
            }
            let _ = self.path.parent().map(std::fs::create_dir_all);
        }
        // The folder may be a new one. Without the lock, queries show no sample holding beyond the last commit.
        self.run_lock = RunLock::take(&self.path, self.hub.run()).ok();
        let appender = match Appender::open(&self.path, &self.hub).await {
            Err(error) if error.is_corrupt() && self.set_aside(&describe(&error)) => {
                Appender::open(&self.path, &self.hub).await?
            }
            opened => opened?,
        };
        if self.inode.is_none() {
            self.has_adopted = false;
            self.archive.iter().for_each(|link| link.begin_generation());
        }
        self.inode = file::inode(&self.path).ok().flatten();
        Ok(appender)
    }

    pub(super) async fn release_lost_file(&mut self) {
        let damage = self.outbox.0.damage.lock().take().filter(|damage| damage.inode == self.inode);
        let is_gone = self.inode.is_some() && file::inode(&self.path).is_ok_and(|found| found != self.inode);
        if let Some(mut appender) = self.appender.take_if(|_| is_gone || damage.is_some()) {
            if is_gone {
                // Closing would leave the log as it is, to be played into whatever file has the name now.
                let _ = appender.database.empty_log().await;
            }
            appender.database.close().await;
        }
        if is_gone {
            self.inode = None;
            self.deferred_events.push(losses::deleted(&self.path));
        } else if let Some(damage) = damage {
            self.set_aside(&damage.cause);
        }
    }

    pub(super) fn set_aside(&mut self, cause: &str) -> bool {
        let Ok(aside) = sqlite::set_aside(&self.path) else { return false };
        self.inode = None;
        self.deferred_events.push(losses::corrupt(cause, &aside));
        true
    }
}
