//! Charges a connection for the read buffers that its large packets need, before rmqtt allocates them.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::budget::{Charge, Pool};
use super::limits::{MAX_BUFFER_BYTES, MAX_PACKET_BYTES};
use crate::hub::Throttle;

/// A packet up to this size fits the buffers that every connection has.
const SMALL_PACKET_BYTES: usize = 8 * 1024;
/// A packet is held as a WebSocket frame, as a message, in rmqtt's read buffer and decoded.
const COPIES: usize = 4;

/// The memory for all connections' large packets.
pub struct BufferPool {
    pool: Arc<Pool>,
    warning: Mutex<Throttle>,
}

impl BufferPool {
    pub fn new(total: &Arc<Pool>) -> Arc<Self> {
        Arc::new(Self { pool: total.child(), warning: Mutex::default() })
    }

    pub fn connection(self: &Arc<Self>) -> Arc<Buffers> {
        Arc::new(Buffers { shared: self.clone(), charge: Mutex::new(self.pool.charge(0)), framing: Mutex::default() })
    }
}

/// One connection's read buffers.
pub struct Buffers {
    shared: Arc<BufferPool>,
    charge: Mutex<Charge>,
    framing: Mutex<Framing>,
}

impl Buffers {
    pub fn bytes(&self) -> usize {
        self.charge.lock().bytes()
    }

    /// Takes the next bytes of the client's MQTT stream. After an error the connection must be closed.
    pub fn inspect(&self, bytes: &[u8]) -> io::Result<()> {
        // rmqtt refuses a longer packet by its header.
        let largest = self.framing.lock().largest_packet(bytes).min(MAX_PACKET_BYTES as usize);
        self.reserve(largest)
    }

    pub fn reserve(&self, packet_bytes: usize) -> io::Result<()> {
        if packet_bytes <= SMALL_PACKET_BYTES || self.charge.lock().try_grow_to(COPIES * packet_bytes, MAX_BUFFER_BYTES)
        {
            return Ok(());
        }
        if let Some(repeats) = self.shared.warning.lock().admit(Instant::now()) {
            tracing::warn!(
                "the embedded broker closes a connection, as it has no memory left for a packet of {packet_bytes} \
                 bytes{repeats}"
            );
        }
        Err(io::ErrorKind::OutOfMemory.into())
    }
}

/// Where a stream is in MQTT's framing: a type byte, a length of one to four bytes, and a body.
#[derive(Default)]
pub enum Framing {
    #[default]
    Type,
    Length {
        value: usize,
        shift: u32,
    },
    Body {
        left: usize,
    },
}

impl Framing {
    /// The longest body among the packets whose header ends within `bytes`.
    pub fn largest_packet(&mut self, mut bytes: &[u8]) -> usize {
        let mut largest = 0;
        while let Some(&byte) = bytes.first() {
            let mut taken = 1;
            *self = match *self {
                Self::Type => Self::Length { value: 0, shift: 0 },
                Self::Length { value, shift } => {
                    let value = value | usize::from(byte & 0x7F) << shift;
                    if byte & 0x80 != 0 && shift < 21 {
                        Self::Length { value, shift: shift + 7 }
                    } else {
                        largest = largest.max(value);
                        Self::body(value)
                    }
                }
                Self::Body { left } => {
                    taken = left.min(bytes.len());
                    Self::body(left - taken)
                }
            };
            bytes = &bytes[taken..];
        }
        largest
    }

    fn body(left: usize) -> Self {
        if left == 0 { Self::Type } else { Self::Body { left } }
    }
}

#[cfg(test)]
mod tests {
    use bytes::BytesMut;
    use proptest::prelude::*;
    use rumqttc::{Publish, QoS};

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn the_largest_packet_is_found_however_the_stream_is_cut(
            payloads in prop::collection::vec(prop_oneof![0..200_usize, 16_000..17_000_usize], 1..6),
            chunk in 1..300_usize,
        ) {
            let mut stream = BytesMut::new();
            for &payload in &payloads {
                Publish::new("t", QoS::AtMostOnce, vec![0xFF; payload]).write(&mut stream).unwrap();
                // PINGREQ has no body.
                stream.extend_from_slice(&[0xC0, 0]);
            }
            let mut framing = Framing::default();
            let largest = stream.chunks(chunk).map(|bytes| framing.largest_packet(bytes)).max();
            prop_assert_eq!(largest, payloads.iter().max().map(|payload| payload + 3));
            prop_assert!(matches!(framing, Framing::Type));
        }
    }

    #[test]
    fn large_packets_share_a_limit_and_small_ones_always_pass() {
        let pool = BufferPool::new(&Arc::default());
        let header_of_256_kib = [0x30, 0x80, 0x80, 0x10];
        let mut holders: Vec<_> = (0..16).map(|_| pool.connection()).collect();
        holders.iter().for_each(|buffers| buffers.inspect(&header_of_256_kib).unwrap());
        assert!(pool.connection().inspect(&header_of_256_kib).is_err());
        assert!(pool.connection().inspect(&[0x30, 0x80, 0x40]).is_ok());
        holders.pop();
        assert!(pool.connection().inspect(&header_of_256_kib).is_ok());
    }
}
