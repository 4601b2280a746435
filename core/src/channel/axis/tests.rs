//! Axes on the channels of real encoders, in simulated time. Each has ten counts a millimetre.

use std::sync::Arc;
use std::time::{Duration, Instant};

use proptest::prelude::*;

use super::*;
use crate::channel::tests::fixture::{Fixture, description, ms};
use crate::channel::{ChannelMachine, ChannelRecord, Cycle, Output, SourceStatus, Tracking};
use crate::model::{Alarm, Counters, Observation, Quality, Unit};
use crate::testing::seeded;

struct Rig {
    axis: Axis,
    settings: AxisSettings,
    encoders: Vec<Fixture>,
    samples: Vec<Observation>,
    /// Of each alarm, when it was last raised.
    causes: Vec<(Alarm, String)>,
    max_skew: f64,
    start: Instant,
    elapsed_ms: u64,
}

fn gate_table() -> Table {
    Table::new(vec![[100.0, 0.0], [600.0, 31.0], [4100.0, 470.0]]).unwrap()
}

impl Rig {
    fn new(intervals_ms: &[u64], change: impl FnOnce(&mut AxisSettings)) -> Self {
        Self::with_encoders(intervals_ms, |_| (), change)
    }

    fn with_encoders(
        intervals_ms: &[u64],
        change_encoder: impl Fn(&mut Tracking),
        change: impl FnOnce(&mut AxisSettings),
    ) -> Self {
        let encoder = |_| {
            Fixture::with_device(description(3600, 1 << 24), |settings| {
                settings.tracking.conversion.unit = Unit::Millimetre;
                settings.tracking.max_speed = Some(100_000.0);
                change_encoder(&mut settings.tracking);
            })
        };
        let source = |(name, &interval): (&str, &u64)| SourceSettings {
            name: name.into(),
            unit: Unit::Millimetre,
            factor: 1.0,
            interval: ms(interval),
            reports_every_move: false,
        };
        let mut settings = AxisSettings {
            name: "gate".into(),
            sources: ["left", "right", "middle"].into_iter().zip(intervals_ms).map(source).collect(),
            source_unit: Unit::Millimetre,
            source_modulo: None,
            combine: Combine::Mean,
            mapping: Mapping::Factor(1.0),
            unit: Unit::Millimetre,
            skew: None,
            deadband: 0.0,
            max_silence: Duration::from_secs(10),
            limits: Default::default(),
            limit_delays: Default::default(),
            motion: Default::default(),
        };
        change(&mut settings);
        Self {
            axis: Axis::new(Arc::new(settings.clone()), ChannelRecord::default()),
            settings,
            encoders: intervals_ms.iter().map(encoder).collect(),
            samples: Vec::new(),
            causes: Vec::new(),
            max_skew: 0.0,
            start: Instant::now(),
            elapsed_ms: 0,
        }
    }

    fn now(&self) -> Instant {
        self.start + ms(self.elapsed_ms)
    }

    fn read(&mut self, index: usize, position: f64) {
        let at = self.now();
        let encoder = &mut self.encoders[index];
        encoder.deliver(crate::model::Reading { at, ..encoder.reading((position * 10.0).round() as i64) });
        self.tell(index);
    }

    fn tell(&mut self, index: usize) {
        self.axis.handle_source(index, &self.encoders[index].channel.source_status(), self.now());
        self.drain();
    }

    fn drain(&mut self) {
        self.max_skew = self.max_skew.max(self.axis.axis_values().and_then(|values| values.skew).unwrap_or(0.0));
        while let Some(output) = self.axis.poll_output() {
            let Output::Sample { value, .. } = output else { continue };
            let before = self.samples.last().map(|last| last.alarms).unwrap_or_default();
            let raised = value.alarms.without(before).iter();
            self.causes.extend(raised.map(|alarm| (alarm, self.axis.cause(alarm, &value).unwrap_or_default())));
            self.samples.push(value);
        }
    }

    /// Polls each source at its interval, a millisecond after the one before. `place` takes the source and the seconds
    /// since this call.
    fn run(&mut self, duration_ms: u64, place: impl Fn(usize, f64) -> f64) {
        for tick in 0..duration_ms {
            for index in 0..self.encoders.len() {
                if self.elapsed_ms % self.settings.sources[index].interval.as_millis() as u64 == index as u64 {
                    self.read(index, place(index, tick as f64 / 1000.0));
                }
            }
            self.elapsed_ms += 1;
        }
    }

    fn stand(&mut self, places: &[f64]) -> Observation {
        self.run(500, |index, _| places[index]);
        self.latest()
    }

    fn latest(&self) -> Observation {
        *self.samples.last().unwrap()
    }

