use super::fixture::{Fixture, description, ms};
use crate::channel::conversion::tests::wire;
use crate::channel::{ChannelMachine, Wrap};
use crate::model::{Alarm, Alarms, Exact, Quality, Reading, Speed, Unit};

const RANGE: i64 = 1 << 24;

/// A measuring wheel of half a metre, with 4096 counts a turn.
fn belt(speed_limit: Option<f64>, max_speed: Option<f64>) -> Fixture {
    Fixture::with_device(description(4096, RANGE), |settings| {
        let tracking = &mut settings.tracking;
        tracking.conversion.unit = Unit::Metre;
        tracking.conversion.travel_per_rev = Exact::from_f64(0.5);
        tracking.conversion.wrap = Some(Wrap::Continuous);
        tracking.limits.speed = speed_limit;
        tracking.max_speed = max_speed;
    })
}

fn sfa() -> Fixture {
    Fixture::with_device(description(8192, 134_217_728), |settings| settings.tracking.conversion = wire())
}

fn alarms(fixture: &Fixture) -> Vec<String> {
    fixture.samples.iter().map(|sample| sample.alarms.to_string()).collect()
}

#[track_caller]
fn assert_no_alarm(fixture: &Fixture) {
    assert!(fixture.samples.iter().all(|sample| sample.alarms.is_empty()), "{:?}", alarms(fixture));
}

#[test]
fn a_flipped_top_bit_is_one_implausible_sample_and_moves_no_rollover_count() {
    for (speed_limit, max_speed) in [(Some(2.0), None), (None, Some(3.0)), (Some(1000.0), None), (None, None)] {
        let mut fixture = belt(speed_limit, max_speed);
        fixture.poll(5000);
        let outlier = fixture.poll(5000 ^ (1 << 23));
        assert_eq!(outlier.quality, Quality::Uncertain);
        assert_eq!(outlier.velocity, None);
        fixture.persist();
        let next = fixture.poll(5000);
        assert_eq!(alarms(&fixture), ["", "implausible", ""]);
        assert_eq!(next.position, Some(0.6103515625));
        assert_eq!([outlier.moved, next.moved, next.velocity], [Some(0.0); 3]);
        assert_eq!(fixture.disk.rollovers.unwrap().unwrapped, 5000);
    }
}

#[test]
fn a_wire_cannot_move_further_than_its_stroke_and_an_outlier_moves_no_limit() {
    let mut fixture = sfa();
    fixture.reload(|settings| settings.tracking.limits.high = Some(6000.0));
    for counts in [40_960, 60_000_000, 60_000_000, 40_960] {
        fixture.poll(counts);
    }
    assert_eq!(alarms(&fixture), ["", "implausible", ""]);
    assert_eq!(fixture.poll(40_960 - 225_279).quality, Quality::Good);
    assert_eq!(fixture.poll(40_961).alarms.to_string(), "implausible");
}

#[test]
fn a_new_place_is_followed_after_a_second_and_the_allowance_does_not_grow_meanwhile() {
    let mut fixture = belt(None, Some(1.0));
    fixture.poll(0);
    fixture.poll(0);
    // 0.75 m, which the belt could cover well within the second.
    for _ in 0..10 {
        assert_eq!(fixture.poll(6144).alarms.to_string(), "implausible");
    }
    let followed = fixture.poll(6144);
    assert_eq!(followed.alarms.to_string(), "reference_lost");
    assert_eq!(followed.position, Some(0.75));
    assert_eq!(followed.moved, Some(0.0));
    assert!(fixture.channel.cause(Alarm::ReferenceLost, &followed).unwrap().contains("jumped by 0.75 m"));
}

#[test]
fn slow_polls_get_three_readings_to_come_back() {
    for (outliers, expected) in [(3, ""), (4, "reference_lost")] {
        let mut fixture = sfa();
        fixture.poll(0);
        for _ in 0..outliers {
            fixture.wait(ms(900));
            fixture.poll(60_000_000);
        }
        assert_eq!(fixture.poll(0).alarms.contains(Alarm::ReferenceLost), !expected.is_empty());
    }
}

