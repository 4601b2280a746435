//! Subscriptions: from the hub's samples and alarms to the library's monitored items.
//!
//! All but the inbox runs on the server's thread. Nothing here waits for a client: what one does not fetch
//! fills only its own bounded queues.

mod inbox;
mod item;
mod subscription;
mod waiting_events;

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use encgate_core::model::{Event, Sample};
pub use inbox::Inbox;
use inbox::Update;
use item::Item;
use opcua::nodes::DefaultTypeTree;
use opcua::server::node_manager::RequestContext;
use opcua::server::{CreateMonitoredItem, MonitoredItemHandle, ServerHandle, SubscriptionCache};
use opcua::sync::RwLock;
use opcua::types::StatusCode;
use parking_lot::Mutex;
use subscription::SubscriptionItems;
pub use subscription::TICK;
use waiting_events::WaitingEvents;

use super::alarm_event::AlarmEvent;
use super::compat::data_change::NO_SAMPLING_MS;
use super::compat::proxy::accounts::SharedAccounts;
use super::compat::sessions::Sessions;
use super::login::Logins;
use super::space::{Member, values};
use crate::hub::{ChannelInfo, Hub};

/// How often the variables that do not come from samples are compared, and ended subscriptions are looked for.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub struct Live {
    inbox: Arc<Inbox>,
    hub: Arc<Hub>,
    logins: Arc<Logins>,
    accounts: SharedAccounts,
    library: OnceLock<(Arc<SubscriptionCache>, Arc<RwLock<DefaultTypeTree>>)>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    sessions: Sessions,
    /// By subscription id.
    subscriptions: HashMap<u32, SubscriptionItems>,
    /// Each with the id of its session.
    events_by_subscription: HashMap<u32, (u32, WaitingEvents)>,
    /// May list items that are gone, until the next sweep.
    by_encoder: HashMap<String, Vec<MonitoredItemHandle>>,
    has_stale_handles: bool,
    swept: Option<Instant>,
}

impl Live {
    pub fn new(inbox: Arc<Inbox>, hub: Arc<Hub>, logins: Arc<Logins>, accounts: SharedAccounts) -> Self {
        Self { inbox, hub, logins, accounts, library: OnceLock::new(), state: Mutex::default() }
    }

    pub fn attach(&self, server: &ServerHandle) {
        self.library.get_or_init(|| (server.subscriptions().clone(), server.info().type_tree.clone()));
    }

    pub fn add_session(&self, context: &RequestContext) {
        self.state.lock().sessions.add(context);
        self.inbox.wants_events.store(true, Ordering::SeqCst);
    }

    /// Whether no session or subscription is left.
    pub fn is_idle(&self) -> bool {
        self.state.lock().sessions.is_empty()
    }

    pub fn longest_publishing_interval(&self) -> Duration {
        let Some((cache, _)) = self.library.get() else { return Duration::ZERO };
        let state = self.state.lock();
        let interval = |(mut session, id)| {
            state.sessions.with(cache, &mut session, id, |subscription| subscription.publishing_interval())
        };
        state.sessions.subscriptions(cache).into_iter().filter_map(interval).max().unwrap_or_default()
    }

    pub fn add_item(&self, session: u32, asked: &mut CreateMonitoredItem, info: &ChannelInfo, member: Member) {
        let state = &mut *self.state.lock();
        let now = Instant::now();
        let handle = asked.handle();
        // From here on each sample is either the one read below or in the inbox.
        self.inbox.wants_samples.store(true, Ordering::SeqCst);
        let (seq, initial) = match (member, values::latest(info)) {
            (Member::Sampled(field), Some(sample)) => (sample.seq, values::sampled(&sample, field)),
            (Member::Sampled(field), None) => (0, values::unsampled(info, field)),
            _ => (0, values::current(info, member)),
        };
        let item = Item::new(member, seq, asked.sampling_interval(), asked.queue_size(), initial.clone(), now);
        asked.set_initial_value(initial);
        asked.revise_sampling_interval(NO_SAMPLING_MS);
        let items =
            state.subscriptions.entry(handle.subscription_id).or_insert_with(|| SubscriptionItems::new(session, now));
        items.items.insert(handle.monitored_item_id, item);
        // The first delivery adapts the item to its subscription.
        items.update(handle.monitored_item_id, now, |_| true);
        state.by_encoder.entry(info.name().into()).or_default().push(handle);
    }

