//! The configuration file: its types, defaults and validation.
//!
//! Each table has a `...Table` type, which is the file as written, and a resolved type, which is what the rest of the
//! gateway uses. An error or a warning is a [`Diagnostic`] at a key, and [`source`] finds its line.

mod address_conflicts;
mod addresses;
mod axis;
mod axis_table;
#[cfg(test)]
mod axis_tests;
mod backup;
mod bus;
pub mod bus_load;
mod context;
mod diagnostic;
mod encoder;
mod encoder_table;
mod error;
mod general;
pub mod import;
mod include;
mod line_load;
mod listeners;
mod measuring;
mod messages;
mod modbus_server;
mod motion;
mod mqtt;
mod notify;
mod plant;
mod postgres;
mod profile;
pub mod source;
pub mod table_file;
#[cfg(test)]
mod tests;
pub mod values;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use addresses::CHANNEL_TOPICS;
pub use axis::Axis;
pub use backup::Backup;
pub use bus::{Bus, BusKind, CanBus, CanRole, CanUrl, Parity, SerialLine, SerialUrl};
use context::Context;
pub use context::Secrets;
use diagnostic::{Diagnostic, Key};
use encgate_core::channel::ChannelSpec;
pub use encoder::{Attachment, Encoder};
pub use error::{ConfigError, UnknownEncoder};
pub use general::{Archive, Gateway, History, User, default_data_dir};
pub use listeners::{Http, OpcUa};
pub use modbus_server::ModbusServer;
pub use mqtt::{BrokerUrl, Connection, Mqtt, MqttVersion, QualityCodes, Sparkplug};
pub use notify::{Destination, Mail, Notify, Webhook};
pub use plant::MAX_ENCODERS;
pub use postgres::{Postgres, SslMode};
use serde::Deserialize;
pub use values::{Endpoint, Secret};

pub const DEFAULT_PATH: &str = "/etc/encgate/encgate.toml";

#[derive(Debug, Clone, PartialEq)]
pub struct Config {
    pub path: PathBuf,
    /// The files that it names or includes, by the paths that it gives: a relative one starts at its folder.
    /// Complete only with [`Secrets::Read`].
    pub files: Vec<PathBuf>,
    pub gateway: Gateway,
    pub backup: Option<Backup>,
    pub mqtt: Option<Mqtt>,
    pub sparkplug: Option<Sparkplug>,
    pub postgres: Option<Postgres>,
    pub opcua: Option<OpcUa>,
    pub modbus_server: Option<ModbusServer>,
    pub http: Http,
    pub history: History,
    pub users: Vec<User>,
    pub notify: Vec<Arc<Notify>>,
    pub buses: Vec<Arc<Bus>>,
    /// Includes the parked ones.
    pub encoders: Vec<Arc<Encoder>>,
    /// Includes the parked ones.
    pub axes: Vec<Arc<Axis>>,
    /// Risky settings, each with its line and key.
    pub warnings: Vec<String>,
}

/// encgate's configuration.
#[derive(Debug, Default, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct ConfigFile {
    /// Files with more encoders, axes, buses and profiles. `*` and `?` match several.
    include: Option<include::Patterns>,
    gateway: general::GatewayTable,
    backup: Option<backup::BackupTable>,
    mqtt: Option<mqtt::MqttTable>,
    sparkplug: Option<mqtt::SparkplugTable>,
    postgres: Option<postgres::PostgresTable>,
    opcua: Option<listeners::OpcUaTable>,
    modbus_server: Option<modbus_server::ModbusServerTable>,
    http: listeners::HttpTable,
    history: general::HistoryTable,
    user: Vec<general::UserTable>,
    notify: Vec<notify::NotifyTable>,
    /// Any encoder key, for every encoder that leaves it out.
    defaults: encoder_table::EncoderTable,
    profile: Vec<profile::ProfileTable>,
    bus: Vec<bus::BusTable>,
    encoder: Vec<encoder_table::EncoderTable>,
    axis: Vec<axis_table::AxisTable>,
}

impl Config {
    /// Reads the file. `ENCGATE__TABLE__KEY` variables in the environment override its keys.
    pub fn load(path: &Path, secrets: Secrets) -> Result<Self, ConfigError> {
        Self::read(path, &source::read_toml_text(path)?, environment(), secrets)
    }

    /// The data folder that `text` would have as the file at the absolute `path`. No other file is read.
    pub fn data_dir_of(path: &Path, text: &str) -> Result<PathBuf, ConfigError> {
        let source = source::Source::parse(path, text)?.with_overrides(environment());
        let context = Context::new(path.parent().unwrap_or(path), Secrets::Skip);
        let gateway = source.deserialize::<ConfigFile>()?.gateway.resolve(&context);
        Ok(gateway.map_err(|diagnostic| source.error(diagnostic))?.data_dir)
    }

    /// For a unit test: `[gateway] id = "test"`, then `rest`.
    #[cfg(test)]
    pub fn example(rest: &str) -> Self {
        let text = format!("[gateway]\nid = \"test\"\n{rest}");
        Self::read(Path::new("encgate.toml"), &text, [], Secrets::Read).unwrap()
    }