#[test]
fn the_old_track_goes_on_at_its_speed() {
    let mut fixture = belt(None, Some(1.0));
    for tick in 0..20 {
        let counts = if (5..14).contains(&tick) { 4_000_000 } else { tick * 819 };
        fixture.poll(counts);
    }
    assert_eq!(fixture.latest().alarms, Alarms::NONE);
    assert_eq!(fixture.latest().position, Some(19.0 * 819.0 / 8192.0));
}

#[test]
fn motion_at_max_speed_raises_nothing_though_readings_are_late_bunched_and_out_of_order() {
    let mut fixture = belt(Some(1.2), Some(1.0));
    let at_tick = |tick: i64| tick * 819;
    fixture.poll(at_tick(0));
    fixture.poll(at_tick(1));
    fixture.wait(ms(900));
    for tick in [2, 3, 5, 4, 6, 7, 8, 9, 10] {
        fixture.deliver(fixture.reading(at_tick(tick)));
    }
    fixture.poll(at_tick(11));
    // One reply takes 0.8 s on its way, and the next poll follows at once.
    fixture.wait(ms(800));
    fixture.poll(at_tick(12));
    fixture.deliver(fixture.reading(at_tick(20)));
    fixture.poll(at_tick(21));
    assert_no_alarm(&fixture);
}

#[test]
fn a_return_from_an_outage_and_a_move_after_a_long_rest_raise_nothing() {
    let mut fixture = belt(None, Some(1.0));
    fixture.poll(0);
    fixture.cut_off();
    fixture.wait(ms(60_000));
    assert_eq!(fixture.poll(60 * 8192).alarms, Alarms::NONE);

    let mut fixture = belt(None, Some(1.0));
    fixture.reload(|settings| {
        settings.tracking.reports_every_move = true;
        settings.tracking.offline_after = ms(240_000);
        settings.tracking.deadline = ms(240_250);
    });
    fixture.poll(0);
    fixture.wait(ms(59_000));
    for step in 1..20 {
        fixture.wait(ms(1));
        fixture.deliver(fixture.reading(step * 8));
    }
    assert_no_alarm(&fixture);
}

#[test]
fn a_gap_hides_a_rollover_by_max_speed_where_that_is_written() {
    for (max_speed, expected) in [(None, ""), (Some(20.0), "reference_lost")] {
        let mut fixture = belt(Some(2.0), max_speed);
        fixture.poll(0);
        fixture.wait(ms(60_000));
        assert_eq!(fixture.poll(0).alarms.to_string(), expected);
    }
}

#[test]
fn a_shaft_that_comes_round_to_its_old_track_is_not_good_with_a_rollover_missing() {
    let mut fixture = belt(None, None);
    fixture.poll(0);
    for tick in 0..=3 {
        fixture.poll(tick * RANGE * 3 / 10);
    }
    assert_eq!(fixture.latest().alarms.to_string(), "reference_lost");
}

#[test]
fn a_reading_that_the_link_doubts_moves_nothing_and_never_loses_the_reference() {
    let mut fixture = belt(None, Some(1.0));
    fixture.poll(100);
    for _ in 0..30 {
        fixture.wait(ms(100));
        fixture.deliver(Reading { alarms: Alarms::NONE.with(Alarm::Implausible), ..fixture.reading(101) });
    }
    fixture.poll(100);
    assert_eq!(alarms(&fixture), ["", "implausible", ""]);
}

#[test]
fn an_impossible_velocity_is_left_out() {
    let mut fixture = belt(Some(0.5), Some(1.0));
    fixture.deliver(Reading { velocity: Some(Speed::CountsPerSecond(1e9)), ..fixture.reading(100) });
    assert_eq!(fixture.latest().velocity, None);
    assert_no_alarm(&fixture);
}

#[test]
fn a_stop_during_a_doubt_does_not_make_the_new_place_good() {
    let mut fixture = sfa();
    fixture.poll(0);
    fixture.poll(60_000_000);
    fixture.stop();
    fixture.start_again(|_| ());
    assert_eq!(fixture.poll(60_000_000).alarms.to_string(), "reference_lost");
}
