//! Checks that each channel can be reached by its name, and that no two share a register or a topic.

use std::collections::HashMap;
use std::sync::Arc;

use encgate_core::channel::{Addresses, RegisterBlock};
use encgate_core::model::keywords::quoted;
use unicode_normalization::is_nfc;

use super::addresses::CHANNEL_TOPICS;
use super::{Axis, Context, Diagnostic, Encoder, Key};

struct Channel<'a> {
    entry: Key,
    name: &'a str,
    addresses: &'a Addresses,
}

/// Parked channels count too: they keep their registers and their retained status. `topic_root` is
/// `<prefix>/<gateway>`, if there is `[mqtt]`.
pub(super) fn check(
    encoders: &[Arc<Encoder>],
    axes: &[Arc<Axis>],
    has_server: bool,
    topic_root: Option<&str>,
    context: &mut Context<'_>,
) -> Result<(), Diagnostic> {
    let encoders = encoders.iter().enumerate().map(|(index, encoder)| Channel {
        entry: Key::entry("encoder", index),
        name: &encoder.name,
        addresses: &encoder.addresses,
    });
    let axes = axes.iter().enumerate().map(|(index, axis)| Channel {
        entry: Key::entry("axis", index),
        name: axis.name(),
        addresses: &axis.addresses,
    });
    let channels: Vec<Channel<'_>> = encoders.chain(axes).collect();
    // Requests are normalised to NFC. To normalise the name too would change its topics and lose its reference.
    for channel in channels.iter().filter(|channel| !is_nfc(channel.name)) {
        let problem = "has an accent as a character of its own, so HTTP and the command line cannot find it";
        context.warn(channel.entry.key("name"), format!("{problem}: type the name again"));
    }
    check_registers(has_server, &channels, context)?;
    check_topics(topic_root, &channels, context)
}

