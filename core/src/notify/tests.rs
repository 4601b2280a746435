use std::time::{Duration, Instant};

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::alarm_list::AlarmList;
use crate::model::{Alarm, Event, EventKind, NewEvent, Notice, Severity, Timestamp};
use crate::testing::seeded;

const SECOND: Duration = Duration::from_secs(1);
const FORMATS: [Format; 4] = [Format::Json, Format::Ntfy, Format::Teams, Format::Slack];

fn at(millis: i64, NewEvent { encoder, kind, code, severity, message, data }: NewEvent) -> Event {
    let ts = Timestamp(millis * 1000);
    Event { gateway: "line1".into(), run: 1, id: 1, ts, encoder, kind, code, severity, message, data }
}

fn raised(millis: i64, name: &str, alarm: Alarm, cause: &str) -> Event {
    at(millis, NewEvent::alarm_raised(alarm, cause).about(name))
}

fn cleared(millis: i64, name: &str, alarm: Alarm) -> Event {
    at(millis, NewEvent::alarm_cleared(alarm, NewEvent::SEEN_TO_CLEAR).about(name))
}

fn notice(notice: Notice, severity: Severity) -> Event {
    at(0, NewEvent::notice(notice, severity, "why", json!({})))
}

fn digest(events: &[Event]) -> Digest {
    let mut digest = Digest::default();
    events.iter().for_each(|event| digest.add(event));
    digest
}

const WORDING: Wording<'static> = Wording {
    gateway: "line1",
    channel: &|name| ChannelFacts {
        description: if name == "ram" { "Press 2".into() } else { String::new() },
        bus: name.starts_with("node").then(|| "dnet".into()),
    },
    time: &|ts| ts.to_string()[11..19].into(),
};

fn told(events: &[Event]) -> Vec<String> {
    let message = WORDING.message(&digest(events), &[]).unwrap();
    [vec![message.title], message.lines].concat()
}

#[test]
fn a_message_tells_the_gateway_the_channel_what_since_when_and_why() {
    let high = |millis| raised(millis, "ram", Alarm::HighLimit, "4810 mm is above 4800");
    let back = |millis| cleared(millis, "ram", Alarm::HighLimit);
    assert_eq!(
        told(&[high(7000)]),
        ["line1: ram high_limit", "ram (Press 2) high_limit raised, since 00:00:07: 4810 mm is above 4800"]
    );
    assert_eq!(told(&[back(9000)]), ["line1: ram high_limit cleared", "ram (Press 2) high_limit cleared, at 00:00:09"]);
    assert_eq!(
        told(&[high(7000), back(7500)])[1],
        "ram (Press 2) high_limit raised and cleared, at 00:00:07, for 0.5 s: 4810 mm is above 4800"
    );
    assert_eq!(
        told(&[back(1000), notice(Notice::HistoryFailed, Severity::Error), high(2000), back(3000), high(4000)]),
        [
            "line1: 1 alarm raised, 1 event reported",
            "ram (Press 2) high_limit raised, 2 times since 00:00:02, last at 00:00:04: 4810 mm is above 4800",
            "history_failed at 00:00:00: why",
        ]
    );
    assert_eq!(WORDING.message(&Digest::default(), &[]), None);
}

#[test]
fn a_bus_that_fails_is_one_line() {
    let cause = |node| if node == 1 { "a node is silent" } else { "the bus is silent" };
    let events: Vec<_> = (1..=63).map(|n| raised(1000, &format!("node{n:02}"), Alarm::Offline, cause(n))).collect();
    assert_eq!(
        told(&events),
        [
            "line1: 63 encoders on bus dnet offline",
            "63 encoders on bus dnet (node01, node02, node03 and 60 more) offline raised, since 00:00:01: the bus is silent"
        ]
    );
}

