//! `[[bus]]`: a DeviceNet network or a Modbus RTU line.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use encgate_core::can::slcan::Adapter;
use encgate_core::model::keywords::{keyword_enum, quoted};
use serde::Deserialize;

use super::values::{Endpoint, Integer, Name, Parsed, ValueError, split_url};
use super::{Context, Diagnostic, Key};

/// Most USB adapters ignore it.
const SLCAN_BAUD: u32 = 115_200;

keyword_enum! {
    enum BusRole: "role" {
        Master = "master",
        Listen = "listen",
    }
}

keyword_enum! {
    pub enum Parity: "parity" {
        Even = "even" | "e",
        Odd = "odd" | "o",
        None = "none" | "n",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Bus {
    pub name: String,
    pub kind: BusKind,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum BusKind {
    Can(CanBus),
    Serial(SerialLine),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct CanBus {
    pub url: CanUrl,
    /// Means nothing on SocketCAN.
    pub adapter: Adapter,
    pub bitrate: u32,
    pub role: CanRole,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum CanRole {
    Master { mac_id: u8 },
    Listen,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum CanUrl {
    SocketCan(String),
    SlcanSerial { port: PathBuf, baud: u32 },
    SlcanTcp(Endpoint),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct SerialLine {
    pub url: SerialUrl,
    pub bitrate: u32,
    pub parity: Parity,
    pub stop_bits: u8,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum SerialUrl {
    Port(PathBuf),
    Server(Endpoint),
}

#[derive(Debug, thiserror::Error)]
pub enum CanUrlError {
    #[error("{} is none of socketcan://can0, slcan:///dev/ttyACM0, slcan+tcp://HOST:PORT", quoted(.0))]
    Unknown(String),
    #[error("the one option of a serial adapter is as in ?baud=921600")]
    Baud,
    #[error(transparent)]
    Endpoint(#[from] ValueError),
}

impl FromStr for CanUrl {
    type Err = CanUrlError;

    fn from_str(text: &str) -> Result<Self, CanUrlError> {
        let (scheme, rest) = split_url(text);
        match scheme.as_str() {
            "socketcan" if (1..16).contains(&rest.len()) && !rest.contains(['/', ' ']) => {
                Ok(Self::SocketCan(rest.into()))
            }
            "slcan" if rest.starts_with('/') => {
                let (port, option) = rest.split_once('?').unzip();
                let baud = option.map_or(Some(SLCAN_BAUD), |option| option.strip_prefix("baud=")?.parse().ok());
                let baud = baud.filter(|baud| *baud >= 9600).ok_or(CanUrlError::Baud)?;
                Ok(Self::SlcanSerial { port: port.unwrap_or(rest).into(), baud })
            }
            "slcan+tcp" => Ok(Self::SlcanTcp(Endpoint::parse(rest, None)?)),
            _ => Err(CanUrlError::Unknown(text.into())),
        }
    }
}

impl fmt::Display for CanUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SocketCan(interface) => write!(f, "socketcan://{interface}"),
            Self::SlcanSerial { port, baud: SLCAN_BAUD } => write!(f, "slcan://{}", port.display()),
            Self::SlcanSerial { port, baud } => write!(f, "slcan://{}?baud={baud}", port.display()),
            Self::SlcanTcp(endpoint) => write!(f, "slcan+tcp://{endpoint}"),
        }
    }
}

impl fmt::Display for SerialUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Port(port) => write!(f, "rtu://{}", port.display()),
            Self::Server(endpoint) => write!(f, "rtu+tcp://{endpoint}"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("DeviceNet runs at 125000, 250000 or 500000, not {0}")]
pub struct BitrateError(i64);

impl CanBus {
    pub fn check_bitrate(bitrate: i64) -> Result<(), BitrateError> {
        if [125_000, 250_000, 500_000].contains(&bitrate) { Ok(()) } else { Err(BitrateError(bitrate)) }
    }
}

impl SerialLine {
    /// The time that these bytes take on the wire.
    pub fn time_for(&self, bytes: usize) -> Duration {
        let bits = 9 + u32::from(self.parity != Parity::None) + u32::from(self.stop_bits);
        Duration::from_secs_f64(f64::from(bits) * bytes as f64 / f64::from(self.bitrate))
    }

    /// Between two frames: three and a half characters, and above 19200 bit/s a fixed time.
    pub fn silence(&self) -> Duration {
        (self.time_for(7) / 2).max(Duration::from_micros(1750))
    }
}

impl Bus {
    pub fn url(&self) -> String {
        match &self.kind {
            BusKind::Can(can) => can.url.to_string(),
            BusKind::Serial(line) => line.url.to_string(),
        }
    }

    pub fn is_listen_only(&self) -> bool {
        matches!(self.kind, BusKind::Can(CanBus { role: CanRole::Listen, .. }))
    }
}

#[derive(Debug, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BusTable {
    name: Option<Parsed<Name>>,
    /// `socketcan://can0`, `slcan:///dev/ttyACM0`, `slcan+tcp://HOST:PORT`, `rtu:///dev/ttyUSB0` or `rtu+tcp://HOST:PORT`.
    url: Option<String>,
    /// Required. In bits a second.
    bitrate: Option<Integer<1, 4_000_000>>,
    /// Required. `listen` never transmits.
    role: Option<BusRole>,
    /// Required of a DeviceNet master: the gateway's own address.
    mac_id: Option<Integer<0, 63>>,
    /// On slcan: `canable` for a CANable with its stock firmware.
    adapter: Option<Adapter>,
    /// On a serial line.
    parity: Option<Parity>,
    /// On a serial line.
    stop_bits: Option<Integer<1, 2>>,
}

impl BusTable {
    pub(super) fn resolve(self, entry: &Key, context: &mut Context<'_>) -> Result<Bus, Diagnostic> {
        let Parsed(Name(name)) = entry.required("name", self.name.clone(), "\"dnet\"")?;
        let url = entry.required("url", self.url.as_deref(), "\"socketcan://can0\"")?;
        let Integer(bitrate) = entry.required("bitrate", self.bitrate, "N, the rate of the bus in bits a second")?;
        let role = entry.required("role", self.role, "\"master\", or \"listen\" where a PLC owns the encoders")?;
        let at_url = |problem: String| entry.key("url").diagnostic(problem);
        let kind = match split_url(url) {
            (scheme, port) if scheme == "rtu" && port.starts_with('/') => {
                self.serial(entry, SerialUrl::Port(port.into()), bitrate, role)
            }
            (scheme, server) if scheme == "rtu+tcp" => self.serial(
                entry,
                SerialUrl::Server(Endpoint::parse(server, None).map_err(|error| at_url(error.to_string()))?),
                bitrate,
                role,
            ),
            _ => match url.parse() {
                Ok(url) => self.can(entry, url, bitrate, role),
                Err(unknown @ CanUrlError::Unknown(_)) => {
                    Err(at_url(format!("{unknown}, rtu:///dev/ttyUSB0, rtu+tcp://HOST:PORT")))
                }
                Err(error) => Err(at_url(error.to_string())),
            },
        }?;
        // The kernel numbers CAN ports from 0, so this is one of several.
        if let BusKind::Can(CanBus { url: CanUrl::SocketCan(interface), .. }) = &kind
            && interface.strip_prefix("can").and_then(|number| number.parse::<u8>().ok()) > Some(0)
        {
            let advice = "CAN ports can trade names at boot: give each its own name with a systemd .link file";
            context.warn(entry.key("url"), advice);
        }
        if url.contains("/dev/ttyUSB") || url.contains("/dev/ttyACM") {
            context.warn(
                entry.key("url"),
                "USB adapters can trade names at boot: use this one's name under /dev/serial/by-id/",
            );
        }
        Ok(Bus { name, kind })
    }

    fn can(&self, entry: &Key, url: CanUrl, bitrate: i64, role: BusRole) -> Result<BusKind, Diagnostic> {
        entry.forbid(
            &[("parity", self.parity.is_some()), ("stop_bits", self.stop_bits.is_some())],
            "CAN has no such setting",
        )?;
        if matches!(url, CanUrl::SocketCan(_)) {
            entry.forbid(&[("adapter", self.adapter.is_some())], "it is for slcan, and SocketCAN has a driver")?;
        }
        CanBus::check_bitrate(bitrate).map_err(|error| entry.key("bitrate").diagnostic(error))?;
        let role = match role {
            BusRole::Listen => CanRole::Listen,
            BusRole::Master => {
                CanRole::Master { mac_id: entry.required("mac_id", self.mac_id, "0, or another free address")?.0 as u8 }
            }
        };
        Ok(BusKind::Can(CanBus {
            url,
            adapter: self.adapter.unwrap_or(Adapter::Lawicel),
            bitrate: bitrate as u32,
            role,
        }))
    }

    fn serial(&self, entry: &Key, url: SerialUrl, bitrate: i64, role: BusRole) -> Result<BusKind, Diagnostic> {
        entry.forbid(&[("mac_id", self.mac_id.is_some())], "a Modbus master has no address")?;
        entry.forbid(&[("adapter", self.adapter.is_some())], "it is for slcan")?;
        if role == BusRole::Listen {
            return Err(entry
                .key("role")
                .diagnostic("only DeviceNet can be listened to: on a serial line it is \"master\""));
        }
        if bitrate < 300 {
            return Err(entry.key("bitrate").diagnostic("is in bits a second, as in 19200"));
        }
        let parity = self.parity.unwrap_or(Parity::Even);
        let stop_bits = self.stop_bits.map_or(1, |Integer(bits)| bits as u8);
        Ok(BusKind::Serial(SerialLine { url, bitrate: bitrate as u32, parity, stop_bits }))
    }
}
