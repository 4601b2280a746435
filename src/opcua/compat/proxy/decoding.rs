//! Decodes a client's request within bounds that the library lacks. Without them, one request ends the process:
//!
//! - The library counts no depth for `DataValue` and `DiagnosticInfo`, so either can overflow the stack.
//! - It allocates the length that an extension object claims, up to 2 GiB, before it reads the body.
//!
//! Tests: `test_opcua_damaged.py`.

use std::io::{self, Read};

use opcua::core::{Message, RequestMessage};
use opcua::types::{
    BinaryDecodable, Context, ContextOwned, DecodingOptions, DynEncodable, EncodingResult, Error, NamespaceMap, NodeId,
    TypeLoader, TypeLoaderPriority,
};

use crate::opcua::limits::MAX_MESSAGE_BYTES;

/// A small part of the thread's stack, since encoding, copying and dropping a request recurse as deeply.
const MAX_STACK_BYTES: usize = 256 << 10;
/// The byte before the length of an extension object whose body is XML (OPC 10000-6, 5.2.2.15).
const XML_BODY: u8 = 2;

/// The context that [`decode_request`] needs.
pub fn bounded_context(options: DecodingOptions) -> ContextOwned {
    let mut context = ContextOwned::new_default(NamespaceMap::new(), options);
    context.loaders_mut().add_type_loader(BinaryLengthCheck);
    context
}

/// `body` is that of all of a message's chunks.
pub fn decode_request(body: &[u8], context: &Context<'_>) -> Result<RequestMessage, Error> {
    let mut stream = BoundedStream { body, stack_base: stack_position(), follows_xml_byte: false };
    let type_id = NodeId::decode(&mut stream, context)?;
    let type_id = type_id.as_object_id().map_err(|_| Error::decoding(format!("{type_id} is no type of request")))?;
    RequestMessage::decode_by_object_id(&mut stream, type_id, context)
}

/// Sees each extension object with a binary body before the library's loaders do.
struct BinaryLengthCheck;

impl TypeLoader for BinaryLengthCheck {
    fn load_from_binary(
        &self,
        _id: &NodeId,
        _stream: &mut dyn Read,
        _context: &Context<'_>,
        length: Option<usize>,
    ) -> Option<EncodingResult<Box<dyn DynEncodable>>> {
        (length? > MAX_MESSAGE_BYTES).then(|| Err(Error::decoding("an extension object is longer than any message")))
    }

    fn priority(&self) -> TypeLoaderPriority {
        TypeLoaderPriority::Core
    }
}

/// The stream is the library's only hook into each level of a value, and into an XML body.
struct BoundedStream<'a> {
    body: &'a [u8],
    stack_base: usize,
    follows_xml_byte: bool,
}

impl Read for BoundedStream<'_> {
    /// The library reads one field at a time.
    fn read(&mut self, field: &mut [u8]) -> io::Result<usize> {
        if self.stack_base.abs_diff(stack_position()) > MAX_STACK_BYTES {
            return Err(io::Error::other("a value is nested too deeply"));
        }
        let count = self.body.read(field)?;
        let field = &field[..count];
        let is_too_long = |length| i32::from_le_bytes(length) > MAX_MESSAGE_BYTES as i32;
        // A status that is written without a value can look the same. The server takes no writes.
        if self.follows_xml_byte && field.try_into().is_ok_and(is_too_long) {
            return Err(io::Error::other("an extension object is longer than any message"));
        }
        self.follows_xml_byte = field == [XML_BODY];
        Ok(count)
    }
}

fn stack_position() -> usize {
    let local = 0_u8;
    (&raw const local).addr()
}
