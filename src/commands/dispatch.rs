//! Admits commands from every interface, runs one at a time on each encoder, and audits them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use encgate_core::command::{self, Refusal, Unparsed};
use encgate_core::devices::DeviceRequest;
use encgate_core::model::{Action, Caller, Command, Failure, Parameters, Preview, Reply, Role};
use futures_util::TryFutureExt;
use tokio::sync::MutexGuard;
use tokio::time::{timeout, timeout_at};
use tokio_util::task::TaskTracker;

use super::alarm_store::AlarmStore;
use super::audit::Audit;
use super::execution::{Execution, START_TIMEOUT};
use super::log::CommandLog;
use super::reset_service;
use crate::channels::{Channels, Encoder};
use crate::history::Monitor;
use crate::hub::Hub;
use crate::state::{CommandEntry, Store, UnreadableEntry};

const MAX_RUNNING: usize = 256;
/// How long a reply waits for its audit event to be stored, so that whoever has the reply finds the event.
const AUDIT_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Commands {
    hub: Arc<Hub>,
    channels: Arc<Channels>,
    alarms: Arc<AlarmStore>,
    log: CommandLog,
    /// Held by a command that has an id and needs no device, so that a repeat of its id finds the first reply.
    without_device_lock: tokio::sync::Mutex<()>,
    history: Monitor,
    running: TaskTracker,
    runtime: tokio::runtime::Handle,
}

enum Answer {
    First(Reply),
    Repeated(Reply),
}

impl Commands {
    /// Commands will run on the caller's runtime.
    pub async fn open(
        hub: Arc<Hub>,
        channels: Arc<Channels>,
        store: Arc<Store>,
        history: Monitor,
        alarms: Arc<AlarmStore>,
    ) -> Arc<Self> {
        let (stored, unreadable) = store.commands().await.unwrap_or_else(|error| {
            // It may hide a command that a crash cut short.
            channels.void_all_stopped(&format!("the last commands cannot be read from {error}"));
            Default::default()
        });
        let log = CommandLog::new(store, stored, unreadable);
        Arc::new(Self {
            hub,
            channels,
            alarms,
            log,
            without_device_lock: tokio::sync::Mutex::default(),
            history,
            running: TaskTracker::new(),
            runtime: tokio::runtime::Handle::current(),
        })
    }

    /// Audits each command that a crash cut short, and takes it as made and unsaved. It comes before the channels start.
    pub async fn recover(&self) {
        for entry in self.log.unfinished() {
            let reply = self.assume_changed(&entry.encoder, Some(&entry.command), &entry.user, entry.via.as_str());
            self.record_reply(entry, reply).await;
        }
        for UnreadableEntry { number, encoder, user, via } in self.log.unreadable() {
            self.assume_changed(encoder, None, user, via);
            // Until the loss is on disk, the row must be there to cause it again.
            if let Err(error) = self.channels.persist().and_then(|()| self.log.forget(*number)).await {
                tracing::error!("{encoder}: the end of a command cannot be recorded in {error}");
            }
        }
    }

    fn assume_changed(&self, encoder: &str, command: Option<&Command>, user: &str, via: &str) -> Reply {
        let action = command.map(|command| command.command);
        let what = action.map_or("a command that state.db no longer shows", Action::as_str);
        let cause = format!("the gateway stopped in the middle of {what}");
        self.channels.change_stopped(encoder, |record| {
            record.reference.lost = Some(cause.clone());
            record.note_saved_state(action.is_none_or(|action| action == Action::Preset));
            record.unsaved = true;
        });
        let reply = Reply::failure(command.and_then(|command| command.id.clone()), Failure::OutcomeUnknown, cause);
        self.hub.event(Audit { encoder: Some(encoder), command, user, via, reply: &reply, is_repeat: false }.into());
        reply
    }

    /// What a command would do, with its warnings. It reads the device, writes nothing, and is not audited.
    pub async fn preview(&self, name: &str, body: &[u8]) -> Preview {
        let expires = Instant::now() + START_TIMEOUT;
        let preview = async {
            let command = command::parse(body).map_err(|unparsed| unparsed.refusal)?;
            command::check_arguments(&command)?;
            if command.command == Action::ResetService {
                return reset_service::preview(&self.hub, name).ok_or_else(|| self.not_running(name));
            }
            if command.command == Action::Acknowledge {
                return Ok(Preview { reply: Reply { ok: true, ..Reply::default() }, ..Preview::default() });
            }
            let encoder = self.encoder(name)?;
            let _lock = lock_unless_busy(&encoder, name, expires).await?;
            Ok(Execution::new(&encoder, &self.channels, &command, expires).preview().await)
        };
        preview.await.unwrap_or_else(|refusal: Refusal| Preview {
            reply: Reply::failure(None, Failure::Refused, refusal.to_string()),
            ..Preview::default()
        })
    }

