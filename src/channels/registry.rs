//! All channels by name, with the tasks that serve them: the persister, and the timers of their deadlines and usage.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use encgate_core::channel::{Axis, Channel, ChannelMachine, ChannelRecord, LostAgain, SourceStatus};
use encgate_core::model::{Alarms, NewEvent, SinceService, Timestamp};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::handle::ChannelHandle;
use super::link::{Controls, Encoder};
use super::running::{Destination, Follower, Running};
use crate::hub::{Hub, Throttle};
use crate::state::{DatabaseError, Store};
use crate::{clock, config};

const PERSIST_INTERVAL: Duration = Duration::from_secs(1);
/// All counters that have changed share one write. With the persister's own interval, a crash loses under 10 s of them.
const COUNTERS_INTERVAL: Duration = Duration::from_secs(8);
/// Divides a minute, so that all the usage of one interval belongs to one minute.
const USAGE_INTERVAL_US: i64 = 5_000_000;
/// Lets the channels that change together, as all do at a first start, share one write.
const WRITE_COALESCING: Duration = Duration::from_millis(20);
/// Each check visits every channel, so deadlines that lie close together share one.
const MIN_DEADLINE_CHECK_INTERVAL: Duration = Duration::from_millis(20);
const MAX_DEADLINE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum AcceptError {
    #[error("the reference cannot be stored in {0}")]
    Store(#[from] DatabaseError),
    #[error(transparent)]
    LostAgain(#[from] LostAgain),
}

type AnyChannel = Arc<Running<dyn ChannelMachine>>;
type NamedChannel = (String, AnyChannel);

#[derive(Clone)]
struct RunningAxis {
    config: Arc<config::Axis>,
    running: Arc<Running<Axis>>,
}

/// The record of a channel that is not running.
#[derive(Default)]
struct Stopped {
    record: ChannelRecord,
    is_persisted: bool,
}

/// The sole right to write records.
pub struct AcceptanceWriter<'a> {
    store: &'a Store,
    _write_lock: tokio::sync::MutexGuard<'a, u64>,
}

impl AcceptanceWriter<'_> {
    /// Clears `reference_lost` once the device as it is now is synced to disk. `losses` is the channel's count of them
    /// when its position was checked.
    pub async fn accept(self, handle: &ChannelHandle, losses: u64) -> Result<(), AcceptError> {
        let acceptance = handle.with(|channel| channel.propose_acceptance(losses, &clock::now()))?;
        let written = self.store.write_records(&[(handle.config().name.clone(), acceptance.record.clone())]).await;
        // A write that reports an error may still have reached the disk.
        written.inspect_err(|_| handle.with(Channel::mark_unpersisted))?;
        Ok(handle.with(|channel| channel.accept(&acceptance))?)
    }
}

pub struct Channels {
    hub: Arc<Hub>,
    store: Arc<Store>,
    wake_persister: Arc<Notify>,
    encoders: Mutex<HashMap<String, Encoder>>,
    axes: Mutex<HashMap<String, RunningAxis>>,
    stopped: Mutex<HashMap<String, Stopped>>,
    /// Held from taking a record until it is written, so that an older one never overwrites a newer.
    /// It holds the number of the file that the records were last written to.
    write_lock: tokio::sync::Mutex<u64>,
    /// Why the stored records could not be read. Then an encoder without one may have had one.
    unreadable: Option<String>,
    in_history: HashSet<String>,
}

impl Channels {
    /// Fails only on a `state.db` of a newer release.
    pub async fn open(
        hub: Arc<Hub>,
        store: Arc<Store>,
        in_history: HashSet<String>,
    ) -> Result<Arc<Self>, DatabaseError> {
        let mut stopped = HashMap::new();
        let unreadable = match store.records().await {
            Ok(records) => {
                stopped
                    .extend(records.into_iter().map(|(name, record)| (name, Stopped { record, is_persisted: true })));
                store.was_set_aside().then(|| "state.db, with the accepted reference, was damaged".into())
            }
            Err(newer @ DatabaseError::Newer { .. }) => return Err(newer),
            Err(error) => Some(format!("the accepted reference cannot be read from {error}")),
        };
        Ok(Arc::new(Self {
            hub,
            write_lock: tokio::sync::Mutex::new(store.file_number()),
            store,
            wake_persister: Arc::default(),
            encoders: Mutex::default(),
            axes: Mutex::default(),
            stopped: Mutex::new(stopped),
            unreadable,
            in_history,
        }))
    }

