//! The listener that clients reach. It decodes each request, revises it, and passes it to the library's own listener
//! on loopback, over a secure channel with the same policy and mode. The library still checks certificates and logins.
//!
//! The proxy exists because the library has no hook for any of these:
//! - It bounds nothing in total: connections, subscriptions, queues, unread responses, continuation points.
//! - It cannot be told to close a session or delete a subscription, so an abandoned one keeps its place.
//! - It lets a quiet subscription expire early, since a keep-alive does not reset the lifetime counter.
//! - It answers the Publish requests of a broken connection, so a client that returns misses values.
//! - It keeps an index entry for each item of a deleted subscription, so the proxy deletes the items first.
//! - It reports the sampling interval that it uses itself, which is zero for an encoder's variables.
//! - It does not tell a login where it comes from, or a history read that its client has left.
//! - It advertises one fixed URL, which a client behind NAT cannot reach.
//!
//! Tests: `test_opcua_limits.py`, `test_a_client_that_comes_by_another_name_and_port_is_told_that_url` in
//! `test_opcua_security.py`, and `accounts/tests.rs`.

pub mod accounts;
mod connection;
mod decoding;
mod empty_arrays;
mod handshake;
mod listener;
mod reader;
mod relay;
mod services;
mod shared;
mod subscriptions;
mod transport;

pub use decoding::bounded_context;
pub use empty_arrays::fix_request;
pub use handshake::{LIBRARY_CHANNEL_LIFETIME_MS, LIBRARY_CHUNK_BYTES};
pub use listener::Proxy;
pub use reader::MessageReader;
pub use services::LIBRARY_SESSION_TIMEOUT;
