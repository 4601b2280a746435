use std::path::Path;

use encgate_core::devices::{Model, Value};

use super::*;
use crate::config::{Config, Secrets};

const U16: &str = "table = 'input', address = 0, type = 'u16'";
const F32: &str = "table = 'input', address = 0, type = 'f32'";
const LINEAR: &str = "unit = 'mm'\nresolution = 0.1\nword_order = 'high-first'";
const ROTARY: &str = "counts_per_rev = 4096\ntotal_range = 4096\nword_order = 'high-first'";

fn read(keys: &str) -> Result<Profile, String> {
    let encoder = "[[encoder]]\nname = 'a'\nmodel = 'acme'\naddress = '127.0.0.1'";
    let text = format!("[gateway]\nid = 'g'\n{encoder}\n[[profile]]\nname = 'acme'\n{keys}\n");
    let config = Config::read(Path::new("e.toml"), &text, [], Secrets::Read).map_err(|error| error.to_string())?;
    let Model::Profile(profile) = &config.encoders[0].model else { panic!() };
    Ok(Profile::clone(profile))
}

#[test]
fn resolution_gives_the_scale_and_the_type_gives_the_range() {
    for (value_type, range) in [("u16", 1 << 16), ("i32", 1 << 32), ("u64", 1 << 48), ("Float", 1 << 48)] {
        let position = format!("position = {{ table = 'input', address = 0, type = '{value_type}' }}");
        assert_eq!(read(&format!("{LINEAR}\n{position}")).unwrap().scale, Scale::new(1, range).unwrap());
    }
    let angle = read(&format!("unit = 'deg'\nresolution = 0.01\ntotal_range = 36000\nposition = {{ {U16} }}")).unwrap();
    assert_eq!((angle.scale.counts_per_rev(), angle.geometry), (36_000, Geometry::Rotary));
}

#[test]
fn invalid_values_are_read_as_manuals_give_them() {
    let is_invalid = |value_type: &str, listed: &str, value: Value| {
        let position = format!("table = 'input', address = 0, type = '{value_type}', invalid = [{listed}]");
        let profile = read(&format!("{LINEAR}\nposition = {{ {position} }}")).unwrap();
        profile.invalid.iter().any(|invalid| invalid.value == value)
    };
    assert!(is_invalid("u32", "0, 0xFFFFFFFF", Value::Integer(4_294_967_295)));
    assert!(is_invalid("i16", "0x8000", Value::Integer(-32_768)));
    assert!(is_invalid("u64", "'0xFFFFFFFFFFFFFFFF'", Value::Integer(u64::MAX.into())));
    assert!(is_invalid("f32", "-999.9", Value::F32(-999.9)));
    assert!(is_invalid("f32", "-1", Value::F32(-1.0)));
    assert!(is_invalid("f32", "0xBF800000", Value::F32(-1.0)));
    assert!(!is_invalid("u16", "0xFFFF", Value::Integer(0)));
}

#[test]
fn a_profile_that_cannot_give_a_true_position_is_refused_with_its_key() {
    let position = format!("position = {{ {U16} }}");
    let expect = format!("{{ {U16}, value = 1 }},");
    let cases = [
        (format!("{ROTARY}\nposition = {{ {F32} }}"), "profile.resolution: missing"),
        (format!("{LINEAR}\ncounts_per_rev = 10\n{position}"), "resolution takes its place"),
        (format!("resolution = 1\n{position}"), "profile.unit: missing"),
        (format!("unit = 'mm'\nresolution = 0\n{position}"), "profile.resolution: must be above 0"),
        (format!("unit = 'deg'\nresolution = 0.7\n{position}"), "a whole number of counts"),
        (format!("unit = 'deg'\nresolution = 0.1\n{position}"), "profile.total_range: missing"),
        (format!("{LINEAR}\ntotal_range = 65537\n{position}"), "does not fit in the position's type"),
        (format!("{LINEAR}\nposition = {{ {U16}, invalid = [0x10000] }}"), "65536 does not fit the type u16"),
        (format!("{LINEAR}\nposition = {{ {U16}, invalid = ['FFFFh'] }}"), "is not a number such as"),
        (format!("{LINEAR}\n{position}\nvelocity = {{ {U16}, format = 'rpm' }}"), "has no revolutions"),
        (format!("{ROTARY}\n{position}\nvelocity = {{ {F32} }}"), "unit/s needs resolution"),
        (format!("{ROTARY}\n{position}\nalarms = {{ {F32} }}"), "profile.alarms.type: must be an integer"),
        (format!("{ROTARY}\n{position}\nserial = {{ {F32} }}"), "profile.serial.type: must be an integer"),
        (format!("{ROTARY}\n{position}\nexpect = [{{ {U16} }}]"), "value: missing"),
        (format!("{ROTARY}\n{position}\nexpect = [{}]", expect.repeat(17)), "at most 16"),
    ];
    for (keys, expected) in cases {
        let error = read(&keys).unwrap_err();
        assert!(error.contains(expected), "{error}\nexpected {expected}");
    }
}

#[test]
fn a_profile_whose_marker_has_the_bits_of_nan_is_the_same_when_read_again() {
    for value_type in ["f32", "f64"] {
        let text = format!(
            "[[profile]]\nname = 'p'\nunit = 'm'\nresolution = 0.001\nword_order = 'high-first'\n\
             position = {{ table = 'input', address = 0, type = '{value_type}', invalid = [-1] }}\n\
             [[encoder]]\nname = 'e'\nmodel = 'p'\naddress = '192.0.2.1'"
        );
        assert_eq!(Config::example(&text), Config::example(&text));
    }
}
