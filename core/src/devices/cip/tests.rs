use super::*;
use crate::devices::cip_encoder::CIP_ENCODER;
use crate::devices::hx58::{HM58, HS58};
use crate::devices::{Change, Device, Operation};
use crate::model::{CountSize, ParameterValue, Parameters, Scale, Speed};

fn parameters(toml: &str) -> Parameters {
    toml::from_str(&toml.replace(", ", "\n")).unwrap()
}

fn with(base: &str, changes: &str) -> Parameters {
    let mut all = parameters(base);
    all.extend(parameters(changes));
    all
}

const LIKA: &str = "vendor_id = 665, hardware_counts_per_rev = 65536, hardware_turns = 16384, scaling = false, \
    counts_per_rev = 65536, total_range = 1073741824, preset = 0, direction = 'cw', velocity_format = 'rpm', cos_delta = 5";
const STANDARD: &str = "device_type = 34, position = 7, signed_position = 7, hardware_counts_per_rev = 8192, \
    hardware_turns = 4096, velocity_format = 'steps/ms'";

/// The attribute and value of each Set.
fn writes(now: &str, wanted: &str) -> Result<Vec<Vec<u8>>, String> {
    let data = |operation| if let Operation::Cip { data, .. } = operation { data } else { panic!() };
    let plan = HM58.plan(&Change::Set(&parameters(wanted)), &with(LIKA, now));
    Ok(plan.map_err(|error| error.to_string())?.operations.into_iter().map(data).collect())
}

#[test]
fn every_attribute_of_the_manual_has_one_name() {
    // 7 of the identity, 5 of the DeviceNet object, 15 for each of 3 connections, 20 of the sensor and 3 of the handler.
    assert_eq!(HM58.parameters().len(), 7 + 5 + 3 * 15 + 20 + 3);
    for model in [&HS58 as &dyn Device, &CIP_ENCODER] {
        let names: std::collections::BTreeSet<_> = model.parameters().iter().map(|parameter| parameter.name).collect();
        assert_eq!(names.len(), model.parameters().len());
    }
}

#[test]
fn with_scaling_off_the_hardwares_scale_applies_whatever_the_scaled_one_holds() {
    let scaled = "counts_per_rev = 2048, total_range = 2097152";
    assert_eq!(HM58.scale(&with(LIKA, scaled)).unwrap(), Scale::new(65536, 1 << 30).unwrap());
    assert_eq!(
        HM58.scale(&with(LIKA, &format!("scaling = true, {scaled}"))).unwrap(),
        Scale::new(2048, 2_097_152).unwrap()
    );
}

#[test]
fn the_manuals_example_scale_is_written_before_scaling_is_turned_on() {
    let expected = [vec![0x10, 0, 0x08, 0, 0], vec![0x11, 0, 0, 0x20, 0], vec![0x0E, 1]];
    assert_eq!(writes("", "scaling = true, counts_per_rev = 2048, total_range = 2097152").unwrap(), expected);
}

#[test]
fn a_preset_is_zeroed_first_only_if_the_range_in_force_would_exclude_it() {
    assert_eq!(
        writes("scaling = true, preset = 70000", "total_range = 65536").unwrap(),
        [[0x13, 0, 0, 0, 0], [0x11, 0, 0, 1, 0]]
    );
    assert_eq!(writes("preset = 70000", "total_range = 65536").unwrap(), [[0x11, 0, 0, 1, 0]]);
}

#[test]
fn a_scale_beyond_the_hardware_is_refused() {
    assert_eq!(
        writes("", "counts_per_rev = 65537").unwrap_err(),
        "counts_per_rev must be from 1 to 65536 on this encoder, not 65537"
    );
    assert!(writes("", "total_range = 1073741825").is_err());
    assert!(HM58.plan(&Change::Preset(1 << 30), &parameters(LIKA)).is_err());
}

#[test]
fn the_same_alarm_bit_means_what_its_model_says() {
    let names =
        |model, toml| alarms(model, &parameters(toml)).iter().map(|alarm| alarm.to_string()).collect::<Vec<_>>();
    assert_eq!(
        names(&HM58, "alarms = 0x7001, status = 0x0361"),
        ["flash_error", "invalid_parameters", "bus_off", "device_bit_0"]
    );
    assert_eq!(names(&CIP_ENCODER, "alarms = 0x1003"), ["position_error", "diagnostic_error", "device_bit_12"]);
    assert_eq!(names(&HM58, "status = 0x0400"), ["device_fault"]);
    assert_eq!(names(&HM58, "status = 0x0800"), ["device_fault"]);
}

#[test]
fn likas_data_has_four_or_eight_bytes_and_a_signed_velocity() {
    let layout = HM58.layout(&parameters(LIKA), 2).unwrap();
    let decoded = |data: &[u8]| layout.decode(data).map(|io| (io.counts, io.velocity));
    assert_eq!(decoded(&[0xF0, 0x2F, 0, 0]), Some((12272, None)));
    assert_eq!(decoded(&[0xF0, 0x2F, 0, 0, 0xF6, 0xFF, 0xFF, 0xFF]), Some((12272, Some(Speed::Rpm(-10.0)))));
    assert_eq!((decoded(&[]), decoded(&[0; 5])), (None, None));
    assert!(HM58.layout(&with(LIKA, "vendor_id = 1"), 2).unwrap_err().to_string().contains("cip-encoder"));
}

