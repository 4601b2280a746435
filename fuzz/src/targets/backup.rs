//! Damaged backups, which are only read, and backups whose manifests name any places, which are restored.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use encgate::fuzzing::backup;
use libfuzzer_sys::arbitrary::{Result, Unstructured};
use ring::digest::{SHA256, digest};
use serde_json::{Value, json};

use crate::files::Folder;

/// So deep that no path of [`MAX_PARTS`] leaves the scratch folder, even if the restore followed it.
const CONFIG_FOLDER: &str = "1/2/3/4/5/conf";
const OUTSIDE: &str = "1/2/3/4/5/outside";
const MAX_PARTS: usize = 3;
/// `link` leads outside, and `kept` is a file that both folders have.
#[rustfmt::skip]
const PARTS: [&str; 16] = [
    "..", ".", "conf", "outside", "link", "kept", "data", "store", "opcua", "trusted", "a.der", "admin.token",
    "state.db", "history.db", "history.db-wal", "encgate.toml",
];
/// Each text with the data folder that it gives. None is made from the input, since a restore follows `data_dir`.
const CONFIGURATIONS: [(&str, &str); 3] = [
    ("gateway.id = 'g'", "1/2/3/4/5/conf/data"),
    ("gateway = { id = 'g', data_dir = '../store' }", "1/2/3/4/5/store"),
    ("gateway = { id = 'g', data_dir = '.' }", CONFIG_FOLDER),
];
const BLOCK_BYTES: usize = 512;
const HEADER_CHECKSUM: std::ops::Range<usize> = 148..156;

struct Entry {
    name: String,
    place: Value,
    contents: &'static str,
}

pub fn check(input: &[u8]) {
    let mut input = Unstructured::new(input);
    let checks = [check_damaged, check_restore];
    let _ = input.choose(&checks).and_then(|check| check(&mut input));
}

fn manifest(entries: &[Entry]) -> Vec<u8> {
    let item = |Entry { name, place, contents }: &Entry| {
        let sum = digest(&SHA256, contents.as_bytes());
        let sum: String = sum.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        json!({ "entry": name, "place": place, "sha256": sum })
    };
    let files: Vec<Value> = entries.iter().map(item).collect();
    let created = "2026-03-01T10:15:30.000000Z";
    json!({ "format": 1, "version": "0.1.0", "gateway": "g", "created": created, "files": files }).to_string().into()
}

fn tar(entries: &[Entry], manifest: &[u8]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    let files = entries.iter().map(|entry| (entry.name.as_str(), entry.contents.as_bytes()));
    for (name, contents) in files.chain([("manifest.json", manifest)]) {
        let mut header = tar::Header::new_gnu();
        header.set_size(contents.len() as u64);
        builder.append_data(&mut header, name, contents).unwrap();
    }
    builder.into_inner().unwrap()
}

/// Replaces some bytes by others, of which there may be more or fewer.
fn splice(bytes: &mut Vec<u8>, input: &mut Unstructured<'_>) -> Result<()> {
    let start = input.int_in_range(0..=bytes.len())?;
    let lengths: u8 = input.arbitrary()?;
    let end = bytes.len().min(start + usize::from(lengths & 15));
    bytes.splice(start..end, input.bytes(usize::from(lengths >> 4))?.iter().copied());
    Ok(())
}

/// A backup is refused, or gives its files exactly as they were saved.
fn check_damaged(input: &mut Unstructured<'_>) -> Result<()> {
    let entries = [
        Entry { name: "encgate.toml".into(), place: json!("configuration"), contents: CONFIGURATIONS[0].0 },
        Entry { name: "data/history.db".into(), place: json!({ "data": "history.db" }), contents: "rows" },
        Entry { name: "table.csv".into(), place: json!({ "named": "table.csv" }), contents: "0;0" },
    ];
    let mut manifest = manifest(&entries);
    for _ in 0..input.int_in_range(0..=2)? {
        splice(&mut manifest, input)?;
    }
    let mut tar = tar(&entries, &manifest);
    for _ in 0..input.int_in_range(0..=3)? {
        match input.int_in_range(0..=3)? {
            0 => splice(&mut tar, input)?,
            1 => tar.truncate(input.int_in_range(0..=tar.len())?),
            _ => change_header(&mut tar, input)?,
        }
    }
    let folder = Folder::new();
    if let Ok(files) = backup::read(&folder.write("backup.tar", tar)) {
        assert!(files.iter().eq(entries.iter().map(|entry| entry.contents.as_bytes())), "{files:?}");
    }
    Ok(())
}

