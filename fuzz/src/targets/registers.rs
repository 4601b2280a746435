//! The gateway's Modbus: a client's requests to the server, a device's reply frames, and a profile's registers.

use std::time::{Duration, Instant};

use encgate::fuzzing::config::Loaded;
use encgate::fuzzing::modbus;
use encgate_core::channel::{ChannelSpec, RegisterBlock};
use encgate_core::devices::modbus::{Exception, Read, Step};
use encgate_core::devices::{Protocol, WordOrder};
use encgate_core::model::{Alarm, Alarms, Observation, Quality};
use encgate_core::registers::{self, Snapshot};
use libfuzzer_sys::arbitrary::{Result, Unstructured};
use tokio_modbus::Request;
use tokio_modbus::bytes::Bytes;

use crate::files::Folder;

const RTU_CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);
const TYPES: [&str; 8] = ["u16", "i16", "u32", "i32", "u64", "i64", "f32", "f64"];
const ADDRESSES: [u16; 10] = [0, 1, 2, 3, 4, 6, 8, 100, 65_532, 65_535];
const ORDERS: [&str; 2] = ["high-first", "low-first"];
const RESOLUTION: f64 = 0.001;
/// The first addresses of the server's channels.
const BLOCKS: [u16; 4] = [0, 16, 40, 65_520];

pub fn check(input: &[u8]) {
    let mut input = Unstructured::new(input);
    let checks = [check_request, check_values, check_rtu_reply, check_tcp_reply, check_profile];
    let _ = input.choose(&checks).and_then(|check| check(&mut input));
}

fn rest<'a>(input: &mut Unstructured<'a>) -> Result<&'a [u8]> {
    input.bytes(input.len().min(252))
}

/// tokio-modbus can decode every request that it gets, and a read is answered from the right addresses or not at all.
fn check_request(input: &mut Unstructured<'_>) -> Result<()> {
    let pdu = rest(input)?;
    let frame = [&[0x12, 0x34, 0, 0, 0, pdu.len() as u8 + 1, 0x56], pdu].concat();
    let Some(passed) = modbus::well_formed(&frame) else {
        assert!(pdu.is_empty());
        return Ok(());
    };
    assert_eq!(passed[..8], [0x12, 0x34, 0, 0, 0, passed.len() as u8 - 6, 0x56, pdu[0]]);
    let (address, quantity) = match Request::try_from(Bytes::copy_from_slice(&passed[7..])) {
        Ok(Request::ReadHoldingRegisters(address, quantity) | Request::ReadInputRegisters(address, quantity)) => {
            (address, quantity)
        }
        Ok(_) => return Ok(()),
        Err(error) => {
            assert!(pdu[0] >= 0x80, "{pdu:02X?}: {error}");
            return Ok(());
        }
    };
    let first_of =
        |address: u32| BLOCKS.into_iter().find(|&first| (u32::from(first)..u32::from(first) + 16).contains(&address));
    let block_at = |address: u16| {
        first_of(address.into()).map(|first| (first, std::array::from_fn(|offset| first + offset as u16)))
    };
    let addresses = u32::from(address)..u32::from(address) + u32::from(quantity);
    let is_valid =
        pdu.len() == 5 && (1..=125).contains(&quantity) && addresses.clone().all(|at| first_of(at).is_some());
    let expected = is_valid.then(|| addresses.map(|address| address as u16).collect::<Vec<_>>());
    assert_eq!(registers::read(address, quantity, block_at).ok(), expected);
    Ok(())
}

/// A client gets the position itself, or the value that stands for none.
fn check_values(input: &mut Unstructured<'_>) -> Result<()> {
    let position: f64 = input.arbitrary()?;
    let scale: f64 = *input.choose(&[1.0, 0.001, 1000.0])?;
    let quality = *input.choose(&[Quality::Good, Quality::Uncertain, Quality::Bad])?;
    let alarms = Alarms::from_word(input.arbitrary()?, &[(0, Alarm::PositionError)]);
    let value = Observation { position: Some(position), quality, ..Observation::bad(alarms, None) };
    let snapshot = Snapshot { value: Some(value), ..Snapshot::default() };
    let block: [u16; RegisterBlock::LENGTH as usize] = snapshot.encode(scale, WordOrder::HighFirst, Instant::now());
    let pair = |offset: usize| u32::from(block[offset]) << 16 | u32::from(block[offset + 1]);
    let is_good = quality == Quality::Good;
    let float = f32::from_bits(pair(0));
    assert!(float.is_nan() || (is_good && float == position as f32));
    let integer = pair(2).cast_signed();
    assert!(integer == i32::MIN || (is_good && (f64::from(integer) - position * scale).abs() <= 0.5));
    assert_eq!(pair(8) == 0, alarms.is_empty());
    Ok(())
}

