//! Prints a query's result as it is read, in constant memory.

use std::io::{self, IsTerminal, Write};
use std::ops::Range;

use anyhow::Result;
use chrono::Local;
use console::{Alignment, measure_text_width, pad_str};
use encgate_core::model::Timestamp;
use unicode_normalization::UnicodeNormalization;

use super::output::{Format, cell, printable, printable_json};
use super::progress::Progress;
use crate::config::Config;
use crate::history::{Encoding, Export, QueryResult, QueryText, Reader, Rows, Stream};

const MAX_GAPS_SHOWN: usize = 10;

#[derive(clap::Args)]
pub struct RangeFlags {
    /// The start, which is included [default: an hour before --to]
    #[arg(long, value_name = "T", allow_hyphen_values = true)]
    from: Option<String>,
    /// The end, which is not [default: now]
    #[arg(long, value_name = "T", allow_hyphen_values = true)]
    to: Option<String>,
    /// The middle of the range, in place of --from and --to
    #[arg(long, value_name = "T", allow_hyphen_values = true)]
    around: Option<String>,
    /// The length of the range with --around [default: 10s]
    #[arg(long, value_name = "D")]
    span: Option<String>,
}

pub const TIMES: &str = "A time T is RFC 3339 (2026-03-01T10:15:00Z), a local date or date and time \
(\"2026-03-01 10:15\"), now, or an age such as 15m.";

impl RangeFlags {
    pub fn typed(&self) -> QueryText<'_> {
        let [from, to, around, span] = [&self.from, &self.to, &self.around, &self.span].map(Option::as_deref);
        QueryText { from, to, around, span, ..Default::default() }
    }
}

/// An encoder's name in the form that it is stored in.
pub fn stored_name(name: &str) -> Result<String, std::convert::Infallible> {
    Ok(name.trim().nfc().collect())
}

pub async fn open(config: &Config, encoders: &[String]) -> Result<Reader> {
    let reader = Reader::of(config).for_request();
    for name in encoders {
        reader.check_encoder(name, config.channels().map(|channel| channel.name).collect()).await?;
    }
    Ok(reader)
}

/// Call it after the query, which may itself have found a damaged file.
pub async fn warn_of_gaps(reader: &Reader, stream: Stream, times: Range<Timestamp>) -> Result<()> {
    let gaps = reader.gaps(stream, times).await?;
    gaps.iter().take(MAX_GAPS_SHOWN).for_each(|gap| eprintln!("warning: {}", printable(&gap.to_string())));
    if let Some(last) = gaps.last().filter(|_| gaps.len() > MAX_GAPS_SHOWN) {
        eprintln!("warning: so are the rows of {} more files, up to {}", gaps.len() - MAX_GAPS_SHOWN, last.to);
    }
    Ok(())
}

/// `nothing` says what an empty result means.
pub async fn print(mut result: QueryResult, format: Format, nothing: &str) -> Result<()> {
    let mut export = match format {
        Format::Table => None,
        Format::Csv => Some(Export::new(Encoding::Csv)),
        Format::Json => Some(Export::new(Encoding::Json)),
    };
    // Rows that scroll past are progress enough.
    let mut progress = (!io::stdout().is_terminal()).then(Progress::new);
    let mut out = io::stdout().lock();
    let mut table = Columns::default();
    let mut count = 0;
    while let Some(rows) = result.next().await? {
        count += rows.count();
        match &mut export {
            // Only events hold free text.
            Some(export) if matches!((format, &rows), (Format::Json, Rows::Events(_))) => {
                out.write_all(printable_json(&String::from_utf8(export.page(&rows)?)?).as_bytes())?;
            }
            Some(export) => out.write_all(&export.page(&rows)?)?,
            None => out.write_all(table.lines(&rows).as_bytes())?,
        }
        if let Some(progress) = &mut progress {
            progress.show(result.progress(), || format!("{count} rows"));
        }
    }
    match (export, count) {
        (None, 0) => writeln!(out, "{nothing}")?,
        (None, _) => {}
        (Some(export), _) => {
            out.write_all(export.end())?;
            if count == 0 {
                eprintln!("{nothing}");
            }
        }
    }
    Ok(out.flush()?)
}

