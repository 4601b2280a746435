use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use indicatif::HumanBytes;

use super::progress::Progress;
use super::{ConfigFlag, block_on};
use crate::backup;
use crate::config::Secrets;
use crate::history::{self, Reader};
use crate::state::{self, Store};

/// Copy the history to a file, or with --all the whole box, also while the gateway runs
///
/// With --all, the file has the configuration and every file that it names, the references, counters, alarm list,
/// keys, trusted clients and the history. It holds passwords. `encgate restore` sets a box up from it.
///
/// Without --all, the copy is one consistent SQLite file. To restore that, stop the gateway, remove history.db with
/// its -wal and -shm files from the data folder, and put the copy there as history.db.
#[derive(clap::Args)]
pub struct Backup {
    /// It must not exist yet
    file: PathBuf,
    /// Save all that a replacement box needs, as a tar file
    #[arg(long)]
    all: bool,
    /// With --all: leave out the history
    #[arg(long, requires = "all")]
    no_history: bool,
    #[command(flatten)]
    config: ConfigFlag,
}

impl Backup {
    pub fn execute(self) -> anyhow::Result<()> {
        if self.all { self.save_all() } else { self.copy_history() }
    }

    fn save_all(&self) -> anyhow::Result<()> {
        let config = self.config.load_with(Secrets::Read)?;
        let data_dir = &config.gateway.data_dir;
        let shown = self.file.display();
        let store = Store::new(data_dir);
        let saving = async { Ok(backup::create(&config, &store, &self.file, !self.no_history).await?) };
        let manifest = block_on(saving).with_context(|| format!("no backup was made as {shown}"))?;
        if !manifest.has_data(state::FILE) {
            eprintln!("warning: it has no references, since no gateway has run on {}", data_dir.display());
        }
        writeln!(
            io::stdout(),
            "saved {} as {shown}: {} files, {} the history ({})",
            manifest.gateway,
            manifest.files.len(),
            if manifest.has_data(history::FILE) { "with" } else { "without" },
            HumanBytes(self.file.metadata()?.len())
        )?;
        Ok(())
    }

    fn copy_history(&self) -> anyhow::Result<()> {
        let config = self.config.load()?;
        let reader = Reader::of(&config);
        let shown = self.file.display();
        history::check_archive_room(&config, &self.file, 1)
            .with_context(|| format!("no backup was made as {shown}"))?;
        block_on(async {
            let mut copying = std::pin::pin!(reader.backup(&self.file));
            let mut progress = Progress::new();
            loop {
                if let Ok(outcome) = tokio::time::timeout(Duration::from_millis(200), &mut copying).await {
                    return outcome.with_context(|| format!("no backup was made as {shown}"));
                }
                let (done, all) = reader.backup_progress(&self.file);
                progress.show((done as f64 / all.max(1) as f64).min(1.0), || HumanBytes(done).to_string());
            }
        })?;
        writeln!(io::stdout(), "copied the history to {shown} ({})", HumanBytes(self.file.metadata()?.len()))?;
        Ok(())
    }
}
