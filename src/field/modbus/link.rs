//! The task that serves one Modbus connection: its devices' polls, and commands between them.

use std::sync::Arc;
use std::time::Duration;

use encgate_core::devices::{DeviceRequest, Operation, RequestError};
use futures_util::future::OptionFuture;
use smallvec::SmallVec;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::connection::{Connection, Line};
use super::device::Device;
use super::error::{ModbusError, WriteError};
use super::scheduler::Scheduler;
use super::timers::PollTimers;
use crate::channels::{Control, Request};
use crate::config::Bus;
use crate::hub::{BusStatus, Hub, Report};

struct Link {
    connection: Connection,
    /// Most links have one, and a buffer elsewhere would cost each poll a cache miss.
    devices: SmallVec<[Device; 1]>,
    scheduler: Scheduler,
    /// `None` on Modbus TCP, which is no `[[bus]]`.
    report: Option<Report<BusStatus>>,
    has_reported_two_replies: bool,
}

pub async fn run(
    line: Line,
    bus: Option<(&Hub, &Arc<Bus>)>,
    timers: Arc<PollTimers>,
    controls: UnboundedReceiver<Control>,
    stop: CancellationToken,
) {
    let report = bus.map(|(hub, bus)| {
        hub.report_bus(BusStatus {
            name: bus.name.clone(),
            url: bus.url(),
            role: "master".into(),
            ..BusStatus::default()
        })
    });
    let link = Link {
        connection: Connection::new(line),
        devices: SmallVec::new(),
        scheduler: Scheduler::default(),
        has_reported_two_replies: false,
        report,
    };
    // A task of its own, so that `stop` is not looked at with every request and every reply.
    let mut task = JoinSet::new();
    task.spawn(link.serve(timers, controls));
    stop.run_until_cancelled(task.join_next()).await;
    task.shutdown().await;
}

impl Link {
    async fn serve(mut self, timers: Arc<PollTimers>, mut controls: UnboundedReceiver<Control>) {
        loop {
            let timer = OptionFuture::from(self.next(Instant::now()).map(|(_, due)| timers.sleep_until(due)));
            tokio::select! {
                biased;
                Some(control) = controls.recv() => Box::pin(self.handle_control(control)).await,
                Some(()) = timer => {}
                else => std::future::pending().await,
            }
            // Also after a request, so that a run of them cannot hold up the polls.
            let now = Instant::now();
            if let Some((index, due)) = self.next(now)
                && due <= now
            {
                self.run_due(index, now).await;
            }
        }
    }

    fn next(&self, now: Instant) -> Option<(usize, Instant)> {
        self.scheduler.next(self.devices.iter().map(Device::candidate), now)
    }

    async fn run_due(&mut self, index: usize, began: Instant) {
        let is_alone = self.devices.iter().enumerate().all(|(other, device)| other == index || !device.is_online());
        let device = &mut self.devices[index];
        let was_cut_off = !device.is_online() && (is_alone || device.is_unresponsive());
        let span = device.span();
        match device.run_due(&mut self.connection, began).instrument(span).await {
            Ok(()) => {
                self.scheduler.answered();
                // The line, or a part of it, is back, so the other devices may be too.
                if was_cut_off {
                    self.devices.iter_mut().for_each(Device::retry_soon);
                }
            }
            Err(error) => {
                if is_alone {
                    self.connection.adapt_connect_delay(&error, self.devices.len() > 1);
                }
                self.fail(index, &error, began);
            }
        }
        self.report_bus();
    }

    fn fail(&mut self, index: usize, error: &ModbusError, began: Instant) {
        self.scheduler.failed(began, Instant::now());
        let is_serial = self.connection.is_serial();
        for (other, device) in self.devices.iter_mut().enumerate() {
            if other == index || matches!(error, ModbusError::Unreachable(_)) {
                device.fail(error, is_serial);
            }
        }
    }

    fn report_bus(&mut self) {
        let Some(report) = &self.report else { return };
        let problem = self.connection.problem();
        let two_replies = self.connection.has_seen_two_replies().then_some(ModbusError::TwoReplies);
        let mut report = report.lock();
        if let Some(error) = &two_replies
            && !std::mem::replace(&mut self.has_reported_two_replies, true)
        {
            tracing::warn!(
                "bus {}: {error}. The reading before may have been wrong; from here on, each waits for a quiet line",
                report.name
            );
        }
        report.online = problem.is_none();
        report.problem = problem.or_else(|| two_replies.map(|error| error.to_string()));
    }

    async fn handle_control(&mut self, control: Control) {
        match control {
            Control::Add(channel) => {
                channel.share_line(self.connection.activity().clone());
                self.devices.extend(Device::new(channel));
                self.update_line_timeout();
            }
            Control::Remove { encoder, done } => {
                self.devices.retain(|device| device.name() != encoder);
                self.update_line_timeout();
                let _ = done.send(());
            }
            Control::Request(request) => {
                let Some(request) = request.admit() else { return };
                let outcome = self.handle_request(&request).await;
                match request.device_request {
                    // The command's next write waits for this answer, while the polls go on.
                    DeviceRequest::Operation(Operation::WriteAndHold { hold, .. }) if outcome.is_ok() => {
                        tokio::spawn(async move {
                            sleep(hold).await;
                            request.answer(outcome);
                        });
                    }
                    _ => request.answer(outcome),
                }
            }
        }
    }

    /// Lets the channels' deadlines allow for a silent neighbour with a longer timeout, and for a slow line.
    fn update_line_timeout(&self) {
        let mut timeout = Duration::ZERO;
        if self.devices.len() > 1 {
            let longest = self.devices.iter().map(|device| device.timeout() + device.pause()).max().unwrap_or_default();
            let shortest = self.devices.iter().map(Device::timeout).min().unwrap_or_default();
            timeout = longest + self.connection.overhead().saturating_sub(shortest);
        }
        self.connection.activity().set_timeout(timeout);
    }

    async fn handle_request(&mut self, request: &Request) -> Result<(), RequestError> {
        let index = self.devices.iter().position(|device| device.name() == request.encoder && device.is_online());
        let index = index.ok_or_else(|| RequestError::NotSent("it does not answer".into()))?;
        let began = Instant::now();
        let device = &mut self.devices[index];
        let span = device.span();
        if let DeviceRequest::Operation(operation) = &request.device_request {
            let outcome = device.write(&mut self.connection, operation).instrument(span).await;
            if let Err(WriteError::Modbus(error) | WriteError::NoReadBack(error)) = &outcome {
                self.fail(index, error, began);
            }
            return Ok(outcome?);
        }
        device.poll(&mut self.connection, true).instrument(span).await.map_err(|error| {
            self.fail(index, &error, began);
            RequestError::from(&error)
        })
    }
}
