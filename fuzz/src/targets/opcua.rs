//! A client's bytes into the OPC UA proxy: as they are, or as the body of one message in well-formed chunks.

use std::iter::once;

use encgate::fuzzing::opcua::pass_on;

const MAX_MESSAGE_BYTES: usize = 16 << 10;
/// The reader keeps room for the next read.
const READ_BYTES: usize = 1024;
/// The type, the size, the channel, the token, the sequence number and the request id.
const HEADER_BYTES: usize = 24;

pub fn check(input: &[u8]) {
    let [chunk_size, piece_size, bytes @ ..] = input else { return };
    let stream = if *chunk_size == 0 { bytes.to_vec() } else { in_chunks(bytes, 16 * usize::from(*chunk_size)) };
    let (sent, _) = pass_on(once(&stream[..]), MAX_MESSAGE_BYTES, false);
    let (sent_of_pieces, held) = pass_on(stream.chunks(8 + usize::from(*piece_size)), MAX_MESSAGE_BYTES, false);
    assert_eq!(sent, sent_of_pieces, "the cuts in the stream change a request");
    assert!(held <= MAX_MESSAGE_BYTES + 2 * READ_BYTES, "{held} bytes are held");
    if sent.is_empty() {
        return;
    }
    // The library decodes with the same code, and must get the request that the proxy has checked.
    assert_eq!(pass_on(once(&sent[..]), usize::MAX, false).0, sent, "the library reads another request");
    assert!(!pass_on(once(&sent[..]), usize::MAX, true).0.is_empty(), "the fix of an event filter spoils it");
}

fn in_chunks(body: &[u8], chunk_bytes: usize) -> Vec<u8> {
    let count = body.len().div_ceil(chunk_bytes);
    let mut stream = Vec::new();
    for (number, part) in (1..).zip(body.chunks(chunk_bytes)) {
        stream.extend(if number == count { b"MSGF" } else { b"MSGC" });
        for field in [HEADER_BYTES + part.len(), 0, 0, number, 1] {
            stream.extend((field as u32).to_le_bytes());
        }
        stream.extend(part);
    }
    stream
}
