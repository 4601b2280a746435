//! `encgate opcua`: which clients may connect.

use std::io::{self, Write};

use anyhow::Result;
use encgate_core::model::Timestamp;

use super::ConfigFlag;
use super::output::{Format, FormatFlag, Table, cell, printable};
use crate::opcua::clients::{Client, Clients};

/// List the OPC UA clients that have presented a certificate, and trust them
#[derive(clap::Args)]
pub struct OpcUa {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    config: ConfigFlag,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the clients that wait to be trusted, and those that are
    Clients(FormatFlag),
    /// Admit a client to the secure endpoints, from its next attempt on
    Trust {
        /// Its thumbprint as `clients` lists it (the first six digits do), or the file of its certificate
        #[arg(value_name = "THUMBPRINT|FILE")]
        client: String,
    },
    /// Take a client off the list; a session that it has open lasts until it ends
    Forget {
        /// Its thumbprint as `clients` lists it (the first six digits do)
        #[arg(value_name = "THUMBPRINT")]
        client: String,
    },
}

impl OpcUa {
    pub fn execute(self) -> Result<()> {
        let clients = Clients::of(&self.config.load()?.gateway.data_dir);
        let named = |client: Client| format!("{} ({})", printable(&client.name), client.thumbprint);
        match self.action {
            Action::Clients(flag) => list(&clients.list()?, flag.format)?,
            Action::Trust { client } => writeln!(io::stdout(), "trusted: {}", named(clients.trust(&client)?))?,
            Action::Forget { client } => writeln!(io::stdout(), "forgotten: {}", named(clients.forget(&client)?))?,
        }
        Ok(())
    }
}

fn list(clients: &[Client], format: Format) -> Result<()> {
    let mut table = Table::new(&["thumbprint", "state", "name", "uri", "since", "expires"]);
    let local = |time: Timestamp, form| time.to_utc().with_timezone(&chrono::Local).format(form).to_string();
    for client in clients {
        table.row(vec![
            client.thumbprint.clone(),
            if client.trusted { "trusted" } else { "waiting" }.into(),
            client.name.clone(),
            cell(client.uri.as_ref()),
            local(client.since, "%Y-%m-%d %H:%M"),
            cell(client.expires.map(|time| local(time, "%Y-%m-%d"))),
        ]);
    }
    table.print(format, &clients)?;
    if format == Format::Table && clients.is_empty() {
        eprintln!("A client is listed once it has tried to connect to a secure endpoint.");
    } else if format == Format::Table && clients.iter().any(|client| !client.trusted) {
        eprintln!("Compare a thumbprint with the one that the client shows, then: encgate opcua trust THUMBPRINT");
    }
    Ok(())
}
