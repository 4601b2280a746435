//! The archive's files: any name, any rows, any damage, and footers that are changed but have the right checksum.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use encgate::fuzzing::archive::{self, GATEWAY, RUN, Rows, SERIES, Sample};
use encgate_core::model::{Alarm, Alarms, Event, EventKind, Observation, Quality, Severity, State, Timestamp};
use libfuzzer_sys::arbitrary::{Result, Unstructured};
use serde_json::{Value, json};

use crate::files::Folder;

const CHECKSUM: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
const START: i64 = 1_772_360_130_000_000;
const ALL_TIMES: std::ops::Range<i64> = i64::MIN..i64::MAX;
/// The length of the metadata, and `PAR1`.
const TAIL_BYTES: usize = 8;

struct Example {
    rows: Rows,
    path: PathBuf,
    bytes: Vec<u8>,
}

/// A file of samples and one of events, each with two row groups.
static EXAMPLES: LazyLock<[Example; 2]> = LazyLock::new(|| {
    let bytes: Vec<u8> = (0..2000_u32).map(|index| (index.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
    [samples, events].map(|rows| {
        let rows = rows(&mut Unstructured::new(&bytes), 6).unwrap();
        let folder = Folder::new();
        let path = archive::write(folder.path(), &rows, 3).unwrap();
        Example { rows, bytes: fs::read(folder.path().join(&path)).unwrap(), path }
    })
});

pub fn check(input: &[u8]) {
    let mut input = Unstructured::new(input);
    let checks = [check_name, check_rows, check_damage, check_footer, check_metadata];
    let _ = input.choose(&checks).and_then(|check| check(&mut input));
}

/// A name gives a path in a day's folder, whose name gives the same path.
fn check_name(input: &mut Unstructured<'_>) -> Result<()> {
    let mut parts = [GATEWAY, "-", "2026", "0301T101530000456Z", "-", "44", "-", "2", "-", "0000000a", ".parquet"];
    for _ in 0..input.int_in_range(1..=2)? {
        let index = input.choose_index(parts.len())?;
        parts[index] = input.arbitrary()?;
    }
    if let Some(path) = archive::path_of(&parts.concat()) {
        assert!(path.starts_with("samples") && path.components().count() == 3, "{path:?}");
        let again = archive::path_of(path.file_name().unwrap().to_str().unwrap());
        assert!(again.is_none_or(|again| again == path), "{path:?}");
    }
    Ok(())
}

fn number(input: &mut Unstructured<'_>) -> Result<Option<f64>> {
    Ok(input.arbitrary::<Option<f64>>()?.filter(|number| !number.is_nan()))
}

fn text(input: &mut Unstructured<'_>) -> Result<String> {
    let length = input.int_in_range(0..=8_usize)?.min(input.len());
    Ok(String::from_utf8_lossy(input.bytes(length)?).into())
}

fn samples(input: &mut Unstructured<'_>, count: usize) -> Result<Rows> {
    let mut samples = Vec::new();
    let mut ts = START;
    for _ in 0..count {
        ts += input.int_in_range(1..=4_i64)?;
        let zone = text(input)?;
        let stored = *input.choose(&[None, Some(""), Some(State::MOVING), Some(State::STOPPED), Some(&zone)])?;
        let (state, zone) = stored.map(State::from_stored).unzip();
        let value = Observation {
            position: number(input)?,
            velocity: number(input)?,
            counts: input.arbitrary()?,
            quality: *input.choose(&[Quality::Good, Quality::Uncertain, Quality::Bad])?,
            alarms: Alarms::from_word(input.arbitrary()?, &[(0, Alarm::PositionError), (1, Alarm::Offline)]),
            state,
            moved: number(input)?,
        };
        samples.push(Sample {
            series: *input.choose(&SERIES)?,
            ts,
            seq: input.arbitrary()?,
            value,
            zone: zone.flatten(),
        });
    }
    Ok(Rows::Samples(samples))
}

fn events(input: &mut Unstructured<'_>, count: usize) -> Result<Rows> {
    let mut events = Vec::new();
    let mut ts = START;
    for _ in 0..count {
        ts += input.int_in_range(1..=4_i64)?;
        events.push(Event {
            gateway: GATEWAY.into(),
            run: RUN,
            id: input.arbitrary()?,
            ts: Timestamp(ts),
            encoder: if input.arbitrary()? { Some(text(input)?) } else { None },
            kind: *input.choose(&[EventKind::AlarmRaised, EventKind::Command, EventKind::Notice])?,
            code: text(input)?,
            severity: *input.choose(&[Severity::Info, Severity::Warning, Severity::Error])?,
            message: text(input)?,
            data: Value::from_iter([(text(input)?, number(input)?)]),
        });
    }
    Ok(Rows::Events(events))
}

/// A read gives exactly the rows of its times.
fn check_rows(input: &mut Unstructured<'_>) -> Result<()> {
    let count = input.int_in_range(1..=12)?;
    let rows_per_group = input.int_in_range(4..=12)?;
    let times = START + input.int_in_range(0..=40_i64)?..START + 50 - input.int_in_range(0..=40_i64)?;
    let is_backwards = input.arbitrary()?;
    let mut rows = input.choose(&[samples, events])?(input, count)?;
    let folder = Folder::new();
    archive::write(folder.path(), &rows, rows_per_group).unwrap();
    match &mut rows {
        Rows::Samples(samples) => samples.retain(|sample| times.contains(&sample.ts)),
        Rows::Events(events) => events.retain(|event| times.contains(&event.ts.0)),
    }
    assert_eq!(archive::read(folder.path(), times, is_backwards).unwrap(), rows);
    Ok(())
}

fn read(path: &Path, bytes: &[u8]) -> Option<Rows> {
    let folder = Folder::new();
    folder.write(path, bytes);
    archive::read(folder.path(), ALL_TIMES, false).ok()
}

fn change_bytes(bytes: &mut [u8], input: &mut Unstructured<'_>) -> Result<()> {
    for _ in 0..input.int_in_range(1..=4)? {
        let index = input.choose_index(bytes.len())?;
        bytes[index] ^= input.arbitrary::<u8>()?;
    }
    Ok(())
}

/// Damage never gives other rows.
fn check_damage(input: &mut Unstructured<'_>) -> Result<()> {
    let example = input.choose(&*EXAMPLES)?;
    let mut bytes = example.bytes.clone();
    change_bytes(&mut bytes, input)?;
    if input.arbitrary()? {
        bytes.truncate(input.choose_index(bytes.len())?);
    }
    match read(&example.path, &bytes) {
        Some(rows) => assert_eq!(rows, example.rows),
        None => assert!(bytes != example.bytes),
    }
    Ok(())
}

impl Example {
    /// The row groups, and the Parquet metadata.
    fn parts(&self) -> (&[u8], &[u8]) {
        let (rest, tail) = self.bytes.split_at(self.bytes.len() - TAIL_BYTES);
        rest.split_at(rest.len() - u32::from_le_bytes(*tail.first_chunk().unwrap()) as usize)
    }

    /// Reads it with other metadata, under the name that has their checksum.
    fn read_with(&self, metadata: &[u8]) -> Option<Rows> {
        let end = [metadata, &(metadata.len() as u32).to_le_bytes(), b"PAR1"].concat();
        let (stem, _) = self.path.to_str().unwrap().rsplit_once('-').unwrap();
        let path = format!("{stem}-{:08x}.parquet", CHECKSUM.checksum(&end));
        read(path.as_ref(), &[self.parts().0, &end].concat())
    }
}

fn numbers_in<'a>(value: &'a mut Value, numbers: &mut Vec<&'a mut Value>) {
    match value {
        Value::Array(values) => values.iter_mut().for_each(|value| numbers_in(value, numbers)),
        Value::Object(fields) => fields.values_mut().for_each(|value| numbers_in(value, numbers)),
        Value::Number(_) => numbers.push(value),
        _ => {}
    }
}

/// The footer's numbers may be any. That must not panic.
fn check_footer(input: &mut Unstructured<'_>) -> Result<()> {
    let example = input.choose(&*EXAMPLES)?;
    let (_, metadata) = example.parts();
    let start = metadata.windows(10).position(|bytes| bytes == b"{\"segment\"").unwrap();
    let mut values = serde_json::Deserializer::from_slice(&metadata[start..]).into_iter::<Value>();
    let mut footer = values.next().unwrap().unwrap();
    let original = footer.clone();
    let mut numbers = Vec::new();
    numbers_in(&mut footer, &mut numbers);
    for _ in 0..input.int_in_range(0..=3)? {
        let index = input.choose_index(numbers.len())?;
        let near = numbers[index].as_i64().unwrap_or(0).wrapping_add(input.arbitrary::<i8>()?.into());
        let choices = [json!(near), json!(0), json!(1_u64 << 40), json!(i64::MIN), json!(i64::MAX), json!(u64::MAX)];
        *numbers[index] = input.choose(&choices)?.clone();
    }
    let json = footer.to_string();
    // Thrift writes a text's length before it, seven bits to a byte. This one takes two.
    let length = [json.len() as u8 | 0x80, (json.len() >> 7) as u8];
    let after = &metadata[start + values.byte_offset()..];
    let rows = example.read_with(&[&metadata[..start - 2], &length, json.as_bytes(), after].concat());
    assert!(footer != original || rows.as_ref() == Some(&example.rows));
    Ok(())
}

/// The same for the bytes of the Parquet metadata.
fn check_metadata(input: &mut Unstructured<'_>) -> Result<()> {
    let example = input.choose(&*EXAMPLES)?;
    let mut metadata = example.parts().1.to_vec();
    change_bytes(&mut metadata, input)?;
    example.read_with(&metadata);
    Ok(())
}
