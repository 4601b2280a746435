//! Lika's HS58 and HM58 FDV: rotary encoders on DeviceNet.

use std::sync::LazyLock;

use super::cip::Coding::{Bits, Bool, VelocityFormat};
use super::cip::objects::{self, LIKA_VENDOR_ID, sensor};
use super::cip::{self, Attribute, CipError, CipModel, Layout, Shape, plan, service};
use super::{Change, Device, Geometry, Plan, PlanError, Protocol};
use crate::model::{Alarm, Description, Parameter, ParameterValue, Parameters, Scale};

/// The resolutions are the manual's. Only a listener relies on them: a master asks.
pub static HS58: Hx58 = Hx58 { name: "lika-hs58", counts_per_rev: 262_144, turns: 1 };
pub static HM58: Hx58 = Hx58 { name: "lika-hm58", counts_per_rev: 65_536, turns: 16_384 };

const OWN: &[Attribute] = &[
    objects::POSITION,
    objects::PRESET,
    sensor(0x19, "velocity_format", VelocityFormat(1), "The unit of the velocity that the encoder sends").writable(),
    objects::COS_DELTA.between(0, (1 << 30) - 1),
    sensor(0x65, "dip_switches", Bits(2), "Bits 0 to 5 the node address, 8 and 9 the bit rate"),
    sensor(0x66, "poll_velocity", Bool, "Whether a poll's response carries the velocity").writable(),
    sensor(0x67, "cos_velocity", Bool, "Whether cyclic and change-of-state data carries the velocity").writable(),
    sensor(0x68, "auto_save", Bool, "Whether the encoder saves each change by itself, 5 s later").writable(),
];

#[derive(Debug)]
pub struct Hx58 {
    name: &'static str,
    counts_per_rev: i64,
    turns: i64,
}

impl Device for Hx58 {
    fn name(&self) -> &str {
        self.name
    }

    fn geometry(&self) -> Geometry {
        Geometry::Rotary
    }

    fn protocol(&self) -> Protocol<'_> {
        Protocol::DeviceNet(if self.turns == 1 { &HS58 } else { &HM58 })
    }

    fn counts_without_preset(&self, description: &Description, counts: i64) -> Option<i64> {
        Some(counts - description.offset?)
    }

    fn auto_save_parameter(&self) -> Option<&'static str> {
        Some("auto_save")
    }

    fn parameters(&self) -> &[Parameter] {
        static TABLE: LazyLock<Vec<Parameter>> = LazyLock::new(|| cip::parameter_table(&HM58));
        &TABLE
    }

    fn plan(&self, change: &Change<'_>, now: &Parameters) -> Result<Plan, PlanError> {
        match *change {
            Change::Set(wanted) => {
                let range = cip::physical(now)?.total_range();
                match cip::integer(wanted, "cos_delta") {
                    Some(delta) if delta >= range => {
                        Err(plan::CipPlanError::BeyondRange { name: "cos_delta", max: range - 1, actual: delta }.into())
                    }
                    _ => Ok(plan::set(self, wanted, now)?),
                }
            }
            Change::Preset(counts) => Ok(plan::preset(self, counts, now)?),
            // The manual's Save ends in an attribute number.
            Change::Save => Ok(plan::sensor_service(service::SAVE, &[1])),
            Change::RestoreSaved => Ok(plan::sensor_service(service::RESTORE, &[])),
            Change::RestoreDefaults => {
                Ok(Plan { expected: defaults(cip::physical(now)?), ..plan::sensor_service(service::RESET, &[]) })
            }
        }
    }
}

/// The manual's chapter 8.
fn defaults(hardware: Scale) -> Parameters {
    let numbers = [
        ("counts_per_rev", hardware.counts_per_rev()),
        ("total_range", hardware.total_range()),
        ("preset", 0),
        ("cos_delta", 5),
    ];
    let texts = [("direction", "cw"), ("velocity_format", "steps/s")];
    let switches = ["scaling", "poll_velocity", "cos_velocity", "auto_save"];
    (numbers.into_iter().map(|(name, number)| (name.into(), ParameterValue::Integer(number))))
        .chain(texts.map(|(name, text)| (name.into(), ParameterValue::Text(text.into()))))
        .chain(switches.map(|name| (name.into(), ParameterValue::Bool(false))))
        .collect()
}

impl Hx58 {
    /// The resolution that was given, or else the manual's.
    fn hardware(&self, parameters: &Parameters) -> Result<Scale, CipError> {
        let counts_per_rev = cip::integer(parameters, "hardware_counts_per_rev").unwrap_or(self.counts_per_rev);
        let turns = cip::integer(parameters, "hardware_turns").unwrap_or(self.turns);
        Scale::new(counts_per_rev, counts_per_rev.saturating_mul(turns)).map_err(CipError::Scale)
    }
}

fn layout(velocity_format: Option<&str>) -> Layout {
    Layout {
        shape: Shape::WithOrWithoutVelocity,
        signed: false,
        velocity_unit: velocity_format.and_then(cip::velocity_unit),
    }
}

impl CipModel for Hx58 {
    fn attributes(&self) -> &'static [&'static [Attribute]] {
        use objects::*;
        &[IDENTITY, SENSOR, OWN, ACK_HANDLER, DEVICENET, EXPLICIT_CONNECTION, POLL_CONNECTION, COS_CONNECTION]
    }

    fn alarm_names(&self) -> &'static [(u8, Alarm)] {
        &[(12, Alarm::FlashError), (13, Alarm::InvalidParameters), (14, Alarm::BusOff)]
    }

    fn scale(&self, parameters: &Parameters) -> Result<Scale, CipError> {
        match cip::scaling(parameters).ok_or(CipError::ScalingUnknown)? {
            true => cip::scaled(parameters),
            false => cip::physical(parameters),
        }
    }

    fn layout(&self, parameters: &Parameters, _connection: u16) -> Result<Layout, CipError> {
        match cip::required(parameters, "vendor_id")? {
            LIKA_VENDOR_ID => Ok(layout(cip::text(parameters, "velocity_format"))),
            actual => Err(CipError::NotLika { expected: LIKA_VENDOR_ID, actual }),
        }
    }

    fn sniffed(&self, parameters: &Parameters) -> Result<(Scale, Layout), CipError> {
        let hardware = self.hardware(parameters)?;
        let scale = match cip::scaling(parameters) {
            // A value is missing only if the master was heard to turn scaling on, and then the reference is lost.
            Some(true) => Scale::new(
                cip::integer(parameters, "counts_per_rev").unwrap_or(hardware.counts_per_rev()),
                cip::integer(parameters, "total_range").unwrap_or(hardware.total_range()),
            )
            .map_err(CipError::Scale)?,
            _ => hardware,
        };
        // A velocity in rpm cannot be converted without the counts per revolution.
        let format = cip::text(parameters, "velocity_format");
        Ok((scale, layout(format.filter(|format| *format != "rpm" || cip::scaling(parameters).is_some()))))
    }

    fn factory_parameters(&self) -> Parameters {
        let mut parameters = self.hardware(&Parameters::new()).map(defaults).unwrap_or_default();
        parameters.remove("preset");
        parameters
    }
}
