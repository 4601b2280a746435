//! Minimum, maximum and the two time averages of OPC 10000-13.

use encgate_core::model::{Quality, Timestamp};
use opcua::types::{DataValue, ObjectId, ReadProcessedDetails, StatusCode, Variant};

use super::intervals::{Interpolation, Intervals, Statistics};
use super::times::{missing, specified};
use super::variable::Variable;
use crate::history::{QueryError, micros};
use crate::opcua::compat::aggregate_types::aggregate_type;
use crate::opcua::space::{Field, values};

/// The information bits of a status: that they describe a value, and that it is calculated.
const CALCULATED: u32 = 0x401;

#[derive(Clone, Copy, PartialEq)]
enum Function {
    Minimum,
    Maximum,
    /// Over straight lines between the samples.
    TimeAverage,
    /// Over samples that hold until the next, since the variables are `Stepped`.
    TimeAverage2,
}

#[derive(Clone)]
pub struct Aggregates {
    function: Function,
    /// Where the next interval begins. Reading backwards, it is later than `end`.
    start: i64,
    end: i64,
    every: i64,
}

impl Aggregates {
    /// Starts the read of the node at `index` among `count`.
    pub fn new(details: &ReadProcessedDetails, field: Field, index: usize, count: usize) -> Result<Self, StatusCode> {
        let function = match aggregate_type(details, index, count)?.as_object_id() {
            _ if !field.is_measured() => return Err(StatusCode::BadAggregateNotSupported),
            Ok(ObjectId::AggregateFunction_Minimum) => Function::Minimum,
            Ok(ObjectId::AggregateFunction_Maximum) => Function::Maximum,
            Ok(ObjectId::AggregateFunction_TimeAverage) => Function::TimeAverage,
            Ok(ObjectId::AggregateFunction_TimeAverage2) => Function::TimeAverage2,
            _ => return Err(StatusCode::BadAggregateNotSupported),
        };
        let start = specified(details.start_time).ok_or(StatusCode::BadInvalidTimestampArgument)?;
        let end = specified(details.end_time).ok_or(StatusCode::BadInvalidTimestampArgument)?;
        let span = (end - start).abs();
        let every = match details.processing_interval {
            _ if span == 0 => return Err(StatusCode::BadInvalidArgument),
            0.0 => span,
            milliseconds if milliseconds >= 1.0 => ((milliseconds * 1000.0).round() as i64).min(span),
            _ => return Err(StatusCode::BadInvalidArgument),
        };
        Ok(Self { function, start, end, every })
    }

    /// The next values, and whether more follow.
    pub async fn next(&mut self, variable: &Variable<'_>, limit: usize) -> Result<(Vec<DataValue>, bool), QueryError> {
        let start = self.start;
        let every = self.every;
        let sign = (self.end - start).signum();
        let length = (self.end - start).abs().min(every.saturating_mul(limit as i64));
        self.start += sign * length;
        let times = start.min(self.start)..start.max(self.start);
        let interpolation =
            if self.function == Function::TimeAverage { Interpolation::Sloped } else { Interpolation::Stepped };
        let mut intervals = Intervals::new(times, start, every);
        intervals.read(variable, interpolation).await?;
        let lost = variable.lost_times().await?;
        let hold = micros(variable.channel.series.hold);
        let value_after = |offset: i64| {
            let at = start + sign * offset;
            let length = every.min(length - offset);
            let from = at.min(at + sign * length);
            // A lost sample may have held beyond the end of its file.
            let has_loss = lost.iter().any(|lost| lost.start < from + length && from < lost.end.saturating_add(hold));
            match intervals.starting_at(at.min(at + sign * every)) {
                Some(statistics) => self.value(statistics, variable.field, at, length, has_loss),
                None if has_loss => missing(StatusCode::BadDataLost, at),
                None => missing(StatusCode::BadNoData, at),
            }
        };
        let offsets = (0..).map(|index| index * every).take_while(|&offset| offset < length);
        Ok((offsets.map(value_after).collect(), self.start != self.end))
    }

    fn value(&self, statistics: &Statistics, field: Field, at: i64, length: i64, has_loss: bool) -> DataValue {
        let value = match (self.function, field) {
            (Function::Minimum, Field::Counts) => Variant::Int64(statistics.min as i64),
            (Function::Maximum, Field::Counts) => Variant::Int64(statistics.max as i64),
            (Function::Minimum, _) => statistics.min.into(),
            (Function::Maximum, _) => statistics.max.into(),
            (Function::TimeAverage | Function::TimeAverage2, _) => statistics.mean.into(),
        };
        let is_whole = statistics.quality == Quality::Good && statistics.covered.round() >= length as f64;
        let status = if is_whole && !has_loss { StatusCode::Good } else { StatusCode::UncertainDataSubNormal };
        let status = StatusCode::from(status.bits() | CALCULATED).set_partial(length < self.every);
        DataValue::new_at_status(value, values::date_time(Timestamp(at)), status)
    }
}
