//! Reads across a file of the archive that has been deleted.

use encgate_core::model::Timestamp;
use opcua::types::{DataValue, ObjectId, ReadProcessedDetails, ReadRawModifiedDetails, StatusCode};

use super::aggregates::Aggregates;
use super::raw::Raw;
use super::variable::Variable;
use crate::history::tests::{Rig, S, with_a_deleted_file};
use crate::opcua::space::Field;
use crate::opcua::space::values::date_time;

fn time_and_status(value: &DataValue) -> (i64, StatusCode) {
    let time = value.source_timestamp.unwrap().as_chrono().timestamp_micros();
    (time, StatusCode::from(value.status().bits() & 0xFFFF_0000))
}

async fn raw(rig: &Rig, start: i64, end: i64, return_bounds: bool, limit: usize) -> Vec<(i64, StatusCode)> {
    let [start_time, end_time] = [start, end].map(|ts| date_time(Timestamp(ts)));
    let details = ReadRawModifiedDetails { start_time, end_time, return_bounds, ..Default::default() };
    let run_ends = rig.reader.run_ends().await.unwrap();
    let channel = rig.hub.channel("a").unwrap();
    let variable = Variable { history: &rig.reader, run_ends: &run_ends, channel: &channel, field: Field::Online };
    let mut read = Raw::new(&details).unwrap();
    let mut all = Vec::new();
    loop {
        let (values, has_more) = read.next(&variable, limit).await.unwrap();
        all.extend(values.iter().map(time_and_status));
        if !has_more {
            return all;
        }
    }
}

#[tokio::test]
async fn a_raw_read_marks_lost_samples_once_in_either_direction_and_at_any_edge() {
    let (rig, published, lost) = with_a_deleted_file().await;
    let times = published.iter().filter(|sample| sample.series.encoder == "a").map(|sample| sample.ts.0);
    let before = times.clone().filter(|&ts| ts < lost.start).max().unwrap();
    let after = times.filter(|&ts| ts >= lost.end).min().unwrap();
    let across = [(before, StatusCode::Good), (lost.start, StatusCode::BadDataLost), (after, StatusCode::Good)];
    let middle = lost.start + 5 * S;

    // The first read is the one that finds the file missing.
    for limit in [100, 1] {
        assert_eq!(raw(&rig, before, after + 1, false, limit).await, across);
        assert_eq!(raw(&rig, after, before - 1, false, limit).await, [across[2], across[1], across[0]]);
    }
    assert_eq!(raw(&rig, before, middle, false, 100).await, across[..2]);
    assert_eq!(raw(&rig, middle, middle + S, false, 100).await, [(middle, StatusCode::BadDataLost)]);
    assert_eq!(raw(&rig, middle, middle + S, true, 100).await, across);
    assert_eq!(raw(&rig, before, before + 1, false, 100).await, across[..1]);
    assert_eq!(raw(&rig, after, after + 1, false, 100).await, across[2..]);
}

#[tokio::test]
async fn no_aggregate_over_lost_samples_is_good() {
    let (rig, _, lost) = with_a_deleted_file().await;
    let run_ends = rig.reader.run_ends().await.unwrap();
    let channel = rig.hub.channel("a").unwrap();
    for field in [Field::Position, Field::Velocity] {
        let variable = Variable { history: &rig.reader, run_ends: &run_ends, channel: &channel, field };
        let statuses = async |start: i64| {
            let details = ReadProcessedDetails {
                start_time: date_time(Timestamp(start)),
                end_time: date_time(Timestamp(start + 2 * S)),
                processing_interval: 1000.0,
                aggregate_type: Some(vec![ObjectId::AggregateFunction_Maximum.into()]),
                ..Default::default()
            };
            let (values, _) = Aggregates::new(&details, field, 0, 1).unwrap().next(&variable, 100).await.unwrap();
            values.iter().map(|value| time_and_status(value).1).collect::<Vec<_>>()
        };
        // The last sample before the loss could hold for the rest of the second interval.
        assert_eq!(statuses(lost.start - 3 * S / 2).await, [StatusCode::Good, StatusCode::UncertainDataSubNormal]);
        assert_eq!(statuses(lost.start + 3 * S).await, [StatusCode::BadDataLost; 2]);
    }
}