    /// Runs a command given as JSON. One that is too long or malformed is refused, and audited like any other.
    pub async fn execute_json(self: &Arc<Self>, encoder: &str, body: &[u8], caller: Caller) -> Reply {
        match command::parse(body) {
            Ok(command) => self.execute(encoder, command, caller).await,
            Err(Unparsed { id, refusal }) => {
                self.once_audited(self.refuse(encoder, id, &caller, &refusal.to_string())).await
            }
        }
    }

    /// The command runs to its end even if the caller goes away.
    pub async fn execute(self: &Arc<Self>, encoder: &str, command: Command, caller: Caller) -> Reply {
        let id = command.id.clone();
        if self.running.len() >= MAX_RUNNING {
            return self.refuse(encoder, id, &caller, &Refusal::TooManyRunning.to_string());
        }
        let this = self.clone();
        let encoder = encoder.to_owned();
        let task = self.running.spawn_on(async move { this.run(&encoder, &command, &caller).await }, &self.runtime);
        let reply =
            task.await.unwrap_or_else(|_| Reply::failure(id, Failure::OutcomeUnknown, "the gateway is stopping"));
        self.once_audited(reply).await
    }

    async fn once_audited(&self, reply: Reply) -> Reply {
        let _ = timeout(AUDIT_TIMEOUT, self.history.events_stored()).await;
        reply
    }

    /// Audits and answers a command that its interface does not pass on, such as a retained one.
    pub fn refuse(&self, encoder: &str, id: Option<String>, caller: &Caller, reason: &str) -> Reply {
        self.audit(encoder, None, caller, Answer::First(Reply::failure(id, Failure::Refused, reason)))
    }

    /// The id of a command given as JSON, for the reply to one that is not passed on.
    pub fn id_of(body: &[u8]) -> Option<String> {
        command::parse(body).map_or_else(|unparsed| unparsed.id, |command| command.id)
    }

    /// Every parameter, read from the device now. On a listen bus, those that are known.
    pub async fn parameters(&self, name: &str) -> Result<Parameters, Refusal> {
        let encoder = self.encoder(name)?;
        let _lock = lock_unless_busy(&encoder, name, Instant::now() + START_TIMEOUT).await?;
        let mut readout =
            encoder.channel.with(|channel| channel.readout()).map_err(|error| Refusal::offline(name, error))?;
        if !encoder.channel.with(|channel| channel.settings().is_listen_only) {
            readout = encoder.read(DeviceRequest::ReadAll).await.map_err(|error| Refusal::offline(name, error))?;
        }
        Ok(readout.description.parameters.clone())
    }

    /// Refuses new commands, and waits for those under way.
    pub async fn finish(&self) {
        self.running.close();
        self.running.wait().await;
    }

    async fn run(&self, name: &str, command: &Command, caller: &Caller) -> Reply {
        let answer = self.admit(name, command, caller).await.unwrap_or_else(|refusal| {
            Answer::First(Reply::failure(command.id.clone(), Failure::Refused, refusal.to_string()))
        });
        self.audit(name, Some(command), caller, answer)
    }

    async fn admit(&self, name: &str, command: &Command, caller: &Caller) -> Result<Answer, Refusal> {
        if caller.who.role != Role::Operator {
            return Err(Refusal::NotAnOperator { user: caller.who.name.clone() });
        }
        let expires = Instant::now() + START_TIMEOUT;
        command::check_arguments(command)?;
        if matches!(command.command, Action::Acknowledge | Action::ResetService) {
            return self.run_without_device(name, command, caller).await;
        }
        let encoder = self.encoder(name)?;
        let _lock = match lock_unless_busy(&encoder, name, expires).await {
            Ok(lock) => lock,
            // To refuse a repeat of the command under way would say that it has done nothing.
            Err(_) if self.log.has_begun(name, command) => encoder.channel.command_lock.lock().await,
            Err(busy) => return Err(busy),
        };
        if let Some(first) = self.log.first_reply(name, command)? {
            return Ok(Answer::Repeated(first));
        }
        if self.running.is_closed() {
            return Err(Refusal::Stopping);
        }
        let entry = self.log.new_entry(name, command, caller);
        if command.id.is_some() {
            self.log.remember(entry.clone());
        }
        let outcome = Execution::new(&encoder, &self.channels, command, expires).run(self.log.sync(&entry)).await;
        if outcome.has_recorded_intent || command.id.is_some() {
            self.record_reply(entry, outcome.reply.clone()).await;
        }
        Ok(Answer::First(outcome.reply))
    }

