//! Interprets the attribute values that were read from a device, or sniffed.

use super::attribute::Attribute;
use super::error::CipError;
use super::layout::Layout;
use super::model::CipModel;
use super::objects;
use crate::model::{Alarm, Alarms, Description, Identity, ParameterValue, Parameters, Scale};

/// Bits 10 and 11 of the identity's status.
const MAJOR_FAULT: i64 = 0x0C00;

/// Whether `second` is `first` without the bus-off alarm, which a device may drop once it has been read.
pub fn is_cleared_by_reading(attribute: &Attribute, first: &[u8], second: &[u8]) -> bool {
    attribute.path == objects::ALARMS.path && matches!(*first, [low, high] if second == [low, high & !0x40])
}

pub fn integer(parameters: &Parameters, name: &str) -> Option<i64> {
    parameters.get(name)?.as_integer()
}

pub fn text<'a>(parameters: &'a Parameters, name: &str) -> Option<&'a str> {
    parameters.get(name)?.as_text()
}

pub fn required(parameters: &Parameters, name: &'static str) -> Result<i64, CipError> {
    integer(parameters, name).ok_or(CipError::Missing(name))
}

pub fn scaling(parameters: &Parameters) -> Option<bool> {
    parameters.get("scaling").and_then(ParameterValue::as_bool)
}

pub fn serial(parameters: &Parameters) -> Option<i64> {
    integer(parameters, objects::SERIAL.name())
}

/// The position that was read explicitly, in the form that the I/O data has.
pub fn position(parameters: &Parameters, layout: &Layout) -> Option<i64> {
    let [unsigned, signed] = ["position", "signed_position"].map(|name| integer(parameters, name));
    if layout.signed { signed.or(unsigned) } else { unsigned }
}

pub fn alarms(model: &dyn CipModel, parameters: &Parameters) -> Alarms {
    let word = integer(parameters, objects::ALARMS.name()).unwrap_or(0);
    let mut alarms = Alarms::from_word(word as u32, model.alarm_names());
    alarms.set(
        Alarm::DeviceFault,
        integer(parameters, objects::STATUS.name()).is_some_and(|status| status & MAJOR_FAULT != 0),
    );
    alarms
}

pub fn vendor_name(id: u16) -> Option<&'static str> {
    (i64::from(id) == objects::LIKA_VENDOR_ID).then_some("Lika Electronic")
}

pub fn identity(parameters: &Parameters) -> Identity {
    let vendor = |id: i64| vendor_name(id as u16).map_or_else(|| format!("vendor {id}"), str::to_owned);
    Identity {
        vendor: integer(parameters, objects::VENDOR.name()).map(vendor),
        product: text(parameters, objects::PRODUCT_NAME.name()).map(str::to_owned),
        serial: serial(parameters).map(|serial| serial.to_string()),
        software_revision: text(parameters, objects::REVISION.name()).map(str::to_owned),
        hardware_revision: None,
    }
}

pub fn description(scale: Scale, parameters: Parameters) -> Description {
    Description {
        identity: identity(&parameters),
        scale,
        direction: text(&parameters, "direction").map(str::to_owned),
        preset: integer(&parameters, "preset"),
        offset: integer(&parameters, "offset"),
        parameters,
    }
}

/// The scale that applies with scaling on.
pub fn scaled(parameters: &Parameters) -> Result<Scale, CipError> {
    Scale::new(required(parameters, "counts_per_rev")?, required(parameters, "total_range")?).map_err(CipError::Scale)
}

/// The sensor's own scale, which applies with scaling off.
pub fn physical(parameters: &Parameters) -> Result<Scale, CipError> {
    let counts_per_rev = required(parameters, "hardware_counts_per_rev")?;
    let is_single_turn = integer(parameters, "sensor_type") == Some(1);
    let turns = if is_single_turn { 1 } else { required(parameters, "hardware_turns")? };
    Scale::new(counts_per_rev, counts_per_rev.saturating_mul(turns)).map_err(CipError::Scale)
}
