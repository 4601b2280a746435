use std::sync::Arc;
use std::time::{Duration, Instant};

use encgate_core::model::{Alarm, Alarms, Event, Observation, Sample, Timestamp};
use parking_lot::Mutex;

use super::*;
use crate::config::Config;

#[derive(Default)]
struct Recorder(Mutex<Vec<(u32, Timestamp, String)>>);

impl Subscriber for Recorder {
    fn sample(&self, _: &ChannelInfo, sample: &Sample) {
        self.0.lock().push((sample.segment, sample.ts, format!("sample {}", sample.seq)));
    }

    fn event(&self, event: &Event, stamp: Stamp) {
        self.0.lock().push((stamp.segment, stamp.ts, format!("{} {} {}", event.id, event.kind, event.code)));
    }
}

impl Recorder {
    fn texts(&self) -> Vec<String> {
        self.0.lock().iter().map(|entry| entry.2.clone()).collect()
    }
}

fn hub() -> (Arc<Hub>, Arc<ChannelInfo>, Arc<Recorder>) {
    let config = Config::example("[[encoder]]\nname = 'a'\nmodel = 'lika-sfa-5000'\naddress = '127.0.0.1'");
    let hub = Hub::new("test");
    let recorder = Arc::new(Recorder::default());
    hub.subscribe(recorder.clone());
    let info = hub.add(config.encoders[0].spec(), Arc::default());
    (hub, info, recorder)
}

fn publish(hub: &Hub, info: &Arc<ChannelInfo>, at: Instant, alarms: Alarms) {
    let value = Observation {
        position: Some(1.0),
        velocity: None,
        counts: Some(1),
        quality: alarms.quality(),
        alarms,
        state: None,
        moved: None,
    };
    hub.publish(info, at, value, &|_| None);
}

#[test]
fn readings_that_arrive_together_get_increasing_times() {
    let (hub, info, recorder) = hub();
    let at = Instant::now();
    (0..100).for_each(|_| publish(&hub, &info, at, Alarms::NONE));
    assert!(recorder.0.lock().is_sorted_by(|a, b| a.1 < b.1));
}

#[test]
fn a_step_of_the_clock_begins_a_segment_and_is_an_event() {
    let (hub, info, recorder) = hub();
    publish(&hub, &info, Instant::now(), Alarms::NONE);
    hub.step_clock(-3_600_000_000);
    publish(&hub, &info, Instant::now(), Alarms::NONE);
    assert_eq!(recorder.texts(), ["sample 1", "1 notice clock_stepped", "sample 2"]);
    let entries = recorder.0.lock();
    assert_eq!((entries[0].0, entries[2].0), (0, 1));
    assert!(entries[0].1.0 - entries[2].1.0 > 3_000_000_000);
}

#[test]
fn seq_and_alarms_go_on_when_an_encoder_is_removed_and_added_again() {
    let (hub, info, recorder) = hub();
    let high = Alarms::NONE.with(Alarm::HighLimit);
    publish(&hub, &info, Instant::now(), high);
    let info = hub.add(info.spec.clone(), Arc::default());
    publish(&hub, &info, Instant::now(), high);
    hub.remove("a");
    publish(&hub, &hub.add(info.spec.clone(), Arc::default()), Instant::now(), Alarms::NONE);
    assert_eq!(
        recorder.texts(),
        ["1 alarm_raised high_limit", "sample 1", "sample 2", "2 alarm_cleared high_limit", "sample 3"]
    );
}

#[test]
fn an_alarm_of_an_earlier_run_is_cleared_once_by_a_trusted_reading_unless_it_stands() {
    let high = Alarms::NONE.with(Alarm::HighLimit);
    for (is_listed, is_in_record) in [(true, false), (false, true), (true, true)] {
        for (alarms, event) in [(Alarms::NONE, "2 alarm_cleared high_limit"), (high, "3 alarm_raised high_limit")] {
            let (hub, info, recorder) = hub();
            if is_listed {
                hub.alarms.list.lock().raise("a", Alarm::HighLimit, Timestamp(0), "it was too high");
            }
            let info = hub.add(info.spec.clone(), Arc::default());
            hub.inherit_alarms(&info, if is_in_record { high } else { Alarms::NONE });
            for alarms in [Alarms::NONE.with(Alarm::Offline), alarms, alarms] {
                publish(&hub, &info, Instant::now(), alarms);
            }
            let mut texts = recorder.texts();
            texts.retain(|text| text.ends_with("high_limit"));
            assert_eq!(texts, [event]);
            assert_eq!(recorder.texts()[..2], ["1 alarm_raised offline", "sample 1"]);
            assert_eq!(hub.alarms.list.lock().active("a"), alarms);
        }
    }
}

#[test]
fn a_fault_that_repeats_is_logged_once_and_then_counted() {
    let mut throttle = Throttle::default();
    let start = Instant::now();
    let logged: Vec<String> =
        (0..=600).filter_map(|s| throttle.admit(start + Duration::from_secs(s))).map(|r| r.to_string()).collect();
    assert_eq!(logged, ["", " (and 599 times more since it was last logged)"]);
}
