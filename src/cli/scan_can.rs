//! The CAN half of `encgate scan`.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::bail;
use encgate_core::can::slcan::Adapter;
use encgate_core::devicenet::traffic::NodeTraffic;
use encgate_core::devicenet::{Cause, NodeFault};
use encgate_core::devices::cip::{self, CipModel};
use encgate_core::devices::{Device, cip_encoder, hx58};
use encgate_core::model::{CountSize, Parameters};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::output::{Format, Table, cell, printable};
use super::{Usage, block_on};
use crate::config::{CanBus, CanRole};
use crate::field::can;

const LISTEN_TIME: Duration = Duration::from_secs(5);

pub fn execute(bus: &CanBus, toml: bool, format: Format) -> anyhow::Result<()> {
    let bitrate = bus.bitrate;
    CanBus::check_bitrate(bitrate.into()).map_err(|error| Usage(error.to_string()))?;
    let mut table =
        format!("[[bus]]\nname = \"dnet\"\nurl = {}\nbitrate = {bitrate}\n", toml::Value::from(bus.url.to_string()));
    if bus.adapter != Adapter::Lawicel {
        table += &format!("adapter = \"{}\"\n", bus.adapter);
    }
    let toml = toml.then_some(table);
    match bus.role {
        CanRole::Listen => listen(bus, toml, format),
        CanRole::Master { mac_id } => identify(bus, mac_id, toml, format),
    }
}

fn progress(steps: u64, message: &'static str) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{msg} [{bar:30}] {pos}/{len}")?.progress_chars("=> ");
    let bar = ProgressBar::new(steps).with_style(style).with_message(message);
    if bar.is_hidden() {
        eprintln!("{message}...");
    }
    bar.enable_steady_tick(Duration::from_millis(250));
    Ok(bar)
}

#[derive(Serialize)]
struct TrafficRow {
    node: u8,
    /// `master`, `slave`, `silent` (addressed, but never heard) or `unknown`.
    role: &'static str,
    master: Option<u8>,
    slaves: Vec<u8>,
    vendor_id: Option<u16>,
    serial_number: Option<u32>,
    messages: Vec<Messages>,
}

#[derive(Serialize)]
struct Messages {
    connection: &'static str,
    bytes: usize,
    per_second: f64,
    /// `None` if only one was heard.
    longest_gap_ms: Option<u128>,
}

fn traffic_row(node: u8, all: &std::collections::BTreeMap<u8, NodeTraffic>) -> TrafficRow {
    let it = &all[&node];
    let role = match it {
        NodeTraffic { is_master: true, .. } => "master",
        NodeTraffic { has_transmitted: false, .. } => "silent",
        _ if it.addressed > 0 || !it.streams.is_empty() => "slave",
        _ => "unknown",
    };
    let messages = it.streams.iter().map(|(connection, stream)| Messages {
        connection,
        bytes: stream.last.data().len(),
        per_second: stream.count as f64 / LISTEN_TIME.as_secs_f64(),
        longest_gap_ms: (stream.count > 1).then_some(stream.longest_gap.as_millis()),
    });
    TrafficRow {
        node,
        role,
        master: it.master,
        slaves: all.iter().filter(|(_, other)| other.master == Some(node)).map(|(slave, _)| *slave).collect(),
        vendor_id: it.identity.map(|identity| identity.vendor),
        serial_number: it.identity.map(|identity| identity.serial),
        messages: messages.collect(),
    }
}

