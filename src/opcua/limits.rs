//! What clients may ask for, and the memory that all of them together may hold. `docs/opcua.md` lists these.

use std::time::Duration;

const MIB: usize = 1 << 20;
const HOUR: Duration = Duration::from_secs(3600);

pub const MAX_CONNECTIONS: usize = 200;
pub const MAX_SESSIONS: usize = 100;
pub const MAX_SUBSCRIPTIONS: usize = 2_000;
pub const MAX_SUBSCRIPTIONS_PER_SESSION: usize = 100;
pub const MAX_PENDING_PUBLISHES: usize = 100;
pub const MAX_NODES_PER_REQUEST: usize = 10_000;
pub const MAX_NODES_PER_HISTORY_READ: usize = 100;
pub const MAX_VALUES_PER_NODE: usize = 10_000;
pub const MAX_FILTER_STEPS: usize = 10_000;
pub const MAX_MESSAGE_BYTES: usize = 4 * MIB;
pub const MAX_CHUNKS_PER_MESSAGE: usize = 512;
pub const MAX_QUEUE_SIZE: usize = 256;
pub const MAX_KEEP_ALIVE_COUNT: u32 = 10_000;

pub const MAX_SESSION_TIMEOUT: Duration = HOUR;
pub const MIN_PUBLISHING_INTERVAL: Duration = Duration::from_millis(10);
/// Bounds a subscription's publishing interval, its keep-alive time and its lifetime. The standard then raises the
/// lifetime to three keep-alive times.
pub const MAX_SUBSCRIPTION_PERIOD: Duration = HOUR;

/// For monitored items, each with the first values of its queue.
pub const ITEM_BUDGET: usize = 36 * MIB;
/// For the rest of the items' queues.
pub const QUEUE_BUDGET: usize = 16 * MIB;
pub const QUEUE_BUDGET_PER_SESSION: usize = QUEUE_BUDGET / 4;
/// For continuation points, and for notifications that a client has not acknowledged.
pub const RETAINED_BUDGET: usize = 8 * MIB;
/// For requests that are arriving or being served, and for responses that a client has not read.
pub const MESSAGE_BUDGET: usize = 16 * MIB;
