//! Any maker's absolute DeviceNet encoder, rotary or linear, with the standard Position Sensor Object.
//!
//! Most of the object's attributes are optional, so any may be missing but a position.

use std::sync::LazyLock;

use super::cip::Coding::{Bits, Bool, Signed, Unsigned, VelocityFormat};
use super::cip::objects::{self, COS_CONNECTION, POLL_CONNECTION, POSITION_SENSOR, sensor};
use super::cip::{self, Attribute, CipError, CipModel, Layout, Purpose, Shape, plan, service};
use super::{Change, Device, Geometry, Plan, PlanError, Protocol};
use crate::model::{Alarm, CountSize, Parameter, ParameterKind, Parameters, Scale, Speed};

pub static CIP_ENCODER: CipEncoder = CipEncoder;

/// The identity's device type of the encoder profile, which gives assemblies 1 to 3 their layouts.
pub const ENCODER_PROFILE: i64 = 0x22;

/// The position format of plain counts.
const COUNTS: u16 = 0x1001;
const LEUZE_VENDOR_ID: i64 = 524;

const OWN: &[Attribute] = &[
    objects::POSITION,
    sensor(0x0A, "signed_position", Signed, "The position, with a sign").unit("counts").read_as(Purpose::Position),
    sensor(
        0x0F,
        "position_format",
        Bits(2),
        "The position's unit: 1001h counts, 2202h cm, 2203h mm, 2204h um, 2205h nm",
    )
    .setting(),
    sensor(0x12, "position_increment", Unsigned(4), "How many of position_format's unit make one count")
        .between(1, u32::MAX as i64)
        .setting(),
    sensor(0x1A, "velocity_resolution", Unsigned(4), "Unless it is 1, the velocity is derived from the positions")
        .setting(),
    sensor(0x13, "preset", Signed, "The position given by the last preset").unit("counts").setting(),
    sensor(0x19, "velocity_format", VelocityFormat(2), "The unit of the velocity that the encoder sends").writable(),
    objects::COS_DELTA,
    sensor(0x2F, "warnings", Bits(2), "The warnings that are raised, a bit each"),
    sensor(0x30, "supported_warnings", Bits(2), "The warnings that the encoder can raise, a bit each"),
    sensor(0x31, "warning_flag", Bool, "Whether any warning is raised"),
    sensor(0x32, "operating_time", Unsigned(4), "The time for which it has been powered").unit("0.1 h"),
];

/// Not an attribute: a listener cannot ask for the assembly, so the configuration gives it.
const ASSEMBLY: Parameter = Parameter {
    name: "assembly",
    kind: ParameterKind::Integer { min: 1, max: 3 },
    writable: false,
    unit: "",
    meaning: "On a listen bus, what the encoder sends: 1 position, 2 position and flags, 3 position and velocity",
};

/// A connection's produced size and produced path.
const fn production(connection: &[Attribute]) -> [Attribute; 2] {
    let size = connection[6];
    let path = connection[11];
    assert!(size.path.attribute == objects::PRODUCED_SIZE && path.path.attribute == objects::PRODUCED_PATH);
    [size.setting(), path.setting()]
}

static POLL_PRODUCTION: [Attribute; 2] = production(POLL_CONNECTION);
static COS_PRODUCTION: [Attribute; 2] = production(COS_CONNECTION);

fn produced_attributes(connection: u16) -> &'static [Attribute; 2] {
    if connection == 2 { &POLL_PRODUCTION } else { &COS_PRODUCTION }
}

#[derive(Debug)]
pub struct CipEncoder;

impl Device for CipEncoder {
    fn name(&self) -> &str {
        "cip-encoder"
    }

    fn geometry(&self) -> Geometry {
        Geometry::Rotary
    }

    fn may_be_linear(&self) -> bool {
        true
    }