    fn cause(&self, alarm: Alarm) -> &str {
        &self.causes.iter().rfind(|(raised, _)| *raised == alarm).unwrap().1
    }

    fn counters(&mut self) -> Counters {
        self.axis.record(&self.encoders[0].now()).motion.counters.rounded()
    }
}

#[test]
fn each_way_to_combine_gives_the_figure_that_is_worked_out_by_hand() {
    let expected = [
        (Combine::Mean, 4000.05),
        (Combine::Min, 4000.0),
        (Combine::Max, 4000.1),
        (Combine::Sum, 8000.1),
        (Combine::Difference, 0.1),
    ];
    for (combine, position) in expected {
        let sample = Rig::new(&[100, 100], |axis| axis.combine = combine).stand(&[4000.1, 4000.0]);
        assert_eq!((sample.position, sample.velocity), (Some(position), Some(0.0)), "{combine}");
        assert_eq!((sample.counts, sample.quality), (None, Quality::Good));
    }
}

#[test]
fn a_table_interpolates_and_goes_straight_on_until_it_is_out_of_range() {
    let mut rig = Rig::new(&[100], |axis| axis.mapping = Mapping::Table(gate_table()));
    let expected =
        [(100.0, 0.0, ""), (350.0, 15.5, ""), (2350.0, 250.5, ""), (20.0, -4.96, ""), (19.0, -5.022, "out_of_range")];
    for (wire, opening, alarms) in expected {
        let sample = rig.stand(&[wire]);
        assert_eq!((sample.position, sample.alarms.to_string().as_str()), (Some(opening), alarms), "{wire}");
    }
    assert_eq!(rig.latest().quality, Quality::Uncertain);
    assert_eq!(rig.cause(Alarm::OutOfRange), "19 mm is beyond the table's 100 to 4100");
    rig.run(1000, |_, seconds| 200.0 + 100.0 * seconds);
    assert_eq!(rig.latest().velocity, Some(6.2));
}

#[test]
fn sides_that_move_together_show_no_skew_and_their_stop_no_overshoot() {
    for intervals in [[100, 100], [100, 20], [100, 250], [130, 100], [1000, 10]] {
        for stop_ms in [3000, 3013, 3047, 3081] {
            let within = |axis: &mut AxisSettings| axis.motion.standstill.within = Some(0.5);
            let mut rig = Rig::with_encoders(&intervals, |encoder| encoder.deadband = 500.0, within);
            let stop = f64::from(stop_ms) / 1000.0;
            rig.run(6000, |_, seconds| 400.0 * (seconds.min(stop) - 1.03).max(0.0));
            let end = (4000.0 * (stop - 1.03)).round() / 10.0;
            assert!(rig.max_skew < 5.0, "{intervals:?}: {}", rig.max_skew);
            assert!(rig.samples.iter().all(|sample| sample.position <= Some(end)), "{intervals:?}");
            assert!(rig.samples.len() as u64 <= 2 + 2100 / intervals[0].max(intervals[1]) + 3, "{intervals:?}");
            assert_eq!((rig.latest().position, rig.counters().distance), (Some(end), end), "{intervals:?}");
        }
    }
}

#[test]
fn skew_is_raised_after_its_delay_and_leaves_the_quality_good() {
    let mut rig = Rig::new(&[100, 100], |axis| axis.skew = Some(Skew { max: 15.0, time: ms(2000) }));
    rig.run(5000, |index, _| [1000.0, 1015.0][index]);
    rig.run(1900, |index, _| [1000.0, 1049.0][index]);
    assert!(rig.samples.iter().all(|sample| sample.alarms.is_empty()));
    let sample = rig.stand(&[1000.0, 1049.0]);
    assert_eq!((sample.alarms.to_string().as_str(), sample.quality), ("skew", Quality::Good));
    assert_eq!(rig.cause(Alarm::Skew), "49 mm apart, more than 15: left at 1000, right at 1049");
    assert!(rig.stand(&[1000.0, 1014.0]).alarms.is_empty());
}

#[test]
fn a_real_skew_shows_steadily_through_a_start_and_a_stop_and_follows_a_drift() {
    let mut rig = Rig::new(&[100, 130], |axis| axis.skew = Some(Skew { max: 48.0, time: ms(500) }));
    rig.run(4000, |index, seconds| [0.0, 49.0][index] + 400.0 * (seconds - 1.03).clamp(0.0, 2.0));
    assert_eq!((rig.causes.len(), rig.latest().alarms.to_string().as_str()), (1, "skew"));
    assert!(rig.max_skew < 49.2, "{}", rig.max_skew);
    rig.run(2000, |index, seconds| [800.0, 849.0][index] + [400.0, 410.0][index] * seconds);
    assert!((67.0..69.0).contains(&rig.max_skew), "{}", rig.max_skew);
}

