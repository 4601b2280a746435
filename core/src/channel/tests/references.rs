use serde_json::json;

use super::fixture::{Fixture, description};
use crate::channel::conversion::tests::wire;
use crate::channel::{ChannelMachine, FirstSight, Wrap};
use crate::model::{Alarm, Alarms, ParameterValue};

fn set(fixture: &mut Fixture, name: &str, value: &str) {
    fixture.device.parameters.insert(name.into(), ParameterValue::Text(value.into()));
    if name == "direction" {
        fixture.device.direction = Some(value.into());
    }
}

#[test]
fn a_reload_to_continuous_counts_no_earlier_rollover() {
    let mut fixture = Fixture::new(|settings| settings.tracking.conversion.wrap = Some(Wrap::None));
    for step in 0..=9 * 9 + 3 {
        fixture.poll(step * 400 % 3600);
    }
    fixture.reload(|settings| settings.tracking.conversion.wrap = Some(Wrap::Continuous));
    let sample = fixture.poll(1200);
    assert_eq!(sample.position, Some(120.0));
    assert_eq!(sample.alarms, Alarms::NONE);
}

#[test]
fn a_wires_default_window_is_centred_on_its_preset() {
    // 10.24 counts are a millimetre, and the range is 12.8 m.
    for (wrap, preset, counts, position) in [
        (None, 20_480, 66_560, 6500.0),
        (None, 20_480, 131_072 - 25_600, -2500.0),
        (None, 131_072 - 128, 131_072 - 128, -12.5),
        (Some(Wrap::Signed), 20_480, 66_560, -6300.0),
        (Some(Wrap::Continuous), 0, 131_072 - 128, -12.5),
    ] {
        let mut device = description(2048, 131_072);
        device.preset = Some(preset);
        let mut fixture = Fixture::with_device(device, |settings| {
            settings.tracking.conversion = wire();
            settings.tracking.conversion.wrap = wrap;
        });
        assert_eq!(fixture.poll(counts).position, Some(position));
    }
}

#[test]
fn the_first_sight_of_an_encoder_is_a_notice_or_by_choice_a_lost_reference() {
    for (first_sight, notices, alarms) in [(FirstSight::Accept, 1, ""), (FirstSight::Uncertain, 0, "reference_lost")] {
        let mut fixture = Fixture::new(|settings| settings.first_sight = first_sight);
        assert_eq!(fixture.poll(1).alarms.to_string(), alarms);
        fixture.accept();
        fixture.start_again(|_| ());
        assert_eq!(fixture.poll(1).alarms, Alarms::NONE);
        assert_eq!(fixture.events_with("reference_taken").len(), notices);
    }
}

#[test]
fn a_key_that_shapes_the_position_is_a_notice_at_a_reload_and_after_a_stop() {
    let mut fixture = Fixture::new(|_| ());
    fixture.reload(|settings| settings.tracking.deadband = 1.0);
    fixture.reload(|settings| settings.tracking.conversion.offset = 500.into());
    fixture.stop();
    fixture.start_again(|_| ());
    fixture.start_again(|settings| settings.tracking.limits.high = Some(4.5));
    let notices = fixture.events_with("settings_changed");
    let messages: Vec<_> = notices.iter().map(|notice| notice.message.as_str()).collect();
    assert_eq!(messages, ["position_offset 0 became 500", "limits.high none became 4.5"]);
    assert_eq!(notices[0].data, json!({ "old": { "position_offset": 0.0 }, "new": { "position_offset": 500.0 } }));
    assert_eq!(notices[0].encoder.as_deref(), Some("a"));
}

#[test]
fn the_gateways_own_preset_raises_nothing_and_shows_before_it_is_on_disk() {
    let mut fixture = Fixture::new(|settings| settings.tracking.max_speed = Some(1.0));
    fixture.poll(100);
    fixture.channel.pause();
    fixture.device.offset = Some(1400);
    fixture.describe();
    fixture.poll(1500);
    let readout = fixture.channel.readout().unwrap();
    fixture.channel.adopt_preset(1500, &readout);
    fixture.channel.resume();
    assert_eq!(fixture.poll(1500).position, Some(150.0));
    assert!(fixture.samples.iter().all(|sample| sample.alarms.is_empty()));
}

#[test]
fn a_change_stays_unsaved_until_the_device_comes_back_without_it() {
    let mut fixture = Fixture::new(|_| ());
    set(&mut fixture, "velocity_format", "steps/s");
    fixture.describe();
    fixture.channel.begin_change(false);
    fixture.cut_off();
    fixture.channel.set_unsaved(true);
    set(&mut fixture, "velocity_format", "rpm");
    fixture.connect();
    assert_eq!(fixture.poll(1).alarms.to_string(), "unsaved_parameters");
    fixture.stop();
    set(&mut fixture, "velocity_format", "steps/s");
    fixture.start_again(|_| ());
    assert_eq!(fixture.poll(1).alarms, Alarms::NONE);
}

#[test]
fn a_replacement_that_counts_the_other_way_is_named_until_it_is_accepted() {
    let mut fixture = Fixture::new(|_| ());
    set(&mut fixture, "direction", "ccw");
    fixture.describe();
    set(&mut fixture, "direction", "cw");
    fixture.connect();
    fixture.channel.void_reference("a later cause".into());
    fixture.stop();
    fixture.start_again(|_| ());
    let sample = fixture.poll(1);
    let cause = fixture.channel.cause(Alarm::ReferenceLost, &sample).unwrap();
    assert!(cause.contains("direction is cw, not ccw as when the reference was last accepted"), "{cause}");
    assert_eq!(fixture.channel.accepted_scale()["direction"].to_string(), "ccw");
    fixture.accept();
    assert_eq!(fixture.channel.scale_warning(), None);
}
