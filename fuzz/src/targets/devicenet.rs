//! A master, a listener and an explainer on one bus, with a simulated encoder whose frames the input loses, changes and
//! forges. The encoder is there so that a few bytes of input reach the late states of a connection.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use embedded_can::{Frame as _, Id, StandardId};
use encgate_core::can::Frame;
use encgate_core::devicenet::explain::Explainer;
use encgate_core::devicenet::listener::Listener;
use encgate_core::devicenet::master::{Master, NetworkAccess, NodeConfig};
use encgate_core::devicenet::wire::{self, ExplicitFrame, MessageType, service};
use encgate_core::devicenet::{Event, Mode, RequestId};
use encgate_core::devices::DeviceRequest;
use encgate_core::devices::cip::{CipModel, objects};
use encgate_core::devices::{cip_encoder, hx58};
use encgate_core::model::{ParameterValue, Parameters};
use encgate_firmware::hx58::{Config, Dialect, Hx58, Model};
use encgate_firmware::{RamFlash, slcan};
use libfuzzer_sys::arbitrary::{Result, Unstructured};

const MASTER: u8 = 0;
const NODE: u8 = 1;
const SHAFT: u32 = 4321;
const OFFLINE_AFTER: Duration = Duration::from_secs(1);

struct Bus {
    origin: Instant,
    now: Duration,
    node_config: NodeConfig,
    master: Master,
    listener: Listener,
    /// Only some inputs have one, since its texts take as long as all the rest.
    explainer: Option<Explainer>,
    config: Config,
    encoder: Hx58<RamFlash>,
    /// The encoder's frames, on their way.
    wire: VecDeque<Frame>,
    requests: u64,
    unanswered: BTreeSet<RequestId>,
    /// By the master, and by the listener.
    is_described: [bool; 2],
    is_forged: bool,
}

pub fn check(input: &[u8]) {
    let Some((&setup, input)) = input.split_first() else { return };
    let mut bus = Bus::new(setup);
    let mut input = Unstructured::new(input);
    while !input.is_empty() && bus.step(&mut input).is_ok() {}
    bus.finish();
}

