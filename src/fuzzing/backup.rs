//! Backups.

use std::path::{Path, PathBuf};

use crate::backup::{self, Checked};

/// The contents of each file in the manifest. Nothing is written.
pub fn read(backup: &Path) -> anyhow::Result<Vec<Vec<u8>>> {
    let checked = Checked::open(backup)?;
    let mut files = Vec::new();
    for item in &checked.manifest.files {
        let mut contents = Vec::new();
        checked.copy(item, &mut contents)?;
        files.push(contents);
    }
    Ok(files)
}

/// Returns the files that it wrote.
pub fn restore(backup: &Path, config: &Path, overwrite: bool) -> anyhow::Result<Vec<PathBuf>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
    Ok(runtime.block_on(backup::restore(backup, config, overwrite))?.written)
}
