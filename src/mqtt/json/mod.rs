//! Plain MQTT: JSON under `<prefix>/<gateway>/`, or under a channel's own `topic`.

mod counters;
mod moves;
mod payloads;
mod topics;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use counters::CountersSchedule;
use encgate_core::model::{Event, Sample, Timestamp, Via};
use moves::Move;
use payloads::CountersMessage;
pub use payloads::{EncoderPresence, GatewayPresence};
use topics::{LiveTopics, Topics};

use super::client::{LeaveReason, Mark, Message, PublishOptions, Will, WillAction};
use super::publisher::{InboundCommands, OutboundReply, PayloadFormat, Publisher, Request, Session, Sources};
use crate::clock::wall_time;
use crate::config;
use crate::hub::{ChannelInfo, Hub};

const JSON: Option<&str> = Some("application/json");
/// The gateway republishes its status no more often than this, whoever keeps overwriting it.
const MIN_STATUS_INTERVAL: Duration = Duration::from_secs(1);
const STATUS_RETRY: Duration = Duration::from_secs(10);

#[derive(Default)]
struct ChannelState {
    topics: Option<LiveTopics>,
    /// As published on this connection.
    presence: Option<Box<EncoderPresence>>,
    /// Whether its `state` topic has a value.
    has_state: bool,
}

pub struct JsonFormat {
    config: config::Mqtt,
    hub: Arc<Hub>,
    topics: Topics,
    /// By channel index.
    channels: Vec<ChannelState>,
    counters: CountersSchedule,
    commands: Option<InboundCommands>,
    /// The moves whose clearing the broker has yet to acknowledge. The next connection repeats them.
    unconfirmed_moves: Vec<(Mark, Move)>,
    is_embedded: bool,
    status_sent: Instant,
    status_due: Option<Instant>,
    /// When the status is published a second time, in case a late will went unnoticed.
    repeat_at: Option<Instant>,
    /// When the encoders' statuses that the broker rejected are offered again.
    retry_at: Option<Instant>,
    buffer: Vec<u8>,
}

pub fn publisher(config: &config::Mqtt, embedded: Option<SocketAddr>, sources: &Sources) -> Publisher<JsonFormat> {
    Publisher::new(sources, &config.connection, embedded, config.batch, |wake| {
        let topics = Topics::new(&config.prefix, sources.hub.clone());
        let filter = topics.command_filter(None, embedded.is_some());
        JsonFormat {
            config: config.clone(),
            hub: sources.hub.clone(),
            topics,
            channels: Vec::new(),
            counters: CountersSchedule::default(),
            commands: config
                .commands
                .then(|| InboundCommands::new(sources, Via::Mqtt, embedded.is_some(), filter, wake)),
            unconfirmed_moves: Vec::new(),
            is_embedded: embedded.is_some(),
            status_sent: Instant::now(),
            status_due: None,
            repeat_at: None,
            retry_at: None,
            buffer: Vec::new(),
        }
    })
}

fn entry(channels: &mut Vec<ChannelState>, index: usize) -> &mut ChannelState {
    if channels.len() <= index {
        channels.resize_with(index + 1, ChannelState::default);
    }
    &mut channels[index]
}

/// An empty retained message makes the broker forget a topic.
fn forget(session: &mut Session, topic: &Arc<str>) {
    session.publish(topic, PublishOptions { qos_1: true, retain: true, ..PublishOptions::default() }, &[]);
}

