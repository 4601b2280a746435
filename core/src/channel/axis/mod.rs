//! An axis: a channel whose position is worked out from other channels.
//!
//! - The sources are compared at one instant: that of a reading of the slowest, once the others have got past it. They
//!   are interpolated to it, and never extrapolated.
//! - An implausible reading is left out. The axis keeps its last value meanwhile, as uncertain.
//! - It has no deadline of its own, since it turns bad with any source.

mod formula;
mod machine;
mod settings;
mod source;
mod table;
#[cfg(test)]
mod tests;

pub use machine::Axis;
pub use settings::{AxisSettings, Combine, Mapping, Skew, SourceSettings};
pub use table::{Table, TableError};
