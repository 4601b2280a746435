//! Any text as the configuration. What follows a form feed is a file that it can include or name as a table.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::LazyLock;

use encgate::fuzzing::config::Loaded;
use encgate_core::channel::RegisterBlock;
use encgate_core::devices::{Protocol, WordOrder};
use encgate_core::registers::ChannelMap;

use crate::files::Folder;

const SEEDS: [&str; 6] = [
    include_str!("../../seeds/config/axes"),
    include_str!("../../seeds/config/devicenet"),
    include_str!("../../seeds/config/motion"),
    include_str!("../../seeds/config/outputs"),
    include_str!("../../seeds/config/profiles"),
    include_str!("../../seeds/config/services"),
];
/// The only lines that may name a file to be read, so that no input reads one outside its folder.
const NAMING_LINES: [&str; 2] = ["include = \"mor*\"\n", "table_file = \"more\"\n"];
#[rustfmt::skip]
const EXTREME_VALUES: [&str; 32] = [
    "0", "1", "-1", "0.5", "-0.0", "65520", "65535", "4294967295", "281474976710656", "9223372036854775807",
    "-9223372036854775808", "1e15", "-1e18", "1e308", "1e-9", "1e-18", "5e-324", "nan", "inf", "true", "false", "[]", "{}",
    "\"\"", "\"0s\"", "\"1us\"", "\"100y\"", "\"1/0\"", "\"1/9223372036854775807\"", "\"9223372036854775807/3\"",
    "\"16777215TiB\"", "\"\u{130}\u{202E}\u{DF}\"",
];

pub fn check(input: &[u8]) {
    let mut parts = input.splitn(2, |&byte| byte == 0x0C);
    let Ok(text) = str::from_utf8(parts.next().unwrap_or_default()) else { return };
    let more = parts.next().unwrap_or_default();
    if may_name_a_file(text, &NAMING_LINES) || may_name_a_file(&String::from_utf8_lossy(more), &[]) {
        return;
    }
    let folder = Folder::new();
    folder.write("more", more);
    let path = folder.write("encgate.toml", text);
    match Loaded::read(&path) {
        Ok(config) => {
            check_channels(&config);
            // Loading is slow, so only some inputs are loaded twice.
            if input.len().is_multiple_of(4) && !text.contains(['\r', '\u{FEFF}']) {
                folder.write("encgate.toml", format!("\u{FEFF}{}", text.replace('\n', "\r\n")));
                assert_eq!(Loaded::read(&path).unwrap(), config, "it reads differently as Windows saves it");
            }
        }
        Err(error) => {
            let message = error.to_string();
            assert!(message.starts_with(folder.path().to_str().unwrap()), "it names no file: {message}");
            if let Some(rest) = message.strip_prefix(&format!("{}:", path.display()))
                && let Ok(line) = rest.split(':').next().unwrap().parse::<usize>()
            {
                assert!((1..=text.split(['\r', '\n']).count()).contains(&line), "{message}");
            }
        }
    }
}

/// An escape could spell a key, and so could UTF-16, whose text has NULs.
fn may_name_a_file(text: &str, allowed: &[&str]) -> bool {
    let rest = allowed.iter().fold(text.to_owned(), |text, line| text.replace(line, "\n")).to_lowercase();
    ["include", "table_file", "\\u", "\\x", "\0"].iter().any(|word| rest.contains(word))
}

fn check_channels(config: &Loaded) {
    let mut names = HashSet::new();
    let mut blocks = Vec::new();
    for channel in config.channels() {
        let name = &channel.name;
        assert!(!name.is_empty() && !name.contains(|c: char| c.is_control() || "/+#".contains(c)), "{name:?}");
        assert!(names.insert(name.clone()), "two channels are named {name}");
        assert!(!channel.interval.is_zero() && !channel.hold.is_zero());
        assert!(channel.addresses.topic.as_ref().is_none_or(|topic| !topic.contains(['+', '#', '\0'])));
        if let Some(block) = channel.addresses.registers {
            assert!(block.first.checked_add(RegisterBlock::LENGTH - 1).is_some());
            assert!(block.scale.is_finite() && block.scale != 0.0);
            let rows = ChannelMap::of(&channel).unwrap().rows(WordOrder::HighFirst);
            assert!(rows.iter().all(|row| (block.first..=block.last()).contains(&row.address)));
            blocks.push(block);
        }
        if let Some(Protocol::Modbus(model)) = channel.device.as_ref().map(|device| device.model.protocol()) {
            for read in model.reads() {
                assert!((1..=125).contains(&read.count) && read.address.checked_add(read.count - 1).is_some());
            }
        }
    }
    blocks.sort_by_key(|block| block.first);
    assert!(blocks.windows(2).all(|pair| pair[0].last() < pair[1].first), "two channels share a register");
}

/// Changes one line so that the text is still TOML, which a change of bytes seldom leaves it.
/// `None` where libFuzzer is to change the bytes.
pub fn mutate(input: &[u8], seed: u32) -> Option<Vec<u8>> {
    static SEED_LINES: LazyLock<Vec<&str>> = LazyLock::new(|| SEEDS.iter().flat_map(|seed| seed.lines()).collect());
    let mut hasher = DefaultHasher::new();
    let mut below = |count: usize| {
        seed.hash(&mut hasher);
        hasher.finish() as usize % count
    };
    let mut lines: Vec<String> = str::from_utf8(input).ok()?.split('\n').map(String::from).collect();
    let index = below(lines.len());
    let other = SEED_LINES[below(SEED_LINES.len())];
    let with_value = |line: &str, value: &str| Some(format!("{} = {value}", line.split_once(" = ")?.0));
    match below(8) {
        0 => drop(lines.remove(index)),
        1 => lines.insert(index, other.into()),
        2 => lines[index] = with_value(&lines[index], other.split_once(" = ")?.1)?,
        3..=5 => lines[index] = with_value(&lines[index], EXTREME_VALUES[below(EXTREME_VALUES.len())])?,
        _ => return None,
    }
    Some(lines.join("\n").into_bytes())
}
