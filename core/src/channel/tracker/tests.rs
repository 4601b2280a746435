use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::channel::Limits;
use crate::channel::conversion::tests::wire;
use crate::channel::tests::fixture::{description, settings};
use crate::model::Speed;
use crate::testing::seeded;

/// A tracker in simulated time, on a single-turn shaft with ten counts a degree.
struct Fixture {
    tracker: Tracker,
    start: Instant,
}

fn fixture(change: impl FnOnce(&mut Tracking)) -> Fixture {
    let mut settings = settings().tracking;
    change(&mut settings);
    let mut tracker = Tracker::new(settings);
    tracker.describe(&description(3600, 3600));
    Fixture { tracker, start: Instant::now() }
}

fn continuous(speed: Option<f64>) -> Fixture {
    fixture(|settings| {
        settings.conversion.wrap = Some(Wrap::Continuous);
        settings.limits.speed = speed;
    })
}

impl Fixture {
    fn at(&self, ms: u64) -> Instant {
        self.start + Duration::from_millis(ms)
    }

    fn read(&mut self, ms: u64, counts: i64) -> Option<Observation> {
        self.tracker.reading(&Reading {
            at: self.at(ms),
            age_margin: Duration::ZERO,
            counts,
            velocity: None,
            alarms: Alarms::NONE,
        })
    }

    fn read_at_speed(&mut self, ms: u64, counts: i64, speed: f64) -> Option<Observation> {
        let velocity = Some(Speed::CountsPerSecond(speed));
        self.tracker.reading(&Reading {
            at: self.at(ms),
            age_margin: Duration::ZERO,
            counts,
            velocity,
            alarms: Alarms::NONE,
        })
    }

    fn lose(&mut self, ms: u64) -> Option<Observation> {
        self.tracker.lost(self.at(ms), Alarm::Offline)
    }
}

#[test]
fn a_rollover_gives_no_spike_in_velocity_or_travel() {
    let mut fixture = fixture(|_| ());
    assert_eq!(fixture.read(0, 3590).unwrap().velocity, None);
    let sample = fixture.read(100, 10).unwrap();
    assert_eq!((sample.position, sample.velocity, sample.moved), (Some(1.0), Some(20.0), Some(2.0)));
    assert_eq!(fixture.read(200, 30).unwrap().moved, None);
}

#[test]
fn new_settings_give_a_sample_whose_step_counts_unless_the_conversion_is_new() {
    let mut fixture = fixture(|_| ());
    let mut settings = settings().tracking;
    let device = description(3600, 3600);
    fixture.read(0, 100);
    settings.deadband = 50.0;
    fixture.tracker.reconfigure(settings.clone(), Some(&device));
    assert_eq!(fixture.read(100, 120).unwrap().moved, None);
    assert_eq!(fixture.read(200, 140), None);
    settings.conversion.wrap = Some(Wrap::Signed);
    fixture.tracker.reconfigure(settings, Some(&device));
    assert_eq!(fixture.read(300, 160).unwrap().moved, Some(0.0));
}

#[test]
fn a_preset_or_a_reconnection_gives_no_velocity_until_it_is_known_again() {
    let mut fixture = fixture(|_| ());
    fixture.read(0, 100);
    fixture.tracker.restart();
    let sample = fixture.read(100, 1500).unwrap();
    assert_eq!((sample.velocity, sample.moved), (None, Some(0.0)));
    fixture.lose(150);
    assert_eq!(fixture.read(200, 3000).unwrap().velocity, None);
}

#[test]
fn two_readings_that_arrive_together_give_no_spike() {
    let mut fixture = fixture(|_| ());
    fixture.read(0, 0);
    fixture.read(199, 20);
    assert_eq!(fixture.read(200, 10).unwrap().velocity, Some(5.0));
}