    pub fn get(&self, name: &str) -> Option<Encoder> {
        self.encoders.lock().get(name).cloned()
    }

    pub fn start(&self, config: Arc<config::Encoder>, link: Controls) -> Arc<ChannelHandle> {
        let name = config.name.clone();
        let stopped = self.stopped.lock().remove(&name);
        let record = stopped.map_or_else(|| self.first_record(&name), |stopped| stopped.record);
        let channel = Arc::new(ChannelHandle::new(self.destination(), config, record));
        self.encoders.lock().insert(name, Encoder { channel: channel.clone(), link });
        self.wake_persister.notify_one();
        channel
    }

    /// Makes these the axes, and connects them to their sources. Call it again whenever an encoder has been started.
    pub fn set_axes(&self, axes: &[Arc<config::Axis>]) {
        // With old and new connections at once, there could be a cycle.
        self.disconnect_axes();
        let enabled: HashMap<&str, _> =
            axes.iter().filter(|axis| axis.enabled).map(|axis| (axis.name(), axis)).collect();
        let running: Vec<String> = self.axes.lock().keys().cloned().collect();
        for name in running.iter().filter(|name| !enabled.contains_key(name.as_str())) {
            self.stop(name, "its configuration has changed");
        }
        let started: Vec<_> = axes.iter().filter(|axis| axis.enabled).map(|axis| self.start_axis(axis)).collect();
        let mut followers: HashMap<String, Vec<Follower>> = HashMap::new();
        for RunningAxis { config, running } in started {
            for (index, source) in config.settings.sources.iter().enumerate() {
                let running = running.clone();
                let follower =
                    move |status: &SourceStatus| running.with(|axis| axis.handle_source(index, status, Instant::now()));
                if self.channel(&source.name).is_none() {
                    follower(&SourceStatus::Lost("it is parked".into()));
                }
                followers.entry(source.name.clone()).or_default().push(Box::new(follower));
            }
        }
        for (name, followers) in followers {
            if let Some(source) = self.channel(&name) {
                source.set_followers(followers);
            }
        }
    }

    /// Starts the axis, or gives the running one this configuration.
    fn start_axis(&self, config: &Arc<config::Axis>) -> RunningAxis {
        let old = self.axes.lock().get(config.name()).cloned();
        let running = match old {
            Some(old) if old.config == *config => return old,
            Some(RunningAxis { running, .. }) => {
                running.reconfigure(config.spec(), |axis| axis.reconfigure(config.settings.clone(), Instant::now()));
                running
            }
            None => {
                let record = self.stopped.lock().remove(config.name()).unwrap_or_default().record;
                let stored_alarms = record.alarms;
                let axis = Axis::new(config.settings.clone(), record);
                Running::start(self.destination(), axis, config.spec(), Arc::default(), stored_alarms)
            }
        };
        let axis = RunningAxis { config: config.clone(), running };
        self.axes.lock().insert(config.name().into(), axis.clone());
        self.wake_persister.notify_one();
        axis
    }

    fn disconnect_axes(&self) {
        self.all().iter().for_each(|(_, channel)| channel.set_followers(Vec::new()));
    }

    /// Zeroes a running channel's `since_service`, and returns what it was.
    pub fn reset_service(&self, name: &str, ts: Timestamp) -> Option<SinceService> {
        Some(self.channel(name)?.with(|machine| machine.reset_service(ts, Instant::now())))
    }

    /// Stops one channel while the gateway goes on.
    pub fn stop(&self, name: &str, cause: &str) {
        self.end(name, cause);
        // The hub clears them in this run, so the next run must not.
        self.change_stopped(name, |record| record.alarms = Alarms::NONE);
    }

