//! Runs the master or the listener on a port and the real clock.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;
use std::time::{Duration, Instant};

use encgate_core::can::{Arrival, ArrivalEstimator, Frame};
use encgate_core::devicenet::listener::Listener;
use encgate_core::devicenet::master::Master;
use encgate_core::devicenet::traffic::Traffic;
use encgate_core::devicenet::wire::MessageType;
use tokio::time::Sleep;

use super::error::PortError;
use super::frame_log::FrameLog;
use super::port::{Access, Active, ListenOnly, Port};
use super::transport::SendStatus;
use crate::config::CanBus;

/// Frames taken in one go, before timers and other tasks get a turn.
const MAX_BATCH: usize = 256;
/// A port without room is tried again after a delay that doubles between these two.
const MIN_RETRY_DELAY: Duration = Duration::from_millis(1);
const MAX_RETRY_DELAY: Duration = Duration::from_millis(64);
/// A frame that has found no room for this long is dropped: its request may already be reported as failed.
const SEND_TIMEOUT: Duration = Duration::from_millis(500);

/// A state machine that takes frames and the time.
pub trait Machine: Send {
    /// The kind of port that it gets.
    type Access: Access;

    fn handle_frame(&mut self, arrival: Arrival, frame: &Frame);
    fn handle_timeout(&mut self, _now: Instant) {}
    fn poll_timeout(&self) -> Option<Instant> {
        None
    }
    fn transmit(
        &mut self,
        _now: Instant,
        _port: &mut Port<Self::Access>,
        _blocked: &mut Option<BlockedFrame>,
        _log: &FrameLog,
    ) -> Result<(), PortError> {
        Ok(())
    }
}

/// A frame for which the port had no room.
pub struct BlockedFrame {
    frame: Frame,
    since: Instant,
    retry_at: Instant,
}

impl Machine for Master {
    type Access = Active;

    fn handle_frame(&mut self, arrival: Arrival, frame: &Frame) {
        self.handle_frame(arrival, frame);
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.handle_timeout(now);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.poll_timeout()
    }

    fn transmit(
        &mut self,
        now: Instant,
        port: &mut Port<Active>,
        blocked: &mut Option<BlockedFrame>,
        log: &FrameLog,
    ) -> Result<(), PortError> {
        if blocked.as_ref().is_some_and(|blocked| now < blocked.retry_at) {
            return Ok(());
        }
        // Dropping a duplicate MAC check would let the master go online unchecked.
        let is_stale = |blocked: &BlockedFrame| {
            now > blocked.since + SEND_TIMEOUT && MessageType::of(&blocked.frame).0 != MessageType::DuplicateMacCheck
        };
        let mut waiting =
            blocked.take().filter(|blocked| !is_stale(blocked)).map(|blocked| (blocked.frame, blocked.since));
        while let Some((frame, since)) = waiting.take().or_else(|| self.poll_transmit(now).map(|frame| (frame, now))) {
            if port.send(&frame)? == SendStatus::Busy {
                *blocked = Some(BlockedFrame {
                    frame,
                    since,
                    retry_at: now + (now - since).clamp(MIN_RETRY_DELAY, MAX_RETRY_DELAY),
                });
                break;
            }
            log.log("sent", &frame);
        }
        Ok(())
    }
}

impl Machine for Listener {
    type Access = ListenOnly;

    fn handle_frame(&mut self, arrival: Arrival, frame: &Frame) {
        self.handle_frame(arrival, frame);
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.handle_timeout(now);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.poll_timeout()
    }
}

impl Machine for Traffic {
    type Access = ListenOnly;

    fn handle_frame(&mut self, arrival: Arrival, frame: &Frame) {
        self.handle_frame(arrival.at, frame);
    }
}

pub struct Driver<M: Machine> {
    pub port: Port<M::Access>,
    blocked: Option<BlockedFrame>,
    timer: Pin<Box<Sleep>>,
    /// The port is read by then, also on a quiet bus. Only that tells a new frame without a timestamp from one that
    /// waited while the process was held up. slcan has no timestamps, and SocketCAN has none after a step of the clock.
    read_due: Instant,
}

impl<M: Machine> Driver<M> {
    pub async fn open(bus: &CanBus) -> Result<Self, PortError> {
        let port = Port::open(bus).await?;
        let now = Instant::now();
        Ok(Self { port, blocked: None, timer: Box::pin(tokio::time::sleep_until(now.into())), read_due: now })
    }

    /// Sends what the machine has to send, waits for frames or its timer, and gives it those. Safe to cancel.
    pub async fn step(&mut self, machine: &mut M, log: &FrameLog) -> Result<(), PortError> {
        let now = Instant::now();
        machine.transmit(now, &mut self.port, &mut self.blocked, log)?;
        if now >= self.read_due {
            self.read_due = now + ArrivalEstimator::READ_INTERVAL;
        }
        let due = [machine.poll_timeout(), self.blocked.as_ref().map(|blocked| blocked.retry_at)];
        let wake = due.into_iter().flatten().fold(self.read_due, Instant::min);
        if self.timer.deadline() != wake.into() {
            self.timer.as_mut().reset(wake.into());
        }
        poll_fn(|cx| {
            let mut count = 0;
            let mut latest = now;
            while count < MAX_BATCH
                && let Poll::Ready(received) = self.port.poll_receive(cx)
            {
                let (arrival, frame) = received?;
                log.log("received", &frame);
                machine.handle_frame(arrival, &frame);
                count += 1;
                latest = arrival.at;
            }
            if count == 0 && self.timer.as_mut().poll(cx).is_pending() {
                return Poll::Pending;
            }
            // While frames are still queued, timeouts go by the last frame's time: a node must not count as
            // silent because the process was held up.
            machine.handle_timeout(if count == MAX_BATCH { latest } else { Instant::now() });
            Poll::Ready(Ok(()))
        })
        .await
    }
}
