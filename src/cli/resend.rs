use std::io::{self, Write};

use serde_json::json;

use super::ConfigFlag;
use super::client::Client;
use super::listing::{TIMES, time};
use crate::clock::wall_time;
use crate::delivery::Resent;
use crate::history::QueryText;

/// Send a stored span to the broker or the database again
///
/// The running gateway adds the span's samples and events to its backlog. They keep their names, so a consumer can
/// drop those that it has.
#[derive(clap::Args)]
#[command(after_help = TIMES)]
pub struct Resend {
    /// The start, which is included
    #[arg(long, value_name = "T", allow_hyphen_values = true)]
    from: String,
    /// The end, which is not [default: now]
    #[arg(long, value_name = "T", allow_hyphen_values = true)]
    to: Option<String>,
    /// Only to this output: mqtt, sparkplug or postgres
    #[arg(long, value_name = "NAME")]
    output: Option<String>,
    #[command(flatten)]
    config: ConfigFlag,
}

impl Resend {
    pub fn execute(self) -> anyhow::Result<()> {
        // Local times are read here, in the user's zone.
        let typed = QueryText { from: Some(&self.from), to: self.to.as_deref(), ..Default::default() };
        let of = typed.selection(None, wall_time())?;
        let request = json!({ "from": of.from, "to": of.to, "output": self.output });
        let Resent { outputs, samples, events, .. } =
            Client::new(&self.config.load()?).post("/api/v1/resend", &request)?;
        let span = format!("from {} to {}", time(of.from), time(of.to));
        if samples + events == 0 {
            writeln!(io::stdout(), "nothing is stored {span}")?;
        } else {
            writeln!(
                io::stdout(),
                "{samples} samples and {events} events {span} are in the backlog of {}",
                outputs.join(" and ")
            )?;
        }
        Ok(())
    }
}
