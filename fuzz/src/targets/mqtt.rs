//! Any bytes into the MQTT client's reader, and into the embedded broker's search for large packets.

use std::iter::once;

use encgate::fuzzing::mqtt::{from_broker, largest_packet};

pub fn check(input: &[u8]) {
    let Some((&piece_bytes, stream)) = input.split_first() else { return };
    let pieces = || stream.chunks(usize::from(piece_bytes).max(1));
    for is_version_5 in [false, true] {
        assert_eq!(from_broker(pieces(), is_version_5), from_broker(once(stream), is_version_5));
    }
    assert_eq!(largest_packet(pieces()), announced_lengths(stream).into_iter().max().unwrap_or(0));
}

/// A length has seven bits in each of up to four bytes. All but the last have their top bit set.
fn announced_lengths(mut stream: &[u8]) -> Vec<usize> {
    let mut lengths = Vec::new();
    while let [_, rest @ ..] = stream {
        let count = 1 + rest.iter().take(3).take_while(|&&byte| byte >= 0x80).count();
        let Some((digits, body)) = rest.split_at_checked(count) else { break };
        let length = digits.iter().rev().fold(0, |length, digit| length * 128 + usize::from(digit % 128));
        lengths.push(length);
        stream = body.get(length..).unwrap_or_default();
    }
    lengths
}