impl Bus {
    fn new(setup: u8) -> Self {
        let models: [(Model, &'static dyn CipModel); 4] = [
            (Model::Hm58, &hx58::HM58),
            (Model::Hs58, &hx58::HS58),
            (Model::Cip, &cip_encoder::CIP_ENCODER),
            (Model::CipSigned, &cip_encoder::CIP_ENCODER),
        ];
        let (simulated, model) = models[usize::from(setup & 3)];
        let mode = [Some(Mode::Poll), Some(Mode::Cyclic), Some(Mode::Cos), None][usize::from(setup >> 2 & 3)];
        let ack = setup & 16 != 0;
        let scan_only = mode.is_none();
        let interval = Duration::from_millis(100);
        let node_config = NodeConfig { model, mode, ack, interval, offline_after: OFFLINE_AFTER, scan_only };
        let mut config = Config::new(simulated, NODE, 1001);
        config.dialect = if setup & 32 == 0 { Dialect::Manual } else { Dialect::Standard };

        let origin = Instant::now();
        let mut master = Master::new(MASTER, 77, origin);
        let mut listener = Listener::default();
        master.attach();
        master.add(origin, NODE, node_config);
        let mut given = Parameters::default();
        given.insert("scaling".into(), ParameterValue::Bool(false));
        for (name, value) in [("hardware_counts_per_rev", 8192), ("hardware_turns", 4096), ("assembly", 1)] {
            given.insert(name.into(), ParameterValue::Integer(value));
        }
        listener.add(origin, NODE, model, &given, interval, OFFLINE_AFTER);
        Self {
            origin,
            now: Duration::ZERO,
            node_config,
            master,
            listener,
            explainer: (setup >> 6 == 3).then(Explainer::default),
            config,
            encoder: Hx58::new(config, RamFlash::default(), Duration::ZERO, SHAFT),
            wire: VecDeque::new(),
            requests: 0,
            unanswered: BTreeSet::new(),
            is_described: [false; 2],
            is_forged: false,
        }
    }

    fn instant(&self) -> Instant {
        self.origin + self.now
    }

    fn step(&mut self, input: &mut Unstructured<'_>) -> Result<()> {
        let [kind, value] = input.arbitrary::<[u8; 2]>()?;
        let now = self.instant();
        let length = usize::from(kind >> 4).min(8);
        match kind & 15 {
            0 | 1 => (0..value % 64).for_each(|_| self.proceed()),
            2 => self.wait(Duration::from_millis(10 * u64::from(value))),
            3 => drop(self.wire.pop_front()),
            4 => self.forge(Frame::from_parts(input.arbitrary()?, &[input.bytes(length)?])),
            5..=7 => {
                let kinds = [
                    MessageType::Response,
                    MessageType::Request,
                    MessageType::UnconnectedRequest,
                    MessageType::PollResponse,
                    MessageType::Production,
                ];
                let kind = kinds.get(usize::from(value % 6)).unwrap_or(&MessageType::DuplicateMacCheck);
                self.forge(Frame::from_parts(kind.id(NODE), &[input.bytes(length)?]));
            }
            // The encoder's next frame keeps its beginning and gets another end, so that it passes for the answer.
            8..=10 => {
                if let Some(frame) = self.wire.pop_front() {
                    let kept = &frame.data()[..frame.data().len().min(usize::from(value % 8))];
                    self.forge(Frame::from_parts(frame.id(), &[kept, input.bytes(length)?]));
                }
            }
            11 => {
                self.requests += 1;
                let id = RequestId(self.requests);
                self.master.request(now, NODE, id, DeviceRequest::Refresh);
                self.unanswered.insert(id);
            }
            12 => self.master.add(now, NODE, self.node_config),
            13 => {
                self.master.detach(now);
                self.master.attach();
            }
            14 => self.encoder = Hx58::new(self.config, RamFlash::default(), self.now, SHAFT),
            _ => self.wire.extend(self.wire.front().copied().inspect(|_| self.is_forged = true)),
        }
        self.drain();
        Ok(())
    }

    /// What would happen next on a sound bus.
    fn proceed(&mut self) {
        match self.wire.pop_front() {
            Some(frame) => self.hear(&frame),
            None => self.wait(self.master.poll_timeout().map_or(OFFLINE_AFTER, |at| at - self.instant())),
        }
        self.drain();
    }

    fn wait(&mut self, time: Duration) {
        self.now += time;
        let now = self.instant();
        self.encoder.update(self.now, SHAFT);
        self.listener.handle_timeout(now);
        assert!(self.listener.poll_timeout().is_none_or(|at| at > now), "the listener spins");
        for turn in 0.. {
            assert!(turn < 100, "the master spins");
            self.master.handle_timeout(now);
            self.drain();
            if self.master.poll_timeout().is_none_or(|at| at > now) {
                break;
            }
        }
    }

    fn forge(&mut self, frame: Frame) {
        self.is_forged = true;
        self.hear(&frame);
        self.give_encoder(&frame);
    }

    fn hear(&mut self, frame: &Frame) {
        self.master.handle_frame(self.instant(), frame);
        self.overhear(frame);
    }

    fn overhear(&mut self, frame: &Frame) {
        self.listener.handle_frame(self.instant(), frame);
        let Some(explainer) = &mut self.explainer else { return };
        let explained = explainer.explain(frame);
        assert!(explained.from.max(explained.to) <= Some(wire::MAX_MAC_ID));
        assert!(!explained.text.is_empty() && !explained.text.contains(char::is_control), "{explained:?}");
    }

    fn give_encoder(&mut self, frame: &Frame) {
        self.encoder.receive(&slcan::Frame::new(StandardId::new(frame.id()).unwrap(), frame.data()).unwrap());
    }

    fn drain(&mut self) {
        for count in 0.. {
            assert!(count < 200, "the master floods the bus");
            let was_online = self.master.network_access() == NetworkAccess::Online;
            let Some(frame) = self.master.poll_transmit(self.instant()) else { break };
            assert!(
                MessageType::of(&frame) == (MessageType::DuplicateMacCheck, MASTER)
                    || was_online && is_harmless(&frame),
                "{frame}"
            );
            self.overhear(&frame);
            self.give_encoder(&frame);
        }
        while let Some(frame) = self.encoder.transmit::<slcan::Frame>() {
            let Id::Standard(id) = frame.id() else { panic!("{frame:?}") };
            self.wire.extend(Frame::new(id.as_raw(), frame.data()));
        }
        while let Some(event) = self.master.poll_event() {
            self.check_event(0, event);
        }
        while let Some(event) = self.listener.poll_event() {
            self.check_event(1, event);
        }
    }

    fn check_event(&mut self, source: usize, (node, event): (u8, Event)) {
        assert_eq!(node, NODE);
        match event {
            Event::Described(description) => {
                assert!(description.scale.counts_per_rev() > 0 && description.scale.total_range() > 0);
                self.is_described[source] = true;
            }
            Event::Reading(reading) => {
                assert!(self.is_described[source], "a reading without a description");
                assert!(reading.at <= self.instant());
                assert!(self.is_forged || reading.counts == i64::from(SHAFT), "{reading:?}");
            }
            Event::Lost(fault) => {
                let cause = fault.to_string();
                assert!(!cause.is_empty() && !cause.contains(char::is_control), "{cause:?}");
                self.is_described[source] = false;
            }
            Event::Answered(id, _) => assert!(self.unanswered.remove(&id), "two answers"),
            Event::ReferenceLost(_) | Event::UnsavedReference(_) | Event::Sniffed(_) => {}
            Event::AllocationAttempt(_) | Event::Scanned(_) | Event::Statistic(_) => {}
        }
    }

    /// Whatever has happened, a master that is told to stop releases its node, and has answered every request.
    fn finish(mut self) {
        self.master.remove_all(self.instant());
        for _ in 0..100 {
            if self.master.is_empty() {
                break;
            }
            self.wait(OFFLINE_AFTER);
        }
        self.drain();
        assert!(self.master.is_empty(), "the master keeps the node");
        assert!(self.unanswered.is_empty(), "no answer");
    }
}

/// Unasked, a master speaks only to its own node, and writes only to connections.
fn is_harmless(frame: &Frame) -> bool {
    let is_safe = |body: &[u8]| match body[0] {
        service::GET | service::ALLOCATE | service::RELEASE => true,
        // A path in a first fragment has its class after the path's size and a segment type.
        service::SET => {
            [1, 3].iter().any(|at| body.get(*at).is_some_and(|class| u16::from(*class) == objects::CONNECTION))
        }
        _ => false,
    };
    match (MessageType::of(frame), ExplicitFrame::parse(frame.data())) {
        ((MessageType::PollCommand | MessageType::ProductionAck, NODE), _) => frame.data().is_empty(),
        ((MessageType::Request | MessageType::UnconnectedRequest, NODE), Some((MASTER, explicit_frame))) => {
            match explicit_frame {
                ExplicitFrame::Whole(body) | ExplicitFrame::Fragment { first: true, data: body, .. } => is_safe(body),
                ExplicitFrame::Fragment { .. } | ExplicitFrame::Ack { .. } => true,
            }
        }
        _ => false,
    }
}
