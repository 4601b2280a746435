//! The running encoders and their links. Each starts and stops singly, so a reload disturbs only what it changes.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::tasks::{Stage, Tasks};
use crate::channels::{Channels, Control, Controls};
use crate::commands::Reloaded;
use crate::config::{Axis, Encoder};
use crate::field::modbus::PollTimers;
use crate::field::{self, Target};
use crate::hub::Hub;

struct Link {
    controls: Controls,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

pub struct Plant {
    hub: Arc<Hub>,
    channels: Arc<Channels>,
    tasks: Tasks,
    timers: Arc<PollTimers>,
    links: HashMap<Target, Link>,
    encoders: Vec<Arc<Encoder>>,
    axes: Vec<Arc<Axis>>,
}

impl Plant {
    pub fn new(hub: Arc<Hub>, channels: Arc<Channels>, tasks: Tasks) -> Self {
        Self {
            hub,
            channels,
            tasks,
            timers: Arc::default(),
            links: HashMap::new(),
            encoders: Vec::new(),
            axes: Vec::new(),
        }
    }

    /// Makes these the running channels, and says which that added, changed and removed.
    pub async fn apply(&mut self, encoders: &[Arc<Encoder>], axes: &[Arc<Axis>]) -> Reloaded {
        // These go first, since an encoder may take over a name.
        let is_kept = |old: &Arc<Axis>| axes.iter().any(|new| new.name() == old.name());
        let removed_axes: Vec<String> =
            self.axes.iter().filter(|old| !is_kept(old)).map(|old| old.name().into()).collect();
        for name in &removed_axes {
            self.channels.stop(name, "its configuration has changed");
            self.hub.remove(name);
        }
        let mut report = self.apply_encoders(encoders).await;
        report.removed.extend(removed_axes);
        self.apply_axes(axes, &mut report);
        let names = encoders.iter().map(|encoder| encoder.name.as_str()).chain(axes.iter().map(|axis| axis.name()));
        self.hub.arrange(names.map(String::from).collect());
        self.channels.clear_alarms_of_stopped();
        self.hub.prune_alarms();
        report
    }

    fn apply_axes(&mut self, axes: &[Arc<Axis>], report: &mut Reloaded) {
        self.channels.set_axes(axes);
        for new in axes {
            match self.axes.iter().find(|old| old.name() == new.name()) {
                Some(old) if old == new => continue,
                Some(_) => report.changed.push(new.name().into()),
                None => report.added.push(new.name().into()),
            }
            if !new.enabled {
                self.hub.add(new.spec(), Arc::default());
            }
        }
        self.axes = axes.to_vec();
    }

    async fn apply_encoders(&mut self, encoders: &[Arc<Encoder>]) -> Reloaded {
        let by_name =
            |encoders: &[Arc<Encoder>]| encoders.iter().map(|e| (e.name.clone(), e.clone())).collect::<HashMap<_, _>>();
        let before = by_name(&self.encoders);
        let after = by_name(encoders);
        let leaving = self.encoders.iter().filter(|&old| after.get(&old.name) != Some(old));
        let mut releases: FuturesUnordered<_> =
            leaving.filter_map(|old| self.release(old, after.get(&old.name))).collect();
        while let Some(released) = releases.next().await {
            // Its watchdog may be running, so it waits for no other encoder. A bus may have to close first.
            if let Some(new) = released.filter(|new| new.attachment.bus().is_none()) {
                self.start(&new);
            }
        }
        self.stop_idle_links(encoders).await;

        let mut report = Reloaded::default();
        report
            .removed
            .extend(self.encoders.iter().map(|old| old.name.clone()).filter(|name| !after.contains_key(name)));
        report.removed.iter().for_each(|name| self.hub.remove(name));
        for new in encoders.iter().filter(|&new| before.get(&new.name) != Some(new)) {
            if before.contains_key(&new.name) { &mut report.changed } else { &mut report.added }.push(new.name.clone());
            if self.channels.get(&new.name).is_none() {
                self.start(new);
            }
        }
        self.encoders = encoders.to_vec();
        report
    }

    /// Ends every encoder's samples. The links have stopped already.
    pub fn stop(&self) {
        self.channels.stop_all();
    }

    /// Changes a running encoder in place if it can, else stops it and gives what is to start instead.
    fn release(
        &self,
        old: &Encoder,
        new: Option<&Arc<Encoder>>,
    ) -> Option<impl Future<Output = Option<Arc<Encoder>>> + use<>> {
        let channel = self.channels.get(&old.name)?.channel;
        let controls = self.links.get(&Target::from(&old.attachment))?.controls.clone();
        let channels = self.channels.clone();
        let new = new.cloned();
        Some(async move {
            // A command under way finishes first.
            let _lock = channel.command_lock.lock().await;
            let old = channel.config();
            if let Some(new) = new.clone().filter(|new| new.has_same_connection(&old)) {
                channel.reconfigure(new);
                return None;
            }
            let (done, released) = oneshot::channel();
            let _ = controls.send(Control::Remove { encoder: old.name.clone(), done });
            let _ = released.await;
            channels.stop(&old.name, "its configuration has changed");
            new.filter(|new| new.enabled)
        })
    }

    /// They are gone before any new link starts, since a changed bus may need the same port.
    async fn stop_idle_links(&mut self, encoders: &[Arc<Encoder>]) {
        let targets: HashSet<Target> =
            encoders.iter().filter(|encoder| encoder.enabled).map(|encoder| (&encoder.attachment).into()).collect();
        let idle = self.links.extract_if(|target, _| !targets.contains(target));
        join_all(idle.map(|(_, link)| {
            link.stop.cancel();
            link.task
        }))
        .await;
    }

    /// Runs on the polling thread without yielding, so a new link finds all its first channels waiting.
    fn start(&mut self, encoder: &Arc<Encoder>) {
        if !encoder.enabled {
            self.hub.add(encoder.spec(), Arc::default());
            return;
        }
        let target = Target::from(&encoder.attachment);
        let controls = self.links.get(&target).map(|link| link.controls.clone()).unwrap_or_else(|| {
            let (controls, received) = mpsc::unbounded_channel();
            let run = |stop| field::run_link(target.clone(), self.hub.clone(), self.timers.clone(), received, stop);
            let (stop, task) = self.tasks.polling(Stage::Field, &encoder.attachment.location(), run);
            self.links.insert(target, Link { controls: controls.clone(), stop, task });
            controls
        });
        let _ = controls.send(Control::Add(self.channels.start(encoder.clone(), controls.clone())));
    }
}