impl JsonFormat {
    fn status_options(&self) -> PublishOptions<'static> {
        PublishOptions { qos_1: true, retain: self.config.retain_status, content_type: JSON, correlation: None }
    }

    fn data(&self) -> PublishOptions<'static> {
        PublishOptions { qos_1: self.config.qos > 0, content_type: JSON, ..PublishOptions::default() }
    }

    fn status(&mut self, online: bool, ts: Option<Timestamp>) -> &[u8] {
        let gateway = self.hub.gateway();
        let run = self.hub.run();
        let version = env!("CARGO_PKG_VERSION");
        payloads::write(&mut self.buffer, &GatewayPresence { online, gateway, run, version, ts })
    }

    fn publish_status(&mut self, session: &mut Session, online: bool) {
        self.status_sent = session.now();
        self.status_due = None;
        session.publish(&self.topics.status.clone(), self.status_options(), self.status(online, Some(wall_time())));
    }

    fn publish_reply(
        &mut self,
        session: &mut Session,
        OutboundReply { topic, reply, response_topic, correlation, .. }: OutboundReply,
    ) {
        let options = PublishOptions { correlation: correlation.as_deref(), ..self.data() };
        let own: Arc<str> = format!("{}reply", topic.trim_end_matches("command")).into();
        let asked = response_topic.filter(|topic| **topic != *own && self.topics.is_allowed_response_topic(topic));
        let payload = payloads::write(&mut self.buffer, &reply);
        for topic in std::iter::once(own).chain(asked.map(Arc::from)) {
            session.publish(&topic, options, payload);
        }
    }

    fn take_command(&mut self, session: &mut Session, message: Message) {
        let Some((commands, base)) = self.commands.as_mut().zip(message.topic.strip_suffix("/command")) else { return };
        if let Some(channel) = self.topics.channel_at(base) {
            commands.take(session, channel.name().into(), Request::Json, message);
        } else if let Some(name) = self.topics.name_in(base).map(String::from) {
            if self.hub.channel(&name).is_some() {
                // The broker's rules for the channel's own topic must not be got round.
                let reason = format!("it has a topic of its own: send this to {}", self.topics.of(&name, "command"));
                commands.reject(session, name, message, &reason);
            } else {
                commands.take(session, name, Request::Json, message);
            }
        }
    }

    /// Clears what channels have left under the topics that they had before a reload.
    fn follow_moves(&mut self, session: &mut Session) {
        let moves = self.topics.moves.take();
        let mut to_publish = BTreeMap::new();
        for moved in moves {
            let channel = self.hub.channel(&moved.name);
            let channels = channel.into_iter().chain(self.vacate(session, moved));
            to_publish.extend(channels.map(|channel| (channel.index, channel)));
        }
        to_publish.values().for_each(|channel| self.publish_retained(session, channel));
    }

    fn forget_published(&mut self, index: usize) {
        *entry(&mut self.channels, index) = ChannelState::default();
        self.counters.remove(index);
    }

    /// Clears what a channel has retained at the place that it has left. Returns the channel that is there now, whose
    /// own messages may have been among them.
    fn vacate(&mut self, session: &mut Session, moved: Move) -> Option<Arc<ChannelInfo>> {
        self.forget_published(moved.index);
        let place = &moved.from;
        let base = self.topics.base_with(&moved.name, place.topic.clone());
        let config::Mqtt { retain, retain_status, values, batch, .. } = self.config;
        let retained = (retain_status.then_some("status").into_iter())
            .chain((retain && batch.is_none()).then_some("sample"))
            .chain(["position", "velocity", "quality"].into_iter().filter(|_| retain && values))
            .chain((retain && values && place.has_state).then_some("state"))
            .chain((retain_status && place.has_counters).then_some("counters"));
        retained.for_each(|last| forget(session, &format!("{base}/{last}").into()));
        self.unconfirmed_moves.push((session.mark(), moved));
        let successor = self.topics.channel_at(&base);
        if let Some(commands) = self.commands.as_mut().filter(|_| successor.is_none()) {
            commands.remove_filter(session, &format!("{base}/command"));
        }
        successor
    }

    /// The latest sample goes too, since an offline channel gives no other.
    fn publish_retained(&mut self, session: &mut Session, channel: &ChannelInfo) {
        self.forget_published(channel.index);
        self.changed(session, channel);
        if let Some((latest, _)) = channel.latest().filter(|_| self.config.retain && channel.spec.enabled) {
            self.samples(session, channel.index, &[latest]);
        }
    }
}

impl PayloadFormat for JsonFormat {
    const NAME: &'static str = "mqtt";
    const HAS_EVENTS: bool = true;

    fn will(&mut self) -> Will {
        Will {
            topic: self.topics.status.to_string(),
            payload: self.status(false, None).into(),
            options: self.status_options(),
        }
    }

    /// The will of an earlier connection may arrive after this one's status. So the gateway subscribes to its own
    /// status. For a broker that forbids that, it publishes the status again once the earlier connection must have
    /// timed out.
    fn connected(&mut self, session: &mut Session) {
        if let Some(commands) = &mut self.commands {
            commands.connected(session);
        }
        self.channels.iter_mut().for_each(|channel| channel.presence = None);
        self.counters.publish_all_again();
        self.publish_status(session, true);
        session.subscribe(&self.topics.status, false);
        self.repeat_at = Some(session.now() + 2 * self.config.connection.keep_alive);
        self.topics.moves.put_back(self.unconfirmed_moves.drain(..).map(|(_, moved)| moved));
        self.follow_moves(session);
        self.hub.channels().iter().for_each(|channel| self.changed(session, channel));
    }

    fn received(&mut self, session: &mut Session, message: Message) {
        if *message.topic == *self.topics.status {
            let status = serde_json::from_slice::<serde_json::Value>(&message.payload).unwrap_or_default();
            if status["online"] != true {
                self.status_due = Some(self.status_sent + MIN_STATUS_INTERVAL);
            }
        } else {
            self.take_command(session, message);
        }
    }

    fn rejected(&mut self, topic: &str, now: Instant) {
        if topic == &*self.topics.status {
            self.status_due = Some(now + STATUS_RETRY);
        } else if let Some(channel) = topic.strip_suffix("/status").and_then(|base| self.topics.channel_at(base)) {
            entry(&mut self.channels, channel.index).presence = None;
            self.retry_at.get_or_insert(now + STATUS_RETRY);
        }
    }

