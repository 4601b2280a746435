//! The files that users write.

use std::path::Path;

use encgate_core::channel::{ChannelSpec, Table};
use encgate_core::model::Unit;

use crate::config::{self, Config, Secrets, table_file};
use crate::sheet;

#[derive(Debug, PartialEq)]
pub struct Loaded(Config);

impl Loaded {
    /// Reads no file that holds a password.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        Ok(Self(Config::load(path, Secrets::Skip)?))
    }

    pub fn channels(&self) -> Vec<ChannelSpec> {
        self.0.channels().collect()
    }
}

/// What `encgate import` prints.
pub fn import(csv: &Path, config: &Path) -> anyhow::Result<String> {
    Ok(config::import::import(csv, Some(config))?.toml)
}

pub fn table(text: &str, units: [Unit; 2]) -> anyhow::Result<Table> {
    table_file::parse(text, units).map_err(|error| anyhow::Error::msg(error.in_file(Path::new("table.csv"))))
}

/// Each row's number and cells.
pub fn rows(text: &str, separator: u8) -> anyhow::Result<Vec<(usize, Vec<String>)>> {
    sheet::rows(text, separator).map(|row| Ok(row.map(|row| (row.number, row.cells))?)).collect()
}
