//! The command line: one file for each command, with its arguments and its output.

mod accept_reference;
mod alarms;
mod backup;
mod check;
mod client;
mod completions;
mod config_flag;
mod confirm;
mod counters;
mod decode;
mod demo;
mod events;
mod health;
mod history;
mod import;
mod listing;
mod logging;
mod man;
mod notify;
mod opcua;
mod output;
mod param;
mod param_file;
mod preset;
mod progress;
mod registers;
mod reload;
mod resend;
mod restore;
mod run;
mod runtime;
mod scan;
mod scan_can;
mod scan_modbus;
mod schema;
mod sim;
mod status;
mod usage;
mod watch;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use config_flag::ConfigFlag;
use runtime::block_on;
use usage::Usage;

use crate::config::ConfigError;
use crate::history::QueryError;

/// A gateway from absolute encoders on Modbus and DeviceNet to MQTT, OPC UA and SQLite.
#[derive(Parser)]
#[command(name = "encgate", version, max_term_width = 110, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logs: logging::LogFlag,
}

const AFTER_HELP: &str = "\
New here? `encgate demo` runs a simulated plant, and needs no hardware.

Exit status: 0 done, 1 failed, 2 wrong usage or configuration.";

#[derive(Subcommand)]
enum Command {
    Demo(demo::Demo),
    Check(check::Check),
    Import(import::Import),
    Run(run::Run),
    Reload(reload::Reload),
    Status(status::Status),
    Health(health::Health),
    Watch(watch::Watch),
    Counters(counters::Counters),
    Alarms(alarms::Alarms),
    Ack(alarms::Ack),
    Notify(notify::Notify),
    History(history::History),
    Events(events::Events),
    Backup(backup::Backup),
    Restore(restore::Restore),
    Resend(resend::Resend),
    Param(param::Param),
    Preset(preset::Preset),
    AcceptReference(accept_reference::AcceptReference),
    #[command(name = "opcua")]
    OpcUa(opcua::OpcUa),
    Registers(registers::Registers),
    Sim(sim::Sim),
    Scan(scan::Scan),
    Decode(decode::Decode),
    Completions(completions::Completions),
    Man(man::Man),
    Schema(schema::PrintSchema),
}

impl Command {
    fn execute(self) -> anyhow::Result<()> {
        match self {
            Self::Demo(command) => command.execute(),
            Self::Check(command) => command.execute(),
            Self::Run(command) => command.execute(),
            Self::Schema(command) => command.execute(),
            Self::Reload(command) => command.execute(),
            Self::Param(command) => command.execute(),
            Self::Preset(command) => command.execute(),
            Self::AcceptReference(command) => command.execute(),
            Self::Status(command) => command.execute(),
            Self::Watch(command) => command.execute(),
            Self::Counters(command) => command.execute(),
            Self::Alarms(command) => command.execute(),
            Self::Ack(command) => command.execute(),
            Self::Notify(command) => command.execute(),
            Self::History(command) => command.execute(),
            Self::Events(command) => command.execute(),
            Self::Backup(command) => command.execute(),
            Self::Restore(command) => command.execute(),
            Self::Import(command) => command.execute(),
            Self::Health(command) => command.execute(),
            Self::Resend(command) => command.execute(),
            Self::OpcUa(command) => command.execute(),
            Self::Registers(command) => command.execute(),
            Self::Sim(command) => command.execute(),
            Self::Scan(command) => command.execute(),
            Self::Decode(command) => command.execute(),
            Self::Completions(command) => command.execute(Cli::command()),
            Self::Man(command) => command.execute(Cli::command()),
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let Cli { command, logs } = Cli::parse();
    logs.start();
    let _ = crate::access::tls_provider().install_default();
    let outcome = command.execute();
    logging::flush();
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    // The reader, such as `head`, has closed the pipe. That is no failure.
    if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    logs.fail(&error);
    let is_wrong_query = matches!(error.downcast_ref(), Some(QueryError::Refused(_) | QueryError::UnknownEncoder(_)));
    ExitCode::from(if is_wrong_query || error.is::<ConfigError>() || error.is::<Usage>() { 2 } else { 1 })
}
