use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::testing::seeded;

const HEAD: &str = "[gateway]\nid = \"line1\"\n";
const WIRE: &str = "[[encoder]]\nname = \"a\"\nmodel = \"lika-sfa-5000\"\naddress = \"127.0.0.1\"\n";
const BUS: &str =
    "[[bus]]\nname = \"dnet\"\nurl = \"socketcan://can0\"\nbitrate = 500000\nrole = \"master\"\nmac_id = 0\n";
const SHAFT: &str = "[[encoder]]\nname = \"b\"\nmodel = \"lika-hm58\"\nbus = \"dnet\"\nnode = 1\n";
const LINE: &str = "[[bus]]\nname = \"rs485\"\nurl = \"rtu:///dev/serial0\"\nbitrate = 9600\nrole = \"master\"\n";
const PROFILE: &str = "[[profile]]\nname = \"acme\"\ncounts_per_rev = 4096\ntotal_range = 4096\n";

fn read_with_environment(text: &str, environment: &[(&str, &str)]) -> Result<Config, String> {
    let environment = environment.iter().map(|&(name, value)| (name.into(), value.into()));
    Config::read(Path::new("/plant/e.toml"), text, environment, Secrets::Read).map_err(|error| error.to_string())
}

fn read(parts: &[&str]) -> Result<Config, String> {
    read_with_environment(&[HEAD, &parts.concat()].concat(), &[])
}

fn load(bytes: &[u8]) -> Result<Config, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let text = source::read_toml_text(file.path()).map_err(|error| error.to_string())?;
    read_with_environment(&text, &[])
}

#[test]
fn the_defaults_are_as_documented() {
    let config = read(&["[mqtt]\n[opcua]\n", WIRE]).unwrap();
    let encoder = &config.encoders[0];
    let mqtt = config.mqtt.unwrap();
    assert_eq!(config.gateway.data_dir, Path::new("/plant/data"));
    assert_eq!(
        [config.http.listen, config.opcua.unwrap().listen].map(|a| a.to_string()),
        ["127.0.0.1:8080", "127.0.0.1:4840"]
    );
    assert_eq!(
        (mqtt.connection.urls[0].to_string().as_str(), mqtt.prefix.as_str(), mqtt.qos),
        ("mqtt://127.0.0.1:1883", "encgate", 1)
    );
    assert_eq!((config.history.max_size, config.history.keep.as_secs()), (2 << 30, 400 * 86_400));
    assert_eq!((encoder.attachment.location().as_str(), encoder.writable), ("127.0.0.1:502", false));
    assert_eq!(
        (encoder.interval, encoder.tracking.hold()),
        (Duration::from_millis(100), Duration::from_millis(11_100))
    );
    let under_etc = Config::read(Path::new("/etc/encgate/encgate.toml"), HEAD, [], Secrets::Read).unwrap();
    assert_eq!(under_etc.gateway.data_dir, Path::new("/var/lib/encgate"));
}

#[test]
fn a_file_as_people_save_it_reads_like_a_clean_one() {
    let clean = format!("{HEAD}{WIRE}description = \"Tür\"\ninterval = \"100ms\"\n");
    let crlf = clean.replace('\n', "\r\n");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let typed = clean
        .replace("lika-sfa", " Lika-SFA")
        .replace("100ms", "100 ms")
        .replace("interval", "Interval")
        .replace("[gateway]", "[Gateway]");
    let variants = [
        format!("\u{FEFF}{crlf}").into_bytes(),
        utf16(&format!("\u{FEFF}{crlf}"), u16::to_le_bytes),
        utf16(&format!("\u{FEFF}{crlf}"), u16::to_be_bytes),
        typed.into_bytes(),
        clean.replace(" = ", "\u{A0}=\u{A0}").into_bytes(),
    ];
    for variant in variants {
        assert_eq!(load(&variant).unwrap(), load(clean.as_bytes()).unwrap());
    }
    assert!(load(&utf16(&crlf, u16::to_le_bytes)).unwrap_err().ends_with("save the file as UTF-8"));
}

