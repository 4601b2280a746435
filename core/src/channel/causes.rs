//! The words for why an alarm is raised, and for the notices about a channel's settings.

use serde_json::{Map, Value, json};

use super::record::ChannelRecord;
use super::rounding::rounded;
use super::settings::ChannelSettings;
use crate::model::{Alarm, Description, NewEvent, Notice, Observation, Severity};

/// What a channel knows that can explain an alarm.
pub(super) struct Evidence<'a> {
    pub settings: &'a ChannelSettings,
    pub record: &'a ChannelRecord,
    pub description: Option<&'a Description>,
    pub outage: Option<&'a str>,
    pub doubted_step: Option<f64>,
}

impl Evidence<'_> {
    pub fn cause(&self, alarm: Alarm, value: &Observation) -> Option<String> {
        let unit = self.settings.tracking.conversion.unit;
        let limits = self.settings.tracking.limits;
        match alarm {
            Alarm::Offline | Alarm::OwnedByOtherMaster => self.outage.map(String::from),
            Alarm::ReferenceLost => {
                let cause = self.record.reference.lost.as_ref()?;
                let scale = scale_warning(self.settings, self.record).map_or(String::new(), |text| format!("; {text}"));
                Some(format!(
                    "{cause}{scale}; check the position, then run `encgate preset` or `encgate accept-reference`"
                ))
            }
            Alarm::Implausible => {
                let step = rounded(self.doubted_step?.abs());
                let position = rounded(value.position?);
                Some(format!(
                    "{position} {unit} is {step} {unit} from the last trusted position, too far to have moved"
                ))
            }
            Alarm::ParameterDrift => self.settings.drift(&self.description?.parameters),
            Alarm::OutOfRange => {
                let range = self.description?.scale.total_range();
                Some(format!("{} counts do not fit a range of {range}", value.counts?))
            }
            _ => limits.cause(alarm, value, unit),
        }
    }
}

/// For someone who is about to accept a device that counts otherwise than the accepted one did.
pub(super) fn scale_warning(settings: &ChannelSettings, record: &ChannelRecord) -> Option<String> {
    let remedy = if settings.is_listen_only {
        ""
    } else {
        " (if that was not meant, `encgate param restore-accepted` undoes it)"
    };
    record.scale_differences().map(|differences| format!("{differences}{remedy}"))
}

/// The notice for those keys of `old` that have another value in `new`, if any has.
pub(super) fn settings_changed(old: &Map<String, Value>, new: &Map<String, Value>) -> Option<NewEvent> {
    let mut old = old.clone();
    old.retain(|key, value| new.get(key).is_some_and(|now| now != value));
    let mut new = new.clone();
    new.retain(|key, _| old.contains_key(key));
    let shown = |value: &Value| match value {
        Value::Null => "none".into(),
        Value::String(word) => word.clone(),
        number => number.as_f64().unwrap_or_default().to_string(),
    };
    let changes = old.iter().map(|(key, value)| format!("{key} {} became {}", shown(value), shown(&new[key])));
    let message = changes.reduce(|all, next| format!("{all}, {next}"))?;
    Some(NewEvent::notice(Notice::SettingsChanged, Severity::Info, message, json!({ "old": old, "new": new })))
}

/// Whether a key differs that shapes the position itself, and not only how it is judged.
pub(super) fn has_new_conversion(old: &Map<String, Value>, new: &Map<String, Value>) -> bool {
    let keys = ["unit", "travel_per_rev", "position_offset", "modulo", "wrap", "from", "combine", "table"];
    keys.into_iter().any(|key| old.get(key) != new.get(key))
}

pub(super) fn reference_taken(record: &ChannelRecord) -> NewEvent {
    let message = "no reference was stored, so the encoder is taken as it is, with no rollover counted";
    NewEvent::notice(Notice::ReferenceTaken, Severity::Info, message, json!({ "new": record.reference.fingerprint }))
}
