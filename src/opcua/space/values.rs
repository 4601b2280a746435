//! What the variables hold.

use encgate_core::model::{Alarm, Alarms, Observation, ParameterValue, Quality, Sample, Timestamp, Unit};
use opcua::types::{
    Argument, DataTypeId, DataValue, DateTime, EUInformation, ExtensionObject, LocalizedText, NumericRange, Range,
    StatusCode, TimestampsToReturn, Variant,
};

use super::member::{Analog, Field, HistoryPart, Member, Nameplate};
use crate::hub::ChannelInfo;

const UNECE: &str = "http://www.opcfoundation.org/UA/units/un/cefact";

/// DI's `DeviceHealthEnumeration`.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Health {
    Normal = 0,
    Failure = 1,
    CheckFunction = 2,
    OffSpec = 3,
    MaintenanceRequired = 4,
}

/// The value of a variable now.
pub fn current(info: &ChannelInfo, member: Member) -> DataValue {
    match member {
        Member::Sampled(field) => match latest(info) {
            Some(sample) => sampled(&sample, field),
            None => unsampled(info, field),
        },
        Member::Distance | Member::Cycles if !info.spec.enabled => bad(StatusCode::BadNoCommunication),
        Member::Distance => good(info.counters().distance),
        Member::Cycles => good(info.counters().cycles as i64),
        Member::Units(analog) => good(ExtensionObject::from_message(units(info.series.unit, analog))),
        Member::Range(analog) => range(info, analog)
            .map_or(bad(StatusCode::BadWaitingForInitialData), |range| good(ExtensionObject::from_message(range))),
        Member::Nameplate(property) => good(nameplate(info, property)),
        Member::Parameter(parameter) => last_read(info, parameter.name),
        // A sample holds until the next. An interval is good only if all of it is, and bad only if all of it is.
        Member::History(_, HistoryPart::Stepped) => good(true),
        Member::History(_, HistoryPart::PercentDataBad | HistoryPart::PercentDataGood) => good(100_u8),
        Member::History(_, HistoryPart::TreatUncertainAsBad | HistoryPart::UseSlopedExtrapolation) => good(false),
        Member::PresetArguments => good(preset_arguments()),
        Member::AcknowledgeArguments => good(acknowledge_arguments()),
        _ => bad(StatusCode::BadAttributeIdInvalid),
    }
}

/// The sample that the variables show. A parked encoder has none.
pub fn latest(info: &ChannelInfo) -> Option<Sample> {
    info.latest().filter(|_| info.spec.enabled).map(|(sample, _)| sample)
}

pub fn sampled(sample: &Sample, field: Field) -> DataValue {
    let Observation { position, velocity, counts, quality, alarms, .. } = sample.value;
    let measured = |value: Option<Variant>| match (quality, value) {
        (Quality::Bad, _) => (None, StatusCode::BadNoCommunication),
        (_, None) => (None, StatusCode::BadWaitingForInitialData),
        (Quality::Uncertain, value) => (value, StatusCode::Uncertain),
        (Quality::Good, value) => (value, StatusCode::Good),
    };
    let (value, status) = match field {
        Field::Position => measured(position.map(Variant::from)),
        Field::Velocity => measured(velocity.map(Variant::from)),
        Field::Counts => measured(counts.map(Variant::from)),
        Field::State => measured(sample.state_name().map(Variant::from)),
        Field::Online => (Some((quality != Quality::Bad).into()), StatusCode::Good),
        Field::Alarms => (Some(codes(alarms)), StatusCode::Good),
        Field::Health => (Some((health(quality, alarms) as i32).into()), StatusCode::Good),
    };
    let time = Some(date_time(sample.ts));
    DataValue { value, status: Some(status), source_timestamp: time, server_timestamp: time, ..DataValue::null() }
}