fn listen(bus: &CanBus, toml: Option<String>, format: Format) -> anyhow::Result<()> {
    let bar = progress(LISTEN_TIME.as_secs(), "Listening for 5 s")?;
    let count_seconds = async {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            bar.inc(1);
        }
    };
    let sniffed = block_on(async {
        tokio::select! {
            sniffed = can::sniff(bus, LISTEN_TIME) => Ok(sniffed?),
            never = count_seconds => never,
        }
    });
    bar.finish_and_clear();
    let can::Sniffed { traffic, counters, mute_adapter } = sniffed?;
    if counters.error_frames > 0 {
        eprintln!(
            "The controller reported {} errors: check that the bus runs at {}.",
            counters.error_frames, bus.bitrate
        );
    }
    let nodes: Vec<_> = traffic.nodes.keys().map(|node| traffic_row(*node, &traffic.nodes)).collect();
    if nodes.is_empty() {
        eprintln!(
            "Nothing was heard. Check the bit rate and the cable. Nodes without a master are silent: ask them with --mac-id."
        );
    }
    if let Some(mute) = mute_adapter {
        eprintln!("Also, {mute}.");
    }
    if let Some(bus) = toml {
        return Ok(io::stdout().write_all(listen_toml(&bus, &nodes).as_bytes())?);
    }
    let mut table = Table::new(&["node", "role", "talks_to", "sends", "vendor", "serial"]);
    for node in &nodes {
        let peers = match (node.master, node.role) {
            (None, "slave") => "its master".to_owned(),
            _ => {
                node.master.iter().chain(&node.slaves).map(|peer| format!("node {peer}")).collect::<Vec<_>>().join(", ")
            }
        };
        let sends =
            node.messages.iter().map(|it| format!("{}: {} bytes, {}/s", it.connection, it.bytes, it.per_second));
        let sends = sends.collect::<Vec<_>>().join("; ");
        table.row(vec![
            node.node.to_string(),
            node.role.into(),
            peers,
            sends,
            cell(node.vendor_id),
            cell(node.serial_number),
        ]);
    }
    Ok(table.print(format, &nodes)?)
}

fn listen_toml(bus: &str, nodes: &[TrafficRow]) -> String {
    let mut text = format!("{bus}role = \"listen\"\n");
    for node in nodes {
        let like_a_position =
            node.messages.iter().filter(|it| matches!(it.bytes, 4 | 8) && !it.connection.contains("strobe"));
        let Some(gap) = like_a_position.map(|it| it.longest_gap_ms.unwrap_or(LISTEN_TIME.as_millis())).min() else {
            continue;
        };
        let node = node.node;
        let interval = gap.max(1).next_multiple_of(10);
        text += &format!(
            "\n# Node {node} sends as many bytes as an encoder does. Check that it is one, and which.\n[[encoder]]\nname = \"node-{node}\"\n\
             model = \"lika-hm58\"\nbus = \"dnet\"\nnode = {node}\ninterval = \"{interval}ms\"\n\
             unit = \"counts\" # for any other unit, give the PLC's scale in [encoder.parameters]\n"
        );
    }
    text
}

#[derive(Serialize, Default)]
struct NodeRow {
    node: u8,
    /// `free`, `owned` or `unreadable`.
    state: &'static str,
    /// As the configuration names it; `None` for a device that is no encoder.
    model: Option<String>,
    vendor_id: Option<i64>,
    vendor: Option<String>,
    product: Option<String>,
    serial_number: Option<i64>,
    revision: Option<String>,
    counts_per_rev: Option<i64>,
    total_range: Option<i64>,
    /// Only for a device whose counts are no known part of a turn.
    #[serde(skip_serializing_if = "Option::is_none")]
    count_size: Option<CountSize>,
    position: Option<i64>,
    problem: Option<String>,
}

fn node_row(node: u8, parameters: &Parameters) -> NodeRow {
    let number = |name| cip::integer(parameters, name);
    let position = number("position").or(number("signed_position"));
    let model: &dyn Device = match (number("vendor_id"), number("hardware_turns")) {
        (Some(cip::objects::LIKA_VENDOR_ID), Some(1)) => &hx58::HS58,
        (Some(cip::objects::LIKA_VENDOR_ID), _) => &hx58::HM58,
        _ => &cip_encoder::CIP_ENCODER,
    };
    let identity = cip::identity(parameters);
    let scale = cip_encoder::CIP_ENCODER.scale(parameters);
    let count_size = scale.as_ref().ok().and_then(|scale| scale.count_size());
    let rotary = scale.as_ref().ok().filter(|_| count_size.is_none());
    NodeRow {
        node,
        state: "free",
        model: position.map(|_| model.name().to_owned()),
        vendor_id: number("vendor_id"),
        vendor: identity.vendor,
        product: identity.product,
        serial_number: cip::serial(parameters),
        revision: identity.software_revision,
        counts_per_rev: rotary.map(|scale| scale.counts_per_rev()),
        total_range: rotary.map(|scale| scale.total_range()),
        count_size: count_size.filter(|_| position.is_some()),
        position,
        problem: scale.err().filter(|_| position.is_some()).map(|problem| format!("node {node}: {problem}")),
    }
}