/// The header gets a checksum that fits, or no change would get past that.
fn change_header(tar: &mut [u8], input: &mut Unstructured<'_>) -> Result<()> {
    let index = 2 * input.int_in_range(0..=3_usize)?;
    let Some(header) = tar.chunks_exact_mut(BLOCK_BYTES).nth(index) else { return Ok(()) };
    // The name, the size, the type, the format's magic number and the name's prefix.
    let start: usize = *input.choose(&[0, 124, 156, 257, 345])?;
    let length: usize = input.int_in_range(1..=16)?;
    header[start..start + length].copy_from_slice(input.bytes(length)?);
    header[HEADER_CHECKSUM].fill(b' ');
    let sum: u32 = header.iter().copied().map(u32::from).sum();
    header[HEADER_CHECKSUM].copy_from_slice(format!("{sum:07o}\0").as_bytes());
    Ok(())
}

fn any_path(input: &mut Unstructured<'_>, config_folder: &Path) -> Result<PathBuf> {
    let mut path = if input.ratio(1, 8)? { config_folder.to_owned() } else { PathBuf::new() };
    for _ in 0..input.int_in_range(0..=MAX_PARTS)? {
        path.push(input.choose(&PARTS)?);
    }
    if input.ratio(1, 8)? && !path.as_os_str().is_empty() {
        path.as_mut_os_string().push(input.choose(&["/", "/.", "\0"])?);
    }
    Ok(path)
}

/// Nothing is written outside the two folders, no file is lost, and a restore that fails changes no file.
fn check_restore(input: &mut Unstructured<'_>) -> Result<()> {
    let is_override = |name: &std::ffi::OsStr| name.as_encoded_bytes().starts_with(b"ENCGATE__");
    assert!(!std::env::vars_os().any(|(name, _)| is_override(&name)), "a variable could move the data folder");
    let folder = Folder::new();
    let config_folder = folder.path().join(CONFIG_FOLDER);
    let &(configuration, data_folder) = input.choose(&CONFIGURATIONS)?;
    let data_folder = folder.path().join(data_folder);
    let overwrite = input.arbitrary()?;
    let mut entries = vec![Entry { name: "main".into(), place: json!("configuration"), contents: configuration }];
    while !input.is_empty() && entries.len() < 6 {
        let kind = *input.choose(&["named", "data"])?;
        let path = any_path(input, &config_folder)?;
        let is_history = kind == "data" && path == Path::new("history.db");
        let name = if is_history { "data/history.db".into() } else { entries.len().to_string() };
        // An empty file passes for a database.
        let contents = *input.choose(&["", "new", "old"])?;
        entries.push(Entry { name, place: json!({ kind: path }), contents });
    }
    folder.write(format!("{CONFIG_FOLDER}/kept"), "old");
    folder.write(format!("{OUTSIDE}/kept"), "outside");
    symlink("../outside", config_folder.join("link")).unwrap();
    let tar = folder.write("backup.tar", tar(&entries, &manifest(&entries)));

    let before = folder.files();
    let outcome = backup::restore(&tar, &config_folder.join("encgate.toml"), overwrite);
    let after = folder.files();
    let written = match outcome {
        Ok(written) => written,
        Err(error) => {
            assert!(after == before, "{error}, and yet the files are now {:?}", after.keys());
            return Ok(());
        }
    };
    assert_eq!(after[&config_folder.join("encgate.toml")], configuration.as_bytes());
    assert!(written.iter().all(|path| after.contains_key(path)), "{written:?}");
    for path in after.keys().filter(|path| before.get(*path) != after.get(*path)) {
        assert!(path.starts_with(&config_folder) || path.starts_with(&data_folder), "{path:?} is written");
        assert!(overwrite || !before.contains_key(path), "{path:?} is replaced unasked");
    }
    for (path, contents) in &before {
        assert!(after.values().any(|kept| kept == contents), "{path:?} is lost");
    }
    Ok(())
}
