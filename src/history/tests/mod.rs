//! The real writer and reader on a real file, in simulated time.

mod archive;
mod archive_model;
mod faults;
mod load;
mod queries;
mod retention;
mod run_ends;
mod summaries;
mod usage;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use encgate_core::model::{Alarm, Alarms, Event, Observation, Sample, Series, Timestamp, Unit};
use parking_lot::Mutex;
use sqlx::{AssertSqlSafe, SqliteConnection};
use tempfile::TempDir;

pub use self::archive::with_a_deleted_file;
use super::storage::{connect, file};
use super::write::Queue;
use super::*;
use crate::config;
use crate::hub::{ChannelInfo, HistoryStatus, Stamp, Subscriber};

pub const S: i64 = 1_000_000;
/// 1 March 2020, at midnight.
pub const T0: i64 = 1_583_020_800 * S;

/// Stands in for the hub's clock.
struct Clock {
    last: Mutex<Stamp>,
    queue: Arc<Queue>,
    listener: Mutex<Option<Arc<dyn Subscriber>>>,
}

impl Clock {
    fn stamp(&self, ts: i64) -> Stamp {
        let last = &mut *self.last.lock();
        last.ts.0 = ts.max(last.ts.0 + 1);
        *last
    }
}

impl Subscriber for Clock {
    fn event(&self, event: &Event, _: Stamp) {
        let stamp = self.stamp(i64::MIN);
        let event = Event { ts: stamp.ts, ..event.clone() };
        self.queue.event(&event, stamp);
        self.listener.lock().iter().for_each(|listener| listener.event(&event, stamp));
    }
}

/// One run of a gateway.
pub struct Rig {
    pub hub: Arc<Hub>,
    pub reader: Reader,
    pub outbox: Outbox,
    pub hold: Duration,
    pub unit: Unit,
    zones: Vec<Arc<str>>,
    writer: Writer,
    clock: Arc<Clock>,
    channel: Arc<ChannelInfo>,
    seqs: HashMap<String, u64>,
    settings: config::History,
    folder: TempDir,
}

pub fn at(position: f64) -> Observation {
    with(position, Alarms::NONE)
}

pub fn with(position: f64, alarms: Alarms) -> Observation {
    let velocity = Some(position / 7.0);
    let counts = Some((position * 40.96) as i64);
    Observation {
        position: Some(position),
        velocity,
        counts,
        quality: alarms.quality(),
        alarms,
        state: None,
        moved: None,
    }
}

pub fn lost() -> Observation {
    Observation { position: None, velocity: None, counts: None, ..with(0.0, Alarms::NONE.with(Alarm::Offline)) }
}

/// Seconds from `T0`.
pub fn span(encoder: &str, from: i64, to: i64) -> Selection {
    let encoders = encoder.split_terminator(',').map(String::from).collect();
    Selection { encoders, from: Timestamp(T0 + from * S), to: Timestamp(T0 + to * S) }
}

pub fn always() -> Selection {
    Selection { encoders: Vec::new(), from: Timestamp(i64::MIN), to: Timestamp(i64::MAX) }
}

impl Rig {
    /// `keys` are those of `[history]`.
    pub async fn new(keys: &str) -> Self {
        Self::open(TempDir::new().unwrap(), Config::example(&format!("[history]\n{keys}")).history, T0).await
    }

    async fn open(folder: TempDir, mut settings: config::History, now: i64) -> Self {
        settings.archive.dir = folder.path().join(config::Archive::DEFAULT_DIR);
        let hub = Hub::new("test");
        let queue = Arc::new(Queue::default());
        let reader = Reader::new(folder.path());
        let last = Mutex::new(Stamp { segment: 0, ts: Timestamp(now - 1), clock_synced: true });
        let clock = Arc::new(Clock { last, queue: queue.clone(), listener: Mutex::default() });
        hub.subscribe(clock.clone());
        let config = Config::example("[[encoder]]\nname = 'a'\nmodel = 'lika-sfa-5000'\naddress = '127.0.0.1'");
        let channel = hub.add(config.encoders[0].spec(), Arc::default());
        let outbox = Outbox::new(reader.path(), reader.archive().clone(), hub.run());
        let writer = Writer::open(reader.path(), settings.clone(), hub.clone(), queue, outbox.clone()).await;
        let hold = Duration::from_secs(11);
        let unit = Unit::Millimetre;
        let seqs = HashMap::new();
        Self { hub, reader, outbox, hold, unit, zones: Vec::new(), writer, clock, channel, seqs, settings, folder }
    }