fn with_checksum(bytes: &[u8]) -> Vec<u8> {
    [bytes, &RTU_CRC.checksum(bytes).to_le_bytes()].concat()
}

/// What passes for the reply came whole, from the unit that was asked, with the length that was asked for.
fn check_rtu_reply(input: &mut Unstructured<'_>) -> Result<()> {
    let count: u8 = input.int_in_range(1..=4)?;
    let request = with_checksum(&[1, 3, input.arbitrary()?, 0, 0, count]);
    let mut received = Vec::new();
    while !input.is_empty() {
        let kind: u8 = input.arbitrary()?;
        let bytes = input.bytes(usize::from(kind >> 4).min(input.len()))?;
        received.extend(match kind % 4 {
            0 => bytes.to_vec(),
            1 => request.clone(),
            2 => with_checksum(bytes),
            _ => with_checksum(&[&[1, 3, 2 * count], bytes].concat()),
        });
    }
    match modbus::rtu_reply(&request, Some(2 * count), &received) {
        Ok(reply) => {
            assert!(received.windows(reply.len()).any(|window| window == reply) && RTU_CRC.checksum(&reply) == 0);
            let is_normal = reply.starts_with(&[1, 3, 2 * count]) && reply.len() == 5 + 2 * usize::from(count);
            assert!(is_normal || matches!(reply[..], [1, 0x83, _, _, _]), "{reply:02X?}");
        }
        Err(None) => assert!(received.is_empty() || received == request, "bytes came, and nothing is told of them"),
        Err(Some(message)) => assert!(message.len() < 500),
    }
    Ok(())
}

fn check_tcp_reply(input: &mut Unstructured<'_>) -> Result<()> {
    let count: u8 = input.int_in_range(1..=4)?;
    let request = [7, 7, 0, 0, 0, 6, 1, 3, 0, 0, 0, count];
    let header = [7, 7, 0, 0, 0, 3 + 2 * count, 1, 3, 2 * count];
    let received = [&header[..input.int_in_range(0..=header.len())?], rest(input)?].concat();
    let is_normal = received.starts_with(&header) && received.len() >= header.len() + 2 * usize::from(count);
    match modbus::tcp_reply(&request, Some(2 * count), &received) {
        Ok(length) if is_normal => assert_eq!(length, header.len() + 2 * usize::from(count)),
        Ok(length) => assert!(matches!(received[..length], [7, 7, 0, 0, _, _, 1, 0x83, _]), "{received:02X?}"),
        Err(message) => assert!(!is_normal && message.len() < 500, "{message}"),
    }
    Ok(())
}

/// A value of the profile that the input describes.
struct Field {
    address: u16,
    value_type: &'static str,
    is_low_word_first: bool,
    is_low_byte_first: bool,
}

impl Field {
    fn keys(&self) -> String {
        format!("table = 'holding', address = {}, type = '{}'", self.address, self.value_type)
    }

    /// Decoded without the gateway's code.
    fn value(&self, memory: &[u16; 16]) -> f64 {
        let bits: usize = self.value_type[1..].parse().unwrap();
        let mut words = registers_of(memory, self.address, bits / 16);
        if self.is_low_word_first {
            words.reverse();
        }
        let to_bytes = if self.is_low_byte_first { u16::to_le_bytes } else { u16::to_be_bytes };
        let mut bytes: Vec<u8> = words.into_iter().flat_map(to_bytes).collect();
        bytes.resize(8, 0);
        let aligned = u64::from_be_bytes(bytes.try_into().unwrap());
        match self.value_type {
            "f32" => f32::from_bits((aligned >> 32) as u32).into(),
            "f64" => f64::from_bits(aligned),
            "i16" | "i32" | "i64" => (aligned.cast_signed() >> (64 - bits)) as f64,
            _ => (aligned >> (64 - bits)) as f64,
        }
    }
}

/// The device's 16 registers repeat over all addresses.
fn registers_of(memory: &[u16; 16], address: u16, count: usize) -> Vec<u16> {
    (0..count).map(|offset| memory[(usize::from(address) + offset) % memory.len()]).collect()
}

