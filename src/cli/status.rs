use anyhow::Result;
use console::style;
use indicatif::HumanBytes;

use super::ConfigFlag;
use super::client::Client;
use super::output::{Format, FormatFlag, Table, about_hours, about_time, cell, printable, summaries_reach};
use crate::hub::{BusStatus, EncoderStatus, GatewayStatus, ModbusServerStatus};

/// Show the running gateway's encoders
///
/// The table also tells of the gateway, its buses and outputs, and the cause of each problem.
#[derive(clap::Args)]
pub struct Status {
    #[command(flatten)]
    config: ConfigFlag,
    #[command(flatten)]
    format: FormatFlag,
}

impl Status {
    pub fn execute(self) -> Result<()> {
        let client = Client::new(&self.config.load()?);
        let json: serde_json::Value = client.get("/api/v1/encoders")?;
        let encoders: Vec<EncoderStatus> = client.expect_success((200, json.clone()))?;
        if self.format.format != Format::Table {
            return Ok(table(&encoders, true).print(self.format.format, &json)?);
        }
        let lines = report(&client.get("/api/v1/status")?, &encoders);
        Ok(std::io::Write::write_all(&mut std::io::stdout(), (lines.join("\n") + "\n").as_bytes())?)
    }
}

/// The gateway, the table of encoders, and the causes of their problems.
pub fn report(gateway: &GatewayStatus, encoders: &[EncoderStatus]) -> Vec<String> {
    let GatewayStatus { gateway: id, version, encoders: count, encoders_online: online, .. } = gateway;
    let uptime = uptime(gateway.uptime_seconds);
    let mut lines =
        vec![format!("{}: {online} of {count} encoders online; encgate {version}, up {uptime}", style(id).bold())];
    let mut add_connection = |name: &str, url: &str, online: bool, remark: String| {
        let line = printable(&format!("{name} {url}: {}{remark}", if online { "online" } else { "offline" }));
        lines.push(if online { line } else { style(line).red().to_string() });
    };
    let cause = |problem: &Option<String>| cell(problem.as_ref().map(|problem| format!(": {problem}")));
    for bus in &gateway.buses {
        add_connection(&format!("bus {}", bus.name), &bus.url, bus.online, cause(&bus.problem) + &traffic(bus));
    }
    for output in &gateway.outputs {
        let backlog =
            output.backlog.filter(|&samples| samples > 0).map(|samples| format!("; backlog {samples} samples"));
        let clients = gateway.modbus_server.filter(|_| output.name == "modbus_server").map(modbus_clients);
        let remark = cause(&output.problem) + &cell(backlog) + &cell(clients);
        add_connection(&output.name, &output.url, output.online, remark);
    }
    let history = &gateway.history;
    let size = HumanBytes(history.size_bytes);
    let max_size = HumanBytes(history.max_size_bytes);
    let since = history.oldest_sample.map(|oldest| format!(", since {}", super::listing::time(oldest)));
    lines.push(format!("history: {size} of {max_size}{}; {} fit", cell(since), about_hours(history.hours_that_fit)));
    let archive = history.archive.as_ref();
    lines.extend(archive.map(|archive| {
        let [size, max_size] = [archive.size_bytes, archive.max_size_bytes].map(HumanBytes);
        let since = archive.oldest_sample.map(|oldest| format!(", since {}", super::listing::time(oldest)));
        let fit = about_time(history.forecast.archive_hours.unwrap_or(0.0));
        format!("archive: {size} of {max_size}{}; {fit} fit", cell(since))
    }));
    lines.push(summaries_reach(&history.forecast));
    let unread_files = archive.map_or(0, |archive| archive.unread_files);
    let alarms = gateway.alarms;
    let line = format!("alarms: {} raised, {} to acknowledge", alarms.active, alarms.unacknowledged);
    lines.push(if alarms.unacknowledged == 0 {
        line
    } else {
        style(line + "; see `encgate alarms`").yellow().to_string()
    });
    let dropped = gateway.history.dropped_samples;
    let warnings = [
        (!gateway.polling).then(|| "polling is stuck, so the values below are old".into()),
        gateway.history.problem.as_ref().map(|problem| format!("history: {problem}")),
        history.warning.as_ref().filter(|_| history.problem.is_none()).map(|warning| format!("history: {warning}")),
        history.forecast.warning.as_ref().map(|warning| format!("history: {warning}")),
        archive.and_then(|archive| archive.problem.as_ref()).map(|problem| format!("archive: {problem}")),
        (unread_files > 0).then(|| format!("archive: {unread_files} files that were added are read after a restart")),
        (dropped > 0).then(|| format!("history: {dropped} samples could not be stored")),
        (!gateway.clock_synced).then(|| "the clock is not synchronised, so times may be wrong".into()),
    ];
    lines.extend(warnings.into_iter().flatten().map(|warning| style(printable(&warning)).yellow().to_string()));

    lines.push(String::new());
    let aligned = table(encoders, false).aligned();
    let mut rows = aligned.lines();
    lines.extend(rows.next().map(|header| style(header).dim().to_string()));
    lines.extend(rows.zip(encoders).map(|(row, encoder)| match encoder {
        EncoderStatus { enabled: false, .. } => style(row).dim().to_string(),
        EncoderStatus { online: false, .. } => style(row).red().to_string(),
        _ if !encoder.alarms.is_empty() => style(row).yellow().to_string(),
        _ => row.into(),
    }));
    let problem =
        |encoder: &EncoderStatus| Some(printable(&format!("{}: {}", encoder.name, encoder.problem.as_ref()?)));
    // A fault of a whole bus is given once, above.
    let bus_problems: Vec<_> =
        gateway.buses.iter().map(|bus| Some(format!("bus {}: {}", bus.name, bus.problem.as_ref()?))).collect();
    let mut problems: Vec<String> =
        encoders.iter().filter(|it| !bus_problems.contains(&it.problem)).filter_map(problem).collect();
    if encoders.iter().any(|encoder| encoder.enabled && !encoder.device_alarms_visible) {
        problems.push("On a listen bus the encoders' own alarms are not visible.".into());
    }
    lines.extend((!problems.is_empty()).then(String::new).into_iter().chain(problems));
    lines
}

