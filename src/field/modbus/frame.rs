//! What Modbus TCP and RTU frames have in common.

use std::fmt;

use encgate_core::devices::modbus::{Read, Table};

/// Set in the function code of an exception reply.
pub const EXCEPTION_BIT: u8 = 0x80;
/// The function code and the exception code.
pub const EXCEPTION_PDU_LENGTH: usize = 2;
pub const RTU_CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);

#[derive(Debug, Clone, Copy)]
pub enum Request<'a> {
    Read(Read),
    Write { address: u16, values: &'a [u16] },
}

impl<'a> From<Request<'a>> for tokio_modbus::Request<'a> {
    fn from(request: Request<'a>) -> Self {
        match request {
            Request::Read(Read { table: Table::Holding, address, count }) => Self::ReadHoldingRegisters(address, count),
            Request::Read(Read { table: Table::Input, address, count }) => Self::ReadInputRegisters(address, count),
            Request::Write { address, values } => Self::WriteMultipleRegisters(address, values.into()),
        }
    }
}

impl Request<'_> {
    pub fn function(self) -> u8 {
        tokio_modbus::Request::from(self).function_code().value()
    }
}

/// What the PDU of a normal reply to a request looks like.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ExpectedPdu {
    pub function: u8,
    /// `None` for a write, whose reply has no data.
    pub byte_count: Option<u8>,
}

impl ExpectedPdu {
    pub fn of(request: Request<'_>) -> Self {
        let byte_count = match request {
            Request::Read(read) => Some((2 * read.count) as u8),
            Request::Write { .. } => None,
        };
        Self { function: request.function(), byte_count }
    }

    pub fn length(self) -> usize {
        self.byte_count.map_or(5, |count| 2 + usize::from(count))
    }
}

/// Displays bytes as `01 03 A0`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Hex<T>(pub T);

impl Hex<Vec<u8>> {
    /// Enough of the bytes for an error message.
    pub fn start_of(bytes: &[u8]) -> Self {
        Self(bytes.iter().copied().take(16).collect())
    }
}

impl<T: AsRef<[u8]>> fmt::Display for Hex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for byte in self.0.as_ref() {
            write!(f, "{separator}{byte:02X}")?;
            separator = " ";
        }
        Ok(())
    }
}