    /// These work on a channel that is offline, and are never on disk as unfinished.
    async fn run_without_device(&self, name: &str, command: &Command, caller: &Caller) -> Result<Answer, Refusal> {
        self.hub.channel(name).ok_or_else(|| Refusal::UnknownEncoder { encoder: name.into() })?;
        // Commands without an id run together, and so share their writes.
        let mut _lock = None;
        if command.id.is_some() {
            let lock = timeout(START_TIMEOUT, self.without_device_lock.lock()).await;
            _lock = Some(lock.map_err(|_| Refusal::Expired(START_TIMEOUT))?);
        }
        if let Some(first) = self.log.first_reply(name, command)? {
            return Ok(Answer::Repeated(first));
        }
        if self.running.is_closed() {
            return Err(Refusal::Stopping);
        }
        let reply = match command.command {
            Action::Acknowledge => self.acknowledge(name, command, caller).await,
            _ => reset_service::reset(&self.channels, name, command).await.ok_or_else(|| self.not_running(name))?,
        };
        if command.id.is_some() {
            self.record_reply(self.log.new_entry(name, command, caller), reply.clone()).await;
        }
        Ok(Answer::First(reply))
    }

    async fn acknowledge(&self, name: &str, command: &Command, caller: &Caller) -> Reply {
        let note = command.note.as_deref().map(str::trim).filter(|note| !note.is_empty());
        let taken = self.hub.alarms.list.lock().acknowledge(name, command.alarm, &caller.who.name, note);
        let mut reply = Reply { id: command.id.clone(), ok: true, new: serde_json::json!(taken), ..Reply::default() };
        if taken.is_empty() {
            let what = command.alarm.map_or("alarm".into(), |alarm| alarm.to_string());
            reply.warnings.push(format!("{name} has no {what} that waits to be acknowledged"));
        } else if let Err(error) = self.alarms.persist().await {
            reply.warnings.push(format!("a restart may undo this, since it cannot be stored in {error}"));
        }
        reply
    }

    /// The records go first: for as long as the entry is unfinished on disk, a crash voids the reference anyway.
    async fn record_reply(&self, mut entry: CommandEntry, reply: Reply) {
        entry.reply = Some(reply);
        self.log.remember(entry.clone());
        if let Err(error) = self.channels.persist().and_then(|()| self.log.sync(&entry)).await {
            tracing::error!("{}: the end of a command cannot be recorded in {error}", entry.encoder);
        }
    }

    fn encoder(&self, name: &str) -> Result<Encoder, Refusal> {
        self.channels.get(name).ok_or_else(|| self.not_running(name))
    }

    /// Why there is no running encoder of this name.
    fn not_running(&self, name: &str) -> Refusal {
        match self.hub.channel(name) {
            Some(info) if info.spec.enabled && info.spec.axis.is_some() => Refusal::NoDevice { encoder: name.into() },
            Some(_) => Refusal::Parked { encoder: name.into() },
            None => Refusal::UnknownEncoder { encoder: name.into() },
        }
    }

    fn audit(&self, name: &str, command: Option<&Command>, caller: &Caller, answer: Answer) -> Reply {
        let is_repeat = matches!(answer, Answer::Repeated(_));
        let (Answer::First(reply) | Answer::Repeated(reply)) = answer;
        let encoder = self.hub.channel(name).map(|_| name);
        let audit =
            Audit { encoder, command, user: &caller.who.name, via: caller.via.as_str(), reply: &reply, is_repeat };
        self.hub.event(audit.into());
        reply
    }
}

async fn lock_unless_busy<'a>(encoder: &'a Encoder, name: &str, until: Instant) -> Result<MutexGuard<'a, ()>, Refusal> {
    let lock = timeout_at(until.into(), encoder.channel.command_lock.lock()).await;
    lock.map_err(|_| Refusal::Busy { encoder: name.into() })
}
