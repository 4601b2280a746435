//! Readings from another master's traffic. This state machine has no output for frames.

mod auto_save;
mod change;
mod flood;
mod node;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use self::flood::FloodDetector;
use self::node::Node;
use super::event::{Event, Events};
use super::fault::{Cause, Flood};
use super::wire::{ExplicitFrame, MessageType};
use crate::can::{Arrival, Frame};
use crate::devices::cip::CipModel;
use crate::model::{Parameters, SniffedParameters};

#[derive(Default)]
pub struct Listener {
    nodes: BTreeMap<u8, Node>,
    repeats: FloodDetector,
    events: Events,
}

impl Listener {
    pub fn add(
        &mut self,
        now: Instant,
        node: u8,
        model: &'static dyn CipModel,
        configured: &Parameters,
        interval: Duration,
        offline_after: Duration,
    ) {
        self.nodes.insert(node, Node::new(now, model, configured, interval, offline_after));
    }

    /// Restores what an earlier run has sniffed of the node.
    pub fn resume(&mut self, mac: u8, sniffed: SniffedParameters, has_unsaved_reference: bool) {
        if let Some(node) = self.nodes.get_mut(&mac) {
            node.resume(sniffed, has_unsaved_reference, &mut |event| self.events.push_back((mac, event)));
        }
    }

    pub fn remove(&mut self, node: u8) {
        self.nodes.remove(&node);
    }

    /// The silence after which every node is lost.
    pub fn max_timeout(&self) -> Duration {
        self.nodes.values().map(|node| node.offline_after).max().unwrap_or_default()
    }

    /// The port has opened, so the timeouts start now.
    pub fn attach(&mut self, now: Instant) {
        self.repeats = FloodDetector::default();
        for (&mac, node) in &mut self.nodes {
            node.attach(now, &mut |event| self.events.push_back((mac, event)));
        }
    }

    /// The flood that has put every node offline, if there is one.
    pub fn flood(&self) -> Option<Flood> {
        self.repeats.flood().filter(|_| self.nodes.values().all(Node::is_lost)).map(Flood)
    }

    pub fn handle_frame(&mut self, arrival: impl Into<Arrival>, frame: &Frame) {
        let arrival = arrival.into();
        let now = arrival.at;
        let (kind, mac) = MessageType::of(frame);
        let is_input = matches!(kind, MessageType::PollResponse | MessageType::Production);
        let interval = self.nodes.get(&mac).filter(|_| is_input).map(|node| node.interval);
        self.repeats.handle_frame(arrival, frame, interval);
        if self.repeats.flood().is_some() {
            // Some other device may really send that fast, so then the nodes are left to their timeouts.
            if interval.is_some() {
                for (&mac, node) in self.nodes.iter_mut().filter(|(_, node)| !node.is_lost()) {
                    node.lose(mac, Cause::Flood(Flood(*frame)), &mut |event| self.events.push_back((mac, event)));
                }
            }
            return;
        }
        let Some(node) = self.nodes.get_mut(&mac) else { return };
        let emit = &mut |event| self.events.push_back((mac, event));
        match (kind, ExplicitFrame::parse(frame.data())) {
            (MessageType::PollCommand, _) => node.handle_poll(),
            (MessageType::PollResponse, _) => node.handle_poll_response(arrival, frame.data(), emit),
            (MessageType::Production, _) => node.handle_io(arrival, frame.data(), emit),
            (MessageType::Request, Some((_, explicit_frame))) => node.handle_request(now, explicit_frame, emit),
            (MessageType::Response, Some((_, ExplicitFrame::Whole(body)))) => node.handle_response(now, body, emit),
            (MessageType::DuplicateMacCheck, _) => node.handle_check(now, frame.data(), emit),
            _ => {}
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        let flood = self.repeats.flood().map(Flood);
        for (&mac, node) in &mut self.nodes {
            node.handle_timeout(now, mac, flood, &mut |event| self.events.push_back((mac, event)));
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.nodes.values().filter_map(Node::poll_timeout).min()
    }

    pub fn poll_event(&mut self) -> Option<(u8, Event)> {
        self.events.pop_front()
    }
}