#[test]
fn a_file_that_is_no_text_or_too_large_is_named_as_such() {
    assert!(load(&[0; 4096]).unwrap_err().contains("holds only zeros"));
    assert!(load(b"[gateway]\nid = 'T\xFCr'").unwrap_err().contains(":2: is not UTF-8"));
    assert!(load(&vec![b'#'; (4 << 20) + 1]).unwrap_err().contains("limit of 4 MiB"));
    assert!(
        read(&[&"[[encoder]]\n".repeat(5001)])
            .unwrap_err()
            .contains(":5003: encoder: there are 5001, and the limit is 5000")
    );
    assert!(read(&["x = ", &"[".repeat(100_000)]).unwrap_err().starts_with("/plant/e.toml:3:"));
}

#[test]
fn each_error_names_its_line_key_and_remedy() {
    let renamed = WIRE.replace("\"a\"", "\"c\"");
    let listen = BUS.replace("master", "listen");
    #[rustfmt::skip]
    let cases: &[(&[&str], &str)] = &[
        (&[WIRE, "intervall = \"1s\""], "7: encoder.intervall: unknown key \"intervall\": did you mean \"interval\"?"),
        (&["```toml"], "3: key with no value, expected `=`: remove the ``` lines"),
        (&["[mqqt]"], "3: mqqt: unknown key \"mqqt\": did you mean \"mqtt\"?"),
        (&[&WIRE.replace("5000", "500")], "5: encoder.model: unknown model \"lika-sfa-500\": did you mean \"lika-sfa-5000\"?"),
        (&[WIRE, "interval = 100"], "7: encoder.interval: \"100\" is not a duration: give a number and a unit"),
        (&[WIRE, "interval = 100ms"], "7: interval: "),
        (&[WIRE, "interval = \"0s\""], "7: encoder.interval: must be from 1ms to 1d, not 0s"),
        (&["[defaults]\ninterval = \"0s\"\n", WIRE], "4: encoder.interval: must be from 1ms"),
        (&[WIRE, "unit_id = 2.6"], "7: encoder.unit_id: must be a whole number from 0 to 255, not \"2.6\""),
        (&[WIRE, "writable = 7"], "7: encoder.writable: must be true or false"),
        (&[WIRE, "deadband = nan"], "7: encoder.deadband: \"NaN\" is not a number"),
        (&[WIRE, "limits = { high = inf }"], "7: encoder.limits.high: \"inf\" is not a number"),
        (&[WIRE, "limits = { low = 5, high = 5 }"], "7: encoder.limits.high: must be above low"),
        (&[WIRE, "unit = \"deg\""], "7: encoder.unit: lika-sfa-5000 measures a length, and deg is an angle"),
        (&[WIRE, "node = 1"], "7: encoder.node: this model is on Modbus"),
        (&[WIRE, "[encoder.parameters]\npreset = 1"], "8: encoder.parameters.preset: preset is written only by the preset command"),
        (&[WIRE, WIRE], "8: encoder.name: there is already an encoder \"a\""),
        (&[WIRE, &renamed.replace("127.0.0.1", "localhost:502")], "10: encoder.address: the encoder a is at"),
        (&[&WIRE.replace("127.0.0.1", "192.168.001.010")], "6: encoder.address: \"192.168.001.010\" is not an IP address"),
        (&[&WIRE.replace("address = \"127.0.0.1\"\n", "")], "3: encoder.address: missing: add address = "),
        (&[&WIRE.replace("[[encoder]]", "[encoder]")], "3: encoder: each one begins with double brackets"),
        (&[&WIRE.replace("\"a\"", "\"a+b\"")], "4: encoder.name: \"a+b\" holds '+', which is a wildcard in MQTT topics"),
        (&[&WIRE.replace("\"a\"", "\"a#\"")], "4: encoder.name: \"a#\" holds '#', which is a wildcard in MQTT topics"),
        (&[&WIRE.replace("\"a\"", "\"a/b\"")], "4: encoder.name: \"a/b\" holds '/', which separates the levels"),
        (&["[mqtt]\nprefix = \"plant/#\""], "4: mqtt.prefix: holds '#'"),
        (&[BUS, SHAFT, &SHAFT.replace("\"b\"", "\"c\"")], "18: encoder.node: the encoder b is at dnet node 1 too"),
        (&[BUS, &SHAFT.replace("node = 1", "node = 0")], "13: encoder.node: 0 is the gateway's own mac_id on dnet"),
        (&[BUS, &SHAFT.replace("dnet", "dnt")], "12: encoder.bus: unknown [[bus]] \"dnt\": did you mean \"dnet\"?"),
        (&[BUS, SHAFT, "unit = \"mm\""], "14: encoder.unit: lika-hm58 is rotary: add travel_per_rev"),
        (&[BUS, SHAFT, "travel_per_rev = \"360/7\""], "9: encoder.wrap: missing: add wrap = "),
        (&[&BUS.replace("mac_id = 0\n", "")], "3: bus.mac_id: missing"),
        (&[&BUS.replace("500000", "500")], "6: bus.bitrate: DeviceNet runs at 125000, 250000 or 500000"),
        (&[&listen, SHAFT], "9: encoder.parameters: on a listen bus the gateway cannot ask for the scale"),
        (&["[http]\nlisten = \"0.0.0.0:8080\""], "4: http.listen: 0.0.0.0:8080 is open to the network"),
        (&["[opcua]\nlisten = \"127.0.0.1:8080\""], "4: opcua.listen: http.listen has port 8080 too"),
        (&["[mqtt]\nlisten = \"127.0.0.1:1883\"\nurl = \"mqtt://a\""], "5: mqtt.url: this is for an outside broker"),
        (&[PROFILE, "position = { table = \"input\", address = 0, type = \"u32\" }"], "3: profile.word_order: missing"),
        (&[PROFILE, "position = { table = \"input\", address = 300002, type = \"u16\" }"], "7: profile.position.address: 300002 looks like"),
    ];
    for (parts, expected) in cases {
        let error = read(parts).unwrap_err();
        assert!(error.starts_with(&format!("/plant/e.toml:{expected}")), "{error}\nexpected {expected}");
    }
    assert!(read_with_environment("", &[]).unwrap_err().starts_with("/plant/e.toml:1: gateway.id: missing"));
}

