//! Modbus TCP frames: writes a request, checks a reply against it, and names the first difference.
//!
//! tokio-modbus decodes the PDU, but its client is not used. That tells a wrong header only in prose, waits for as many
//! bytes as a wrong length field announces, and takes 16 KiB for each connection.

use bytes::{BufMut, Bytes};
use tokio_modbus::{ExceptionCode, ExceptionResponse, Response};

use super::error::Mismatch;
use super::frame::{EXCEPTION_BIT, EXCEPTION_PDU_LENGTH, ExpectedPdu, Hex, RTU_CRC, Request};

/// The MBAP header: transaction id, protocol id, length and unit id.
const HEADER_LENGTH: usize = 7;
const PROTOCOL_ID: u16 = 0;

/// Gives transaction ids whose two bytes are equal, so that a device that swaps them still returns the right id.
///
/// The ids go on from one connection to the next, since a bridge may pass a late reply to the next connection. None
/// is 0, which a device that ignores the id would match by chance.
#[derive(Debug, Default)]
pub struct TransactionIds(u8);

impl TransactionIds {
    pub fn next(&mut self) -> [u8; 2] {
        self.0 = self.0 % u8::MAX + 1;
        [self.0; 2]
    }
}

/// Replaces the contents of `frame`.
pub fn write_request(frame: &mut Vec<u8>, transaction_id: [u8; 2], unit_id: u8, request: Request<'_>) {
    let (address, count, data_length) = match request {
        Request::Read(read) => (read.address, read.count, 0),
        Request::Write { address, values } => (address, values.len() as u16, 1 + 2 * values.len() as u16),
    };
    frame.clear();
    frame.put_slice(&transaction_id);
    frame.put_u16(PROTOCOL_ID);
    // The length counts from the unit id on.
    frame.put_u16(6 + data_length);
    frame.put_u8(unit_id);
    frame.put_u8(request.function());
    frame.put_u16(address);
    frame.put_u16(count);
    if let Request::Write { values, .. } = request {
        frame.put_u8((2 * count) as u8);
        values.iter().for_each(|&value| frame.put_u16(value));
    }
}

/// The length of the reply at the start of `received`, or `None` while the bytes so far may still become the reply.
pub fn check_reply(request: &[u8], pdu: ExpectedPdu, received: &[u8]) -> Result<Option<usize>, Mismatch> {
    check_fields(request, pdu, received).map_err(|mismatch| rtu_framing(request, received).unwrap_or(mismatch))
}

/// Why `received` is no reply, once no more of it will come.
pub fn incomplete(request: &[u8], pdu: ExpectedPdu, received: &[u8]) -> Mismatch {
    rtu_framing(request, received).unwrap_or_else(|| Mismatch::Incomplete {
        expected: HEADER_LENGTH + pdu.length(),
        actual: received.len(),
        start: Hex::start_of(received),
    })
}

/// Takes a reply that [`check_reply`] has passed.
pub fn decode(reply: &[u8]) -> Result<Result<Response, ExceptionCode>, Mismatch> {
    let pdu = Bytes::copy_from_slice(reply.get(HEADER_LENGTH..).unwrap_or_default());
    let decoded = if pdu.first().is_some_and(|function| function & EXCEPTION_BIT != 0) {
        ExceptionResponse::try_from(pdu).map(|response| Err(response.exception))
    } else {
        Response::try_from(pdu).map(Ok)
    };
    decoded.map_err(|error| Mismatch::Undecodable(error.into()))
}

fn check_fields(request: &[u8], pdu: ExpectedPdu, received: &[u8]) -> Result<Option<usize>, Mismatch> {
    let (Some(asked), Some(reply)) = (Fields::of(request), Fields::of(received)) else { return Ok(None) };
    if reply.protocol_id != PROTOCOL_ID {
        return Err(Mismatch::ProtocolId { actual: reply.protocol_id, start: Hex::start_of(received) });
    }
    if reply.transaction_id != asked.transaction_id {
        return Err(Mismatch::TransactionId { expected: asked.transaction_id, actual: reply.transaction_id });
    }
    if reply.unit_id != asked.unit_id {
        return Err(Mismatch::UnitId { expected: asked.unit_id, actual: reply.unit_id });
    }
    // Some devices get an exception's length field wrong. That is let pass, since an exception gives no reading.
    if reply.function == pdu.function | EXCEPTION_BIT {
        return Ok(Some(HEADER_LENGTH + EXCEPTION_PDU_LENGTH));
    }
    if reply.function != pdu.function {
        return Err(Mismatch::Function { expected: pdu.function, actual: reply.function });
    }
    if let Some(expected) = pdu.byte_count.filter(|&expected| expected != reply.byte_count) {
        return Err(Mismatch::ByteCount { expected, actual: reply.byte_count });
    }
    if usize::from(reply.length) != 1 + pdu.length() {
        return Err(Mismatch::LengthField { expected: 1 + pdu.length(), actual: reply.length });
    }
    Ok(Some(HEADER_LENGTH + pdu.length()).filter(|&length| received.len() >= length))
}

