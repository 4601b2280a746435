//! Queries, from any process and whether or not a gateway is writing.

mod aggregate;
mod backup;
mod calendar;
mod export;
mod lease;
mod pages;
mod pool;
mod reader;
mod request;
mod result;
mod usage;

pub use aggregate::Summary;
pub use backup::{check_format, check_room};
pub use export::{Encoding, Export};
pub use pages::Rows;
#[cfg(test)]
pub use pool::MAX_OPEN_RESULTS;
pub use reader::Reader;
pub use request::{Cursor, Query, QueryText, Selection};
pub use result::QueryResult;