/// Every poll ends, and a device that stands still gives its own position, or no measurement.
fn check_profile(input: &mut Unstructured<'_>) -> Result<()> {
    let options: [bool; 8] = input.arbitrary()?;
    let [is_low_word_first, is_low_byte_first, is_split, has_velocity, has_alarms, has_serial, has_expect, _] = options;
    let mut field = |types: &[&'static str]| -> Result<Field> {
        let address = *input.choose(&ADDRESSES)?;
        Ok(Field { address, value_type: input.choose(types)?, is_low_word_first, is_low_byte_first })
    };
    let finest = field(&TYPES)?;
    let turns = field(&TYPES[..6])?;
    let mut keys = if is_split {
        let parts = format!("turns = {{ {} }}, steps = {{ {}, invalid = [-1] }}", turns.keys(), finest.keys());
        format!("counts_per_rev = 1024\ntotal_range = 1048576\nposition = {{ {parts} }}\n")
    } else {
        format!("unit = 'mm'\nresolution = {RESOLUTION}\nposition = {{ {}, invalid = [-1] }}\n", finest.keys())
    };
    let format = if is_split { "rev/s" } else { "unit/s" };
    let optional = [
        (has_velocity, format!("velocity = {{ {}, format = '{format}' }}\n", field(&TYPES)?.keys())),
        (has_alarms, format!("alarms = {{ {}, bits.3 = 'position_error' }}\n", field(&TYPES[..4])?.keys())),
        (has_serial, format!("serial = {{ {} }}\n", field(&TYPES[..6])?.keys())),
        (has_expect, format!("expect = [{{ {}, value = 0 }}]\n", field(&TYPES)?.keys())),
    ];
    keys.extend(optional.into_iter().filter(|(is_given, _)| *is_given).map(|(_, line)| line));
    keys += &format!("word_order = '{}'\n", ORDERS[usize::from(is_low_word_first)]);
    keys += &format!("byte_order = '{}'\n", ORDERS[usize::from(is_low_byte_first)]);
    let Some(channel) = load_profile(&keys) else { return Ok(()) };
    let Protocol::Modbus(model) = channel.device.as_ref().unwrap().model.protocol() else { panic!("not Modbus") };

    let mut poller = model.poller();
    let mut memory = [0; 16];
    let mut now = Instant::now();
    while !input.is_empty() {
        let is_moving: bool = input.arbitrary()?;
        let mut step = Step::Read(poller.begin(now, false));
        for requests in 0.. {
            assert!(requests < 100, "the poll never ends");
            let Step::Read(Read { address, count, .. }) = step else { break };
            assert!((1..=125).contains(&count) && address.checked_add(count - 1).is_some());
            let mut is_refused = false;
            if is_moving || requests == 0 {
                let index: u8 = input.arbitrary()?;
                is_refused = index == u8::MAX;
                memory[usize::from(index) % memory.len()] = input.arbitrary()?;
            }
            now += Duration::from_millis(1);
            let registers = registers_of(&memory, address, count.into());
            step = poller.answer(now, if is_refused { Err(Exception(2)) } else { Ok(&registers) });
        }
        let Step::Done(_, reading) = step else { continue };
        assert!(!poller.explain().is_empty());
        assert_eq!(poller.reference_loss().is_some(), reading.alarms.contains(Alarm::ReferenceLost));
        if !is_moving && !reading.alarms.contains(Alarm::NoMeasurement) {
            let value = finest.value(&memory);
            assert!(value.is_finite() && value != -1.0, "{value} is taken as a measurement");
            let counts = match finest.value_type {
                _ if is_split => turns.value(&memory) * 1024.0 + value,
                "f32" | "f64" => (value / RESOLUTION).round(),
                _ => value,
            };
            let limit = 2_f64.powi(52);
            assert_eq!(reading.counts as f64, counts.clamp(-limit, limit), "{keys}");
        }
    }
    Ok(())
}

/// An encoder of the profile, unless the configuration refuses it.
fn load_profile(keys: &str) -> Option<ChannelSpec> {
    let encoder = "[[encoder]]\nname = 'e'\nmodel = 'p'\naddress = '192.0.2.1'\n";
    let folder = Folder::new();
    let path = folder.write("encgate.toml", format!("gateway.id = 'g'\n[[profile]]\nname = 'p'\n{keys}{encoder}"));
    Loaded::read(&path).ok()?.channels().pop()
}