    pub fn remove_items(&self, handles: impl Iterator<Item = MonitoredItemHandle>) {
        let state = &mut *self.state.lock();
        for handle in handles {
            if let Some(subscription) = state.subscriptions.get_mut(&handle.subscription_id) {
                subscription.items.remove(&handle.monitored_item_id);
            }
        }
        state.has_stale_handles = true;
    }

    /// Offers the latest values again, after a change of monitoring mode.
    pub fn repeat_values(&self, handles: impl Iterator<Item = MonitoredItemHandle>) {
        let state = &mut *self.state.lock();
        let now = Instant::now();
        handles.for_each(|handle| state.change_item(handle, now, Item::repeat));
    }

    pub fn modify_item(&self, handle: MonitoredItemHandle, sampling_ms: f64, queue_size: usize) {
        let now = Instant::now();
        self.state.lock().change_item(handle, now, |item| item.modify(sampling_ms, queue_size, now));
    }

    pub fn tick(&self, now: Instant) {
        let Some((cache, tree)) = self.library.get() else { return };
        let batch = self.inbox.take();
        let state = &mut *self.state.lock();
        for update in batch.updates {
            match update {
                Update::Sample(sample, at) => state.offer(&sample, at),
                Update::Changed(encoder) => state.refresh(&self.hub, &encoder, now),
            }
        }
        if batch.has_overflowed {
            self.hub
                .channels()
                .iter()
                .filter_map(|info| values::latest(info))
                .for_each(|sample| state.offer(&sample, now));
        }
        if state.swept.is_none_or(|then| now >= then + SWEEP_INTERVAL) {
            state.swept = Some(now);
            self.sweep(state, cache, now);
        }
        if !batch.alarms.is_empty() {
            self.queue_events(state, cache, batch.alarms);
        }
        let paused = self.accounts.lock().paused_subscriptions();
        let State { sessions, subscriptions, events_by_subscription, .. } = state;
        for (&id, items) in subscriptions.iter_mut().filter(|(id, items)| items.has_work(now) && !paused.contains(*id))
        {
            let mut session = items.session;
            sessions.with(cache, &mut session, id, |subscription| items.deliver(subscription, now));
            items.session = session;
        }
        events_by_subscription.retain(|&id, (session, waiting)| {
            if paused.contains(&id) {
                return true;
            }
            let delivered =
                sessions.with(cache, session, id, |subscription| waiting.deliver(subscription, &*tree.read()));
            delivered.is_some() && !waiting.is_empty()
        });
    }

    fn sweep(&self, state: &mut State, cache: &SubscriptionCache, now: Instant) {
        state.sessions.forget_ended();
        state.end_subscriptions(cache, &self.logins);
        if std::mem::take(&mut state.has_stale_handles) {
            let State { subscriptions, by_encoder, .. } = state;
            subscriptions.values_mut().for_each(SubscriptionItems::forget_deleted);
            let exists = |handle: &MonitoredItemHandle| {
                (subscriptions.get(&handle.subscription_id))
                    .is_some_and(|items| items.items.contains_key(&handle.monitored_item_id))
            };
            by_encoder.values_mut().for_each(|handles| handles.retain(exists));
            by_encoder.retain(|_, handles| !handles.is_empty());
        }
        for encoder in state.by_encoder.keys().cloned().collect::<Vec<_>>() {
            state.refresh(&self.hub, &encoder, now);
        }
        self.inbox.wants_samples.store(!state.subscriptions.is_empty(), Ordering::SeqCst);
        self.inbox.wants_events.store(!state.sessions.is_empty(), Ordering::SeqCst);
    }