#[test]
fn a_password_file_is_read_without_what_an_editor_puts_around_it() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "\u{FEFF} two words \r\na note\r\n").unwrap();
    let config = read(&[&format!("[mqtt]\nusername = 'me'\npassword_file = {:?}", file.path())]).unwrap();
    assert_eq!(config.mqtt.unwrap().connection.password.unwrap().reveal(), "two words");
}

#[test]
fn no_message_shows_a_password() {
    let texts = [
        "password = s3cret77",
        "password = \"s3cret77",
        "password = 7700123",
        "url = \"mqtt://me:s3cret77@host\"",
        "pasword = 's3cret77'",
    ];
    for text in texts {
        let error = read(&["[mqtt]\nusername = 'me'\n", text]).unwrap_err();
        assert!(!error.contains("77"), "{error}");
    }
    assert!(!format!("{:?}", read(&["[mqtt]\nusername = 'me'\npassword = 's3cret77'"]).unwrap()).contains("s3cret"));
}

#[test]
fn defaults_reach_only_the_encoders_that_they_fit() {
    let defaults = "[defaults]\ninterval = \"50ms\"\nmode = \"cos\"\nunit_id = 3\nbus = \"dnet\"\n";
    let config = read(&[defaults, BUS, WIRE, SHAFT, "interval = \"20ms\""]).unwrap();
    let summary: Vec<_> =
        config.encoders.iter().map(|encoder| (encoder.attachment.location(), encoder.interval.as_millis())).collect();
    assert_eq!(summary, [("127.0.0.1:502 unit 3".into(), 50), ("dnet node 1".into(), 20)]);
    assert!(matches!(
        config.encoders[1].attachment,
        Attachment::DeviceNet { mode: encgate_core::devicenet::Mode::Cos, .. }
    ));
}

