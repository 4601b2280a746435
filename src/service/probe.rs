//! Probes each configured encoder, broker and database once, changing nothing: `check --connect`.

use std::sync::Arc;

use encgate_core::channel::Tracker;
use encgate_core::model::{Alarm, Description, Reading};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use crate::config::{BusKind, Config, Encoder};
use crate::field::modbus::Probed;
use crate::field::{Target, can, modbus};
use crate::hub::EncoderStatus;
use crate::mqtt::client::try_broker;
use crate::postgres;

const MAX_CONCURRENT_LINKS: usize = 64;

pub struct ProbeResult {
    pub name: String,
    /// What was found, or the likely cause of the failure.
    pub outcome: Result<String, String>,
    pub details: Vec<String>,
}

/// `running` is the encoders of a gateway that is running on this configuration's data folder.
pub async fn probe_all(config: &Config, running: Vec<EncoderStatus>) -> Vec<ProbeResult> {
    let mut links: Vec<(Target, Vec<Arc<Encoder>>)> = Vec::new();
    for encoder in config.encoders.iter().filter(|encoder| encoder.enabled) {
        let target = Target::from(&encoder.attachment);
        match links.iter_mut().find(|(known, _)| *known == target) {
            Some((_, encoders)) => encoders.push(encoder.clone()),
            None => links.push((target, vec![encoder.clone()])),
        }
    }
    let links = stream::iter(&links).map(|(target, encoders)| probe_link(target, encoders, &running));
    let mut results: Vec<ProbeResult> = links.buffer_unordered(MAX_CONCURRENT_LINKS).concat().await;
    results.sort_by_cached_key(|result| config.encoders.iter().position(|encoder| encoder.name == result.name));
    results.extend(probe_brokers(config).await);
    if let Some(config) = &config.postgres {
        let outcome = postgres::probe(config).await.map_err(|error| error.to_string());
        results.push(ProbeResult { name: format!("postgres at {}", config.url), outcome, details: Vec::new() });
    }
    results
}

/// The embedded broker has no URL, and is not probed.
async fn probe_brokers(config: &Config) -> Vec<ProbeResult> {
    let mqtt = config.mqtt.iter().map(|mqtt| ("mqtt", &mqtt.connection));
    let outputs = mqtt.chain(config.sparkplug.iter().map(|sparkplug| ("sparkplug", &sparkplug.connection)));
    let probes = outputs.flat_map(|(output, connection)| {
        connection.urls.iter().map(move |url| async move {
            let outcome = try_broker(connection, url).await;
            let outcome =
                outcome.map(|version| format!("logged in with MQTT {version}")).map_err(|error| error.to_string());
            ProbeResult { name: format!("{output} at {url}"), outcome, details: Vec::new() }
        })
    });
    join_all(probes).await
}

async fn probe_link(target: &Target, encoders: &[Arc<Encoder>], running: &[EncoderStatus]) -> Vec<ProbeResult> {
    let is_in_use = |bus: &str| running.iter().any(|status| status.enabled && status.bus.as_deref() == Some(bus));
    if let Target::Bus(bus) = target {
        // A bus has one master, so the running gateway is asked instead.
        if is_in_use(&bus.name) {
            return encoders.iter().map(|encoder| from_running_gateway(encoder, running)).collect();
        }
        if let BusKind::Can(can) = &bus.kind {
            let found = encoders.iter().zip(can::probe_encoders(can, encoders).await);
            return found
                .map(|(encoder, found)| encoder_result(encoder, found.map_err(|error| error.to_string()), Vec::new()))
                .collect();
        }
    }
    let mut results = Vec::new();
    for encoder in encoders {
        results.push(probe_modbus(encoder).await);
    }
    results
}

async fn probe_modbus(encoder: &Encoder) -> ProbeResult {
    match modbus::probe(encoder).await {
        Ok(Probed { reference_loss: Some(cause), explanation, .. }) => encoder_result(encoder, Err(cause), explanation),
        Ok(probed) => encoder_result(encoder, Ok((probed.description, probed.reading)), probed.explanation),
        Err(error) => encoder_result(encoder, Err(error.to_string()), Vec::new()),
    }
}

fn encoder_result(
    encoder: &Encoder,
    found: Result<(Description, Reading), String>,
    mut details: Vec<String>,
) -> ProbeResult {
    let found = found.and_then(|(description, reading)| {
        encoder.tracking.conversion.check(description.scale).map_err(|mismatch| mismatch.to_string())?;
        Ok((description, reading))
    });
    let outcome = found.map(|(description, reading)| {
        let mut tracker = Tracker::new(encoder.tracking.clone());
        tracker.describe(&description);
        let has_measurement = !reading.alarms.contains(Alarm::NoMeasurement);
        let value = tracker.reading(&reading).filter(|_| has_measurement);
        let value = value.unwrap_or_else(|| tracker.bad(Alarm::NoMeasurement));
        details.extend(value.alarms.iter().map(|alarm| format!("{alarm}: {}", alarm.meaning())));
        details.extend(
            encoder.channel_settings().drift(&description.parameters).map(|drift| format!("parameter_drift: {drift}")),
        );
        let Some(position) = value.position else { return "no measurement".into() };
        let unit = encoder.tracking.conversion.unit;
        let counts = reading.counts;
        let range = description.scale.total_range();
        match description.scale.counts_per_rev() {
            // A linear sensor has no turns.
            1 => format!("{position} {unit} ({counts} counts in a range of {range})"),
            per_turn => format!("{position} {unit} ({counts} counts, at {per_turn} a turn in a range of {range})"),
        }
    });
    ProbeResult { name: encoder.name.clone(), outcome, details }
}

fn from_running_gateway(encoder: &Encoder, running: &[EncoderStatus]) -> ProbeResult {
    let status = running.iter().find(|status| status.enabled && status.address == encoder.attachment.location());
    let outcome = match status.map(|status| (status, status.sample.as_ref().and_then(|sample| sample.position))) {
        Some((status, Some(position))) => Ok(format!("{position} {}, says the running gateway", status.unit)),
        Some((status, None)) => {
            Err(status.problem.clone().unwrap_or_else(|| "the running gateway is still connecting".into()))
        }
        None => Err("not tried, since the running gateway has its bus: reload, or stop the gateway".into()),
    };
    ProbeResult { name: encoder.name.clone(), outcome, details: Vec::new() }
}
