//! The archive, with its archiver stepped by hand.

use std::fs;
use std::ops::Range;
use std::path::Path;

use encgate_core::model::{NewEvent, Notice, Severity, State};

use super::*;
use crate::history::archive::{FileName, FileReader};
use crate::history::write::Archiver;

const SMALL: &str = "max_size = '1MiB'\narchive_size = '1GiB'";
const SHORT: &str = "keep = '20s'\narchive_keep = '20y'\narchive_every = '10s'";

pub struct Archiving {
    pub rig: Rig,
    pub archiver: Archiver,
}

/// An output that has delivered nothing.
#[derive(Default)]
struct Offline(Mutex<PendingRanges>);

impl Consumer for Offline {
    fn pending(&self) -> PendingRanges {
        let mut pending = self.0.lock().clone();
        pending.samples.insert(Key::RUN_START..Key::END);
        pending
    }

    fn restore(&self, earlier: PendingRanges) {
        *self.0.lock() = earlier;
    }
}

pub fn remove_database(path: &Path) {
    ["", "-wal", "-shm"].iter().for_each(|suffix| drop(fs::remove_file(file::suffixed(path, suffix))));
}

impl Archiving {
    /// Takes the first step, for which the first commit waits.
    pub async fn of(mut rig: Rig) -> Self {
        let archiver = rig.writer.archiver().unwrap();
        let mut this = Self { rig, archiver };
        this.step().await;
        this
    }

    pub async fn step(&mut self) {
        self.archiver.step(Timestamp(self.rig.now())).await;
    }

    /// Until the archiver has nothing left to do.
    pub async fn settle(&mut self) {
        let mut unchanged = 0;
        while unchanged < 3 {
            let before = self.files();
            self.rig.flush().await;
            self.step().await;
            unchanged = if self.files() == before { unchanged + 1 } else { 0 };
        }
        self.rig.flush().await;
    }

