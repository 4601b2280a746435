//! What the writer tells of itself: its losses as events, and the history's status.

use std::time::{Duration, Instant};

use encgate_core::model::Timestamp;

use super::{Writer, is_due};
use crate::history::key::Key;
use crate::history::storage::file::Sizes;
use crate::history::write::appender::Appender;
use crate::history::write::forecast::forecast;
use crate::history::write::losses::Loss;

/// After the first report: how often an output's losses are reported, and how often routine deleting for room.
const LOSS_REPORT_PERIODS: [Duration; 2] = [Duration::from_secs(600), Duration::from_secs(86_400)];

impl Writer {
    /// The event is stored by the same commit that removes the loss from the file's notes.
    pub(super) fn report_losses(&mut self, appender: &mut Appender) {
        let kind = |loss: &Loss| usize::from(loss.output.is_none());
        let due = [0, 1].map(|kind| is_due(self.reported[kind], LOSS_REPORT_PERIODS[kind]));
        for loss in appender.losses.extract_if(.., |loss| due[kind(loss)]) {
            self.reported[kind(&loss)] = Some(Instant::now());
            self.hub.event(loss.event());
        }
    }

    pub(super) async fn report(&mut self) {
        let oldest = match &mut self.appender {
            Some(appender) => appender.database.sample_key_at(&Key::ALL, 0).await.ok(),
            None => None,
        };
        let running = self.hub.channels().into_iter().filter(|channel| channel.spec.enabled);
        let intervals: Vec<_> = running.map(|channel| channel.spec.interval).collect();
        let sizes = Sizes::of(&self.path);
        let archive = self.archive.as_ref().map(|link| link.status());
        let archive_size = archive.as_ref().map_or(0, |archive| archive.max_size_bytes);
        let forecast = forecast(&self.settings, self.budget(), archive_size, &intervals);
        let report = self.hub.report_history();
        let status = &mut *report.lock();
        status.warning.clone_from(&self.warning);
        status.size_bytes = sizes.total();
        status.log_bytes = sizes.log;
        status.max_size_bytes = self.settings.max_size;
        status.stored_samples = self.stored_samples;
        // The first flush comes before the encoders have started.
        if !intervals.is_empty() {
            status.set_forecast(forecast);
        }
        status.archive = archive;
        if let Some(oldest) = oldest {
            status.oldest_sample = oldest.map(|key| Timestamp(key.ts));
        }
    }
}
