//! Which keys of one stream an output has yet to deliver. No I/O.
//!
//! Every key is in exactly one state: confirmed, live (in flight or yet to come), in the backlog, or claimed from the
//! backlog. A key stays pending until the broker confirms it. Where memory is short, confirmed keys become pending
//! again, never the reverse.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;

use crate::history::{Key, Ranges};

/// With more ranges in the backlog, the narrowest gaps between them are sent again.
const MAX_RANGES: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Id {
    Live(u64),
    Claim(u64),
}

#[derive(Debug)]
pub struct AckTracker {
    backlog: Ranges,
    claims: HashMap<u64, Range<Key>>,
    claims_made: u64,
    /// Live items in their order, each with whether it was confirmed, once that is known.
    live: VecDeque<(Key, Option<bool>)>,
    /// The id of the first of them.
    first_live_id: u64,
    /// The key from which all is live.
    live_from: Key,
}

impl Default for AckTracker {
    fn default() -> Self {
        Self {
            backlog: Ranges::default(),
            claims: HashMap::new(),
            claims_made: 0,
            live: VecDeque::new(),
            first_live_id: 0,
            live_from: Key::RUN_START,
        }
    }
}

impl AckTracker {
    /// Keys come in order.
    pub fn add_live(&mut self, key: Key) -> Id {
        self.live.push_back((key, None));
        Id::Live(self.first_live_id + self.live.len() as u64 - 1)
    }

    /// Claims the oldest range of the backlog, as far as it is committed.
    pub fn claim(&mut self, committed: Key) -> Option<(Id, Range<Key>)> {
        let keys = self.backlog.take_first(committed)?;
        self.claims_made += 1;
        self.claims.insert(self.claims_made, keys.clone());
        Some((Id::Claim(self.claims_made), keys))
    }

    /// Gives back the part of a claim from `end` on.
    pub fn truncate_claim(&mut self, id: Id, end: Key) {
        if let Id::Claim(number) = id
            && let Some(keys) = self.claims.get_mut(&number)
        {
            let rest = end..std::mem::replace(&mut keys.end, end);
            self.add_to_backlog(rest);
        }
    }

    /// Records an item's outcome. Returns whether the backlog has gained a part that may be ready to send.
    pub fn resolve(&mut self, id: Id, is_confirmed: bool) -> bool {
        let number = match id {
            Id::Live(number) => number,
            Id::Claim(number) => {
                let keys = self.claims.remove(&number).filter(|_| !is_confirmed);
                return keys.map(|keys| self.add_to_backlog(keys)).is_some();
            }
        };
        if let Some(item) = self.live.get_mut(number.wrapping_sub(self.first_live_id) as usize) {
            item.1 = Some(is_confirmed);
        }
        let was_empty = self.backlog.is_empty();
        while let Some(&(key, Some(is_confirmed))) = self.live.front() {
            // From just after the item before, so that missed neighbours make one range.
            if !is_confirmed {
                self.add_to_backlog(self.live_from..key.next());
            }
            self.live.pop_front();
            self.first_live_id += 1;
            self.live_from = key.next();
        }
        was_empty && !self.backlog.is_empty()
    }

    pub fn add_to_backlog(&mut self, keys: Range<Key>) {
        self.backlog.insert(keys);
        self.backlog.coarsen(MAX_RANGES);
    }

    /// Whether there is something to claim, now or after a commit.
    pub fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// What has to come from the history.
    pub fn backlog(&self) -> Ranges {
        self.backlog.iter().chain(self.claims.values().cloned()).collect()
    }

    /// What would have to be sent after a crash.
    pub fn pending(&self) -> Ranges {
        let mut pending = self.backlog();
        pending.insert(self.live_from..Key::END);
        pending
    }
}
