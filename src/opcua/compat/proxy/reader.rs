//! Finds the frames in a peer's bytes, verifies its chunks and joins them into messages, without I/O.

use std::panic::{AssertUnwindSafe, catch_unwind};

use bytes::Bytes;
use opcua::core::comms::chunker::Chunker;
use opcua::core::comms::message_chunk::{MessageChunk, MessageChunkType, MessageIsFinalType};
use opcua::core::comms::message_chunk_info::ChunkInfo;
use opcua::core::comms::secure_channel::SecureChannel;
use opcua::core::comms::sequence_number::SequenceNumberHandle;
use opcua::core::comms::tcp_types::ErrorMessage;
use opcua::core::{Message, RequestMessage, ResponseMessage};
use opcua::types::{Error, SimpleBinaryDecodable, StatusCode};

use super::decoding::decode_request;
use crate::opcua::limits::MAX_CHUNKS_PER_MESSAGE;

pub const MAX_CHUNK_BYTES: usize = 65_535;
/// Room for a chunk's padding and signature, and for the growth of RSA encryption.
pub const SECURITY_BYTES: usize = 4096;
const HEADER_BYTES: usize = 8;
const READ_BYTES: usize = 1024;

/// A whole message that is verified and decrypted, but not decoded yet.
pub struct Received {
    pub first_chunk: ChunkInfo,
    chunks: Vec<MessageChunk>,
}

impl Received {
    pub fn request_id(&self) -> u32 {
        self.first_chunk.sequence_header.request_id
    }

    pub fn bytes(&self) -> usize {
        size_of_chunks(&self.chunks)
    }

    pub fn decode_request(&self, channel: &SecureChannel) -> Result<RequestMessage, Error> {
        self.decode(|| {
            let mut body = Vec::with_capacity(self.bytes());
            for chunk in &self.chunks {
                let info = chunk.chunk_info(channel)?;
                body.extend_from_slice(&chunk.data[info.body_offset..][..info.body_length]);
            }
            decode_request(&body, &channel.context().context())
        })
    }

    pub fn decode_response(&self, channel: &SecureChannel) -> Result<ResponseMessage, Error> {
        self.decode(|| Chunker::decode(&self.chunks, channel, None))
    }

    fn decode<M: Message>(&self, decode: impl FnOnce() -> Result<M, Error>) -> Result<M, Error> {
        let message = without_panic(decode).map_err(|error| error.with_request_id(self.request_id()))?;
        // Anyone can sign a chunk of the OpenSecureChannel type, so that type must carry no other service.
        if message.message_type() != self.first_chunk.message_header.message_type {
            return Err(Error::new(StatusCode::BadSecurityChecksFailed, "a message in the wrong type of chunk"));
        }
        Ok(message)
    }
}

pub struct MessageReader {
    /// Of one message.
    pub max_bytes: usize,
    /// The owner appends what it reads.
    pub input: Vec<u8>,
    /// The chunks of the message that is arriving.
    chunks: Vec<MessageChunk>,
    sequence_numbers: SequenceNumberHandle,
}

impl MessageReader {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, input: Vec::new(), chunks: Vec::new(), sequence_numbers: SequenceNumberHandle::new(true) }
    }

    pub fn held_bytes(&self) -> usize {
        self.input.capacity() + size_of_chunks(&self.chunks)
    }

    /// Sizes `input` for the next read. Call it only after [`Self::take_frame`], which checks the frame's size.
    pub fn make_room(&mut self) {
        let missing = frame_size(&self.input).map_or(0, |size| size.saturating_sub(self.input.len()));
        self.input.reserve_exact(missing.max(READ_BYTES));
    }

    /// The next whole frame in `input`: a chunk, a Hello or an Acknowledge.
    pub fn take_frame(&mut self, channel: &SecureChannel) -> Result<Option<Bytes>, Error> {
        let Some(size) = frame_size(&self.input) else { return Ok(None) };
        let is_too_large = size > MAX_CHUNK_BYTES + SECURITY_BYTES
            || size + size_of_chunks(&self.chunks) > self.max_bytes
            || self.chunks.len() == MAX_CHUNKS_PER_MESSAGE;
        if is_too_large || size < HEADER_BYTES {
            return Err(Error::new(StatusCode::BadTcpMessageTooLarge, format!("a chunk of {size} bytes does not fit")));
        }
        if self.input.len() < size {
            return Ok(None);
        }
        let rest = self.input.split_off(size);
        let frame = std::mem::replace(&mut self.input, rest).into_boxed_slice();
        if frame.starts_with(b"ERR") {
            let message = ErrorMessage::decode(&mut &frame[..], &channel.decoding_options())?;
            return Err(Error::new(message.error, "the peer reports an error"));
        }
        Ok(Some(frame.into()))
    }

    /// Returns the message that this chunk completes.
    pub fn add_chunk(&mut self, channel: &mut SecureChannel, frame: Bytes) -> Result<Option<Received>, Error> {
        without_panic(|| self.verify_and_add(channel, frame))
    }

    fn verify_and_add(&mut self, channel: &mut SecureChannel, frame: Bytes) -> Result<Option<Received>, Error> {
        let policy = channel.security_policy();
        let is_open = channel.secure_channel_id() != 0;
        let chunk = channel.verify_and_remove_security_server(frame)?;
        let info = chunk.chunk_info(channel)?;
        let header = &info.message_header;
        // The library takes the policy from each chunk of this type, which would let anyone turn security off.
        if header.message_type == MessageChunkType::OpenSecureChannel
            && (header.is_final != MessageIsFinalType::Final
                || !self.chunks.is_empty()
                || (is_open && channel.security_policy() != policy))
        {
            return Err(Error::new(StatusCode::BadSecurityChecksFailed, "an irregular OpenSecureChannel"));
        }
        self.sequence_numbers.validate_and_increment(info.sequence_header.sequence_number)?;
        self.chunks.push(chunk);
        if header.is_final == MessageIsFinalType::Intermediate {
            return Ok(None);
        }
        let chunks = std::mem::take(&mut self.chunks);
        if header.is_final == MessageIsFinalType::FinalError {
            return Ok(None);
        }
        Chunker::validate_chunks(channel, &chunks)?;
        Ok(Some(Received { first_chunk: chunks[0].chunk_info(channel)?, chunks }))
    }
}

/// The size in the header of the frame that `input` begins with.
fn frame_size(input: &[u8]) -> Option<usize> {
    Some(u32::from_le_bytes(*input.get(4..)?.first_chunk()?) as usize)
}

fn size_of_chunks(chunks: &[MessageChunk]) -> usize {
    chunks.iter().map(|chunk| chunk.data.len()).sum()
}

/// The library panics on some malformed chunks. The connection must still close its sessions.
fn without_panic<T>(work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Error::decoding("a malformed chunk")))
}
