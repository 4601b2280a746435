//! Messages over one secure channel on a TCP connection (OPC 10000-6), in either role.
//!
//! The library's `SendBuffer` and `TcpCodec` are not used, because they keep their largest buffer for as long as the
//! connection lasts, and the codec takes a chunk of any size.

use std::collections::VecDeque;
use std::future::pending;

use bytes::{Buf, Bytes};
use opcua::core::Message;
use opcua::core::comms::chunker::Chunker;
use opcua::core::comms::secure_channel::SecureChannel;
use opcua::core::comms::sequence_number::SequenceNumberHandle;
use opcua::core::comms::tcp_types::ErrorMessage;
use opcua::types::{Error, SimpleBinaryDecodable, SimpleBinaryEncodable, StatusCode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::reader::{MAX_CHUNK_BYTES, MessageReader, Received, SECURITY_BYTES};
use crate::opcua::limits::{MAX_CHUNKS_PER_MESSAGE, MAX_MESSAGE_BYTES};

/// What the peer can receive.
pub struct PeerLimits {
    pub chunk_bytes: usize,
    pub message_bytes: usize,
    pub chunks: usize,
}

pub struct Transport {
    pub channel: SecureChannel,
    pub peer_limits: PeerLimits,
    pub reader: MessageReader,
    stream: TcpStream,
    output: VecDeque<Bytes>,
    unsent_bytes: usize,
    sent_numbers: SequenceNumberHandle,
}

impl Transport {
    pub fn new(stream: TcpStream, channel: SecureChannel, max_received_bytes: usize) -> Self {
        Self {
            channel,
            peer_limits: PeerLimits {
                chunk_bytes: MAX_CHUNK_BYTES,
                message_bytes: MAX_MESSAGE_BYTES,
                chunks: MAX_CHUNKS_PER_MESSAGE,
            },
            reader: MessageReader::new(max_received_bytes),
            stream,
            output: VecDeque::new(),
            unsent_bytes: 0,
            sent_numbers: SequenceNumberHandle::new(true),
        }
    }

    pub fn unsent_bytes(&self) -> usize {
        self.unsent_bytes
    }

    pub fn held_bytes(&self) -> usize {
        self.reader.held_bytes() + self.unsent_bytes
    }

    /// Does one step of reading or writing, and returns a message if that completes one. It is safe to cancel.
    pub async fn advance(&mut self, may_read: bool) -> Result<Option<Received>, Error> {
        if may_read && let Some(frame) = self.reader.take_frame(&self.channel)? {
            return self.reader.add_chunk(&mut self.channel, frame);
        }
        self.transfer(may_read).await?;
        Ok(None)
    }

    /// Waits for the next message, and sends meanwhile.
    pub async fn receive(&mut self) -> Result<Received, Error> {
        loop {
            if let Some(received) = self.advance(true).await? {
                return Ok(received);
            }
        }
    }

    /// Waits for a Hello or an Acknowledge, whose frame begins with `code`.
    pub async fn receive_frame<T: SimpleBinaryDecodable>(&mut self, code: &[u8]) -> Result<T, Error> {
        loop {
            match self.reader.take_frame(&self.channel)? {
                Some(frame) if frame.starts_with(code) => {
                    return T::decode(&mut &frame[..], &self.channel.decoding_options());
                }
                Some(_) => return Err(Error::new(StatusCode::BadTcpMessageTypeInvalid, "an unexpected first message")),
                None => self.transfer(true).await?,
            }
        }
    }

    /// Queues a message. After an error nothing is queued, and the channel can still be used.
    pub fn send(&mut self, request_id: u32, message: &impl Message) -> Result<(), Error> {
        let limits = &self.peer_limits;
        let numbers = self.sent_numbers.clone();
        let chunks =
            Chunker::encode(numbers, request_id, limits.message_bytes, limits.chunk_bytes, &self.channel, message)?;
        if chunks.len() > limits.chunks {
            return Err(Error::new(StatusCode::BadEncodingLimitsExceeded, "more chunks than the peer takes"));
        }
        let mut frames = Vec::with_capacity(chunks.len());
        for chunk in &chunks {
            let mut frame = vec![0; chunk.data.len() + SECURITY_BYTES];
            let secured = self.channel.apply_security(chunk, &mut frame);
            frame.truncate(secured.map_err(|status| Error::new(status, "a chunk cannot be secured"))?);
            frame.shrink_to_fit();
            frames.push(frame);
        }
        self.sent_numbers.increment(frames.len() as u32);
        frames.into_iter().for_each(|frame| self.queue(frame));
        Ok(())
    }

    /// Queues a Hello or an Acknowledge.
    pub fn send_frame(&mut self, frame: &impl SimpleBinaryEncodable) {
        self.queue(frame.encode_to_vec());
    }

    /// Closes the connection. The peer is told the status if the socket takes that at once.
    pub fn close(mut self, status: StatusCode) {
        if status.is_bad() {
            self.send_frame(&ErrorMessage::from_status_code(status));
        }
        for frame in &self.output {
            if !self.stream.try_write(frame).is_ok_and(|written| written == frame.len()) {
                break;
            }
        }
    }

    fn queue(&mut self, frame: Vec<u8>) {
        self.unsent_bytes += frame.len();
        self.output.push_back(frame.into());
    }

    async fn transfer(&mut self, may_read: bool) -> Result<(), Error> {
        if may_read {
            self.reader.make_room();
        }
        let (mut reader, mut writer) = self.stream.split();
        let next_frame = self.output.front_mut();
        let write = async {
            match next_frame {
                Some(frame) => {
                    let written = writer.write(&frame[..]).await?;
                    frame.advance(written);
                    Ok::<_, std::io::Error>(written)
                }
                None => pending().await,
            }
        };
        let written = tokio::select! {
            biased;
            written = write => written?,
            read = reader.read_buf(&mut self.reader.input), if may_read => match read? {
                0 => return Err(Error::new(StatusCode::BadConnectionClosed, "closed by the peer")),
                _ => 0,
            },
        };
        self.unsent_bytes -= written;
        if self.output.front().is_some_and(Bytes::is_empty) {
            self.output.pop_front();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use opcua::core::RequestMessage;
    use opcua::core::comms::secure_channel::Role;
    use opcua::crypto::CertificateStore;
    use opcua::sync::RwLock;
    use opcua::types::{ByteString, PublishRequest, RequestHeader};
    use proptest::prelude::*;
    use tokio::net::TcpListener;

    use super::*;

    async fn connected(max_received_bytes: usize) -> (Transport, Transport) {
        let folder = tempfile::tempdir().unwrap();
        let transport = |stream, role| {
            let store = Arc::new(RwLock::new(CertificateStore::new(folder.path())));
            Transport::new(stream, SecureChannel::new(store, role, Arc::default()), max_received_bytes)
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (transport(client, Role::Client), transport(listener.accept().await.unwrap().0, Role::Server))
    }

    /// Sends a request of about each size in chunks of 8 KiB, and returns what the other end makes of it.
    fn exchange(sizes: &[usize], max_received_bytes: usize) -> Result<(), StatusCode> {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let (mut client, mut server) = connected(max_received_bytes).await;
            client.peer_limits.chunk_bytes = 8192;
            let request = |size: usize| {
                let token = opcua::types::NodeId::new(0, ByteString::from(vec![7_u8; size]));
                let request_header = RequestHeader { authentication_token: token, ..Default::default() };
                RequestMessage::from(PublishRequest { request_header, subscription_acknowledgements: None })
            };
            for (id, &size) in (1..).zip(sizes) {
                client.send(id, &request(size)).unwrap();
            }
            for (id, &size) in (1..).zip(sizes) {
                let received = tokio::select! {
                    received = server.receive() => received.map_err(|error| error.status())?,
                    _ = client.receive() => panic!("the server sent something"),
                };
                assert_eq!(received.request_id(), id);
                let decoded = received.decode_request(&server.channel).unwrap();
                let token = &decoded.request_header().authentication_token;
                assert_eq!(token, &request(size).request_header().authentication_token);
            }
            assert_eq!(client.unsent_bytes(), 0);
            assert_eq!(server.held_bytes(), 0);
            Ok(())
        })
    }

    #[test]
    fn a_message_over_the_limit_is_refused() {
        assert_eq!(exchange(&[100, 20_000], 16_384), Err(StatusCode::BadTcpMessageTooLarge));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(32))]

        #[test]
        fn messages_arrive_whole_and_leave_no_buffer(sizes in prop::collection::vec(1..40_000_usize, 1..6)) {
            prop_assert_eq!(exchange(&sizes, MAX_MESSAGE_BYTES), Ok(()));
        }
    }
}