#[test]
fn a_restart_ends_no_alarm_that_has_a_delay() {
    let mut rig = Rig::new(&[100, 100], |axis| {
        axis.skew = Some(Skew { max: 15.0, time: ms(2000) });
        axis.limits.high = Some(10.0);
        axis.limit_delays.raise = ms(2000);
    });
    rig.axis.presume_raised([Alarm::Skew, Alarm::HighLimit].into_iter().collect());
    rig.stand(&[1000.0, 1049.0]);
    assert_eq!(rig.samples[0].alarms.to_string(), "high_limit,skew");
}

#[test]
fn an_axis_has_the_worst_quality_of_its_sources_and_names_the_source() {
    let mut rig = Rig::new(&[100, 100], |_| ());
    rig.stand(&[10.0, 20.0]);
    rig.encoders[1].channel.void_reference("a test".into());
    let sample = rig.stand(&[10.0, 20.0]);
    assert_eq!((sample.position, sample.quality), (Some(15.0), Quality::Uncertain));
    assert_eq!(rig.cause(Alarm::SourceUncertain), "right: reference_lost");
    rig.encoders[0].cut_off();
    rig.tell(0);
    let not_seen_to_clear = [Alarm::Offline, Alarm::SourceUncertain].into_iter().collect();
    assert_eq!((rig.latest().position, rig.latest().alarms), (None, not_seen_to_clear));
    assert_eq!(rig.cause(Alarm::Offline), "left: it does not answer");
    assert_eq!(rig.axis.source_status(), SourceStatus::Lost("left: it does not answer".into()));
    rig.encoders[1].accept();
    let sample = rig.stand(&[30.0, 40.0]);
    assert_eq!((sample.position, sample.quality), (Some(35.0), Quality::Good));
    assert_eq!(rig.counters().distance, 0.0);
}

#[test]
fn a_source_that_the_gateway_stops_is_no_alarm_until_it_fails_to_come_back() {
    let mut rig = Rig::new(&[100, 100], |_| ());
    rig.stand(&[10.0, 20.0]);
    rig.encoders[0].channel.stop("a reload");
    rig.axis.handle_source(0, &rig.encoders[0].channel.source_status(), rig.now());
    let outputs: Vec<_> = std::iter::from_fn(|| rig.axis.poll_output()).collect();
    assert!(matches!(outputs[..], [Output::Outage(_), Output::Interruption(bad)] if bad.quality == Quality::Bad));
    rig.read(1, 20.0);
    assert_eq!(rig.causes, []);
    assert_eq!(rig.axis.source_status(), SourceStatus::Stopped("left: a reload".into()));

    rig.axis.handle_source(0, &SourceStatus::Lost("no route".into()), rig.now());
    rig.drain();
    assert_eq!(rig.causes, [(Alarm::Offline, "left: no route".into())]);
}

#[test]
fn an_outlier_makes_the_axis_uncertain_and_never_shows_in_it() {
    let mut rig = Rig::new(&[100, 100], |axis| axis.motion.cycle = Some(Cycle { low: 20.0, high: 30.0 }));
    rig.stand(&[10.0, 10.0]);
    rig.run(100, |index, _| [10.0, 500_000.0][index]);
    assert_eq!(rig.cause(Alarm::SourceUncertain), "right: implausible");
    assert_eq!(rig.stand(&[10.0, 10.0]).quality, Quality::Good);
    assert!(rig.samples.iter().all(|sample| sample.position == Some(10.0)));
    assert_eq!((rig.max_skew, rig.counters()), (0.0, Counters::default()));
}

#[test]
fn a_preset_of_a_source_is_no_movement() {
    let mut rig = Rig::new(&[100, 100], |_| ());
    rig.stand(&[10.0, 10.0]);
    let encoder = &mut rig.encoders[1].channel;
    let mut readout = encoder.readout().unwrap();
    readout.reading.counts = 500;
    encoder.adopt_preset(500, &readout);
    rig.stand(&[10.0, 50.0]);
    let jump = rig.samples.iter().find(|sample| sample.position != Some(10.0)).unwrap();
    assert_eq!((jump.position, jump.moved), (Some(30.0), Some(0.0)));
    assert_eq!(rig.counters(), Counters::default());
}

