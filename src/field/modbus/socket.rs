//! Opens the TCP connection to a device, a bridge or a serial server.

use std::io::{self, ErrorKind};

use tokio::net::TcpStream;

use super::error::Unreachable;
use super::options::RequestOptions;
use crate::config::Endpoint;
use crate::resolver;

pub async fn connect(endpoint: &Endpoint, options: &RequestOptions) -> Result<TcpStream, Unreachable> {
    let addresses = resolver::resolve(&endpoint.host, endpoint.port, options.lookup_timeout).await?;
    let connecting = tokio::time::timeout(options.timeout, TcpStream::connect(addresses.as_slice())).await;
    let connected = connecting.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into())).and_then(|stream| {
        // Retried for long enough, a connection to a closed local port is given that very port, and reaches itself.
        if stream.local_addr()? == stream.peer_addr()? {
            return Err(io::Error::from(ErrorKind::ConnectionRefused));
        }
        stream.set_nodelay(true).map(|()| stream)
    });
    connected.map_err(|error| {
        let endpoint = endpoint.clone();
        match error.kind() {
            ErrorKind::ConnectionRefused => Unreachable::Refused(endpoint),
            ErrorKind::TimedOut | ErrorKind::HostUnreachable => Unreachable::NoAnswer(endpoint),
            ErrorKind::NetworkUnreachable => Unreachable::NoRoute(endpoint),
            _ => Unreachable::Socket { endpoint, error },
        }
    })
}
