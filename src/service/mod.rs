//! Builds the gateway's tasks from the configuration, and stops them in order.
//!
//! Polling and MQTT share the thread that calls [`run`]. All that can be slow (history, OPC UA, HTTP, the broker,
//! commands) is on a second runtime, so that nothing stands between a device and its next poll.

mod endpoints;
mod outputs;
mod plant;
pub mod probe;
mod process;
mod reload;
mod shared;
mod tasks;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use encgate_core::model::{NewEvent, Notice, Severity};
pub use endpoints::Endpoints;
pub use process::lock_data_dir;
use serde_json::json;
use shared::Shared;
use tasks::{Stage, Tasks};
use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};

use crate::access::{self, Access};
use crate::backup::Schedule;
use crate::channels::Channels;
use crate::commands::{AlarmStore, Commands, ReloadRequests, Reloader};
use crate::config::Config;
use crate::delivery::Delivery;
use crate::history::{self, History};
use crate::hub::Hub;
use crate::notify::Notifier;
use crate::state::Store;

/// How long a stop waits for running commands. With the stages' own timeouts, it keeps a stop under 3 s.
const COMMANDS_TIMEOUT: Duration = Duration::from_millis(500);
/// For each of the two runtimes. Further blocking calls wait for a thread.
const MAX_BLOCKING_THREADS: usize = 16;
/// The tasks that run between two looks at the sockets. With more than the hundred links that poll together, their
/// replies are taken together too, and share one write to the broker.
const EVENT_INTERVAL: u32 = 128;

struct Service {
    /// The configuration in force.
    config: Config,
    shared: Shared,
    plant: plant::Plant,
    reloads: ReloadRequests,
    history: history::Monitor,
}

/// Runs the gateway until SIGTERM or SIGINT. `ready` is called once everything listens.
pub fn run(config: Config, ready: impl FnOnce(&Endpoints)) -> Result<()> {
    process::limit_heap_arenas();
    process::raise_open_files(&config)?;
    let _lock = process::lock_data_dir(&config.gateway.data_dir)?;
    let mut background = tokio::runtime::Builder::new_multi_thread();
    background.worker_threads(2).thread_name("background");
    let background = background.max_blocking_threads(MAX_BLOCKING_THREADS).enable_all().build()?;
    let mut polling = tokio::runtime::Builder::new_current_thread();
    polling.event_interval(EVENT_INTERVAL);
    let polling = polling.max_blocking_threads(MAX_BLOCKING_THREADS).enable_all().build()?;
    let outcome = polling.block_on(serve(config, background.handle().clone(), ready));
    // A write to a hung disk cannot be cancelled, and must not hold up the exit.
    polling.shutdown_background();
    background.shutdown_background();
    outcome
}

async fn serve(config: Config, background: Handle, ready: impl FnOnce(&Endpoints)) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let hangup = signal(SignalKind::hangup())?;
    let data_dir = config.gateway.data_dir.clone();
    let (tasks, mut exits) = Tasks::new(background.clone());
    let starting = background.spawn(Service::start(config, tasks.clone()));
    let (mut service, endpoints) = match starting.await? {
        Ok(started) => started,
        Err(error) => {
            tasks.stop_all().await;
            return Err(error);
        }
    };
    service.plant.apply(&service.config.encoders, &service.config.axes).await;
    tasks.open_servers();
    endpoints.write(&data_dir).await;
    tasks.background(Stage::Outputs, "heap", process::return_free_memory);
    process::notify_ready();
    ready(&endpoints);

    // A stop abandons a reload, which may be waiting for a silent device.
    let outcome = tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        Some(task) = exits.recv() => Err(anyhow!("the task {task:?} ended, which is a bug; stopping so as to be restarted")),
        never = reload::on_request(&mut service.config, &service.shared, &mut service.plant, &mut service.reloads, hangup) => match never {},
    };
    process::notify_stopping();
    let stopped = service.stop(&tasks).await;
    Endpoints::remove(&data_dir).await;
    stopped.and(outcome)
}

impl Service {
    /// Runs on the background runtime, and starts all but the encoders.
    async fn start(config: Config, tasks: Tasks) -> Result<(Self, Endpoints)> {
        let data_dir = &config.gateway.data_dir;
        let hub = Hub::new(&config.gateway.id);
        let History { writer, reader, outbox, encoders: in_history } = History::open(&config, &hub).await?;
        let store = Arc::new(Store::new(data_dir));
        let channels = Channels::open(hub.clone(), store.clone(), in_history).await?;
        tasks.background(Stage::Outputs, "state", |stop| channels.clone().run_persister(stop));
        tasks.background(Stage::Field, "deadlines", |stop| channels.clone().run_deadlines(stop));
        tasks.background(Stage::Field, "usage", |stop| channels.clone().run_usage(stop));
        if let Some(schedule) = Schedule::new(&config, store.clone()) {
            tasks.background(Stage::Field, "backup", |stop| schedule.run(hub.clone(), stop));
        }
        let access = Arc::new(Access::new(access::establish_token(data_dir), config.users.clone()));
        let history = writer.monitor();
        let alarms = AlarmStore::open(hub.clone(), store.clone(), history.clone()).await;
        tasks.background(Stage::Outputs, "alarms", |stop| alarms.clone().run(stop));
        let commands = Commands::open(hub.clone(), channels.clone(), store, history.clone(), alarms).await;
        let (reloader, reloads) = Reloader::new();
        let (notifier, receivers) = Notifier::new(hub.clone(), outbox.clone(), history.clone(), &config.notify);
        tasks.background(Stage::Outputs, "notify", |stop| receivers.run(stop));
        let delivery = Delivery::new(outbox);
        let shared = Shared { hub: hub.clone(), access, commands, reloader, history: reader, delivery, notifier };
        let endpoints = outputs::start(&config, &shared, &tasks).await?;

        let version = env!("CARGO_PKG_VERSION");
        hub.event(NewEvent::notice(
            Notice::Started,
            Severity::Info,
            format!("encgate {version} started"),
            json!({ "version": version }),
        ));
        tasks.background(Stage::Last, "history", |stop| writer.run(stop));
        tasks.background(Stage::Outputs, "backlog", |stop| shared.delivery.clone().run(stop));
        shared.commands.recover().await;
        tasks.polling(Stage::Outputs, "heartbeat", |stop| process::heartbeat(hub.clone(), stop));
        tasks.background(Stage::Outputs, "watchdog", |stop| process::feed_watchdog(hub.clone(), stop));
        let plant = plant::Plant::new(hub, channels, tasks);
        Ok((Self { config, shared, plant, reloads, history }, endpoints))
    }

    /// Fails if samples or events are lost.
    async fn stop(self, tasks: &Tasks) -> Result<()> {
        drop(self.reloads);
        let _ = tokio::time::timeout(COMMANDS_TIMEOUT, self.shared.commands.finish()).await;
        tasks.stop(Stage::Field).await;
        self.plant.stop();
        self.shared.hub.event(NewEvent::notice(Notice::Stopped, Severity::Info, "encgate stopped", json!({})));
        // The history does not wait for the outputs. Its last commit then only saves what they have delivered.
        self.history.commit_now();
        tasks.stop_all().await;
        Ok(self.history.check_all_stored()?)
    }
}
