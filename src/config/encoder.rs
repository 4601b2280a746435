//! `[[encoder]]` and `[defaults]`: which device it is, and how it is reached.

use std::sync::Arc;
use std::time::Duration;

use encgate_core::channel::{Addresses, ChannelSettings, ChannelSpec, DeviceSpec, FirstSight, Tracking};
use encgate_core::devicenet::Mode;
use encgate_core::devices::{Model, Protocol, cip_encoder};
use encgate_core::model::keywords;
use encgate_core::model::{ParameterValue, Parameters, Unit};

use super::encoder_table::EncoderTable;
use super::measuring::{self, Timing};
use super::values::{Endpoint, Integer, Name, Parsed, description, duration};
use super::{Bus, BusKind, CanBus, CanRole, Context, Diagnostic, Key, addresses};

const MILLISECOND: Duration = Duration::from_millis(1);
/// Lets the master or the listener, which knows the cause, report an outage before the channel does.
const DEVICENET_DEADLINE_MARGIN: Duration = Duration::from_millis(250);
/// A device measures, and a busy gateway reads, this much off the beat.
const MIN_JITTER: Duration = Duration::from_millis(100);
const MODBUS_PORT: u16 = 502;
/// Read-only parameters that a master would ask the device for.
const LISTEN_BUS_PARAMETERS: [&str; 7] = [
    "serial_number",
    "hardware_counts_per_rev",
    "hardware_turns",
    "assembly",
    "position_format",
    "position_increment",
    "velocity_resolution",
];

#[derive(Debug, Clone, PartialEq)]
pub struct Encoder {
    pub name: String,
    pub description: String,
    pub enabled: bool,
    pub writable: bool,
    pub model: Model,
    pub attachment: Attachment,
    pub interval: Duration,
    pub timeout: Duration,
    pub pause: Duration,
    pub first_sight: FirstSight,
    pub tracking: Tracking,
    pub addresses: Addresses,
    /// What the device should have, each in its proper form.
    pub parameters: Parameters,
}

/// How an encoder is connected to the gateway.
#[derive(Debug, Clone, PartialEq)]
pub enum Attachment {
    ModbusTcp {
        address: Endpoint,
        unit_id: u8,
    },
    ModbusRtu {
        bus: Arc<Bus>,
        unit_id: u8,
    },
    /// `mode` and `ack` mean nothing on a bus that only listens.
    DeviceNet {
        bus: Arc<Bus>,
        node: u8,
        mode: Mode,
        ack: bool,
    },
}

impl Attachment {
    pub fn bus(&self) -> Option<&Arc<Bus>> {
        match self {
            Self::ModbusTcp { .. } => None,
            Self::ModbusRtu { bus, .. } | Self::DeviceNet { bus, .. } => Some(bus),
        }
    }

    pub fn is_listen_only(&self) -> bool {
        self.bus().is_some_and(|bus| bus.is_listen_only())
    }

    /// The address in the form that is stored with a reference. Any change to this text would void every reference.
    fn stored_address(&self) -> String {
        match self {
            Self::ModbusTcp { address: Endpoint { host, port }, unit_id } => {
                let host = if host.contains(':') { format!("[{host}]") } else { host.clone() };
                if *unit_id == 0 { format!("{host}:{port}") } else { format!("{host}:{port} unit {unit_id}") }
            }
            Self::ModbusRtu { bus, unit_id } => format!("{} unit {unit_id}", bus.name),
            Self::DeviceNet { bus, node, .. } => format!("{} node {node}", bus.name),
        }
    }

    /// Where the device is, for display.
    pub fn location(&self) -> String {
        match self {
            Self::ModbusTcp { address, unit_id: 0 } => address.to_string(),
            Self::ModbusTcp { address, unit_id } => format!("{address} unit {unit_id}"),
            Self::ModbusRtu { bus, unit_id } => format!("{} unit {unit_id}", bus.name),
            Self::DeviceNet { bus, node, .. } => format!("{} node {node}", bus.name),
        }
    }
}

