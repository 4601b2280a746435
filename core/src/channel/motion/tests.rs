//! States, creep and counters of an encoder's channel, in simulated time. The shaft has ten counts a degree.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::channel::tests::fixture::{Fixture, INTERVAL, description, ms};
use crate::channel::{ChannelMachine, Delays, Tracking};
use crate::model::Quality;

fn machine(change: impl FnOnce(&mut Tracking)) -> Fixture {
    Fixture::with_device(description(3600, 1 << 24), |settings| change(&mut settings.tracking))
}

fn press() -> Fixture {
    machine(|tracking| {
        tracking.motion.cycle = Some(Cycle { low: 32.0, high: 60.0 });
        tracking.max_speed = Some(1000.0);
    })
}

fn zone(name: &str, above: f64, below: f64) -> Zone {
    Zone { name: name.into(), above, below, code: None }
}

impl Fixture {
    fn counters(&mut self) -> Counters {
        self.channel.motion().record.counters.rounded()
    }

    /// One reading an interval, each `step` counts on, from after `from` up to `to`.
    fn ramp(&mut self, from: i64, to: i64, step: i64) {
        for index in 1..=(to - from).abs() / step {
            self.poll(from + index * step * (to - from).signum());
        }
    }

    fn stay(&mut self, counts: i64, readings: usize) {
        for _ in 0..readings {
            self.poll(counts);
        }
    }

    fn preset_to(&mut self, counts: i64) {
        self.wait(INTERVAL);
        self.channel.pause();
        self.deliver(self.reading(counts));
        let readout = self.channel.readout().unwrap();
        self.channel.adopt_preset(counts, &readout);
        self.channel.resume();
        self.drain();
    }

    fn has(&self, alarm: Alarm) -> bool {
        self.latest().alarms.contains(alarm)
    }
}

#[test]
fn twenty_strokes_give_the_figures_that_are_worked_out_by_hand() {
    let mut press = press();
    press.stay(300, 3);
    for _ in 0..20 {
        // 40 deg up at 50 deg/s, and down at 100 deg/s. No reading lies at 32.
        press.ramp(300, 700, 50);
        press.stay(700, 2);
        press.ramp(700, 300, 100);
        press.stay(300, 15);
    }
    let since_service = SinceService { distance: 1600.0, cycles: 20, ts: None };
    let expected = Counters {
        distance: 1600.0,
        moving_s: 24.0,
        cycles: 20,
        rise_s: Some(0.56),
        fall_s: Some(0.28),
        since_service,
    };
    assert_eq!(press.counters(), expected);
    let usage = press.channel.motion().take_usage().unwrap().rounded();
    assert_eq!(
        (usage.distance, usage.cycles, usage.rises.mean(), usage.falls.mean()),
        (1600.0, 20, Some(0.56), Some(0.28))
    );
    assert_eq!(press.channel.motion().take_usage(), None);
}

#[test]
fn a_deadband_hides_nothing_from_the_counters() {
    let mut press = press();
    press.reload(|settings| {
        settings.tracking.deadband = 500.0;
        settings.tracking.motion.standstill.within = Some(0.5);
    });
    press.stay(300, 1);
    press.ramp(300, 700, 50);
    press.ramp(700, 300, 50);
    assert_eq!((press.counters().distance, press.counters().cycles), (80.0, 1));
}

#[test]
fn jitter_outliers_outages_presets_and_uncertain_readings_add_nothing() {
    let mut press = press();
    for index in 0..200 {
        press.poll(300 + [2, -2, 0, 1, -2][index % 5]);
    }
    assert_eq!(press.poll(900_000).quality, Quality::Uncertain);
    press.stay(300, 2);
    for counts in [700, 300] {
        press.cut_off();
        press.wait(ms(5000));
        press.stay(counts, 2);
    }
    for counts in [700, 300] {
        press.preset_to(counts);
        press.stay(counts, 2);
    }
    press.channel.void_reference("a test".into());
    press.ramp(300, 700, 100);
    press.ramp(700, 300, 100);
    press.accept();
    press.stay(300, 2);
    assert_eq!(press.latest().quality, Quality::Good);
    assert_eq!(press.counters(), Counters::default());
}

