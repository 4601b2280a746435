use chrono::FixedOffset;
use encgate_core::model::{NewEvent, Notice, Severity};

use super::*;

#[tokio::test]
async fn pages_run_forwards_and_backwards_across_restarts_and_clock_steps_without_a_hole_or_a_double() {
    let mut rig = Rig::new("").await;
    let mut published = Vec::new();
    for second in 0..30 {
        match second {
            10 => rig = rig.restart(T0 + 10 * S).await,
            20 => rig.step_clock(T0 + 5 * S),
            _ => {}
        }
        let ts = T0 + if second < 20 { second } else { second - 15 } * S;
        published.push(rig.sample("a", ts, if second == 7 { lost() } else { at(second as f64 + 0.1) }));
        rig.sample("b", ts, at(0.0));
    }
    rig.flush().await;
    published.retain(|sample| (T0 + 2 * S..T0 + 14 * S).contains(&sample.ts.0));
    assert_eq!(published.len(), 21);
    for direction in [Direction::Forwards, Direction::Backwards] {
        let mut read = Vec::new();
        let mut after = None;
        for is_last in [false, false, true] {
            let page = rig.reader.samples(&span("a", 2, 14), direction, after, 7).await.unwrap();
            assert_eq!(page.next.is_none(), is_last);
            after = page.next;
            read.extend(page.items);
        }
        assert_eq!(read, published);
        published.reverse();
    }
}

#[tokio::test]
async fn a_sample_holds_until_the_next_and_no_longer_than_its_hold() {
    let mut rig = Rig::new("").await;
    rig.hold = Duration::from_secs(3600);
    rig.sample("a", T0, at(1.0));
    rig.hold = Duration::from_secs(11);
    rig.sample("a", T0 + 100 * S, at(2.0));
    rig.flush().await;
    for (offset, position) in [
        (-1, None),
        (0, Some(1.0)),
        (100 * S - 1, Some(1.0)),
        (111 * S - 1, Some(2.0)),
        (111 * S, None),
        (900 * S, None),
    ] {
        let held = rig.reader.held_at(Some("a"), Timestamp(T0 + offset)).await.unwrap();
        assert_eq!(held.first().and_then(|sample| sample.value.position), position, "at {offset}");
    }
    let bound = async |direction| rig.reader.bound("a", Timestamp(T0 + 900 * S), direction).await.unwrap();
    assert_eq!(bound(Direction::Backwards).await.unwrap().seq, 2);
    assert_eq!(bound(Direction::Forwards).await, None);
}

#[tokio::test]
async fn a_range_of_time_in_each_view_is_found_by_the_key() {
    let rig = Rig::new("").await;
    for (view, search) in [("samples", "sample"), ("events", "event"), ("minutes", "summary")] {
        let sql = format!("EXPLAIN QUERY PLAN SELECT * FROM {view} WHERE encoder = 'a' AND ts_us >= 1 AND ts_us < 2");
        let plan: Vec<(i64, i64, i64, String)> =
            sqlx::query_as(AssertSqlSafe(sql)).fetch_all(&mut rig.connect().await).await.unwrap();
        let uses_key = |step: &str| {
            step.starts_with(&format!("SEARCH {search} USING PRIMARY KEY")) && step.ends_with("ts_us>? AND ts_us<?)")
        };
        assert!(plan.iter().any(|step| uses_key(&step.3)), "{plan:?}");
    }
}

async fn exported(mut result: QueryResult, encoding: Encoding) -> String {
    let mut export = Export::new(encoding);
    let mut bytes = Vec::new();
    while let Some(rows) = result.next().await.unwrap() {
        bytes.extend(export.page(&rows).unwrap());
    }
    String::from_utf8([&bytes, export.end()].concat()).unwrap()
}

#[tokio::test]
async fn in_csv_text_stays_text_and_a_negative_number_stays_a_number() {
    let mut rig = Rig::new("").await;
    rig.sample("-a", T0, with(-700.0, Alarms::NONE.with(Alarm::LowLimit).with(Alarm::Overspeed)));
    rig.hub.event(NewEvent::notice(
        Notice::Reloaded,
        Severity::Info,
        "=1+1, \"so\"\nthere",
        serde_json::json!({ "a": 1 }),
    ));
    rig.flush().await;
    let run = rig.hub.run();
    let samples = rig.reader.query(&Query::Samples(always())).await.unwrap();
    assert_eq!(
        exported(samples, Encoding::Csv).await,
        format!(
            "gateway,encoder,run,seq,ts,position,velocity,unit,counts,quality,alarms,clock_synced,state\n\
             test,'-a,{run},1,2020-03-01T00:00:00.000000Z,-700,-100,mm,-28672,good,\"low_limit,overspeed\",true,\n"
        )
    );
    let events = rig.reader.query_events(&always(), EventFilter::default(), None).await.unwrap();
    let csv = exported(events, Encoding::Csv).await;
    assert!(csv.ends_with(",,notice,reloaded,info,\"'=1+1, \"\"so\"\"\nthere\",\"{\"\"a\"\":1}\"\n"), "{csv}");
}

