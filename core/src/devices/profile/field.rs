//! One value in a device's registers, and how it is decoded.

use std::fmt;

use crate::devices::modbus::{Read, Table};
use crate::model::keywords::keyword_enum;

keyword_enum! {
    pub enum ValueType: "type" {
        U16 = "u16" | "uint16",
        I16 = "i16" | "int16" | "s16",
        U32 = "u32" | "uint32",
        I32 = "i32" | "int32" | "s32",
        U64 = "u64" | "uint64",
        I64 = "i64" | "int64" | "s64",
        F32 = "f32" | "float32" | "float" | "real",
        F64 = "f64" | "float64" | "double" | "lreal",
    }
}

keyword_enum! {
    pub enum WordOrder: "word order" {
        HighFirst = "high-first",
        LowFirst = "low-first",
    }
}

keyword_enum! {
    pub enum ByteOrder: "byte order" {
        HighFirst = "high-first",
        LowFirst = "low-first",
    }
}

/// The order of a value's registers, and of the two bytes in each.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Order {
    pub words: WordOrder,
    pub bytes: ByteOrder,
}

impl Order {
    pub fn with_other_words(self) -> Self {
        let words = if self.words == WordOrder::HighFirst { WordOrder::LowFirst } else { WordOrder::HighFirst };
        Self { words, ..self }
    }

    pub fn with_other_bytes(self) -> Self {
        let bytes = if self.bytes == ByteOrder::HighFirst { ByteOrder::LowFirst } else { ByteOrder::HighFirst };
        Self { bytes, ..self }
    }
}

#[derive(Debug, Clone, Copy)]
pub enum Value {
    Integer(i128),
    F32(f32),
    F64(f64),
}

/// NaN equals NaN here, or a profile that lists one would count as changed at every reload.
impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        match (*self, *other) {
            (Self::Integer(a), Self::Integer(b)) => a == b,
            (Self::F32(a), Self::F32(b)) => a == b || (a.is_nan() && b.is_nan()),
            (Self::F64(a), Self::F64(b)) => a == b || (a.is_nan() && b.is_nan()),
            _ => false,
        }
    }
}

impl Value {
    pub fn to_f64(self) -> f64 {
        match self {
            Self::Integer(value) => value as f64,
            Self::F32(value) => value.into(),
            Self::F64(value) => value,
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Debug gives a float an exponent where Display would give it hundreds of digits.
        match self {
            Self::Integer(value) => write!(f, "{value}"),
            Self::F32(value) => write!(f, "{value:?}"),
            Self::F64(value) => write!(f, "{value:?}"),
        }
    }
}

impl ValueType {
    pub fn bits(self) -> u32 {
        match self {
            Self::U16 | Self::I16 => 16,
            Self::U32 | Self::I32 | Self::F32 => 32,
            Self::U64 | Self::I64 | Self::F64 => 64,
        }
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::F32 | Self::F64)
    }

    /// The value of this type that equals `number`. For an integer type, FFFFh and -1 are the same 16 bits.
    pub fn convert(self, number: Value) -> Option<Value> {
        match (self, number) {
            (Self::F32, _) => Some(Value::F32(number.to_f64() as f32)),
            (Self::F64, _) => Some(Value::F64(number.to_f64())),
            _ => self.with_bits_of(number),
        }
    }

    /// The value of this type that has the bits of `number`, if that is an integer that fits.
    pub fn with_bits_of(self, number: Value) -> Option<Value> {
        let Value::Integer(integer) = number else { return None };
        let count = 1_i128 << self.bits();
        (-count / 2..count).contains(&integer).then(|| self.decode(integer as u64))
    }

    fn decode(self, bits: u64) -> Value {
        match self {
            Self::U16 => Value::Integer((bits as u16).into()),
            Self::I16 => Value::Integer((bits as i16).into()),
            Self::U32 => Value::Integer((bits as u32).into()),
            Self::I32 => Value::Integer((bits as i32).into()),
            Self::U64 => Value::Integer(bits.into()),
            Self::I64 => Value::Integer(bits.cast_signed().into()),
            Self::F32 => Value::F32(f32::from_bits(bits as u32)),
            Self::F64 => Value::F64(f64::from_bits(bits)),
        }
    }
}

/// One value in a device's registers. It lies wholly below address 65536.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Field {
    pub table: Table,
    pub address: u16,
    pub value_type: ValueType,
}

impl Field {
    pub fn read(self) -> Read {
        Read { table: self.table, address: self.address, count: (self.value_type.bits() / 16) as u16 }
    }

    /// Where this value begins among the registers of `read`, if they hold all of it.
    pub(super) fn offset_in(self, read: Read) -> Option<usize> {
        let offset = self.address.checked_sub(read.address)?;
        (read.table == self.table && offset < read.count && self.read().count <= read.count - offset)
            .then_some(offset.into())
    }

    pub(super) fn is_in(self, read: Read) -> bool {
        self.offset_in(read).is_some()
    }

    pub(super) fn value(self, registers: &[u16], order: Order) -> Value {
        let append = |bits: u64, register: &u16| {
            let word = if order.bytes == ByteOrder::HighFirst { *register } else { register.swap_bytes() };
            bits << 16 | u64::from(word)
        };
        self.value_type.decode(match order.words {
            WordOrder::HighFirst => registers.iter().fold(0, append),
            WordOrder::LowFirst => registers.iter().rev().fold(0, append),
        })
    }
}
