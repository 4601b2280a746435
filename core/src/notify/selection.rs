//! Which events a receiver gets.

use crate::alarm_list::ListedAlarm;
use crate::model::{Alarm, Event, EventKind, Notice, Severity};

/// A channel's name, in which `*` stands for any text.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pattern(pub String);

impl Pattern {
    pub fn matches(&self, name: &str) -> bool {
        let mut parts = self.0.split('*');
        let Some(rest) = parts.next().and_then(|start| name.strip_prefix(start)) else { return false };
        let Some(end) = parts.next_back() else { return rest.is_empty() };
        let rest = parts.try_fold(rest, |rest, part| rest.split_once(part).map(|(_, after)| after));
        rest.is_some_and(|rest| rest.ends_with(end))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Selection {
    /// This or worse.
    pub severity: Severity,
    /// `None` takes every channel, and the gateway's own events.
    pub encoders: Option<Vec<Pattern>>,
}

impl Selection {
    pub fn takes(&self, event: &Event) -> bool {
        self.covers(event.encoder.as_deref(), urgency(event)) && !event.is_repeated()
    }

    pub fn reminds_of(&self, alarm: &ListedAlarm) -> bool {
        !alarm.acknowledged && self.covers(Some(&alarm.encoder), alarm.severity)
    }

    fn covers(&self, encoder: Option<&str>, severity: Severity) -> bool {
        let has_channel =
            |patterns: &Vec<Pattern>| encoder.is_some_and(|name| patterns.iter().any(|p| p.matches(name)));
        severity >= self.severity && self.encoders.as_ref().is_none_or(has_channel)
    }
}

/// The severity by which an event is selected. A return to normal has that of the fault, so that it goes to the same
/// receivers.
fn urgency(event: &Event) -> Severity {
    match event.kind {
        EventKind::AlarmCleared => event.code.parse().map_or(event.severity, Alarm::severity),
        EventKind::Notice => match event.code.parse() {
            Ok(Notice::HistoryResumed | Notice::ArchiveResumed) => Severity::Error,
            Ok(Notice::BrokerOnline | Notice::DatabaseOnline) => Severity::Warning,
            _ => event.severity,
        },
        // A refusal has changed nothing, its sender has been told, and anyone can cause one.
        EventKind::Command if event.severity == Severity::Warning => Severity::Info,
        _ => event.severity,
    }
}
