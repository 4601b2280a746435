//! A Modbus TCP connection, with one request under way at a time.

use std::pin::pin;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_modbus::{ExceptionCode, Response};

use super::error::{Closed, ModbusError, TimeoutHint, Unreachable};
use super::frame::{ExpectedPdu, Hex, Request};
use super::options::RequestOptions;
use super::stall::StallDetector;
use super::{socket, tcp_frame};
use crate::config::Endpoint;

/// Room for the longest frame.
const BUFFER_SIZE: usize = 320;
/// Bounds the time spent on a device that never stops sending.
const MAX_DISCARDED_BUFFERS: usize = 16;

pub struct TcpClient {
    stream: TcpStream,
    request: Vec<u8>,
    received: Vec<u8>,
}

impl TcpClient {
    pub async fn connect(endpoint: &Endpoint, options: &RequestOptions) -> Result<Self, Unreachable> {
        let stream = socket::connect(endpoint, options).await?;
        Ok(Self { stream, request: Vec::new(), received: Vec::with_capacity(BUFFER_SIZE) })
    }

    /// After an error the client must be dropped, since the reply may yet come.
    pub async fn call(
        &mut self,
        options: &RequestOptions,
        request: Request<'_>,
        transaction_id: [u8; 2],
        hint: TimeoutHint,
        stall: &mut StallDetector,
    ) -> Result<Result<Response, ExceptionCode>, ModbusError> {
        let pdu = ExpectedPdu::of(request);
        tcp_frame::write_request(&mut self.request, transaction_id, options.unit_id, request);
        let outcome = stall.timeout(options.timeout, pin!(self.exchange(pdu))).await;
        match outcome.unwrap_or(Err(ModbusError::Timeout { waited: options.timeout, hint })) {
            Err(ModbusError::Timeout { .. } | ModbusError::Closed(_)) if !self.received.is_empty() => {
                Err(tcp_frame::incomplete(&self.request, pdu, &self.received).into())
            }
            length => Ok(tcp_frame::decode(&self.received[..length?])?),
        }
    }

    /// Sends `request`, and returns the length of the reply that `received` then begins with.
    async fn exchange(&mut self, pdu: ExpectedPdu) -> Result<usize, ModbusError> {
        self.discard_unasked()?;
        tracing::trace!("sent {}", Hex(&self.request));
        self.stream.write_all(&self.request).await.map_err(|_| Closed::ByDevice)?;
        loop {
            let start = self.received.len();
            if !matches!(self.stream.read_buf(&mut self.received).await, Ok(1..)) {
                return Err(Closed::ByDevice.into());
            }
            tracing::trace!("received {}", Hex(&self.received[start..]));
            if let Some(length) = tcp_frame::check_reply(&self.request, pdu, &self.received)? {
                return Ok(length);
            }
        }
    }

    /// What came before a request cannot be its reply: padding, a repeated reply, or a serial server's heartbeat.
    fn discard_unasked(&mut self) -> Result<(), Closed> {
        self.received.clear();
        for _ in 0..MAX_DISCARDED_BUFFERS {
            // This makes no system call unless the socket has become readable.
            match self.stream.try_read_buf(&mut self.received) {
                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => break,
                Ok(0) | Err(_) => return Err(Closed::ByDevice),
                Ok(_) => tracing::trace!("discarded {}", Hex(&self.received)),
            }
            self.received.clear();
        }
        Ok(())
    }
}
