//! From rows to what they mean: the samples as published, which of them hold when, and their summaries. No SQL.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use encgate_core::model::{Sample, Series, Timestamp};

use super::database::Database;
use super::samples::SampleRow;
use super::sql::{PAGE_ROWS, Scan};
use crate::history::key::{Key, Stream};
use crate::history::summary::{Buckets, Grid, HeldSamples, Point};

/// A moving encoder's last sample is found at once, so the search back begins with so few microseconds.
const FIRST_SEARCH_DEPTH: i64 = 250_000;

/// An encoder whose last sample is still to be found.
#[derive(Default)]
struct Wanted {
    series: Vec<i64>,
    max_hold: i64,
}

impl Database {
    pub async fn as_published(&mut self, rows: &[SampleRow]) -> sqlx::Result<Vec<Sample>> {
        let mut samples = Vec::with_capacity(rows.len());
        for rows in rows.chunk_by(|a, b| a.key.segment == b.key.segment) {
            let id = rows[0].key.segment;
            // Retention may have deleted the segment, and these rows, a moment ago.
            let Some(segment) = self.segments(id..id + 1).await?.pop() else { continue };
            let mut known: HashMap<(i64, Option<Arc<str>>), Arc<Series>> = HashMap::new();
            for row in rows {
                let entry = self.dictionary.series(row.series)?;
                let zone = &self.dictionary.condition(row.condition)?.zone;
                let series = known.entry((row.series, zone.clone())).or_insert_with(|| {
                    Arc::new(Series {
                        gateway: segment.gateway.clone(),
                        encoder: entry.name.clone(),
                        run: segment.run as u64,
                        unit: entry.unit,
                        hold: Duration::from_micros(entry.hold as u64),
                        zones: zone.iter().cloned().collect(),
                    })
                });
                samples.push(Sample {
                    series: series.clone(),
                    seq: row.seq,
                    segment: segment.number as u32,
                    ts: Timestamp(row.key.ts),
                    clock_synced: segment.clock_synced,
                    value: row.value,
                });
            }
        }
        Ok(samples)
    }

    pub fn point(&self, row: &SampleRow) -> sqlx::Result<Point> {
        let series = self.dictionary.series(row.series)?;
        Ok(Point {
            ts: row.key.ts,
            hold_end: row.key.ts.saturating_add(series.hold).min(self.run_ends.of_segment(row.key.segment)),
            encoder: series.encoder,
            summary_series: series.summary_series,
            seq: row.seq,
            value: row.value,
        })
    }

    /// Where each span of lost samples begins that a sample holding at these times could reach. Call it after reading
    /// the samples, since that read may be the one that finds a file damaged.
    pub async fn losses(&mut self, times: &Range<i64>) -> sqlx::Result<Vec<i64>> {
        if self.archive.is_none() {
            return Ok(Vec::new());
        }
        let searched = times.start.saturating_sub(self.dictionary.max_hold())..times.end;
        Ok(self.gaps(Stream::Samples, &searched).await?.iter().map(|gap| gap.from.0).collect())
    }

    /// Each encoder's last sample before `at`, within one era. Its hold may have ended, but the search goes back no
    /// further than a sample can hold.
    pub async fn latest_before(
        &mut self,
        era: Range<Key>,
        at: i64,
        series: Option<&[i64]>,
    ) -> sqlx::Result<Vec<SampleRow>> {
        let mut wanted: HashMap<i64, Wanted> = HashMap::new();
        for id in series.map_or_else(|| self.dictionary.ids(None), <[i64]>::to_vec) {
            let entry = self.dictionary.series(id)?;
            let encoder = wanted.entry(entry.encoder).or_default();
            encoder.series.push(id);
            encoder.max_hold = encoder.max_hold.max(entry.hold);
        }
        let mut found = Vec::new();
        let mut searched = 0;
        let mut depth = FIRST_SEARCH_DEPTH;
        while let Some(max_hold) = wanted.values().map(|encoder| encoder.max_hold).max() {
            depth = depth.min(max_hold);
            let ids: Vec<i64> = wanted.values().flat_map(|encoder| encoder.series.iter().copied()).collect();
            let scan = Scan { times: at - depth..at - searched, ..Scan::forwards(era.clone(), usize::MAX) };
            for row in self.last_samples(&scan, &ids).await? {
                if wanted.remove(&self.dictionary.series(row.series)?.encoder).is_some() {
                    found.push(row);
                }
            }
            wanted.retain(|_, encoder| encoder.max_hold > depth);
            searched = depth;
            depth = depth.saturating_mul(4);
        }
        Ok(found)
    }

    pub async fn held_samples(
        &mut self,
        era: Range<Key>,
        at: i64,
        series: Option<&[i64]>,
    ) -> sqlx::Result<HeldSamples> {
        let rows = self.latest_before(era, at, series).await?;
        Ok(HeldSamples::starting(at, rows.iter().map(|row| self.point(row)).collect::<sqlx::Result<Vec<_>>>()?))
    }

    /// Adds an era's samples of these times to `buckets`, and returns the time of the last.
    pub async fn summarise_samples(
        &mut self,
        era: Range<Key>,
        times: Range<i64>,
        series: Option<&[i64]>,
        grid: Grid,
        held: &mut HeldSamples,
        buckets: &mut Buckets,
    ) -> sqlx::Result<Option<i64>> {
        let mut scan = Scan { times, ..Scan::forwards(era, PAGE_ROWS) };
        let mut newest = None;
        loop {
            let rows = self.scan_samples(&scan, series).await?;
            let losses = self.losses(&scan.times).await?;
            held.end_at_loss(&losses);
            for row in &rows {
                let mut point = self.point(row)?;
                point.end_at_loss(&losses);
                held.add(point, grid, buckets);
                scan.continue_after(row.key);
                newest = Some(row.key.ts);
            }
            if rows.len() < scan.limit {
                return Ok(newest);
            }
        }
    }
}