impl Encoder {
    /// What the outputs may know of this encoder.
    pub fn spec(&self) -> ChannelSpec {
        let web_page = match &self.attachment {
            Attachment::ModbusTcp { address, .. } if self.model.has_web_page() => {
                let host = &address.host;
                Some(if host.contains(':') { format!("http://[{host}]/") } else { format!("http://{host}/") })
            }
            _ => None,
        };
        let device = DeviceSpec {
            model: self.model.clone(),
            conversion: self.tracking.conversion.clone(),
            bus: self.attachment.bus().map(|bus| bus.name.clone()),
            alarms_visible: !self.attachment.is_listen_only(),
            web_page,
        };
        ChannelSpec {
            name: self.name.clone(),
            description: self.description.clone(),
            model: self.model.name().into(),
            address: self.attachment.location(),
            enabled: self.enabled,
            writable: self.writable && !self.attachment.is_listen_only(),
            unit: self.tracking.conversion.unit,
            limits: self.tracking.limits,
            motion: self.tracking.motion.clone(),
            interval: self.interval,
            hold: self.tracking.hold(),
            addresses: self.addresses.clone(),
            device: Some(device),
            axis: None,
        }
    }

    pub fn channel_settings(&self) -> ChannelSettings {
        ChannelSettings {
            name: self.name.clone(),
            model: self.model.clone(),
            address: self.attachment.stored_address(),
            writable: self.writable,
            is_listen_only: self.attachment.is_listen_only(),
            request_interval: self.interval.max(self.pause),
            first_sight: self.first_sight,
            tracking: self.tracking.clone(),
            parameters: self.parameters.clone(),
        }
    }

    /// Whether a reload to `other` can leave the connection as it is.
    pub fn has_same_connection(&self, other: &Self) -> bool {
        (&self.model, &self.attachment, self.enabled) == (&other.model, &other.attachment, other.enabled)
            && (self.interval, self.timeout, self.pause) == (other.interval, other.timeout, other.pause)
            // A listener takes the scale from these.
            && (self.parameters == other.parameters || !self.attachment.is_listen_only())
    }
}

impl EncoderTable {
    pub(super) fn resolve(
        &self,
        entry: &Key,
        defaults: &Self,
        models: &[Model],
        buses: &[Arc<Bus>],
        context: &mut Context<'_>,
    ) -> Result<Encoder, Diagnostic> {
        let all = self.or(defaults);
        let Parsed(Name(name)) = entry.required("name", all.name.clone(), "\"gate-left\"")?;
        let model = entry.required("model", all.model.as_deref(), "\"lika-sfa-5000\", or another")?;
        let model = models
            .iter()
            .find(|known| keywords::matches(model, &known.name().to_ascii_lowercase()))
            .cloned()
            .ok_or_else(|| {
            let known: Vec<&str> = models.iter().map(|known| known.name()).collect();
            entry.key("model").diagnostic(keywords::unknown("model", model, &known))
        })?;
        let attachment = match model.protocol() {
            Protocol::Modbus(_) => self.modbus(entry, &all, buses)?,
            Protocol::DeviceNet(_) => self.devicenet(entry, &all, buses)?,
        };
        let is_devicenet = matches!(attachment, Attachment::DeviceNet { .. });
        // A DeviceNet packet rate is 16 bits of milliseconds.
        let longest = if is_devicenet { 60_000 } else { 86_400_000 } * MILLISECOND;
        let interval = duration(entry.key("interval"), all.interval, 100 * MILLISECOND, MILLISECOND..=longest)?;
        let timeout =
            duration(entry.key("timeout"), all.timeout, 1000 * MILLISECOND, MILLISECOND..=600_000 * MILLISECOND)?;
        let pause = duration(entry.key("pause"), all.pause, Duration::ZERO, Duration::ZERO..=10_000 * MILLISECOND)?;
        let offline_after = if is_devicenet { timeout.max(4 * interval) } else { interval.max(pause) + timeout };
        let reports_every_move =
            matches!(attachment, Attachment::DeviceNet { mode: Mode::Cos, .. }) && !attachment.is_listen_only();
        // On a Modbus line a silent neighbour may use up one timeout first.
        let deadline = offline_after + if is_devicenet { DEVICENET_DEADLINE_MARGIN } else { timeout };
        // Two frames that swap places lie two intervals apart. A change-of-state interval is only the heartbeat.
        let jitter = MIN_JITTER + if reports_every_move { timeout.min(2 * interval) } else { 2 * interval };
        let timing = Timing { jitter, offline_after, deadline, reports_every_move };
        let encoder = Encoder {
            name,
            description: description(entry, all.description.as_deref())?,
            enabled: all.enabled.unwrap_or(true),
            writable: all.writable.unwrap_or(false),
            first_sight: all.first_sight.unwrap_or(FirstSight::Accept),
            tracking: measuring::resolve(entry, &all, &model, timing, context)?,
            addresses: addresses::resolve(entry, all.register, all.register_scale, all.topic.as_deref(), context)?,
            parameters: all.expected_parameters(entry, &model, attachment.is_listen_only())?,
            model,
            attachment,
            interval,
            timeout,
            pause,
        };
        // In `[defaults]` it is for those encoders that have registers.
        if self.register_scale.is_some() {
            addresses::require_register(entry, all.register)?;
        }
        check_listener_knows_scale(entry, &encoder)?;
        Ok(encoder)
    }