#[test]
fn sources_with_a_modulo_are_combined_on_the_circle() {
    let on_circle = |combine| {
        let modulo = |encoder: &mut Tracking| encoder.conversion.modulo = Some(360.into());
        Rig::with_encoders(&[100, 30], modulo, |axis| {
            axis.source_modulo = Some(360.0);
            axis.combine = combine;
        })
    };
    assert_eq!(on_circle(Combine::Difference).stand(&[359.0, 3.0]).position, Some(-4.0));
    let mut rig = on_circle(Combine::Mean);
    assert_eq!(rig.stand(&[359.0, 3.0]).position, Some(1.0));
    let mut rig = on_circle(Combine::Mean);
    rig.run(9000, |index, seconds| [359.0, 363.0][index] + 100.0 * (seconds - 1.0).clamp(0.0, 7.2));
    assert!(rig.max_skew < 5.0, "{}", rig.max_skew);
    assert_eq!((rig.latest().position, rig.counters().distance), (Some(1.0), 720.0));
}

#[test]
fn a_source_that_reports_every_move_holds_its_value_at_rest() {
    let mut rig = Rig::new(&[100, 60_000], |axis| axis.sources[1].reports_every_move = true);
    rig.run(2000, |index, seconds| [100.0 * seconds, 50.0][index]);
    assert_eq!(rig.latest().position, Some((190.0 + 50.0) / 2.0));
}

#[test]
fn time_alone_brings_the_last_move_of_sources_that_report_every_move() {
    let mut rig = Rig::new(&[60_000, 60_000], |axis| {
        axis.sources.iter_mut().for_each(|source| source.reports_every_move = true);
    });
    rig.stand(&[10.0, 10.0]);
    rig.read(0, 20.0);
    rig.elapsed_ms += 10;
    rig.read(1, 20.0);
    assert!(rig.latest().position < Some(20.0));
    rig.elapsed_ms += 100;
    rig.axis.handle_time(rig.now());
    rig.drain();
    assert_eq!(rig.latest().position, Some(20.0));
}

#[test]
fn a_step_across_new_settings_that_leave_the_position_alone_is_a_movement() {
    let mut rig = Rig::new(&[100], |_| ());
    rig.stand(&[600.0]);
    rig.settings.deadband = 50.0;
    rig.axis.reconfigure(Arc::new(rig.settings.clone()), rig.now());
    rig.samples.clear();
    rig.run(300, |_, _| 610.0);
    assert_eq!((rig.samples[0].position, rig.samples[0].moved), (Some(610.0), None));
}

#[test]
fn a_new_table_gives_a_sample_that_is_no_movement() {
    let mut rig = Rig::new(&[100], |_| ());
    rig.stand(&[350.0]);
    let settings = AxisSettings { mapping: Mapping::Table(gate_table()), ..rig.settings.clone() };
    rig.axis.reconfigure(settings.into(), rig.now());
    let Some(Output::Event(notice)) = std::iter::from_fn(|| rig.axis.poll_output()).next() else { panic!() };
    assert!(notice.message.starts_with("table none became 3 points"), "{}", notice.message);
    rig.tell(0);
    assert_eq!((rig.latest().position, rig.latest().moved), (Some(15.5), Some(0.0)));
    assert_eq!(rig.counters(), Counters::default());
}

proptest! {
    #![proptest_config(seeded(64))]

    /// Whatever the sources do, an axis gives no value that they did not lie around, and none while one is lost.
    #[test]
    fn an_axis_stays_within_what_its_sources_gave(
        steps in proptest::collection::vec((0..3_usize, 0..150_u64, proptest::option::weighted(0.95, 100..200_u32)), 1..300),
        holds: bool,
    ) {
        let mut rig = Rig::new(&[100, 30, 100], |axis| axis.sources[1].reports_every_move = holds);
        let mut is_lost = [false; 3];
        for (index, wait, place) in steps {
            rig.elapsed_ms += wait;
            is_lost[index] = place.is_none();
            match place {
                Some(place) => rig.read(index, place.into()),
                None => {
                    rig.encoders[index].cut_off();
                    rig.tell(index);
                }
            }
            let position = rig.samples.last().and_then(|sample| sample.position);
            prop_assert!(position.is_none_or(|position| (100.0..200.0).contains(&position) && !is_lost.contains(&true)));
        }
    }

    #[test]
    fn a_table_gives_its_own_points_whether_it_rises_or_falls(
        steps in proptest::collection::vec((1..1000_i32, -1000..1000_i32), 2..50), falls: bool,
    ) {
        let mut input = 0;
        let mut point = |&(step, output): &(i32, i32)| {
            input += if falls { -step } else { step };
            [f64::from(input), f64::from(output)]
        };
        let points: Vec<[f64; 2]> = steps.iter().map(&mut point).collect();
        let table = Table::new(points.clone()).unwrap();
        prop_assert!(points.iter().all(|&[input, output]| table.output(input) == output && table.covers(input)));
    }
}
