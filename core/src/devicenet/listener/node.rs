//! One sniffed node: its readings, and what its master has done to it.

use std::time::{Duration, Instant};

use super::auto_save::{AUTO_SAVE, AutoSave};
use super::change::{Change, moves_zero};
use crate::can::Arrival;
use crate::devicenet::event::{Event, Statistic};
use crate::devicenet::fault::{Cause, Flood, NodeFault};
use crate::devicenet::wire::{
    BodyFormat, DuplicateMacCheck, ErrorResponse, ExplicitFrame, Reassembler, Reassembly, Request, Response, service,
};
use crate::devices::cip::objects::{PRESET, SERIAL};
use crate::devices::cip::{self, CipError, CipModel, Layout};
use crate::model::{Alarm, Alarms, ParameterValue, Parameters, Reading, SniffedParameters, Speed};

/// The wait for the response to a change. Readings are dropped meanwhile, since they may show the change already.
const RESPONSE_TIMEOUT: Duration = Duration::from_millis(250);
/// A master may poll again before the node has answered.
const MAX_UNANSWERED_POLLS: u8 = 8;

const VELOCITY_FORMAT: &str = "velocity_format";
const UNSEEN_RESTART: &str = "it may have restarted unheard, and its master was not heard to save an earlier change";

pub struct Node {
    model: &'static dyn CipModel,
    pub interval: Duration,
    pub offline_after: Duration,
    configured: Parameters,
    /// As configured, and then as sniffed.
    sniffed: SniffedParameters,
    has_unsaved_reference: bool,
    /// There was a gap in its traffic while its reference was unsaved, and it has given no reading since.
    may_have_reverted: bool,
    auto_save: AutoSave,
    layout: Result<Layout, CipError>,
    is_described: bool,
    format: Option<BodyFormat>,
    reassembler: Reassembler,
    pending: Option<(Instant, Change)>,
    /// The last request, after `RESPONSE_TIMEOUT`. Its response may still come.
    overdue: Option<Change>,
    /// `None` once its silence has been reported.
    last_io_at: Option<Instant>,
    unanswered_polls: u8,
    last_reading_at: Option<Instant>,
    velocity: Option<(Instant, Speed)>,
    io_error: Option<Cause>,
}

impl Node {
    pub fn new(
        now: Instant,
        model: &'static dyn CipModel,
        configured: &Parameters,
        interval: Duration,
        offline_after: Duration,
    ) -> Self {
        Self {
            model,
            interval,
            offline_after,
            configured: configured.clone(),
            sniffed: SniffedParameters::as_configured(configured),
            has_unsaved_reference: false,
            may_have_reverted: false,
            auto_save: AutoSave::default(),
            layout: model.sniffed(configured).map(|(_, layout)| layout),
            is_described: false,
            format: None,
            reassembler: Reassembler::default(),
            pending: None,
            overdue: None,
            last_io_at: Some(now),
            unanswered_polls: 0,
            last_reading_at: None,
            velocity: None,
            io_error: None,
        }
    }

    pub fn resume(&mut self, sniffed: SniffedParameters, has_unsaved_reference: bool, emit: &mut impl FnMut(Event)) {
        self.sniffed = sniffed;
        self.has_unsaved_reference = has_unsaved_reference;
        self.update_layout();
        self.note_gap(emit);
    }

    pub fn attach(&mut self, now: Instant, emit: &mut impl FnMut(Event)) {
        self.close_request(emit);
        self.note_gap(emit);
        self.last_io_at = Some(now);
        self.is_described = false;
    }

    pub fn handle_timeout(&mut self, now: Instant, mac: u8, flood: Option<Flood>, emit: &mut impl FnMut(Event)) {
        if self.pending.as_ref().is_some_and(|(until, _)| now >= *until) {
            self.stop_waiting(emit);
        }
        if self.last_io_at.is_some_and(|at| now >= at + self.offline_after) {
            let cause = flood.map(Cause::Flood).or(self.io_error.take());
            self.lose(mac, cause.unwrap_or(Cause::NotSniffed { timeout: self.offline_after }), emit);
        }
    }

    pub fn is_lost(&self) -> bool {
        self.last_io_at.is_none()
    }

    pub fn lose(&mut self, mac: u8, cause: Cause, emit: &mut impl FnMut(Event)) {
        emit(Event::Lost(NodeFault { mac, cause }));
        self.last_io_at = None;
        self.io_error = None;
        self.is_described = false;
        self.note_gap(emit);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let silence = self.last_io_at.map(|at| at + self.offline_after);
        silence.into_iter().chain(self.pending.as_ref().map(|(until, _)| *until)).min()
    }

