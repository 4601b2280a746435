//! Stores what is waiting, in as many commits as the size limit needs.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use encgate_core::model::{NewEvent, Notice, Severity};
use serde_json::json;

use super::{Writer, is_due};
use crate::clock::wall_time;
use crate::history::key::{Key, Stream};
use crate::history::ranges::PendingRanges;
use crate::history::storage::PAGE_BYTES;
use crate::history::storage::file::{Sizes, mebibytes};
use crate::history::write::appender::Appender;
use crate::history::write::budget::{Budget, EVENT_BYTES, SAMPLE_BYTES, SUMMARY_BYTES};
use crate::history::write::losses::{Counts, Loss, Reason};
use crate::history::write::queue::{Item, SPARE_ITEMS};
use crate::history::write::retention::Step;

/// SQLite's cache would hide that the file has been damaged, so it is dropped this often.
const CACHE_LIFETIME: Duration = Duration::from_secs(5);
/// How long the first commit waits for the list of the archive's files.
const RECONCILE_TIMEOUT: Duration = Duration::from_secs(8);
/// A commit of so many rows also deletes what has expired: at such a rate, that costs the fewest writes.
const LARGE_COMMIT_ROWS: usize = 200;

impl Writer {
    /// Returns why not, where the log leaves no room.
    pub(super) async fn write(&mut self, appender: &mut Appender, is_last: bool) -> sqlx::Result<Option<String>> {
        self.deferred_events.drain(..).for_each(|event| self.hub.event(event));
        appender.load().await?;
        self.adopt(appender).await?;
        // A commit that reported failure may have been recovered from the log.
        let newest = appender.newest();
        let stored = self.batch.partition_point(|item| Some(Key::from(item.stamp())) <= newest);
        self.mark_stored(stored);
        if self.cache_dropped.elapsed() >= CACHE_LIFETIME {
            self.cache_dropped = Instant::now();
            appender.database.drop_cache().await?;
        }
        let consumers = self.outbox.0.consumers.lock().clone();
        for registration in consumers.iter().filter(|registration| !registration.is_restored.load(Ordering::Relaxed)) {
            registration.consumer.restore(appender.load_pending(&registration.name).await?);
            registration.is_restored.store(true, Ordering::Relaxed);
        }
        if !is_last {
            self.report_losses(appender);
        }
        loop {
            let budget = self.budget();
            appender.size_log(budget).await?;
            let end = self.queue.take(&mut self.batch, budget.max_rows());
            if let Some(cause) = self.check_log(appender, budget).await? {
                return Ok(Some(cause));
            }
            let pending = self.outbox.pending();
            let was_full = self.batch.len() >= budget.max_rows();
            self.commit(appender, budget, &pending, end, is_last).await?;
            if was_full {
                continue;
            }
            // The queue has room again, so the event about its overflow will be stored, by the next round.
            let extent = self.queue.take_overflow();
            if extent.is_empty() {
                return Ok(None);
            }
            self.hub.event(Loss { output: None, reason: Reason::NotStored, extent }.event());
        }
    }

    async fn adopt(&mut self, appender: &mut Appender) -> sqlx::Result<()> {
        let Some(link) = self.archive.as_ref().filter(|_| !self.has_adopted) else { return Ok(()) };
        let found = tokio::time::timeout(RECONCILE_TIMEOUT, link.found_segments()).await.unwrap_or_default();
        // A file that already has this run was only moved away for a while.
        if !found.is_empty() && appender.newest().is_none() {
            appender.database.begin().await?;
            appender.adopt(found).await?;
            appender.database.commit().await?;
        }
        link.end_adoption();
        self.has_adopted = true;
        Ok(())
    }

