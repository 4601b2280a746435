//! Finds the reply to a Modbus RTU request among the bytes that a line delivers, or names what came instead.

use super::error::Mismatch;
use super::frame::{EXCEPTION_BIT, EXCEPTION_PDU_LENGTH, ExpectedPdu, Hex, RTU_CRC};

/// The unit id before the PDU, and the checksum after it.
const FRAMING_LENGTH: usize = 3;

pub struct SentRequest {
    pub frame: Vec<u8>,
    pub pdu: ExpectedPdu,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Found<'a> {
    Reply(&'a [u8]),
    /// Something began like the reply and is as long, but has a wrong checksum or byte count.
    Damaged,
    Nothing,
}

impl SentRequest {
    /// The length of a normal reply.
    pub fn reply_length(&self) -> usize {
        FRAMING_LENGTH + self.pdu.length()
    }

    /// Whether a reply to one of the requests would pass for a reply to the other.
    pub fn has_same_reply_as(&self, other: &Self) -> bool {
        self.unit_id() == other.unit_id() && self.pdu == other.pdu
    }

    /// Looks for the reply among noise, another device's late reply, and the request's own echo.
    pub fn find_reply<'a>(&self, received: &'a [u8]) -> Found<'a> {
        let mut found = Found::Nothing;
        let mut rest = received;
        // An echo followed by a zero byte has a valid checksum too, so an echo is never searched.
        while !self.frame.starts_with(rest) {
            if let Some(after_echo) = rest.strip_prefix(self.frame.as_slice()) {
                rest = after_echo;
                continue;
            }
            match self.length_of_reply_at(rest).map(|length| rest.get(..length)) {
                Some(Some(frame)) if RTU_CRC.checksum(frame) == 0 && self.wrong_byte_count(frame).is_none() => {
                    return Found::Reply(frame);
                }
                Some(Some(_)) => found = Found::Damaged,
                // The reply may be coming in pieces, and its data must not be searched for a frame.
                Some(None) => break,
                None => {}
            }
            rest = &rest[1..];
        }
        found
    }

    /// Every frame in `received` that could be the normal reply.
    pub fn replies_in<'a>(&self, received: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        received.windows(self.reply_length()).filter(|frame| {
            frame[..2] == [self.unit_id(), self.pdu.function]
                && self.pdu.byte_count.is_none_or(|count| count == frame[2])
                && !frame.starts_with(&self.frame)
                && RTU_CRC.checksum(frame) == 0
        })
    }

    /// Why `received` holds no reply. `None` if nothing came, apart from the echo.
    pub fn explain(&self, received: &[u8]) -> Option<Mismatch> {
        let received = received.strip_prefix(self.frame.as_slice()).unwrap_or(received);
        let tails = || (0..received.len()).map(|start| &received[start..]);
        let noise = || (!received.is_empty()).then(|| Mismatch::Noise { start: Hex::start_of(received) });
        (tails().find_map(|tail| self.explain_other_frame(tail)))
            .or_else(|| tails().find_map(|tail| self.explain_damaged_reply(tail)))
            .or_else(noise)
    }

    /// The mismatch, if `bytes` begin with a valid reply to another request.
    fn explain_other_frame(&self, bytes: &[u8]) -> Option<Mismatch> {
        let &[unit_id, function, byte_count] = bytes.first_chunk()?;
        let pdu_length = match function {
            EXCEPTION_BIT.. => EXCEPTION_PDU_LENGTH,
            1..=4 => ExpectedPdu { function, byte_count: Some(byte_count) }.length(),
            _ => ExpectedPdu { function, byte_count: None }.length(),
        };
        if RTU_CRC.checksum(bytes.get(..FRAMING_LENGTH + pdu_length)?) != 0 {
            None
        } else if unit_id != self.unit_id() {
            Some(Mismatch::UnitId { expected: self.unit_id(), actual: unit_id })
        } else if function != self.pdu.function {
            Some(Mismatch::Function { expected: self.pdu.function, actual: function })
        } else {
            self.wrong_byte_count(bytes)
        }
    }

    /// The mismatch, if `bytes` begin like the reply.
    fn explain_damaged_reply(&self, bytes: &[u8]) -> Option<Mismatch> {
        let length = self.length_of_reply_at(bytes)?;
        let Some((body, checksum)) = bytes.get(..length).and_then(|frame| frame.split_last_chunk()) else {
            return Some(Mismatch::Incomplete { expected: length, actual: bytes.len(), start: Hex::start_of(bytes) });
        };
        let expected = RTU_CRC.checksum(body);
        match u16::from_le_bytes(*checksum) {
            actual if actual == expected => self.wrong_byte_count(bytes),
            actual if actual == expected.swap_bytes() => Some(Mismatch::SwappedChecksum { expected, actual }),
            actual => Some(Mismatch::Checksum { expected, actual }),
        }
    }

    /// The mismatch, if `frame` is a normal reply that announces other data than was asked for.
    fn wrong_byte_count(&self, frame: &[u8]) -> Option<Mismatch> {
        let &[_, function, actual] = frame.first_chunk()?;
        let expected = self.pdu.byte_count.filter(|&expected| function == self.pdu.function && expected != actual)?;
        Some(Mismatch::ByteCount { expected, actual })
    }

    /// The length that the reply has, if `bytes` begin with its unit id and function code.
    fn length_of_reply_at(&self, bytes: &[u8]) -> Option<usize> {
        match *bytes.first_chunk()? {
            [unit_id, _] if unit_id != self.unit_id() => None,
            [_, function] if function == self.pdu.function => Some(self.reply_length()),
            [_, function] if function == self.pdu.function | EXCEPTION_BIT => {
                Some(FRAMING_LENGTH + EXCEPTION_PDU_LENGTH)
            }
            _ => None,
        }
    }

    fn unit_id(&self) -> u8 {
        self.frame.first().copied().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    // Unit 1 is asked for holding register 0, and answers 1.
    const REQUEST: [u8; 8] = [0x01, 0x03, 0x00, 0x00, 0x00, 0x01, 0x84, 0x0A];
    const REPLY: [u8; 7] = [0x01, 0x03, 0x02, 0x00, 0x01, 0x79, 0x84];

    fn read_of(byte_count: u8) -> ExpectedPdu {
        ExpectedPdu { function: 3, byte_count: Some(byte_count) }
    }

    fn asked() -> SentRequest {
        SentRequest { frame: REQUEST.into(), pdu: read_of(2) }
    }

    fn with_checksum(bytes: &[u8]) -> Vec<u8> {
        [bytes, &RTU_CRC.checksum(bytes).to_le_bytes()].concat()
    }

    #[test]
    fn the_echo_of_a_request_is_dropped() {
        let received = [&REQUEST[..], &REPLY].concat();
        assert!((0..received.len()).all(|part| asked().find_reply(&received[..part]) == Found::Nothing));
        assert_eq!(asked().find_reply(&received), Found::Reply(&REPLY));
    }

    #[test]
    fn an_echo_that_looks_like_a_reply_is_not_taken_for_one() {
        let mut request = vec![0x01, 0x03, 0x04, 0x00, 0x00, 0x02];
        request.extend(RTU_CRC.checksum(&request).to_le_bytes());
        let received = [&request[..], &[0x00]].concat();
        assert_eq!(RTU_CRC.checksum(&received), 0);
        assert_eq!(SentRequest { frame: request, pdu: read_of(4) }.find_reply(&received), Found::Nothing);
    }

    #[test]
    fn a_frame_of_the_right_length_with_another_byte_count_is_no_reply() {
        let frame = with_checksum(&[1, 3, 111, 0, 1]);
        assert_eq!(asked().find_reply(&frame), Found::Damaged);
        assert!(asked().explain(&frame).unwrap().to_string().starts_with("111 bytes of data, not 2"));
        assert_eq!(asked().find_reply(&[&frame[..], &REPLY].concat()), Found::Reply(&REPLY));
    }

    #[test]
    fn an_exception_is_a_reply() {
        let exception = [0x01, 0x83, 0x02, 0xC0, 0xF1];
        assert_eq!(asked().find_reply(&exception), Found::Reply(&exception));
    }

    #[test]
    fn what_came_in_place_of_the_reply_is_named() {
        let cases = [
            (with_checksum(&[9, 3, 2, 0, 1]), "unit id 9, not 1"),
            (with_checksum(&[9, 0x83, 2]), "unit id 9, not 1"),
            (with_checksum(&[1, 4, 2, 0, 1]), "function 4, not 3"),
            (with_checksum(&[1, 3, 4, 0, 1, 0, 2]), "4 bytes of data, not 2"),
            (vec![1, 3, 2, 0, 1, 0x84, 0x79], "checksum 7984h, not 8479h: the device swaps"),
            (vec![1, 3, 2, 0, 1, 0x79, 0x85], "a bad checksum, 8579h, not 8479h"),
            (vec![1, 3, 2, 0], "only 4 of 7 bytes came: 01 03 02 00"),
            (vec![0xFE, 0x80], "only noise came, FE 80,"),
        ];
        for (received, message) in cases {
            for echo in [&REQUEST[..], &[]] {
                let mismatch = asked().explain(&[echo, &received].concat()).unwrap().to_string();
                assert!(mismatch.starts_with(message), "{mismatch}");
            }
        }
        assert!(asked().explain(&[]).is_none() && asked().explain(&REQUEST).is_none());
    }

    #[test]
    fn only_replies_of_the_same_unit_function_and_size_are_counted() {
        let second = with_checksum(&[1, 3, 2, 7, 7]);
        let others = [with_checksum(&[2, 3, 2, 0, 1]), with_checksum(&[1, 3, 4, 0, 1, 0, 2])].concat();
        let received = [&REQUEST[..], &REPLY, &others, &[0], &second].concat();
        assert_eq!(asked().replies_in(&received).collect::<Vec<_>>(), [&REPLY[..], &second]);
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn a_reply_is_found_among_noise(before in prop::collection::vec(any::<u8>(), 0..40), after: Vec<u8>) {
            let received = [&before[..], &REPLY, &after].concat();
            prop_assert_eq!(asked().find_reply(&received), Found::Reply(&REPLY));
        }

        #[test]
        fn any_bytes_but_the_echo_get_an_explanation(received in prop::collection::vec(0..5_u8, 1..40)) {
            prop_assert!(asked().explain(&received).is_some());
        }

        #[test]
        fn a_damaged_reply_is_never_taken(at in 0..7_usize, flip in 1..=255_u8) {
            let mut received = REPLY;
            received[at] ^= flip;
            prop_assert!(!matches!(asked().find_reply(&received), Found::Reply(_)));
        }
    }
}
