//! The frames that the Modbus server and the Modbus links receive.

use crate::field::modbus::{ExpectedPdu, Found, SentRequest, check_reply, incomplete};
use crate::modbus_server;

/// The frame that tokio-modbus gets in place of a client's.
pub fn well_formed(frame: &[u8]) -> Option<Vec<u8>> {
    modbus_server::well_formed(frame.into()).map(Vec::from)
}

/// The reply to an RTU request among the bytes received, or else what a user is told of them.
pub fn rtu_reply(request: &[u8], byte_count: Option<u8>, received: &[u8]) -> Result<Vec<u8>, Option<String>> {
    let sent = SentRequest { frame: request.into(), pdu: ExpectedPdu { function: request[1], byte_count } };
    match sent.find_reply(received) {
        Found::Reply(frame) => Ok(frame.into()),
        Found::Damaged | Found::Nothing => Err(sent.explain(received).map(|mismatch| mismatch.to_string())),
    }
}

/// The length of the reply to a TCP request, or else what a user is told.
pub fn tcp_reply(request: &[u8], byte_count: Option<u8>, received: &[u8]) -> Result<usize, String> {
    let pdu = ExpectedPdu { function: request[7], byte_count };
    let length = check_reply(request, pdu, received).map_err(|mismatch| mismatch.to_string())?;
    length.ok_or_else(|| incomplete(request, pdu, received).to_string())
}
