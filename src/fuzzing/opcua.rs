//! The bytes that the OPC UA proxy receives from a client, on a channel without security.

use std::sync::Arc;

use opcua::core::comms::chunker::Chunker;
use opcua::core::comms::secure_channel::{Role, SecureChannel};
use opcua::core::comms::sequence_number::SequenceNumberHandle;
use opcua::crypto::CertificateStore;
use opcua::sync::RwLock;
use opcua::types::{DecodingOptions, Error};

use crate::opcua::{EventFilterFix, MessageReader, bounded_context, fix_request};

/// What the proxy sends to the library for these pieces of a stream, and the most memory that its reader held.
///
/// With `fixes_filters`, each event filter is changed as the library's side would.
pub fn pass_on<'a>(pieces: impl Iterator<Item = &'a [u8]>, max_bytes: usize, fixes_filters: bool) -> (Vec<u8>, usize) {
    let mut context = bounded_context(DecodingOptions::default());
    if fixes_filters {
        context.loaders_mut().add_type_loader(EventFilterFix);
    }
    // The folder does not exist, so the channel has no key.
    let store = Arc::new(RwLock::new(CertificateStore::new("/dev/null/none".as_ref())));
    let mut proxy = Proxy {
        channel: SecureChannel::new(store, Role::Server, Arc::new(RwLock::new(context))),
        reader: MessageReader::new(max_bytes),
        sequence_numbers: SequenceNumberHandle::new(true),
        sent: Vec::new(),
    };
    let mut most_held = 0;
    for piece in pieces {
        proxy.reader.make_room();
        proxy.reader.input.extend_from_slice(piece);
        most_held = proxy.reader.held_bytes().max(most_held);
        if proxy.pass_on_requests().is_err() {
            break;
        }
    }
    (proxy.sent, most_held)
}

struct Proxy {
    channel: SecureChannel,
    reader: MessageReader,
    sequence_numbers: SequenceNumberHandle,
    sent: Vec<u8>,
}

impl Proxy {
    fn pass_on_requests(&mut self) -> Result<(), Error> {
        while let Some(frame) = self.reader.take_frame(&self.channel)? {
            let Some(received) = self.reader.add_chunk(&mut self.channel, frame)? else { continue };
            let mut request = received.decode_request(&self.channel)?;
            fix_request(&mut request, &self.channel.context().context())?;
            let numbers = self.sequence_numbers.clone();
            for chunk in Chunker::encode(numbers, received.request_id(), 0, 0, &self.channel, &request)? {
                self.sequence_numbers.increment(1);
                self.sent.extend_from_slice(&chunk.data);
            }
        }
        Ok(())
    }
}
