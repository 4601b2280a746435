use proptest::prelude::*;

use super::*;
use crate::config::Config;
use crate::testing::seeded;

fn alone(text: &str) -> Result<Imported, String> {
    convert(Path::new("list.csv"), text, &Surroundings::built_in()).map_err(|error| error.to_string())
}

#[test]
fn cells_take_the_types_of_their_keys() {
    let list = "Hall 2\n\nName;Model;Address;Unit ID;Unit;Limits.Low;Writable;Interval;parameters.direction;Drawing;\n\
                007;lika-sfa-5000;192.0.2.1;3,0;CM;-1.234,5;WAHR;0,5 s;pull-out;E-17;\n\
                ;;;;;;;;;E-18;\n\
                b;lika-sfa-5000;192.0.2.2;;;0,125\n# c;lika-sfa-5000;192.0.2.3";
    let Imported { toml, warnings } = alone(list).unwrap();
    let expected = r#"[[encoder]]
name = "007"
model = "lika-sfa-5000"
address = "192.0.2.1"
unit_id = 3
unit = "cm"
limits.low = -1234.5
writable = true
interval = "0.5 s"
parameters.direction = "pull-out"

[[encoder]]
name = "b"
model = "lika-sfa-5000"
address = "192.0.2.2"
limits.low = 0.125
"#;
    assert_eq!(toml, expected);
    assert_eq!(warnings[1..], [5, 7].map(|row| format!("list.csv: row {row}: holds no encoder, and is skipped")));
    assert_eq!(warnings[..1], ["list.csv: row 3, column J \"Drawing\": is no encoder key, and is ignored"]);
    assert_eq!(Config::example(&toml).encoders[0].tracking.limits.low, Some(-1234.5));
}

#[test]
fn a_zone_takes_its_name_from_the_header() {
    let list = "name,model,address,Zones.Half-Open.Above,zones.half-open.below,cycle.low,cycle.high\na,lika-sfa-5000,h,2,3,1,9";
    let toml = alone(list).unwrap().toml;
    assert!(
        toml.ends_with("zones.half-open.above = 2\nzones.half-open.below = 3\ncycle.low = 1\ncycle.high = 9\n"),
        "{toml}"
    );
}

#[test]
fn a_mistake_names_its_row_and_column() {
    let cases = [
        ("b;lika-sfa-500;h2", "column B \"model\": unknown model \"lika-sfa-500\": did you mean"),
        ("b/c;lika-sfa-5000;h2", "column A \"name\": \"b/c\" holds '/'"),
        (";lika-sfa-5000;h2", "column A \"name\": is empty"),
        ("A;lika-sfa-5000;h2", "column A \"name\": row 2 has this name too"),
        ("b;lika-sfa-5000;h1", "column C \"address\": the encoder a is at h1:502 too"),
        ("b;lika-sfa-5000", "column C \"address\": missing"),
        ("b;lika-hm58", "column \"bus\": missing"),
        ("b;lika-sfa-5000;h2;tall", "column D \"limits.high\": \"tall\" is not a number"),
        ("b;lika-sfa-5000;h2;4.500", "column D \"limits.high\": the '.' in \"4.500\" may mark decimals or thousands"),
        ("b;lika-sfa-5000;h2;;maybe", "column E \"enabled\": \"maybe\" must be true or false"),
        ("b;lika-sfa-5000;h2;;;x", "column F: lies beyond the header"),
    ];
    for (row, expected) in cases {
        let error = alone(&format!("name;model;address;limits.high;enabled\na;lika-sfa-5000;h1\n\n{row}")).unwrap_err();
        assert!(error.starts_with(&format!("list.csv: row 4, {expected}")), "{error}");
    }
}

#[test]
fn a_header_that_would_lose_a_setting_is_refused() {
    let cases = [
        ("name,model,limits.hihg\na", "row 1, column C \"limits.hihg\": unknown key \"hihg\": did you mean \"high\"?"),
        ("name,model,limits\na", "row 1, column C \"limits\": is a table"),
        ("name,model,Model\na", "row 1, column C \"Model\": column B has this key too"),
        ("name,model\n", "has no encoder below its header"),
        ("name,model\n\"a,b\nc,d", "row 2: a cell begins with a quote"),
        ("a,lika-sfa-5000,h1", "has no header"),
    ];
    for (text, expected) in cases {
        let error = alone(text).unwrap_err();
        assert!(error.starts_with(&format!("list.csv: {expected}")), "{error}");
    }
    let long = format!("name,model\n{}", "a,b\n".repeat(MAX_ENCODERS + 1));
    assert!(alone(&long).unwrap_err().contains("limit of 5000 encoders"));
    assert_eq!([25, 26, 701, 702].map(column_letters), ["Z", "AA", "ZZ", "AAA"]);
}

#[test]
fn rows_are_checked_against_the_configurations_defaults_and_buses() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("encgate.toml");
    let csv = folder.path().join("list.csv");
    let bus = "bus = [{ name = 'dnet', url = 'socketcan://can0', bitrate = 500000, role = 'master', mac_id = 0 }]";
    std::fs::write(&config, format!("defaults.model = 'lika-hm58'\n{bus}")).unwrap();
    std::fs::write(&csv, "name,bus,node\na,dnet,1\nb,dnet,0\n").unwrap();
    let error = import(&csv, Some(&config)).unwrap_err().to_string();
    assert!(error.contains("row 3, column C \"node\": 0 is the gateway's own mac_id"), "{error}");
    assert!(import(&csv, None).unwrap().warnings[0].contains("not fully checked"));
}

#[test]
fn rows_that_would_not_load_together_are_refused() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("encgate.toml");
    let csv = folder.path().join("list.csv");
    let bus = "bus = [{ name = 'dnet', url = 'socketcan://can0', bitrate = 125000, role = 'master', mac_id = 0 }]";
    std::fs::write(&config, format!("defaults.model = 'lika-hm58'\nmqtt.url = 'mqtt://h'\n{bus}")).unwrap();
    let cases = [
        ("register", ["0", "16", "31"], "row 4, column D \"register\": 31 to 46 overlap 16 to 31 of b"),
        ("topic", ["p/a", "p/b", "p/a"], "row 4, column D \"topic\": \"p/a\" collides with the topics of a"),
        ("interval", ["2ms"; 3], "list.csv: the encoders on dnet need"),
    ];
    for (key, [a, b, c], expected) in cases {
        std::fs::write(&csv, format!("name,bus,node,{key}\na,dnet,1,{a}\nb,dnet,2,{b}\nc,dnet,3,{c}\n")).unwrap();
        let error = import(&csv, Some(&config)).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn any_description_stays_text(description in "[a-z=\"'][ -~\n\täß]{0,30}[a-z\\\\\"']") {
        let cell = description.replace('"', "\"\"");
        let imported = alone(&format!("name,model,address,description\na,lika-sfa-5000,h,\"{cell}\"")).unwrap();
        prop_assert_eq!(&Config::example(&imported.toml).encoders[0].description, &description);
    }
}
