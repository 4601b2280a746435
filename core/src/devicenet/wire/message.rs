//! The bodies of explicit requests and responses.

use super::epath::Epath;
use crate::devices::cip::Path;

pub mod service {
    pub use crate::devices::cip::service::*;

    pub const ERROR: u8 = 0x14;
    pub const ALLOCATE: u8 = 0x4B;
    pub const RELEASE: u8 = 0x4C;
    pub const HEARTBEAT: u8 = 0x4D;
    pub const SHUTDOWN: u8 = 0x4E;
}

const IS_RESPONSE: u8 = 0x80;

/// How many bits a request gives to class and instance. The slave says which when it is allocated.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum BodyFormat {
    #[default]
    Class8Instance8,
    Class8Instance16,
    Class16Instance16,
    Class16Instance8,
    Path,
}

impl BodyFormat {
    /// In the order of their codes.
    pub const ALL: [Self; 5] =
        [Self::Class8Instance8, Self::Class8Instance16, Self::Class16Instance16, Self::Class16Instance8, Self::Path];

    pub fn from_code(code: u8) -> Option<Self> {
        Self::ALL.get(usize::from(code & 0x0F)).copied()
    }

    /// The bytes of class and of instance.
    fn widths(self) -> Option<(usize, usize)> {
        match self {
            Self::Class8Instance8 => Some((1, 1)),
            Self::Class8Instance16 => Some((1, 2)),
            Self::Class16Instance16 => Some((2, 2)),
            Self::Class16Instance8 => Some((2, 1)),
            Self::Path => None,
        }
    }
}

/// The connections that an Allocate or Release names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AllocationChoice(pub u8);

impl AllocationChoice {
    pub const EXPLICIT: u8 = 0x01;
    pub const POLL: u8 = 0x02;
    pub const COS: u8 = 0x10;
    pub const CYCLIC: u8 = 0x20;
    pub const NO_ACK: u8 = 0x40;
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Request {
    pub service: u8,
    pub class: u16,
    pub instance: u16,
    /// For Get and Set it starts with the attribute.
    pub data: Vec<u8>,
}

impl Request {
    pub fn get(path: Path) -> Self {
        Self { service: service::GET, class: path.class, instance: path.instance, data: vec![path.attribute] }
    }

    pub fn set(path: Path, value: &[u8]) -> Self {
        Self { service: service::SET, data: [&[path.attribute], value].concat(), ..Self::get(path) }
    }

    pub fn allocate(choice: u8, master: u8) -> Self {
        Self { service: service::ALLOCATE, class: 3, instance: 1, data: vec![choice, master] }
    }

    pub fn release(choice: u8) -> Self {
        Self { service: service::RELEASE, class: 3, instance: 1, data: vec![choice] }
    }

    /// The attribute of a Get or Set, and the value of a Set.
    pub fn attribute(&self) -> Option<(Path, &[u8])> {
        let (attribute, value) =
            self.data.split_first().filter(|_| matches!(self.service, service::GET | service::SET))?;
        Some((Path { class: self.class, instance: self.instance, attribute: *attribute }, value))
    }

    /// `None` if the class or instance is too large for the format.
    pub fn body(&self, format: BodyFormat) -> Option<Vec<u8>> {
        let mut body = vec![self.service];
        let mut data = &self.data[..];
        if let Some((class, instance)) = format.widths() {
            for (value, width) in [(self.class, class), (self.instance, instance)] {
                if width == 1 && value > 0xFF {
                    return None;
                }
                body.extend(&value.to_le_bytes()[..width]);
            }
        } else {
            let mut epath = Epath { class: self.class, instance: self.instance, attribute: None };
            if let Some((path, value)) = self.attribute() {
                epath.attribute = Some(path.attribute);
                data = value;
            }
            let path = epath.path();
            body.push((path.len() / 2) as u8);
            body.extend(path);
        }
        body.extend(data);
        Some(body)
    }

    pub fn parse(body: &[u8], format: BodyFormat) -> Option<Self> {
        let (&service, rest) = body.split_first().filter(|(service, _)| *service & IS_RESPONSE == 0)?;
        let Some((class, instance)) = format.widths() else {
            let (words, rest) = rest.split_first()?;
            let (path, data) = rest.split_at_checked(2 * usize::from(*words))?;
            let Epath { class, instance, attribute } = Epath::parse(path)?;
            return Some(Self { service, class, instance, data: [attribute.as_slice(), data].concat() });
        };
        let number = |bytes: &[u8]| bytes.iter().rev().fold(0, |number, byte| number << 8 | u16::from(*byte));
        let (class, rest) = rest.split_at_checked(class)?;
        let (instance, data) = rest.split_at_checked(instance)?;
        Some(Self { service, class: number(class), instance: number(instance), data: data.to_vec() })
    }

    /// For a sniffed request whose Allocate was not heard. No object has class 0 and nearly all numbers fit a byte,
    /// so the zero high bytes show the format.
    pub fn guess_format(body: &[u8]) -> BodyFormat {
        match body {
            [_, 2..=4, 0x20, _, 0x24, ..] => BodyFormat::Path,
            [_, _, 0, 1..=5, 0, ..] => BodyFormat::Class16Instance16,
            [service::GET | service::SET, _, 0, 1..=5, _, ..] => BodyFormat::Class16Instance8,
            [service::GET | service::SET, _, _, 0, _, ..] => BodyFormat::Class8Instance16,
            _ => BodyFormat::Class8Instance8,
        }
    }
}

/// The general and the additional error code of an error response.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ErrorResponse {
    pub general: u8,
    pub additional: Option<u8>,
}

impl ErrorResponse {
    pub const OWNED: Self = Self { general: 0x0C, additional: Some(0x01) };
    pub const ALREADY_IN_STATE: u8 = 0x0B;
    pub const NOT_ENOUGH_DATA: u8 = 0x13;
    pub const TOO_MUCH_DATA: u8 = 0x15;

    /// Lika reports a failed Set or Save as a success response with one byte of data, the error code.
    pub fn in_reply_data(data: &[u8]) -> Option<Self> {
        match *data {
            [general @ 1..=0xFF] => Some(Self { general, additional: None }),
            _ => None,
        }
    }

    /// Whether the error comes from the device's present state, so that the attribute may well exist.
    pub fn is_transient(self) -> bool {
        matches!(self.general, 0x02 | Self::ALREADY_IN_STATE | 0x0C | 0x10)
    }

    /// Whether an Allocate failed because another master owns the node. Lika documents no additional codes, so a
    /// state conflict without one counts too.
    pub fn means_owned(self) -> bool {
        self == Self::OWNED || self == Self { additional: None, ..Self::OWNED }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Response<'a> {
    Success {
        service: u8,
        data: &'a [u8],
    },
    Error(ErrorResponse),
    /// A heartbeat or shutdown message, which shares the identifier of responses but answers nothing.
    Unsolicited {
        service: u8,
        data: &'a [u8],
    },
}

impl<'a> Response<'a> {
    pub fn parse(body: &'a [u8]) -> Option<Self> {
        let (service, data) = body.split_first().filter(|(service, _)| *service & IS_RESPONSE != 0)?;
        Some(match service & !IS_RESPONSE {
            service::ERROR => Self::Error(ErrorResponse {
                general: *data.first()?,
                additional: data.get(1).copied().filter(|code| *code != 0xFF),
            }),
            service @ (service::HEARTBEAT | service::SHUTDOWN) => Self::Unsolicited { service, data },
            service => Self::Success { service, data },
        })
    }
}
