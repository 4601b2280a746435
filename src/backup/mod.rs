//! A whole box in one file: making it, making it on a schedule, and restoring it.
//!
//! - The file is a tar of regular files. Its last entry, the manifest, has each one's place and SHA-256.
//! - It has its name only once it is whole and synced.
//! - A restore never unpacks by the names in the tar, and moves nothing into place until all is checked.

mod create;
mod error;
mod manifest;
mod owners;
mod places;
mod read;
mod restore;
mod schedule;
#[cfg(test)]
mod tests;

pub use create::create;
pub use read::Checked;
pub use restore::restore;
pub use schedule::Schedule;
