//! Serves one connection to a broker, from its CONNACK to its end.

use std::pin::pin;
use std::time::{Duration, Instant};

use tokio::io::AsyncWriteExt;
use tokio::time::{sleep_until, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::backlog::Backlog;
use super::format::PayloadFormat;
use super::output::Output;
use super::pending::{Pending, Session};
use super::reconnect::Disconnection;
use super::scheduler::Scheduler;
use crate::mqtt::client::{ConnectionError, PACKET_TOO_LARGE, RejectionCause, SizeLimit, Transport};

pub const TICK: Duration = Duration::from_secs(1);
/// For sending the last samples at a stop.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(600);
/// For the offline message, its acknowledgement and the DISCONNECT.
const DISCONNECT_TIMEOUT: Duration = Duration::from_millis(400);

pub struct ActiveConnection<'a, F> {
    output: &'a mut Output<F>,
    transport: Transport,
    session: Session,
    scheduler: Scheduler,
}

impl<'a, F: PayloadFormat> ActiveConnection<'a, F> {
    /// Returns `None` when the gateway stops.
    pub async fn serve(
        output: &'a mut Output<F>,
        transport: Transport,
        size_limit: &mut SizeLimit,
        stop: &CancellationToken,
    ) -> Option<Disconnection> {
        let start = Instant::now();
        output.reconnect.connected(transport.version, start);
        let session = Session::new(transport.version, transport.limits, &output.config, *size_limit, start);
        let backlog = Backlog::new(
            output.inbox.cursor.clone(),
            F::HAS_EVENTS,
            session.is_rate_limited(),
            start + output.reconnect.backlog_delay(),
        );
        if session.is_rate_limited() {
            // Samples from before the connection would take the rate from newer ones.
            output.inbox.drop_samples();
        }
        let mut this = Self { output, transport, session, scheduler: Scheduler::new(backlog, start) };
        this.output.format.connected(&mut this.session);

        let Err(error) = this.run(stop).await else {
            let _ = timeout(FLUSH_TIMEOUT, this.flush()).await;
            let _ = timeout(DISCONNECT_TIMEOUT, this.disconnect()).await;
            return None;
        };
        if matches!(error, ConnectionError::Left(_)) {
            let _ = timeout(DISCONNECT_TIMEOUT, this.disconnect()).await;
        }
        this.handle_acks();
        if !matches!(error, ConnectionError::Left(_)) {
            this.output.ack_holdback.broken(Instant::now());
        }
        let now = Instant::now();
        let size = this.session.largest_unconfirmed();
        *size_limit = this.session.size_limit;
        let may_be_size = size_limit.is_untried(size);
        let learnt = match error {
            ConnectionError::Ended(PACKET_TOO_LARGE) => size_limit.exceeded(size, now),
            ConnectionError::Closed | ConnectionError::Ended(_) => size_limit.suspect(size, now),
            _ => None,
        };
        if let Some(limit) = learnt {
            let text = format!("the broker hung up on a message of {size} bytes, so they are kept to {limit} for now");
            this.output.reconnect.warn(limit.to_string(), &text, now);
        }
        Some(Disconnection {
            error,
            lasted: now - start,
            was_draining: this.scheduler.backlog.is_under_way(),
            may_be_size,
        })
    }