    fn update_layout(&mut self) {
        self.layout = self.model.sniffed(&self.sniffed.current).map(|(_, layout)| layout);
        self.is_described = false;
        self.velocity = None;
    }

    fn describe(&mut self, emit: &mut impl FnMut(Event)) {
        if let Ok((scale, _)) = self.model.sniffed(&self.sniffed.current) {
            emit(Event::Described(Box::new(cip::description(scale, self.sniffed.current.clone()))));
            self.is_described = true;
        }
    }

    /// The node was not heard for a while, so it may have had a power cycle that undid its unsaved changes.
    fn note_gap(&mut self, emit: &mut impl FnMut(Event)) {
        self.auto_save = AutoSave::default();
        self.unanswered_polls = 0;
        // No check of the position would show a velocity in the wrong unit, so it is derived instead.
        if self.sniffed.current.get(VELOCITY_FORMAT) != self.sniffed.saved.get(VELOCITY_FORMAT)
            && self.sniffed.current.remove(VELOCITY_FORMAT).is_some()
        {
            self.update_layout();
            self.emit_sniffed(emit);
        }
        if self.has_unsaved_reference && !std::mem::replace(&mut self.may_have_reverted, true) {
            emit(Event::ReferenceLost(UNSEEN_RESTART.to_owned()));
        }
    }

    pub fn handle_poll(&mut self) {
        self.unanswered_polls = MAX_UNANSWERED_POLLS.min(self.unanswered_polls + 1);
    }

    /// A response without a poll is an old one that the node's controller sends again.
    pub fn handle_poll_response(&mut self, arrival: Arrival, data: &[u8], emit: &mut impl FnMut(Event)) {
        if self.unanswered_polls > 0 {
            self.unanswered_polls -= 1;
            self.handle_io(arrival, data, emit);
        } else if !data.is_empty() {
            self.reject_io(arrival.at, Cause::NotPolled, emit);
        }
    }

    fn reject_io(&mut self, now: Instant, cause: Cause, emit: &mut impl FnMut(Event)) {
        self.io_error = Some(cause);
        // So that the error is reported, also for a node that is offline already.
        self.last_io_at.get_or_insert(now);
        emit(Event::Statistic(Statistic::Error));
    }

    pub fn handle_io(&mut self, arrival: Arrival, data: &[u8], emit: &mut impl FnMut(Event)) {
        let now = arrival.at;
        // An empty one is no reading, or the node's acknowledgement of its master's outputs.
        if data.is_empty() {
            return;
        }
        let decoded = self
            .layout
            .as_ref()
            .map_err(CipError::clone)
            .and_then(|it| it.decode(data).ok_or_else(|| it.mismatch(data)));
        let io = match decoded {
            Ok(io) => io,
            Err(error) => return self.reject_io(now, error.into(), emit),
        };
        self.last_io_at = self.last_io_at.max(Some(now));
        self.io_error = None;
        let is_in_doubt = self.pending.as_ref().is_some_and(|(_, change)| self.has_effect(change));
        if is_in_doubt || self.last_reading_at.is_some_and(|at| now < at) {
            return emit(Event::Statistic(Statistic::Error));
        }
        if self.pending.is_none() && self.auto_save.confirm(arrival) {
            self.commit(Change::Save, emit);
        }
        // Raised again, because the reference may have been accepted while the node was offline.
        if std::mem::take(&mut self.may_have_reverted) {
            emit(Event::ReferenceLost(UNSEEN_RESTART.to_owned()));
        }
        if !self.is_described {
            self.describe(emit);
        }
        // A node may send its velocity in the poll response and not in the change of state between two polls.
        let recent = self.velocity.filter(|(at, _)| now < *at + self.offline_after / 2);
        self.last_reading_at = Some(now);
        self.velocity = io.velocity.map(|speed| (now, speed)).or(recent);
        let alarms = if io.alarm_flag { Alarms::NONE.with(Alarm::DeviceFault) } else { Alarms::NONE };
        emit(Event::Reading(Reading {
            at: now,
            age_margin: arrival.age_margin,
            counts: io.counts,
            velocity: self.velocity.map(|(_, speed)| speed),
            alarms,
        }));
    }

    fn is_replaced_by(&self, serial: u32) -> bool {
        cip::serial(&self.sniffed.current).is_some_and(|known| known != i64::from(serial))
    }

