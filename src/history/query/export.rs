//! A query's result as JSON or CSV, a page at a time.

use std::borrow::Cow;
use std::fmt::{Display, Write};
use std::io;

use encgate_core::model::keywords::{keyword_enum, spreadsheet_text};
use encgate_core::model::{Event, Sample};
use serde::Serialize;

use super::aggregate::Summary;
use super::pages::Rows;

keyword_enum! {
    pub enum Encoding: "format" {
        Json = "json",
        Csv = "csv",
    }
}

pub struct Export {
    encoding: Encoding,
    has_begun: bool,
}

impl Export {
    pub fn new(encoding: Encoding) -> Self {
        Self { encoding, has_begun: false }
    }

    pub fn page(&mut self, rows: &Rows) -> io::Result<Vec<u8>> {
        match rows {
            Rows::Samples(rows) => self.encode(rows),
            Rows::Summaries(rows) => self.encode(rows),
            Rows::Events(rows) => self.encode(rows),
        }
    }

    pub fn end(&self) -> &'static [u8] {
        match (self.encoding, self.has_begun) {
            (Encoding::Json, true) => b"]\n",
            (Encoding::Json, false) => b"[]\n",
            (Encoding::Csv, _) => b"",
        }
    }

    fn encode<T: Record>(&mut self, rows: &[T]) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        if self.encoding == Encoding::Json {
            for row in rows {
                bytes.extend_from_slice(if std::mem::replace(&mut self.has_begun, true) { b",\n" } else { b"[" });
                row.append_json(&mut bytes)?;
            }
            return Ok(bytes);
        }
        let mut cells = Cells { csv: csv::Writer::from_writer(bytes), scratch: String::new() };
        if !std::mem::replace(&mut self.has_begun, true) {
            cells.csv.write_record(T::HEADER.split(','))?;
        }
        for row in rows {
            row.write(&mut cells)?;
            cells.csv.write_record(None::<&str>)?;
        }
        cells.csv.into_inner().map_err(|error| error.into_error())
    }
}

struct Cells {
    csv: csv::Writer<Vec<u8>>,
    scratch: String,
}

impl Cells {
    /// For text that a user or a peer may have written.
    fn text(&mut self, text: &str) -> csv::Result<&mut Self> {
        let is_unsafe = |c: char| c.is_control() && c != '\n' && c != '\t';
        // A terminal would obey control characters. They go first, since a formula may hide behind one.
        let text = if text.contains(is_unsafe) { text.replace(is_unsafe, " ").into() } else { Cow::from(text) };
        self.csv.write_field(spreadsheet_text(&text).as_bytes()).map(|()| self)
    }

    fn plain(&mut self, value: impl Display) -> csv::Result<&mut Self> {
        self.scratch.clear();
        let _ = write!(self.scratch, "{value}");
        self.csv.write_field(&self.scratch).map(|()| self)
    }

    fn optional(&mut self, value: Option<impl Display>) -> csv::Result<&mut Self> {
        match value {
            Some(value) => self.plain(value),
            None => self.plain(""),
        }
    }
}

trait Record: Serialize {
    const HEADER: &str;

    fn write(&self, cells: &mut Cells) -> csv::Result<()>;

    fn append_json(&self, bytes: &mut Vec<u8>) -> serde_json::Result<()> {
        serde_json::to_writer(bytes, self)
    }
}

impl Record for Sample {
    const HEADER: &str = "gateway,encoder,run,seq,ts,position,velocity,unit,counts,quality,alarms,clock_synced,state";

    fn write(&self, cells: &mut Cells) -> csv::Result<()> {
        let Sample { series, value, .. } = self;
        cells.text(&series.gateway)?.text(&series.encoder)?.plain(series.run)?.plain(self.seq)?.plain(self.ts)?;
        cells.optional(value.position)?.optional(value.velocity)?.plain(series.unit)?.optional(value.counts)?;
        cells.plain(value.quality)?.plain(value.alarms)?.plain(self.clock_synced)?;
        cells.text(self.state_name().unwrap_or_default()).map(drop)
    }

    fn append_json(&self, bytes: &mut Vec<u8>) -> serde_json::Result<()> {
        Sample::append_json(self, bytes);
        Ok(())
    }
}

impl Record for Summary {
    const HEADER: &str = "gateway,encoder,ts,count,min,max,mean,first,last,travel,coverage,quality,unit,\
        distance,moving_s,cycles,rise_s,fall_s";

    fn write(&self, cells: &mut Cells) -> csv::Result<()> {
        cells.text(&self.gateway)?.text(&self.encoder)?.plain(self.ts)?.plain(self.count)?;
        cells.optional(self.min)?.optional(self.max)?.optional(self.mean)?.optional(self.first)?.optional(self.last)?;
        cells.plain(self.travel)?.plain(self.coverage)?.plain(self.quality)?.plain(self.unit)?;
        cells.optional(self.distance)?.optional(self.moving_s)?.optional(self.cycles)?;
        cells.optional(self.rise_s)?.optional(self.fall_s).map(drop)
    }
}

impl Record for Event {
    const HEADER: &str = "gateway,run,id,ts,encoder,kind,code,severity,message,data";

    fn write(&self, cells: &mut Cells) -> csv::Result<()> {
        cells.text(&self.gateway)?.plain(self.run)?.plain(self.id)?.plain(self.ts)?;
        cells.text(self.encoder.as_deref().unwrap_or_default())?.plain(self.kind)?.text(&self.code)?;
        cells.plain(self.severity)?.text(&self.message)?.text(&self.data.to_string()).map(drop)
    }
}
