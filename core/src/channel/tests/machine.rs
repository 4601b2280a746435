use proptest::prelude::*;

use super::fixture::{Fixture, INTERVAL, ms};
use crate::channel::{ChannelMachine, ChannelRecord, NoReading, Wrap};
use crate::model::{Alarm, Alarms, Quality, Reading};
use crate::testing::seeded;

#[test]
fn a_channel_turns_bad_at_its_deadline_without_a_word_from_its_link() {
    let mut fixture = Fixture::new(|_| ());
    assert_eq!(fixture.channel.poll_timeout(), None);
    fixture.poll(100);
    assert_eq!(fixture.channel.poll_timeout(), Some(fixture.instant() + ms(2100)));
    fixture.wait(ms(2099));
    assert_eq!(fixture.latest().quality, Quality::Good);
    fixture.wait(ms(1));
    assert_eq!(fixture.latest().alarms.to_string(), "offline");
    assert!(matches!(fixture.channel.readout(), Err(NoReading::Outage(_))));
    assert_eq!(fixture.poll(100).quality, Quality::Good);
}

#[test]
fn answers_of_other_devices_on_its_line_put_the_deadline_off() {
    let mut fixture = Fixture::new(|_| ());
    fixture.poll(100);
    for _ in 0..10 {
        fixture.wait(ms(2000));
        fixture.channel.handle_line_activity(fixture.instant());
    }
    assert_eq!(fixture.samples.len(), 1);
    fixture.wait(ms(2100));
    assert_eq!(fixture.latest().quality, Quality::Bad);
}

#[test]
fn a_pause_holds_samples_back_but_not_beyond_the_deadline() {
    let mut fixture = Fixture::new(|_| ());
    fixture.poll(100);
    fixture.channel.pause();
    for _ in 0..20 {
        assert_eq!(fixture.poll(200).position, Some(10.0));
    }
    assert_eq!(fixture.poll(200).quality, Quality::Bad);
    assert_eq!(fixture.channel.readout().unwrap().reading.counts, 200);
    fixture.channel.resume();
    fixture.drain();
    assert_eq!(fixture.latest().position, Some(20.0));
}

#[test]
fn a_changed_device_is_uncertain_across_restarts_until_it_is_accepted() {
    let mut fixture = Fixture::new(|_| ());
    fixture.poll(100);
    fixture.device.offset = Some(5);
    fixture.describe();
    assert_eq!(fixture.poll(105).alarms.to_string(), "reference_lost");
    fixture.persist();
    fixture.start_again(|_| ());
    assert_eq!(fixture.poll(105).quality, Quality::Uncertain);
    fixture.accept();
    fixture.start_again(|_| ());
    assert_eq!(fixture.poll(105).quality, Quality::Good);
}

#[test]
fn an_acceptance_fails_if_the_reference_is_lost_while_it_is_synced() {
    let mut fixture = Fixture::new(|_| ());
    fixture.persist();
    let acceptance = fixture.channel.propose_acceptance(fixture.channel.losses(), &fixture.now()).unwrap();
    fixture.channel.void_reference("a foreign preset".into());
    assert_eq!(fixture.channel.accept(&acceptance).unwrap_err().cause, "a foreign preset");
    assert!(fixture.poll(1).alarms.contains(Alarm::ReferenceLost));
    assert!(fixture.channel.take_record(&fixture.now()).unwrap().reference.lost.is_some());
}

#[test]
fn a_stopped_channel_gives_one_last_sample_and_no_more() {
    let mut fixture = Fixture::new(|_| ());
    fixture.poll(1);
    fixture.stop();
    fixture.stop();
    fixture.poll(2);
    fixture.cut_off();
    assert_eq!(fixture.samples.iter().map(|sample| sample.quality).collect::<Vec<_>>(), [Quality::Good, Quality::Bad]);
}

#[test]
fn a_new_unit_repeats_the_bad_sample_of_an_offline_channel() {
    let mut fixture = Fixture::new(|_| ());
    fixture.cut_off();
    fixture.reload(|settings| settings.tracking.deadband = 1.0);
    assert_eq!(fixture.samples.len(), 1);
    fixture.reload(|settings| settings.tracking.conversion.unit = crate::model::Unit::Radian);
    assert_eq!(fixture.samples.len(), 2);
}

#[test]
fn a_record_of_the_first_format_reads_whole() {
    let stored = r#"{"reference":{"fingerprint":{"model":"lika-hm58","place":"dnet node 1","serial":null,
        "scale":{"counts_per_rev":3600,"total_range":3600},"direction":null,"preset":0,"offset":0},"lost":null},
        "laps":{"continued":7300,"at":{"boot":"boot","since_boot_us":0,"wall_us":null}},"settings":{},"unsaved":true,
        "unsaved_reference":false,"overheard":{"device":"d","configured":{},"known":{"current":{},"saved":{}}}}"#;
    let mut fixture = Fixture::new(|settings| {
        settings.tracking.conversion.wrap = Some(Wrap::Continuous);
        settings.tracking.limits.speed = Some(1.0);
    });
    fixture.disk = serde_json::from_str::<ChannelRecord>(stored).unwrap();
    assert!(fixture.disk.sniffed.is_some());
    fixture.start_again(|_| ());
    let sample = fixture.poll(100);
    assert_eq!(sample.position, Some(730.0));
    assert_eq!(sample.alarms.to_string(), "unsaved_parameters");
}