#[test]
fn reported_velocity_is_converted_from_steps_and_from_rpm() {
    let mut fixture = fixture(|settings| settings.conversion = wire());
    fixture.tracker.describe(&description(8192, 134_217_728));
    assert_eq!(fixture.read_at_speed(0, 1, -512.0).unwrap().velocity, Some(-12.5));
    let reading = Reading {
        at: fixture.at(1),
        age_margin: Duration::ZERO,
        counts: 2,
        velocity: Some(Speed::Rpm(30.0)),
        alarms: Alarms::NONE,
    };
    assert_eq!(fixture.tracker.reading(&reading).unwrap().velocity, Some(100.0));
}

#[test]
fn a_still_shaft_gives_a_sample_each_max_silence() {
    let mut fixture = fixture(|_| ());
    let published: Vec<u64> = (0..=250).filter(|tick| fixture.read_at_speed(tick * 100, 5, 0.0).is_some()).collect();
    assert_eq!(published, [0, 100, 200]);
}

#[test]
fn no_max_silence_keeps_every_reading() {
    let mut fixture = fixture(|settings| settings.max_silence = Duration::ZERO);
    assert!((0..5).all(|tick| fixture.read(tick, 5).is_some()));
}

#[test]
fn the_deadband_holds_small_changes_back_but_the_end_of_a_move_is_published_once() {
    let mut fixture = fixture(|settings| settings.deadband = 0.3);
    fixture.read_at_speed(0, 1, 5.0);
    assert_eq!(fixture.read_at_speed(100, 4, 5.0), None);
    assert_eq!(fixture.read_at_speed(200, 5, 5.0).unwrap().position, Some(0.5));
    assert_eq!(fixture.read_at_speed(1100, 6, 5.0), None);
    assert_eq!(fixture.read_at_speed(1200, 6, 5.0).unwrap().position, Some(0.6));
    assert_eq!(fixture.read_at_speed(2300, 7, 5.0), None);
}

#[test]
fn the_velocity_coming_back_to_zero_is_published() {
    let mut fixture = fixture(|_| ());
    fixture.read_at_speed(0, 10, 50.0);
    assert_eq!(fixture.read_at_speed(100, 10, 20.0), None);
    assert_eq!(fixture.read_at_speed(200, 10, 0.0).unwrap().velocity, Some(0.0));
    assert_eq!(fixture.read_at_speed(1300, 10, 0.0), None);
}

#[test]
fn a_limit_clears_only_past_its_hysteresis() {
    let limits = Limits { low: Some(10.0), high: Some(100.0), speed: Some(50.0), hysteresis: 2.0 };
    let mut fixture = fixture(|settings| settings.limits = limits);
    let steps = [
        (1000, 500.0, ""),
        (1001, 0.0, "high_limit"),
        (981, -501.0, "high_limit,overspeed"),
        (980, 481.0, "overspeed"),
        (99, 480.0, "low_limit"),
        (119, 0.0, "low_limit"),
        (120, 0.0, ""),
    ];
    for (tick, (counts, speed, alarms)) in (0..).zip(steps) {
        let sample = fixture.read_at_speed(tick, counts, speed).unwrap();
        assert_eq!((sample.alarms.to_string().as_str(), sample.quality), (alarms, Quality::Good), "at {counts}");
    }
}

#[test]
fn a_lost_encoder_gives_one_bad_sample_and_its_alarms_stay_raised() {
    let mut fixture = fixture(|settings| settings.limits.high = Some(1.0));
    fixture.read(0, 20);
    let sample = fixture.lose(100).unwrap();
    assert_eq!((sample.position, sample.velocity, sample.counts, sample.quality), (None, None, None, Quality::Bad));
    assert_eq!(sample.alarms.to_string(), "offline,high_limit");
    assert_eq!(fixture.lose(200), None);
    assert_eq!(fixture.read(300, 20).unwrap().quality, Quality::Good);
}

#[test]
fn counts_beyond_the_range_are_uncertain_and_count_no_rollover() {
    let mut fixture = continuous(None);
    fixture.read(0, 100);
    let sample = fixture.read(100, 9000).unwrap();
    assert_eq!((sample.quality, sample.alarms.to_string().as_str()), (Quality::Uncertain, "out_of_range"));
    assert_eq!(fixture.read(200, 110).unwrap().position, Some(11.0));
}