#[test]
fn names_may_be_in_any_script() {
    for name in ["Tür-1", "闸门_2", "द्वार"] {
        assert_eq!(read(&[&WIRE.replace("\"a\"", &format!("\"{name}\""))]).unwrap().encoders[0].name, name);
    }
}

#[test]
fn the_environment_overrides_a_key_and_is_named_in_its_errors() {
    let text = format!("[mqtt]\nusername = 'me'\n{WIRE}limits = {{ high = 1.5 }}\n");
    let environment = [
        ("ENCGATE__GATEWAY__ID", "line2"),
        ("ENCGATE__MQTT__PASSWORD", "007"),
        ("ENCGATE__MQTT__RETAIN", "true"),
        ("ENCGATE__MQTT__QOS", "0"),
        ("ENCGATE_CONFIG", "ignored"),
    ];
    let config = read_with_environment(&text, &environment).unwrap();
    let mqtt = config.mqtt.unwrap();
    assert_eq!((config.gateway.id.as_str(), mqtt.retain, mqtt.qos), ("line2", true, 0));
    assert_eq!(
        (mqtt.connection.password.unwrap().reveal(), config.encoders[0].tracking.limits.high),
        ("007", Some(1.5))
    );
    for (name, value, remedy) in
        [("ENCGATE__HTTP__LISTN", "x", "did you mean \"listen\""), ("ENCGATE__HISTORY__FLUSH", "0s", "must be from")]
    {
        let error = read_with_environment(HEAD, &[(name, value)]).unwrap_err();
        assert!(error.starts_with(&format!("the environment's {name}: ")) && error.contains(remedy), "{error}");
    }
}

#[test]
fn a_register_number_from_a_manual_gets_a_warning_with_its_wire_address() {
    let warnings = read(&[PROFILE, "position = { table = \"holding\", address = 40001, type = \"u16\" }\n", WIRE])
        .unwrap()
        .warnings;
    assert_eq!(warnings.len(), 1);
    assert!(warnings[0].ends_with("it probably means table = \"holding\", address = 0"), "{warnings:?}");
}

#[test]
fn intervals_that_cannot_fit_a_serial_line_are_warned_of() {
    // A poll is 8 + 7 bytes and two silences of 3.5: 22 characters of 11 bits, or 25.2 ms at 9600 bit/s.
    let warnings = |interval: &str| {
        let unit = |id| {
            format!(
                "[[encoder]]\nname = 'u{id}'\nmodel = 'acme'\nbus = 'rs485'\nunit_id = {id}\ninterval = '{interval}'\nmax_speed = 90\n"
            )
        };
        read(&[PROFILE, "position = { table = \"input\", address = 0, type = \"u16\" }\n", LINE, &unit(1), &unit(2)])
            .unwrap()
            .warnings
    };
    assert!(
        warnings("40ms")[0].contains("cannot fit 9600 bit/s: the polls need 126% of the line; use an interval of 80ms")
    );
    assert_eq!(warnings("80ms"), [""; 0]);
}

