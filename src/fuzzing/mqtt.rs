//! The bytes that the MQTT client receives from a broker, and the embedded broker from a client.

use crate::mqtt::broker::Framing;
use crate::mqtt::client::{Reader, Version};

/// The packets in these pieces of a broker's stream, as text, up to the first that is malformed.
pub fn from_broker<'a>(pieces: impl Iterator<Item = &'a [u8]>, is_version_5: bool) -> Vec<String> {
    let mut reader = Reader::new(if is_version_5 { Version::V5 } else { Version::V311 });
    let mut packets = Vec::new();
    for piece in pieces {
        reader.buffer.extend_from_slice(piece);
        while let Some(outcome) = reader.next().transpose() {
            packets.push(format!("{outcome:?}"));
            if outcome.is_err() {
                return packets;
            }
        }
    }
    packets
}

/// The longest body that these pieces of a client's stream announce.
pub fn largest_packet<'a>(pieces: impl Iterator<Item = &'a [u8]>) -> usize {
    let mut framing = Framing::default();
    pieces.map(|piece| framing.largest_packet(piece)).max().unwrap_or(0)
}