/// The value of a variable before the first sample, and while the encoder is parked.
pub fn unsampled(info: &ChannelInfo, field: Field) -> DataValue {
    match field {
        Field::Online => good(false),
        Field::Alarms => good(codes(Alarms::NONE)),
        Field::Health if !info.spec.enabled => good(Health::CheckFunction as i32),
        _ => bad(StatusCode::BadNoCommunication),
    }
}

pub fn bad(status: StatusCode) -> DataValue {
    DataValue { value: None, ..DataValue::new_now_status(Variant::Empty, status) }
}

fn good(value: impl Into<Variant>) -> DataValue {
    DataValue::new_now(value)
}

/// The part of a value that a client asked for.
pub fn select(mut value: DataValue, range: &NumericRange, times: TimestampsToReturn) -> DataValue {
    if let Some(whole) = value.value.as_ref().filter(|_| range.has_range()) {
        match whole.range_of(range) {
            Ok(part) => value.value = Some(part),
            Err(status) => {
                value.value = None;
                value.status = Some(status);
            }
        }
    }
    if !matches!(times, TimestampsToReturn::Source | TimestampsToReturn::Both) {
        value.source_timestamp = None;
        value.source_picoseconds = None;
    }
    if !matches!(times, TimestampsToReturn::Server | TimestampsToReturn::Both) {
        value.server_timestamp = None;
        value.server_picoseconds = None;
    }
    value
}

pub fn date_time(time: Timestamp) -> DateTime {
    time.to_utc().into()
}

pub fn preset_arguments() -> Variant {
    one_argument("position", DataTypeId::Double, "The value for the present position, in the encoder's unit")
}

pub fn acknowledge_arguments() -> Variant {
    one_argument("alarm", DataTypeId::String, "The alarm's code, or empty for all of the encoder's alarms")
}

fn one_argument(name: &str, data_type: DataTypeId, description: &str) -> Variant {
    let argument = Argument {
        name: name.into(),
        data_type: data_type.into(),
        value_rank: -1,
        array_dimensions: None,
        description: description.into(),
    };
    vec![ExtensionObject::from_message(argument)].into()
}

fn codes(alarms: Alarms) -> Variant {
    alarms.iter().map(|alarm| alarm.to_string()).collect::<Vec<_>>().into()
}

fn health(quality: Quality, alarms: Alarms) -> Health {
    let health_of = |alarm: Alarm| match alarm {
        Alarm::ReferenceLost => Health::CheckFunction,
        Alarm::OutOfRange | Alarm::LowLimit | Alarm::HighLimit | Alarm::Overspeed | Alarm::Skew | Alarm::Creep => {
            Health::OffSpec
        }
        _ if alarm.quality() == Quality::Good => Health::MaintenanceRequired,
        _ => Health::Failure,
    };
    // From 1 on, the states are numbered from the worst.
    let worst = alarms.iter().map(health_of).min_by_key(|&health| health as i32);
    if quality == Quality::Bad { Health::Failure } else { worst.unwrap_or(Health::Normal) }
}

/// DI gives an empty text, or -1, for what a device does not report.
fn nameplate(info: &ChannelInfo, property: Nameplate) -> Variant {
    let identity = info.description().map(|description| description.identity.clone()).unwrap_or_default();
    match property {
        Nameplate::Manufacturer => LocalizedText::from(identity.vendor.unwrap_or_default()).into(),
        Nameplate::Model => LocalizedText::from(identity.product.unwrap_or_else(|| info.spec.model.clone())).into(),
        Nameplate::SerialNumber => identity.serial.unwrap_or_default().into(),
        Nameplate::HardwareRevision => identity.hardware_revision.unwrap_or_default().into(),
        Nameplate::SoftwareRevision => identity.software_revision.unwrap_or_default().into(),
        Nameplate::DeviceRevision | Nameplate::DeviceManual => "".into(),
        Nameplate::RevisionCounter => Variant::Int32(-1),
    }
}

