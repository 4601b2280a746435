//! What a channel keeps across restarts.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Wrap;
use super::motion::MotionRecord;
use super::reference::Reference;
use crate::devices::{Model, SCALE_PARAMETERS};
use crate::model::{Alarms, Moment, ParameterValue, Parameters, SniffedState};

/// It is stored as JSON, so fields may only be added, each with a default.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct ChannelRecord {
    pub reference: Reference,
    /// Under `wrap = "continuous"`.
    #[serde(rename = "laps")]
    pub rollovers: Option<Rollovers>,
    /// The writable parameters as last read.
    pub settings: Parameters,
    /// A change made through the gateway is not in the device's flash.
    pub unsaved: bool,
    /// On a listen bus: the zero was seen to move and not to be saved, so a power cut would move it back.
    #[serde(default)]
    pub unsaved_reference: bool,
    /// On a listen bus.
    #[serde(rename = "overheard", default, skip_serializing_if = "Option::is_none")]
    pub sniffed: Option<SniffedState>,
    /// The device before its first unsaved change. A device that comes back so has nothing left to save.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_saved: Option<DeviceState>,
    /// The parameters of the scale and the direction when the reference was last accepted.
    #[serde(default, skip_serializing_if = "Parameters::is_empty")]
    pub accepted_scale: Parameters,
    /// The configuration keys that last shaped the position and its limits.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub shaping_keys: Map<String, Value>,
    /// The alarms that an earlier release left raised, until they are cleared. New ones go on the alarm list only.
    #[serde(default)]
    pub alarms: Alarms,
    /// Stored apart from the rest, since it changes far more often.
    #[serde(skip)]
    pub motion: MotionRecord,
}

/// All that a device's flash holds.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DeviceState {
    pub settings: Parameters,
    pub preset: Option<i64>,
    pub offset: Option<i64>,
}

impl DeviceState {
    /// A watchdog saves itself, so it does not tell whether the rest was saved.
    pub fn matches(&self, other: &Self, model: &Model) -> bool {
        let is_same = |(name, value): (&String, &ParameterValue)| {
            model.is_watchdog(name) || other.settings.get(name) == Some(value)
        };
        self.preset == other.preset && self.offset == other.offset && self.settings.iter().all(is_same)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Rollovers {
    /// The counts with every rollover.
    #[serde(rename = "continued")]
    pub unwrapped: i64,
    /// When they were read, if that is known.
    pub at: Option<Moment>,
}

impl ChannelRecord {
    pub fn with_lost_reference(cause: impl Into<String>) -> Self {
        Self { reference: Reference::lost(cause), ..Self::default() }
    }

    /// Whether the position depends on a count of rollovers, which only a running gateway keeps right.
    pub fn counts_rollovers(&self) -> bool {
        self.rollovers.is_some() || self.shaping_keys.get("wrap").is_some_and(|wrap| wrap == Wrap::Continuous.as_str())
    }

    /// Notes what the device's flash holds, before a command changes the device.
    pub fn note_saved_state(&mut self, is_preset: bool) {
        let Some(fingerprint) = &self.reference.fingerprint else { return };
        // A preset that shows in no offset cannot be seen to be undone.
        if is_preset && fingerprint.offset.is_none() {
            self.last_saved = None;
        } else if !self.unsaved && self.last_saved.is_none() {
            let settings = self.settings.clone();
            self.last_saved = Some(DeviceState { settings, preset: fingerprint.preset, offset: fingerprint.offset });
        }
    }

    /// Takes the device's present scale and direction as the accepted ones.
    pub(super) fn accept_scale(&mut self) {
        self.accepted_scale = self.settings.clone();
        let is_unscaled = self.settings.get("scaling") == Some(&ParameterValue::Bool(false));
        let is_in_force = |name: &str| !is_unscaled || name == "scaling" || name == "direction";
        self.accepted_scale.retain(|name, _| SCALE_PARAMETERS.contains(&name.as_str()) && is_in_force(name));
    }

    /// How the device's scale and direction differ from the accepted ones, if they do.
    pub fn scale_differences(&self) -> Option<String> {
        let differences = self.accepted_scale.iter().filter_map(|(name, accepted)| {
            let actual = self.settings.get(name).filter(|&actual| actual != accepted)?;
            Some(format!("{name} is {actual}, not {accepted}"))
        });
        let differences = differences.reduce(|all, next| format!("{all}, {next}"))?;
        Some(format!("{differences} as when the reference was last accepted"))
    }
}
