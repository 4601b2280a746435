//! The configured channels, by name, by topic and in order.

use std::collections::HashMap;
use std::sync::Arc;

use super::channel_info::ChannelInfo;

#[derive(Default)]
pub(super) struct ChannelList {
    by_name: HashMap<String, Arc<ChannelInfo>>,
    order: Vec<String>,
    /// The name of the channel that last took each `topic`. It may have left it since.
    by_topic: HashMap<String, String>,
}

impl ChannelList {
    pub fn get(&self, name: &str) -> Option<&Arc<ChannelInfo>> {
        self.by_name.get(name)
    }

    pub fn at_topic(&self, topic: &str) -> Option<&Arc<ChannelInfo>> {
        self.get(self.by_topic.get(topic)?).filter(|info| info.spec.addresses.topic.as_deref() == Some(topic))
    }

    pub fn in_order(&self) -> Vec<Arc<ChannelInfo>> {
        self.order.iter().filter_map(|name| self.get(name).cloned()).collect()
    }

    /// Replaces the channel of the same name, if there is one.
    pub fn insert(&mut self, info: Arc<ChannelInfo>) {
        let name = info.name().to_owned();
        if let Some(topic) = &info.spec.addresses.topic {
            self.by_topic.insert(topic.clone(), name.clone());
        }
        if self.by_name.insert(name.clone(), info).is_none() {
            self.order.push(name);
        }
    }

    pub fn remove(&mut self, name: &str) -> Option<Arc<ChannelInfo>> {
        self.order.retain(|other| other != name);
        self.by_name.remove(name)
    }

    pub fn arrange(&mut self, names: Vec<String>) {
        self.order = names;
    }
}