#[test]
fn the_record_keeps_an_unsaved_reference_and_an_older_record_has_none() {
    let older = r#"{"reference":{"fingerprint":null,"lost":null},"laps":null,"settings":{},"unsaved":false}"#;
    assert_eq!(serde_json::from_str::<ChannelRecord>(older).unwrap(), ChannelRecord::default());
    let kept = serde_json::to_string(&ChannelRecord { unsaved_reference: true, ..ChannelRecord::default() }).unwrap();
    assert!(serde_json::from_str::<ChannelRecord>(&kept).unwrap().unsaved_reference);
}

#[test]
fn frames_of_unknown_age_give_no_velocity_and_those_over_a_second_old_no_sample() {
    let mut fixture = Fixture::new(|settings| settings.tracking.limits.speed = Some(40.0));
    fixture.poll(0);
    fixture.poll(36);
    fixture.wait(ms(300));
    for counts in [72, 108, 144] {
        fixture.deliver(Reading { age_margin: ms(300), ..fixture.reading(counts) });
        assert_eq!(fixture.latest().velocity, None);
    }
    fixture.poll(180);
    assert_eq!(fixture.poll(216).velocity, Some(36.0));
    assert!(fixture.samples.iter().all(|sample| sample.alarms.is_empty()));

    fixture.wait(ms(60_000));
    fixture.deliver(Reading { age_margin: ms(60_000), ..fixture.reading(252) });
    assert_eq!(fixture.latest().quality, Quality::Bad);
}

#[test]
fn an_old_frame_that_shows_a_move_ends_the_position_before_its_deadline() {
    let mut fixture = Fixture::new(|_| ());
    fixture.poll(36);
    for (counts, quality) in [(36, Quality::Good), (72, Quality::Bad)] {
        fixture.deliver(Reading { age_margin: ms(2000), ..fixture.reading(counts) });
        assert_eq!(fixture.latest().quality, quality);
    }
    assert_eq!(fixture.poll(72).quality, Quality::Good);
}

#[test]
fn a_reading_without_a_measurement_is_bad_and_keeps_the_devices_alarms() {
    let mut fixture = Fixture::new(|_| ());
    let alarms = Alarms::NONE.with(Alarm::NoMeasurement).with(Alarm::DeviceBit(3));
    fixture.deliver(Reading { alarms, ..fixture.reading(65535) });
    assert_eq!(fixture.latest().position, None);
    assert_eq!(fixture.latest().alarms.to_string(), "no_measurement,device_bit_3");
    assert_eq!(fixture.poll(10).alarms, Alarms::NONE);
}

#[test]
fn a_step_of_the_clock_repeats_the_present_state() {
    let mut fixture = Fixture::new(|settings| settings.tracking.deadband = 1.0);
    fixture.poll(100);
    fixture.poll(101);
    fixture.channel.handle_clock_step(fixture.instant());
    fixture.cut_off();
    fixture.channel.handle_clock_step(fixture.instant());
    fixture.drain();
    let positions: Vec<_> = fixture.samples.iter().map(|sample| sample.position).collect();
    assert_eq!(positions, [Some(10.0), Some(10.1), None, None]);
}

#[test]
fn the_alarms_that_an_earlier_release_stored_stay_until_they_are_raised_again_or_seen_to_have_ended() {
    let mut fixture = Fixture::new(|_| ());
    fixture.disk.alarms = Alarms::NONE.with(Alarm::Offline).with(Alarm::HighLimit);
    fixture.start_again(|_| ());
    fixture.cut_off();
    fixture.persist();
    assert_eq!(fixture.disk.alarms.to_string(), "high_limit");
    fixture.poll(0);
    fixture.persist();
    assert_eq!(fixture.disk.alarms, Alarms::NONE);
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn the_stored_rollover_count_is_right_after_a_crash_at_any_moment(
        steps in prop::collection::vec((-90..=90_i64, prop::bool::weighted(0.05)), 1..300),
    ) {
        let mut fixture = Fixture::new(|settings| {
            settings.tracking.conversion.wrap = Some(Wrap::Continuous);
            settings.tracking.limits.speed = Some(9.0 / INTERVAL.as_secs_f64());
        });
        let mut truth = 0_i64;
        fixture.poll(0);
        for (step, crashes) in steps {
            fixture.persist();
            if crashes {
                fixture.start_again(|_| ());
            }
            truth += step;
            prop_assert_eq!(fixture.poll(truth.rem_euclid(3600)).position, Some(truth as f64 / 10.0));
        }
    }
}

#[test]
fn a_restart_ends_no_limit_alarm_that_would_have_gone_on() {
    let mut fixture = Fixture::new(|settings| {
        settings.tracking.limits.high = Some(100.0);
        settings.tracking.limits.speed = Some(5.0);
        settings.tracking.limits.hysteresis = 20.0;
    });
    let raised = [1010, 990, 970].map(|counts| fixture.poll(counts).alarms)[2];
    assert_eq!(raised.to_string(), "high_limit,overspeed");
    fixture.stop();
    fixture.start_again(|_| {});
    fixture.channel.presume_raised(raised);
    assert_eq!([950, 930, 910].map(|counts| fixture.poll(counts).alarms), [raised; 3]);
    assert!(fixture.events_with("overspeed").is_empty() && fixture.events_with("high_limit").is_empty());
}