/// A serial server that passes bytes through unchanged returns an RTU frame, or its line's echo of the request.
fn rtu_framing(request: &[u8], received: &[u8]) -> Option<Mismatch> {
    let is_rtu_frame = received.len() >= 5 && RTU_CRC.checksum(received) == 0;
    (is_rtu_frame || received == request).then(|| Mismatch::RtuFraming { start: Hex::start_of(received) })
}

/// The first nine bytes, which every frame has.
struct Fields {
    transaction_id: u16,
    protocol_id: u16,
    length: u16,
    unit_id: u8,
    function: u8,
    /// Only in the reply to a read.
    byte_count: u8,
}

impl Fields {
    fn of(frame: &[u8]) -> Option<Self> {
        let bytes: &[u8; 9] = frame.first_chunk()?;
        let word = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
        Some(Self {
            transaction_id: word(0),
            protocol_id: word(2),
            length: word(4),
            unit_id: bytes[6],
            function: bytes[7],
            byte_count: bytes[8],
        })
    }
}

#[cfg(test)]
mod tests {
    use encgate_core::devices::modbus::{Read, Table};
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    // Unit 3 is asked for holding register 0, and answers 7.
    const REQUEST: [u8; 12] = [5, 5, 0, 0, 0, 6, 3, 3, 0, 0, 0, 1];
    const REPLY: [u8; 11] = [5, 5, 0, 0, 0, 5, 3, 3, 2, 0, 7];
    const PDU: ExpectedPdu = ExpectedPdu { function: 3, byte_count: Some(2) };

    fn check(received: &[u8]) -> Result<Option<usize>, String> {
        check_reply(&REQUEST, PDU, received).map_err(|mismatch| mismatch.to_string())
    }

    #[test]
    fn requests_are_these_bytes() {
        let frame_of = |request| {
            let mut frame = vec![0xFF];
            write_request(&mut frame, [5, 5], 3, request);
            frame
        };
        assert_eq!(frame_of(Request::Read(Read { table: Table::Holding, address: 0, count: 1 })), REQUEST);
        let inputs = Request::Read(Read { table: Table::Input, address: 0x0102, count: 6 });
        assert_eq!(frame_of(inputs), [5, 5, 0, 0, 0, 6, 3, 4, 1, 2, 0, 6]);
        let write = Request::Write { address: 110, values: &[0x0A0B, 0x0800] };
        assert_eq!(frame_of(write), [5, 5, 0, 0, 0, 11, 3, 16, 0, 110, 0, 2, 4, 0x0A, 0x0B, 8, 0]);
    }

    #[test]
    fn a_reply_is_complete_with_its_last_byte_and_what_follows_is_left() {
        assert!((0..REPLY.len()).all(|length| check(&REPLY[..length]) == Ok(None)));
        assert_eq!(check(&[&REPLY[..], &[0x79, 0x84]].concat()), Ok(Some(11)));
        assert_eq!(decode(&REPLY).unwrap(), Ok(Response::ReadHoldingRegisters(vec![7])));
    }

    #[test]
    fn each_wrong_field_is_named_with_both_values() {
        let cases = [
            (1, 4, "transaction id 0504h, not 0505h"),
            (3, 1, "protocol id 1, not 0, in 05 05 00 01"),
            (5, 7, "a length field of 7, not 5"),
            (6, 1, "unit id 1, not 3"),
            (7, 4, "function 4, not 3"),
            (8, 4, "4 bytes of data, not 2"),
        ];
        for (at, value, message) in cases {
            let mut reply = REPLY;
            reply[at] = value;
            let error = check(&reply).unwrap_err();
            assert!(error.starts_with(message), "{error}");
        }
    }

    #[test]
    fn an_exception_is_read_whatever_its_length_field_says() {
        let exception = [5, 5, 0, 0, 0, 4, 3, 0x83, 2];
        assert_eq!(check(&exception), Ok(Some(9)));
        assert_eq!(decode(&exception).unwrap(), Err(ExceptionCode::IllegalDataAddress));
    }

    #[test]
    fn an_echo_or_an_rtu_frame_points_to_a_serial_server() {
        assert!(check(&REQUEST).unwrap_err().contains("rtu+tcp://"));
        assert!(incomplete(&REQUEST, PDU, &[0x01, 0x83, 0x02, 0xC0, 0xF1]).to_string().contains("rtu+tcp://"));
        assert_eq!(incomplete(&REQUEST, PDU, &REPLY[..3]).to_string(), "only 3 of 11 bytes came: 05 05 00");
    }

    #[test]
    fn transaction_ids_read_alike_when_swapped_and_are_never_zero() {
        let mut ids = TransactionIds::default();
        let given: Vec<[u8; 2]> = (0..256).map(|_| ids.next()).collect();
        assert!(given.iter().zip((1..=255).cycle()).all(|(id, number)| *id == [number, number]));
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn no_other_header_is_accepted(at in 0..9_usize, flip in 1..=255_u8, after: Vec<u8>) {
            let mut received = [&REPLY[..], &after].concat();
            received[at] ^= flip;
            let is_exception = received[7] == 0x83;
            prop_assert!(is_exception || check(&received).is_err());
        }
    }
}
