//! Turns a device list in CSV into `[[encoder]]` tables, and checks them by the configuration's own rules.

mod columns;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use columns::{Column, EncoderKeys, HeadingError};
use encgate_core::devices::Model;
use encgate_core::model::keywords::{self, quoted};

use super::diagnostic::Segment;
use super::encoder_table::EncoderTable;
use super::error::Origin;
use super::source::{self, Source};
use super::values::{Name, Parsed};
use super::{Bus, ConfigError, ConfigFile, Context, Diagnostic, Key, MAX_ENCODERS, Secrets};
use super::{address_conflicts, bus_load, plant};
use crate::sheet::{self, DecimalMark, Numeral, Row};

const MAX_TITLE_ROWS: usize = 200;
const MAX_COLUMNS: usize = 1024;
/// The rows' topics are compared with each other only, so the gateway's own need not be known.
const ANY_TOPIC_ROOT: &str = "<prefix>/<gateway>";

#[derive(Debug)]
pub struct Imported {
    pub toml: String,
    pub warnings: Vec<String>,
}

/// What the configuration gives the rows: its defaults, models and buses.
struct Surroundings {
    defaults: EncoderTable,
    models: Vec<Model>,
    /// Unknown without a configuration.
    buses: Option<Vec<Arc<Bus>>>,
    has_mqtt: bool,
}

struct DeviceList<'a> {
    path: &'a Path,
    header: &'a Row,
    rows: Vec<Row>,
    /// Those that stand for a key, by their index.
    columns: Vec<(usize, Column)>,
    warnings: Vec<String>,
}

/// The encoders that `config` has already are left out of the checks, since the list may be meant to replace them.
pub fn import(csv: &Path, config: Option<&Path>) -> Result<Imported, ConfigError> {
    let text = source::read_text(csv)?;
    let surroundings = match config {
        Some(path) => Surroundings::read(path)?,
        None => Surroundings::built_in(),
    };
    convert(csv, &text, &surroundings)
}

fn convert(path: &Path, text: &str, surroundings: &Surroundings) -> Result<Imported, ConfigError> {
    let in_file = |message| ConfigError::Invalid { origin: Origin::File(path.into()), message };
    let keys = EncoderKeys::new();
    let is_header = |cells: &[String]| {
        cells.iter().any(|cell| keywords::matches(cell, "name"))
            && cells.iter().take(MAX_COLUMNS).filter(|cell| keys.column(cell).is_ok()).count() > 1
    };
    let find_header = |separator| {
        let mut rows = sheet::rows(text, separator);
        let header = rows.by_ref().take(MAX_TITLE_ROWS).flatten().find(|row| is_header(&row.cells))?;
        Some((separator, header, rows))
    };
    let (separator, header, rows) = (sheet::SEPARATORS.into_iter().find_map(find_header))
        .ok_or_else(|| in_file("has no header: a row must name encoder keys, as in name,model,address".into()))?;
    // A list that is laid out for printing repeats its header.
    let rows = rows.filter(|row| !row.as_ref().is_ok_and(|row| row.cells == header.cells)).take(MAX_ENCODERS + 1);
    let rows: Vec<Row> =
        rows.collect::<Result<_, _>>().map_err(|error| in_file(format!("row {}: {error}", error.row)))?;
    if rows.len() > MAX_ENCODERS || header.cells.len() > MAX_COLUMNS {
        return Err(in_file(format!("is larger than the limit of {MAX_ENCODERS} encoders and {MAX_COLUMNS} columns")));
    }
    let mut list = DeviceList { path, header: &header, rows, columns: Vec::new(), warnings: Vec::new() };
    list.read_header(&keys)?;
    list.skip_rows_without_encoder();
    if list.rows.is_empty() {
        return Err(in_file("has no encoder below its header".into()));
    }

    let mut numerals = Vec::new();
    for row in &list.rows {
        let numeric = list.columns.iter().filter(|(_, column)| column.takes_numbers());
        numerals.extend(numeric.filter_map(|&(index, _)| Some((row.number, Numeral::read(row.cell(index))?))));
    }
    let decimal_mark = DecimalMark::of(numerals.iter().map(|(row, numeral)| (*row, numeral)), separator);
    let tables: Vec<String> = list.rows.iter().map(|row| list.table(row, decimal_mark)).collect::<Result<_, _>>()?;
    list.check(&tables, surroundings)?;
    let tables: Vec<String> = tables.iter().map(|keys| format!("[[encoder]]\n{keys}")).collect();
    Ok(Imported { toml: tables.join("\n"), warnings: list.warnings })
}

/// `A` for 0, and `AA` for 26.
fn column_letters(index: usize) -> String {
    let before = if index < 26 { String::new() } else { column_letters(index / 26 - 1) };
    format!("{before}{}", char::from(b'A' + (index % 26) as u8))
}

impl Surroundings {
    fn built_in() -> Self {
        Self { defaults: EncoderTable::default(), models: Model::built_in().collect(), buses: None, has_mqtt: false }
    }

    fn read(path: &Path) -> Result<Self, ConfigError> {
        let text = source::read_toml_text(path)?;
        ConfigFile::read(path, &text, super::environment(), Secrets::Skip, |file, context| {
            let models = plant::resolve_models(file.profile, context)?;
            let buses = plant::resolve_buses(file.bus, context)?;
            Ok(Self { defaults: file.defaults, models, buses: Some(buses), has_mqtt: file.mqtt.is_some() })
        })
        .map(|(surroundings, _)| surroundings)
    }
}