    /// `self` is the encoder's own table: a key that does not apply is an error only there, not in `[defaults]`.
    fn modbus(&self, entry: &Key, all: &Self, buses: &[Arc<Bus>]) -> Result<Attachment, Diagnostic> {
        let devicenet_keys =
            [("node", self.node.is_some()), ("mode", self.mode.is_some()), ("ack", self.ack.is_some())];
        entry.forbid(&devicenet_keys, "this model is on Modbus, and the key is for DeviceNet")?;
        let unit_id = all.unit_id.map(|Integer(id)| id as u8);
        if self.bus.is_none() && (all.address.is_some() || all.bus.is_none()) {
            let address = entry.required("address", all.address.as_deref(), "\"192.168.1.10\", or bus and unit_id")?;
            let address = Endpoint::parse(address, Some(MODBUS_PORT))
                .map_err(|problem| entry.key("address").diagnostic(problem))?;
            return Ok(Attachment::ModbusTcp { address, unit_id: unit_id.unwrap_or(0) });
        }
        entry.forbid(&[("address", self.address.is_some())], "bus is given too")?;
        let bus = all.bus(entry, buses)?;
        if !matches!(bus.kind, BusKind::Serial(_)) {
            return Err(entry
                .key("bus")
                .diagnostic(format!("{} is DeviceNet, but this model is on Modbus: give its address", bus.name)));
        }
        match entry.required("unit_id", unit_id, "1, its address on the line")? {
            0 => Err(entry
                .key("unit_id")
                .diagnostic("on a serial line 0 is the broadcast, which nothing answers: give 1 to 255")),
            unit_id => Ok(Attachment::ModbusRtu { bus, unit_id }),
        }
    }

    fn devicenet(&self, entry: &Key, all: &Self, buses: &[Arc<Bus>]) -> Result<Attachment, Diagnostic> {
        let modbus_keys =
            [("address", self.address.is_some()), ("unit_id", self.unit_id.is_some()), ("pause", self.pause.is_some())];
        entry.forbid(&modbus_keys, "this model is on DeviceNet, where it has a bus and a node")?;
        let bus = all.bus(entry, buses)?;
        let node = entry.required("node", all.node, "1, the address on its DIP switches")?.0 as u8;
        match bus.kind {
            BusKind::Serial(_) => {
                return Err(entry
                    .key("bus")
                    .diagnostic(format!("{} is a serial line, but this model needs a CAN bus", bus.name)));
            }
            BusKind::Can(CanBus { role: CanRole::Master { mac_id }, .. }) if mac_id == node => {
                return Err(entry
                    .key("node")
                    .diagnostic(format!("{node} is the gateway's own mac_id on {}: change one", bus.name)));
            }
            BusKind::Can(CanBus { role: CanRole::Listen, .. }) => {
                entry.forbid(
                    &[("mode", self.mode.is_some()), ("ack", self.ack.is_some())],
                    "on a listen bus the PLC chooses",
                )?;
            }
            BusKind::Can(_) => {}
        }
        Ok(Attachment::DeviceNet { bus, node, mode: all.mode.unwrap_or(Mode::Poll), ack: all.ack.unwrap_or(true) })
    }

