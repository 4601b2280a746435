//! The variable whose history is read.

use std::ops::Range;

use encgate_core::model::{Sample, Timestamp};

use crate::history::{Direction, QueryError, Reader, RunEnds, Selection, Stream};
use crate::hub::ChannelInfo;
use crate::opcua::space::Field;

pub struct Variable<'a> {
    pub history: &'a Reader,
    /// Read once for all variables of a request.
    pub run_ends: &'a RunEnds,
    pub channel: &'a ChannelInfo,
    pub field: Field,
}

impl Variable<'_> {
    pub fn selection(&self, times: &Range<i64>) -> Selection {
        Selection { encoders: vec![self.channel.name().into()], from: Timestamp(times.start), to: Timestamp(times.end) }
    }

    pub async fn bound(&self, at: i64, direction: Direction) -> Result<Option<Sample>, QueryError> {
        self.history.bound(self.channel.name(), Timestamp(at), direction).await
    }

    /// Whether the sample has this variable in another unit than clients are told now.
    pub fn has_other_unit(&self, sample: &Sample) -> bool {
        self.field.has_unit() && sample.series.unit != self.channel.series.unit
    }

    /// The times whose samples are lost with a file of the archive, in order. Call it after reading the samples, since
    /// that read may be the one that finds the damage.
    pub async fn lost_times(&self) -> Result<Vec<Range<i64>>, QueryError> {
        let gaps = self.history.gaps(Stream::Samples, Timestamp(i64::MIN)..Timestamp(i64::MAX)).await?;
        Ok(gaps.iter().map(|gap| gap.from.0..gap.to.0 + 1).collect())
    }
}