#[test]
fn a_velocity_format_is_read_in_either_length() {
    let attribute = attribute_at(&HM58, Path { class: 0x23, instance: 1, attribute: 0x19 }).unwrap();
    for (bytes, word) in
        [(&[1][..], "rpm"), (&[0x0F, 0x1F], "rpm"), (&[0x05, 0x1F], "steps/ms"), (&[0x10, 0x1F], "code 1F10h")]
    {
        assert_eq!(attribute.decode(bytes), Some(ParameterValue::Text(word.into())));
    }
}

#[test]
fn a_standard_encoders_layout_is_taken_from_its_produced_path_and_never_from_its_size() {
    let layout = |path: &str, size: u8, more: &str| {
        let told = format!("poll_connection_produced_path = '{path}', poll_connection_produced_size = {size}, {more}");
        CIP_ENCODER.layout(&with(STANDARD, &told), 2)
    };
    let io = layout("20 04 24 03 30 03", 8, "").unwrap().decode(&[0xFF, 0xFF, 0xFF, 0xFF, 2, 0, 0, 0]).unwrap();
    assert_eq!((io.counts, io.velocity), (-1, Some(Speed::CountsPerSecond(2000.0))));
    assert!(layout("20 04 24 02 30 03", 5, "").unwrap().decode(&[0, 0, 0, 0, 1]).unwrap().alarm_flag);
    assert!(!layout("20 23 24 01 30 03", 4, "device_type = 0").unwrap().signed);
    assert_eq!(layout("", 4, "").unwrap().shape, Shape::Position);
    for (path, size, more, reason) in [
        ("20 04 24 64 30 03", 8, "", "assembly 100"),
        ("20 04 24 01 30 03", 8, "", "8 bytes where the standard has 4"),
        ("20 04 24 01 30 03", 4, "device_type = 0", "not of the encoder profile"),
        ("20 64 24 01 30 01", 4, "", "path 20 64"),
        ("", 8, "", "does not say"),
        ("", 4, "sensor_type = 4", "an incremental encoder"),
    ] {
        assert!(layout(path, size, more).unwrap_err().to_string().contains(reason), "{reason}");
    }
}

const BARE: &str = "device_type = 34, signed_position = 7, poll_connection_produced_size = 4";

#[test]
fn a_position_format_gives_the_length_of_a_count_where_its_code_is_known() {
    let unknown = |format| CountSize::Unknown { format, increment: 1 };
    for (told, expected) in [
        ("sensor_type = 8, position_format = 0x2203", CountSize::Nanometres(1_000_000)),
        (
            "sensor_type = 10, position_format = 0x2204, position_increment = 5, counts_per_rev = 5000",
            CountSize::Nanometres(5000),
        ),
        (
            "sensor_type = 2, position_format = 0x2202, counts_per_rev = 8, total_range = 64",
            CountSize::Nanometres(10_000_000),
        ),
        ("sensor_type = 8, position_format = 0x0803, vendor_id = 524", CountSize::Nanometres(254_000)),
        ("sensor_type = 8, position_format = 0x0803, vendor_id = 1", unknown(0x0803)),
        ("sensor_type = 1, position_format = 0x1703, counts_per_rev = 8, total_range = 8", unknown(0x1703)),
        ("sensor_type = 8, counts_per_rev = 8, total_range = 64", unknown(0x1001)),
    ] {
        let told = with(BARE, told);
        assert_eq!(CIP_ENCODER.scale(&told), Ok(Scale::without_revolutions(expected, 1 << 32).unwrap()), "{told:?}");
        assert_eq!(CIP_ENCODER.layout(&told, 2).unwrap().decode(&[0xFF; 4]).unwrap().counts, -1);
    }
}

#[test]
fn a_rotary_encoder_with_part_of_its_scale_still_has_counts() {
    let counts = |range| Scale::without_revolutions(CountSize::Unknown { format: 0x1001, increment: 1 }, range);
    for (told, expected) in [
        ("", counts(1 << 32)),
        ("scaling = false, counts_per_rev = 4096, total_range = 8192", counts(1 << 32)),
        ("scaling = true, total_range = 8192", counts(8192)),
        ("sensor_type = 2, counts_per_rev = 4096", counts(1 << 32)),
        ("counts_per_rev = 0, total_range = 0", counts(1 << 32)),
        ("sensor_type = 1, counts_per_rev = 4096, position_format = 0x1001", Scale::new(4096, 4096)),
    ] {
        assert_eq!(CIP_ENCODER.scale(&with(BARE, told)), Ok(expected.unwrap()), "{told}");
    }
}

#[test]
fn a_velocity_is_taken_only_at_a_resolution_of_one_and_in_plain_counts() {
    let units = |more: &str| {
        let told = with(STANDARD, &format!("poll_connection_produced_size = 4, assembly = 3, scaling = false, {more}"));
        [CIP_ENCODER.layout(&told, 2).unwrap().velocity_unit, CIP_ENCODER.sniffed(&told).unwrap().1.velocity_unit]
    };
    assert_eq!(units("velocity_resolution = 1"), [Some(Speed::CountsPerSecond(1000.0)); 2]);
    assert_eq!(["velocity_resolution = 10", "position_format = 0x2203"].map(units), [[None; 2]; 2]);
}

#[test]
fn a_linear_sensor_is_preset_below_zero_with_a_signed_value() {
    let now = with(BARE, "sensor_type = 8, position_format = 0x2203, preset = 0");
    let operations = CIP_ENCODER.plan(&Change::Preset((1 << 32) - 2), &now).unwrap().operations;
    assert!(matches!(&operations[..], [Operation::Cip { data, .. }] if data == &[0x13, 0xFE, 0xFF, 0xFF, 0xFF]));
}
