use std::fmt;
use std::str::FromStr;

use super::{Quality, Severity, keywords};

/// The named alarms: the device's own first, then the gateway's.
const NAMED: [(Alarm, &str, &str); 23] = [
    (Alarm::FlashError, "flash_error", "the device's stored parameters are damaged"),
    (Alarm::InvalidParameters, "invalid_parameters", "the device has rejected a parameter"),
    (Alarm::InvalidSettings, "invalid_settings", "the device's settings are not valid"),
    (Alarm::BusOff, "bus_off", "the device has been cut off from its bus"),
    (Alarm::PositionError, "position_error", "the device doubts its position"),
    (Alarm::DiagnosticError, "diagnostic_error", "the device has failed its self-test"),
    (Alarm::DeviceFault, "device_fault", "the device reports a major fault"),
    (Alarm::Offline, "offline", "the device does not answer"),
    (Alarm::OwnedByOtherMaster, "owned_by_other_master", "another master owns the device"),
    (Alarm::ReferenceLost, "reference_lost", "the position may no longer match the machine"),
    (Alarm::OutOfRange, "out_of_range", "the counts exceed the encoder's range"),
    (Alarm::ParameterDrift, "parameter_drift", "the device's parameters differ from the configured ones"),
    (Alarm::UnsavedParameters, "unsaved_parameters", "the device will forget changed parameters when its power is cut"),
    (Alarm::WatchdogEnabled, "watchdog_enabled", "the device's watchdog is on, so stopping the gateway will trip it"),
    (Alarm::LowLimit, "low_limit", "the position is below its low limit"),
    (Alarm::HighLimit, "high_limit", "the position is above its high limit"),
    (Alarm::Overspeed, "overspeed", "the speed is above its limit"),
    (Alarm::Implausible, "implausible", "the reading cannot be trusted"),
    (Alarm::NoMeasurement, "no_measurement", "the device answers, but has no measurement"),
    (Alarm::SourceUncertain, "source_uncertain", "a source of the axis is uncertain"),
    (Alarm::Skew, "skew", "the sources of the axis lie too far apart"),
    (Alarm::Creep, "creep", "the position has crept from where it came to rest"),
    (Alarm::ServiceDue, "service_due", "the distance or the cycles between two services have been reached"),
];
const FIRST_DEVICE_BIT: u32 = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Alarm {
    FlashError,
    InvalidParameters,
    InvalidSettings,
    BusOff,
    PositionError,
    DiagnosticError,
    DeviceFault,
    Offline,
    OwnedByOtherMaster,
    ReferenceLost,
    OutOfRange,
    ParameterDrift,
    UnsavedParameters,
    WatchdogEnabled,
    LowLimit,
    HighLimit,
    Overspeed,
    Implausible,
    NoMeasurement,
    SourceUncertain,
    Skew,
    Creep,
    ServiceDue,
    /// A bit of the device's alarm word, 0 to 31, that has no name.
    DeviceBit(u8),
}

impl Alarm {
    /// Every alarm but the device bits.
    pub fn named() -> impl Iterator<Item = Self> {
        NAMED.iter().map(|named| named.0)
    }

    /// The best quality that a sample with this alarm can have.
    pub fn quality(self) -> Quality {
        match self {
            Self::Offline | Self::OwnedByOtherMaster | Self::NoMeasurement => Quality::Bad,
            Self::BusOff
            | Self::ParameterDrift
            | Self::UnsavedParameters
            | Self::WatchdogEnabled
            | Self::LowLimit
            | Self::HighLimit
            | Self::Overspeed
            | Self::Skew
            | Self::Creep
            | Self::ServiceDue => Quality::Good,
            _ => Quality::Uncertain,
        }
    }

    pub fn severity(self) -> Severity {
        if self.quality() == Quality::Good { Severity::Warning } else { Severity::Error }
    }

    pub fn meaning(self) -> &'static str {
        NAMED.get(self.index() as usize).map_or("the device has set an alarm bit without a name", |named| named.2)
    }

    pub fn is_from_device(self) -> bool {
        !(Self::Offline.index()..FIRST_DEVICE_BIT).contains(&self.index())
    }

    fn index(self) -> u32 {
        match self {
            Self::DeviceBit(bit) => FIRST_DEVICE_BIT + u32::from(bit % 32),
            named => NAMED.iter().position(|entry| entry.0 == named).unwrap_or_default() as u32,
        }
    }

    fn at(index: u32) -> Self {
        NAMED.get(index as usize).map_or(Self::DeviceBit((index % 32) as u8), |named| named.0)
    }
}