    fn queue_events(&self, state: &mut State, cache: &SubscriptionCache, alarms: Vec<Event>) {
        let events: Vec<_> = alarms.into_iter().map(|event| Arc::new(AlarmEvent::new(event))).collect();
        let State { sessions, events_by_subscription, .. } = state;
        let mut subscriptions = sessions.subscriptions(cache);
        subscriptions
            .retain(|&(session, _)| sessions.token(session).is_some_and(|token| self.logins.may_read(&token).is_ok()));
        let count_listeners = |&(mut session, id): &(u32, u32)| {
            sessions.with(cache, &mut session, id, |subscription| waiting_events::listeners(subscription).count())
        };
        let listeners: usize = subscriptions.iter().filter_map(count_listeners).sum();
        for (mut session, id) in subscriptions {
            let (_, waiting) = events_by_subscription.entry(id).or_insert_with(|| (session, WaitingEvents::default()));
            sessions.with(cache, &mut session, id, |subscription| waiting.add(subscription, &events, listeners));
        }
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        self.inbox.wants_samples.store(false, Ordering::SeqCst);
        self.inbox.wants_events.store(false, Ordering::SeqCst);
        self.inbox.take();
    }
}

impl State {
    fn change_item(&mut self, handle: MonitoredItemHandle, now: Instant, change: impl FnOnce(&mut Item)) {
        if let Some(subscription) = self.subscriptions.get_mut(&handle.subscription_id) {
            subscription.update(handle.monitored_item_id, now, |item| {
                change(item);
                true
            });
        }
    }

    fn each_item(&mut self, encoder: &str, now: Instant, mut change: impl FnMut(&mut Item) -> bool) {
        for handle in self.by_encoder.get(encoder).into_iter().flatten() {
            if let Some(items) = self.subscriptions.get_mut(&handle.subscription_id) {
                items.update(handle.monitored_item_id, now, &mut change);
            }
        }
    }

    fn offer(&mut self, sample: &Sample, at: Instant) {
        self.each_item(&sample.series.encoder, at, |item| {
            let Member::Sampled(field) = item.member else { return false };
            if sample.seq <= item.seq {
                return false;
            }
            item.seq = sample.seq;
            let value = values::sampled(sample, field);
            // A filter may ask for each new time of a measurement.
            let is_new = field.is_measured() || item.differs(&value);
            if is_new {
                item.offer(value, at);
            }
            is_new
        });
    }

    /// Offers what has changed other than by a sample.
    fn refresh(&mut self, hub: &Hub, encoder: &str, now: Instant) {
        let info = hub.channel(encoder);
        let has_sample = info.as_deref().and_then(values::latest).is_some();
        self.each_item(encoder, now, |item| {
            let value = match (&info, item.member) {
                (None, _) => values::bad(StatusCode::BadNodeIdUnknown),
                (_, Member::Sampled(_)) if has_sample => return false,
                (Some(info), Member::Sampled(field)) => values::unsampled(info, field),
                (Some(info), member) => values::current(info, member),
            };
            let is_new = item.differs(&value);
            if is_new {
                item.offer(value, now);
            }
            is_new
        });
    }

    /// Drops the items of subscriptions that are gone, and ends those of a user who may not read any more.
    fn end_subscriptions(&mut self, cache: &SubscriptionCache, logins: &Logins) {
        let Self { sessions, subscriptions, .. } = self;
        let count = subscriptions.len();
        subscriptions.retain(|&id, items| {
            if items.items.is_empty() || sessions.with(cache, &mut items.session, id, |_| ()).is_none() {
                return false;
            }
            let mut session = items.session;
            let Some(Err(status)) = sessions.token(session).map(|token| logins.may_read(&token)) else { return true };
            sessions.with(cache, &mut session, id, |subscription| items.end(subscription, status));
            false
        });
        self.has_stale_handles |= subscriptions.len() != count;
    }
}
