//! What commands need of an encoder's channel.

use super::Channel;
use crate::channel::causes;
use crate::channel::common::ChannelMachine;
use crate::channel::messages::{Acceptance, LostAgain, NoReading, Readout};
use crate::model::{Alarm, Now, Observation, Parameters};

impl Channel {
    pub fn readout(&self) -> Result<Readout, NoReading> {
        match (&self.description, self.reading) {
            (Some(description), Some(reading)) if !self.common.is_stopped => {
                Ok(Readout { description: description.clone(), reading, epoch: self.epoch })
            }
            _ => Err(self.common.outage.clone().map_or(NoReading::NotYet, NoReading::Outage)),
        }
    }

    /// The latest reading as the plant would be told it, whether or not it became a sample.
    pub fn current(&self) -> Option<Observation> {
        self.tracker.latest().map(|(_, value)| value)
    }

    pub fn is_at_rest(&self) -> bool {
        self.tracker.motion.is_at_rest()
    }

    /// The parameters of the scale and the direction when the reference was last accepted.
    pub fn accepted_scale(&self) -> &Parameters {
        &self.common.record.accepted_scale
    }

    /// How the device counts otherwise than when the reference was last accepted, if it does.
    pub fn scale_warning(&self) -> Option<String> {
        causes::scale_warning(&self.settings, &self.common.record)
    }

    /// Until [`Self::resume`], readings become no samples, so that none shows a change half made.
    pub fn pause(&mut self) {
        self.is_paused = true;
    }

    pub fn resume(&mut self) {
        self.is_paused = false;
        self.apply_description();
        if let Some(reading) = self.reading {
            self.apply_reading(&reading);
        }
    }

    pub fn has_unsaved(&self) -> bool {
        self.common.record.unsaved
    }

    /// Comes before a command's first write. [`Self::set_unsaved`] ends the command.
    pub fn begin_change(&mut self, is_preset: bool) {
        self.common.record.note_saved_state(is_preset);
    }

    pub fn set_unsaved(&mut self, unsaved: bool) {
        if !unsaved && self.common.record.last_saved.take().is_some() {
            self.common.is_persisted = false;
        }
        self.tracker.set_latched(Alarm::UnsavedParameters, unsaved);
        if std::mem::replace(&mut self.common.record.unsaved, unsaved) != unsaved {
            self.common.request_persist();
        }
    }

    /// Takes the zero of the gateway's own preset to `target` counts at once, from the device as it read back.
    ///
    /// A `reference_lost` stays until [`Self::accept`]. A crash before that finds the command unfinished on disk.
    pub fn adopt_preset(&mut self, target: i64, Readout { description, reading, .. }: &Readout) {
        self.common.record.reference.fingerprint = Some(self.fingerprint(description));
        let unwrapped = target + description.scale.shortest_way(target, reading.counts);
        self.tracker.restart_at_preset(unwrapped, reading);
        self.common.request_persist();
    }

    /// Counts the losses of the reference. An acceptance holds only while this stays the same.
    pub fn losses(&self) -> u64 {
        self.losses
    }

    /// Proposes the device as it is, unless the reference has been lost again since it had had `losses`.
    pub fn propose_acceptance(&self, losses: u64, now: &Now) -> Result<Acceptance, LostAgain> {
        self.check_losses(losses)?;
        let mut record = self.record(now);
        record.reference.lost = None;
        record.accept_scale();
        Ok(Acceptance { record, losses })
    }

    /// Clears `reference_lost`, now that the acceptance is on disk.
    pub fn accept(&mut self, acceptance: &Acceptance) -> Result<(), LostAgain> {
        if let Err(error) = self.check_losses(acceptance.losses) {
            self.common.request_persist();
            return Err(error);
        }
        self.common.record.reference.lost = None;
        self.common.record.accept_scale();
        self.tracker.set_latched(Alarm::ReferenceLost, false);
        Ok(())
    }

    fn check_losses(&self, losses: u64) -> Result<(), LostAgain> {
        if self.losses == losses {
            return Ok(());
        }
        Err(LostAgain { cause: self.common.record.reference.lost.clone().unwrap_or_default() })
    }
}
