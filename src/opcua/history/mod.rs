//! HistoryRead, by OPC 10000-11: raw values and aggregates from the stored samples.

mod aggregates;
mod intervals;
mod raw;
#[cfg(test)]
mod tests;
mod times;
mod variable;

use std::sync::Arc;
use std::time::Duration;

use opcua::server::ContinuationPoint;
use opcua::server::node_manager::HistoryNode;
use opcua::types::{
    DataValue, HistoryData, NodeId, ReadProcessedDetails, ReadRawModifiedDetails, StatusCode, TimestampsToReturn,
};
use tokio::sync::{OnceCell, Semaphore};

use self::variable::Variable;
use super::backend::Backend;
use super::limits::MAX_VALUES_PER_NODE;
use super::space::{self, Field, Member, Space, values};
use crate::history::QueryError;
use crate::hub::ChannelInfo;

const MAX_VALUES_PER_REPLY: usize = 20_000;
/// Bounds the memory of the replies that are being made, and leaves half of the history's query pool to HTTP.
const MAX_RUNNING: usize = 2;
const QUEUE_TIMEOUT: Duration = Duration::from_secs(10);

pub enum Details<'a> {
    Raw(&'a ReadRawModifiedDetails),
    Processed(&'a ReadProcessedDetails),
}

/// A read of one variable that is under way. A continuation point holds it.
#[derive(Clone)]
enum PagedRead {
    Raw(Box<raw::Raw>),
    Processed(aggregates::Aggregates),
}

pub struct HistoryReads {
    backend: Backend,
    running: Semaphore,
}

impl HistoryReads {
    pub fn new(backend: Backend) -> Self {
        Self { backend, running: Semaphore::new(MAX_RUNNING) }
    }

    /// Serves one request. Dropping the future stops its queries.
    pub async fn read(
        &self,
        space: &Space,
        details: Details<'_>,
        nodes: &mut [&mut HistoryNode],
        times: TimestampsToReturn,
    ) -> Result<(), StatusCode> {
        let permit = tokio::time::timeout(QUEUE_TIMEOUT, self.running.acquire()).await;
        let Ok(Ok(_permit)) = permit else { return Err(StatusCode::BadServerTooBusy) };
        read_nodes(&self.backend, space, details, nodes, times).await
    }
}

async fn read_nodes(
    backend: &Backend,
    space: &Space,
    details: Details<'_>,
    nodes: &mut [&mut HistoryNode],
    times: TimestampsToReturn,
) -> Result<(), StatusCode> {
    if matches!(times, TimestampsToReturn::Neither | TimestampsToReturn::Invalid) {
        return Err(StatusCode::BadTimestampsToReturnInvalid);
    }
    let count = nodes.len();
    let limit = (MAX_VALUES_PER_REPLY / count.max(1)).min(MAX_VALUES_PER_NODE);
    let history = backend.history.for_request();
    let run_ends = OnceCell::new();
    for (index, node) in nodes.iter_mut().enumerate() {
        let page = async {
            let (channel, field) = find_variable(backend, space, node)?;
            let mut read = match (node.continuation_point(), &details) {
                (Some(point), _) => match point.get::<(NodeId, PagedRead)>() {
                    Some((node_id, read)) if node_id == node.node_id() => read.clone(),
                    _ => return Err(StatusCode::BadContinuationPointInvalid),
                },
                (None, Details::Raw(details)) => PagedRead::Raw(Box::new(raw::Raw::new(details)?)),
                (None, Details::Processed(details)) => {
                    PagedRead::Processed(aggregates::Aggregates::new(details, field, index, count)?)
                }
            };
            let run_ends = run_ends.get_or_try_init(|| history.run_ends()).await.map_err(status_of)?;
            let variable = Variable { history: &history, run_ends, channel: &channel, field };
            let page = match &mut read {
                PagedRead::Raw(raw) => raw.next(&variable, limit).await,
                PagedRead::Processed(aggregates) => aggregates.next(&variable, limit).await,
            };
            let (values, has_more) = page.map_err(status_of)?;
            Ok((values, has_more.then_some(read)))
        };
        match page.await {
            Ok((values, rest)) => set_result(node, values, rest, times),
            Err(status) => node.set_status(status),
        }
    }
    Ok(())
}

fn find_variable(
    backend: &Backend,
    space: &Space,
    node: &HistoryNode,
) -> Result<(Arc<ChannelInfo>, Field), StatusCode> {
    match space::find(&backend.hub, node.node_id()) {
        Some((channel, Member::Sampled(field))) => Ok((channel, field)),
        _ if space.contains(node.node_id()) => Err(StatusCode::BadHistoryOperationUnsupported),
        _ => Err(StatusCode::BadNodeIdUnknown),
    }
}

fn set_result(node: &mut HistoryNode, values: Vec<DataValue>, rest: Option<PagedRead>, times: TimestampsToReturn) {
    node.set_status(if values.is_empty() { StatusCode::GoodNoData } else { StatusCode::Good });
    let values = values.into_iter().map(|value| values::select(value, node.index_range(), times)).collect();
    node.set_result(HistoryData { data_values: Some(values) });
    let point = rest.map(|read| ContinuationPoint::new(Box::new((node.node_id().clone(), read))));
    node.set_next_continuation_point(point);
}

fn status_of(error: QueryError) -> StatusCode {
    tracing::debug!("an OPC UA client cannot read the history: {error}");
    match error {
        QueryError::Busy => StatusCode::BadServerTooBusy,
        QueryError::Refused(_) => StatusCode::BadInvalidArgument,
        QueryError::UnknownEncoder(_) => StatusCode::BadNodeIdUnknown,
        QueryError::Damaged(_) | QueryError::Unavailable(_) => StatusCode::BadDataUnavailable,
    }
}