#[test]
fn max_speed_is_advised_once_for_a_listen_bus_and_for_a_serial_line() {
    let listen = BUS.replace("master", "listen");
    let server = LINE.replace("rtu:///dev/serial0", "rtu+tcp://127.0.0.1:4001");
    let shaft = [SHAFT, "unit = 'counts'\n"].concat();
    let wire = |id| {
        format!(
            "[[encoder]]\nname = 'w{id}'\nmodel = 'lika-sfa-5000'\nbus = 'rs485'\nunit_id = {id}\ninterval = '1s'\n"
        )
    };
    let wires = wire(1) + &wire(2);
    for (bus, encoders, advice) in [
        (listen.as_str(), &shaft, "damaged frames: give b a max_speed"),
        (LINE, &wires, "give w1 and 1 more on rs485 a max_speed"),
        (&server, &wires, "give w1 and 1 more on rs485 a max_speed"),
    ] {
        let warnings = read(&[bus, encoders]).unwrap().warnings;
        assert!(warnings.len() == 1 && warnings[0].contains(advice), "{warnings:?}");
        assert_eq!(read(&["[defaults]\nmax_speed = 90\n", bus, encoders]).unwrap().warnings, [""; 0]);
    }
    assert_eq!(read(&[BUS, SHAFT, WIRE]).unwrap().warnings, [""; 0]);
}

#[test]
fn an_adapter_is_named_only_on_slcan_and_a_listener_must_be_told_a_linear_sensors_format() {
    let adapter = "adapter = 'CANable'\n";
    assert!(read(&[&BUS.replace("socketcan://can0", "slcan:///dev/can"), adapter]).is_ok());
    for bus in [BUS, LINE] {
        assert!(read(&[bus, adapter]).unwrap_err().contains("it is for slcan"));
    }
    let laser =
        |keys: &str| read(&[&BUS.replace("master", "listen"), &SHAFT.replace("lika-hm58", "cip-encoder"), keys]);
    assert!(laser("unit = 'm'\nparameters = { assembly = 1, position_format = 0x2203 }").is_ok());
    for (keys, problem) in [
        ("unit = 'm'\nparameters = { assembly = 1 }", "with position_format"),
        ("parameters = { assembly = 1, position_format = 0x2203 }", "it measures a length, in counts of 1 mm"),
        ("unit = 'm'\nparameters = { assembly = 1, position_format = 0x800 }", "unknown (format 0800h"),
    ] {
        assert!(laser(keys).unwrap_err().contains(problem), "{problem}");
    }
}

#[test]
fn every_example_is_valid() {
    let mut folders = vec![Path::new(env!("CARGO_MANIFEST_DIR")).join("config")];
    let mut count = 0;
    while let Some(folder) = folders.pop() {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else {
                let text = source::read_text(&path).unwrap();
                assert_eq!(Config::read(&path, &text, [], Secrets::Read).unwrap().warnings, [""; 0]);
                count += 1;
            }
        }
    }
    assert!(count >= 3);
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn no_edit_of_a_valid_file_panics_or_fails_without_a_line(
        at in 0..400_usize, cut in 0..6_usize, inserted in "[-=\\[\\]{}\"'.,/:#\n0-9a-eé]{0,5}",
    ) {
        let mut text = [HEAD, BUS, WIRE, SHAFT, "travel_per_rev = \"360/7\"\nwrap = \"none\"\nmodulo = 360.5\n"].concat();
        let at = at % text.len();
        text.replace_range(at..(at + cut).min(text.len()), &inserted);
        if let Err(error) = read_with_environment(&text, &[]) {
            let line = error.strip_prefix("/plant/e.toml:").and_then(|rest| rest.split(':').next()?.parse::<usize>().ok());
            prop_assert!(line.is_some_and(|line| line <= text.lines().count() + 1), "{error}");
        }
    }
}

#[test]
fn only_an_unknown_bus_url_gets_the_list_of_urls() {
    let error = |url: &str| {
        read(&[&format!("[[bus]]\nname = 'b'\nurl = '{url}'\nbitrate = 125000\nrole = 'listen'")]).unwrap_err()
    };
    assert!(error("can0").ends_with("rtu+tcp://HOST:PORT"));
    assert!(error("slcan:///dev/ttyS1?speed=1").ends_with("?baud=921600"));
}