    fn read(
        path: &Path,
        text: &str,
        environment: impl IntoIterator<Item = (String, String)>,
        secrets: Secrets,
    ) -> Result<Self, ConfigError> {
        let absolute = std::path::absolute(path).unwrap_or_else(|_| path.into());
        let (config, warnings) = ConfigFile::read(path, text, environment, secrets, |file, context| {
            let config = file.resolve(&absolute, context)?;
            Ok(Self { files: context.files.take().into_iter().collect(), ..config })
        })?;
        Ok(Self { warnings, ..config })
    }

    /// The encoders and then the axes, parked ones too.
    pub fn channels(&self) -> impl Iterator<Item = ChannelSpec> {
        self.encoders.iter().map(|encoder| encoder.spec()).chain(self.axes.iter().map(|axis| axis.spec()))
    }

    pub fn encoder(&self, name: &str) -> Result<&Arc<Encoder>, UnknownEncoder> {
        self.encoders.iter().find(|encoder| encoder.name == name).ok_or_else(|| UnknownEncoder {
            name: name.into(),
            known: self.encoders.iter().map(|encoder| encoder.name.clone()).collect(),
        })
    }
}

fn environment() -> impl Iterator<Item = (String, String)> {
    std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
}

impl ConfigFile {
    /// Reads the text and the files that it includes, and returns what `resolve` makes of them, with the warnings.
    fn read<T>(
        path: &Path,
        text: &str,
        environment: impl IntoIterator<Item = (String, String)>,
        secrets: Secrets,
        resolve: impl FnOnce(Self, &mut Context<'_>) -> Result<T, Diagnostic>,
    ) -> Result<(T, Vec<String>), ConfigError> {
        let included;
        let mut source = source::Source::parse(path, text)?.with_overrides(environment);
        let mut file: Self = source.deserialize()?;
        let absolute = std::path::absolute(path).unwrap_or_else(|_| path.into());
        let mut context = Context::new(absolute.parent().unwrap_or(&absolute), secrets);
        if let Some(patterns) = &file.include {
            included = include::read(patterns, &source, &mut context)?;
            for other in &included {
                source.include(&source::Source::parse(&other.path, &other.text)?)?;
            }
            file = source.deserialize()?;
        }
        let resolved = resolve(file, &mut context).map_err(|diagnostic| source.error(diagnostic))?;
        Ok((resolved, context.warnings.into_iter().map(|warning| source.warning(warning)).collect()))
    }

    fn resolve(self, path: &Path, context: &mut Context<'_>) -> Result<Config, Diagnostic> {
        let gateway = self.gateway.resolve(context)?;
        let backup = self.backup.map(|table| table.resolve(context)).transpose()?;
        let users = general::resolve_users(self.user, context)?;
        let mqtt = self.mqtt.map(|table| table.resolve(&gateway, &users, context)).transpose()?;
        let sparkplug = self.sparkplug.map(|table| table.resolve(&gateway, mqtt.as_ref(), context)).transpose()?;
        let postgres = self.postgres.map(|table| table.resolve(context)).transpose()?;
        let opcua = self.opcua.map(|table| table.resolve(&users, context)).transpose()?;
        let modbus_server = self.modbus_server.map(|table| table.resolve(context)).transpose()?;
        let http = self.http.resolve(&users, context)?;
        let broker = mqtt.as_ref().and_then(|mqtt| mqtt.embedded.as_ref());
        listeners::check_distinct(&[
            (Key::table("http").key("listen"), Some(http.listen)),
            (Key::table("opcua").key("listen"), opcua.as_ref().map(|opcua| opcua.listen)),
            (Key::table("modbus_server").key("listen"), modbus_server.as_ref().map(|server| server.listen)),
            (Key::table("mqtt").key("listen"), broker.map(|broker| broker.listen)),
            (Key::table("mqtt").key("websocket"), broker.and_then(|broker| broker.websocket)),
        ])?;
        let history = self.history.resolve(&gateway.data_dir, context)?;
        let (buses, encoders) = plant::resolve(self.profile, self.bus, self.encoder, &self.defaults, context)?;
        let axes = axis::resolve(&self.axis, &encoders, context)?;
        let mut channels: Vec<&str> = encoders.iter().map(|encoder| encoder.name.as_str()).collect();
        channels.extend(axes.iter().map(|axis| axis.name()));
        let notify = notify::resolve(self.notify, &channels, context)?;
        let topic_root = mqtt.as_ref().map(|mqtt| format!("{}/{}", mqtt.prefix, gateway.id));
        address_conflicts::check(&encoders, &axes, modbus_server.is_some(), topic_root.as_deref(), context)?;
        let path = path.into();
        Ok(Config {
            path,
            files: Vec::new(),
            gateway,
            backup,
            mqtt,
            sparkplug,
            postgres,
            opcua,
            modbus_server,
            http,
            history,
            users,
            notify,
            buses,
            encoders,
            axes,
            warnings: Vec::new(),
        })
    }
}
