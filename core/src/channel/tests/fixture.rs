//! A channel with a simulated clock and disk, and a list of all that it has published.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::channel::conversion::tests::shaft;
use crate::channel::{
    Channel, ChannelMachine, ChannelRecord, ChannelSettings, FirstSight, Limits, Outage, Output, Tracking,
};
use crate::devices::{Model, hx58};
use crate::model::{Alarms, Description, Identity, Moment, NewEvent, Now, Observation, Parameters, Reading, Scale};

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub const INTERVAL: Duration = Duration::from_millis(100);

/// An HM58 in degrees, polled every 100 ms.
pub fn settings() -> ChannelSettings {
    let tracking = Tracking {
        conversion: shaft(),
        deadband: 0.0,
        max_silence: Duration::from_secs(10),
        limits: Limits::default(),
        limit_delays: Default::default(),
        motion: Default::default(),
        max_speed: None,
        jitter: 3 * INTERVAL,
        offline_after: Duration::from_millis(1100),
        deadline: Duration::from_millis(2100),
        reports_every_move: false,
    };
    ChannelSettings {
        name: "a".into(),
        model: Model::BuiltIn(&hx58::HM58),
        address: "dnet node 1".into(),
        writable: true,
        is_listen_only: false,
        request_interval: INTERVAL,
        first_sight: FirstSight::Accept,
        tracking,
        parameters: Parameters::new(),
    }
}

pub fn description(counts_per_rev: i64, total_range: i64) -> Description {
    Description {
        identity: Identity::default(),
        scale: Scale::new(counts_per_rev, total_range).unwrap(),
        direction: None,
        preset: Some(0),
        offset: Some(0),
        parameters: Parameters::new(),
    }
}

pub struct Fixture {
    pub channel: Channel,
    pub device: Description,
    pub samples: Vec<Observation>,
    pub events: Vec<NewEvent>,
    /// The record as last written.
    pub disk: ChannelRecord,
    start: Instant,
    elapsed: Duration,
}

impl Fixture {
    /// Connected to a single-turn encoder with ten counts a degree.
    pub fn new(change: impl FnOnce(&mut ChannelSettings)) -> Self {
        Self::with_device(description(3600, 3600), change)
    }

    pub fn with_device(device: Description, change: impl FnOnce(&mut ChannelSettings)) -> Self {
        let mut settings = settings();
        change(&mut settings);
        let start = Instant::now();
        let channel = Channel::new(settings.into(), ChannelRecord::default(), &now(start, Duration::ZERO));
        let disk = ChannelRecord::default();
        let mut fixture =
            Self { channel, device, samples: Vec::new(), events: Vec::new(), disk, start, elapsed: Duration::ZERO };
        fixture.connect();
        fixture
    }

    pub fn now(&self) -> Now {
        now(self.start, self.elapsed)
    }

    pub fn instant(&self) -> Instant {
        self.start + self.elapsed
    }

    pub fn connect(&mut self) {
        self.channel.handle_connected();
        self.describe();
    }

    pub fn describe(&mut self) {
        self.channel.handle_description(self.device.clone());
        self.drain();
    }

    pub fn wait(&mut self, time: Duration) {
        self.elapsed += time;
        self.channel.handle_timeout(self.instant());
        self.drain();
    }

    pub fn reading(&self, counts: i64) -> Reading {
        Reading { at: self.instant(), age_margin: Duration::ZERO, counts, velocity: None, alarms: Alarms::NONE }
    }

    pub fn deliver(&mut self, reading: Reading) {
        self.channel.handle_reading(reading);
        self.drain();
    }

    /// Waits one interval, and gives the channel a reading. Returns the latest sample.
    pub fn poll(&mut self, counts: i64) -> Observation {
        self.wait(INTERVAL);
        self.deliver(self.reading(counts));
        self.latest()
    }

    pub fn cut_off(&mut self) {
        self.channel.handle_outage(Outage::offline("it does not answer"), self.instant());
        self.drain();
    }

    pub fn persist(&mut self) {
        if let Some(record) = self.channel.take_record(&self.now()) {
            self.disk = serde_json::from_str(&serde_json::to_string(&record).unwrap()).unwrap();
        }
    }

    pub fn accept(&mut self) {
        let acceptance = self.channel.propose_acceptance(self.channel.losses(), &self.now()).unwrap();
        self.disk = acceptance.record.clone();
        self.channel.accept(&acceptance).unwrap();
    }

    pub fn changed_settings(&self, change: impl FnOnce(&mut ChannelSettings)) -> Arc<ChannelSettings> {
        let mut settings = ChannelSettings::clone(self.channel.settings());
        change(&mut settings);
        settings.into()
    }

    pub fn reload(&mut self, change: impl FnOnce(&mut ChannelSettings)) {
        self.channel.reconfigure(self.changed_settings(change), self.instant());
        self.drain();
    }

    pub fn stop(&mut self) {
        self.samples.extend(self.channel.stop("stopped"));
        self.disk = self.channel.record(&self.now());
    }

    /// Starts from what is on disk.
    pub fn start_again(&mut self, change: impl FnOnce(&mut ChannelSettings)) {
        self.channel = Channel::new(self.changed_settings(change), self.disk.clone(), &self.now());
        self.connect();
    }

    pub fn latest(&self) -> Observation {
        *self.samples.last().unwrap()
    }

    pub fn events_with(&self, code: &str) -> Vec<&NewEvent> {
        self.events.iter().filter(|event| event.code == code).collect()
    }

    pub fn drain(&mut self) {
        while let Some(output) = self.channel.poll_output() {
            match output {
                Output::Sample { value, .. } => self.samples.push(value),
                Output::Event(event) => self.events.push(*event),
                _ => {}
            }
        }
    }
}

fn now(start: Instant, elapsed: Duration) -> Now {
    Now { instant: start + elapsed, moment: Moment::new(Some("boot".into()), elapsed, None) }
}