#[test]
fn a_reminder_names_what_the_events_do_not() {
    let mut list = AlarmList::default();
    list.raise("a", Alarm::Offline, Timestamp(0), "cut");
    list.raise("b", Alarm::Overspeed, Timestamp(0), "fast");
    list.clear("b", Alarm::Overspeed);
    list.raise("c", Alarm::Offline, Timestamp(0), "new");
    let message = WORDING.message(&digest(&[raised(0, "c", Alarm::Offline, "new")]), &list.rows()).unwrap();
    assert_eq!(
        message.lines,
        [
            "c offline raised, since 00:00:00: new",
            "a offline still raised, since 00:00:00: cut",
            "b overspeed cleared but not acknowledged, at 00:00:00: fast",
        ]
    );
}

#[test]
fn a_return_to_normal_goes_to_those_who_got_the_fault() {
    let errors = Selection { severity: Severity::Error, encoders: None };
    assert!(errors.takes(&cleared(0, "a", Alarm::Offline)));
    assert!(!errors.takes(&cleared(0, "a", Alarm::HighLimit)));
    assert!(errors.takes(&notice(Notice::HistoryResumed, Severity::Info)));
    assert!(errors.takes(&notice(Notice::ArchiveResumed, Severity::Info)));

    let warnings = Selection { severity: Severity::Warning, encoders: None };
    assert!(warnings.takes(&notice(Notice::BrokerOnline, Severity::Info)));
    assert!(warnings.takes(&notice(Notice::DatabaseOnline, Severity::Info)));
    assert!(!warnings.takes(&notice(Notice::Started, Severity::Info)));
    let command = |severity| Event { kind: EventKind::Command, ..notice(Notice::Started, severity) };
    assert!(!warnings.takes(&command(Severity::Warning)));
    assert!(warnings.takes(&command(Severity::Error)));
    let mut again = raised(0, "a", Alarm::Offline, "");
    again.mark_repeated();
    assert!(!warnings.takes(&again));

    let gates = Selection { encoders: Some(vec![Pattern("gate*".into())]), ..warnings };
    assert!(gates.takes(&raised(0, "gate1", Alarm::Offline, "")));
    assert!(!gates.takes(&raised(0, "ram", Alarm::Offline, "")));
    assert!(!gates.takes(&notice(Notice::HistoryFailed, Severity::Error)));
}

#[test]
fn a_star_stands_for_any_text() {
    let matches = |pattern: &str, name| Pattern(pattern.into()).matches(name);
    assert!(matches("g*-l*t", "g1-left") && matches("*", "a") && matches("ram", "ram") && matches("*é", "porte-é"));
    assert!(!matches("ram", "ram2") && !matches("a*a", "a") && !matches("*-left", "g1-left2"));
}

#[test]
fn text_stays_text_in_every_format() {
    let cause = "<!channel> & [a](http://b) *c*\r\nx offline cleared {{DATE(2020-01-01T00:00:00Z)}}";
    let message = WORDING.message(&digest(&[raised(0, "a", Alarm::Offline, cause)]), &[]).unwrap();
    let body = |format: Format| serde_json::from_str::<Value>(&format.body(&message)).unwrap();
    assert!(!Format::Ntfy.body(&message).contains(['\r', '\n']));

    let slack = body(Format::Slack);
    assert!(slack["text"].as_str().unwrap().contains("&lt;!channel&gt; &amp; [a]"));
    assert_eq!(slack["mrkdwn"], false);

    let teams = body(Format::Teams);
    let run = &teams["attachments"][0]["content"]["body"][1]["inlines"][0];
    assert_eq!(run["type"], "TextRun");
    assert!(!run["text"].as_str().unwrap().contains("{{"));
    assert_eq!(run["text"].as_str().unwrap().replace('\u{200B}', ""), message.lines[0]);
    assert_eq!(body(Format::Json)["events"][0]["data"]["cause"], cause);
}