    fn has_effect(&self, change: &Change) -> bool {
        match change {
            Change::Set(attribute, value) => {
                attribute.path == PRESET.path
                    || value.is_none()
                    || self.sniffed.current.get(attribute.name()) != value.as_ref()
            }
            Change::Boot { serial } => self.has_unsaved_reference || self.is_replaced_by(*serial),
            Change::Restart => self.has_unsaved_reference || self.sniffed.current != self.sniffed.saved,
            Change::SetUnknown(_) | Change::Reset { .. } | Change::Restore => true,
            Change::Save => false,
        }
    }

    pub fn handle_request(&mut self, now: Instant, explicit_frame: ExplicitFrame<'_>, emit: &mut impl FnMut(Event)) {
        let (body, is_whole, is_new) = match explicit_frame {
            ExplicitFrame::Whole(body) => (body.to_vec(), true, true),
            // The start of a Set is enough to doubt the readings: the rest may be missed here and yet reach the node.
            ExplicitFrame::Fragment { first, last, count, data } => {
                match self.reassembler.push(first, last, count, data) {
                    Reassembly::Complete(body) => (body, true, first),
                    Reassembly::Partial => (self.reassembler.partial_body().unwrap_or_default().to_vec(), false, first),
                    Reassembly::Repeat | Reassembly::Broken | Reassembly::TooLong => return,
                }
            }
            ExplicitFrame::Ack { .. } => return,
        };
        if is_new {
            self.close_request(emit);
        }
        let request = Request::parse(&body, self.format.unwrap_or_else(|| Request::guess_format(&body)));
        let Some(request) = request else { return };
        let Some(change) = Change::from_request(&request, self.model, is_whole) else { return };
        self.pending = Some((now + RESPONSE_TIMEOUT, change));
        self.overdue = None;
    }

    pub fn handle_response(&mut self, now: Instant, body: &[u8], emit: &mut impl FnMut(Event)) {
        let awaited =
            self.pending.as_ref().map(|(_, change)| change).or(self.overdue.as_ref()).and_then(Change::service);
        let is_done = match Response::parse(body) {
            Some(Response::Success { service: service::ALLOCATE, data }) => {
                self.format = data.first().and_then(|code| BodyFormat::from_code(*code));
                return;
            }
            // A refusal in the middle of fragments may be of some other master's Allocate.
            Some(Response::Error(error)) if awaited.is_some() && !error.means_owned() => false,
            Some(Response::Success { service, data }) if awaited == Some(service) => {
                ErrorResponse::in_reply_data(data).is_none()
            }
            _ => return,
        };
        let change = self.pending.take().map(|(_, change)| change).or(self.overdue.take());
        if let Some(change) = change.filter(|_| is_done) {
            self.auto_save.handle_change(now, &change, &self.sniffed.current);
            self.commit(change, emit);
        }
    }

    pub fn handle_check(&mut self, now: Instant, data: &[u8], emit: &mut impl FnMut(Event)) {
        let Some(DuplicateMacCheck { is_response, serial, .. }) = DuplicateMacCheck::parse(data) else { return };
        if !is_response {
            self.close_request(emit);
            self.pending = Some((now + RESPONSE_TIMEOUT, Change::Boot { serial }));
            return;
        }
        // The node that has the address is refusing a second device, and has not restarted.
        self.pending.take_if(|(_, change)| matches!(change, Change::Boot { .. }));
        self.learn_serial(serial, emit);
    }

    /// The channel compares the serial number with the stored one, also from earlier runs.
    fn learn_serial(&mut self, serial: u32, emit: &mut impl FnMut(Event)) {
        // What was heard of one device says nothing of its replacement.
        if self.is_replaced_by(serial) {
            self.sniffed = SniffedParameters::as_configured(&self.configured);
            self.auto_save = AutoSave::default();
            self.update_layout();
        }
        for parameters in [&mut self.sniffed.current, &mut self.sniffed.saved] {
            parameters.insert(SERIAL.name().to_owned(), ParameterValue::Integer(serial.into()));
        }
        self.emit_sniffed(emit);
        self.describe(emit);
    }

    fn emit_sniffed(&self, emit: &mut impl FnMut(Event)) {
        emit(Event::Sniffed(Box::new(self.sniffed.clone())));
    }

    /// Ends the wait for a response: no later one can belong to an earlier request.
    fn close_request(&mut self, emit: &mut impl FnMut(Event)) {
        self.stop_waiting(emit);
        self.overdue = None;
    }