    /// The first commit into a new file waits for the archiver.
    async fn flush_while_stepping(&mut self) {
        let Self { rig, archiver } = self;
        let now = Timestamp(rig.now());
        let stepping = async {
            loop {
                archiver.step(now).await;
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::select! {
            () = rig.flush() => {}
            () = stepping => {}
        }
    }

    /// In the order of time.
    pub fn files(&self) -> Vec<FileName> {
        let mut names = Vec::from_iter(self.rig.reader.archive().folder.list(&["test".into()]).unwrap());
        names.sort_by_key(|name| (name.first, name.run, name.number));
        names
    }

    fn sample_files(&self) -> Vec<PathBuf> {
        let names = self.files().into_iter().filter(|name| name.stream == Stream::Samples);
        names.map(|name| self.rig.settings.archive.dir.join(name.path())).collect()
    }

    pub fn open(&self, name: &FileName) -> FileReader {
        FileReader::open(&self.rig.reader.archive().folder, name).unwrap()
    }

    /// Two encoders move for so many seconds, in one commit that lets retention run.
    async fn seconds(&mut self, seconds: i64) -> Vec<Sample> {
        let start = self.rig.now() / S * S + S;
        let mut published = Vec::new();
        for tick in 0..seconds * 10 {
            let value = match tick % 50 {
                7 => lost(),
                9 => Observation { moved: Some(0.25), ..with(3.5, Alarms::NONE.with(Alarm::HighLimit)) },
                11 => Observation { state: Some(State::Zone(0)), ..at(1.0) },
                12 => Observation { state: Some(State::Moving), ..at(1.0) },
                13 => Observation { state: Some(State::Unknown), ..lost() },
                _ => at(tick as f64 * 0.1),
            };
            self.rig.zones = Vec::from_iter((value.state == Some(State::Zone(0))).then(|| "open".into()));
            published.extend(["b", "a"].map(|name| self.rig.sample(name, start + tick * S / 10, value)));
        }
        self.settle().await;
        published
    }

    /// Three files of ten seconds that `history.db` no longer has, and some that it does.
    async fn filled() -> (Self, Vec<Sample>) {
        let mut this = Self::of(Rig::new(SHORT).await).await;
        let mut published = Vec::new();
        for _ in 0..7 {
            published.extend(this.seconds(10).await);
        }
        assert!(this.rig.number("SELECT min(ts_us) FROM samples").await > T0 + 30 * S);
        (this, published)
    }
}

/// Also gives all that was published, and the times of the ten seconds that were in the file. Nothing has noticed yet.
pub async fn with_a_deleted_file() -> (Rig, Vec<Sample>, Range<i64>) {
    let (archiving, published) = Archiving::filled().await;
    let name = archiving.files().into_iter().filter(|name| name.stream == Stream::Samples).nth(1).unwrap();
    let first = published.iter().position(|sample| sample.ts.0 == name.first).unwrap();
    let last = first + archiving.open(&name).footer.rows() as usize - 1;
    let lost = name.first..published[last].ts.0 + 1;
    fs::remove_file(&archiving.sample_files()[1]).unwrap();
    (archiving.rig, published, lost)
}

#[tokio::test]
async fn a_sample_does_not_hold_into_the_span_of_a_lost_file() {
    let (rig, _, lost) = with_a_deleted_file().await;
    for (at, expected) in [(lost.start + S, 0), (lost.end, 0), (lost.start - 1, 1), (lost.end + S, 1)] {
        assert_eq!(rig.reader.held_at(Some("a"), Timestamp(at)).await.unwrap().len(), expected, "{}", at - T0);
    }
    // One range begins before the loss, and one within it.
    for (from, expected) in [(lost.start - S, vec![lost.start - S]), (lost.start + S, vec![])] {
        let of = Selection { from: Timestamp(from), to: Timestamp(lost.start + 5 * S), ..span("a", 0, 0) };
        let starts: Vec<_> = rig.summaries(&of, S, lost.start).await.iter().map(|summary| summary.ts.0).collect();
        assert_eq!(starts, expected);
    }
}

#[tokio::test]
async fn every_kind_of_query_gives_what_it_would_without_retention() {
    let (archiving, published) = Archiving::filled().await;
    let rig = &archiving.rig;
    let mut whole = Rig::new("").await;
    published.iter().for_each(|sample| drop(whole.sample(&sample.series.encoder, sample.ts.0, sample.value)));
    whole.flush().await;
    assert_eq!(rig.stored().await, published);
    for direction in [Direction::Forwards, Direction::Backwards] {
        let mut paged = Vec::new();
        let mut after = None;
        loop {
            let page = rig.reader.samples(&span("a", 5, 65), direction, after, 77).await.unwrap();
            paged.extend(page.items);
            after = page.next;
            if after.is_none() {
                break;
            }
        }
        if direction == Direction::Backwards {
            paged.reverse();
        }
        let is_selected =
            |sample: &&Sample| sample.series.encoder == "a" && (5..65).contains(&((sample.ts.0 - T0) / S));
        assert_eq!(paged, published.iter().filter(is_selected).cloned().collect::<Vec<_>>());
    }
    for index in [1, 199, 201, 555, 1399] {
        let held = rig.reader.held_at(None, published[index].ts).await.unwrap();
        assert_eq!(held, [published[index].clone(), published[index - 1].clone()]);
    }
    assert_eq!(rig.summaries(&span("a,b", 1, 60), 7 * S, 0).await, whole.summaries(&span("", 1, 60), 7 * S, 0).await);
    assert_eq!(rig.reader.oldest().await.unwrap().sample, Some(published[0].ts.0));

    let keys = rig.outbox.keys_of(published[101].ts..published[1300].ts).await.unwrap();
    let [amount, _] = rig.outbox.measure(&PendingRanges { samples: keys.clone(), ..Default::default() }).await.unwrap();
    assert_eq!((amount.count, amount.oldest), (1199, Some(published[101].ts)));
    let mut keys = keys.iter().next().unwrap();
    let mut resent = Vec::new();
    while !keys.is_empty() {
        let (samples, end) = rig.outbox.samples(keys.clone(), 90).await.unwrap();
        resent.extend(samples);
        keys.start = end;
    }
    assert_eq!(resent, published[101..1300]);
}

#[tokio::test]
async fn a_file_of_several_row_groups_and_windows_reads_back_in_order() {
    let mut archiving = Archiving::of(Rig::new("keep = '1s'\narchive_keep = '20y'").await).await;
    let name = |tick: i64| if tick % 8 > 0 { "busy".into() } else { format!("e{}", tick % 5) };
    let published: Vec<_> =
        (0..34_000).map(|tick| archiving.rig.sample(&name(tick), T0 + tick * 50, at(0.5))).collect();
    let mut archiving = Archiving::of(archiving.rig.restart(T0 + 60 * S).await).await;
    archiving.rig.hub.event(NewEvent::notice(Notice::Started, Severity::Info, "", serde_json::json!({})));
    archiving.settle().await;
    assert_eq!(archiving.open(&archiving.files()[0]).footer.row_groups.len(), 3);
    assert!(archiving.rig.number("SELECT count(*) FROM samples").await < 34_000);
    assert!(archiving.rig.stored().await == published);
    let page = archiving.rig.reader.samples(&span("busy", 0, 9), Direction::Backwards, None, 20_000).await.unwrap();
    assert!(page.items.iter().eq(published.iter().rev().filter(|sample| sample.series.encoder == "busy").take(20_000)));
}

#[tokio::test]
async fn a_full_history_is_archived_before_its_oldest_rows_go_and_no_loss_is_reported() {
    let mut rig = Rig::new(SMALL).await;
    (0..13).for_each(|_| rig.second_of(100));
    rig.hub.event(NewEvent::notice(Notice::Started, Severity::Info, "é", serde_json::json!({"b": 1, "a": [0.1]})));
    let mut archiving = Archiving::of(rig.restart(T0 + 20 * S).await).await;
    archiving.rig.outbox.register("mqtt", Arc::new(Offline::default()));
    let started = archiving.rig.events("started").await;
    // The archiver is late, so the file grows beyond its size.
    (0..5).for_each(|_| archiving.rig.second_of(100));
    archiving.rig.flush().await;
    assert_eq!(archiving.rig.number("SELECT count(*) FROM samples").await, 18_000);
    archiving.settle().await;
    archiving.settle().await;
    assert!(archiving.rig.number("SELECT count(*) FROM samples").await < 16_000);
    assert_eq!(archiving.rig.stored().await.len(), 18_000);
    assert_eq!(archiving.rig.events("data_dropped").await, []);
    let events = archiving.files().into_iter().find(|name| name.stream == Stream::Events).unwrap();
    assert_eq!(archiving.open(&events).events(&(i64::MIN..i64::MAX)).unwrap(), started);
}

#[tokio::test]
async fn a_damaged_or_deleted_file_costs_its_own_span_and_says_so() {
    for spoil in 0..4 {
        let (mut archiving, mut published) = Archiving::filled().await;
        let rows = archiving.open(&archiving.files()[1]).footer.rows() as usize;
        let from = published.iter().position(|sample| sample.ts.0 == archiving.files()[1].first).unwrap();
        let path = &archiving.sample_files()[1];
        let mut bytes = fs::read(path).unwrap();
        let length = bytes.len();
        match spoil {
            0 => bytes[300] ^= 4,
            1 => bytes[length - 100] ^= 1,
            _ => bytes.truncate(length / 2),
        }
        if spoil == 3 { fs::remove_file(path) } else { fs::write(path, bytes) }.unwrap();
        let gone: Vec<_> = published.drain(from..from + rows).collect();
        for _ in 0..2 {
            assert_eq!(archiving.rig.stored().await, published);
            let gaps = archiving.rig.reader.gaps(Stream::Samples, Timestamp(T0)..Timestamp(T0 + 99 * S)).await.unwrap();
            let spans: Vec<_> = gaps.iter().map(|gap| (gap.from, gap.to, gap.rows)).collect();
            assert_eq!(spans, [(gone[0].ts, gone[rows - 1].ts, rows as u64)]);
            archiving.settle().await;
        }
        let [report] = &archiving.rig.events("data_dropped").await[..] else { panic!() };
        assert_eq!((&report.data["reason"], &report.data["samples"]), (&"archive_file".into(), &rows.into()));
        assert!(!path.exists());
    }
}

#[tokio::test]
async fn a_lost_file_is_written_again_while_the_database_has_its_rows_and_doubles_nothing_if_it_comes_back() {
    let mut archiving = Archiving::of(Rig::new("archive_every = '10s'").await).await;
    let mut published = archiving.seconds(11).await;
    published.extend(archiving.seconds(11).await);
    let kept: Vec<_> = archiving.sample_files().into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect();
    kept.iter().for_each(|(_, path)| fs::remove_file(path).unwrap());
    let mut archiving = Archiving::of(archiving.rig.restart(T0 + 30 * S).await).await;
    archiving.settle().await;
    assert_eq!((kept.len(), archiving.sample_files().len()), (2, 1));
    assert_eq!(archiving.rig.events("archive_rewritten").await.len(), 1);
    kept.iter().for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
    let mut archiving = Archiving::of(archiving.rig.restart(T0 + 40 * S).await).await;
    archiving.settle().await;
    assert_eq!(archiving.sample_files().len(), 1);
    assert_eq!(
        archiving.rig.reader.samples(&span("a,b", 0, 99), Direction::Forwards, None, 999).await.unwrap().items,
        published
    );
}

#[tokio::test]
async fn an_archive_that_cannot_be_written_is_reported_and_retention_goes_on() {
    // No file is ever due by its age here.
    let rig = Rig::new("keep = '20s'\narchive_keep = '20y'").await;
    fs::write(&rig.settings.archive.dir, "in the way").unwrap();
    let mut archiving = Archiving::of(rig).await;
    for _ in 0..4 {
        archiving.seconds(11).await;
    }
    assert!(archiving.rig.stored().await.len() < 700);
    assert!(archiving.rig.status().archive.unwrap().problem.is_some());
    assert_eq!(archiving.rig.status().problem, None);
    fs::remove_file(&archiving.rig.settings.archive.dir).unwrap();
    archiving.settle().await;
    assert_eq!(archiving.rig.status().archive.unwrap().problem, None);
    let codes: Vec<_> = archiving.rig.events("").await.into_iter().map(|event| event.code).collect();
    assert_eq!(codes, ["archive_failed", "archive_resumed"]);
}

#[tokio::test]
async fn the_oldest_files_go_for_size_and_each_sample_that_an_output_loses_is_counted_once() {
    let mut rig = Rig::new(SHORT).await;
    rig = rig.restart_after(T0, |_, settings| settings.archive.size = Some(25_000)).await;
    rig.outbox.register("mqtt", Arc::new(Offline::default()));
    let mut archiving = Archiving::of(rig).await;
    let mut published = Vec::new();
    for _ in 0..10 {
        published.extend(archiving.seconds(11).await);
    }
    assert!(archiving.rig.status().archive.unwrap().size_bytes <= 25_000);
    let stored = archiving.rig.stored().await;
    assert!(stored.len() < published.len() && published.ends_with(&stored));
    let now = archiving.rig.now();
    let mut rig = archiving.rig.crash(now + S).await;
    rig.writer.archiver().unwrap().step(Timestamp(now)).await;
    rig.flush().await;
    let reports = rig.events("data_dropped").await;
    let of_output = reports.iter().filter(|event| event.data["output"] == "mqtt");
    let lost: u64 = of_output.map(|event| event.data["samples"].as_u64().unwrap()).sum();
    assert_eq!(lost as usize, published.len() - stored.len());
}

#[tokio::test]
async fn a_restored_database_does_not_send_the_archive_to_the_broker_again() {
    let mut archiving = Archiving::of(Rig::new(SHORT).await).await;
    archiving.rig.outbox.register("mqtt", Arc::new(Offline::default()));
    let mut published = archiving.seconds(11).await;
    let copy = archiving.rig.folder.path().join("copy");
    archiving.rig.reader.backup(&copy).await.unwrap();
    published.extend(archiving.seconds(11).await);
    let restore = |path: PathBuf, _: &mut config::History| {
        remove_database(&path);
        fs::rename(&copy, path).unwrap();
    };
    let mut archiving = Archiving::of(archiving.rig.restart_after(T0 + 60 * S, restore).await).await;
    let output = Arc::new(Offline::default());
    archiving.rig.outbox.register("mqtt", output.clone());
    archiving.settle().await;
    assert_eq!(archiving.rig.stored().await, published);
    assert_eq!(archiving.rig.outbox.measure(&output.pending()).await.unwrap()[0].count, 220);
}

#[tokio::test]
async fn the_archive_is_read_on_after_the_database_is_deleted_under_a_running_gateway() {
    let mut archiving = Archiving::of(Rig::new(SHORT).await).await;
    let mut published = archiving.seconds(11).await;
    archiving.rig.step_clock(T0 - 100 * S);
    published.extend(archiving.seconds(11).await);
    remove_database(archiving.rig.reader.path());
    archiving.flush_while_stepping().await;
    published.extend(archiving.seconds(11).await);
    assert_eq!(archiving.rig.stored().await, published);
    let counts = archiving.rig.summaries(&span("", -7200, 7200), 3600 * S, 0).await.into_iter().map(|row| row.count);
    assert_eq!(counts.sum::<u64>(), 660);
}

#[tokio::test]
async fn a_backlog_keeps_its_encoders_when_the_database_is_replaced_between_two_pages() {
    let mut archiving = Archiving::of(Rig::new(SHORT).await).await;
    let mut published = Vec::new();
    for _ in 0..4 {
        published.extend(archiving.seconds(11).await);
    }
    let (first_page, end) = archiving.rig.outbox.samples(Key::RUN_START..Key::END, 10).await.unwrap();
    assert_eq!(first_page, published[..10]);
    remove_database(archiving.rig.reader.path());
    archiving.flush_while_stepping().await;
    archiving.settle().await;
    assert_eq!(archiving.rig.outbox.samples(end..Key::END, 10).await.unwrap().0, published[10..20]);
}

#[tokio::test]
async fn a_damaged_file_that_comes_back_displaces_no_whole_one() {
    let mut archiving = Archiving::of(Rig::new("archive_every = '10s'").await).await;
    archiving.seconds(11).await;
    archiving.seconds(11).await;
    let read = |path: PathBuf| (fs::read(&path).unwrap(), path);
    let whole: Vec<_> = archiving.sample_files().into_iter().map(read).collect();
    whole.iter().for_each(|(_, path)| fs::remove_file(path).unwrap());
    let mut archiving = Archiving::of(archiving.rig.restart(T0 + 30 * S).await).await;
    archiving.settle().await;
    let (mut bytes, path) = read(archiving.sample_files().remove(0));
    fs::remove_file(&path).unwrap();
    whole.iter().for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
    let mut archiving = Archiving::of(archiving.rig.restart(T0 + 40 * S).await).await;
    archiving.settle().await;
    bytes[300] ^= 4;
    fs::write(&path, bytes).unwrap();
    let mut archiving = Archiving::of(archiving.rig.restart(T0 + 50 * S).await).await;
    archiving.settle().await;
    assert_eq!(archiving.sample_files().into_iter().map(read).collect::<Vec<_>>(), whole);
}

#[tokio::test]
async fn a_backlog_is_cut_into_files_that_expire_soon_after_a_written_keep() {
    let mut rig = Rig::new("keep = '1h'").await;
    (0..50).for_each(|minute| drop(rig.sample("a", T0 + minute * 60 * S, at(1.0))));
    let mut archiving = Archiving::of(rig.restart(T0 + 3100 * S).await).await;
    archiving.settle().await;
    let rows = archiving.files().into_iter().map(|name| archiving.open(&name).footer.rows());
    assert_eq!(rows.collect::<Vec<_>>(), [6, 6, 6, 6, 6, 6, 6, 6, 2]);
}

/// A box dies, and its replacement runs for a while before it gets the archive. Returns that one and all samples.
async fn replaced_before_the_archive_came(has_history: bool) -> (Archiving, Vec<Sample>) {
    let mut archiving = Archiving::of(Rig::new("archive_every = '10s'").await).await;
    let copy = archiving.rig.folder.path().join("copy");
    let away = archiving.rig.folder.path().join("away");
    let mut published = archiving.seconds(11).await;
    archiving.rig.reader.backup(&copy).await.unwrap();
    published.extend(archiving.seconds(11).await);
    published.extend(archiving.seconds(11).await);
    let files = archiving.files();
    let replace = |path: PathBuf, settings: &mut config::History| {
        remove_database(&path);
        if has_history {
            fs::rename(&copy, path).unwrap();
        }
        fs::rename(&settings.archive.dir, &away).unwrap();
    };
    let mut archiving = Archiving::of(archiving.rig.restart_after(T0 + 60 * S, replace).await).await;
    published.extend(archiving.seconds(11).await);
    for name in files {
        fs::rename(away.join(name.path()), archiving.rig.settings.archive.dir.join(name.path())).unwrap();
    }
    let mut archiving = Archiving::of(archiving.rig.restart(T0 + 90 * S).await).await;
    published.extend(archiving.seconds(11).await);
    (archiving, published)
}

#[tokio::test]
async fn an_archive_that_comes_after_the_first_start_takes_its_place_in_time() {
    for has_history in [false, true] {
        let (archiving, published) = replaced_before_the_archive_came(has_history).await;
        let rig = &archiving.rig;
        assert!(rig.stored().await == published, "{has_history}");
        for sample in [&published[101], &published[501], &published[701]] {
            assert_eq!(rig.reader.held_at(Some("a"), sample.ts).await.unwrap(), std::slice::from_ref(sample));
        }
        let counts = rig.summaries(&span("", 0, 120), 60 * S, 0).await.into_iter().map(|row| row.count);
        assert_eq!(counts.collect::<Vec<_>>(), [330, 330, 220, 220], "{has_history}");

        let size = rig.status().archive.unwrap().size_bytes;
        let shrink = |_, settings: &mut config::History| settings.archive.size = Some(size - 1);
        let mut archiving = Archiving::of(archiving.rig.restart_after(T0 + 120 * S, shrink).await).await;
        archiving.settle().await;
        let firsts: Vec<_> = archiving.files().iter().map(|name| name.first).collect();
        assert!(!firsts.contains(&published[0].ts.0) && firsts.contains(&published[660].ts.0), "{has_history}");
    }
}

#[tokio::test]
async fn files_that_come_back_after_their_segment_was_deleted_count_once_in_summaries() {
    let mut archiving = Archiving::of(Rig::new(SHORT).await).await;
    let mut published = archiving.seconds(11).await;
    let mut archiving = Archiving::of(archiving.rig.restart(T0 + 20 * S).await).await;
    for _ in 0..3 {
        published.extend(archiving.seconds(11).await);
    }
    let file = archiving.sample_files().remove(0);
    let bytes = fs::read(&file).unwrap();
    fs::remove_file(&file).unwrap();
    let mut archiving = Archiving::of(archiving.rig.restart(T0 + 60 * S).await).await;
    archiving.settle().await;
    let mut database = storage::Database::open_to_write(archiving.rig.reader.path()).await.unwrap();
    database.delete_unused_segments().await.unwrap();
    database.close().await;
    assert_eq!(archiving.rig.number("SELECT min(id) FROM segment").await, 2);
    fs::write(&file, bytes).unwrap();
    let mut archiving = Archiving::of(archiving.rig.restart(T0 + 70 * S).await).await;
    archiving.settle().await;
    assert!(archiving.rig.stored().await == published);
    let counts = archiving.rig.summaries(&span("", 0, 60), 60 * S, 0).await.into_iter().map(|row| row.count);
    assert_eq!(counts.collect::<Vec<_>>(), [440, 440]);
}