    async fn commit(
        &mut self,
        appender: &mut Appender,
        budget: Budget,
        pending: &[(String, PendingRanges)],
        end: Key,
        is_last: bool,
    ) -> sqlx::Result<()> {
        let expiry_period = (self.settings.keep / 100).clamp(Duration::from_secs(1), Duration::from_secs(3600));
        let expires =
            self.has_retention_left || self.batch.len() >= LARGE_COMMIT_ROWS || is_due(self.last_expiry, expiry_period);
        let saves = self.outbox.0.is_save_requested.swap(false, Ordering::Relaxed) || !self.batch.is_empty() || is_last;
        self.usage = self.usage.take().or_else(|| self.queue.take_usage());
        // In this order, since a lost file lowers the limit before its change is made known.
        let changes = self.archive.as_ref().map(|link| link.changes()).unwrap_or_default();
        let archived_until = self.archive.as_ref().and_then(|link| link.archived_until());
        if saves || expires || self.usage.is_some() || !changes.is_empty() || appender.needs_correction() {
            appender.database.begin().await?;
            let incoming = self.incoming();
            if !is_last {
                appender.correct_summaries().await?;
            }
            for change in &changes {
                appender.record(change).await?;
            }
            let mut step = Step::new(appender, budget, pending, archived_until);
            if expires && !is_last {
                step.expire(self.settings.keep, wall_time()).await?;
                self.last_expiry = Some(Instant::now());
            }
            step.make_room(incoming).await?;
            let waits_for = std::mem::take(&mut step.waits_for);
            self.has_retention_left = step.is_at_limit() || appender.needs_correction();
            appender.append(&self.batch).await?;
            if let Some(usage) = &self.usage {
                appender.add_usage(usage).await?;
            }
            appender.save_notes(is_last).await?;
            for (output, pending) in pending.iter().filter(|_| saves) {
                appender.save_pending(output, pending, end).await?;
            }
            appender.database.commit().await?;
            self.usage = None;
            self.tell_archiver(changes.len(), &waits_for, budget);
        }
        self.mark_stored(self.batch.len());
        self.batch.shrink_to(SPARE_ITEMS);
        self.outbox.0.committed.send_if_modified(|committed| std::mem::replace(committed, end) != end);
        Ok(())
    }

    /// After a commit.
    fn tell_archiver(&mut self, recorded_changes: usize, waits_for: &[Stream], budget: Budget) {
        let Some(link) = &self.archive else { return };
        link.mark_recorded(recorded_changes);
        if !waits_for.is_empty() {
            self.last_expiry = None;
            waits_for.iter().for_each(|&stream| link.want(stream));
        }
        self.unannounced_rows += self.batch.len() as u64;
        if self.unannounced_rows >= budget.max_unarchived_rows(Stream::Samples) / 2 {
            self.unannounced_rows = 0;
            link.wake_archiver.notify_one();
        }
    }

    /// Removes the first items of the batch, which are in the file.
    fn mark_stored(&mut self, count: usize) {
        let mut stored = Counts::default();
        for item in self.batch.drain(..count) {
            match item {
                Item::Sample(_) => stored.samples += 1,
                Item::Event(..) => stored.events += 1,
            }
        }
        self.stored_samples += stored.samples;
        self.queue.mark_stored(stored);
    }

    /// About what the batch will add to the file.
    fn incoming(&self) -> u64 {
        let bytes = |item: &Item| match item {
            Item::Sample(_) => SAMPLE_BYTES,
            Item::Event(event, _) => EVENT_BYTES + event.text_bytes(),
        };
        let summaries =
            if self.batch.is_empty() { 0 } else { 2 * PAGE_BYTES + SUMMARY_BYTES * self.batch.len().min(128) as u64 };
        self.batch.iter().map(bytes).sum::<u64>() + summaries
    }

    /// While a reader holds a transaction, the log can only grow, and deleting would make it grow faster. So once it
    /// has taken all the room, nothing more is stored.
    async fn check_log(&mut self, appender: &mut Appender, budget: Budget) -> sqlx::Result<Option<String>> {
        let log = Sizes::of(&self.path).log;
        if log <= budget.log() / 2 || appender.database.empty_log().await? {
            self.warning = None;
            return Ok(None);
        }
        let cause = format!(
            "a reader holds a transaction on {}, so its log has grown to {:.1} MiB: close that reader",
            self.path.display(),
            mebibytes(log)
        );
        if self.warning.replace(cause.clone()).is_none() && self.warnings.admit(Instant::now()).is_some() {
            let data = json!({ "log_bytes": log });
            self.hub.event(NewEvent::notice(Notice::HistoryLogGrowing, Severity::Warning, &cause, data));
        }
        let needed = appender.database.pages().await?.all + log + 3 * self.incoming() + 16 * PAGE_BYTES;
        Ok((needed > budget.total).then_some(cause))
    }
}