    /// Stops every channel, as the gateway stops.
    pub fn stop_all(&self) {
        // Each axis then ends with one bad sample, and with its own cause.
        self.disconnect_axes();
        self.hub.channels().iter().for_each(|info| self.end(info.name(), "the gateway has stopped"));
    }

    /// Clears the alarms in the records of channels that have not started. Only an earlier release has stored any.
    pub fn clear_alarms_of_stopped(&self) {
        for (name, stopped) in self.stopped.lock().iter_mut() {
            for alarm in std::mem::take(&mut stopped.record.alarms).iter() {
                self.hub.event(
                    NewEvent::alarm_cleared(alarm, "the encoder is parked, or no longer configured").about(name),
                );
                stopped.is_persisted = false;
            }
        }
    }

    /// Changes the record of a channel that is not running.
    pub fn change_stopped(&self, name: &str, change: impl FnOnce(&mut ChannelRecord)) {
        let mut stopped = self.stopped.lock();
        let stopped = stopped.entry(name.into()).or_default();
        change(&mut stopped.record);
        stopped.is_persisted = false;
    }

    /// Voids the reference of every channel that has a record and is not running yet.
    pub fn void_all_stopped(&self, cause: &str) {
        for stopped in self.stopped.lock().values_mut() {
            stopped.record.reference.lost = Some(cause.into());
            stopped.is_persisted = false;
        }
    }