fn check_registers(has_server: bool, channels: &[Channel<'_>], context: &mut Context<'_>) -> Result<(), Diagnostic> {
    let mut blocks: Vec<(RegisterBlock, &Channel<'_>)> =
        channels.iter().filter_map(|channel| Some((channel.addresses.registers?, channel))).collect();
    blocks.sort_by_key(|(block, _)| block.first);
    for ((lower, other), (upper, channel)) in blocks.iter().zip(blocks.iter().skip(1)) {
        if upper.first <= lower.last() {
            return Err(channel.entry.key("register").diagnostic(format!(
                "{} to {} overlap {} to {} of {}: each channel takes {} registers",
                upper.first,
                upper.last(),
                lower.first,
                lower.last(),
                other.name,
                RegisterBlock::LENGTH
            )));
        }
    }
    let Some((lowest, channel)) = blocks.first() else {
        if has_server {
            context.warn(Key::table("modbus_server"), "has nothing to serve: give a channel a register, such as 0");
        }
        return Ok(());
    };
    if !has_server {
        context.warn(channel.entry.key("register"), "has no effect without [modbus_server]");
    }
    if let Some(base) = [30_001, 40_001].into_iter().find(|&base| (base..base + 9999).contains(&lowest.first)) {
        let first = lowest.first;
        let message = format!("is the address on the wire, from 0: for a PLC's number {first}, write {}", first - base);
        context.warn(channel.entry.key("register"), message);
    }
    Ok(())
}

/// One channel may lie below another, as a gate's two sides below the gate, but not below one of its topics.
fn check_topics(root: Option<&str>, channels: &[Channel<'_>], context: &mut Context<'_>) -> Result<(), Diagnostic> {
    let Some(root) = root else {
        if let Some(channel) = channels.iter().find(|channel| channel.addresses.topic.is_some()) {
            context.warn(channel.entry.key("topic"), "has no effect without [mqtt]");
        }
        return Ok(());
    };
    let defaults = channels.iter().filter(|channel| channel.addresses.topic.is_none());
    let mut owners: HashMap<String, &str> =
        defaults.map(|channel| (format!("{root}/{}", channel.name), channel.name)).collect();
    let written = || channels.iter().filter_map(|channel| Some((channel, channel.addresses.topic.as_deref()?)));
    let collision = |channel: &Channel<'_>, topic: &str, other: &str| {
        let message = format!("{} collides with the topics of {other}: choose another", quoted(topic));
        channel.entry.key("topic").diagnostic(message)
    };
    for (channel, topic) in written() {
        if ["", "/status", "/event"].map(Some).contains(&topic.strip_prefix(root)) {
            return Err(collision(channel, topic, "the gateway itself"));
        }
        if let Some(other) = owners.insert(topic.into(), channel.name) {
            return Err(collision(channel, topic, other));
        }
    }
    for (channel, topic) in written() {
        let parent = topic.rsplit_once('/').filter(|(_, last)| CHANNEL_TOPICS.contains(last));
        if let Some(other) = parent.and_then(|(parent, _)| owners.get(parent)) {
            return Err(collision(channel, topic, other));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use crate::config::{Config, Secrets};

    /// Encoders `a`, `b` and so on, each with these keys.
    fn read(tables: &str, keys: &[&str]) -> Result<Config, String> {
        let mut text = format!("[gateway]\nid = 'g'\n{tables}\n");
        for (index, (name, keys)) in ('a'..).zip(keys).enumerate() {
            text += &format!(
                "[[encoder]]\nname = '{name}'\nmodel = 'lika-sfa-5000'\naddress = '127.0.0.1:{}'\n",
                index + 1
            );
            text += &format!("{keys}\n");
        }
        Config::read(Path::new("e.toml"), &text, [], Secrets::Read).map_err(|error| error.to_string())
    }

    #[test]
    fn neighbouring_blocks_and_nested_topics_are_taken_as_written() {
        let keys = [
            "register = 116\ntopic = ' weir/gate/ '",
            "register = 100\nregister_scale = 10\ntopic = 'weir/gate/left'",
            "register = 65520\ntopic = 'encgate/g/a'",
        ];
        let config = read("[mqtt]\n[modbus_server]", &keys).unwrap();
        assert_eq!(config.warnings, [""; 0]);
        let blocks = config.encoders.iter().map(|encoder| encoder.addresses.registers.unwrap());
        let blocks: Vec<_> = blocks.map(|block| (block.first, block.scale)).collect();
        assert_eq!(blocks, [(116, 1.0), (100, 10.0), (65_520, 1.0)]);
        assert_eq!(config.encoders[0].addresses.topic.as_deref(), Some("weir/gate"));
    }

    #[test]
    fn a_name_that_no_request_can_match_gets_a_warning() {
        let warnings = |name: &str| read("", &[&format!("[[axis]]\nname = '{name}'\nfrom = ['a']")]).unwrap().warnings;
        assert_eq!(warnings("T\u{FC}r"), [""; 0]);
        assert!(warnings("Tu\u{308}r").concat().contains("axis.name: has an accent as a character of its own"));
    }

    #[test]
    fn what_overlaps_collides_or_cannot_be_published_is_refused() {
        let axis = "[[axis]]\nname = 'gate'\nfrom = ['a']\n";
        let [axis_register, axis_topic] = ["register = 15", "topic = 'x'"].map(|key| format!("{axis}{key}"));
        let deep = format!("topic = '{}'", ["x"; 32].join("/"));
        for (keys, expected) in [
            (["register = 115", "register = 100\nenabled = false"], "register: 115 to 130 overlap 100 to 115 of b"),
            (["register = 0", &axis_register], "axis.register: 15 to 30 overlap 0 to 15 of a"),
            (["topic = 'x'", &axis_topic], "axis.topic: \"x\" collides with the topics of a"),
            (["register = 65521", ""], "from 0 to 65520"),
            (["register = 0\nregister_scale = 0", ""], "must be above 0"),
            (["register_scale = 10", ""], "add register"),
            (["topic = 'x/y'", "topic = 'x/y/'"], "collides with the topics of a"),
            (["topic = 'encgate/g/b'", ""], "collides with the topics of b"),
            (["topic = 'x/status'", "topic = 'x'"], "collides with the topics of b"),
            (["topic = 'encgate/g'", ""], "the gateway itself"),
            (["topic = 'x/+'", ""], "holds '+'"),
            (["topic = 'x/#'", ""], "holds '#'"),
            (["topic = 'x/$y'", ""], "holds '$'"),
            (["topic = '/'", ""], "1 to 200 characters"),
            (["topic = 'spBv1.0/x'", ""], "Sparkplug"),
            ([&deep, ""], "31 levels"),
        ] {
            let error = read("[mqtt]\n[modbus_server]", &keys).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn what_is_probably_a_mistake_gets_a_warning() {
        for (tables, keys, expected) in [
            ("[mqtt]", "topic = 'acme/{name}'", "encoder.topic: has braces"),
            ("[mqtt]\nprefix = 'acme/{site}'", "", "mqtt.prefix: has braces"),
            ("", "topic = 'x'", "without [mqtt]"),
            ("", "register = 0", "without [modbus_server]"),
            ("[modbus_server]", "", "nothing to serve"),
            ("[modbus_server]", "register = 40101", "write 100"),
            ("[modbus_server]\nlisten = '0.0.0.0:1502'\nallow = ['0.0.0.0/0']", "register = 0", "anyone"),
        ] {
            let warnings = read(tables, &[keys]).unwrap().warnings;
            assert!(matches!(&warnings[..], [warning] if warning.contains(expected)), "{warnings:?}");
        }
    }

    #[test]
    fn a_server_off_loopback_needs_a_valid_allow() {
        for (allow, expected) in [
            ("", "Modbus has no login"),
            ("allow = []", "Modbus has no login"),
            ("allow = ['plc.example']", "not an IP address"),
            ("allow = ['10.0.0.010']", "not an IP address"),
            ("allow = ['10.0.0.0/33']", "not an IP address"),
            ("allow = ['10.0.1.5/24']", "10.0.1.0/24"),
        ] {
            let error = read(&format!("[modbus_server]\nlisten = '0.0.0.0:1502'\n{allow}"), &[]).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
        let error = read("[modbus_server]\nlisten = '127.0.0.1:8080'", &[]).unwrap_err();
        assert!(error.contains("http.listen has port 8080 too"), "{error}");
    }
}