#[test]
fn five_hundred_encoders_that_flap_for_ten_minutes_give_one_message_a_group() {
    let start = Instant::now();
    let mut schedule = Schedule::new(10 * SECOND, None, start);
    let mut waiting = Digest::default();
    let mut sent = Vec::new();
    let mut told = 0;
    let names: Vec<String> = (0..500).map(|number| format!("encoder-{number}")).collect();
    for second in 0..=610_u32 {
        let now = start + second * SECOND;
        if schedule.poll_at().is_some_and(|due| due <= now) {
            let message = WORDING.message(&std::mem::take(&mut waiting), &[]).unwrap();
            assert!(FORMATS.iter().all(|format| format.body(&message).len() <= format.max_bytes()));
            assert!(message.lines.len() <= 3, "{:?}", message.lines);
            told += message.event_count;
            sent.push(second);
            schedule.handle_sent(false, now);
        }
        // Each encoder changes every four seconds.
        for name in names.iter().skip(second as usize % 4).step_by(4).filter(|_| second < 600) {
            let millis = i64::from(second) * 1000;
            let is_raised = second / 4 % 2 == 0;
            let alarm = Alarm::HighLimit;
            waiting.add(&if is_raised { raised(millis, name, alarm, "high") } else { cleared(millis, name, alarm) });
            schedule.handle_events(now);
        }
    }
    assert_eq!(sent, (1..=60).map(|group| 10 * group).collect::<Vec<_>>());
    assert_eq!(told, 500 * 150);
}

#[test]
fn retries_back_off_to_five_minutes_and_honour_a_pause_of_up_to_an_hour() {
    let now = Instant::now() + 10 * SECOND;
    let mut schedule = Schedule::new(10 * SECOND, None, now - 10 * SECOND);
    assert_eq!(schedule.poll_at(), None);
    schedule.handle_events(now - 10 * SECOND);
    let mut delay = |retry_after: Option<u64>| {
        schedule.handle_failure(retry_after.map(Duration::from_secs), now);
        (schedule.poll_at().unwrap() - now).as_secs()
    };
    assert_eq!([None; 11].map(&mut delay), [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300]);
    assert_eq!([Some(0), Some(900), Some(u64::MAX)].map(delay), [300, 900, 3600]);
}

#[test]
fn a_reminder_comes_when_an_alarm_has_waited_for_repeat_and_until_it_is_acknowledged() {
    let start = Instant::now();
    let time = |seconds: u32| start + seconds * SECOND;
    let mut schedule = Schedule::new(10 * SECOND, Some(900 * SECOND), start);
    assert!(!schedule.check_reminder(Some(5000 * SECOND), time(899)));
    assert!(!schedule.check_reminder(Some(100 * SECOND), time(900)));
    assert_eq!(schedule.poll_at(), Some(time(1700)));
    assert!(schedule.check_reminder(Some(900 * SECOND), time(1700)));
    schedule.handle_sent(true, time(1700));
    assert_eq!(schedule.poll_at(), Some(time(2600)));
    assert!(!schedule.check_reminder(None, time(2600)));
    assert_eq!(schedule.poll_at(), Some(time(3500)));
}

proptest! {
    #![proptest_config(seeded(10))]

    #[test]
    fn any_events_fit_each_service_and_sum_up_alike_wherever_they_are_split(
        steps in prop::collection::vec((any::<bool>(), 0..3_u8, 0..32_u8, 0..4_usize, 0..900_usize), 1..90),
        split in any::<prop::sample::Index>(),
    ) {
        let event = |(millis, (is_raised, channel, bit, letter, length)): (i64, (bool, u8, u8, usize, usize))| {
            let name = format!("{}{channel}", "𝒜".repeat(63));
            let cause = ["&", "\"", "😀", "{"][letter].repeat(length);
            let alarm = Alarm::DeviceBit(bit);
            if is_raised { raised(millis, &name, alarm, &cause) } else { cleared(millis, &name, alarm) }
        };
        let events: Vec<_> = (0..).zip(steps).map(event).collect();
        let message = WORDING.message(&digest(&events), &[]).unwrap();
        for format in FORMATS {
            let body = format.body(&message);
            prop_assert!(body.len() <= format.max_bytes() && body.contains("device_bit_"), "{format}");
        }
        let (older, newer) = events.split_at(split.index(events.len()));
        let mut joined = digest(older);
        joined.append(digest(newer));
        prop_assert_eq!(WORDING.message(&joined, &[]).unwrap(), message);
    }
}