    fn bus(&self, entry: &Key, buses: &[Arc<Bus>]) -> Result<Arc<Bus>, Diagnostic> {
        let Parsed(Name(name)) = entry.required("bus", self.bus.as_ref(), "\"dnet\", the name of a [[bus]]")?;
        buses.iter().find(|bus| bus.name.to_lowercase() == name.to_lowercase()).cloned().ok_or_else(|| {
            let known: Vec<&str> = buses.iter().map(|bus| bus.name.as_str()).collect();
            entry.key("bus").diagnostic(keywords::unknown("[[bus]]", name, &known))
        })
    }

    fn expected_parameters(&self, entry: &Key, model: &Model, is_listen_only: bool) -> Result<Parameters, Diagnostic> {
        let read = |name: &str, value| match model.parameter(name)? {
            parameter if is_listen_only && LISTEN_BUS_PARAMETERS.contains(&parameter.name) => {
                Ok((parameter.name, parameter.read(value)?))
            }
            _ => model.writable_parameter(name, value),
        };
        let proper = |(name, value): (&String, _)| match read(name, value) {
            Ok((name, value)) => Ok((name.into(), value)),
            Err(problem) => Err(entry.key("parameters").key(name).diagnostic(problem.to_string())),
        };
        self.parameters.iter().flatten().map(proper).collect()
    }
}

/// A listener cannot ask a device for its scale, and a guess would give wrong numbers.
fn check_listener_knows_scale(entry: &Key, encoder: &Encoder) -> Result<(), Diagnostic> {
    if !encoder.attachment.is_listen_only() {
        return Ok(());
    }
    let has = |name: &str| encoder.parameters.contains_key(name);
    let lack = match encoder.model.protocol() {
        Protocol::DeviceNet(model) => match model.sniffed(&encoder.parameters) {
            Ok((scale, _)) => encoder.tracking.conversion.check(scale).err().map(|mismatch| mismatch.to_string()),
            Err(error) => Some(error.to_string()),
        },
        Protocol::Modbus(_) => None,
    };
    let is_unscaled =
        encoder.tracking.conversion.unit != Unit::Counts && cip_encoder::is_in_counts(&encoder.parameters);
    let remedy = match encoder.parameters.get("scaling") {
        None if is_unscaled && encoder.tracking.conversion.needs_count_length() => {
            "give [encoder.parameters] with position_format, as 0x2203 for mm, or unit = \"counts\""
        }
        None if is_unscaled => "give [encoder.parameters] with scaling, or unit = \"counts\"",
        Some(ParameterValue::Bool(true)) if !has("counts_per_rev") || !has("total_range") => {
            "with scaling on, give counts_per_rev and total_range too"
        }
        _ => match &lack {
            Some(lack) => lack,
            None => return Ok(()),
        },
    };
    Err(entry.key("parameters").diagnostic(format!("on a listen bus the gateway cannot ask for the scale: {remedy}")))
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    #[test]
    fn the_stored_form_of_an_address_never_changes() {
        let config = Config::example(
            "[defaults]
            model = 'lika-sfa-5000'
            [[bus]]
            name = 'line'
            url = 'rtu:///dev/ttyUSB0'
            bitrate = 9600
            role = 'master'
            [[bus]]
            name = 'dnet'
            url = 'socketcan://can0'
            bitrate = 500000
            role = 'master'
            mac_id = 0
            [[encoder]]
            name = 'a'
            address = 'gate.example'
            [[encoder]]
            name = 'b'
            address = '[::1]:1502'
            unit_id = 3
            [[encoder]]
            name = 'c'
            bus = 'line'
            unit_id = 7
            [[encoder]]
            name = 'd'
            model = 'lika-hm58'
            bus = 'dnet'
            node = 1",
        );
        let stored: Vec<String> = config.encoders.iter().map(|encoder| encoder.channel_settings().address).collect();
        assert_eq!(stored, ["gate.example:502", "[::1]:1502 unit 3", "line unit 7", "dnet node 1"]);
    }
}
