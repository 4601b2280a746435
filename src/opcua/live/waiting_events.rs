//! The events that wait for room in an item's queue. Many clients ask for a queue of one, and would lose all others.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use opcua::nodes::TypeTree;
use opcua::server::{MonitoredItem, Subscription};
use opcua::types::AttributeId;

use crate::opcua::alarm_event::AlarmEvent;

/// An event is dropped once the gateway has had this many newer ones.
const MAX_WAITING: usize = 10_000;
/// All items that listen to events share this many entries.
const MAX_ENTRIES: usize = 200_000;

/// The events that one subscription's items have yet to get.
#[derive(Default)]
pub struct WaitingEvents(HashMap<u32, VecDeque<Arc<AlarmEvent>>>);

impl WaitingEvents {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `all_listeners` counts the items that listen to events in all subscriptions.
    pub fn add(&mut self, subscription: &Subscription, events: &[Arc<AlarmEvent>], all_listeners: usize) {
        let max_length = (MAX_ENTRIES / all_listeners.max(1)).clamp(1, MAX_WAITING);
        for item in listeners(subscription) {
            let notifier = &item.item_to_monitor().node_id;
            let newest = events.iter().rev().filter(|event| event.is_reported_by(notifier)).take(max_length);
            let newest: Vec<_> = newest.cloned().collect();
            if !newest.is_empty() {
                self.0.entry(item.id()).or_default().extend(newest.into_iter().rev());
            }
        }
        let oldest_kept = events.last().map_or(0, |event| event.number.saturating_sub(MAX_WAITING as u64));
        for queue in self.0.values_mut() {
            while queue.len() > max_length || queue.front().is_some_and(|event| event.number < oldest_kept) {
                queue.pop_front();
            }
            queue.shrink_to(max_length);
        }
    }

    pub fn deliver(&mut self, subscription: &mut Subscription, tree: &dyn TypeTree) {
        self.0.retain(|id, queue| {
            // An event that the item's filter rejects takes no room in the queue.
            while let Some(item) = subscription.get(id).filter(|item| !item.has_notifications() && !queue.is_empty()) {
                for event in queue.drain(..item.queue_size().min(queue.len())) {
                    subscription.notify_event(id, &*event, tree);
                }
            }
            subscription.contains_key(id) && !queue.is_empty()
        });
    }
}

/// The items of a subscription that listen to events.
pub fn listeners(subscription: &Subscription) -> impl Iterator<Item = &MonitoredItem> {
    subscription
        .items()
        .filter(|item| item.is_sampling() && item.item_to_monitor().attribute_id == AttributeId::EventNotifier)
}