    fn protocol(&self) -> Protocol<'_> {
        Protocol::DeviceNet(&CIP_ENCODER)
    }

    fn parameters(&self) -> &[Parameter] {
        static TABLE: LazyLock<Vec<Parameter>> =
            LazyLock::new(|| [cip::parameter_table(&CIP_ENCODER), vec![ASSEMBLY]].concat());
        &TABLE
    }

    fn plan(&self, change: &Change<'_>, now: &Parameters) -> Result<Plan, PlanError> {
        match *change {
            Change::Set(wanted) => Ok(plan::set(self, wanted, now)?),
            // An encoder with signed positions may give the value back less its range, so only the position is checked.
            Change::Preset(counts) => Ok(plan::preset(self, counts, now)?.operations.into()),
            Change::Save => Ok(plan::sensor_service(service::SAVE, &[])),
            Change::RestoreSaved => Ok(plan::sensor_service(service::RESTORE, &[])),
            Change::RestoreDefaults => Err(plan::CipPlanError::NoDefaults.into()),
        }
    }
}

fn assembly(instance: i64) -> Option<(Shape, i64)> {
    match instance {
        1 => Some((Shape::Position, 4)),
        2 => Some((Shape::PositionAndFlags, 5)),
        3 => Some((Shape::PositionAndVelocity, 8)),
        _ => None,
    }
}

/// The class, instance and attribute in a produced path, which is given in hex.
fn produced(path: &str) -> Option<[u8; 3]> {
    let bytes: Vec<u8> = path.split(' ').map(|byte| u8::from_str_radix(byte, 16).ok()).collect::<Option<_>>()?;
    match bytes[..] {
        [0x20, class, 0x24, instance, 0x30, attribute] => Some([class, instance, attribute]),
        [0x20, 0x04, 0x24, instance] => Some([0x04, instance, 0x03]),
        _ => None,
    }
}

/// Below 2^31 a position reads the same with and without a sign, unless it is negative.
fn fits_signed(scale: Scale) -> bool {
    scale.total_range() <= 1 << 31 || scale.count_size().is_some() && scale.total_range() == Scale::FULL_RANGE
}

fn position_format(parameters: &Parameters) -> u16 {
    cip::integer(parameters, "position_format").map_or(COUNTS, |format| format as u16)
}

/// Whether the position is in plain counts, as it is where the device has no position format.
pub fn is_in_counts(parameters: &Parameters) -> bool {
    position_format(parameters) == COUNTS
}

/// Codes from 0800h to 0FFFh are each maker's own.
fn nanometres(format: u16, vendor: Option<i64>) -> Option<u64> {
    match (format, vendor) {
        (0x2202, _) => Some(10_000_000),
        (0x2203, _) => Some(1_000_000),
        (0x2204, _) => Some(1000),
        (0x2205, _) => Some(1),
        (0x0801, Some(LEUZE_VENDOR_ID)) => Some(100_000),
        (0x0802, Some(LEUZE_VENDOR_ID)) => Some(10_000),
        (0x0803, Some(LEUZE_VENDOR_ID)) => Some(254_000),
        _ => None,
    }
}

fn scale_by_format(parameters: &Parameters, total_range: i64) -> Result<Scale, CipError> {
    let format = position_format(parameters);
    let increment = cip::integer(parameters, "position_increment").map_or(1, |increment| increment as u32);
    let size = match nanometres(format, cip::integer(parameters, "vendor_id")) {
        Some(unit) if increment > 0 => CountSize::Nanometres(unit * u64::from(increment)),
        _ => CountSize::Unknown { format, increment },
    };
    Scale::without_revolutions(size, total_range).map_err(CipError::Scale)
}

/// The scale of a rotary encoder, from as much as it tells.
fn rotary_scale(parameters: &Parameters) -> Result<Scale, CipError> {
    let counts_per_rev = cip::integer(parameters, "counts_per_rev");
    let total_range = cip::integer(parameters, "total_range");
    // With no switch, a scale that the encoder has is always in force.
    if !cip::scaling(parameters).unwrap_or(counts_per_rev.or(total_range).is_some()) {
        return cip::physical(parameters).or_else(|_| scale_by_format(parameters, Scale::FULL_RANGE));
    }
    let is_single_turn = cip::integer(parameters, "sensor_type") == Some(1);
    let total_range = total_range.or(counts_per_rev.filter(|_| is_single_turn)).filter(|range| *range > 0);
    let scale = counts_per_rev.zip(total_range).and_then(|(counts, range)| Scale::new(counts, range).ok());
    scale.map_or_else(|| scale_by_format(parameters, total_range.unwrap_or(Scale::FULL_RANGE)), Ok)
}