/// Widths are taken from the first page, and only grow after it.
#[derive(Default)]
struct Columns(Vec<usize>);

impl Columns {
    fn lines(&mut self, rows: &Rows) -> String {
        let (header, mut cells) = cells(rows);
        if cells.is_empty() {
            return String::new();
        }
        let names: Vec<&str> = header.split(' ').collect();
        if self.0.is_empty() {
            cells.insert(0, names.iter().map(|name| name.trim_start_matches('>').into()).collect());
            self.0 = vec![0; names.len()];
        }
        for row in &cells {
            self.0.iter_mut().zip(row).for_each(|(width, cell)| *width = measure_text_width(cell).max(*width));
        }
        let line = |row: &Vec<String>| {
            let side = |name: &str| if name.starts_with('>') { Alignment::Right } else { Alignment::Left };
            let columns = row.iter().zip(&self.0).zip(&names);
            let padded: Vec<_> = columns.map(|((cell, &width), name)| pad_str(cell, width, side(name), None)).collect();
            format!("{}\n", padded.join("  ").trim_end())
        };
        cells.iter().map(line).collect()
    }
}

/// In the header, `>` marks a column of numbers.
fn cells(rows: &Rows) -> (&'static str, Vec<Vec<String>>) {
    match rows {
        Rows::Samples(rows) => {
            let cells = rows.iter().map(|sample| {
                let series = &sample.series;
                let value = &sample.value;
                let mut cells = vec![time(sample.ts), series.encoder.clone(), number(value.position, 9)];
                cells.extend([number(value.velocity, 3), series.unit.to_string(), cell(value.counts)]);
                cells.extend([value.quality.to_string(), value.alarms.to_string(), cell(sample.state_name())]);
                cells
            });
            ("TIME ENCODER >POSITION >VELOCITY UNIT >COUNTS QUALITY ALARMS STATE", cells.collect())
        }
        Rows::Summaries(rows) => {
            let cells = rows.iter().map(|row| {
                let mut cells = vec![time(row.ts), row.encoder.clone(), row.count.to_string()];
                let figures = [row.min, row.max, row.mean, row.first, row.last, Some(row.travel)];
                cells.extend(figures.map(|figure| number(figure, 6)));
                // Rounded down, so that 100% means all of it.
                let coverage = format!("{:.1}%", (row.coverage * 1000.0).floor() / 10.0);
                cells.extend([row.unit.to_string(), coverage, row.quality.to_string()]);
                cells.extend([number(row.distance, 6), number(row.moving_s, 1), cell(row.cycles)]);
                cells.extend([number(row.rise_s, 3), number(row.fall_s, 3)]);
                cells
            });
            let header = "TIME ENCODER >COUNT >MIN >MAX >MEAN >FIRST >LAST >TRAVEL UNIT >COVERAGE QUALITY \
                >DISTANCE >MOVING_S >CYCLES >RISE_S >FALL_S";
            (header, cells.collect())
        }
        Rows::Events(rows) => {
            let cells = rows.iter().map(|event| {
                let mut cells =
                    vec![time(event.ts), event.severity.to_string(), printable(&cell(event.encoder.as_ref()))];
                cells.extend([event.kind.to_string(), printable(&event.code), printable(&event.message)]);
                cells
            });
            ("TIME SEVERITY ENCODER KIND CODE MESSAGE", cells.collect())
        }
    }
}

pub fn time(ts: Timestamp) -> String {
    ts.to_utc().with_timezone(&Local).format("%Y-%m-%dT%H:%M:%S%.3f%:z").to_string()
}

pub fn number(value: Option<f64>, max_decimals: usize) -> String {
    let text = value.map_or(String::new(), |value| format!("{value:.max_decimals$}"));
    match text.trim_end_matches('0').trim_end_matches('.') {
        "-0" => "0".into(),
        short => short.into(),
    }
}