    /// Waits for the disk to be free, so that a check made now is fresh when the acceptance is written.
    pub async fn begin_acceptance(&self) -> AcceptanceWriter<'_> {
        AcceptanceWriter { store: &self.store, _write_lock: self.write_lock.lock().await }
    }

    /// Writes every record that has changed.
    pub async fn persist(&self) -> Result<(), DatabaseError> {
        let mut written_file = self.write_lock.lock().await;
        loop {
            // A new file, begun because the old one was damaged or deleted, lacks the records that have not changed.
            let file = self.store.file_number();
            if std::mem::replace(&mut *written_file, file) != file {
                self.mark_all_unpersisted();
            }
            let records = self.take_changed_records();
            if records.is_empty() {
                return Ok(());
            }
            self.store.write_records(&records).await.inspect_err(|_| self.mark_all_unpersisted())?;
            if self.store.file_number() == file {
                return Ok(());
            }
        }
    }

    async fn persist_counters(&self) -> Result<(), DatabaseError> {
        let _write_lock = self.write_lock.lock().await;
        let changed = |(name, channel): NamedChannel| {
            Some((name, channel.without_outputs(|machine| machine.motion().take_record())?))
        };
        let records: Vec<_> = self.all().into_iter().filter_map(changed).collect();
        if records.is_empty() {
            return Ok(());
        }
        self.store.write_counters(&records).await.inspect_err(|_| self.mark_all_unpersisted())
    }

    pub async fn run_persister(self: Arc<Self>, stop: CancellationToken) {
        let mut throttle = Throttle::default();
        let mut counters_due = Instant::now() + COUNTERS_INTERVAL;
        loop {
            let is_last = tokio::select! {
                () = stop.cancelled() => true,
                _ = tokio::time::timeout(PERSIST_INTERVAL, self.wake_persister.notified()) => false,
            };
            tokio::time::sleep(WRITE_COALESCING).await;
            let mut outcome = self.persist().await;
            if outcome.is_ok() && Instant::now() >= counters_due {
                counters_due = Instant::now() + COUNTERS_INTERVAL;
                outcome = self.persist_counters().await;
            }
            if let Err(error) = outcome
                && let Some(repeats) = throttle.admit(Instant::now())
            {
                tracing::error!("references cannot be stored in {error}{repeats}");
            }
            if is_last {
                return;
            }
        }
    }

    /// Watches the deadlines and the wall clock. Must not run on the polling thread, which may be what is stuck.
    pub async fn run_deadlines(self: Arc<Self>, stop: CancellationToken) {
        let mut clock_steps = 0;
        loop {
            let steps = self.hub.clock_steps();
            let has_clock_stepped = std::mem::replace(&mut clock_steps, steps) != steps;
            let now = Instant::now();
            let next = (self.handles().iter().map(|handle| handle.check_deadline(now)))
                .fold(now + MAX_DEADLINE_CHECK_INTERVAL, Instant::min)
                .max(now + MIN_DEADLINE_CHECK_INTERVAL);
            // An axis that is made only from axes hears nothing from them while they are at rest.
            let axes: Vec<_> = self.axes.lock().values().map(|axis| axis.running.clone()).collect();
            axes.iter().for_each(|running| running.with(|axis| axis.handle_time(Instant::now())));
            if has_clock_stepped {
                self.all().iter().for_each(|(_, channel)| channel.with(|machine| machine.handle_clock_step(now)));
            }
            if stop.run_until_cancelled(tokio::time::sleep_until(next.into())).await.is_none() {
                return;
            }
        }
    }

    /// Hands each channel's usage to the hub, just after every whole interval of the wall clock.
    pub async fn run_usage(self: Arc<Self>, stop: CancellationToken) {
        loop {
            let wait = USAGE_INTERVAL_US - clock::wall_time().0.rem_euclid(USAGE_INTERVAL_US);
            let sleep = tokio::time::sleep(Duration::from_micros(wait.unsigned_abs()));
            if stop.run_until_cancelled(sleep).await.is_none() {
                return;
            }
            let middle = Timestamp(clock::wall_time().0 - USAGE_INTERVAL_US / 2);
            self.all().iter().for_each(|(_, channel)| channel.publish_usage(middle));
        }
    }

    fn destination(&self) -> Destination {
        Destination { hub: self.hub.clone(), persister: self.wake_persister.clone() }
    }

    fn channel(&self, name: &str) -> Option<AnyChannel> {
        match self.get(name) {
            Some(encoder) => Some(encoder.channel.running.clone()),
            None => Some(self.axes.lock().get(name)?.running.clone()),
        }
    }

    /// The running encoders and axes.
    fn all(&self) -> Vec<NamedChannel> {
        let mut all: Vec<NamedChannel> = Vec::new();
        for (name, encoder) in self.encoders.lock().iter() {
            all.push((name.clone(), encoder.channel.running.clone()));
        }
        for (name, axis) in self.axes.lock().iter() {
            all.push((name.clone(), axis.running.clone()));
        }
        all
    }

    fn end(&self, name: &str, cause: &str) {
        let Some(channel) = self.channel(name) else { return };
        self.encoders.lock().remove(name);
        self.axes.lock().remove(name);
        let record = channel.stop(cause);
        self.stopped.lock().insert(name.into(), Stopped { record, is_persisted: false });
        self.wake_persister.notify_one();
    }

    fn handles(&self) -> Vec<Arc<ChannelHandle>> {
        self.encoders.lock().values().map(|encoder| encoder.channel.clone()).collect()
    }

    fn take_changed_records(&self) -> Vec<(String, ChannelRecord)> {
        let now = clock::now();
        let changed =
            |(name, channel): NamedChannel| Some((name, channel.without_outputs(|machine| machine.take_record(&now))?));
        let mut records: Vec<_> = self.all().into_iter().filter_map(changed).collect();
        for (name, stopped) in self.stopped.lock().iter_mut().filter(|(_, stopped)| !stopped.is_persisted) {
            stopped.is_persisted = true;
            records.push((name.clone(), stopped.record.clone()));
        }
        records
    }

    fn mark_all_unpersisted(&self) {
        self.all().iter().for_each(|(_, channel)| channel.without_outputs(|machine| machine.mark_unpersisted()));
        self.stopped.lock().values_mut().for_each(|stopped| stopped.is_persisted = false);
    }

    /// For an encoder that has no stored record.
    fn first_record(&self, name: &str) -> ChannelRecord {
        match &self.unreadable {
            Some(cause) => ChannelRecord::with_lost_reference(cause),
            None if self.in_history.contains(name) => {
                ChannelRecord::with_lost_reference("the history knows this encoder, but state.db does not")
            }
            None => ChannelRecord::default(),
        }
    }
}