fn last_read(info: &ChannelInfo, name: &str) -> DataValue {
    let Some(description) = info.description() else { return bad(StatusCode::BadNoCommunication) };
    let value: Variant = match description.parameters.get(name) {
        Some(ParameterValue::Bool(value)) => (*value).into(),
        Some(ParameterValue::Integer(value)) => (*value).into(),
        Some(ParameterValue::Text(value)) => value.as_str().into(),
        None => return bad(StatusCode::BadNotReadable),
    };
    let is_online = info.spec.enabled && info.is_online();
    let status = if is_online { StatusCode::Good } else { StatusCode::UncertainNoCommunicationLastUsableValue };
    DataValue::new_now_status(value, status)
}

fn range(info: &ChannelInfo, analog: Analog) -> Option<Range> {
    match analog {
        Analog::Position => info.range().map(|range| Range { low: range.low, high: range.high }),
        Analog::Velocity => {
            let whole_range_a_second = || info.range().map(|range| range.high - range.low);
            let top = info.spec.limits.speed.or_else(whole_range_a_second)?;
            Some(Range { low: -top, high: top })
        }
    }
}

fn units(unit: Unit, analog: Analog) -> EUInformation {
    // The codes of UNECE Recommendation 20, for the unit and for the unit per second.
    let (code, speed_code, symbol, name) = match unit {
        Unit::Micrometre => ("4H", None, "µm", "micrometre"),
        Unit::Millimetre => ("MMT", Some("C16"), "mm", "millimetre"),
        Unit::Centimetre => ("CMT", Some("2M"), "cm", "centimetre"),
        Unit::Metre => ("MTR", Some("MTS"), "m", "metre"),
        Unit::Inch => ("INH", Some("IU"), "in", "inch"),
        Unit::Foot => ("FOT", Some("FS"), "ft", "foot"),
        Unit::Degree => ("DD", Some("E96"), "°", "degree"),
        Unit::Radian => ("C81", Some("2A"), "rad", "radian"),
        Unit::Revolution => ("M44", Some("RPS"), "rev", "revolution"),
        Unit::Counts => ("C62", Some("C97"), "counts", "count"),
        Unit::Percent => ("P1", None, "%", "percent"),
    };
    let (code, symbol, name) = match analog {
        Analog::Position => (Some(code), symbol.to_owned(), name.to_owned()),
        Analog::Velocity => (speed_code, format!("{symbol}/s"), format!("{name} per second")),
    };
    EUInformation {
        namespace_uri: UNECE.into(),
        unit_id: code.map_or(-1, |code| code.bytes().fold(0, |id, letter| (id << 8) | i32::from(letter))),
        display_name: symbol.into(),
        description: name.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unit_id_is_the_letters_of_its_code() {
        let id = |unit, analog| units(unit, analog).unit_id;
        assert_eq!(id(Unit::Millimetre, Analog::Position), 5_066_068);
        assert_eq!(id(Unit::Degree, Analog::Position), 17_476);
        assert_eq!(id(Unit::Radian, Analog::Position), 4_405_297);
        assert_eq!(id(Unit::Millimetre, Analog::Velocity), 0x43_31_36);
        assert_eq!(id(Unit::Micrometre, Analog::Velocity), -1);
    }

    #[test]
    fn health_follows_the_worst_alarm() {
        let of = |alarms: &[Alarm]| {
            let alarms = alarms.iter().fold(Alarms::NONE, |all, &alarm| all.with(alarm));
            health(alarms.quality(), alarms)
        };
        assert_eq!(of(&[]), Health::Normal);
        assert_eq!(of(&[Alarm::ParameterDrift]), Health::MaintenanceRequired);
        assert_eq!(of(&[Alarm::ParameterDrift, Alarm::HighLimit]), Health::OffSpec);
        assert_eq!(of(&[Alarm::HighLimit, Alarm::ReferenceLost]), Health::CheckFunction);
        assert_eq!(of(&[Alarm::ReferenceLost, Alarm::DeviceBit(3)]), Health::Failure);
        assert_eq!(health(Quality::Bad, Alarms::NONE), Health::Failure);
    }
}