#[test]
fn a_gap_loses_the_reference_only_if_it_could_hide_half_the_range() {
    for (speed, gap_ms, quality) in
        [(Some(90.0), 1999, Quality::Good), (Some(90.0), 2000, Quality::Uncertain), (None, 200, Quality::Uncertain)]
    {
        let mut fixture = continuous(speed);
        fixture.read(0, 3500);
        fixture.lose(100);
        let sample = fixture.read(gap_ms, 100).unwrap();
        assert_eq!((sample.position, sample.quality), (Some(370.0), quality), "{speed:?} {gap_ms}");
        assert_eq!(fixture.tracker.take_loss().is_some(), quality == Quality::Uncertain);
    }
}

#[test]
fn a_late_reading_loses_the_reference_unless_the_device_reports_every_move() {
    for (reports_every_move, quality) in [(false, Quality::Uncertain), (true, Quality::Good)] {
        let mut fixture = continuous(Some(720.0));
        fixture.tracker.reconfigure(
            Tracking { reports_every_move, ..fixture.tracker.settings.clone() },
            Some(&description(3600, 3600)),
        );
        fixture.read(0, 0);
        assert_eq!(fixture.read(249, 10).unwrap().quality, Quality::Good);
        assert_eq!(fixture.read(949, 2110).unwrap().quality, quality);
    }
}

#[test]
fn a_restart_goes_on_by_the_shortest_way() {
    for (known_time, quality) in [(true, Quality::Good), (false, Quality::Uncertain)] {
        let mut fixture = continuous(Some(1.0));
        fixture.tracker.resume(-3700, known_time.then_some(fixture.at(0)));
        let sample = fixture.read(5000, 3490).unwrap();
        assert_eq!((sample.position, sample.quality), (Some(-371.0), quality));
    }
}

#[test]
fn a_shaft_too_fast_for_its_interval_loses_the_reference() {
    let mut fixture = continuous(None);
    fixture.read_at_speed(0, 0, 20_000.0);
    assert!(fixture.read_at_speed(100, 2000, 20_000.0).unwrap().alarms.contains(Alarm::ReferenceLost));
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn continuous_positions_follow_the_shaft_within_the_deadband(
        changes_of_speed in prop::collection::vec(-899..900_i64, 1..200), deadband in 0..50_u8,
    ) {
        let mut fixture = continuous(None);
        fixture.tracker.reconfigure(Tracking { deadband: deadband.into(), ..fixture.tracker.settings.clone() }, Some(&description(3600, 3600)));
        let mut held = fixture.read(0, 0).unwrap();
        let mut truth = 0;
        let mut step = 0_i64;
        for (tick, change) in (1..).zip(changes_of_speed) {
            step = (step + change).clamp(-1799, 1799);
            truth += step;
            held = fixture.read(tick * 100, truth.rem_euclid(3600)).unwrap_or(held);
            prop_assert!((held.position.unwrap() - truth as f64 / 10.0).abs() <= f64::from(deadband) + 1e-6);
            prop_assert_eq!(held.quality, Quality::Good);
        }
    }

    #[test]
    fn the_samples_movements_add_up_to_the_shafts(steps in prop::collection::vec(-1799..1800_i64, 1..200)) {
        let mut fixture = fixture(|settings| settings.conversion.modulo = Some(90.into()));
        let mut last = fixture.read(0, 0).unwrap();
        let mut truth = 0;
        let mut travel = 0.0;
        for (tick, step) in (1..).zip(steps) {
            truth += step;
            if let Some(sample) = fixture.read(tick * 100, truth.rem_euclid(3600)) {
                travel += sample.moved.unwrap_or(sample.position.unwrap() - last.position.unwrap());
                last = sample;
                prop_assert!((travel - truth as f64 / 10.0).abs() < 1e-6);
            }
        }
    }
}