    fn send_due(&mut self, session: &mut Session) -> Result<(), LeaveReason> {
        let now = session.now();
        self.unconfirmed_moves.retain(|(mark, _)| !session.is_acked(*mark));
        if self.repeat_at.take_if(|at| now >= *at).is_some() || self.status_due.is_some_and(|due| now >= due) {
            self.publish_status(session, true);
        }
        if self.retry_at.take_if(|at| now >= *at).is_some() {
            self.hub.channels().iter().for_each(|channel| self.changed(session, channel));
        }
        while let Some(reply) = self.commands.as_mut().and_then(|commands| commands.next_reply(session)) {
            self.publish_reply(session, reply);
        }
        let options = self.status_options();
        while session.has_room()
            && let Some((channel, counters)) = self.counters.next_due(&self.hub, now)
        {
            let payload = payloads::write(&mut self.buffer, &CountersMessage::new(&channel, counters));
            session.publish(&self.topics.of(channel.name(), "counters"), options, payload);
        }
        Ok(())
    }

    fn deadline(&self) -> Option<Instant> {
        self.commands.as_ref()?.deadline()
    }

    fn changed(&mut self, session: &mut Session, channel: &ChannelInfo) {
        self.follow_moves(session);
        if let Some((commands, topic)) = self.commands.as_mut().zip(self.topics.moves.place_of(channel.name()).topic) {
            commands.add_filter(session, self.topics.command_filter(Some(&topic), self.is_embedded).into());
        }
        if channel.spec.enabled && channel.spec.motion.publishes_counters() {
            self.counters.add(channel);
        } else if self.counters.remove(channel.index) && self.config.retain_status {
            forget(session, &self.topics.of(channel.name(), "counters"));
        }
        let presence = EncoderPresence::of(channel);
        let options = self.status_options();
        let known = &mut entry(&mut self.channels, channel.index).presence;
        if !known.as_ref().is_some_and(|known| known.equals_apart_from_ts(&presence)) {
            session.publish(
                &self.topics.of(channel.name(), "status"),
                options,
                payloads::write(&mut self.buffer, &presence),
            );
            *known = Some(presence.into());
        }
    }

    fn removed(&mut self, session: &mut Session, index: usize, name: &str) {
        self.follow_moves(session);
        let moved = Move { index, name: name.into(), from: self.topics.moves.place_of(name) };
        if let Some(successor) = self.vacate(session, moved) {
            self.publish_retained(session, &successor);
        }
    }

    fn samples(&mut self, session: &mut Session, index: usize, mut samples: &[Sample]) {
        let Some(last) = samples.last() else { return };
        let data = self.data();
        let is_batched = self.config.batch.is_some();
        let latest = PublishOptions { retain: self.config.retain, ..data };
        let buffer = &mut self.buffer;
        let ChannelState { topics, has_state, .. } = entry(&mut self.channels, index);
        let topics = topics.get_or_insert_with(|| self.topics.live(&last.series.encoder, is_batched));
        while let Some(first) = samples.first() {
            let count = if is_batched {
                let count = payloads::write_array(buffer, samples, session.max_payload(&topics.sample));
                session.publish(&topics.sample, data, buffer);
                count
            } else {
                session.publish(&topics.sample, latest, payloads::write_sample(buffer, first));
                1
            };
            samples = &samples[count..];
        }
        if self.config.values {
            let bare = PublishOptions { content_type: Some("text/plain"), ..latest };
            session.outside_set(|session| {
                for (topic, value) in [(&topics.position, last.value.position), (&topics.velocity, last.value.velocity)]
                {
                    session.publish(topic, bare, value.map_or(&[][..], |value| payloads::write(buffer, &value)));
                }
                session.publish(&topics.quality, bare, last.value.quality.as_str().as_bytes());
                // Once more after its zones are gone, to empty the topic.
                if std::mem::replace(has_state, last.value.state.is_some()) || *has_state {
                    session.publish(&topics.state, bare, last.state_name().unwrap_or_default().as_bytes());
                }
            });
        }
    }

    fn event(&mut self, session: &mut Session, event: &Event) {
        let options = self.data();
        let max_bytes = session.max_payload(&self.topics.event);
        session.publish(&self.topics.event, options, payloads::write_event(&mut self.buffer, event, max_bytes));
    }

    fn backfill(&mut self, session: &mut Session, samples: &[Sample], max_bytes: usize) -> usize {
        let Some(first) = samples.first() else { return 0 };
        let topic = self.topics.of(&first.series.encoder, "backfill");
        let max_bytes = max_bytes.min(session.max_payload(&topic));
        let count = payloads::write_array(&mut self.buffer, samples, max_bytes);
        session.publish(&topic, self.data(), &self.buffer);
        count
    }

    fn publish_offline(&mut self, session: &mut Session) -> WillAction {
        self.publish_status(session, false);
        WillAction::Discard
    }
}