fn identify(bus: &CanBus, mac_id: u8, toml: Option<String>, format: Format) -> anyhow::Result<()> {
    let bar = progress(63, "Asking every address")?;
    let mut is_interrupted = false;
    let scanned = block_on(async {
        // The nodes are released even then.
        let interrupt = async { is_interrupted = tokio::signal::ctrl_c().await.is_ok() };
        Ok(can::identify(bus, mac_id, |_| bar.inc(1), interrupt).await?)
    });
    bar.finish_and_clear();
    let row = |(node, result): (u8, Result<Parameters, NodeFault>)| match result {
        Ok(parameters) => Some(node_row(node, &parameters)),
        Err(NodeFault { cause: Cause::Absent, .. }) => None,
        Err(fault) => {
            let state = if matches!(fault.cause, Cause::Owned { .. }) { "owned" } else { "unreadable" };
            Some(NodeRow { node, state, problem: Some(fault.to_string()), ..NodeRow::default() })
        }
    };
    let nodes: Vec<NodeRow> = scanned?.into_iter().filter_map(row).collect();
    if is_interrupted {
        bail!("interrupted; the nodes were released");
    }
    if nodes.is_empty() {
        eprintln!("No node answered. Check the bit rate, the cable, both terminators and the 24 V.");
    }
    if let Some(bus) = toml {
        return Ok(io::stdout().write_all(master_toml(&bus, mac_id, &nodes).as_bytes())?);
    }
    let mut table = Table::new(&[
        "node",
        "state",
        "model",
        "vendor",
        "product",
        "serial",
        "counts_per_rev",
        "total_range",
        "position",
    ]);
    for it in &nodes {
        let numbers = [it.serial_number, it.counts_per_rev, it.total_range, it.position].map(cell);
        let words = [&it.model, &it.vendor, &it.product].map(|text| cell(text.as_ref()));
        table.row([it.node.to_string(), it.state.into()].into_iter().chain(words).chain(numbers).collect());
    }
    table.print(format, &nodes)?;
    nodes.iter().filter_map(|node| node.problem.as_ref()).for_each(|problem| eprintln!("{problem}"));
    Ok(())
}

fn master_toml(bus: &str, mac_id: u8, nodes: &[NodeRow]) -> String {
    let mut text = format!("{bus}role = \"master\"\nmac_id = {mac_id}\n");
    for it @ NodeRow { node, .. } in nodes {
        let product = printable(&[&it.vendor, &it.product].map(|text| cell(text.as_ref())).join(" "));
        let unit = match it.count_size {
            None => String::new(),
            Some(size @ CountSize::Nanometres(_)) => format!("unit = \"mm\" # it is linear, with counts of {size}\n"),
            Some(size) => format!("unit = \"counts\" # the size of a count is {size}\n"),
        };
        text += &match (&it.problem, &it.model) {
            (Some(problem), _) => format!("\n# {}\n", printable(problem)),
            (None, None) => format!("\n# Node {node}, {product}, is no encoder.\n"),
            (None, Some(model)) => format!(
                "\n# {product}, serial number {}\n[[encoder]]\nname = \"node-{node}\"\nmodel = \"{model}\"\nbus = \"dnet\"\nnode = {node}\n{unit}",
                cell(it.serial_number)
            ),
        };
    }
    text
}