    /// Loses what is not committed, and starts again with the clock at `now`.
    pub async fn crash(self, now: i64) -> Self {
        self.writer.abandon().await;
        Self { hold: self.hold, ..Self::open(self.folder, self.settings, now).await }
    }

    pub async fn restart(self, now: i64) -> Self {
        self.restart_after(now, |_, _| ()).await
    }

    async fn restart_after(mut self, now: i64, change: impl FnOnce(PathBuf, &mut config::History)) -> Self {
        self.writer.close().await;
        change(self.reader.path().into(), &mut self.settings);
        Self { hold: self.hold, ..Self::open(self.folder, self.settings, now).await }
    }

    pub fn listen(&self, listener: Arc<dyn Subscriber>) {
        *self.clock.listener.lock() = Some(listener);
    }

    pub fn now(&self) -> i64 {
        self.clock.last.lock().ts.0
    }

    pub fn step_clock(&self, to: i64) {
        let last = &mut *self.clock.last.lock();
        *last = Stamp { segment: last.segment + 1, ts: Timestamp(to - 1), ..*last };
    }

    pub fn sample(&mut self, encoder: &str, ts: i64, value: Observation) -> Sample {
        let Stamp { segment, ts, clock_synced } = self.clock.stamp(ts);
        let seq = *self.seqs.entry(encoder.into()).and_modify(|seq| *seq += 1).or_insert(1);
        let gateway = "test".into();
        let run = self.hub.run();
        let unit = self.unit;
        let hold = self.hold;
        let series = Arc::new(Series { gateway, encoder: encoder.into(), run, unit, hold, zones: self.zones.clone() });
        let sample = Sample { series, seq, segment, ts, clock_synced, value };
        self.clock.queue.sample(&self.channel, &sample);
        self.clock.listener.lock().iter().for_each(|listener| listener.sample(&self.channel, &sample));
        sample
    }

    /// So many encoders move at 10 Hz for the next second.
    pub fn second_of(&mut self, encoders: i64) {
        let start = (self.now() + S) / S * S;
        for (tick, encoder) in (0..10).flat_map(|tick| (0..encoders).map(move |encoder| (tick, encoder))) {
            let ts = start + tick * S / 10 + encoder * 40;
            self.sample(&format!("e{encoder}"), ts, at(2000.1 + (ts % 1_000_003) as f64 / 409.6));
        }
    }

    pub async fn flush(&mut self) {
        self.writer.flush(false).await;
    }

    pub fn status(&self) -> HistoryStatus {
        self.hub.status().history
    }

    pub async fn stored(&self) -> Vec<Sample> {
        self.reader.samples(&always(), Direction::Forwards, None, usize::MAX).await.unwrap().items
    }

    pub async fn events(&self, code: &str) -> Vec<Event> {
        let mut result = self.reader.query_events(&always(), EventFilter::default(), Some(10_000)).await.unwrap();
        let Some(Rows::Events(events)) = result.next().await.unwrap() else { panic!() };
        events.into_iter().filter(|event| code.is_empty() || event.code == code).collect()
    }

    async fn summaries(&self, of: &Selection, every: i64, origin: i64) -> Vec<Summary> {
        let every = Duration::from_micros(every as u64);
        let mut pages = self.reader.summaries(of, every, Timestamp(origin)).await.unwrap();
        let mut all = Vec::new();
        while let Some(page) = pages.next().await.unwrap() {
            all.extend(page);
        }
        all
    }

    async fn connect(&self) -> SqliteConnection {
        connect::open_to_read(self.reader.path()).await.unwrap()
    }

    pub async fn number(&self, sql: &str) -> i64 {
        sqlx::query_scalar(AssertSqlSafe(sql)).fetch_one(&mut self.connect().await).await.unwrap()
    }

    fn files(&self) -> Vec<String> {
        let names = self.folder.path().read_dir().unwrap().map(|entry| entry.unwrap().file_name());
        names.map(|name| name.into_string().unwrap()).collect()
    }
}