/// The Modbus server's connections, and those of its counters that are not 0.
fn modbus_clients(server: ModbusServerStatus) -> String {
    let counters = [
        (server.requests, "requests"),
        (server.exceptions, "exceptions"),
        (server.refused_connections, "refused"),
        (server.evicted_connections, "closed to make room"),
    ];
    format!("; connections {}{}", server.connections, unless_zero(&counters))
}

/// A CAN bus's load, and those of its error counters that are not 0.
fn traffic(bus: &BusStatus) -> String {
    let Some(counters) = bus.counters else { return String::new() };
    let errors = [
        (counters.error_frames, "error frames"),
        (counters.bus_off, "bus-off"),
        (counters.frames_lost, "frames lost"),
        (counters.transmit_queue_full, "transmit queue full"),
        (counters.transmit_errors.unwrap_or(0).into(), "transmit errors"),
        (counters.receive_errors.unwrap_or(0).into(), "receive errors"),
    ];
    let errors = unless_zero(&errors);
    if !bus.online && bus.problem.is_none() {
        return format!(": nothing heard yet{errors}");
    }
    let load = cell(bus.load.map(|load| format!("; load {:.1}%", 100.0 * load)));
    load + if errors.is_empty() && bus.online { "; no errors" } else { &errors }
}

fn unless_zero(counters: &[(u64, &str)]) -> String {
    counters.iter().filter(|(count, _)| *count > 0).map(|(count, name)| format!("; {name} {count}")).collect()
}

/// Unless `is_exact`, numbers are rounded to the encoder's resolution, so that the columns keep their width.
/// The least important columns come last, where a narrow terminal cuts them off.
fn table(encoders: &[EncoderStatus], is_exact: bool) -> Table {
    let mut header =
        vec!["encoder", "state", "position", "velocity", "unit", "quality", "alarms", "model", "description"];
    header.extend(is_exact.then_some(["counts", "ts", "problem", "machine_state"]).into_iter().flatten());
    let mut table = Table::new(&header);
    for encoder in encoders {
        let sample = encoder.sample.as_ref().filter(|_| encoder.enabled);
        let machine_state = sample.and_then(|sample| sample.state.as_ref()?.as_deref());
        let state = match (encoder.enabled, sample, encoder.online) {
            (false, ..) => "parked",
            (_, None, _) => "connecting",
            // In CSV this column keeps its four words, and the channel's own state comes last.
            (.., true) => machine_state.filter(|_| !is_exact).unwrap_or("online"),
            (.., false) => "offline",
        };
        let decimals = encoder.resolution.map_or(3, |step| (-step.log10()).ceil().clamp(0.0, 6.0) as usize);
        let number =
            |value: Option<f64>| cell(value.map(|v| if is_exact { v.to_string() } else { format!("{v:.decimals$}") }));
        let mut row = vec![
            encoder.name.clone(),
            state.into(),
            number(sample.and_then(|sample| sample.position)),
            number(sample.and_then(|sample| sample.velocity)),
            encoder.unit.to_string(),
            cell(sample.map(|sample| sample.quality)),
            cell(sample.map(|sample| sample.alarms)),
            encoder.model.clone(),
            encoder.description.clone(),
        ];
        if is_exact {
            let counts = sample.and_then(|sample| sample.counts);
            let ts = sample.map(|sample| sample.ts);
            row.extend([cell(counts), cell(ts), cell(encoder.problem.as_ref()), cell(machine_state)]);
        }
        table.row(row);
    }
    table
}

fn uptime(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}
