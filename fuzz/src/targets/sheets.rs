//! Any text as a calibration table and as a device list, and any cells and numbers as a spreadsheet would save them.

use encgate::fuzzing::config::{self, Loaded};
use encgate_core::channel::Table;
use encgate_core::model::Unit;

use crate::files::Folder;

const UNITS: [Unit; 2] = [Unit::Millimetre, Unit::Centimetre];
const SEPARATORS: [u8; 4] = *b"\t;|,";
const CONFIGURATION: &str = r#"include = "imported*"
gateway.id = "g"
mqtt.url = "mqtt://192.0.2.9"
bus = [{ name = "dnet", url = "socketcan://can0", bitrate = 500000, role = "master", mac_id = 0 }]
"#;

pub fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input).replace('\r', "\n");
    check_cells(&text, SEPARATORS[input.len() % SEPARATORS.len()]);
    check_numbers(input);
    // An import is slow, and gets nowhere without this column.
    if text.to_ascii_lowercase().contains("name") {
        check_import(input);
    } else {
        check_table(&text);
    }
}

/// Cells in quotes come back as they were, in the rows that they were in.
fn check_cells(text: &str, separator: u8) {
    let rows = text.split('.').map(|row| row.split(',').collect::<Vec<_>>());
    let mut saved = String::new();
    let mut expected = Vec::new();
    for (number, cells) in (1..).zip(rows) {
        let quoted: Vec<String> = cells.iter().map(|cell| format!("\"{}\"", cell.replace('"', "\"\""))).collect();
        saved += &quoted.join(&char::from(separator).to_string());
        saved.push('\n');
        let cells: Vec<String> = cells.iter().map(|cell| cell.trim().into()).collect();
        if cells.iter().any(|cell| !cell.is_empty()) {
            expected.push((number, cells));
        }
    }
    assert_eq!(config::rows(&saved, separator).unwrap(), expected);
}

/// A table in any locale gives its own numbers, or is refused as ambiguous.
fn check_numbers(input: &[u8]) {
    let [input @ .., locale, decimals] = input else { return };
    let locales = [(".", "", ","), (".", ",", "\t"), (",", ".", ";"), (",", "\u{202F}", ";"), (".", "'", "|")];
    let (decimal_mark, group_mark, separator) = locales[usize::from(*locale) % locales.len()];
    let decimals = usize::from(decimals % 5);
    let mut numbers: Vec<i32> =
        input.as_chunks::<4>().0.iter().take(4).map(|bytes| i32::from_le_bytes(*bytes) >> (bytes[0] % 32)).collect();
    numbers.sort_unstable();
    numbers.dedup();
    let mut text = String::new();
    let mut points = Vec::new();
    for number in numbers {
        let value = f64::from(number) / 10_f64.powi(decimals as i32);
        let plain = format!("{:.decimals$}", value.abs());
        let (whole, fraction) = plain.split_at(plain.find('.').unwrap_or(plain.len()));
        let groups: Vec<&str> = whole.as_bytes().rchunks(3).rev().map(|group| str::from_utf8(group).unwrap()).collect();
        let sign = if number < 0 { "-" } else { "" };
        let cell = format!("{sign}{}{}", groups.join(group_mark), fraction.replace('.', decimal_mark));
        text += &format!("{cell}{separator}{cell}\n");
        points.push([value; 2]);
    }
    let Ok(expected) = Table::new(points) else { return };
    match config::table(&text, UNITS) {
        Ok(table) => assert_eq!(table, expected, "{text}"),
        Err(error) => assert!(error.to_string().contains("may mark decimals or thousands"), "{text}{error}"),
    }
}

fn check_table(text: &str) {
    match config::table(text, UNITS) {
        Ok(table) => {
            assert!(table.point_count() <= text.lines().count());
            let inputs = table.inputs();
            assert!(inputs.low < inputs.high && table.covers(inputs.low) && table.covers(inputs.high));
            assert!([inputs.low, inputs.high, 0.0, -1e15, 1e15].iter().all(|&input| table.output(input).is_finite()));
        }
        Err(error) => {
            let message = error.to_string();
            assert!(message.len() < 1500 && !message.contains(char::is_control), "{message:?}");
        }
    }
}

/// What is printed loads with the configuration, and has an encoder for each of its tables.
fn check_import(list: &[u8]) {
    let folder = Folder::new();
    let configuration = folder.write("encgate.toml", CONFIGURATION);
    let Ok(toml) = config::import(&folder.write("list.csv", list), &configuration) else { return };
    folder.write("imported.toml", &toml);
    let channels = Loaded::read(&configuration).unwrap_or_else(|error| panic!("{error}\n{toml}")).channels();
    assert!((1..=toml.matches("[[encoder]]\n").count()).contains(&channels.len()));
}