#[tokio::test]
async fn in_csv_control_characters_become_spaces_and_hide_no_formula() {
    let mut rig = Rig::new("").await;
    let message = "\u{1b}=1\u{1b}[2J\r\u{9b}0m\u{7}";
    rig.hub.event(NewEvent::notice(Notice::Reloaded, Severity::Info, message, serde_json::json!("\u{9b}\u{1b}")));
    rig.flush().await;
    let events = rig.reader.query_events(&always(), EventFilter::default(), None).await.unwrap();
    let csv = exported(events, Encoding::Csv).await;
    assert!(csv.ends_with(",info,' =1 [2J  0m ,\"\"\" \\u001b\"\"\"\n"), "{csv:?}");
}

#[tokio::test]
async fn an_export_of_many_pages_or_none_is_one_document() {
    let mut rig = Rig::new("").await;
    (0..2).for_each(|_| rig.second_of(500));
    rig.flush().await;
    for (of, rows) in [(always(), 10_000), (span("", 50, 60), 0)] {
        let result = async || rig.reader.query(&Query::Samples(of.clone())).await.unwrap();
        let json: Vec<serde_json::Value> =
            serde_json::from_str(&exported(result().await, Encoding::Json).await).unwrap();
        assert_eq!(json.len(), rows);
        assert_eq!(exported(result().await, Encoding::Csv).await.lines().count(), rows + 1);
    }
}

#[test]
fn a_query_that_is_wrong_or_too_large_is_refused_with_the_reason() {
    let ask = |from, to, every, origin, at| {
        QueryText { from, to, every, origin, at, ..Default::default() }.parse(None, Timestamp(T0))
    };
    assert_eq!(ask(None, None, None, None, None).unwrap(), Query::Samples(span("", -3600, 0)));
    let plus_as_space = ask(Some("2020-03-01T00:59:00 01:00"), None, None, None, None);
    assert_eq!(plus_as_space.unwrap(), Query::Samples(span("", -60, 0)));
    for (query, reason) in [
        (ask(Some("soon"), None, None, None, None), "from: \"soon\" is not a time"),
        (ask(Some("1m"), Some("2m"), None, None, None), "is later than to"),
        (ask(Some("0001-01-01T00:00:00Z"), None, None, None, None), "limit of 200 years"),
        (ask(None, None, Some("1ms"), None, None), "makes 3600000 buckets of this range, and the limit is 1000000"),
        (ask(None, None, Some("0s"), None, None), "longer than 0"),
        (ask(None, None, Some("5"), None, None), "every: \"5\" is not a duration"),
        (ask(None, None, None, Some("now"), None), "needs every"),
        (ask(Some("1h"), None, None, None, Some("now")), "goes without from"),
    ] {
        assert!(
            matches!(&query, Err(QueryError::Refused(refusal)) if refusal.to_string().contains(reason)),
            "{query:?}"
        );
    }
}

#[tokio::test]
async fn a_chart_breaks_its_line_at_a_gap_and_marks_the_gap_and_an_alarm_where_they_are() {
    let mut rig = Rig::new("").await;
    rig.hold = Duration::from_secs(1);
    for second in (0..40).chain(60..101) {
        rig.sample("a", T0 + second * S, at(second as f64));
        match second {
            70 => rig.hub.event(NewEvent::alarm_raised(Alarm::HighLimit, "").about("a")),
            80 => rig.hub.event(NewEvent::alarm_cleared(Alarm::HighLimit, "").about("a")),
            _ => {}
        }
    }
    rig.flush().await;
    let zone = FixedOffset::east_opt(0).unwrap().into();
    let channel = ChartChannel::default();
    let style = ChartStyle { width: 1068, height: 300, theme: Theme::Dark, zone, is_titled: false };
    let svg = chart(&rig.reader, &span("a", 0, 100), |_| channel.clone(), &style).await.unwrap();
    assert!(svg.contains(r#"data-plot-left="56" data-plot-right="1056""#), "{svg}");
    let lines = |part: &str| svg.lines().filter(|line| line.contains(part)).collect::<Vec<_>>();
    assert_eq!(lines(r##"stroke="#5AA9FF""##).len(), 2);
    assert!(lines("#D03030").iter().all(|gap| gap.contains(r#"x="456""#)) && lines("#D03030").len() == 2, "{svg}");
    assert!(lines("#C77700")[0].contains(r#"x="756" y="22" width="100""#) && svg.contains("high_limit"), "{svg}");
    assert!(!svg.contains("style"));
    assert!(
        chart(&rig.reader, &span("a", 500, 502), |_| channel.clone(), &style).await.unwrap().contains("no positions")
    );
}

#[tokio::test]
async fn a_requests_queries_share_a_connection_unless_an_open_result_has_it() {
    let mut rig = Rig::new("").await;
    let count = crate::history::storage::PAGE_ROWS + 1;
    (0..count).for_each(|index| drop(rig.sample("a", T0 + index as i64, at(0.0))));
    rig.flush().await;
    let reader = rig.reader.for_request();
    let mut result = reader.query(&Query::Samples(always())).await.unwrap();

    // A connection lists the encoders that it knew when it was opened.
    rig.sample("b", T0 + S, at(0.0));
    rig.flush().await;
    assert_eq!(reader.encoders().await.unwrap().len(), 2);
    assert_eq!(result.next().await.unwrap().unwrap().count(), count - 1);
    drop(result);
    assert_eq!(reader.encoders().await.unwrap(), ["a"]);
    assert_eq!(rig.reader.for_request().encoders().await.unwrap().len(), 2);
}
