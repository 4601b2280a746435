//! The OPC UA server. `docs/opcua.md` describes what clients see.

mod alarm_event;
mod backend;
mod certificates;
pub mod clients;
mod compat;
mod history;
mod identity;
mod limits;
mod live;
mod login;
mod methods;
mod node_manager;
mod server;
mod settings;
mod setup;
mod space;

pub use backend::Backend;
pub use compat::event_filter::EventFilterFix;
pub use compat::proxy::{MessageReader, bounded_context, fix_request};
pub use identity::Supplied;
pub use server::Server;
pub use settings::FOLDER;