#[test]
fn an_outlier_within_a_stroke_costs_neither_its_distance_nor_its_time() {
    let mut press = press();
    for counts in [300, 350, 400, 900_000, 500, 550, 600, 650, 700] {
        press.poll(counts);
    }
    press.ramp(700, 300, 100);
    let counters = press.counters();
    assert_eq!((counters.distance, counters.cycles, counters.rise_s), (80.0, 1, Some(0.56)));
}

#[test]
fn a_rollover_adds_only_the_real_movement_and_no_cycle() {
    let mut table = Fixture::new(|settings| settings.tracking.motion.cycle = Some(Cycle { low: 20.0, high: 340.0 }));
    for step in 0..=108 {
        table.poll(step * 100 % 3600);
    }
    assert_eq!((table.counters().distance, table.counters().cycles), (1080.0, 0));
}

#[test]
fn a_thousand_seeded_motions_with_jitter_are_counted_closely() {
    let mut random = StdRng::seed_from_u64(1);
    for motion in 0..1000 {
        let mut press = machine(|tracking| tracking.motion.cycle = Some(Cycle { low: 400.0, high: 500.0 }));
        let mut position = 2000.0;
        let mut distance = 0.0;
        let mut cycles = 0;
        let read = |press: &mut Fixture, position: f64, random: &mut StdRng| {
            press.wait(ms(random.random_range(0..40)));
            press.poll(position.round() as i64 + random.random_range(-2..=2));
        };
        read(&mut press, position, &mut random);
        for _ in 0..random.random_range(1..4) {
            // Some strokes turn round between the thresholds, or jitter at the lower one.
            let top: f64 = [4000.0, 4700.0, 5010.0, 9000.0][random.random_range(0..4)];
            cycles += u64::from(top > 5000.0);
            for target in [top, random.random_range(1000.0..3000.0)] {
                let steps = random.random_range(2..40);
                let start = position;
                for step in 1..=steps + random.random_range(0..20) {
                    let share = (f64::from(step) / f64::from(steps)).min(1.0);
                    position = start + (target - start) * (1.0 - (share * std::f64::consts::PI).cos()) / 2.0;
                    read(&mut press, position, &mut random);
                }
                distance += (target - start).abs() / 10.0;
            }
        }
        let counters = press.counters();
        assert!((counters.distance / distance - 1.0).abs() < 0.005, "{motion}: {} for {distance}", counters.distance);
        assert_eq!(counters.cycles, cycles, "{motion}");
    }
}

#[test]
fn a_move_that_is_too_slow_to_be_one_still_adds_its_distance() {
    let mut gate = machine(|_| ());
    for counts in 0..=100 {
        gate.stay(counts, 5);
    }
    assert_eq!((gate.counters().distance, gate.counters().moving_s), (10.0, 0.0));
}

#[test]
fn a_change_of_state_is_a_sample_and_zones_have_hysteresis() {
    let mut gate = machine(|tracking| {
        tracking.deadband = 1000.0;
        tracking.motion.standstill.within = Some(0.5);
        tracking.motion.zones = vec![zone("closed", f64::NEG_INFINITY, 1.0), zone("open", 46.5, f64::INFINITY)];
    });
    gate.stay(8, 3);
    gate.stay(12, 20);
    gate.ramp(0, 470, 10);
    gate.stay(470, 9);
    assert_eq!(gate.latest().state, Some(State::Moving));
    gate.stay(470, 1);
    gate.ramp(470, 200, 10);
    gate.stay(200, 10);
    gate.cut_off();
    let mut states: Vec<_> = gate.samples.iter().filter_map(|sample| sample.state).collect();
    states.dedup();
    assert_eq!(states, [State::Zone(0), State::Moving, State::Zone(1), State::Moving, State::Stopped, State::Unknown]);
}

#[test]
fn limits_wait_for_their_delays_so_that_waves_raise_nothing() {
    let mut gate = machine(|tracking| {
        tracking.limits.high = Some(48.0);
        tracking.limit_delays = Delays { raise: ms(2000), clear: ms(5000) };
    });
    for index in 0..400 {
        gate.poll(if index % 8 < 4 { 485 } else { 475 });
    }
    gate.stay(485, 20);
    assert!(gate.samples.iter().all(|sample| sample.alarms.is_empty()));
    gate.stay(485, 1);
    assert!(gate.has(Alarm::HighLimit));
    gate.stay(475, 50);
    assert!(gate.has(Alarm::HighLimit));
    gate.stay(475, 1);
    assert!(!gate.has(Alarm::HighLimit));
}

