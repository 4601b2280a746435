//! Where the parts of the gateway report to the hub, and the status and health that it makes of that.

use std::time::{Duration, Instant};

use super::dispatch::Hub;
use super::status::{BrokerStatus, BusStatus, GatewayStatus, HistoryStatus, ModbusServerStatus, OutputStatus, Report};
use crate::clock::{clock_is_synchronised, wall_time};

/// The polling thread counts as stuck when its heartbeat is missing for this long.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(10);

impl Hub {
    /// Called by the polling thread about once a second.
    pub fn beat(&self) {
        *self.heartbeat.lock() = Instant::now();
    }

    pub fn is_polling(&self) -> bool {
        self.heartbeat.lock().elapsed() < HEARTBEAT_TIMEOUT
    }

    pub fn report_broker(&self) -> Report<Option<BrokerStatus>> {
        self.reports.broker.clone()
    }

    pub fn report_modbus_server(&self) -> Report<Option<ModbusServerStatus>> {
        self.reports.modbus_server.clone()
    }

    pub fn report_bus(&self, first: BusStatus) -> Report<BusStatus> {
        self.reports.buses.add(first)
    }

    pub fn report_output(&self, first: OutputStatus) -> Report<OutputStatus> {
        self.reports.outputs.add(first)
    }

    pub fn report_history(&self) -> Report<HistoryStatus> {
        self.reports.history.clone()
    }

    pub fn status(&self) -> GatewayStatus {
        let channels = self.channels();
        let history = self.reports.history.lock().clone();
        let alarms = self.alarms.list.lock().counts();
        GatewayStatus {
            gateway: self.gateway().into(),
            version: env!("CARGO_PKG_VERSION").into(),
            run: self.run(),
            ts: wall_time(),
            uptime_seconds: self.started.elapsed().as_secs(),
            clock_synced: clock_is_synchronised(),
            polling: self.is_polling(),
            encoders: channels.iter().filter(|info| info.spec.enabled).count(),
            encoders_online: channels.iter().filter(|info| info.is_online()).count(),
            alarms,
            broker: *self.reports.broker.lock(),
            modbus_server: *self.reports.modbus_server.lock(),
            buses: self.reports.buses.read(),
            outputs: self.reports.outputs.read(),
            history,
        }
    }

    /// Why the gateway is not doing its job. An absent device or broker is data, not ill health.
    pub fn ill_health(&self) -> Option<String> {
        if self.is_polling() {
            self.reports.history.lock().problem.clone()
        } else {
            Some("the polling thread is stuck".into())
        }
    }
}