/// Makers differ in what a velocity resolution does, and in the velocities of linear sensors.
fn velocity_unit(parameters: &Parameters, scale: Scale) -> Option<Speed> {
    let is_plain = scale.count_size().is_none() && cip::integer(parameters, "velocity_resolution").unwrap_or(1) == 1;
    cip::text(parameters, "velocity_format").filter(|_| is_plain).and_then(cip::velocity_unit)
}

impl CipModel for CipEncoder {
    fn attributes(&self) -> &'static [&'static [Attribute]] {
        use objects::*;
        &[IDENTITY, SENSOR, OWN, ACK_HANDLER, DEVICENET, EXPLICIT_CONNECTION, POLL_CONNECTION, COS_CONNECTION]
    }

    fn layout_attributes(&self, connection: u16) -> &'static [Attribute] {
        produced_attributes(connection)
    }

    fn alarm_names(&self) -> &'static [(u8, Alarm)] {
        &[(0, Alarm::PositionError), (1, Alarm::DiagnosticError)]
    }

    fn scale(&self, parameters: &Parameters) -> Result<Scale, CipError> {
        match cip::integer(parameters, "sensor_type") {
            Some(incremental @ 4..=7) => Err(CipError::SensorType(incremental)),
            None | Some(1..=3) if is_in_counts(parameters) => rotary_scale(parameters),
            _ => scale_by_format(parameters, Scale::FULL_RANGE),
        }
    }

    fn layout(&self, parameters: &Parameters, connection: u16) -> Result<Layout, CipError> {
        let [has_unsigned, has_signed] = ["position", "signed_position"].map(|name| parameters.contains_key(name));
        if !has_unsigned && !has_signed {
            return Err(CipError::NoPositionSensor);
        }
        let [size_attribute, path_attribute] = produced_attributes(connection);
        let size = cip::integer(parameters, size_attribute.name());
        let path = cip::text(parameters, path_attribute.name()).filter(|path| !path.is_empty());
        let has_profile = cip::integer(parameters, "device_type") == Some(ENCODER_PROFILE);
        let scale = self.scale(parameters)?;
        let mut signed = has_signed && (!has_unsigned || fits_signed(scale));
        let (shape, expected) = match path.map(|path| (path, produced(path))) {
            Some((_, Some([class, 1, attribute @ (0x03 | 0x0A)]))) if u16::from(class) == POSITION_SENSOR => {
                signed = attribute == 0x0A;
                (Shape::Position, 4)
            }
            _ if !has_profile => return Err(CipError::NotEncoderProfile),
            Some((_, Some([0x04, instance, 0x03]))) => {
                assembly(instance.into()).ok_or(CipError::VendorAssembly(instance))?
            }
            Some((path, _)) => return Err(CipError::UnknownProducedPath(path.into())),
            // The profile demands assembly 1, and has no other of this size.
            None if size == Some(4) => (Shape::Position, 4),
            None => return Err(CipError::NoProducedPath),
        };
        if let Some(size) = size.filter(|size| *size != expected) {
            return Err(CipError::ProducedSize { expected, actual: size });
        }
        Ok(Layout { shape, signed, velocity_unit: velocity_unit(parameters, scale) })
    }

    fn sniffed(&self, parameters: &Parameters) -> Result<(Scale, Layout), CipError> {
        let (shape, _) =
            (cip::integer(parameters, ASSEMBLY.name).and_then(assembly)).ok_or(CipError::AssemblyNotConfigured)?;
        if !is_in_counts(parameters) {
            let scale = scale_by_format(parameters, Scale::FULL_RANGE)?;
            return Ok((scale, Layout { shape, signed: true, velocity_unit: None }));
        }
        let Some(scaling) = cip::scaling(parameters) else {
            let scale = Scale::new(1, Scale::FULL_RANGE).map_err(CipError::Scale)?;
            return Ok((scale, Layout { shape, signed: true, velocity_unit: None }));
        };
        let scale = match scaling {
            true => cip::scaled(parameters)?,
            false => cip::physical(parameters).map_err(|_| CipError::HardwareNotConfigured)?,
        };
        Ok((scale, Layout { shape, signed: fits_signed(scale), velocity_unit: velocity_unit(parameters, scale) }))
    }

    fn factory_parameters(&self) -> Parameters {
        Parameters::new()
    }
}