fn crept_gate() -> Fixture {
    let mut gate = machine(|tracking| {
        tracking.motion.standstill.within = Some(0.5);
        tracking.motion.creep = Some(5.0);
    });
    for counts in (951..=1000).rev() {
        gate.stay(counts, 5);
    }
    assert!(!gate.has(Alarm::Creep));
    gate.stay(950, 1);
    assert_eq!((gate.has(Alarm::Creep), gate.latest().quality), (true, Quality::Good));
    gate
}

#[test]
fn creep_outlasts_a_bump_an_outage_and_a_restart() {
    let mut gate = crept_gate();
    let cause = gate.channel.cause(Alarm::Creep, &gate.latest());
    assert_eq!(cause.as_deref(), Some("it has crept by -5 deg from where it came to rest"));
    gate.stay(970, 30);
    gate.cut_off();
    gate.stay(970, 2);
    gate.stop();
    gate.start_again(|_| ());
    gate.stay(970, 2);
    assert!(gate.has(Alarm::Creep));
}

#[test]
fn a_long_move_a_far_move_or_a_preset_clears_creep_and_sets_a_new_place_of_rest() {
    let clearings: [fn(&mut Fixture); 3] =
        [|gate| gate.ramp(950, 990, 2), |gate| gate.ramp(950, 1010, 60), |gate| gate.preset_to(990)];
    for clear in clearings {
        let mut gate = crept_gate();
        clear(&mut gate);
        let place = gate.latest().counts.unwrap();
        gate.stay(place, 20);
        for step in 0..50 {
            gate.stay(place + step, 5);
            assert!(!gate.has(Alarm::Creep));
        }
        gate.stay(place + 50, 1);
        assert!(gate.has(Alarm::Creep));
    }
}

#[test]
fn service_is_due_until_its_reset_which_leaves_the_totals() {
    let mut press = press();
    press.reload(|settings| settings.tracking.motion.service = Some(Service { distance: Some(80.0), cycles: Some(9) }));
    press.stay(300, 1);
    press.ramp(300, 700, 100);
    press.stop();
    press.start_again(|_| ());
    press.stay(700, 1);
    press.ramp(700, 400, 100);
    assert!(!press.has(Alarm::ServiceDue));
    press.stay(300, 1);
    assert_eq!((press.has(Alarm::ServiceDue), press.latest().quality), (true, Quality::Good));
    press.cut_off();
    let old = press.channel.reset_service(Timestamp(7), press.instant());
    press.drain();
    assert_eq!((old.distance, old.cycles), (80.0, 1));
    assert_eq!(press.latest().alarms.to_string(), "offline");
    let counters = press.counters();
    assert_eq!((counters.distance, counters.cycles, counters.rise_s, counters.fall_s), (80.0, 1, None, Some(0.28)));
    assert_eq!(counters.since_service, SinceService { distance: 0.0, cycles: 0, ts: Some(Timestamp(7)) });
}

#[test]
fn a_new_unit_converts_the_distance() {
    let mut press = press();
    press.stay(0, 1);
    press.ramp(0, 1800, 100);
    press.reload(|settings| {
        settings.tracking.conversion.unit = Unit::Revolution;
        settings.tracking.conversion.travel_per_rev = Some(1.into());
    });
    press.stay(1800, 2);
    assert_eq!(press.counters().distance, 0.5);
}

#[test]
fn a_stored_record_of_this_form_is_always_read() {
    let json = r#"{"counters":{"distance":80.0,"moving_s":1.2,"cycles":1,"rise_s":0.56,"fall_s":null,
        "since_service":{"distance":0.0,"cycles":0,"ts":"2026-03-01T10:15:30.123456Z"}},
        "unit":"mm","stroke":"fall","rest":{"position":95.0,"drift":-5.0,"has_crept":true}}"#;
    let record: MotionRecord = serde_json::from_str(json).unwrap();
    assert_eq!(serde_json::to_string(&record).unwrap(), json.replace(['\n', ' '], ""));
}