impl fmt::Display for Alarm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match NAMED.get(self.index() as usize) {
            Some(named) => f.write_str(named.1),
            None => write!(f, "device_bit_{}", self.index() % 32),
        }
    }
}

impl FromStr for Alarm {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bit = text.trim().strip_prefix("device_bit_").and_then(|bit| bit.parse().ok()).filter(|&bit| bit < 32);
        bit.map(Self::DeviceBit)
            .or_else(|| NAMED.iter().find(|named| keywords::matches(text, named.1)).map(|named| named.0))
            .ok_or_else(|| keywords::unknown("alarm", text, &NAMED.map(|named| named.1)))
    }
}

impl serde::Serialize for Alarm {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for Alarm {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

impl schemars::JsonSchema for Alarm {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Alarm".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({
            "type": "string",
            "anyOf": [{ "enum": NAMED.map(|named| named.1) }, { "pattern": "^device_bit_[0-9]+$" }],
        })
    }
}

/// A set of alarms. It serialises as an array of codes in a fixed order, and displays them joined by commas.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Default, schemars::JsonSchema)]
pub struct Alarms(#[schemars(with = "Vec<Alarm>")] u64);

impl Alarms {
    pub const NONE: Self = Self(0);

    /// The alarms in a device's alarm word, given what its bits are called.
    pub fn from_word(word: u32, names: &[(u8, Alarm)]) -> Self {
        let name = |bit| names.iter().find(|named| named.0 == bit).map_or(Alarm::DeviceBit(bit), |named| named.1);
        set_bits(word.into()).map(|bit| name(bit as u8)).collect()
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, alarm: Alarm) -> bool {
        !self.is_empty() && self.0 >> alarm.index() & 1 == 1
    }

    pub fn set(&mut self, alarm: Alarm, raised: bool) {
        if raised {
            self.0 |= 1 << alarm.index();
        } else if !self.is_empty() {
            self.0 &= !(1 << alarm.index());
        }
    }

    pub fn with(mut self, alarm: Alarm) -> Self {
        self.set(alarm, true);
        self
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn iter(self) -> impl Iterator<Item = Alarm> {
        set_bits(self.0).map(Alarm::at)
    }

    pub fn quality(self) -> Quality {
        self.iter().map(Alarm::quality).max().unwrap_or(Quality::Good)
    }

    /// Only a sample with such alarms shows that the others have ended.
    pub fn is_of_trusted_reading(self) -> bool {
        self.quality() != Quality::Bad && !self.contains(Alarm::Implausible)
    }
}

fn set_bits(mut bits: u64) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let lowest = (bits != 0).then(|| bits.trailing_zeros())?;
        bits &= bits - 1;
        Some(lowest)
    })
}

impl FromIterator<Alarm> for Alarms {
    fn from_iter<I: IntoIterator<Item = Alarm>>(alarms: I) -> Self {
        alarms.into_iter().fold(Self::NONE, Self::with)
    }
}

impl fmt::Display for Alarms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.iter().map(|alarm| alarm.to_string()).collect::<Vec<_>>().join(","))
    }
}

impl fmt::Debug for Alarms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{self}]")
    }
}

impl serde::Serialize for Alarms {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

impl<'de> serde::Deserialize<'de> for Alarms {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Vec::<Alarm>::deserialize(deserializer)?.into_iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bit_without_a_name_keeps_its_number() {
        let alarms = Alarms::from_word(0x8000_4001, &[(14, Alarm::BusOff)]);
        let json = serde_json::to_string(&alarms).unwrap();
        assert_eq!(json, r#"["bus_off","device_bit_0","device_bit_31"]"#);
        assert_eq!(serde_json::from_str::<Alarms>(&json).unwrap(), alarms);
        assert_eq!(alarms.quality(), Quality::Uncertain);
    }

    #[test]
    fn only_these_alarms_leave_the_quality_good() {
        let harmless: Alarms = NAMED.iter().map(|named| named.0).filter(|a| a.quality() == Quality::Good).collect();
        assert_eq!(
            harmless.to_string(),
            "bus_off,parameter_drift,unsaved_parameters,watchdog_enabled,low_limit,high_limit,overspeed,\
             skew,creep,service_due"
        );
    }
}