impl DeviceList<'_> {
    fn origin(&self, row: &Row, index: usize) -> Origin {
        let column = match self.header.cell(index) {
            "" => column_letters(index),
            heading => format!("{} {}", column_letters(index), quoted(heading)),
        };
        Origin::Cell { path: self.path.into(), row: row.number, column }
    }

    /// The cell of a key, or else of the first key under it. `key` is that of a row's table.
    fn origin_of_key(&self, row: &Row, key: &Key) -> Origin {
        let names =
            key.0.iter().filter_map(|segment| if let Segment::Name(name) = segment { Some(name) } else { None });
        let names: Vec<String> = names.cloned().collect();
        match self.columns.iter().find(|(_, column)| column.key.starts_with(&names)) {
            Some(&(index, _)) => self.origin(row, index),
            None => Origin::Cell { path: self.path.into(), row: row.number, column: quoted(&key.to_string()) },
        }
    }

    fn error(&self, row: &Row, index: usize, message: impl ToString) -> ConfigError {
        ConfigError::Invalid { origin: self.origin(row, index), message: message.to_string() }
    }

    fn read_header(&mut self, keys: &EncoderKeys) -> Result<(), ConfigError> {
        for (index, heading) in self.header.cells.iter().enumerate() {
            match keys.column(heading) {
                Ok(column) => {
                    if let Some((other, _)) = self.columns.iter().find(|(_, other)| other.key == column.key) {
                        let message = format!("column {} has this key too: remove one", column_letters(*other));
                        return Err(self.error(self.header, index, message));
                    }
                    self.columns.push((index, column));
                }
                Err(_) if heading.is_empty() && self.rows.iter().all(|row| row.cell(index).is_empty()) => {}
                Err(ignored @ HeadingError::NotAKey { .. }) => {
                    self.warnings.push(format!("{}: {ignored}", self.origin(self.header, index)));
                }
                Err(error) => return Err(self.error(self.header, index, error)),
            }
        }
        Ok(())
    }

    /// Comments, and rows that fill none of the keys' columns.
    fn skip_rows_without_encoder(&mut self) {
        let has_key = |row: &Row| self.columns.iter().any(|&(index, _)| !row.cell(index).is_empty());
        for row in self.rows.extract_if(.., |row| row.is_comment() || !has_key(row)) {
            self.warnings.push(format!(
                "{}: row {}: holds no encoder, and is skipped",
                self.path.display(),
                row.number
            ));
        }
    }

    /// A row's keys, a line each.
    fn table(&self, row: &Row, decimal_mark: Option<DecimalMark>) -> Result<String, ConfigError> {
        if let Some(index) = (self.header.cells.len()..row.cells.len()).find(|&index| !row.cell(index).is_empty()) {
            let message = "lies beyond the header: put a cell that holds the separator in \"quotes\"";
            return Err(self.error(row, index, message));
        }
        let mut lines = String::new();
        for (index, column) in self.columns.iter().filter(|(index, _)| !row.cell(*index).is_empty()) {
            let text = row.cell(*index);
            let value = column.value(text, decimal_mark);
            let value = value.map_err(|error| self.error(row, *index, error))?;
            lines += &format!("{} = {value}\n", column.dotted_key());
        }
        Ok(lines)
    }

    /// Reads back the very text that is printed.
    fn check(&mut self, tables: &[String], surroundings: &Surroundings) -> Result<(), ConfigError> {
        let Surroundings { defaults, models, buses, has_mqtt } = surroundings;
        let mut context = Context::new(Path::new(""), Secrets::Skip);
        let mut names = HashMap::new();
        let mut encoders = Vec::new();
        let mut encoder_rows = Vec::new();
        for (row, text) in self.rows.iter().zip(tables) {
            let invalid =
                |Diagnostic { key, message }| ConfigError::Invalid { origin: self.origin_of_key(row, &key), message };
            let table: EncoderTable = Source::parse(self.path, text)?.deserialize().map_err(|error| match error {
                ConfigError::Invalid { origin: Origin::Line { key, .. }, message } => invalid(key.diagnostic(message)),
                other => other,
            })?;
            let name_key = Key::table("name");
            let Parsed(Name(name)) = table.name.as_ref().ok_or_else(|| invalid(name_key.diagnostic("is empty")))?;
            if let Some(other) = names.insert(name.to_lowercase(), row.number) {
                return Err(invalid(name_key.diagnostic(format!("row {other} has this name too: rename one"))));
            }
            if buses.is_none() && table.bus.is_some() {
                continue;
            }
            let buses = buses.as_deref().unwrap_or_default();
            let encoder = table.resolve(&Key::default(), defaults, models, buses, &mut context).map_err(invalid)?;
            encoders.push(Arc::new(encoder));
            encoder_rows.push(row);
            for Diagnostic { key, message } in context.warnings.drain(..) {
                self.warnings.push(format!("{}: {message}", self.origin_of_key(row, &key)));
            }
        }
        let topic_root = has_mqtt.then_some(ANY_TOPIC_ROOT);
        let together = plant::check_distinct(&encoders)
            .and_then(|()| address_conflicts::check(&encoders, &[], true, topic_root, &mut context))
            .and_then(|()| bus_load::check(buses.as_deref().unwrap_or_default(), &encoders, &mut context));
        together.map_err(|Diagnostic { key, message }| {
            let origin = match key.0.as_slice() {
                [Segment::Name(table), Segment::Index(index), rest @ ..] if table == "encoder" => {
                    self.origin_of_key(encoder_rows[*index], &Key(rest.into()))
                }
                _ => Origin::File(self.path.into()),
            };
            ConfigError::Invalid { origin, message }
        })?;
        if encoders.len() < tables.len() {
            self.warnings
                .push("the encoders on a bus are not fully checked: name their configuration with --config".into());
        }
        Ok(())
    }
}