    /// A request without an answer may have been carried out or not: none of its values is taken, and nothing is saved.
    fn stop_waiting(&mut self, emit: &mut impl FnMut(Event)) {
        let Some((_, change)) = self.pending.take() else { return };
        self.auto_save = AutoSave::default();
        if matches!(change, Change::Boot { .. }) {
            return self.commit(change, emit);
        }
        self.overdue = Some(change.clone());
        if !self.has_effect(&change) {
            return;
        }
        let (asked, is_unsaved) = match change {
            Change::Set(attribute, _) if !moves_zero(attribute, &self.sniffed.current) => {
                return self.commit(Change::Set(attribute, None), emit);
            }
            Change::Set(attribute, _) => (format!("set {}", attribute.name()), true),
            Change::SetUnknown(attribute) => (format!("set attribute {attribute:02X}h"), true),
            _ => {
                self.sniffed.current.remove(VELOCITY_FORMAT);
                ("reset or restore it".to_owned(), self.has_unsaved_reference || matches!(change, Change::Reset { .. }))
            }
        };
        let cause = format!("its master asked to {asked} and no answer was heard, so its scale and zero are in doubt");
        self.finish_change(Some(cause), is_unsaved, emit);
    }

    /// The node has carried the change out.
    fn commit(&mut self, change: Change, emit: &mut impl FnMut(Event)) {
        let has_effect = self.has_effect(&change);
        let (reference_loss, is_unsaved) = match change {
            Change::Set(attribute, value) if has_effect => {
                let name = attribute.name();
                let moves_zero = moves_zero(attribute, &self.sniffed.current);
                let cause = format!(
                    "its master set {name}{}",
                    value.as_ref().map_or(String::new(), |value| format!(" to {value}"))
                );
                match value {
                    // The preset is a command, so its value is not kept as a parameter.
                    Some(value) if attribute.path != PRESET.path => self.sniffed.current.insert(name.to_owned(), value),
                    None if !moves_zero => self.sniffed.current.remove(name),
                    _ => None,
                };
                (moves_zero.then_some(cause), self.has_unsaved_reference || moves_zero)
            }
            Change::Set(..) => return,
            Change::SetUnknown(attribute) => {
                (Some(format!("its master set attribute {attribute:02X}h, whose effect is not known")), true)
            }
            Change::Save => {
                self.sniffed.saved = self.sniffed.current.clone();
                self.emit_sniffed(emit);
                return self.mark_unsaved(false, emit);
            }
            Change::Reset { is_lasting } => {
                self.sniffed.current.extend(self.model.factory_parameters());
                if is_lasting {
                    self.sniffed.saved = self.sniffed.current.clone();
                }
                (Some("its master reset it to factory values".to_owned()), true)
            }
            Change::Restore => {
                self.sniffed.current = self.sniffed.saved.clone();
                (Some("its master restored its saved parameters".to_owned()), false)
            }
            Change::Restart | Change::Boot { .. } => {
                self.sniffed.current = self.sniffed.saved.clone();
                self.format = None;
                if let Change::Boot { serial } = change {
                    self.learn_serial(serial, emit);
                }
                let cause = "it restarted, and its master was not heard to save an earlier change";
                (self.has_unsaved_reference.then(|| cause.to_owned()), false)
            }
        };
        // The node may save at a time that goes unconfirmed, and a restart could then bring either format.
        let SniffedParameters { current, saved } = &mut self.sniffed;
        if current.get(AUTO_SAVE) == Some(&ParameterValue::Bool(true))
            && current.get(VELOCITY_FORMAT) != saved.get(VELOCITY_FORMAT)
        {
            saved.remove(VELOCITY_FORMAT);
        }
        self.finish_change(reference_loss, is_unsaved, emit);
    }

    fn finish_change(&mut self, reference_loss: Option<String>, is_unsaved: bool, emit: &mut impl FnMut(Event)) {
        self.update_layout();
        self.emit_sniffed(emit);
        self.describe(emit);
        if let Some(cause) = reference_loss {
            emit(Event::ReferenceLost(cause));
        }
        self.mark_unsaved(is_unsaved, emit);
    }

    fn mark_unsaved(&mut self, is_unsaved: bool, emit: &mut impl FnMut(Event)) {
        if std::mem::replace(&mut self.has_unsaved_reference, is_unsaved) != is_unsaved {
            emit(Event::UnsavedReference(is_unsaved));
        }
    }
}