    /// Runs until the gateway stops or the connection fails.
    async fn run(&mut self, stop: &CancellationToken) -> Result<(), ConnectionError> {
        let wake = self.output.inbox.wake.clone();
        let mut next_tick = Instant::now() + TICK;
        // These futures outlast the passes of the loop, since making them anew would cost more than a sample does.
        let mut stopped = pin!(stop.cancelled());
        let mut woken = pin!(wake.notified());
        let mut timer = pin!(sleep_until(next_tick.into()));
        self.handle_incoming()?;
        loop {
            let now = self.session.now();
            if now >= next_tick {
                next_tick = now + TICK;
                self.tick()?;
            }
            self.handle_acks();
            self.output.format.send_due(&mut self.session)?;
            // What is overdue waits for room, which ends the wait below too.
            let mut deadline = self.output.format.deadline().filter(|&due| due > now).unwrap_or(next_tick);
            let mut has_more = false;
            if !self.output.format.is_paused() {
                has_more = self.scheduler.send(self.output, &mut self.session);
                deadline = deadline.min(self.scheduler.deadline(self.output, now).unwrap_or(next_tick));
            }
            deadline = deadline.min(self.session.next_token().unwrap_or(next_tick));
            // Flow control times the acknowledgements of the backlog, so those are read at once.
            let acks = if self.scheduler.backlog.is_under_way() { 0 } else { self.session.deferrable_acks() };
            let deadline =
                deadline.min(self.transport.coalesce_acks(acks, now).unwrap_or(next_tick)).min(next_tick).into();
            if timer.deadline() != deadline {
                // After `reset` to a later time, tokio would still wake the thread at the earlier one.
                timer.set(sleep_until(deadline));
            }
            let mut has_read = false;
            if has_more {
                tokio::task::yield_now().await;
            }
            tokio::select! {
                biased;
                () = &mut stopped => return Ok(()),
                exchanged = self.transport.exchange(&mut self.session) => has_read = exchanged?,
                () = &mut woken => woken.set(wake.notified()),
                () = self.scheduler.backlog.load_page() => {}
                () = &mut timer => {}
                () = std::future::ready(()), if has_more => {}
            }
            self.session.set_time(Instant::now());
            if has_read {
                self.handle_incoming()?;
            }
        }
    }

    fn handle_incoming(&mut self) -> Result<(), ConnectionError> {
        self.session.bytes_received();
        self.output.ack_holdback.broker_alive(self.session.now());
        while let Some(packet) = self.transport.reader.next()? {
            if let Some(message) = self.session.handle(packet)? {
                self.output.format.received(&mut self.session, *message);
            }
        }
        Ok(())
    }

    fn tick(&mut self) -> Result<(), ConnectionError> {
        self.output.reconnect.tick(self.output.format.waiting_for_host(), self.session.now());
        self.scheduler.tick(self.output, &mut self.session);
        self.session.tick()
    }

    /// Confirms what the broker has accepted, and reports what it has rejected.
    fn handle_acks(&mut self) {
        let Output { format, reconnect, ack_holdback, .. } = &mut *self.output;
        let now = self.session.now();
        while let Some((pending, is_accepted)) = self.session.next_outcome() {
            let mut confirm = |guard| ack_holdback.acknowledged(guard, now);
            match pending {
                Pending::Live(guard) if is_accepted => confirm(guard),
                Pending::Batch(guards) if is_accepted => guards.into_iter().for_each(confirm),
                Pending::Backfill(backfill) => {
                    self.scheduler.backlog.acknowledged(*backfill, is_accepted, now).into_iter().for_each(confirm)
                }
                Pending::Live(_) | Pending::Batch(_) => {}
            }
        }
        for rejection in self.session.take_rejections() {
            reconnect.rejected(&rejection, now);
            if !matches!(rejection.cause, RejectionCause::Subscribe(_)) {
                format.rejected(&rejection.topic, now);
            }
        }
    }

    async fn flush(&mut self) -> Result<(), ConnectionError> {
        loop {
            self.output.format.send_due(&mut self.session)?;
            if self.output.format.is_paused() {
                break;
            }
            self.scheduler.send_live(self.output, &mut self.session, true);
            if self.output.inbox.is_empty() {
                break;
            }
            self.exchange().await?;
        }
        Ok(())
    }

    /// If this does not end in time, the socket is just closed and the broker publishes the will.
    async fn disconnect(&mut self) -> Result<(), ConnectionError> {
        let will = self.output.format.publish_offline(&mut self.session);
        self.session.request_ack();
        while !self.session.is_all_acked() {
            self.exchange().await?;
        }
        self.output.ack_holdback.disconnected_cleanly();
        self.session.disconnect(will);
        self.transport.stream.write_all(self.session.sendable()).await?;
        Ok(self.transport.stream.shutdown().await?)
    }

    /// One exchange during a disconnect, when messages from the broker are ignored.
    async fn exchange(&mut self) -> Result<(), ConnectionError> {
        self.transport.coalesce_acks(0, self.session.now());
        let next_token = self.session.next_token().unwrap_or(self.session.now() + TICK);
        if let Ok(exchanged) = timeout_at(next_token.into(), self.transport.exchange(&mut self.session)).await {
            exchanged?;
        }
        self.session.set_time(Instant::now());
        while let Some(packet) = self.transport.reader.next()? {
            self.session.handle(packet)?;
        }
        self.handle_acks();
        Ok(())
    }
}
